"""What an unsharded model says about how it would be sharded. The planner fills in the rest from the names."""

import re
from typing import Any

from torch import nn

from .model import Model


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


def with_tp_plan(model: Model, entries: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """transformers' plan has a style for each pattern of module names."""
    plan = model.tp_plan if isinstance(model.tp_plan, dict) else {}
    styles = {pattern: style for pattern, style in plan.items() if isinstance(style, str)}
    module_of = {named.name: named.ancestors[0] for named in model.named}
    hinted = []
    for entry in entries:
        path = entry["name"].rpartition(".")[0]
        style = styles.get(re.sub(r"(?<=\.)\d+(?=\.|$)", "*", path), styles.get(path, ""))
        hinted.append(_by_style(style, module_of[entry["name"]], entry) | entry)
    return hinted
