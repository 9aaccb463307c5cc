"""verify.py emulated|gpu CASE: checks the back end against the fp64 reference, in one case of cases.json."""

import ctypes
import json
import sys
import tempfile
import zlib
from pathlib import Path

from emulation import emulated_run, launch, make_plan

import harness

SKIPPED = 77
CASES = json.loads(Path(__file__).with_name("cases.json").read_text())


def count_gpus():
    count = ctypes.c_int(0)
    library = ctypes.CDLL(str(harness.BUILD / "lib" / "libcanzona.so"))
    return count.value if library.canzona_cuda_devices(ctypes.byref(count)) == 0 else 0


def verify(where, name, folder):
    case = CASES[name]

    def run(topology, *arguments):
        plan = make_plan(folder, case["model"], topology)
        arguments = (*case["run"].split(), *arguments, "--verify", "--timeout", 60)
        if where == "gpu":
            done = launch(case["ranks"], harness.CANZONA_RUN, plan, "--backend", "cuda", *arguments)
        else:
            switches = {"seed": zlib.crc32(name.encode()) % 1000, **case.get("switches", {})}
            done = emulated_run(case["ranks"], plan, *arguments, switches=switches)
        print(done.stdout, done.stderr)
        assert "verified:" in done.stdout and "warning" not in done.stderr

    if "resume" in case:
        run(case["plan"], "--save", folder / "checkpoint")
        run(case["resume"], "--load", folder / "checkpoint")
    else:
        run(case["plan"])


def main(where, name):
    if where == "gpu" and (gpus := count_gpus()) < CASES[name]["ranks"]:
        print(f"skipped: the case needs {CASES[name]['ranks']} GPUs, and there are {gpus}")
        return SKIPPED
    with tempfile.TemporaryDirectory() as folder:
        verify(where, name, Path(folder))
    return 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
