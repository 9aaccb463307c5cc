"""Sorts a stage's tensors into cohorts, each of which one plan can describe, and finds the ranks of each."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from ... import _planning
from ..._planner import Error
from .._describe.enums import PARAMETER_DTYPES
from .._describe.manifest import Tensors, live_model
from .._describe.mesh import Cuts, Mesh, Sharded, read_cuts
from .._describe.recipe import has_heads, split_words
from .._describe.sharding import Shards
from .._ranks.ranks import StoreRanks
from .listing import Listed
from .replicas import digest_of, marks_of

_MIB = 1 << 20


@dataclass
class Cohort:
    tensors: list[Listed]
    mesh: Mesh
    alone: bool  # nothing in it is cut or a matrix, so each rank has an engine of its own
    members: list[int] = field(
        default_factory=list
    )  # global ranks: replica after replica, each in its shards' order
    twins: list[int] = field(
        default_factory=list
    )  # for each tensor, the first of the stage that holds the same
    by_shard: bool = False  # TP's shards are to be matrices, so the plan must tell them from FSDP's

    @property
    def shards(self) -> Shards:
        on_mesh = not self.mesh.is_flat or (self.by_shard and self.mesh.dense.fsdp is not None)
        return Shards(*self.mesh.dense.place(), mesh=self.mesh, on_mesh=on_mesh)

    def cuts_of(self, tensor: Listed) -> Cuts:
        return self.mesh.of.get(id(tensor.parameter), (Cuts(), False))[0]

    def entries(self, shards: Shards) -> Tensors:
        """For a manifest, without what the planner finds by name."""
        entries: Tensors = []
        for tensor in self.tensors:
            p = tensor.parameter
            entry = {"name": tensor.name, "dtype": PARAMETER_DTYPES.get(p.dtype, "fp32"), "stacked": False}
            entry |= {"shape": list(p.shape)} | tensor.keys | self.mesh.describe(p, not shards.on_mesh)
            entries.append(entry | {"update": "matrix" if tensor.is_matrix else "elementwise"})
        return entries

    def manifest(self) -> Tensors:
        entries = self.entries(self.shards)
        found = _planning.manifest(live_model(entries, "parts"))["tensors"]
        for tensor, entry, other in zip(self.tensors, entries, found, strict=True):
            if "fused" in other:
                entry["fused"] = other["fused"] | ({"elementwise": tensor.parts} if tensor.parts else {})
        return entries

    def topology(self) -> dict[str, int]:
        return {"dp": 1} if self.alone else {"dp": len(self.members) // self.shards.count} | self.shards.flags

    def default_cap(self, device: str) -> int:
        """For a micro-group, in bytes. A step borrows up to five times this, so it is a small part of the shards."""
        shapes = [
            t.parameter.shape[t.keys.get("stack_dims", t.keys.get("stacked", 0)) :]
            for t in self.tensors
            if t.is_matrix
        ]
        held = sum(t.parameter.numel() for t in self.tensors if t.is_matrix) // self.shards.count
        least = 256 * _MIB if device == "gpu" else 4 * _MIB
        return max(
            min(max(4 * held // 16, least), 1024 * _MIB), *(4 * math.prod(shape) for shape in shapes), 1
        )


def sort_into_cohorts(tensors: list[Listed], records: dict[int, Any], as_one: bool) -> list[Cohort]:
    """`records` are FSDP2's, as far as they are known. `as_one` is for a given plan."""
    listed = {id(t.parameter): t for t in tensors}
    everything = read_cuts([(t.name, t.parameter) for t in tensors], records)
    rest = [found for found in everything if found.cuts.listed()]

    def may_be_experts(found: Sharded) -> bool:
        tensor = listed[id(found.tensor)]
        return bool(tensor.keys.get("stacked")) or (
            as_one and (found.tensor.ndim > 2 or not tensor.is_matrix)
        )

    meshes: list[Mesh] = []
    while rest:
        matrices = [found for found in rest if listed[id(found.tensor)].is_matrix]
        mesh = Mesh.around(matrices or rest)
        left = mesh.take(rest, may_be_experts)
        if len(left) == len(rest):
            mesh = Mesh.of_experts(rest[0].cuts)
            left = mesh.take(rest, may_be_experts)
        if len(left) == len(rest):
            raise Error(f'"{rest[0].name}" is cut three ways, which only a stack of experts can be')
        meshes.append(mesh)
        rest = left
    whole = [t for t in tensors if not any(id(t.parameter) in mesh.of for mesh in meshes)]
    if as_one:
        if len(meshes) > 1 or (whole and meshes and not meshes[0].is_flat):
            raise Error("a plan describes one mesh, and these tensors are on several; leave out plan=")
        return [Cohort(tensors, meshes[0] if meshes else Mesh(), False)]
    cohorts: list[Cohort] = []
    for mesh in [*meshes, Mesh()]:
        members = [t for t in tensors if id(t.parameter) in mesh.of] if mesh.of else whole
        alone = not mesh.of and not any(t.is_matrix for t in members)
        cohorts += [Cohort(members, mesh, alone)] if members else []
    return cohorts


