"""Each way of training that is checked."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.distributed.device_mesh import DeviceMesh
from torch.distributed.fsdp import fully_shard
from torch.distributed.tensor import DTensor
from torch.distributed.tensor.parallel import ColwiseParallel, RowwiseParallel, parallelize_module
from torch.nn.parallel import DistributedDataParallel

from ..torch import Muon, Optimizer
from .reference import ADAMW_LR, DECAY, LR, STEPS, loss_of, make_model


@dataclass(frozen=True)
class Case:
    way: str  # "Muon" or "Optimizer"
    sharding: str  # "DDP", "FSDP2", "TP", or "none"
    precision: str = "fp32"
    resumes_under: str | None = None  # halfway, as another model and optimizer

    @property
    def name(self) -> str:
        resume = f", resumed under {self.resumes_under}" if self.resumes_under else ""
        return (
            f"{self.way}, {self.sharding.replace('none', 'no wrapper')}, precision {self.precision}{resume}"
        )

    @property
    def tolerance(self) -> float:
        """Of any tensor's error, relative to how far training has moved it. "auto" may iterate in bf16."""
        return 2e-3 if self.precision == "fp32" else 0.1


def all_cases() -> Iterator[Case]:
    for way in ("Muon", "Optimizer"):
        yield from (Case(way, sharding) for sharding in ("DDP", "FSDP2", "TP"))
        yield Case(way, "FSDP2", "auto")
        yield Case(way, "FSDP2", resumes_under="DDP")
    yield Case("Optimizer", "none", resumes_under="none")


class Training:
    def __init__(
        self, case: Case, sharding: str, mesh: DeviceMesh, device: torch.device, timeout: float, seed: int = 0
    ) -> None:
        self.model = make_model(mesh.size(), seed).to(device)
        self._net: nn.Module = self.model
        self._like, self._part = torch.zeros(0, device=device), (dist.get_rank(), mesh.size())
        if sharding == "DDP":
            self._net = DistributedDataParallel(self.model)
        elif sharding == "FSDP2":
            fully_shard(self.model, mesh=mesh)
        elif sharding == "TP":
            parallelize_module(self.model, mesh, {"0": ColwiseParallel(), "2": RowwiseParallel()})
            self._part = (0, 1)
        # A learning rate on the device takes a path of its own.
        settings: dict[str, Any] = {
            "lr": torch.tensor(LR, device=device),
            "weight_decay": DECAY,
            "adamw": {"lr": ADAMW_LR},
        }
        settings |= {"precision": case.precision, "timeout": timeout}
        self.optimizer = (
            Muon(self.model.named_parameters(), **settings)
            if case.way == "Muon"
            else Optimizer(self.model, **settings)
        )

    def run(self, steps: range) -> None:
        """Between the steps comes one with inf on the last rank, which all must skip."""
        for step in steps:
            for is_spoilt in (False, True)[: 1 + (step == 1)]:
                loss_of(self._net, step, self._like, *self._part).backward()
                if is_spoilt and dist.get_rank() == dist.get_world_size() - 1:
                    grad: Any = next(self.model.parameters()).grad
                    (grad.to_local() if isinstance(grad, DTensor) else grad).detach().fill_(torch.inf)
                self.optimizer.step()
                self.optimizer.zero_grad()

    def state(self) -> dict[str, Any]:
        return dict(zip(("model", "optimizer"), get_state_dict(self.model, self.optimizer), strict=True))

    def weights(self) -> dict[str, torch.Tensor]:
        state = self.model.state_dict()
        return {
            name: (t.full_tensor() if isinstance(t, DTensor) else t).double().cpu()
            for name, t in state.items()
        }


def _hand_over(first: Training, second: Training, case: Case, folder: Path) -> None:
    """In the way that suits each optimizer."""
    if isinstance(first.optimizer, Optimizer) and isinstance(second.optimizer, Optimizer):
        if case.sharding != "none":
            first.optimizer.save(folder)
            return second.optimizer.load(folder)
        first.optimizer.consolidate_state_dict()
        if dist.get_rank() == 0:
            folder.mkdir()
            torch.save(first.optimizer.state_dict(), folder / "state.pt")
        dist.barrier()
        second.model.load_state_dict(first.model.state_dict())
        return second.optimizer.load_state_dict(torch.load(folder / "state.pt", map_location="cpu"))
    saved, wanted = map(Training.state, (first, second))
    dcp.save(saved, checkpoint_id=folder)  # type: ignore[attr-defined]
    dcp.load(wanted, checkpoint_id=folder)  # type: ignore[attr-defined]
    set_state_dict(
        second.model, second.optimizer, model_state_dict=wanted["model"], optim_state_dict=wanted["optimizer"]
    )
    return None


def train(case: Case, start: Callable[..., Training], folder: Path) -> dict[str, torch.Tensor]:
    training, half = start(case, case.sharding), STEPS // 2
    training.run(range(half))
    if case.resumes_under:
        _hand_over(training, training := start(case, case.resumes_under, seed=1), case, folder)
    training.run(range(half, STEPS))
    return training.weights()
