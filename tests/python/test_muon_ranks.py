"""canzona.torch.Muon on several ranks: random meshes and edits, real wrappers, and what it refuses."""

import json
import os
import random
import warnings
from unittest import mock

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from forks import by_itself, on_ranks
from plain import Plain, like, whole
from small_model import Net, assert_identical, assert_same_training, batch, train, weights
from test_muon import SETTINGS, muon_for
from test_pipelines import data, run_pipeline, stage_model
from torch import nn
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.distributed.device_mesh import DeviceMesh, init_device_mesh
from torch.distributed.fsdp import FullyShardedDataParallel, fully_shard
from torch.distributed.pipelining import PipelineStage
from torch.distributed.tensor import DTensor, Partial, Replicate, Shard, distribute_tensor
from torch.distributed.tensor.parallel import ColwiseParallel, RowwiseParallel, parallelize_module
from torch.distributed.tensor.placement_types import _StridedShard
from torch.nn.parallel import DistributedDataParallel as DDP

import canzona
from canzona.torch import Muon

CASES = int(os.environ.get("CANZONA_RANDOM_CASES", "12"))


def ways_to_hold(dimensions, line, square, turned):
    """On four ranks."""
    dims = range(dimensions)
    ways = [None, (line, [Replicate()]), *((line, [Shard(d)]) for d in dims)]
    for mesh in (square, turned):
        ways += [(mesh, how[::order]) for d in dims for how in [[Replicate(), Shard(d)]] for order in (1, -1)]
        ways += [(mesh, [Shard(a), Shard(b)]) for a in dims for b in dims if a != b]
    return [*ways, (square, [_StridedShard(0, split_factor=2), Shard(0)])]


class RandomLoop:
    def __init__(self, seed, meshes):
        self.draw, self.meshes, self.ways, self.count = random.Random(seed), meshes, {}, 0
        torch.manual_seed(seed)
        options = {"share": self.draw.choice(["auto", "never", "always"])}
        options |= {"micro_group_cap": 4 * 24 * 24} if self.draw.random() < 0.6 else {}
        self.optimizer = Muon([self.group(), self.group()], plan_options=options, timeout=30, **SETTINGS)

    def tensor(self):
        """Most share a way of being held with others, as a model's do."""
        draw, self.count = self.draw, self.count + 1
        shape = draw.choice([[], [], [], [2], [5], [2, 2]]) + [draw.randint(3, 24) for _ in range(2)]
        shape = shape[:1] if draw.random() < 0.2 else shape
        if len(shape) not in self.ways or draw.random() < 0.15:
            self.ways[len(shape)] = draw.choice(ways_to_hold(len(shape), *self.meshes))
        way = self.ways[len(shape)]
        if way and isinstance(way[1][0], _StridedShard):
            shape[0] = 4 * draw.randint(1, 3)
        values = torch.randn(shape).to(draw.choice([torch.float32, torch.float32, torch.bfloat16]))
        held = distribute_tensor(values, *way, src_data_rank=None) if way else values
        return f"experts{self.count}", nn.Parameter(held)

    def group(self):
        variant = {"weight_decay_mode": self.draw.choice(["plain", "plain", "hyperball"])}
        variant |= {
            "normalize_rows": self.draw.random() < 0.3,
            "normalize_axis": self.draw.choice(["rows", "longer"]),
        }
        return {"params": [self.tensor() for _ in range(self.draw.randint(1, 6))], **variant}

    def edit(self):
        groups, kind = self.optimizer.param_groups, self.draw.randrange(8)
        group = self.draw.choice(groups)
        if kind == 0:
            group["lr"] *= 0.5
        elif kind == 1:
            self.optimizer.add_param_group(self.group())
        elif kind == 2 and len(group["params"]) > 1:
            group["params"].pop(self.draw.randrange(len(group["params"])))
        elif kind == 3:
            group["params"][0] = nn.Parameter(group["params"][0].detach().clone())
        elif kind == 4 and group["optimizer"] == "muon":
            group.update(momentum=0.8, nesterov=False, ns_steps=3, iteration="standard")
        elif kind == 5:  # as an offloader leaves them
            for entry in self.optimizer.state.values():
                entry.update({key: value.clone() for key, value in entry.items()})

    def step(self, plain):
        tensors = [p for group in self.optimizer.param_groups for p in group["params"]]
        for p in tensors:
            p.grad = like(p, torch.randn(p.shape)) if self.draw.random() < 0.9 else None
        spoilt = [p.grad for p in tensors if p.grad is not None and self.draw.random() < 0.02]
        shards = [getattr(grad, "_local_tensor", grad) for grad in spoilt if dist.get_rank() == 3]
        for shard in shards:
            shard.fill_(torch.nan)
        dist.all_reduce(skips := torch.tensor(sum(shard.numel() for shard in shards)))
        if not skips:
            plain.step(self.optimizer.param_groups)
        self.optimizer.step()
        assert self.optimizer.skipped == bool(skips)
        if not skips:
            squares = sum(whole(p.grad).double().square().sum() for p in tensors if p.grad is not None)
            assert self.optimizer.grad_norm == pytest.approx(float(squares) ** 0.5)


