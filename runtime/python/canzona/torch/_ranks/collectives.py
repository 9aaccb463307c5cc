"""The engine's collectives on gloo groups of its own, for CPU tensors."""

import ctypes
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist

from .._describe.enums import DTYPES, Group, Kind
from .ranks import Links


def _view(address: int, numel: int, dtype: torch.dtype) -> torch.Tensor:
    if numel == 0:
        return torch.empty(0, dtype=dtype)
    return torch.frombuffer((ctypes.c_char * (numel * dtype.itemsize)).from_address(address), dtype=dtype)


class Collectives:
    def __init__(self, links: Links, buffers: list[torch.Tensor]) -> None:
        self._groups = links.groups
        self._buffers = buffers  # kept for as long as a transfer may touch them
        self._under_way: dict[int, list[Any]] = {}

    def start(
        self,
        key: int,
        kind: int,
        group: int,
        dtype: int,
        data: int,
        counts: list[int],
        received: int,
        received_counts: list[int],
    ) -> None:
        tensor = _view(data, sum(counts), DTYPES[dtype])
        works = self._under_way[key] = []
        members = self._groups[Group(group)]
        if kind == Kind.ALL_REDUCE:
            works.append(dist.all_reduce(tensor, group=members, async_op=True))
            return
        if kind == Kind.ALL_TO_ALL:
            inbox = _view(received, sum(received_counts), DTYPES[dtype])
            works.append(
                dist.all_to_all_single(inbox, tensor, received_counts, counts, members, async_op=True)
            )
            return
        for owner, piece in enumerate(tensor.split(counts)):
            if piece.numel() == 0:
                continue
            if kind == Kind.REDUCE_SCATTER:
                works.append(dist.reduce(piece, group=members, group_dst=owner, async_op=True))
            else:
                works.append(dist.broadcast(piece, group=members, group_src=owner, async_op=True))

    def wait(self, key: int, timeout_seconds: float) -> None:
        deadline = timedelta(seconds=max(timeout_seconds, 0.001))
        for work in self._under_way.pop(key):
            work.wait(deadline)
