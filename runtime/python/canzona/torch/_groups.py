"""PyTorch's parameter groups as the engine's settings."""

import json
from collections.abc import Iterable, Mapping
from typing import Any

import torch

from .. import _planner, _runtime
from .._planner import Error
from ._ranks import Ranks
from ._storage import Slot

Settings = dict[str, Any]
# Marks a group whose plain settings are the matrices', even on a pipeline stage that has none of them.
FOR_MATRICES = "_for_matrices"
_ROUTING = ("params", "param_names", "adamw", "optimizer", "use_muon", FOR_MATRICES)
# Left out of a group while they have their defaults: a distributed checkpoint must hold every key of a group,
# and those of the first release lack these.
_OPTIONAL = {
    "muon": (
        "extra_scale",
        "weight_decay_mode",
        "normalize_rows",
        "normalize_axis",
        "normalize_beta2",
        "normalize_eps",
    ),
    "shampoo": ("precision",),
    "soap": ("precision",),
}


def _spelt_out(group: Mapping[str, Any]) -> Settings:
    """PyTorch's `betas` as beta1 and beta2, and a list of coefficients as text."""
    settings = dict(group)
    if "betas" in settings:
        settings["beta1"], settings["beta2"] = settings.pop("betas")
    if not isinstance(settings.get("coefficients", ""), str):
        numbers = torch.as_tensor(settings["coefficients"], dtype=torch.float64).flatten().tolist()
        settings["coefficients"] = ",".join(map(str, numbers))
    return settings


def engine_settings(group: Mapping[str, Any]) -> Settings:
    """Spelt out, with the present values of tensors and NumPy's numbers."""
    return {
        key: v.item() if getattr(v, "ndim", 2) < 2 and sum(v.shape) < 2 else v
        for key, v in _spelt_out(group).items()
    }


def _checked(optimizer: str, given: Mapping[str, Any]) -> Settings:
    return dict(json.loads(_planner.settings(optimizer, json.dumps(engine_settings(given)))))


def complete(optimizer: str, given: Mapping[str, Any]) -> Settings:
    """All of an optimizer's settings, checked, in PyTorch's spelling. A tensor stays, so that it can be refilled."""
    tensors = {key: value for key, value in _spelt_out(given).items() if isinstance(value, torch.Tensor)}
    settings, defaults = _checked(optimizer, given), _checked(optimizer, {})
    hidden = [key for key in _OPTIONAL.get(optimizer, ()) if settings[key] == defaults[key]]
    settings = {key: value for key, value in settings.items() if key not in hidden} | tensors
    if "beta1" in settings:
        betas = settings.pop("beta1"), settings.pop("beta2")
        settings["betas"] = tuple(beta if isinstance(beta, torch.Tensor) else float(beta) for beta in betas)
    return settings


def _own(optimizer: str, group: Mapping[str, Any]) -> Settings:
    """Those of a group's entries that the optimizer takes."""
    names = _checked(optimizer, {})
    return {key: value for key, value in _spelt_out(group).items() if key in names}


def planned_settings(optimizer: str, given: Mapping[str, Any]) -> Settings:
    """Learning rates are left out of a plan, so that runs that differ in them alone have the same one."""
    complete(optimizer, given)
    return {key: value for key, value in engine_settings(given).items() if key not in ("lr", "weight_decay")}


def adamw_settings(level: Mapping[str, Any]) -> Settings:
    """What the constructor or a group says about AdamW. Only the weight decay means the same to both optimizers."""
    shared = {"weight_decay": level["weight_decay"]} if "weight_decay" in level else {}
    return _spelt_out(shared | dict(level.get("adamw") or {}))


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


def adamw_only(groups: list[Settings]) -> set[int]:
    """The ids of parameters whose group asks for AdamW."""
    asking = [g for g in groups if str(g.get("optimizer")).lower() == "adamw" or not g.get("use_muon", True)]
    return {id(p) for group in asking for p in group["params"]}


def _half(group: Settings, is_matrix: dict[int, bool], kind: bool) -> Settings:
    places = [i for i, p in enumerate(group["params"]) if is_matrix.get(id(p)) is kind]
    return {key: [group[key][i] for i in places] for key in ("params", "param_names") if key in group}


