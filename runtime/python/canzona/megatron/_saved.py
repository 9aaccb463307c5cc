"""What a checkpoint of either format holds besides the tensors' state."""

import warnings
from collections.abc import Iterator, Mapping
from typing import Any

from ..torch._describe.settings import Settings

_IDENTITY = (
    *("optimizer", "wd_mult", "lr_mult", "start_wd", "end_wd"),
    *("default_config", "is_dsa_indexer", "for_parts"),
)
_VALUES = ("max_lr", "min_lr", "lr", "weight_decay", "momentum", "betas", "eps")
_WHOLE = (1, 1)


def dicts(tree: Any) -> Iterator[Mapping[Any, Any]]:
    """Megatron nests the states of its chained optimizers in several ways."""
    if isinstance(tree, Mapping):
        yield tree
    for branch in tree.values() if isinstance(tree, Mapping) else tree if isinstance(tree, list) else ():
        yield from dicts(branch)


def common(groups: list[Settings], shards: tuple[int, int]) -> dict[str, Any]:
    """`shards` says into how many pieces the update cuts a dense matrix, and an expert's."""
    settings = [{key: group[key] for key in (*_IDENTITY, *_VALUES) if key in group} for group in groups]
    return {"param_groups": settings} | ({} if shards == _WHOLE else {"matrix_shards": shards})


def restore(saved: Mapping[Any, Any], groups: list[Settings], shards: tuple[int, int]) -> None:
    """As in Megatron, the checkpoint's settings win. Which groups exist depends on the topology."""
    candidates = [group for d in dicts(saved) for group in d.get("param_groups", ())]
    for group in groups:
        alike = [c for c in candidates if all(c.get(key) == group.get(key) for key in _IDENTITY)]
        if alike:
            best = max(alike, key=lambda c: sum(c.get(key) == group.get(key) for key in _VALUES))
            group.update({key: best[key] for key in _VALUES if key in best and key in group})
    is_ours = "param_groups" in saved  # Megatron's own say nothing of this
    if is_ours and (before := tuple(saved.get("matrix_shards", _WHOLE))) != shards:
        warnings.warn(
            f"the checkpoint's run updated each matrix as {before[0]} shards, and each expert's as {before[1]}; this "
            f"one has {shards[0]} and {shards[1]}. Under muon_tp_mode 'blockwise' the update changes with TP",
            RuntimeWarning,
            stacklevel=3,
        )
