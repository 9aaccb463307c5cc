"""Which tensors get Muon and which AdamW, and with what settings. A group of `param_groups` has one of the two."""

import json
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from itertools import compress
from typing import Any

import torch

from ... import _planning
from ..._planner import Error
from .._describe.manifest import Tensors, live_model
from .._describe.model import Model
from .._describe.recipe import Recipe, require_planned
from .._describe.settings import (
    FOR_MATRICES,
    PAIR,
    Settings,
    complete,
    default_settings,
    marked_rule,
    own,
    part_of,
    spelt_out,
)
from .._describe.structure import (
    Keys,
    is_norm_or_copy_of_head,
    is_stack,
    is_vocabulary,
    stack_keys,
    structure_of,
    warn_of_unknown_stacks,
)
from .patterns import apply_patterns

_SHARED = ("lr", "weight_decay")
_SCALES = {None: "original", "spectral_unclamped": "unit_rms_norm"}
_UNUSED = ("foreach", "fused", "capturable")  # they choose among PyTorch's kernels
_LARGEST_KERNEL = 32


def in_our_words(given: Mapping[str, Any]) -> Settings:
    """Translates the settings that torch.optim.Muon has other names for."""
    settings = dict(given)
    if "adjust_lr_fn" in settings:
        name = settings.pop("adjust_lr_fn")
        settings["scale"] = _SCALES.get(name, name)
    if "ns_coefficients" in settings:
        settings["coefficients"] = ",".join(map(str, settings.pop("ns_coefficients")))
    return settings


def without_kernel_choices(given: Mapping[str, Any]) -> Settings:
    return {
        k: v for k, v in given.items() if k not in _UNUSED and not (k in ("amsgrad", "maximize") and not v)
    }


def refuse_adamuon(settings: Mapping[str, Any]) -> None:
    if settings.get("normalize_elements"):
        raise Error(
            "normalize_elements (AdaMuon) keeps a value for each element on the matrix's host, which "
            "canzona.torch.Muon does not; use canzona.torch.Optimizer"
        )


def _elementwise_parts(entry: Keys) -> list[str]:
    return [*entry.get("fused", {}).get("elementwise", ())] if entry["update"] == "matrix" else []


