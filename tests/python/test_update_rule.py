"""Configs, safetensors and live models agree on which tensors get AdamW."""

import peft
import pytest
import safetensors.torch
import torch
import transformers
from torch import nn

import canzona


def matrices(manifest):
    return {entry["name"] for entry in manifest["tensors"] if entry["update"] == "matrix"}


def by_every_route(model, tmp_path):
    tensors = {name: p.detach().clone() for name, p in model.named_parameters()}
    safetensors.torch.save_file(tensors, tmp_path / "model.safetensors")
    live = matrices(canzona.torch.manifest(model))
    assert matrices(canzona.manifest(tmp_path / "model.safetensors")) == live
    return live


def test_vectors_of_any_rank_and_depthwise_filters(tmp_path):
    modules = {"norm1": nn.LayerNorm([8, 8]), "dw": nn.Conv2d(8, 8, 3, groups=8), "value": nn.Linear(8, 1)}
    model = nn.ModuleDict(modules | {"conv": nn.Conv2d(8, 8, 1), "norm_proj": nn.Linear(8, 8)})
    for name, shape in {
        "token": (1, 1, 8),
        "scale": (8, 1, 1),
        "positions": (1, 5, 8),
        "in_bias": (4, 8),
    }.items():
        model.register_parameter(name, nn.Parameter(torch.zeros(shape)))
    assert by_every_route(model, tmp_path) == {"conv.weight", "norm_proj.weight"}
    assert not matrices(canzona.torch.manifest(nn.Sequential(nn.LayerNorm([8, 8]))))
    assert "dw.weight" in matrices(canzona.torch.manifest(model, matrix=["dw.weight"]))


def test_a_manifest_keeps_its_own_default():
    tensors = [{"name": "dw.weight", "shape": [8, 1, 3, 3]}, {"name": "norm.weight", "shape": [8, 8]}]
    assert matrices(canzona.manifest({"tensors": tensors})) == {"dw.weight", "norm.weight"}


def test_expert_biases(tmp_path):
    sizes = {"hidden_size": 16, "intermediate_size": 16, "num_attention_heads": 2, "num_key_value_heads": 1}
    config = transformers.GptOssConfig(
        vocab_size=40, num_hidden_layers=1, head_dim=8, num_local_experts=4, **sizes
    )
    live = by_every_route(transformers.GptOssForCausalLM(config), tmp_path)
    assert live == matrices(canzona.manifest(config.to_dict(), layout="hf"))
    assert not any("bias" in name for name in live)


@pytest.mark.parametrize("task", ["CausalLM", "SequenceClassification"])
def test_heads_under_peft(task, tmp_path):
    sizes = {"hidden_size": 16, "intermediate_size": 24, "num_attention_heads": 2}
    model = getattr(transformers, f"LlamaFor{task}")(
        transformers.LlamaConfig(vocab_size=40, num_hidden_layers=1, **sizes)
    )
    extra = (
        {"modules_to_save": ["embed_tokens", "lm_head"]} if task == "CausalLM" else {"task_type": "SEQ_CLS"}
    )
    model = peft.get_peft_model(model, peft.LoraConfig(r=4, target_modules=["q_proj"], **extra))
    found = by_every_route(model, tmp_path)
    assert all(".layers." in name for name in found) and any("lora_A" in name for name in found)
