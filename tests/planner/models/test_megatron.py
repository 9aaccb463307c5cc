"""The Megatron layout, against a GPTModel that megatron-core builds on the CPU.

Transformer Engine needs a GPU, so the model has Megatron's local layers, and `engine_parameters` gives their
parameters the names and places that they have in Transformer Engine's fused layers.
"""

import json
import re
from datetime import timedelta

import pytest
import torch
from megatron.core import parallel_state
from megatron.core.models.gpt import GPTModel
from megatron.core.models.gpt.gpt_layer_specs import get_gpt_decoder_block_spec
from megatron.core.transformer.identity_op import IdentityOp
from megatron.core.transformer.transformer_config import MLATransformerConfig, TransformerConfig

from harness import canzona, write_json

pytestmark = pytest.mark.filterwarnings("ignore:::megatron")

HF = {
    "vocab_size": 256,
    "hidden_size": 48,
    "intermediate_size": 80,
    "num_hidden_layers": 2,
    "num_attention_heads": 6,
}
MEGATRON = {
    "hidden_size": 48,
    "ffn_hidden_size": 80,
    "num_layers": 2,
    "num_attention_heads": 6,
    "normalization": "RMSNorm",
    "gated_linear_unit": True,
    "activation_func": torch.nn.functional.silu,
    "add_bias_linear": False,
    "use_cpu_initialization": True,
}
HF_GROUPS = {**HF, "num_key_value_heads": 2, "head_dim": 10}
GROUPS = {"num_query_groups": 2, "kv_channels": 10}
HF_LATENT = {
    **HF,
    "model_type": "deepseek_v3",
    "kv_lora_rank": 18,
    "qk_nope_head_dim": 12,
    "qk_rope_head_dim": 4,
    "v_head_dim": 7,
    "n_routed_experts": 4,
    "n_shared_experts": 3,
    "moe_intermediate_size": 14,
    "first_k_dense_replace": 1,
}
EXPERTS = {"num_moe_experts": 4, "moe_ffn_hidden_size": 14}
LATENT = {
    **EXPERTS,
    "multi_latent_attention": True,
    "rope_type": "rope",
    "qk_layernorm": True,
    "kv_lora_rank": 18,
    "qk_head_dim": 12,
    "qk_pos_emb_head_dim": 4,
    "v_head_dim": 7,
    "moe_shared_expert_intermediate_size": 42,
    "moe_layer_freq": [0, 1],
}
CASES = {
    "llama": ({**HF_GROUPS, "model_type": "llama"}, GROUPS),
    "qwen2": ({**HF_GROUPS, "model_type": "qwen2"}, {**GROUPS, "add_qkv_bias": True}),
    "qwen3": (
        {**HF_GROUPS, "model_type": "qwen3", "tie_word_embeddings": True},
        {**GROUPS, "qk_layernorm": True},
    ),
    "qwen3_moe": (
        {**HF_GROUPS, "model_type": "qwen3_moe", "num_experts": 4, "moe_intermediate_size": 14},
        {**GROUPS, **EXPERTS, "qk_layernorm": True},
    ),
    "deepseek_v3": ({**HF_LATENT, "q_lora_rank": 22}, {**LATENT, "q_lora_rank": 22}),
    "no_query_rank": (
        {**HF_LATENT, "q_lora_rank": None},
        {**LATENT, "q_lora_rank": None, "qk_layernorm": False},
    ),
    "gpt_oss": (
        {**HF_GROUPS, "model_type": "gpt_oss", "num_local_experts": 4},
        {**GROUPS, "num_moe_experts": 4, "add_bias_linear": True, "softmax_type": "learnable"},
    ),
    "gpt2": (
        {"model_type": "gpt2", "vocab_size": 256, "n_embd": 48, "n_head": 6, "n_layer": 2, "n_inner": 80},
        {"normalization": "LayerNorm", "gated_linear_unit": False, "add_bias_linear": True},
    ),
}


@pytest.fixture(scope="module", autouse=True)
def one_rank_on_the_cpu(tmp_path_factory):
    store = tmp_path_factory.mktemp("megatron") / "store"
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("GLOO_SOCKET_IFNAME", "lo")
        patch.setattr(torch.cuda, "current_device", lambda: "cpu")
        patch.setattr(torch.cuda, "Stream", lambda: None)
        # Without Transformer Engine this name is None, yet latent attention passes it to isinstance.
        patch.setattr("megatron.core.transformer.multi_latent_attention.TELinear", type("Absent", (), {}))
        torch.distributed.init_process_group(
            "gloo", f"file://{store}", timeout=timedelta(seconds=60), world_size=1, rank=0
        )
        parallel_state.initialize_model_parallel(distributed_timeout_minutes=1)
        yield
        parallel_state.destroy_model_parallel()
        torch.distributed.destroy_process_group()


