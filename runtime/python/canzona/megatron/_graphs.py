# mypy: disable-error-code="import-untyped"
"""What CUDA graphs of the layers ask of a wrapper. No hook of ours may do anything inside a capture."""

from collections.abc import Iterable
from typing import Any

import torch
from megatron.core.distributed import distributed_data_parallel
from megatron.core.transformer import cuda_graphs
from torch import nn

from ..torch._owning import hooks as _hooks

_EVENT = "_cudagraph_wgrad_ready_event"


def are_used(config: Any) -> bool:
    return getattr(config, "cuda_graph_impl", None) not in (None, "none")


def is_capturing() -> bool:
    return bool(cuda_graphs.is_graph_capturing())


def pinned_accumulators(config: Any, module: nn.Module) -> list[Any]:
    """Autograd ties each to the stream on which it was made. Trainers make the wrapper on one that can capture."""
    trained = [p for p in module.parameters() if p.requires_grad and are_used(config)]
    with torch.enable_grad():
        nodes: list[Any] = [p.expand_as(p).grad_fn for p in trained]
    return [node.next_functions[0][0] for node in nodes]


def await_replays(parameters: Iterable[nn.Parameter]) -> None:
    """A replay hands autograd no gradient, so nothing else orders the current stream after it."""
    for event in {getattr(p, _EVENT) for p in parameters if getattr(p, _EVENT, None) is not None}:
        torch.cuda.current_stream().wait_event(event)


class Wait(_hooks.WeakHook):
    def __call__(self, *more: object) -> None:
        if not is_capturing():
            super().__call__(*more)


class ForwardHook(_hooks.ForwardHook):
    def __init__(self, wait: _hooks.WeakHook) -> None:
        super().__init__(wait)
        # Before a replay Megatron calls the hooks by hand, and accepts only those of its wrapper's module.
        self.__module__ = distributed_data_parallel.__name__

    def __call__(self, _module: nn.Module, *_inputs: object) -> None:
        if torch.compiler.is_dynamo_compiling() or not is_capturing():
            super().__call__(_module)
