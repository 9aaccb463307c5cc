"""Works out which tensor each entry of a state dict belongs to.

A state dict has PyTorch's two keys and no more, since torch.distributed.checkpoint demands every key of a checkpoint
that it loads. The tensors' names travel in its `_metadata`, as a module's versions do.
"""

from collections import OrderedDict
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from ..._planner import Error

Layout = list[tuple[str, list[str]]]  # each group's rule, and the names of its tensors
_REMEDIES = {
    "adamw": "were matrices when they were saved, so their AdamW state starts afresh. "
    'To restore the old rule, name them in plan_options={"matrix": [...]}',
    "matrix": "had AdamW when they were saved, so their state starts afresh. "
    'To restore the old rule, name them in plan_options={"elementwise": [...]}',
    "new": "were frozen or absent when the state was saved, so their state starts afresh",
    "gone": "are not trained now, so their saved state is dropped",
}


def label(
    state_dict: Mapping[str, Any], layout: Layout, plan_hash: str, whole: bool, coarse: bool
) -> dict[str, Any]:
    labelled: Any = OrderedDict(state_dict)
    labelled._metadata = {
        "names": [names for _, names in layout],
        "plan": plan_hash,
        "whole": whole,
        "coarse": coarse,
    }
    return labelled  # type: ignore[no-any-return]


@dataclass
class Saved:
    state: dict[str, Mapping[str, Any]]  # by name
    groups: list[Mapping[str, Any]]  # the settings for each of our groups
    fresh: set[str]  # the tensors whose state it lacks
    warnings: list[str]
    is_enough: bool  # whether this rank can load it without the others


def _names(state_dict: Mapping[str, Any], layouts: list[Callable[[], Layout]]) -> list[list[str]]:
    saved = [(group.get("optimizer"), len(group["params"])) for group in state_dict["param_groups"]]
    names: list[list[str]] | None = getattr(state_dict, "_metadata", {}).get("names")
    if names is not None and [len(group) for group in names] == [size for _, size in saved]:
        return names
    for layout in (make() for make in layouts):
        if [(rule, len(names)) for rule, names in layout] == saved:
            return [names for _, names in layout]
    raise Error(
        "the saved parameter groups differ from this optimizer's in number, size or update rule, and the state does "
        "not name its tensors. Load it with the parameters that it was saved for, and save it again"
    )


def match(
    state_dict: Mapping[str, Any], ours: Layout, by_manifest: Callable[[], Layout], plan_hash: str
) -> Saved:
    """A state without names is in the order of `ours`, or of the groups that a manifest's narrower rule gives."""
    groups = state_dict["param_groups"]
    names = _names(state_dict, [lambda: ours, by_manifest])
    found = {
        name: (group, state_dict["state"].get(key, {}))
        for group, members in zip(groups, names, strict=True)
        for name, key in zip(members, group["params"], strict=True)
    }
    rules = {name: rule for rule, members in ours for name in members}
    if not found.keys() & rules.keys():
        raise Error("the saved state is another model's: none of its tensors is trained here")
    if len(others := ({*rules.values()} | {group["optimizer"] for group in groups}) - {"adamw"}) > 1:
        raise Error(
            f"the saved state and this optimizer are for different rules: {' and '.join(sorted(others))}"
        )
    changed: dict[str, list[str]] = {change: [] for change in _REMEDIES}
    for name, rule in rules.items():
        if name not in found or found[name][0]["optimizer"] != rule:
            changed["new" if name not in found else "adamw" if rule == "adamw" else "matrix"].append(name)
    fresh = {name for members in changed.values() for name in members}
    changed["gone"] = [name for name in found if name not in rules]
    metadata = getattr(state_dict, "_metadata", {})
    settings: list[Mapping[str, Any]] = [
        next((found[name][0] for name in members if name not in fresh), {}) for _, members in ours
    ]
    following = {id(group): after for group, after in pairwise(groups) if after["optimizer"] == "adamw"}
    for number, (_, members) in enumerate(ours):
        if number and not members:  # it is for the parts of the matrices before it
            settings[number] = following.get(id(settings[number - 1]), {})
    return Saved(
        {name: state for name, (_, state) in found.items()},
        settings,
        fresh,
        [f"these tensors {_REMEDIES[change]}: {members}" for change, members in changed.items() if members],
        metadata.get("whole", False) or metadata.get("plan") == plan_hash,
    )


def is_one_matrix(fields: Mapping[str, Any]) -> bool:
    """Whether a tensor's saved state has a field of a matrix that is the whole tensor."""
    return any("/" not in field and field not in ("step", "master") for field in fields)
