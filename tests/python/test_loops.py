"""Ordinary training loops, however the ranks differ in them, against plain averaging."""

import copy
import gc
import random
import warnings
from contextlib import nullcontext

import pytest
import torch
import torch.distributed as dist
from forks import by_itself, on_ranks
from megatron.core import parallel_state
from megatron.core.distributed import DistributedDataParallel, DistributedDataParallelConfig
from megatron.core.transformer.transformer_config import TransformerConfig
from small_model import Net, assert_same_training, batch, optimizer_for, train
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import FullyShardedDataParallel, fully_shard

import canzona


def branches():
    torch.manual_seed(0)
    return nn.ModuleList(nn.ModuleList(nn.Linear(6, 6) for _ in range(3)) for _ in range(2))


def average(model):
    """The oracle's reduction: a missing gradient counts as zero, unless it is missing on every rank."""
    for p in model.parameters():
        total, holders = (
            torch.zeros_like(p) if p.grad is None else p.grad.clone(),
            torch.tensor(float(p.grad is not None)),
        )
        dist.all_reduce(total), dist.all_reduce(holders)
        p.grad = total / dist.get_world_size() if holders else None


class Plain:
    """Averages the gradients by hand, and steps a copy of the model in this process alone."""

    def __init__(self, model, **_):
        self.model, self.copy = model, copy.deepcopy(model)
        self.zero_grad, self.no_sync = model.zero_grad, nullcontext
        self.optimizer = optimizer_for(self.copy, dp_group=by_itself())

    def step(self):
        average(self.model)
        for ours, theirs in zip(self.model.parameters(), self.copy.parameters(), strict=True):
            theirs.grad, ours.grad = ours.grad, None
        self.optimizer.step()
        self.model.load_state_dict(self.copy.state_dict())


def random_loop(seed, make):
    shared, mine = random.Random(seed), random.Random(f"{seed} {dist.get_rank()}")
    model = branches()
    options = {
        "plan_options": {"bucket_size": shared.choice([1, 1000])},
        "overlap_gather": shared.random() < 0.5,
    }
    optimizers = [make(part, **options) for part in (model if shared.random() < 0.5 else [model])]
    for _ in range(4):
        for _ in range(mine.randrange(4)):
            x = torch.randn(5, 6, generator=torch.Generator().manual_seed(mine.randrange(10**6)))
            for layer in mine.choices([*model[0], *model[1]], k=mine.randint(1, 4)):
                x = layer(x).tanh()
            with mine.choice(optimizers).no_sync() if mine.random() < 0.5 else nullcontext():
                x.square().mean().backward()
            if mine.random() < 0.2:
                mine.choice([model, model[0][1], *optimizers]).zero_grad(set_to_none=mine.random() < 0.7)
        if shared.random() < 0.5:
            dist.all_reduce(count := torch.ones(1))
            assert count == dist.get_world_size()
        for optimizer in shared.sample(optimizers, len(optimizers)):
            optimizer.step()
    return {name: p.clone() for name, p in model.state_dict().items()}


@pytest.mark.parametrize("first", [0, 15])
@on_ranks(3)
def test_random_loops(first):
    warnings.filterwarnings("ignore", "no parameter has a gradient")
    start = branches().state_dict()
    for seed in range(first, first + 15):
        ours, expected = random_loop(seed, optimizer_for), random_loop(seed, Plain)
        for name, weights in expected.items():
            assert (ours[name] - weights).norm() <= 1e-3 * (weights - start[name]).norm(), (seed, name)


@on_ranks(2)
def test_two_optimizers_never_meet_even_in_backward():
    model, expected = branches(), branches()
    for net, options in ((model, {"overlap_reduce": True}), (expected, {"dp_group": by_itself()})):
        optimizers = [optimizer_for(part, **options) for part in net]
        torch.manual_seed(dist.get_rank())
        for part in [*net][:: 1 if dist.get_rank() else -1]:
            nn.Sequential(*part)(torch.randn(5, 6)).square().mean().backward()
        if net is expected:
            average(net)
        for optimizer in optimizers:
            optimizer.step()
    torch.testing.assert_close(model.state_dict(), expected.state_dict())


