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
    offloads: bool = False  # before each step
    in_bf16: bool = False  # the weights and their gradients
    nccl_buffers: str | None = None

    @property
    def name(self) -> str:
        more = {
            f"resumed under {self.resumes_under}": self.resumes_under,
            "offloaded between steps": self.offloads,
            "bf16 weights and gradients": self.in_bf16,
            f"{self.nccl_buffers} NCCL buffers": self.nccl_buffers,
        }
        always = self.way, self.sharding.replace("none", "no wrapper"), f"precision {self.precision}"
        return ", ".join([*always, *(text for text, applies in more.items() if applies)])

    def can_run_on(self, device: torch.device) -> bool:
        """PyTorch lends NCCL's allocator only to GPUs that have multicast."""
        if self.nccl_buffers is None or device.type != "cuda":
            return True
        backend: Any = dist.distributed_c10d._get_default_group()._get_backend(device)
        return bool(backend.supports_tensor_alloc(device))

    @property
    def tolerance(self) -> float:
        """Of any tensor's error, relative to how far training has moved it. "auto" may iterate in bf16."""
        return 2e-3 if self.precision == "fp32" and not self.in_bf16 else 0.1


def all_cases() -> Iterator[Case]:
    for way in ("Muon", "Optimizer"):
        yield from (Case(way, sharding) for sharding in ("DDP", "FSDP2", "TP"))
        yield Case(way, "FSDP2", "auto")
        yield Case(way, "FSDP2", resumes_under="DDP")
    yield Case("Optimizer", "none", resumes_under="none")
    yield Case("Optimizer", "FSDP2", offloads=True)
    yield Case("Optimizer", "none", in_bf16=True)
    yield from (Case("Optimizer", "none", nccl_buffers=kind) for kind in ("registered", "symmetric"))


class Training:
    def __init__(
        self, case: Case, sharding: str, mesh: DeviceMesh, device: torch.device, timeout: float, seed: int = 0
    ) -> None:
        dtype, self._offloads = torch.bfloat16 if case.in_bf16 else torch.float32, case.offloads
        self.model = make_model(mesh.size(), seed).to(device, dtype)
        self._net: nn.Module = self.model
        self._like, self._part = torch.zeros(0, device=device, dtype=dtype), (dist.get_rank(), mesh.size())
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
            else Optimizer(self.model, gradient_dtype=dtype, nccl_buffers=case.nccl_buffers, **settings)
        )

    def _lend_the_device(self) -> None:
        assert isinstance(self.optimizer, Optimizer)
        self.optimizer.offload()
        # What has been freed is spoilt and taken, so that any use of an old address shows.
        in_the_way = [self._like.new_full((1 << power,), torch.nan) for power in range(8, 20)]
        self.optimizer.reload()
        del in_the_way

    def run(self, steps: range) -> None:
        """Between the steps comes one with inf on the last rank, which all must skip."""
        for step in steps:
            if self._offloads:
                self._lend_the_device()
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
