# mypy: disable-error-code="import-untyped"
"""What Megatron's training loop, and the frameworks on top of it, take for an optimizer."""

import weakref
from collections.abc import Mapping, Sequence
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import torch
from megatron.core.utils import unwrap_model
from torch import nn

from .. import _planning
from .._planner import Error
from .._planning import PlanSource
from ..torch._describe.enums import Group
from ..torch._describe.model import Model
from ..torch._owning.hooks import Readers, WeakHook, remove_all
from ..torch._owning.setup import Setup
from ..torch._ranks.engine import Transport
from ..torch._ranks.ranks import Links
from . import _graphs, _groups, _manifest, _options, _plan, _saved, _settings, _state_dicts
from ._checkpoint import Checkpoint
from ._engine import Engine
from ._gradients import MainGradients
from ._grid import Grid
from ._offload import Buffer, Inner
from ._qk_clip import QKClip, attention_modules
from ._storage import Storage, is_quantized
from ._wrapper import Binding, DistributedDataParallel


def _transport(chunk: Any, tp_wire: torch.dtype | None, timeout: float) -> Transport:
    config = chunk.ddp_config
    in_fp32 = config.grad_reduce_in_fp32 or config.reduce_scatter_with_fp32_accumulation
    wire = torch.bfloat16 if chunk.config.bf16 and not in_fp32 else torch.float32
    registration = "registered" if config.disable_symmetric_registration else "symmetric"
    ahead = 2 if config.overlap_param_gather else 0
    return Transport(timeout, wire, tp_wire, ahead, registration if config.nccl_ub else None)


