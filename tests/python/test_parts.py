"""Parts of a tensor that get AdamW, and the recipe that has them. Run with -s to see the errors."""

import copy
import io
import json
import warnings

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from forks import fork
from gated import (
    ADAMW,
    DECAY,
    FAMILIES,
    LR,
    OPTIONS,
    STEPS,
    TOKENS,
    ByParts,
    build,
    error_of,
    expected,
    train,
)
from small_model import assert_identical, needs_parts
from test_trainers import training_arguments
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.distributed.tensor import Replicate
from torch.distributed.tensor.parallel import ColwiseParallel, parallelize_module
from torch.nn.parallel import DistributedDataParallel as DDP

import canzona
import canzona.transformers
from canzona.torch import Muon, Optimizer
from canzona.torch._describe.manifest import live_model
from canzona.torch._in_place.fields import flat_state_dict, load_flat_state_dict
from harness import LONG

KINDS = pytest.mark.parametrize("kind", [Muon, Optimizer], ids=["Muon", "Optimizer"])
CLOSE = 1e-4
FUSED = ("q_proj", "in_proj_qkv", "in_proj_qkvz")


def make(kind, model, params=None, **options):
    options = OPTIONS | options
    if kind is Muon:
        return Muon(params or model.parameters(), model=model, **options)
    return Optimizer(model, params=params, **options)


def apart(model):
    """In groups of which the first has only matrices, so that its AdamW half has only parts."""
    first = [p for name, p in model.named_parameters() if name.split(".")[-2] in FUSED]
    return [{"params": first}, {"params": [p for p in model.parameters() if all(p is not q for q in first)]}]


def parts_in(tensors):
    return {t["name"]: t["fused"]["elementwise"] for t in tensors if "elementwise" in t.get("fused", {})}


def planned(optimizer):
    return json.loads(optimizer.plan.text)


@KINDS
@pytest.mark.parametrize("family", FAMILIES)
def test_the_recipe_trains_as_a_parameter_for_each_part_does(family, kind):
    model = build(family)
    optimizer = make(kind, model)
    assert error_of(family, train(model, optimizer, range(STEPS))) < CLOSE
    assert planned(optimizer)["options"]["recipe"] == "qwen3.8"


@pytest.mark.parametrize("kind", [Muon, *[Optimizer] * LONG])
def test_explicit_settings_win_and_give_pytorchs_muon(kind):
    ours, theirs = build("qwen3_next"), build("qwen3_next")
    optimizer = make(kind, ours, coefficients="simple", ns_steps=5)
    peer = ByParts(theirs, lambda params: torch.optim.Muon(params, LR, DECAY, adjust_lr_fn="match_rms_adamw"))
    torch.manual_seed(0)
    for _ in range(30):
        for p, q in zip(ours.parameters(), theirs.parameters(), strict=True):
            p.grad = torch.randn_like(p)
            q.grad = p.grad.clone()
        optimizer.step()
        peer.step()
    assert error_of("qwen3_next", ours.state_dict(), theirs.state_dict()) < 1e-2  # the peer iterates in bf16


@KINDS
def test_patterns_name_parts_and_win_over_the_recipe(kind):
    def choices(**options):
        model = build("qwen3_next")
        train(model, optimizer := make(kind, model, **options), [0])
        document = planned(optimizer)
        found = parts_in(document["manifest"]["tensors"])
        return {name.split(".", 4)[-1]: parts for name, parts in found.items()}, document["options"]["split"]

    patterns = {"elementwise": ["*qkvz.weight[v]", "*gate_up_proj[up]"], "matrix": "*q_proj.weight[gate]"}
    asked = {"in_proj_qkvz.weight": ["v"], "experts.gate_up_proj": ["up"]}
    assert choices(recipe=None, plan_options=patterns) == (asked, "qkv")
    both = asked | {"in_proj_qkvz.weight": ["v", "z"]}
    assert choices(plan_options=patterns | {"split": "gdn"}) == (both, "gdn")
    with pytest.raises(canzona.Error, match=r"q_proj.weight\[z\].*no part"):
        choices(plan_options={"elementwise": ["*q_proj.weight[z]"]})


