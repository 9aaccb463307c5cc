"""canzona.torch.Optimizer in one process."""

import copy
import gc
import io
import pickle
import re
import weakref

import pytest
import safetensors.torch
import torch
from small_model import Net, assert_identical, assert_same_training, batch, optimizer_for, train, weights
from torch import nn
from torch.utils.checkpoint import checkpoint

import canzona
from harness import ROOT


def trained(steps=4, name="muon", **options):
    model = Net()
    return train(model, optimizer_for(model, name, **options), range(steps))


def test_parameters_and_gradients_are_views_of_the_flat_buffers():
    model = Net()
    before = weights(model)
    optimizer = optimizer_for(model)
    assert isinstance(optimizer, torch.optim.Optimizer)
    assert_identical(weights(model), before)
    model(batch(0)).backward()
    storage = optimizer._run.storage
    for parameter in model.parameters():
        for tensor, flat in ((parameter, storage.parameters), (parameter.grad, storage.gradients)):
            assert 0 <= tensor.data_ptr() - flat.data_ptr() < flat.numel()
    plain = Net()
    plain(batch(0)).backward()
    assert_identical(*({n: p.grad for n, p in m.named_parameters()} for m in (model, plain)))


def test_embeddings_and_vectors_get_adamw():
    model = Net()
    names = {p: name for name, p in model.named_parameters()}
    groups = {g["optimizer"]: g for g in canzona.torch.Optimizer(model, lr=0.02).param_groups}
    assert [names[p] for p in groups["muon"]["params"]] == ["up.weight", "down.weight", "extra.weight"]
    assert (groups["muon"]["lr"], groups["adamw"]["lr"], groups["adamw"]["betas"]) == (
        0.02,
        1e-3,
        (0.9, 0.999),
    )


def test_groups_and_schedulers_act_as_in_torch():
    def fit(make):
        model = Net()
        vectors = [p for p in model.parameters() if p.ndim == 1]
        optimizer = make(
            model,
            [
                {"params": vectors, "lr": 0.05, "weight_decay": 0},
                {"params": [model.embed.weight], "betas": (0.5, 0.9)},
            ],
        )
        scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 6)
        for step in range(6):
            train(model, optimizer, [step])
            scheduler.step()
        return model

    ours = fit(lambda model, groups: canzona.torch.Optimizer(model, params=groups))
    assert_same_training(ours, fit(lambda model, groups: torch.optim.AdamW(groups)))
    assert torch.equal(ours.up.weight, Net().up.weight)  # in no group


def test_which_half_of_a_group_a_setting_reaches():
    model = Net()
    groups = [
        {
            "params": model.up.parameters(),
            "lr": 0.3,
            "weight_decay": 0.2,
            "adamw": {"eps": 0.5},
            "name": "up",
        },
        {"params": model.down.parameters(), "lr": 0.4, "optimizer": "adamw"},
        {"params": model.extra.parameters()},
    ]
    made = canzona.torch.Optimizer(
        model, params=groups, lr=0.1, weight_decay=0, adamw={"lr": 0.05}
    ).param_groups
    assert [(g["optimizer"], len(g["params"]), g["lr"], g["weight_decay"], g.get("name")) for g in made] == [
        ("muon", 1, 0.3, 0.2, "up"),
        ("adamw", 1, 0.05, 0.2, "up"),
        ("adamw", 2, 0.4, 0, None),
        ("muon", 1, 0.1, 0, None),
        ("adamw", 1, 0.05, 0, None),
    ]
    assert made[1]["eps"] == 0.5


def test_momentum_can_be_scheduled():
    model = Net()
    optimizer = optimizer_for(model)
    torch.optim.lr_scheduler.OneCycleLR(
        optimizer, [0.5, 0.25], total_steps=10, max_momentum=0.5, base_momentum=0.4
    )
    adamw = {"lr": 0.01, "eps": 1e-4, "betas": (0.5, 0.999)}
    assert_same_training(train(model, optimizer, range(3)), trained(3, momentum=0.5, adamw=adamw))


@pytest.mark.parametrize("clear", ["optimizer", "model", "zeros", "between"])
def test_cleared_gradients_leave_no_trace(clear):
    model = Net()
    optimizer = optimizer_for(model)
    for step in range(4):
        model(batch(99)).backward()
        loss = model(batch(step)) if clear == "between" else None
        (optimizer if clear in ("optimizer", "zeros") else model).zero_grad(set_to_none=clear != "zeros")
        (loss if loss is not None else model(batch(step))).backward()
        optimizer.step()
    assert_identical(weights(model), weights(trained()))


def test_gradients_may_be_assigned_or_edited():
    model, source = Net(), Net()
    optimizer = optimizer_for(model)
    for step in range(4):
        source.load_state_dict(model.state_dict())
        source.zero_grad()
        source(batch(step)).backward()
        for ours, theirs in zip(model.parameters(), source.parameters(), strict=True):
            ours.grad = theirs.grad
        nn.utils.clip_grad_norm_(model.parameters(), 0.5)
        optimizer.step()
    assert_same_training(model, trained(max_grad_norm=0.5))


