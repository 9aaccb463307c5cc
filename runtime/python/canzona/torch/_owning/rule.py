"""A user's own matrix optimizer, as the engine calls it."""

import csv
import json
import math
import tempfile
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from ... import _planning
from ..._planner import Error


@dataclass(frozen=True)
class Rule:
    """A matrix optimizer of your own. Each matrix W becomes (1 - lr x weight_decay) W - lr x direction.

    Args:
        name: Marks its plans and checkpoints.
        direction: From a whole fp32 gradient matrix, its state and the step, counted from 1, to a direction.
            It changes or replaces the state's tensors, and keeps none of its arguments.
        state: From rows and columns to the shape of each fp32 tensor of state. They start as zeros.
        flops: From rows and columns to the work of one call, by which the ranks are balanced.
    """

    name: str
    direction: Callable[[torch.Tensor, dict[str, torch.Tensor], int], torch.Tensor]
    state: Callable[[int, int], Mapping[str, Sequence[int]]] = lambda rows, cols: {}
    flops: Callable[[int, int], int] = lambda rows, cols: rows * cols * min(rows, cols)

    def __post_init__(self) -> None:
        if self.name != self.name.lower() or self.name in ("", "muon", "shampoo", "soap", "adamw"):
            raise Error(f'a rule needs a lower-case name of its own, not "{self.name}"')


def _floats_at(address: int, count: int, device: torch.device) -> torch.Tensor:
    storage = torch._C._construct_storage_from_data_pointer(address, device, 4 * count)
    return torch.empty(0, dtype=torch.float32, device=device).set_(storage, 0, (count,), (1,))


class Callbacks:
    def __init__(self, rule: Rule, device: torch.device) -> None:
        self.name, self._rule, self._device = rule.name, rule, device

    def state_floats(self, rows: int, cols: int) -> int:
        return sum(math.prod(shape) for shape in self._rule.state(rows, cols).values())

    def update(self, rows: int, cols: int, matrix: int, state: int, step: int) -> None:
        device, shapes, tensors = self._device, self._rule.state(rows, cols), {}
        for name, shape in shapes.items():
            tensors[name] = _floats_at(state, math.prod(shape), device).view(*[shape])
            state += 4 * math.prod(shape)
        gradient = _floats_at(matrix, rows * cols, device).view(rows, cols)
        with torch.no_grad():  # on a GPU, the engine is on PyTorch's current stream
            direction = self._rule.direction(gradient, given := dict(tensors), step)
            if given.keys() != tensors.keys():
                raise Error(f"the state has {[*given]}, but the rule declares {[*tensors]}")
            if not isinstance(direction, torch.Tensor) or direction.shape != gradient.shape:
                found = list(direction.shape) if isinstance(direction, torch.Tensor) else type(direction)
                raise Error(f"the direction of a {rows} x {cols} matrix is {found}")
            # Copies first, since any of these may be a view of what another replaces.
            results = [(gradient, direction), *((tensors[name], given[name]) for name in tensors)]
            for target, value in [(old, new.clone()) for old, new in results if new is not old]:
                target.copy_(value)


def plan_for(rule: Rule, model: Any, **options: Any) -> _planning.Plan:
    """A quick first plan lists the matrices, whose costs then make the real one."""
    listing = _planning.plan(model, **options | {"optimizer": "muon", "set": {}, "strategy": "asc"})
    tasks = csv.DictReader(_planning.run("inspect", "-", {"csv": "tasks"}, listing.text).splitlines())
    floats = Callbacks(rule, torch.device("cpu")).state_floats
    shapes = [
        {"rows": r, "cols": c, "flops": max(1, int(rule.flops(r, c))), "state_bytes": 4 * floats(r, c)}
        for r, c in sorted({(int(task["rows"]), int(task["cols"])) for task in tasks})
    ]
    with tempfile.TemporaryDirectory() as folder:
        table = Path(folder, "costs.json")
        table.write_text(json.dumps({"optimizer": rule.name, "shapes": shapes}))
        return _planning.plan(model, **options, cost_table=table)
