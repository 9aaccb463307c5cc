"""What the benchmarks share."""

import json
import os
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[2]
CANZONA = ROOT / "build/bin/canzona"
CANZONA_RUN = ROOT / "build/bin/canzona-run"
FREE_LINKS = json.dumps({"tp_bytes_per_second": 1e18, "latency_seconds": 1e-12})


def narrow_qwen3(divisor: int, layers: int) -> dict[str, Any]:
    """Qwen3-32B's config with every width divided, and a small vocabulary."""
    widths = {"hidden_size": 5120, "intermediate_size": 25600, "head_dim": 128}
    counts = {
        "num_attention_heads": 64,
        "num_key_value_heads": 8,
        "num_hidden_layers": layers,
        "vocab_size": 1024,
    }
    return {"model_type": "qwen3", **counts, **{key: width // divisor for key, width in widths.items()}}


def run(*command: object, env: dict[str, str] | None = None, timeout: float = 7200) -> str:
    words = [str(word) for word in command]
    done = subprocess.run(
        words,
        capture_output=True,
        text=True,
        timeout=timeout,
        env=os.environ | (env or {}),
        stdin=subprocess.DEVNULL,
    )
    if done.returncode != 0:
        sys.exit(f"{' '.join(words)} failed:\n{done.stderr[-3000:]}")
    return done.stdout


def launcher(ranks: int) -> list[str]:
    """The words that start a Python script on this many ranks, over loopback."""
    if ranks == 1:
        return [sys.executable]
    rendezvous = ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    return [
        "env",
        "GLOO_SOCKET_IFNAME=lo",
        sys.executable,
        "-m",
        "torch.distributed.run",
        f"--nproc-per-node={ranks}",
        *rendezvous,
    ]


def print_table(title: str, header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    """As Markdown."""
    cells = [[str(cell) for cell in row] for row in (header, ["---"] * len(header), *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = ["| " + " | ".join(c.ljust(w) for c, w in zip(row, widths, strict=True)) + " |" for row in cells]
    print("", title, "", *lines, sep="\n", flush=True)
