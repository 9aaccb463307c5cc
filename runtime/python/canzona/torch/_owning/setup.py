"""From a model and its process groups to a plan that this rank has loaded."""

import json
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import torch
import torch.distributed as dist
from torch import nn

from ... import _planning, _runtime
from ..._planner import Error
from ..._planning import PlanSource
from .._describe.enums import DTYPE_CODES, PARAMETER_DTYPES, Group
from .._describe.manifest import (
    Tensors,
    Told,
    describe_tensors,
    inference_under,
    live_model,
    renamed,
    with_module_rules,
)
from .._describe.model import Model, device_of
from .._describe.plan_match import check_shards, match_parameters
from .._describe.sharding import Shards, find_shards, megatron_state
from .._describe.structure import warn_of_unknown_stacks
from .._ranks.gpu import planning_device
from .._ranks.ranks import Ranks
from . import placement as _placement
from .guesses import Wrappers
from .refusals import refuse_ignored_by_ddp


@dataclass(frozen=True)
class Request:
    """What the trainer has said about the plan and the ranks."""

    plan: PlanSource | None
    make_plan: Callable[..., _planning.Plan]  # from a model and a topology, if there is no plan
    rename: Callable[[str], str]
    dp_group: dist.ProcessGroup | None
    tp_group: dist.ProcessGroup | None
    by_shard: bool = False  # TP's shards are to be matrices, so a plan must tell them from FSDP's


@dataclass
class Setup:
    plan: _planning.Plan
    document: dict[str, Any]  # the plan, parsed
    rank_plan: _runtime.RankPlan
    ranks: Ranks
    parameters: dict[int, nn.Parameter]  # by their index in the plan
    device: torch.device
    described: Tensors  # this rank's model as a manifest, whose defaults decide the update rules
    shards: Shards = field(default_factory=Shards)

    def is_replicated(self, index: int) -> bool:
        """Whether the ranks of a TP group hold the same elements of the tensor."""
        entry = self.document["manifest"]["tensors"][index]
        topology = self.document["topology"]
        has_tp = not topology["fsdp"] or topology.get("mesh", {}).get("tp", 1) > 1
        return has_tp and "tp_dim" not in entry and not entry.get("experts")

    @property
    def divides_the_model(self) -> bool:
        """Whether each rank has only some of the tensors."""
        return bool(self.document["topology"]["pp"] > 1 or self.document["topology"]["ep"] > 1)

    @property
    def has_expert_ranks(self) -> bool:
        return any("expert_rank" in buffer for buffer in self.document["buffers"])


def _ranks_for(document: dict[str, Any], shards: Shards, dp_group: dist.ProcessGroup | None) -> Ranks:
    """Under a given plan."""
    if not dist.is_initialized() or dist.get_world_size() == 1:
        return Ranks()
    if document["topology"]["pp"] > 1 or any("expert_rank" in buffer for buffer in document["buffers"]):
        return Ranks.of_world([*range(dist.get_world_size())])
    return _placement.among_replicas(dp_group, shards) if dp_group else _placement.among_all(shards)


def set_up(model: Model, told: Told, request: Request, wrappers: Wrappers) -> Setup:
    source, rename, dp_group = request.plan, request.rename, request.dp_group
    trained = [named.parameter for key, named in model.first.items() if key in told.trained]
    device, shards = device_of(trained), find_shards(model, told.trained, request.tp_group)

    @cache
    def describe(on_mesh: bool) -> Tensors:
        return describe_tensors(model, replace(shards, on_mesh=on_mesh), told)

    dtype = torch.bfloat16 if any(p.dtype == torch.bfloat16 for p in trained) else torch.float32

    ranks, prefix = None, ""
    if source is None:
        shards.on_mesh |= request.by_shard and shards.mesh.dense.fsdp is not None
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
        source = request.make_plan(
            live_model(tensors, inference_under(shards, told.coarse)),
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
        check_shards(document["topology"], shards, ranks.rank)
        if shards.on_mesh and shards.mesh.dense.fsdp:
            for key in told.trained - shards.mesh.of.keys():
                raise Error(
                    f'FSDP2 does not manage "{model.first[key].name}"; beside TP or EP only '
                    "canzona.torch.Muon can train such a tensor"
                )
        parameters = match_parameters(
            {named.name: named.parameter for named in model.named},
            described,
            document,
            rank_plan,
            lambda name: prefix + rename(name),
        )
        if len(rank_plan.group(Group.DATA)) > 1:
            entries = document["manifest"]["tensors"]
            refuse_ignored_by_ddp(model, [p for i, p in parameters.items() if not entries[i].get("experts")])
        if wrong := [
            rank_plan.tensor(i)
            for i, p in parameters.items()
            if id(p) in told.elementwise and rank_plan.tensor(i).is_matrix
        ]:
            raise Error(f'the group of "{wrong[0].name}" asks for AdamW, but the plan has it as a matrix')
    except Error as error:
        failure = f"rank {ranks.rank}: {error}" if ranks.size > 1 else str(error)
    ranks.raise_together(failure)
    if request.plan is None and not told.coarse:
        matrices = {id(p) for index, p in parameters.items() if rank_plan.tensor(index).is_matrix}
        names = {model.first[key].name for key in matrices}
        warn_of_unknown_stacks(
            [
                e["name"]
                for e in described
                if e["name"] in names and len(e["shape"]) > 2 and "stacked" not in e
            ]
        )
    return Setup(plan, document, rank_plan, ranks, parameters, device, renamed(described, rename), shards)
