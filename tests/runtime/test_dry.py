"""canzona-run --backend dry, and the planner's estimate against it. All times here are computed, not measured."""

import json
import os
import random

import pytest

from harness import CANZONA_RUN, run, write_json


def dry(plan, *flags):
    return json.loads(run(CANZONA_RUN, plan.path, "--backend", "dry", "--json", *flags).stdout)["ranks"]


def random_case(seed):
    """The kinds take turns, so that a few seeds have them all."""
    rng = random.Random(seed)
    dense = rng.choice(["qwen3-0.6b", "qwen3-1.7b", "qwen3-4b", "qwen3-8b", "qwen3-14b", "qwen3-32b"])
    dp, tp = rng.choice([1, 2, 3, 8, 16]), rng.choice([1, 2, 4, 8])
    grid, ep = f"--dp {dp} --tp {tp}", rng.choice([2, 8])
    kinds = [
        (dense, f"{grid} --pp {rng.choice([1, 2])} --share {rng.choice(['auto', 'never', 'always'])}"),
        ("qwen3-30b-a3b", f"--dp {ep * rng.choice([1, 4])} --tp {rng.choice([1, 2])} --ep {ep}"),
        (dense, f"{grid} --split {rng.choice(['heads', 'heads,fc1'])}"),
        (dense, f"--layout hf --fsdp {rng.choice([3, 8, 16, 64])} --dp {rng.choice([1, 2])}"),
        (dense, f"{grid} --optimizer shampoo --set precondition_frequency={rng.choice([1, 10, 100])}"),
        ("qwen3-30b-a3b", f"--dp {2 * ep} --ep {ep} --optimizer shampoo --set precondition_frequency=10"),
        (dense, f"{grid} --optimizer soap --set precondition_frequency={rng.choice([10, 100])}"),
        (dense, f"{grid} --set {rng.choice(['precision=bf16', 'precision=tf32', 'normalize_rows=true'])}"),
        (dense, f"{grid} --gradient-dtype bf16 --collectives {rng.choice(['owners', 'even'])}"),
        (dense, f"{grid} --optimizer {rng.choice(['shampoo --set root=newton', 'soap --set variant=kl'])}"),
        (dense, f"{grid} {rng.choice(['--split qkv,shards', '--set normalize_elements=true'])}"),
    ]
    model, flags = kinds[seed % len(kinds)]
    hardware = rng.choice(["h100", "h200", "b200", "gb200"])
    return model, f"{flags} --layers {rng.choice([2, 4, 8])} --hardware {hardware}"


@pytest.mark.parametrize("seed", range(int(os.environ.get("CANZONA_RANDOM_CASES", "33"))))
def test_the_estimate_is_within_a_tenth_of_the_dry_run(planned, seed):
    model, flags = random_case(seed)
    plan = planned(flags, model)
    (rank,), step = dry(plan), plan.summary["step"]
    assert rank["rank"] == plan.summary["slowest_gpu"]
    assert rank["state_bytes"] == plan.summary["gpu_state_bytes"][rank["rank"]]
    assert plan.summary["estimated_step_seconds"] == pytest.approx(rank["step_seconds"], rel=0.1), flags
    fullest = max(range(len(totals := plan.summary["gpu_total_bytes"])), key=totals.__getitem__)
    for played in (rank, *dry(plan, "--rank", fullest)):
        assert totals[played["rank"]] == pytest.approx(played["device_bytes"], rel=0.05), flags
    assert ("refresh_step_seconds" in step) == ("--optimizer" in flags)
    for key in step.keys() & {"product_flops", "refresh_step_seconds", "plain_step_seconds"}:
        assert step[key] == pytest.approx(rank[key], rel=0.1), (key, flags)


@pytest.mark.parametrize(("dp", "most"), [(32, 1.2), (256, 1.5)])
def test_the_buckets_of_a_large_model_go_near_the_line_rate(planned, dp, most):
    plan = planned(f"--dp {dp} --tp 8", "qwen3-32b")
    (rank,), (by_owner,) = dry(plan), dry(planned(f"--dp {dp} --tp 8 --collectives owners", "qwen3-32b"))
    bare = 6 * plan.summary["parameters"] / 8 * (dp - 1) / dp / 47e9
    assert bare < rank["bucket_seconds"] < most * bare < by_owner["bucket_seconds"]
    assert rank["collective_launches"] <= 200 and rank["scratch_bytes"] < 2**30


