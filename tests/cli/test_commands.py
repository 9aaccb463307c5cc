"""The `canzona` command, as a user meets it."""

import csv
import html.parser
import io
import json

import pytest
from jsonschema import Draft202012Validator
from referencing import Registry, Resource

import canzona as package
from harness import ROOT, canzona, run, write_json

SAMPLE = ROOT / "tests" / "samples" / "manifest-v1.json"
TYPED = {
    "tensors": [
        {"name": "embed.weight", "shape": [1000, 64], "tp_dim": 0, "update": "elementwise"},
        {"name": "fc.weight", "shape": [256, 64], "tp_dim": 0},
        {"name": "fc.bias", "shape": [256], "tp_dim": 0},
        {"name": "norm.weight", "shape": [64]},
    ]
}


@pytest.fixture
def plan(tmp_path):
    def make(model, *flags):
        source = write_json(tmp_path / "model.json", model) if isinstance(model, dict) else model
        canzona("plan", source, *flags, "-o", tmp_path / "plan.json")
        return tmp_path / "plan.json"

    return make


def summary(path):
    return json.loads(canzona("inspect", path, "--json").stdout)


def table(path, name):
    return list(csv.DictReader(io.StringIO(canzona("inspect", path, "--csv", name).stdout)))


def test_the_smallest_manifest_and_its_tables(plan):
    path = plan(TYPED, "--dp", 2, "--tp", 2, "--strategy", "asc")
    flops = 5 * (4 * 64 * 64 * 256 + 2 * 64**3)
    found = summary(path)
    assert found["parameters"] == 64000 + 16384 + 256 + 64
    assert found["busiest_flops"] == found["critical_path_flops"] == found["lower_bound_flops"] == flops
    assert (
        canzona("inspect", path, "--csv", "tasks").stdout
        == "tensor,part,rows,cols,gpu,dp_rank,micro_group,flops,work,shared\n"
        f"fc.weight,,256,64,0,0,0,{flops},{38 * 64**3},0\n"
    )
    assert canzona("inspect", path, "--csv", "Tensors").stdout.split() == [
        "tensor,buffer,bucket,offset,numel",
        "fc.weight,0,0,0,8192",
        "norm.weight,1,0,0,64",
        "fc.bias,1,0,64,128",
        "embed.weight,1,0,192,32000",
    ]
    assert canzona("inspect", path, "--csv", "slices").stdout.split() == [
        "buffer,bucket,dp_rank,begin,end",
        "0,0,0,0,8192",
        "1,0,0,0,16128",
        "1,0,1,16128,32256",
    ]
    assert (found["j_dp"], found["j_comm"]) == (4096, 8192)


def test_inspect_fits_one_screen_and_names_the_limit(plan):
    lines = canzona(
        "inspect", plan("qwen3-32b", "--dp", 1024, "--tp", 8, "--share", "never")
    ).stdout.splitlines()
    assert len(lines) <= 32
    assert max(map(len, lines)) <= 100
    text = "\n".join(lines)
    for words in ("8,192 GPUs", ": optimal", "linear_fc1.weight", "one matrix is the limit", "--share auto"):
        assert words in text
    assert "--split all" in canzona("inspect", plan("qwen3-32b", "--dp", 1024)).stdout


def test_an_outside_validator_accepts_what_we_write(plan):
    schemas = {
        name: json.loads((ROOT / "schemas" / f"{name}.schema.json").read_text())
        for name in ("manifest", "plan")
    }
    registry = Registry().with_resources((s["$id"], Resource.from_contents(s)) for s in schemas.values())
    for schema in schemas.values():
        Draft202012Validator.check_schema(schema)
    manifests, plans = (
        Draft202012Validator(schemas[name], registry=registry) for name in ("manifest", "plan")
    )
    manifests.validate(TYPED)
    for model, flags in (
        (SAMPLE, "--dp 2 --tp 2 --pp 2 --ep 2"),
        ("qwen3-30b-a3b", "--layout hf --layers 1 --fsdp 4 --tp 2 --ep 2 --split heads,fc1 --share always"),
        ("qwen3-0.6b", "--dp 3 --fsdp 2 --optimizer soap --set beta1=0.9"),
    ):
        manifests.validate(json.loads(canzona("manifest", model).stdout))
        written = json.loads(plan(model, *flags.split()).read_text())
        plans.validate(written)
    written["manifest"]["tensors"][0]["shape"][0] = 0
    assert not plans.is_valid(written)


