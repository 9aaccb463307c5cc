"""The error of a method's first update against fp64."""

from contextlib import nullcontext
from functools import cache

import torch
from methods import COEFFICIENTS, Method, WithoutBf16
from torch import nn

KINDS = ("Gaussian", "ill-conditioned", "rank 4")


@cache
def _gradients(kind: str, rows: int, cols: int) -> list[torch.Tensor]:
    """Two that share their singular vectors' span. Their entries have a mean square of 1."""
    torch.manual_seed(0)
    u, values, v = torch.linalg.svd(torch.randn(rows, cols, dtype=torch.float64), full_matrices=False)
    if kind == "ill-conditioned":
        values = torch.logspace(0, -5, rows, dtype=torch.float64)
    if kind == "rank 4":
        values = torch.cat([torch.linspace(2, 1, 4), torch.zeros(rows - 4)]).double()
    mixed = values.sqrt()[:, None] * torch.randn(rows, rows, dtype=torch.float64) * values.sqrt()
    return [(g / g.square().mean().sqrt()).float() for g in (u * values @ v, u @ mixed @ v)]


def _exact(optimizer: str, first: torch.Tensor, second: torch.Tensor, eps: float) -> torch.Tensor:
    if optimizer == "muon":
        a, b, c = COEFFICIENTS
        x: torch.Tensor = first / first.norm()
        for _ in range(5):
            gram = x @ x.T
            x = a * x + (b * gram + c * gram @ gram) @ x
        return x
    (left, u), (right, v) = (torch.linalg.eigh(1e-3 * g @ g.T) for g in (first, first.T))
    if optimizer == "shampoo":
        x = u * (left + eps) ** -0.25 @ u.T @ first @ (v * (right + eps) ** -0.25 @ v.T)
        return x
    rotated = u.T @ second @ v
    x = u @ (rotated / (0.05**0.5 * rotated.abs() + eps)) @ v.T
    return x


def error(method: Method, kind: str, shape: tuple[int, int] = (256, 1024)) -> float:
    """Relative. For Shampoo and SOAP, whose packages scale the first step differently, of the direction alone."""
    rows, cols = shape if method.optimizer == "muon" else (256, 256)
    eps = 1e-3 if method.optimizer == "shampoo" else 0.1  # large enough that the answer is well defined
    gradients = _gradients(kind, rows, cols)
    model = nn.ParameterList([torch.zeros(rows, cols)])
    optimizer = method.build(model, lr=1, eps=eps)
    for gradient in gradients[: 2 if method.optimizer == "soap" else 1]:
        model[0].grad = gradient.clone()
        with WithoutBf16() if method.widened else nullcontext():
            optimizer.step()
    found, exact = (
        -model[0].detach().double(),
        _exact(method.optimizer, gradients[0].double(), gradients[1].double(), eps),
    )
    if method.optimizer != "muon":
        found, exact = found / found.norm(), exact / exact.norm()
    return float((found - exact).norm() / exact.norm())
