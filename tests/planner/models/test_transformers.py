"""The Hugging Face layout and the safetensors importer, against what transformers builds and saves."""

import json
import math

import pytest
import torch
import transformers
from safetensors.torch import save_file

from harness import canzona, write_json

LAYERS = 5
# No two sizes are equal, so that a swap shows.
SMALL = {
    "vocab_size": 101,
    "hidden_size": 48,
    "intermediate_size": 80,
    "num_hidden_layers": LAYERS,
    "num_attention_heads": 6,
    "num_key_value_heads": 2,
    "pad_token_id": None,
}
WIDE_HEADS = {**SMALL, "head_dim": 10}
BIASES = {"attention_bias": True, "mlp_bias": True}
ROUTED = {
    "moe_intermediate_size": 14,
    "n_routed_experts": 4,
    "n_shared_experts": 3,
    "first_k_dense_replace": 2,
}
LATENT = {
    **SMALL,
    **ROUTED,
    "num_key_value_heads": 6,
    "q_lora_rank": 22,
    "kv_lora_rank": 18,
    "qk_nope_head_dim": 12,
    "qk_rope_head_dim": 4,
    "v_head_dim": 7,
}
QWEN_EXPERTS = {"moe_intermediate_size": 14, "decoder_sparse_step": 2, "mlp_only_layers": [3]}

CONFIGS = {
    "llama": {**WIDE_HEADS, **BIASES, "tie_word_embeddings": True},
    "mistral": {**WIDE_HEADS, **BIASES},
    "mixtral": {**WIDE_HEADS, **BIASES, "num_local_experts": 4},
    "qwen2": {**WIDE_HEADS, "attention_bias": False},
    "qwen3": {**WIDE_HEADS, **BIASES},
    "qwen3_moe": {**WIDE_HEADS, **BIASES, **QWEN_EXPERTS, "num_experts": 4},
    "deepseek_v2": {**LATENT, **BIASES},
    "deepseek_v3": {**LATENT, **BIASES},
    "gemma2": {**WIDE_HEADS, **BIASES, "tie_word_embeddings": False},
    "gemma3_text": {**WIDE_HEADS, **BIASES},
    "phi3": {**WIDE_HEADS, **BIASES},
    "smollm3": {**WIDE_HEADS, **BIASES},
    "glm4_moe": {**WIDE_HEADS, **BIASES, **ROUTED, "use_qk_norm": True},
    "gpt_oss": {**WIDE_HEADS, "num_local_experts": 4},
    "gpt2": {"vocab_size": 101, "n_embd": 48, "n_head": 6, "n_layer": 3, "n_positions": 33, "n_inner": 80},
}
SPELLINGS = [
    ("llama", {**SMALL, "num_key_value_heads": None, "head_dim": None}),
    ("qwen3", {**SMALL, "num_key_value_heads": None}),
    ("qwen3_moe", {**SMALL, "num_local_experts": 4}),
    ("qwen3_moe", {**SMALL, "num_experts": 0}),
    ("deepseek_v2", {**LATENT, "q_lora_rank": None}),
    ("deepseek_v3", {**LATENT, "q_lora_rank": None, "first_k_dense_replace": 0}),
    ("gpt_oss", {**SMALL, "attention_bias": False, "num_experts": 4}),
    ("gpt2", {"hidden_size": 48, "num_attention_heads": 6, "num_hidden_layers": 2, "n_inner": None}),
]
CASES = [*CONFIGS.items(), *((family, {}) for family in CONFIGS), *SPELLINGS]


def manifest_of(path, layout="hf"):
    return json.loads(canzona("manifest", path, "--layout", layout).stdout)


def build(folder, auto_class=transformers.AutoModelForCausalLM, device="meta"):
    with torch.device(device):
        return auto_class.from_config(transformers.AutoConfig.from_pretrained(folder))


def listed(manifest):
    return [(t["name"], t["shape"], t.get("tied_to")) for t in manifest["tensors"]]


def parameters_of(model):
    first_name = {id(parameter): name for name, parameter in model.named_parameters()}
    return [
        (
            name,
            list(parameter.shape),
            None if first_name[id(parameter)] == name else first_name[id(parameter)],
        )
        for name, parameter in model.named_parameters(remove_duplicate=False)
    ]


def count(manifest):
    return sum(math.prod(t["shape"]) for t in manifest["tensors"] if "tied_to" not in t)


@pytest.mark.parametrize(("family", "keys"), CASES)
def test_a_config_gives_the_parameters_that_transformers_builds(tmp_path, family, keys):
    write_json(tmp_path / "config.json", {"model_type": family, **keys})
    model = build(tmp_path)
    assert listed(manifest_of(tmp_path)) == parameters_of(model)

    if not (family.startswith("deepseek") and keys.get("attention_bias")):  # Megatron has no such biases
        assert count(manifest_of(tmp_path, "megatron")) == model.num_parameters()

    model.config.save_pretrained(tmp_path)
    assert listed(manifest_of(tmp_path)) == parameters_of(model)


