"""A model's manifest, from its modules and parameters. No weight is read."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch.distributed as dist
from torch import nn

from ... import _planning
from ..._planner import Error
from .enums import PARAMETER_DTYPES
from .model import Model, Named
from .sharding import Shards, find_shards
from .structure import is_norm_or_copy_of_head, is_vocabulary, stack_keys, structure_of
from .tp_plan import with_tp_plan

Tensors = list[dict[str, Any]]


@dataclass(frozen=True)
class Told:
    """What the trainer says of the parameters, by their ids."""

    trained: set[int]
    elementwise: set[int] = field(default_factory=set)
    stacked: Mapping[int, bool] = field(default_factory=dict)
    coarse: bool = False  # see structure_of


def _megatron_gate(name: str, config: Any, shape: list[int]) -> dict[str, Any]:
    """Megatron fuses gate and up rank by rank."""
    module, _, leaf = name.rpartition(".")
    if not module.endswith("linear_fc1") or not getattr(config, "gated_linear_unit", False) or "norm" in leaf:
        return {}
    parts = {"kind": "fc1", "names": ["gate", "up"], "sizes": [shape[0] // 2] * 2}
    return {"tp_stride": 2} | ({"fused": parts} if len(shape) == 2 else {})


def _describe(named: Named, shards: Shards, told: Told) -> dict[str, Any]:
    parameter: Any = named.parameter
    entry = {"name": named.name, "shape": list(parameter.shape)} | shards.mesh.describe(
        parameter, not shards.on_mesh
    )
    if getattr(parameter, "tensor_model_parallel", False) and id(parameter) not in shards.mesh.of:
        entry["tp_dim"] = parameter.partition_dim % parameter.ndim
        entry["tp_stride"] = getattr(parameter, "partition_stride", 1)
        entry["shape"][entry["tp_dim"]] *= shards.count
        config = next((module.config for module in named.ancestors if hasattr(module, "config")), None)
        entry |= _megatron_gate(named.name, config, entry["shape"])
    entry |= structure_of(named, entry["shape"], told.coarse)
    if id(parameter) in told.stacked and parameter.ndim > 2 and "experts" not in entry:
        entry.pop("stack_dims", None)
        entry |= stack_keys(entry["shape"], told.stacked[id(parameter)])
    return entry


def describe_tensors(model: Model, shards: Shards, told: Told) -> Tensors:
    """Manifest entries, before the planner's defaults."""
    elementwise = told.elementwise | {id(n.parameter) for n in model.named if is_vocabulary(n, model)}
    mixed = len({n.parameter.dtype for n in model.named if id(n.parameter) in told.trained}) > 1
    entries = []
    for named in model.named:
        parameter = named.parameter
        if parameter.numel() == 0:
            continue
        entry = _describe(named, shards, told)
        if id(parameter) in elementwise:
            entry["update"] = "elementwise"
        if (first := model.first[id(parameter)]) is not named:
            entry["tied_to"] = first.name
        if id(parameter) not in told.trained:
            entry["frozen"] = True
        elif parameter.dtype not in PARAMETER_DTYPES:
            raise Error(
                f'"{named.name}" is {parameter.dtype}; Canzona trains float32 and bfloat16 parameters'
            )
        elif mixed:
            entry["dtype"] = PARAMETER_DTYPES[parameter.dtype]
        entries.append(entry)
    return entries


def renamed(entries: Tensors, rename: Callable[[str], str]) -> Tensors:
    return [
        entry | {key: rename(entry[key]) for key in ("name", "tied_to") if key in entry} for entry in entries
    ]


def in_stages(stages: list[Tensors]) -> tuple[Tensors, list[str]]:
    """The tensors of all pipeline stages, and for each the prefix that keeps its names apart, if any is needed."""
    names = [entry["name"] for stage in stages for entry in stage]
    prefixes = [f"stage{s}." if len(set(names)) < len(names) else "" for s in range(len(stages))]
    whole = [
        entry | {"stage": s}
        for s, stage in enumerate(stages)
        for entry in renamed(stage, prefixes[s].__add__)
    ]
    return whole, prefixes


def with_module_rules(model: Model, entries: Tensors) -> Tensors:
    names = {named.name for named in model.named if is_norm_or_copy_of_head(named, model)}
    return [entry | {"update": "elementwise"} if entry["name"] in names else entry for entry in entries]


def live_model(entries: Tensors, infer: str) -> dict[str, Any]:
    """What the planner takes for MODEL, so that it reads the names as it does those of safetensors.

    Besides the update rule, it is to infer "all" of the structure, only fused "parts", or "none".
    """
    return {"format": "canzona-live-model", "infer": infer, "manifest": {"tensors": entries}}


def inference_under(shards: Shards, coarse: bool = False) -> str:
    """A DTensor is the same whole tensor however it is cut. Megatron's TP cuts a fused one in a way of its own."""
    dense = shards.mesh.dense
    return "parts" if shards.count == 1 or (dense.listed() and not (coarse and dense.tp)) else "none"


def described_model(module: nn.Module, tp_group: dist.ProcessGroup | None) -> dict[str, Any]:
    model = Model(module)
    told = Told({key for key, named in model.first.items() if named.parameter.requires_grad})
    shards = find_shards(model, told.trained, tp_group)
    tensors = with_module_rules(model, describe_tensors(model, shards, told))
    if shards.count > 1 or any("tp_dim" in entry for entry in tensors):
        return live_model(tensors, inference_under(shards))
    return live_model(with_tp_plan(model, tensors), "all")


def manifest(
    model: nn.Module,
    *,
    tp_group: dist.ProcessGroup | None = None,
    recipe: str | None = None,
    matrix: Sequence[str] = (),
    elementwise: Sequence[str] = (),
) -> dict[str, Any]:
    """The manifest of a model, which may be sharded or on the meta device. Plan it, or save it as JSON.

    An unsharded model gets the experts, TP dimensions and fused parts that its names and its own TP plan imply.
    A `recipe` overrides the update rule, and the name patterns `matrix` and `elementwise` override both.
    """
    described = described_model(model, tp_group)
    return _planning.manifest(described, recipe=recipe, matrix=matrix, elementwise=elementwise)
