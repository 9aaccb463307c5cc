"""Fails if a compiler has warned of anything in a build folder. Usage: warnings_of.py BUILD."""

import json
import shlex
import sys
from pathlib import Path


def object_of(entry: dict[str, str]) -> str:
    """Of an entry of compile_commands.json, from the build folder."""
    words = shlex.split(entry["command"])
    return words[words.index("-o") + 1]


def main(build: Path) -> int:
    entries = json.loads((build / "compile_commands.json").read_text())
    files = [build / f"{object_of(entry)}.warnings" for entry in entries]  # cmake/compile.sh writes them
    said = [text for file in files if "warning" in (text := file.read_text(errors="replace"))]
    print(*said, f"{len(files) - len(said)} of {len(files)} objects compiled without a warning", sep="\n")
    return 1 if said else 0


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1])))
