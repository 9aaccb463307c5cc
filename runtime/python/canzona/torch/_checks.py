"""What a step refuses, or warns of, in the loop around it."""

import warnings

import torch.distributed as dist
from torch import nn

from . import _placement
from ._gradients import Gradients
from ._refusals import refuse_megatron_ddp
from ._setup import Setup
from ._sharding import local
from ._storage import Slot
from ._wrappers import Wrappers


class Checks:
    def __init__(
        self, setup: Setup, wrappers: Wrappers, frozen: dict[str, nn.Parameter], found_replicas: bool
    ) -> None:
        """`found_replicas` says that no plan and no group was given."""
        self._setup, self._wrappers, self._frozen = setup, wrappers, frozen
        self._found_replicas = found_replicas
        self._topology = setup.document["topology"]
        self._warned: set[str] = set()

    def warn_once(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            warnings.warn(message, RuntimeWarning, stacklevel=4)

    def before_first_step(self, on_spheres: list[Slot]) -> None:
        _placement.refuse_unseen_pipeline(
            [*self._setup.parameters.values()], self._setup.ranks, self._topology["pp"]
        )
        if self._found_replicas:
            _placement.refuse_smaller_wrapper(self._wrappers, self._topology["dp"])
        if names := [s.name for s in on_spheres if s.data.numel() and not local(s.parameter).any()]:
            self.warn_once(f"hyperball keeps each matrix at its first norm, so these stay at zero: {names}")

    def before_step(self, clips: bool) -> None:
        for name, parameter in self._frozen.items():
            if parameter.requires_grad and parameter.grad is not None:
                raise RuntimeError(
                    f'"{name}" was frozen when the optimizer was made, and has a gradient now; make a new one, '
                    "and give it this one's state_dict()"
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
