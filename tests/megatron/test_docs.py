"""Runs the code blocks of docs/megatron.md, and the example as a script."""

import os
import re
import runpy
import shlex

import pytest
import torch
from forks import fork
from megatron.core.pipeline_parallel import get_forward_backward_func
from small_gpt import gpt, long, loss, start

import canzona.megatron
from harness import ROOT
from harness import canzona as command

BLOCKS = re.findall(r"```\w+\n(.*?)```", (ROOT / "docs" / "megatron.md").read_text(), re.DOTALL)
INSTALL, TORCHRUN, OFFLOAD, PLAN, INSTALL_PLAN, LOOP, CHECKPOINT = BLOCKS


@pytest.mark.parametrize("with_plan", [False, pytest.param(True, marks=long)])
def test_pretrain(tmp_path, with_plan):
    import runs  # which skips the test if there is no megatron.training

    words = shlex.split(TORCHRUN.replace("\\\n", ""))
    at = words.index("--nproc-per-node")
    ranks, script, flags = int(words[at + 1]), ROOT / words[at + 2], words[at + 3 :]
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    command(*shlex.split(PLAN)[1:], cwd=tmp_path)

    def body():
        os.chdir(tmp_path)
        run = runs.enter([str(script), *flags])
        if with_plan:
            exec(INSTALL + INSTALL_PLAN, {})
            runs.load_example().main()
        else:
            runpy.run_path(str(script), run_name="__main__")
        assert run.optimizer.startswith("canzona")
        assert (run.plan == canzona.Plan.load("plan.json").text) == with_plan
        assert len(run.losses) == 4 and run.losses[-1] < run.losses[0]

    fork(ranks, body)


def test_core_alone(tmp_path):
    def body():
        start()
        model, losses = gpt(), []

        def forward_step(_, chunk):
            losses.append(loss(chunk, torch.distributed.get_rank()))
            return losses[-1], lambda mean: (mean.clone(), {})

        def forward_backward(chunk):
            sizes = {"num_microbatches": 2, "seq_length": 8, "micro_batch_size": 2}
            get_forward_backward_func()(
                forward_step_func=forward_step, data_iterator=None, model=chunk, **sizes
            )

        names = {"canzona": canzona, "model": model, "steps": 3, "forward_backward": forward_backward}
        names["folder"] = tmp_path
        exec(LOOP + OFFLOAD + CHECKPOINT, names)
        assert names["updated"] and losses[-1] < losses[0] - 0.1

    fork(2, body)
