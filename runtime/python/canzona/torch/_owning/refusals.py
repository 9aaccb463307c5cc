"""Models that would train wrongly, and are refused before any weight moves."""

import warnings
from itertools import pairwise

import torch
from torch import nn
from torch.distributed.tensor import DTensor

from ..._planner import Error
from .._describe.model import Model, is_flattened, local
from .._ranks.ranks import require_process_group

FSDP_UNSEEN = (
    'FSDP2 manages "{}" from a module outside the model that was given, and would never see its updates. '
    "Give the whole model, with params= for a part of it, or use canzona.torch.Muon"
)


def refuse_megatron_ddp(parameters: list[nn.Parameter]) -> None:
    if any(hasattr(p, "main_grad") and p.grad is None for p in parameters):
        raise Error(
            "the model is inside Megatron's DistributedDataParallel, which keeps the gradients for itself, so "
            "nothing would train; use canzona.megatron, or pass a model that has never been wrapped"
        )


def _require_known_fsdp(model: Model, trained: dict[int, str]) -> None:
    if any(is_flattened(named.parameter) for named in model.named):
        raise Error(
            "FullyShardedDataParallel flattens the matrices, and its shards would be taken for replicas; "
            "use FSDP2's fully_shard"
        )
    for key in trained.keys() - model.fsdp.keys():
        named = model.first[key]
        if not hasattr(named.ancestors[0], "_is_fsdp_managed_module"):
            continue
        if any(
            r._module_info.module is named.ancestors[0] and r.sharded_state.name != "SHARDED"
            for r in model.fsdp.values()
        ):
            raise Error(
                f'FSDP2 has gathered "{named.name}"; call reshard(), or make the optimizer before any forward pass'
            )
        if isinstance(named.parameter, DTensor):
            raise Error(FSDP_UNSEEN.format(named.name))


def _certain_bytes(tensor: torch.Tensor) -> tuple[int, int]:
    """The addresses that it covers: all of them, or with gaps between its elements, only the first one's."""
    span = 1 + sum((size - 1) * stride for size, stride in zip(tensor.shape, tensor.stride(), strict=True))
    return tensor.data_ptr(), tensor.data_ptr() + tensor.element_size() * (
        span if span <= tensor.numel() else 1
    )


def _refuse_shared_memory(model: Model, trained: dict[int, str]) -> None:
    """Each trained parameter moves to a place of its own."""
    named = [(found.name, key, local(found.parameter)) for key, found in model.first.items()]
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


def require_trainable(model: Model, parameters: list[nn.Parameter]) -> None:
    require_process_group()
    ids = {id(p) for p in parameters}
    trained = {key: named.name for key, named in model.first.items() if key in ids}
    if len(trained) < len(ids):
        raise Error("params holds a tensor that is not a parameter of the model")
    refuse_megatron_ddp(parameters)
    _require_known_fsdp(model, trained)
    _refuse_shared_memory(model, trained)


def refuse_ignored_by_ddp(model: Model, replicated: list[nn.Parameter]) -> None:
    ignored = model.ignored_by_ddp()
    if name := next((ignored[id(p)] for p in replicated if id(p) in ignored), None):
        raise Error(
            f'DDP is told to ignore "{name}", but this optimizer would make it the same on all replicas; '
            "leave it out of params=, and give it an optimizer of its own"
        )
