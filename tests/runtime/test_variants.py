"""Parts with a rule of their own, TP shards and tiles as matrices, and the optimizers' variants, on real ranks."""

import filecmp

import pytest

from awkward import AWKWARD, GATED
from harness import ROOT

TILED = "--optimizer shampoo --set max_preconditioner_dim=10 --set grafting=adam"
VARIANTS = {
    "parts": ("--split heads,fc1,gdn,gate", ""),
    "shards": ("--split qkv,shards", ""),
    "tiles": (TILED, ""),
    "newton": (f"{TILED} --set root=newton --set beta2=0.9", ""),
    "kl-soap": ("--optimizer soap --set variant=kl --set precondition_frequency=1", "--steps 8"),
    "adamuon": ("--set normalize_elements=true --share always", ""),
    "lion": ("", "--lion"),
}


@pytest.mark.parametrize("topology", ["--dp 1", "--dp 3 --tp 2 --collectives even", "--fsdp 3"])
@pytest.mark.parametrize("variant", VARIANTS)
def test_each_matches_the_reference(planned, variant, topology):
    flags, run = VARIANTS[variant]
    plan = planned(f"{topology} {flags} --dtype fp32 --bucket-size 2000", GATED)
    assert "(tolerance 1e-04)" in plan.verify(*run.split())


def test_tiles_have_hosts_of_their_own_unless_the_run_has_another_size(planned, tmp_path):
    plan = planned(f"--dp 1 --tp 3 {TILED}", [{"name": "w", "shape": [45, 20], "tp_dim": 0}])
    assert plan.summary["matrices"] == 10 and min(plan.summary["gpu_work"]) > 0
    other = ("--verify", "--set", "max_preconditioner_dim=16")
    assert "the work is not level" in plan.run(*other, "--save", tmp_path / "saved").stderr
    assert "after 6 steps" in plan.run(*other, "--load", tmp_path / "saved").stdout


def test_a_checkpoint_with_whole_matrices_loads_into_tiles(planned):
    samples = ROOT / "tests" / "samples"
    plan = planned(f"--dp 1 --tp 2 {TILED}", AWKWARD[1:3])
    assert plan.summary["matrices"] > 4
    assert "after 5 steps" in plan.verify("--load", samples / "checkpoint-v1-shampoo-tiles", "--steps", 2)


def test_adamw_refuses_lions_state(planned, tmp_path):
    plan = planned("--dp 1", GATED)
    plan.run("--lion", "--save", tmp_path / "saved")
    assert "after 6 steps" in plan.verify("--lion", "--load", tmp_path / "saved")
    assert "exp_avg_sq" in plan.run("--load", tmp_path / "saved", status=2).stderr


@pytest.mark.parametrize(("optimizer", "fate"), [("muon", "keep their momentum"), ("soap", "starts afresh")])
def test_shards_resume_exactly_at_the_same_tp_and_warn_at_another(planned, tmp_path, optimizer, fate):
    flags, saved = f"--split qkv,shards --optimizer {optimizer}", tmp_path / "saved"
    planned(f"--dp 2 --tp 2 {flags}", AWKWARD).run("--save", saved)
    assert "warning" not in planned(f"--dp 1 --tp 2 {flags}", AWKWARD).verify("--load", saved)
    warning = planned(f"--dp 1 --tp 3 {flags}", AWKWARD).run("--load", saved).stderr
    assert "had other TP shards" in warning and fate in warning and "router" not in warning


@pytest.mark.parametrize("optimizer", ["muon --set weight_decay_mode=hyperball --share always", "soap"])
def test_training_goes_on_bit_for_bit_after_an_offload(planned, tmp_path, optimizer):
    plan = planned(f"--dp 2 --tp 2 --collectives even --optimizer {optimizer}", GATED)
    plan.run("--save", tmp_path / "straight")
    plan.run("--save", tmp_path / "offloaded", "--offload")
    files = [sorted((tmp_path / run).glob("*/rank-*")) for run in ("straight", "offloaded")]
    assert len(files[0]) == 4 and all(filecmp.cmp(*pair, shallow=False) for pair in zip(*files, strict=True))
