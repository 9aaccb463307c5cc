"""Every branch that only a GPU takes. `python -m canzona.check` runs them all."""

import ctypes
from contextlib import AbstractContextManager, nullcontext
from typing import Any, cast
from weakref import WeakKeyDictionary

import torch
import torch.distributed as dist

from ... import _runtime
from ..._planner import Error

_GROUPS: WeakKeyDictionary[dist.ProcessGroup, list[dist.ProcessGroup]] = WeakKeyDictionary()


def is_gpu(device: torch.device) -> bool:
    return device.type == "cuda"


def planning_device(device: torch.device) -> str:
    """For `canzona.plan`. Ranks may differ in it, so plan with one rank's."""
    if is_gpu(device):
        return "gpu"
    return "cpu-bf16" if _runtime.cpu_has_bf16() else "cpu"


def current(device: torch.device) -> AbstractContextManager[Any]:
    """PyTorch's collectives of objects use the current GPU, which is GPU 0 unless the trainer has set another."""
    return torch.cuda.device(device) if is_gpu(device) else nullcontext()


def current_stream(device: torch.device) -> int:
    return torch.cuda.current_stream(device).cuda_stream if is_gpu(device) else 0


def release_cached_memory(device: torch.device) -> None:
    """So that cudaMalloc can have it."""
    if is_gpu(device):
        torch.cuda.empty_cache()


def nccl_pool(device: torch.device) -> Any:
    """Memory from ncclMemAlloc, which NCCL can register. None off a GPU."""
    if not is_gpu(device):
        return None
    backend: Any = dist.distributed_c10d._get_default_group()._get_backend(device)
    if not backend.supports_tensor_alloc(device):
        raise Error(
            f"PyTorch offers NCCL's allocator only with multicast, which {device} lacks; register no buffers"
        )
    return torch.cuda.MemPool(backend.mem_allocator)


def allocating_from(pool: Any, device: torch.device) -> AbstractContextManager[Any]:
    return nullcontext() if pool is None else torch.cuda.use_mem_pool(pool, device)


def group_of(ranks: list[int]) -> dist.ProcessGroup | None:
    """PyTorch's group of these ranks, made once, or None for a rank alone. All ranks call this together.

    Each new group is a split of the whole world, so none is made that is not needed.
    """
    world = dist.distributed_c10d._get_default_group()
    made = _GROUPS.setdefault(world, [])
    group = next((g for g in (world, *made) if dist.get_process_group_ranks(g) == sorted(ranks)), None)
    answers: list[Any] = [None] * world.size()
    dist.all_gather_object(answers, (sorted(ranks), group is None and len(ranks) > 1))
    for wanted in sorted({tuple(theirs) for theirs, lacks in answers if lacks}):
        new = dist.new_group(list(wanted))
        if dist.get_rank() in wanted:
            made.append(group := cast(dist.ProcessGroup, new))
    return group if len(ranks) > 1 else None


class Reading:
    """An fp64 number on its way to the host. Only `value` waits for it."""

    def __init__(self, number: torch.Tensor) -> None:
        self._copy, self._copied = number, None
        if is_gpu(number.device):
            self._copy = torch.empty(number.shape, dtype=number.dtype, device="cpu", pin_memory=True)
            self._copy.copy_(number, non_blocking=True)
            self._copied = torch.cuda.current_stream(number.device).record_event()

    def has_arrived(self) -> bool:
        return self._copied is None or bool(self._copied.query())

    def value(self) -> float:
        if self._copied is not None:
            self._copied.synchronize()
        return ctypes.c_double.from_address(self._copy.data_ptr()).value
