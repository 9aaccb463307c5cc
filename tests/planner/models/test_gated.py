"""The parts of Gated DeltaNet's projections and of gated attention, against transformers' own modules."""

import json

import pytest
import torch
import transformers
from safetensors.torch import save_file

import canzona
from harness import canzona as native
from harness import write_json

SIZES = {
    "hidden_size": 32,
    "intermediate_size": 48,
    "num_hidden_layers": 2,
    "layer_types": ["linear_attention", "full_attention"],
    "num_attention_heads": 4,
    "num_key_value_heads": 2,
    "head_dim": 16,
    "vocab_size": 64,
    "linear_num_key_heads": 2,
    "linear_key_head_dim": 6,
    "linear_num_value_heads": 4,
    "linear_value_head_dim": 10,
}
EXPERTS = {
    "num_experts": 4,
    "num_experts_per_tok": 2,
    "moe_intermediate_size": 8,
    "shared_expert_intermediate_size": 12,
}


@pytest.fixture(scope="module", params=["qwen3_next", "qwen3_5_text"])
def hybrid(request):
    keys = SIZES | (EXPERTS if request.param == "qwen3_next" else {})
    config = transformers.AutoConfig.for_model(request.param, **keys)
    model = transformers.AutoModelForCausalLM.from_config(config)
    return model, json.loads(config.to_json_string(use_diff=False))


def entry(manifest, ending):
    return next((t for t in manifest["tensors"] if t["name"].endswith(ending + ".weight")), None)


def rows_of_parts(tensor):
    fused = tensor["fused"]
    runs = torch.arange(tensor["shape"][0]).view(fused["groups"], -1)
    return [part.flatten().tolist() for part in runs.split([n // fused["groups"] for n in fused["sizes"]], 1)]


def test_the_parts_are_the_rows_that_the_model_takes(hybrid):
    model, config = hybrid
    manifest = canzona.manifest(config, layout="hf")
    linear, attention = model.model.layers[0].linear_attn, model.model.layers[1].self_attn
    if qkvz := entry(manifest, "in_proj_qkvz"):
        ba = entry(manifest, "in_proj_ba")
        taken = linear.fix_query_key_value_ordering(
            *(torch.arange(t["shape"][0]).view(1, 1, -1) for t in (qkvz, ba))
        )
        assert rows_of_parts(qkvz) + rows_of_parts(ba) == [part.flatten().tolist() for part in taken]
        assert qkvz["fused"]["head_dims"] == [part.shape[-1] for part in taken[:4]]
    else:
        fused = entry(manifest, "in_proj_qkv")["fused"]
        assert fused["sizes"] == [linear.key_dim, linear.key_dim, linear.value_dim] and fused["groups"] == 1
        assert fused["head_dims"] == [linear.head_k_dim, linear.head_k_dim, linear.head_v_dim]

    # The queries are the rows that reach q_norm.
    seen = []
    hooks = [
        attention.q_proj.register_forward_hook(
            lambda _, given, out: torch.arange(128.0).expand_as(out).clone()
        ),
        attention.q_norm.register_forward_pre_hook(lambda _, given: seen.append(given[0].flatten().tolist())),
    ]
    hidden = torch.zeros(1, 1, 32)
    attention(hidden, (torch.ones(1, 1, 4), torch.zeros(1, 1, 4)), None)
    for hook in hooks:
        hook.remove()
    assert rows_of_parts(entry(manifest, "q_proj"))[0] == seen[0]


def test_safetensors_have_the_same_parts(hybrid, tmp_path):
    model, config = hybrid
    save_file({name: p.detach() for name, p in model.named_parameters()}, tmp_path / "model.safetensors")
    alone = native("manifest", tmp_path / "model.safetensors", "--recipe", "qwen3.8")
    assert "Gated DeltaNet" in alone.stderr or "not split into heads" in alone.stderr
    write_json(tmp_path / "config.json", config)
    found = (json.loads(native("manifest", tmp_path).stdout), canzona.manifest(config, layout="hf"))
    stored, built = ({t["name"]: (t.get("fused"), t.get("head_dim")) for t in m["tensors"]} for m in found)
    assert stored == built


def matrices(config, **options):
    plan = canzona.plan(config, dp=2, tp=2, **options)
    rows = [
        row.split(",")
        for row in canzona._planning.run("inspect", "-", {"csv": "tasks"}, plan.text).split()[1:]
    ]
    return plan, sorted((name, part, int(m), int(n)) for name, part, m, n, *_ in rows)


def test_the_recipe_gives_the_same_matrices_in_both_layouts(hybrid):
    model, config = hybrid
    plan, ours = matrices(config, recipe="qwen3.8")
    megatron, theirs = matrices(config, recipe="qwen3.8", layout="megatron")
    assert sorted(row[2:] for row in ours) == sorted(row[2:] for row in theirs)
    assert [part for name, part, *_ in theirs if "in_proj" in name] == [
        *("k.0", "k.1", "q.0", "q.1"),
        *(f"v.{head}" for head in range(4)),
    ]
    assert megatron.summary()["parameters"] == sum(p.numel() for p in model.parameters())
    assert megatron.summary()["elementwise_parameters"] == plan.summary()["elementwise_parameters"]
    assert "model.layers.1.self_attn.q_proj.weight[gate]" in plan.summary()["elementwise"]


@pytest.mark.parametrize("split", ["qkv", "heads"])
def test_without_the_new_words_the_parts_change_nothing(hybrid, split, tmp_path):
    config = hybrid[1]
    earlier = canzona.manifest(config)
    for tensor in earlier["tensors"]:
        if tensor.get("fused", {}).get("kind") in ("gdn", "gate"):
            del tensor["fused"]
    assert matrices(config, split=split)[1] == matrices(earlier, split=split)[1]
    canzona.plan(earlier, dp=1, split=split).save(tmp_path / "plan.json")
    canzona._planning.run(
        "check", tmp_path / "plan.json", {"model": write_json(tmp_path / "config.json", config)}
    )


def test_a_bare_infinity_reaches_transformers_as_a_number():
    config = {
        "model_type": "nemotron_h",
        "hybrid_override_pattern": "M*",
        "time_step_limit": [0.0, float("inf")],
    }
    assert canzona.plan(config, dp=2).summary()["matrices"] > 0
