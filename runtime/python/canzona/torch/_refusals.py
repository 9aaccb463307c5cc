"""Models that would train wrongly, and are refused before any weight moves."""

import os
import warnings
from itertools import pairwise

import torch
import torch.distributed as dist
from torch import nn

from .._planner import Error
from ._sharding import fsdp_parameters, local
from ._wrappers import ignored_by_ddp


def refuse_megatron_ddp(parameters: list[nn.Parameter]) -> None:
    if any(hasattr(p, "main_grad") and p.grad is None for p in parameters):
        raise Error(
            "the model is inside Megatron's DistributedDataParallel, which keeps the gradients for itself, so "
            "nothing would train; use canzona.megatron, or pass a model that has never been wrapped"
        )


def _require_fsdp2_everywhere(model: nn.Module, trained: dict[int, str]) -> None:
    if any(hasattr(p, "_is_flat_param") or getattr(p, "_fsdp_flattened", False) for p in model.parameters()):
        raise Error(
            "FullyShardedDataParallel flattens the matrices, and its shards would be taken for replicas; "
            "use FSDP2's fully_shard"
        )
    # FSDP2's ranks see different data, and nothing would average the gradient of a parameter that it ignores.
    managed = fsdp_parameters(model)
    if name := next((name for key, name in trained.items() if managed and key not in managed), None):
        raise Error(
            f'FSDP2 does not manage "{name}"; call fully_shard on the whole model, before any forward pass'
        )


def _certain_bytes(tensor: torch.Tensor) -> tuple[int, int]:
    """The addresses that it covers: all of them, or with gaps between its elements, only the first one's."""
    span = 1 + sum((size - 1) * stride for size, stride in zip(tensor.shape, tensor.stride(), strict=True))
    return tensor.data_ptr(), tensor.data_ptr() + tensor.element_size() * (
        span if span <= tensor.numel() else 1
    )


def _refuse_shared_memory(model: nn.Module, trained: dict[int, str]) -> None:
    """Each trained parameter moves to a place of its own."""
    named = [(name, id(p), local(p)) for name, p in model.named_parameters()]
    ranges = sorted(
        (*_certain_bytes(tensor), name, key in trained)
        for name, key, tensor in named
        if tensor.layout == torch.strided and tensor.numel() and tensor.data_ptr()
    )
    for (_, end, one, trains_one), (begin, _, other, trains_other) in pairwise(ranges):
        if begin < end and (trains_one or trains_other):
            message = (
                f'"{one}" and "{other}" are two parameters in the same memory, which the optimizer must part. '
                "To tie them, use one Parameter in both places; otherwise clone one"
            )
            if trains_one and trains_other:
                raise Error(message)
            warnings.warn(message, RuntimeWarning, stacklevel=5)  # the frozen one may be meant as a snapshot


def require_trainable(model: nn.Module, parameters: list[nn.Parameter]) -> None:
    if not dist.is_initialized() and os.environ.get("WORLD_SIZE", "1").strip() not in ("", "1"):
        raise Error(
            f"WORLD_SIZE is {os.environ['WORLD_SIZE']}, but there is no process group, so each rank would train alone; "
            "call torch.distributed.init_process_group first, or unset WORLD_SIZE"
        )
    ids = {id(p) for p in parameters}
    trained = {id(p): name for name, p in model.named_parameters() if id(p) in ids}
    if len(trained) < len(ids):
        raise Error("params holds a tensor that is not a parameter of the model")
    refuse_megatron_ddp(parameters)
    _require_fsdp2_everywhere(model, trained)
    _refuse_shared_memory(model, trained)


def refuse_ignored_by_ddp(model: nn.Module, replicated: list[nn.Parameter]) -> None:
    ignored = ignored_by_ddp(model)
    if name := next((ignored[id(p)] for p in replicated if id(p) in ignored), None):
        raise Error(
            f'DDP is told to ignore "{name}", but this optimizer would make it the same on all replicas; '
            "leave it out of params=, and give it an optimizer of its own"
        )
