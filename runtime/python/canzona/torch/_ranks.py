"""This process's place among the ranks of a plan, and the groups over which they talk."""

import uuid
from dataclasses import dataclass, field
from datetime import timedelta
from typing import Any, cast
from weakref import WeakKeyDictionary

import torch
import torch.distributed as dist
from torch._C._distributed_c10d import PrefixStore

from .. import _runtime
from .._planner import Error
from ._enums import Group

_MADE: WeakKeyDictionary[dist.ProcessGroup, list[dist.ProcessGroup]] = WeakKeyDictionary()


def all_gather(value: Any, group: dist.ProcessGroup | None = None) -> list[Any]:
    values = [None] * dist.get_world_size(group)
    dist.all_gather_object(values, value, group)
    return values


def _torch_group_of(ranks: list[int]) -> dist.ProcessGroup:
    """A group of these ranks, made once. All ranks call this together."""
    world = dist.distributed_c10d._get_default_group()
    made = _MADE.setdefault(world, [])
    match = next((g for g in (world, *made) if dist.get_process_group_ranks(g) == sorted(ranks)), None)
    answers = all_gather((tuple(sorted(ranks)), match is not None))
    if match is not None and all(found for _, found in answers):
        return match
    group: Any = dist.new_subgroups_by_enumeration([list(r) for r in sorted({r for r, _ in answers})])[0]
    made.append(group)
    return cast(dist.ProcessGroup, group)


@dataclass
class Ranks:
    """Its methods are collective, and use the trainer's groups."""

    rank: int = 0  # in the plan
    size: int = 1
    span: list[dist.ProcessGroup] = field(default_factory=list)  # one after another, they reach every rank
    members: list[int] | None = None  # the default group's rank for each of the plan's, if it has them all
    dp_group: dist.ProcessGroup | None = None  # otherwise, the replicas

    @classmethod
    def of_world(cls, members: list[int]) -> "Ranks":
        world = dist.distributed_c10d._get_default_group()
        return cls(members.index(dist.get_rank()), len(members), [world], members)

    def from_rank(self, rank: int, value: Any) -> Any:
        """The value that one rank gives."""
        box, has = [value], self.rank == rank
        for group in self.span:
            if True in (holders := all_gather(has, group)):
                dist.broadcast_object_list(box, group=group, group_src=holders.index(True))
                has = True
        return box[0]

    def gather(self, value: Any) -> list[Any]:
        """Every rank's value, in the plan's order."""
        values = {self.rank: value}
        for group in self.span:
            values = {rank: v for theirs in all_gather(values, group) for rank, v in theirs.items()}
        return [values[rank] for rank in range(self.size)]

    def union(self, values: set[str]) -> set[str]:
        """Of all ranks' values."""
        for group in self.span:
            values = set().union(*all_gather(values, group))
        return values

    def raise_together(self, failure: str | None) -> None:
        """Raises on every rank if any has a failure, so that none is left waiting."""
        if failure := next(filter(None, [failure, *self.gather(failure)]), None):
            raise Error(failure)


@dataclass
class Links:
    """Groups for tensors: those of the plan that have several members."""

    groups: dict[Group, dist.ProcessGroup]
    span: list[dist.ProcessGroup]

    @classmethod
    def connect(cls, ranks: Ranks, plan: _runtime.RankPlan, device: torch.device, timeout: float) -> "Links":
        if ranks.size == 1:
            return cls({}, [])
        if device.type == "cpu":
            return cls._private(ranks, plan, timeout)
        # The engine has NCCL communicators of its own, so these carry only what Python sends.
        if (members := ranks.members) is None:
            groups = {Group.DATA: ranks.dp_group}
        else:
            kinds = (Group.DATA, Group.EXPERT_DATA)
            groups = {kind: _torch_group_of([members[r] for r in plan.group(kind)]) for kind in kinds}
        return cls({kind: g for kind, g in groups.items() if g is not None and g.size() > 1}, ranks.span)

    @classmethod
    def _private(cls, ranks: Ranks, plan: _runtime.RankPlan, timeout: float) -> "Links":
        """Nothing else sends on these, so no collective of the trainer or of another optimizer can meet ours."""
        token = ranks.from_rank(0, uuid.uuid4().hex)
        groups: dict[Group, Any] = {}
        for kind in Group:
            if len(members := plan.group(kind)) > 1:
                prefix = f"canzona/{token}/{kind.name}/{members[0]}"
                store = PrefixStore(prefix, dist.distributed_c10d._get_default_store())
                limit = timedelta(seconds=max(timeout, 30))  # for connecting too; each wait has its own
                groups[kind] = dist.ProcessGroupGloo(store, members.index(ranks.rank), len(members), limit)
        return cls(groups, [groups[Group.WORLD]])

    @property
    def has_replicas(self) -> bool:
        return Group.DATA in self.groups or Group.EXPERT_DATA in self.groups