def test_names_stay_text(plan, tmp_path):
    names = ['=HYPERLINK("x"),\n', "</script><img src=x onerror=alert(1)>", "\x1b[2J{/*plan*/}"]
    path = plan(
        {"name": names[1], "tensors": [{"name": name, "shape": [8, 8 + i]} for i, name in enumerate(names)]},
        "--dp",
        1,
    )
    assert {row["tensor"] for row in table(path, "tasks")} == {"'" + names[0], *names[1:]}
    assert "\x1b" not in canzona("inspect", path).stdout

    class Page(html.parser.HTMLParser):
        def handle_starttag(self, tag, attributes):
            tags.append((tag, dict(attributes)))

        def handle_data(self, data):
            if tags and tags[-1][1].get("id") == "plan":
                embedded.append(data)

    tags, embedded = [], []
    canzona("inspect", path, "--html", tmp_path / "page.html")
    Page().feed((tmp_path / "page.html").read_text())
    assert not any(tag == "img" or {"src", "href"} & attributes.keys() for tag, attributes in tags)
    assert {next(v for v in task if isinstance(v, str)) for task in json.loads(embedded[0])["tasks"]} == set(
        names
    )


def test_check_is_a_gate(plan, tmp_path):
    path = plan(TYPED, "--dp", 2, "--elementwise", "*.bias")
    memory = summary(path)["max_state_bytes"]
    canzona("check", path, "--model", tmp_path / "model.json", "--max-imbalance", 2, "--max-memory", memory)
    assert "FAIL  imbalance 2.0000" in canzona("check", path, "--max-imbalance", 1.99, status=1).stdout
    assert "FAIL  state memory" in canzona("check", path, "--max-memory", memory - 1, status=1).stdout
    changed = write_json(tmp_path / "changed.json", json.loads(json.dumps(TYPED).replace("[64]", "[65]")))
    assert (
        '"norm.weight": shape changed from [64] to [65]'
        in canzona("check", path, "--model", changed, status=1).stdout
    )
    path.write_text(path.read_text()[:-40])
    assert "truncated" in canzona("check", path, status=2).stderr


def test_compare_lists_every_method_and_our_losses():
    flags = ["compare", "qwen3-32b", "--dp", 32, "--tp", 8, "--split", "none"]
    rows = {row["name"]: row for row in json.loads(canzona(*flags, "--json").stdout)["methods"]}
    assert [*rows] == [
        "sc",
        "layerwise",
        "megatron",
        "megatron-distributed",
        "megatron-layer-sharded",
        "megatron-compact",
        "asc",
        "lb-asc",
        "joint",
    ]
    assert rows["sc"]["busiest_flops"] == 32 * rows["layerwise"]["busiest_flops"]
    assert rows["megatron"]["padded_numel"] == 4_404_019_200
    assert rows["joint"]["busiest_work"] == min(row["busiest_work"] for row in rows.values())
    assert "TP bytes: megatron-layer-sharded has" in canzona(*flags).stdout


def test_the_estimate_follows_the_hardware_profile(tmp_path):
    free = {
        "memory_bytes_per_second": 1e30,
        "tp_bytes_per_second": 1e30,
        "dp_bytes_per_second": 1e30,
        "latency_seconds": 0,
    }
    profile = write_json(tmp_path / "gpu.json", {"flops_per_second": 1e12, **free})
    flags = ("--dp", 4, "--set", "iteration=standard", "--hardware", profile, "--json")
    for row in json.loads(canzona("compare", "qwen3-0.6b", *flags).stdout)["methods"]:
        assert row["estimated_step_seconds"] == pytest.approx(row["busiest_work"] / 1e12)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--dp 0", "--dp: 0 is out of range"),
        ("--dp 2.5", "--dp: "),
        ("--tp 2", "--dp is required"),
        ("--dp 1048576 --tp 2", "limit of 1048576 ranks"),
        ("--dp 2 --expert-dim 1", "--expert-dim needs --fsdp"),
        ("--dp 2 --pp 2 --stage-layers 1,2", "--stage-layers adds up to 3"),
        ("--dp 3 --ep 2", "--ep 2 must divide the 3 replicas"),
        ("--dp 4 --ep 4", '--ep 4 does not divide the 2 experts of "experts.weight"'),
        ("--dp 2 --strategy lbasc", 'did you mean "lb-asc"'),
        ("--dp 2 --optimizer sopa", 'did you mean "soap"'),
        ("--dp 2 --alpha 1.5", "--alpha is 1.5"),
        ("--dp 2 --set ns_step=3", 'did you mean "ns_steps"'),
        ("--dp 2 --micro-group-cap 10", "use --micro-group-cap 192 or more"),
        ("--dp 2 --max-memory 1KiB", "use --max-memory"),
    ],
)
def test_bad_input_exits_2_and_leaves_the_output(tmp_path, flags, message):
    output = write_json(tmp_path / "plan.json", "precious")
    assert message in canzona("plan", SAMPLE, *flags.split(), "-o", output, status=2).stderr
    assert [file.read_text() for file in tmp_path.iterdir()] == ['"precious"']


