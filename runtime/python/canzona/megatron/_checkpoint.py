# mypy: disable-error-code="import-untyped"
"""The state as dist_checkpointing's sharded tensors, under the keys of Megatron's fully reshardable form."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from megatron.core.dist_checkpointing.dict_utils import nested_values
from megatron.core.dist_checkpointing.mapping import (
    LocalNonpersistentObject,
    ShardedTensor,
    ShardedTensorFactory,
)

from .. import _runtime
from .._planner import Error
from ..torch._describe.settings import Settings
from ..torch._fields import pieces as _pieces
from ..torch._fields.pieces import Block
from ..torch._fields.state import State
from ..torch._owning.setup import Setup
from ..torch._owning.storage import Slot
from ..torch._ranks.engine import Engine
from . import _places
from ._grid import Grid

_FORM = "distrib_optim_sharding_type"
_KINDS = {"momentum": "momentum_buffer", "exp_avg": "exp_avg", "exp_avg_sq": "exp_avg_sq"}
_GROUP_IDENTITY = (
    "optimizer",
    "wd_mult",
    "lr_mult",
    "start_wd",
    "end_wd",
    "default_config",
    "is_dsa_indexer",
)
_GROUP_VALUES = ("max_lr", "min_lr", "lr", "weight_decay", "momentum", "betas", "eps")


@dataclass
class _Room:
    """Travels through a load untouched, and says where the loaded parts belong."""

    blocks: list[torch.Tensor]  # one for each piece
    views: dict[str, torch.Tensor]  # into those, for each part


def _dicts(tree: Any) -> Iterator[Mapping[Any, Any]]:
    """Megatron nests the states of its chained optimizers in several ways."""
    if isinstance(tree, Mapping):
        yield tree
    for branch in tree.values() if isinstance(tree, Mapping) else tree if isinstance(tree, list) else ():
        yield from _dicts(branch)


def _saved_step(saved: Mapping[Any, Any]) -> int:
    steps = {int(d[key]) for d in _dicts(saved) for key in ("step", "common_step") if d.get(key) is not None}
    if not steps:
        raise Error("the checkpoint has no step count for Adam")
    return max(steps)  # a group that was empty on rank 0 may have stopped counting


def _restore_groups(saved: Mapping[Any, Any], groups: list[Settings]) -> None:
    """As in Megatron, the checkpoint's settings win. Which groups exist depends on the topology."""
    candidates = [group for d in _dicts(saved) for group in d.get("param_groups", ())]
    for group in groups:
        alike = [c for c in candidates if all(c.get(key) == group.get(key) for key in _GROUP_IDENTITY)]
        if alike:
            best = max(alike, key=lambda c: sum(c.get(key) == group.get(key) for key in _GROUP_VALUES))
            group.update({key: best[key] for key in _GROUP_VALUES if key in best and key in group})


def declare_reshardable(metadata: dict[str, Any]) -> None:
    """For metadata that is saved with the state. Megatron asks it whether TP and PP may change."""
    metadata[_FORM] = "fully_reshardable"


def _require_reshardable(metadata: dict[str, Any], is_loading: bool) -> None:
    if _FORM in metadata and not is_loading:
        declare_reshardable(metadata)
    if metadata.get(_FORM, "fully_reshardable") != "fully_reshardable":
        raise Error(
            f"the checkpoint's optimizer state is {metadata[_FORM]}, which follows Megatron's buffers. Save it once "
            "from stock Megatron with --dist-ckpt-optim-fully-reshardable, or pass --no-load-optim"
        )