@pytest.mark.parametrize("family", ["llama", "qwen2", "qwen3_moe", "mixtral", "gemma3_text", "glm4_moe"])
def test_dense_matrices_are_sharded_as_in_the_tensor_parallel_plan_of_transformers(tmp_path, family):
    write_json(tmp_path / "config.json", {"model_type": family, **CONFIGS[family]})
    plan = transformers.AutoConfig.from_pretrained(tmp_path).base_model_tp_plan
    dimension = {"colwise": 0, "rowwise": 1}
    for tensor in manifest_of(tmp_path)["tensors"]:
        if tensor["update"] != "matrix" or "experts" in tensor:
            continue
        module = (
            tensor["name"].replace(f"model.layers.{tensor['layer']}.", "layers.*.").removesuffix(".weight")
        )
        assert tensor.get("tp_dim") == dimension.get(plan.get(module)), tensor["name"]


@pytest.mark.parametrize("family", ["mixtral", "gpt_oss"])
def test_the_gate_part_of_stacked_experts_is_what_transformers_gates_with(tmp_path, family):
    write_json(tmp_path / "config.json", {"model_type": family, **CONFIGS[family]})
    fused = next(t["fused"] for t in manifest_of(tmp_path)["tensors"] if "fused" in t)
    run = [
        name
        for name, size in zip(fused["names"], fused["sizes"], strict=True)
        for _ in range(size // fused["groups"])
    ]
    # A very negative gate closes every unit; the same value in an up column would not.
    projected = torch.tensor([-1000.0 if name == "gate" else 1.0 for name in run * fused["groups"]])
    experts = build(tmp_path).model.layers[0].mlp.experts
    assert experts.gate_up_proj.shape[fused["dim"]] == len(projected)
    assert experts._apply_gate(projected).abs().max() == 0


def test_kimi_k2_is_deepseek_v3_under_another_name(tmp_path):
    kimi = write_json(tmp_path / "kimi.json", {"model_type": "kimi_k2", **LATENT})
    write_json(tmp_path / "config.json", {"model_type": "deepseek_v3", **LATENT})
    assert listed(manifest_of(kimi)) == parameters_of(build(tmp_path))


@pytest.mark.parametrize(
    "config",
    [
        {"model_type": "gemma3"},
        {"model_type": "gemma3", "text_config": WIDE_HEADS},
        {"model_type": "gemma3", "text_config": {**SMALL, "tie_word_embeddings": False}},
        {"model_type": "qwen2_5_vl"},
        {"model_type": "qwen2_5_vl", **SMALL, "tie_word_embeddings": True},
        {"model_type": "qwen2_5_vl", "text_config": {**SMALL, "tie_word_embeddings": True}},
        {
            "model_type": "qwen2_5_vl",
            "text_config": {**SMALL, "tie_word_embeddings": True},
            "tie_word_embeddings": False,
        },
        {"model_type": "qwen3_vl"},
        {"model_type": "qwen3_vl", "text_config": SMALL, "tie_word_embeddings": True},
        {"model_type": "qwen3_vl", "text_config": {**SMALL, "tie_word_embeddings": True}},
    ],
)
def test_a_multimodal_config_gives_its_text_model(tmp_path, config):
    write_json(tmp_path / "config.json", config)
    text_model = [
        (name.replace("language_model.", ""), shape, tie and tie.replace("language_model.", ""))
        for name, shape, tie in parameters_of(build(tmp_path, transformers.AutoModelForImageTextToText))
        if "language_model." in name or name.startswith("lm_head")
    ]
    manifest = manifest_of(tmp_path)
    assert listed(manifest) == text_model
    assert "vision tower" in manifest["notes"][0]


@pytest.mark.parametrize("family", CONFIGS)
def test_a_checkpoint_gives_the_same_tensors_as_its_config(tmp_path, family):
    config = write_json(tmp_path / "config.json", {"model_type": family, **CONFIGS[family]})
    state = {name: torch.zeros(value.shape) for name, value in build(tmp_path).state_dict().items()}
    expected = {t["name"]: t for t in manifest_of(config)["tensors"] if "tied_to" not in t}
    if "lm_head.weight" not in expected:
        del state["lm_head.weight"]
    save_file(state, tmp_path / "model.safetensors")

    tensors = manifest_of(tmp_path / "model.safetensors")["tensors"]
    for name, tensor in expected.items():
        tensor.pop("head_dim", None)  # a header gives neither heads nor the parts of attention
        if "qkv_proj" in name or "c_attn" in name or tensor.get("fused", {}).get("kind") == "mla":
            tensor.pop("fused", None)
            tensor.pop("tp_stride", None)
    assert {t["name"]: t for t in tensors} == expected
    assert [t.get("layer") for t in tensors] == [t.get("layer") for t in expected.values()]


def test_an_unknown_family_comes_in_through_its_saved_shards(tmp_path):
    experts = {"num_experts": 12, "moe_intermediate_size": 14, "shared_expert_intermediate_size": 20}
    write_json(tmp_path / "config.json", {"model_type": "qwen2_moe", **SMALL, **experts})
    assert "safetensors" in canzona("manifest", tmp_path, status=2).stderr

    model = build(tmp_path, device="cpu")
    model.save_pretrained(tmp_path, max_shard_size="200KB")
    assert len(list(tmp_path.glob("*.safetensors"))) > 1
    manifest = manifest_of(tmp_path)
    assert count(manifest) == model.num_parameters()
    assert "qwen2_moe" in manifest["notes"][0]
    assert {t["experts"] for t in manifest["tensors"] if ".experts." in t["name"]} == {12}
    assert not any("experts" in t for t in manifest["tensors"] if "shared_expert" in t["name"])
