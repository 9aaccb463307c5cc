"""Who each tensor of `param_groups` is, through the trainer's edits. It keeps no tensor alive."""

from dataclasses import dataclass
from itertools import count
from typing import Any

import torch

from ..._planner import Error
from .._describe.model import Model
from .._describe.settings import Settings


@dataclass(eq=False)
class Record:
    name: str  # no other tensor's
    shape: tuple[int, ...]
    is_stray: bool = False  # the trainer has put it among the matrices, and the rules give it AdamW


def _identity(tensor: torch.Tensor) -> tuple[Any, ...]:
    """An id alone may be that of a tensor which has been freed."""
    return id(tensor), type(tensor), tuple(tensor.shape)


class Roll:
    def __init__(self, places: list[list[Record]] | None = None) -> None:
        self._places = places or []  # for each group, as of the last call
        self._known: dict[tuple[Any, ...], Record] = {}
        self._names = {record.name for records in self._places for record in records}

    def __reduce__(self) -> tuple[Any, ...]:
        return Roll, (self._places,)  # the copies of the tensors are in the same places

    def _new(self, tensor: torch.Tensor, given: str | None, place: str, model: Model | None) -> Record:
        if (record := self._known.get(_identity(tensor))) is None:
            named = model.first.get(id(tensor)) if model else None
            name = given or (named.name if named else place)
            name = next(n for i in count() if (n := f"{i}.{name}" if i else name) not in self._names)
            self._names.add(name)
            record = self._known[_identity(tensor)] = Record(name, tuple(tensor.shape))
        return record

    def enrol(self, group: Settings, number: int, model: Model | None) -> list[str]:
        """Names the tensors of a group that is being added."""
        given = group.get("param_names") or [None] * len(group["params"])
        pairs = enumerate(zip(group["params"], given, strict=True))
        return [self._new(p, name, f"param_groups[{number}][{i}]", model).name for i, (p, name) in pairs]

    def add_places(self, group: Settings) -> None:
        self._places.append([self._known[_identity(p)] for p in group["params"]])

    def call(self, groups: list[Settings], model: Model | None) -> tuple[list[list[Record]], set[Record]]:
        """The record of each tensor, and those that are new. One that has taken another's place is that one."""
        found = [[self._known.get(_identity(p)) for p in group["params"]] for group in groups]
        present = {record for records in found for record in records if record}
        for group, records, before in zip(groups, found, self._places, strict=False):
            _refuse_flat_partition(group, before)
            for i, old in enumerate(before if len(before) == len(records) else ()):
                if not records[i] and old not in present and old.shape == tuple(group["params"][i].shape):
                    records[i] = old
        self._known = {
            _identity(p): record
            for group, records in zip(groups, found, strict=True)
            for p, record in zip(group["params"], records, strict=True)
            if record
        }
        old_names, kept = self._names, {*self._known.values()}
        self._names, self._places = {record.name for record in kept}, []
        for number, group in enumerate(groups):
            names = group.get("param_names", [])
            names = names if len(names) == len(group["params"]) else [None] * len(group["params"])
            self.enrol(
                group | {"param_names": [None if name in old_names else name for name in names]},
                number,
                model,
            )
            self.add_places(group)
            if "param_names" in group:
                group["param_names"] = [record.name for record in self._places[-1]]
        return self._places, {*self._known.values()} - kept


def _refuse_flat_partition(group: Settings, before: list[Record]) -> None:
    had_matrices = group.get("optimizer") == "muon" and any(len(record.shape) > 1 for record in before)
    if had_matrices and group["params"] and all(p.ndim == 1 for p in group["params"]):
        raise Error(
            "a group's matrices have been replaced by a flat partition, as DeepSpeed ZeRO and the first FSDP do, "
            "and Muon needs matrices; use FSDP2's fully_shard, or DDP"
        )
