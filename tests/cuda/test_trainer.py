"""What a trainer can count on from the back end while nothing goes wrong."""

import json
import re

import pytest
from emulation import BROKEN_RULE, PROGRAMS, emulated_run, launch, make_plan, scenario

TP_AND_DP = "--dp 2 --tp 2 --bucket-size 20000 --micro-group-cap 100KiB"
# None of these allocates, or waits for the GPU.
STEADY_CALLS = {
    *("cudaGetDevice", "cudaSetDevice", "cudaLaunchKernel", "cudaMemsetAsync", "cudaEventRecord"),
    *("cudaStreamWaitEvent", "cublasGemmStridedBatchedEx", "ncclGroupStart", "ncclGroupEnd"),
    *("ncclCommGetAsyncError", "ncclAllReduce", "ncclReduceScatter", "ncclAllGather", "ncclReduce"),
    *("ncclBroadcast", "ncclSend", "ncclRecv", "cublasSetSmCountTarget", "cublasGemmBatchedEx"),
    *("cublasLtMatrixLayoutInit_internal", "cublasLtMatrixLayoutSetAttribute", "cublasLtMatmul"),
    *("cublasLtMatmulDescInit_internal", "cublasLtMatmulDescSetAttribute", "cublasLtMatmulAlgoGetHeuristic"),
    *("cublasLtMatmulPreferenceInit_internal", "cublasLtMatmulPreferenceSetAttribute"),
}


@pytest.fixture(scope="module")
def steady_step(tmp_path_factory):
    return scenario(4, "steady", make_plan(tmp_path_factory.mktemp("steady"), "dense", TP_AND_DP))


def test_a_muon_step_neither_allocates_nor_waits(steady_step):
    for rank in steady_step:
        assert int(rank.values["allocations at start-up"]) > 0
        assert int(rank.values["allocations"]) == 0
        assert rank.calls["cudaMemcpyAsync"] == int(rank.values["own copies"])
        made = {call for call, count in rank.calls.items() if count > 0 and " " not in call}
        assert made - STEADY_CALLS == {"cudaMemcpyAsync"}


@pytest.mark.parametrize(
    "options",
    [
        TP_AND_DP,
        "--dp 4 --micro-group-cap 100KiB --set weight_decay_mode=hyperball --set normalize_rows=1",
        "--dp 2 --fsdp 2 --share always --micro-group-cap 100KiB "
        "--set weight_decay_mode=hyperball --set normalize_rows=1",
    ],
)
def test_a_step_in_place_has_no_race_and_never_waits(tmp_path, options):
    for rank in scenario(4, "in-place", make_plan(tmp_path, "dense", options)):
        assert float(rank.values["error"]) < 1e-3
        made = {call for call, count in rank.calls.items() if count > 0 and " " not in call}
        assert made <= STEADY_CALLS and "cudaLaunchKernel" in made


def test_transfers_overlap_the_trainer_and_the_products(steady_step):
    for rank in steady_step:
        assert rank.calls["overlapped cudaMemcpyAsync"] > int(rank.values["own copies"]) / 2
        assert rank.calls["overlapped cublasGemmStridedBatchedEx"] > 0


def test_products_leave_room_only_beside_the_collectives_of_a_tp_group(tmp_path, steady_step):
    for rank in steady_step:
        assert rank.calls["products that leave room"] > 0
    for rank in scenario(2, "train", make_plan(tmp_path, "tiny", "--dp 2")):
        assert rank.calls["products on the whole GPU"] > 0 == rank.calls["products that leave room"]
        assert rank.calls["communicators of 16 blocks"] == 0
    for rank in scenario(2, "train", make_plan(tmp_path, "tiny", "--dp 1 --tp 2")):
        assert rank.calls["communicators of 16 blocks"] == 1


def test_a_launch_order_that_can_deadlock_is_warned_of_once(tmp_path):
    done = emulated_run(2, make_plan(tmp_path, "tiny", "--dp 2"), launch_order="0")
    assert done.stderr.count("NCCL_LAUNCH_ORDER_IMPLICIT is not 1") == 1


def test_a_dry_run_counts_the_launches_that_the_back_end_makes(tmp_path):
    plan = make_plan(tmp_path, "dense", "--dp 1 --tp 2 --share always --set precision=fp32")
    for index, rank in enumerate(scenario(2, "steady", plan)):
        done = launch(
            0, PROGRAMS / "canzona-run-emulated", plan, "--backend", "dry", "--rank", index, "--json"
        )
        (counted,) = json.loads(done.stdout)["ranks"]
        launches = ("cudaLaunchKernel", "cudaMemsetAsync", "cublasGemmStridedBatchedEx", "cublasLtMatmul")
        assert counted["launches"] + 1 == sum(rank.calls[call] for call in launches)  # and the zeroing
        assert counted["collective_launches"] == rank.calls["ncclGroupEnd"]