@dataclass
class Rules:
    """What the constructor was told, as plain values."""

    adamw: Settings  # those that override the shared ones
    vocab_size: int | None
    stacked: bool | None
    patterns: dict[str, list[str]]  # the planner's "matrix" and "elementwise"
    planned: dict[str, str]  # each tensor's update in a given plan
    facts: dict[str, Keys] = field(default_factory=dict)  # what the model says of a tensor, by its name
    parts: dict[str, list[str]] = field(default_factory=dict)  # of a matrix, those that get AdamW
    recipe: str | None = None
    used: set[str] = field(default_factory=set)  # the patterns that have applied to a matrix

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"parts": {}, "used": set()} | state)  # an older pickle lacks these

    def learn(self, model: Model, params: Iterable[torch.Tensor], names: Iterable[str]) -> None:
        vocabulary = {id(named.parameter) for named in model.named if is_vocabulary(named, model)}
        for parameter, name in zip(params, names, strict=True):
            if named := model.first.get(id(parameter)):
                self.facts[name] = structure_of(named, list(parameter.shape))
                if id(parameter) in vocabulary or is_norm_or_copy_of_head(named, model):
                    self.facts[name]["update"] = "elementwise"

    def keys_of(self, name: str, shape: list[int], group: Settings) -> Keys:
        """For a manifest, before the planner's defaults. "stacked" is missing where nothing says."""
        keys = dict(self.facts.get(name, {}))
        if len(shape) > 2:
            known = [group.get("stacked"), keys.get("stacked"), is_stack(name, shape), self.stacked]
            if (stacked := next((answer for answer in known if answer is not None), None)) is not None:
                keys.pop("stack_dims", None)
                keys |= stack_keys(shape, bool(stacked))
        return keys

    def _judged(self, entries: Tensors, is_marked: bool) -> Tensors:
        """By the planner: its usual rule and the recipe, over which go a mark and then the patterns."""
        found = _planning.manifest(live_model(entries, "parts"), recipe=self.recipe)["tensors"]
        for entry in found:
            if is_marked or entry["shape"][0] == self.vocab_size:
                entry["update"] = "matrix" if is_marked else "elementwise"
        found, used = apply_patterns(found, self.patterns)
        self.used |= used
        return found

    def find_matrices(self, group: Settings, names: list[str]) -> list[bool]:
        """Also notes which of their parts get AdamW."""
        shapes, mark = [list(p.shape) for p in group["params"]], marked_rule(group)
        if mark not in (None, "muon", "adamw"):
            raise Error(
                f'a group asks for {mark}; here it can have "muon" or "adamw", and beside that "rule": "lion". '
                "Optimizer has Shampoo and SOAP"
            )
        if mark == "adamw":
            return [False] * len(names)
        is_marked = bool(mark) and FOR_MATRICES not in group
        candidates = {
            name: {"name": name, "shape": shape} | self.keys_of(name, shape, group)
            for name, shape in zip(names, shapes, strict=True)
            if len(shape) > 1 and all(shape)
        }
        updates = {}
        for entry in self._judged([*candidates.values()], is_marked) if candidates else ():
            name = entry["name"]
            updates[name] = entry["update"] if is_marked else self.planned.get(name, entry["update"])
            if name not in self.planned:
                self.parts[name] = _elementwise_parts(entry)
        return [updates.get(name) == "matrix" for name in names]

    def require_known_stacks(self, group: Settings, names: list[str], is_matrix: list[bool]) -> None:
        unknown = {
            name: p.shape
            for name, p, matrix in zip(names, group["params"], is_matrix, strict=True)
            if matrix
            and p.ndim > 2
            and name not in self.planned
            and "stacked" not in self.keys_of(name, list(p.shape), group)
        }
        for name, shape in unknown.items():
            if name not in self.facts and min(shape[-2:]) > _LARGEST_KERNEL:
                raise Error(
                    f'nothing says whether "{name}", of shape {list(shape)}, is a stack of matrices, as experts '
                    "are, or a convolution; pass stacked=True or stacked=False, or model="
                )
        warn_of_unknown_stacks([*unknown])

    def adamw_settings(self, defaults: Settings, group: Settings, beside_matrices: bool) -> Settings:
        """Beside matrices, a group's lr is theirs alone if the constructor gave AdamW one of its own."""
        given = own("adamw", group)
        if beside_matrices and "lr" in self.adamw:
            given.pop("lr", None)
        shared = {key: defaults[key] for key in _SHARED}
        return complete(
            "adamw", shared | self.adamw | given | spelt_out(without_kernel_choices(group.get("adamw") or {}))
        )

    def split(self, group: Settings, names: list[str], defaults: Settings, pair: int) -> list[Settings]:
        """A group of its matrices and one of the rest, as far as it has any. The trainer's own keys go to both.

        The rest include the matrices' element-wise parts. With any, the two get the number `pair`.
        """
        group, is_matrix = in_our_words(group), self.find_matrices(group, names)
        self.require_known_stacks(group, names, is_matrix)
        ours = {
            "params",
            "param_names",
            "adamw",
            "betas",
            FOR_MATRICES,
            PAIR,
            *default_settings("muon"),
            *default_settings("adamw"),
        }
        theirs = {key: value for key, value in group.items() if key not in ours}
        if any(self.parts.get(name) for name in compress(names, is_matrix)):
            theirs[PAIR] = pair
        halves = []
        if any(is_matrix) or (not is_matrix and marked_rule(group) != "adamw"):
            settings = complete("muon", spelt_out(defaults) | own("muon", group))
            refuse_adamuon(settings)
            halves.append(theirs | settings | part_of(group, is_matrix) | {"optimizer": "muon"})
        if not all(is_matrix) or not halves or PAIR in theirs:
            settings = self.adamw_settings(defaults, group, any(is_matrix) or FOR_MATRICES in group)
            if halves and "initial_lr" in theirs and "lr" in self.adamw | (group.get("adamw") or {}):
                settings["initial_lr"] = settings["lr"]
            halves.append(
                theirs | settings | part_of(group, [not m for m in is_matrix]) | {"optimizer": "adamw"}
            )
        return halves

    def warn_of_bare_tensors(self, groups: list[Settings]) -> None:
        """Of those that the constructor was given."""
        if any(marked_rule(group) or "param_names" in group for group in groups):
            return
        rows = {p.shape[0] for group in groups for p in group["params"] if p.ndim == 2}
        if rows and self.vocab_size not in rows:
            why = (
                "The tensors have no names"
                if self.vocab_size is None
                else f"No tensor has {self.vocab_size} rows"
            )
            warnings.warn(
                f"{why}, so any embedding or output head among them gets Muon. To give those AdamW, pass vocab_size=, "
                'model= or named_parameters(), or mark their group "optimizer": "adamw"',
                RuntimeWarning,
                stacklevel=3,
            )


def read_plan(
    plan: _planning.Plan | None, recipe: Recipe
) -> tuple[dict[str, str], dict[str, list[str]], Settings]:
    """Each tensor's update in a plan, its element-wise parts, and the settings. Without one, the recipe's settings."""
    if plan is None:
        return {}, {}, recipe.settings
    document = json.loads(plan.text)
    if document["options"]["optimizer"] != "muon":
        raise Error(f"the plan is for {document['options']['optimizer']}; canzona.torch.Optimizer runs it")
    require_planned(recipe, document["options"])
    tensors = document["manifest"]["tensors"]
    return (
        {entry["name"]: entry["update"] for entry in tensors},
        {entry["name"]: _elementwise_parts(entry) for entry in tensors},
        document["options"]["settings"],
    )


class SharedRates:
    """One tensor as the lr of a group's two halves.

    AdamW's half gets a copy, or a scheduler would scale the tensor twice. The copy follows changes of the
    tensor alone.
    """

    def __init__(self) -> None:
        self._pairs: list[tuple[torch.Tensor, torch.Tensor]] = []
        self._versions: list[tuple[int, int]] = []

    def part(self, halves: list[Settings]) -> None:
        if len(halves) == 2 and isinstance(lr := halves[0]["lr"], torch.Tensor) and lr is halves[1]["lr"]:
            halves[1]["lr"] = copy = lr.detach().clone()
            self._pairs.append((lr, copy))
            self._versions.append((lr._version, copy._version))

    def follow(self) -> None:
        for i, ((lr, copy), versions) in enumerate(zip(self._pairs, self._versions, strict=True)):
            if lr._version != versions[0] and copy._version == versions[1]:
                copy.copy_(lr)
            self._versions[i] = (lr._version, copy._version)
