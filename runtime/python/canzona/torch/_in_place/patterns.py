"""Lets the planner apply the patterns of `plan_options` to one group's tensors."""

import re
from collections.abc import Mapping
from fnmatch import fnmatchcase
from typing import Any

from ... import _planning
from .._describe.manifest import Tensors


def matches(name: str, pattern: str) -> bool:
    return name == pattern or fnmatchcase(name, pattern)


def _selects(entry: Mapping[str, Any], pattern: str) -> bool:
    """The whole tensor, or as NAME[part] one of its parts."""
    form = re.fullmatch(r"(.+)\[([^\[]+)\]", pattern)
    has_part = form and form[2] in entry.get("fused", {}).get("names", ()) and matches(entry["name"], form[1])
    return bool(has_part) or matches(entry["name"], pattern)


def apply_patterns(entries: Tensors, patterns: Mapping[str, list[str]]) -> tuple[Tensors, set[str]]:
    """Also returns the patterns that apply. The planner would refuse the others, which may be for another group."""
    used = {
        update: [pattern for pattern in listed if any(_selects(entry, pattern) for entry in entries)]
        for update, listed in patterns.items()
    }
    if any(used.values()):
        entries = _planning.manifest({"tensors": entries}, **used)["tensors"]
    return entries, {pattern for listed in used.values() for pattern in listed}
