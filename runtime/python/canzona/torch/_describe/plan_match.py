"""Finds each parameter in the plan, and names any on which the two disagree."""

from collections.abc import Callable, Mapping
from typing import Any

from torch import nn

from ... import _runtime
from ..._planner import Error
from .enums import DTYPES, PARAMETER_DTYPES
from .model import local
from .sharding import Shards


def _difference(
    parameter: nn.Parameter,
    ours: dict[str, Any],
    theirs: dict[str, Any],
    info: _runtime.TensorInfo,
    topology: dict[str, Any],
) -> str | None:
    if info.bucket < 0:
        return "is trained here, but the plan has it frozen or on another rank"
    if not theirs.get("tp_pad") and not theirs.get("experts") and ours["shape"] != theirs["shape"]:
        return f"has the shape {ours['shape']}, and {theirs['shape']} in the plan"
    if list(local(parameter).shape) != info.shape:
        return f"has a shard of {list(local(parameter).shape)} on this rank, and of {info.shape} in the plan"
    mesh = topology.get("mesh")
    has_tp = not topology["fsdp"] or (mesh and mesh["etp" if theirs.get("experts") else "tp"] > 1)
    if mesh and has_tp and ours.get("tp_dim") != theirs.get("tp_dim"):
        return f"is cut by TP on dimension {ours.get('tp_dim')}, and on {theirs.get('tp_dim')} in the plan"
    if info.shape != theirs["shape"] and ours.get("tp_stride", 1) != (
        theirs.get("tp_stride", 1) if has_tp else 1
    ):
        return "is sharded with another stride than in the plan"
    if PARAMETER_DTYPES.get(parameter.dtype, "fp32") != PARAMETER_DTYPES[DTYPES[info.dtype]]:
        return f"is {parameter.dtype}, and {DTYPES[info.dtype]} in the plan"
    if not getattr(parameter, "allreduce", True) and not theirs.get("experts"):
        return "belongs to an expert under expert parallelism; pass a plan= that was made with --ep"
    return None


def refuse(heading: str, problems: list[str]) -> None:
    """Raises with the first of the problems, if there are any."""
    if problems:
        more = [f"and {len(problems) - 20} more"] if len(problems) > 20 else []
        raise Error("\n  ".join([heading, *problems[:20], *more]))


def match_parameters(
    parameters: Mapping[str, nn.Parameter],
    described: list[dict[str, Any]],
    document: dict[str, Any],
    plan: _runtime.RankPlan,
    rename: Callable[[str], str],
) -> dict[int, nn.Parameter]:
    """The trained parameters, by their index in the plan."""
    planned = document["manifest"]["tensors"]
    index_of = {entry["name"]: index for index, entry in enumerate(planned)}
    matched: dict[int, nn.Parameter] = {}
    source_of: dict[int, int] = {}
    problems = []
    for entry in described:
        name, parameter = rename(entry["name"]), parameters[entry["name"]]
        if entry.get("frozen") or ("tied_to" in entry and name not in index_of):
            continue
        if name not in index_of:
            problems.append(f'"{name}" is not in the plan')
            continue
        info = plan.tensor(index_of[name])
        source = info.tied_to if info.tied_to >= 0 else index_of[name]
        problem = _difference(parameter, entry, planned[source], info, document["topology"])
        if (
            matched.setdefault(source, parameter) is not parameter
            or source_of.setdefault(id(parameter), source) != source
        ):
            problem = "is tied to another tensor in only one of the model and the plan"
        if problem:
            problems.append(f'"{name}" {problem}')
    for index in range(len(planned)):
        info = plan.tensor(index)
        if info.bucket >= 0 and info.tied_to < 0 and index not in matched:
            problems.append(f'"{info.name}" is trained in the plan, but is missing or frozen in the model')
    refuse("the plan and the model disagree:", problems)
    return matched


def check_shards(topology: dict[str, Any], shards: Shards, rank: int) -> None:
    if topology["tp"] != shards.count or shards.index != rank % shards.count:
        raise Error(
            f"the plan shards tensors over {topology['tp']} consecutive ranks, and the model over {shards.count}"
        )
    if shards.on_mesh:
        planned = topology.get("mesh", {})
        ours = {key: size for key, size in shards.flags.items() if key != "expert_dim"}
        if any(planned.get(key) != ours[key] for key in ours.keys() - {"fsdp"}):
            flags = " ".join(f"--{key} {size}" for key, size in ours.items())
            raise Error(
                f"the plan is for another mesh than the model's, which is {flags} --expert-dim 0 (or 1)"
            )
