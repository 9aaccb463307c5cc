"""The public class. All scheduling and mathematics are in the C++ engine."""

import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import torch
import torch.distributed as dist
from torch import nn

from ... import _planning
from ..._planner import Error
from ..._planning import PlanSource
from .._describe.enums import PARAMETER_DTYPES
from .._describe.manifest import Told
from .._describe.model import Model, device_of
from .._describe.recipe import find_recipe, require_planned, split_words
from .._describe.settings import adamw_only, complete, listed_groups, planned_settings
from .._fields import empty_groups
from .._fields import saved as _saved
from .._ranks import gpu
from .._ranks.engine import Transport
from . import groups as _groups
from .checks import Checks
from .coarse import finer_than_folder, finer_than_state, parts_in
from .guesses import Wrappers, is_called_by_scaler
from .refusals import require_trainable
from .rule import Rule, plan_for
from .run import Options, Run, Scaler
from .setup import Request, Setup, set_up
from .state_dicts import StateDicts

_OPTIMIZERS = ("muon", "shampoo", "soap")


class Optimizer(torch.optim.Optimizer):
    """Muon, Shampoo or SOAP on a model's matrices, and AdamW on the rest. It averages the gradients over
    the replicas too, unless DDP has done that. Where a trainer or a wrapper does, prefer `Muon`.

    Make it on every rank, after the model is sharded and on its device.

    Args:
        model: The model, with or without DDP.
        optimizer: "muon" (the default, or the plan's), "shampoo", "soap", or a `Rule`.
        params: Parameters or parameter groups, as for any optimizer. By default, all that require gradients.
        recipe: Such as "qwen3.8". It sets Muon's settings, the split and what gets AdamW. Other keywords win.
        adamw: Settings of AdamW, such as {"lr": 3e-4}. With "rule": "lion", Lion takes its place.
        max_grad_norm: Clips the global gradient norm. It is an attribute too.
        plan: A plan or its path. By default the model is planned here.
        plan_options: Keywords for `canzona.plan` in that case, such as {"elementwise": ["*router*"]}.
            A pattern may name a part of a fused tensor, as "*q_proj.weight[gate]" does.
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
        averaged: Whether the gradients reach every step averaged over the replicas, as under DDP. By default
            the step compares them, for which it waits for the device.
        coarse_parts: Finds only the matrices that older checkpoints have. Only torch.distributed.checkpoint needs
            to be told.
        gradient_dtype: With torch.bfloat16, bf16 parameters have bf16 gradients. By default fp32, or the plan's.
        wire: torch.bfloat16 halves the bytes of gradients and updates in transit.
        tp_wire: The same between shards and hosts alone, in place of `wire`.
        nccl_buffers: "registered" or "symmetric" registers the parameters and gradients with NCCL in that way.
        timeout: Seconds to wait for another rank.
        **settings: Settings of the matrix optimizer, such as lr. `weight_decay` is AdamW's too.
    """

    def __init__(
        self,
        model: nn.Module,
        optimizer: str | Rule | None = None,
        *,
        params: Iterable[Any] | None = None,
        recipe: str | None = None,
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
        averaged: bool | None = None,
        coarse_parts: bool = False,
        gradient_dtype: torch.dtype | None = None,
        wire: torch.dtype = torch.float32,
        tp_wire: torch.dtype | None = None,
        nccl_buffers: str | None = None,
        timeout: float = 600.0,
        **settings: Any,
    ) -> None:
        if not isinstance(model, nn.Module):
            raise TypeError("pass the model itself; give parameters or groups as params=")
        if plan is not None and plan_options:
            raise Error("plan_options are for planning here, so they cannot go with plan=")
        transport = Transport(timeout, wire, tp_wire, gathers_ahead, nccl_buffers)
        if gradient_dtype is not None and gradient_dtype not in PARAMETER_DTYPES:
            raise Error(f"gradient_dtype is {gradient_dtype}; it must be torch.float32 or torch.bfloat16")
        gradients = PARAMETER_DTYPES[gradient_dtype] if gradient_dtype else None
        rule = optimizer if isinstance(optimizer, Rule) else None
        name = rule.name if rule else str(optimizer or "muon").lower()
        if not rule and name not in _OPTIMIZERS:
            raise Error(f'optimizer is "{optimizer}"; choose from {", ".join(_OPTIMIZERS)}')
        groups = listed_groups(model.parameters() if params is None else params)
        listed = [p for group in groups for p in group["params"]]
        trained = [p for p in listed if p.requires_grad and p.numel()]
        described = Model(model)
        require_trainable(described, trained)
        stacked = {id(p): bool(g["stacked"]) for g in groups if "stacked" in g for p in g["params"]}
        told = Told({id(p) for p in trained}, adamw_only(groups), stacked, coarse_parts)
        flags: dict[str, Any] = {
            "optimizer": name,
            "recipe": recipe,
            "gradient_dtype": gradients,
            **(plan_options or {}),
        }
        if plan is None:  # the plan must know those that shape the work, such as the size of Shampoo's tiles
            flags["set"] = dict(flags.get("set") or {}) | planned_settings(name, settings)
        make_plan = partial(plan_for, rule, **flags) if rule else partial(_planning.plan, **flags)
        request = Request(plan, make_plan, rename, dp_group, tp_group, "shards" in split_words(flags))
        wrappers = Wrappers(trained)
        with gpu.current(device_of(trained)):
            setup = set_up(described, told, request, wrappers)
        planned = setup.document["options"]
        if optimizer is not None and name != planned["optimizer"]:
            raise Error(f"the plan is for {planned['optimizer']}, not {name}")
        require_planned(find_recipe(recipe), planned)
        if gradients and gradients != (theirs := planned.get("gradient_dtype", "fp32")):
            raise Error(f"the plan is for {theirs} gradients; plan with --gradient-dtype {gradients}")

        defaults = complete(planned["optimizer"], planned["settings"] | settings)
        adamw = _groups.adamw_settings({**settings, "adamw": adamw})
        self._split = partial(
            _groups.split_groups, groups, optimizer=planned["optimizer"], defaults=defaults, adamw=adamw
        )
        infos = {id(p): setup.rank_plan.tensor(index) for index, p in setup.parameters.items()}
        with_parts = {key for key, info in infos.items() if info.has_elementwise_parts}
        super().__init__(self._split({key: info.is_matrix for key, info in infos.items()}, with_parts), {})
        empty_groups.warn_of_several(self.param_groups)
        self.defaults = defaults
        self.max_grad_norm = max_grad_norm
        self._frozen = {
            described.first[id(p)].name: p for p in listed if not p.requires_grad and id(p) in described.first
        }
        options = Options(rule, transport, sum_over_tp, overlap_reduce, overlap_gather, averaged)
        self._origin = (described, told, request, wrappers, options)
        self._start(setup)

    def _start(self, setup: Setup) -> None:
        model, told, request, wrappers, options = self._origin
        checks = Checks(setup, wrappers, self._frozen, request.plan is None and request.dp_group is None)
        with gpu.current(setup.device):
            self._run = Run(model, setup, self.param_groups, options, wrappers, checks)
        self._state_dicts = StateDicts(self._run, options.transport.timeout, told.coarse)
        self.plan: _planning.Plan = setup.plan
        # The state is in the engine, but PyTorch's checkpoint helpers look here for the names of its fields.
        self.state.update(self._run.state.placeholders())

    def _go_on_coarsely(self, finer: set[str]) -> None:
        """Collective. Plans anew, if `coarse_parts` gives any of these tensors other matrices."""
        model, told, request, wrappers, options = self._origin
        if request.plan is not None or told.coarse or not finer:
            return
        told = replace(told, coarse=True)
        setup = set_up(model, told, request, wrappers)
        now, then = parts_in(self._run.setup.document), parts_in(setup.document)
        if now.keys() == then.keys() and (
            names := [name for name in now if name in finer and now[name] != then[name]]
        ):
            self._origin = (model, told, request, wrappers, options)
            self._start(setup)
            warnings.warn(
                f"these tensors were saved as fewer matrices, and go on as such: {names[:8]}",
                RuntimeWarning,
                3,
            )

    @property
    def _step_supports_amp_scaling(self) -> bool:
        """So that step() learns of a GradScaler. Lightning, which asks too, would refuse to clip."""
        return self._run.setup.ranks.size > 1 and is_called_by_scaler()

    def step(self, closure: Callable[[], Any] | None = None, *, loss_scale: float = 1.0) -> Any:
        """Updates the model on all ranks, unless any gradient is inf or NaN. Afterwards every `grad` is None.

        `loss_scale` is the factor by which the loss was multiplied.
        """
        with torch.enable_grad():
            loss = closure() if closure is not None else None
        left = vars(self)
        scaler = Scaler(left["found_inf"], left.get("grad_scale")) if "found_inf" in left else None
        with self._run.engine.at_work() as runtime:
            self._state_dicts.forget()
            self._run.state.follow(runtime, self.state)
            self._run.step(self.param_groups, self.max_grad_norm, loss_scale, scaler)
        return loss

    def zero_grad(self, set_to_none: bool = True) -> None:
        self._run.engine()
        self._run.gradients.clear(set_to_none)
        for parameter in self._frozen.values():
            parameter.grad = None

    @contextmanager
    def no_sync(self) -> Iterator[None]:
        """Backward passes in this block only add to this rank's gradients. Without `overlap_reduce`, all do."""
        gradients = self._run.gradients
        before, gradients.sync = gradients.sync, False
        try:
            yield
        finally:
            gradients.sync = before

    def synchronize(self) -> None:
        """With `overlap_gather`, call this before reading a parameter outside its module's forward or `state_dict`."""
        with self._run.engine.at_work() as runtime:
            runtime.await_parameters(-1)

    def offload(self, weights: bool = True) -> None:
        """Between steps: moves the state to the host, and frees the gradients' buffer and all scratch.

        With `weights`, the trained parameters go to the CPU too. Without, the model can still run forward.
        """
        with self._run.engine.at_work():
            self._run.offload(weights)

    def reload(self) -> None:
        """Undoes `offload`. Training goes on exactly as it would have, with the tensors at new addresses."""
        with self._run.engine.at_work():
            self._run.reload()

    def scale_rows(self, factors: Mapping[nn.Parameter, torch.Tensor]) -> None:
        """On all ranks, between steps: multiplies rows of weights, and of their fp32 masters, as QK-clip does.

        Each parameter has a factor for each head, or for any other equal runs of the whole tensor's rows.
        """
        run, scales = self._run, {}
        slot_of = {id(slot.parameter): slot for slot in run.storage.slots}
        for parameter, given in factors.items():
            if (slot := slot_of.get(id(parameter))) is None:
                raise Error("scale_rows takes only parameters that this optimizer trains")
            rows = run.setup.document["manifest"]["tensors"][slot.index]["shape"][0]
            values = torch.as_tensor(given).detach().flatten()
            if not len(values) or rows % len(values):
                raise Error(f'{len(values)} factors do not divide the {rows} rows of "{slot.name}"')
            scales[slot.index] = values.repeat_interleave(rows // len(values)).tolist()
        with run.engine.at_work() as runtime:
            self._state_dicts.forget()
            run.take_parameters()
            runtime.scale_rows(sorted(scales.items()))
            run.show_changes(slot_of[id(parameter)] for parameter in factors)

    @property
    def grad_norm(self) -> float:
        """The last step's global gradient norm, before clipping. On a GPU this waits for the step."""
        return self._run.engine().report().gradient_norm

    @property
    def skipped(self) -> bool:
        """Whether the last step met inf, NaN or an overflow on any rank, and so changed nothing."""
        return self._run.engine().report().skipped

    def save(self, folder: str | os.PathLike[str]) -> None:
        """On all ranks: writes the trained weights, the state and the groups' settings, for `load` on any topology."""
        run = self._run
        with run.engine.at_work() as runtime:
            note = _groups.write_note(self.param_groups, run.members, run.setup.ranks)
            runtime.await_parameters(-1)
            run.state.follow(runtime, self.state)
            with torch.no_grad(), run.storage.showing_the_model():
                runtime.save(os.fspath(folder), note)

    def load(self, folder: str | os.PathLike[str]) -> None:
        with gpu.current(self._run.setup.device):
            self._go_on_coarsely(finer_than_folder(self._run.setup, folder))
        run = self._run
        with run.engine.at_work() as runtime:
            self._state_dicts.forget()
            run.take_parameters()
            _groups.apply_note(runtime.load(os.fspath(folder)), self.param_groups, run.members)
            self.state.update(run.state.placeholders())
            run.show_changes(run.storage.slots)

    def consolidate_state_dict(self, to: int = 0) -> None:
        """On all ranks: until the next step, `state_dict()` on rank `to` is whole, and loads on any topology."""
        with self._run.engine.at_work() as runtime:
            self._run.state.follow(runtime, self.state)
            self._state_dicts.consolidate(to)

    def state_dict(self) -> dict[str, Any]:
        """A copy, on the CPU, of this rank's part of the state; see `consolidate_state_dict` for the whole."""
        with self._run.engine.at_work() as runtime:
            self._run.state.follow(runtime, self.state)
            return self._state_dicts.export(self)

    def _match(self, state_dict: dict[str, Any]) -> _saved.Saved:
        setup, layout = self._run.setup, self._state_dicts.layout

        def by_manifest() -> _saved.Layout:
            patterns = {
                key: setup.document["options"].get(key) for key in ("recipe", "matrix", "elementwise")
            }
            tensors = _planning.manifest({"tensors": setup.described}, **patterns)["tensors"]
            matrices = {entry["name"] for entry in tensors if entry["update"] == "matrix"}
            is_matrix = {id(slot.parameter): slot.name in matrices for slot in self._run.storage.slots}
            return layout(self._split(is_matrix, set()))

        return _saved.match(state_dict, layout(self.param_groups), by_manifest, setup.document["hash"])

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """On all ranks: takes a whole state, or each rank's own part. Tensors that it lacks start afresh."""
        state_dict = empty_groups.without_copies(state_dict)
        saved = self._match(state_dict)
        with gpu.current(self._run.setup.device):
            self._go_on_coarsely(finer_than_state(self._run.setup, state_dict, saved))
        with self._run.engine.at_work():
            self._state_dicts.load(self, self._match(state_dict))

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        if hasattr(self, "_run"):
            raise RuntimeError(
                "the plan fixes the parameters; give all groups at the start, as params=, or use canzona.torch.Muon"
            )
        super().add_param_group(param_group)

    def __getstate__(self) -> dict[str, Any]:
        raise TypeError(
            "a canzona optimizer cannot be copied or pickled; use state_dict(), save() or canzona.torch.Muon"
        )
