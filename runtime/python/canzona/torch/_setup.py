"""From a model and its process groups to a plan that this rank has loaded."""

import json
import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import torch
import torch.distributed as dist
from torch import nn

from .. import _planning, _runtime
from .._planner import Error
from . import _placement
from ._agreement import match_parameters
from ._enums import DTYPE_CODES, PARAMETER_DTYPES, Group
from ._manifest import describe_tensors, inference_under, live_model, renamed, with_module_rules
from ._placement import Tensors
from ._ranks import Ranks
from ._refusals import refuse_ignored_by_ddp, require_trainable
from ._sharding import Shards, local, megatron_state
from ._wrappers import Wrappers

PlanSource = _planning.Plan | str | os.PathLike[str]


@dataclass
class Setup:
    plan: _planning.Plan
    document: dict[str, Any]  # the plan, parsed
    rank_plan: _runtime.RankPlan
    ranks: Ranks
    parameters: dict[int, nn.Parameter]  # by their index in the plan
    device: torch.device
    described: Tensors  # this rank's model as a manifest, whose defaults decide the update rules

    def is_replicated(self, index: int) -> bool:
        """Whether every TP rank holds the tensor whole."""
        entry = self.document["manifest"]["tensors"][index]
        return "tp_dim" not in entry and not entry.get("experts") and not self.document["topology"]["fsdp"]

    @property
    def divides_the_model(self) -> bool:
        """Whether each rank has only some of the tensors."""
        return bool(self.document["topology"]["pp"] > 1 or self.document["topology"]["ep"] > 1)

    @property
    def has_expert_ranks(self) -> bool:
        return any("expert_rank" in buffer for buffer in self.document["buffers"])


def _device_of(parameters: list[nn.Parameter]) -> torch.device:
    devices = {local(parameter).device for parameter in parameters}
    if not devices:
        raise Error("the model has no parameter to train")
    if len(devices) > 1 or next(iter(devices)).type not in ("cpu", "cuda"):
        raise Error(
            f"the parameters are on {', '.join(sorted(map(str, devices)))}; put them on the CPU or on one GPU first"
        )
    return devices.pop()


def planning_device(device: torch.device) -> str:
    """For `canzona.plan`. Ranks may differ in it, so plan with one rank's."""
    if device.type == "cuda":
        return "gpu"
    return "cpu-bf16" if _runtime.cpu_has_bf16() else "cpu"


def _ranks_for(document: dict[str, Any], shards: Shards, dp_group: dist.ProcessGroup | None) -> Ranks:
    """Under a given plan."""
    if not dist.is_initialized() or dist.get_world_size() == 1:
        return Ranks()
    if document["topology"]["pp"] > 1 or any("expert_rank" in buffer for buffer in document["buffers"]):
        return Ranks.of_world([*range(dist.get_world_size())])
    return _placement.among_replicas(dp_group, shards) if dp_group else _placement.among_all(shards)


def _check_shards(topology: dict[str, Any], shards: Shards, rank: int) -> None:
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


def set_up(
    model: nn.Module,
    trained: list[nn.Parameter],
    adamw_only: set[int],
    source: PlanSource | None,
    make_plan: Callable[..., _planning.Plan],
    dp_group: dist.ProcessGroup | None,
    wrappers: Wrappers,
    shards: Shards,
    rename: Callable[[str], str],
) -> Setup:
    """`make_plan(model, **topology)` serves if there is no `source`."""
    require_trainable(model, trained)
    device = _device_of(trained)

    @cache
    def describe(on_mesh: bool) -> Tensors:
        return describe_tensors(model, replace(shards, on_mesh=on_mesh), {id(p) for p in trained}, adamw_only)

    dtype = torch.bfloat16 if any(p.dtype == torch.bfloat16 for p in trained) else torch.float32

    ranks, prefix = None, ""
    if source is None:
        if (state := megatron_state()) and state.get_pipeline_model_parallel_world_size() > 1:
            raise Error(
                "under pipeline parallelism a rank sees only its own layers; use canzona.megatron, "
                "or pass a plan= that was made with --pp"
            )
        placement = _placement.place(
            trained, renamed(describe(shards.on_mesh), rename), shards, dp_group, wrappers
        )
        ranks = placement.ranks
        # A stage without experts does not show their mesh.
        flags = max(ranks.gather(shards.flags | {"device": planning_device(device)}), key=len)
        shards.on_mesh = "fsdp" in flags
        tensors = renamed(with_module_rules(model, describe(shards.on_mesh)), rename)
        tensors, prefix = _placement.whole_model(placement, tensors)
        replicas = ranks.size // shards.count // placement.stages
        source = make_plan(
            live_model(tensors, inference_under(shards)),
            dp=replicas,
            pp=placement.stages,
            dtype=PARAMETER_DTYPES[dtype],
            **flags,
        )
    plan = source if isinstance(source, _planning.Plan) else _planning.Plan.load(source)
    document = json.loads(plan.text)
    ranks = ranks or _ranks_for(document, shards, dp_group)
    rank_plan = _runtime.RankPlan(plan.text, ranks.rank, ranks.size, DTYPE_CODES[dtype])

    shards.on_mesh |= "mesh" in document["topology"]
    described = describe(shards.on_mesh)
    failure, parameters = None, {}
    try:
        _check_shards(document["topology"], shards, ranks.rank)
        parameters = match_parameters(
            model, described, document, rank_plan, lambda name: prefix + rename(name)
        )
        if len(rank_plan.group(Group.DATA)) > 1:
            entries = document["manifest"]["tensors"]
            refuse_ignored_by_ddp(model, [p for i, p in parameters.items() if not entries[i].get("experts")])
        if wrong := [
            rank_plan.tensor(i)
            for i, p in parameters.items()
            if id(p) in adamw_only and rank_plan.tensor(i).is_matrix
        ]:
            raise Error(f'the group of "{wrong[0].name}" asks for AdamW, but the plan has it as a matrix')
    except Error as error:
        failure = f"rank {ranks.rank}: {error}" if ranks.size > 1 else str(error)
    ranks.raise_together(failure)
    return Setup(plan, document, rank_plan, ranks, parameters, device, renamed(described, rename))
