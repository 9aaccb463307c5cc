"""The optimizer. All scheduling and mathematics are in the C++ engine."""

import os
import warnings
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
import torch.distributed as dist
from torch import nn

from .. import _planning
from .._planner import Error
from . import _groups, _live, _saved
from ._averaged import Averaged
from ._checks import Checks
from ._engine import Engine
from ._enums import PARAMETER_DTYPES, Group
from ._gradients import Gradients
from ._hooks import await_before_use, remove_all
from ._overlap import OverlappedGradients
from ._ranks import Links, Ranks
from ._replicated import Replicated
from ._rule import Rule, plan_for
from ._setup import PlanSource, Setup, set_up
from ._sharding import find_shards, fsdp_modules, local, named_parameters, unwrap
from ._state import Fields, State
from ._storage import Slot, Storage
from ._wrappers import Wrappers

_OPTIMIZERS = ("muon", "shampoo", "soap")
# A parameter lives in the buffers of one optimizer at a time. The keys are ids, because a weak reference to a
# DTensor stops Module.to.
_OPTIMIZER_OF: "weakref.WeakValueDictionary[int, Optimizer]" = weakref.WeakValueDictionary()


class Optimizer(torch.optim.Optimizer):
    """Muon, Shampoo or SOAP on a model's matrices, and AdamW on the rest. It averages the gradients over
    the replicas too, unless DDP has done that.

    Make it on every rank, after the model is sharded and on its device.

    Args:
        model: The model, with or without DDP.
        optimizer: "muon" (the default, or the plan's), "shampoo", "soap", or a `Rule`.
        params: Parameters or parameter groups, as for any optimizer. By default, all that require gradients.
        adamw: Settings of AdamW, such as {"lr": 3e-4}.
        max_grad_norm: Clips the global gradient norm. It is an attribute too.
        plan: A plan or its path. By default the model is planned here.
        plan_options: Keywords for `canzona.plan` in that case, such as {"elementwise": ["*router*"]}.
        rename: Maps a parameter's name to its name in the plan.
        dp_group: The replicas. By default, DDP's, or all ranks that hold the same shard.
        tp_group: The shards. By default, found from DTensors or from Megatron.
        sum_over_tp: Name patterns of replicated parameters of whose gradient each TP rank computes a part.
        overlap_reduce: Reduces gradients during backward. Outside `no_sync`, all ranks must then make the same
            backward passes, over the same parameters, and leave `grad` alone until the step.
        overlap_gather: Lets the next forward pass start while parameters still arrive; see `synchronize`.
        gathers_ahead: With `overlap_gather`, gathers start only this many buckets before the one in use.
            All ranks must then call the same modules, and `synchronize`, at the same points.
            With 0, the step starts them all.
        wire: torch.bfloat16 halves the bytes of gradients and updates in transit.
        tp_wire: The same between shards and hosts alone, in place of `wire`.
        timeout: Seconds to wait for another rank.
        **settings: Settings of the matrix optimizer, such as lr. `weight_decay` is AdamW's too.
    """

    def __init__(
        self,
        model: nn.Module,
        optimizer: str | Rule | None = None,
        *,
        params: Iterable[Any] | None = None,
        adamw: Mapping[str, Any] | None = None,
        max_grad_norm: float | None = None,
        plan: PlanSource | None = None,
        plan_options: Mapping[str, Any] | None = None,
        rename: Callable[[str], str] = str,
        dp_group: dist.ProcessGroup | None = None,
        tp_group: dist.ProcessGroup | None = None,
        sum_over_tp: Sequence[str] = (),
        overlap_reduce: bool = False,
        overlap_gather: bool = False,
        gathers_ahead: int = 0,
        wire: torch.dtype = torch.float32,
        tp_wire: torch.dtype | None = None,
        timeout: float = 600.0,
        **settings: Any,
    ) -> None:
        if not isinstance(model, nn.Module):
            raise TypeError("pass the model itself; give parameters or groups as params=")
        if plan is not None and plan_options:
            raise Error("plan_options are for planning here, so they cannot go with plan=")
        for keyword, dtype in (("wire", wire), ("tp_wire", tp_wire or wire)):
            if dtype not in PARAMETER_DTYPES:
                raise Error(f"{keyword} is {dtype}; it must be torch.float32 or torch.bfloat16")
        rule = optimizer if isinstance(optimizer, Rule) else None
        name = rule.name if rule else str(optimizer or "muon").lower()
        if not rule and name not in _OPTIMIZERS:
            raise Error(f'optimizer is "{optimizer}"; choose from {", ".join(_OPTIMIZERS)}')
        model = unwrap(model)
        groups = _groups.listed_groups(model.parameters() if params is None else params)
        listed = [p for group in groups for p in group["params"]]
        trained = [p for p in listed if p.requires_grad and p.numel()]
        shards = find_shards(model, tp_group)
        options = {
            "optimizer": name,
            "set": _groups.planned_settings(name, settings) if plan is None else {},
            **(plan_options or {}),
        }
        make_plan = partial(plan_for, rule, **options) if rule else partial(_planning.plan, **options)
        wrappers, adamw_only = Wrappers(trained), _groups.adamw_only(groups)
        setup = set_up(model, trained, adamw_only, plan, make_plan, dp_group, wrappers, shards, rename)
        planned = setup.document["options"]
        if optimizer is not None and name != planned["optimizer"]:
            raise Error(f"the plan is for {planned['optimizer']}, not {name}")

        name = planned["optimizer"]
        defaults = _groups.complete(name, planned["settings"] | settings)
        is_matrix = {id(p): setup.rank_plan.tensor(index).is_matrix for index, p in setup.parameters.items()}
        adamw = _groups.adamw_settings({**settings, "adamw": adamw})
        self._split = partial(_groups.split_groups, groups, optimizer=name, defaults=defaults, adamw=adamw)
        self._sealed = False
        super().__init__(self._split(is_matrix), {})
        self._sealed = True
        self.defaults = defaults
        self.max_grad_norm = max_grad_norm
        self.plan: _planning.Plan = setup.plan
        self._setup = setup
        frozen = {id(p) for p in listed if not p.requires_grad}
        self._frozen = {key: p for key, _, p in named_parameters(model) if id(p) in frozen}
        self._checks = Checks(setup, wrappers, self._frozen, found_replicas=plan is None and dp_group is None)
        self._fsdp_modules = fsdp_modules(model)
        self._whole: dict[Slot, Fields] | None = None
        self._is_consolidated = self._has_stepped = False
        self._links = Links.connect(setup.ranks, setup.rank_plan, setup.device, timeout)
        self._start(model, setup, wire, timeout, tp_wire, gathers_ahead, rule)

        replicated = [slot for slot in self._slots if setup.is_replicated(slot.index)]
        self._replicated = Replicated(model, replicated, next(iter(shards.groups), None), sum_over_tp)
        early = overlap_reduce and self._links.has_replicas and not self._fsdp_modules
        self._gradients = (
            OverlappedGradients(self._storage, self._replicated, wrappers, self._engine)
            if early
            else Gradients(self._storage, self._replicated, wrappers)
        )
        self._averaged = Averaged(self._links, possible=not early and not setup.has_expert_ranks)
        # FSDP2 reads its shards before any hook of ours runs.
        self._overlap = overlap_gather and not self._fsdp_modules
        self._handles = self._gradients.attach() + (
            await_before_use(model, self._slots, self._engine.await_parameters) if self._overlap else []
        )
        weakref.finalize(self, remove_all, self._handles)

    def _start(self, model: nn.Module, setup: Setup, *options: Any) -> None:
        for parameter in setup.parameters.values():
            if (previous := _OPTIMIZER_OF.get(id(parameter))) is not None:
                previous._detach()
            _OPTIMIZER_OF[id(parameter)] = self
        self._storage = Storage(model, setup.rank_plan, setup.parameters, setup.device)
        self._storage.move_in(model, setup.ranks, self._links)
        slot_of = {id(slot.parameter): slot for slot in self._storage.slots}
        self._members = [[slot_of[id(p)] for p in group["params"]] for group in self.param_groups]
        self._slots = [slot for members in self._members for slot in members]
        group_of = {slot.index: number for number, members in enumerate(self._members) for slot in members}
        self._sent = _groups.Sent(self.param_groups)
        self._engine = Engine(setup, self._links, self._storage, self._sent.settings, group_of, *options)
        # The state is in the engine, but PyTorch's checkpoint helpers look here for the names of its fields.
        self._state = State(self._engine(), self._slots)
        self.state.update(self._state.placeholders())

    def _detach(self) -> None:
        if self._engine.is_open:
            self.synchronize()
            self._gradients.clear()
            remove_all(self._handles)
            self._engine.close()

    def _take_parameters(self) -> None:
        """Before the engine changes them: brings every parameter into its buffer, and to rest."""
        self.synchronize()
        self._whole, self._is_consolidated = None, False
        with torch.no_grad():
            for slot in self._slots:
                slot.adopt()

    def _note_changes(self, slots: Iterable[Slot]) -> None:
        """After the engine has changed weights: autograd must refuse graphs that saved the old ones."""
        torch.autograd.graph.increment_version([t for s in slots for t in (s.parameter, local(s.parameter))])
        while message := self._engine().take_warning():
            warnings.warn(message, RuntimeWarning, stacklevel=3)

    def _check_before_step(self, loss_scale: float) -> None:
        if not loss_scale > 0 or (self.max_grad_norm is not None and not self.max_grad_norm > 0):
            raise Error("loss_scale and max_grad_norm must be positive")
        if not self._has_stepped:
            pairs = zip(self.param_groups, self._members, strict=True)
            self._checks.before_first_step(
                [s for group, slots in pairs if group.get("weight_decay_mode") == "hyperball" for s in slots]
            )
        self._checks.before_step(clips=bool(self.max_grad_norm))

    @property
    def _step_supports_amp_scaling(self) -> bool:
        """So that step() learns of a GradScaler. Lightning, which asks too, would refuse to clip."""
        return self._setup.ranks.size > 1 and any(_live.callers_in("torch.amp"))

    def _follow_scaler(self, averaged: bool, present: Iterable[Slot]) -> float:
        """Returns what a GradScaler has left for the step to divide by."""
        if not averaged or self._setup.ranks.size > self._links.groups[Group.DATA].size():
            raise RuntimeError(
                "GradScaler sees only this rank's gradients, so the ranks would disagree; "
                "use step(loss_scale=), skipped and max_grad_norm"
            )
        if getattr(self, "found_inf", False):  # clipping by value may have hidden it since
            for slot in present:
                slot.local_grad.fill_(torch.inf)
        scale = getattr(self, "grad_scale", None)
        return 1.0 if scale is None else float(scale)

    def step(self, closure: Callable[[], Any] | None = None, *, loss_scale: float = 1.0) -> Any:
        """Updates the model on all ranks, unless any gradient is inf or NaN. Afterwards every `grad` is None.

        `loss_scale` is the factor by which the loss was multiplied.
        """
        with torch.enable_grad():
            loss = closure() if closure is not None else None
        self._check_before_step(loss_scale)
        self._take_parameters()
        runtime, has_scaler = self._engine(), hasattr(self, "found_inf")
        self._sent.update(runtime, self.param_groups)
        self._state.follow(runtime, self.state)
        with torch.no_grad():
            absent = self._gradients.collect()
            averaged = self._averaged.check(self._storage.gradients, insist=has_scaler)
        if has_scaler:
            loss_scale *= self._follow_scaler(averaged, {*self._slots} - {*absent})
        if (disagreement := self._replicated.first_disagreement()) is not None:
            self._setup.ranks.raise_together(disagreement)
        advice = self._checks.advice_on_clipping(self._gradients, self._links.has_replicas and not averaged)
        for slot in absent:
            runtime.gradient_absent(slot.index)
        runtime.step(self.max_grad_norm or 0.0, loss_scale, averaged)
        self._has_stepped = True
        self._gradients.spend()
        if not self._overlap:
            self.synchronize()
        self._note_changes(self._slots if self._setup.ranks.size > 1 else {*self._slots} - {*absent})
        if advice:
            self._checks.warn_once(advice)
        if len(absent) == len(self._slots) and runtime.report().idle:
            warnings.warn(
                "no parameter has a gradient on any rank, so the step changed nothing", RuntimeWarning, 3
            )
        return loss

    def zero_grad(self, set_to_none: bool = True) -> None:
        self._engine()
        self._gradients.clear(set_to_none)
        for parameter in self._frozen.values():
            parameter.grad = None

    @contextmanager
    def no_sync(self) -> Iterator[None]:
        """Backward passes in this block only add to this rank's gradients. Without `overlap_reduce`, all do."""
        before, self._gradients.sync = self._gradients.sync, False
        try:
            yield
        finally:
            self._gradients.sync = before

    def synchronize(self) -> None:
        """With `overlap_gather`, call this before reading a parameter outside its module's forward or `state_dict`."""
        self._engine().await_parameters(-1)

    def scale_rows(self, factors: Mapping[nn.Parameter, torch.Tensor]) -> None:
        """On all ranks, between steps: multiplies rows of weights, and of their fp32 masters, as QK-clip does.

        Each parameter has a factor for each head, or for any other equal runs of the whole tensor's rows.
        """
        slot_of, tensors = (
            {id(s.parameter): s for s in self._slots},
            self._setup.document["manifest"]["tensors"],
        )
        scales = {}
        for parameter, given in factors.items():
            if (slot := slot_of.get(id(parameter))) is None:
                raise Error("scale_rows takes only parameters that this optimizer trains")
            rows, values = tensors[slot.index]["shape"][0], torch.as_tensor(given).detach().flatten()
            if not len(values) or rows % len(values):
                raise Error(f'{len(values)} factors do not divide the {rows} rows of "{slot.name}"')
            scales[slot.index] = values.repeat_interleave(rows // len(values)).tolist()
        self._take_parameters()
        self._engine().scale_rows(sorted(scales.items()))
        self._show_changes(slot_of[id(parameter)] for parameter in factors)

    def _show_changes(self, slots: Iterable[Slot]) -> None:
        self.synchronize()
        for module in self._fsdp_modules:
            module.reshard()  # or it would go on with the weights that it has gathered
        self._note_changes(slots)

    @property
    def grad_norm(self) -> float:
        """The last step's global gradient norm, before clipping. On a GPU this waits for the step."""
        return self._engine().report().gradient_norm

    @property
    def skipped(self) -> bool:
        """Whether the last step met inf, NaN or an overflow on any rank, and so changed nothing."""
        return self._engine().report().skipped

    def save(self, folder: str | os.PathLike[str]) -> None:
        """On all ranks: writes the trained weights, the state and the groups' settings, for `load` on any topology."""
        note = _groups.write_note(self.param_groups, self._members, self._setup.ranks)
        self.synchronize()
        self._state.follow(self._engine(), self.state)
        with torch.no_grad(), self._storage.showing_the_model():
            self._engine().save(os.fspath(folder), note)
        self._note_changes([])

    def load(self, folder: str | os.PathLike[str]) -> None:
        self._take_parameters()
        _groups.apply_note(self._engine().load(os.fspath(folder)), self.param_groups, self._members)
        self.state.update(self._state.placeholders())
        self._show_changes(self._slots)

    def consolidate_state_dict(self, to: int = 0) -> None:
        """On all ranks: until the next step, `state_dict()` on rank `to` is whole, and loads on any topology."""
        ranks = self._setup.ranks
        if not 0 <= to < ranks.size:
            raise Error(f"to is {to}, but there are {ranks.size} ranks")
        if self._setup.divides_the_model:
            raise Error("no rank has all the parameters under pipeline or expert parallelism; use save()")
        self._state.follow(self._engine(), self.state)
        wanted = ranks.rank == (ranks.members.index(to) if ranks.members else to)
        self._whole = self._state.consolidate(self._engine(), ranks, wanted)
        self._is_consolidated = True

    def _layout(self, groups: list[_groups.Settings]) -> _saved.Layout:
        names = {id(slot.parameter): slot.name for slot in self._slots}
        return [(group["optimizer"], [names[id(p)] for p in group["params"]]) for group in groups]

    def _layout_by_manifest(self) -> _saved.Layout:
        patterns = {key: self._setup.document["options"][key] for key in ("matrix", "elementwise")}
        tensors = _planning.manifest({"tensors": self._setup.described}, **patterns)["tensors"]
        matrices = {entry["name"] for entry in tensors if entry["update"] == "matrix"}
        return self._layout(self._split({id(slot.parameter): slot.name in matrices for slot in self._slots}))

    def state_dict(self) -> dict[str, Any]:
        """A copy, on the CPU, of this rank's part of the state; see `consolidate_state_dict` for the whole."""
        self._state.follow(self._engine(), self.state)
        ranks, (by_dcp, full) = self._setup.ranks, _saved.distributed_checkpoint_call()
        by_parts = by_dcp and not full  # it saves every rank's part
        state = None if by_parts else self._whole
        gathers = full and ranks.size > 1 and not self._is_consolidated and not self._setup.divides_the_model
        if gathers:
            state = self._state.consolidate(
                self._engine(), ranks, not full.cpu_offload or dist.get_rank() == 0
            )
        is_part = state is None and ranks.size > 1
        if is_part and (self._averaged.seen or full) and not (by_parts or gathers or self._is_consolidated):
            warnings.warn(
                "state_dict() has only this rank's part of the state, though one rank's is often all that is saved. "
                "Call consolidate_state_dict() on all ranks first, use save(), or save every rank's",
                RuntimeWarning,
                stacklevel=2,
            )
        state = state or self._state.export(self._engine(), is_part)
        self.state.update({slot.parameter: dict(fields) for slot, fields in state.items()})
        try:
            plain = super().state_dict()
        finally:
            self.state.update(self._state.placeholders())
        # A rank that loads the whole state asks no other, so the parts saved beside it must not either.
        alone = not is_part or self._is_consolidated
        return _saved.label(plain, self._layout(self.param_groups), self._setup.document["hash"], alone)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """On all ranks: takes a whole state, or each rank's own part. Tensors that it lacks start afresh."""
        layout = self._layout(self.param_groups)
        saved = _saved.match(state_dict, layout, self._layout_by_manifest, self._setup.document["hash"])
        pairs = zip(self.param_groups, self._members, strict=True)
        spread = {slot.name: _groups.shared_fields(group) for group, slots in pairs for slot in slots}
        helpers = Ranks() if saved.is_enough else self._setup.ranks
        self._state.load(self._engine(), saved.state, saved.fresh, helpers, spread)
        self._whole, self._is_consolidated = None, False
        both = [*zip(self.param_groups, saved.groups, strict=True)]
        fixed = {key: value for pair in both for key, value in _groups.fixed_differences(*pair).items()}
        groups = [_groups.restored(*pair) for pair in both]
        numbered = [group | {"params": [*range(len(group["params"]))]} for group in groups]
        super().load_state_dict({"state": {}, "param_groups": numbered})
        for ours, group in zip(self.param_groups, groups, strict=True):
            ours.update(group)  # PyTorch has put copies in place of the trainer's tensors
        self.state.update(self._state.placeholders())
        if fixed:
            saved.warnings.append(f"the state was saved with {fixed}; this optimizer keeps its own")
        for message in saved.warnings:
            warnings.warn(message, RuntimeWarning, stacklevel=2)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        if self._sealed:
            raise RuntimeError("the plan fixes the parameters; give all groups at the start, as params=")
        super().add_param_group(param_group)

    def __getstate__(self) -> dict[str, Any]:
        raise TypeError("a canzona optimizer cannot be copied or pickled; use state_dict() or save()")
