"""30 steps beside implementations by other people. Run with -s to see the errors."""

import optimuon
import pytest
import pytorch_optimizer
import torch
from torch import nn

import canzona.torch


@pytest.fixture(autouse=True)
def uncompiled_peers():
    with torch.compiler.set_stance("force_eager"):
        yield


def error_after_30_steps(shape, ours, theirs, *, warm=False):
    """Of our weight change, relative to the peer's. Both get the same gradients."""
    torch.manual_seed(0)
    start = 0.02 * torch.randn(shape)
    model, peer = nn.ParameterDict({"w": nn.Parameter(start.clone())}), nn.Parameter(start.clone())
    optimizers = ours(model), theirs([peer])
    for step in range(30):
        gradient = torch.randn(shape)
        if (
            warm and step == 0
        ):  # factors of full rank with separate eigenvalues, so that their bases are unique
            u, _, v = torch.linalg.svd(gradient, full_matrices=False)
            gradient = u * torch.linspace(8, 2, min(shape)) @ v
        model["w"].grad, peer.grad = gradient.clone(), gradient.clone()
        for optimizer in optimizers:
            optimizer.step()
    error = ((model["w"] - peer).norm() / (peer - start).norm()).item()
    print(f"error {error:.1e}")
    return error


@pytest.mark.parametrize("shape", [(48, 160), (160, 48)])
@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ({}, {}),
        ({"precision": "bf16"}, {}),
        (
            {"scale": "match_rms_adamw", "nesterov": False},
            {"adjust_lr_fn": "match_rms_adamw", "nesterov": False},
        ),
        ({"coefficients": (2, -1.5, 0.5), "ns_steps": 9}, {"ns_coefficients": (2, -1.5, 0.5), "ns_steps": 9}),
    ],
)
def test_muon(shape, ours, theirs):
    # The peer iterates in bf16, and that rounding is the whole difference.
    assert (
        error_after_30_steps(
            shape, lambda m: canzona.torch.Optimizer(m, **ours), lambda p: torch.optim.Muon(p, **theirs)
        )
        < 1e-2
    )


SHAPES = pytest.mark.parametrize("shape", [(48, 160), (160, 48)])


def ours_with(**settings):
    return lambda model: canzona.torch.Optimizer(model, precision="fp32", **settings)


def optimuon_with(**settings):
    plain = {"normuon": False, "cautious_wd": False, "gram_ns": False, "ns_dtype": torch.float32}
    plain |= {"ns_coefficients": (3.4445, -4.7750, 2.0315), "ns_norm_scale": 1.0, "lr": 1e-3}
    return lambda params: optimuon.Muon(params, **plain | settings)


@SHAPES
def test_normuon_on_the_longer_side(shape):
    ours = ours_with(normalize_rows=True, normalize_axis="longer", weight_decay=0)
    assert error_after_30_steps(shape, ours, optimuon_with(normuon=True)) < 1e-4


@SHAPES
def test_normuon_on_rows(shape):
    def theirs(params):  # in bf16
        return pytorch_optimizer.NorMuon(
            [{"params": params, "use_muon": True}], lr=1e-3, weight_decay=0.1, nesterov=True
        )

    assert error_after_30_steps(shape, ours_with(normalize_rows=True), theirs) < 1e-2


@SHAPES
def test_cautious_decay(shape):
    ours = ours_with(weight_decay_mode="cautious", weight_decay=1, scale="none")
    theirs = optimuon_with(cautious_wd=True, weight_decay=1, adjust_lr="none")
    assert error_after_30_steps(shape, ours, theirs) < 1e-4


@SHAPES
def test_hyperball(shape):
    heavyball = pytest.importorskip("heavyball")

    class Peer:
        """heavyball's step, along the direction of optimuon's Muon."""

        def __init__(self, params):
            self.weight, self.probe = params[0], nn.Parameter(torch.zeros(shape))
            self.muon, self.radius = optimuon_with(lr=1)([self.probe]), self.weight.detach().norm()

        @torch.no_grad()
        def step(self):
            self.probe.zero_().grad = self.weight.grad
            self.muon.step()
            heavyball.utils.hyperball_step_([self.weight], [-self.probe], [self.radius], 0.01, 0, False, None)

    assert error_after_30_steps(shape, ours_with(weight_decay_mode="hyperball", lr=0.01), Peer) < 1e-4


@SHAPES
def test_deepseek_v4(shape):
    peer = pytest.importorskip("emerging_optimizers.orthogonalized_optimizers")
    ours = ours_with(coefficients="deepseek_v4", ns_steps=10, scale="spectral", extra_scale=0.18)
    options = {"coefficient_type": "deepseekv4", "num_ns_steps": 10, "extra_scale_factor": 0.18}

    def theirs(params):
        return peer.Muon(params, 1e-3, weight_decay=0.1, nesterov=True, fp32_matmul_prec="highest", **options)

    assert error_after_30_steps(shape, ours, theirs) < 1e-4


class Attention(nn.Module):
    head_dim = 16

    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.q_proj, self.k_proj = (nn.Linear(96, 64, bias=False) for _ in range(2))


def test_heads():
    model = Attention()
    start = torch.cat([p.detach() for p in model.parameters()])
    heads = [nn.Parameter(rows.clone()) for rows in start.split(16)]
    optimizers = ours_with(plan_options={"split": "heads"})(model), torch.optim.Muon(heads)
    for _ in range(30):
        gradient = torch.randn_like(start)
        for params in ([*model.parameters()], heads):
            for p, rows in zip(params, gradient.chunk(len(params)), strict=True):
                p.grad = rows.clone()
        for optimizer in optimizers:
            optimizer.step()
    error = (torch.cat([*model.parameters()]) - torch.cat(heads)).norm() / (torch.cat(heads) - start).norm()
    print(f"error {error:.1e}")
    assert error < 1e-2  # the peer iterates in bf16


