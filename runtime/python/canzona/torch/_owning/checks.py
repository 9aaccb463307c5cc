"""What a step refuses, or warns of, in the loop around it."""

import warnings
from typing import Any

import torch.distributed as dist
from torch import nn
from torch.distributed.tensor import DTensor

from ..._planner import Error
from .._describe.model import Model, local
from . import placement as _placement
from .gradients import Gradients
from .guesses import Wrappers
from .refusals import refuse_megatron_ddp
from .setup import Setup
from .storage import Slot


def refuse_edited_groups(groups: list[dict[str, Any]], members: list[list[Slot]]) -> None:
    if [{*map(id, group["params"])} for group in groups] != [{id(s.parameter) for s in m} for m in members]:
        raise Error(
            "the parameters in param_groups have changed since the optimizer was made, as accelerate changes them "
            "for FSDP2. Optimizer cannot follow that; use canzona.torch.Muon, or make a new one"
        )


def refuse_sharded_since(model: Model, absent: list[Slot]) -> None:
    """Of parameters that have no gradient: sharding may have put others in their places."""
    for slot in absent:
        holder = model.first[id(slot.parameter)].ancestors[0]
        now = holder._parameters.values()
        is_sharded = hasattr(holder, "_is_fsdp_managed_module") or any(isinstance(p, DTensor) for p in now)
        if slot.fsdp is None and is_sharded and not any(p is slot.parameter for p in now):
            raise Error(
                f'"{slot.name}" has been sharded since the optimizer was made. Make it afterwards, or where the '
                "trainer shards the model and swaps the groups' tensors, use canzona.torch.Muon"
            )


class Checks:
    def __init__(
        self, setup: Setup, wrappers: Wrappers, frozen: dict[str, nn.Parameter], found_replicas: bool
    ) -> None:
        """`found_replicas` says that no plan and no group was given."""
        self._setup, self._wrappers, self._frozen = setup, wrappers, frozen
        self._found_replicas = found_replicas
        self._topology = setup.document["topology"]
        self._warned: set[str] = set()
        self._has_stepped = False

    def warn_once(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            warnings.warn(message, RuntimeWarning, stacklevel=5)

    def _before_first_step(self, on_spheres: list[Slot]) -> None:
        _placement.refuse_unseen_pipeline(
            [*self._setup.parameters.values()], self._setup.ranks, self._topology["pp"]
        )
        if self._found_replicas:
            _placement.refuse_smaller_wrapper(self._wrappers, self._topology["dp"])
        if names := [s.name for s in on_spheres if s.data.numel() and not local(s.parameter).any()]:
            self.warn_once(f"hyperball keeps each matrix at its first norm, so these stay at zero: {names}")

    def before_step(self, groups: list[dict[str, Any]], members: list[list[Slot]], clips: bool) -> None:
        refuse_edited_groups(groups, members)
        if not self._has_stepped:
            pairs = zip(groups, members, strict=True)
            self._before_first_step(
                [s for group, slots in pairs if group.get("weight_decay_mode") == "hyperball" for s in slots]
            )
            self._has_stepped = True
        for name, parameter in self._frozen.items():
            if parameter.requires_grad and parameter.grad is not None:
                raise RuntimeError(
                    f'"{name}" was frozen when the optimizer was made, and has a gradient now; make a new one, '
                    "and give it this one's state_dict(), or use canzona.torch.Muon"
                )
        refuse_megatron_ddp([*self._setup.parameters.values()])
        ranks = self._setup.ranks.size
        if ranks > 1:
            self._wrappers.refuse_join()
        if clips and dist.is_initialized() and ranks < dist.get_world_size():
            self.warn_once(
                f"max_grad_norm sees the gradients of {ranks} of {dist.get_world_size()} ranks. If the others "
                "are pipeline stages, each is clipped by its own norm; leave out dp_group=, or pass a plan="
            )

    def advice_on_clipping(self, gradients: Gradients, are_local: bool) -> str | None:
        """It is to be given after the step, which all ranks must reach."""
        if are_local:
            fault = "Without DDP, `grad` is this rank's own until the step, so each rank has clipped by its own norm"
        elif self._topology["pp"] > 1:
            fault = "That sees one pipeline stage only, unless you sum the norm over the stages"
        else:
            return None
        if not gradients.was_clipped():
            return None
        return f"the gradients were scaled in place, as by clip_grad_norm_. {fault}; use the optimizer's max_grad_norm"
