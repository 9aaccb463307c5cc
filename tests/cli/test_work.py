"""Plans by executed work, and what `compare` says of them. These are estimates, so none is timed."""

import json

import pytest

import canzona
from harness import ROOT, write_json
from harness import canzona as command

SAMPLES = ROOT / "tests" / "samples"


def compare(*flags):
    return {m["name"]: m for m in json.loads(command("compare", *flags, "--json").stdout)["methods"]}


def test_the_work_of_one_matrix_hosted_and_shared():
    model, s, long = {"tensors": [{"name": "w", "shape": [1024, 128], "tp_dim": 0}]}, 128, 1024
    products, core = 2 * 3 * s * s * long, (4 * 5 - 3 * 2) * s**3  # five iterations in two runs
    hosted, shared = (canzona.plan(model, dp=1, tp=4, share=share).summary() for share in ("never", "always"))
    assert hosted["busiest_work"] == hosted["lower_bound_work"] == products + core
    assert sorted(shared["gpu_work"]) == [products // 4] * 3 + [products // 4 + core]
    standard = canzona.plan(model, dp=1, set={"iteration": "standard"}).summary()
    assert standard["busiest_work"] == standard["busiest_flops"]


@pytest.mark.parametrize(
    ("model", "dp", "tp"), [("qwen3-32b", 32, 8), ("qwen3-32b", 128, 8), ("qwen3-8b", 64, 2)]
)
def test_joint_has_the_least_estimate(model, dp, tp):
    seconds = {
        name: m["estimated_step_seconds"] for name, m in compare(model, "--dp", dp, "--tp", tp).items()
    }
    assert seconds["joint"] == min(seconds.values()) < 0.75 * seconds["megatron-distributed"]
    assert seconds["joint"] < seconds["megatron-layer-sharded"]


def test_sharing_levels_the_papers_case_unless_the_links_are_slow(tmp_path):
    fast = canzona.plan("qwen3-32b", dp=32, tp=8).summary()
    assert fast["shared_matrices"] > 0 and fast["busiest_work"] < 1.01 * fast["mean_work"]
    profile = write_json(tmp_path / "slow.json", {"latency_seconds": 1})
    assert canzona.plan("qwen3-32b", dp=32, tp=8, hardware=profile).summary()["shared_matrices"] == 0


def test_the_bound_sees_that_experts_cannot_leave_their_ranks():
    assert canzona.plan({"model_type": "deepseek_v3"}, dp=64, pp=4, vpp=4, ep=64).summary()["gap"] < 0.002


def test_under_fsdp_no_baseline_repeats_an_expert_that_one_rank_holds():
    methods = compare(
        "qwen3-30b-a3b", "--layout", "hf", "--dp", 1, "--fsdp", 64, "--set", "iteration=standard"
    )
    dense = compare("qwen3-30b-a3b", "--layout", "hf", "--dp", 1, "--elementwise", "*.experts.*")["sc"][
        "busiest_work"
    ]
    whole = compare("qwen3-30b-a3b", "--layout", "hf", "--dp", 1)["sc"]["busiest_work"]
    assert methods["sc"]["busiest_work"] == dense + (whole - dense) // 64


def test_heads_keep_a_plan_small():
    plan = canzona.plan("qwen3-32b", dp=32, tp=8, split="heads")
    assert plan.summary()["matrices"] == 64 * (64 + 2 * 8 + 3) and len(plan.text) < 1e6


def test_a_side_that_the_solver_cannot_take_is_refused():
    with pytest.raises(canzona.Error, match="max_preconditioner_dim"):
        canzona.plan("qwen3-32b", dp=8, tp=8, optimizer="shampoo", set={"max_preconditioner_dim": 0})


def test_a_plan_of_version_1_reports_as_it_did():
    found = canzona.Plan.load(SAMPLES / "plan-v1.json").summary()
    assert json.loads((SAMPLES / "plan-v1-summary.json").read_text()).items() <= found.items()