def test_an_input_is_never_overwritten(tmp_path):
    model = write_json(tmp_path / "model.json", TYPED)
    assert "is an input too" in canzona("plan", model, "--dp", 1, "-o", model, status=2).stderr


def test_a_file_in_the_model_folder_is_never_overwritten(tmp_path):
    config = write_json(tmp_path / "config.json", {"model_type": "llama", "num_hidden_layers": 1})
    assert "may be part of the model" in canzona("plan", tmp_path, "--dp", 1, "-o", config, status=2).stderr
    for _ in range(2):
        canzona("plan", tmp_path, "--dp", 1, "-o", tmp_path / "plan.json")


def test_an_empty_value_does_not_turn_a_check_off(plan):
    for flag in (["--model", ""], ["--model="]):
        assert "--model" in canzona("check", plan(TYPED, "--dp", 1), *flag, status=2).stderr


def test_a_huge_file_is_refused_unread(tmp_path):
    with (tmp_path / "huge.json").open("wb") as file:
        file.truncate(1 << 40)
    assert "limit of 256 MiB" in canzona("inspect", tmp_path / "huge.json", status=2).stderr


def test_values_as_people_type_them():
    clean = canzona(
        "plan",
        "qwen3-0.6b",
        "--dp",
        4,
        "--strategy",
        "lb-asc",
        "--optimizer",
        "soap",
        "--micro-group-cap",
        1 << 29,
    ).stdout
    assert (
        canzona(
            "plan",
            "Qwen3-0.6B",
            "--dp=4.0",
            "--strategy",
            "LB-ASC",
            "--optimizer",
            "SOAP",
            "--micro-group-cap",
            "512MiB",
        ).stdout
        == clean
    )


def test_measured_costs_replace_flops(plan, tmp_path):
    model = {"tensors": [{"name": f"w{i}", "shape": [8, 8] if i else [64, 64]} for i in range(4)]}
    shapes = [{"rows": n, "cols": n, "flops": 1, "state_bytes": 1, "nanoseconds": 10} for n in (8, 64)]
    costs = write_json(tmp_path / "costs.json", {"optimizer": "muon", "shapes": shapes})
    found = summary(plan(model, "--dp", 2, "--cost-table", costs))
    assert (found["gpu_nanoseconds"], found["optimal"]) == ([20, 20], True)
    assert (found["lower_bound_flops"], found["busiest_flops"]) == (30 * 64**3, 30 * (64**3 + 8**3))
    assert (
        "has no 256 x 64 matrix"
        in canzona(
            "plan", write_json(tmp_path / "m.json", TYPED), "--dp", 1, "--cost-table", costs, status=2
        ).stderr
    )


def test_python_plans_as_the_command_does(plan):
    path = plan(
        SAMPLE,
        "--dp",
        2,
        "--pp",
        2,
        "--stage-layers",
        "1,1",
        "--keep-order",
        "--set",
        "nesterov=false",
        "--elementwise",
        "conv*",
    )
    made = package.plan(
        json.loads(SAMPLE.read_text()),
        dp=2,
        pp=2,
        stage_layers=[1, 1],
        keep_order=True,
        set={"nesterov": False},
        elementwise=["conv*"],
    )
    assert made.text == path.read_text()
    assert made == package.Plan.load(path)
    assert made.summary() == summary(path)
    with pytest.raises(package.Error, match="--dp"):
        package.plan("qwen3-0.6b", dp=0)


def test_the_ready_plans_are_up_to_date(tmp_path):
    run(ROOT / "tools" / "make-plans", tmp_path)
    assert {f.name: f.read_text() for f in tmp_path.iterdir()} == {
        f.name: f.read_text() for f in (ROOT / "plans").iterdir()
    }
