"""Makes parameters and gradients views of the two flat buffers."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.tensor import DTensor
from torch.multiprocessing.reductions import StorageWeakRef

from .. import _runtime
from .._planner import Error
from ._enums import DTYPES, Group
from ._ranks import Links, Ranks
from ._sharding import fsdp_parameters, local
from ._wrappers import ignored_by_ddp


def _window(flat: torch.Tensor, offset: int, numel: int, dtype: torch.dtype) -> torch.Tensor:
    """Shares the memory but is a storage of its own, so that saving one tensor does not save the whole buffer."""
    storage = flat.untyped_storage()[offset : offset + numel * dtype.itemsize]
    return torch.empty(0, dtype=dtype, device=flat.device).set_(storage, 0, (numel,), (1,))


def _same_memory(tensor: torch.Tensor, view: torch.Tensor) -> bool:
    if tensor.is_sparse or (tensor.shape, tensor.dtype) != (view.shape, view.dtype):
        return False
    return tensor.data_ptr() == view.data_ptr() and tensor.is_contiguous()


@dataclass(eq=False)
class Slot:
    """One trained parameter."""

    index: int
    name: str
    parameter: nn.Parameter
    padded: torch.Tensor  # the parameter's memory, as long as the largest shard
    data: torch.Tensor
    local_grad: torch.Tensor
    fsdp: Any
    _grad: torch.Tensor | None = None
    _lent: StorageWeakRef | None = None  # its storage, which is its own

    def fits(self) -> bool:
        """Not while the trainer has cast, moved or resized the parameter."""
        now, data = local(self.parameter), self.data
        return (now.shape, now.dtype, now.device) == (data.shape, data.dtype, data.device)

    def is_in_buffer(self) -> bool:
        return _same_memory(local(self.parameter), self.data) and (
            self.fsdp is None or self.fsdp._sharded_param_data is self.padded
        )

    def holds(self, grad: torch.Tensor) -> bool:
        return _same_memory(local(grad), self.local_grad)

    @property
    def grad(self) -> torch.Tensor:
        """What `parameter.grad` is while there is a gradient. It lasts unless the trainer replaces its data."""
        if self._grad is None or not self.holds(self._grad):
            p = self.parameter
            view = _window(self.local_grad, 0, self.local_grad.numel(), torch.float32).view(self.data.shape)
            self._lent = StorageWeakRef(view.untyped_storage())
            view = view.detach()
            if isinstance(p, DTensor):
                view = DTensor.from_local(view, p.device_mesh, p.placements, shape=p.shape, stride=p.stride())
            self._grad = view
        return self._grad

    def grad_is_held(self) -> bool:
        """Whether the trainer still has `grad`, or any view of it."""
        self._grad = None
        return self._lent is not None and not self._lent.expired()

    def copy_in(self) -> None:
        if not self.fits():
            raise Error(
                f'"{self.name}" changed its shape, dtype or device; make the optimizer after moving the model'
            )
        self.data.copy_(local(self.parameter).detach())

    def adopt(self) -> None:
        """Moves the parameter into the buffer, if it is anywhere else."""
        if self.is_in_buffer():
            return
        self.copy_in()
        if isinstance(self.parameter, DTensor):
            self.parameter._local_tensor = self.data
        else:
            self.parameter.data = self.data
        if self.fsdp is not None:
            self.fsdp._sharded_param_data = self.padded  # what FSDP2 all-gathers from


class Storage:
    def __init__(
        self,
        model: nn.Module,
        plan: _runtime.RankPlan,
        parameters: dict[int, nn.Parameter],
        device: torch.device,
    ) -> None:
        info = plan.info()
        self._plan = plan
        # Not zeroed ahead: a page is first touched when a parameter moves in, as its old memory is freed.
        self.parameters = torch.empty(info.parameter_bytes, dtype=torch.uint8, device=device)
        self.gradients = torch.empty(info.gradient_bytes, dtype=torch.uint8, device=device)
        fsdp = fsdp_parameters(model)
        self.slots = [
            self._slot(index, parameter, fsdp.get(id(parameter)))
            for index, parameter in sorted(parameters.items())
        ]

    def _slot(self, index: int, parameter: nn.Parameter, fsdp: Any) -> Slot:
        info = self._plan.tensor(index)
        padded = _window(self.parameters, info.parameter_offset, info.slot_numel, parameter.dtype)
        local_grad = _window(self.gradients, info.gradient_offset, info.numel, torch.float32).view(info.shape)
        data = padded[: info.numel].view(info.shape)
        if fsdp is not None:
            padded[info.numel :].zero_()
            padded = padded[: fsdp.padded_sharded_param_size.numel()]  # another TP rank's may be longer
        return Slot(index, info.name, parameter, padded, data, local_grad, fsdp)

    def move_in(self, model: nn.Module, ranks: Ranks, links: Links) -> None:
        """Adopts the parameters, and gives all replicas the first one's model, as DDP does."""
        skipped = {id(slot.parameter) for slot in self.slots} | ignored_by_ddp(model).keys()
        others = [
            local(tensor).detach()
            for tensor in (*model.parameters(), *model.buffers())
            if id(tensor) not in skipped
            and getattr(tensor, "allreduce", True)
            and local(tensor).device == self.parameters.device
        ]
        layouts = ranks.gather(hash(tuple(tensor.numel() * tensor.element_size() for tensor in others)))
        differ = len({layouts[rank] for rank in self._plan.group(Group.DATA)}) > 1
        ranks.raise_together("the replicas' buffers or frozen parameters differ in size" if differ else None)

        for slot in self.slots:
            slot.adopt()
            slot.padded[slot.data.numel() :].zero_()
        for index in range(self._plan.info().buckets):
            bucket = self._plan.bucket(index)
            if group := links.groups.get(Group(bucket.group)):
                whole = _window(self.parameters, bucket.parameter_offset, bucket.numel, DTYPES[bucket.dtype])
                dist.broadcast(whole, group=group, group_src=0)
        for tensor in others if (group := links.groups.get(Group.DATA)) else ():
            dense = tensor.contiguous()
            dist.broadcast(dense.view(-1).view(torch.uint8), group=group, group_src=0)
            if dense is not tensor and not torch.equal(dense, tensor):
                tensor.copy_(dense)

    @contextmanager
    def showing_the_model(self) -> Iterator[None]:
        """The buffer has the model's weights in this block, and then again those that the trainer swapped out."""
        kept = [(slot, slot.data.to("cpu", copy=True)) for slot in self.slots if not slot.is_in_buffer()]
        try:
            for slot, _ in kept:
                slot.copy_in()
            yield
        finally:
            for slot, weights in kept:
                slot.data.copy_(weights)
