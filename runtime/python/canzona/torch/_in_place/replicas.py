"""Which ranks hold the same tensors. A DTensor says how it is cut, and a replica is whatever has the same weights.

Ranks whose weights differ each update their own, as under any optimizer of PyTorch's. So a pipeline needs no word.
"""

import hashlib
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch.distributed.tensor import DTensor

from ..._planner import Error
from .._describe.model import local
from .._ranks.ranks import Ranks, StoreRanks
from .listing import Listed

_SAMPLES = 64


def digest_of(value: Any) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:16]


def _sample(tensor: torch.Tensor) -> torch.Tensor:
    flat = local(tensor).detach().to_dense().reshape(-1)
    return flat[:: max(1, len(flat) // _SAMPLES) | 1].float()


def _on_host(parts: Sequence[torch.Tensor]) -> list[torch.Tensor]:
    """With one wait for the device."""
    return [*torch.cat([*parts]).cpu().split([len(part) for part in parts])] if parts else []


def marks_of(tensors: Iterable[torch.Tensor]) -> list[str]:
    """Equal for equal shards."""
    shards = [*tensors]
    samples = _on_host([_sample(tensor) for tensor in shards])
    return [digest_of((tuple(t.shape), sample.tolist())) for t, sample in zip(shards, samples, strict=True)]


def _joined(size: int, labels: list[set[Any]]) -> list[int]:
    """For each rank, the lowest one to which a chain of common labels leads."""
    lowest, holder = [*range(size)], dict[Any, int]()

    def root(rank: int) -> int:
        while lowest[rank] != rank:
            rank = lowest[rank]
        return rank

    for rank, own in enumerate(labels):
        for label in own:
            low, high = sorted((root(rank), root(holder.setdefault(label, rank))))
            lowest[high] = low
    return [*map(root, range(size))]


def find_stages(world: Ranks, tensors: list[Listed]) -> list[list[int]]:
    """Collective. The ranks of each stage: those on a common mesh, and all others that hold the same."""
    members, weights = world.members or [], marks_of(t.parameter for t in tensors)
    meshes = {p.device_mesh for t in tensors if isinstance(p := t.parameter, DTensor)}
    spans = [set(mesh.mesh.flatten().tolist()) for mesh in meshes]
    outside = any(not span <= {*members} for span in spans)
    names = digest_of([(t.name, tuple(t.parameter.shape)) for t in tensors])
    mine = ({digest_of(sorted(span)) for span in spans}, digest_of(sorted(weights)), names, outside)
    labels, held, described, refusals = zip(*world.gather(mine), strict=True)
    if any(refusals):
        raise Error("a DTensor's mesh has ranks that are not in process_group")
    units, holdings = _joined(world.size, [*labels]), dict[int, list[str]]()
    for unit, mark in zip(units, held, strict=True):
        holdings.setdefault(unit, []).append(mark)
    kinds = {unit: digest_of(sorted(marks)) for unit, marks in holdings.items()}
    stage_of = _joined(world.size, [{kinds[unit]} for unit in units])
    firsts = sorted(set(stage_of))
    if len(firsts) > 1:
        _refuse_overlap(world, tensors, weights, firsts)
    if len({described[first] for first in firsts}) < len(firsts) and not any(map(_has_stages, meshes)):
        warnings.warn(
            "some ranks have tensors of the same names and shapes with other weights. They are taken for pipeline "
            "stages or separate models, and each updates its own. If they should be replicas, wrap the model in DDP, "
            "or use canzona.torch.Optimizer",
            RuntimeWarning,
            stacklevel=2,
        )
    return [[members[rank] for rank, stage in enumerate(stage_of) if stage == first] for first in firsts]


def _has_stages(mesh: Any) -> bool:
    return any(name.lower().startswith(("pp", "pipe")) for name in mesh._get_root_mesh().mesh_dim_names or ())


def _refuse_overlap(world: Ranks, tensors: list[Listed], weights: list[str], firsts: list[int]) -> None:
    """Ranks with a matrix of the same weights and gradients are replicas, so their tensors must be the same."""
    mine = None
    if world.rank in firsts:
        used = [
            (t, mark)
            for t, mark in zip(tensors, weights, strict=True)
            if t.is_matrix and t.parameter.grad is not None
        ]
        samples = _on_host([_sample(t.parameter.grad) for t, _ in used if t.parameter.grad is not None])
        moved = {
            digest_of((mark, s.tolist()))
            for (_, mark), s in zip(used, samples, strict=True)
            if s.any() and s.isfinite().all()
        }
        mine = (moved, digest_of(sorted(tuple(t.parameter.shape) for t in tensors)))
    seen: dict[str, tuple[int, str]] = {}
    for rank, (moved, shapes) in ((rank, told) for rank, told in enumerate(world.gather(mine)) if told):
        for mark in moved:
            other, theirs = seen.setdefault(mark, (rank, shapes))
            if theirs != shapes:
                raise Error(
                    f"ranks {other} and {rank} are replicas, but the tensors in their param_groups differ"
                )


class GradientCheck:
    """Compares each gradient with that of its twin: the first rank that holds the same elements.

    That waits for the device, so it ends once the gradients have been seen to be equal and not zero.
    """

    _PATIENCE = 4  # steps with any gradient, after which the tensors that have had none are taken on trust

    def __init__(self, stage: StoreRanks, twins: list[tuple[Listed, int]]) -> None:
        self._stage, self._unproven = stage, twins
        self._steps_left = self._PATIENCE if stage.size > 1 else 0

    def run(self) -> str | None:
        """Collective over the stage. Returns what is wrong, on all of it."""
        if not self._steps_left:
            return None
        grads = {
            t.name: reduced_gradient(t.parameter) for t, _ in self._unproven if t.parameter.grad is not None
        }
        parts = [
            torch.cat([_sample(g), local(g).to_dense().norm(dtype=torch.float64).float().view(1)])
            for g in grads.values()
        ]
        mine = dict(zip(grads, (part.tolist() for part in _on_host(parts)), strict=True))
        me, twins = self._stage.rank, sorted({twin for _, twin in self._unproven})
        offer = {t.name: mine.get(t.name) for t, twin in self._unproven if twin == me}
        theirs = dict(zip(twins, self._stage.trade(offer, twins, True), strict=True))
        wrong = [
            t.name
            for t, twin in self._unproven
            if t.name in theirs[twin] and _differ(mine.get(t.name), theirs[twin][t.name], _slack(t.parameter))
        ]
        shown = {name for name, sample in mine.items() if 0 < sample[-1] < torch.inf}
        self._unproven = [(t, twin) for t, twin in self._unproven if t.name not in shown]
        zeros = any(local(t.parameter).numel() for t, _ in self._unproven)
        answers = self._stage.gather((wrong[:1], bool(shown), zeros))
        if name := next((names[0] for names, _, _ in answers if names), None):
            return (
                f'ranks with the same weights have different gradients for "{name}". Muon needs them averaged, as DDP '
                "and FSDP2 leave them; canzona.torch.Optimizer averages them itself. If the ranks are pipeline stages "
                "that start alike, give each stage's own ranks as process_group="
            )
        any_shown, any_zeros = (any(answer[i] for answer in answers) for i in (1, 2))
        if any_shown or self._steps_left < self._PATIENCE:
            self._steps_left = self._steps_left - 1 if any_zeros else 0
        return None


def reduced_gradient(parameter: Any) -> torch.Tensor:
    """The gradient, once any sum that a DTensor has left open is done."""
    grad = parameter.grad
    return grad.redistribute(placements=parameter.placements) if isinstance(grad, DTensor) else grad


def _slack(parameter: torch.Tensor) -> float:
    return 1e-4 if parameter.element_size() > 2 else 4e-3


def _differ(ours: list[float] | None, theirs: list[float] | None, slack: float) -> bool:
    """By more than the order of a sum explains. A step with inf or NaN is skipped, so it proves nothing."""
    size = len(ours or theirs or [0])
    one, other = (
        torch.tensor(values or [0.0] * size, dtype=torch.float64, device="cpu") for values in (ours, theirs)
    )
    gap = one - other
    return bool(
        gap.isfinite().all()
        and (gap[:-1].norm() > slack * one[:-1].norm() or gap[-1].abs() > slack * one[-1])
    )
