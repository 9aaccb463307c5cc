"""Runs every suite of tests that has not yet passed, in build/, on the very same files.

Remove build/passed to run them all.
"""

import functools
import hashlib
import os
import subprocess
import sys
import sysconfig
from fnmatch import fnmatchcase
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
PASSED = ROOT / "build" / "passed"
CORES = str(len(os.sched_getaffinity(0)))
NATIVE = ("ctest",)
# ctest runs those of tests/cuda.
FOLDERS = sorted({path.relative_to(ROOT).parts[1] for path in ROOT.glob("tests/*/**/test_*.py")} - {"cuda"})
SUITES = (*NATIVE, *FOLDERS)
WITH_TORCH = ("megatron", "packaging", "planner", "python", "titan")

# The suites that a file can affect, by the first pattern that matches it. Any other file affects them all.
READERS: list[tuple[str, tuple[str, ...]]] = [
    ("examples/* runtime/include/* tests/python/forks.py tests/python/plain.py", SUITES),
    ("*.cpp *.h *.cu", ()),  # they count through what is built from them
    ("docs/megatron.md", ("megatron",)),
    ("docs/torchtitan.md", ("titan",)),
    ("docs/errors.md", ("cli",)),
    ("docs/pytorch*.md README.md", ("packaging", "python")),
    ("tools/benchmarks/roots.py tools/benchmarks/common.py", ("python",)),
    ("docs/* tools/benchmarks/*", ()),
    ("runtime/python/canzona/megatron/*", ("megatron", "packaging")),
    ("runtime/python/canzona/check/*", ("python", "packaging", *NATIVE)),
    ("runtime/python/canzona/torchtitan.py", ("titan", "packaging")),
    ("runtime/python/canzona/torch/* runtime/python/canzona/transformers.py", WITH_TORCH),
    ("runtime/python/* build/python/*", (*WITH_TORCH, "cli")),
    ("build/tests/cuda/* build/tests/*-test", NATIVE),
    # tests/cli checks this table against what the tests import.
    ("tests/cuda/*", (*NATIVE, "cli")),
    ("build/lib/libcanzona_cuda.so", (*NATIVE, "packaging")),
    ("build/bin/canzona-run build/lib/libcanzona-mpi.so*", (*NATIVE, "packaging", "runtime")),
    *((f"tests/{folder}/*", (folder, "cli")) for folder in FOLDERS),
]


def readers_of(name: str) -> tuple[str, ...]:
    found = (suites for patterns, suites in READERS if any(fnmatchcase(name, p) for p in patterns.split()))
    return next(found, SUITES)


@functools.cache
def inputs() -> dict[str, str]:
    """The digest of every file of the checkout, and of every program and library that is built."""
    listing = ["git", "ls-files", "-z", "--cached", "--others", "--exclude-standard"]
    names = subprocess.run(listing, cwd=ROOT, capture_output=True, text=True).stdout.split("\0")
    built = [
        path for folder in ("bin", "lib", "python", "tests") for path in (ROOT / "build" / folder).rglob("*")
    ]
    paths = [*(ROOT / name for name in names), *(path for path in built if os.access(path, os.X_OK))]
    return {
        str(path.relative_to(ROOT)): hashlib.sha256(path.read_bytes()).hexdigest()
        for path in sorted(paths)
        if path.is_file()
    }


@functools.cache
def surroundings() -> list[object]:
    switches = [item for item in os.environ.items() if item[0].startswith(("CANZONA_", "CUDA_", "PYTEST_"))]
    packages = [path.name for path in Path(sysconfig.get_path("purelib")).glob("*.dist-info")]
    return [sys.executable, sorted(switches), sorted(packages), sorted(Path("/dev").glob("nvidia*"))]


def key_of(suite: str) -> str:
    files = [item for item in inputs().items() if suite in readers_of(item[0])]
    return hashlib.sha256(repr([surroundings(), files]).encode()).hexdigest()


def has_passed(suite: str) -> bool:
    stamp, in_git = PASSED / suite, "CMakeLists.txt" in inputs()
    return in_git and stamp.exists() and stamp.read_text() == key_of(suite)


def run(suites: list[str], *command: str) -> None:
    if not suites:
        return
    if status := subprocess.run(command, cwd=ROOT).returncode:
        sys.exit(status)
    PASSED.mkdir(exist_ok=True)
    for suite in suites:
        (PASSED / suite).write_text(key_of(suite))


def main() -> None:
    due = [suite for suite in SUITES if not has_passed(suite)]
    if unchanged := [suite for suite in SUITES if suite not in due]:
        print(
            f"Unchanged since they passed: {', '.join(unchanged)}. Remove build/passed to run them again.",
            flush=True,
        )
    native, folders = ([suite for suite in due if suite in kind] for kind in (NATIVE, FOLDERS))
    run(
        native, "ctest", "--test-dir", "build", "--output-on-failure", "--no-tests=error", "--parallel", CORES
    )
    run(
        folders,
        "pytest",
        "-q",
        "-n",
        CORES,
        "--dist",
        "worksteal",
        *(f"tests/{folder}" for folder in folders),
    )


if __name__ == "__main__":
    main()
