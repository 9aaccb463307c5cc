"""One plan at work on this rank: the buffers, the hooks and the engine, and a step through them."""

import warnings
import weakref
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import torch

from ..._planner import Error
from .._describe.enums import Group
from .._describe.model import Model, local
from .._describe.settings import Settings, follow_cycled_momentum, own
from .._fields.state import State
from .._ranks.engine import Engine, Transport
from .._ranks.gpu import is_gpu, release_cached_memory
from .._ranks.ranks import Links
from .checks import Checks, refuse_sharded_since
from .gradients import Gradients
from .guesses import Averaged, Wrappers
from .hooks import Readers, remove_all
from .overlap import OverlappedGradients
from .replicated import Replicated
from .rule import Callbacks, Rule
from .setup import Setup
from .storage import TRAINED_BY, Slot, Storage


@dataclass(frozen=True)
class Options:
    """`Optimizer`'s keywords of these names."""

    rule: Rule | None
    transport: Transport
    sum_over_tp: Sequence[str]
    overlap_reduce: bool
    overlap_gather: bool
    averaged: bool | None


@dataclass(frozen=True)
class Scaler:
    """What a GradScaler has left on the optimizer."""

    found_inf: torch.Tensor | None
    scale: torch.Tensor | None


class Run:
    def __init__(
        self,
        model: Model,
        setup: Setup,
        groups: list[Settings],
        options: Options,
        wrappers: Wrappers,
        checks: Checks,
    ) -> None:
        self.setup, self._checks, self._model, self._wrappers = setup, checks, model, wrappers
        self._links = Links.connect(setup.ranks, setup.rank_plan, setup.device, options.transport.timeout)
        for parameter in setup.parameters.values():
            if (previous := TRAINED_BY.get(id(parameter))) is not None:
                previous.detach()
            TRAINED_BY[id(parameter)] = self
        for_nccl = bool(options.transport.registration(setup.ranks, setup.device))
        self.storage = Storage(model, setup.rank_plan, setup.parameters, setup.device, for_nccl)
        self.storage.move_in(model, setup.ranks, self._links, setup.shards.mesh.of)
        slot_of = {id(slot.parameter): slot for slot in self.storage.slots}
        self.members = [[slot_of[id(p)] for p in group["params"]] for group in groups]
        slots = [slot for members in self.members for slot in members]
        self.engine = Engine(
            setup.rank_plan,
            setup.ranks,
            self._links,
            setup.device,
            [(group["optimizer"], own(group["optimizer"], group)) for group in groups],
            {slot.index: number for number, members in enumerate(self.members) for slot in members},
            options.transport,
            [self.storage.parameters, self.storage.gradients],
            options.rule and Callbacks(options.rule, setup.device),
            {  # a group's AdamW half comes after its matrices
                slot.index: number + 1
                for number, members in enumerate(self.members)
                for slot in members
                if setup.rank_plan.tensor(slot.index).has_elementwise_parts
            },
        )
        self.state = State(self.engine(), slots)

        replicated = [slot for slot in slots if setup.is_replicated(slot.index)]
        self._replicated = Replicated(
            model.config, replicated, next(iter(setup.shards.groups), None), options.sum_over_tp
        )
        early = options.overlap_reduce and self._links.has_replicas and not model.fsdp_modules
        self.gradients = (
            OverlappedGradients(self.storage, self._replicated, wrappers, self.engine)
            if early
            else Gradients(self.storage, self._replicated, wrappers)
        )
        self.averaged = Averaged(self._links, not early and not setup.has_expert_ranks, options.averaged)
        # FSDP2 reads its shards before any hook of ours runs.
        self._readers = (
            Readers(model, slots, self.engine) if options.overlap_gather and not model.fsdp_modules else None
        )
        self._handles = self.gradients.attach() + (self._readers.handles if self._readers else [])
        weakref.finalize(self, remove_all, self._handles)

    def detach(self) -> None:
        if self.engine.is_open:
            self.engine().await_parameters(-1)
            self.gradients.clear()
            remove_all(self._handles)
            self.engine.close()
        for key in [key for key, run in TRAINED_BY.items() if run is self]:
            del TRAINED_BY[key]

    def offload(self, weights: bool) -> None:
        self.engine.require_movable()
        if weights:
            self._wrappers.refuse_moving_weights()
        if pending := self.gradients.pending():
            raise Error(f'"{pending[0].name}" has a gradient; call step() or zero_grad() before offload()')
        self.gradients.clear()
        self.engine.offload()
        for module in self._model.fsdp_modules if weights else ():
            module.reshard()
        self.storage.offload(weights)
        release_cached_memory(self.setup.device)

    def reload(self) -> None:
        if self.storage.is_offloaded:
            self.storage.reload()
        if self.engine.is_offloaded:
            self.engine.reload([self.storage.parameters, self.storage.gradients])
            self._find_state()

    def _find_state(self) -> None:
        """At its new addresses. The masters are left alone, for the model may hold other weights just now."""
        moved = {(p.tensor, p.field, p.row, p.col): p for p in self.engine().state(refresh=False)}
        for fields in self.state.fields.values():
            for field, pieces in fields.items():
                pieces[:] = [moved[p.tensor, field, p.row, p.col] for p in pieces]

    def take_parameters(self) -> None:
        """Before the engine changes them: brings every parameter into its buffer, and to rest."""
        self.engine().await_parameters(-1)
        with torch.no_grad():
            for slot in self.storage.slots:
                slot.adopt()

    def _note_changes(self, slots: Iterable[Slot]) -> None:
        """After the engine has changed weights: autograd must refuse graphs that saved the old ones."""
        torch.autograd.graph.increment_version([t for s in slots for t in (s.parameter, local(s.parameter))])

    def show_changes(self, slots: Iterable[Slot]) -> None:
        """Of weights, between steps."""
        self.engine().await_parameters(-1)
        for module in self._model.fsdp_modules:
            module.reshard()  # or it would go on with the weights that it has gathered
        self._note_changes(slots)

    def _follow_scaler(self, scaler: Scaler, averaged: bool) -> float:
        """Returns what is left for the step to divide by."""
        if not averaged or self.setup.ranks.size > self._links.groups[Group.DATA].size():
            raise RuntimeError(
                "GradScaler sees only this rank's gradients, so the ranks would disagree; "
                "use step(loss_scale=), skipped and max_grad_norm"
            )
        if scaler.found_inf:  # clipping by value may have hidden it since
            for slot in self.storage.slots:
                slot.local_grad.fill_(torch.inf)
        return 1.0 if scaler.scale is None else float(scaler.scale)

    def step(
        self, groups: list[Settings], max_norm: float | None, loss_scale: float, scaler: Scaler | None
    ) -> None:
        """Inside `engine.at_work()`."""
        if not loss_scale > 0 or (max_norm is not None and not max_norm > 0):
            raise Error("loss_scale and max_grad_norm must be positive")
        self.storage.require_loaded()
        slots, runtime = self.storage.slots, self.engine()
        self._checks.before_step(groups, self.members, clips=bool(max_norm))
        self.take_parameters()
        for group in groups:
            follow_cycled_momentum(group)
        self.engine.follow([own(group["optimizer"], group) for group in groups])
        with torch.no_grad():
            absent = self.gradients.collect()
            refuse_sharded_since(self._model, absent)
            averaged = self.averaged.check(self.storage.gradient_runs, insist=scaler is not None)
        if scaler:
            loss_scale *= self._follow_scaler(scaler, averaged)
        self._replicated.compare(self.setup.ranks)
        advice = self._checks.advice_on_clipping(self.gradients, self._links.has_replicas and not averaged)
        used = [slot for slot in slots if slot.parameter.grad is not None]
        for slot in absent:
            runtime.gradient_absent(slot.index)
        runtime.step(max_norm or 0.0, loss_scale, averaged)
        self.gradients.spend()
        if self._readers:
            self.engine()  # which forgets the last step's waits
            self._readers.await_compiled()
        else:
            runtime.await_parameters(-1)
        self._note_changes(slots if self.setup.ranks.size > 1 else used)
        if advice:
            self._checks.warn_once(advice)
        if len(absent) == len(slots) and not (used and is_gpu(self.setup.device)) and runtime.report().idle:
            warnings.warn(
                "no parameter has a gradient on any rank, so the step changed nothing", RuntimeWarning, 4
            )
