"""This process's place among the ranks of a plan, and the groups over which they talk."""

import os
import pickle
import uuid
from dataclasses import dataclass, field
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist
from torch._C._distributed_c10d import PrefixStore

from ... import _runtime
from ..._planner import Error
from .._describe.enums import Group
from . import gpu, lifetime


def all_gather(value: Any, group: dist.ProcessGroup | None = None) -> list[Any]:
    values = [None] * dist.get_world_size(group)
    dist.all_gather_object(values, value, group)
    return values


def require_process_group() -> None:
    if not dist.is_initialized() and os.environ.get("WORLD_SIZE", "1").strip() not in ("", "1"):
        raise Error(
            f"WORLD_SIZE is {os.environ['WORLD_SIZE']}, but there is no process group, so each rank would train alone; "
            "call torch.distributed.init_process_group first, or unset WORLD_SIZE"
        )


def private_store(token: str) -> Any:
    return PrefixStore(f"canzona/{token}", dist.distributed_c10d._get_default_store())


def private_gloo(token: str, rank: int, size: int, timeout: float) -> Any:
    """Nothing else sends on it, so no collective of the trainer or of another optimizer can meet ours."""
    limit = timedelta(seconds=max(timeout, 30))  # for connecting too; each wait has its own
    return dist.ProcessGroupGloo(private_store(token), rank, size, limit)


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

    def new_token(self) -> str:
        return str(self.from_rank(0, uuid.uuid4().hex))

    def union(self, values: set[str]) -> set[str]:
        """Of all ranks' values."""
        for group in self.span:
            values = set().union(*all_gather(values, group))
        return values

    def raise_together(self, failure: str | None) -> None:
        """Raises on every rank if any has a failure, so that none is left waiting."""
        if failure := next(filter(None, [failure, *self.gather(failure)]), None):
            raise Error(failure)


class StoreRanks(Ranks):
    """Any of the ranks, which trade small values through PyTorch's store. So no other rank has to take part."""

    def __init__(self, members: list[int], token: str, timeout: float) -> None:
        super().__init__(
            members.index(dist.get_rank()) if len(members) > 1 else 0, len(members), members=members
        )
        self._token, self._timeout, self._calls = token, timeout, 0

    def some(self, members: list[int]) -> "StoreRanks":
        """All of these ranks call it together, each with those that it is among."""
        self._calls += 1
        return StoreRanks(members, f"{self._token}/{self._calls}.{members[0]}", self._timeout)

    def trade(self, value: Any, senders: list[int], sends: bool) -> list[Any]:
        """The values of the `senders`, which may be other ones on each rank."""
        if self.size == 1:
            return [value] * len(senders)
        self._calls += 1
        store = private_store(f"{self._token}/{self._calls}")
        if sends:
            store.set(str(self.rank), pickle.dumps(value))
        keys = [str(sender) for sender in senders]
        if not keys:
            return []
        try:
            store.wait(keys, timedelta(seconds=self._timeout))
        except RuntimeError as error:
            raise RuntimeError(
                f"one of ranks {self.members} did not come within {self._timeout} s"
            ) from error
        return [pickle.loads(data) for data in store.multi_get(keys)]

    def from_rank(self, rank: int, value: Any) -> Any:
        return self.trade(value, [rank], self.rank == rank)[0]

    def union(self, values: set[str]) -> set[str]:
        return set().union(*self.gather(values))

    def gather(self, value: Any) -> list[Any]:
        return list(self.from_rank(0, self.trade(value, [*range(self.size if self.rank == 0 else 0)], True)))


@dataclass(eq=False)
class Links:
    """Groups for tensors: those of the plan that have several members."""

    groups: dict[Group, dist.ProcessGroup]
    span: list[dist.ProcessGroup]

    @classmethod
    def connect(cls, ranks: Ranks, plan: _runtime.RankPlan, device: torch.device, timeout: float) -> "Links":
        if ranks.size == 1:
            return cls({}, [])
        if not gpu.is_gpu(device):
            return cls._private(ranks, plan, timeout)
        # The engine has NCCL communicators of its own, so these carry only what Python sends.
        if (members := ranks.members) is None:
            groups = {Group.DATA: ranks.dp_group}
        else:
            kinds = (Group.DATA, Group.EXPERT_DATA)
            groups = {kind: gpu.group_of([members[r] for r in plan.group(kind)]) for kind in kinds}
        return cls({kind: g for kind, g in groups.items() if g is not None and g.size() > 1}, ranks.span)

    @classmethod
    def _private(cls, ranks: Ranks, plan: _runtime.RankPlan, timeout: float) -> "Links":
        token, groups = ranks.new_token(), {}
        for kind in Group:
            if len(members := plan.group(kind)) > 1:
                name = f"{token}/{kind.name}/{members[0]}"
                groups[kind] = private_gloo(name, members.index(ranks.rank), len(members), timeout)
        return lifetime.spared_in_forks(cls(groups, [groups[Group.WORLD]]))

    @property
    def has_replicas(self) -> bool:
        return Group.DATA in self.groups or Group.EXPERT_DATA in self.groups
