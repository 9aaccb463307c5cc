"""torchtitan's optimizer container, with one Canzona optimizer over all of a rank's model parts."""

import dataclasses
import importlib
import logging
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from importlib.util import find_spec
from typing import Any, Literal, get_args

import torch
import torch.distributed as dist
from torch import nn
from torchtitan.components.checkpointer.utils import canonical_fqn

from ._planner import Error
from .torch import Muon, Optimizer
from .torch._describe import settings as _settings
from .torch._describe.model import Model, local
from .torch._describe.recipe import find_recipe
from .torch._describe.structure import is_stack
from .torch._in_place.fields import flat_state_dict, load_flat_state_dict
from .torch._in_place.groups import in_our_words, without_kernel_choices
from .torch._ranks.ranks import all_gather

__all__ = ["OptimizersContainer"]

# After torchtitan 0.3 the container is in `optim`, and has `optimizers` in place of `param_groups`.
stock: Any = importlib.import_module(
    "torchtitan.components.optim"
    if find_spec("torchtitan.components.optim")
    else "torchtitan.components.optimizer"
)
_Name = Literal["muon", "shampoo", "soap"]
_Wire = Literal["auto", "float32", "bfloat16"]
_NOT_SETTINGS = ("pattern", "moment_dtype", "compute_sharding_by_fqn", "bucket_configs")


@dataclass(frozen=True)
class _Pattern:
    """An entry of `param_groups` or `optimizers`."""

    place: str
    pattern: str
    optimizer: str
    settings: dict[str, Any]


class OptimizersContainer(stock.OptimizersContainer):  # type: ignore[misc]
    """Muon, Shampoo or SOAP on the matrices, and AdamW on the rest, on whatever mesh torchtitan has made.

    `optimizers[0]` is the `canzona.torch.Muon` or `Optimizer`. Clipping, schedules and checkpoints are torchtitan's.
    """

    @dataclass(kw_only=True, slots=True)
    class Config(stock.OptimizersContainer.Config):  # type: ignore[misc]
        """Its patterns may be left out. Their settings override these, for the parameters that they match."""

        name: _Name = "muon"
        """The optimizer of the matrices."""

        recipe: str | None = None
        """Such as moonlight. It sets Muon's settings, the split and what gets AdamW. The other fields win."""

        settings: dict[str, Any] = field(default_factory=dict)
        """Its settings, such as lr. weight_decay is AdamW's too."""

        adamw: dict[str, Any] = field(default_factory=dict)
        """Settings of AdamW, which trains embeddings, the output head, norms and biases."""

        plan: str | None = None
        """The path of a plan, which is checked against the model. By default the model is planned at the start."""

        plan_options: dict[str, Any] = field(default_factory=dict)
        """Keywords for canzona.plan in that case, such as split."""

        wire: _Wire = "auto"
        """The type of what the optimizer sends. By default that of Muon's iteration, and otherwise float32."""

        tp_wire: _Wire = "auto"
        """The same between shards and hosts alone. By default as `wire`."""

        timeout_seconds: float = 600.0
        """How long a step waits for another rank."""

    def __init__(
        self, config: Config, *, model_parts: list[nn.Module], enable_cuda_graph: bool = False
    ) -> None:
        if enable_cuda_graph:
            raise Error("optim.enable_cuda_graph is on, but Canzona's step cannot be captured; turn it off")
        patterns = _checked_patterns(config)
        model = nn.ModuleList(model_parts)
        groups = _parameter_groups(patterns, model_parts)
        _refuse_together(
            _unmatched_pattern(patterns, groups) or _unsupported_parameter(config, model, groups)
        )
        common: dict[str, Any] = {
            "recipe": config.recipe,
            "plan": config.plan,
            "plan_options": config.plan_options,
            "timeout": config.timeout_seconds,
        }
        wires = {"wire": config.wire, "tp_wire": config.tp_wire}
        if _is_in_place(config):  # which sends only between shards and hosts
            wires = {"wire": config.wire if config.tp_wire == "auto" else config.tp_wire}
        common |= config.settings | {
            key: getattr(torch, name) for key, name in wires.items() if name != "auto"
        }
        optimizer: Muon | Optimizer
        if _is_in_place(config):
            defaults = _settings.default_settings("adamw")
            adamw = {
                "lr": defaults["lr"],
                "weight_decay": config.settings.get("weight_decay", defaults["weight_decay"]),
            }
            optimizer = Muon(
                [g for g in groups if g["params"]], model=model, adamw=adamw | config.adamw, **common
            )
            with optimizer._placed():
                pass  # so that a plan that does not fit is refused before training starts
        else:
            optimizer = Optimizer(
                model,
                config.name,
                params=groups,
                adamw=config.adamw,
                rename=lambda name: name.partition(".")[2],  # without the number of the part
                **common,
            )
            _refuse_together(_group_for_parts_alone(optimizer))
        self.optimizers, self.model_parts = [optimizer], model_parts
        self._trained = [p for group in optimizer.param_groups for p in group["params"]]
        self._post_init(self._trained)
        for group in optimizer.param_groups:
            message = "Canzona %s: %d params, lr %s"
            logging.getLogger("torchtitan").info(
                message, group["optimizer"], len(group["params"]), group["lr"]
            )

    def step(self, closure: Callable[[], float] | None = None) -> None:
        """Leaves each `grad` in place, as PyTorch's optimizers do: a CUDA graph goes on writing to that tensor."""
        if closure is not None:
            raise Error("torchtitan's optimizer containers take no closure")
        optimizer = self.optimizers[0]
        gradients = {p: p.grad for p in self._trained} if isinstance(optimizer, Optimizer) else {}
        optimizer.step()  # not super().step(), which could run the container's hooks again
        for parameter, gradient in gradients.items():
            parameter.grad = gradient

    def state_dict(self) -> dict[str, Any]:
        """The keys are the same for both of Canzona's optimizers."""
        optimizer = self.optimizers[0]
        return flat_state_dict(optimizer) if isinstance(optimizer, Muon) else dict(super().state_dict())

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if isinstance(optimizer := self.optimizers[0], Muon):
            load_flat_state_dict(optimizer, state_dict)
        else:
            super().load_state_dict(state_dict)


