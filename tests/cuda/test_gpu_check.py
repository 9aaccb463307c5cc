"""tools/gpu-check, rehearsed on the stand-ins."""

import json
import re

from emulation import DENSE

import harness

COMMAND = (harness.ROOT / "tools" / "gpu-check", "--stand-ins", "--quick")


def plan_hardware(source):
    plan = json.loads(harness.canzona("plan", "qwen3-0.6b", "--dp", 2, "--hardware", source).stdout)
    return plan["options"]["hardware"]


def test_it_writes_a_report_and_a_profile_that_the_planner_takes(tmp_path):
    harness.write_json(tmp_path / "config.json", {**DENSE, "num_hidden_layers": 1})
    launcher = "mpirun " + (harness.ROOT / "tools/lib/mpirun-flags.txt").read_text()
    options = (
        "--launcher",
        launcher,
        "--gpus",
        4,
        "config.json",
        "--dp",
        2,
        "--tp",
        2,
        "--bucket-size",
        20000,
    )
    harness.run(*COMMAND, *options, cwd=tmp_path, timeout=280)
    report, profile = (tmp_path / "gpu-check/report.md").read_text(), tmp_path / "gpu-check/hardware.json"
    assert report.count("verified:") == 3 and re.search(r"NCCL \d", report) and "Estimated with it" in report
    assert len(re.findall(r"\| \d+ \| (all-gather|reduce-scatter) \|", report)) >= 4
    assert re.findall(r"\| (owners|even) \| \d", report) == ["owners", "even"]
    measured, h100 = json.loads(profile.read_text()), plan_hardware("h100")
    assert plan_hardware(profile) == measured and measured["gpus_per_node"] == 4
    # One node has no network to measure.
    kept = {key for key in h100 if measured.get(key) == h100[key]}
    assert kept == {"dp_bytes_per_second", "network_hop_seconds"}


def test_a_failure_is_in_the_report_beside_pytorchs_check(tmp_path):
    broken = {"CANZONA_STAND_INS": "nccl_version=22000", "GLOO_SOCKET_IFNAME": "lo"}
    harness.run(
        *COMMAND, "--gpus", 2, harness.ROOT / "examples/tiny-qwen3.json", cwd=tmp_path, env=broken, status=1
    )
    report = (tmp_path / "gpu-check/report.md").read_text()
    assert "NCCL 2.20.0 is loaded" in report and "15 of 15 cases agree with one process, on cpu" in report
