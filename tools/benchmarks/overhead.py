"""Python's time in a step over many tiny tensors: canzona.torch's optimizers beside PyTorch's AdamW."""

import argparse
import os
import statistics
import time
from collections.abc import Callable
from typing import Any

import torch
import torch.distributed as dist
from common import launcher, print_table, run
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.tensor import Shard, distribute_tensor

import canzona.torch


class Timed:
    """Stands before a runtime, and adds up the time of its calls that compute."""

    def __init__(self, runtime: Any) -> None:
        self.runtime, self.seconds = runtime, 0.0

    def __getattr__(self, name: str) -> Any:
        method = getattr(self.runtime, name)

        def timed(*arguments: Any) -> Any:
            start = time.thread_time()
            result = method(*arguments)
            self.seconds += time.thread_time() - start
            return result

        return timed if name in ("measure", "step_in_place", "step", "await_parameters") else method


def stepper(name: str, count: int, mesh: Any) -> Callable[[], float]:
    """Returns a function that takes a step, and gives the calling thread's seconds outside the engine."""
    torch.manual_seed(0)
    values = [torch.randn(*[4, 4][: 1 + i % 2]) for i in range(count)]
    model = nn.ParameterList(
        distribute_tensor(v, mesh, [Shard(0)], src_data_rank=None) if mesh else v for v in values
    )
    grads = [torch.ones_like(p) for p in model]
    optimizer: Any
    if name == "Muon":
        optimizer = canzona.torch.Muon(model.named_parameters())
    elif name == "Optimizer":
        optimizer = canzona.torch.Optimizer(model)
    else:
        optimizer = torch.optim.AdamW(model.parameters(), fused=name == "fused", foreach=name == "foreach")
    timers: list[Timed] = []

    def step() -> float:
        for p, grad in zip(model, grads, strict=True):
            p.grad = grad
        start = time.thread_time() - sum(timer.seconds for timer in timers)
        optimizer.step()
        return time.thread_time() - sum(timer.seconds for timer in timers) - start

    for _ in range(3):
        step()
    engines = [part.engine for part in optimizer._binding.parts] if name == "Muon" else []
    for engine in [optimizer._run.engine] if name == "Optimizer" else engines:
        timers.append(Timed(engine._runtime))
        engine._runtime = timers[-1]
    return step


def measure(count: int, steps: int) -> None:
    torch.set_num_threads(1)
    mesh = init_device_mesh("cpu", (2,)) if "RANK" in os.environ else None
    steppers = {name: stepper(name, count, mesh) for name in ("foreach", "fused", "Muon", "Optimizer")}
    samples = [{name: step() for name, step in steppers.items()} for _ in range(steps)]
    medians = {name: statistics.median(sample[name] for sample in samples) for name in steppers}
    if not mesh or dist.get_rank() == 0:
        ratio = statistics.median(
            sample["Muon"] / min(sample["foreach"], sample["fused"]) for sample in samples
        )
        print(*(f"{1e3 * seconds:.1f}" for seconds in medians.values()), f"{ratio:.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tensors", type=int, default=1000)
    parser.add_argument("--steps", type=int, default=30)
    parser.add_argument("--worker", action="store_true", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.worker:
        return measure(args.tensors, args.steps)
    flags = ["--worker", "--tensors", args.tensors, "--steps", args.steps]
    rows = [
        [kind, *run(*launcher(ranks), __file__, *flags).split()]
        for kind, ranks in (("Plain", 1), ("Sharded on 2", 2))
    ]
    header = ["Tensors", "AdamW, foreach", "AdamW, fused", "Muon", "Optimizer", "Muon over the faster AdamW"]
    return print_table(f"Milliseconds in a step of {args.tensors} tensors of at most 4 x 4", header, rows)


if __name__ == "__main__":
    main()