class Checkpoint:
    def __init__(self, setup: Setup, engine: Engine, slots: list[Slot], grid: Grid) -> None:
        self._setup, self._engine, self._grid = setup, engine, grid
        fields = State(engine(), slots).fields
        pieces = [(slot, piece) for slot in slots for same in fields[slot].values() for piece in same]
        self._steps = [piece for _, piece in pieces if piece.field == "step"]
        self._pieces = [(slot, piece) for slot, piece in pieces if piece.field != "step"]

    def _replicas(self) -> list[int]:
        """Collective. For each piece, how many lower ranks hold it too."""
        mine = [(piece.tensor, piece.field, piece.row, piece.col) for _, piece in self._pieces]
        lower = self._setup.ranks.gather(set(mine))[: self._setup.ranks.rank]
        return [sum(key in theirs for theirs in lower) for key in mine]

    def tiles(self, model_state: Any) -> dict[Slot, list[_places.Tile]]:
        """Collective. Refuses a model whose checkpoint has no places for our state."""
        with self._grid.together():
            found = self._tiles(model_state)
        return found

    def _tiles(self, model_state: Any) -> dict[Slot, list[_places.Tile]]:
        kinds = (ShardedTensor, ShardedTensorFactory)
        leaves = [leaf for leaf in nested_values(model_state) if isinstance(leaf, kinds)]
        described = {leaf.data.data_ptr(): leaf for leaf in leaves if isinstance(leaf.data, torch.Tensor)}
        found = {}
        for slot in dict.fromkeys(slot for slot, _ in self._pieces):
            if slot.data.data_ptr() not in described:
                raise Error(f'the model\'s sharded state dict does not hold "{slot.name}" itself')
            entry = self._setup.document["manifest"]["tensors"][slot.index]
            group = self._grid.groups.expt_tp if entry.get("experts") else self._grid.groups.tp
            found[slot] = _places.tiles(
                described[slot.data.data_ptr()], slot.data, entry, group.rank(), group.size()
            )
        return found

    def _kind(self, slot: Slot, field: str, metadata: Mapping[str, Any]) -> str | None:
        if field != "master":
            return _KINDS.get(field)
        is_distributed_adam = _FORM in metadata and not self._setup.rank_plan.tensor(slot.index).is_matrix
        return "param" if is_distributed_adam else "fp32_param"

    def _parts(
        self,
        slot: Slot,
        piece: _runtime.State,
        block: Block,
        tiles: list[_places.Tile],
        kind: str | None,
        replica: int,
    ) -> list[Any]:
        """Sharded tensors that are views of the block, and cover it."""
        if kind is None:  # state that Megatron's Muon does not have
            key, values = f"optimizer.state.canzona.{slot.name}.{piece.field.replace('/', '.')}", block.values
            corner = (block.row, block.col)
            return [
                ShardedTensor(
                    key, values, values.dtype, tuple(values.shape), block.whole, corner, None, replica
                )
            ]
        entry = self._setup.document["manifest"]["tensors"][slot.index]
        parts = [
            tile.sharded(inside, f"optimizer.state.{kind}.", replica)
            for run in _places.in_tensor(block, piece.field.rpartition("/")[0], entry)
            for tile in tiles
            if (inside := run.within(tile.rectangle)).values.numel()
        ]
        if sum(part.data.numel() for part in parts) != block.values.numel():
            raise Error(f'the checkpoint has no place for some of {piece.field} of "{slot.name}"')
        return parts

    def describe(
        self, model_state: Any, groups: list[Settings], is_loading: bool, metadata: dict[str, Any]
    ) -> dict[str, Any]:
        """Collective. A copy on the CPU, or room for one."""
        _require_reshardable(metadata, is_loading)
        runtime, replicas = self._engine(), self._replicas()
        runtime.state()  # weights that the trainer has changed replace their masters
        sharded, views, blocks, tiles = {}, {}, [], self.tiles(model_state)
        with self._grid.together():
            for number, ((slot, piece), replica) in enumerate(zip(self._pieces, replicas, strict=True)):
                values = _pieces.read(runtime, [piece]).as_subclass(torch.Tensor)
                block = Block(piece.row, piece.col, values, (piece.total_rows, piece.total_cols))
                kind = self._kind(slot, piece.field.rpartition("/")[2], metadata)
                blocks.append(values)
                for i, part in enumerate(self._parts(slot, piece, block, tiles[slot], kind, replica)):
                    views[f"{number}.{i}"], sharded[f"{number}.{i}"] = part.data, part
                    part.data = part.data.clone()  # or the whole block would be written with each part
        if is_loading:
            return {"canzona": {"parts": sharded, "room": LocalNonpersistentObject(_Room(blocks, views))}}
        step = max(
            self._setup.ranks.gather(max((int(_pieces.read(runtime, [p])) for p in self._steps), default=0))
        )
        kept = (*_GROUP_IDENTITY, *_GROUP_VALUES)
        settings = [{key: group[key] for key in kept if key in group} for group in groups]
        return {"canzona": {"parts": sharded}, "step": step, "param_groups": settings}

    def load(self, saved: Mapping[Any, Any], groups: list[Settings]) -> None:
        ours = saved.get("canzona", {})
        if "room" not in ours:
            raise Error(
                "give load_state_dict what dist_checkpointing.load made of sharded_state_dict(is_loading=True)"
            )
        step, runtime = _saved_step(saved), self._engine()
        runtime.await_parameters(-1)
        for key, view in ours["room"].views.items():
            view.copy_(ours["parts"][key].view(view.shape))
        for (_, piece), values in zip(self._pieces, ours["room"].blocks, strict=True):
            _pieces.write(runtime, piece, values)
        for piece in self._steps:
            _pieces.write(runtime, piece, torch.tensor([[step]], device="cpu"))
        _restore_groups(saved, groups)
