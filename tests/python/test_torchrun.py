"""Whole scripts on several ranks."""

import importlib
import json
import runpy
import sys
from pathlib import Path

import pytest
import torch.distributed as dist
from forks import fork

from harness import LONG, ROOT, torchrun


def test_a_collective_just_before_the_exit_does_not_abort_it():
    assert "terminate" not in torchrun(2, Path(__file__).with_name("late_collective.py")).stderr


def run_example(ranks, *arguments):
    """The long form uses the launcher. The short one forks, which saves importing transformers on every rank."""
    script = ROOT / "examples" / "train_qwen3.py"
    if LONG:
        return torchrun(ranks, script, *arguments)

    def one_rank():
        dist.init_process_group = dist.destroy_process_group = lambda *_: None  # the fork's stays
        sys.argv = [str(word) for word in (script, *arguments)]
        runpy.run_path(script, run_name="__main__")

    importlib.import_module("transformers.models.qwen3.modeling_qwen3")
    return fork(ranks, one_rank)


def test_the_example_trains_alike_on_every_topology(tmp_path):
    file = tmp_path / "losses.json"
    common = ["--steps", 25, "--losses", file, "--optimizer", "muon", *(["shampoo", "soap"] if LONG else [])]
    run_example(1, *common, "torch-muon")
    single = json.loads(file.read_text())
    assert single["muon"] == pytest.approx(single.pop("torch-muon"), rel=0.01)
    assert all(losses[-1] < 0.85 * losses[0] for losses in single.values())
    for ranks, flags in ((4 if LONG else 2, ["--tp", 2]), (2, ["--fsdp"])):
        file.unlink()
        run_example(ranks, *common, *flags)
        assert json.loads(file.read_text()) == {
            name: pytest.approx(losses, rel=0.01) for name, losses in single.items()
        }
