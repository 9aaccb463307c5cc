# mypy: disable-error-code="import-untyped"
"""Puts our optimizer in the place of Megatron's Muon, which has no hook for that.

Trainers hold references to Megatron's wrapper class and to its factory, so neither is replaced. The factory looks up
one function for every optimizer but Adam and SGD, and that one is. Only then is the optimizer known, so the wrappers
become ours there.
"""

import logging
from collections.abc import Mapping
from functools import wraps
from typing import Any

import megatron.core
import torch
from megatron.core import distributed, optimizer

from .._planner import Error
from .._planning import PlanSource
from . import _pretrain
from ._checkpoint import declare_reshardable, is_reshardable
from ._optimizer import Optimizer
from ._wrapper import DistributedDataParallel, take_over

_VERSIONS = ("0.19", "0.20", "0.21")
_FACTORY = "_get_megatron_emerging_optimizer"
_STOCK_INIT = distributed.DistributedDataParallel.__init__
# The others, to which slime's Megatron adds its own, only say how to allocate.
_WRAPPER_ARGUMENTS = ("config", "ddp_config", "module", "disable_bucketing", "pg_collection")
_LOG = logging.getLogger("canzona")


class _Installed(Optimizer):
    def sharded_state_dict(
        self, model_sharded_state_dict: Any, is_loading: bool = False, metadata: dict[str, Any] | None = None
    ) -> dict[str, Any]:
        if metadata is not None and _pretrain.is_running():
            if not is_loading:  # for a resume that adds --use-distributed-optimizer
                declare_reshardable(metadata)
        elif metadata and is_loading and not is_reshardable(metadata):
            # verl stores the form that its flags name, and not the one that the optimizer has declared.
            _LOG.warning(
                "the checkpoint says that its optimizer state follows Megatron's buffers. Unless Canzona saved it, "
                "keys will be missing; save it once from stock Megatron with dist_ckpt_optim_fully_reshardable"
            )
            declare_reshardable(metadata := dict(metadata))
        return super().sharded_state_dict(model_sharded_state_dict, is_loading, metadata)


class _Undecided(DistributedDataParallel):
    """Ours, unless its buffers are wanted before it has our optimizer, as Megatron's Adam and offloaders want them."""

    _stock_arguments: tuple[tuple[Any, ...], dict[str, Any]]

    @property
    def buffers(self) -> Any:
        if self.binding is None:
            arguments, keywords = self._stock_arguments
            self.__class__ = distributed.DistributedDataParallel
            with torch.enable_grad():  # it hooks into autograd, and offloaders ask under no_grad
                _STOCK_INIT(self, *arguments, **keywords)
        return vars(self)["buffers"]


@wraps(_STOCK_INIT)
def _init_wrapper(self: Any, *arguments: Any, **keywords: Any) -> None:
    """Parameters that are tagged for the layer-wise optimizer are spared its padded buffers, which may not fit."""
    given = dict(zip(_WRAPPER_ARGUMENTS, arguments, strict=False)) | keywords
    is_tagged = any(hasattr(p, "is_managed_by_layer_wise_optimizer") for p in given["module"].parameters())
    if is_tagged and type(self) is distributed.DistributedDataParallel:
        self.__class__ = DistributedDataParallel
        DistributedDataParallel.__init__(
            self, **{name: given[name] for name in _WRAPPER_ARGUMENTS if name in given}
        )
        self.__class__, self._stock_arguments = _Undecided, (arguments, keywords)
    else:
        _STOCK_INIT(self, *arguments, **keywords)


def _tell_of_fp16(made: Optimizer) -> None:
    if torch.distributed.get_rank() == 0 and (seconds := made._seconds_in_bf16_and_fp16()):
        _LOG.warning(
            "Muon iterates in bf16, as Megatron's does, and the plan puts a step at %.3g ms. With "
            'install(settings={"precision": "fp16"}) it would take %.3g ms, and be more accurate',
            *(1000 * value for value in seconds),
        )


def install(
    *,
    plan: PlanSource | None = None,
    plan_options: Mapping[str, Any] | None = None,
    settings: Mapping[str, Any] | None = None,
    recipe: str | None = None,
    tp_wire: torch.dtype | None = None,
    timeout: float | None = None,
) -> None:
    """Call in every rank's process before the optimizer is made. The keywords are those of `Optimizer`.

    Megatron's factory then gives ours for Muon, AdaMuon and SOAP, its own for Adam and SGD, and refuses the others.
    """
    version = megatron.core.__version__
    if ".".join(version.split(".")[:2]) not in _VERSIONS or not hasattr(optimizer, _FACTORY):
        raise Error(
            f"install() supports megatron-core {', '.join(_VERSIONS)}, and this is {version}; with that, use "
            "canzona.megatron.DistributedDataParallel and canzona.megatron.Optimizer directly"
        )

    def make_optimizer(
        config: Any,
        model_chunks: list[Any],
        config_overrides: Mapping[Any, Any] | None = None,
        pg_collection: Any = None,
        **_: Any,
    ) -> Optimizer:
        _pretrain.check_run()
        for chunk in model_chunks:
            take_over(chunk, pg_collection)
        made = _Installed(
            config,
            model_chunks,
            config_overrides,
            plan=plan,
            plan_options=plan_options,
            settings=settings,
            recipe=recipe,
            tp_wire=tp_wire,
            timeout=timeout or _pretrain.timeout() or 600.0,
        )
        _pretrain.attach(made)
        _tell_of_fp16(made)
        return made

    distributed.DistributedDataParallel.__init__ = _init_wrapper
    setattr(optimizer, _FACTORY, make_optimizer)
