"""The stand-ins catch the faults that the back end could have. Each is injected at the call itself."""

import pytest
from emulation import BROKEN_RULE, PROGRAMS, emulated_run, launch, make_plan, scenario

# Each kind of collective, with a topology in which no other wait covers for its own.
COLLECTIVES = {
    "reduce-scatter of bucket": "--dp 2",
    "all-gather of bucket": "--dp 2",
    "all-reduce of the gradient norm": "--dp 2",
    "gather of micro-group": "--dp 1 --tp 2",
    "scatter of micro-group": "--dp 1 --tp 2",
    "tied reduce": "--dp 1 --pp 2",
    "tied broadcast": "--dp 1 --pp 2",
}


def train_without(switch, label, plan, *options):
    command = (PROGRAMS / "cuda-scenarios", "train", plan, *options)
    return launch(2, *command, switches={switch: label}, status=BROKEN_RULE).stderr


@pytest.mark.parametrize("topology", sorted(set(COLLECTIVES.values())))
def test_with_every_wait_there_is_no_race(tmp_path, topology):
    for rank in scenario(2, "train", make_plan(tmp_path, "dense", topology)):
        assert float(rank.values["error"]) < 1e-3


@pytest.mark.parametrize("switch", ["drop_start_wait", "drop_compute_wait"])
@pytest.mark.parametrize("label", COLLECTIVES)
def test_a_missing_wait_is_a_race_with_its_collective(tmp_path, switch, label):
    message = train_without(switch, label, make_plan(tmp_path, "dense", COLLECTIVES[label]))
    assert "race: no event orders" in message and f"an NCCL call ({label}" in message


def test_a_missing_wait_for_a_regroup_is_a_race(tmp_path):
    # One bucket, so that no later reduction's wait covers for the regroup's.
    plan = make_plan(tmp_path, "odd", "--dp 2 --collectives even")
    assert "race: no event orders" in train_without("drop_compute_wait", "regroup of the gradients", plan)


def test_a_missing_wait_at_a_change_of_stream_is_a_race(tmp_path):
    plan = make_plan(tmp_path, "tiny", "--dp 2")
    assert "race:" in train_without("drop_compute_wait", "change of stream", plan, "streams")


@pytest.mark.parametrize("operand", "ab")
def test_a_swapped_transpose_of_an_oblong_matrix_breaks_a_rule(tmp_path, operand):
    plan = make_plan(tmp_path, "odd", "--dp 1")
    done = emulated_run(1, plan, switches={"swap_transpose": operand}, status=BROKEN_RULE)
    assert "gemm" in done.stderr.lower()


@pytest.mark.parametrize("operand", "ab")
def test_a_swapped_transpose_of_a_square_matrix_fails_verification(tmp_path, operand):
    plan = make_plan(tmp_path, "equal", "--dp 1")
    arguments = ("--dtype", "fp32", "--steps", 1, "--verify")
    done = emulated_run(1, plan, *arguments, switches={"swap_transpose": operand}, status=1)
    assert "verification FAILED" in done.stdout