def build(hf, keys):
    config_class = MLATransformerConfig if keys.get("multi_latent_attention") else TransformerConfig
    config = config_class(**{**MEGATRON, **keys})
    is_gpt2 = hf["model_type"] == "gpt2"
    block = get_gpt_decoder_block_spec(
        config, use_transformer_engine=False, normalization=config.normalization
    )
    if config.multi_latent_attention:  # the local kernel, which has no parameters, cannot take unequal heads
        for layer in block.layer_specs:
            layer.submodules.self_attention.submodules.core_attention = IdentityOp
    model = GPTModel(
        config,
        block,
        vocab_size=hf["vocab_size"],
        max_sequence_length=1024,
        position_embedding_type="learned_absolute" if is_gpt2 else "rope",
        share_embeddings_and_output_weights=hf.get("tie_word_embeddings", is_gpt2),
    )
    # Without a query rank, Megatron 0.21 can build the latent norm only with Transformer Engine.
    for layer in model.decoder.layers if config.multi_latent_attention and not config.qk_layernorm else ():
        layer.self_attention.kv_layernorm = torch.nn.RMSNorm(config.kv_lora_rank)
    return model


def engine_parameters(model):
    """Each norm moves into the linear layer after it, and each layer's experts into two grouped layers."""
    parameters = dict(model.named_parameters())
    order = list(parameters)
    renamed = []
    for position, (name, parameter) in enumerate(parameters.items()):
        key = (position,)
        for norm, linear in (
            ("input_layernorm", "self_attention.linear_qkv"),
            ("pre_mlp_layernorm", "mlp.linear_fc1"),
            ("self_attention.q_layernorm", "self_attention.linear_q_up_proj"),
            ("self_attention.kv_layernorm", "self_attention.linear_kv_up_proj"),
        ):
            layer, _, leaf = name.partition(f".{norm}.")
            if f"{layer}.{linear}.weight" in parameters:
                key = (order.index(f"{layer}.{linear}.weight") - 0.5, position)
                name = f"{layer}.{linear}.layer_norm_{leaf}"
        if match := re.fullmatch(r"(.*)\.local_experts\.(\d+)\.(\w+)\.(\w+)", name):
            experts, number, linear, leaf = match.groups()
            key = (order.index(f"{experts}.local_experts.0.{linear}.weight"), position)
            name = f"{experts}.{linear}.{leaf}{number}"
        renamed.append((key, name, parameter))
    return [(name, parameter) for _, name, parameter in sorted(renamed, key=lambda entry: entry[0])]


def partition(name, parameter):
    if name.endswith("_down_proj.weight"):  # duplicated by Transformer Engine, though not by the local layers
        return None, 1
    if name.endswith("softmax_offset"):  # one for each local head, but with no attributes
        return 0, 1
    if not getattr(parameter, "tensor_model_parallel", False):
        return None, 1
    return parameter.partition_dim, parameter.partition_stride


@pytest.mark.parametrize("case", CASES)
def test_names_order_shapes_and_partitions_are_those_of_megatron(tmp_path, case):
    hf, keys = CASES[case]
    config = write_json(tmp_path / "config.json", hf)
    tensors = json.loads(canzona("manifest", config, "--layout", "megatron").stdout)["tensors"]
    stored = [t for t in tensors if "tied_to" not in t]
    assert [(t["name"], t["shape"], t.get("tp_dim"), t.get("tp_stride", 1)) for t in stored] == [
        (name, list(parameter.shape), *partition(name, parameter))
        for name, parameter in engine_parameters(build(hf, keys))
    ]


def test_the_qkv_parts_are_the_rows_that_megatron_reads_as_q_k_and_v(tmp_path):
    hf, keys = CASES["llama"]
    tensors = json.loads(canzona("manifest", write_json(tmp_path / "config.json", hf)).stdout)["tensors"]
    fused = next(t["fused"] for t in tensors if t["name"].endswith("linear_qkv.weight"))
    run = [part for part, size in enumerate(fused["sizes"]) for _ in range(size // fused["groups"])]
    part_of_row = torch.tensor(run * fused["groups"], dtype=torch.float32)

    attention = build(hf, keys).decoder.layers[0].self_attention
    with torch.no_grad():
        attention.linear_qkv.weight.zero_()[:, 0] = part_of_row
        outputs = attention.get_query_key_value_tensors(torch.ones(1, 1, hf["hidden_size"]))
    assert fused["names"] == ["q", "k", "v"]
    assert [output.unique().tolist() for output in outputs] == [[0], [1], [2]]
