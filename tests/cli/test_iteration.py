"""The whole iteration: the buckets' link time, total memory, and what changed between two plans."""

import json

import pytest

from harness import canzona, write_json

SMALL = ("qwen3-0.6b", "--layers", 4)


def planned(path, *flags):
    canzona("plan", *flags, "-o", path)
    return path


def summary(path):
    return json.loads(canzona("inspect", path, "--json").stdout)


def compare(*flags):
    return {m["name"]: m for m in json.loads(canzona("compare", *flags, "--json").stdout)["methods"]}


def test_total_memory_is_a_gate_and_a_note(tmp_path):
    path = tmp_path / "plan.json"
    assert "does not fit" in canzona("plan", "qwen3-32b", "--dp", 64, "-o", path).stderr
    assert "does not fit" in canzona("inspect", path).stdout
    failed = canzona("check", path, "--max-memory", "80GB", "--max-total-memory", "80GB", status=1).stdout
    assert (
        "ok    state" in failed and "FAIL  total memory" in failed and "activations are not counted" in failed
    )
    found = summary(path)
    total = found["max_total_bytes"]
    assert total == sum(found["memory"].values()) == max(found["gpu_total_bytes"])
    assert found["memory"]["gradient_bytes"] == pytest.approx(4 * found["parameters"], rel=1e-3)
    canzona("check", path, "--max-total-memory", total)
    canzona("check", path, "--max-total-memory", total - 1, status=1)
    halved = ("qwen3-32b", "--dp", 64, "--gradient-dtype", "bf16", "-o", path)
    assert "does not fit" in canzona("plan", *halved).stderr
    assert "does not fit" not in canzona("plan", *halved, "--hardware", "h200").stderr


def test_every_method_pays_for_the_bytes_that_it_sends(tmp_path):
    """With no latency, a ring's time is its bytes. Four equal matrices make two buckets."""
    links = write_json(tmp_path / "links.json", {"dp_bytes_per_second": 1e9, "latency_seconds": 0})
    model = write_json(
        tmp_path / "m.json", {"tensors": [{"name": f"w{i}", "shape": [64, 64]} for i in range(4)]}
    )
    rows = compare(model, "--dp", 2, "--bucket-size", 2 * 64 * 64, "--hardware", links)
    half = 4 * 64 * 64 // 2
    widths = {"sc": 8, "layerwise": 10, "megatron": 6, "megatron-compact": 10, "joint": 6}
    assert {name: rows[name]["dp_bytes"] for name in widths} == {name: w * half for name, w in widths.items()}
    for name, width in widths.items():
        exposed = 4 + 2 if name == "layerwise" else width / 2
        assert rows[name]["bucket_seconds"] == pytest.approx(width * half / 1e9)
        assert rows[name]["exposed_bucket_seconds"] == pytest.approx(exposed * half / 1e9)


def test_padding_is_that_of_the_gpu_with_the_most(tmp_path):
    tensors = [{"name": f"w{i}", "shape": [64, 64], "stage": min(i, 1)} for i in range(3)]
    rows = compare(write_json(tmp_path / "m.json", {"tensors": tensors}), "--dp", 2, "--pp", 2)
    assert (rows["megatron"]["padding"], rows["megatron"]["padded_numel"]) == (1, 4 * 64 * 64)
    assert rows["megatron-compact"]["padding"] == 0
    assert rows["megatron"]["memory"]["gradient_bytes"] == 4 * 2 * 64 * 64


def test_a_tile_travels_only_from_the_shards_that_hold_it(tmp_path):
    """Of four shards, two hold each of the two tiles, and the host is one of them or gets the whole tile."""
    model = write_json(tmp_path / "m.json", {"tensors": [{"name": "w", "shape": [128, 64], "tp_dim": 0}]})
    flags = (model, "--dp", 1, "--tp", 4, "--optimizer", "shampoo", "--set", "max_preconditioner_dim=64")
    tasks = canzona("inspect", planned(tmp_path / "plan.json", *flags), "--csv", "tasks").stdout.split()[1:]
    hosts = [int(row.split(",")[4]) for row in tasks]
    assert len(set(hosts)) == 2
    halves = 1 if all(host // 2 == tile for tile, host in enumerate(hosts)) else 3
    assert compare(*flags)["joint"]["tp_bytes"] == halves * 4 * 32 * 64


def test_compare_takes_a_cost_table(tmp_path):
    model = write_json(
        tmp_path / "m.json", {"tensors": [{"name": f"w{i}", "shape": [8, 8]} for i in range(4)]}
    )
    shapes = [{"rows": 8, "cols": 8, "flops": 1, "state_bytes": 1, "nanoseconds": 10**9}]
    costs = write_json(tmp_path / "costs.json", {"optimizer": "muon", "shapes": shapes})
    for name, row in compare(model, "--dp", 2, "--cost-table", costs).items():
        assert row["estimated_step_seconds"] == pytest.approx(4 if name == "sc" else 2, rel=0.01), name


def test_diff(tmp_path):
    old = planned(tmp_path / "old.json", *SMALL, "--dp", 4)
    flags = ("--layers", 3, "--dp", 8, "--elementwise", "*.0.mlp.linear_fc2.weight", "--set", "lr=0.5")
    new = planned(tmp_path / "new.json", "qwen3-0.6b", *flags)
    assert canzona("diff", old, old).stdout == "The plans are the same.\n"
    found = json.loads(canzona("diff", old, new, "--json").stdout)
    inputs = {change["name"]: (change["old"], change["new"]) for change in found["inputs"]}
    assert inputs.keys() == {"dp", "layers", "elementwise", "settings.lr"} and inputs["settings.lr"] == (
        0.001,
        0.5,
    )
    tensors = found["tensors"]
    assert (tensors["added"], len(tensors["removed"]), tensors["reordered"]) == ([], 8, False)
    assert tensors["changed"] == [
        {
            "name": "decoder.layers.0.mlp.linear_fc2.weight",
            "changes": [{"name": "update", "old": "matrix", "new": "elementwise"}],
        }
    ]
    for side, shown in (("old", summary(old)), ("new", summary(new))):
        for section, key in (
            ("step", "estimated_step_seconds"),
            ("traffic", "bucket_seconds"),
            ("memory", "max_total_bytes"),
        ):
            assert found[section][key][side] == shown[key]
    assert "dp: 4 to 8" in canzona("diff", old, new).stdout


def test_names_stay_text_in_markdown(tmp_path):
    from markdown_it import MarkdownIt

    names = ["@team <img src=x> | *b*", "``` `a` [x](y)", "`", "a\n# b"]
    plans = []
    for listed in (["w"], ["w", *names]):
        model = {"name": listed[-1], "tensors": [{"name": name, "shape": [8, 8]} for name in listed]}
        plans.append(
            planned(tmp_path / f"{len(listed)}.json", write_json(tmp_path / "m.json", model), "--dp", 1)
        )
    blocks = MarkdownIt().enable("table").parse(canzona("diff", *plans, "--markdown").stdout)
    tokens = [token for block in blocks for token in block.children or ()]
    assert {token.type for token in tokens} == {"text", "code_inline", "strong_open", "strong_close"}
    assert {name.replace("\n", r"\x0a") for name in names} <= {
        t.content for t in tokens if t.type == "code_inline"
    }
    assert "table_open" in {block.type for block in blocks}
