"""Runs each strategy on real MPI ranks, and checks the calibrated prediction and the time outside the products."""

import argparse
import json
import os
import tempfile
from itertools import product
from pathlib import Path
from statistics import mean, median
from typing import Any

from common import CANZONA, CANZONA_RUN, print_table, run

SIZES = {"hidden_size": 1024, "intermediate_size": 3072, "num_attention_heads": 16, "num_key_value_heads": 8}
FULL = {"model_type": "qwen3", "head_dim": 128, "vocab_size": 1024, **SIZES}  # Qwen3-0.6B's layers
# At half the width, so that 8 ranks finish in reasonable time on a small machine.
HALF = FULL | {key: size // 2 for key, size in SIZES.items()}


def reports(plan: Path, ranks: int, steps: int, *flags: object) -> list[dict[str, Any]]:
    start = [*os.environ["MPIRUN"].split(), "-n", ranks] if ranks > 1 else []
    return list(json.loads(run(*start, CANZONA_RUN, plan, "--json", "--steps", steps, *flags))["ranks"])


def compute_seconds(report: dict[str, Any]) -> float:
    return float(sum(seconds for phase, seconds in report["phase_seconds"].items() if phase != "wait"))


def make_plan(model: Path, plan: Path, *flags: object) -> Path:
    run(CANZONA, "plan", model, *flags, "-o", plan)
    return plan


def calibrate(model: Path, *flags: object) -> Path:
    costs = model.with_name("costs.json")
    run(
        CANZONA_RUN,
        make_plan(model, model.with_name("shapes.json"), *flags),
        "--calibrate",
        costs,
        "--threads",
        1,
    )
    return costs


def compare_strategies(model: Path, steps: int, rounds: int) -> None:
    rows = []
    for dp, tp in ((4, 2), (8, 1)):
        topology = ["--dp", dp, "--tp", tp, "--device", "cpu"]
        flags: dict[str, list[object]] = {name: ["--strategy", name] for name in ("asc", "lb-asc", "joint")}
        flags["joint, calibrated"] = ["--cost-table", calibrate(model, *topology)]
        plans = [make_plan(model, model.with_name(f"{name}.json"), *topology, *flags[name]) for name in flags]
        runs = [
            [[report["cpu_seconds"] for report in reports(plan, dp * tp, steps)] for plan in plans]
            for _ in range(rounds)
        ]
        for name, plan, times in zip(flags, plans, zip(*runs, strict=True), strict=True):
            planned = json.loads(run(CANZONA, "inspect", plan, "--json"))["work_imbalance"]["gpu"]
            busiest, ratio = median(map(max, times)), median(max(cpu) / mean(cpu) for cpu in times)
            rows.append([f"DP {dp} x TP {tp}", name, f"{busiest:.3f}", f"{ratio:.2f}", f"{planned:.2f}"])
    header = ["Topology", "Strategy", "Busiest rank, CPU s", "Max/mean", "Planned work, max/mean"]
    print_table("Strategies", header, rows)


def check_predictions(cases: list[tuple[Path, str]], steps: int, rounds: int) -> None:
    rows = []
    for model, flags in cases:
        errors = []
        for _ in range(rounds):
            costs = calibrate(model, *flags.split())
            plan = make_plan(model, model.with_name("plan.json"), *flags.split(), "--cost-table", costs)
            ranks = reports(plan, 2, steps, "--threads", 1)
            errors.append([report["predicted_seconds"] / compute_seconds(report) - 1 for report in ranks])
        for rank, each in enumerate(zip(*errors, strict=True)):
            rows.append([flags, str(rank), *(f"{f(each):+.1%}" for f in (median, min, max))])
    print_table("Calibration: predicted over measured", ["Plan", "Rank", "Median", "Least", "Most"], rows)


def measure_overhead(models: dict[str, Path], steps: int, rounds: int) -> None:
    period = "--set precondition_frequency=10"
    optimizers = {"muon": "", "shampoo": f"{period} --set start_preconditioning_step=1", "soap": period}
    rows = []
    for (label, model), (optimizer, settings) in product(models.items(), optimizers.items()):
        flags = f"--dp 1 --layout hf --dtype fp32 --optimizer {optimizer} {settings}"
        plan = make_plan(model, model.with_name("plan.json"), *flags.split())
        runs = [reports(plan, 1, steps)[0] for _ in range(rounds)]
        inside = median(
            (r["phase_seconds"]["products"] + r["phase_seconds"]["factorise"]) / r["step_seconds"]
            for r in runs
        )
        rows.append([label, optimizer, f"{median(r['step_seconds'] for r in runs):.3f}", f"{1 - inside:.1%}"])
    header = ["Matrices", "Optimizer", "Step s", "Outside products"]
    print_table("One rank, in a step with no refresh", header, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=3)
    parser.add_argument("--rounds", type=int, default=3, help="runs of each case, of which the median counts")
    args = parser.parse_args()
    if args.steps < 2 or args.rounds < 1:
        parser.error("give at least 2 steps and 1 round")
    with tempfile.TemporaryDirectory() as name:
        half, layer, experts = (Path(name) / f"{file}.json" for file in ("half", "layer", "experts"))
        half.write_text(json.dumps(HALF | {"num_hidden_layers": 14}))
        layer.write_text(json.dumps(FULL | {"num_hidden_layers": 1}))
        experts.write_text(json.dumps({"tensors": [{"name": "experts", "shape": [192, 256, 512]}]}))
        compare_strategies(half, args.steps, args.rounds)
        cases = [(layer, "--dp 2"), (layer, "--dp 1 --tp 2"), (half, "--dp 2 --layers 2 --optimizer shampoo")]
        check_predictions(cases, args.steps, args.rounds)
        measure_overhead({"Qwen3-0.6B layer": layer, "192 small experts": experts}, args.steps, args.rounds)


if __name__ == "__main__":
    main()