class Optimizer:
    """The optimizer that Megatron's `get_megatron_optimizer` would set up. Make it on every rank.

    Args:
        config: Megatron's OptimizerConfig, for "muon", "adaptive_muon" or "soap".
        model_chunks: This rank's virtual stages in order, each in a `canzona.megatron.DistributedDataParallel`.
        config_overrides: As for Megatron. By default its standard ones, which exempt vectors from weight decay.
        plan: A plan or its path, which is checked against the run. By default the model is planned here.
        plan_options: Keywords for `canzona.plan` in that case, such as {"max_memory": "8GiB"}.
        settings: Settings of the matrices on top of Megatron's and the recipe's, such as {"precision": "fp16"}.
        recipe: A recipe's name. Its settings, split and choice of tensors replace those of Megatron's options.
        tp_wire: torch.bfloat16 halves the bytes between shards and hosts.
        timeout: Seconds to wait for another rank.
    """

    is_stub_optimizer = False

    def __init__(
        self,
        config: Any,
        model_chunks: Sequence[DistributedDataParallel],
        config_overrides: Mapping[Any, Any] | None = None,
        *,
        plan: PlanSource | None = None,
        plan_options: Mapping[str, Any] | None = None,
        settings: Mapping[str, Any] | None = None,
        recipe: str | None = None,
        tp_wire: torch.dtype | None = None,
        timeout: float = 600.0,
    ) -> None:
        self.config, self.model_chunks = config, list(model_chunks)
        if not self.model_chunks or not all(
            isinstance(c, DistributedDataParallel) for c in self.model_chunks
        ):
            raise Error("model_chunks must be a list of canzona.megatron.DistributedDataParallel")
        if any(chunk.binding for chunk in self.model_chunks):
            raise Error("these chunks have an optimizer already")
        if plan is not None and plan_options:
            raise Error("plan_options are for planning here, so they cannot go with plan=")
        first = self.model_chunks[0]
        _options.check_optimizer(config)
        update = _settings.update_of(config, settings or {}, recipe)
        transport, grid = _transport(first, tp_wire, timeout), Grid.of(first.process_groups)
        self.param_groups = _groups.parameter_groups(config, self.model_chunks, config_overrides, update)
        matrices = {id(p) for g in self.param_groups if not _groups.is_elementwise(g) for p in g["params"]}

        chunks = nn.ModuleList(unwrap_model(self.model_chunks))
        model = Model(chunks)
        with grid.together():
            description = _manifest.describe(chunks, model, grid, matrices, update)
            clipping = attention_modules(chunks)
        self._planner = _plan.Planner(chunks, description, grid, update, first.ddp_config, plan_options or {})
        setup = self._planner.set_up(model, plan)
        self.plan: _planning.Plan = setup.plan
        names = description.names_by_id(model)
        if update.recipe:
            more = {key for key, name in names.items() if name in self._planner.elementwise}
            self.param_groups = _groups.parameter_groups(
                config, self.model_chunks, config_overrides, update, more
            )
            self.param_groups += (
                [_groups.group_for_parts(config)] if self._planner.has_elementwise_parts else []
            )
        self._engine_groups = _groups.EngineGroups(config, update, self.param_groups, setup)
        self._start(model, setup, transport)
        self._qk_clip = QKClip(clipping, self._slots, self._engine, grid.groups.tp)
        self._checkpoint = Checkpoint(setup, self._engine, self._slots, grid, names)
        self._state_dicts = _state_dicts.StateDicts(self._engine, self._slots, grid, timeout)
        self._shards = self._planner.shards()
        self._may_hint = update.settings["precision"] == "bf16" and "precision" not in (settings or {})
        self._loss_scale = torch.ones(1, device=setup.device)
        # Under a per-token loss, finalize_model_grads divides by the tokens of all replicas.
        self._divisor = 1 if first.config.calculate_per_token_loss else grid.groups.dp_cp.size()

        # The frameworks look for these. No parameter is clipped by a norm of its own.
        self.grad_norms_by_group: dict[str, float] = {}
        self.optimizer = Inner(self._engine, self._gradients, WeakHook(self._get_param_groups))
        self.chained_optimizers = [
            SimpleNamespace(optimizer=self.optimizer, config=config, is_stub_optimizer=False)
        ]

    def _start(self, model: Model, setup: Setup, transport: Transport) -> None:
        """Moves the model into the buffers, and ties the chunks to an engine."""
        links = Links.connect(setup.ranks, setup.rank_plan, setup.device, transport.timeout)
        for_nccl = bool(transport.registration(setup.ranks, setup.device))
        storage = Storage(model, setup.rank_plan, setup.parameters, setup.device, for_nccl)
        model.ddp_ignores |= {named.name for named in model.named if is_quantized(named.parameter)}
        storage.move_in(model, setup.ranks, links)
        groups, self._slots = self._engine_groups, storage.slots
        self._engine = engine = Engine(
            storage,
            setup.rank_plan,
            setup.ranks,
            links,
            setup.device,
            groups.settings(self.param_groups),
            groups.group_of,
            transport,
            part_group_of=groups.part_group_of,
        )
        first, is_tied = self.model_chunks[0], len(setup.rank_plan.group(Group.TIED)) > 1
        self._gradients = MainGradients(storage, engine, first.config, first.ddp_config, is_tied)
        handles = self._gradients.attach(model) + storage.keep_savable(model.modules)
        self._readers = None
        if first.use_forward_hook:
            self._readers = Readers(model, self._slots, engine, _graphs.ForwardHook)
            handles += self._readers.handles
            for slot in self._slots:  # for Megatron's layers that read a weight without calling its module
                wait = _graphs.Wait(engine.await_parameters, [slot.index])
                vars(slot.parameter)["_ensure_param_ready_callback"] = wait
        weakref.finalize(self, remove_all, handles)
        buffer = Buffer(storage, engine, self._gradients)
        for chunk in self.model_chunks:
            own = {id(p) for p in chunk.parameters()}
            slots = [slot for slot in self._slots if id(slot.parameter) in own]
            chunk.binding = Binding(self._gradients, slots, engine, buffer)
        first.buffers.append(buffer)

    def _seconds_in_bf16_and_fp16(self) -> tuple[float, float] | None:
        """The estimates of a step, if it iterates in bf16 by Megatron's default and fp16 would be faster."""
        return self._planner.seconds_in_bf16_and_fp16() if self._may_hint else None

    @torch.no_grad()
    def step(self) -> tuple[bool, float, int | None]:
        """Returns whether the update was made, the gradient norm, and under `log_num_zeros_in_grad` that count.

        Any inf or NaN skips the update on all ranks.
        """
        self._gradients.finish()
        self._adopt()
        self._state_dicts.forget()
        self._engine.follow([settings for _, settings in self._engine_groups.settings(self.param_groups)])
        counts = bool(self.config.log_num_zeros_in_grad)
        with self._engine.at_work() as runtime:
            runtime.step(max(self.config.clip_grad, 0.0), self._divisor, True, counts)
            self._gradients.after_step()
            self._engine.note_new_weights()
        if self._readers and all(chunk.remove_forward_pre_hook_handles for chunk in self.model_chunks):
            self._readers.await_compiled()
        else:
            self._engine.await_all()
        report = runtime.report()
        return not report.skipped, report.gradient_norm, report.zero_gradients if counts else None

    def prepare_grads(self) -> bool:
        """Returns whether a loss scaler has found an overflow, and there is no scaler."""
        self._gradients.finish()
        return False

    def get_grad_norm(self) -> float:
        """On all ranks, after the backward passes: the norm that the step will find."""
        self._gradients.finish()
        return self._engine().gradient_norm(self._divisor, True)

    def zero_grad(self, set_to_none: bool = True) -> None:
        """As in Megatron, `main_grad` is cleared by each chunk's `zero_grad_buffer`."""
        for slot in self._slots:
            slot.parameter.grad = None

    def get_loss_scale(self) -> torch.Tensor:
        return self._loss_scale

    def scale_loss(self, loss: torch.Tensor) -> torch.Tensor:
        return self._loss_scale * loss

    def get_parameters(self) -> list[nn.Parameter]:
        return [p for group in self.param_groups for p in group["params"]]

    def _get_param_groups(self) -> list[dict[str, Any]]:
        return self.param_groups

    def _get_state(self) -> dict[str, dict[str, torch.Tensor]]:
        """One entry without values. Moving its tensors to a device, or zeroing them, does that to all state."""
        return self.optimizer.state

    state = property(_get_state)

    def offload_to_cpu(self) -> None:
        """Between steps: moves the state to the host and frees the scratch. The chunks' buffers stay."""
        self.optimizer.offload()

    def restore_from_cpu(self) -> None:
        self._engine.bring_back()

    def _adopt(self) -> None:
        self._engine.await_all()
        for slot in self._slots:
            slot.adopt()

    @torch.no_grad()
    def reload_model_params(self, state_dict: Any = None) -> None:
        """Takes in weights that are quantised or were replaced. The engine notices other changes by itself."""
        if state_dict is not None:
            _options.refuse(["load_main_params_from_ckpt is set; leave it out"])
        self._adopt()
        for slot in self._engine.quantized.values():
            slot.copy_in()

    def prepare_model_params_for_param_sync(self) -> None:
        """The step has written this rank's weights to the buffer already."""

    def quantize_and_sync_model_params_from_main_params(self) -> None:
        """On all ranks: makes the weights anew from their fp32 masters."""
        self._engine.quantize_masters()

    def check_can_save(self) -> None:
        """On all ranks: raises now what the first save would, if the model's checkpoint has no place for the state."""
        self._checkpoint.check([chunk.module.sharded_state_dict() for chunk in self.model_chunks])

    def sharded_state_dict(
        self, model_sharded_state_dict: Any, is_loading: bool = False, metadata: dict[str, Any] | None = None
    ) -> dict[str, Any]:
        """On all ranks, between steps: the state for `dist_checkpointing`, which loads on any topology."""
        state = self._checkpoint.describe(
            model_sharded_state_dict, self.param_groups, is_loading, metadata or {}
        )
        return state if is_loading else state | _saved.common(self.param_groups, self._shards)

    def consolidate_state_dict(self) -> None:
        """On all ranks: until the next step, `state_dict()` on the first replica has the state of all replicas."""
        self._state_dicts.consolidate()

    def state_dict(self, is_loading: bool = False) -> dict[str, Any]:
        """For ckpt_format "torch": what the replicas of this shard of the model hold. It loads under any DP."""
        return self._state_dicts.export() | _saved.common(self.param_groups, self._shards)

    def load_state_dict(self, state_dict: Mapping[Any, Any]) -> None:
        """On all ranks: takes a `state_dict`, or a loaded `sharded_state_dict`. Load the model's weights too."""
        self._state_dicts.forget()
        if isinstance(state_dict, Mapping) and _state_dicts.KEY in state_dict:
            groups = [s | {"optimizer": name} for name, s in self._engine_groups.settings(self.param_groups)]
            group_of = self._engine_groups.group_of
            self._state_dicts.load(state_dict, {slot: groups[group_of[slot.index]] for slot in self._slots})
        else:
            self._checkpoint.load(state_dict, self.param_groups)
        _saved.restore(state_dict, self.param_groups, self._shards)
        if self._planner.is_quantized:  # the model's own file has lost the low bits
            self._engine.quantize_masters()

    def save_parameter_state(self, filename: str) -> None:
        """Megatron's distributed optimizers write files of their own. All of our state is in `state_dict`."""

    save_state_dict_to_file = save_parameter_state

    def load_parameter_state(self, filename: str, *, update_legacy_format: bool = False) -> None:
        """`load_state_dict` has done that."""

    def load_state_dict_from_file(self, filename: str) -> None:
        """Megatron 0.19 and 0.20 call this in place of `load_state_dict`, with a name beside the model's file."""
        saved = torch.load(Path(filename).with_name("model_optim_rng.pt"), map_location="cpu", mmap=True)
        self.load_state_dict(saved["optimizer"])
