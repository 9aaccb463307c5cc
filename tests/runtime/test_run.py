"""canzona-run on real ranks."""

import filecmp
import json
import math

import pytest
from safetensors import safe_open

from awkward import AWKWARD
from harness import CANZONA_RUN, LONG, ROOT, SABOTEUR, canzona, mpirun, run, write_json

SAMPLES = ROOT / "tests" / "samples"


@pytest.mark.parametrize("split", ["none", "all"])
@pytest.mark.parametrize("strategy", ["joint", "lb-asc", "asc"])
@pytest.mark.parametrize(("dp", "tp"), [(1, 1), (4, 1), (1, 4), (3, 2), (2, 4)])
def test_every_strategy_matches_the_reference(planned, dp, tp, strategy, split):
    flags = f"--dp {dp} --tp {tp} --strategy {strategy} --split {split}"
    flags += " --micro-group-cap 6200 --bucket-size 600 --dtype fp32"
    assert "(tolerance 1e-04)" in planned(flags, AWKWARD).verify()


@pytest.mark.parametrize(
    "flags",
    [
        "--dtype bf16 --set precision=bf16 --wire bf16",
        "--dtype fp32 --set precision=fp16",
        "--set coefficients=polar_express --set ns_steps=9 --set scale=spectral --clip 3",
        "--set coefficients=quintic --set iteration=standard --set scale=unit_rms_norm --set nesterov=false",
    ],
)
def test_muon_settings(planned, flags):
    planned("--dp 2 --tp 2").verify(*flags.split())


@pytest.mark.parametrize(
    "optimizer",
    [
        "muon",
        "muon --set precision=fp16",
        "shampoo --set precondition_frequency=2 --set grafting=sgd --set max_preconditioner_dim=100",
        "soap --set precondition_frequency=2 --set max_preconditioner_dim=200",
    ],
)
def test_threads_share_out_equal_matrices(planned, tmp_path, optimizer):
    """The counts leave one or two over, and Muon's last launch is short. Rows of 256 get gaps."""
    shapes = [[256, 320]] * 4 + [[512, 256]] * 5 + [[72, 80]] * 40
    model = [{"name": f"w{i}", "shape": shape} for i, shape in enumerate(shapes)]
    plan = planned(f"--dp 1 --dtype fp32 --optimizer {optimizer}", model)
    plan.verify("--threads", 3, "--steps", 4, "--save", tmp_path / "straight")
    plan.run("--threads", 3, "--steps", 1, "--save", tmp_path / "early")
    plan.run("--threads", 3, "--steps", 3, "--load", tmp_path / "early", "--save", tmp_path / "resumed")
    straight, resumed = (next((tmp_path / run).glob("*/rank-*")) for run in ("straight", "resumed"))
    assert filecmp.cmp(straight, resumed, shallow=False)


@pytest.mark.parametrize("layout", ["megatron", "hf"])
def test_a_moe_config_on_every_kind_of_parallelism(planned, tmp_path, layout):
    config = json.loads((ROOT / "examples" / "tiny-qwen3.json").read_text())
    (tmp_path / "moe.json").write_text(
        json.dumps(
            {
                **config,
                "model_type": "qwen3_moe",
                "num_experts": 4,
                "num_experts_per_tok": 2,
                "moe_intermediate_size": 24,
            }
        )
    )
    flags = f"--layout {layout} --dp 1 --cp 2 --tp 2 --pp 2 --vpp 2 --stage-layers 0,2,1,1 --ep 2 --etp 1"
    planned(flags + " --split all", tmp_path / "moe.json").verify()


def test_full_size_layers_of_qwen3(planned, tmp_path):
    """One with a small vocabulary, or in the long form two with the real one."""
    sizes = {
        "hidden_size": 1024,
        "intermediate_size": 3072,
        "num_attention_heads": 16,
        "num_key_value_heads": 8,
    }
    short = write_json(tmp_path / "short.json", {"model_type": "qwen3", "vocab_size": 1024, **sizes})
    layers, model = (2, "qwen3-0.6b") if LONG else (1, short)
    planned(f"--layers {layers} --dp 1 --tp 2", model).verify("--steps", 1, timeout=500)


def test_verification_fails_when_a_shard_is_misrouted(planned):
    plan = planned("--dp 1 --tp 3", [{"name": "w", "shape": [24, 16], "tp_dim": 0}])
    preload = ["env", *SABOTEUR]
    mpirun(3, *preload, CANZONA_RUN, plan.path, "--verify")
    done = mpirun(3, *preload, "SABOTAGE=misroute 0", CANZONA_RUN, plan.path, "--verify", status=1)
    assert '"w": its change is off by' in done.stdout


