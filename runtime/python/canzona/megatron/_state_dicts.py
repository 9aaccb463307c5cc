"""The state for ckpt_format "torch", whose files each hold what all the replicas of one model shard have."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

from .._planner import Error
from ..torch._describe.settings import Settings, shared_fields
from ..torch._fields.state import Blocks, State
from ..torch._owning.storage import Slot
from ..torch._ranks.post import Post
from ._engine import Engine
from ._grid import Grid

KEY = "canzona_ranks"


class _OfSeveralRanks(State):
    def _blocks(self, saved: Mapping[str, Mapping[str, Any]]) -> Blocks:
        merged: Blocks = defaultdict(list)
        for part in saved.values():
            for key, blocks in super()._blocks(part).items():
                merged[key] += blocks
        return dict(merged)


class StateDicts:
    def __init__(self, engine: Engine, slots: list[Slot], grid: Grid, timeout: float) -> None:
        """Collective."""
        self._engine, self._slots, self._post = engine, slots, Post(grid.ranks, timeout)
        groups = grid.groups
        file = groups.tp.rank(), groups.pp.rank(), groups.ep.rank()
        everyone = grid.ranks.gather((file, groups.dp.rank() == 0 or groups.expt_dp.rank() == 0))
        self._replicas = [rank for rank, (theirs, _) in enumerate(everyone) if theirs == file]
        self._writers = [rank for rank in self._replicas if everyone[rank][1]]  # as Megatron chooses them
        self._parts: dict[str, Any] = {}

    def forget(self) -> None:
        """When the state changes."""
        self._parts = {}

    def _own(self) -> dict[str, Any]:
        with self._engine.visiting() as runtime:
            return {slot.name: fields for slot, fields in State(runtime, self._slots).export(runtime).items()}

    def consolidate(self) -> None:
        """Collective."""
        self.forget()
        self._post.connect()
        me, own = self._post.ranks.rank, self._own()
        for writer in self._writers:
            if writer == me:
                self._parts = {
                    str(rank): own if rank == me else self._post.carry(None, rank, me)
                    for rank in self._replicas
                }
            else:
                self._post.carry(own, me, writer)

    def export(self) -> dict[str, Any]:
        if not self._parts and len(self._replicas) > 1:
            raise Error(
                "the state is spread over the replicas. Use sharded_state_dict, as ckpt_format 'torch_dist' does, or "
                "call consolidate_state_dict() on all ranks, and then state_dict() on the first replica"
            )
        return {KEY: self._parts or {str(self._post.ranks.rank): self._own()}}

    def load(self, saved: Mapping[str, Any], settings: Mapping[Slot, Settings]) -> None:
        """Collective. Under another plan, a rank finds some of its state in the files of other shards."""
        spread = {slot.name: shared_fields(group) for slot, group in settings.items()}
        with self._engine.visiting() as runtime:
            _OfSeveralRanks(runtime, self._slots).load(runtime, saved[KEY], set(), self._post, spread)
