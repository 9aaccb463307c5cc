"""Leads autograd's gradients into the flat buffer. Nothing leaves the rank before the step, so a loop may do with
its gradients until then whatever it could in one process."""

import weakref
from collections.abc import Callable
from typing import Any

import torch
from torch.distributed.tensor import DTensor

from ..._planner import Error
from .._describe.model import local
from .guesses import Wrappers, looks_like_clipping
from .hooks import WeakHook
from .refusals import FSDP_UNSEEN
from .replicated import Replicated
from .storage import Slot, Storage


def _as_held(parameter: DTensor, grad: DTensor) -> DTensor:
    return (
        grad
        if grad.placements == parameter.placements
        else grad.redistribute(placements=parameter.placements)
    )


def _norm(slot: Slot) -> torch.Tensor:
    norm: torch.Tensor = torch.linalg.vector_norm(slot.local_grad, dtype=torch.float32)
    return norm


class Gradients:
    def __init__(self, storage: Storage, replicated: Replicated, wrappers: Wrappers) -> None:
        self.sync = True
        self._storage = storage
        self._replicated = replicated
        self._wrappers = wrappers
        self._written: set[Slot] = set()  # whose part of the buffer may not be zero
        self._spent: dict[Slot, Callable[[], torch.Tensor | None]] = {}  # what the last step took
        self._kept: list[torch.Tensor] | None = None  # the same, once the trainer wants gradients to last
        self._revived: set[Slot] = set()  # given back as zeros, and not written by autograd since
        self._through_autograd: set[Slot] = set()
        self._witness: tuple[Slot, int, torch.Tensor] | None = None  # a gradient's version and norm

    def attach(self) -> list[Any]:
        """Installs the hooks, and returns their handles. They are the tensors' own, so they outlast a cast."""
        handles: list[Any] = []
        for slot in self._storage.slots:
            is_wider = slot.parameter.dtype != slot.local_grad.dtype
            if is_wider and hasattr(slot.fsdp, "sharded_grad_dtype"):
                slot.parameter.grad_dtype = (
                    torch.float32
                )  # this FSDP2 then delivers it so, and needs one type
                slot.fsdp.reset_sharded_param()
                slot.fsdp._sharded_param_data = slot.padded
            elif is_wider:
                slot.parameter.grad_dtype = None  # any, so that it can be fp32
            if slot.fsdp is None and self._looks_before(slot):
                handles.append(slot.parameter.register_hook(WeakHook(self._before, slot)))
            handles.append(slot.parameter.register_post_accumulate_grad_hook(WeakHook(self._after, slot)))
        return handles

    def _looks_before(self, slot: Slot) -> bool:
        return isinstance(slot.parameter, DTensor) or self._replicated.sums(slot)

    def _before(self, slot: Slot, grad: torch.Tensor | None) -> torch.Tensor | None:
        self._through_autograd.add(slot)
        if isinstance(grad, DTensor) and isinstance(slot.parameter, DTensor):
            return _as_held(slot.parameter, grad)
        return grad if grad is None else self._replicated.complete(slot, grad)

    def _after(self, slot: Slot, parameter: torch.Tensor) -> None:
        """FSDP2 calls this too, on a stream of its own for which the step waits. Its copy is then freed."""
        self._require_known_writer(slot)
        grad = parameter.grad
        self._revived.discard(slot)
        if grad is None or grad.is_sparse or grad.requires_grad:
            return
        if self._wrappers.keep_gradient_of(parameter, slot.local_grad.dtype):
            return
        if slot in self._written and not slot.holds(grad) and slot.grad_is_held():
            return  # the trainer has put an earlier gradient aside, so this one stays out until the step
        if slot.fits():
            self._bind(slot)
            may_witness = slot.fsdp is None and (self._witness is None or self._witness[0] is slot)
            if may_witness and not self._wrappers.average(parameter):  # which would look like clipping
                self._witness = (slot, slot.grad._version, _norm(slot)) if self.sync else None

    def _require_known_writer(self, slot: Slot) -> None:
        """Only FSDP2 gives a DTensor its gradient without autograd."""
        if slot.fsdp is None and slot not in self._through_autograd and isinstance(slot.parameter, DTensor):
            raise Error(FSDP_UNSEEN.format(slot.name))

    def _dense(self, slot: Slot, grad: torch.Tensor) -> torch.Tensor:
        if isinstance(grad, DTensor) and isinstance(slot.parameter, DTensor):
            grad = _as_held(slot.parameter, grad)
        return local(grad).detach().to_dense()

    def _copy(self, slot: Slot) -> None:
        if (grad := slot.parameter.grad) is not None and not slot.holds(grad):
            slot.local_grad.copy_(self._dense(slot, grad))
        self._written.add(slot)

    def _bind(self, slot: Slot) -> None:
        """Makes `grad` the view, with the values of whatever it was."""
        self._storage.require_loaded()
        self._copy(slot)
        slot.parameter.grad = slot.grad

    def _has_gradient(self, slot: Slot) -> bool:
        return slot.parameter.grad is not None

    def pending(self) -> list[Slot]:
        """Those with a gradient that the next step would take."""
        return [s for s in self._storage.slots if self._has_gradient(s) and s not in self._revived]

    def collect(self) -> list[Slot]:
        """Before a step: brings every gradient into the buffer, and returns the slots that have none.

        Zeros that `zero_grad` gave back are none. If a CUDA graph, which runs no hook, has replaced them, the engine
        sees that for itself.
        """
        absent = []
        for slot in self._storage.slots:
            if has_gradient := self._has_gradient(slot):
                self._copy(slot)
            elif slot in self._written:
                slot.local_grad.zero_()
            if slot.fsdp is not None and self._replicated.sums(
                slot
            ):  # FSDP2's gradient passes no earlier hook
                slot.local_grad.copy_(self._replicated.complete(slot, slot.local_grad))
            if has_gradient:
                self._replicated.sample(slot)
            if not has_gradient or slot in self._revived:
                absent.append(slot)
        return absent

    def was_clipped(self) -> bool:
        if self._witness is None:
            return False
        slot, version, norm = self._witness
        if slot.parameter.grad is not slot.grad or slot.grad._version == version:
            return False
        return looks_like_clipping(float(_norm(slot) / norm), slot.local_grad.dtype)

    def spend(self) -> None:
        """After a step, which leaves the buffer at zero."""
        grads = {slot: grad for slot in self._storage.slots if (grad := slot.parameter.grad) is not None}
        self._spent = {slot: weakref.ref(grad) for slot, grad in grads.items()}
        self._kept = None if self._kept is None else [*grads.values()]
        self._written.clear()
        self._forget()

    def _forget(self) -> None:
        for slot in self._storage.slots:
            slot.parameter.grad = None
        self._revived.clear()
        self._witness = None

    def clear(self, set_to_none: bool = True) -> None:
        """Without `set_to_none`, each gradient is the same tensor as before, also one that a step has taken."""
        grads = {slot: slot.parameter.grad for slot in self._storage.slots}
        unused = {s for s, grad in grads.items() if grad is None or s in self._revived}
        spent, self._spent = self._spent, {}
        self._forget()
        for slot, grad in grads.items() if not set_to_none else ():
            if grad is None and slot in spent and (grad := spent[slot]()) is None:
                is_alike = slot.parameter.dtype == slot.local_grad.dtype
                grad = slot.grad if is_alike else torch.zeros_like(slot.parameter)
            if grad is not None:
                slot.parameter.grad = grad = grad.detach() if grad.requires_grad else grad
                grad.zero_()
                self._written.add(slot)
                if slot in unused:
                    self._revived.add(slot)
        self._kept = None if set_to_none else []