def test_a_bad_plan_is_refused_with_status_2(planned):
    plan = planned("--dp 2", [{"name": f"w{i}", "shape": [8, 16]} for i in range(2)])
    assert (
        "the plan is for 2 ranks (DP 2 x TP 1), but the world size is 3"
        in mpirun(3, CANZONA_RUN, plan.path, status=2).stderr
    )
    assert "world size is 1" in run(CANZONA_RUN, plan.path, status=2).stderr
    text = plan.path.read_text()
    plan.path.write_text(text[: len(text) // 2])
    assert "truncated" in plan.run(status=2).stderr
    plan.path.write_text(text.replace("[[0, 0, 128], [1, 128, 256]]", "[[0, 0, 64], [1, 64, 256]]"))
    assert "the cut at element 64 falls inside a matrix" in plan.run(status=2).stderr


def test_the_table_and_the_trace_show_the_pipeline(planned, tmp_path):
    table = (
        planned("--dp 1 --tp 2 --micro-group-cap 90112")
        .run("--trace", tmp_path / "trace.json", "--steps", 1)
        .stdout.splitlines()
    )
    assert table[1].split()[:4] == ["rank", "step", "cpu", "wait"]
    assert [line.split()[0] for line in table[2:]] == ["0", "1"]
    events = [
        e
        for e in json.loads((tmp_path / "trace.json").read_text())["traceEvents"]
        if e["ph"] == "X" and e["pid"] == 1
    ]
    assert {"gather of micro-group 1", "scatter of micro-group 1"} <= {
        e["name"] for e in events if e["tid"] % 2
    }
    order = [
        e["name"].split(":")[0] if e["cat"] == "update" else e["name"]
        for e in sorted(events, key=lambda e: e["ts"])
    ]
    assert order.index("pack: micro-group 1") < order.index("update")
    assert order.index("wait: gather of micro-group 1") < order.index("wait: scatter of micro-group 0")


@pytest.mark.parametrize("optimizer", ["muon", "shampoo --set precondition_frequency=5", "soap"])
def test_calibration_feeds_the_planner(planned, tmp_path, optimizer):
    run(CANZONA_RUN, planned(f"--dp 2 --optimizer {optimizer}").path, "--calibrate", tmp_path / "costs.json")
    plan = planned(f"--dp 2 --optimizer {optimizer} --cost-table {tmp_path / 'costs.json'}")
    ranks = json.loads(plan.run("--json").stdout)["ranks"]
    assert [rank["predicted_seconds"] * 1e9 for rank in ranks] == pytest.approx(
        plan.summary["gpu_nanoseconds"]
    )


def test_rank_files_are_safetensors_that_hold_each_value_once(planned, tmp_path):
    plan = planned("--dp 2 --tp 2 --split none", AWKWARD)
    plan.run("--save", tmp_path / "saved")
    sizes = []
    for path in (tmp_path / "saved").glob("*/rank-*.safetensors"):
        with safe_open(path, "numpy") as file:
            sizes.append(sum(file.get_tensor(key).size for key in file.keys()))  # noqa: SIM118
    assert sum(sizes) == sum(
        math.prod(t["shape"]) * (3 if len(t["shape"]) == 1 or "embed" in t["name"] else 2) for t in AWKWARD
    )
    assert len(sizes) == 4
    assert max(sizes) < sum(sizes) / 2


def test_format_version_1_still_opens(planned):
    canzona("check", SAMPLES / "plan-v1.json", "--model", SAMPLES / "manifest-v1.json")
    mpirun(8, CANZONA_RUN, SAMPLES / "plan-v1.json", "--verify")
    assert planned(f"--dp 2 --split all --cost-table {SAMPLES / 'costs-v1.json'}", AWKWARD).summary[
        "gpu_nanoseconds"
    ]
    for optimizer in ("muon", "shampoo --set grafting=adam", "soap"):
        plan = planned(f"--dp 1 --optimizer {optimizer}", SAMPLES / "checkpoint-model.json")
        assert "after 5 steps" in plan.verify(
            "--load", SAMPLES / f"checkpoint-v1-{optimizer.split()[0]}", "--steps", 2
        )


def test_format_version_2_still_opens(planned):
    canzona("check", SAMPLES / "plan-v2.json", "--model", SAMPLES / "manifest-v2.json")
    loading = ("--load", SAMPLES / "checkpoint-v1-shared")
    assert "after 5 steps" in mpirun(4, CANZONA_RUN, SAMPLES / "plan-v2.json", "--verify", *loading).stdout


def test_format_version_3_still_opens():
    for plan in ("plan-v3.json", "plan-v3-tiles.json"):
        canzona("check", SAMPLES / plan, "--model", SAMPLES / "manifest-v3.json")
    mpirun(4, CANZONA_RUN, SAMPLES / "plan-v3-tiles.json", "--verify")
    loading = ("--load", SAMPLES / "checkpoint-v1-parts")
    assert "after 6 steps" in mpirun(4, CANZONA_RUN, SAMPLES / "plan-v3.json", "--verify", *loading).stdout
