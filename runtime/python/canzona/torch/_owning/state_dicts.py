"""`Optimizer`'s state as PyTorch's state dicts: a rank's part, or the whole."""

import importlib.util
import warnings
from typing import Any

import torch

from ..._planner import Error
from .._describe.settings import Settings, fixed_differences, restored, shared_fields
from .._fields import empty_groups
from .._fields import saved as _saved
from .._fields.state import Fields, Trained
from .._ranks.post import Post
from .._ranks.ranks import Ranks
from .checks import refuse_edited_groups
from .guesses import distributed_checkpoint_call, is_asked_only_for_loading
from .run import Run

CAN_SAVE_PARTS = importlib.util.find_spec("torch.distributed.checkpoint.protocol") is not None


class StateDicts:
    def __init__(self, run: Run, timeout: float, coarse: bool) -> None:
        self._coarse = coarse
        self._run, self._post = run, Post(run.setup.ranks, timeout)
        self._whole: dict[Trained, Fields] | None = None
        self._is_consolidated = False

    def forget(self) -> None:
        """When the state changes."""
        self._whole, self._is_consolidated = None, False

    def layout(self, groups: list[Settings]) -> _saved.Layout:
        names = {id(slot.parameter): slot.name for slot in self._run.storage.slots}
        return [(group["optimizer"], [names[id(p)] for p in group["params"]]) for group in groups]

    def consolidate(self, to: int) -> None:
        self._run.storage.require_loaded()
        ranks = self._run.setup.ranks
        if not 0 <= to < ranks.size:
            raise Error(f"to is {to}, but there are {ranks.size} ranks")
        if self._run.setup.divides_the_model:
            raise Error("no rank has all the parameters under pipeline or expert parallelism; use save()")
        self.forget()
        receiver = ranks.members.index(to) if ranks.members else to
        self._whole = self._run.state.consolidate(self._run.engine(), self._post, receiver)
        self._is_consolidated = True

    def _fields(self) -> tuple[dict[Trained, Fields], bool]:
        """What this caller needs, and whether it is only this rank's part."""
        run, ranks, (by_dcp, full) = self._run, self._run.setup.ranks, distributed_checkpoint_call()
        by_parts = by_dcp and not full  # it saves every rank's part
        if by_parts and ranks.size > 1 and not (CAN_SAVE_PARTS or is_asked_only_for_loading()):
            raise RuntimeError(
                "this PyTorch's torch.distributed.checkpoint would save each rank's part as the whole; upgrade it, "
                "or use save(), full_state_dict=True or canzona.torch.Muon"
            )
        if full and ranks.size > 1 and not self._is_consolidated and not run.setup.divides_the_model:
            everywhere = not full.cpu_offload or ranks.members is None
            to = None if everywhere else (ranks.members or [0]).index(0)
            whole = run.state.consolidate(run.engine(), self._post, to)
            return whole or {slot: {} for slot in run.state.fields}, whole is None
        if self._whole is not None and not by_parts:
            return self._whole, False
        if ranks.size > 1 and (run.averaged.seen or full) and not (by_parts or self._is_consolidated):
            warnings.warn(
                "state_dict() has only this rank's part of the state, though one rank's is often all that is saved. "
                "Call consolidate_state_dict() on all ranks first, use save(), or save every rank's",
                RuntimeWarning,
                stacklevel=4,
            )
        return run.state.export(run.engine()), ranks.size > 1

    def export(self, optimizer: torch.optim.Optimizer) -> dict[str, Any]:
        self._run.storage.require_loaded()
        refuse_edited_groups(optimizer.param_groups, self._run.members)
        fields, is_part = self._fields()
        optimizer.state.update({slot.parameter: dict(values) for slot, values in fields.items()})
        try:
            plain = torch.optim.Optimizer.state_dict(optimizer)
        finally:
            optimizer.state.update(self._run.state.placeholders())
        empty_groups.add_copies(plain["param_groups"])
        # A rank that loads the whole state asks no other, so the parts saved beside it must not either.
        alone = not is_part or self._is_consolidated
        return _saved.label(
            plain, self.layout(optimizer.param_groups), self._run.setup.document["hash"], alone, self._coarse
        )

    def load(self, optimizer: torch.optim.Optimizer, saved: _saved.Saved) -> None:
        run, pairs = self._run, zip(optimizer.param_groups, self._run.members, strict=True)
        run.storage.require_loaded()
        spread = {slot.name: shared_fields(group) for group, slots in pairs for slot in slots}
        post = Post(Ranks(), 0) if saved.is_enough else self._post
        run.state.load(run.engine(), saved.state, saved.fresh, post, spread)
        self.forget()
        both = [*zip(optimizer.param_groups, saved.groups, strict=True)]
        fixed = {key: value for pair in both for key, value in fixed_differences(*pair).items()}
        groups = [restored(*pair) for pair in both]
        numbered = [group | {"params": [*range(len(group["params"]))]} for group in groups]
        torch.optim.Optimizer.load_state_dict(optimizer, {"state": {}, "param_groups": numbered})
        for ours, group in zip(optimizer.param_groups, groups, strict=True):
            ours.update(group)  # PyTorch has put copies in place of the trainer's tensors
        optimizer.state.update(run.state.placeholders())
        if fixed:
            saved.warnings.append(f"the state was saved with {fixed}; this optimizer keeps its own")
        for message in saved.warnings:
            warnings.warn(message, RuntimeWarning, stacklevel=3)
