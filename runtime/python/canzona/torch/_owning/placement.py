"""Which ranks are replicas and which are pipeline stages, for a model that comes with no plan."""

import hashlib
import json
from dataclasses import dataclass
from typing import Any

import torch.distributed as dist
from torch import nn
from torch.distributed.tensor import DTensor

from ..._planner import Error
from .._describe.manifest import Tensors, in_stages
from .._describe.model import local
from .._describe.sharding import Shards
from .._ranks.ranks import Ranks, all_gather
from . import guesses
from .guesses import Wrappers

_PIPELINE_NAMES = ("pp", "pipe", "pipeline", "pipeline_parallel", "stage")
REMEDY = "pass a plan= that was made with --pp, or give each stage's replicas as dp_group="


@dataclass
class Placement:
    ranks: Ranks
    stage: int = 0
    stages: int = 1


def _digest(tensors: Tensors) -> str:
    return hashlib.sha256(json.dumps(tensors).encode()).hexdigest()


def _stage_in(mesh: Any) -> int | None:
    names = [name.lower() for name in mesh.mesh_dim_names or ()]
    axis = next((i for i, name in enumerate(names) if name in _PIPELINE_NAMES and mesh.size(i) > 1), None)
    place = mesh.get_coordinate()
    return None if axis is None or place is None else int(place[axis])


def _find_stages(parameters: list[nn.Parameter], tensors: Tensors) -> list[int]:
    """Every rank's pipeline stage."""
    meshes = [p.device_mesh._get_root_mesh() for p in parameters if isinstance(p, DTensor)][:1]
    shown = [*map(_stage_in, meshes), *(stage.group_rank for stage in guesses.pipeline_stages(parameters))]
    nearby = map(
        _stage_in, [] if meshes else guesses.instances("torch.distributed.device_mesh", "DeviceMesh")
    )
    largest = local(max(parameters, key=lambda p: p.numel())).detach()
    mine = [next((stage for stage in found if stage is not None), None) for found in (shown, nearby)]
    certain, possible, models = zip(
        *all_gather((*mine, (_digest(tensors), repr(largest.flatten()[:16].tolist())))), strict=True
    )
    if None not in certain:
        return list(certain)
    # A mesh that the model is not on counts only if the models bear it out: by their tensors, or else by
    # weights that are the same within each stage and no other.
    for evidence in ([digest for digest, _ in models], models):
        each_stage_has_one = len(set(zip(possible, evidence, strict=True))) == len(set(possible))
        if None not in possible and len(set(evidence)) > 1 and each_stage_has_one:
            return list(possible)
    return [0] * len(certain)


def among_replicas(dp_group: dist.ProcessGroup, shards: Shards) -> Ranks:
    if any(len(set(all_gather(dp_group.rank(), group))) > 1 for group in shards.groups):
        raise Error("the ranks of a TP group have different places in their DP groups")
    if len(set(all_gather(shards.index, dp_group))) > 1:
        raise Error("the ranks of dp_group hold different shards; under FSDP2 it is the group of replicas")
    span = [group for group in (*shards.groups, dp_group) if group.size() > 1]
    rank, size = dp_group.rank() * shards.count + shards.index, dp_group.size() * shards.count
    return Ranks(rank, size, span, dp_group=dp_group)


def among_all(shards: Shards, stages: list[int] | None = None) -> Ranks:
    """The ranks of a stage that hold the same shard are replicas."""
    places = [*zip(stages or [0] * dist.get_world_size(), all_gather(shards.index), strict=True)]
    peers: dict[tuple[int, int], list[int]] = {}
    for rank, place in enumerate(places):
        peers.setdefault(place, []).append(rank)
    replica = {rank: number for ranks in peers.values() for number, rank in enumerate(ranks)}
    ranks = Ranks.of_world(sorted(replica, key=lambda r: (places[r][0], replica[r], places[r][1])))
    mixed = any(len({replica[r] for r in dist.get_process_group_ranks(g)}) > 1 for g in shards.groups)
    uneven = len({len(same) for same in peers.values()}) > 1
    ranks.raise_together("the ranks do not form a grid of replicas and shards" if mixed or uneven else None)
    return ranks


def place(
    parameters: list[nn.Parameter],
    tensors: Tensors,
    shards: Shards,
    dp_group: dist.ProcessGroup | None,
    wrappers: Wrappers,
) -> Placement:
    if not dist.is_initialized() or dist.get_world_size() == 1:
        return Placement(Ranks())
    if dp_group is not None:
        return Placement(among_replicas(dp_group, shards))
    stages = _find_stages(parameters, tensors)
    wrapped = wrappers.group_below(dist.get_world_size() // shards.count)
    if not any(stages) and all(all_gather(wrapped is not None)) and wrapped is not None:
        return Placement(among_replicas(wrapped, shards))
    return Placement(among_all(shards, stages), stages[dist.get_rank()], max(stages) + 1)


def _first_difference(ours: Tensors, theirs: Tensors) -> str:
    by_name = [{entry["name"]: entry for entry in tensors} for tensors in (ours, theirs)]
    for name in (*by_name[0], *by_name[1]):
        one, other = (entries.get(name) for entries in by_name)
        if one is None or other is None:
            return f'only one has "{name}"'
        for key in (*one, *other):
            if one.get(key) != other.get(key):
                return f'"{name}" has {key} {one.get(key)} on one and {other.get(key)} on the other'
    return "their tensors are in another order"


def whole_model(placement: Placement, tensors: Tensors) -> tuple[Tensors, str]:
    """The tensors of all stages, and the prefix that keeps this stage's names apart, if any is needed.

    Refuses replicas whose models differ.
    """
    ranks, each = placement.ranks, placement.ranks.size // placement.stages
    digests = ranks.gather(_digest(tensors))
    for rank, digest in enumerate(digests):
        if digest != digests[first := rank // each * each]:
            difference = _first_difference(*(ranks.from_rank(r, tensors) for r in (first, rank)))
            raise Error(
                f"ranks {first} and {rank} would be replicas, but their models differ: {difference}. "
                f"If they are pipeline stages, {REMEDY}"
            )
    if placement.stages == 1:
        return tensors, ""
    whole, prefixes = in_stages([ranks.from_rank(stage * each, tensors) for stage in range(placement.stages)])
    return whole, prefixes[placement.stage]


def refuse_unseen_pipeline(parameters: list[nn.Parameter], ranks: Ranks, stages: int) -> None:
    """For stages that were made after the optimizer, and that nothing told apart from replicas."""
    if stages == 1 and ranks.members is not None and guesses.pipeline_stages(parameters):
        raise Error(
            "the model is a pipeline stage, but the stages were taken for replicas, and rank 0's weights have "
            f"replaced the others'. Make the PipelineStage before the optimizer, or {REMEDY}"
        )


def refuse_smaller_wrapper(wrappers: Wrappers, replicas: int) -> None:
    """For a DDP that was made after an optimizer which had to find the replicas itself."""
    if (group := wrappers.group_below(replicas)) is not None:
        raise Error(
            f"DDP's group has {group.size()} ranks, but {replicas} were taken for replicas, and rank 0's weights have "
            "replaced the others'. Make DDP before the optimizer, or give its group as dp_group="
        )
