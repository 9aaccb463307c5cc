"""Puts the wrapper and the optimizer in the places of Megatron's own, which has no hook for either."""

import importlib
from collections.abc import Callable, Mapping
from functools import wraps
from typing import Any

from .._planner import Error
from .._planning import PlanSource
from . import _options
from ._checkpoint import declare_reshardable
from ._optimizer import Optimizer
from ._wrapper import DistributedDataParallel


def _after_gathers(read_weights: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(read_weights)
    def awaiting(model: Any, *arguments: Any, **keywords: Any) -> Any:
        for chunk in model if isinstance(model, list) else [model]:
            if isinstance(chunk, DistributedDataParallel):
                chunk.start_param_sync(force_sync=True)
        return read_weights(model, *arguments, **keywords)

    return awaiting


class _UnderPretrain(Optimizer):
    def sharded_state_dict(
        self, model_sharded_state_dict: Any, is_loading: bool = False, metadata: dict[str, Any] | None = None
    ) -> dict[str, Any]:
        if metadata is not None and not is_loading:  # for a resume that adds --use-distributed-optimizer
            declare_reshardable(metadata)
        return super().sharded_state_dict(model_sharded_state_dict, is_loading, metadata)


def install(
    *,
    plan: PlanSource | None = None,
    plan_options: Mapping[str, Any] | None = None,
    settings: Mapping[str, Any] | None = None,
) -> None:
    """Call on every rank before `megatron.training.pretrain`. The keywords are those of `Optimizer`."""
    try:
        training: Any = importlib.import_module("megatron.training.training")
        builders: Any = importlib.import_module("megatron.training.models.dist_utils")
    except ModuleNotFoundError as error:
        if not (error.name or "").startswith("megatron"):
            raise
        raise Error(
            f"install() needs {error.name}, which comes with megatron-core 0.21; with an earlier one, use "
            "canzona.megatron.DistributedDataParallel and canzona.megatron.Optimizer directly"
        ) from error

    def get_optimizer(
        config: Any,
        model_chunks: list[Any],
        config_overrides: Mapping[Any, Any] | None = None,
        use_gloo_process_groups: bool = True,
        **others: Any,
    ) -> Optimizer:
        run = training.get_run_config()
        _options.check_run(run, others)
        optimizer = _UnderPretrain(
            config,
            model_chunks,
            config_overrides,
            plan=plan,
            plan_options=plan_options,
            settings=settings,
            timeout=60.0 * run.dist.distributed_timeout_minutes,
        )
        if run.checkpoint.save and run.checkpoint.save_optim:
            optimizer.check_can_save()
        return optimizer

    training.DDP = builders.DistributedDataParallel = DistributedDataParallel
    training.get_megatron_optimizer = get_optimizer
    training.calc_params_l2_norm = _after_gathers(training.calc_params_l2_norm)