@KINDS
def test_a_plan_brings_its_recipe(kind):
    model = build("qwen3_5")
    manifest = canzona.torch.manifest(model)
    plain, plan = (canzona.plan(manifest, dp=1, dtype="fp32", recipe=name) for name in (None, "qwen3.8"))
    with pytest.raises(canzona.Error, match=r"not made with --recipe qwen3\.8"):
        make(kind, model, plan=plain)
    options = OPTIONS | {"plan": plan, "recipe": None}
    optimizer = Muon(model.named_parameters(), **options) if kind is Muon else Optimizer(model, **options)
    assert error_of("qwen3_5", train(model, optimizer, range(STEPS))) < CLOSE


def test_what_only_modules_show_is_refused_without_them():
    named = [*build("qwen3_5").named_parameters()]
    for options in ({"recipe": "qwen3.8"}, {"recipe": "glm-5"}, {"plan_options": {"split": "qkv,shards"}}):
        with pytest.raises(canzona.Error, match="pass model="):
            Muon(named, **options)
    with pytest.raises(canzona.Error, match="splits heads, but the model shows none"):
        make(Muon, _kept := torch.nn.Linear(4, 4)).step()
    with pytest.raises(canzona.Error, match="moonlight"):
        Muon(named, recipe="moonlite")
    group = Muon(named, recipe="megatron", momentum=0.9, nesterov=True).param_groups[0]
    assert [group[key] for key in ("scale", "weight_decay", "momentum", "nesterov")] == [
        "spectral",
        0.01,
        0.9,
        1,
    ]


@KINDS
def test_parts_are_found_beside_frozen_tensors(kind):
    model = build("qwen3_next").requires_grad_(False)
    for p in (trained := apart(model)[0]["params"]):
        p.requires_grad_()
    train(model, optimizer := make(kind, model, trained), [0])
    assert sorted(parts_in(planned(optimizer)["manifest"]["tensors"]).values()) == [["gate"], ["z"]]


@KINDS
@pytest.mark.parametrize("split", ["qkv", "heads"])
@pytest.mark.parametrize("family", FAMILIES)
def test_without_a_recipe_the_gated_tensors_keep_their_update_and_state(
    family, split, kind, monkeypatch, tmp_path
):
    def start():
        model = build(family)
        return model, make(kind, model, recipe=None, plan_options={"split": split})

    with monkeypatch.context() as blind:
        blind.setattr("canzona.torch._describe.attention._delta_net", lambda *_: {})
        blind.setattr("canzona.torch._describe.attention._is_gated", lambda *_: False)
        for module in ("_owning.setup", "_in_place.cohorts"):
            blind.setattr(
                f"canzona.torch.{module}.live_model", lambda entries, _: live_model(entries, "none")
            )
        before, saving = start()
        train(before, saving, [0])
    assert not any("fused" in tensor for tensor in planned(saving)["manifest"]["tensors"])
    now, loading = start()
    now.load_state_dict(before.state_dict())
    warnings.simplefilter("error", RuntimeWarning)
    if kind is Optimizer and family == "qwen3_5":
        saving.save(tmp_path)
        loading.load(tmp_path)
    else:
        loading.load_state_dict(copy.deepcopy(saving.state_dict()))
    assert_identical(train(now, loading, [1]), train(before, saving, [1]))
    assert any("head_dims" in t.get("fused", {}) for t in planned(loading)["manifest"]["tensors"])


