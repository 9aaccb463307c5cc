"""Notices gradients that the trainer has averaged already, as DDP and FSDP2's replicas do.

It goes by the gradients and not by the wrapper: a pass under DDP's no_sync, or around it, leaves them unequal, and
they are then reduced like any others.
"""

import torch
import torch.distributed as dist

from ._enums import Group
from ._ranks import Links

_RUN = 64  # tensors start at multiples of this, so no run mixes two of them


def _fingerprint(gradients: torch.Tensor) -> torch.Tensor:
    """Differs, but for chance, unless two buffers agree to within the rounding of each run of elements."""
    runs = gradients.view(torch.float32).view(-1, _RUN)
    weights = torch.arange(2, 2 + _RUN, dtype=torch.float32, device=runs.device).log()
    with torch.autocast(runs.device.type, enabled=False):
        bits = torch.mv(runs, weights).view(torch.int32)
    mixed = torch.arange(len(bits), device=runs.device).mul_(1 << 32).add_(bits)
    for _ in range(2):
        mixed.mul_(0x2545F4914F6CDD1D).bitwise_xor_(mixed >> 29)
    return mixed.sum() >> 1


class Averaged:
    """Every decision here rests on what all ranks have agreed."""

    def __init__(self, links: Links, possible: bool) -> None:
        self.seen = False  # whether the trainer has ever been found to average
        self._links = links
        self._possible = possible and Group.DATA in links.groups
        self._steps = 0

    def check(self, gradients: torch.Tensor, insist: bool = False) -> bool:
        """Collective. Until the first such step, it looks only at steps 1, 2, 4, 8 and so on."""
        self._steps += 1
        if not self._possible or not (insist or self.seen or self._steps.bit_count() == 1):
            return False
        mine = _fingerprint(gradients)
        extremes = torch.stack([mine, -mine])
        dist.all_reduce(extremes, dist.ReduceOp.MAX, self._links.groups[Group.DATA])
        spread = (extremes.sum() != 0).int().view(1)
        for group in self._links.span:
            dist.all_reduce(spread, dist.ReduceOp.MAX, group)
        equal = not spread.item()
        self.seen |= equal
        return equal
