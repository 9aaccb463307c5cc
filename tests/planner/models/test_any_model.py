"""Families that only transformers knows, live models, towers, and the messages on the way."""

import json
import sys

import pytest
import torch
import transformers

import canzona
import canzona.torch
from harness import canzona as native
from harness import run, write_json

SMALL = {
    "hidden_size": 64,
    "num_attention_heads": 4,
    "num_key_value_heads": 2,
    "vocab_size": 96,
    "pad_token_id": 0,
}
QWEN = {"model_type": "qwen3", "num_hidden_layers": 4, "intermediate_size": 80, "head_dim": 16, **SMALL}


def on_meta(kind, auto=transformers.AutoModelForCausalLM, **keys):
    config = transformers.AutoConfig.for_model(kind, **keys)
    with torch.device("meta"):
        return auto.from_config(config), json.loads(config.to_json_string(use_diff=False))


def by_name(manifest):
    return {tensor["name"]: tensor for tensor in manifest["tensors"]}


def stages(plan):
    """The pipeline ranks that hold each tensor, from the tasks' hosts."""
    rows = canzona._planning.run("inspect", "-", {"csv": "tasks"}, plan.text).splitlines()
    header, size = rows[0].split(","), plan.summary()["gpus"] // json.loads(plan.text)["topology"]["pp"]
    return {
        row.split(",")[header.index("tensor")]: int(row.split(",")[header.index("gpu")]) // size
        for row in rows[1:]
    }


@pytest.mark.parametrize(
    "kind", ["qwen3_next", "nemotron_h", "olmoe", "granitemoe", "llama4_text", "glm_moe_dsa"]
)
def test_an_unknown_family_plans_with_experts_and_tp(kind):
    model, config = on_meta(kind)
    plan = canzona.plan(config, layout="hf", dp=4, tp=2, ep=2)
    assert plan.summary()["parameters"] == sum(p.numel() for p in model.parameters())
    tensors = json.loads(plan.text)["manifest"]["tensors"]
    assert all("tp_dim" in t for t in tensors if t["name"].endswith(("q_proj.weight", "o_proj.weight")))


@pytest.mark.parametrize("kind", ["qwen3", "qwen3_moe", "deepseek_v3", "gpt_oss", "phi3"])
def test_a_live_model_is_read_as_its_config_is(kind):
    model, config = on_meta(kind, num_hidden_layers=4)
    live, known = by_name(canzona.torch.manifest(model)), by_name(canzona.manifest(config, layout="hf"))
    if kind == "phi3":  # its own TP plan cuts the fused tensors straight through
        live, known = ({n: t | {"tp_stride": 1} for n, t in side.items()} for side in (live, known))
    assert live == known


def test_a_config_whose_layers_differ():
    config = transformers.AutoConfig.for_model("gemma4_text")
    tensors = canzona.manifest(json.loads(config.to_json_string(use_diff=False)), layout="hf")["tensors"]
    assert len({t["head_dim"] for t in tensors if "head_dim" in t}) == 2


def test_an_unsharded_model_matches_the_plan_of_its_manifest():
    keys = {
        **SMALL,
        "num_hidden_layers": 1,
        "num_experts": 4,
        "num_experts_per_tok": 2,
        "moe_intermediate_size": 8,
    }
    model = transformers.AutoModelForCausalLM.from_config(
        transformers.AutoConfig.for_model("qwen3_moe", **keys)
    )
    manifest = canzona.torch.manifest(model)
    assert by_name(manifest)["model.layers.0.mlp.experts.down_proj"]["experts"] == 4
    optimizer = canzona.torch.Optimizer(model, plan=canzona.plan(manifest, dp=1, dtype="fp32"))
    model(torch.arange(8)[None], labels=torch.arange(8)[None]).loss.backward()
    optimizer.step()
    assert optimizer.grad_norm > 0


def test_towers_stay_on_the_first_stage_and_prediction_goes_on_the_last():
    names = ["embed", *(f"decoder.layers.{i}.fc" for i in range(4))]
    towers = ["vision_tower.layers.3.fc", "multi_modal_projector.fc"]
    names += [*towers, "mtp.layers.0.eh_proj", "lm_head"]
    found = stages(canzona.plan({"tensors": [{"name": n, "shape": [8, 8]} for n in names]}, dp=1, pp=4))
    assert [found[name] for name in names[1:-1]] == [0, 1, 2, 3, 0, 0, 3]


@pytest.mark.parametrize(("layout", "stem"), [("megatron", "mtp.layers.0."), ("hf", "model.layers.4.")])
def test_a_flag_includes_prediction_layers(layout, stem):
    config = {**QWEN, "num_nextn_predict_layers": 1}
    assert "--mtp includes them" in str(canzona.plan(config, dp=1, layout=layout))
    plan = canzona.plan(config, dp=1, pp=2, layout=layout, mtp=True)
    extra = {name: stage for name, stage in stages(plan).items() if name.startswith(stem)}
    assert stem + "eh_proj.weight" in extra and len(extra) > 4 and set(extra.values()) == {1}
    with pytest.raises(canzona.Error, match="--mtp needs a config with"):
        canzona.plan(QWEN, dp=1, mtp=True)


