"""Makes parameters and gradients views of the two flat buffers."""

from collections.abc import Container, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import groupby
from operator import itemgetter
from typing import Any
from weakref import WeakValueDictionary

import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.tensor import DTensor
from torch.multiprocessing.reductions import StorageWeakRef

from ... import _runtime
from ..._planner import Error
from .._describe.enums import DTYPES, Group
from .._describe.model import Model, local
from .._fields.state import Trained
from .._ranks import gpu
from .._ranks.ranks import Links, Ranks

# The parameter buffers that anything still uses, each with its addresses.
_BUFFERS: list[tuple[StorageWeakRef, range]] = []
# A parameter lives in the buffers of one run at a time. The keys are ids, because a weak reference to a DTensor
# stops Module.to.
TRAINED_BY: WeakValueDictionary[int, Any] = WeakValueDictionary()


def _window(flat: torch.Tensor, offset: int, numel: int, dtype: torch.dtype) -> torch.Tensor:
    """Shares the memory but is a storage of its own, so that saving one tensor does not save the whole buffer."""
    storage = flat.untyped_storage()[offset : offset + numel * dtype.itemsize]
    return torch.empty(0, dtype=dtype, device=flat.device).set_(storage, 0, (numel,), (1,))


def same_memory(tensor: torch.Tensor, view: torch.Tensor) -> bool:
    return (
        not tensor.is_sparse
        and tensor.data_ptr() == view.data_ptr()
        and tensor.dtype is view.dtype
        and tensor.shape == view.shape
        and tensor.is_contiguous()
    )


def _set_data(parameter: torch.Tensor, data: torch.Tensor) -> None:
    if isinstance(parameter, DTensor):
        parameter._local_tensor = data
    else:
        parameter.data = data


def _note_buffer(flat: torch.Tensor) -> None:
    _BUFFERS[:] = [entry for entry in _BUFFERS if not entry[0].expired()]
    start = flat.data_ptr()
    _BUFFERS.append((StorageWeakRef(flat.untyped_storage()), range(start, start + len(flat))))


def _evict(model: Model, staying: set[int]) -> None:
    """A parameter that an earlier optimizer trained would otherwise keep all of that one's buffer alive."""
    _BUFFERS[:] = [entry for entry in _BUFFERS if not entry[0].expired()]
    for key, named in model.first.items() if _BUFFERS else ():
        data = local(named.parameter).detach()
        if key in staying or key in TRAINED_BY or not any(data.data_ptr() in span for _, span in _BUFFERS):
            continue
        _set_data(named.parameter, data.clone())
        if key in model.fsdp:
            model.fsdp[key].reset_sharded_param()


