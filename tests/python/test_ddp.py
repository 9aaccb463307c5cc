"""Models that the trainer wraps in DistributedDataParallel."""

import warnings
from contextlib import nullcontext

import pytest
import torch
import torch.distributed as dist
from forks import by_itself, on_ranks
from small_model import Net, assert_identical, assert_same_training, batch, optimizer_for, train, weights
from torch import nn
from torch.nn.parallel import DistributedDataParallel as DDP

import canzona


def alone(**options):
    warnings.filterwarnings("ignore", "max_grad_norm sees")
    model = Net()
    return train(model, optimizer_for(model, dp_group=by_itself(), **options), range(4))


@pytest.mark.parametrize("views", [False, True])
@pytest.mark.parametrize("wrapped", ["before", "after", "and passed"])
@on_ranks(2)
def test_ddp_clips_accumulates_and_reduces_once(wrapped, views, monkeypatch):
    model = Net()
    optimizer = optimizer_for(model) if wrapped == "after" else None
    ddp = DDP(model, gradient_as_bucket_view=views)
    optimizer = optimizer or optimizer_for(ddp if wrapped == "and passed" else model)
    monkeypatch.setattr(dist, "reduce", None)
    warnings.simplefilter("error")
    for step in range(4):
        for micro in range(2):
            with nullcontext() if micro else ddp.no_sync():
                (ddp(batch(step, 2 * dist.get_rank() + micro, 4)) / 2).backward()
        assert nn.utils.clip_grad_norm_(ddp.parameters(), 0.5) > 0.5
        optimizer.step()
        optimizer.zero_grad(set_to_none=step % 2 == 0)
    assert_same_training(model, alone(max_grad_norm=0.5))


@on_ranks(2)
def test_a_pass_that_ddp_did_not_average_is_reduced():
    model = Net()
    ddp, optimizer = DDP(model), optimizer_for(model)
    for step in range(4):
        with ddp.no_sync() if step == 2 else nullcontext():
            ddp(batch(step, dist.get_rank(), 2)).backward()
        optimizer.step()
    assert_same_training(model, alone())


@pytest.mark.parametrize("first", ["ddp", "optimizer"])
@on_ranks(2)
def test_ddp_with_bf16_parameters(first):
    model, expected = Net().bfloat16(), Net().bfloat16()
    made = {
        kind: (DDP if kind == "ddp" else optimizer_for)(model)
        for kind in sorted(["ddp", "optimizer"], key=first.__ne__)
    }
    train(made["ddp"], made["optimizer"], range(4), dist.get_rank(), 2)
    assert_same_training(
        model, train(expected, optimizer_for(expected, dp_group=by_itself()), range(4)), 0.15
    )


@on_ranks(2)
def test_a_grad_scaler_works_under_ddp():
    model = Net()
    ddp, optimizer, scaler = DDP(model), optimizer_for(model), torch.amp.GradScaler("cpu")
    for step, poison in [(0, 1), (1, float("inf")), (1, 1), (2, 1), (3, 1)]:
        scaler.scale(ddp(batch(step, dist.get_rank(), 2)) * poison).backward()
        scaler.step(optimizer)
        scaler.update()
    assert_same_training(model, alone())


@on_ranks(2)
def test_an_overflow_that_clipping_has_hidden_still_skips_the_step():
    model = Net()
    ddp, optimizer, scaler = DDP(model), optimizer_for(model), torch.amp.GradScaler("cpu")
    scaler.scale(ddp(batch(0, dist.get_rank(), 2))).backward()
    model.up.weight.grad[0, 0] = torch.inf
    scaler.unscale_(optimizer)
    nn.utils.clip_grad_value_(model.parameters(), 1)
    scaler.step(optimizer)
    assert optimizer.skipped
    assert_identical(weights(model), weights(Net()))


@on_ranks(2)
def test_a_wrapper_that_comes_after_a_backward_pass_gets_its_own_type_of_gradient():
    model = Net().bfloat16()
    optimizer = optimizer_for(model)
    train(model, optimizer, [0])
    ddp = DDP(model)
    ddp(batch(1)).backward()
    assert model.up.weight.grad.dtype == torch.bfloat16


@on_ranks(4)
def test_the_wrappers_group_is_the_replicas():
    group, run = dist.new_subgroups(2)[0], dist.get_rank() // 2
    model, expected = Net(run), Net(run)
    ddp = DDP(model, process_group=group)
    train(ddp, optimizer_for(ddp), range(2), group.rank(), 2)
    train(expected, optimizer_for(expected, dp_group=by_itself()), range(2))
    torch.testing.assert_close(weights(model), weights(expected), rtol=0, atol=1e-5)

    model = Net(run)
    optimizer = optimizer_for(model)
    with pytest.raises(canzona.Error, match="Make DDP before the optimizer"):
        train(DDP(model, process_group=group), optimizer, [0])


@on_ranks(2)
def test_what_ddp_ignores_stays_each_ranks_own():
    model = Net(dist.get_rank())
    DDP._set_params_and_buffers_to_ignore_for_model(model, ["extra.weight"])
    ddp = DDP(model)
    with pytest.raises(canzona.Error, match=r'told to ignore "extra\.weight"'):
        optimizer_for(ddp)
    optimizer_for(ddp, params=[p for p in model.parameters() if p is not model.extra.weight])
    optimizer_for(ddp, params=[model.extra.weight], dp_group=by_itself())
    assert torch.equal(model.extra.weight, Net(dist.get_rank()).extra.weight)


@on_ranks(2)
def test_join_is_refused_before_any_rank_can_leave():
    ddp = DDP(Net())
    optimizer = optimizer_for(ddp)
    with ddp.join(), torch.no_grad():  # without a step, it does no harm
        ddp(batch(0))
    train(ddp, optimizer, [0])
    with pytest.raises(canzona.Error, match="stops calling step"), ddp.join():
        train(ddp, optimizer, range(1 + dist.get_rank()))
