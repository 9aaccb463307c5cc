"""Loops around `Optimizer` that move, replace, shard or compile what it holds, or interrupt it."""

import gc
import os
import signal
import threading
import time
import warnings
from contextlib import nullcontext

import pytest
import torch
import torch.distributed as dist
from forks import by_itself, on_ranks
from plain import Plain
from small_model import Net, assert_same_training, batch, optimizer_for, train
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.distributed.tensor import Replicate
from torch.distributed.tensor.parallel import ColwiseParallel, RowwiseParallel, parallelize_module
from torch.multiprocessing.reductions import StorageWeakRef
from torch.nn.parallel import DistributedDataParallel as DDP
from torch.nn.utils import parametrizations, prune

import canzona


def alone(steps=3, change=lambda model: None, **options):
    model = Net()
    change(model)
    return train(
        model,
        optimizer_for(model, **({"dp_group": by_itself()} if dist.is_initialized() else {}), **options),
        range(steps),
    )


def test_weights_that_move_to_shared_memory_go_on_training(tmp_path):
    model = Net()
    optimizer = optimizer_for(model)
    for step in range(3):
        train(model, optimizer, [step]).share_memory()
        optimizer.save(tmp_path)
    assert_same_training(model, alone(), 0)


@pytest.mark.parametrize("edit", ["replace", "remove", "add a group"])
def test_edited_groups_are_refused(edit):
    model = Net()
    optimizer = optimizer_for(model)
    members = optimizer.param_groups[0]["params"]
    if edit == "add a group":
        optimizer.param_groups.append({"params": [nn.Parameter(torch.zeros(3))]})
    else:
        members[:1] = [nn.Parameter(members[0].detach().clone())] * (edit == "replace")
    with pytest.raises(canzona.Error, match=r"canzona\.torch\.Muon"):
        train(model, optimizer, [0])


@pytest.mark.parametrize(
    "wrap",
    [parametrizations.weight_norm, parametrizations.spectral_norm, lambda m: prune.identity(m, "weight")],
)
def test_a_head_and_an_embedding_keep_adamw_under_a_parametrization(wrap):
    model = nn.ModuleDict({"table": nn.Embedding(9, 4), "body": nn.Linear(4, 4), "lm_head": nn.Linear(4, 9)})
    for module in model.values():
        wrap(module)
    for optimizer in (optimizer_for(model), canzona.torch.Muon(model.parameters(), model=model)):
        names = {p: name for name, p in model.named_parameters()}
        assert [names[p].partition(".")[0] for p in optimizer.param_groups[0]["params"]] == ["body"]


@on_ranks(2)
def test_fused_gate_and_up_are_two_matrices_under_tp():
    torch.manual_seed(0)
    model, plain = nn.ModuleDict({"gate_up_proj": nn.Linear(8, 24, bias=False)}), Plain(lambda p: 12)
    parallelize_module(
        model, init_device_mesh("cpu", (2,)), {"gate_up_proj": ColwiseParallel(output_layouts=Replicate())}
    )
    optimizer = optimizer_for(model, plan_options={"split": "fc1"})
    model["gate_up_proj"](torch.randn(30, 8)).tanh().square().sum().backward()
    plain.step(optimizer.param_groups)
    optimizer.step()
    plain.assert_followed(optimizer)


@on_ranks(2)
def test_a_missing_sum_over_tp_is_caught_when_it_first_shows():
    model = nn.ModuleDict({"up": nn.Linear(4, 8), "norm": nn.RMSNorm(4)})
    parallelize_module(model, init_device_mesh("cpu", (2,)), {"up": ColwiseParallel()})
    optimizer = optimizer_for(model)
    with pytest.raises(canzona.Error, match="sum_over_tp"):
        for size in (0, float("inf"), 0, 0, 0, 1, 1, 1):
            model["norm"].weight.grad = torch.full((4,), size * (1.0 + dist.get_rank()))
            optimizer.step()