def test_with_one_queue_the_forward_pass_runs_under_even_gathers(planned, tmp_path):
    def hidden(form):
        """The share of the forward pass that runs while a gather does."""
        plan = planned(f"--layers 16 --dp 32 --tp 8 --collectives {form}", "qwen3-32b")
        dry(plan, "--queues", 1, "--tokens", 8192, "--trace", tmp_path / "trace.json")
        events = json.loads((tmp_path / "trace.json").read_text())["traceEvents"]
        forward, gathers = (
            [(e["ts"], e["ts"] + e["dur"]) for e in events if e["name"].startswith(name)]
            for name in ("forward", "all-gather of bucket")
        )
        both = sum(max(0, min(f[1], g[1]) - max(f[0], g[0])) for f in forward for g in gathers)
        return both / sum(end - begin for begin, end in forward)

    assert hidden("even") > 0.9 > hidden("owners")


def test_a_16_bit_wire_takes_little_scratch_and_bf16_gradients_half_the_buffer(planned):
    plan = planned("--dp 32 --tp 8", "qwen3-32b")
    (plain,), (narrow,) = dry(plan), dry(plan, "--wire", "bf16")
    assert 0 < narrow["scratch_bytes"] - plain["scratch_bytes"] < 2 * 4 * 2**26
    assert narrow["bucket_pass_seconds"] > plain["bucket_pass_seconds"] > 0
    (half,) = dry(planned("--dp 32 --tp 8 --gradient-dtype bf16", "qwen3-32b"))
    assert 2 * half["zeroed_bytes"] == plain["zeroed_bytes"] and half["scratch_bytes"] < 2**30


def test_it_counts_what_one_matrix_needs(planned, tmp_path):
    rates = {"flops_per_second": 1e12, "memory_bytes_per_second": 1e30, "launch_seconds": 1e-3}
    profile = write_json(tmp_path / "gpu.json", rates)
    plan = planned("--dp 1 --set iteration=standard", [{"name": "w", "shape": [256, 1024]}])
    (rank,) = dry(plan, "--hardware", profile)
    flops = 5 * (4 * 256**2 * 1024 + 2 * 256**3)
    assert rank["product_flops"] == flops and rank["collective_launches"] == 0
    assert rank["product_seconds"] == pytest.approx(flops / 1e12 + 15 * 1e-3)
    assert rank["zeroed_bytes"] == 4 * 256 * 1024


def test_shampoo_launches_as_often_for_many_experts_as_for_a_few(planned):
    def launches(experts):
        stack = {"name": "experts", "shape": [experts, 768, 2048], "stacked": True}
        return dry(planned("--dp 1 --optimizer shampoo", [stack]))[0]["launches"]

    assert launches(32) == launches(4)


def test_it_plays_any_rank_of_a_model_that_is_larger_than_the_machine(planned):
    plan = planned("--dp 2 --pp 2", "qwen3-32b")
    ranks = dry(plan, "--rank", 0, "--rank", 3)
    assert [rank["rank"] for rank in ranks] == [0, 3]
    assert all(rank["device_bytes"] > 100e9 and rank["bucket_seconds"] > 0 for rank in ranks)


def test_one_queue_is_slower_only_where_transfers_would_overlap(planned):
    def seconds(flags):
        plan = planned(f"--layers 4 {flags}", "qwen3-8b")
        return [dry(plan, "--rank", 0, *more)[0]["step_seconds"] for more in ([], ["--queues", 1])]

    several, one = seconds("--dp 1 --tp 8 --share always")
    assert several <= one
    several, one = seconds("--dp 1")
    assert several == pytest.approx(one)


def test_a_trace_has_transfers_under_products(planned, tmp_path):
    plan = planned("--layers 4 --dp 1 --tp 8 --share always", "qwen3-8b")
    dry(plan, "--trace", tmp_path / "trace.json")
    found = json.loads((tmp_path / "trace.json").read_text())
    events = [e for e in (found["traceEvents"] if isinstance(found, dict) else found) if e["ph"] == "X"]
    work = [e for e in events if e["tid"] == 0 and not e["name"].startswith("wait")]
    middles = [e["ts"] + e["dur"] / 2 for e in events if e["tid"] == 1]
    hidden = [at for at in middles if any(e["ts"] < at < e["ts"] + e["dur"] for e in work)]
    assert len(hidden) > len(middles) / 2


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--backend dry --rank 2", "the plan's ranks are 0 to 1"),
        ("--backend dry --verify", "--verify needs data"),
        ("--backend dry --hardware h900", "h100"),
        ("--rank 0", "--rank needs --backend dry"),
    ],
)
def test_bad_flags_are_named(planned, flags, message):
    assert message in run(CANZONA_RUN, planned("--dp 2").path, *flags.split(), status=2).stderr
