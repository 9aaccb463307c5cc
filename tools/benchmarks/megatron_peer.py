"""Times one Qwen3-32B layer, narrowed, under TP: Canzona and each of Megatron's exact modes, in turn, in fp32."""

import argparse
import importlib
import os
import statistics
import sys
import tempfile
import time
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import torch
import torch.distributed as dist
from common import FREE_LINKS, launcher, narrow_qwen3, print_table, run
from torch import nn

import canzona
import canzona.torch

SAME = {"lr": 1e-3, "momentum": 0.95, "nesterov": True, "weight_decay": 0.0}


def shards(divisor: int) -> nn.ParameterList:
    """This rank's, with Megatron's attributes."""
    model = nn.ParameterList()
    for tensor in canzona.manifest(narrow_qwen3(divisor, layers=1))["tensors"]:
        if tensor["update"] == "matrix":
            shape, dim = tensor["shape"], tensor["tp_dim"]
            shape[dim] //= dist.get_world_size()
            model.append(nn.Parameter(torch.zeros(shape)))
            vars(model[-1]).update(tensor_model_parallel=True, partition_dim=dim, partition_stride=1)
    return model


def megatron(model: nn.ParameterList, mode: str) -> Any:
    # Megatron 0.21 turns its Muon off unless it finds a module that emerging-optimizers 0.3 names otherwise.
    sys.modules["emerging_optimizers.legacy_soap"] = importlib.import_module("emerging_optimizers.soap")
    group, package = dist.group.WORLD, "megatron.core.optimizer."
    options = SAME | {"fp32_matmul_prec": "highest", "coefficient_type": "quintic"}
    if mode != "layer_sharded":
        groups = SimpleNamespace(tp=group, expt_tp=group, gtp_remat=None, expt_gtp_remat=None)
        muon = importlib.import_module(package + "emerging_optimizers").TensorParallelMuon
        return muon(model.parameters(), pg_collection=groups, tp_mode=mode, **options)
    muon = importlib.import_module(package + "layer_sharded_muon").LayerShardedMuon
    optimizer = muon(model.parameters(), gtp_remat_group=None, tp_group=group, **options)
    # Its own rule: the costliest first, each to the least loaded rank.
    loads, homes = [0] * dist.get_world_size(), {}
    for p in sorted(model.parameters(), key=lambda p: -p.numel()):
        homes[id(p)] = (0, host := loads.index(min(loads)))
        loads[host] += p.numel()
    optimizer.set_param_ns_homes(homes)
    return optimizer


def ours(model: nn.ParameterList) -> Any:
    with tempfile.TemporaryDirectory() as folder:
        (profile := Path(folder, "links.json")).write_text(FREE_LINKS)
        return canzona.torch.Optimizer(
            model,
            tp_group=dist.group.WORLD,
            plan_options={"hardware": profile},
            precision="fp32",
            coefficients="quintic",
            scale="spectral",
            **SAME,  # type: ignore[arg-type]
        )


def compare(args: argparse.Namespace) -> None:
    dist.init_process_group("gloo")
    torch.manual_seed(dist.get_rank())
    models = {
        name: shards(args.divisor) for name in ("canzona", "duplicated", "distributed", "layer_sharded")
    }
    optimizers = {name: ours(m) if name == "canzona" else megatron(m, name) for name, m in models.items()}
    samples: dict[str, list[list[float]]] = {name: [] for name in models}
    for _ in range(args.samples + 1):
        gradients = [torch.randn_like(p) for p in models["canzona"]]
        for name, model in models.items():
            for p, gradient in zip(model, gradients, strict=True):
                p.grad = gradient.clone()
            dist.barrier()
            wall, cpu = time.perf_counter(), time.process_time()
            optimizers[name].step()
            seconds = torch.tensor([time.process_time() - cpu, time.perf_counter() - wall])
            dist.all_reduce(seconds, dist.ReduceOp.MAX)
            samples[name].append(seconds.tolist())
    rows, weights = [], {name: torch.cat([p.detach().flatten() for p in m]) for name, m in models.items()}
    for name, times in samples.items():
        rows.append([name])
        for kind in (0, 1):
            ratios = [a[kind] / b[kind] for a, b in zip(times[1:], samples["canzona"][1:], strict=True)]
            rows[-1] += [
                f"{statistics.median(t[kind] for t in times[1:]):.3f}",
                f"{statistics.median(ratios):.2f}",
            ]
        rows[-1].append(f"{(weights[name] - weights['canzona']).norm() / weights['canzona'].norm():.0e}")
    if dist.get_rank() == 0:
        header = ["Method", "Busiest rank, CPU s", "Over ours", "Wall s", "Over ours", "Weights' difference"]
        print_table(f"One layer at 1/{args.divisor} width on TP {args.tp}", header, rows)
    dist.destroy_process_group()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tp", type=int, default=4, choices=[2, 4, 8])
    parser.add_argument("--divisor", type=int, default=8, choices=[1, 2, 4, 8, 16], help="of the width")
    parser.add_argument("--samples", type=int, default=9)
    args = parser.parse_args()
    if "RANK" in os.environ:
        compare(args)
    else:
        print(run(*launcher(args.tp), __file__, *sys.argv[1:], env={"OMP_NUM_THREADS": "1"}), end="")


if __name__ == "__main__":
    main()
