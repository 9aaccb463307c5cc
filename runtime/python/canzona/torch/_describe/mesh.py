"""Reads how DTensors are cut: by TP or EP first, and then by FSDP."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
import torch.distributed as dist
from torch.distributed.tensor import DTensor, Replicate

from ..._planner import Error


@dataclass(frozen=True)
class Cut:
    ranks: tuple[int, ...]
    group: dist.ProcessGroup | None = field(compare=False)  # none if it spans several dimensions of a mesh
    dim: int = field(compare=False)
    stride: int = field(compare=False, default=1)
    axes: tuple[int, ...] = field(compare=False, default=())  # of the mesh


def size_of(cut: Cut | None) -> int:
    return len(cut.ranks) if cut else 1


@dataclass(frozen=True)
class Cuts:
    """Of one tensor. Two are equal if they cut over the same ranks."""

    tp: Cut | None = None
    ep: Cut | None = None
    fsdp: Cut | None = None
    grid: tuple[int, ...] = field(compare=False, default=())  # with several cuts: what `ranks` gives

    def listed(self) -> list[Cut]:
        """The one whose shards are neighbours comes first."""
        return [cut for cut in (self.tp, self.ep, self.fsdp) if cut]

    @property
    def ranks(self) -> tuple[int, ...]:
        """Those that hold this copy of the tensor, in the order of their shards. None if it is not cut."""
        return self.grid or next((cut.ranks for cut in self.listed()), ())

    def place(self) -> tuple[int, int]:
        """This rank's shard, and the number of shards."""
        return (self.ranks.index(dist.get_rank()), len(self.ranks)) if self.ranks else (0, 1)


def _ranks_along(tensor: DTensor, axes: Sequence[int]) -> tuple[int, ...]:
    """Those in line with this one. The last of the axes is the fastest."""
    mesh, place = tensor.device_mesh, [*(tensor.device_mesh.get_coordinate() or ())]
    others = [axis for axis in range(mesh.ndim) if axis not in axes]
    return tuple(mesh.mesh.permute(*others, *axes)[tuple(place[axis] for axis in others)].flatten().tolist())


def _cuts_of(name: str, tensor: DTensor, record: Any) -> Cuts:
    """`record` is FSDP2's, if it is known to manage the tensor. A single cut by anything else counts as TP's."""
    mesh, refusal = tensor.device_mesh, f'"{name}" has the placements {tensor.placements}; Canzona supports '
    axes = [
        a for a, how in enumerate(tensor.placements) if mesh.size(a) > 1 and not isinstance(how, Replicate)
    ]
    cuts = []
    # Neighbours that cut alike, as FSDP over DP and CP does, make one cut.
    for placement, run in itertools.groupby(axes, tensor.placements.__getitem__):
        if (dim := getattr(placement, "dim", None)) is None:
            raise Error(refusal + "only shards and replicas")
        along = tuple(run)
        group = mesh.get_group(along[0]) if len(along) == 1 else None
        cuts.append(
            Cut(
                _ranks_along(tensor, along),
                group,
                dim % tensor.ndim,
                getattr(placement, "split_factor", 1),
                along,
            )
        )
    fsdp = None
    if (group := record and getattr(record.mesh_info, "shard_process_group", None)) and group.size() > 1:
        ranks = tuple(dist.get_process_group_ranks(group))
        along = tuple(axis for cut in cuts if {*cut.ranks} <= {*ranks} for axis in cut.axes)
        fsdp = Cut(ranks, group, record.fsdp_placement.dim, axes=along)
        cuts = [cut for cut in cuts if cut.axes[0] not in along]
    elif record is None and len(cuts) > 1:
        first, *cuts = cuts
        fsdp = replace(first, stride=1)
        if first.stride != next((len(cut.ranks) for cut in cuts if cut.dim == first.dim), 1):
            raise Error(refusal + "two cuts of one dimension only in FSDP2's order, with a _StridedShard")
    if len(cuts) > 2 or (len(cuts) == 2 and [cut.dim for cut in cuts].count(0) != 1):
        raise Error(refusal + "one cut each by TP, by EP on dimension 0, and by FSDP")
    by_dim = sorted(cuts, key=lambda cut: -cut.dim)
    found = Cuts(next(iter(by_dim), None), next(iter(by_dim[1:]), None), fsdp)
    slowest_first = [axis for cut in found.listed()[::-1] for axis in cut.axes]
    return replace(found, grid=_ranks_along(tensor, slowest_first)) if len(found.listed()) > 1 else found


