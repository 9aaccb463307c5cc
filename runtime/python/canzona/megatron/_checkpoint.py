# mypy: disable-error-code="import-untyped"
"""The state as dist_checkpointing's sharded tensors, under the keys of Megatron's fully reshardable form."""

from collections.abc import Mapping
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
from . import _places
from ._engine import Engine
from ._grid import Grid
from ._saved import dicts
from ._storage import is_quantized

_Pieces = list[tuple[Slot, _runtime.State]]
_FORM = "distrib_optim_sharding_type"
_KINDS = {"momentum": "momentum_buffer", "exp_avg": "exp_avg", "exp_avg_sq": "exp_avg_sq"}


@dataclass
class _Room:
    """Travels through a load untouched, and says where the loaded parts belong."""

    blocks: list[torch.Tensor]  # one for each piece
    views: dict[str, torch.Tensor]  # into those, for each part


def _saved_step(saved: Mapping[Any, Any], counts_steps: bool) -> int:
    steps = {int(d[key]) for d in dicts(saved) for key in ("step", "common_step") if d.get(key) is not None}
    if counts_steps and not steps:
        raise Error("the checkpoint has no step count for Adam")
    return max(steps, default=0)  # a group that was empty on rank 0 may have stopped counting


def _identity(weight: torch.Tensor) -> int:
    """The same for a parameter and its `data`. A quantised one has no address."""
    return id(weight) if is_quantized(weight) else weight.data_ptr()


def _is_lion(groups: list[Settings]) -> bool:
    return any(group.get("rule") == "lion" for group in groups)


def is_reshardable(metadata: dict[str, Any]) -> bool:
    return bool(metadata.get(_FORM, "fully_reshardable") == "fully_reshardable")


def declare_reshardable(metadata: dict[str, Any]) -> None:
    """For metadata that is saved with the state. Megatron asks it whether TP and PP may change."""
    metadata[_FORM] = "fully_reshardable"


def _require_reshardable(metadata: dict[str, Any], is_loading: bool) -> None:
    if _FORM in metadata and not is_loading:
        declare_reshardable(metadata)
    if not is_reshardable(metadata):
        raise Error(
            f"the checkpoint's optimizer state is {metadata[_FORM]}, which follows Megatron's buffers. Save it once "
            "from stock Megatron with --dist-ckpt-optim-fully-reshardable, or pass --no-load-optim"
        )


class Checkpoint:
    def __init__(
        self, setup: Setup, engine: Engine, slots: list[Slot], grid: Grid, names: Mapping[int, str]
    ) -> None:
        """`names` are the parameters' own, by their ids. Those in a given plan may be others."""
        self._setup, self._engine, self._slots, self._grid, self._names = setup, engine, slots, grid, names

    def _list(self, runtime: _runtime.Runtime, groups: list[Settings]) -> tuple[_Pieces, _pieces.Pieces]:
        """The state, and apart from it the step counts. Weights that have changed replace their masters."""
        fields = State(runtime, self._slots).fields
        pieces = [(slot, piece) for slot in self._slots for same in fields[slot].values() for piece in same]
        unsaved = ("step", "exp_avg_sq") if _is_lion(groups) else ("step",)
        state = [(slot, piece) for slot, piece in pieces if piece.field.rpartition("/")[2] not in unsaved]
        return state, [piece for _, piece in pieces if piece.field.rpartition("/")[2] == "step"]

    def _replicas(self, pieces: _Pieces) -> list[int]:
        """Collective. For each piece, how many lower ranks hold it too."""
        mine = [(piece.tensor, piece.field, piece.row, piece.col) for _, piece in pieces]
        lower = self._setup.ranks.gather(set(mine))[: self._setup.ranks.rank]
        return [sum(key in theirs for theirs in lower) for key in mine]

    def check(self, model_state: Any) -> None:
        """Collective. Refuses a model whose checkpoint has no places for our state."""
        with self._engine.visiting() as runtime, self._grid.together():
            self._tiles(model_state, self._list(runtime, [])[0])

    def _tiles(self, model_state: Any, pieces: _Pieces) -> dict[Slot, list[_places.Tile]]:
        kinds = (ShardedTensor, ShardedTensorFactory)
        leaves = [leaf for leaf in nested_values(model_state) if isinstance(leaf, kinds)]
        described = {_identity(leaf.data): leaf for leaf in leaves if isinstance(leaf.data, torch.Tensor)}
        found = {}
        for slot in dict.fromkeys(slot for slot, _ in pieces):
            if (leaf := described.get(_identity(slot.parameter))) is None:
                raise Error(f'the model\'s sharded state dict does not hold "{slot.name}" itself')
            entry = self._setup.document["manifest"]["tensors"][slot.index]
            group = self._grid.groups.expt_tp if entry.get("experts") else self._grid.groups.tp
            found[slot] = _places.tiles(leaf, slot.data, entry, group.rank(), group.size())
        return found

    def _kind(self, slot: Slot, field: str, metadata: Mapping[str, Any]) -> str | None:
        info = self._setup.rank_plan.tensor(slot.index)
        if field != "master":  # Megatron's keys must be filled whole, which the parts of two rules do not
            return None if info.has_elementwise_parts else _KINDS.get(field)
        is_distributed_adam = _FORM in metadata and not info.is_matrix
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
            name, values = self._names[id(slot.parameter)], block.values
            key = f"optimizer.state.canzona.{name}.{piece.field.replace('/', '.')}"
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
        with self._engine.visiting() as runtime:
            pieces, steps = self._list(runtime, groups)
            blocks = [_pieces.read(runtime, [piece]).as_subclass(torch.Tensor) for _, piece in pieces]
            step = max((int(_pieces.read(runtime, [piece])) for piece in steps), default=0)
            sharded, views, replicas = {}, {}, self._replicas(pieces)
            with self._grid.together():
                tiles = self._tiles(model_state, pieces)
                for number, ((slot, piece), values) in enumerate(zip(pieces, blocks, strict=True)):
                    block = Block(piece.row, piece.col, values, (piece.total_rows, piece.total_cols))
                    kind = self._kind(slot, piece.field.rpartition("/")[2], metadata)
                    for i, part in enumerate(
                        self._parts(slot, piece, block, tiles[slot], kind, replicas[number])
                    ):
                        views[f"{number}.{i}"], sharded[f"{number}.{i}"] = part.data, part
                        part.data = part.data.clone()  # or the whole block would be written with each part
        if is_loading:
            return {"canzona": {"parts": sharded, "room": LocalNonpersistentObject(_Room(blocks, views))}}
        return {"canzona": {"parts": sharded}, "step": max(self._setup.ranks.gather(step))}

    def load(self, saved: Any, groups: list[Settings]) -> None:
        ours = saved.get("canzona", {}) if isinstance(saved, Mapping) else {}
        if "room" not in ours:
            raise Error(
                "give load_state_dict a state_dict() of Canzona's, or what dist_checkpointing.load made of "
                "sharded_state_dict(is_loading=True). Megatron's own state must be in ckpt_format 'torch_dist'"
            )
        step = _saved_step(saved, counts_steps=not _is_lion(groups))
        for key, view in ours["room"].views.items():
            view.copy_(ours["parts"][key].view(view.shape))
        with self._engine.visiting() as runtime:
            pieces, steps = self._list(runtime, groups)
            for (_, piece), values in zip(pieces, ours["room"].blocks, strict=True):
                _pieces.write(runtime, piece, values)
            for piece in steps:
                _pieces.write(runtime, piece, torch.tensor([[step]], device="cpu"))