def test_qk_clip():
    """With no learning rate, so that the clipping is the whole change."""
    model, peer, start = Attention(), Attention(), Attention().q_proj.weight
    ours = canzona.torch.Optimizer(model, lr=0)
    roles = zip(peer.parameters(), ("query", "key"), strict=True)
    groups = [{"params": [p], "use_muon": True, "qk_clip": role, "attention_name": "a"} for p, role in roles]
    theirs = pytorch_optimizer.MuonClip(groups, lr=0)
    for _ in range(30):
        logits = 80 + 30 * torch.rand(4)
        for p in (*model.parameters(), *peer.parameters()):
            p.grad = torch.ones_like(p)
        ours.step()
        ours.scale_rows(dict.fromkeys(model.parameters(), (100 / logits).clamp(max=1).sqrt()))
        theirs.step(attention_max_logits={"a": logits})
    error = (model.q_proj.weight - peer.q_proj.weight).norm() / (peer.q_proj.weight - start).norm()
    print(f"error {error:.1e}")
    assert error < 1e-5 and torch.allclose(model.k_proj.weight, peer.k_proj.weight)


def test_adamw():
    assert error_after_30_steps((1000,), canzona.torch.Optimizer, torch.optim.AdamW) < 1e-5


@pytest.mark.parametrize(("shape", "limit"), [((24, 24), 10000), ((24, 60), 32), ((60, 24), 32)])
def test_soap(shape, limit):
    def ours(model):
        return canzona.torch.Optimizer(model, "soap", max_preconditioner_dim=limit, weight_decay=0)

    def theirs(params):
        return pytorch_optimizer.SOAP(params, max_precondition_dim=limit, weight_decay=0)

    assert error_after_30_steps(shape, ours, theirs, warm=True) < 1e-3


@pytest.mark.parametrize("shape", [(24, 24), (40, 40)])
def test_kl_soap(shape):
    """With its default eps, the peer differs from itself by far more when gradients change in their last bit."""
    peer = pytest.importorskip("emerging_optimizers.soap")
    common = {"lr": 3e-3, "betas": (0.9, 0.95), "shampoo_beta": 0.9, "eps": 1e-2, "weight_decay": 0.1}

    def ours(model):
        options = {"variant": "kl", "precondition_frequency": 1, "max_preconditioner_dim": 0}
        return canzona.torch.Optimizer(model, "soap", **common, **options)

    def theirs(params):
        exact = {"fp32_matmul_prec": "highest", "qr_fp32_matmul_prec": "highest"}
        return peer.SOAP(params, use_kl_shampoo=True, **common, **exact)

    assert error_after_30_steps(shape, ours, theirs, warm=True) < 1e-3


@SHAPES
def test_adamuon(shape):
    peer = pytest.importorskip("emerging_optimizers.orthogonalized_optimizers")

    def theirs(params):
        return peer.AdaptiveMuon(params, 1e-3, 0.95, 0.01, fp32_matmul_prec="highest")

    assert error_after_30_steps(shape, ours_with(recipe="megatron", normalize_elements=True), theirs) < 1e-4


@pytest.mark.parametrize(
    "kind", [canzona.torch.Optimizer, lambda m, **o: canzona.torch.Muon(m.parameters(), **o)]
)
def test_lion(kind):
    peer = pytest.importorskip("emerging_optimizers.scalar_optimizers")
    common = {"lr": 1e-3, "betas": (0.9, 0.99), "weight_decay": 0.1}

    def ours(model):
        return kind(model, adamw={"rule": "lion", **common})

    assert error_after_30_steps((1000,), ours, lambda params: peer.Lion(params, **common)) < 1e-5


@pytest.mark.parametrize("method", ["newton_db", "eigh"])
@pytest.mark.parametrize(("shape", "tile"), [((24, 24), 24), ((48, 72), 24)])
def test_dash(shape, tile, method):
    common = {"lr": 1e-3, "betas": (0.9, 0.95), "precondition_frequency": 1, "start_preconditioning_step": 3}

    def ours(model):
        options = {"grafting": "adam", "grafting_beta2": 0.95, "grafting_eps": 1e-8, "eps": 1e-10}
        return canzona.torch.Optimizer(
            model, "shampoo", root="newton", max_preconditioner_dim=tile, **common, **options
        )

    def theirs(params):
        return pytorch_optimizer.DASH(params, block_size=tile, inverse_root_method=method, **common)

    assert error_after_30_steps(shape, ours, theirs) < 1e-4


@pytest.mark.parametrize("root", ["eigh", "newton"])
def test_shampoo(root):
    def ours(model):
        return canzona.torch.Optimizer(
            model, "shampoo", betas=(0, 0.9), bias_correction=False, grafting="sgd", lr=1e-3, root=root
        )

    def theirs(params):
        options = {
            "graft_type": 1,
            "preconditioning_compute_steps": 1,
            "start_preconditioning_step": 1,
            "nesterov": False,
        }
        return pytorch_optimizer.ScalableShampoo(
            params, betas=(0, 0.9), matrix_eps=1e-12, use_svd=True, shape_interpretation=False, **options
        )

    assert error_after_30_steps((24, 24), ours, theirs, warm=True) < 1e-4
