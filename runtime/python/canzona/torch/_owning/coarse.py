"""Older checkpoints have fewer matrices in some tensors than a model is now found to have. A run that loads one
goes on with those. Everything here is collective, and gives all ranks the same answer."""

import json
import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from .._fields.saved import Saved, is_one_matrix
from .setup import Setup


def parts_in(document: Mapping[str, Any]) -> dict[str, tuple[int, bool]]:
    """For each matrix tensor of a plan: the dimensions of its stack, and whether fused parts are apart."""
    split = set(document["options"]["split"].split(","))
    split |= ({"qkv", "fc1"} if "all" in split else set()) | ({"qkv"} if "heads" in split else set())
    return {
        entry["name"]: (
            entry.get("stack_dims", int(entry.get("stacked", 0))),
            entry.get("fused", {}).get("kind") in split or "elementwise" in entry.get("fused", {}),
        )
        for entry in document["manifest"]["tensors"]
        if entry["update"] == "matrix" and not entry.get("frozen")
    }


def finer_than_folder(setup: Setup, folder: str | os.PathLike[str]) -> set[str]:
    """The tensors that have more matrices now."""
    then = {}
    with suppress(OSError, ValueError, KeyError, TypeError):  # the engine says what is wrong with it
        generation = json.loads(Path(folder, "checkpoint.json").read_text())["generation"]
        then = parts_in(json.loads(Path(folder, f"canzona-state-{generation:06}", "plan.json").read_text()))
    return setup.ranks.union(
        {name for name, now in parts_in(setup.document).items() if then.get(name, now) < now}
    )


def finer_than_state(setup: Setup, state_dict: Mapping[str, Any], saved: Saved) -> set[str]:
    """The tensors that may have more. A labelled state says whether to look, since a rank's own fields may not."""
    divided = {name for name, parts in parts_in(setup.document).items() if any(parts)}
    if label := getattr(state_dict, "_metadata", None):
        return divided if label.get("coarse", True) and label["plan"] != setup.document["hash"] else set()
    return setup.ranks.union(
        {name for name in divided & saved.state.keys() - saved.fresh if is_one_matrix(saved.state[name])}
    )
