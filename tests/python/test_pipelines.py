"""torch.distributed.pipelining on PP 2 x DP 2, with stages whose names and shapes are the same."""

import warnings

import pytest
import torch
import torch.distributed as dist
from forks import by_itself, on_ranks
from small_model import optimizer_for
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.distributed.pipelining import PipelineStage, ScheduleGPipe
from torch.distributed.tensor import DTensor

import canzona


def stage_model(stage):
    torch.manual_seed(stage)
    return nn.Sequential(nn.Linear(8, 12), nn.Tanh(), nn.Linear(12, 8))


def data(step):
    return torch.randn(2, 16, 8, generator=torch.Generator().manual_seed(step))


def run_pipeline(stage, optimizer, replica):
    schedule = ScheduleGPipe(stage, 2, nn.functional.mse_loss)
    for step in range(3):
        x, y = data(step).chunk(2, dim=1)[replica]
        schedule.step(x) if stage.is_first else schedule.step(target=y)
        optimizer.step()


@pytest.mark.parametrize("shown_by", ["stage", "mesh", "fsdp", "plan"])
@pytest.mark.parametrize("names", [("pp", "dp"), ("dp", "pp")])
@on_ranks(4)
def test_stages_train_and_clip_as_one_model(shown_by, names):
    if shown_by == "plan" and names[0] == "dp":
        return  # a plan has the stages outermost
    mesh = init_device_mesh("cpu", (2, 2), mesh_dim_names=names)
    number, replica = mesh["pp"].get_local_rank(), mesh["dp"].get_local_rank()
    whole, model = nn.Sequential(stage_model(0), stage_model(1)), stage_model(number)
    options = {"max_grad_norm": 0.1}
    if shown_by == "fsdp":
        fully_shard(model, mesh=mesh["dp"])
    if shown_by == "plan":
        options |= {
            "plan": canzona.plan(canzona.torch.manifest(whole), dp=2, pp=2),
            "rename": f"{number}.{{}}".format,
        }
    optimizer = None if shown_by == "stage" else optimizer_for(model, **options)
    stage = PipelineStage(model, number, 2, torch.device("cpu"), group=mesh["pp"].get_group())
    optimizer = optimizer or optimizer_for(model, **options)
    warnings.filterwarnings("error", category=RuntimeWarning)
    run_pipeline(stage, optimizer, replica)

    single = optimizer_for(whole, max_grad_norm=0.1, dp_group=by_itself())
    with pytest.warns(RuntimeWarning, match="max_grad_norm sees the gradients of 1 of 4 ranks"):
        for step in range(3):
            nn.functional.mse_loss(whole(data(step)[0]), data(step)[1]).backward()
            single.step()
    assert optimizer.grad_norm == pytest.approx(single.grad_norm, rel=1e-4) and single.grad_norm > 0.1
    for ours, theirs in zip(model.parameters(), whole[number].parameters(), strict=True):
        torch.testing.assert_close(ours.full_tensor() if isinstance(ours, DTensor) else ours, theirs)


@on_ranks(2)
def test_models_that_differ_are_refused_before_any_weight_moves():
    torch.manual_seed(dist.get_rank())
    for model in (
        nn.Linear(4, 5 + dist.get_rank()),
        nn.ModuleDict({f"layer{dist.get_rank()}": nn.Linear(4, 4)}),
    ):
        before = {name: p.clone() for name, p in model.state_dict().items()}
        with pytest.raises(canzona.Error, match=r"their models differ: .*weight.* plan="):
            optimizer_for(model)
        torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)
    model = nn.Linear(4, 4)
    model.register_buffer("table", torch.zeros(3 + dist.get_rank()))
    with pytest.raises(canzona.Error, match="buffers or frozen parameters differ"):
        optimizer_for(model)


@on_ranks(2)
def test_stages_that_nothing_showed_are_refused_at_the_first_step():
    model = stage_model(dist.get_rank())
    optimizer = optimizer_for(model)
    with pytest.raises(canzona.Error, match=r"taken for replicas.*plan="):
        run_pipeline(PipelineStage(model, dist.get_rank(), 2, torch.device("cpu")), optimizer, 0)


@on_ranks(2)
def test_clipping_by_one_stages_norm_gets_a_warning():
    model = stage_model(dist.get_rank())
    stage = PipelineStage(model, dist.get_rank(), 2, torch.device("cpu"))
    optimizer = optimizer_for(model)

    def clip(*_):
        nn.utils.clip_grad_norm_(model.parameters(), 0.01)

    optimizer.register_step_pre_hook(clip)
    with pytest.warns(RuntimeWarning, match="one pipeline stage only"):
        run_pipeline(stage, optimizer, 0)
