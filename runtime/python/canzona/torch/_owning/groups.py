"""`Optimizer`'s parameter groups: how they are split, and their settings in a checkpoint."""

import json
import warnings
from collections.abc import Mapping
from typing import Any

from ..._planner import Error
from .._describe.settings import (
    FOR_MATRICES,
    Settings,
    complete,
    default_settings,
    engine_settings,
    marked_rule,
    own,
    part_of,
    restored,
    spelt_out,
)
from .._ranks.ranks import Ranks
from .storage import Slot

_ROUTING = ("params", "param_names", "adamw", "optimizer", "use_muon", "stacked", FOR_MATRICES)


def adamw_settings(level: Mapping[str, Any]) -> Settings:
    """What the constructor or a group says about AdamW. Only the weight decay means the same to both optimizers."""
    shared = {"weight_decay": level["weight_decay"]} if "weight_decay" in level else {}
    return spelt_out(shared | dict(level.get("adamw") or {}))


def split_groups(
    groups: list[Settings],
    is_matrix: dict[int, bool],
    with_parts: set[int],
    optimizer: str,
    defaults: Settings,
    adamw: Settings,
) -> list[Settings]:
    """Each group as one of matrices and one of the rest. Its plain settings are the matrices', unless it has none.

    The rest include the element-wise parts of the matrices `with_parts`, so that group may hold no tensor.
    """
    halves = []
    for group in groups:
        if str(group.get("optimizer", optimizer)).lower() not in (optimizer, "adamw"):
            raise Error(
                f'a group asks for {group["optimizer"]}; here it can have "{optimizer}" or "adamw", and beside '
                'that "rule": "lion"'
            )
        matrices, rest = (
            part_of(group, [is_matrix.get(id(p)) is kind for p in group["params"]]) for kind in (True, False)
        )
        if matrices["params"] and marked_rule(group) not in (None, optimizer, "muon"):
            warnings.warn(
                f"a group is marked {marked_rule(group)}, but its matrices get {optimizer}: Optimizer reads only "
                '"optimizer" and "use_muon". canzona.torch.Muon also reads "algorithm" and "kind"',
                RuntimeWarning,
                stacklevel=3,
            )
        given = {key: value for key, value in spelt_out(group).items() if key not in _ROUTING}
        for_matrices = bool(matrices["params"]) or FOR_MATRICES in group
        taken = own(optimizer if for_matrices else "adamw", given)
        others = {
            key: value for key, value in given.items() if key not in taken
        }  # the trainer's, such as a name
        if matrices["params"]:
            halves.append(
                others
                | complete(optimizer, spelt_out(defaults) | taken)
                | matrices
                | {"optimizer": optimizer}
            )
        if rest["params"] or any(id(p) in with_parts for p in matrices["params"]):
            settings = complete("adamw", adamw | ({} if for_matrices else taken) | adamw_settings(group))
            extras = {key: value for key, value in others.items() if key not in spelt_out(settings)}
            halves.append(extras | settings | rest | {"optimizer": "adamw"})
    return halves


def _names(members: list[list[Slot]]) -> list[list[str]]:
    """A group with no tensors is for the parts of those before it."""
    return [
        [slot.name for slot in slots] or [f"{slot.name}[parts]" for slot in members[number - 1]]
        for number, slots in enumerate(members)
    ]


def write_note(groups: list[Settings], members: list[list[Slot]], ranks: Ranks) -> str:
    """Every group's numbers, with the names of its tensors, for a checkpoint. Schedulers go on from these."""
    entries = []
    for group, tensors in zip(groups, _names(members), strict=True):
        numbers = {
            key: value for key, value in engine_settings(group).items() if isinstance(value, int | float)
        }
        entries.append(json.dumps({"settings": numbers, "tensors": tensors}))
    return json.dumps({"torch_groups": [json.loads(entry) for entry in sorted(ranks.union(set(entries)))]})


def apply_note(note: str, groups: list[Settings], members: list[list[Slot]]) -> None:
    """A checkpoint that another kind of trainer wrote leaves the groups as they are."""
    saved = json.loads(note)["torch_groups"] if note.startswith('{"torch_groups"') else []
    settings_of = {name: entry["settings"] for entry in saved for name in entry["tensors"]}
    adamw_keys = {key for key, value in default_settings("adamw").items() if not isinstance(value, str)}
    for group, names in zip(groups, _names(members), strict=True):
        # A tensor that has changed its rule brings another optimizer's settings.
        for settings in (dict(settings_of[name]) for name in names if name in settings_of):
            was_adamw = adamw_keys <= settings.keys() and "precondition_frequency" not in settings
            if was_adamw == (group["optimizer"] == "adamw"):
                if "beta1" in settings:
                    settings["betas"] = (settings.pop("beta1"), settings.pop("beta2"))
                group.update(restored(group, settings))
                break