@pytest.mark.parametrize("named", [False, True])
@on_ranks(4)
def test_a_partial_gradient_under_fsdp_over_tp_is_summed_or_refused(named):
    mesh = init_device_mesh("cpu", (2, 2), mesh_dim_names=("dp", "tp"))
    model = nn.ModuleDict({"up": nn.Linear(4, 8), "norm": nn.RMSNorm(4)})
    fully_shard(parallelize_module(model, mesh["tp"], {"up": ColwiseParallel()}).norm, mesh=mesh["dp"])
    fully_shard(model.up, mesh=mesh["dp"])
    optimizer = optimizer_for(model, sum_over_tp=["norm.*"] * named)
    model.norm.weight.grad = torch.full_like(model.norm.weight, 1.0 + mesh["tp"].get_local_rank())
    with nullcontext() if named else pytest.raises(canzona.Error, match="sum_over_tp"):
        optimizer.step()
        assert optimizer.grad_norm == 6


@on_ranks(2)
def test_plain_tensors_beside_a_frozen_sharded_part_are_replicas():
    def freeze(model):
        model.extra.requires_grad_(False)

    freeze(model := Net())
    fully_shard(model.extra, mesh=init_device_mesh("cpu", (2,)))
    assert_same_training(
        train(model, optimizer_for(model), range(3), dist.get_rank(), 2), alone(change=freeze)
    )


@on_ranks(2)
def test_sharding_after_the_optimizer_is_refused():
    optimizer = optimizer_for(model := Net())
    with pytest.raises(canzona.Error, match=r"sharded since.*canzona\.torch\.Muon"):
        train(fully_shard(model, mesh=init_device_mesh("cpu", (2,))), optimizer, [0])


@pytest.mark.parametrize("compiled_first", [False, True])
@on_ranks(2)
def test_a_compiled_model_never_reads_weights_that_are_still_arriving(compiled_first):
    model, started = Net(), []
    net = torch.compile(model, fullgraph=True, backend="eager")
    if compiled_first:
        net(batch(0, 0, 2))
    optimizer = optimizer_for(model, overlap_gather=True)
    for step in range(3):
        train(net, optimizer, [step], dist.get_rank(), 2)
        started.append(model.up.weight.detach().clone())
        optimizer.synchronize()
        assert torch.equal(started[-1], model.up.weight)
    assert_same_training(model, alone())


