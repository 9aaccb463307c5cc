"""Ranks that die or hang, and saves that are cut short."""

import random
import re
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import BUILD, CANZONA_RUN, SABOTEUR, deadlines, mpirun

PHASES = ["start", "backward", "reduce", "norm", "adamw", "pack", "update", "apply", "gather", "save", "load"]
MODEL = [{"name": "embed", "shape": [40, 8], "tp_dim": 0}] + [
    {"name": f"w{i}", "shape": [16, 8], "tp_dim": 0} for i in range(8)
]


@pytest.mark.parametrize("fault", ["kill", "stall"])
def test_the_other_ranks_end_with_an_error(planned, tmp_path, fault):
    plan = planned("--dp 2 --tp 2 --micro-group-cap 512 --bucket-size 128", MODEL)

    def attempt(phase):
        for seconds in deadlines(1):
            command = [BUILD / "tests" / "victim", plan.path, tmp_path / phase, phase, fault, seconds]
            # --enable-recovery keeps the launcher from ending the others itself
            output = mpirun(4, *command, launcher_flags=["--enable-recovery"], status=None).stdout
            if output.startswith("trapped"):
                return output
        return output

    with ThreadPoolExecutor(3) as pool:
        for phase, output in zip(PHASES, pool.map(attempt, PHASES), strict=True):
            failures = re.findall(
                r"status 4: rank (\d): .+ failed: rank (\d) did not answer within \d+ s", output
            )
            assert "trapped" in output, f"{phase}: {output}"
            assert sorted(rank for rank, _ in failures) == ["0", "1", "2"], f"{phase}: {output}"
            assert "3" in {late for _, late in failures}, f"{phase}: {output}"


def sabotaged(plan, folder, sabotage, *flags):
    variables = [
        *SABOTEUR,
        f"SABOTAGE={sabotage}",
        f"SABOTAGE_FOLDER={folder}",
    ]
    command = ["env", *variables, CANZONA_RUN, plan.path, "--steps", 1, *flags]
    return mpirun(
        plan.summary["gpus"], *command, launcher_flags=["--mca", "odls_base_sigkill_timeout", 0], status=None
    )


def sabotaged_save(plan, folder, sabotage, *flags):
    """Takes one more step from the checkpoint, and saves over it."""
    return sabotaged(plan, folder, sabotage, "--load", folder, "--save", folder, *flags)


def saved_steps(plan, folder):
    return int(re.search(r"after (\d+) steps", plan.verify("--load", folder, "--steps", 0))[1])


def test_a_kill_at_any_point_of_a_save_leaves_a_checkpoint(planned, tmp_path):
    pair, single, folder = planned("--dp 2", MODEL), planned("--dp 1", MODEL), tmp_path / "saved"
    pair.run("--steps", 1, "--save", folder)
    rng, steps, outcomes = random.Random(0), 1, []
    while len(outcomes) < 50:
        rank = rng.choice([0, 0, 0, 1])
        killed = (
            sabotaged_save(pair, folder, f"kill {rank} {rng.randint(1, 14 if rank else 36)}").returncode != 0
        )
        before, steps = steps, saved_steps(single, folder)
        assert steps - before in ((0, 1) if killed else (1,))
        outcomes += [steps - before] if killed else []
    assert set(outcomes) == {0, 1}  # kills fell both before and after the new checkpoint became visible
    pair.run("--load", folder, "--save", folder)
    assert len([*folder.iterdir()]) == 2


@pytest.mark.parametrize("sabotage", ["full 0 1", "full 0 5", "full 1 5", "full 0 15"])
def test_a_full_disk_fails_the_save_and_keeps_the_last_checkpoint(planned, tmp_path, sabotage):
    pair, folder = planned("--dp 2", MODEL), tmp_path / "saved"
    pair.run("--steps", 1, "--save", folder)
    done = sabotaged_save(pair, folder, sabotage)
    assert done.returncode == 2
    assert "No space left on device" in done.stderr
    assert saved_steps(pair, folder) == 1
    assert sorted(path.name for path in folder.iterdir()) == ["canzona-state-000001", "checkpoint.json"]


def test_a_failed_sync_after_the_rename_is_no_good_save_and_keeps_both_generations(planned, tmp_path):
    pair, folder = planned("--dp 2", MODEL), tmp_path / "saved"
    pair.run("--steps", 1, "--save", folder)
    done = sabotaged_save(pair, folder, "unsynced 0")
    assert done.returncode == 2 and "may not survive a crash" in done.stderr
    assert len([*folder.glob("canzona-state-*")]) == 2 and saved_steps(pair, folder) == 2


def test_a_slow_disk_is_not_taken_for_a_dead_rank(planned, tmp_path):
    pair, folder = planned("--dp 2", MODEL), tmp_path / "saved"
    pair.run("--steps", 1, "--save", folder)
    started = time.monotonic()
    assert sabotaged_save(pair, folder, "slow 0", "--timeout", 3).returncode == 0
    assert time.monotonic() - started > 16, "the disk was not slowed"
    assert saved_steps(pair, folder) == 2


def test_a_save_syncs_new_folders_and_a_load_reads_only_the_files_that_it_needs(planned, tmp_path):
    plan, folder = planned("--dp 4", MODEL), tmp_path / "new" / "saved"
    synced = re.findall(r"sync by 0: (.*)", sabotaged(plan, tmp_path, "watch", "--save", folder).stdout)
    assert {str(tmp_path), str(folder.parent), str(folder)} <= set(synced)
    read = re.findall(
        r"read by (\d): .*rank-0*(\d)", sabotaged(plan, tmp_path, "watch", "--load", folder).stdout
    )
    assert set(read) == {(rank, rank) for rank in "0123"}


@pytest.mark.parametrize("optimizer", ["shampoo", "soap"])
def test_fewer_threads_than_were_asked_for(planned, optimizer):
    plan = planned(f"--dp 1 --optimizer {optimizer}", [{"name": "w", "shape": [400, 300]}])
    plan.run("--threads", 2, "--steps", 2, env={"OMP_THREAD_LIMIT": "1", "OMP_NUM_THREADS": "2"}, timeout=60)


def test_the_log_has_the_rank_the_hash_the_versions_and_the_memory(planned):
    plan = planned("--dp 2", MODEL)
    lines = [line for line in plan.run("--verbose", "--steps", 1).stderr.splitlines() if "rank 1: " in line]
    assert all(word in "".join(lines) for word in (plan.summary["hash"], "oneDNN", "state"))
