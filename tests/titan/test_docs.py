"""Follows docs/torchtitan.md, and so runs the example. The debug run that both start from is made tiny."""

import re
import shlex
import sys

import pytest

pytest.importorskip("torchtitan", reason="torchtitan needs Python 3.11")

import torch.distributed as dist

from harness import ROOT
from titan import on_cpu
from titan.runs import on_mesh

# isort: split
from torchtitan import train
from torchtitan.models.llama3 import config_registry

PAGE = (ROOT / "docs" / "torchtitan.md").read_text()


def blocks(language):
    return re.findall(f"```{language}\n(.*?)```", PAGE, re.DOTALL)


def test_the_commands_train_and_resume(tmp_path, monkeypatch):
    def run_main(arguments):
        steps, train_step = [], train.Trainer.train_step

        def noted_step(trainer, batches):
            muon = next(g for g in trainer.optimizers.optimizers[0].param_groups if g["optimizer"] == "muon")
            steps.append((trainer.step, muon["initial_lr"]))
            train_step(trainer, batches)

        train.Trainer.train_step = noted_step
        dist.destroy_process_group = lambda: None  # the fork has made it, and needs it afterwards
        sys.argv = ["train", *arguments]
        train.main()
        return steps

    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT / "examples")
    monkeypatch.setattr(config_registry, "llama3_debugmodel", on_cpu.tiny_config)
    for command, expected in zip(blocks("sh"), ([1, 2, 3], [4, 5]), strict=True):
        launcher, arguments = command.replace("\\\n", "").split(" -m torchtitan.train ")
        ranks = int(launcher.removeprefix("torchrun --standalone --nproc-per-node "))
        results = on_mesh({"fsdp": ranks}, lambda arguments=arguments: run_main(shlex.split(arguments)))
        assert results == [[(step, 0.01) for step in expected]] * ranks


def test_the_configs_train(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(config_registry, "llama3_debugmodel", lambda: on_cpu.tiny_config(on_cpu.deepseek))
    page = {}
    exec("\n".join(blocks("python")), page)

    def settings_after_a_step(optimizer):
        config = page["my_run"]()
        config.optimizer, config.training.steps = optimizer or config.optimizer, 1
        trainer = config.build()
        trainer.train()
        return {
            name.removeprefix("layers.1.moe."): (group["optimizer"], group["initial_lr"])
            for group in trainer.optimizers.optimizers[0].param_groups
            for name in group["param_names"]
        }

    [(plain, grouped)] = on_mesh({}, lambda: [*map(settings_after_a_step, (None, page["optimizer"]))])
    router, experts = "router.gate.weight", "routed_experts.inner_experts.w1_EFD"
    assert plain[router] == plain[experts] == ("muon", 0.02)
    assert plain["lm_head.weight"] == grouped[router] == ("adamw", 8e-4)
    assert grouped[experts] == ("muon", 0.01)
