"""Runs the example under Megatron's real `pretrain`, with its own Muon or with ours."""

import importlib
import importlib.util
import io
import os
import re
import sys
from dataclasses import dataclass, field

import on_cpu
import pytest
import torch
from forks import fork

import canzona.megatron
from harness import LONG, ROOT

if importlib.util.find_spec("megatron.training") is None:
    pytest.skip("this megatron-core has no megatron.training", allow_module_level=True)

import emerging_optimizers.soap  # noqa: F401 (once, and not in each rank)
from megatron.training import training

EXAMPLE = ROOT / "examples" / "pretrain_megatron.py"
ROUNDING = (1e-5, 1e-5, 2e-4)  # in the order of `differences`
GRAM_ROUNDING = (1e-5, 1e-4, 1e-3)  # matrices that are shared take the Gram iteration
STEPS = 20 if LONG else 4

TP, PP = "--tensor-model-parallel-size 2", "--pipeline-model-parallel-size 2"
VPP = f"{PP} --num-layers 4 --num-layers-per-virtual-pipeline-stage 1"
DISTRIBUTED = "--use-distributed-optimizer"
OVERLAP = f"{DISTRIBUTED} --overlap-grad-reduce --overlap-param-gather --ddp-bucket-size 3000"
MOE = "--num-experts 4 --moe-router-topk 2 --moe-ffn-hidden-size 24 --moe-token-dispatcher-type alltoall"
EP = f"{MOE} --expert-model-parallel-size 2"
UNTIED = "--untie-embeddings-and-output-weights"
MODEL = f"""--num-layers 2 --hidden-size 32 --ffn-hidden-size 48 --num-attention-heads 4 --group-query-attention
--num-query-groups 2 --swiglu --normalization RMSNorm --position-embedding-type rope --disable-bias-linear
--seq-length 16 --max-position-embeddings 16 --tokenizer-type NullTokenizer --vocab-size 100
--micro-batch-size 2 --global-batch-size 8 --train-iters {STEPS} --eval-iters 0 --eval-interval 1000 --log-interval 1
--optimizer muon --muon-fp32-matmul-prec high --lr 3e-3 --min-lr 3e-4 --lr-decay-style cosine --lr-warmup-iters 2
--weight-decay 0.1 --clip-grad 0.8 --muon-tp-mode duplicated"""
GPT = "--gpt"  # our own flag, for GPTModel in place of HybridModel
CPU = """--transformer-impl local --use-cpu-initialization --distributed-backend gloo --attention-dropout 0
--hidden-dropout 0 --no-masked-softmax-fusion --no-bias-swiglu-fusion --no-bias-gelu-fusion --no-bias-dropout-fusion
--no-rope-fusion --no-persist-layer-norm --no-gradient-accumulation-fusion --num-workers 0 --no-load-rng --no-save-rng
--no-one-logger --rerun-mode disabled"""


@dataclass
class Run:
    """What one rank saw."""

    losses: list = field(default_factory=list)
    norms: list = field(default_factory=list)
    zeros: list = field(default_factory=list)
    first: dict = field(default_factory=dict)  # the weights before the first step
    last: dict = field(default_factory=dict)
    optimizer: str = ""
    plan: str = ""


def load_example():
    spec = importlib.util.spec_from_file_location("pretrain_megatron", EXAMPLE)
    example = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(example)
    return example


def weights_of(model):
    for chunk in model:
        if chunk.ddp_config.overlap_param_gather:
            chunk.start_param_sync(force_sync=True)
    return {
        f"{i}.{name}": p.detach().float().numpy().copy()
        for i, chunk in enumerate(model)
        for name, p in chunk.named_parameters()
    }


