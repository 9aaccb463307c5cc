"""The real library, as far as it can be examined without a GPU."""

import importlib.util
import re
import struct
from pathlib import Path

import pytest
from emulation import emulated_run, make_plan

import harness

MODULE = harness.BUILD / "lib" / "libcanzona_cuda.so"
FAT_BINARY = struct.pack("<IH", 0xBA55ED50, 1)
MACHINE_CODE = 2


def test_without_a_gpu_the_real_program_exits_2(tmp_path):
    plan = make_plan(tmp_path, "tiny", "--dp 1")
    hidden = {"CUDA_VISIBLE_DEVICES": ""}
    done = harness.run(harness.CANZONA_RUN, plan, "--backend", "cuda", env=hidden, status=2)
    assert "no GPU was found" in done.stderr and done.stdout == ""


def test_a_driver_with_no_gpu_exits_2(tmp_path):
    done = emulated_run(1, make_plan(tmp_path, "tiny", "--dp 1"), switches={"gpus": 0}, status=2)
    assert "no GPU was found" in done.stderr


def architectures(library):
    """Walks the headers of the fat binaries, since a toolkit need not include cuobjdump."""
    found = set()
    for start in re.finditer(re.escape(FAT_BINARY), library):
        header, size = struct.unpack_from("<HQ", library, start.end())
        at = start.start() + header
        while at < start.start() + header + size:
            kind, _, entry_header, payload, architecture = struct.unpack_from("<HHIQ12xI", library, at)
            if kind == MACHINE_CODE:
                found.add(architecture)
            at += entry_header + payload
    return found


def test_the_library_has_code_for_ampere_hopper_and_blackwell():
    cache = (harness.BUILD / "CMakeCache.txt").read_text()
    if re.search(r"^CMAKE_CUDA_ARCHITECTURES:", cache, re.MULTILINE):
        pytest.skip("this build chose its own architectures")
    nvcc = re.search(r"^CUDAToolkit_NVCC_EXECUTABLE:\w+=(.*)", cache, re.MULTILINE)[1]
    knows_blackwell = "sm_100" in harness.run(nvcc, "--list-gpu-code").stdout
    assert architectures(MODULE.read_bytes()) == ({80, 90, 100} if knows_blackwell else {80, 90})


def cuobjdump(*flags):
    if (triton := importlib.util.find_spec("triton")) is None:
        pytest.skip("cuobjdump comes with Triton's wheel")
    tools = Path(triton.origin).parent / "backends" / "nvidia" / "bin"
    return harness.run(tools / "cuobjdump", *flags, MODULE, env={"NVDISASM_PATH": str(tools)}).stdout


def test_no_kernel_spills_or_uses_local_memory():
    kernels = re.findall(
        r"Function (\S+):\s+REG:\d+ STACK:(\d+) SHARED:\d+ LOCAL:(\d+)", cuobjdump("-res-usage")
    )
    assert len(kernels) > 20
    assert [name for name, stack, local in kernels if (stack, local) != ("0", "0")] == []
