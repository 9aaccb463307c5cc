# mypy: disable-error-code="import-untyped"
"""What Megatron's schedules and training loop take for its DistributedDataParallel."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from megatron.core import distributed as stock
from megatron.core.process_groups_config import ProcessGroupCollection
from megatron.core.transformer.module import MegatronModule
from torch import nn

from .._planner import Error
from ..torch._owning.storage import Slot
from . import _graphs, _options
from ._engine import Engine
from ._gradients import MainGradients
from ._grid import Groups
from ._offload import Buffer

_GROUPS = ("dp", "dp_cp", "intra_dp_cp", "expt_dp", "intra_expt_dp", "tp", "pp", "ep")
_STOCK_LISTS = ("buffers", "expert_parallel_buffers", "bucket_groups", "expert_parallel_bucket_groups")
_STOCK_MARKS = ("main_grad", "main_grad_copy_in_grad_buffer", "_ensure_param_ready_callback")


@dataclass
class Binding:
    """A chunk's share of the optimizer."""

    gradients: MainGradients
    slots: list[Slot]
    engine: Engine
    buffer: Buffer


class DistributedDataParallel(stock.DistributedDataParallel):  # type: ignore[misc]
    """Wraps one model chunk. It allocates nothing: the buffers span all chunks, and come with the `Optimizer`.

    The arguments are those of Megatron's class. The plan takes the place of `disable_bucketing` and
    `full_param_layout`.
    """

    def __init__(
        self,
        config: Any,
        ddp_config: Any,
        module: nn.Module,
        disable_bucketing: bool = False,
        pg_collection: Any = None,
        full_param_layout: Any = None,
    ) -> None:
        _options.check_wrapper(config, ddp_config)
        MegatronModule.__init__(self, config)
        self.module: Any = module
        self.ddp_config = ddp_config
        # Megatron reads these, also in the methods that this class inherits.
        found = ProcessGroupCollection.setup_process_groups_for_ddp(pg_collection, config, ddp_config)
        for name in _GROUPS:
            setattr(self, f"{name}_group", found[f"{name}_group"])
        self._start(pg_collection)

    def _start(self, pg_collection: Any) -> None:
        self.process_groups = Groups.of(self, pg_collection)
        self.binding: Binding | None = None
        self.force_all_reduce = self.overlap_param_gather_with_optimizer_step = False
        self.use_forward_hook = self.ddp_config.overlap_param_gather
        self.grad_accs = _graphs.pinned_accumulators(self.config, self.module)
        self.param_to_bucket_group: dict[Any, Any] = {}  # so that any hook of Megatron's own does nothing
        for name in _STOCK_LISTS:
            setattr(self, name, [])
        self.enable_forward_pre_hook()

    def _bound(self) -> Binding:
        if self.binding is None:
            raise Error(
                "this chunk has no gradient buffer yet; give all chunks to canzona.megatron.Optimizer first. "
                "Megatron's own optimizers cannot train it"
            )
        return self.binding

    def forward(self, *inputs: Any, **keywords: Any) -> Any:
        if self.binding:
            self.binding.gradients.before_forward()
        return self.module(*inputs, **keywords)

    @contextmanager
    def no_sync(self) -> Iterator[None]:
        gradients, slots = self._bound().gradients, {*self._bound().slots}
        entered = slots - gradients.accumulating
        gradients.accumulating |= entered
        try:
            yield
        finally:
            gradients.accumulating -= entered

    def zero_grad_buffer(self) -> None:
        self._bound().gradients.zero(self._bound().slots)

    def start_grad_sync(self, *_: object) -> None:
        self._bound().gradients.start(self._bound().slots)

    def finish_grad_sync(self, force_all_reduce: bool | None = False) -> None:
        if force_all_reduce:
            _options.refuse(
                ["force_all_reduce is set, but each rank gets only its own slices of the gradient"]
            )
        self._bound().gradients.finish()

    def scale_gradients(self, scaling_factor: Any) -> None:
        self._bound().gradients.scale(self._bound().slots, scaling_factor)

    def start_param_sync(self, *_: object, force_sync: bool = False, force_dispatch: bool = False) -> None:
        """The step starts the first gathers, and each wait those that follow it."""
        if force_sync and self.binding:
            self.binding.engine.await_all()

    def enable_forward_pre_hook(self) -> None:
        """Trainers ask the handles whether gathers may be under way. While there are none, the step awaits them."""
        self.remove_forward_pre_hook_handles = {self.module: None} if self.use_forward_hook else {}

    def disable_forward_pre_hook(self, param_sync: bool = True) -> None:
        """The hooks themselves stay on. They only wait, so they are harmless."""
        self.start_param_sync(force_sync=True)
        self.remove_forward_pre_hook_handles = {}

    def _make_forward_pre_hook(self) -> Callable[..., None]:
        """Megatron calls it for each module inside one of Transformer Engine's graphs, before the replay."""

        def wait(module: nn.Module, *_: object) -> None:
            for parameter in module.parameters(recurse=False):
                getattr(parameter, "_ensure_param_ready_callback", lambda: None)()

        return wait

    def broadcast_params(self) -> None:
        self.start_param_sync(force_sync=True)
        super().broadcast_params()

    def sharded_state_dict(self, *arguments: Any, **keywords: Any) -> Any:
        self.start_param_sync(force_sync=True)
        return super().sharded_state_dict(*arguments, **keywords)

    def offload_grad_buffers(self, synchronize: bool = True, empty_cache: bool = True) -> None:
        self._bound().buffer.offload_to_cpu(move_params=False)
        if empty_cache:
            torch.cuda.empty_cache()

    def restore_grad_buffers(self, synchronize: bool = True) -> None:
        self._bound().buffer.reload_from_cpu(move_params=False)


def take_over(chunk: Any, pg_collection: Any) -> None:
    """Makes one of Megatron's wrappers ours, in place, since the trainer holds it. Its buffers are let go."""
    if isinstance(chunk, DistributedDataParallel):
        return
    if type(chunk) is not stock.DistributedDataParallel:
        _options.refuse(
            [
                f"the model is in a {type(chunk).__name__}, and not in Megatron's own DistributedDataParallel; "
                "leave out use_megatron_fsdp and use_torch_fsdp2"
            ]
        )
    _options.check_wrapper(chunk.config, chunk.ddp_config)
    if chunk.ddp_config.nccl_ub:
        _options.refuse(["nccl_ub has registered Megatron's buffers already; leave it out"])
    if chunk.remove_forward_pre_hook_handles:
        chunk.disable_forward_pre_hook(param_sync=False)
    for parameter in chunk.module.parameters():
        for mark in _STOCK_MARKS:
            vars(parameter).pop(mark, None)
    chunk.__class__ = DistributedDataParallel
    chunk._start(pg_collection)
