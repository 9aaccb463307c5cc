# mypy: disable-error-code="import-untyped"
"""What Megatron's schedules and training loop take for its DistributedDataParallel."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from megatron.core import distributed as stock
from megatron.core.process_groups_config import ProcessGroupCollection
from megatron.core.transformer.module import MegatronModule
from torch import nn

from .._planner import Error
from ..torch._owning.storage import Slot
from . import _options
from ._gradients import MainGradients


@dataclass
class Binding:
    """A chunk's share of the optimizer."""

    gradients: MainGradients
    slots: list[Slot]
    await_parameters: Callable[[], None]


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
        self.process_groups = groups = pg_collection or ProcessGroupCollection.use_mpu_process_groups()
        self.binding: Binding | None = None
        # Megatron reads these, also in the methods that this class inherits.
        self.dp_group, self.dp_cp_group, self.expt_dp_group = groups.dp, groups.dp_cp, groups.expt_dp
        self.tp_group, self.pp_group, self.ep_group = groups.tp, groups.pp, groups.ep
        self.force_all_reduce = False
        for name in ("buffers", "expert_parallel_buffers", "bucket_groups", "expert_parallel_bucket_groups"):
            setattr(self, name, [])

    def _bound(self) -> Binding:
        if self.binding is None:
            raise Error(
                "this chunk has no gradient buffer yet; give all chunks to canzona.megatron.Optimizer first"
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
            self.binding.await_parameters()

    def enable_forward_pre_hook(self) -> None:
        """The hooks stay on. They only wait, so they are harmless where Megatron turns its own off."""

    def disable_forward_pre_hook(self, param_sync: bool = True) -> None:
        self.start_param_sync(force_sync=True)

    def broadcast_params(self) -> None:
        self.start_param_sync(force_sync=True)
        super().broadcast_params()

    def sharded_state_dict(self, *arguments: Any, **keywords: Any) -> Any:
        self.start_param_sync(force_sync=True)
        return super().sharded_state_dict(*arguments, **keywords)

    def offload_grad_buffers(self, *_: object, **__: object) -> None:
        _options.refuse(["offload_grad_buffers was called, but the gradient buffer cannot move"])
