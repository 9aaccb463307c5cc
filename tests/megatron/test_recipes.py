"""`recipe=`, against Muon and AdamW with a parameter for each part, and through checkpoints."""

import json

import on_cpu
import pytest
import torch
import torch.distributed as dist
from forks import fork
from megatron.core import parallel_state
from megatron.core.distributed import finalize_model_grads
from megatron.core.transformer.transformer_config import TransformerConfig
from small_gpt import (
    SIZES,
    assert_same,
    backward,
    gpt,
    load,
    optimizer_for,
    save,
    start,
    tensors_in,
    train,
    wrap,
)

import canzona

pytest.importorskip("megatron.core.ssm.gdn_kernel_backend", reason="its Gated DeltaNet cannot run on a CPU")
from emerging_optimizers.orthogonalized_optimizers import Muon
from megatron.core.models.hybrid.hybrid_model import HybridModel

pytestmark = pytest.mark.filterwarnings("ignore:torch.distributed is")

GDN = {
    "linear_num_key_heads": 2,
    "linear_num_value_heads": 4,
    "linear_key_head_dim": 6,
    "linear_value_head_dim": 4,
    "linear_conv_kernel_dim": 4,
    "gdn_kernel_backend": "torch",
    "deterministic_mode": True,
}
ADAM = {"adam_beta1": 0.8, "adam_beta2": 0.9, "adam_eps": 1e-5, "weight_decay": 0.1, "clip_grad": 0.0}
# The runs of rows on one of two TP ranks. Those that get AdamW are negative.
ROWS = {
    "0.self_attention.in_proj": [6, 6, 4, 4, -8, -2, -2],
    "2.self_attention.linear_qkv": [8, 8, -16, 8, 8],
    "3.mlp.router": [-2],
}


def hybrid():
    torch.manual_seed(0)
    tp = parallel_state.get_tensor_model_parallel_world_size()
    more = {"num_layers": 4, "attention_output_gate": True, "num_moe_experts": 2, "sequence_parallel": tp > 1}
    config = TransformerConfig(**SIZES | GDN | more, tensor_model_parallel_size=tp)
    return HybridModel(config, on_cpu.local_stack(config), 256, 16, "G-*E", position_embedding_type="none")


def qwen():
    chunk = wrap(hybrid())
    return chunk, optimizer_for(chunk, ADAM, recipe="qwen3.8", settings={"momentum": 0.9})


def halves(values):
    """The whole gate and the whole up of an fc1."""
    shards = [torch.empty_like(values) for _ in range(2)]
    dist.all_gather(shards, values.contiguous())
    return [torch.cat(parts) for parts in zip(*(shard.chunk(2) for shard in shards), strict=True)]


def parts_of(model, field):
    """Copies, each with whether it is a matrix."""
    found = []
    for name, rows in ROWS.items():
        values = getattr(model.get_submodule(f"decoder.layers.{name}").weight, field)
        found += zip(values.split([*map(abs, rows)]), (count > 0 for count in rows), strict=True)
    for name in ("1.mlp.linear_fc1", "3.mlp.experts.local_experts.1.linear_fc1"):
        values = getattr(model.get_submodule(f"decoder.layers.{name}").weight, field)
        found += [(half, True) for half in halves(values)]
    return [(values.clone(), is_matrix) for values, is_matrix in found]


def test_qwen3_8_gives_each_part_its_rule_and_resumes_after_a_visit_to_another_topology(tmp_path):
    def first():
        start(tp=2)
        chunk, optimizer = qwen()
        assert json.loads(optimizer.plan.text)["options"]["recipe"] == "qwen3.8"
        before, parts = parts_of(chunk.module, "data"), parts_of(chunk.module, "data")
        scale = {"scale_mode": "spectral", "extra_scale_factor": 0.2, "fp32_matmul_prec": "highest"}
        iteration = {"nesterov": True, "coefficient_type": "polar_express", "num_ns_steps": 8}
        oracles = [
            Muon([p for p, is_matrix in parts if is_matrix], 3e-3, 0.9, 0.1, **scale, **iteration),
            torch.optim.AdamW([p for p, is_matrix in parts if not is_matrix], 3e-3, (0.8, 0.9), 1e-5, 0.1),
        ]
        for step in range(4):
            if step == 2:
                save(chunk, optimizer, tmp_path / "tp2")
            for group in (g for each in (optimizer, *oracles) for g in each.param_groups):
                group["lr"] = 3e-3 / (1 + step)
            backward(chunk, step)
            finalize_model_grads([chunk])
            for (part, _), (gradient, _) in zip(parts, parts_of(chunk.module, "main_grad"), strict=True):
                part.grad = gradient
            for each in (optimizer, *oracles):
                each.step()
        triples = zip(parts_of(chunk.module, "data"), parts, before, strict=True)
        errors = [
            float((ours - theirs).norm() / (theirs - old).norm())
            for (ours, _), (theirs, _), (old, _) in triples
        ]
        print(f"\ndifferences from Muon and AdamW on each part: {max(errors):.1e}")
        assert all(error < 2e-4 for error in errors), errors
        return [p.detach().numpy() for p in chunk.parameters()]

    def visit():
        start()
        chunk, optimizer = qwen()
        load(chunk, optimizer, tmp_path / "tp2")
        save(chunk, optimizer, tmp_path / "dp2")

    def resume():
        start(tp=2)
        chunk, optimizer = qwen()
        load(chunk, optimizer, tmp_path / "dp2")
        for step in (2, 3):
            for group in optimizer.param_groups:
                group["lr"] = 3e-3 / (1 + step)
            train(chunk, optimizer, [step])
        return [p.detach().numpy() for p in chunk.parameters()]

    whole = fork(2, first)
    fork(2, visit)
    for ours, theirs in zip(fork(2, resume), whole, strict=True):
        assert_same(ours, theirs)
    assert any(key.endswith("in_proj.weight.z.exp_avg_sq") for key in tensors_in(tmp_path / "dp2"))


@pytest.mark.parametrize("recipe", ["glm-5", "kimi-k2"])
def test_a_recipes_momentum_lies_where_megatrons_does(tmp_path, recipe):
    """With no Nesterov term or past, it is a multiple of the gradient, whatever the split."""
    latent = {
        "q_lora_rank": None,
        "kv_lora_rank": 12,
        "qk_head_dim": 8,
        "qk_pos_emb_head_dim": 4,
        "v_head_dim": 6,
    }

    def body():
        start(tp=2)
        mla = {"num_query_groups": 4, "multi_latent_attention": True, "rope_type": "rope", **latent}
        chunk = wrap(gpt(num_layers=1, **mla) if recipe == "glm-5" else hybrid())
        with pytest.raises(canzona.Error, match="a recipe is for 'muon'"):
            optimizer_for(chunk, {"optimizer": "soap"}, recipe=recipe)
        optimizer = optimizer_for(chunk, {"clip_grad": 0.0, "lr": 0.0}, recipe=recipe)
        for parameter in chunk.parameters():
            parameter.main_grad.copy_(parameter.detach())
        optimizer.step()
        save(chunk, optimizer, tmp_path)

    fork(2, body)
    saved, prefix = tensors_in(tmp_path), "optimizer.state.momentum_buffer."
    momenta = {key.removeprefix(prefix): values for key, values in saved.items() if key.startswith(prefix)}
    assert any(
        ("linear_kv_up_proj" if recipe == "glm-5" else "in_proj.weight.beta") in key for key in momenta
    )
    for key, values in momenta.items():
        torch.testing.assert_close(values, saved[key] * (values.norm() / saved[key].norm()))
