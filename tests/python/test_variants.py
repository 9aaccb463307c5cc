"""Newton's roots, tiles with hosts of their own, TP shards as matrices, KL-SOAP, AdaMuon and Lion."""

import copy
import json
import warnings

import pytest
import torch
from forks import by_itself, fork, on_ranks
from plain import Plain, like
from small_model import Net, assert_same_training, needs_parts, optimizer_for, train, weights
from test_muon import muon_for
from test_muon_ranks import sharded
from test_parts import by_dcp, by_folder, by_whole_state
from test_trainers import run_trainer
from torch import nn
from torch.distributed.fsdp import fully_shard

import canzona
from canzona.torch import Optimizer
from harness import LONG, ROOT

LION = {"rule": "lion", "lr": 0.01, "betas": (0.9, 0.99)}
VARIANTS = {
    "tiles": ("shampoo", {"max_preconditioner_dim": 8, "grafting": "adam", "root": "newton"}),
    "kl": ("soap", {"variant": "kl", "eps": 0.1}),
    "adamuon": (
        "muon",
        {"normalize_elements": True, "normalize_eps": 1e-2, "plan_options": {"share": "always"}},
    ),
}


@pytest.fixture(name="roots")
def newton_roots(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "tools" / "benchmarks")
    import roots

    return roots


@pytest.mark.parametrize("eps", [1e-12, 1e-3])
def test_newtons_roots_are_close_to_the_eigendecompositions(roots, eps):
    for kind in roots.KINDS:
        found = roots.errors("newton", kind, 160, eps)
        print(kind, found)
        assert max(found.root, found.direction) < (1e-2 if eps < 1e-6 else 2e-4), kind


@pytest.mark.parametrize("scale", [0, 1e-30, 1e-12, 1e10])
@pytest.mark.parametrize("eps", [0, 1e-12])
def test_newtons_roots_stay_finite(scale, eps):
    """On a factor of rank 1 that sums up, so that its rounding errors do too."""
    torch.manual_seed(0)
    model, gradient = nn.ParameterList([torch.zeros(24, 40)]), torch.randn(24, 1) * torch.randn(40)
    optimizer = Optimizer(model, "shampoo", root="newton", eps=eps)
    for _ in range(50):
        model[0].grad = scale * gradient * torch.rand(())
        optimizer.step()
        assert not optimizer.skipped
    assert all(t.isfinite().all() for t in (model[0], *optimizer.state_dict()["state"][0].values()))
    assert scale < 1e-20 or torch.cosine_similarity(model[0].flatten(), -gradient.flatten(), 0, 0) > 0.99


@needs_parts
@pytest.mark.parametrize(
    ("variant", "way"),
    [("tiles", by_whole_state), *[("tiles", by_dcp), ("kl", by_folder), ("adamuon", by_whole_state)] * LONG],
)
@on_ranks(4)
def test_variants_train_and_resume_on_another_mesh(variant, way, tmp_path):
    name, settings = VARIANTS[variant]
    warnings.simplefilter("error", RuntimeWarning)  # such as that tiles are joined again
    for how, steps in (("fsdp x tp", range(2)), ("hsdp", range(2, 4))):
        net, part = sharded(model := Net(), how)
        optimizer = optimizer_for(model, name, **settings)
        assert json.loads(optimizer.plan.text)["options"].get("tile") == (8 if variant == "tiles" else None)
        if steps[0]:
            way(tmp_path, model, optimizer, load=True)
        train(net, optimizer, steps, *part)
        if not steps[0]:
            way(tmp_path, model, optimizer, load=False)
    expected = Net()
    train(expected, optimizer_for(expected, name, dp_group=by_itself(), **settings), range(4))
    assert_same_training(model, expected)


def test_the_plan_knows_the_tiles_beside_settings_of_its_own():
    options = {"plan_options": {"set": {"root": "newton"}}, "max_preconditioner_dim": 8}
    assert json.loads(optimizer_for(Net(), "shampoo", **options).plan.text)["options"]["tile"] == 8


@pytest.mark.parametrize("how", ["fsdp x tp", "fsdp", *["tp"] * LONG])
@on_ranks(4)
def test_only_tps_shards_are_matrices(how):
    for make in (optimizer_for, lambda model, **options: muon_for(model, model=model, **options)):
        model = Net()
        fully_shard(model) if how == "fsdp" else sharded(model, how)
        optimizer = make(model, plan_options={"split": "shards"})
        plain = Plain(lambda p: 15 if how != "fsdp" else None)
        for step in range(2):
            torch.manual_seed(step)
            model.up.weight.grad = like(model.up.weight, torch.randn(30, 12))
            plain.step(optimizer.param_groups)
            optimizer.step()
        plain.assert_followed(optimizer)


def test_adamuon_is_refused_in_place_and_the_trainer_runs_it(tmp_path):
    with pytest.raises(canzona.Error, match=r"AdaMuon.*canzona\.torch\.Optimizer"):
        muon_for(Net(), normalize_elements=True)
    train(model := Net(), optimizer := muon_for(model), [0])
    optimizer.param_groups[0]["normalize_elements"] = True
    with pytest.raises(canzona.Error, match="AdaMuon"):
        train(model, optimizer, [1])
    fork(1, lambda: run_trainer(tmp_path, False, keyword={"normalize_elements": True}))
    state = torch.load(tmp_path / "checkpoint-2" / "optimizer.pt")["state"]
    assert any("mean_square" in fields for fields in state.values())


def test_lion_is_asked_for_among_adamws_settings():
    for make in (optimizer_for, muon_for):
        with pytest.raises(canzona.Error, match=r'adamw=\{"rule": "lion"}'):
            make(Net(), rule="lion")
    saved, loaded = muon_for(model := Net(), adamw=LION), muon_for(other := Net())
    train(other, loaded, [0])
    other.load_state_dict(weights(train(model, saved, [0])))
    loaded.load_state_dict(copy.deepcopy(saved.state_dict()))
    assert_same_training(train(other, loaded, [1]), train(model, saved, [1]), 0)


@pytest.mark.parametrize("name", ["muon", "shampoo", "soap"])
def test_groups_have_the_keys_that_released_checkpoints_do(name):
    optimizers = [optimizer_for(Net(), name), muon_for(Net())]
    keys = {key for optimizer in optimizers for group in optimizer.param_groups for key in group}
    assert not keys & {"normalize_elements", "root", "variant", "rule", "_pair"}
