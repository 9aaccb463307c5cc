"""Hands the engine the addresses of parameters, gradients and state, as they are at this step."""

import warnings
from collections import deque
from collections.abc import Callable, Iterable, MutableMapping, Sequence
from dataclasses import dataclass, field
from operator import attrgetter
from typing import Any

import torch
from torch.distributed.tensor import DTensor, Replicate, distribute_tensor

from ... import _runtime
from ..._planner import Error
from .._describe.enums import DTYPE_CODES
from .._describe.model import all_on, local, locals_of
from .listing import Listed
from .replicas import reduced_gradient

States = MutableMapping[torch.Tensor, dict[str, Any]]
MASTER = "master_param"
_SMALL = ("step", "mean_square", "radius")
_FLOAT = torch.float32
_PLAIN = {torch.Tensor, torch.nn.Parameter}
_DTYPE, _GRAD, _LAYOUT, _SHAPE = map(attrgetter, ("dtype", "grad", "layout", "shape"))
# The fields of canzona_place.
_PARAMETER, _MASTER, _GRADIENT, _GRADIENT_DTYPE, _FIRST, _SECOND, _STEP, _RADII, _PART_SECOND = range(9)


@dataclass
class Loans:
    """Copies that stand in, for one step, for tensors that the engine cannot use as they are."""

    device: torch.device
    _copies: list[torch.Tensor] = field(default_factory=list)
    _written: list[tuple[torch.Tensor, torch.Tensor]] = field(default_factory=list)

    def keep(self, tensors: list[torch.Tensor]) -> None:
        self._copies += tensors

    def addresses(
        self,
        tensors: Sequence[torch.Tensor],
        numels: list[int],
        dtypes: list[torch.dtype],
        name_of: Callable[[int], str],
        written: bool,
    ) -> list[int]:
        """The usual case takes no line of Python for each tensor."""
        shards = locals_of(tensors)
        if not (
            {*map(type, shards)} <= _PLAIN
            and (written or {*map(_LAYOUT, shards)} <= {torch.strided})
            and [*map(torch.Tensor.numel, shards)] == numels
            and [*map(_DTYPE, shards)] == dtypes
            and all_on(self.device, shards)
            and all(map(torch.Tensor.is_contiguous, shards))
        ):
            shards = [
                self._fit(local(t), numels[i], dtypes[i], name_of(i), written) for i, t in enumerate(tensors)
            ]
        addresses = [*map(torch.Tensor.data_ptr, shards)]
        if 0 in addresses and (freed := [i for i, at in enumerate(addresses) if not at and numels[i]]):
            raise Error(f"the memory of {name_of(freed[0])} has been freed; bring it back before the step")
        return addresses

    def _fit(
        self, tensor: torch.Tensor, numel: int, dtype: torch.dtype, name: str, written: bool
    ) -> torch.Tensor:
        if tensor.numel() != numel:
            raise Error(f"{name} has {tensor.numel()} elements on this rank, and should have {numel}")
        is_plain = type(tensor) in _PLAIN and tensor.layout == torch.strided
        if is_plain and (tensor.dtype, tensor.device) == (dtype, self.device) and tensor.is_contiguous():
            return tensor
        copy = torch.empty(tensor.shape, dtype=dtype, device=self.device).copy_(tensor.to_dense())
        self._copies.append(copy)
        self._written += [(tensor, copy)] if written else []
        return copy

    def give_back(self) -> None:
        for written, copy in self._written:
            tensor = written.data  # which leaves the version to `note_changes`
            if tensor.dtype == torch.float64:  # it keeps the bits that the copy had no room for
                tensor.sub_(tensor.float()).add_(copy.to(tensor.device))
            else:
                tensor.copy_(copy)


def _fill(column: list[int], rows: list[int], values: Iterable[int]) -> None:
    deque(map(column.__setitem__, rows, values), 0)  # a loop that runs in C


