"""The errors of Shampoo's inverse roots, and of its first direction, against an eigendecomposition in fp64."""

import argparse
from dataclasses import dataclass

import torch
from common import print_table
from torch import nn

import canzona.torch

KINDS = ("zero", "rank 1", "condition 1e2", "condition 1e4", "condition 1e6", "condition 1e10")
FLOOR = 1e-6  # of a factor's Frobenius norm: the least eps of root=newton


@dataclass(frozen=True)
class Errors:
    """Relative, in the Frobenius norm."""

    root: float
    direction: float
    direction_without_floor: float


def _gradient(kind: str, side: int) -> torch.Tensor:
    """The largest eigenvalue of its factors is 1, and the others fall evenly on a log scale."""
    torch.manual_seed(0)
    u, _, v = torch.linalg.svd(torch.randn(side, side, dtype=torch.float64))
    values = torch.zeros(side, dtype=torch.float64)
    if kind == "rank 1":
        values[0] = 1
    elif kind != "zero":
        values = float(kind.split()[1]) ** torch.linspace(0, -0.5, side, dtype=torch.float64)
    gradient: torch.Tensor = u * values @ v
    return gradient.float()


def _exact(gradient: torch.Tensor, eps: float, floor: float) -> tuple[torch.Tensor, torch.Tensor]:
    """The left root, and the direction."""
    roots = []
    for side in (gradient, gradient.T):
        values, vectors = torch.linalg.eigh(factor := side @ side.T)
        roots.append(
            vectors * (values.clamp(min=0) + max(eps, floor * float(factor.norm()))) ** -0.25 @ vectors.T
        )
    return roots[0], roots[0] @ gradient @ roots[1]


def errors(root: str, kind: str, side: int, eps: float) -> Errors:
    def off(found: torch.Tensor, exact: torch.Tensor) -> float:
        return float((found.double() - exact).norm() / (exact.norm() or 1))

    gradient, model = _gradient(kind, side), nn.ParameterList([torch.zeros(side, side)])
    optimizer = canzona.torch.Optimizer(model, "shampoo", lr=1, eps=eps, root=root, max_preconditioner_dim=0)
    model[0].grad = gradient.clone()
    optimizer.step()
    left, direction = optimizer.state_dict()["state"][0]["left_root_0_0"], -model[0].detach()
    exact, plain = (_exact(gradient.double(), eps, floor) for floor in (FLOOR * (root == "newton"), 0))
    return Errors(off(left, exact[0]), off(direction, exact[1]), off(direction, plain[1]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=1024)
    parser.add_argument("--eps", type=float, default=1e-12)
    args = parser.parse_args()
    rows = []
    for kind in KINDS:
        newton, eigh = (errors(root, kind, args.side, args.eps) for root in ("newton", "eigh"))
        figures = (newton.root, newton.direction, newton.direction_without_floor, eigh.root, eigh.direction)
        rows.append([kind, *(f"{figure:.1e}" for figure in figures)])
    columns = ["newton: root", "direction", "direction, against no floor", "eigh: root", "direction"]
    print_table(f"Side {args.side}, eps {args.eps}", ["Factor", *columns], rows)


if __name__ == "__main__":
    main()
