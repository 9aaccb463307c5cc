"""A model's manifest, from its modules and parameters. No weight is read."""

from collections.abc import Callable, Sequence
from typing import Any

import torch.distributed as dist
from torch import nn
from torch.distributed.tensor import DTensor

from .. import _planning
from .._planner import Error
from ._attention import describe_attention
from ._enums import PARAMETER_DTYPES
from ._hints import with_hints
from ._sharding import Shards, find_shards, named_parameters, unwrap

_CONVOLUTIONS = (nn.Conv1d, nn.ConvTranspose1d)


def _megatron_gate(name: str, config: Any, shape: list[int]) -> dict[str, Any]:
    """Megatron fuses gate and up rank by rank."""
    module, _, leaf = name.rpartition(".")
    if not module.endswith("linear_fc1") or not getattr(config, "gated_linear_unit", False) or "norm" in leaf:
        return {}
    parts = {"kind": "fc1", "names": ["gate", "up"], "sizes": [shape[0] // 2] * 2}
    return {"tp_stride": 2} | ({"fused": parts} if len(shape) == 2 else {})


def _is_bias_of_experts(name: str, module: nn.Module, shape: list[int]) -> bool:
    """A stack of vectors, which looks like a matrix on any mesh but the experts' own."""
    is_stack = len(shape) == 2 and shape[0] == getattr(module, "num_experts", None)
    return is_stack and "bias" in name.rpartition(".")[2]


def _describe(
    name: str, ancestors: list[nn.Module], parameter: nn.Parameter, shards: Shards
) -> dict[str, Any]:
    entry: dict[str, Any] = {"name": name, "shape": list(parameter.shape)}
    if isinstance(parameter, DTensor):
        entry |= shards.mesh.describe(parameter, flat=not shards.on_mesh)
    elif getattr(parameter, "tensor_model_parallel", False):
        attributes: Any = parameter
        entry["tp_dim"] = attributes.partition_dim % parameter.ndim
        entry["tp_stride"] = getattr(parameter, "partition_stride", 1)
        entry["shape"][entry["tp_dim"]] *= shards.count
        config = next((module.config for module in ancestors if hasattr(module, "config")), None)
        entry |= _megatron_gate(name, config, entry["shape"])
    if isinstance(ancestors[0], _CONVOLUTIONS):
        entry["stacked"] = False
    elif _is_bias_of_experts(name, ancestors[0], entry["shape"]):
        entry |= {"stacked": True, "update": "elementwise"}
    return entry | describe_attention(name, entry["shape"], ancestors)


def _output_head(model: nn.Module) -> Any:
    return getattr(model, "get_output_embeddings", lambda: None)()


def _vocabulary(model: nn.Module) -> set[int]:
    """The ids of embeddings and output heads. The planner knows more of them by name."""
    modules = [m for m in model.modules() if isinstance(m, nn.Embedding | nn.EmbeddingBag)]
    head = _output_head(model)
    found = {
        id(p) for module in [*modules, head] if module is not None for p in module.parameters(recurse=False)
    }
    return found | {
        id(p) for p in model.parameters() if getattr(p, "is_embedding_or_output_parameter", False)
    }


def describe_tensors(
    model: nn.Module, shards: Shards, trained: set[int], elementwise: set[int]
) -> list[dict[str, Any]]:
    """Manifest entries, before the planner's defaults. The sets hold ids of parameters."""
    elementwise = elementwise | _vocabulary(model)
    mixed = len({p.dtype for p in model.parameters() if id(p) in trained}) > 1
    first_names: dict[int, str] = {}
    parent_of = {id(child): module for module in model.modules() for child in module.children()}
    entries = []
    for name, module, parameter in named_parameters(model):
        if parameter.numel() == 0:
            continue
        ancestors = [module]
        while id(ancestors[-1]) in parent_of:
            ancestors.append(parent_of[id(ancestors[-1])])
        entry = _describe(name, ancestors, parameter, shards)
        if id(parameter) in elementwise:
            entry["update"] = "elementwise"
        if first_names.setdefault(id(parameter), name) != name:
            entry["tied_to"] = first_names[id(parameter)]
        if id(parameter) not in trained:
            entry["frozen"] = True
        elif parameter.dtype not in PARAMETER_DTYPES:
            raise Error(f'"{name}" is {parameter.dtype}; Canzona trains float32 and bfloat16 parameters')
        elif mixed:
            entry["dtype"] = PARAMETER_DTYPES[parameter.dtype]
        entries.append(entry)
    return entries


def renamed(entries: list[dict[str, Any]], rename: Callable[[str], str]) -> list[dict[str, Any]]:
    return [
        entry | {key: rename(entry[key]) for key in ("name", "tied_to") if key in entry} for entry in entries
    ]


def with_module_rules(model: nn.Module, entries: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Gives AdamW to the tensors of norms and of PEFT's copies of a head, whatever their names."""
    copies = getattr(_output_head(model), "modules_to_save", None)
    heads = {id(p) for p in copies.parameters()} if isinstance(copies, nn.Module) else set()
    names = {
        name
        for name, module, parameter in named_parameters(model)
        if id(parameter) in heads or type(module).__name__.rstrip("123dD").endswith("Norm")
    }
    return [entry | {"update": "elementwise"} if entry["name"] in names else entry for entry in entries]


def live_model(entries: list[dict[str, Any]], infer: str) -> dict[str, Any]:
    """What the planner takes for MODEL, so that it reads the names as it does those of safetensors.

    Besides the update rule, it is to infer "all" of the structure, only fused "parts", or "none".
    """
    return {"format": "canzona-live-model", "infer": infer, "manifest": {"tensors": entries}}


def inference_under(shards: Shards) -> str:
    """TP may have cut a fused tensor in a way of its own, and FSDP has not."""
    return "parts" if shards.count == 1 or (shards.mesh.dense.fsdp and not shards.mesh.dense.tp) else "none"


def described_model(model: nn.Module, tp_group: dist.ProcessGroup | None) -> dict[str, Any]:
    trained, shards = {id(p) for p in model.parameters() if p.requires_grad}, find_shards(model, tp_group)
    tensors = with_module_rules(model, describe_tensors(model, shards, trained, set()))
    if shards.count > 1 or any("tp_dim" in entry for entry in tensors):
        return live_model(tensors, inference_under(shards))
    return live_model(with_hints(model, tensors), "all")


def manifest(
    model: nn.Module,
    *,
    tp_group: dist.ProcessGroup | None = None,
    matrix: Sequence[str] = (),
    elementwise: Sequence[str] = (),
) -> dict[str, Any]:
    """The manifest of a model, which may be sharded or on the meta device. Plan it, or save it as JSON.

    An unsharded model gets the experts, TP dimensions and fused parts that its names and its own TP plan imply.
    `matrix` and `elementwise` are name patterns that override the update rule.
    """
    return _planning.manifest(
        described_model(unwrap(model), tp_group), matrix=matrix, elementwise=elementwise
    )
