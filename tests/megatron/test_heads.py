"""Options that work on attention heads, against stock Megatron under `pretrain`."""

import pytest
import torch
from megatron.core.optimizer import qk_clip
from megatron.core.transformer.dot_product_attention import DotProductAttention
from runs import GPT, MODEL, OVERLAP, STEPS, TP, assert_tracks, differences, pretrain
from small_gpt import LONG, long

LATENT = MODEL.replace("--group-query-attention", "").replace("--num-query-groups 2", "") + (
    " --multi-latent-attention --kv-lora-rank 12 --qk-head-dim 8 --qk-pos-emb-head-dim 4 --v-head-dim 6"
    f" --rope-type rope {GPT}"
)
PER_HEAD, SPLIT_MLA = "--muon-split-qkv-per-head", "--muon-split-mla-qkv"


def with_logits(example):
    """Transformer Engine's attention keeps each head's largest logit. This gives the local one the same."""
    from megatron.training import arguments

    plain = DotProductAttention.forward

    def forward(self, query, key, *more, **keywords):
        keys = key.detach().repeat_interleave(query.shape[2] // key.shape[2], dim=2)
        largest = torch.einsum("sbhd,tbhd->hbst", query.detach(), keys).flatten(1).amax(1)
        before = self.current_max_attn_logits
        self.current_max_attn_logits = largest if before is None else largest.maximum(before)
        return plain(self, query, key, *more, **keywords)

    DotProductAttention.forward, DotProductAttention.current_max_attn_logits = forward, None
    arguments.is_te_min_version = lambda *_: True
    # Megatron looks for the layers inside a Float16Module, which an fp32 model lacks.
    qk_clip._iter_qk_clip_modules = lambda chunk: [
        module for module in chunk.modules() if hasattr(module, "clip_qk")
    ]


@pytest.mark.parametrize(
    ("base", "flags"),
    [
        pytest.param(MODEL, f"{PER_HEAD} --muon-extra-scale-factor 0.4", id="heads"),
        *(
            pytest.param(*case, id=name, marks=long)
            for name, *case in [
                ("gated-heads", MODEL, f"{PER_HEAD} --attention-output-gate"),
                ("deepseekv4", MODEL, "--muon-coefficient-type deepseekv4 --muon-num-ns-steps 11"),
                ("latent-whole", LATENT, f"{PER_HEAD} --q-lora-rank 16 --qk-layernorm"),
                ("latent-parts", LATENT, f"{SPLIT_MLA} --q-lora-rank 16 --qk-layernorm"),
                ("latent-heads", LATENT, f"{SPLIT_MLA} {PER_HEAD}"),
            ]
        ),
    ],
)
def test_splits_as_stock_muon_and_takes_over_its_state(tmp_path, base, flags):
    ranks, flags = (2, f"{flags} {TP}") if LONG else (1, flags)
    stock = pretrain(ranks, f"{flags} --save {tmp_path} --save-interval {STEPS // 2}", ours=False, base=base)
    assert_tracks(pretrain(ranks, f"{flags} --load {tmp_path} --ckpt-step {STEPS // 2}", base=base), stock)


@long
@pytest.mark.parametrize(("base", "threshold"), [(MODEL, 0.1), (LATENT, 0.02)], ids=["grouped", "latent"])
def test_qk_clip(base, threshold):
    base += " --make-vocab-size-divisible-by 2"
    clip = f"--qk-clip --qk-clip-alpha 0.3 --qk-clip-threshold {threshold}"
    stock = pretrain(2, clip, ours=False, prepare=with_logits, base=base)
    assert_tracks(pretrain(2, f"{clip} {OVERLAP}", prepare=with_logits, base=base), stock)
    assert differences(pretrain(2, "", base=base), stock)[2] > 0.1  # so the threshold was passed
    if "latent" not in base:  # whose local layers train otherwise under TP, in stock Megatron too
        sharded = pretrain(2, f"{clip} {OVERLAP} {TP}", prepare=with_logits, base=base)
        for name in [name for name in stock[0].last if "linear_qkv" in name]:
            whole = torch.cat([torch.tensor(rank.last[name]) for rank in sharded])
            torch.testing.assert_close(whole, torch.tensor(stock[0].last[name]), rtol=0, atol=1e-5)
