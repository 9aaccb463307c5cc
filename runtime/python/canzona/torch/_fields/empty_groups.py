"""AdamW groups that hold no tensor, and only have the settings of parts.

`set_state_dict` of torch.distributed.checkpoint finds a group by its tensors. It refuses several without any, and
drops the settings of one that is not the last. So the group before carries a copy of them.
"""

import copy
import warnings
from itertools import pairwise
from typing import Any

from .._describe.settings import MEMBERSHIP, Settings

_COPY = "_next_group"


def _is_for_parts(group: Settings) -> bool:
    return group.get("optimizer") == "adamw" and not group["params"]


def warn_of_several(groups: list[Settings]) -> None:
    if sum(map(_is_for_parts, groups)) > 1:
        warnings.warn(
            "several AdamW groups hold no tensor, and only have the settings of parts. set_state_dict of "
            "torch.distributed.checkpoint cannot load those. To use it, put a tensor that gets AdamW, such as a norm, "
            "into each group whose matrices have such parts",
            RuntimeWarning,
            stacklevel=3,
        )


def add_copies(groups: list[Settings]) -> None:
    """To those of a state dict."""
    for before, group in pairwise(groups):
        if _is_for_parts(group):
            before[_COPY] = {key: value for key, value in group.items() if key not in MEMBERSHIP}


def without_copies(state_dict: dict[str, Any]) -> dict[str, Any]:
    """They make up for whatever their groups have lost."""
    groups, result = state_dict["param_groups"], copy.copy(state_dict)
    result["param_groups"] = [
        before.get(_COPY, {}) | {key: value for key, value in group.items() if key != _COPY}
        for before, group in pairwise([{}, *groups])
    ]
    return result
