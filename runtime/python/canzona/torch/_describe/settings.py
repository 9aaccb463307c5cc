"""PyTorch's parameter groups as the engine's settings."""

import json
from collections.abc import Iterable, Mapping
from functools import cache
from itertools import compress
from typing import Any

import torch

from ... import _planner
from ..._planner import Error

Settings = dict[str, Any]
# Marks a group whose plain settings are the matrices', even on a pipeline stage that has none of them.
FOR_MATRICES = "_for_matrices"
# The same number in a group of matrices, and in the AdamW group whose settings their element-wise parts have.
PAIR = "_pair"
# Keys of a group that say what is in it, and so are never loaded.
MEMBERSHIP = ("params", "param_names", PAIR)
# Left out of a group while they have their defaults: a distributed checkpoint must hold every key of a group,
# and those of the first release lack these.
_OPTIONAL = {
    "muon": (
        "extra_scale",
        "weight_decay_mode",
        "normalize_rows",
        "normalize_elements",
        "normalize_axis",
        "normalize_beta2",
        "normalize_eps",
    ),
    "shampoo": ("precision", "root"),
    "soap": ("precision", "variant"),
    "adamw": ("rule",),
}


def spelt_out(group: Mapping[str, Any]) -> Settings:
    """PyTorch's `betas` as beta1 and beta2, and a list of coefficients as text."""
    settings = dict(group)
    if "betas" in settings:
        settings["beta1"], settings["beta2"] = settings.pop("betas")
    if not isinstance(settings.get("coefficients", ""), str):
        numbers = (
            torch.as_tensor(settings["coefficients"], dtype=torch.float64, device="cpu").flatten().tolist()
        )
        settings["coefficients"] = ",".join(map(str, numbers))
    return settings


def engine_settings(group: Mapping[str, Any]) -> Settings:
    """Spelt out, with the present values of tensors and NumPy's numbers."""
    return {
        key: v.item() if getattr(v, "ndim", 2) < 2 and sum(v.shape) < 2 else v
        for key, v in spelt_out(group).items()
    }


def checked(optimizer: str, given: Mapping[str, Any]) -> Settings:
    return dict(json.loads(_planner.settings(optimizer, json.dumps(engine_settings(given)))))


@cache
def default_settings(optimizer: str) -> Settings:
    return checked(optimizer, {})


def complete(optimizer: str, given: Mapping[str, Any]) -> Settings:
    """All of an optimizer's settings, checked, in PyTorch's spelling. A tensor stays, so that it can be refilled."""
    if "rule" in given and optimizer != "adamw":
        raise Error(f'{optimizer} has no setting "rule"; for Lion, pass adamw={{"rule": "lion"}}')
    tensors = {key: value for key, value in spelt_out(given).items() if isinstance(value, torch.Tensor)}
    settings, defaults = checked(optimizer, given), default_settings(optimizer)
    hidden = [key for key in _OPTIONAL.get(optimizer, ()) if settings[key] == defaults[key]]
    settings = {key: value for key, value in settings.items() if key not in hidden} | tensors
    if "beta1" in settings:
        betas = settings.pop("beta1"), settings.pop("beta2")
        settings["betas"] = tuple(beta if isinstance(beta, torch.Tensor) else float(beta) for beta in betas)
    return settings


def own(optimizer: str, group: Mapping[str, Any]) -> Settings:
    """Those of a group's entries that the optimizer takes."""
    names = default_settings(optimizer)
    return {key: value for key, value in spelt_out(group).items() if key in names}


def planned_settings(optimizer: str, given: Mapping[str, Any]) -> Settings:
    """Learning rates are left out of a plan, so that runs that differ in them alone have the same one."""
    complete(optimizer, given)
    return {key: value for key, value in engine_settings(given).items() if key not in ("lr", "weight_decay")}


def listed_groups(params: Iterable[Any]) -> list[Settings]:
    """Parameters, (name, parameter) pairs or groups of either, as torch.optim takes them, as groups of lists."""
    entries = list(params)
    listed = []
    for group in entries if entries and isinstance(entries[0], Mapping) else [{"params": entries}]:
        members = [group["params"]] if isinstance(group["params"], torch.Tensor) else list(group["params"])
        listed.append({**group, "params": [m[1] if isinstance(m, tuple) else m for m in members]})
        if names := [m[0] for m in members if isinstance(m, tuple)]:
            listed[-1]["param_names"] = names
        if len(listed[-1].get("param_names", members)) != len(members):
            raise Error("a group must name all of its parameters or none")
    return listed


def marked_rule(group: Mapping[str, Any]) -> str | None:
    """The optimizer that a group asks for, in our words or in those of other Muons."""
    if asked := group.get("optimizer") or group.get("algorithm"):
        return str(asked).lower()
    if "use_muon" in group:
        return "muon" if group["use_muon"] else "adamw"
    return kind if (kind := str(group.get("kind")).lower()) in ("muon", "adamw") else None


def adamw_only(groups: list[Settings]) -> set[int]:
    """The ids of parameters whose group asks for AdamW in the words that `Optimizer` reads."""
    asking = [g for g in groups if str(g.get("optimizer")).lower() == "adamw" or not g.get("use_muon", True)]
    return {id(p) for group in asking for p in group["params"]}


def part_of(group: Settings, taken: list[bool]) -> Settings:
    """Some of a group's parameters, with their names."""
    return {key: [*compress(group[key], taken)] for key in ("params", "param_names") if key in group}


def follow_cycled_momentum(group: Settings) -> None:
    """Beside Muon, OneCycleLR and CyclicLR write "momentum" to AdamW's groups too, where they mean beta1."""
    if "max_momentum" in group and "momentum" in group and "betas" in group:
        group["betas"] = (group["momentum"], *group["betas"][1:])


def shared_fields(group: Mapping[str, Any]) -> set[str]:
    """The state of a Muon group. The shards of a shared matrix each have only some of it."""
    fields = {"momentum"} if group["optimizer"] == "muon" else set()
    fields |= {"mean_square"} if group.get("normalize_elements") else set()
    fields |= {"radius"} if group.get("weight_decay_mode") == "hyperball" else set()
    return fields | ({"row_mean_square", "column_mean_square"} if group.get("normalize_rows") else set())


def fixed_differences(group: Settings, saved: Mapping[str, Any]) -> Settings:
    """The saved settings that are words, which cannot change during a run, where the group has others."""
    ours, theirs = (checked(group["optimizer"], own(group["optimizer"], g)) for g in (group, saved))
    return {
        key: value for key, value in theirs.items() if saved and isinstance(value, str) and value != ours[key]
    }


def restored(group: Settings, saved: Mapping[str, Any]) -> Settings:
    """The group with saved settings. A tensor takes its saved value in place, since the trainer may hold it."""
    kept = (*MEMBERSHIP, *fixed_differences(group, saved))
    settings = {key: value for key, value in saved.items() if key not in kept}
    for key in [key for key in settings if isinstance(group.get(key), torch.Tensor)]:
        group[key].copy_(torch.as_tensor(settings.pop(key)))
    return group | settings
