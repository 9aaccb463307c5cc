"""Moves saved state between the ranks' host memories, never through a GPU."""

import pickle
from typing import Any

import torch

from . import lifetime
from .ranks import Ranks, private_gloo


class Post:
    """It connects at its first use, for which all the ranks must come."""

    def __init__(self, ranks: Ranks, timeout: float) -> None:
        self.ranks, self._timeout = ranks, timeout
        self._gloo: Any = None

    def connect(self) -> None:
        if self._gloo is None and self.ranks.size > 1:
            self._gloo = private_gloo(self.ranks.new_token(), self.ranks.rank, self.ranks.size, self._timeout)
            lifetime.spared_in_forks(self)

    def move(self, tensor: torch.Tensor, sender: int, receiver: int | None) -> None:
        """Fills the receiver's contiguous tensor, or every rank's. Only those and the sender call it."""
        if self.ranks.size == 1 or sender == receiver or not tensor.numel():
            return
        if receiver is None:
            self._gloo.broadcast(tensor, sender).wait()
        elif self.ranks.rank == sender:
            self._gloo.send([tensor], receiver, 0).wait()
        else:
            self._gloo.recv([tensor], sender, 0).wait()

    def carry(self, value: Any, sender: int, receiver: int | None) -> Any:
        """The same for an object."""
        sends = self.ranks.rank == sender
        data = bytearray(pickle.dumps(value) if sends else b"")
        size = torch.tensor([len(data)], device="cpu")
        self.move(size, sender, receiver)
        data = data if sends else bytearray(int(size))
        self.move(torch.frombuffer(data, dtype=torch.uint8), sender, receiver)
        return value if sends else pickle.loads(data)