def test_an_unused_parameter_keeps_its_weights_and_state():
    model = Net()
    optimizer = optimizer_for(model)
    train(model, optimizer, range(2))
    position = [*optimizer.param_groups[0]["params"]].index(model.up.weight) + 2
    before, state = model.extra.weight.clone(), optimizer.state_dict()["state"]
    model(batch(2), extra=False).backward()
    assert model.extra.weight.grad is None
    optimizer.step()
    assert torch.equal(model.extra.weight, before)
    assert_identical(optimizer.state_dict()["state"][position], state[position])
    assert optimizer.state_dict()["state"][0]["step"] == 3


@pytest.mark.parametrize("reentrant", [False, True])
def test_activation_checkpointing(reentrant):
    model = Net()
    optimizer = optimizer_for(model)
    for step in range(4):
        model(batch(step), block=lambda x: checkpoint(model.block, x, use_reentrant=reentrant)).backward()
        optimizer.step()
    assert_same_training(model, trained())


def test_loss_scaling_and_overflow():
    model = Net()
    optimizer = optimizer_for(model)
    for step in range(4):
        (model(batch(step)) * float("inf")).backward()
        optimizer.step()
        assert optimizer.skipped
        (model(batch(step)) * 1024).backward()
        norm = nn.utils.get_total_norm([p.grad for p in model.parameters()]) / 1024
        optimizer.step(loss_scale=1024)
        assert not optimizer.skipped
        assert optimizer.grad_norm == pytest.approx(norm.item(), rel=1e-5)
    assert_identical(weights(model), weights(trained()))


def test_bf16_keeps_updates_that_it_cannot_hold():
    model = nn.Linear(8, 8).bfloat16()
    nn.init.ones_(model.bias)
    optimizer = canzona.torch.Optimizer(model, adamw={"lr": 1e-4, "weight_decay": 0})
    for _ in range(100):
        model.bias.sum().backward()
        assert model.bias.grad.dtype == torch.float32
        optimizer.step()
    assert torch.equal(model.bias, torch.full((8,), 0.99).bfloat16())
    with torch.no_grad():
        model.bias.fill_(0)  # the master weights must follow
    model.bias.sum().backward()
    optimizer.step()
    assert model.bias.float().tolist() == pytest.approx([-1e-4] * 8, rel=1e-2)
    del optimizer
    gc.collect()
    model.bias.sum().backward()
    assert model.bias.grad.dtype == torch.bfloat16


def test_mixed_dtypes():
    model = nn.Sequential(nn.Linear(4, 4).bfloat16(), nn.Linear(4, 4))
    before = weights(model)
    optimizer = canzona.torch.Optimizer(model, lr=0.1, adamw={"lr": 0.1})
    model[1](model[0](torch.randn(9, 4).bfloat16()).float()).square().sum().backward()
    optimizer.step()
    for name, after in weights(model).items():
        assert after.dtype == before[name].dtype
        assert not torch.equal(after, before[name])


