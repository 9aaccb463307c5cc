# mypy: disable-error-code="import-untyped"
"""Megatron's OptimizerConfig as the engine's settings."""

import importlib
import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from .. import _planner
from ..torch._describe.settings import Settings
from ._options import optimizer_of, refuse

_SCALES = {"spectral": "spectral", "unit_rms_norm": "unit_rms_norm", "shape_scaling": "original"}
_PRECISIONS = {"medium": "bf16", "high": "tf32", "highest": "fp32"}
_COEFFICIENTS = {name: name for name in ("simple", "quintic", "polar_express")} | {
    "deepseekv4": "deepseek_v4"
}
_UNNAMED_COEFFICIENTS = {"cans": "repeat_last", "aol": "cycle"}


@dataclass(frozen=True)
class Update:
    """What the matrices get."""

    optimizer: str  # as the planner calls it
    settings: Settings
    split: frozenset[str]  # the words of --split that Megatron's options or the recipe ask for
    scales_by_shard: bool = False  # as Megatron's AdaMuon does, whatever it has orthogonalised
    recipe: str | None = None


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


def _muon(config: Any) -> Settings:
    return {
        "extra_scale": config.muon_extra_scale_factor,
        "momentum": config.muon_momentum,
        "nesterov": any(getattr(config, name, False) for name in ("muon_nesterov", "muon_use_nesterov")),
        "ns_steps": config.muon_num_ns_steps,
        "coefficients": _coefficients(config),
        "scale": _translated(config, "muon_scale_mode", _SCALES),
        "precision": _translated(config, "muon_fp32_matmul_prec", _PRECISIONS),
    }


def _soap(config: Any) -> Settings:
    """The class of emerging-optimizers 0.3, with the defaults that Megatron leaves it."""
    return {
        "variant": "kl",
        "betas": (config.adam_beta1, config.adam_beta2),
        "shampoo_beta": config.soap_shampoo_beta,
        "eps": getattr(config, "soap_eps", 1e-8),
        "precondition_frequency": 1,
        "max_preconditioner_dim": 0,
        "precision": "tf32",
    }


def _split(config: Any) -> frozenset[str]:
    wanted = {
        "qkv": config.muon_split_qkv,
        "mla": config.muon_split_qkv and getattr(config, "muon_split_mla_qkv", False),
        "heads": config.muon_split_qkv and getattr(config, "muon_split_qkv_per_head", False),
        "shards": config.muon_tp_mode == "blockwise",
    }
    return frozenset(word for word, is_wanted in wanted.items() if is_wanted)


def update_of(config: Any, given: Mapping[str, Any], recipe: str | None) -> Update:
    """A recipe takes the place of Megatron's options for Muon, but for the precision. `given` wins over both."""
    name = optimizer_of(config)
    if recipe is not None:
        if name != "muon":
            refuse([f"optimizer is {config.optimizer!r}, but a recipe is for 'muon'"])
        found = json.loads(_planner.recipe(recipe))
        settings = {
            key: value for key, value in found["settings"].items() if key not in ("lr", "weight_decay")
        }
        settings = {"precision": _muon(config)["precision"]} | settings | dict(given)
        return Update("muon", settings, frozenset(found["split"].split(",")), recipe=found["name"])
    if name == "soap":
        return Update("soap", _soap(config) | dict(given), frozenset({"shards"}))
    settings, is_adaptive = _muon(config), name == "adaptive_muon"
    if is_adaptive:
        moment = {"normalize_beta2": config.adaptive_muon_beta2, "normalize_eps": config.adaptive_muon_eps}
        settings |= {"normalize_elements": True, **moment}
    return Update("muon", settings | dict(given), _split(config), is_adaptive and "scale" not in given)


def elementwise_settings(config: Any) -> tuple[str, Settings]:
    """Megatron's name for what the other tensors get, and its settings."""
    if optimizer_of(config) != "soap" and getattr(config, "muon_scalar_optimizer", "adam") == "lion":
        return "lion", {"rule": "lion", "betas": (config.lion_beta1, config.lion_beta2)}
    return "adam", {"betas": (config.adam_beta1, config.adam_beta2), "eps": config.adam_eps}
