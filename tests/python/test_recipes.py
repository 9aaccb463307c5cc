"""Muon's variants, QK-clip and a user's own rule, on any sharding."""

import logging
import re

import pytest
import torch
import torch.distributed as dist
from forks import by_itself, on_ranks
from small_model import Net, assert_identical, assert_same_training, batch, optimizer_for, train, weights
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.distributed.tensor.parallel import ColwiseParallel, RowwiseParallel, parallelize_module

import canzona.torch

VARIANTS = {"normalize_rows": True, "weight_decay_mode": "hyperball", "extra_scale": 0.5}


def whiten(gradient, state, step):
    """Needs the whole matrix, and has state of two shapes."""
    state["momentum"].lerp_(gradient, 0.2)
    state.update(rows=0.9 * state["rows"] + gradient.square().sum(1))
    return state["momentum"] / (state["rows"].sqrt()[:, None] + state["momentum"].norm() / step)


WHITEN = canzona.torch.Rule("whiten", whiten, lambda rows, cols: {"momentum": (rows, cols), "rows": (rows,)})


def with_rule(model, rule=WHITEN, **options):
    return canzona.torch.Optimizer(model, rule, lr=0.1, weight_decay=0.1, adamw={"eps": 1e-4}, **options)


def on_a_mesh(dtype=torch.float32):
    mesh = init_device_mesh("cpu", (2, 2), mesh_dim_names=("fsdp", "tp"))
    model = parallelize_module(
        Net().to(dtype), mesh["tp"], {"up": ColwiseParallel(), "down": RowwiseParallel()}
    )
    return fully_shard(model, mesh=mesh["fsdp"]), mesh["fsdp"].get_local_rank()


def test_a_rule_is_applied_as_documented():
    model = Net()
    optimizer, weight = with_rule(model), model.up.weight.detach().clone()
    state = {"momentum": torch.zeros(30, 12), "rows": torch.zeros(30)}
    for step in range(1, 4):
        model(batch(step)).backward()
        weight = 0.99 * weight - 0.1 * whiten(model.up.weight.grad.clone(), state, step)
        optimizer.step()
        torch.testing.assert_close(model.up.weight.detach(), weight)


@pytest.mark.parametrize(
    ("direction", "message"),
    [
        (lambda g, *_: g.T, r"12 x 30 matrix is \[30, 12\]|30 x 12 matrix is"),
        (lambda *_: 1 / 0, "ZeroDivisionError"),
    ],
)
def test_a_rule_that_fails_is_named(direction, message):
    model = Net()
    with pytest.raises(RuntimeError, match=f'failed on ".*weight": .*({message})'):
        train(model, with_rule(model, canzona.torch.Rule("broken", direction)), range(1))


@on_ranks(4)
def test_a_rule_gets_sharding_balance_and_checkpoints(tmp_path):
    expected, (model, part) = Net(), on_a_mesh()
    train(expected, with_rule(expected, dp_group=by_itself()), range(4))
    optimizer = with_rule(model)
    assert sum(flops > 0 for flops in optimizer.plan.summary()["gpu_flops"]) >= 3
    train(model, optimizer, range(2), part, 2)
    optimizer.save(tmp_path)
    optimizer = with_rule(model := Net())
    optimizer.load(tmp_path)
    assert_same_training(train(model, optimizer, range(2, 4), dist.get_rank(), 4), expected)


@pytest.mark.parametrize("share", ["always", "never"])
@on_ranks(4)
def test_variants_and_qk_clip_on_a_mesh_and_through_a_whole_state(share):
    def run(model, optimizer, steps, *part):
        for step in steps:
            train(model, optimizer, [step], *part)
            optimizer.scale_rows({model.up.weight: torch.tensor([1, 0.9, 0.5]), model.up.bias: [0.7] * 30})
        return model

    expected, (model, part) = Net(), on_a_mesh()
    run(expected, optimizer_for(expected, dp_group=by_itself(), **VARIANTS), range(4))
    optimizer = optimizer_for(model, plan_options={"share": share}, **VARIANTS)
    run(model, optimizer, range(2), part, 2)
    optimizer.consolidate_state_dict()
    saved = [optimizer.state_dict()]
    dist.broadcast_object_list(saved)
    optimizer.load_state_dict(saved[0])  # where only hosts have a radius
    resumed = Net()
    resumed.load_state_dict(weights(model))
    optimizer = optimizer_for(resumed, **VARIANTS)
    optimizer.load_state_dict(saved[0])
    assert_same_training(run(resumed, optimizer, range(2, 4), dist.get_rank(), 4), expected)


def test_scaling_rows_keeps_the_masters_low_bits():
    """Each factor is too near 1 to change a bf16 weight."""
    model = Net().to(torch.bfloat16)
    optimizer, start = optimizer_for(model), model.up.weight.detach().float()
    for _ in range(100):
        optimizer.scale_rows({model.up.weight: torch.tensor([0.999])})
    torch.testing.assert_close(model.up.weight.float(), start * 0.999**100, rtol=2**-8, atol=0)
    with pytest.raises(canzona.Error, match="7 factors do not divide the 30 rows"):
        optimizer.scale_rows({model.up.weight: torch.ones(7)})


@on_ranks(2)
def test_paced_gathers_change_nothing():
    runs = []
    for options in ({}, {"overlap_gather": True, "gathers_ahead": 1}):
        optimizer = optimizer_for(model := Net(), plan_options={"bucket_size": 100}, **options)
        runs.append(weights(train(model, optimizer, range(3), dist.get_rank(), 2)))
    assert_identical(*runs)


def test_the_log_is_off_until_asked_for(caplog):
    optimizer_for(Net())
    assert not caplog.records
    with caplog.at_level(logging.DEBUG, "canzona"):
        train(model := Net(), optimizer := optimizer_for(model), range(1))
    assert all(line.startswith("rank 0: ") for line in caplog.messages)
    assert {record.levelname for record in caplog.records} == {"INFO", "DEBUG"}
    assert optimizer.plan.summary()["hash"] in caplog.text and "oneDNN" in caplog.text


@on_ranks(2)
def test_the_log_says_what_a_rank_was_waiting_for(caplog):
    with caplog.at_level(logging.ERROR, "canzona"):
        optimizer_for(model := Net())  # so that all is loaded, and the ranks are in step
        optimizer = optimizer_for(model, timeout=5, overlap_reduce=True)
        if dist.get_rank() == 0:
            with pytest.raises(RuntimeError):
                train(model, optimizer, range(1))
            assert re.match("rank 0: .*(reduce-scatter|all-reduce) of", caplog.messages[0])
    dist.barrier()