@dataclass(frozen=True)
class Sharded:
    name: str
    tensor: torch.Tensor
    cuts: Cuts


def read_cuts(tensors: list[tuple[str, torch.Tensor]], records: dict[int, Any]) -> list[Sharded]:
    """Of the DTensors among them. `records` are FSDP2's, by the tensors' ids."""
    known: dict[Any, Cuts] = {}
    found = []
    for name, tensor in tensors:
        if isinstance(tensor, DTensor):
            record = records.get(id(tensor))
            by_fsdp = record and (id(record.mesh_info), record.fsdp_placement)
            key = (id(tensor.device_mesh), tensor.placements, tensor.ndim, by_fsdp)
            if key not in known:
                known[key] = _cuts_of(name, tensor, record)
            found.append(Sharded(name, tensor, known[key]))
    return found


def _as_experts(cuts: Cuts) -> Cuts:
    return replace(cuts, tp=None, ep=cuts.tp) if cuts.tp and cuts.tp.dim == 0 else cuts


@dataclass
class Mesh:
    """The two ways in which one plan can cut tensors. Experts count as such only if theirs is another."""

    dense: Cuts = field(default_factory=Cuts)
    experts: Cuts | None = None
    of: dict[int, tuple[Cuts, bool]] = field(
        default_factory=dict
    )  # by id: its cuts, and whether as an expert

    @classmethod
    def around(cls, tensors: list[Sharded]) -> "Mesh":
        """An empty one that suits them, or the first of them."""
        flat_first = [found.cuts for found in sorted(tensors, key=lambda found: found.tensor.ndim > 2)]
        fsdp = next((cuts.fsdp for cuts in flat_first if cuts.fsdp), None)
        lead = next((c for c in flat_first if c.tp and c.fsdp == fsdp and not c.ep), None)
        return cls(lead or Cuts(fsdp=fsdp))

    @classmethod
    def of_experts(cls, cuts: Cuts) -> "Mesh":
        """For stacks that are cut three ways, with no dense tensor beside them."""
        return cls(Cuts(fsdp=Cut(cuts.ranks, None, 0)), cuts)

    def take(self, tensors: list[Sharded], may_be_experts: Callable[[Sharded], bool]) -> list[Sharded]:
        """Adds those that fit, and returns the others."""
        rest = []
        for found in tensors:
            cuts = found.cuts
            if (
                cuts.tp and cuts.listed() == [self.dense.fsdp] and cuts.tp.stride == 1
            ):  # FSDP's, with no record
                cuts = replace(cuts, tp=None, fsdp=cuts.tp)
            if cuts in (self.dense, Cuts(fsdp=self.dense.fsdp)) or (cuts == Cuts() and not self.dense.fsdp):
                self.of[id(found.tensor)] = (cuts, False)
                continue
            cuts = _as_experts(cuts)
            experts = self.experts or cuts
            # A bias of the experts may be whole where their weights are cut by TP.
            alike = cuts in (experts, Cuts(None, experts.ep, experts.fsdp))
            if alike and experts.ranks == self.dense.ranks and may_be_experts(found):
                self.experts, self.of[id(found.tensor)] = experts, (cuts, True)
            else:
                rest.append(found)
        return rest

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

    def describe(self, tensor: torch.Tensor, flat: bool) -> dict[str, Any]:
        """Keys of a manifest. If `flat`, the one cut is given as TP's, whoever made it."""
        cuts, is_experts = self.of.get(id(tensor), (Cuts(), False))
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
