"""The planner's recipes and splits, as far as PyTorch's side must know them."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from ... import _planner
from ..._planner import Error


@dataclass(frozen=True)
class Recipe:
    """By default, none."""

    name: str | None = None
    settings: dict[str, Any] = field(default_factory=dict)  # Muon's
    split: str | None = None
    elementwise: list[str] = field(default_factory=list)


def find_recipe(name: str | None) -> Recipe:
    return Recipe() if name is None else Recipe(**json.loads(_planner.recipe(name)))


def require_planned(recipe: Recipe, options: Mapping[str, Any]) -> None:
    """`options` are a given plan's, which has fixed the split and the choice of tensors."""
    if recipe.name not in (None, options.get("recipe")):
        raise Error(
            f"the plan was not made with --recipe {recipe.name}; plan with that, or leave out recipe="
        )


def has_heads(keys: Mapping[str, Any]) -> bool:
    """Of a manifest's tensor."""
    return "head_dim" in keys or "head_dims" in keys.get("fused", {})


def split_words(flags: Mapping[str, Any]) -> list[str]:
    """Of the planner's keywords. No words stand for its default."""
    split = flags.get("split") or []
    return [word.lower() for word in (split.split(",") if isinstance(split, str) else split)]
