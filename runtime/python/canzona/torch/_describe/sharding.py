"""How a model's parameters are sharded: by DTensor, by FSDP2, or by Megatron's attributes."""

import sys
from dataclasses import dataclass, field
from typing import Any

import torch.distributed as dist
from torch import nn

from ..._planner import Error
from .mesh import Cuts, Mesh, read_cuts
from .model import Model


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
    mesh: Mesh = field(default_factory=Mesh)
    on_mesh: bool = False  # whether the plan tells FSDP's cuts from those of TP and EP

    @property
    def flags(self) -> dict[str, int]:
        """For the planner."""
        return self.mesh.flags() if self.on_mesh else {"tp": self.count}


def _mesh_of(model: Model, trained: set[int]) -> Mesh:
    """Frozen tensors need not fit it. If no trained one is cut, their TP still shows which ranks share a batch."""
    tensors = read_cuts([(named.name, named.parameter) for named in model.first.values()], model.fsdp)
    ours = [found for found in tensors if id(found.tensor) in trained]
    is_cut = any(found.cuts.listed() for found in ours)
    mesh = Mesh.around(ours) if is_cut else Mesh(Cuts(Mesh.around(tensors).dense.tp))
    for found in mesh.take(ours, lambda _: True):
        if found.cuts != Cuts() or not mesh.is_flat:
            raise Error(
                f'"{found.name}" is sharded over other ranks than the rest. Dense tensors need one mesh of FSDP x TP, '
                "and experts one of FSDP x EP x TP over the same ranks, in the same order. canzona.torch.Muon takes "
                "any number of meshes"
            )
    mesh.take(
        [found for found in tensors if id(found.tensor) not in trained], lambda found: found.tensor.ndim > 2
    )
    return mesh


def find_shards(model: Model, trained: set[int], given: dist.ProcessGroup | None) -> Shards:
    mesh = _mesh_of(model, trained)
    cuts = mesh.dense.listed()
    if given and cuts and tuple(dist.get_process_group_ranks(given)) != cuts[0].ranks:
        raise Error("the DTensors are sharded over other ranks than tp_group; leave it out")
    if cuts:
        groups = [cut.group for cut in cuts if cut.group]
        if len(groups) < len(cuts):
            raise Error(
                "Optimizer supports two cuts of one dimension only in FSDP2's order, with a _StridedShard; "
                "use canzona.torch.Muon"
            )
        return Shards(*mesh.dense.place(), groups, mesh, not mesh.is_flat)
    group = given
    for name, module, parameter in ((n.name, n.ancestors[0], n.parameter) for n in model.named):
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