def _like(parameter: torch.Tensor) -> torch.Tensor:
    return torch.zeros_like(
        parameter, dtype=_FLOAT, memory_format=torch.contiguous_format, requires_grad=False
    )


def _whole(parameter: torch.Tensor, numel: int) -> torch.Tensor:
    zeros = torch.zeros(numel, dtype=_FLOAT, device=local(parameter).device)
    if not isinstance(parameter, DTensor):
        return zeros
    return DTensor.from_local(zeros, parameter.device_mesh, [Replicate()] * parameter.device_mesh.ndim)


@dataclass
class _Field:
    """One key of the state, and the tensors that have it."""

    key: str
    column: int
    rows: list[int]
    numels: list[int]
    forms: list[Any]


def _forms(tensors: Sequence[Any]) -> list[Any]:
    """Each one's shape, and how it is sharded."""
    if not any(issubclass(kind, DTensor) for kind in {*map(type, tensors)}):
        return [*map(_SHAPE, tensors)]
    return [
        (t._spec.mesh, t._spec.placements, t._spec.shape) if isinstance(t, DTensor) else t.shape
        for t in tensors
    ]


def _held_as(model: torch.Tensor, value: Any, name: str) -> torch.Tensor:
    """State that was loaded from another sharding, or as another type."""
    tensor = value if isinstance(value, torch.Tensor) else torch.tensor(value, device="cpu")
    if tensor.shape != model.shape and model.numel() > 1:
        raise Error(f"{name} has the shape {list(tensor.shape)}, and should have {list(model.shape)}")
    if _forms([tensor]) != _forms([model]):
        tensor = (tensor.full_tensor() if isinstance(tensor, DTensor) else tensor).reshape(model.shape)
        if isinstance(model, DTensor):
            tensor = distribute_tensor(
                tensor.detach(), model.device_mesh, model.placements, src_data_rank=None
            )
    return tensor.float()


def _start_afresh(state: dict[str, Any], name: str) -> None:
    """AdamW would take steps that are far too long from a first moment without its second."""
    if "momentum_buffer" in state:
        warnings.warn(
            f'other parts of "{name}" had AdamW when its state was saved, so that starts afresh',
            RuntimeWarning,
            stacklevel=2,
        )
    for key in state.keys() - {MASTER}:
        del state[key]


