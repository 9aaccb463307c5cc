"""Runs that stop halfway and go on from a checkpoint, under Megatron's `pretrain`."""

import megatron.core
import pytest
import small_gpt
import torch
from runs import (
    DISTRIBUTED,
    EP,
    GPT,
    GRAM_ROUNDING,
    MOE,
    OVERLAP,
    PP,
    STEPS,
    TP,
    UNTIED,
    VPP,
    assert_tracks,
    differences,
    pretrain,
)
from small_gpt import long

pytestmark = pytest.mark.filterwarnings("ignore:torch.distributed is")

RESHARDABLE = f"{DISTRIBUTED} --dist-ckpt-optim-fully-reshardable"
TORCH = "--ckpt-format torch"
HALF = STEPS // 2


def saving(folder):
    return f"--save {folder} --save-interval {HALF}"


def halfway(folder):
    return f"--load {folder} --ckpt-step {HALF}"


def tensors_in(folder, step):
    return small_gpt.tensors_in(folder / f"iter_{step:07d}")


def is_second_moment(key):
    return ".exp_avg_sq." in key


def assert_close(ours, theirs, limit=2e-4):
    assert any(".momentum_buffer." in key for key in ours) and any(".exp_avg." in key for key in ours)
    assert [*map(is_second_moment, ours)].count(True) == [*map(is_second_moment, theirs)].count(True)
    for key, values in ours.items():
        assert (values.float() - theirs[key].float()).norm() <= limit * theirs[key].float().norm(), key


@pytest.mark.parametrize(
    ("ranks", "flags"),
    [
        pytest.param(2, f"{EP} {RESHARDABLE}", id="ep2"),
        pytest.param(4, f"{TP} {RESHARDABLE}", id="dp2-tp2", marks=long),
        pytest.param(4, f"{PP} {RESHARDABLE}", id="pp2-dp2", marks=long),
        pytest.param(4, f"{EP} {TP} {RESHARDABLE} --sequence-parallel", id="ep2-etp2", marks=long),
        pytest.param(2, TP, id="not-distributed", marks=long),
        pytest.param(2, "--muon-scalar-optimizer lion", id="lion", marks=long),
        pytest.param(4, f"{TP} {RESHARDABLE} --muon-tp-mode blockwise", id="blockwise", marks=long),
    ],
)
def test_switches_from_stock_muon_halfway(tmp_path, ranks, flags):
    stock = pretrain(ranks, f"{flags} {saving(tmp_path / 'stock')}", ours=False)
    switched = pretrain(ranks, f"{flags} {halfway(tmp_path / 'stock')} {saving(tmp_path / 'ours')}")
    assert len(switched[0].norms) == HALF
    assert_tracks(switched, stock)
    assert_close(tensors_in(tmp_path / "ours", STEPS), tensors_in(tmp_path / "stock", STEPS))


@pytest.mark.parametrize(
    ("model", "before", "after"),
    [
        pytest.param("", (2, TP), (2, f"{PP} {OVERLAP}"), id="tp2-to-pp2-distributed"),
        *(
            pytest.param(*case, id=name, marks=long)
            for name, *case in [
                ("tp2-to-pp2", OVERLAP, (2, TP), (2, PP)),
                ("virtual-to-tp2", f"{OVERLAP} --num-layers 4", (4, VPP), (4, TP)),
                ("dp4-to-one", f"{UNTIED} --position-embedding-type learned_absolute", (4, ""), (1, "")),
                ("parallel-load", OVERLAP, (4, PP), (4, f"{TP} --ckpt-fully-parallel-load")),
                (
                    "ep2-to-etp2",
                    f"{OVERLAP} --moe-aux-loss-coeff 0",
                    (4, EP),
                    (4, f"{MOE} {TP} --sequence-parallel"),
                ),
                ("multi-token", f"{OVERLAP} {UNTIED} {GPT} --mtp-num-layers 1", (2, PP), (2, "")),
            ]
        ),
    ],
)
def test_resumes_on_another_topology(tmp_path, model, before, after):
    model += " --make-vocab-size-divisible-by 2"  # padding would join the softmax, and change with TP
    whole = pretrain(before[0], f"{model} {before[1]} {saving(tmp_path / 'whole')}")
    resumed = pretrain(
        after[0], f"{model} {after[1]} {halfway(tmp_path / 'whole')} {saving(tmp_path / 'resumed')}"
    )
    assert resumed[-1].losses == pytest.approx(whole[-1].losses[HALF:], abs=1e-5)
    assert_close(tensors_in(tmp_path / "resumed", STEPS), tensors_in(tmp_path / "whole", STEPS))


