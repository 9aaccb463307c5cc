"""canzona.torch.Muon as an ordinary optimizer, in one process."""

import copy
import pickle
import warnings

import pytest
import torch
from plain import Plain
from small_model import Net, assert_identical, assert_same_training, batch, optimizer_for, train, weights
from torch import nn
from transformers import Phi3Config, Phi3ForCausalLM

import canzona
from canzona.torch import Muon

SETTINGS = {"lr": 0.02, "precision": "fp32", "adamw": {"lr": 0.01, "eps": 1e-4, "weight_decay": 0.01}}
VARIANTS = [
    {},
    {"nesterov": False, "scale": "match_rms_adamw"},
    {"weight_decay_mode": "cautious"},
    {"weight_decay_mode": "hyperball"},
    {"normalize_rows": True},
    {"normalize_rows": True, "normalize_axis": "longer", "coefficients": "polar_express"},
]


def muon_for(model, /, **options):
    return Muon(model.named_parameters(), **SETTINGS | options)


def rules(optimizer, model):
    rule_of = {p: group["optimizer"] for group in optimizer.param_groups for p in group["params"]}
    return {name for name, p in model.named_parameters() if rule_of[p] == "muon"}


def random_steps(optimizer, plain, count=3):
    for _ in range(count):
        for p in (p for group in optimizer.param_groups for p in group["params"]):
            p.grad = torch.randn_like(p)
        plain.step(optimizer.param_groups)
        optimizer.step()
    plain.assert_followed(optimizer)


@pytest.mark.parametrize("variant", VARIANTS)
def test_it_gives_optimizers_update_and_resumes_bit_for_bit(variant):
    model, expected, resumed = Net(), Net(), Net(1)
    optimizer = muon_for(model, **variant)
    train(model, optimizer, range(2))
    resumed.load_state_dict(model.state_dict())
    second = muon_for(resumed, **variant)
    second.load_state_dict(copy.deepcopy(optimizer.state_dict()))
    assert_identical(
        weights(train(model, optimizer, range(2, 4))), weights(train(resumed, second, range(2, 4)))
    )
    assert_same_training(model, train(expected, optimizer_for(expected, **variant), range(4)))


def test_it_leaves_the_model_and_the_gradients_alone():
    model = Net()
    addresses, optimizer = [p.data_ptr() for p in model.parameters()], muon_for(model, model=model)
    stale = model(batch(1))
    model(batch(0)).backward()
    grads = [(p.grad, p.grad.clone()) for p in model.parameters()]
    optimizer.step()
    assert optimizer.grad_norm == pytest.approx(float(nn.utils.get_total_norm([g for g, _ in grads])))
    assert [p.data_ptr() for p in model.parameters()] == addresses
    assert all(
        p.grad is g and torch.equal(g, old) for p, (g, old) in zip(model.parameters(), grads, strict=True)
    )
    assert not any(p._backward_hooks or p._post_accumulate_grad_hooks for p in model.parameters())
    assert optimizer.state[model.up.weight].keys() == {"momentum_buffer"}
    assert optimizer.state[model.up.bias].keys() == {"step", "exp_avg", "exp_avg_sq"}
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        stale.backward()


@pytest.mark.parametrize("adjust", [None, "match_rms_adamw", "spectral_unclamped"])
def test_it_takes_the_place_and_the_state_of_pytorchs_muon(adjust):
    if adjust == "spectral_unclamped" and torch.__version__ < "2.15":
        pytest.skip("this PyTorch lacks it")
    torch.manual_seed(0)
    start = torch.randn(24, 40)
    ours, theirs = nn.Parameter(start.clone()), nn.Parameter(start.clone())
    stock = torch.optim.Muon([theirs], 0.02, 0.2, 0.9, False, (3.2, -4.4, 1.9), 1e-7, 4, adjust)
    with pytest.warns(RuntimeWarning, match="vocab_size="):
        optimizer = Muon([ours], foreach=False, fused=True)
    for step in range(4):
        ours.grad = theirs.grad = torch.randn(24, 40)
        if step == 1:
            ours.data.copy_(theirs.data)
            optimizer.load_state_dict(copy.deepcopy(stock.state_dict()))
        stock.step(), optimizer.step()
    assert (ours - theirs).norm() < 0.03 * (theirs - start).norm()  # theirs iterates in bf16


