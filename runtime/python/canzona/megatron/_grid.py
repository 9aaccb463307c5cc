"""Megatron's process groups as a plan's topology and ranks."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from .._planner import Error
from ..torch._ranks.ranks import Ranks, all_gather


@dataclass
class Grid:
    groups: Any  # Megatron's ProcessGroupCollection
    ranks: Ranks

    @classmethod
    def of(cls, groups: Any) -> "Grid":
        """Collective. Megatron may number its ranks in another order than a plan does."""
        places = all_gather((groups.pp.rank(), groups.dp_cp.rank(), groups.tp.rank()))
        size = groups.pp.size() * groups.dp_cp.size() * groups.tp.size()
        ranks = Ranks.of_world(sorted(range(len(places)), key=places.__getitem__))
        is_grid = len(set(places)) == len(places) == size
        ranks.raise_together(None if is_grid else "the model's PP x DP x CP x TP ranks are not the whole job")
        return cls(groups, ranks)

    def topology(self, has_experts: bool) -> dict[str, int]:
        """Keywords for `canzona.plan`."""
        groups = self.groups
        sizes = {"dp": groups.dp_cp.size() // groups.cp.size(), "cp": groups.cp.size()}
        sizes |= {"tp": groups.tp.size(), "pp": groups.pp.size(), "ep": 1, "etp": groups.tp.size()}
        return sizes | ({"ep": groups.ep.size(), "etp": groups.expt_tp.size()} if has_experts else {})

    def check_experts(self) -> None:
        """A plan counts a stage's ranks by expert TP first, and then by EP."""
        shards, experts = self.groups.expt_tp, self.groups.ep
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
