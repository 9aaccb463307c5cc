"""Takes the state out of the engine, a rank's part or the whole, and puts it back under any plan."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from types import NoneType
from typing import Any

import torch
from torch import nn

from ... import _runtime
from ..._planner import Error
from .._ranks.post import Post
from . import pieces as _pieces
from .pieces import Block, Pieces, Rectangle

Fields = dict[str, torch.Tensor]
Blocks = dict[tuple[str, str], list[Block]]  # by tensor and field
_TILE = re.compile(r"(left|right)(_root)?_\d+_\d+$")  # Shampoo's factors, which each lie on their tile's host


@dataclass(eq=False)
class Trained:
    index: int  # in the plan
    name: str
    parameter: nn.Parameter


class State:
    def __init__(self, runtime: _runtime.Runtime, slots: Sequence[Trained]) -> None:
        """Reading the state leaves the master weights alone: the model may hold an average of them just now."""
        slot_of = {slot.index: slot for slot in slots}
        self.fields: dict[Trained, dict[str, Pieces]] = {slot: {} for slot in slots}
        for piece in runtime.state():
            slot = slot_of[piece.tensor]
            if piece.field != "master" or slot.parameter.dtype == torch.bfloat16:  # or it is its own master
                self.fields[slot].setdefault(piece.field, []).append(piece)

    def placeholders(self) -> dict[torch.Tensor, dict[str, Any]]:
        """The names of each parameter's fields on this rank."""
        return {slot.parameter: dict.fromkeys(fields) for slot, fields in self.fields.items()}

    def follow(self, runtime: _runtime.Runtime, shown: dict[torch.Tensor, Any]) -> None:
        """Starts afresh where the trainer has removed a parameter's placeholders, as it would its state."""
        for slot, fields in self.fields.items():
            entry = shown.get(slot.parameter) or {}
            if entry and {*map(type, entry.values())} == {NoneType}:
                continue
            if any(value is not None and field in fields for field, value in entry.items()):
                raise Error(
                    f'the state of "{slot.name}" cannot be set through `state`; use load_state_dict(), or '
                    "canzona.torch.Muon"
                )
            if not entry:
                for piece in (p for field, pieces in fields.items() if field != "master" for p in pieces):
                    _pieces.zero(runtime, piece)
                shown[slot.parameter] = dict.fromkeys(fields)

    def export(self, runtime: _runtime.Runtime) -> dict[Trained, Fields]:
        return {
            slot: {name: _pieces.read(runtime, pieces) for name, pieces in fields.items()}
            for slot, fields in self.fields.items()
        }

    def consolidate(
        self, runtime: _runtime.Runtime, post: Post, to: int | None
    ) -> dict[Trained, Fields] | None:
        """Collective. The whole state, on one rank or all. Any other rank holds one piece at a time."""
        post.connect()
        me, whole = post.ranks.rank, defaultdict[str, Fields](dict)
        mine = [
            (slot.name, piece) for slot, fields in self.fields.items() for p in fields.values() for piece in p
        ]
        labels = [(name, p.field, (p.total_rows, p.total_cols), _pieces.rectangle_of(p)) for name, p in mine]
        wanted = to in (None, me)
        for sender in range(post.ranks.size) if wanted else [me]:
            for number, (name, field, shape, (row, col, rows, cols)) in enumerate(
                post.carry(labels, sender, to)
            ):
                dtype = torch.int64 if field == "step" else torch.float32
                if sender == me:
                    values = (
                        _pieces.read(runtime, [mine[number][1]]).as_subclass(torch.Tensor).view(rows, cols)
                    )
                else:
                    values = torch.empty(rows, cols, dtype=dtype, device="cpu")
                post.move(values, sender, to)
                if wanted and field not in whole[name]:
                    whole[name][field] = torch.zeros(shape, dtype=dtype, device="cpu")
                if wanted:
                    whole[name][field][row : row + rows, col : col + cols] = values
        for fields in whole.values():
            fields["step"] = fields["step"].view(())
        return {slot: whole[slot.name] for slot in self.fields} if wanted else None

    def _blocks(self, saved: Mapping[str, Mapping[str, Any]]) -> Blocks:
        ours = {slot.name: fields for slot, fields in self.fields.items()}
        return {
            (name, field): _pieces.blocks_of(torch.as_tensor(tensor), ours.get(name, {}).get(field))
            for name, fields in saved.items()
            for field, tensor in fields.items()
            if tensor is not None
        }

    def _missing(self, blocks: Blocks, fresh: set[str]) -> list[tuple[str, str, Rectangle]]:
        return [
            (slot.name, field, rectangle)
            for slot, fields in self.fields.items()
            for field, pieces in fields.items()
            for rectangle in map(_pieces.rectangle_of, pieces)
            if (field == "master" or slot.name not in fresh)
            and not _pieces.covers(blocks.get((slot.name, field), []), rectangle)
        ]

    def _misfit(self, blocks: Blocks, fresh: set[str], spread: Mapping[str, set[str]]) -> str | None:
        """The name of a tensor whose saved state cannot be this run's."""
        wrong = [name for name, field, _ in self._missing(blocks, fresh) if field != "master"]
        ours = {slot.name: fields for slot, fields in self.fields.items()}
        for (name, field), parts in blocks.items():
            fields = ours.get(name, {})
            if pieces := fields.get(field):
                misfit = any(part.whole != (pieces[0].total_rows, pieces[0].total_cols) for part in parts)
            else:  # state that this run would ignore gives the rest of its matrix's another meaning
                beside = {f for f in fields if f.rpartition("/")[0] == field.rpartition("/")[0]}
                is_elsewhere = field == "master" or field.rpartition("/")[2] in spread.get(name, ())
                is_elsewhere |= bool(_TILE.search(field)) and any(map(_TILE.search, beside))
                misfit = not is_elsewhere and bool(beside - {"master", "step"})
            if misfit and (field == "master" or name not in fresh):
                wrong.append(name)
        return next(iter(wrong), None)

    def load(
        self,
        runtime: _runtime.Runtime,
        saved: Mapping[str, Mapping[str, Any]],
        fresh: set[str],
        post: Post,
        spread: Mapping[str, set[str]],
    ) -> None:
        """Loads all of it or nothing. The tensors in `fresh` start from zero, but for their master weights.

        What this rank lacks is sought among the ranks of `post`, all of which must then call this. `spread` has
        each tensor's fields of which a rank may hold some and not others.
        """
        blocks, ranks = self._blocks(saved), post.ranks
        wanted = ranks.gather(self._missing(blocks, fresh))
        requests = sorted({request for theirs in wanted for request in theirs})
        arrived: Blocks = defaultdict(list)
        for sender in range(ranks.size) if requests else ():
            post.connect()
            offer: dict[tuple[str, str, Rectangle], list[Block]] = {
                (name, field, rectangle): [block.within(rectangle) for block in blocks.get((name, field), [])]
                for name, field, rectangle in (requests if sender == ranks.rank else ())
            }
            offer = post.carry(_compact(offer), sender, None)
            for request in wanted[ranks.rank] if sender != ranks.rank else ():
                arrived[request[:2]] += offer.get(request, [])
        for key, parts in arrived.items():
            blocks[key] = blocks.get(key, []) + parts
        name = self._misfit(blocks, fresh, spread)
        ranks.raise_together(
            name
            and f'the saved state of "{name}" is from another rank, topology, model or optimizer. For a state '
            "that loads anywhere, call consolidate_state_dict() before state_dict(), or use Optimizer.save. The "
            "recipe, the split and the parts that get AdamW must be those that it was saved with"
        )
        for slot, fields in self.fields.items():
            for field, pieces in fields.items():
                parts = blocks.get((slot.name, field), [])
                for piece, rectangle in zip(pieces, map(_pieces.rectangle_of, pieces), strict=True):
                    if field != "master" and slot.name in fresh:
                        _pieces.zero(runtime, piece)
                    elif _pieces.covers(parts, rectangle):
                        _pieces.write(runtime, piece, _pieces.assemble(parts, rectangle))


def _compact(blocks: Mapping[Any, list[Block]]) -> dict[Any, list[Block]]:
    """For sending: pickle writes all the memory of which a tensor is a view."""
    kept = {key: [b for b in parts if b.values.numel()] for key, parts in blocks.items()}
    return {
        key: [Block(b.row, b.col, b.values.to("cpu", copy=True), b.whole) for b in parts]
        for key, parts in kept.items()
        if parts
    }