def split_groups(
    groups: list[Settings], is_matrix: dict[int, bool], optimizer: str, defaults: Settings, adamw: Settings
) -> list[Settings]:
    """Each group as one of matrices and one of the rest. Its plain settings are the matrices', unless it has none."""
    halves = []
    for group in groups:
        if str(group.get("optimizer", optimizer)).lower() not in (optimizer, "adamw"):
            raise Error(f'a group asks for {group["optimizer"]}; here it can have "{optimizer}" or "adamw"')
        matrices, rest = (_half(group, is_matrix, kind) for kind in (True, False))
        given = {key: value for key, value in _spelt_out(group).items() if key not in _ROUTING}
        for_matrices = bool(matrices["params"]) or FOR_MATRICES in group
        own = _own(optimizer if for_matrices else "adamw", given)
        others = {
            key: value for key, value in given.items() if key not in own
        }  # the trainer's, such as a name
        if matrices["params"]:
            halves.append(
                others | complete(optimizer, _spelt_out(defaults) | own) | matrices | {"optimizer": optimizer}
            )
        if rest["params"]:
            settings = complete("adamw", adamw | ({} if for_matrices else own) | adamw_settings(group))
            extras = {key: value for key, value in others.items() if key not in _spelt_out(settings)}
            halves.append(extras | settings | rest | {"optimizer": "adamw"})
    return halves


class Sent:
    """The settings that the engine has."""

    def __init__(self, groups: list[Settings]) -> None:
        self.settings = [_checked(group["optimizer"], _own(group["optimizer"], group)) for group in groups]
        self._momenta = [group.get("momentum") for group in groups]

    def update(self, runtime: _runtime.Runtime, groups: list[Settings]) -> None:
        for number, (group, known) in enumerate(zip(groups, self.settings, strict=True)):
            # A scheduler that cycles momentum writes one key to all groups: beside Muon, "momentum".
            if (
                "momentum" not in known
                and "betas" in group
                and group.get("momentum") != self._momenta[number]
            ):
                self._momenta[number] = group["momentum"]
                group["betas"] = (group["momentum"], *group["betas"][1:])
            for key, value in engine_settings(group).items():
                if key in known and value != known[key]:
                    if isinstance(known[key], str):
                        raise Error(f"{key} cannot change during a run: it is {known[key]}, not {value}")
                    runtime.set(number, key, float(value))
                    known[key] = value


def shared_fields(group: Mapping[str, Any]) -> set[str]:
    """The state of a Muon group. The shards of a shared matrix each have only some of it."""
    fields = {"momentum"} if group["optimizer"] == "muon" else set()
    fields |= {"radius"} if group.get("weight_decay_mode") == "hyperball" else set()
    return fields | ({"row_mean_square", "column_mean_square"} if group.get("normalize_rows") else set())


def fixed_differences(group: Settings, saved: Mapping[str, Any]) -> Settings:
    """The saved settings that are words, which cannot change during a run, where the group has others."""
    ours, theirs = (_checked(group["optimizer"], _own(group["optimizer"], g)) for g in (group, saved))
    return {
        key: value for key, value in theirs.items() if saved and isinstance(value, str) and value != ours[key]
    }


def restored(group: Settings, saved: Mapping[str, Any]) -> Settings:
    """The group with saved settings. A tensor takes its saved value in place, since the trainer may hold it."""
    kept = ("params", "param_names", *fixed_differences(group, saved))
    settings = {key: value for key, value in saved.items() if key not in kept}
    for key in [key for key in settings if isinstance(group.get(key), torch.Tensor)]:
        group[key].copy_(torch.as_tensor(settings.pop(key)))
    return group | settings


def write_note(groups: list[Settings], members: list[list[Slot]], ranks: Ranks) -> str:
    """Every group's numbers, with the names of its tensors, for a checkpoint. Schedulers go on from these."""
    entries = []
    for group, slots in zip(groups, members, strict=True):
        numbers = {
            key: value for key, value in engine_settings(group).items() if isinstance(value, int | float)
        }
        tensors = [slot.name for slot in slots]
        entries.append(json.dumps({"settings": numbers, "tensors": tensors}))
    return json.dumps({"torch_groups": [json.loads(entry) for entry in sorted(ranks.union(set(entries)))]})


def apply_note(note: str, groups: list[Settings], members: list[list[Slot]]) -> None:
    """A checkpoint that another kind of trainer wrote leaves the groups as they are."""
    saved = json.loads(note)["torch_groups"] if note.startswith('{"torch_groups"') else []
    settings_of = {name: entry["settings"] for entry in saved for name in entry["tensors"]}
    adamw_keys = _checked("adamw", {}).keys()
    for group, slots in zip(groups, members, strict=True):
        # A tensor that has changed its rule brings another optimizer's settings.
        for settings in (dict(settings_of[slot.name]) for slot in slots if slot.name in settings_of):
            was_adamw = adamw_keys <= settings.keys() and "precondition_frequency" not in settings
            if was_adamw == (group["optimizer"] == "adamw"):
                if "beta1" in settings:
                    settings["betas"] = (settings.pop("beta1"), settings.pop("beta2"))
                group.update(restored(group, settings))
                break
