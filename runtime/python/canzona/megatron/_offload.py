"""The buffers and the state, shown as Megatron shows its own to trainers that move them off the GPU."""

from collections.abc import Callable
from typing import Any

import torch

from ..torch._fields import pieces as _pieces
from ._engine import Engine
from ._gradients import MainGradients
from ._storage import Storage, is_freed


def _typed(flat: torch.Tensor, dtypes: set[torch.dtype]) -> torch.Tensor:
    return flat.view(dtypes.pop() if len(dtypes) == 1 else torch.uint8)


class Buffer:
    """As an entry of `DistributedDataParallel.buffers`. There is one, for all chunks and experts."""

    nccl_mem_pool = None  # of Megatron's

    def __init__(self, storage: Storage, engine: Engine, gradients: MainGradients) -> None:
        self._engine, self._gradients = engine, gradients
        self.params = [slot.parameter for slot in storage.slots]
        self._param_data = _typed(storage.parameters, {slot.dtype for slot in storage.slots})
        self._grad_data = _typed(storage.gradients, {slot.local_grad.dtype for slot in storage.slots})
        self.param_data_cpu: torch.Tensor | None = None

    @property
    def param_data(self) -> torch.Tensor:
        """It has bytes if the parameters differ in type."""
        return self._at_rest(self._param_data)

    @property
    def grad_data(self) -> torch.Tensor:
        return self._at_rest(self._grad_data)

    def _at_rest(self, flat: torch.Tensor) -> torch.Tensor:
        """On all ranks. The work on both buffers ends here, since the engine can do none once either is freed."""
        self._engine.await_all()
        self._gradients.hand_over()
        return flat

    def deregister_nccl_mem_pools(self) -> None:
        """The engine does that when it ends, on communicators of its own."""

    def offload_to_cpu(self, move_params: bool = True, move_grads: bool = True) -> None:
        """The gradients are dropped."""
        self._engine.require_movable()
        if move_grads:
            self.grad_data.untyped_storage().resize_(0)
        if move_params and not is_freed(weights := self.param_data):
            if self.param_data_cpu is None:
                self.param_data_cpu = torch.empty_like(weights, device="cpu", pin_memory=weights.is_cuda)
            self.param_data_cpu.copy_(weights)
            weights.untyped_storage().resize_(0)

    def reload_from_cpu(self, move_params: bool = True, move_grads: bool = True) -> None:
        if move_params and self.param_data_cpu is not None and is_freed(weights := self.param_data):
            weights.untyped_storage().resize_(weights.nbytes)
            weights.copy_(self.param_data_cpu, non_blocking=True)
        if move_grads and is_freed(gradients := self.grad_data):
            gradients.untyped_storage().resize_(gradients.nbytes)
            gradients.zero_()


class _Handle(torch.Tensor):
    """Stands for one field of all tensors' state. It has no values, and passes on what trainers do to such."""

    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]
    owner: "Inner"
    field: str

    @property
    def is_cuda(self) -> bool:  # type: ignore[override]
        return not self.owner.engine.is_offloaded

    def to(self, device: Any, non_blocking: bool = False) -> "_Handle":  # type: ignore[override]
        if str(device) == "cpu":
            self.owner.offload()
        else:
            self.owner.engine.bring_back()
        return self

    def zero_(self) -> "_Handle":
        with self.owner.engine.visiting() as runtime:
            for piece in runtime.state():
                if piece.field.rpartition("/")[2].removeprefix("rotated_") == self.field:
                    _pieces.zero(runtime, piece)
        return self


class Inner:
    """As the torch optimizer inside one of Megatron's. Its `state` has one entry, which moves all of the engine's."""

    def __init__(self, engine: Engine, gradients: MainGradients, groups: Callable[[], Any]) -> None:
        self.engine, self._gradients, self._groups = engine, gradients, groups

    @property
    def param_groups(self) -> Any:
        return self._groups()

    @property
    def state(self) -> dict[str, dict[str, torch.Tensor]]:
        handles = {field: torch.empty(0).as_subclass(_Handle) for field in ("step", "exp_avg", "exp_avg_sq")}
        for field, handle in handles.items():
            handle.owner, handle.field = self, field
        return {"canzona": dict(handles)}

    def offload(self) -> None:
        self._gradients.hand_over()
        self.engine.offload()

    def _move_new_state_to_right_device(self) -> None:
        """verl and ms-swift call this, where it exists, to bring the state back."""
        self.engine.bring_back()
