"""Megatron's `pretrain` with our optimizer, against the same with its own Muon."""

import sys

import on_cpu
import pytest
import runs
import stand_ins
import torch
from megatron.core import parallel_state
from megatron.core.models.gpt import GPTModel
from megatron.core.models.gpt.gpt_layer_specs import get_gpt_layer_local_spec
from megatron.core.models.hybrid.hybrid_model import HybridModel
from megatron.core.optimizer import OptimizerConfig
from megatron.core.pipeline_parallel import schedules
from megatron.core.tensor_parallel import ColumnParallelLinear
from runs import EP, GPT, MOE, OVERLAP, PP, TP, UNTIED, VPP, assert_tracks, pretrain
from small_gpt import long

BLOCKWISE, ZEROS = "--muon-tp-mode blockwise", "--log-num-zeros-in-grad"


def compare(ranks, flags, prepare=None, limits=runs.ROUNDING, **more):
    stock = pretrain(ranks, flags, ours=False, prepare=prepare, **more)
    assert_tracks(pretrain(ranks, flags, prepare=prepare, **more), stock, limits)
    return stock


def fused(example):
    on_cpu.fuse_gradient_accumulation()
    sys.argv.remove("--no-gradient-accumulation-fusion")


def deferred(example):
    """Among Transformer Engine's layers the head is the only local one, so Megatron lets all of those defer."""
    plain = ColumnParallelLinear.__init__

    def make(self, *arguments, config, **keywords):
        if keywords.get("grad_output_buffer") is None:
            config = on_cpu.changed(config, defer_embedding_wgrad_compute=False)
        plain(self, *arguments, config=config, **keywords)

    ColumnParallelLinear.__init__ = make
    fused(example)


def with_provider(example):
    def provider(config, **place):
        spec = get_gpt_layer_local_spec(normalization="RMSNorm")
        return GPTModel(config, spec, 128, 16, share_embeddings_and_output_weights=True, **place)

    plain = example.pretrain
    example.pretrain = lambda *arguments: plain(*arguments, model_provider=provider)


def edited(edit):
    """A `prepare` that gives each new model to `edit`."""

    def prepare(example):
        plain = HybridModel.__init__

        def make(self, *arguments, **keywords):
            plain(self, *arguments, **keywords)
            edit(self)

        HybridModel.__init__ = make

    return prepare


@edited
def partly_frozen(model):
    for name, parameter in model.named_parameters():
        parameter.requires_grad = "linear_proj" not in name and "input_layernorm" not in name
        parameter.use_muon = "linear_fc2" not in name


def delayed(example):
    """The flag itself asks for Transformer Engine, so the wrapper's config gets it later."""
    plain, backward, late = example.pretrain, schedules.backward_step, []

    def pretrain(config, *more):
        config.ddp.delay_wgrad_compute = runs.training.get_args().delay_wgrad_compute = True
        plain(config, *more)

    def backward_step(*arguments, **keywords):
        result = backward(*arguments, **keywords)
        for linear in late:
            linear.backward_dw()
        return result

    example.pretrain, schedules.backward_step = pretrain, backward_step
    edited(lambda model: late.extend(stand_ins.delay_weight_gradients(model)))(example)


def cut_sequences(example):
    def forward_step(batches, model):
        rank = parallel_state.get_context_parallel_rank()
        batch = {key: value.chunk(2, dim=1)[rank].contiguous() for key, value in next(batches).items()}
        losses = model(batch["tokens"], batch["places"], None, labels=batch["labels"])
        return losses, lambda losses: example.loss_of(batch["mask"], losses)

    example.forward_step = forward_step


@edited
def of_full_rank(model):
    """Where a factor's rank is not full, a change of 1e-7 moves the stock SOAP's weights by a tenth of their way."""
    OptimizerConfig.soap_eps = 1e-2
    for number, (name, parameter) in enumerate(model.named_parameters()):
        noise = torch.Generator().manual_seed(100 * number + torch.distributed.get_rank())
        if "linear_proj" in name:  # the only shard that is not square
            parameter.requires_grad = False
        elif ".linear_" in name:
            parameter.register_hook(lambda g, noise=noise: g + 0.02 * torch.randn(g.shape, generator=noise))


