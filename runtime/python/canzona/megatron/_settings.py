# mypy: disable-error-code="import-untyped"
"""Megatron's parameter groups, made by its own rules, and its OptimizerConfig as the engine's settings."""

import importlib
from collections.abc import Mapping
from typing import Any

from megatron.core import optimizer as stock
from megatron.core.optimizer.optimizer_config import ParamKey, ParamPredicate
from torch import nn

from ..torch._describe import settings as _groups
from ..torch._describe.settings import Settings
from ._options import refuse

_SCALES = {"spectral": "spectral", "unit_rms_norm": "unit_rms_norm", "shape_scaling": "original"}
_PRECISIONS = {"medium": "bf16", "high": "tf32", "highest": "fp32"}
_COEFFICIENTS = {name: name for name in ("simple", "quintic", "polar_express")} | {
    "deepseekv4": "deepseek_v4"
}
_UNNAMED_COEFFICIENTS = {"cans": "repeat_last", "aol": "cycle"}


def _translated(config: Any, field: str, words: Mapping[str, str]) -> str:
    if (value := getattr(config, field)) not in words:
        refuse([f"{field} is {value!r}; choose from {', '.join(words)}"])
    return words[value]


def _coefficients(config: Any) -> Any:
    name = getattr(config, "muon_coefficient_type", None)
    if name is None:
        return "quintic"
    if name not in _UNNAMED_COEFFICIENTS:
        return _translated(config, "muon_coefficient_type", _COEFFICIENTS | _UNNAMED_COEFFICIENTS)
    source = importlib.import_module("emerging_optimizers.orthogonalized_optimizers.muon_utils")
    table, order = source._COEFFICIENT_SETS[name], _UNNAMED_COEFFICIENTS[name]
    return [*source.get_coefficient_iterator(config.muon_num_ns_steps, table, order)]


def muon_settings(config: Any) -> Settings:
    return {
        "extra_scale": config.muon_extra_scale_factor,
        "momentum": config.muon_momentum,
        "nesterov": any(getattr(config, name, False) for name in ("muon_nesterov", "muon_use_nesterov")),
        "ns_steps": config.muon_num_ns_steps,
        "coefficients": _coefficients(config),
        "scale": _translated(config, "muon_scale_mode", _SCALES),
        "precision": _translated(config, "muon_fp32_matmul_prec", _PRECISIONS),
    }


def _gets_adam(parameter: nn.Parameter) -> bool:
    is_vocabulary = getattr(parameter, "is_embedding_or_output_parameter", False)
    return parameter.ndim != 2 or is_vocabulary or not getattr(parameter, "use_muon", True)


def parameter_groups(
    config: Any, chunks: list[Any], overrides: Mapping[Any, Any] | None, muon: Settings
) -> list[Settings]:
    """Collective. All ranks get the same groups, some of them empty. Megatron's scheduler writes to these."""
    if overrides is None:
        overrides = stock.get_standard_config_overrides(config)
    adam_key = ParamKey(predicate=ParamPredicate(name="canzona_adam", fn=_gets_adam))
    groups = stock._get_param_groups(chunks, config, {**overrides, adam_key: {"optimizer": "adam"}})
    shared = {"lr": config.lr, "weight_decay": config.weight_decay}
    defaults = {
        "muon": _groups.complete("muon", shared | muon),
        "adam": shared | {"betas": (config.adam_beta1, config.adam_beta2), "eps": config.adam_eps},
    }
    rules = [group.get("optimizer", "muon") for group in groups]
    refuse([f"config_overrides asks for optimizer {rule!r}" for rule in rules if rule not in defaults])
    return [defaults[rule] | group for rule, group in zip(rules, groups, strict=True)]


def is_adam(group: Settings) -> bool:
    return group.get("optimizer") == "adam"


def for_engine(groups: list[Settings]) -> list[Settings]:
    return [group | {"optimizer": "adamw" if is_adam(group) else "muon"} for group in groups]