def _is_in_place(config: OptimizersContainer.Config) -> bool:
    return config.name == "muon" and not config.settings.get("normalize_elements")


def _check_settings(place: str, optimizer: str, settings: dict[str, Any]) -> None:
    try:
        _settings.complete(optimizer, settings)
    except Error as error:
        raise Error(f"optimizer.{place}: {error}") from None


def _patterns(config: Any) -> list[_Pattern]:
    found = [
        _Pattern(f"param_groups[{number}]", group.pattern, group.optimizer_name, group.optimizer_kwargs)
        for number, group in enumerate(getattr(config, "param_groups", ()))
    ]
    for number, entry in enumerate(getattr(config, "optimizers", ())):
        place, name = f"optimizers[{number}]", type(entry).__qualname__.split(".")[-2:][0]
        if getattr(entry, "moment_dtype", "parameter") != "parameter":
            raise Error(
                f"optimizer.{place}.moment_dtype is {entry.moment_dtype}, but Canzona keeps its state in fp32"
            )
        settings = {
            f.name: getattr(entry, f.name) for f in dataclasses.fields(entry) if f.name not in _NOT_SETTINGS
        }
        if name == "DistMuon":  # the plan takes the place of its layouts
            name, settings = (
                "Muon",
                in_our_words({key: value for key, value in settings.items() if key != "eps"}),
            )
        found.append(_Pattern(place, entry.pattern, name, settings))
    return [dataclasses.replace(entry, settings=without_kernel_choices(entry.settings)) for entry in found]


