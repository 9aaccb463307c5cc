"""The tensors that `param_groups` holds just now, and whether that has changed since."""

import hashlib
from dataclasses import dataclass
from itertools import chain
from operator import attrgetter
from typing import Any

import torch
from torch import nn
from torch.distributed.tensor import DTensor

from ..._planner import Error
from .._describe.model import all_on, device_of, is_flattened, locals_of
from .._describe.settings import PAIR, Settings, default_settings, follow_cycled_momentum, own
from .._describe.structure import Keys
from .groups import Rules, in_our_words, refuse_adamuon
from .roll import Record

_DTYPE, _SHAPE, _TRAINS = map(attrgetter, ("dtype", "shape", "requires_grad"))


@dataclass(eq=False)
class Listed:
    name: str
    parameter: nn.Parameter
    group: int  # among the listing's `sources`
    is_matrix: bool
    keys: Keys
    parts: list[str]  # of a matrix, those that get AdamW
    part_group: int  # theirs, if there are any


def refuse_flat(name: str, tensor: torch.Tensor) -> None:
    if is_flattened(tensor):
        raise Error(
            f'"{name}" is flattened by FullyShardedDataParallel, and Muon needs matrices; use FSDP2\'s fully_shard'
        )
    if hasattr(tensor, "ds_id"):
        raise Error(
            f'"{name}" is a flat partition of DeepSpeed ZeRO, and Muon needs matrices; use FSDP2, or ZeRO stage 0'
        )
    if getattr(tensor, "tensor_model_parallel", False) and not isinstance(tensor, DTensor):
        raise Error(
            f'"{name}" may be a shard of Megatron\'s; use canzona.megatron, or canzona.torch.Optimizer'
        )


class Listing:
    """A tensor is trained from when it requires a gradient or has one, for as long as it is in a group."""

    def __init__(
        self, groups: list[Settings], records: list[list[Record]], rules: Rules, trained: set[int]
    ) -> None:
        self.tensors: list[Listed] = []
        sources: dict[tuple[int, str], int] = {}
        partners = {g[PAIR]: n for n, g in enumerate(groups) if PAIR in g and g["optimizer"] == "adamw"}
        self._groups = [*groups]
        self._members = [[*group["params"]] for group in groups]
        self._idle: list[nn.Parameter] = []
        taken: set[int] = set()
        for number, group in enumerate(groups):
            if group["optimizer"] == "muon":
                refuse_adamuon(group)
            for record, p in zip(records[number], group["params"], strict=True):
                refuse_flat(name := record.name, p)
                if id(p) in taken:  # a tied tensor may be listed twice
                    continue
                taken.add(id(p))
                if not p.numel() or not (id(p) in trained or p.requires_grad or p.grad is not None):
                    self._idle += [p] if p.numel() else []
                    continue
                if not p.is_floating_point():
                    raise Error(f'"{name}" is {p.dtype}; Muon trains real floating-point tensors')
                keys = rules.keys_of(name, list(p.shape), group)
                is_matrix = group["optimizer"] == "muon" and p.ndim > 1 and not record.is_stray
                at = sources.setdefault((number, "muon" if is_matrix else "adamw"), len(sources))
                parts = rules.parts.get(name, []) if is_matrix else []
                partner = (partners.get(group.get(PAIR), number), "adamw")
                parts_at = sources.setdefault(partner, len(sources)) if parts else at
                self.tensors.append(Listed(name, p, at, is_matrix, keys, parts, parts_at))
        self.sources = [*sources]  # each of the engine's groups: its number, and its optimizer
        self._parameters = [tensor.parameter for tensor in self.tensors]
        self.device = device_of(self._parameters or chain(*self._members))
        self._form = self._present_form()
        told = [
            (t.name, tuple(t.parameter.shape), t.parameter.dtype, self.sources[t.group], t.keys, t.parts)
            for t in self.tensors
        ]
        self.digest = int(hashlib.sha256(repr([told, self._fixed()]).encode()).hexdigest()[:12], 16)

    def _fixed(self) -> list[Any]:
        """What the engine cannot change once it has started."""
        settings = [in_our_words(group) for group in self._groups if group["optimizer"] == "muon"]
        fixed = [key for key, value in default_settings("muon").items() if isinstance(value, str)]
        fixed += ["normalize_rows", "normalize_elements", "stacked"]
        rules = [group.get("rule") for group in self._groups]
        return [rules, *([str(group.get(key)) for key in fixed] for group in settings)]

    def _present_form(self) -> list[Any]:
        shards = locals_of(self._parameters)
        return [
            [group.get("optimizer") for group in self._groups],
            self._fixed(),
            *([*map(read, shards)] for read in (_SHAPE, _DTYPE)),
            all_on(self.device, shards),
            []
            if shards is self._parameters
            else [p._spec.placements for p in self._parameters if isinstance(p, DTensor)],
        ]

    def is_current(self, groups: list[Settings]) -> bool:
        """Loading a state makes new groups of the same tensors, which this then follows."""
        members = [group["params"] for group in groups]
        if [*map(len, members)] != [*map(len, self._members)]:
            return False
        if [*map(id, chain(*members))] != [*map(id, chain(*self._members))]:
            return False
        self._groups = [*groups]
        has_joined = any(map(_TRAINS, self._idle)) or any(p.grad is not None for p in self._idle)
        return (
            not has_joined
            and all("optimizer" in group for group in groups)
            and self._present_form() == self._form
        )

    def settings(self, rules: Rules, defaults: Settings) -> list[Settings]:
        """Each of the engine's groups' own."""
        found = []
        for number, optimizer in self.sources:
            group = self._groups[number]
            if group.get("maximize") or group.get("amsgrad"):
                raise Error("a group has maximize or amsgrad, which canzona.torch.Muon does not")
            if optimizer != group["optimizer"]:  # the trainer has put it among the matrices
                group = rules.adamw_settings(defaults, group, True)
            follow_cycled_momentum(group)
            found.append(settings := default_settings(optimizer) | own(optimizer, in_our_words(group)))
            if (
                isinstance(lr := settings["lr"], float) and -1e-12 < lr < 0
            ):  # a schedule's rounding, at its end
                settings["lr"] = 0.0
        return found
