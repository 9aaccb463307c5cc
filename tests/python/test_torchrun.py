"""PyTorch under its own launcher."""

import json
import sys
from pathlib import Path

import pytest

from harness import LONG, ROOT, run, torchrun


def test_a_collective_just_before_the_exit_does_not_abort_it():
    assert "terminate" not in torchrun(2, Path(__file__).with_name("late_collective.py")).stderr


def test_the_example_trains_alike_on_every_topology(tmp_path):
    script, file = ROOT / "examples" / "train_qwen3.py", tmp_path / "losses.json"
    common = ["--steps", 25, "--losses", file, "--optimizer", "muon", *(["shampoo", "soap"] if LONG else [])]
    run(sys.executable, script, *common, "torch-muon", timeout=300, env={"OMP_NUM_THREADS": "1"})
    single = json.loads(file.read_text())
    assert single["muon"] == pytest.approx(single.pop("torch-muon"), rel=0.01)
    assert all(losses[-1] < 0.85 * losses[0] for losses in single.values())
    for ranks, flags in ((4 if LONG else 2, ["--tp", 2]), (2, ["--fsdp"])):
        file.unlink()
        torchrun(ranks, script, *common, *flags)
        assert json.loads(file.read_text()) == {
            name: pytest.approx(losses, rel=0.01) for name, losses in single.items()
        }