def _checked_patterns(config: OptimizersContainer.Config) -> list[_Pattern]:
    for option, choices in (("name", _Name), ("wire", _Wire), ("tp_wire", _Wire)):
        if (value := getattr(config, option)) not in get_args(choices):
            raise Error(f'optimizer.{option} is "{value}"; choose from {", ".join(get_args(choices))}')
    if getattr(config, "implementation", None) == "fused_opt_states_bf16":
        raise Error(
            'optimizer.implementation is "fused_opt_states_bf16", but Canzona keeps its state in fp32'
        )
    if getattr(config, "optimizer_factory_kwargs_by_name", None):
        raise Error(
            "optimizer.optimizer_factory_kwargs_by_name is for torchtitan's optimizers; leave it empty"
        )
    _check_settings("settings", config.name, config.settings)
    _check_settings("adamw", "adamw", config.adamw)
    patterns = _patterns(config)
    for entry in patterns:
        if entry.optimizer.lower() not in (config.name, "adamw"):
            raise Error(
                f'optimizer.{entry.place} is for "{entry.optimizer}"; here it can be "{config.name}" or "AdamW"'
            )
        _check_settings(entry.place, entry.optimizer.lower(), entry.settings)
    return patterns


def _parameter_groups(entries: list[_Pattern], model_parts: list[nn.Module]) -> list[dict[str, Any]]:
    """One for each pattern, and a last one for what none matches. On a pipeline stage, any may be empty."""
    groups = [entry.settings | {"optimizer": entry.optimizer} for entry in entries]
    groups = [g if g["optimizer"].lower() == "adamw" else g | {_settings.FOR_MATRICES: True} for g in groups]
    groups = [group | {"params": [], "param_names": []} for group in [*groups, {}]]
    patterns = [*(entry.pattern for entry in entries), ""]
    for part in model_parts:
        for wrapped_name, parameter in part.named_parameters():
            if parameter.requires_grad:
                name = canonical_fqn(wrapped_name)
                group = next(
                    g for g, pattern in zip(groups, patterns, strict=True) if re.search(pattern, name)
                )
                group["params"].append(parameter)
                group["param_names"].append(name)
    return groups


def _of_all_ranks(value: Any) -> list[Any]:
    return all_gather(value) if dist.is_initialized() else [value]


def _refuse_together(failure: str | None) -> None:
    """One stage's failure ends the others too, which would otherwise wait for it."""
    if failure := next(filter(None, _of_all_ranks(failure)), None):
        raise Error(failure)


def _unmatched_pattern(patterns: list[_Pattern], groups: list[dict[str, Any]]) -> str | None:
    """Collective, since a pattern may match on another stage only."""
    sizes = _of_all_ranks([len(group["params"]) for group in groups])
    for number, entry in enumerate(patterns):
        if not any(theirs[number] for theirs in sizes):
            return (
                f'optimizer.{entry.place}: the pattern "{entry.pattern}" is the first match of no parameter'
            )
    return None


def _group_for_parts_alone(optimizer: Optimizer) -> str | None:
    if all(group["params"] for group in optimizer.param_groups):
        return None
    return (
        "a pattern matches matrices with parts that get AdamW, and no whole tensor that does, so a checkpoint would "
        "have no name for those parts' settings; let it match a norm too"
    )


def _unsupported_parameter(
    config: OptimizersContainer.Config, model: nn.Module, groups: list[dict[str, Any]]
) -> str | None:
    if not _is_in_place(config) and any(record.offload_to_cpu for record in Model(model).fsdp.values()):
        return "training.enable_cpu_offload is on, which only Muon allows, and not as AdaMuon; turn it off"
    adamw_only, recipe = _settings.adamw_only(groups), find_recipe(config.recipe)
    for group in groups:
        for name, parameter in zip(group["param_names"], group["params"], strict=True):
            if (kind := type(local(parameter))) not in (torch.Tensor, nn.Parameter):
                return (
                    f'"{name}" is stored as a {kind.__name__}, which Canzona cannot write to; '
                    "turn off the converter option that wraps it, such as enable_fsdp_float8_all_gather"
                )
            if recipe.elementwise and name.endswith(".in_proj_q.weight"):
                return (
                    f'the recipe "{recipe.name}" does not know the heads and gates of torchtitan\'s Qwen3.5, '
                    f'which has "{name}"; give settings and param_groups in its place'
                )
            interleaves = (
                name.endswith(".w13") and parameter.ndim > 2 and not is_stack(name, list(parameter.shape))
            )
            if interleaves and id(parameter) not in adamw_only:
                return (
                    f'"{name}" interleaves two matrices, which Canzona cannot tell apart; '
                    "take fused_swiglu out of override.imports"
                )
    return None