@pytest.mark.parametrize(
    ("ranks", "flags", "prepare"),
    [
        pytest.param(4, f"{TP} {OVERLAP} {ZEROS} --sequence-parallel --qk-layernorm", fused, id="dp2-tp2"),
        pytest.param(2, f"{PP} {OVERLAP} {GPT} --calculate-per-token-loss", with_provider, id="pp2"),
        pytest.param(2, f"{TP} {BLOCKWISE} {ZEROS} {UNTIED}", None, id="blockwise"),
        *(
            pytest.param(ranks, flags, prepare, id=name, marks=long)
            for name, ranks, flags, prepare in [
                ("pp2-dp2", 4, f"{PP} {OVERLAP} {ZEROS} --calculate-per-token-loss", None),
                (
                    "blockwise-experts",
                    4,
                    f"{EP} {TP} {OVERLAP} {BLOCKWISE} {ZEROS} --sequence-parallel",
                    None,
                ),
                ("blockwise-cuts-groups", 4, f"--tensor-model-parallel-size 4 {BLOCKWISE}", None),
                ("blockwise-heads", 2, f"{TP} {BLOCKWISE} --muon-split-qkv-per-head", None),
                ("delayed", 2, OVERLAP, delayed),
                ("lion", 4, f"{TP} {OVERLAP} --muon-scalar-optimizer lion", None),
                ("one-rank", 1, "", None),
                ("tp2-plain", 4, f"{TP} {UNTIED} --use-distributed-optimizer", None),
                ("tp4-cuts-groups", 4, "--tensor-model-parallel-size 4", None),
                ("pp2-plain", 4, f"{PP} --use-distributed-optimizer", None),
                ("pp2-tp2", 4, f"{PP} {TP} --sequence-parallel", fused),
                ("pp-before-dp", 4, f"{PP} {OVERLAP} --use-tp-pp-dp-mapping", None),
                ("virtual-stages", 4, f"{VPP} {OVERLAP}", fused),
                (
                    "layout",
                    4,
                    f"{PP} {OVERLAP} {GPT} --num-layers 4 --pipeline-model-parallel-layout E|ttt|t|L",
                    None,
                ),
                (
                    "uneven-stages",
                    2,
                    f"{PP} {GPT} --num-layers 3 --decoder-first-pipeline-num-layers 1",
                    None,
                ),
                (
                    "recompute",
                    2,
                    f"{OVERLAP} --recompute-granularity full --recompute-method uniform --recompute-num-layers 1",
                    None,
                ),
                (
                    "cp2-dp2",
                    4,
                    f"{OVERLAP} --context-parallel-size 2 --position-embedding-type learned_absolute",
                    cut_sequences,
                ),
                ("ep2", 4, f"{EP} {OVERLAP} --moe-shared-expert-intermediate-size 16", None),
                ("ep2-etp2", 4, f"{EP} {TP} --sequence-parallel", None),
                (
                    "ep2-tp2-etp1",
                    4,
                    f"{EP} {TP} {OVERLAP} --sequence-parallel --expert-tensor-parallel-size 1",
                    None,
                ),
                ("ep1-etp2", 4, f"{MOE} --expert-tensor-parallel-size 2", None),
                ("ep2-pp2", 4, f"{EP} {PP} --calculate-per-token-loss", None),
                ("multi-token", 4, f"{PP} {OVERLAP} {GPT} --mtp-num-layers 1", None),
                (
                    "no-split",
                    2,
                    f"{TP} --muon-no-split-qkv --muon-nesterov --muon-scale-mode shape_scaling --clip-grad 0",
                    None,
                ),
                (
                    "own-rates",
                    2,
                    "--decoupled-lr 1e-2 --decoupled-min-lr 1e-3 --qk-layernorm --apply-wd-to-qk-layernorm "
                    "--start-weight-decay 0.1 --end-weight-decay 0.5 --weight-decay-incr-style linear "
                    "--adam-beta2 0.9 --adam-eps 1e-6",
                    None,
                ),
                ("frozen", 4, f"{PP} {OVERLAP}", partly_frozen),
                ("empty-stage", 4, f"{PP} {OVERLAP} {GPT} --pipeline-model-parallel-layout Et|t||L", None),
                ("ep2-virtual", 4, f"{EP} {VPP} {OVERLAP} --no-align-grad-reduce", None),
                ("rerun", 2, f"{OVERLAP} --rerun-mode report_determinism_stats", None),
                ("mup", 2, "--use-mup --mup-base-hidden-size 16 --muon-scale-mode unit_rms_norm", None),
                ("output-gate", 2, f"{TP} --attention-output-gate", None),
                ("evaluation", 2, f"{OVERLAP} --eval-iters 1 --eval-interval 5 --log-params-norm", None),
                *(
                    (name, 1, f"--muon-coefficient-type {name} --muon-num-ns-steps 7", None)
                    for name in ("simple", "quintic", "polar_express", "cans", "aol")
                ),
            ]
        ),
    ],
)
def test_tracks_stock_muon(ranks, flags, prepare):
    stock = compare(ranks, flags, prepare)
    assert len(stock[0].norms) == runs.STEPS
    assert ZEROS not in flags or UNTIED not in flags or stock[0].zeros[0] > 1000  # the rows of unseen tokens


