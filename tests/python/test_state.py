"""Saving and loading the PyTorch optimizer's state."""

import copy
import warnings

import pytest
import torch
import torch.distributed as dist
from forks import by_itself, fork, on_ranks
from small_model import Net, assert_identical, assert_same_training, optimizer_for, train, weights
from torch.distributed.checkpoint.state_dict import (
    StateDictOptions,
    get_optimizer_state_dict,
    set_optimizer_state_dict,
)
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.nn.parallel import DistributedDataParallel as DDP
from v1_model import continue_training, v1_model, v1_optimizer

import canzona
from canzona.torch._owning import state_dicts
from harness import ROOT

SAMPLES = ROOT / "tests" / "samples" / "state-dict-v1"


@pytest.mark.parametrize("name", ["muon", "shampoo", "soap"])
def test_a_whole_state_loads_on_any_world_size(name, tmp_path):
    def start():
        model = Net()
        ddp, optimizer = DDP(model), optimizer_for(model, name)
        train(ddp, optimizer, range(2), dist.get_rank(), 2)
        with pytest.warns(RuntimeWarning, match="consolidate_state_dict"):
            part = optimizer.state_dict()
        warnings.filterwarnings("error", category=RuntimeWarning)
        if state_dicts.CAN_SAVE_PARTS:
            get_optimizer_state_dict(model, optimizer)  # which saves every rank's part
        optimizer.consolidate_state_dict()
        if dist.get_rank() == 0:
            torch.save([model.state_dict(), optimizer.state_dict(), part], tmp_path / "saved")

    def resume():
        model = Net(seed=1)
        optimizer = optimizer_for(model, name, lr=1.0)
        saved_model, whole, part = torch.load(tmp_path / "saved")
        with pytest.raises(canzona.Error, match="consolidate_state_dict"):
            optimizer.load_state_dict(part)
        model.load_state_dict(saved_model)
        optimizer.load_state_dict(whole)
        train(model, optimizer, range(2, 4), dist.get_rank(), dist.get_world_size())
        expected = Net()
        train(expected, optimizer_for(expected, name, dp_group=by_itself()), range(4))
        assert_same_training(model, expected, 1e-3)

    fork(2, start)
    for ranks in (1, 3):
        fork(ranks, resume)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("swap", ["data", "copy"])
def test_a_checkpoint_with_an_average_swapped_in_leaves_the_training_weights(dtype, swap, tmp_path):
    model, expected = Net().to(dtype), Net().to(dtype)
    optimizer = optimizer_for(model)
    train(model, optimizer, range(2))

    def put(tensors):
        for p, tensor in zip(model.parameters(), tensors, strict=True):
            setattr(p, "data", tensor) if swap == "data" else p.data.copy_(tensor)

    kept = [p.data if swap == "data" else p.data.clone() for p in model.parameters()]
    put([p.data for p in Net(seed=1).to(dtype).parameters()])
    optimizer.state_dict(), optimizer.save(tmp_path)
    put(kept)
    train(model, optimizer, range(2, 4))
    assert_identical(weights(model), weights(train(expected, optimizer_for(expected), range(4))))
    optimizer.load(tmp_path)
    assert_identical(weights(model), weights(Net(seed=1).to(dtype)))


@pytest.mark.parametrize("way", ["state_dict", "save"])
@on_ranks(2)
def test_what_matches_is_restored_and_the_rest_is_named(way, tmp_path):
    model = Net()
    model.up.requires_grad_(False)
    old = optimizer_for(model, lr=0.03)
    train(model, old, range(2), dist.get_rank(), 2)
    part = old.state_dict()
    old.save(tmp_path)
    old.consolidate_state_dict()
    before = old.state_dict()

    model.up.requires_grad_(True)
    model.added = torch.nn.Linear(3, 3, bias=False)
    new = optimizer_for(model, plan_options={"elementwise": ["extra.weight"]})
    train(model, new, [5], dist.get_rank(), 2)  # state that the load must not leave behind
    with pytest.warns(RuntimeWarning) as said:
        new.load(tmp_path) if way == "save" else new.load_state_dict(part)
    changed, added = sorted((str(warning.message) for warning in said), key=lambda text: "frozen" in text)
    assert all(name in added for name in ("up.weight", "up.bias", "added.weight")) and "down" not in added
    assert "extra.weight" in changed and 'plan_options={"matrix"' in changed
    assert [group["lr"] for group in new.param_groups] == [0.03, 0.01]
    new.consolidate_state_dict()
    after = new.state_dict()
    if dist.get_rank() == 0:
        was, now = (
            dict(zip(sum(s._metadata["names"], []), map(s["state"].get, range(99)), strict=False))  # noqa: RUF017
            for s in (before, after)
        )
        for name, fields in now.items():
            if name in was and name != "extra.weight":
                assert_identical(fields, was[name])
            else:
                assert not any(tensor.any() for tensor in fields.values()), name


