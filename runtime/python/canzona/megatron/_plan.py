"""Makes the plan, or checks a given one against the run that Megatron's configuration describes."""

import json
from collections.abc import Mapping
from typing import Any

import torch
from torch import nn

from .. import _planning, _runtime
from .._planner import Error
from .._planning import PlanSource
from ..torch._describe.enums import DTYPE_CODES, PARAMETER_DTYPES
from ..torch._describe.manifest import Tensors, renamed
from ..torch._describe.model import Model, device_of
from ..torch._describe.plan_match import match_parameters, refuse
from ..torch._owning.setup import Setup
from ..torch._ranks.gpu import planning_device
from ._grid import Grid
from ._manifest import Description, whole_model

_FROM_MEGATRON = (
    "optimizer",
    "set",
    "split",
    "matrix",
    "elementwise",
    "dtype",
    "layers",
    "fsdp",
    "stage_layers",
)


def _split(tensors: Tensors, per_head: bool) -> set[str]:
    kinds = {entry["fused"]["kind"] for entry in tensors if "fused" in entry}
    return kinds | {"heads"} if kinds and per_head else kinds


def _planned_parts(entry: dict[str, Any], split: str) -> tuple[Any, ...]:
    """What decides the matrices of a tensor under this split. Equal values give equal matrices."""
    words = set(split.replace("all", "qkv,fc1").replace("heads", "heads,qkv").split(",")) - {"none"}
    fused = entry.get("fused", {})
    is_split = fused.get("kind", "other") in words | {"other"} and bool(words and fused)
    parts = (fused["sizes"], fused.get("groups", 1)) if is_split else None
    return parts, entry.get("head_dim") if "heads" in words else None


def _check(document: dict[str, Any], tensors: Tensors, topology: dict[str, int], split: str) -> None:
    """What matching this rank's parameters by name and shape does not show."""
    theirs, options = document["topology"], document["options"]
    sizes = [
        {"dp x cp": t["dp"] * t["cp"]} | {k: t[k] for k in ("tp", "pp", "ep", "etp")}
        for t in (theirs, topology)
    ]
    problems = [
        f"{key} is {size}, and {sizes[0][key]} in the plan"
        for key, size in sizes[1].items()
        if size != sizes[0][key]
    ]
    if theirs["fsdp"] or options["optimizer"] != "muon":
        problems.append("the plan must be for muon, without --fsdp")
    planned = {entry["name"]: entry for entry in document["manifest"]["tensors"]}
    for entry in tensors:
        name, other = entry["name"], planned.get(entry["name"])
        if other is None or entry.get("frozen"):
            continue
        if entry.get("tied_to") != other.get("tied_to"):
            problems.append(f'"{name}" is tied to another tensor in only one of the model and the plan')
        elif "tied_to" in entry:
            continue
        elif entry["update"] != other["update"]:
            problems.append(
                f'"{name}" is {entry["update"]} in Megatron; plan with --{entry["update"]} for it'
            )
        elif entry["update"] == "matrix" and _planned_parts(entry, split) != _planned_parts(
            other, options["split"]
        ):
            problems.append(f'"{name}" is split otherwise in Megatron; plan with --split {split}')
    refuse("the plan and the run disagree:", problems)


def set_up(
    chunks: nn.ModuleList,
    model: Model,
    description: Description,
    grid: Grid,
    source: PlanSource | None,
    options: Mapping[str, Any],
    planned_settings: Mapping[str, Any],
    per_head: bool,
) -> Setup:
    """Collective. `options` serve if there is no `source`."""
    tensors = whole_model(description, grid)
    dtype = torch.bfloat16 if any(entry.get("dtype") == "bf16" for entry in tensors) else torch.float32
    tensors = [{k: v for k, v in e.items() if (k, v) != ("dtype", PARAMETER_DTYPES[dtype])} for e in tensors]
    topology = grid.topology(any("experts" in entry for entry in tensors)) | {"vpp": len(chunks)}
    split = ",".join(sorted(_split(tensors, per_head))) or "none"
    with grid.together():
        device = device_of([p for p in chunks.parameters() if p.requires_grad])
    options = {"device": grid.ranks.from_rank(0, planning_device(device)), **options}
    with grid.together():
        if fixed := [key for key in options if key in topology or key in _FROM_MEGATRON]:
            raise Error(f"plan_options has {fixed[0]}, which comes from Megatron's configuration")
        if source is None:
            given: dict[str, Any] = {
                "dtype": PARAMETER_DTYPES[dtype],
                "split": split,
                "set": planned_settings,
            }
            source = _planning.plan({"tensors": tensors}, **topology, **given, **options)
        plan = source if isinstance(source, _planning.Plan) else _planning.Plan.load(source)
        document = json.loads(plan.text)
        _check(document, tensors, topology, split)
        rank_plan = _runtime.RankPlan(plan.text, grid.ranks.rank, grid.ranks.size, DTYPE_CODES[dtype])
        parameters = match_parameters(
            {named.name: named.parameter for named in model.named},
            description.local,
            document,
            rank_plan,
            description.names.__getitem__,
        )
    described = renamed(description.local, description.names.__getitem__)
    return Setup(plan, document, rank_plan, grid.ranks, parameters, device, described)