class Memory:
    """Of one engine's tensors."""

    def __init__(self, runtime: _runtime.Runtime, tensors: dict[int, Listed], with_masters: bool) -> None:
        self._indices, self._tensors = [*tensors], [*tensors.values()]
        self._parameters: list[Any] = [tensor.parameter for tensor in self._tensors]
        self._numels = [local(p).numel() for p in self._parameters]
        self._dtypes = [p.dtype if p.dtype == torch.bfloat16 else _FLOAT for p in self._parameters]
        self._placements = [getattr(p, "placements", None) for p in self._parameters]
        self._changed: list[torch.Tensor] = []  # those that have a gradient
        fields: dict[str, _Field] = {}
        for row, (index, tensor) in enumerate(tensors.items()):
            numel, (lines, radii) = self._numels[row], runtime.state_sizes(index)
            if tensor.is_matrix:
                keys = [("momentum_buffer", _FIRST, numel)]
                keys += [
                    key for key in (("mean_square", _SECOND, lines), ("radius", _RADII, radii)) if key[2]
                ]
                if tensor.parts:  # their exp_avg is in the momentum's place
                    squares = "+".join(tensor.parts) + "/exp_avg_sq"
                    keys += [("step", _STEP, 1), (squares, _PART_SECOND, numel)]
            else:
                keys = [("step", _STEP, 1), ("exp_avg", _FIRST, numel), ("exp_avg_sq", _SECOND, numel)]
            keys += [(MASTER, _MASTER, numel)] if with_masters and self._dtypes[row] == torch.bfloat16 else []
            for key, column, size in keys:
                found = fields.setdefault(key, _Field(key, column, [], [], []))
                found.rows.append(row)
                found.numels.append(size)
        # Those of parts come first, since one that is missing resets the others.
        self._fields = sorted(fields.values(), key=lambda found: found.column != _PART_SECOND)
        self._columns = max(_RADII, self._fields[0].column) + 1

    def _fresh(self, key: str, row: int, numel: int) -> torch.Tensor:
        parameter = self._parameters[row]
        if key == "step":
            return torch.zeros((), dtype=_FLOAT, device=local(parameter).device)
        if key in ("mean_square", "radius"):
            return _whole(parameter, numel)
        return _like(parameter).copy_(parameter.detach()) if key == MASTER else _like(parameter)

    def _state(self, entries: list[dict[str, Any]], wanted: _Field) -> list[torch.Tensor]:
        key = wanted.key
        tensors: list[Any] = [entries[row].get(key) for row in wanted.rows]
        is_usual = {*map(type, tensors)} <= {torch.Tensor, DTensor} and _forms(tensors) == wanted.forms
        if not is_usual or {*map(_DTYPE, locals_of(tensors))} != {_FLOAT}:
            for i, (row, value) in enumerate(zip(wanted.rows, tensors, strict=True)):
                if value is None:
                    if wanted.column == _PART_SECOND:
                        _start_afresh(entries[row], self._tensors[row].name)
                    value = self._fresh(key, row, wanted.numels[i])
                like = self._fresh(key, row, wanted.numels[i]) if key in _SMALL else self._parameters[row]
                tensors[i] = entries[row][key] = _held_as(
                    like, value, f'{key} of "{self._tensors[row].name}"'
                )
            wanted.forms = _forms(tensors)
        return tensors

    def _gradients(self, loans: Loans, columns: list[list[int]]) -> None:
        grads = [*map(_GRAD, self._parameters)]
        rows = [row for row, grad in enumerate(grads) if grad is not None]
        if any(self._placements):
            for row in rows:
                if self._placements[row] != getattr(grads[row], "placements", None):
                    grads[row] = reduced_gradient(self._parameters[row])
        present, numels = [grads[row] for row in rows], [self._numels[row] for row in rows]
        dtypes = [dtype if dtype == torch.bfloat16 else _FLOAT for dtype in map(_DTYPE, present)]
        addresses = loans.addresses(
            present, numels, dtypes, lambda i: f'the gradient of "{self._tensors[rows[i]].name}"', False
        )
        loans.keep(present)
        self._changed = [*map(self._parameters.__getitem__, rows)]
        _fill(columns[_GRADIENT], rows, addresses)
        if torch.bfloat16 in dtypes:
            _fill(columns[_GRADIENT_DTYPE], rows, map(DTYPE_CODES.__getitem__, dtypes))

    def place(self, runtime: _runtime.Runtime, states: States, loans: Loans) -> None:
        """Makes any state that is missing."""
        columns = [[0] * len(self._indices) for _ in range(self._columns)]
        names = self._tensors
        columns[_PARAMETER] = loans.addresses(
            self._parameters, self._numels, self._dtypes, lambda i: f'"{names[i].name}"', True
        )
        self._gradients(loans, columns)
        entries = [*map(states.__getitem__, self._parameters)]
        for wanted in self._fields:

            def name_of(i: int, wanted: _Field = wanted) -> str:
                return f'{wanted.key} of "{names[wanted.rows[i]].name}"'

            addresses = loans.addresses(
                self._state(entries, wanted), wanted.numels, [_FLOAT] * len(wanted.rows), name_of, True
            )
            _fill(columns[wanted.column], wanted.rows, addresses)
        runtime.place(self._indices, columns)

    def note_changes(self) -> None:
        """Autograd must refuse graphs that saved the old weights."""
        changed, self._changed = self._changed, []
        shards = locals_of(changed)
        torch.autograd.graph.increment_version(changed if shards is changed else [*changed, *shards])