@pytest.mark.parametrize("old_rule", [True, False])
@on_ranks(4)
def test_per_rank_files_of_version_1_load_under_another_plan(old_rule):
    """They were saved on DP 2 x TP 2, with Muon for the depthwise filter, and do not name their tensors."""
    saved = torch.load(SAMPLES / f"rank{dist.get_rank()}.pt")
    model = v1_model(saved["weights"])
    options = {"strategy": "asc", "matrix": ["depthwise.weight"] if old_rule else []}
    optimizer = v1_optimizer(model, lr=1.0, plan_options=options)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        optimizer.load_state_dict(copy.deepcopy(saved["optimizer"]))
    assert ["depthwise.weight" in str(warning.message) for warning in said] == [True] * (not old_rule)
    for name, after in continue_training(model, optimizer, range(2, 4)).items():
        if old_rule or name != "depthwise.weight":
            torch.testing.assert_close(after, saved["after"][name], rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("from_rank_0", [False, True])
@pytest.mark.parametrize("sharded", [False, True])
@on_ranks(2)
def test_distributed_checkpoints_full_state_is_whole(sharded, from_rank_0):
    options = StateDictOptions(
        full_state_dict=True, cpu_offload=from_rank_0, broadcast_from_rank0=from_rank_0
    )
    models = [fully_shard(Net(), mesh=init_device_mesh("cpu", (2,))) if sharded else Net() for _ in range(2)]
    for model in models:
        optimizer = optimizer_for(model)
        train(model, optimizer, range(2), dist.get_rank(), 2)
        if model is models[0]:
            state = get_optimizer_state_dict(model, optimizer, options=options)
            assert dist.get_rank() or state["state"]["embed.weight"]["exp_avg"].count_nonzero() == 37 * 12
            optimizer = optimizer_for(model, plan_options={"strategy": "asc"})
            set_optimizer_state_dict(model, optimizer, state, options=options)
        train(model, optimizer, range(2, 4), dist.get_rank(), 2)
    assert_same_training(*models)


@on_ranks(2)
def test_a_pytorch_that_cannot_save_parts_still_takes_a_file_for_each_rank(tmp_path, monkeypatch):
    monkeypatch.setattr(state_dicts, "CAN_SAVE_PARTS", False)
    models, file = [Net(), Net()], tmp_path / str(dist.get_rank())
    for model in models:
        optimizer = optimizer_for(model)
        train(model, optimizer, range(2), dist.get_rank(), 2)
        if model is models[0]:
            with pytest.raises(RuntimeError, match="would save each rank's part as the whole"):
                get_optimizer_state_dict(model, optimizer)
            torch.save(optimizer.state_dict(), file)
            optimizer = optimizer_for(model)
            optimizer.load_state_dict(torch.load(file))
        train(model, optimizer, range(2, 4), dist.get_rank(), 2)
    assert_identical(*map(weights, models))


def test_a_state_saved_with_another_precision_loads_and_trains():
    model = Net()
    saved = optimizer_for(model, precision="bf16", lr=0.03).state_dict()
    optimizer = optimizer_for(model)
    with pytest.warns(RuntimeWarning, match="saved with {'precision': 'bf16'}"):
        optimizer.load_state_dict(saved)
    expected = Net()
    assert_same_training(
        train(model, optimizer, [0]), train(expected, optimizer_for(expected, lr=0.03), [0]), 0
    )