def test_which_tensors_get_muon():
    model, matrices = Net(), {"up.weight", "down.weight", "extra.weight"}
    warnings.simplefilter("error")
    assert rules(muon_for(model), model) == matrices
    assert rules(Muon(model.parameters(), vocab_size=37), model) == matrices
    assert rules(Muon(model.parameters(), model=model), model) == matrices
    assert rules(muon_for(model, plan_options={"elementwise": "ex*", "matrix": ["embed.*"]}), model) == {
        "embed.weight",
        "up.weight",
        "down.weight",
    }
    rest = [p for p in model.parameters() if p is not model.up.weight]
    for mark in ({"optimizer": "AdamW"}, {"algorithm": "adamw"}, {"kind": "adamw"}, {"use_muon": False}):
        assert rules(Muon([{"params": model.up.weight}, {"params": rest, **mark}]), model) == {"up.weight"}
    with pytest.raises(canzona.Error, match="asks for lion"):
        Muon([{"params": rest, "algorithm": "lion"}])
    with pytest.raises(canzona.Error, match=r'"typo\*" in plan_options matches'):
        muon_for(model, plan_options={"elementwise": ["typo*"]}).step()
    with pytest.raises(canzona.Error, match="momentun"):
        muon_for(model, momentun=0.9)


def test_which_settings_adamw_gets():
    def of(groups, **options):
        found = Muon(groups, 0.02, 0.3, vocab_size=37, **options).param_groups
        return [
            (g["lr"], g["weight_decay"], g["betas"][0], g["eps"]) for g in found if g["optimizer"] == "adamw"
        ]

    model = Net()
    everything, vectors = {"params": [*model.parameters()]}, {"params": [model.up.bias], "lr": 0.5}
    assert of([everything], betas=(0.8, 0.9), eps=1e-5) == [(0.02, 0.3, 0.8, 1e-5)]
    assert of([everything | {"lr": 0.1, "weight_decay": 0}]) == [(0.1, 0, 0.9, 1e-8)]
    assert of([everything | {"lr": 0.1}], adamw={"lr": 0.001, "weight_decay": 0}) == [(0.001, 0, 0.9, 1e-8)]
    assert of([{"params": model.embed.weight}, vectors], adamw={"lr": 0.001})[1][0] == 0.5


@pytest.mark.parametrize("make", [muon_for, optimizer_for])
def test_a_cycle_reaches_beta1_and_a_warm_up_of_momentum_does_not(make):
    model = Net()
    optimizer = make(model)
    for group in optimizer.param_groups:
        group["momentum"] = 0.5
    train(model, optimizer, [0])
    assert optimizer.param_groups[1]["betas"] == (0.9, 0.999)
    torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.01, 10, max_momentum=0.97)
    train(model, optimizer, [1])
    assert optimizer.param_groups[0]["momentum"] == optimizer.param_groups[1]["betas"][0] == 0.97


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda pair: pickle.loads(pickle.dumps(pair))])
def test_a_copy_goes_on_by_itself(duplicate):
    model = Net()
    optimizer = Muon(model.parameters(), model=model, **SETTINGS)
    twin, its_optimizer = duplicate((train(model, optimizer, range(2)), optimizer))
    assert_identical(weights(train(twin, its_optimizer, [2, 3])), weights(train(model, optimizer, [2, 3])))


def test_a_step_with_inf_changes_nothing_and_is_not_counted():
    model, expected = Net(), Net()
    optimizer = muon_for(model, normalize_rows=True, weight_decay_mode="hyperball")
    for step in range(3):
        model(batch(9)).backward()
        model.up.bias.grad[3] = torch.inf
        optimizer.step()
        assert optimizer.skipped
        optimizer.zero_grad()
        train(model, optimizer, [step])
        assert not optimizer.skipped
    train(expected, muon_for(expected, normalize_rows=True, weight_decay_mode="hyperball"), range(3))
    assert_identical(weights(model), weights(expected))


