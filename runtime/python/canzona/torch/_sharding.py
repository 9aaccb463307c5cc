"""How a model's parameters are sharded: by DTensor, by FSDP2, or by Megatron's attributes."""

import sys
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.tensor import DTensor

from .._planner import Error
from ._mesh import Mesh

_WRAPPERS = ("_orig_mod", "_checkpoint_wrapped_module")


def unwrap(model: nn.Module) -> nn.Module:
    """The model inside DDP and torch.compile."""
    while isinstance(model, nn.parallel.DistributedDataParallel) or "_orig_mod" in model._modules:
        model = next(model.children())
    return model


def named_parameters(model: nn.Module) -> Iterator[tuple[str, nn.Module, nn.Parameter]]:
    """Every name of every parameter, as in a state dict, with the module that holds it."""
    for prefix, module in model.named_modules(remove_duplicate=False):
        path = [word for word in prefix.split(".") if word and word not in _WRAPPERS]
        for name, parameter in module.named_parameters(recurse=False, remove_duplicate=False):
            yield ".".join([*path, name]), module, parameter


def local(tensor: torch.Tensor) -> torch.Tensor:
    return tensor._local_tensor if isinstance(tensor, DTensor) else tensor


def megatron_state() -> Any:
    """Megatron's parallel_state if the trainer has set it up, else None."""
    state = sys.modules.get("megatron.core.parallel_state")
    return state if state is not None and state.model_parallel_is_initialized() else None


def _lacks_partition(module: nn.Module, parameter: nn.Parameter) -> bool:
    kinds = ("ColumnParallelLinear", "RowParallelLinear", "VocabParallelEmbedding")
    shards = type(module).__module__.startswith("megatron") and type(module).__name__.endswith(kinds)
    if not shards or parameter.ndim < 2 or getattr(parameter, "tensor_model_parallel", False):
        return False
    state = megatron_state()
    return state is not None and state.get_tensor_model_parallel_world_size() > 1


@dataclass
class Shards:
    """The ranks over which the parameters are sharded."""

    index: int = 0
    count: int = 1
    groups: list[dist.ProcessGroup] = field(default_factory=list)  # one after another, they reach all shards
    mesh: Mesh = field(default_factory=lambda: Mesh.read([], {}))
    on_mesh: bool = False  # whether the plan tells FSDP's cuts from those of TP and EP

    @property
    def flags(self) -> dict[str, int]:
        """For the planner."""
        return self.mesh.flags() if self.on_mesh else {"tp": self.count}


def find_shards(model: nn.Module, given: dist.ProcessGroup | None) -> Shards:
    named = [*named_parameters(model)]
    mesh = Mesh.read([(name, p) for name, _, p in named if isinstance(p, DTensor)], fsdp_parameters(model))
    cuts = mesh.dense.listed()
    if given and cuts and tuple(dist.get_process_group_ranks(given)) != cuts[0].ranks:
        raise Error("the DTensors are sharded over other ranks than tp_group; leave it out")
    if cuts:
        return Shards(*mesh.dense.place(), [cut.group for cut in cuts], mesh, not mesh.is_flat)
    group = given
    for name, module, parameter in named:
        if _lacks_partition(module, parameter):
            raise Error(
                f'"{name}" has no partition attributes; Megatron sets them only with perform_initialization=True'
            )
        if group is None and getattr(parameter, "tensor_model_parallel", False):
            if state := megatron_state():
                group = state.get_tensor_model_parallel_group()
            elif dist.is_initialized() and dist.get_world_size() > 1:
                raise Error(
                    f'"{name}" has Megatron\'s partition attributes; say over which ranks, with tp_group='
                )
    return Shards(group.rank(), group.size(), [group], mesh) if group else Shards(mesh=mesh)


def fsdp_modules(model: nn.Module) -> list[Any]:
    return [module for module in model.modules() if hasattr(module, "_get_fsdp_state")]


def fsdp_parameters(model: nn.Module) -> dict[int, Any]:
    """FSDP2's record of each parameter that it manages, by the parameter's id."""
    records: dict[int, Any] = {}
    for module in fsdp_modules(model):
        state = module._get_fsdp_state()
        groups = getattr(state, "_fsdp_param_groups", None) or [state._fsdp_param_group]
        records |= {id(p.sharded_param): p for group in groups if group for p in group.fsdp_params}
    return records
