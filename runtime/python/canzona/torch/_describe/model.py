"""A model, read once. All else takes this in its place."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from operator import attrgetter
from typing import Any

import torch
from torch import nn
from torch.distributed.tensor import DTensor

from ..._planner import Error

_WRAPPERS = ("_orig_mod", "_checkpoint_wrapped_module")


def local(tensor: torch.Tensor) -> torch.Tensor:
    return tensor._local_tensor if isinstance(tensor, DTensor) else tensor


def locals_of(tensors: Sequence[torch.Tensor]) -> Sequence[torch.Tensor]:
    """With no line of Python for each, unless only some are DTensors."""
    sharded = {issubclass(kind, DTensor) for kind in {*map(type, tensors)}}
    if len(sharded) > 1:
        return [*map(local, tensors)]
    return [*map(attrgetter("_local_tensor"), tensors)] if True in sharded else tensors


def all_on(device: torch.device, tensors: Sequence[torch.Tensor]) -> bool:
    if device.type == "cpu":
        return all(map(attrgetter("is_cpu"), tensors))
    return {*map(torch.Tensor.get_device, tensors)} <= {device.index}


def is_flattened(tensor: torch.Tensor) -> bool:
    """By the first FSDP."""
    return hasattr(tensor, "_is_flat_param") or getattr(tensor, "_fsdp_flattened", False)


def unwrap(model: nn.Module) -> nn.Module:
    """The model inside DDP and torch.compile."""
    while isinstance(model, nn.parallel.DistributedDataParallel) or "_orig_mod" in model._modules:
        model = next(model.children())
    return model


@dataclass(frozen=True)
class Named:
    name: str  # as in a state dict
    parameter: nn.Parameter
    ancestors: list[nn.Module]  # from the module that holds it, up to the model

    @property
    def owner(self) -> nn.Module:
        """The module whose weight it is, or from which a parametrization makes that weight."""
        is_original = isinstance(self.ancestors[0], nn.utils.parametrize.ParametrizationList)
        return self.ancestors[2 if is_original and len(self.ancestors) > 2 else 0]


def _walk(module: nn.Module, path: list[str], above: list[nn.Module]) -> Iterator[Named]:
    ancestors = [module, *above]
    for name, parameter in module.named_parameters(recurse=False, remove_duplicate=False):
        yield Named(".".join([*path, name]), parameter, ancestors)
    for name, child in module._modules.items():
        if child is not None:
            yield from _walk(child, path if name in _WRAPPERS else [*path, name], ancestors)


def _fsdp_records(modules: list[Any]) -> dict[int, Any]:
    """Loading may have replaced a parameter, of which its record learns only at the first forward pass."""
    records = {}
    for module in modules:
        state = module._get_fsdp_state()
        for group in getattr(state, "_fsdp_param_groups", None) or [state._fsdp_param_group]:
            for record in group.fsdp_params if group else ():
                present = getattr(record._module_info.module, record._module_info.param_name)
                is_sharded = record.sharded_state.name == "SHARDED"
                records[id(present if is_sharded else record.sharded_param)] = record
    return records


class Model:
    def __init__(self, model: nn.Module) -> None:
        root = unwrap(model)
        self.named = [*_walk(root, [], [])]  # every name of every parameter
        self.buffers = dict(root.named_buffers())
        self.config = getattr(root, "config", None)
        self.head: Any = getattr(root, "get_output_embeddings", lambda: None)()
        self.tp_plan = getattr(root, "_tp_plan", None)
        self.ddp_ignores = set(getattr(root, "_ddp_params_and_buffers_to_ignore", ()))
        self.modules = [*root.modules()]
        self.fsdp_modules: list[Any] = [
            module for module in self.modules if hasattr(module, "_get_fsdp_state")
        ]
        self.fsdp = _fsdp_records(self.fsdp_modules)  # FSDP2's record of each parameter, by its id
        self.first: dict[int, Named] = {}  # of each parameter, by its id
        for named in self.named:
            self.first.setdefault(id(named.parameter), named)

    def ignored_by_ddp(self) -> dict[int, str]:
        """The names of the tensors that each rank keeps to itself, by their ids."""
        tensors = {named.name: named.parameter for named in self.named} | self.buffers
        return {id(tensor): name for name, tensor in tensors.items() if name in self.ddp_ignores}


def device_of(parameters: Iterable[torch.Tensor]) -> torch.device:
    devices = {local(parameter).device for parameter in parameters}
    if not devices:
        raise Error("the model has no parameter to train")
    if len(devices) > 1 or next(iter(devices)).type not in ("cpu", "cuda"):
        raise Error(
            f"the parameters are on {', '.join(sorted(map(str, devices)))}; put them on the CPU or on one GPU first"
        )
    return devices.pop()