def sharded(model, how):
    """On four ranks. Returns what to call, and which part of a batch this rank takes."""
    rank = dist.get_rank()
    if how in ("ddp", "bare"):
        return DDP(model) if how == "ddp" else model, (rank, 4)
    if how == "fsdp":
        return fully_shard(model, mesh=init_device_mesh("cpu", (4,))), (rank, 4)
    mesh = init_device_mesh("cpu", (1, 4) if how == "tp" else (2, 2), mesh_dim_names=("dp", "tp"))
    names = [name for name, _ in model.named_modules() if name.rpartition(".")[2] in FUSED]
    parallelize_module(
        model, mesh["tp"], {name: ColwiseParallel(output_layouts=Replicate()) for name in names}
    )
    return (model, (0, 1)) if how == "tp" else (fully_shard(model, mesh=mesh["dp"]), (rank // 2, 2))


def by_dcp(folder, model, optimizer, load):
    state = dict(zip("mo", get_state_dict(model, optimizer), strict=True))
    (dcp.load if load else dcp.save)(state, checkpoint_id=folder)
    if load:
        set_state_dict(model, optimizer, model_state_dict=state["m"], optim_state_dict=state["o"])


def by_folder(folder, model, optimizer, load):
    (optimizer.load if load else optimizer.save)(folder)


def by_whole_state(folder, model, optimizer, load):
    """From `Optimizer`, to either."""
    weights = get_state_dict(model, [])[0]
    (dcp.load if load else dcp.save)(weights, checkpoint_id=folder / "weights")
    if load:
        model.load_state_dict(weights)
        optimizer.load_state_dict(torch.load(folder / "whole.pt", weights_only=False))
        return
    optimizer.consolidate_state_dict()
    if dist.get_rank() == 0:
        torch.save(optimizer.state_dict(), folder / "whole.pt")
    dist.barrier()


def by_flat_keys(folder, model, optimizer, load):
    """torchtitan's."""
    state = {"m": get_state_dict(model, [])[0], "o": flat_state_dict(optimizer)}
    (dcp.load if load else dcp.save)(state, checkpoint_id=folder)
    if load:
        model.load_state_dict(state["m"])
        load_flat_state_dict(optimizer, state["o"])


RESUMES = [
    ("qwen3_next", by_dcp, Muon, "fsdp x tp", Muon, "ddp"),
    ("qwen3_next", by_folder, Optimizer, "fsdp", Optimizer, "tp"),
    ("qwen3_5", by_dcp, Optimizer, "bare", Optimizer, "fsdp x tp"),
    ("qwen3_5", by_whole_state, Optimizer, "tp", Muon, "fsdp"),
    ("qwen3_next", by_flat_keys, Muon, "fsdp", Muon, "tp"),
    ("qwen3_next", by_whole_state, Optimizer, "fsdp x tp", Optimizer, "ddp"),
]


@needs_parts
@pytest.mark.parametrize("case", RESUMES[: None if LONG else 4], ids=lambda c: f"{c[1].__name__} {c[3]}")
def test_parts_train_and_resume_on_any_topology(case, tmp_path):
    family, way, *runs = case

    def on_a_rank():
        for kind, how, steps in ((*runs[:2], range(2)), (*runs[2:], range(2, STEPS))):
            net, part = sharded(model := build(family), how)
            optimizer = make(kind, model, apart(model))
            if steps[0]:
                way(tmp_path, model, optimizer, load=True)
            weights = train(net, optimizer, steps, *part)
            if not steps[0]:
                way(tmp_path, model, optimizer, load=False)
        return weights

    expected(family)
    first, *others = fork(4, on_a_rank)
    assert error_of(family, first) < CLOSE
    for weights in others:
        assert_identical(weights, first)


@pytest.mark.parametrize("way", ["state_dict", "flat keys", "pickle"])
def test_muon_keeps_the_settings_and_state_of_parts(way):
    model = build("qwen3_next")
    train(model, first := make(Muon, model, apart(model)), range(2))
    assert [len(group["params"]) for group in first.param_groups[:2]] == [2, 0]
    second = make(Muon, model, apart(model))
    if way == "pickle":
        torch.save((model, first), file := io.BytesIO())
        model, second = torch.load(io.BytesIO(file.getvalue()), weights_only=False)
    elif way == "flat keys":
        load_flat_state_dict(second, flat_state_dict(first))
    else:
        second.load_state_dict(first.state_dict())
    assert error_of("qwen3_next", train(model, second, range(2, STEPS))) < CLOSE


@KINDS
def test_a_state_with_other_parts_is_not_taken_for_theirs(kind, tmp_path):
    model = build("qwen3_5")
    train(model, first := make(kind, model, plan_options={"matrix": ["*q_proj.weight"]}), [0])
    if kind is Optimizer:
        first.save(tmp_path)
    saved, second = first.state_dict(), make(kind, model)
    if kind is Optimizer:
        with pytest.raises(canzona.Error, match=r"q_proj.*parts that get AdamW"):
            second.load_state_dict(saved)
        with pytest.warns(RuntimeWarning, match=r"other parts.*afresh.*q_proj"):
            second.load(tmp_path)
        return
    second.load_state_dict(saved)
    with pytest.warns(RuntimeWarning, match=r"other parts of .*q_proj.*afresh"):
        train(model, second, [1])
    p = model.model.layers[1].self_attn.q_proj.weight
    first_moment, second_moment = (
        second.state[p][key][8:16] for key in ("momentum_buffer", "gate/exp_avg_sq")
    )
    torch.testing.assert_close((first_moment / 0.2).square(), second_moment / 0.1)


@KINDS
def test_groups_that_a_distributed_checkpoint_cannot_load_get_a_warning(kind):
    model = build("qwen3_next")
    with pytest.warns(RuntimeWarning, match="several AdamW groups hold no tensor"):
        make(kind, model, [{"params": [p]} for p in apart(model)[0]["params"]])


@KINDS
def test_bf16_parts_follow_their_own_groups_schedule_and_lion(kind):
    """On gradients that bf16 holds exactly, so that the masters can be compared."""
    peer = pytest.importorskip("emerging_optimizers.scalar_optimizers")
    model, lion = build("qwen3_5").bfloat16(), {"lr": 0.01, "betas": (0.8, 0.9), "weight_decay": 0.3}
    weight = model.model.layers[1].self_attn.q_proj.weight
    gate, start = torch.nn.Parameter(weight.detach()[8:16].float()), weight.detach()[8:16].float()
    groups = [{"params": [model.model.norm.weight], "adamw": {"lr": 1.0}}, {"params": [weight]}]
    optimizers = make(kind, model, groups, adamw={"rule": "lion", **lion}), peer.Lion([gate], **lion)
    schedulers = [torch.optim.lr_scheduler.StepLR(optimizer, 1, 0.5) for optimizer in optimizers]
    for _ in range(3):
        gradient = torch.randn_like(weight)
        weight.grad, gate.grad = gradient, gradient[8:16].float()
        with torch.compiler.set_stance("force_eager"):
            for stepped in (*optimizers, *schedulers):
                stepped.step()
    master = optimizers[0].state_dict()["state"][1]["master_param" if kind is Muon else "master"]
    assert (master[8:16] - gate).norm() < 1e-5 * (gate - start).norm()


def test_the_trainer_takes_a_recipe(tmp_path):
    def on_a_rank():
        model, data = build("qwen3_5"), [{"input_ids": row, "labels": row} for row in TOKENS.flatten(0, 1)]
        arguments = training_arguments(tmp_path, True, weight_decay=0.0)
        arguments.per_device_train_batch_size, arguments.max_grad_norm = 6, 0
        arguments.lr_scheduler_type = "linear"
        keywords = {"recipe": "qwen3.8", "lr": LR, "precision": "fp32", "adamw": ADAMW | {"weight_decay": 0}}
        canzona.transformers.Trainer(model, arguments, train_dataset=data, canzona=keywords).train()
        return model.state_dict()

    model = build("qwen3_5")
    peer = ByParts(model)
    for step, tokens in enumerate(TOKENS):
        for group, lr in zip(peer.param_groups, (LR, ADAMW["lr"]), strict=True):
            group.update(lr=lr * (1 - step / STEPS), weight_decay=0)
        model(tokens, labels=tokens).loss.backward()
        peer.step()
        model.zero_grad()
    assert error_of("qwen3_5", fork(1, on_a_rank)[0], model.state_dict()) < CLOSE