@on_ranks(2)
def test_clipping_each_ranks_own_gradients_gets_a_warning_and_dividing_them_does_not():
    model = Net()
    optimizer = optimizer_for(model)
    warnings.simplefilter("error")
    model(batch(0, dist.get_rank(), 2)).backward()
    for p in model.parameters():
        p.grad.div_(3)
    optimizer.step()
    model(batch(1, dist.get_rank(), 2)).backward()
    nn.utils.clip_grad_norm_(model.parameters(), 0.1)
    with pytest.warns(RuntimeWarning, match="use the optimizer's max_grad_norm"):
        optimizer.step()


@on_ranks(2)
def test_only_a_step_with_no_gradient_on_any_rank_gets_a_warning():
    model = Net()
    optimizer = optimizer_for(model)
    with pytest.warns(RuntimeWarning, match="no parameter has a gradient on any rank"):
        optimizer.step()
    warnings.simplefilter("error")
    if dist.get_rank() == 1:
        model(batch(0)).backward()
    optimizer.step()


@on_ranks(1)
def test_megatrons_wrapper_is_refused_before_or_after():
    torch.cuda.current_device = lambda: "cpu"
    parallel_state.initialize_model_parallel()
    model = nn.Linear(4, 4)
    optimizer = optimizer_for(model)
    config = TransformerConfig(num_layers=1, hidden_size=4, num_attention_heads=1)
    wrapped = DistributedDataParallel(config, DistributedDataParallelConfig(), model)
    wrapped(torch.ones(2, 4)).sum().backward()
    for attempt in (optimizer.step, lambda: optimizer_for(wrapped), lambda: optimizer_for(model)):
        with pytest.raises(canzona.Error, match="inside Megatron's DistributedDataParallel"):
            attempt()


def test_backward_over_a_graph_from_before_the_step_is_refused():
    model = Net()
    optimizer = optimizer_for(model)
    stale = model(batch(0))
    train(model, optimizer, [0])
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        stale.backward()


def test_autograd_grad_leaves_no_gradient():
    model = Net()
    optimizer = optimizer_for(model)
    torch.autograd.grad(model(batch(9)), [*model.parameters()])
    assert all(p.grad is None for p in model.parameters())
    expected = Net()
    assert_same_training(
        train(model, optimizer, range(2)), train(expected, optimizer_for(expected), range(2)), 0
    )


def test_tensor_settings_are_read_at_each_step():
    model, expected, lr, adamw_lr = Net(), Net(), torch.tensor(9.0), torch.tensor(9.0)
    optimizer = optimizer_for(model, lr=lr, adamw={"lr": adamw_lr, "eps": 1e-4})
    optimizer.load_state_dict(optimizer.state_dict())
    lr.fill_(0.02), adamw_lr.fill_(0.01)
    assert_same_training(
        train(model, optimizer, range(2)), train(expected, optimizer_for(expected), range(2))
    )


@pytest.mark.parametrize("form", ["pairs", "param_names"])
def test_names_follow_their_parameters(form):
    model = Net()
    names, parameters = zip(*model.named_parameters(), strict=True)
    params = model.named_parameters() if form == "pairs" else [{"params": parameters, "param_names": names}]
    optimizer = optimizer_for(model, params=params)
    for group, saved in zip(optimizer.param_groups, optimizer.state_dict()["param_groups"], strict=True):
        assert [id(model.get_parameter(name)) for name in saved["param_names"]] == [*map(id, group["params"])]


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_cast_there_and_back(dtype):
    model, expected = Net().to(dtype), Net().to(dtype)
    optimizer = optimizer_for(model)
    model(batch(9)).backward()
    model.double()(batch(9)).backward()
    model.to(dtype).zero_grad()
    model(batch(0)).backward()
    assert model.up.weight.grad.dtype == torch.float32
    optimizer.step()
    assert_same_training(model, train(expected, optimizer_for(expected), [0]), 0)