def assert_replicas_identical(tensors):
    mine = torch.cat([whole(tensor).float().flatten() for tensor in tensors])
    dist.broadcast(first := mine.clone(), 0)
    assert torch.equal(mine, first)


@pytest.mark.parametrize("half", [0, 1])
@on_ranks(4)
def test_random_meshes_and_edits(half):
    meshes = [
        init_device_mesh("cpu", (4,)),
        init_device_mesh("cpu", (2, 2)),
        DeviceMesh("cpu", [[0, 2], [1, 3]]),
    ]
    for seed in range(half, CASES, 2):
        loop, plain = RandomLoop(seed, meshes), Plain()
        for _ in range(4):
            loop.step(plain)
            loop.edit()
        plain.assert_followed(loop.optimizer, note=seed)
        assert_replicas_identical(
            [*plain.weights, *(t for s in loop.optimizer.state.values() for t in s.values())]
        )


@pytest.mark.parametrize("precision", ["bf16", "fp16"])
@on_ranks(4)
def test_a_16_bit_wire_and_chunks_of_directions(precision):
    """Matrices of several tiles, with a cap that one of them fills. One's gradient is tiny."""
    mesh = init_device_mesh("cpu", (2, 2))
    for share, how in (
        ("never", [Replicate(), Shard(1)]),
        ("always", [Replicate(), Shard(0)]),
        ("auto", [Replicate()] * 2),
    ):
        torch.manual_seed(0)
        tensors = [nn.Parameter(distribute_tensor(torch.randn(301, 130), mesh, how)) for _ in range(9)]
        options = {"share": share, "micro_group_cap": 4 * 301 * 130}
        optimizer = Muon([{"params": tensors, "kind": "muon"}], precision=precision, plan_options=options)
        plain = Plain()
        for _ in range(2):
            for p in tensors:
                p.grad = like(p, torch.randn(p.shape) * (1e-12 if p is tensors[4] else 1))
            plain.step(optimizer.param_groups)
            optimizer.step()
        plain.assert_followed(optimizer, 0.03 if precision == "bf16" else 0.006, share)
        assert_replicas_identical(tensors)


def alone(steps=4, **options):
    model = Net()
    return train(model, muon_for(model, process_group=by_itself(), **options), range(steps))


