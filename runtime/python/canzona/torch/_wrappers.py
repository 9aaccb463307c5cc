"""The DistributedDataParallel wrappers around a model, whether they are made before its optimizer or after."""

import weakref

import torch
import torch.distributed as dist
from torch import nn
from torch.nn.modules.module import register_module_module_registration_hook
from torch.nn.parallel import DistributedDataParallel

from .._planner import Error
from . import _live

_MADE: weakref.WeakSet[DistributedDataParallel] = weakref.WeakSet()


def _note(parent: nn.Module, _name: str, _child: nn.Module | None) -> None:
    if isinstance(parent, DistributedDataParallel):
        _MADE.add(parent)


register_module_module_registration_hook(_note)


class Wrappers:
    def __init__(self, parameters: list[nn.Parameter]) -> None:
        self._ids = {id(p) for p in parameters}
        # For each wrapper that has been looked at, the ids of its parameters among ours.
        self._known: weakref.WeakKeyDictionary[DistributedDataParallel, set[int]] = (
            weakref.WeakKeyDictionary()
        )
        self._past_join: object = None
        if dist.is_initialized():  # some may be older than this module
            _MADE.update(_live.instances("torch.nn.parallel", "DistributedDataParallel"))

    def _around(self) -> list[DistributedDataParallel]:
        for ddp in _MADE:
            if ddp not in self._known and hasattr(ddp, "reducer"):  # or its constructor has failed
                self._known[ddp] = self._ids & {id(p) for p in ddp.parameters()}
        return [ddp for ddp, ids in self._known.items() if ids]

    def keep_gradient_of(self, parameter: torch.Tensor) -> bool:
        """DDP wants a gradient in its parameter's type, and with bucket views in memory of its own."""
        return any(
            (ddp.gradient_as_bucket_view or parameter.dtype != torch.float32)
            and id(parameter) in self._known[ddp]
            for ddp in self._around()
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
            if any(
                ddp in join._joinables
                for join in _live.instances("torch.distributed.algorithms.join", "Join")
            ):
                raise Error(
                    "under DDP's join(), a rank that runs out of batches stops calling step(), and the others would "
                    "wait for it. Leave out DDP and join(): a rank may then step with no batch of its own"
                )
            self._past_join = config


def ignored_by_ddp(model: nn.Module) -> dict[int, str]:
    """The names of the tensors that each rank keeps to itself, by their ids."""
    names = set(getattr(model, "_ddp_params_and_buffers_to_ignore", ()))
    return {id(t): name for name, t in (*model.named_parameters(), *model.named_buffers()) if name in names}