@pytest.mark.parametrize("masters", [True, False])
def test_bf16_keeps_small_updates_in_masters_that_survive_a_resume(masters):
    p = nn.Parameter(torch.ones(8, 8, dtype=torch.bfloat16))
    for _ in range(2):
        saved = optimizer.state_dict() if p.grad is not None else None  # noqa: F821
        optimizer = Muon([("w", p)], lr=1e-4, weight_decay=0, precision="fp32", master_weights=masters)
        if saved:
            optimizer.load_state_dict(saved)
        p.grad = torch.eye(8, dtype=torch.bfloat16)
        for _ in range(18):  # too few to reach the next value of bf16
            optimizer.step()
    assert {t.dtype for t in optimizer.state[p].values()} == {torch.float32}
    assert ("master_param" in optimizer.state[p], bool(p[0, 0] < 1)) == (masters, masters)


def test_tensors_that_the_engine_cannot_use_as_they_are():
    torch.manual_seed(0)
    kernel = nn.Parameter(torch.randn(6, 4, 3, 3).to(memory_format=torch.channels_last))
    others = [
        torch.randn(9, 7).t(),
        torch.randn(5, 8, dtype=torch.float64),
        torch.randn(12)[::2],
        torch.randn(()),
    ]
    groups = [
        {"params": [kernel], "stacked": False},
        {"params": [*map(nn.Parameter, others)], "use_muon": True},
    ]
    optimizer, plain = Muon(groups, **SETTINGS), Plain()
    random_steps(optimizer, plain)
    table = nn.Embedding(9, 4, sparse=True)
    optimizer.add_param_group({"params": table.weight, "optimizer": "adamw"})
    table(torch.tensor([1, 1, 5])).sum().backward()
    plain.step(optimizer.param_groups)
    optimizer.step()
    plain.assert_followed(optimizer)
    assert kernel.is_contiguous(memory_format=torch.channels_last)


@pytest.mark.parametrize(
    ("name", "shape"),
    [("experts.w", (3, 10, 8)), ("experts.w13", (3, 2, 10, 8)), ("mlp.w13.weight", (2, 10, 8))],
)
def test_each_matrix_of_a_stack_is_updated_by_itself(name, shape):
    warnings.simplefilter("error")
    random_steps(
        Muon([(name, nn.Parameter(torch.randn(shape)))], **SETTINGS, weight_decay_mode="hyperball"), Plain()
    )


@pytest.mark.parametrize("make", [muon_for, optimizer_for])
def test_a_stack_that_nothing_explains_is_not_silently_a_convolution(make):
    model = nn.ParameterDict({"blocks": torch.randn(3, 2, 10, 8)})
    with pytest.warns(RuntimeWarning, match="convolutions or stacks of matrices.*blocks"):
        make(model)
    warnings.simplefilter("error")
    groups = [{"params": [*model.named_parameters()], "stacked": True}]
    optimizer = Muon(groups, **SETTINGS) if make is muon_for else make(model, params=groups)
    random_steps(optimizer, Plain())
    with pytest.raises(canzona.Error, match="stacked=True"):
        Muon([{"params": nn.Parameter(torch.zeros(2, 64, 64)), "use_muon": True}])


@pytest.mark.parametrize(("split", "heights"), [("qkv", [16, 8, 8]), ("heads", 4)])
def test_a_model_supplies_fused_parts_and_heads(split, heights):
    sizes = {"hidden_size": 16, "intermediate_size": 24, "num_attention_heads": 4, "num_key_value_heads": 2}
    model = Phi3ForCausalLM(
        Phi3Config(vocab_size=40, num_hidden_layers=1, pad_token_id=0, eos_token_id=1, **sizes)
    )
    fused = model.model.layers[0].self_attn.qkv_proj.weight
    optimizer = Muon(model.parameters(), model=model, plan_options={"split": split}, **SETTINGS)
    random_steps(optimizer, Plain(lambda p: heights if p is fused else None))


