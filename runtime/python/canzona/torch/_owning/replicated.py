"""Parameters that every TP rank holds whole. The engine needs their gradients to be equal on those ranks."""

from collections.abc import Sequence
from fnmatch import fnmatchcase

import torch
import torch.distributed as dist

from .._ranks.ranks import Ranks, all_gather
from .storage import Slot


def _weight(slot: Slot, config: object, patterns: Sequence[str], ranks: int) -> float | None:
    """The factor on the sum over TP ranks, if their gradients are to be summed. Megatron's rules come with it."""
    if getattr(slot.parameter, "average_gradients_across_tp_domain", False):
        return 1 / ranks
    per_head = getattr(config, "qk_layernorm", False) and (
        "q_layernorm" in slot.name or "k_layernorm" in slot.name
    )
    megatron = (per_head and hasattr(config, "kv_channels")) or getattr(
        slot.parameter, "sequence_parallel", False
    )
    return 1.0 if megatron or any(fnmatchcase(slot.name, pattern) for pattern in patterns) else None


class Replicated:
    def __init__(
        self, config: object, slots: list[Slot], group: dist.ProcessGroup | None, patterns: Sequence[str]
    ) -> None:
        """`slots` are the replicated ones."""
        self._group = group if group and group.size() > 1 else None
        listed = [patterns] if isinstance(patterns, str) else patterns
        self._weights = (
            {slot: _weight(slot, config, listed, self._group.size()) for slot in slots} if self._group else {}
        )
        self._unproven = {
            slot.name for slot in self._weights
        }  # whose gradients have been zero or absent so far
        self._samples: dict[str, torch.Tensor] = {}
        self._step = 1 if self._group else 0  # 0 once all ranks have nothing left to prove

    def sums(self, slot: Slot) -> bool:
        """A DTensor that lies over the TP ranks knows for itself whether its gradient is a part."""
        mesh = getattr(slot.parameter, "device_mesh", None)
        if self._weights.get(slot) is None or mesh is None:
            return self._weights.get(slot) is not None
        return not {*dist.get_process_group_ranks(self._group)} <= {*mesh.mesh.flatten().tolist()}

    def complete(self, slot: Slot, grad: torch.Tensor) -> torch.Tensor:
        """The whole gradient, from this rank's part."""
        if (weight := self._weights.get(slot)) is not None:
            grad = (grad * weight).contiguous()
            dist.all_reduce(grad, group=self._group)
        return grad

    def _is_due(self) -> bool:
        """Comparing waits for the device, so a gradient that stays zero is looked at ever more rarely."""
        return 0 < self._step <= 4 or self._step.bit_count() == 1

    def sample(self, slot: Slot) -> None:
        """Call before this rank's gradient is mixed with other replicas'."""
        if self._is_due() and slot.name in self._unproven and slot.name not in self._samples:
            flat = slot.local_grad.view(-1)
            self._samples[slot.name] = torch.cat(
                [flat[:: max(1, len(flat) // 256) | 1], flat.norm().view(1)]
            ).float()

    def compare(self, ranks: Ranks) -> None:
        """Collective, in every step, until each gradient has been seen to be the same and not zero."""
        is_due, self._step = self._is_due(), self._step + bool(self._step)
        if not is_due:
            return
        mine, self._samples = {name: sample.cpu() for name, sample in self._samples.items()}, {}
        failure = None
        for theirs in all_gather(mine, self._group):
            for name in sorted(mine.keys() & theirs.keys()):
                if (mine[name] - theirs[name])[:-1].norm() > 0.05 * mine[name][:-1].norm() or (
                    (mine[name] - theirs[name])[-1].abs() > 0.05 * mine[name][-1]
                ):
                    failure = failure or (
                        f'"{name}" is replicated over the TP or FSDP ranks, but their gradients for it differ; '
                        "if each computes a part of the gradient, name it in sum_over_tp. If FSDP2 ignores it, "
                        "average its gradient"
                    )
        ranks.raise_together(failure)
        self._unproven -= {name for name, sample in mine.items() if 0 < sample[-1] < torch.inf}
        if not any(ranks.gather(bool(self._unproven))):
            self._step = 0
