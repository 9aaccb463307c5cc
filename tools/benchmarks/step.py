"""Times Canzona's optimizer step and its peers' in turn, on the same shapes, cores and threads."""

import argparse
import json
import os
import statistics
import subprocess
import sys
import time
import timeit
from contextlib import ExitStack, closing
from pathlib import Path

import torch
from accuracy import KINDS, error
from common import launcher, print_table
from methods import METHODS, PERIOD

import canzona

Shapes = list[list[int]]


def workloads() -> dict[str, Shapes]:
    """One decoder layer's matrices as transformers has them, and 64 small experts."""
    layers = {
        name: canzona.manifest(name, layout="hf", layers=1)["tensors"]
        for name in ("qwen3-0.6b", "qwen3-1.7b")
    }
    shapes = {
        name: [t["shape"] for t in tensors if t["update"] == "matrix"] for name, tensors in layers.items()
    }
    return shapes | {"moe": [[256, 512], [256, 512], [512, 256]] * 64}


def bf16_seconds(shapes: Shapes) -> float:
    """An estimate of one Muon step in bf16, from the fastest of a few products."""
    x = torch.randn(512, 512).bfloat16()
    rate = 2 * 512**3 / min(timeit.repeat(lambda: x @ x, number=1, repeat=3))
    return sum(5 * (2 * min(s) ** 2 * max(s) + 2 * min(s) ** 3) for s in shapes) / rate


class Worker:
    """One method in processes of its own, which sleep between the steps that they are asked for."""

    def __init__(self, name: str, wrapper: str, shapes: Shapes, ranks: int, threads: int) -> None:
        self.label = name if wrapper in ("alone", "own") else f"{name} under {wrapper}"
        self.samples: list[float] = []
        self.peak_bytes = 0
        script = str(Path(__file__).with_name("worker.py"))
        self._process = subprocess.Popen(
            [*launcher(ranks), script, name, wrapper, json.dumps(shapes)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            env=os.environ | {"OMP_NUM_THREADS": str(threads)},
        )

    def step(self) -> float:
        assert self._process.stdin
        assert self._process.stdout
        print(file=self._process.stdin, flush=True)
        line = next((line for line in self._process.stdout if line.startswith('{"seconds"')), None)
        if line is None:
            sys.exit(f"{self.label} failed")
        result = json.loads(line)
        self.peak_bytes = result["peak_bytes"]
        time.sleep(0.05)  # its threads spin for a while
        return float(result["seconds"])

    def close(self) -> None:
        try:
            self._process.communicate(timeout=60)  # it ends with its input
        except subprocess.TimeoutExpired:
            self._process.terminate()
            self._process.wait()


def take_samples(workers: list[Worker], period: int, samples: int) -> None:
    """Step by step in turn, so that a slow spell of the machine hits every method alike. A sample of Shampoo or
    SOAP is the mean over a whole period, so that it holds one refresh."""
    for _ in range(2 if period > 1 else 1):
        for worker in workers:
            worker.step()
    for _ in range(samples):
        rounds = [[worker.step() for worker in workers] for _ in range(period)]
        for worker, seconds in zip(workers, zip(*rounds, strict=True), strict=True):
            worker.samples.append(statistics.mean(seconds))


def compare(names: list[str], title: str, shapes: Shapes, ranks: int, args: argparse.Namespace) -> None:
    threads = max(1, args.cores // ranks)
    estimate = bf16_seconds(shapes)
    slow = [name for name in names if METHODS[name].bf16 and estimate > args.patience]
    with ExitStack() as stack:
        workers = [
            stack.enter_context(closing(Worker(name, wrapper, shapes, ranks, threads)))
            for name in names
            if name not in slow
            for wrapper in (METHODS[name].wrappers if ranks > 1 else ("alone",))
        ]
        take_samples(workers, 1 if METHODS[names[0]].optimizer == "muon" else PERIOD, args.samples)
    rows = []
    for worker in workers:
        median = statistics.median(worker.samples)
        spread = (max(worker.samples) - min(worker.samples)) / median
        ratio = statistics.median(a / b for a, b in zip(worker.samples, workers[0].samples, strict=True))
        rows.append(
            [
                worker.label,
                f"{median:.3f}",
                f"{spread:.0%}" if args.samples > 1 else "one run",
                f"{ratio:.2f}",
                f"{worker.peak_bytes / 2**20:.0f}",
            ]
        )
    rows += [[name, f"not run: about {estimate:.0f}", "", "", ""] for name in slow]
    header = ["Method", "Median s", "Spread", "Time over the first", "Peak MiB"]
    print_table(f"{title}; {ranks} rank(s) of {threads} thread(s)", header, rows)


def main() -> None:
    shapes = workloads()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--optimizers", nargs="+", default=["muon", "shampoo", "soap"], choices=["muon", "shampoo", "soap"]
    )
    parser.add_argument("--workloads", nargs="*", default=[*shapes], choices=[*shapes])
    parser.add_argument("--ranks", nargs="+", type=int, default=[1, 2], help="more than 1 applies to Muon")
    parser.add_argument("--methods", nargs="+", default=[*METHODS], choices=[*METHODS], metavar="NAME")
    parser.add_argument("--cores", type=int, default=min(2, os.cpu_count() or 1))
    parser.add_argument("--samples", type=int, default=5)
    parser.add_argument(
        "--patience", type=float, default=30, help="skip a bf16 peer whose step would take more seconds"
    )
    args = parser.parse_args()
    if min(args.samples, args.cores, *args.ranks) < 1:
        parser.error("--samples, --cores and --ranks must be at least 1")
    torch.set_num_threads(args.cores)
    for optimizer in args.optimizers:
        names = [name for name in args.methods if METHODS[name].optimizer == optimizer]
        if not names:
            continue
        for workload in args.workloads:
            for ranks in args.ranks if optimizer == "muon" else [1]:
                compare(names, f"{optimizer}, {workload}", shapes[workload], ranks, args)
        errors = [[name, *(f"{error(METHODS[name], kind):.1e}" for kind in KINDS)] for name in names]
        print_table(f"{optimizer}: relative error against fp64", ["Method", *KINDS], errors)


if __name__ == "__main__":
    main()
