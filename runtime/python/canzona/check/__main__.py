"""Checks both optimizers on your own GPUs against one process. Start it with torchrun."""

import argparse
import json
import os
import shutil
import sys
import tempfile
import time
from datetime import timedelta
from functools import partial
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
from torch.distributed.device_mesh import init_device_mesh

from .. import _planner
from ..torch._ranks.ranks import all_gather
from .cases import Training, all_cases, train
from .reference import expected_weights, make_model


def _start_ranks(kind: str, timeout: float) -> torch.device:
    device = torch.device("cpu")
    if kind == "cuda":
        torch.cuda.set_device(device := torch.device("cuda", int(os.environ["LOCAL_RANK"])))
    if not dist.is_initialized():
        dist.init_process_group("nccl" if kind == "cuda" else "gloo", timeout=timedelta(seconds=2 * timeout))
    return device


def _error_of(weights: dict[str, torch.Tensor], expected: dict[str, torch.Tensor]) -> float:
    start = make_model(dist.get_world_size()).state_dict()
    errors = torch.stack(
        [(weights[name] - t).norm() / (t - start[name]).norm() for name, t in expected.items()]
    )
    return float(errors.nan_to_num(1e30, 1e30).max())


def _check(device: torch.device, report: Path, timeout: float) -> list[dict[str, Any]]:
    """It stops at an exception, after which the ranks may be out of step."""
    ranks, is_first, rows = dist.get_world_size(), dist.get_rank() == 0, list[dict[str, Any]]()
    start = partial(Training, mesh=init_device_mesh(device.type, (ranks,)), device=device, timeout=timeout)
    expected = expected_weights(ranks)
    folder = Path(all_gather(tempfile.mkdtemp(".canzona", dir=report.parent) if is_first else None)[0])
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else "CPU"
    facts = {"device": name, "ranks": ranks, "torch": torch.__version__, "cases": rows}
    cases = {case: all(all_gather(case.can_run_on(device))) for case in all_cases()}
    facts["not_run"] = not_run = [case.name for case, can_run in cases.items() if not can_run]
    for left_out in not_run if is_first else ():
        print(f"not run, for a GPU lacks multicast: {left_out}", flush=True)
    try:
        for number, case in enumerate(filter(cases.get, cases)):
            row: dict[str, Any] = {"case": case.name, "tolerance": case.tolerance, "passed": False}
            rows.append(row)
            if is_first:  # so that a hang leaves a report too
                _planner.write_file(str(report), json.dumps(facts | {"passed": False}, indent=1))
            began = time.monotonic()
            row["error"] = max(all_gather(_error_of(train(case, start, folder / str(number)), expected)))
            row |= {"passed": row["error"] <= case.tolerance, "seconds": round(time.monotonic() - began, 2)}
            if is_first:
                print(
                    f"{'ok    ' if row['passed'] else 'FAILED'} {row['error']:.1e}  {case.name}", flush=True
                )
    except Exception as error:
        rows[-1]["exception"] = f"{type(error).__name__}: {error}"
        raise
    finally:
        if is_first:
            shutil.rmtree(folder, ignore_errors=True)
            _planner.write_file(
                str(report), json.dumps(facts | {"passed": all(r["passed"] for r in rows)}, indent=1)
            )
    return rows


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser("torchrun --nproc-per-node N -m canzona.check", description=__doc__)
    parser.add_argument(
        "--device", choices=("cuda", "cpu"), default="cuda" if torch.cuda.is_available() else "cpu"
    )
    parser.add_argument(
        "--report", type=Path, default=Path("canzona-check.json"), help="In a folder that all ranks share"
    )
    parser.add_argument("--timeout", type=float, default=120, help="Seconds to wait for another rank")
    options = parser.parse_args(arguments)
    if "RANK" not in os.environ:
        parser.error("start it with torchrun")
    if not options.report.resolve().parent.is_dir():
        parser.error(f"there is no folder {options.report.parent}")
    device = _start_ranks(options.device, options.timeout)
    rows = _check(device, options.report.resolve(), options.timeout)
    passed = sum(row["passed"] for row in rows)
    if dist.get_rank() == 0:
        print(f"{passed} of {len(rows)} cases agree with one process, on {device.type}. See {options.report}")
    return 0 if passed == len(rows) else 1


if __name__ == "__main__":
    status = main()
    dist.destroy_process_group()
    sys.exit(status)
