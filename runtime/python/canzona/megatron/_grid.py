# mypy: disable-error-code="import-untyped"
"""Megatron's process groups as a plan's topology and ranks."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields
from typing import Any

import torch.distributed as dist
from megatron.core import parallel_state

from .._planner import Error
from ..torch._ranks.ranks import Ranks, all_gather


@dataclass
class Groups:
    """Named as in Megatron's ProcessGroupCollection."""

    dp: Any
    dp_cp: Any
    expt_dp: Any
    tp: Any
    pp: Any
    ep: Any
    expt_tp: Any

    @classmethod
    def of(cls, wrapper: Any, pg_collection: Any) -> "Groups":
        """A wrapper has all but the last."""
        kept = {f.name: getattr(wrapper, f"{f.name}_group") for f in fields(cls) if f.name != "expt_tp"}
        shards = getattr(pg_collection, "expt_tp", None)
        if pg_collection is None:
            shards = parallel_state.get_expert_tensor_parallel_group()
        return cls(**kept, expt_tp=wrapper.tp_group if shards is None else shards)


@dataclass
class Grid:
    groups: Groups
    ranks: Ranks

    @classmethod
    def of(cls, groups: Groups) -> "Grid":
        """Collective. Megatron may number its ranks in another order than a plan does."""
        size, places = groups.pp.size() * groups.dp_cp.size() * groups.tp.size(), []
        if size == dist.get_world_size():  # or the other ranks may never come
            places = all_gather((groups.pp.rank(), groups.dp_cp.rank(), groups.tp.rank()))
        if len(set(places)) != size:
            raise Error("the model's PP x DP x CP x TP ranks are not the whole job")
        ranks = Ranks.of_world(sorted(range(size), key=places.__getitem__))
        default: Any = None  # whichever that is at each call: slime makes it anew between rollouts
        ranks.span = [default]
        return cls(groups, ranks)

    def topology(self, has_experts: bool) -> dict[str, int]:
        """Keywords for `canzona.plan`."""
        groups = self.groups
        sizes = {"dp": groups.dp.size(), "cp": groups.dp_cp.size() // groups.dp.size()}
        sizes |= {"tp": groups.tp.size(), "pp": groups.pp.size(), "ep": 1, "etp": groups.tp.size()}
        return sizes | ({"ep": groups.ep.size(), "etp": groups.expt_tp.size()} if has_experts else {})

    def check_experts(self, config: Any) -> None:
        """A plan counts a stage's ranks by expert TP first, and then by EP."""
        shards, experts = self.groups.expt_tp, self.groups.ep
        if shards.size() != config.expert_tensor_parallel_size:
            raise Error("the experts' TP group is unknown; give a pg_collection that has expt_tp")
        place = self.ranks.rank % (self.ranks.size // self.groups.pp.size())
        if place % (shards.size() * experts.size()) != experts.rank() * shards.size() + shards.rank():
            raise Error(
                "the experts' ranks are not in Megatron's default order; leave out use_tp_pp_dp_mapping"
            )

    @contextmanager
    def together(self) -> Iterator[None]:
        """An Error in this block, which must hold no collective, is raised on every rank."""
        failure = None
        try:
            yield
        except Error as error:
            failure = f"rank {self.ranks.rank}: {error}"
        self.ranks.raise_together(failure)
