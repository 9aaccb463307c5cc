"""PyTorch on four ranks, each time against a single process."""

import functools
import itertools
import warnings
from contextlib import nullcontext

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from forks import by_itself, on_ranks
from megatron_model import assert_trains_like_one_rank
from small_model import (
    Net,
    assert_identical,
    assert_same_training,
    batch,
    needs_parts,
    optimizer_for,
    train,
    weights,
)
from torch import nn
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_state_dict, set_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.distributed.tensor.parallel import (
    ColwiseParallel,
    RowwiseParallel,
    SequenceParallel,
    parallelize_module,
)
from torch.utils.checkpoint import checkpoint

import canzona

SMALL_BUCKETS = {"plan_options": {"bucket_size": 100}}


@functools.cache
def flat():
    return init_device_mesh("cpu", (4,))


@functools.cache
def grid():
    return init_device_mesh("cpu", (2, 2), mesh_dim_names=("dp", "tp"))


def alone(steps=4, name="muon", dtype=torch.float32, **options):
    model = Net().to(dtype)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "max_grad_norm sees")
        return train(model, optimizer_for(model, name, dp_group=by_itself(), **options), range(steps))


def tensor_parallel(dtype=torch.float32):
    return parallelize_module(
        Net().to(dtype), grid()["tp"], {"up": ColwiseParallel(), "down": RowwiseParallel()}
    )


def sharded(mesh):
    model = Net()
    fully_shard(model.up, mesh=mesh)
    return fully_shard(model, mesh=mesh)


@on_ranks(4)
def test_replaces_ddp():
    for name in ("muon", "shampoo", "soap"):
        model = Net(seed=dist.get_rank())  # rank 0's weights must win
        assert_same_training(
            train(model, optimizer_for(model, name, **SMALL_BUCKETS), range(4), dist.get_rank(), 4),
            alone(name=name),
            1e-3,
        )


@on_ranks(4)
def test_buckets_start_during_backward():
    model, started, reduce = Net(), [], dist.reduce
    optimizer = optimizer_for(model, overlap_reduce=True, **SMALL_BUCKETS)
    model.embed.register_full_backward_pre_hook(lambda *_: started.append("reached the embedding"))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(dist, "reduce", lambda *a, **k: started.append("reduce") or reduce(*a, **k))
        with optimizer.no_sync():
            model(batch(0)).backward()
        assert "reduce" not in started
        started.clear()
        model(batch(0)).backward()
    assert started[0] == "reduce"
    optimizer.step()


@on_ranks(4)
def test_accumulation_with_and_without_no_sync():
    for quiet, overlap in itertools.product((True, False), repeat=2):
        model = Net()
        optimizer = optimizer_for(model, overlap_reduce=overlap, **SMALL_BUCKETS)
        for step in range(4):
            model(batch(99)).backward()
            (optimizer if quiet else model).zero_grad()
            for micro in range(3):
                with optimizer.no_sync() if quiet and micro < 2 else nullcontext():
                    (model(batch(step, 3 * dist.get_rank() + micro, 12)) / 3).backward()
            optimizer.step()
        assert_same_training(model, alone())


@pytest.mark.parametrize("overlap", [False, True])
@on_ranks(4)
def test_parameters_unused_on_some_ranks_or_all(overlap):
    model, expected = Net(), Net()
    optimizer = optimizer_for(model, overlap_reduce=overlap, **SMALL_BUCKETS)
    single = optimizer_for(expected, dp_group=by_itself())
    for step, users in enumerate([{1}, set(), {0, 3}, set()]):
        model(batch(step, dist.get_rank(), 4), extra=dist.get_rank() in users).backward()
        sum(expected(batch(step, rank, 4), extra=rank in users) / 4 for rank in range(4)).backward()
        optimizer.step()
        single.step()
    assert_same_training(model, expected)


@on_ranks(4)
def test_the_trainers_collectives_do_not_cross_ours():
    model = Net()
    optimizer = optimizer_for(model, timeout=60, overlap_reduce=True, **SMALL_BUCKETS)
    loss = model(batch(0, dist.get_rank(), 4), extra=dist.get_rank() == 0)
    loss.backward()
    count = torch.ones(1)
    dist.all_reduce(count)
    if dist.get_rank() == 1:
        model(batch(1))
    optimizer.step()
    assert count.item() == 4


@on_ranks(4)
def test_compiled_model():
    model = Net()
    optimizer = optimizer_for(model)
    train(torch.compile(model, fullgraph=True, backend="aot_eager"), optimizer, range(4), dist.get_rank(), 4)
    assert_same_training(model, alone())


