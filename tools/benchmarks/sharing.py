"""Times shared matrices against the paper's plan on MPI ranks, and measures the error of each 16-bit iteration."""

import argparse
import json
import tempfile
from pathlib import Path
from statistics import mean, median

from accuracy import KINDS, error
from common import CANZONA, FREE_LINKS, narrow_qwen3, print_table, run
from methods import canzona_method
from strategies import make_plan, reports

# What is compared, with the flags of all its plans and each plan's own. Each GPU has a quarter of a layer, as with
# Qwen3-32B on 256.
CASES = {
    "muon": (
        "--dp 1 --tp 8 --set precision=fp32",
        {"joint": "", "joint, hosted only": "--share never", "lb-asc": "--strategy lb-asc"},
    ),
    "shampoo": (
        "--dp 1 --tp 8 --optimizer shampoo --set max_preconditioner_dim=128",
        {"joint": "", "lb-asc, whole matrices": "--strategy lb-asc"},
    ),
}


def compare_plans(folder: Path, optimizer: str, rounds: int) -> None:
    flags, own_flags = CASES[optimizer]
    (model := folder / "model.json").write_text(json.dumps(narrow_qwen3(8, layers=2)))
    (links := folder / "links.json").write_text(FREE_LINKS)
    common = [*flags.split(), "--dtype", "fp32", "--hardware", links]
    plans = [
        make_plan(model, folder / f"{i}.json", *common, *f.split()) for i, f in enumerate(own_flags.values())
    ]
    runs = [[[r["cpu_seconds"] for r in reports(plan, 8, 4)] for plan in plans] for _ in range(rounds)]
    rows = []
    for index, (name, plan) in enumerate(zip(own_flags, plans, strict=True)):
        planned = json.loads(run(CANZONA, "inspect", plan, "--json"))
        figures = [
            median(max(times[index]) for times in runs),
            median(max(times[index]) / max(times[0]) for times in runs),
            median(max(times[index]) / mean(times[index]) for times in runs),
            planned["busiest_work"] / planned["mean_work"],
        ]
        rows.append([name, *(f"{figure:.3f}" for figure in figures)])
    header = ["Plan", "Busiest rank, CPU s", "Over the first", "Max/mean", "Planned work, max/mean"]
    print_table(f"Two Qwen3-32B layers at 1/8 width on TP 8, {optimizer}", header, rows)


def compare_errors(shapes: list[str]) -> None:
    ways = {"fp16 Gram": ("fp16", "gram"), "bf16 standard": ("bf16", "standard")}
    rows = []
    for shape in shapes:
        height, width = map(int, shape.split("x"))
        for name, (precision, iteration) in ways.items():
            method = canzona_method("muon", precision=precision, iteration=iteration)
            rows.append([shape, name, *(f"{error(method, kind, (height, width)):.1e}" for kind in KINDS)])
    print_table("Relative error against fp64", ["Shape", "Iteration", *KINDS], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5, help="of the timing; 0 leaves it out")
    parser.add_argument("--shapes", nargs="*", default=["256x1024", "1024x5120"], help="for the errors; wide")
    parser.add_argument("--optimizer", choices=CASES, default="muon", help="of the timing")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        if args.rounds > 0:
            compare_plans(Path(folder), args.optimizer, args.rounds)
    compare_errors(args.shapes)


if __name__ == "__main__":
    main()
