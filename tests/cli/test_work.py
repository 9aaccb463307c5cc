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


MIXTRAL = {"model_type": "mixtral", "num_hidden_layers": 8}


def test_experts_are_shared_where_that_is_faster():
    auto, never = (
        canzona.plan(MIXTRAL, dp=128, tp=8, ep=8, share=share).summary() for share in ("auto", "never")
    )
    assert (
        auto["shared_matrices"] >= 8 * 8 * 2
        and auto["estimated_step_seconds"] < 0.6 * never["estimated_step_seconds"]
    )


def test_shorter_micro_groups_hide_the_transfers_of_many_small_experts():
    methods = compare("qwen3-30b-a3b", "--layout", "hf", "--layers", 24, "--dp", 8, "--tp", 8, "--ep", 8)
    assert methods["joint"]["estimated_step_seconds"] < methods["lb-asc"]["estimated_step_seconds"]


def test_with_free_links_a_choice_for_each_matrix_is_as_good_as_sharing_all(tmp_path):
    free = write_json(tmp_path / "free.json", {"tp_bytes_per_second": 1e18, "latency_seconds": 0})
    for model, dp in (("qwen3-8b", 16), ("qwen3-4b", 16)):
        auto, always = (
            canzona.plan(model, dp=dp, tp=4, hardware=free, share=share).summary()["busiest_work"]
            for share in ("auto", "always")
        )
        assert auto <= 1.01 * always


def test_no_baseline_does_less_than_all_the_work_of_experts_on_a_mesh():
    flags = ("--layout", "hf", "--layers", 2, "--fsdp", 4, "--tp", 4, "--set", "iteration=standard")
    methods = compare("qwen3-30b-a3b", *flags, "--share", "never")
    assert min(m["busiest_work"] for m in methods.values()) == methods["joint"]["busiest_work"]


@pytest.mark.parametrize(
    ("options", "advice", "remedy"),
    [
        ({"dp": 512}, "--tp would let it be shared", {"dp": 512, "tp": 2}),
        ({"dp": 64, "fsdp": 2, "tp": 4}, "could be shared under --tp alone", {"dp": 64, "tp": 8}),
        ({"dp": 64, "tp": 8, "strategy": "lb-asc"}, "optimal without sharing", {"dp": 64, "tp": 8}),
    ],
)
def test_advice_on_a_limiting_matrix_helps(options, advice, remedy):
    before, after = (canzona.plan("qwen3-32b", layout="hf", layers=8, **flags) for flags in (options, remedy))
    assert advice in str(before) and after.summary()["busiest_work"] < 0.7 * before.summary()["busiest_work"]
