"""What `Optimizer` has to find out about the trainer, because PyTorch leaves no mark and nobody has told it.

Only this module walks the heap or the stack, or goes by values. `Muon` uses none of it.
"""

import gc
import math
import sys
import weakref
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any

import torch
import torch.distributed as dist
from torch import nn
from torch.nn.modules.module import register_module_module_registration_hook
from torch.nn.parallel import DistributedDataParallel

from ..._planner import Error
from .._describe.enums import Group
from .._ranks.ranks import Links

_WRAPPERS: weakref.WeakSet[DistributedDataParallel] = weakref.WeakSet()
_RUN = 64  # tensors start at multiples of this, so no run mixes two of them
_AT_ONCE = 1 << 26  # elements, which bounds the fp32 copy of bf16 gradients


def instances(module: str, name: str) -> list[Any]:
    """The live instances of a class, if its module has been imported. This walks the heap, so call it once."""
    classes = [getattr(sys.modules[module], name)] if module in sys.modules else []
    for known in classes:
        classes += type.__subclasses__(known)
    return [found for found in gc.get_referrers(*classes) if type(found) in classes] if classes else []


def pipeline_stages(parameters: list[nn.Parameter]) -> list[Any]:
    """Those of torch.distributed.pipelining that hold any of them, and whose pipeline spans several ranks."""
    ids = {id(p) for p in parameters}
    return [
        stage
        for stage in instances("torch.distributed.pipelining.stage", "_PipelineStageBase")
        if hasattr(stage, "submod")
        and any(id(p) in ids for p in stage.submod.parameters())
        and stage.group_size > 1
    ]


def _callers_in(package: str) -> Iterator[FrameType]:
    frame: FrameType | None = sys._getframe()
    while frame:
        if frame.f_globals.get("__name__", "").startswith(package):
            yield frame
        frame = frame.f_back


def is_called_by_scaler() -> bool:
    return any(_callers_in("torch.amp"))


def distributed_checkpoint_call() -> tuple[bool, Any]:
    """Whether torch.distributed.checkpoint is the caller, and its options if it asks for the full state."""
    options = [frame.f_locals.get("info") for frame in _callers_in("torch.distributed.checkpoint")]
    return bool(options), next((found for found in options if getattr(found, "full_state_dict", False)), None)


def is_asked_only_for_loading() -> bool:
    """Whether torch.distributed.checkpoint wants a state dict just to see where a loaded one must go."""
    return any(
        f.f_code.co_name == "_load_optim_state_dict" for f in _callers_in("torch.distributed.checkpoint")
    )


def looks_like_clipping(factor: float, dtype: torch.dtype) -> bool:
    """Whether gradients were scaled by something other than a count or its inverse."""
    count = max(factor, 1 / factor) if 0 < factor < float("inf") else 1
    return abs(count - round(count)) > max(1e-5, torch.finfo(dtype).eps) * count


def _note_wrapper(parent: nn.Module, _name: str, _child: nn.Module | None) -> None:
    if isinstance(parent, DistributedDataParallel):
        _WRAPPERS.add(parent)


_WATCHING: list[Any] = []  # the hook's handle, from the first `Optimizer` on


