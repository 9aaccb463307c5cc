"""`Optimizer` with less memory: offloaded between steps, and with bf16 gradients."""

from contextlib import nullcontext

import pytest
import torch
import torch.distributed as dist
from forks import on_ranks
from small_model import Net, assert_identical, batch, optimizer_for, train, weights
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.multiprocessing.reductions import StorageWeakRef
from torch.nn.parallel import DistributedDataParallel

import canzona

OVERLAP = {"overlap_reduce": True, "overlap_gather": True, "plan_options": {"bucket_size": 100}}


def bf16():
    return Net().bfloat16()


def sharded():
    model = bf16()
    fully_shard(model, mesh=init_device_mesh("cpu", (2,)))
    return model


def state_of(optimizer):
    return {(i, f): v for i, fields in optimizer.state_dict()["state"].items() for f, v in fields.items()}


def away_and_back(model, optimizer, with_weights):
    optimizer.synchronize()
    before, storage = weights(model), optimizer._run.storage
    old = [StorageWeakRef(flat.untyped_storage()) for flat in (storage.parameters, storage.gradients)]
    optimizer.offload(with_weights)
    assert [buffer.expired() for buffer in old] == [with_weights, True]
    assert optimizer._run.engine().held_bytes() == 0
    assert_identical(weights(model), before)
    in_the_way = [torch.full((size,), torch.nan) for size in range(64, 8192, 64)]
    optimizer.reload()
    del in_the_way


@pytest.mark.filterwarnings("ignore:state_dict.. has only this rank")
@on_ranks(2)
def test_training_goes_on_bit_for_bit():
    cases = [
        (bf16, "muon", OVERLAP),
        (bf16, "muon", {"gradient_dtype": torch.bfloat16}),
        (Net, "soap", {}),
        (sharded, "shampoo", {}),
    ]
    for make, name, options in cases:
        results = []
        for offloads in (False, True):
            model = make()
            optimizer = optimizer_for(model, name, **options)
            for step in range(3):
                if offloads:
                    away_and_back(model, optimizer, with_weights=step != 1)
                train(model, optimizer, [step], dist.get_rank(), 2)
            results.append(weights(model) | state_of(optimizer))
        assert_identical(*results)


def test_weights_that_are_swapped_meanwhile_leave_the_masters_alone():
    results = []
    for swaps in (False, True):
        model = bf16()
        optimizer = optimizer_for(model)
        own = weights(train(model, optimizer, [0, 1]))
        if swaps:
            optimizer.offload()
            model.load_state_dict(Net(seed=1).state_dict())
            optimizer.reload()
            model.load_state_dict(own)
        results.append(weights(train(model, optimizer, [2])) | state_of(optimizer))
    assert_identical(*results)


@on_ranks(1)
def test_refuses_what_would_lose_something():
    model = Net()
    optimizer = optimizer_for(model)
    model(batch(0)).backward()
    with pytest.raises(canzona.Error, match="has a gradient; call step"):
        optimizer.offload()
    optimizer.step()
    optimizer.zero_grad(set_to_none=False)
    optimizer.offload(weights=False)
    loss = model(batch(0))
    for call in (loss.backward, optimizer.step, optimizer.state_dict):
        with pytest.raises((canzona.Error, RuntimeError), match="offloaded"):
            call()
    optimizer.zero_grad()
    optimizer.reload()
    wrapped = DistributedDataParallel(model)
    with pytest.raises(canzona.Error, match="weights=False"):
        optimizer.offload()
    train(wrapped, optimizer, [1])


@on_ranks(2)
def test_bf16_gradients_are_those_of_autograd_summed_once():
    """One parameter is fp32, so the buffer has both types."""
    for under_ddp in (False, True):
        norms, sizes = [], []
        for dtype in (torch.bfloat16, torch.float32):
            model = bf16()
            model.scale = torch.nn.Parameter(torch.ones(3))
            optimizer = optimizer_for(model, gradient_dtype=dtype)
            model.register_forward_hook(lambda module, _, loss: loss * module.scale.mean())
            wrapped = DistributedDataParallel(model) if under_ddp else model
            wrapped(batch(0, dist.get_rank(), 2)).backward()
            assert model.scale.grad.dtype == torch.float32
            assert model.up.weight.grad.dtype == (torch.bfloat16 if under_ddp else dtype)
            mean = [p.grad.float() / 2 for p in model.parameters()]
            for grad in mean:
                dist.all_reduce(grad)
            rounded = [
                grad.to(p.grad.dtype).float() for grad, p in zip(mean, model.parameters(), strict=True)
            ]
            optimizer.step()
            assert optimizer._run.averaged.seen == under_ddp
            assert optimizer.grad_norm == pytest.approx(
                float(torch.nn.utils.get_total_norm(rounded)), rel=1e-6
            )
            norms.append(optimizer.grad_norm)
            sizes.append(len(optimizer._run.storage.gradients))
        assert norms[0] == pytest.approx(norms[1], rel=4e-3) and sizes[0] < 0.6 * sizes[1]


def test_a_given_plan_decides_the_type_of_the_gradients():
    plan = optimizer_for(bf16(), gradient_dtype=torch.bfloat16).plan
    for dtype, refuses in ((None, False), (torch.float32, True)):
        with pytest.raises(canzona.Error, match="plan is for bf16 gradients") if refuses else nullcontext():
            model = bf16()
            optimizer = optimizer_for(model, plan=plan, gradient_dtype=dtype)
            model(batch(0)).backward()
            assert model.up.weight.grad.dtype == torch.bfloat16 and optimizer.plan is plan
    with pytest.raises(canzona.Error, match="nccl_buffers"):
        optimizer_for(Net(), nccl_buffers="yes")
