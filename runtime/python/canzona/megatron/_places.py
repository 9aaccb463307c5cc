# mypy: disable-error-code="import-untyped"
"""Where a rectangle of the engine's state lies in Megatron's checkpoint.

A rank may hold state for any part of a tensor, also for other TP ranks' shards. The model describes only this rank's
shard, so the others are found by moving that description along the sharded dimension.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import prod
from typing import Any

import torch
from megatron.core.dist_checkpointing.mapping import ShardedTensor, ShardedTensorFactory

from .._planner import Error
from ..torch._fields.pieces import Block, Rectangle


@dataclass
class Tile:
    """A rectangle of the whole tensor that is one in the checkpoint too."""

    rectangle: Rectangle
    model: Any  # the ShardedTensor of the weights, for its key and global shape
    corner: tuple[int, int]  # the row and column of the rectangle there

    def sharded(self, part: Block, prefix: str, replica: int) -> Any:
        """For a block inside the rectangle, with the same memory."""
        stack = self.model.prepend_axis_num
        offset, shape = list(self.model.global_offset), list(self.model.local_shape)
        offset[stack], shape[0] = self.corner[0] + part.row - self.rectangle[0], part.values.shape[0]
        if len(shape) > 1:
            axis = _column_axis(self.model)
            offset[stack + axis], shape[axis] = (
                self.corner[1] + part.col - self.rectangle[1],
                part.values.shape[1],
            )
        shape = [
            1
        ] * stack + shape  # megatron-core 0.16 takes an irregular shard only with all its dimensions
        return replace(
            self.model,
            prepend_axis_num=0,
            key=prefix + self.model.key,
            data=part.values.view(shape),
            dtype=part.values.dtype,
            local_shape=tuple(shape),
            global_offset=tuple(offset),
            axis_fragmentations=None,
            replica_id=replica,
        )


def _column_axis(model: Any) -> int:
    return next((axis for axis, side in enumerate(model.local_shape) if axis and side > 1), 1)


def _sections(described: Any, data: torch.Tensor, name: str) -> list[tuple[int, Any]]:
    """The runs of rows into which the model cuts a shard for its checkpoint, each with its first row."""
    described = replace(described, data=data)  # a quantised weight has no rows to point to
    built = described.build() if isinstance(described, ShardedTensorFactory) else described
    sections = [*built.values()] if isinstance(built, dict) else built if isinstance(built, list) else [built]
    found, row = [], 0
    for section in sections:
        is_run = (
            isinstance(section, ShardedTensor)
            and section.data.data_ptr() == data[row:].data_ptr()
            and section.data.shape[1:] == data.shape[1:]
            and section.data.is_contiguous()
        )
        if not is_run:
            break
        found.append((row, section.without_data()))
        row += section.local_shape[0]
    if row != len(data) or prod(data.shape[1:]) != max(data.shape[1:], default=1):
        raise Error(
            f'the checkpoint does not hold "{name}" as runs of its rows, so its state cannot be saved'
        )
    return found


def tiles(described: Any, data: torch.Tensor, entry: dict[str, Any], shard: int, shards: int) -> list[Tile]:
    """They cover the tensor. `described` is from the model's sharded state dict, and `entry` from the manifest."""
    dim, stride = entry.get("tp_dim"), entry.get("tp_stride", 1)
    width, run = prod(data.shape[1:]), len(data) // stride
    if dim is None or shards == 1:
        dim, shard, shards, run = 0, 0, 1, len(data)
    if dim > 1 or (dim == 1 and stride > 1):
        raise Error(f'"{entry["name"]}" is sharded in a way for which its state cannot be saved')
    found = []
    for first, model in _sections(described, data, entry["name"]):
        rows, (top, left) = model.local_shape[0], (*model.global_offset[model.prepend_axis_num :], 0)[:2]
        for other in range(shards):
            if dim == 1:
                found.append(
                    Tile((first, other * width, rows, width), model, (top, left + (other - shard) * width))
                )
                continue
            if entry.get("fused", {}).get("sharded_apart"):  # each section is a shard of one part
                corner = (top + (other - shard) * rows, 0)
                found.append(Tile((first * shards + other * rows, 0, rows, width), model, corner))
                continue
            for stripe in range(first // run, (first + rows - 1) // run + 1):
                begin, end = max(first, stripe * run), min(first + rows, (stripe + 1) * run)
                row = (stripe * shards + other) * run + begin % run
                found.append(
                    Tile(
                        (row, 0, end - begin, width), model, (top + (other - shard) * rows + begin - first, 0)
                    )
                )
    return found


def in_tensor(block: Block, part: str, entry: dict[str, Any]) -> Iterator[Block]:
    """A block of a part such as "q", or of one of its heads such as "q.3", as blocks of the fused tensor."""
    if not part:
        yield block
        return
    if part.isdigit():  # a head of a tensor whose parts stay together
        yield replace(block, row=block.row + int(part) * block.whole[0])
        return
    fused = entry["fused"]
    name, _, head = part.partition(".")
    groups, number = fused.get("groups", 1), fused["names"].index(name)
    run, before = fused["sizes"][number] // groups, sum(fused["sizes"][:number]) // groups
    block = replace(block, row=block.row + int(head or 0) * block.whole[0])
    for group in range(block.row // run, (block.row + len(block.values) - 1) // run + 1):
        piece = block.within((group * run, 0, run, block.whole[1]))
        yield replace(piece, row=group * (sum(fused["sizes"]) // groups) + before + piece.row % run)
