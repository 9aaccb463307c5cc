"""Reduction during backward, for loops whose ranks all make the same backward passes."""

import torch

from .._ranks.engine import Engine
from .gradients import Gradients
from .guesses import Wrappers
from .replicated import Replicated
from .storage import Slot, Storage

_CHANGED = (
    'the gradient of "{}" was changed after backward() had begun to reduce it over the ranks. To clip or unscale, use '
    "the optimizer's max_grad_norm or step(loss_scale=). To edit local gradients, or under DDP, turn overlap_reduce off"
)


class OverlappedGradients(Gradients):
    """Tells the engine when each gradient is complete. From then on it is being summed in place."""

    def __init__(
        self,
        storage: Storage,
        replicated: Replicated,
        wrappers: Wrappers,
        engine: Engine,
    ) -> None:
        super().__init__(storage, replicated, wrappers)
        self._engine = engine
        self._versions: dict[Slot, int] = {}  # of each gradient, when autograd last wrote it
        self._marked: set[Slot] = set()
        self._mixed = False  # whether the buffer may hold other ranks' gradients

    def _looks_before(self, slot: Slot) -> bool:
        return True

    def _before(self, slot: Slot, grad: torch.Tensor | None) -> torch.Tensor | None:
        # Two gradients stand for all: model.zero_grad() clears every one.
        first = next(iter(self._versions), slot)
        if slot in self._marked or any(
            s in self._versions and s.parameter.grad is None for s in (slot, first)
        ):
            self._resume()
            self._review()
        return super()._before(slot, grad)

    def _after(self, slot: Slot, parameter: torch.Tensor) -> None:
        self._require_known_writer(slot)
        if parameter.grad is None or slot in self._marked or not slot.fits():
            return
        self._revived.discard(slot)
        self._bind(slot)
        self._versions[slot] = slot.grad._version
        if self.sync:
            self._replicated.sample(slot)
            self._marked.add(slot)
            self._mixed = True
            self._engine.gradient_ready(slot.index)

    def _copy(self, slot: Slot) -> None:
        grad = slot.parameter.grad
        if self._mixed and slot not in self._versions and grad is not None and not slot.holds(grad):
            slot.local_grad.add_(self._dense(slot, grad))  # to what other ranks have contributed
            self._written.add(slot)
        else:
            super()._copy(slot)

    def _review(self) -> None:
        """Takes account of what the trainer did to the gradients since autograd wrote them."""
        if self._versions and all(slot.parameter.grad is None for slot in self._versions):
            self._resume()
            self._storage.gradients.zero_()
            self._start_afresh()
        for slot, version in self._versions.items() if self._mixed else ():
            if slot.parameter.grad is not slot.grad or slot.grad._version != version:
                raise RuntimeError(_CHANGED.format(slot.name))

    def _resume(self) -> None:
        """Before more is added to gradients that are already on their way."""
        if self._marked:
            with self._engine.at_work() as runtime:
                runtime.resume_accumulation()
            self._marked.clear()

    def _has_gradient(self, slot: Slot) -> bool:
        return slot in self._marked or super()._has_gradient(slot)

    def collect(self) -> list[Slot]:
        self._review()
        if self._mixed:  # what this rank has not written is no longer its own to clear
            self._written &= self._versions.keys()
        return super().collect()

    def clear(self, set_to_none: bool = True) -> None:
        self._resume()
        if self._written:  # other ranks' gradients may be anywhere in the buffer
            self._storage.gradients.zero_()
            self._written.clear()
        super().clear(set_to_none)

    def _start_afresh(self) -> None:
        self._versions.clear()
        self._marked.clear()
        self._mixed = False

    def _forget(self) -> None:
        super()._forget()
        self._start_afresh()