@dataclass(frozen=True)
class _Held:
    """What a rank tells the others of a cohort."""

    copy: int  # the lowest rank of those that hold one copy of it together
    place: tuple[int, int]  # its shard, and the number of shards
    meshes: tuple[int, ...]  # the lowest rank of each of its meshes, or of the copy
    weights: str
    places: list[int]  # its shard, for each way in which the tensors are cut
    form: str


def _held(cohort: Cohort, rank: int, by_weights: bool) -> _Held:
    dense, parameters = cohort.mesh.dense, [tensor.parameter for tensor in cohort.tensors]
    meshes = dict.fromkeys(getattr(p, "device_mesh", None) for p in parameters)
    return _Held(
        min(dense.ranks, default=rank),
        dense.place(),
        tuple(rank if mesh is None else int(mesh.mesh.min()) for mesh in meshes),
        digest_of(marks_of(parameters)) if by_weights else "",
        [cuts.place()[0] for cuts in dict.fromkeys(map(cohort.cuts_of, cohort.tensors))],
        digest_of(cohort.entries(cohort.shards)),
    )


def find_members(cohorts: list[Cohort], stage: StoreRanks, by_weights: bool) -> None:
    """Collective. The copies on one mesh are replicas. So are all others, unless their weights are to decide."""
    ranks = stage.members or [0]
    gathered = stage.gather(
        [_held(cohort, ranks[stage.rank], by_weights and stage.size > 1) for cohort in cohorts]
    )
    if len({repr([(held.place[1], held.form) for held in theirs]) for theirs in gathered}) > 1:
        raise Error("the ranks that hold one model have sharded it in different ways")
    for cohort, told in zip(cohorts, zip(*gathered, strict=True), strict=True):
        order = sorted(range(stage.size), key=[(held.copy, held.place) for held in told].__getitem__)
        weights: dict[tuple[int, ...], list[str]] = {}
        meshes_of = {rank: held.meshes for rank, held in zip(ranks, told, strict=True)}
        units = [meshes_of[held.copy] for held in told]
        for rank in order:
            weights.setdefault(units[rank], []).append(told[rank].weights)
        alike = {unit for unit, theirs in weights.items() if theirs == weights[units[stage.rank]]}
        members = [rank for rank in order if units[rank] in alike]
        cohort.members = [ranks[rank] for rank in members]
        twin_of = {
            cuts: next(rank for rank in members if told[rank].places[kind] == told[stage.rank].places[kind])
            for kind, cuts in enumerate(dict.fromkeys(map(cohort.cuts_of, cohort.tensors)))
        }
        cohort.twins = [twin_of[cohort.cuts_of(tensor)] for tensor in cohort.tensors]


def _follows(tensors: Tensors, recipe: str) -> bool:
    """Whether no mark or pattern has overridden the recipe's choice of tensors."""
    plain, chosen = (_planning.manifest({"tensors": tensors}, recipe=name) for name in (None, recipe))
    return bool(plain["tensors"] == chosen["tensors"])


def make_plan(tensors: Tensors, topology: Mapping[str, int], options: Mapping[str, Any]) -> _planning.Plan:
    """A cohort may have no heads, where another has."""
    flags = dict(options)
    if not any(map(has_heads, tensors)):
        flags["split"] = ["qkv" if word == "heads" else word for word in split_words(flags)] or None
    if flags.get("recipe") and not _follows(tensors, flags["recipe"]):
        del flags["recipe"]  # all that it sets is given already
    return _planning.plan({"tensors": tensors}, **{**topology, "dtype": "fp32", **flags})
