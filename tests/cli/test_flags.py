"""Recipes, and the notes on flags that do nothing."""

import json
import warnings

import pytest

import canzona
from harness import canzona as command

SMALL = ("qwen3-30b-a3b", "--layout", "hf", "--layers", 1)


def options(*flags):
    return json.loads(command("plan", *SMALL, "--dp", 2, *flags).stdout)["options"]


def test_a_recipe_is_its_flags_and_explicit_ones_win(tmp_path):
    names = command("plan", "--help").stdout.split("--recipe ")[1].split()[0].split("|")
    assert "qwen3.8" in names
    for name in names:
        recipe, found = json.loads(canzona._planner.recipe(name)), options("--recipe", name.upper())
        assert (found["recipe"], found["settings"], found["split"]) == (
            name,
            recipe["settings"],
            recipe["split"],
        )
    found = options("--set", "ns_steps=6", "--split", "none", "--recipe", "qwen3.8")
    assert (found["split"], found["settings"]["ns_steps"], found["settings"]["scale"]) == (
        "none",
        6,
        "match_rms_adamw",
    )
    assert "qwen3.8" in command("plan", *SMALL, "--dp", 1, "--recipe", "qwen38", status=2).stderr

    path = tmp_path / "plan.json"
    command("plan", *SMALL, "--dp", 2, "--recipe", "qwen3.8", "-o", path)
    command("check", path, "--model", SMALL[0])
    shown = command("inspect", path).stdout
    assert "recipe qwen3.8" in shown and "model.layers.0.mlp.gate.weight" in shown


@pytest.mark.parametrize(
    ("flags", "idle", "cure"),
    [
        ("--dp 2 --alpha 0.5", "--alpha", "--strategy lb-asc"),
        ("--dp 2 --cost flops", "--cost", "--strategy lb-asc"),
        ("--dp 2 --share always", "--share", "--tp 2"),
        ("--dp 2 --split shards", "--split shards", "--tp 2"),
        ("--dp 2 --split qkv --layout hf", "--split qkv", None),
        ("--dp 2 --split all,gdn", "--split gdn", None),
        ("--dp 2 --dtype fp32 --gradient-dtype bf16", "--gradient-dtype", None),
        ("--dp 1 --collectives even", "--collectives", "--cp 2"),
        ("--dp 2 --set normalize_axis=longer", "--set normalize_axis", "--set normalize_rows=true"),
        ("--dp 2 --recipe moonlight --optimizer soap", "--recipe", None),
    ],
)
def test_a_flag_with_no_effect_gets_a_note(flags, idle, cure):
    def notes(text):
        lines = command("plan", "qwen3-0.6b", "--layers", 1, *text.split()).stderr.splitlines()
        return [line.partition(" has no effect")[0] for line in lines if "has no effect" in line]

    assert notes(flags) == [f"note: {idle}"]
    assert cure is None or notes(f"{flags} {cure}") == []


def test_a_tp_that_cuts_a_head_gets_a_note():
    def note(*flags):
        return command("plan", "qwen3-14b", "--layers", 1, "--dp", 1, *flags).stderr

    assert "--tp 16 does not divide the 40 heads" in note("--tp", 16)
    assert "--tp 5 does not divide the 8 heads" in note("--tp", 5, "--layout", "hf")
    assert "heads" not in note("--tp", 8) + note("--fsdp", 16)


def test_python_prints_no_notes(capfd):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        canzona.plan("qwen3-0.6b", layers=1, dp=1, alpha=0.5, split="gdn", collectives="even")
    assert capfd.readouterr() == ("", "")