def record():
    run, plain_step, plain_decide = Run(), training.train_step, training.checkpoint_and_decide_exit

    def train_step(forward, data, model, optimizer, *more, **keywords):
        run.first = run.first or weights_of(model)
        run.optimizer = type(optimizer).__module__
        run.plan = optimizer.plan.text if hasattr(optimizer, "plan") else ""
        result = plain_step(forward, data, model, optimizer, *more, **keywords)
        run.losses += [float(loss) for key, loss in result[0].items() if key == "lm loss"]
        run.norms.append(float(result[5]))
        run.zeros.append(result[6])
        return result

    def decide(model, optimizer, scheduler, iteration, *more, **keywords):
        ends = plain_decide(model, optimizer, scheduler, iteration, *more, **keywords)
        if ends or iteration == training.get_args().train_iters:
            run.last = weights_of(model)
        return ends

    training.train_step, training.checkpoint_and_decide_exit = train_step, decide
    return run


def enter(command):
    """Makes this rank look like a script that was started with this command."""
    sys.stdout = io.StringIO()  # Megatron prints pages
    sys.argv = [command[0], *CPU.split(), *command[1:]]
    os.environ["CUDA_DEVICE_MAX_CONNECTIONS"] = "1"
    on_cpu.patch_training()
    return record()


def with_pattern(flags):
    """Gives a HybridModel the layers and virtual stages that these flags would give a GPTModel."""
    if GPT in flags:
        return flags.replace(GPT, "")
    virtual, layers = (
        "--num-layers-per-virtual-pipeline-stage 1",
        int(re.findall(r"--num-layers (\d+)", flags)[-1]),
    )
    pattern = ("|" if virtual in flags else "").join(["*E" if "--num-experts" in flags else "*-"] * layers)
    return f"{flags.replace(virtual, '')} --num-layers {2 * layers} --hybrid-layer-pattern {pattern}"


def pretrain(ranks, flags, ours=True, prepare=None, base=MODEL, **options):
    """`prepare(example)` runs first on each rank. `options` go to install()."""

    def body():
        run, example = enter([str(EXAMPLE), *with_pattern(f"{base} {flags}").split()]), load_example()
        if ours:
            canzona.megatron.install(**options)
        else:
            training.get_megatron_optimizer = on_cpu.enable_stock_muon()
        if prepare:
            prepare(example)
        try:
            example.main()
        except SystemExit as end:  # --exit-interval
            assert not end.code
        is_ours = ours and "--optimizer adam" not in flags
        assert not run.norms or run.optimizer.startswith("canzona" if is_ours else "megatron")
        return run

    return fork(ranks, body, timeout=120)


def differences(ours, stock):
    """The largest of any rank: in the loss, the gradient norm, and a tensor relative to how far it has moved."""
    loss = norm = weight = 0.0
    for mine, theirs in zip(ours, stock, strict=True):
        assert mine.norms and mine.last.keys() == theirs.last.keys() != set()
        tail = slice(-len(mine.norms), None)
        loss = max([loss, *(abs(a - b) for a, b in zip(mine.losses, theirs.losses[tail], strict=True))])
        norm = max([norm, *(abs(a / b - 1) for a, b in zip(mine.norms, theirs.norms[tail], strict=True))])
        assert torch.tensor(mine.norms + mine.losses).isfinite().all()
        for name, values in theirs.last.items():
            moved = torch.tensor(values - theirs.first[name]).norm()
            error = torch.tensor(mine.last[name] - values).norm()
            assert error.isfinite()
            weight = max(weight, float(error / moved) if error else 0.0)
    return loss, norm, weight


def assert_tracks(ours, stock, limits=ROUNDING):
    found = differences(ours, stock)
    assert all(
        mine.zeros == theirs.zeros[-len(mine.zeros) :] for mine, theirs in zip(ours, stock, strict=True)
    )
    print(
        f"\ndifferences in {os.environ.get('PYTEST_CURRENT_TEST')}:",
        "loss {:.1e}, gradient norm {:.1e}, weights {:.1e}".format(*found),
    )
    assert all(value < limit for value, limit in zip(found, limits, strict=True)), found
