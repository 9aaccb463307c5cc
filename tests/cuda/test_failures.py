"""Every failure ends in an error that says where, and never in a hang or a wrong update."""

import re

import pytest
from emulation import PROGRAMS, emulated_run, launch, make_plan, scenario

import harness

# Made while destroying, when there is no caller to tell.
UNREPORTED = re.compile(r"Destroy|Deregister|Free|Finalize|Abort")
CANNOT_FAIL = re.compile(r"Get(Error|Status)String|LastError")
FOR_THE_LOG = re.compile(r"(Runtime|Driver)GetVersion|(cublas|cusolver)Get(Version|Property)")


def stalled(plan, queue, first_deadline):
    """What rank 0 says when rank 1 stops after the start-up."""
    *shorter, longest = harness.deadlines(first_deadline)
    for seconds in shorter:
        ranks = scenario(2, "stall", plan, f"deadline={seconds}", switches={"queue": queue}, status=None)
        if "failure" in ranks[0].values:
            return ranks[0].values
    return scenario(2, "stall", plan, f"deadline={longest}", switches={"queue": queue})[0].values


@pytest.mark.parametrize("queue", [1024, 2, 3, 5, 8])
def test_a_stalled_rank_is_named_even_when_the_launch_queue_is_full(tmp_path, queue):
    values = stalled(make_plan(tmp_path, "tiny", "--dp 2"), queue, 1)
    stuck = r"reduce-scatter of bucket 0 did not finish within \d+ s: one of ranks 0, 1 has stopped"
    behind = r"(reduce-scatter|all-reduce) of .* did not start within \d+ s"
    assert re.match(f"rank 0: ({stuck}|{behind})" if queue < 1024 else f"rank 0: {stuck}", values["failure"])
    assert "the runtime failed earlier" in values["next failure"]


def test_the_oldest_of_hundreds_of_stuck_collectives_is_named(tmp_path):
    plan = make_plan(tmp_path, "crowd", "--dp 2 --bucket-size 1")
    failure = stalled(plan, 10000, 2)["failure"]
    assert failure.startswith("rank 0: reduce-scatter of bucket 0 did not finish")


@pytest.mark.parametrize(
    ("options", "call"), [([], "ncclCommInitRankConfig"), (["adopt", "may-leak"], "ncclCommSplit")]
)
def test_a_rank_that_never_starts_ends_in_a_timeout(tmp_path, options, call):
    values = scenario(2, "absent", make_plan(tmp_path, "tiny", "--dp 2"), "deadline=0.5", *options)[0].values
    assert re.match(rf"rank 0: {call} did not (start|return) within 0\.5 s", values["failure"])


@pytest.mark.parametrize("label", ["gather of micro-group 0", "comparison of plans"])
def test_an_asynchronous_error_names_the_rank_and_the_collective(tmp_path, label):
    plan = make_plan(tmp_path, "tiny", "--dp 1 --tp 2")
    done = emulated_run(2, plan, "--no-phases", switches={"remote_error": label}, status=1)
    assert re.search(rf"rank \d: {label} failed: a remote process exited", done.stderr)


def test_ranks_with_different_plans_refuse_to_start(tmp_path):
    first, second = (
        (PROGRAMS / "canzona-run-emulated", make_plan(tmp_path, "tiny", topology, name), "--backend", "cuda")
        for name, topology in (("first.json", "--dp 2"), ("second.json", "--dp 1 --tp 2"))
    )
    assert "have different plans" in launch(1, *first, ":", "-n", 1, *second, status=2).stderr


def test_a_communicator_on_another_gpu_is_refused(tmp_path):
    plan = make_plan(tmp_path, "tiny", "--dp 2")
    values = scenario(2, "wrong-gpu", plan, "adopt", switches={"contexts": 2})[1].values
    assert values["failure"] == "rank 1: nccl_comm is on GPU 1, but cuda_device is 7"


