"""Each rule of the stand-ins fires."""

import pytest
from emulation import BROKEN_RULE, PROGRAMS, launch

RULES = {
    "host-read": "host code touched device memory",
    "copy-direction": "do not match the direction",
    "kernel-host-pointer": "is a host pointer",
    "kernel-overrun": "not inside a live allocation",
    "kernel-after-free": "not inside a live allocation",
    "kernel-threads": "of 128 threads",
    "kernel-not-loaded": "was not loaded",
    "race": "race: no event orders cudaMemsetAsync and cudaMemcpyAsync",
    "unrecorded-event": "never been recorded",
    "destroyed-stream": "not a live stream",
    "second-context": "one context too many",
    "wrong-gpu": "of GPU 0 was used while GPU 1 is current",
    "query-in-capture": "graph capture",
    "leak": "never destroyed",
    "gemm-leading": "leading dimension of A is 3",
    "gemm-extent": "not inside a live allocation",
    "gemm-alias": "overlaps an input",
    "gemm-batch": "results of a batch overlap",
    "gemm-workspace": "no workspace",
    "solver-workspace": "the workspace has",
    "nccl-host-pointer": "is a host pointer",
    "nccl-counts": "mismatch: ncclAllReduce",
    "nccl-roots": "mismatch: ncclBroadcast",
    "nccl-fused": "several roots is fused",
    "nccl-order": "launch order",
    "nccl-in-place": "not in place",
    "nccl-unpaired": "rank 1 never answers ncclSend",
    "nccl-crossed": "deadlock",
    "nccl-two-streams": "no event orders two NCCL calls",
    "nccl-late-launch": "race: no event orders cudaMemsetAsync and an NCCL call (a sum)",
    "nccl-early-event": "cudaEventRecord was added to a stream while an NCCL call on it is in progress",
    "nccl-early-call": "its last call is in progress",
    "nccl-lone-abort": "ncclCommAbort may wait for ever",
    "nccl-destroy": "without ncclCommFinalize",
    "nccl-freed-result": "NCCL has yet to write to",
}
SWITCHES = {
    "wrong-gpu": {"contexts": 2},
    "nccl-unpaired": {"patience": 0.1},
    "nccl-crossed": {"patience": 0.1},
}


def misuse(name, **options):
    return launch(2 if name.startswith("nccl") else 0, PROGRAMS / "cuda-misuse", name, **options)


@pytest.mark.parametrize("name", RULES)
def test_a_broken_rule_ends_the_process(name):
    assert RULES[name] in misuse(name, status=BROKEN_RULE, switches=SWITCHES.get(name)).stderr


def test_fresh_memory_is_poisoned():
    assert misuse("fresh-memory").stdout.count("nan") == 2


def test_streams_run_late_and_in_an_order_that_the_seed_decides():
    def outcomes():
        return [misuse("order", switches={"seed": seed}).stdout for seed in range(8)]

    first = outcomes()
    assert set(first) == {"before: 0 0\nafter: -nan 0\n", "before: 0 0\nafter: -nan -nan\n"}
    assert outcomes() == first


def test_only_the_root_gets_the_sum():
    assert sorted(misuse("nccl-reduce").stdout.splitlines()) == ["rank 0 holds 3 21", "rank 1 holds 2 11"]
