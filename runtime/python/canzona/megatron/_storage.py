# mypy: disable-error-code="import-untyped"
"""The two flat buffers, of which parameters and `main_grad` are true views, as they are of Megatron's.

Trainers free a buffer by resizing its storage, and restore it at another address. Only such views follow that.
"""

from typing import Any

import torch
from megatron.core import fp8_utils
from torch import nn

from .._planner import Error
from ..torch._owning import storage as _owning


def _view(flat: torch.Tensor, offset: int, numel: int, dtype: torch.dtype) -> torch.Tensor:
    """Unlike a slice, it has a version counter of its own."""
    tensor = torch.empty(0, dtype=dtype, device=flat.device)
    return tensor.set_(flat.untyped_storage(), offset // dtype.itemsize, (numel,), (1,))


def is_freed(buffer: torch.Tensor) -> bool:
    return buffer.untyped_storage().nbytes() < buffer.nbytes


def is_quantized(parameter: torch.Tensor) -> bool:
    """One of Transformer Engine's tensors, in fp8 or fp4."""
    return bool(fp8_utils.is_float8tensor(parameter))


class Slot(_owning.Slot):
    def _open_windows(self) -> None:
        self.padded = self.home.view(self.dtype)
        self.data = self.padded[: self.local_grad.numel()].view(self.local_grad.shape)

    def is_in_buffer(self) -> bool:
        return _owning.same_memory(self.parameter, self.data)

    def in_buffer(self) -> torch.Tensor:
        return self.data


class QuantizedSlot(Slot):
    """The buffer has the weights in bf16, and the parameter keeps its own memory."""

    def __post_init__(self) -> None:
        super().__post_init__()
        parameter: Any = self.parameter
        unquantized = getattr(parameter, "get_high_precision_init_val", lambda: None)()
        self.restore(parameter.detach() if unquantized is None else unquantized)
        if unquantized is not None:
            parameter.clear_high_precision_init_val()

    def is_in_buffer(self) -> bool:
        return True


@torch.no_grad()
def requantize(slots: list[QuantizedSlot]) -> None:
    """From the buffer, whole and on every rank, with the calls of Megatron's own Muon."""
    whole = getattr(fp8_utils, "requantize_whole_params_from_high_precision", None)
    for slot in slots:
        parameter = slot.parameter
        if whole and (fp8_utils.is_mxfp8tensor(parameter) or fp8_utils.is_blockwise_float8tensor(parameter)):
            whole([parameter], [slot.data])
        else:
            parameter.data.copy_(slot.data)
            fp8_utils.post_all_gather_processing([parameter])


class _SavedApart(torch.Tensor):
    """A view that is pickled as a copy. torch.save refuses views of one storage that differ in type."""

    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.clone().__reduce_ex__(protocol)

    def __deepcopy__(self, memo: Any) -> Any:
        return self.clone()


def _save_fp32_apart(module: nn.Module, state: dict[str, Any], prefix: str, _metadata: object) -> None:
    for name, parameter in module.named_parameters(prefix.removesuffix("."), recurse=False):
        if parameter.dtype == torch.float32 and type(state.get(name)) is torch.Tensor:
            state[name] = state[name].as_subclass(_SavedApart)


class Storage(_owning.Storage):
    _cut = staticmethod(_view)

    def _slot_class(self, parameter: nn.Parameter) -> type[Slot]:
        return QuantizedSlot if is_quantized(parameter) else Slot

    def keep_savable(self, modules: list[nn.Module]) -> list[Any]:
        """Returns the handles of the hooks that a model of two types needs for that."""
        wide = {id(slot.parameter) for slot in self.slots if slot.dtype == torch.float32}
        holders = [m for m in modules if any(id(p) in wide for p in m.parameters(recurse=False))]
        is_mixed = len(wide) < len(self.slots)
        return [module._register_state_dict_hook(_save_fp32_apart) for module in holders if is_mixed]

    def require_parameters(self) -> None:
        if is_freed(self.parameters):
            raise Error("the parameters' buffer is offloaded; restore it first")

    def require_gradients(self) -> None:
        if is_freed(self.gradients):
            raise Error("the gradients' buffer is offloaded; restore it before the backward pass")