def test_a_given_plan_decides_the_rules_and_is_checked():
    model = Net()
    plan = canzona.plan(
        canzona.torch.manifest(model), dp=1, dtype="fp32", elementwise="extra.*", set={"ns_steps": 3}
    )
    optimizer = muon_for(model, plan=plan)
    assert rules(optimizer, model) == {"up.weight", "down.weight"} and optimizer.defaults["ns_steps"] == 3
    random_steps(optimizer, Plain())
    optimizer.add_param_group({"params": [("late", nn.Parameter(torch.zeros(4, 4)))]})
    with pytest.raises(canzona.Error, match='"late" is not in the plan'):
        optimizer.step()


def test_flat_partitions_are_refused_by_name():
    model = Net()
    optimizer = muon_for(model)
    optimizer.param_groups[0]["params"] = [torch.zeros(800, requires_grad=True)]
    with pytest.raises(canzona.Error, match="DeepSpeed ZeRO"):
        optimizer.step()
    model.up.weight.ds_id = 0
    with pytest.raises(canzona.Error, match="DeepSpeed ZeRO"):
        muon_for(model)


def test_memory_that_has_been_freed_is_an_error_and_no_crash():
    model = Net()
    optimizer = muon_for(model)
    train(model, optimizer, [0])
    optimizer.state[model.up.weight]["momentum_buffer"].untyped_storage().resize_(0)
    with pytest.raises(canzona.Error, match=r'momentum_buffer of "up\.weight" has been freed'):
        train(model, optimizer, [1])


def test_equal_names_and_edited_groups_meet_the_same_rules():
    table, linear, late = nn.Embedding(100, 8), nn.Linear(8, 8, bias=False), nn.Embedding(100, 8)
    optimizer = Muon([*table.named_parameters(), *linear.named_parameters()], vocab_size=100)
    optimizer.param_groups[0]["params"] += [late.weight, linear.weight]
    optimizer.step()
    assert ["exp_avg" in optimizer.state[m.weight] for m in (table, linear, late)] == [True, False, True]
    optimizer.param_groups[0]["params"].append(nn.Parameter(torch.zeros(4, 64, 64)))
    with pytest.raises(canzona.Error, match="stacked=True"):
        optimizer.step()


def test_a_tensor_keeps_its_name_when_others_come_and_go():
    tensors = {"conv.weight": torch.randn(4, 6, 3), "experts.w": torch.randn(4, 6, 3)}
    optimizer = Muon([(name, nn.Parameter(values)) for name, values in tensors.items()], **SETTINGS)
    members = optimizer.param_groups[0]["params"]
    members[:] = [members[1], nn.Parameter(torch.randn(5, 5))]
    random_steps(optimizer, Plain())
    assert optimizer.param_groups[0]["param_names"][0] == "experts.w"


def test_a_tensor_lr_reaches_both_optimizers_once():
    model, lr = Net(), torch.tensor(0.02)
    optimizer = Muon(model.named_parameters(), lr)
    schedule = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.5)
    for change, expected in ((schedule.step, 0.01), (lambda: lr.fill_(0.003), 0.003)):
        train(model, optimizer, [0]), change(), train(model, optimizer, [1])
        assert [float(group["lr"]) for group in optimizer.param_groups] == pytest.approx([expected] * 2)


def test_a_load_restores_every_setting_runs_hooks_last_and_refuses_another_shape():
    model = Net()
    optimizer = muon_for(model)
    saved = copy.deepcopy(train(model, optimizer, [0]) and optimizer.state_dict())
    optimizer.param_groups[0]["extra_scale"] = 3.0
    optimizer.register_load_state_dict_post_hook(lambda o: o.state[model.down.weight].clear())
    saved["state"][0]["momentum_buffer"] = saved["state"][0]["momentum_buffer"].T.contiguous()
    optimizer.load_state_dict(saved)
    assert "extra_scale" not in optimizer.param_groups[0] and not optimizer.state[model.down.weight]
    with pytest.raises(canzona.Error, match=r'momentum_buffer of "up\.weight" has the shape \[12, 30\]'):
        train(model, optimizer, [1])