@on_ranks(4)
def test_a_frozen_part_may_have_a_mesh_of_its_own():
    def freeze(model):
        model.extra.requires_grad_(False)

    model, mesh = Net(), init_device_mesh("cpu", (2, 2), mesh_dim_names=("dp", "tp"))
    freeze(model)
    parallelize_module(model, mesh["tp"], {"up": ColwiseParallel(), "down": RowwiseParallel()})
    fully_shard(model.extra, mesh=init_device_mesh("cpu", (4,)))
    fully_shard(model, mesh=mesh["dp"])
    assert_same_training(
        train(model, optimizer_for(model), range(3), dist.get_rank() // 2, 2), alone(change=freeze)
    )


@pytest.mark.parametrize("averaged", [True, False])
@on_ranks(2)
def test_a_tensor_that_fsdp2_ignores_trains_if_the_trainer_averages_it(averaged):
    model = Net()
    fully_shard(model, mesh=init_device_mesh("cpu", (2,)), ignored_params={model.up.weight})
    optimizer = optimizer_for(model)
    if not averaged:
        with pytest.raises(canzona.Error, match="average its gradient"):
            train(model, optimizer, [0], dist.get_rank(), 2)
        return
    optimizer.register_step_pre_hook(lambda *_: dist.all_reduce(model.up.weight.grad.div_(2)))
    assert_same_training(train(model, optimizer, range(3), dist.get_rank(), 2), alone())


@pytest.mark.parametrize("part", [lambda model: model.up, lambda model: nn.ParameterList(model.parameters())])
@on_ranks(2)
def test_fsdp2s_parameters_without_their_modules_are_refused(part):
    model = fully_shard(Net(), mesh=init_device_mesh("cpu", (2,)))
    with pytest.raises(canzona.Error, match=r"canzona\.torch\.Muon"):
        train(model, optimizer_for(part(model)), [0])


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@on_ranks(2)
def test_fsdp2s_gradients_are_kept_once(dtype):
    model = fully_shard(Net().to(dtype), mesh=init_device_mesh("cpu", (2,)))
    optimizer = optimizer_for(model)
    for step in range(2):
        model(batch(step)).backward()
        assert all(slot.holds(slot.parameter.grad) for slot in optimizer._run.storage.slots)
    optimizer.step()


@on_ranks(2)
def test_gradients_that_are_said_to_be_averaged_are_not_compared(monkeypatch):
    model = Net()
    net, optimizer = DDP(model), optimizer_for(model, averaged=True)
    for collective in ("reduce", "mv"):
        monkeypatch.setattr(dist if collective == "reduce" else torch, collective, None)
    train(net, optimizer, range(3), dist.get_rank(), 2)
    assert_same_training(model, alone())


@pytest.mark.parametrize("way", ["Optimizer", "Muon"])
@on_ranks(2)
def test_an_interrupt_comes_after_the_step_that_it_falls_in(way):
    model = Net()
    optimizer = (
        optimizer_for(model)
        if way == "Optimizer"
        else canzona.torch.Muon(
            model.named_parameters(),
            lr=0.02,
            precision="fp32",
            adamw={"lr": 0.01, "eps": 1e-4, "weight_decay": 0.01},
        )
    )
    train(model, optimizer, range(2))
    model(batch(2)).backward()
    signal.signal(signal.SIGINT, signal.default_int_handler)

    def interrupt_once_held():
        while signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            time.sleep(0.001)
        os.kill(os.getpid(), signal.SIGINT)
        dist.barrier()

    if dist.get_rank() == 0:
        threading.Thread(target=interrupt_once_held).start()
        with pytest.raises(KeyboardInterrupt):
            optimizer.step()
    else:
        dist.barrier()
        optimizer.step()
    assert optimizer.state_dict()["state"]
    assert_same_training(model, alone())


@on_ranks(2)
def test_a_forked_worker_may_collect_an_old_optimizer():
    gc.disable()
    cycle = [optimizer_for(Net()), canzona.torch.Muon((model := Net()).named_parameters())]
    train(model, cycle[1], [0])
    cycle.append(cycle)
    del cycle
    warnings.simplefilter("ignore")
    if (child := os.fork()) == 0:
        signal.alarm(20)
        gc.collect()
        os._exit(0)
    assert os.waitpid(child, 0)[1] == 0


def test_a_parameter_that_is_frozen_later_does_not_keep_the_old_buffer():
    model = Net()
    optimizer = optimizer_for(model)
    old = StorageWeakRef(optimizer._run.storage.parameters.untyped_storage())
    before = train(model, optimizer, [0]).up.requires_grad_(False).weight.clone()
    optimizer = optimizer_for(model)
    gc.collect()
    assert old.expired() and torch.equal(model.up.weight, before)


@on_ranks(3)
def test_consolidation_sends_nothing_to_a_rank_that_does_not_want_it(monkeypatch):
    model = Net()
    optimizer = optimizer_for(model)
    train(model, optimizer, [0], dist.get_rank(), 3)
    optimizer.consolidate_state_dict(to=1)
    if dist.get_rank() != 1:
        monkeypatch.setattr(torch, "empty", None)
        monkeypatch.setattr("pickle.loads", None)
    optimizer.consolidate_state_dict(to=1)
    monkeypatch.undo()
    if dist.get_rank() == 1:
        assert all(
            state["momentum"].all()
            for state in optimizer.state_dict()["state"].values()
            if "momentum" in state
        )