@pytest.mark.parametrize(
    ("ranks", "flags"),
    [
        pytest.param(2, "--muon-scalar-optimizer lion", id="lion"),
        pytest.param(4, f"{OVERLAP} {BLOCKWISE}", id="blockwise", marks=long),
    ],
)
def test_tracks_stock_adamuon(ranks, flags):
    compare(ranks, f"{TP} {flags} --optimizer adaptive_muon --muon-extra-scale-factor 0.2")


@pytest.mark.parametrize(("ranks", "flags"), [(2, ""), pytest.param(4, OVERLAP, id="dp2", marks=long)])
def test_tracks_stock_soap(ranks, flags):
    square = runs.MODEL.replace("--swiglu", "") + " --hidden-size 64 --ffn-hidden-size 128"
    compare(ranks, f"{TP} {flags} --optimizer soap", of_full_rank, base=square)


@long
def test_adam_stays_stock():
    flags = f"{OVERLAP} --optimizer adam"
    assert runs.differences(pretrain(2, flags), pretrain(2, flags, ours=False, prepare=plain_factory)) == (
        0,
        0,
        0,
    )


def plain_factory(example):
    runs.training.get_megatron_optimizer = on_cpu.optimizer.get_megatron_optimizer


@long
def test_biases_and_layer_norms():
    base = runs.MODEL.replace("--disable-bias-linear", "").replace("RMSNorm", "LayerNorm")
    # The keys' biases have no gradient but for rounding, which a large epsilon keeps Adam from amplifying.
    compare(4, f"{TP} --sequence-parallel --adam-eps 1e-5", base=base)


@pytest.mark.parametrize(
    "flags", [f"{TP} {OVERLAP}", pytest.param(f"{EP} {OVERLAP}", marks=long)], ids=["tp", "ep"]
)
def test_even_buckets_as_a_gpu_would_choose(flags):
    even = pretrain(4, flags, plan_options={"collectives": "even"})
    assert '"even": true' in even[0].plan
    assert_tracks(even, pretrain(4, flags, ours=False))


@long
def test_matrices_that_the_tp_group_updates_together():
    flags = f"{TP} {OVERLAP}"
    shared = pretrain(4, flags, plan_options={"share": "always"})
    assert '"runs": [' in shared[0].plan
    assert_tracks(shared, pretrain(4, flags, ours=False), runs.GRAM_ROUNDING)


@long
def test_deferred_gradient_of_the_head():
    """Megatron's own overlap reduces that gradient before it is complete, so its run goes without deferral."""
    flags = f"{PP} {OVERLAP} {GPT}"
    ours = pretrain(4, f"{flags} --defer-embedding-wgrad-compute", prepare=deferred)
    assert_tracks(ours, pretrain(4, flags, ours=False))


@long
def test_bf16():
    compare(4, f"{TP} {OVERLAP} --bf16 --muon-fp32-matmul-prec medium", fused, limits=(2e-2, 5e-2, 0.2))


@long
def test_bf16_gradients():
    flags = f"{OVERLAP} --bf16 --grad-reduce-in-bf16"
    ours = pretrain(2, flags)
    assert '"gradient_dtype": "bf16"' in ours[0].plan
    assert_tracks(ours, pretrain(2, flags, ours=False), (2e-2, 5e-2, 0.2))


@long
def test_quantised_weights():
    """A weight that rounds otherwise is off by a whole step of fp8. test_layers.py has the exact comparison."""
    compare(2, "--bf16", edited(stand_ins.quantize), limits=(2e-3, 2e-2, 0.4))


@pytest.mark.parametrize(
    ("flags", "name"),
    [
        ("--save-wgrads-interval 1 --save {}", "save_wgrads_interval"),
        pytest.param("--optimizer lion", "optimizer", marks=long),
        pytest.param(f"{GPT} --mtp-num-layers 1 --mtp-detach-heads", "mtp_detach_heads", marks=long),
    ],
)
def test_refuses_flags_by_name(tmp_path, flags, name):
    with pytest.raises(AssertionError, match=rf"cannot honour these options of Megatron:\n.*{name}"):
        pretrain(1, f"{flags.format(tmp_path)} --save-interval 100")


def test_refuses_a_layout_that_a_model_declares_for_itself():
    from megatron.core.transformer.qkv_layout import QKVLayout  # not in 0.16.1

    @edited
    def declare(model):
        model.decoder.layers[1].mlp.linear_fc1.weight.qkv_layout = QKVLayout(1, (48, 48), (48, 48))

    with pytest.raises(AssertionError, match=r"linear_fc1\.weight. declares a qkv_layout"):
        pretrain(1, "", prepare=declare)
