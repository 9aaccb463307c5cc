# mypy: disable-error-code="import-untyped"
"""What Megatron's training loop takes for its optimizer."""

import weakref
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from megatron.core.utils import unwrap_model
from torch import nn

from .. import _planning
from .._planner import Error
from .._planning import PlanSource
from ..torch._describe import settings as _groups
from ..torch._describe.enums import Group
from ..torch._describe.model import Model
from ..torch._owning.hooks import Readers, WeakHook, remove_all
from ..torch._owning.storage import Storage
from ..torch._ranks.engine import Engine, Transport
from ..torch._ranks.ranks import Links
from . import _manifest, _options, _plan, _settings
from ._checkpoint import Checkpoint
from ._gradients import MainGradients
from ._grid import Grid
from ._qk_clip import QKClip, attention_modules
from ._wrapper import Binding, DistributedDataParallel


class Optimizer:
    """Muon and AdamW as Megatron's `get_megatron_optimizer` would set them up. Make it on every rank.

    Args:
        config: Megatron's OptimizerConfig.
        model_chunks: This rank's virtual stages in order, each in a `canzona.megatron.DistributedDataParallel`.
        config_overrides: As for Megatron. By default its standard ones, which exempt vectors from weight decay.
        plan: A plan or its path, which is checked against the run. By default the model is planned here.
        plan_options: Keywords for `canzona.plan` in that case, such as {"max_memory": "8GiB"}.
        settings: Muon settings that Megatron has no option for, such as {"precision": "fp16"}.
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
        groups, ddp_config = first.process_groups, first.ddp_config
        _options.check_optimizer(config, is_sharded=max(groups.tp.size(), groups.expt_tp.size()) > 1)
        muon = _settings.muon_settings(config) | dict(settings or {})
        self.param_groups = _settings.parameter_groups(config, self.model_chunks, config_overrides, muon)
        matrices = {
            id(p) for group in self.param_groups if not _settings.is_adam(group) for p in group["params"]
        }

        model, grid = nn.ModuleList(unwrap_model(self.model_chunks)), Grid.of(groups)
        described = Model(model)
        with grid.together():
            description = _manifest.describe(model, described, grid, matrices, config)
            clipping = attention_modules(model)
        options = {"bucket_size": self._bucket_size(model, grid), **(plan_options or {})}
        per_head = getattr(config, "muon_split_qkv_per_head", False)
        setup = _plan.set_up(
            model,
            described,
            description,
            grid,
            plan,
            options,
            _groups.planned_settings("muon", muon),
            per_head,
        )
        self.plan: _planning.Plan = setup.plan

        links = Links.connect(setup.ranks, setup.rank_plan, setup.device, timeout)
        storage = Storage(described, setup.rank_plan, setup.parameters, setup.device)
        storage.move_in(described, setup.ranks, links)
        self._slots = storage.slots
        number_of = {id(p): number for number, group in enumerate(self.param_groups) for p in group["params"]}
        group_of = {slot.index: number_of[id(slot.parameter)] for slot in self._slots}
        in_fp32 = ddp_config.grad_reduce_in_fp32 or ddp_config.reduce_scatter_with_fp32_accumulation
        wire = torch.bfloat16 if first.config.bf16 and not in_fp32 else torch.float32
        self._overlap = ddp_config.overlap_param_gather
        self._engine = Engine(
            setup.rank_plan,
            setup.ranks,
            links,
            setup.device,
            self._engine_settings(),
            group_of,
            Transport(timeout, wire, gathers_ahead=2 if self._overlap else 0),
            [storage.parameters, storage.gradients],
        )
        self._checkpoint = Checkpoint(setup, self._engine, self._slots, grid)
        self._loss_scale = torch.ones(1, device=setup.device)
        # Under a per-token loss, finalize_model_grads divides by the tokens of all replicas.
        self._divisor = 1 if first.config.calculate_per_token_loss else groups.dp_cp.size()

        shared = len(setup.rank_plan.group(Group.TIED)) > 1
        tied = {s for s in self._slots if shared and getattr(s.parameter, "shared_embedding", False)}
        deferred = first.config.defer_embedding_wgrad_compute
        late = {
            s
            for s in self._slots
            if deferred and getattr(s.parameter, "is_embedding_or_output_parameter", False)
        }
        self._gradients = MainGradients(storage, self._engine, ddp_config, tied, late)
        self._qk_clip = QKClip(clipping, self._slots, self._engine, groups.tp)
        self._bind(described)

    def _engine_settings(self) -> list[tuple[str, dict[str, Any]]]:
        groups = _settings.for_engine(self.param_groups)
        return [(group["optimizer"], _groups.own(group["optimizer"], group)) for group in groups]

    def _bucket_size(self, model: nn.Module, grid: Grid) -> int | None:
        """Megatron derives it from num_buckets on each stage, but all ranks need the same plan."""
        config = self.model_chunks[0].ddp_config
        size, count = config.bucket_size, getattr(config, "num_buckets", None)
        if size is None and count:
            size = sum(p.numel() for p in model.parameters()) // count
        return grid.ranks.from_rank(0, size) or None

    def _bind(self, model: Model) -> None:
        handles = self._gradients.attach()
        self._readers = Readers(model, self._slots, self._engine) if self._overlap else None
        if self._readers:
            handles += self._readers.handles
            for slot in self._slots:  # for Megatron's layers that read a weight without calling its module
                vars(slot.parameter)["_ensure_param_ready_callback"] = WeakHook(
                    self._engine.await_parameters, [slot.index]
                )
        weakref.finalize(self, remove_all, handles)
        for chunk in self.model_chunks:
            own = {id(p) for p in chunk.parameters()}
            slots = [slot for slot in self._slots if id(slot.parameter) in own]
            chunk.binding = Binding(self._gradients, slots, WeakHook(self._await_all))

    def _await_all(self) -> None:
        self._engine().await_parameters(-1)

    @torch.no_grad()
    def step(self) -> tuple[bool, float, None]:
        """Returns whether the update was made, and the gradient norm. Any inf or NaN skips it on all ranks."""
        runtime = self._engine()
        self._gradients.finish()
        self.reload_model_params()
        self._engine.follow([settings for _, settings in self._engine_settings()])
        runtime.step(max(self.config.clip_grad, 0.0), self._divisor, True)
        self._gradients.after_step()
        if self._readers:
            self._readers.await_compiled()
        else:
            runtime.await_parameters(-1)
        report = runtime.report()
        return not report.skipped, report.gradient_norm, None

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

    @torch.no_grad()
    def reload_model_params(self, state_dict: Any = None) -> None:
        """Takes in weights whose tensors were replaced. The engine notices changed values by itself."""
        if state_dict is not None:
            _options.refuse(["load_main_params_from_ckpt is set; leave it out"])
        self._await_all()
        for slot in self._slots:
            slot.adopt()

    def prepare_model_params_for_param_sync(self) -> None:
        """The step has written this rank's weights to the buffer already."""

    def check_can_save(self) -> None:
        """On all ranks: raises now what the first save would, if the model's checkpoint has no place for the state."""
        self._checkpoint.tiles([chunk.module.sharded_state_dict() for chunk in self.model_chunks])

    def sharded_state_dict(
        self, model_sharded_state_dict: Any, is_loading: bool = False, metadata: dict[str, Any] | None = None
    ) -> dict[str, Any]:
        """On all ranks, between steps: the state for `dist_checkpointing`, which loads on any topology."""
        return self._checkpoint.describe(
            model_sharded_state_dict, self.param_groups, is_loading, metadata or {}
        )

    def load_state_dict(self, state_dict: Mapping[Any, Any]) -> None:
        """Takes what `dist_checkpointing.load` made of `sharded_state_dict`. Load the model's weights too."""
        self._checkpoint.load(state_dict, self.param_groups)

    def state_dict(self, is_loading: bool = False) -> dict[str, Any]:
        raise Error(
            "the state is spread over the ranks; use sharded_state_dict, as ckpt_format 'torch_dist' does"
        )
