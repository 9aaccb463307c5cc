# mypy: disable-error-code="import-untyped"
"""Leads gradients into `main_grad`, and reduces them where Megatron's own wrapper would.

After `finish`, each rank has the sum over its replicas in the slices that it owns. TP ranks own the same slices, so
`finalize_model_grads` can make its sums over them as it does for Megatron's distributed optimizer. The one sum that
both would make is that of tied embeddings over the stages, and the engine's is the cheaper one.
"""

from collections import Counter
from collections.abc import Iterable
from functools import partial
from typing import Any

import torch
from megatron.core.rerun_state_machine import get_rerun_state_machine

from ..torch._describe.model import Model
from ..torch._owning.hooks import WeakHook
from ..torch._owning.storage import Slot
from . import _graphs, _options
from ._engine import Engine
from ._storage import Storage, is_freed


def _marked_as(slots: list[Slot], mark: str) -> set[Slot]:
    return {slot for slot in slots if getattr(slot.parameter, mark, False)}


class MainGradients:
    def __init__(self, storage: Storage, engine: Engine, config: Any, ddp_config: Any, is_tied: bool) -> None:
        """`is_tied` says whether this stage shares its embedding with others."""
        self.accumulating: set[Slot] = set()  # those under no_sync
        self._storage, self._engine, self._config = storage, engine, ddp_config
        self._tied = _marked_as(storage.slots, "shared_embedding") if is_tied else set()
        self._late: set[Slot] = set()  # those that get more gradient after their backward pass
        if config.defer_embedding_wgrad_compute:
            self._late = _marked_as(storage.slots, "is_embedding_or_output_parameter")
        self._has_graphs = _graphs.are_used(config)
        # A replay of these graphs adds to main_grad as the capture did, but does not say so again.
        self._keeps_marks = getattr(config, "cuda_graph_impl", None) == "transformer_engine"
        self._marked: set[Slot] = set()
        self._is_reduced = False
        self._is_stale = False  # whether the slices of other ranks still hold what was sent to them
        self._zero_at: dict[Slot, int] = {}  # the version of each gradient that is known to be zero
        # Recomputation and shared layers deliver a gradient in several parts. The first step shows how many.
        self._arrivals: Counter[Slot] = Counter()
        self._expected: Counter[Slot] = Counter()
        self._expose(storage.slots)

    def attach(self, model: Model) -> list[Any]:
        """Installs the hooks, and returns the handles of those that have any."""
        delayed = _marked_as(self._storage.slots, "skip_backward_post_hook")  # under delay_wgrad_compute
        for slot in delayed:
            holders = {m for n in model.named if n.parameter is slot.parameter for m in n.ancestors}
            callers: list[Any] = [
                m for m in holders if hasattr(m, "register_wgrad_accumulation_and_reduce_hooks")
            ]
            if not callers:
                _options.refuse(
                    [f'"{slot.name}" gets its gradient late, but no module offers a hook for that']
                )
            for module in callers:
                module.register_wgrad_accumulation_and_reduce_hooks(WeakHook(self._arrive, slot))
        prompt = [slot for slot in self._storage.slots if slot not in delayed]
        return [s.parameter.register_post_accumulate_grad_hook(WeakHook(self._arrive, s)) for s in prompt]

    def _expose(self, slots: Iterable[Slot]) -> None:
        for slot in slots:
            marks = vars(slot.parameter)
            is_added = self._keeps_marks and marks.get("grad_added_to_main_grad", False)
            marks.update(main_grad=slot.local_grad, grad_added_to_main_grad=is_added)

    def _arrive(self, slot: Slot, *_: object) -> None:
        if self._has_graphs and _graphs.is_capturing():
            return
        parameter: Any = slot.parameter
        place = getattr(parameter, "main_grad", None)
        if place is not None and place.data_ptr() != slot.local_grad.data_ptr():
            return  # the model has a newer wrapper, whose hook needs the gradient
        self._storage.require_gradients()
        if slot in self._marked:
            raise RuntimeError(
                f'more gradient came for "{slot.name}" after its reduction had begun. With overlap_grad_reduce, run '
                "every micro-batch but the last under no_sync, as Megatron's schedules do with config.no_sync_func"
            )
        if self._is_stale and parameter.grad_added_to_main_grad:
            raise RuntimeError(
                f'a fused kernel added to the gradient of "{slot.name}" after finish_grad_sync. Run a backward '
                "pass before that call, or its forward pass after it"
            )
        self._resume()
        self._zero_at.clear()
        # A fused kernel has added its part already, and returns memory that only zero_out_wgrad makes meaningful.
        counts = not parameter.grad_added_to_main_grad or getattr(parameter, "zero_out_wgrad", False)
        if parameter.grad is not None and counts:
            slot.local_grad.add_(parameter.grad.detach())
        parameter.grad = None
        self._is_reduced = False
        if self._config.overlap_grad_reduce and slot not in self.accumulating:
            self._arrivals[slot] += 1
            if self._arrivals[slot] == self._expected[slot]:
                self.start([slot])

    def before_forward(self) -> None:
        self._storage.require_parameters()
        self._resume()
        for slot in self._tied:
            vars(slot.parameter)["main_grad"] = slot.local_grad

    def start(self, slots: Iterable[Slot]) -> None:
        """These gradients are complete."""
        for slot in () if self._is_reduced else slots:
            if slot not in self._marked and slot not in self._late:
                self._marked.add(slot)
                self._zero_at.clear()
                _graphs.await_replays([slot.parameter])
                self._engine().gradient_ready(slot.index)

    def finish(self) -> None:
        """Collective. The first chunk's call reduces the gradients of all."""
        self._storage.require_gradients()
        if self._is_reduced:
            return
        _graphs.await_replays(slot.parameter for slot in self._storage.slots)
        # This rank's own gradients show which GPU is at fault, but cannot be read once they are on their way.
        if not self._config.overlap_grad_reduce and not self._marked:
            self._validate()
            self._reduce()
        else:
            self._reduce()
            self._validate()
        self._expected = self._expected or self._arrivals.copy()
        self._arrivals.clear()
        self._is_reduced = True
        for slot in self._tied:
            vars(slot.parameter)["main_grad"] = None  # which finalize_model_grads passes over

    def _reduce(self) -> None:
        self._engine().reduce_gradients()
        self._marked.clear()
        self._zero_at.clear()
        self._is_stale = True

    def _resume(self) -> None:
        """Before more is added to reduced gradients, which an ordinary step never does."""
        if self._is_stale:
            self._engine().resume_accumulation()
            self._is_stale = False

    def _validate(self) -> None:
        """Hands the norm to Megatron's rerun state machine, which stops the run or repeats the step."""
        config = self._config
        if not (config.check_for_nan_in_grad or config.check_for_large_grads):
            return
        norms = [torch.linalg.vector_norm(run).float() for run in self._storage.gradient_runs()]
        machine, norm = get_rerun_state_machine(), torch.stack(norms).norm()
        validate = partial(machine.validate_result, result=norm, tolerance=0.001)
        if config.check_for_nan_in_grad:
            validate(
                rejection_func=lambda x: not x.isfinite(), message="inf or NaN in the gradients", fatal=True
            )
        if config.check_for_large_grads:
            is_large = partial(machine.is_unexpectedly_large, threshold=10, context="grads")
            validate(rejection_func=is_large, message="unexpectedly large gradients", fatal=False)

    def scale(self, slots: list[Slot], factor: Any) -> None:
        if self._marked:
            self.finish()
        for slot in slots:
            slot.local_grad.mul_(factor)

    def _settle(self) -> None:
        if self._marked:  # the trainer has dropped a step
            self._reduce()
        self._resume()

    def hand_over(self) -> None:
        """The trainer may now read, write or free the whole buffer."""
        self._settle()
        self._zero_at.clear()

    def zero(self, slots: list[Slot]) -> None:
        self._settle()
        written = [s.local_grad for s in slots if self._zero_at.get(s) != s.local_grad._version]
        if written and not is_freed(self._storage.gradients):
            torch._foreach_zero_(written)
        self._reset(slots)

    def after_step(self) -> None:
        """The step has zeroed all gradients."""
        self._is_stale = False
        if not self._has_graphs:  # a capture writes to them without a trace
            self._zero_at = {slot: slot.local_grad._version for slot in self._storage.slots}
        self._reset(self._storage.slots)

    def _reset(self, slots: Iterable[Slot]) -> None:
        self._arrivals.clear()
        self._is_reduced = False
        self._expose(slots)