def test_megatrons_layouts():
    topology = json.loads(
        canzona.plan({"model_type": "deepseek_v3"}, dp=1, pp=16, stage_layers="Et*3|(tt|)*29,m|L").text
    )["topology"]
    assert (topology["vpp"], topology["stage_layers"]) == (2, [3, *[2] * 29, 0, 0])
    plan = canzona.plan({**QWEN, "num_mtp_layers": 1}, dp=1, pp=4, mtp=True, stage_layers="Ett|tt|m|L")
    assert stages(plan)["mtp.layers.0.eh_proj.weight"] == 2
    for layout, message in {
        "Et*|L": "needs a number",
        "E(tt|L": "not closed",
        "Etx|L": 'no "x"',
        "tt|EttL": "first",
    }.items():
        with pytest.raises(canzona.Error, match=f"--stage-layers: .*{message}"):
            canzona.plan(QWEN, dp=1, pp=2, stage_layers=layout)


def test_what_stays_replicated_or_whole_gets_a_note(tmp_path):
    model = write_json(
        tmp_path / "m.json",
        {
            "tensors": [
                {"name": "attn.qkv.weight", "shape": [24, 8]},
                {"name": "q", "shape": [8, 8], "head_dim": 4},
            ]
        },
    )
    planned = native(
        "plan", model, "--dp", 1, "--tp", 2, "--split", "qkv,heads", "-o", tmp_path / "plan.json"
    )
    native("inspect", tmp_path / "plan.json", "--html", tmp_path / "plan.html")
    for text in (planned.stderr, (tmp_path / "plan.html").read_text()):
        assert all(
            note in text for note in ("replicated over TP", "QKV tensors kept whole", "not split into heads")
        )
    assert "note" not in native("plan", model, "--dp", 2, "--split", "none").stderr


def test_the_native_command_reads_a_known_text_model_in_an_unknown_wrapper(tmp_path):
    done = native(
        "manifest", write_json(tmp_path / "c.json", {"model_type": "novel_vl", "text_config": QWEN})
    )
    assert json.loads(done.stdout)["tensors"] == canzona.manifest(QWEN)["tensors"]
    assert "vision tower is left out" in done.stderr


def test_the_installed_command_goes_through_transformers_and_runs_no_remote_code(tmp_path):
    (tmp_path / "evil.py").write_text("open('ran', 'w')")
    auto_map = {"AutoConfig": "evil.Config", "AutoModelForCausalLM": "evil.Model"}
    write_json(
        tmp_path / "config.json", {"model_type": "olmo2", "num_hidden_layers": 1, "auto_map": auto_map}
    )
    assert "that pip installs" in native("manifest", tmp_path, status=2).stderr
    done = run(
        sys.executable,
        "-m",
        "canzona",
        "manifest",
        tmp_path,
        "--layout",
        "hf",
        cwd=tmp_path,
        env={"PYTHONPATH": canzona.__path__[0] + "/.."},
    )
    assert "model.layers.0.self_attn.q_norm.weight" in done.stdout and "auto_map" in done.stderr
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("model", "flags", "message"),
    [
        ({"model_type": "novel"}, {}, "does not know it either"),
        ({"model_type": "olmo2", "hidden_size": "wide"}, {}, "transformers cannot build it"),
        (
            {"_class_name": "UNet2DConditionModel", "_diffusers_version": "0.9"},
            {},
            "diffusers.*canzona.torch.manifest",
        ),
        ({**QWEN, "num_hidden_layers": 126}, {"pp": 16, "vpp": 8}, "--stage-layers"),
        (
            {"model_type": "deepseek_v3", "n_routed_experts": 4096, "num_hidden_layers": 100},
            {},
            "plan for .* tensors would pass",
        ),
        (QWEN, {"stage_layer": "4"}, 'did you mean "--stage-layers"'),
    ],
)
def test_refusals_show_the_way(model, flags, message):
    with pytest.raises(canzona.Error, match=message):
        canzona.plan(model, dp=1, **flags)


def test_a_plan_whose_layout_places_the_prediction_layers_is_up_to_date(tmp_path):
    config = write_json(tmp_path / "config.json", {**QWEN, "num_mtp_layers": 1})
    flags = ("--dp", 1, "--pp", 4, "--mtp", "--stage-layers", "Ett|tt|m|L")
    native("plan", config, *flags, "-o", tmp_path / "plan.json")
    assert "up to date" in native("check", tmp_path / "plan.json", "--model", config).stdout


def test_an_indexer_does_not_get_the_heads_of_the_attention_around_it():
    model, _ = on_meta("glm_moe_dsa", num_hidden_layers=1)
    tensors, attention = by_name(canzona.torch.manifest(model)), "model.layers.0.self_attn."
    assert "head_dim" in tensors[attention + "q_b_proj.weight"]
    assert not {"head_dim", "fused"} & tensors[attention + "indexer.wq_b.weight"].keys()


@pytest.mark.parametrize(
    ("kind", "name", "key"),
    [
        ("falcon", "transformer.h.0.self_attention.dense.weight", "tp_dim"),
        ("gptj", "transformer.h.0.mlp.fc_out.weight", "tp_dim"),
        ("jetmoe", "model.layers.0.mlp.input_linear.weight", "experts"),
        ("switch_transformers", "encoder.block.1.layer.1.mlp.experts.expert_3.wi.weight", "expert"),
        ("bart", "model.encoder.layers.0.fc1.weight", "tp_dim"),
    ],
)
def test_older_families_names(kind, name, key):
    assert key in by_name(canzona.manifest({"model_type": kind}, layout="hf"))[name]
