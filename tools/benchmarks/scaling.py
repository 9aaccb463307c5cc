"""Draws the estimated step time of Qwen3-32B against the number of GPUs."""

import argparse
import json
from pathlib import Path

import matplotlib.pyplot as plt
from common import CANZONA, ROOT, print_table, run

LINES = {
    "megatron": "Megatron, default",
    "megatron-distributed": "Megatron, distributed",
    "megatron-layer-sharded": "Megatron, layer_sharded",
    "lb-asc": "The paper's plan, on our runtime",
    "joint": "Canzona",
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", type=Path, default=ROOT / "build/scaling.png")
    plot, gpus, times = parser.parse_args().plot, [64, 128, 256, 512, 1024, 2048], []
    for count in gpus:
        table = json.loads(run(CANZONA, "compare", "qwen3-32b", "--dp", count // 8, "--tp", 8, "--json"))
        times.append({method["name"]: 1e3 * method["estimated_step_seconds"] for method in table["methods"]})
    figure, axes = plt.subplots(figsize=(7.5, 4), layout="constrained")
    for name, label in LINES.items():
        axes.loglog(
            gpus, [t[name] for t in times], "o-", label=label, linewidth=3 if name == "joint" else 1.3
        )
    axes.set_xticks(gpus, [f"{count:,}" for count in gpus])
    axes.set_yticks([5, 10, 20, 50, 100, 200, 500], ["5", "10", "20", "50", "100", "200", "500"])
    axes.minorticks_off()
    axes.set(xlabel="GPUs, at TP 8", ylabel="Muon step, ms (estimated)")
    axes.set_title("Qwen3-32B: an estimate, not a measurement")
    figure.legend(loc="outside right center", fontsize="small")
    figure.savefig(plot, dpi=100)
    rows = [[count, *(f"{t[name]:.1f}" for name in LINES)] for count, t in zip(gpus, times, strict=True)]
    print_table("Estimated step, ms", ["GPUs", *LINES], rows)


if __name__ == "__main__":
    main()