@pytest.mark.parametrize("name", ["muon", "shampoo", "soap"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_state_dict_round_trips(name, dtype):
    model = Net().to(dtype)
    optimizer = optimizer_for(model, name)
    train(model, optimizer, range(3))
    optimizer.param_groups[0]["lr"] = 0.03
    file = io.BytesIO()
    torch.save([model.state_dict(), optimizer.state_dict()], file)
    file.seek(0)
    saved_model, saved_optimizer = torch.load(file)
    resumed = Net(seed=1).to(dtype)
    second = optimizer_for(resumed, name)
    second.load_state_dict(saved_optimizer)
    resumed.load_state_dict(saved_model)
    assert_identical(
        weights(train(resumed, second, range(3, 6))), weights(train(model, optimizer, range(3, 6)))
    )


def test_foreign_state_is_refused():
    small, large = (canzona.torch.Optimizer(nn.Linear(n, 4)) for n in (4, 5))
    with pytest.raises(canzona.Error, match='state of "weight" is from another'):
        small.load_state_dict(large.state_dict())
    with pytest.raises(canzona.Error, match="groups differ"):
        small.load_state_dict(torch.optim.AdamW(nn.Linear(4, 4).parameters()).state_dict())


def test_the_model_can_be_saved_copied_and_outlive_its_optimizer():
    model = nn.Sequential(nn.Linear(300, 300), nn.Linear(300, 2))
    optimizer = canzona.torch.Optimizer(model, overlap_gather=True)
    assert len(safetensors.torch.save(model[1].state_dict())) < 5000
    assert len(pickle.dumps(model[1].weight.detach())) < 5000
    x = torch.randn(3, 300)
    for twin in (copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert torch.equal(twin(x), model(x))
    alive = weakref.ref(optimizer)
    del optimizer
    gc.collect()
    assert alive() is None
    model(x).sum().backward()
    assert torch.equal(model[1].bias.grad, torch.full((2,), 3.0))


def test_a_new_optimizer_takes_over():
    model = Net()
    old = optimizer_for(model)
    assert_identical(weights(train(model, optimizer_for(model), range(4))), weights(trained()))
    with pytest.raises(RuntimeError, match="taken over"):
        old.step()


def test_replaced_parameter_data_is_adopted():
    model = Net(seed=1)
    optimizer = optimizer_for(model)
    for ours, theirs in zip(model.parameters(), Net().parameters(), strict=True):
        ours.data = theirs.data
    assert_identical(weights(train(model, optimizer, range(4))), weights(trained()))


def test_a_plan_from_a_meta_model_fits_the_real_one(tmp_path):
    with torch.device("meta"):
        manifest = canzona.torch.manifest(Net())
    assert manifest["tensors"][-1]["tied_to"] == "embed.weight"
    canzona.plan(manifest, dp=1, strategy="asc", bucket_size=100).save(tmp_path / "plan.json")
    assert_identical(weights(trained(plan=tmp_path / "plan.json")), weights(trained()))


def test_disagreements_with_a_plan_are_named():
    model = Net()
    plan = canzona.plan(canzona.torch.manifest(model), dp=1)
    model.up = nn.Linear(12, 31, bias=False)
    model.new = nn.Linear(2, 2, bias=False)
    model.head.weight = nn.Parameter(model.embed.weight.clone())
    with pytest.raises(canzona.Error) as raised:
        canzona.torch.Optimizer(model, plan=plan)
    for text in (
        '"up.weight" has the shape [31, 12], and [30, 12]',
        '"up.bias" is trained in the plan',
        '"new.weight" is not in the plan',
        '"head.weight" is tied',
    ):
        assert text in str(raised.value)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"momentun": 0.9}, 'did you mean "momentum"'),
        ({"lr": -1}, "lr is -1"),
        ({"lr": float("nan")}, "lr: expected a finite number"),
        ({"adamw": {"betas": (0.9, 1.5)}}, "beta2 is 1.5"),
        ({"optimizer": "adam"}, "choose from muon"),
        ({"coefficients": [1, 2]}, "coefficients is"),
        ({"plan": canzona.plan("qwen3-0.6b", dp=2)}, "the plan is for 2 ranks"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(canzona.Error, match=message):
        canzona.torch.Optimizer(Net(), **options)


def test_what_cannot_be_trained_is_refused():
    with pytest.raises(canzona.Error, match=r'"embed.weight" is torch.float16'):
        canzona.torch.Optimizer(Net().half())
    with pytest.raises(canzona.Error, match="on meta"):
        canzona.torch.Optimizer(Net().to("meta"))
    model = Net()
    model.up.requires_grad_(False)
    optimizer = optimizer_for(model)
    train(model, optimizer, [0])
    assert torch.equal(model.up.weight, Net().up.weight)
    model.up.requires_grad_(True)
    with pytest.raises(RuntimeError, match=r'"up.weight" was frozen'):
        train(model, optimizer, [1])


def test_a_rank_without_a_process_group_is_refused(monkeypatch):
    monkeypatch.setenv("WORLD_SIZE", "2")
    with pytest.raises(canzona.Error, match="init_process_group"):
        canzona.torch.Optimizer(torch.nn.Linear(4, 4))


@pytest.mark.parametrize("page", [ROOT / "docs" / "pytorch.md", ROOT / "docs" / "pytorch-optimizer.md"])
def test_the_manuals_snippet_is_short_and_trains(page):
    (snippet,) = re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)
    assert len(snippet.splitlines()) <= 10
    check = "\nassert loss.item() < 0.5 * x.square().mean().item(), loss"
    exec(snippet + check, {})


@pytest.mark.filterwarnings("ignore:no parameter has a gradient")
def test_shampoo_keeps_apart_the_matrices_that_share_launches():
    """Some sit out a step, so that their counts differ from their neighbours'."""
    torch.manual_seed(0)
    together = nn.ParameterList(torch.randn(6, 10) for _ in range(16))
    apart = [nn.ParameterList([p.detach().clone()]) for p in together]
    settings = {"lr": 0.1, "eps": 1e-3, "grafting": "adam", "max_preconditioner_dim": 8}
    optimizers = [
        canzona.torch.Optimizer(model, optimizer="shampoo", **settings) for model in (together, *apart)
    ]
    for step in range(4):
        for index, (ours, (theirs,)) in enumerate(zip(together, apart, strict=True)):
            if index % 7 != step + 1:
                ours.grad = torch.randn(6, 10)
                theirs.grad = ours.grad.clone()
        for optimizer in optimizers:
            optimizer.step()
            optimizer.zero_grad()
    torch.testing.assert_close([*together], [model[0] for model in apart], rtol=0, atol=1e-4)
