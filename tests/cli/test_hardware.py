"""Hardware profiles, and what the reports say by them."""

import json
import re

import pytest

import canzona
from harness import ROOT, write_json
from harness import canzona as command

SAMPLES = ROOT / "tests" / "samples"


def hardware_of(source, **options):
    return json.loads(canzona.plan("qwen3-0.6b", dp=2, hardware=source, **options).text)["options"][
        "hardware"
    ]


def test_the_default_is_an_h100_and_later_gpus_are_faster():
    assert (
        canzona.plan("qwen3-8b", dp=4, tp=4).text
        == canzona.plan("qwen3-8b", dp=4, tp=4, hardware="H100").text
    )
    h100, h200, b200 = (
        canzona.plan("qwen3-8b", dp=4, tp=4, hardware=gpu).summary()["step"]
        for gpu in ("h100", "h200", "b200")
    )
    assert h200["pass_seconds"] < 0.8 * h100["pass_seconds"]
    assert b200["product_seconds"] < 0.7 * h100["product_seconds"]


def test_a_profile_of_the_first_release_means_what_it_did():
    assert hardware_of(SAMPLES / "hardware-v1.json") == {
        "flops_per_second": 480e12,
        "tf32_flops_per_second": 240e12,
        "fp32_flops_per_second": pytest.approx(40e12),
        "memory_bytes_per_second": 2.5e12,
        "tp_bytes_per_second": 300e9,
        "dp_bytes_per_second": 25e9,
        "latency_seconds": 30e-6,
    }


def test_a_profile_with_every_key_is_kept_whole():
    assert hardware_of(SAMPLES / "hardware-v2.json") == json.loads((SAMPLES / "hardware-v2.json").read_text())


def test_a_profile_can_start_from_a_gpu(tmp_path):
    profile = write_json(tmp_path / "cluster.json", {"base": "b200", "dp_bytes_per_second": 12e9})
    assert hardware_of(profile) | {"name": "b200"} == hardware_of("b200") | {"dp_bytes_per_second": 12e9}


def test_a_group_that_leaves_its_node_waits_longer():
    eight, rack = (
        canzona.plan(
            "qwen3-32b", layout="hf", layers=8, fsdp=64, share="never", gpus_per_node=count
        ).summary()
        for count in (8, 64)
    )
    assert eight["step"]["wait_seconds"] > 2 * rack["step"]["wait_seconds"]


@pytest.mark.parametrize(
    ("key", "value"), [("flops_per_second", 989), ("tp_bytes_per_second", 450), ("latency_seconds", 30)]
)
def test_a_figure_in_the_wrong_unit_gets_one_warning(tmp_path, key, value):
    profile = write_json(tmp_path / "gpu.json", {key: value})
    done = command("plan", "qwen3-0.6b", "--dp", 2, "--hardware", profile)
    assert re.findall(r"profile's (\w+) is", done.stderr) == [key]


@pytest.mark.parametrize(
    ("profile", "message"),
    [
        ({"base": "a100"}, 'base: "a100" is not known'),
        ({"product_efficiency": [[1e9, 76]]}, "at most 1"),
        ({"eigh_seconds": [[2048, 0.03], [1024, 0.01]]}, "ascend"),
        ({"qr_seconds": [0.01]}, "a point is [size, value]"),
        ({"collective_share": 16}, "from 0 to 0.9"),
    ],
)
def test_a_bad_profile_is_refused(tmp_path, profile, message):
    flags = ("--dp", 2, "--hardware", write_json(tmp_path / "gpu.json", profile))
    assert message in command("plan", "qwen3-0.6b", *flags, status=2).stderr


@pytest.mark.parametrize("optimizer", ["shampoo", "soap"])
def test_a_refresh_is_shown_apart(optimizer):
    plan = canzona.plan("qwen3-1.7b", dp=8, optimizer=optimizer, set={"precondition_frequency": 10})
    summary = plan.summary()
    refresh, plain = (summary["step"][f"{kind}_step_seconds"] for kind in ("refresh", "plain"))
    assert refresh > 2 * plain and "refresh" in str(plan)
    assert summary["estimated_step_seconds"] == pytest.approx((refresh + 9 * plain) / 10)


def test_advice_states_the_gain_that_following_it_gives():
    before, after = (canzona.plan("qwen3-32b", dp=1024, split=split) for split in ("qkv", "all"))
    gain = before.summary()["estimated_step_seconds"] / after.summary()["estimated_step_seconds"]
    assert re.search(rf"--split all .* {gain:.2f}x as fast", str(before))


def test_advice_that_would_not_help_is_not_given():
    before, after = (canzona.plan("qwen3-32b", dp=64, pp=3, split=split) for split in ("qkv", "all"))
    assert after.summary()["estimated_step_seconds"] > before.summary()["estimated_step_seconds"] / 1.05
    assert "one matrix is the limit" in str(before) and "--split all" not in str(before)