class Wrappers:
    """The DistributedDataParallel wrappers around a model, whether they are made before its optimizer or after."""

    def __init__(self, parameters: list[nn.Parameter]) -> None:
        self._ids = {id(p) for p in parameters}
        # For each wrapper that has been looked at, the ids of its parameters among ours.
        self._known: weakref.WeakKeyDictionary[DistributedDataParallel, set[int]] = (
            weakref.WeakKeyDictionary()
        )
        self._past_join: object = None
        if not _WATCHING:
            _WATCHING.append(register_module_module_registration_hook(_note_wrapper))
        if dist.is_initialized():  # some may be older than the hook
            _WRAPPERS.update(instances("torch.nn.parallel", "DistributedDataParallel"))

    def _around(self) -> list[DistributedDataParallel]:
        for ddp in _WRAPPERS:
            if ddp not in self._known and hasattr(ddp, "reducer"):  # or its constructor has failed
                self._known[ddp] = self._ids & {id(p) for p in ddp.parameters()}
        return [ddp for ddp, ids in self._known.items() if ids]

    def average(self, parameter: torch.Tensor) -> bool:
        return bool(_WRAPPERS) and any(id(parameter) in self._known[ddp] for ddp in self._around())

    def keep_gradient_of(self, parameter: torch.Tensor, ours: torch.dtype) -> bool:
        """DDP wants a gradient in its parameter's type, and with bucket views in memory of its own."""
        return bool(_WRAPPERS) and any(
            (ddp.gradient_as_bucket_view or parameter.dtype != ours) and id(parameter) in self._known[ddp]
            for ddp in self._around()
        )

    def refuse_moving_weights(self) -> None:
        if self._around():
            raise Error(
                "DDP loses its hooks on parameters that leave their device; call offload(weights=False)"
            )

    def group_below(self, replicas: int) -> dist.ProcessGroup | None:
        """The group of a wrapper that has fewer replicas than this."""
        return next(
            (ddp.process_group for ddp in self._around() if ddp.process_group.size() < replicas), None
        )

    def refuse_join(self) -> None:
        for ddp in self._around():
            config = ddp._join_config  # it outlasts its block, so each new one is looked into once
            if not config.enable or config.throw_on_early_termination or config is self._past_join:
                continue
            if any(ddp in join._joinables for join in instances("torch.distributed.algorithms.join", "Join")):
                raise Error(
                    "under DDP's join(), a rank that runs out of batches stops calling step(), and the others would "
                    "wait for it. Leave out DDP and join(): a rank may then step with no batch of its own"
                )
            self._past_join = config


def _fingerprint(gradients: list[torch.Tensor]) -> torch.Tensor:
    """Differs, but for chance, unless two buffers agree to within the rounding of each run of elements."""
    device = gradients[0].device
    pieces = [piece for flat in gradients for piece in flat.split(_AT_ONCE)]
    weights = torch.arange(2, 2 + _RUN, dtype=torch.float32, device=device).log()
    with torch.autocast(device.type, enabled=False):
        bits = torch.cat([torch.mv(piece.float().view(-1, _RUN), weights) for piece in pieces]).view(
            torch.int32
        )
    mixed = torch.arange(len(bits), device=device).mul_(1 << 32).add_(bits)
    for _ in range(2):
        mixed.mul_(0x2545F4914F6CDD1D).bitwise_xor_(mixed >> 29)
    return mixed.sum() >> 1


class Averaged:
    """Notices gradients that the trainer has averaged already, unless it has said so.

    It goes by the gradients and not by the wrapper: a pass under DDP's no_sync, or around it, leaves them unequal,
    and they are then reduced like any others. Every decision here rests on what all ranks have agreed.
    """

    def __init__(self, links: Links, possible: bool, told: bool | None) -> None:
        self.seen = bool(told)  # whether the trainer has ever been found to average
        self._links = links
        self._told = told if possible and Group.DATA in links.groups else False
        self._steps = 0

    def check(self, gradients: Callable[[], list[torch.Tensor]], insist: bool = False) -> bool:
        """Collective. Until the first such step, it looks only at steps 1, 2, 4, 8 and so on."""
        self._steps += 1
        if self._told is not None or not (insist or self.seen or self._steps.bit_count() == 1):
            return bool(self._told)
        mine, replicas = _fingerprint(gradients()), self._links.groups[Group.DATA]
        extremes = torch.stack([mine, -mine])
        dist.all_reduce(extremes, dist.ReduceOp.MAX, replicas)
        spread = (extremes.sum() != 0).int().view(1)
        is_all = replicas.size() == math.prod(group.size() for group in self._links.span)
        for group in () if is_all else self._links.span:
            dist.all_reduce(spread, dist.ReduceOp.MAX, group)
        equal = not spread.item()
        self.seen |= equal
        return equal