@pytest.mark.parametrize(
    ("flags", "before", "after"),
    [
        pytest.param("", 2, 1, id="dp2-to-one"),
        pytest.param(TP, 4, 2, id="dp2-tp2-to-tp2", marks=long),
        pytest.param(f"{EP} --moe-aux-loss-coeff 0", 4, 2, id="ep2", marks=long),
        pytest.param(PP, 2, 4, id="pp2-to-dp2", marks=long),
        pytest.param(
            DISTRIBUTED,
            2,
            1,
            id="layer-wise",
            marks=pytest.mark.skipif(megatron.core.__version__ >= "0.21", reason="Megatron refuses this now"),
        ),
    ],
)
def test_resumes_from_torch_format_under_another_dp(tmp_path, flags, before, after):
    whole = pretrain(before, f"{flags} {TORCH} {saving(tmp_path)}")
    resumed = pretrain(after, f"{flags} {TORCH} {halfway(tmp_path)}")
    assert_tracks([resumed[0], resumed[-1]], [whole[0], whole[-1]])


@long
def test_torch_format_tracks_stock_muon(tmp_path):
    flags = f"{TORCH} --overlap-grad-reduce"
    pretrain(2, f"{flags} {saving(tmp_path / 'ours')} --exit-interval {HALF}")
    stock = pretrain(2, f"{flags} {saving(tmp_path / 'stock')}", ours=False)
    assert_tracks(pretrain(2, f"{flags} {halfway(tmp_path / 'ours')}"), stock)
    with pytest.raises(AssertionError, match="Megatron's own state must be in ckpt_format 'torch_dist'"):
        pretrain(2, f"{flags} {halfway(tmp_path / 'stock')}")


@long
@pytest.mark.parametrize(
    "flags", ["--optimizer soap", "--optimizer adaptive_muon", "--muon-scalar-optimizer lion"]
)
def test_other_optimizers_resume_exactly(tmp_path, flags):
    whole = pretrain(2, f"{flags} {TP} {saving(tmp_path)}")
    assert differences(pretrain(2, f"{flags} {TP} {halfway(tmp_path)}"), whole) == (0, 0, 0)


@long
@pytest.mark.parametrize("flags", [TP, f"{TP} {EP} --sequence-parallel"], ids=["dense", "experts"])
def test_momentum_that_is_spread_over_the_tp_group(tmp_path, flags):
    flags, options = f"{flags} {RESHARDABLE}", {"plan_options": {"share": "always"}}
    stock = pretrain(4, f"{flags} {saving(tmp_path / 'stock')}", ours=False)
    shared = pretrain(4, f"{flags} {halfway(tmp_path / 'stock')} {saving(tmp_path / 'ours')}", **options)
    assert '"runs": [' in shared[0].plan
    assert_tracks(shared, stock, GRAM_ROUNDING)
    assert_close(tensors_in(tmp_path / "ours", STEPS), tensors_in(tmp_path / "stock", STEPS))


@long
@pytest.mark.parametrize("flags", [RESHARDABLE, ""])
def test_keeps_every_bit_of_a_stock_bf16_checkpoint(tmp_path, flags):
    """It is loaded under another TP, which pads the vocabulary otherwise, and saved again at once."""
    flags += f" --bf16 --exit-interval {HALF}"
    pretrain(4, f"{flags} {TP} {saving(tmp_path / 'stock')}", ours=False)
    again = f"--ckpt-convert-format torch_dist --ckpt-convert-save {tmp_path}"
    pretrain(4, f"{flags} {PP} {halfway(tmp_path / 'stock')} {again}")
    stock, ours = tensors_in(tmp_path / "stock", HALF), tensors_in(tmp_path / "torch_dist", HALF)
    assert any(".fp32_param." in key for key in ours)
    # Only a distributed Adam calls its master weights "param".
    ours, stock = ({k.replace(".fp32_param.", ".param."): v for k, v in t.items()} for t in (ours, stock))
    assert ours.keys() == stock.keys()
    for key, values in ours.items():
        assert torch.equal(values, stock[key][: len(values)]), key


@long
def test_refuses_state_that_follows_megatrons_buffers(tmp_path):
    pretrain(2, f"{DISTRIBUTED} {saving(tmp_path)} --exit-interval {HALF}", ours=False)
    with pytest.raises(AssertionError, match=r"canzona.*Error: .*--dist-ckpt-optim-fully-reshardable"):
        pretrain(2, f"{DISTRIBUTED} {halfway(tmp_path)}")