@pytest.mark.parametrize("keep_the_old", [False, True])
def test_a_resize_and_a_new_optimizer(keep_the_old):
    model = nn.Embedding(5, 4)
    optimizers = [optimizer_for(model)]
    model(torch.tensor([1])).sum().backward()
    optimizers[0].step()
    model.weight.data = torch.ones(7, 4)
    if keep_the_old:
        with pytest.raises(canzona.Error, match="changed its shape"):
            optimizers[0].step()
    else:
        optimizers.clear()
        gc.collect()
    optimizer = optimizer_for(model, weight_decay=0)
    model(torch.tensor([6])).sum().backward()
    optimizer.step()
    assert model.weight[5:, 0].tolist() == pytest.approx([1, 0.99], abs=1e-5)


def test_gradients_can_last_across_steps():
    model = Net()
    optimizer = optimizer_for(model)
    model(batch(0)).backward()
    grads = [p.grad for p in model.parameters()]
    optimizer.step()
    for _ in range(2):
        optimizer.zero_grad(set_to_none=False)
        assert all(
            p.grad is grad and not grad.any() for p, grad in zip(model.parameters(), grads, strict=True)
        )
        unused, used = model.extra.weight.clone(), model.up.weight.clone()
        model.up.weight.grad.numpy()[0] = 1  # as a CUDA graph does, unseen
        optimizer.step()
        assert torch.equal(model.extra.weight, unused) and not torch.equal(model.up.weight, used)


def test_an_idle_expert_comes_to_rest_and_a_tiny_gradient_keeps_its_direction():
    torch.manual_seed(0)
    model = nn.ParameterDict({"experts": torch.zeros(2, 16, 16)})
    twin = nn.Parameter(torch.zeros(16, 16))
    ours, stock = optimizer_for(model, weight_decay=0), torch.optim.Muon([twin], lr=0.02, weight_decay=0)
    first = torch.randn(16, 16) * 1e-3
    for step in range(400):
        before = model["experts"].detach().clone()
        model["experts"].grad = torch.stack([first * 1e-12, first * (step == 0)])
        twin.grad = first * (step == 0)
        ours.step(), stock.step()
    tiny, idle = (model["experts"] - before).detach().norm(dim=(1, 2))
    assert tiny > 0.05 and idle < 1e-3
    assert (model["experts"][1] - twin).norm() < 0.1 * twin.norm()


@pytest.mark.parametrize("name", ["shampoo", "soap"])
@pytest.mark.parametrize("at", [0, 3])
def test_a_gradient_that_would_overflow_a_factor_changes_nothing(name, at):
    model, expected = Net(), Net()
    optimizer = optimizer_for(model, name)
    train(model, optimizer, range(at))
    (model(batch(9)) * 1e20).backward()
    optimizer.step()
    assert optimizer.skipped
    train(model, optimizer, range(at, 6))
    assert_same_training(model, train(expected, optimizer_for(expected, name), range(6)), 0)


@pytest.mark.parametrize("keep", [lambda grad: grad, lambda grad: grad.detach().view(-1)])
@pytest.mark.parametrize("cleared_by", ["model", "optimizer"])
def test_a_gradient_that_is_put_aside_keeps_its_values(keep, cleared_by):
    model, expected = Net(), Net()
    optimizers = optimizer_for(model), optimizer_for(expected)
    for step in range(2):
        model(batch(step)).backward()
        aside = [keep(p.grad) for p in model.parameters()]
        (model if cleared_by == "model" else optimizers[0]).zero_grad()
        model(batch(9)).backward()
        for p, first in zip(model.parameters(), aside, strict=True):
            p.grad.mul_(0.3).add_(first.view_as(p), alpha=0.7)
        (0.7 * expected(batch(step)) + 0.3 * expected(batch(9))).backward()
        for optimizer in optimizers:
            optimizer.step()
    assert_same_training(model, expected)