def sharded(model, how):
    """Returns what to call, and which part of a batch this rank takes."""
    if how == "ddp":
        return DDP(model), (dist.get_rank(), 4)
    mesh = init_device_mesh("cpu", (2, 2), mesh_dim_names=("dp", "tp"))
    if how == "hsdp":
        return fully_shard(model, mesh=mesh), (dist.get_rank(), 4)
    parallelize_module(model, mesh["tp"], {"up": ColwiseParallel(), "down": RowwiseParallel()})
    if how == "tp":
        return model, (0, 1)
    return fully_shard(model, mesh=mesh["dp"]), (dist.get_rank() // 2, 2)


@pytest.mark.parametrize(("first", "second"), [("ddp", "fsdp x tp"), ("hsdp", "tp"), ("fsdp x tp", "hsdp")])
@on_ranks(4)
def test_wrappers_train_and_resume_under_each_other(first, second, tmp_path):
    variant = {"normalize_rows": True, "weight_decay_mode": "hyperball"}
    for how, steps in ((first, range(2)), (second, range(2, 4))):
        model = Net(steps[0])
        net, part = sharded(model, how)
        optimizer = muon_for(model, **variant)
        if how is second:
            state = dict(zip("mo", get_state_dict(model, optimizer), strict=True))
            dcp.load(state, checkpoint_id=tmp_path)
            set_state_dict(model, optimizer, model_state_dict=state["m"], optim_state_dict=state["o"])
        train(net, optimizer, steps, *part)
        dcp.save(dict(zip("mo", get_state_dict(model, optimizer), strict=True)), checkpoint_id=tmp_path)
        momentum = optimizer.state[model.up.weight]["momentum_buffer"]
        assert getattr(momentum, "placements", None) == getattr(model.up.weight, "placements", None)
    assert_same_training(model, alone(**variant))


@on_ranks(4)
def test_the_work_is_shared_and_a_steady_step_reads_nothing_back():
    model = Net()
    net, optimizer = DDP(model), muon_for(model)
    train(net, optimizer, range(2), dist.get_rank(), 4)
    assert json.loads(optimizer.plan.text)["topology"]["dp"] == 4
    net(batch(2, dist.get_rank(), 4)).backward()
    readers = dict.fromkeys(("item", "tolist", "cpu", "numpy", "__bool__", "__float__"))
    with mock.patch.multiple(torch.Tensor, **readers), mock.patch.object(dist, "all_gather_object", None):
        optimizer.step()


@pytest.mark.parametrize("how", ["plain", "fsdp", "plan"])
@on_ranks(4)
def test_stages_with_equal_names_train_skip_and_are_edited_apart(how):
    mesh = init_device_mesh("cpu", (2, 2), mesh_dim_names=("pp", "dp"))
    number, replica = mesh.get_coordinate()
    model, expected = stage_model(number), nn.Sequential(stage_model(0), stage_model(1))
    net = fully_shard(model, mesh=mesh["dp"]) if how == "fsdp" else model
    prefix = f"{number}." * (how == "plan")
    named = [(prefix + name, p) for name, p in model.named_parameters()]
    plan = canzona.plan(canzona.torch.manifest(expected), dp=2, pp=2, dtype="fp32") if how == "plan" else None
    optimizer = Muon(named, plan=plan, **SETTINGS)

    def average(*_):
        for p in () if how == "fsdp" else model.parameters():
            dist.all_reduce(p.grad.div_(2), group=mesh.get_group("dp"))

    hooks = (
        optimizer.register_step_pre_hook(average),
        optimizer.register_step_post_hook(lambda *_: model.zero_grad()),
    )
    with hooks[0], hooks[1], warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", RuntimeWarning)
        run_pipeline(
            PipelineStage(net, number, 2, torch.device("cpu"), group=mesh.get_group("pp")), optimizer, replica
        )
    assert any("taken for pipeline stages" in str(w.message) for w in said) == (how == "plain")
    reference = muon_for(expected, process_group=by_itself())
    for step in range(3):
        nn.functional.mse_loss(expected(data(step)[0]), data(step)[1]).backward()
        reference.step()
        reference.zero_grad()
    torch.testing.assert_close(weights(model), weights(expected[number]), rtol=0, atol=2e-5)

    if number == 1 and how != "plan":
        optimizer.add_param_group({"params": [("late", nn.Parameter(torch.ones(4, 4)))]})
    before = weights(model)
    model[0].bias.grad = like(model[0].bias, torch.full((12,), torch.nan if dist.get_rank() == 0 else 1.0))
    optimizer.step()
    assert optimizer.skipped
    assert_identical(weights(model), before)


@on_ranks(2)
def test_a_gradient_whose_sum_is_still_open_is_summed():
    mesh, plain = init_device_mesh("cpu", (2,)), Plain()
    p = nn.Parameter(distribute_tensor(torch.zeros(8, 6), mesh, [Replicate()]))
    optimizer = Muon([("w", p)], **SETTINGS)
    torch.manual_seed(dist.get_rank())
    p.grad = DTensor.from_local(torch.randn(8, 6), mesh, [Partial()])
    plain.step(optimizer.param_groups)
    optimizer.step()
    plain.assert_followed(optimizer)


@on_ranks(2)
def test_state_from_another_sharding_is_brought_to_its_parameters():
    mesh, plain = init_device_mesh("cpu", (2,)), Plain()
    torch.manual_seed(0)
    p = nn.Parameter(distribute_tensor(torch.randn(8, 8), mesh, [Shard(0)]))
    optimizer = Muon([("w", p)], **SETTINGS)
    for change in (lambda m: m.redistribute(placements=[Shard(1)]), whole, whole):
        p.grad = like(p, torch.randn(8, 8))
        plain.step(optimizer.param_groups)
        optimizer.step()
        optimizer.state[p]["momentum_buffer"] = change(optimizer.state[p]["momentum_buffer"])
    plain.assert_followed(optimizer)


@pytest.mark.parametrize("zeros_first", [False, True])
@on_ranks(2)
def test_gradients_that_nobody_has_averaged_are_refused(zeros_first):
    model = Net()
    optimizer = muon_for(model)
    if zeros_first:
        get_state_dict(model, optimizer)  # which takes a step with zeros
    with pytest.raises(canzona.Error, match=r"different gradients.*canzona\.torch\.Optimizer"):
        train(model, optimizer, [0], dist.get_rank(), 2)
    assert_identical(weights(model), weights(Net()))


@pytest.mark.parametrize("fault", ["lr", "removed", "freed", "removed at the start"])
@on_ranks(2)
def test_what_one_rank_alone_does_to_its_groups_is_an_error_on_both(fault):
    model = Net()
    optimizer = muon_for(model, timeout=20)
    train(model, optimizer, [] if "start" in fault else [0])
    before = weights(model)
    if dist.get_rank() == 1 and fault == "lr":
        optimizer.param_groups[0]["lr"] = 0.5
    elif dist.get_rank() == 1 and fault == "freed":
        optimizer.state[model.up.bias]["exp_avg"].untyped_storage().resize_(0)
    elif dist.get_rank() == 1:
        optimizer.param_groups[0]["params"].pop()
    with pytest.raises(canzona.Error, match=r"param_groups|freed"):
        train(model, optimizer, [1])
    assert_identical(weights(model), before)


@on_ranks(2)
def test_the_first_fsdp_is_refused():
    for original in (False, True):
        model = FullyShardedDataParallel(Net(), device_id=torch.device("cpu"), use_orig_params=original)
        with pytest.raises(canzona.Error, match="FullyShardedDataParallel"):
            muon_for(model)
