"""What an unsharded model says about how it would be sharded. The planner fills in the rest from the names."""

import re
from typing import Any

from torch import nn

from ._attention import attribute


def _tp_styles(model: nn.Module) -> dict[str, str]:
    """transformers' plan: a style for each pattern of module names."""
    plan = getattr(model, "_tp_plan", None)
    return (
        {key: style for key, style in plan.items() if isinstance(style, str)}
        if isinstance(plan, dict)
        else {}
    )


def _by_style(style: str, module: nn.Module, entry: dict[str, Any]) -> dict[str, Any]:
    is_column, is_row = ("colwise" in style, "rowwise" in style)
    if isinstance(module, nn.Embedding) and (is_column or is_row):
        return {"tp_dim": int(is_column)}
    if not isinstance(module, nn.Linear) or len(entry["shape"]) > 2:
        return {}
    if is_column or (is_row and len(entry["shape"]) == 2):
        packed = "packed" in style and entry["shape"][int(is_row)] % 2 == 0
        return {"tp_dim": int(is_row)} | ({"tp_stride": 2} if packed else {})
    return {}


def _query_key_value(entry: dict[str, Any], attention: nn.Module) -> dict[str, Any]:
    """A `qkv_proj` of transformers holds all of Q, then K, then V."""
    if not entry["name"].endswith(".qkv_proj.weight"):
        return {}
    config, head = getattr(attention, "config", None), attribute(attention, "head_dim") or 0
    heads = [attribute(config, f"num_{kind}_heads") or 0 for kind in ("attention", "key_value", "key_value")]
    sizes = [count * head for count in heads]
    if sum(sizes) != entry["shape"][0] or not all(sizes):
        return {}
    return {"fused": {"kind": "qkv", "names": ["q", "k", "v"], "sizes": sizes}, "head_dim": head}


def with_hints(model: nn.Module, entries: list[dict[str, Any]]) -> list[dict[str, Any]]:
    styles, modules = _tp_styles(model), dict(model.named_modules(remove_duplicate=False))
    hinted = []
    for entry in entries:
        path = entry["name"].rpartition(".")[0]
        style = styles.get(re.sub(r"(?<=\.)\d+(?=\.|$)", "*", path), styles.get(path, ""))
        hints = _by_style(style, modules[path], entry) if path in modules else {}
        if (parent := modules.get(path.rpartition(".")[0])) is not None:
            hints |= _query_key_value(entry, parent)
        hinted.append(hints | entry)
    return hinted