def test_every_connection_is_made_at_start_up(steady_step):
    for rank in steady_step:
        assert int(rank.values["connections at start-up"]) > 4
        assert int(rank.values["connections in the first step"]) == 0


def test_a_step_with_shared_matrices_neither_allocates_nor_connects(tmp_path):
    for rank in scenario(2, "steady", make_plan(tmp_path, "dense", "--dp 1 --tp 2 --share always")):
        assert rank.values["allocations"] == rank.values["connections in the first step"] == "0"


def test_paced_gathers_leave_room_for_the_trainers_collectives(tmp_path):
    plan = make_plan(tmp_path, "many", "--dp 2 --bucket-size 2048")
    at_once, paced = (
        int(
            scenario(2, "interleaved", plan, "adopt-blocking", *more)[0].values[
                "gathers before the first layer"
            ]
        )
        for more in ([], ["paced"])
    )
    assert at_once >= 16 and paced <= 4


def test_ranks_that_use_different_tensors_keep_one_launch_order_if_they_mark_none(tmp_path):
    plan = make_plan(tmp_path, "equal", "--dp 2 --bucket-size 2048")
    ranks = scenario(2, "interleaved", plan, "adopt-blocking", "no-marks")
    assert ranks[0].values["moved"] == ranks[1].values["moved"] != "0"
    command = (PROGRAMS / "cuda-scenarios", "interleaved", plan, "adopt-blocking", "unused-on-rank-1")
    assert re.search(
        "launch order|deadlock", launch(2, *command, switches={"patience": 2}, status=BROKEN_RULE).stderr
    )


def test_launches_do_not_grow_with_the_number_of_tensors(tmp_path):
    def launches(model):
        calls = scenario(2, "steady", make_plan(tmp_path, model, "--dp 1 --tp 2"))[0].calls
        return [calls[call] for call in ("cudaLaunchKernel", "cublasGemmStridedBatchedEx", "ncclSend")]

    few = launches("equal")
    assert min(few) > 0 and launches("many") == few


@pytest.mark.parametrize(("model", "native"), [("equal", True), ("odd", False)])
def test_only_unequal_slices_use_a_call_for_each_owner(tmp_path, model, native):
    calls = scenario(2, "steady", make_plan(tmp_path, model, "--dp 2"))[0].calls
    assert calls["ncclReduceScatter"] == calls["ncclAllGather"] == (2 if native else 1)
    assert calls["ncclReduce"] == calls["ncclBroadcast"] == (0 if native else 2)


@pytest.mark.parametrize(
    ("ranks", "topology", "options"),
    [
        (4, TP_AND_DP, ["adopt", "streams"]),
        (2, "--dp 2", ["adopt-blocking", "elsewhere"]),
        (2, "--dp 1 --tp 2 --optimizer shampoo --set eps=1e-4", ["streams", "elsewhere"]),
    ],
)
def test_the_trainers_communicator_streams_and_gpu_are_respected(tmp_path, ranks, topology, options):
    elsewhere = "elsewhere" in options
    plan = make_plan(tmp_path, "dense" if ranks == 4 else "odd", topology)
    reports = scenario(ranks, "train", plan, *options, switches={"contexts": 2 if elsewhere else 1})
    for index, rank in enumerate(reports):
        assert float(rank.values["error"]) < 1e-3
        assert int(rank.values["gpu"]) == (7 if elsewhere else index)
        assert rank.values["last error"] == "0"
        assert rank.calls["ncclCommInitRankConfig"] == 1
        # An abort could drop data that a slower rank still needs.
        assert rank.calls["ncclCommAbort"] == 0 and rank.calls["background ncclCommDestroy"] >= 2


@pytest.mark.parametrize("optimizer", ["muon", "shampoo", "soap"])
def test_calibration_keeps_the_rules(tmp_path, optimizer):
    plan = make_plan(tmp_path, "tiny", f"--dp 1 --optimizer {optimizer}")
    emulated_run(1, plan, "--calibrate", tmp_path / "costs.json")
    assert json.loads((tmp_path / "costs.json").read_text())["optimizer"] == optimizer
