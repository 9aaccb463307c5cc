"""Reads how DTensors are cut: by TP or EP first, and then by FSDP."""

from dataclasses import dataclass, field
from typing import Any

import torch.distributed as dist
from torch.distributed.tensor import DTensor, Replicate

from .._planner import Error


@dataclass(frozen=True)
class Cut:
    ranks: tuple[int, ...]
    group: dist.ProcessGroup = field(compare=False)
    dim: int = field(compare=False)
    stride: int = field(compare=False, default=1)


def _cut(group: dist.ProcessGroup, dim: int, stride: int = 1) -> Cut:
    return Cut(tuple(dist.get_process_group_ranks(group)), group, dim, stride)


def size_of(cut: Cut | None) -> int:
    return len(cut.ranks) if cut else 1


@dataclass(frozen=True)
class Cuts:
    """Of one tensor. Two are equal if they cut over the same ranks."""

    tp: Cut | None = None
    ep: Cut | None = None
    fsdp: Cut | None = None

    def listed(self) -> list[Cut]:
        """The one whose shards are neighbours comes first."""
        return [cut for cut in (self.tp, self.ep, self.fsdp) if cut]

    def place(self) -> tuple[int, int]:
        """This rank's shard, and the number of shards."""
        index, count = 0, 1
        for cut in self.listed():
            index, count = index + count * cut.group.rank(), count * len(cut.ranks)
        return index, count


def cuts_of(name: str, tensor: DTensor, record: Any) -> Cuts:
    """`record` is FSDP2's, if it manages the tensor. A single cut by anything else counts as TP's."""
    mesh, refusal = tensor.device_mesh, f'"{name}" has the placements {tensor.placements}; Canzona supports '
    cuts = []
    for axis, placement in enumerate(tensor.placements):
        if mesh.size(axis) > 1 and not isinstance(placement, Replicate):
            if (dim := getattr(placement, "dim", None)) is None:
                raise Error(refusal + "only shards and replicas")
            cuts.append(_cut(mesh.get_group(axis), dim % tensor.ndim, getattr(placement, "split_factor", 1)))
    fsdp = None
    if (group := record and getattr(record.mesh_info, "shard_process_group", None)) and group.size() > 1:
        fsdp = _cut(group, record.fsdp_placement.dim)
        cuts = [cut for cut in cuts if not {*cut.ranks} <= {*fsdp.ranks}]
    elif record is None and len(cuts) > 1:
        first, *cuts = cuts
        fsdp = _cut(first.group, first.dim)
        if first.stride != next((len(cut.ranks) for cut in cuts if cut.dim == first.dim), 1):
            raise Error(refusal + "two cuts of one dimension only in FSDP2's order, with a _StridedShard")
    if len(cuts) > 2 or (len(cuts) == 2 and [cut.dim for cut in cuts].count(0) != 1):
        raise Error(refusal + "one cut each by TP, by EP on dimension 0, and by FSDP")
    by_dim = sorted(cuts, key=lambda cut: -cut.dim)
    return Cuts(next(iter(by_dim), None), next(iter(by_dim[1:]), None), fsdp)


def _as_experts(cuts: Cuts) -> Cuts:
    return Cuts(None, cuts.tp, cuts.fsdp) if cuts.tp and cuts.tp.dim == 0 else cuts


@dataclass
class Mesh:
    """The two ways in which a model's tensors are cut. Experts count as such only if theirs is another."""

    dense: Cuts
    experts: Cuts | None
    of: dict[int, tuple[Cuts, bool]]  # by a parameter's id: its cuts, and whether they are the experts'

    @classmethod
    def read(cls, tensors: list[tuple[str, DTensor]], records: dict[int, Any]) -> "Mesh":
        found = [(name, t, cuts_of(name, t, records.get(id(t)))) for name, t in tensors]
        flat_first = [cuts for _, t, cuts in sorted(found, key=lambda entry: entry[1].ndim > 2)]
        fsdp = next((cuts.fsdp for cuts in flat_first if cuts.fsdp), None)
        tp = next((c.tp for c in flat_first if c.tp and c.fsdp == fsdp and not c.ep), None)
        mesh = cls(Cuts(tp, None, fsdp), None, {})
        for name, tensor, cuts in found:
            if cuts in (mesh.dense, Cuts(fsdp=fsdp), Cuts()):
                mesh.of[id(tensor)] = (cuts, False)
                continue
            mesh.experts = mesh.experts or _as_experts(cuts)
            mesh.of[id(tensor)] = (_as_experts(cuts), True)
            # A bias of the experts may be whole where their weights are cut by TP.
            fits = _as_experts(cuts) in (mesh.experts, Cuts(None, mesh.experts.ep, mesh.experts.fsdp))
            if not fits or mesh.experts.place() != mesh.dense.place():
                raise Error(
                    f'"{name}" is sharded over other ranks than the rest. Dense tensors need one mesh of FSDP x TP, '
                    "and experts one of FSDP x EP x TP over the same ranks, in the same order"
                )
        return mesh

    @property
    def is_flat(self) -> bool:
        """Whether one group of ranks makes every cut."""
        cuts = self.dense.listed() + (self.experts.listed() if self.experts else [])
        return len({cut.ranks for cut in cuts}) < 2

    def flags(self) -> dict[str, int]:
        """For the planner. Every tensor has its own fsdp_dim, so `expert_dim` only says that they share a mesh."""
        flags = {"tp": size_of(self.dense.tp), "fsdp": size_of(self.dense.fsdp), "expert_dim": 0}
        return flags | (
            {"ep": size_of(self.experts.ep), "etp": size_of(self.experts.tp)} if self.experts else {}
        )

    def describe(self, tensor: DTensor, flat: bool) -> dict[str, Any]:
        """Keys of a manifest. If `flat`, the one cut is given as TP's, whoever made it."""
        cuts, is_experts = self.of[id(tensor)]
        tp = next(iter(cuts.listed()), None) if flat else cuts.tp
        keys: dict[str, Any] = {"tp_dim": tp.dim} if tp else {}
        if tp and tp.stride > 1:
            keys["tp_stride"] = tp.stride
        if not flat and cuts.fsdp:
            keys["fsdp_dim"] = cuts.fsdp.dim
        if not flat and is_experts:
            keys |= {"stacked": True, "experts": tensor.shape[0]}
            keys |= {"update": "elementwise"} if tensor.ndim < 3 else {}
        return keys
