"""Runs clang-tidy, on all cores, on every C and C++ source of ours that a build folder has compiled.

Usage: tidy.py BUILD CACHE. A file that passed is skipped until it, a header, its flags or the checks change.
"""

import functools
import hashlib
import json
import os
import re
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from warnings_of import object_of

ROOT = Path(__file__).resolve().parents[2]
FOLDERS = [ROOT / name for name in ("schemas", "planner", "runtime", "tools", "tests", "examples")]


def output_of(*command: str | Path) -> str:
    return subprocess.check_output(command, text=True).strip()


def inputs_by_object(build: Path) -> dict[str, list[Path]]:
    """The files that the compiler read, as Ninja has recorded them."""
    records = (record.splitlines() for record in output_of("ninja", "-C", build, "-t", "deps").split("\n\n"))
    return {
        head.partition(":")[0]: [build / line.strip() for line in lines]
        for head, *lines in filter(None, records)
        if head.endswith("(VALID)")
    }


@functools.cache
def digest_of(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


def sources_of(entry: dict[str, str]) -> list[dict[str, str]]:
    """An entry for each of a unit's sources. They are checked apart, so each must include what it needs."""
    unit = entry["file"]
    if Path(unit).parent.name != "Unity":
        return [entry]
    files = re.findall(r'#include "(.*)"', Path(unit).read_text())
    return [entry | {"file": file, "command": entry["command"].replace(unit, file)} for file in files]


def main(build: Path, cache: Path) -> int:
    commands: dict[str, dict[str, str]] = {}  # one for each file, though some are compiled twice
    units = json.loads((build / "compile_commands.json").read_text())
    for entry in (source for unit in units for source in sources_of(unit)):
        path = Path(entry["file"]).resolve()
        if path.suffix != ".cu" and any(path.is_relative_to(folder) for folder in FOLDERS):
            commands.setdefault(entry["file"], entry)
    # Clang parses with its own headers, and takes only those that it lacks, such as omp.h, from GCC.
    gcc_headers = output_of("g++", "-print-file-name=include")
    extra = [
        "-Wno-unknown-warning-option",
        "-Wno-error",
        "-D__malloc__(...)=__malloc__",
        f"-idirafter{gcc_headers}",
    ]
    checks = [output_of("clang-tidy", "--version"), digest_of(ROOT / ".clang-tidy"), *extra]
    inputs = inputs_by_object(build)
    cache.mkdir(parents=True, exist_ok=True)

    def stamp_of(entry: dict[str, str]) -> Path | None:
        if (read := inputs.get(object_of(entry))) is None:
            return None
        read = [path for path in read if path.suffix not in (".cpp", ".cxx")] + [Path(entry["file"])]
        key = [*checks, entry["command"].replace(str(ROOT), ""), *sorted(map(digest_of, read))]
        return cache / hashlib.sha256(json.dumps(key).encode()).hexdigest()

    with tempfile.TemporaryDirectory() as database, ThreadPoolExecutor(os.cpu_count()) as pool:
        (Path(database) / "compile_commands.json").write_text(json.dumps([*commands.values()]))

        def tidy(file: str) -> bool:
            if (stamp := stamp_of(commands[file])) and stamp.exists():
                return True
            command = [
                "clang-tidy",
                "--quiet",
                "-p",
                database,
                *(f"--extra-arg={word}" for word in extra),
                file,
            ]
            done = subprocess.run(command, capture_output=True, text=True)
            if done.returncode != 0:
                print(done.stdout or done.stderr, flush=True)
            elif stamp:
                stamp.touch()
            return done.returncode == 0

        passed = [*pool.map(tidy, commands)]
    print(f"clang-tidy: {sum(passed)} of {len(passed)} files are clean")
    return 0 if passed and all(passed) else 1


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1]), Path(sys.argv[2])))
