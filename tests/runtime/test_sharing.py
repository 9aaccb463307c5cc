"""Shared matrices, meshes and Muon's variants, on real ranks against the reference."""

import csv

import pytest

from awkward import AWKWARD, EXPERTS, HEADS
from harness import canzona

SMALL = " --micro-group-cap 6200 --bucket-size 600 --dtype fp32"


def tasks(plan):
    return list(csv.DictReader(canzona("inspect", plan.path, "--csv", "tasks").stdout.splitlines()))


def shared(plan):
    return sum(task["shared"] != "0" for task in tasks(plan))


@pytest.mark.parametrize(
    "flags",
    [
        "--dp 1 --tp 2 --split none",
        "--dp 2 --tp 4 --split all",
        "--fsdp 7 --split all",
        "--dp 1 --tp 3 --set iteration=standard",
        "--dp 1 --tp 3 --set iteration=gram --set coefficients=polar_express --set ns_steps=8",
    ],
)
def test_shared_matrices_match_the_reference(planned, flags):
    plan = planned(f"{flags} --share always" + SMALL, AWKWARD)
    assert shared(plan) > 0
    assert "(tolerance 1e-04)" in plan.verify("--clip", 5)


@pytest.mark.parametrize(
    "flags", ["--set precision=fp16", "--set precision=bf16 --dtype bf16 --tp-wire bf16"]
)
def test_shared_matrices_in_16_bits(planned, flags):
    planned("--dp 1 --tp 2 --share always").verify(*flags.split())


def test_a_checkpoint_moves_between_hosted_and_shared_plans(planned, tmp_path):
    common, load = " --split all --set normalize_rows=true" + SMALL, []
    for steps, flags in enumerate(["--dp 2 --tp 2 --share never", "--fsdp 3 --share always", "--dp 2"], 1):
        report = planned(flags + common, AWKWARD).verify("--steps", 2, "--save", tmp_path / f"{steps}", *load)
        assert f"after {2 * steps} steps" in report
        load = ["--load", tmp_path / f"{steps}"]


@pytest.mark.parametrize(
    "mesh",
    [
        "--fsdp 3 --tp 2 --share always",
        "--dp 2 --fsdp 2 --tp 2 --share never",
        "--fsdp 4 --ep 2 --expert-dim 0",
        "--fsdp 3 --tp 2 --ep 2 --expert-dim 1 --share always",
        "--fsdp 4 --tp 2 --ep 2 --etp 2 --strategy lb-asc",
    ],
)
def test_meshes_match_the_reference_and_resume_without_one(planned, tmp_path, mesh):
    planned(f"{mesh} --split all" + SMALL, EXPERTS).verify(
        "--steps", 2, "--clip", 5, "--save", tmp_path / "saved"
    )
    planned("--dp 2 --ep 2 --split all" + SMALL, EXPERTS).verify("--clip", 5, "--load", tmp_path / "saved")


# Each variant is in one, and each is with others.
RECIPES = {
    "heads-cautious": "--split heads --set weight_decay_mode=cautious --set extra_scale=0.3",
    "normuon-v4": "--split mla --set normalize_rows=true --set coefficients=deepseek_v4 --set ns_steps=10",
    "hyperball-longer": "--set weight_decay_mode=hyperball --set normalize_rows=true --set normalize_axis=longer",
}


@pytest.mark.parametrize("recipe", RECIPES)
@pytest.mark.parametrize(
    "topology",
    [
        "--dp 1",
        *(
            f"{ranks} --share {share}"
            for ranks in ("--dp 3 --tp 2", "--fsdp 3")
            for share in ("always", "never")
        ),
    ],
)
def test_variants_are_the_same_on_every_topology(planned, recipe, topology):
    plan = planned(f"{topology} {RECIPES[recipe]}" + SMALL, HEADS)
    assert (shared(plan) > 0) == ("always" in topology)
    assert "(tolerance 1e-04)" in plan.verify("--steps", 4, "--scale-rows")


def test_scaled_rows_keep_the_masters_low_bits(planned):
    planned("--dp 2 --tp 2 --dtype bf16 --set precision=fp32 --share always", HEADS).verify("--scale-rows")


def test_whole_heads_are_updated_where_they_lie(planned, tmp_path):
    plan = planned("--dp 1 --tp 2 --split heads --dtype fp32", [{**HEADS[1], "shape": [48, 22]}])
    plan.verify("--trace", tmp_path / "trace.json")
    trace = (tmp_path / "trace.json").read_text()
    assert "update" in trace and "gather of micro-group" not in trace


@pytest.mark.parametrize("ahead", [1, 2])
def test_gathers_that_follow_the_forward_pass(planned, ahead):
    planned("--dp 3" + SMALL, AWKWARD).verify("--gathers-ahead", ahead)
