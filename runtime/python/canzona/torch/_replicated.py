"""Parameters that every TP rank holds whole. The engine needs their gradients to be equal on those ranks."""

from collections.abc import Sequence
from fnmatch import fnmatchcase

import torch
import torch.distributed as dist
from torch import nn

from ._ranks import all_gather
from ._storage import Slot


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
        self, model: nn.Module, slots: list[Slot], group: dist.ProcessGroup | None, patterns: Sequence[str]
    ) -> None:
        """`slots` are the replicated ones."""
        self._group = group if group and group.size() > 1 else None
        config, listed = getattr(model, "config", None), [patterns] if isinstance(patterns, str) else patterns
        self._weights = (
            {slot: _weight(slot, config, listed, self._group.size()) for slot in slots} if self._group else {}
        )
        self._samples: dict[str, torch.Tensor] | None = {} if self._group else None

    def sums(self, slot: Slot) -> bool:
        return self._weights.get(slot) is not None

    def complete(self, slot: Slot, grad: torch.Tensor) -> torch.Tensor:
        """The whole gradient, from this rank's part."""
        if (weight := self._weights.get(slot)) is not None:
            grad = (grad * weight).contiguous()
            dist.all_reduce(grad, group=self._group)
        return grad

    def sample(self, slot: Slot) -> None:
        """Call before this rank's gradient is mixed with other replicas'."""
        if self._samples is not None and slot in self._weights and slot.name not in self._samples:
            flat = slot.local_grad.view(-1)
            self._samples[slot.name] = flat[:: max(1, len(flat) // 256) | 1].clone()

    def first_disagreement(self) -> str | None:
        """Compares the samples, at the first step only. Returns what is wrong, "" if nothing is, and None later on."""
        if self._samples is None:
            return None
        mine, self._samples = {name: sample.cpu() for name, sample in self._samples.items()}, None
        for theirs in all_gather(mine, self._group):
            for name in sorted(mine.keys() & theirs.keys()):
                if (mine[name] - theirs[name]).norm() > 0.05 * mine[name].norm():
                    return (
                        f'"{name}" is replicated over the TP ranks, but their gradients for it differ; '
                        "if each computes a part of the gradient, name it in sum_over_tp"
                    )
        return ""