@pytest.mark.parametrize("optimizer", ["shampoo", "soap"])
def test_an_eigensolver_that_gives_up(tmp_path, optimizer):
    plan = make_plan(tmp_path, "odd", f"--dp 1 --optimizer {optimizer}")
    retried = emulated_run(1, plan, "--verify", switches={"unconverged": "fp32"})
    assert "verified:" in retried.stdout and "warning" not in retried.stderr
    kept = emulated_run(1, plan, "--verify", switches={"unconverged": "always"}, status=1)
    assert "keeping the last preconditioner" in kept.stderr
    errors = re.findall(r"its change is off by (\S+)", kept.stdout)
    assert errors and not any("nan" in error or "inf" in error for error in errors)


def test_a_retry_without_memory_keeps_the_last_preconditioner(tmp_path):
    plan = make_plan(tmp_path, "tiny", "--dp 1 --optimizer shampoo")
    values = scenario(1, "full", plan, switches={"unconverged": "fp32"})[0].values
    assert "keeping the last preconditioner" in values["warning"] and values["finite"] == "true"


def test_an_nccl_that_is_too_old_is_refused(tmp_path):
    done = emulated_run(2, make_plan(tmp_path, "tiny", "--dp 2"), switches={"nccl_version": 22605}, status=2)
    assert "NCCL 2.26.5 is loaded, and Canzona needs 2.27.3" in done.stderr


def calls_of_the_module():
    listing = harness.run("nm", "-D", "--undefined-only", harness.BUILD / "lib" / "libcanzona_cuda.so").stdout
    return set(
        re.findall(r" U ((?:cuda|cublas|cusolver|nccl)[A-Za-z_]+?)(?:_v2)?(?:@|$)", listing, re.MULTILINE)
    )


def test_every_failing_call_is_reported(tmp_path):
    communication = ["only=nccl", "only=background", "only=cudaEvent", "only=cudaStreamWait"]
    runs = [
        ("tiny", 1, "--dp 1 --set iteration=standard", ["only=cublasLt"]),
        ("tiled", 1, "--dp 1 --set ns_steps=1", ["only=cublasGemmBatchedEx"]),
        ("odd", 2, "--dp 1 --tp 2 --share always", ["only=cublasSetSm"]),
        ("tiny", 1, "--dp 1 --optimizer soap --set precondition_frequency=1", []),
        (
            "tiny",
            1,
            "--dp 1 --optimizer shampoo --set max_preconditioner_dim=2",
            ["only=cusolverDnXsyevBatched"],
        ),
        (
            "tiny",
            2,
            "--dp 2",
            [*communication, "only=cudaStreamCreate", "only=cudaStreamDestroy", "only=cudaDevice"],
        ),
        (
            "tiny",
            2,
            "--dp 1 --tp 2",
            ["adopt", "only=ncclSend", "only=ncclRecv", "only=ncclCommC", "only=ncclCommU"],
        ),
        ("tiny", 2, "--dp 2", ["local", "only=ncclMem", "only=ncclCommReg", "only=ncclCommDereg"]),
        ("tiny", 2, "--dp 2", ["symmetric", "only=ncclCommWindow"]),
    ]
    failed = set()
    for model, ranks, topology, options in runs:
        for rank in scenario(ranks, "failures", make_plan(tmp_path, model, topology), *options):
            for key, last_error, message in rank.failed:
                call = key.removeprefix("background ")
                failed.add(call)
                assert last_error == "0", f"{call} left its error for the trainer to find"
                if UNREPORTED.search(call):
                    assert message == "", call
                elif call == "cudaGetDeviceCount":
                    assert "no GPU was found" in message
                elif call.startswith("nccl"):
                    assert re.search(r"\w failed: an injected NCCL error", message), call
                else:
                    assert f"{call} failed" in message, call
                assert ranks == 1 or call == "ncclGetUniqueId" or re.match(r"rank \d: |$", message), message
    expected = {call for call in calls_of_the_module() if not CANNOT_FAIL.search(call)}
    expected = {call for call in expected if not FOR_THE_LOG.search(call)}
    assert len(expected) > 40 and expected - failed == {"ncclCommAbort"}
