"""The engine's state as CPU tensors that know their place in the whole, as torch.distributed.checkpoint asks."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import torch

from ... import _runtime
from .._describe.enums import DTYPES

Pieces = list[_runtime.State]  # of one field of one tensor, on this rank
Rectangle = tuple[int, int, int, int]  # row, col, rows, cols


def rectangle_of(piece: _runtime.State) -> Rectangle:
    return piece.row, piece.col, piece.rows, piece.cols


@dataclass
class Block:
    """Values, and where they lie in their field."""

    row: int
    col: int
    values: torch.Tensor
    whole: tuple[int, ...]  # the field's shape

    def within(self, rectangle: Rectangle) -> "Block":
        """The part inside the rectangle, which may be empty."""
        row, col, rows, cols = rectangle
        top, left = max(row, self.row), max(col, self.col)
        bottom, right = max(top, row + rows), max(left, col + cols)
        values = self.values[top - self.row : bottom - self.row, left - self.col : right - self.col]
        return Block(top, left, values, self.whole)


def assemble(blocks: list[Block], rectangle: Rectangle) -> torch.Tensor:
    row, col, rows, cols = rectangle
    result = torch.zeros(rows, cols, dtype=blocks[0].values.dtype, device="cpu")
    for part in (block.within(rectangle) for block in blocks):
        height, width = part.values.shape
        result[part.row - row :, part.col - col :][:height, :width] = part.values
    return result


def covers(blocks: list[Block], rectangle: Rectangle) -> bool:
    """Blocks are the same, as replicas' are, or do not overlap."""
    parts = (block.within(rectangle) for block in blocks)
    sizes = {(part.row, part.col): part.values.numel() for part in parts if part.values.numel()}
    return sum(sizes.values()) >= rectangle[2] * rectangle[3]


def _layout(pieces: Pieces) -> tuple[tuple[int, int], dict[str, Any]]:
    """The pieces lie one below the other. The attributes are those of a CheckpointableTensor."""
    tops = [0, *accumulate(piece.rows for piece in pieces)]
    place = {
        "global_shape": (pieces[0].total_rows, pieces[0].total_cols),
        "global_offsets": tuple((piece.row, piece.col) for piece in pieces),
        "local_offsets": tuple((top, 0) for top in tops[:-1]),
        "local_sizes": tuple((piece.rows, piece.cols) for piece in pieces),
    }
    return (tops[-1], max(piece.cols for piece in pieces)), place


def blocks_of(tensor: torch.Tensor, ours: Pieces | None = None) -> list[Block]:
    """A tensor that has lost its place is this rank's, if it has that shape, and otherwise a whole field."""
    place = vars(tensor)
    if tensor.ndim != 2:
        return [Block(0, 0, tensor.detach().reshape(1, -1), (1, tensor.numel()))]
    if "global_offsets" not in place:
        shape, place = _layout(ours) if ours else (None, {})
        if shape != tensor.shape or place["global_shape"] == tensor.shape:
            return [Block(0, 0, tensor.detach(), tuple(tensor.shape))]
    corners = zip(place["global_offsets"], place["local_offsets"], place["local_sizes"], strict=True)
    return [
        Block(row, col, tensor[top : top + rows, :cols], tuple(place["global_shape"]))
        for (row, col), (top, _), (rows, cols) in corners
    ]


def _runs(piece: _runtime.State, host: torch.Tensor) -> Iterator[tuple[int, int, int]]:
    """Host address, device address and bytes of each run that is contiguous in both."""
    width, size = host.stride(0), host.element_size()
    height = piece.rows if piece.cols == piece.row_stride == width else 1
    for row in range(0, piece.rows, height):
        yield (
            host.data_ptr() + row * width * size,
            piece.data + row * piece.row_stride * size,
            height * piece.cols * size,
        )


def dtype_of(piece: _runtime.State) -> torch.dtype:
    return DTYPES[piece.dtype]


class _Placed(torch.Tensor):
    """Keeps its place in the whole when it is copied, as asynchronous checkpoints do before they write."""

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        with torch._C.DisableTorchFunctionSubclass():
            result = func(*args, **(kwargs or {}))
        if func is torch.Tensor.copy_ and isinstance(args[1], cls):
            vars(result).update(vars(args[1]))
        elif func in (torch.Tensor.clone, torch.Tensor.detach, torch.Tensor.to):
            vars(result).update(vars(args[0]))
        return result

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.detach().__reduce_ex__(protocol)  # a plain tensor, which any torch.load accepts

    def __deepcopy__(self, memo: Any) -> Any:
        return self.clone()


def read(runtime: _runtime.Runtime, pieces: Pieces) -> torch.Tensor:
    shape, place = _layout(pieces)
    tensor = torch.zeros(shape, dtype=dtype_of(pieces[0]), device="cpu")
    for piece, (top, _) in zip(pieces, place["local_offsets"], strict=True):
        for host, device, size in _runs(piece, tensor[top:]):
            runtime.read(host, device, size)
    if pieces[0].field == "step":
        return tensor.view(()).long().as_subclass(_Placed)
    placed = tensor.as_subclass(_Placed)
    vars(placed).update(place)
    return placed


def write(runtime: _runtime.Runtime, piece: _runtime.State, values: torch.Tensor) -> None:
    dense = values.to("cpu", dtype_of(piece)).contiguous()
    for host, device, size in _runs(piece, dense):
        runtime.write(device, host, size)


def zero(runtime: _runtime.Runtime, piece: _runtime.State) -> None:
    write(runtime, piece, torch.zeros(piece.rows, piece.cols, device="cpu"))