@dataclass(eq=False)
class Slot(Trained):
    """One trained parameter, and its places in the buffers."""

    home: torch.Tensor  # the parameter's bytes, as long as the largest shard. It is never handed out
    local_grad: torch.Tensor
    fsdp: Any
    dtype: torch.dtype
    _grad: torch.Tensor | None = None
    _lent: StorageWeakRef | None = None  # its storage, which is its own

    def __post_init__(self) -> None:
        self._open_windows()
        self._address = self.data.data_ptr()

    def _open_windows(self) -> None:
        """What the trainer gets. It may move their storage elsewhere, as sending them to another process does."""
        self.padded = _window(self.home, 0, len(self.home) // self.dtype.itemsize, self.dtype)
        self.data = self.padded[: self.local_grad.numel()].view(self.local_grad.shape)
        if self.fsdp is not None:  # another TP rank's may be longer
            self.padded = self.padded[: self.fsdp.padded_sharded_param_size.numel()]

    def fits(self) -> bool:
        """Not while the trainer has cast, moved or resized the parameter."""
        now, data = local(self.parameter), self.data
        return (now.shape, now.dtype, now.device) == (data.shape, data.dtype, data.device)

    def is_in_buffer(self) -> bool:
        now = local(self.parameter)
        return (
            same_memory(now, self.data)
            and now.data_ptr() == self._address
            and (self.fsdp is None or self.fsdp._sharded_param_data is self.padded)
        )

    def holds(self, grad: torch.Tensor) -> bool:
        return same_memory(local(grad), self.local_grad)

    @property
    def grad(self) -> torch.Tensor:
        """What `parameter.grad` is while there is a gradient. It lasts unless the trainer replaces its data."""
        if self._grad is None or not self.holds(self._grad):
            p = self.parameter
            view = _window(self.local_grad, 0, self.local_grad.numel(), self.local_grad.dtype)
            view = view.view(self.data.shape)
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
        self.restore(local(self.parameter).detach())

    def in_buffer(self) -> torch.Tensor:
        """The weights that the engine has."""
        if self.data.data_ptr() != self._address:
            self._open_windows()
        return self.data

    def restore(self, weights: torch.Tensor) -> None:
        self.in_buffer().copy_(weights)

    def adopt(self) -> None:
        """Moves the parameter into the buffer, if it is anywhere else."""
        if not self.is_in_buffer():
            self.copy_in()
            self._lend()

    def _lend(self) -> None:
        _set_data(self.parameter, self.data)
        if self.fsdp is not None:
            self.fsdp._sharded_param_data = self.padded  # what FSDP2 all-gathers from

    def move_weights(self, home: torch.Tensor) -> None:
        """To a copy of the buffer. A parameter that the trainer has put elsewhere stays there."""
        follows, self.home = self.is_in_buffer(), home
        self.__post_init__()
        if follows:
            self._lend()

    def move_gradient(self, place: torch.Tensor) -> None:
        self.local_grad, self._grad, self._lent = place, None, None


class Storage:
    def __init__(
        self,
        model: Model,
        plan: _runtime.RankPlan,
        parameters: dict[int, nn.Parameter],
        device: torch.device,
        for_nccl: bool = False,
    ) -> None:
        """`for_nccl` takes memory that NCCL can register."""
        info = plan.info()
        self._plan, self._device = plan, device
        self._pool = gpu.nccl_pool(device) if for_nccl else None
        self.is_offloaded = False
        # Not zeroed ahead: a page is first touched when a parameter moves in, as its old memory is freed.
        with gpu.allocating_from(self._pool, device):
            self.parameters = torch.empty(info.parameter_bytes, dtype=torch.uint8, device=device)
            self.gradients = torch.empty(info.gradient_bytes, dtype=torch.uint8, device=device)
        self._weights_left = False
        _evict(model, {id(parameter) for parameter in parameters.values()})
        _note_buffer(self.parameters)
        self.slots = [
            self._slot(index, parameter, model.fsdp.get(id(parameter)))
            for index, parameter in sorted(parameters.items())
        ]

    _cut = staticmethod(_window)

    def _home(self, index: int) -> torch.Tensor:
        info = self._plan.tensor(index)
        size = info.slot_numel * DTYPES[info.dtype].itemsize
        return self._cut(self.parameters, info.parameter_offset, size, torch.uint8)

    def _gradient(self, index: int) -> torch.Tensor:
        info = self._plan.tensor(index)
        flat = self._cut(self.gradients, info.gradient_offset, info.numel, DTYPES[info.gradient_dtype])
        return flat.view(info.shape)

    def _slot_class(self, parameter: nn.Parameter) -> type[Slot]:
        return Slot

    def _slot(self, index: int, parameter: nn.Parameter, fsdp: Any) -> Slot:
        info, home = self._plan.tensor(index), self._home(index)
        home[info.numel * parameter.dtype.itemsize :].zero_()
        if fsdp is not None and fsdp.sharded_param is not parameter:  # loading has replaced it
            fsdp.reset_sharded_param()
        make = self._slot_class(parameter)
        return make(index, info.name, parameter, home, self._gradient(index), fsdp, parameter.dtype)

    def gradient_runs(self) -> list[torch.Tensor]:
        """The whole gradient buffer, in stretches of one type."""
        buckets = map(self._plan.bucket, range(self._plan.info().buckets))
        places = sorted((bucket.gradient_offset, bucket.gradient_dtype) for bucket in buckets)
        starts = [next(same) for _, same in groupby(places, key=itemgetter(1))]
        pieces = self.gradients.tensor_split([offset for offset, _ in starts[1:]])
        return [piece.view(DTYPES[dtype]) for piece, (_, dtype) in zip(pieces, starts, strict=False)]

    def _move_weights(self, device: torch.device) -> None:
        """The old buffer is dropped and not freed, since the trainer may still hold a view of it."""
        self.parameters = self.parameters.to(device, copy=True)
        _note_buffer(self.parameters)
        for slot in self.slots:
            slot.move_weights(self._home(slot.index))

    def offload(self, weights: bool) -> None:
        """Drops the gradients, and moves the weights to the host if asked."""
        self.is_offloaded, self.gradients = True, self.gradients.new_empty(0)
        for slot in self.slots:
            slot.move_gradient(torch.empty_like(slot.local_grad, device="meta"))
        if weights and not self._weights_left:
            self._move_weights(torch.device("cpu"))
            self._weights_left = True

    def require_loaded(self) -> None:
        if self.is_offloaded:
            raise Error("the optimizer is offloaded; call its reload() first")

    def reload(self) -> None:
        if self._weights_left:
            self._move_weights(self._device)
            self._weights_left = False
        self.gradients = self.gradients.new_zeros(self._plan.info().gradient_bytes)
        for slot in self.slots:
            slot.move_gradient(self._gradient(slot.index))
        self.is_offloaded = False

    def move_in(self, model: Model, ranks: Ranks, links: Links, on_mesh: Container[int] = ()) -> None:
        """Adopts the parameters, and gives all replicas the first one's model, as DDP does.

        `on_mesh` has the ids of the DTensors of which the replicas hold the same shards.
        """
        skipped = {id(slot.parameter) for slot in self.slots} | model.ignored_by_ddp().keys()
        others = [
            local(tensor).detach()
            for tensor in (*(named.parameter for named in model.first.values()), *model.buffers.values())
            if id(tensor) not in skipped
            and (id(tensor) in on_mesh or not isinstance(tensor, DTensor))
            and getattr(tensor, "allreduce", True)
            and local(tensor).device == self.parameters.device
        ]
        layouts = ranks.gather(hash(tuple(tensor.numel() * tensor.element_size() for tensor in others)))
        differ = len({layouts[rank] for rank in self._plan.group(Group.DATA)}) > 1
        ranks.raise_together("the replicas' buffers or frozen parameters differ in size" if differ else None)

        for slot in self.slots:
            slot.adopt()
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
        kept = [
            (slot, slot.in_buffer().to("cpu", copy=True)) for slot in self.slots if not slot.is_in_buffer()
        ]
        try:
            for slot, _ in kept:
                slot.copy_in()
            yield
        finally:
            for slot, weights in kept:
                slot.restore(weights)
