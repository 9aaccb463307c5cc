"""Puts the planner's estimates beside dry runs of the engine, and beside steps that others have timed on GPUs."""

import argparse
import json
import tempfile
from pathlib import Path
from typing import Any

from common import CANZONA, CANZONA_RUN, print_table, run

DRY = [
    "qwen3-32b --dp 32 --tp 8",
    "qwen3-32b --dp 32 --tp 8 --collectives owners",
    "qwen3-32b --dp 32 --tp 8 --gradient-dtype bf16",
    "qwen3-32b --dp 32 --tp 8 --split heads,fc1",
    "qwen3-32b --dp 256 --tp 8",
    "qwen3-32b --dp 256 --tp 8 --collectives owners",
    "qwen3-32b --dp 32 --tp 8 --optimizer shampoo",
    "qwen3-32b --dp 32 --tp 8 --optimizer shampoo --set root=newton",
    "qwen3-30b-a3b --dp 64 --ep 8",
    "qwen3-32b --layout hf --fsdp 64",
    "qwen3-8b --dp 16 --tp 4 --optimizer shampoo --set precondition_frequency=10",
    "qwen3-8b --dp 16 --tp 4 --optimizer soap",
]


def matrices(*kinds: tuple[int, int, int]) -> dict[str, Any]:
    """A manifest, from a count, rows and columns for each shape."""
    shapes = [[rows, cols] for count, rows, cols in kinds for _ in range(count)]
    return {"tensors": [{"name": f"matrix_{i}", "shape": shape} for i, shape in enumerate(shapes)]}


MODELS = {
    "a stage of Kimi K2": matrices((216, 2048, 7168), (1, 7168, 18432)),
    "9 of 8192 x 28672": matrices((9, 8192, 28672)),
    "Motif-2 12.7B": matrices(
        (80, 2048, 4096), (80, 16384, 4096), (40, 5120, 4096), (40, 4096, 8192), (40, 4096, 16384)
    ),
    "Llama, 953M": {
        "model_type": "llama",
        "num_hidden_layers": 16,
        "hidden_size": 2048,
        "intermediate_size": 5632,
        "num_attention_heads": 16,
        "num_key_value_heads": 16,
        "vocab_size": 32000,
        "tie_word_embeddings": False,
    },
}
STANDARD, SHAMPOO = "--set iteration=standard", "--layout hf --dp 8 --optimizer shampoo"
MOTIF = "--hardware h200 --fsdp 8 --share never --set iteration=symmetric"
PUBLISHED = [  # source, model, flags, row of `canzona compare`, milliseconds
    ("arXiv 2602.06079", "qwen3-32b", f"--dp 32 --tp 8 {STANDARD}", "layerwise", 383),
    ("arXiv 2602.06079", "qwen3-32b", f"--dp 32 --tp 8 {STANDARD}", "lb-asc", 66),
    ("arXiv 2602.06079", "qwen3-32b", f"--dp 16 --tp 8 {STANDARD}", "lb-asc", 72),
    ("arXiv 2608.11612", "a stage of Kimi K2", f"--dp 1 {STANDARD}", "joint", 315),
    ("arXiv 2608.11612", "9 of 8192 x 28672", f"--dp 1 {STANDARD}", "joint", 739),
    ("Motif-2's report", "Motif-2 12.7B", MOTIF, "joint", 216),
    ("IST-DASLab/DASH", "Llama, 953M", SHAMPOO, "joint", 2850),
    ("IST-DASLab/DASH", "Llama, 953M", f"{SHAMPOO} --set precondition_frequency=10", "joint", 313),
    ("IST-DASLab/DASH", "Llama, 953M", f"{SHAMPOO} --set max_preconditioner_dim=2048", "joint", 1755),
    ("IST-DASLab/DASH", "Llama, 953M", f"{SHAMPOO} --set root=newton", "joint", 177),
]


def dry_row(case: str, plan: Path) -> list[str]:
    run(CANZONA, "plan", *case.split(), "-o", plan)
    estimate = json.loads(run(CANZONA, "inspect", plan, "--json"))["estimated_step_seconds"]
    rank, one_queue = (
        json.loads(run(CANZONA_RUN, plan, "--backend", "dry", "--json", *more))["ranks"][0]
        for more in ([], ["--queues", "1"])
    )
    counts = [f"{rank['product_flops'] / 1e12:.2f}", f"{rank['memory_bytes'] / 1e9:.1f}", rank["launches"]]
    seconds = [estimate, rank["step_seconds"], one_queue["step_seconds"], rank["bucket_seconds"]]
    return [case, *counts, *(f"{1e3 * value:.1f}" for value in seconds)]


def estimate_ms(model: str, flags: str, method: str, file: Path) -> float:
    file.write_text(json.dumps(MODELS.get(model)))
    table = json.loads(run(CANZONA, "compare", file if model in MODELS else model, *flags.split(), "--json"))
    return 1e3 * float(
        next(row for row in table["methods"] if row["name"] == method)["estimated_step_seconds"]
    )


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "case.json"
        header = ["Case", "TFLOP", "GB", "Launches", "Planner, ms", "Dry run", "One queue", "Buckets"]
        print_table("The slowest GPU", header, [dry_row(case, file) for case in DRY])
        rows = []
        for source, model, flags, method, published in PUBLISHED:
            ours = estimate_ms(model, flags, method, file)
            rows.append([source, model, flags, method, f"{ours:.0f}", published, f"{ours / published:.2f}"])
        header = ["Source", "Model", "Flags", "Row", "Estimate, ms", "Published", "Ratio"]
        print_table("Published steps", header, rows)


if __name__ == "__main__":
    main()