def test_a_gradient_that_nobody_keeps_takes_no_memory_of_its_own():
    model, places = Net(), set()
    optimizer = optimizer_for(model)
    for _ in range(2):
        model(batch(0)).backward()
        places.add(model.up.weight.grad.data_ptr())
        optimizer.zero_grad()
    assert places == {
        next(s for s in optimizer._run.storage.slots if s.name == "up.weight").local_grad.data_ptr()
    }


@pytest.mark.parametrize("name", ["muon", "shampoo"])
def test_clearing_the_state_starts_afresh_and_writing_to_it_is_refused(name):
    model, expected = Net(), Net()
    optimizer = optimizer_for(model, name)
    train(model, optimizer, range(2))
    optimizer.state.clear()
    train(model, optimizer, range(2, 4))
    for steps in (range(2), range(2, 4)):
        train(expected, optimizer_for(expected, name), steps)
    assert_same_training(model, expected, 0)
    optimizer.state[model.up.weight]["step"] = torch.zeros(())
    with pytest.raises(canzona.Error, match="use load_state_dict"):
        optimizer.step()


def test_an_old_gradient_on_a_frozen_parameter_is_no_fault():
    model = Net()
    model(batch(0)).backward()
    before = model.up.requires_grad_(False).weight.clone()
    train(model, optimizer_for(model), range(2))
    assert torch.equal(model.up.weight, before) and model.up.weight.grad is None


def test_parameters_in_the_same_memory_are_refused_and_neighbours_are_not():
    whole = torch.randn(4, 8)
    for other in (whole.t(), whole[2:]):
        with pytest.raises(canzona.Error, match="in the same memory"):
            optimizer_for(nn.ParameterList([whole, other]))
    with pytest.warns(RuntimeWarning, match="in the same memory"):
        optimizer_for(nn.ParameterList([whole, nn.Parameter(whole, requires_grad=False)]))
    for dim in (0, 1):
        optimizer_for(nn.ParameterList(whole.chunk(2, dim)))


@on_ranks(2)
def test_the_first_fsdp_is_refused():
    for original in (False, True):
        model = FullyShardedDataParallel(Net(), device_id=torch.device("cpu"), use_orig_params=original)
        with pytest.raises(canzona.Error, match="use FSDP2's fully_shard"):
            optimizer_for(model)


@on_ranks(2)
def test_a_sharded_model_can_be_cast_there_and_back():
    models = [fully_shard(Net(), mesh=init_device_mesh("cpu", (2,))) for _ in range(2)]
    for model in models:
        optimizer = optimizer_for(model)
        train(model, optimizer, [0], dist.get_rank(), 2)
        if model is models[0]:
            model.double().float()
        train(model, optimizer, [1], dist.get_rank(), 2)
    assert_same_training(*models, 0)


class Listed(nn.Module):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.layers = nn.ModuleList([nn.ParameterList(torch.randn(256, 256) / 16 for _ in range(4))])

    def forward(self, x):
        for weight in self.layers[0]:
            x = (x @ weight).tanh()
        return x.square().mean()


@on_ranks(2)
def test_parameters_in_containers_are_awaited_by_the_module_that_reads_them():
    results = []
    for overlap in (True, False):
        model = Listed()
        optimizer = optimizer_for(model, overlap_gather=overlap)
        for _ in range(4):
            model(torch.randn(30, 256)).backward()
            optimizer.step()
        optimizer.synchronize()
        results.append(model.state_dict())
    torch.testing.assert_close(*results, rtol=0, atol=0)


def test_a_zero_matrix_under_hyperball_gets_a_warning():
    model = Net()
    nn.init.zeros_(model.down.weight)
    with pytest.warns(RuntimeWarning, match=r"stay at zero: \['down.weight'\]"):
        train(model, optimizer_for(model, weight_decay_mode="hyperball"), [0])
