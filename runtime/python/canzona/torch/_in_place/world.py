"""The ranks that step together, and the two sums on which they agree in each step."""

from collections import deque
from datetime import timedelta
from functools import partial
from typing import Any

import torch
import torch.distributed as dist

from ..._planner import Error
from .._ranks import gpu, lifetime
from .._ranks.ranks import Ranks, StoreRanks, private_gloo, require_process_group
from .listing import Listing
from .replicas import find_stages

DISAGREEMENT = (
    "the ranks that hold one model differ in their param_groups, or one of them has failed, so the step changed "
    "nothing. Make every edit of tensors and settings on all of them, before the same step"
)


class World:
    def __init__(self, group: dist.ProcessGroup | None, listing: Listing, timeout: float) -> None:
        """Collective. From here on, only the ranks of a stage need to plan together."""
        require_process_group()
        self.device, self._timeout = listing.device, timedelta(seconds=timeout)
        self._is_out_of_step = False
        self._readings: deque[gpu.Reading] = deque()
        members = dist.get_process_group_ranks(group or dist.group.WORLD) if dist.is_initialized() else [0]
        self.stages, token = [members], ""
        self._group = group or dist.group.WORLD
        if len(members) > 1 and self._group is not None:
            ranks = Ranks(members.index(dist.get_rank()), len(members), [self._group], members)
            self.stages, token = find_stages(ranks, listing.tensors), ranks.new_token()
        self.everyone = StoreRanks(members, token, timeout)
        self.stage = self.everyone.some(next(s for s in self.stages if members[self.everyone.rank] in s))
        self._connect = partial(private_gloo, f"{token}/gloo", self.everyone.rank, len(members), timeout)
        self._gloo: Any = None  # for tensors on the CPU, which the trainer's group may not take
        lifetime.spared_in_forks(self)

    def add_up(self, number: torch.Tensor) -> torch.Tensor:
        if self.everyone.size > 1 and gpu.is_gpu(number.device):
            dist.all_reduce(number, group=self._group)
        elif self.everyone.size > 1:
            self._gloo = self._gloo or self._connect()
            self._gloo.allreduce([number]).wait(self._timeout)
        return number

    def compare(self, digest: int, wait: bool) -> torch.Tensor:
        """Zero if the ranks of each stage give the same digest. Otherwise it raises, as soon as the host can know."""
        if self._is_out_of_step:
            raise RuntimeError("an earlier step failed, and on GPUs the other ranks have gone on with it")
        weight = 1 - self.stage.size if self.stage.rank == 0 else 1
        exact = float(weight * (digest % (1 << 32)))  # the sums stay below 2^53
        difference = self.add_up(torch.full((1,), exact, dtype=torch.float64, device=self.device))
        self._readings.append(gpu.Reading(difference))
        while self._readings and (wait or self._readings[0].has_arrived()):
            if self._readings.popleft().value():
                self._is_out_of_step = gpu.is_gpu(self.device)
                raise Error(DISAGREEMENT)
        return difference

    def withdraw(self) -> None:
        """In place of `compare`, on a rank that has failed. The others then fail too."""
        if not self._is_out_of_step:
            self.add_up(torch.full((1,), torch.nan, dtype=torch.float64, device=self.device))
        self._is_out_of_step = gpu.is_gpu(self.device) and self.everyone.size > 1
