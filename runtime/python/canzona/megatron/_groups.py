# mypy: disable-error-code="import-untyped"
"""Megatron's parameter groups, made by its own rules, and the engine's groups that follow them."""

import importlib
from collections.abc import Container, Mapping
from typing import Any

from megatron.core import optimizer as stock
from megatron.core.optimizer.optimizer_config import ParamKey, ParamPredicate
from torch import nn

from ..torch._describe.settings import Settings, complete, own
from ..torch._owning.setup import Setup
from ._options import refuse
from ._settings import Update, elementwise_settings

_Scales = tuple[float, ...]  # the factors that Megatron's AdaMuon applies before and after its second moment


def parameter_groups(
    config: Any,
    chunks: list[Any],
    overrides: Mapping[Any, Any] | None,
    update: Update,
    elementwise: Container[int] = (),
) -> list[Settings]:
    """Collective. All ranks get the same groups, some of them empty. Megatron's scheduler writes to these.

    `elementwise` has the ids of more parameters that are to be no matrices.
    """

    def is_no_matrix(parameter: nn.Parameter) -> bool:
        is_vocabulary = getattr(parameter, "is_embedding_or_output_parameter", False)
        is_exempt = update.optimizer == "muon" and not getattr(parameter, "use_muon", True)
        return parameter.ndim != 2 or is_vocabulary or is_exempt or id(parameter) in elementwise

    if overrides is None:
        overrides = stock.get_standard_config_overrides(config)
    rule, settings = elementwise_settings(config)
    key = ParamKey(predicate=ParamPredicate(name="canzona_elementwise", fn=is_no_matrix))
    groups = stock._get_param_groups(chunks, config, {**overrides, key: {"optimizer": rule}})
    shared = {"lr": config.lr, "weight_decay": config.weight_decay}
    matrix = complete(update.optimizer, shared | update.settings)
    defaults = {None: matrix, config.optimizer.removeprefix("dist_"): matrix, rule: shared | settings}
    names = [group.get("optimizer") for group in groups]
    refuse([f"config_overrides asks for optimizer {name!r}" for name in names if name not in defaults])
    return [defaults[name] | group for name, group in zip(names, groups, strict=True)]


def group_for_parts(config: Any) -> Settings:
    """An empty one with the run's plain settings, which the parts of matrices that get AdamW follow."""
    rule, settings = elementwise_settings(config)
    schedule = {"lr": config.lr, "max_lr": config.lr, "min_lr": config.min_lr, "lr_mult": 1.0, "wd_mult": 1.0}
    marks = {"default_config": True, "is_expert_parallel": False, "is_decoupled_lr": False, "for_parts": True}
    return (
        {"params": [], "optimizer": rule, "weight_decay": config.weight_decay} | settings | schedule | marks
    )


def is_elementwise(group: Settings) -> bool:
    return group.get("optimizer") in ("adam", "lion")


def _scales(config: Any, update: Update, entry: dict[str, Any], shard: list[int]) -> _Scales:
    """The second is that of this rank's shard of the whole tensor. The first only weighs against eps."""
    scale_of = importlib.import_module("emerging_optimizers.orthogonalized_optimizers").get_muon_scale_factor
    rows, cols = shard if "shards" in update.split else entry["shape"]
    if fused := entry.get("fused"):
        rows = entry["head_dim"] if "heads" in update.split else rows * fused["sizes"][0] // entry["shape"][0]
    return tuple(scale_of(*shape, mode=config.muon_scale_mode) for shape in ((rows, cols), shard))


class EngineGroups:
    """One for each of Megatron's, and under AdaMuon one more for each scale in it."""

    def __init__(self, config: Any, update: Update, groups: list[Settings], setup: Setup) -> None:
        """Collective."""
        self._optimizer = update.optimizer
        number_of = {id(p): number for number, group in enumerate(groups) for p in group["params"]}
        described = {entry["name"]: entry for entry in setup.described}
        keys: dict[int, tuple[int, _Scales]] = {}
        for index, parameter in setup.parameters.items():
            info = setup.rank_plan.tensor(index)
            is_scaled = update.scales_by_shard and info.is_matrix
            scales = _scales(config, update, described[info.name], info.shape) if is_scaled else ()
            keys[index] = (number_of[id(parameter)], scales)
        scaled = set().union(*setup.ranks.gather({key for key in keys.values() if key[1]}))
        self._keys = [*((number, ()) for number in range(len(groups))), *sorted(scaled)]
        self.group_of = {index: self._keys.index(key) for index, key in keys.items()}
        for_parts = [number for number, group in enumerate(groups) if group.get("for_parts")]
        self.part_group_of = dict.fromkeys(keys, for_parts[0]) if for_parts else None

    def settings(self, groups: list[Settings]) -> list[tuple[str, Settings]]:
        """Each with its optimizer, from what Megatron's groups have now."""
        found = []
        for number, scales in self._keys:
            group = groups[number]
            name = "adamw" if is_elementwise(group) else self._optimizer
            settings = own(name, group)
            if scales:
                before, after = (scale * settings.get("extra_scale", 1.0) for scale in scales)
                eps = group.get("eps", settings.get("normalize_eps", 1e-8))
                settings |= {"scale": "none", "extra_scale": after, "normalize_eps": eps / (before or 1.0)}
            found.append((name, settings))
        return found
