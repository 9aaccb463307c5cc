"""torchtitan's optimizer container, with one Canzona optimizer over all of a rank's model parts."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal, get_args

import torch
import torch.distributed as dist
from torch import nn
from torchtitan.components import optimizer as stock
from torchtitan.components.checkpointer.utils import canonical_fqn
from torchtitan.tools.logging import logger

from ._planner import Error
from .torch import Optimizer, _groups
from .torch._ranks import all_gather
from .torch._sharding import fsdp_parameters, local

__all__ = ["OptimizersContainer"]

_Name = Literal["muon", "shampoo", "soap"]
_Wire = Literal["float32", "bfloat16"]
_KERNEL_CHOICES = ("fused", "foreach")  # they choose among PyTorch's kernels, and change no result


class OptimizersContainer(stock.OptimizersContainer):  # type: ignore[misc]
    """Muon, Shampoo or SOAP on the matrices, and AdamW on the rest, on whatever mesh torchtitan has made.

    `optimizers[0]` is the `canzona.torch.Optimizer`. Clipping, schedules and checkpoints are torchtitan's.
    """

    @dataclass(kw_only=True, slots=True)
    class Config(stock.OptimizersContainer.Config):  # type: ignore[misc]
        """`param_groups` may be left empty. Their settings override these, for the parameters that they match."""

        name: _Name = "muon"
        """The optimizer of the matrices."""

        settings: dict[str, Any] = field(default_factory=dict)
        """Its settings, such as lr. weight_decay is AdamW's too."""

        adamw: dict[str, Any] = field(default_factory=dict)
        """Settings of AdamW, which trains embeddings, the output head, norms and biases."""

        plan: str | None = None
        """The path of a plan, which is checked against the model. By default the model is planned at the start."""

        plan_options: dict[str, Any] = field(default_factory=dict)
        """Keywords for canzona.plan in that case, such as split."""

        wire: _Wire = "float32"
        """bfloat16 halves the bytes that the optimizer sends."""

        timeout_seconds: float = 600.0
        """How long a step waits for another rank."""

    def __init__(self, config: Config, *, model_parts: list[nn.Module]) -> None:
        _check_options(config)
        model = nn.ModuleList(model_parts)
        groups = _parameter_groups(config, model_parts)
        _refuse_together(_unmatched_pattern(config, groups) or _unsupported_parameter(model, groups))
        optimizer = Optimizer(
            model,
            config.name,
            params=groups,
            adamw=config.adamw,
            plan=config.plan,
            plan_options=config.plan_options,
            rename=lambda name: name.partition(".")[2],  # without the number of the part
            wire=getattr(torch, config.wire),
            timeout=config.timeout_seconds,
            **config.settings,
        )
        self.optimizers, self.model_parts = [optimizer], model_parts
        self._trained = [p for group in optimizer.param_groups for p in group["params"]]
        self._post_init(self._trained)
        for group in optimizer.param_groups:
            logger.info(f"Canzona {group['optimizer']}: {len(group['params'])} params, lr {group['lr']}")

    def step(self, closure: Callable[[], float] | None = None) -> None:
        """Leaves each `grad` in place, as PyTorch's optimizers do: a CUDA graph goes on writing to that tensor."""
        if closure is not None:
            raise Error("torchtitan's optimizer containers take no closure")
        gradients = [parameter.grad for parameter in self._trained]
        self.optimizers[0].step()  # not super().step(), which could run the container's hooks again
        for parameter, gradient in zip(self._trained, gradients, strict=True):
            parameter.grad = gradient


def _group_settings(group: stock.ParamGroupConfig) -> dict[str, Any]:
    return {key: value for key, value in group.optimizer_kwargs.items() if key not in _KERNEL_CHOICES}


def _check_settings(place: str, optimizer: str, settings: dict[str, Any]) -> None:
    try:
        _groups.complete(optimizer, settings)
    except Error as error:
        raise Error(f"optimizer.{place}: {error}") from None


def _check_options(config: OptimizersContainer.Config) -> None:
    for option, choices in (("name", _Name), ("wire", _Wire)):
        if (value := getattr(config, option)) not in get_args(choices):
            raise Error(f'optimizer.{option} is "{value}"; choose from {", ".join(get_args(choices))}')
    if config.implementation == "fused_opt_states_bf16":
        raise Error(
            'optimizer.implementation is "fused_opt_states_bf16", but Canzona keeps its state in fp32'
        )
    if config.optimizer_factory_kwargs_by_name:
        raise Error(
            "optimizer.optimizer_factory_kwargs_by_name is for torchtitan's optimizers; leave it empty"
        )
    _check_settings("settings", config.name, config.settings)
    _check_settings("adamw", "adamw", config.adamw)
    for number, group in enumerate(config.param_groups):
        place, name = f"param_groups[{number}]", group.optimizer_name.lower()
        if name not in (config.name, "adamw"):
            raise Error(
                f'optimizer.{place}: optimizer_name is "{group.optimizer_name}"; '
                f'here it can be "{config.name}" or "AdamW"'
            )
        _check_settings(f"{place}.optimizer_kwargs", name, _group_settings(group))


def _parameter_groups(
    config: OptimizersContainer.Config, model_parts: list[nn.Module]
) -> list[dict[str, Any]]:
    """One for each pattern, and a last one for what none matches. On a pipeline stage, any may be empty."""
    groups = [_group_settings(group) | {"optimizer": group.optimizer_name} for group in config.param_groups]
    groups = [g if g["optimizer"].lower() == "adamw" else g | {_groups.FOR_MATRICES: True} for g in groups]
    groups = [group | {"params": [], "param_names": []} for group in [*groups, {}]]
    patterns = [*(group.pattern for group in config.param_groups), ""]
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


def _unmatched_pattern(config: OptimizersContainer.Config, groups: list[dict[str, Any]]) -> str | None:
    """Collective, since a pattern may match on another stage only."""
    sizes = _of_all_ranks([len(group["params"]) for group in groups])
    for number, group in enumerate(config.param_groups):
        if not any(theirs[number] for theirs in sizes):
            return f'optimizer.param_groups[{number}]: the pattern "{group.pattern}" is the first match of no parameter'
    return None


def _unsupported_parameter(model: nn.Module, groups: list[dict[str, Any]]) -> str | None:
    if any(record.offload_to_cpu for record in fsdp_parameters(model).values()):
        return "training.enable_cpu_offload is on, but Canzona keeps the weights where they are used; turn it off"
    adamw_only = _groups.adamw_only(groups)
    for group in groups:
        for name, parameter in zip(group["param_names"], group["params"], strict=True):
            if (kind := type(local(parameter))) not in (torch.Tensor, nn.Parameter):
                return (
                    f'"{name}" is stored as a {kind.__name__}, which cannot live in Canzona\'s buffer; '
                    "turn off the converter option that wraps it, such as enable_fsdp_float8_all_gather"
                )
            if name.endswith(".w13") and id(parameter) not in adamw_only:
                return (
                    f'"{name}" interleaves two matrices, which Canzona cannot tell apart; '
                    "take fused_swiglu out of override.imports"
                )
    return None