@on_ranks(4)
def test_gradients_that_nothing_would_sum_are_refused():
    model = tensor_parallel()
    optimizer = optimizer_for(model)
    (model(batch(0)) + dist.get_rank() % 2 * model.norm.bias.sum()).backward()
    with pytest.raises(canzona.Error, match=r'"norm.bias" is replicated .* sum_over_tp'):
        optimizer.step()
    optimizer.zero_grad()
    model = Net()
    fully_shard(model.up, mesh=flat())
    with pytest.raises(canzona.Error, match=r"is replicated .* average its gradient"):
        train(model, optimizer_for(model), [0], dist.get_rank(), 4)


@on_ranks(4)
def test_reentrant_checkpointing_of_shared_weights():
    model, expected = Net(), Net()
    for net, optimizer, parts in (
        (model, optimizer_for(model, overlap_reduce=True, **SMALL_BUCKETS), 4),
        (expected, optimizer_for(expected, dp_group=by_itself()), 1),
    ):

        def twice(x, block=net.block):
            return checkpoint(block, checkpoint(block, x, use_reentrant=True), use_reentrant=True)

        for step in range(3):
            net(batch(step, dist.get_rank() % parts, parts), block=twice).backward()
            optimizer.step()
    assert_same_training(model, expected)


@on_ranks(4)
def test_clipping_and_overflow():
    model = tensor_parallel()
    optimizer = optimizer_for(model, max_grad_norm=0.5)
    for step in range(4):
        model(batch(step, dist.get_rank() // 2, 2)).mul(
            float("inf") if dist.get_rank() == 3 else 1
        ).backward()
        optimizer.step()
        assert optimizer.skipped
        train(model, optimizer, [step], dist.get_rank() // 2, 2)
        assert optimizer.grad_norm > 0.5
    assert_same_training(model, alone(max_grad_norm=0.5))


@on_ranks(4)
def test_editing_reduced_gradients_is_an_error():
    model = Net()
    optimizer = optimizer_for(model, overlap_reduce=True)
    model(batch(0, dist.get_rank(), 4)).backward()
    nn.utils.clip_grad_norm_(model.parameters(), 0.1)
    with pytest.raises(RuntimeError, match="was changed after backward"):
        optimizer.step()
    optimizer.zero_grad()
    scaler = torch.amp.GradScaler("cpu")
    scaler.scale(model(batch(0, dist.get_rank(), 4))).backward()
    with pytest.raises(RuntimeError, match="GradScaler sees only"):
        scaler.step(optimizer)
    optimizer.zero_grad()


@on_ranks(4)
def test_overlapped_gather_is_never_stale():
    model = Net()
    optimizer = optimizer_for(model, overlap_gather=True, **SMALL_BUCKETS)
    assert_same_training(train(model, optimizer, range(4), dist.get_rank(), 4), alone())


@pytest.mark.parametrize(
    "overlap", [{}, {"overlap_reduce": True, "overlap_gather": True, "gathers_ahead": 1}]
)
@on_ranks(4)
def test_even_buckets_as_a_gpu_would_choose(overlap):
    model = Net()
    optimizer = optimizer_for(model, plan_options={"bucket_size": 100, "collectives": "even"}, **overlap)
    assert optimizer.plan.summary()["collectives"] == "even"
    assert_same_training(train(model, optimizer, range(4), dist.get_rank(), 4), alone())


@on_ranks(4)
def test_bf16_parameters_and_wire():
    model = tensor_parallel(torch.bfloat16)
    train(model, optimizer_for(model, wire=torch.bfloat16), range(4), dist.get_rank() // 2, 2)
    assert_same_training(model, alone(dtype=torch.bfloat16), 0.15)
    copies = [torch.empty_like(model.extra.weight) for _ in range(4)]
    dist.all_gather(copies, model.extra.weight.detach())
    assert all(torch.equal(copies[0], other) for other in copies)


@on_ranks(4)
def test_tensor_parallel():
    for name in ("muon", "shampoo", "soap"):
        model = tensor_parallel()
        optimizer = optimizer_for(model, name, plan_options={"micro_group_cap": 1500})
        assert_same_training(
            train(model, optimizer, range(4), dist.get_rank() // 2, 2), alone(name=name), 1e-3
        )


@on_ranks(4)
def test_sequence_parallel_norm_with_tp_as_the_outer_dimension():
    mesh = init_device_mesh("cpu", (2, 2), mesh_dim_names=("tp", "dp"))
    model = parallelize_module(Net(), mesh["tp"], {"up": ColwiseParallel(), "down": RowwiseParallel()})
    assert_same_training(train(model, optimizer_for(model), range(4), dist.get_rank() % 2, 2), alone())

    norm = parallelize_module(
        nn.LayerNorm(6), mesh["tp"], SequenceParallel(sequence_dim=0, use_local_output=True)
    )
    optimizer = canzona.torch.Optimizer(norm, tp_group=mesh["tp"].get_group())
    (norm(torch.ones(5, 6)).sum() * (dist.get_rank() // 2 + 1)).backward()
    optimizer.step()
    assert optimizer.grad_norm == pytest.approx(
        15 * 6**0.5
    )  # the bias's partial gradients, 5 and 10, were summed


@on_ranks(4)
def test_fsdp2_and_hsdp():
    for mesh in (flat(), grid()):
        model = sharded(mesh)
        optimizer = optimizer_for(model, max_grad_norm=0.5)
        assert_same_training(train(model, optimizer, range(4), dist.get_rank(), 4), alone(max_grad_norm=0.5))
    model = sharded(flat())
    with torch.device("meta"):
        plan = canzona.plan(canzona.torch.manifest(Net()), dp=1, fsdp=4)
    assert_same_training(train(model, optimizer_for(model, plan=plan), range(4), dist.get_rank(), 4), alone())


@needs_parts
@on_ranks(4)
def test_distributed_checkpoint_resumes_on_another_world_size(tmp_path):
    pair = grid()["dp"].get_group()
    for name in ("muon", "shampoo", "soap"):
        options = StateDictOptions(flatten_optimizer_state_dict=name == "shampoo")
        model = tensor_parallel()
        optimizer = optimizer_for(model, name)
        train(model, optimizer, range(2), dist.get_rank() // 2, 2)
        state = dict(zip("mo", get_state_dict(model, optimizer, options=options), strict=True))
        if name == "soap":
            dcp.async_save(state, storage_writer=dcp.FileSystemWriter(tmp_path / name)).result()
        else:
            dcp.save(state, checkpoint_id=tmp_path / name)
        for resumed, group, part, parts in (
            (Net(seed=1), pair, dist.get_rank() // 2, 2),
            (sharded(flat()), None, dist.get_rank(), 4),
        ):
            second = optimizer_for(resumed, name, lr=1.0, dp_group=group)
            state = dict(zip("mo", get_state_dict(resumed, second, options=options), strict=True))
            dcp.load(state, checkpoint_id=tmp_path / name, process_group=group)
            set_state_dict(
                resumed, second, model_state_dict=state["m"], optim_state_dict=state["o"], options=options
            )
            assert_same_training(train(resumed, second, range(2, 4), part, parts), alone(name=name), 1e-3)


@on_ranks(4)
def test_own_checkpoint_and_state_dict(tmp_path):
    model = tensor_parallel()
    optimizer = optimizer_for(model)
    train(model, optimizer, range(2), dist.get_rank() // 2, 2)
    optimizer.save(tmp_path / "own")
    state, saved = optimizer.state_dict(), {key: value.clone() for key, value in model.state_dict().items()}
    first = weights(train(model, optimizer, range(2, 4), dist.get_rank() // 2, 2))
    model.load_state_dict(saved)
    optimizer.load_state_dict(state)
    assert_identical(weights(train(model, optimizer, range(2, 4), dist.get_rank() // 2, 2)), first)

    resumed = sharded(flat())
    second = optimizer_for(resumed, lr=1.0)
    with torch.no_grad():
        resumed(batch(0))  # leaves the root's weights gathered
    second.load(tmp_path / "own")
    assert_same_training(train(resumed, second, range(2, 4), dist.get_rank(), 4), alone())


@on_ranks(4)
def test_a_disagreement_on_one_rank_is_raised_on_all():
    model = Net()
    plan = canzona.plan(canzona.torch.manifest(model), dp=4)
    if dist.get_rank() == 2:
        model.extra = nn.Linear(12, 13)
    with pytest.raises(canzona.Error, match=r'(?s)rank 2: .*"extra.weight" has the shape'):
        optimizer_for(model, plan=plan)


@on_ranks(4)
def test_pipeline_stages_with_a_tied_head():
    whole = Net()
    manifest = canzona.torch.manifest(whole)
    for entry in manifest["tensors"]:
        entry["stage"] = int(entry["name"].startswith(("extra", "norm", "head")))
    model = Net()
    for name in ("extra", "norm", "head") if dist.get_rank() < 2 else ("embed", "up", "down"):
        delattr(model, name)
    optimizer = optimizer_for(model, plan=canzona.plan(manifest, dp=2, pp=2))
    single = optimizer_for(whole, dp_group=by_itself())
    for step in range(3):
        whole(batch(step)).backward()
        for name, parameter in model.named_parameters():
            shares = 2 if name in ("embed.weight", "head.weight") else 1
            parameter.grad = whole.get_parameter(name).grad / shares
        optimizer.step()
        single.step()
    for name, parameter in model.named_parameters():
        torch.testing.assert_close(parameter, whole.get_parameter(name))


@on_ranks(4)
def test_megatron_model():
    assert_trains_like_one_rank(by_itself())
