"""A GPU's default iteration must be no less accurate than the one that people use now."""

import pytest
import torch
import torch.distributed as dist
from forks import on_ranks
from torch import nn

import canzona.torch


def gradient_of(shape, kind):
    torch.manual_seed(0)
    u, values, v = torch.linalg.svd(torch.randn(shape, dtype=torch.float64), full_matrices=False)
    if kind == "ill-conditioned":
        values = torch.logspace(0, -5, len(values), dtype=torch.float64)
    if kind == "rank 4":
        values[4:] = 0
    exact = values / values.norm()
    for _ in range(5):
        exact = 3.4445 * exact - 4.775 * exact**3 + 2.0315 * exact**5
    return (u * values @ v).float(), u * exact @ v


def error(shape, kind, share, **settings):
    gradient, exact = (whole.chunk(2, 1)[dist.get_rank()] for whole in gradient_of(shape, kind))
    model = nn.ParameterList([torch.zeros_like(gradient)])
    vars(model[0]).update(tensor_model_parallel=True, partition_dim=1)
    options = {"tp_group": dist.group.WORLD, "plan_options": {"share": share}, "lr": 1}
    optimizer = canzona.torch.Optimizer(model, **options, **settings)
    model[0].grad = gradient.clone()
    optimizer.step()
    return (model[0] + exact).norm() / exact.norm()


@pytest.mark.parametrize("share", ["always", "never"])
@on_ranks(2)
def test_fp16_gram_against_the_standard_iteration_in_bf16(share):
    for shape in ((24, 24), (64, 256), (200, 600)):  # a CPU computes products up to 96 x 96 whole
        for kind in ("Gaussian", "ill-conditioned", "rank 4"):
            ours = error(shape, kind, share, precision="fp16", iteration="gram")
            assert ours < error(shape, kind, "never", precision="bf16", iteration="standard"), (shape, kind)


@pytest.mark.skipif(not torch.backends.mkl.is_available(), reason="this PyTorch has no MKL")
@pytest.mark.parametrize("name", ["muon", "shampoo"])
def test_pytorchs_blas_gives_the_same_update(name, monkeypatch, caplog):
    changes = []
    for uses_mkl in (False, True):
        monkeypatch.setattr("canzona.torch._ranks.engine._prefers_mkl", lambda uses_mkl=uses_mkl: uses_mkl)
        model = nn.ParameterList(torch.zeros(shape) for shape in ((300, 700), (700, 300), (40, 40), (40, 40)))
        with caplog.at_level("INFO", "canzona"):
            optimizer = canzona.torch.Optimizer(
                model, name, precision="fp32", **{"eps": 1} if name == "shampoo" else {}
            )
        assert ("by a BLAS" in caplog.text) == uses_mkl
        for p in model:
            p.grad = gradient_of(p.shape, "Gaussian")[0]
        optimizer.step()
        changes.append(torch.cat([p.flatten() for p in model]))
    assert (changes[0] - changes[1]).norm() < 1e-4 * changes[0].norm()


@pytest.mark.parametrize(
    ("coefficients", "steps", "largest"),
    [("simple", 8, 1.3), ("quintic", 10, 1.2), ("polar_express", 5, 1.15), ("deepseek_v4", 10, 1.05)],
)
def test_fp16_gram_stays_bounded_on_spiky_gradients_of_low_rank(coefficients, steps, largest):
    torch.manual_seed(0)
    model = nn.ParameterDict({"experts": torch.zeros(100, 96, 240)})
    settings = {"coefficients": coefficients, "ns_steps": steps, "precision": "fp16", "iteration": "gram"}
    optimizer = canzona.torch.Optimizer(model, lr=1, scale="none", **settings)
    ranks = torch.tensor([1, 2, 16, 1]).repeat(25).view(100, 1, 1)
    model["experts"].grad = (
        torch.randn(100, 96, 16) ** 5 * (torch.arange(16) < ranks) @ torch.randn(100, 16, 240) ** 3
    )
    optimizer.step()
    assert 0.6 < torch.linalg.matrix_norm(model["experts"].detach(), 2).max() < largest
