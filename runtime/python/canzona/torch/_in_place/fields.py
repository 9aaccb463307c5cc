"""`Muon`'s state in the form that `Optimizer` saves: named rectangles of whole matrices."""

from collections.abc import Iterator, Mapping
from itertools import product
from typing import TYPE_CHECKING, Any

import torch
from torch.distributed.tensor import DTensor, distribute_tensor

from ..._planner import Error
from .._describe.settings import MEMBERSHIP, PAIR, Settings, restored
from .._fields.saved import is_one_matrix
from .._fields.state import State, Trained
from .._ranks.post import Post
from .._ranks.ranks import Ranks
from .binding import Binding, Part
from .memory import Loans, States

if TYPE_CHECKING:
    from .muon import Muon


def has_fields(state_dict: Mapping[str, Any]) -> bool:
    """Whether `Optimizer` saved it."""
    keys = (key for fields in state_dict["state"].values() for key in fields)
    return "plan" in getattr(state_dict, "_metadata", {}) or any(
        str(key).split("/")[-1] == "momentum" for key in keys
    )


def _state_of(part: Part) -> State:
    return State(part.engine(), [Trained(index, t.name, t.parameter) for index, t in part.tensors.items()])


def _group_keys(optimizer: "Muon") -> Iterator[tuple[Settings, str, str]]:
    """Each setting of each group, with its flat key under each of the group's tensors and parts."""
    groups, parts = optimizer.param_groups, optimizer._rules.parts
    matrices = {g[PAIR]: g["param_names"] for g in groups if PAIR in g and g["optimizer"] == "muon"}
    for group in groups:
        paired = matrices.get(group.get(PAIR), []) if group["optimizer"] == "adamw" else []
        names = [*group["param_names"], *(f"{name}[parts]" for name in paired if parts.get(name))]
        for name, key in product(names, group.keys() - {*MEMBERSHIP}):
            yield group, key, f"param_groups.{name}.{key}"


def flat_state_dict(optimizer: "Muon") -> dict[str, Any]:
    """With torchtitan's keys: copies, on the CPU, of what this rank holds. The first call is collective."""
    with optimizer._placed() as (binding, _, _):
        state = {
            slot.name: fields
            for part in binding.parts
            for slot, fields in _state_of(part).export(part.engine()).items()
        }
    flat = {
        f"state.{name}.{field}": values for name, fields in state.items() for field, values in fields.items()
    }
    return flat | dict(sorted((flat_key, group[key]) for group, key, flat_key in _group_keys(optimizer)))


def load_flat_state_dict(optimizer: "Muon", flat: Mapping[str, Any]) -> None:
    with optimizer._placed() as (binding, loans, _):
        saved = {
            slot.name: {field: flat[key] for field in fields if (key := f"state.{slot.name}.{field}") in flat}
            for part in binding.parts
            for slot, fields in _state_of(part).fields.items()
        }
        load_fields(binding, optimizer.state, saved, set(), loans)
    settings: dict[int, Settings] = {}
    for group, key, flat_key in _group_keys(optimizer):
        settings.setdefault(id(group), {}).setdefault(key, flat.get(flat_key, group[key]))
    for group in optimizer.param_groups:
        group.update(restored(group, settings.get(id(group), {})))


def load_fields(
    binding: Binding, states: States, saved: Mapping[str, Mapping[str, Any]], fresh: set[str], loans: Loans
) -> None:
    """Once the tensors are placed. `saved` must have all that this rank holds, but for the tensors in `fresh`."""
    as_one: dict[Trained, Mapping[str, Any]] = {}
    for part in binding.parts:
        state = _state_of(part)
        ours = {slot.name: saved.get(slot.name, {}) for slot in state.fields}
        # Momentum is element-wise, so it is the same whether a tensor was one matrix or is several.
        whole = {
            slot: ours[slot.name]
            for slot, fields in state.fields.items()
            if "momentum" in ours[slot.name]
            and slot.name not in fresh
            and not is_one_matrix(fields)
            and any("/" in f for f in fields)
            and not part.tensors[slot.index].parts
        }
        skipped = {slot.name for slot in whole}
        spread = {
            slot.name: {"momentum", "radius", "row_mean_square", "column_mean_square"}
            for slot in state.fields
        }
        try:
            state.load(part.engine(), ours, fresh | skipped, Post(Ranks(), 0), spread)
        except Error as error:
            raise Error(f"{error}. Muon loads Optimizer's state only if it is whole") from None
        as_one |= whole
    loans.give_back()
    for slot, fields in as_one.items():
        _load_as_one(states[slot.parameter], fields)


def _load_as_one(state: dict[str, Any], fields: Mapping[str, torch.Tensor]) -> None:
    """Each part's radius is found anew from its weights."""
    for key, field in (("momentum_buffer", "momentum"), ("mean_square", "row_mean_square")):
        if key in state and field in fields and state[key].numel() == fields[field].numel():
            values = fields[field].as_subclass(torch.Tensor).reshape(state[key].shape)
            if isinstance(state[key], DTensor):
                values = distribute_tensor(
                    values.to(state[key].device),
                    state[key].device_mesh,
                    state[key].placements,
                    src_data_rank=None,
                )
            state[key].copy_(values)
