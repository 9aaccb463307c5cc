"""python -m canzona.check, on CPUs."""

import json

from forks import fork

from canzona.check import __main__ as check
from canzona.check import cases
from harness import torchrun


def test_every_case_agrees_under_torchrun(tmp_path):
    done = torchrun(2, "-m", "canzona.check", cwd=tmp_path)
    report = json.loads((tmp_path / "canzona-check.json").read_text())
    assert report["passed"] and len(report["cases"]) == 15 and "15 of 15" in done.stdout
    assert "RuntimeWarning" not in done.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["canzona-check.json"]


def test_a_wrong_update_fails_it(tmp_path, monkeypatch):
    monkeypatch.setattr(cases, "DECAY", 0.2)
    monkeypatch.setattr(check, "all_cases", lambda: [cases.Case("Muon", "DDP")])
    assert fork(2, lambda: check.main(["--report", str(tmp_path / "report.json")])) == [1, 1]
    assert not json.loads((tmp_path / "report.json").read_text())["passed"]
