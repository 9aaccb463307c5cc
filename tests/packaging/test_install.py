"""The installed tree and the wheel, used from outside the checkout."""

import os
import re
import shutil
import sys
import sysconfig
from pathlib import Path

import pytest

from harness import BUILD, ROOT, mpirun, run

MODEL = ROOT / "examples" / "tiny-qwen3.json"


@pytest.fixture(scope="module")
def prefix(tmp_path_factory):
    folder = tmp_path_factory.mktemp("installed")
    run("cmake", "--install", BUILD, "--prefix", folder / "first")
    (folder / "first").rename(folder / "prefix")  # nothing may depend on where it was installed
    shutil.copytree(ROOT / "examples", folder / "examples")
    run(folder / "prefix/bin/canzona", "plan", MODEL, "--dp", 2, "--tp", 2, "-o", folder / "plan.json")
    return folder / "prefix"


def assert_converges(output):
    first, last = map(float, re.findall(r"gradient norm (\S+)", output))
    assert last < first / 2


def test_the_examples_build_with_find_package_and_run(prefix):
    work = prefix.parent
    run(
        "cmake", "-G", "Ninja", "-S", work / "examples", "-B", work / "build", f"-DCMAKE_PREFIX_PATH={prefix}"
    )
    run("cmake", "--build", work / "build")
    assert_converges(mpirun(4, work / "build/train-c", work / "plan.json").stdout)

    run(work / "build/own-optimizer", "costs", work / "plan.json", work / "costs.json")
    flags = ["--optimizer", "row-norm", "--cost-table", work / "costs.json", "-o", work / "own.json"]
    run(prefix / "bin/canzona", "plan", MODEL, "--dp", 2, "--tp", 2, *flags)
    lines = mpirun(4, work / "build/own-optimizer", "step", work / "own.json").stdout.splitlines()
    assert lines == [f"first weight {-(128**-0.5):.6f}, state as predicted: yes"] * 4  # whole rows of 128
    mpirun(4, prefix / "bin/canzona-run", work / "plan.json", "--verify")


def test_the_c_example_builds_with_pkg_config(prefix):
    (folder,) = prefix.glob("lib*/pkgconfig")
    flags = run(
        "pkg-config", "--cflags", "--libs", "canzona-mpi", env={"PKG_CONFIG_PATH": str(folder)}
    ).stdout.split()
    program = prefix.parent / "train"
    run(
        "mpicc",
        "-std=c99",
        "-pedantic-errors",
        prefix.parent / "examples/train.c",
        *flags,
        f"-Wl,-rpath,{folder.parent}",
        "-o",
        program,
    )
    assert_converges(mpirun(4, program, prefix.parent / "plan.json").stdout)


def test_only_the_public_api_shows(prefix):
    headers = {path.name: path.read_text() for path in (prefix / "include/canzona").iterdir()}
    included = set(re.findall(r"#include [<\"](.*)[>\"]", "".join(headers.values())))
    assert included == {"canzona/canzona.h", "stddef.h", "stdint.h", "memory", "stdexcept", "string"}
    for library, header in (("libcanzona.so", "canzona.h"), ("libcanzona-mpi.so", "mpi.h")):
        symbols = run(
            "nm", "-D", "--defined-only", "--format=just-symbols", *prefix.glob(f"lib*/{library}")
        ).stdout
        assert set(symbols.split()) == set(re.findall(r"CANZONA_API [^(;]*?(canzona_\w+)\(", headers[header]))


def install(wheel, folder):
    """Into a fresh environment. Returns a way to run its commands, and its copy of the package."""
    scripts = folder / "venv/bin"
    run(sys.executable, "-m", "venv", "--without-pip", scripts.parent)
    run(sys.executable, "-m", "pip", "--python", scripts / "python", "install", "--no-index", wheel)

    def command(name, *arguments, **options):
        return run(scripts / name, *arguments, env={"PYTHONPATH": ""}, cwd=folder, **options)

    command("canzona", "plan", "qwen3-0.6b", "--dp", 4, "-o", "plan.json")
    command(
        "python",
        "-c",
        "import canzona; assert canzona.plan('qwen3-0.6b', dp=4).text == open('plan.json').read()",
    )
    (package,) = folder.glob("venv/lib/*/site-packages/canzona")
    assert (package / "py.typed").exists()
    # PyTorch is borrowed from the test environment.
    borrowed = Path(sysconfig.get_path("purelib"))
    (package.parent / "torch.pth").write_text(str(borrowed))
    for name in ("torch", "nvidia"):
        (package.parent / name).symlink_to(borrowed / name)
    return command, package


TRAINING = """
import ctypes, re, sys, torch, canzona.torch
sys.path.append(sys.argv[1])
from forks import fork

def train():
    model = torch.nn.Linear(300, 200)
    optimizer = canzona.torch.Optimizer(model, "shampoo")
    model(torch.randn(8, 300)).sum().backward()
    optimizer.step()
    return model.weight.detach()

assert torch.equal(*fork(2, train))
ctypes.CDLL(canzona.__path__[0] + "/lib/libcanzona_cuda.so") if sys.argv[2] == "True" else None
print(*sorted(set(re.findall(r"/\\S+\\.so\\S*", open("/proc/self/maps").read()))), sep="\\n")
"""


def test_the_wheel_needs_nothing_from_the_system_but_the_c_and_cpp_runtimes(tmp_path):
    wheel = Path(run(ROOT / "tools" / "wheel", tmp_path, timeout=1800).stdout.splitlines()[-1])
    assert "manylinux" in wheel.name and ("abi3" in wheel.name) == (sys.version_info >= (3, 12))
    command, package = install(wheel, tmp_path)
    has_cuda = (package / "lib/libcanzona_cuda.so").exists()
    loaded = command("python", "-c", TRAINING, ROOT / "tests/python", has_cuda).stdout.split()
    for library in (
        "dnnl",
        "openblas",
        "fmt",
        "gomp",
        *(("cublas.so", "cusolver", "nccl") if has_cuda else ()),
    ):
        (path,) = [path for path in loaded if f"/lib{library}" in path and "numpy" not in path]
        assert "site-packages" in path

    snippet = re.search(r"```python\n(import.*?)```", (ROOT / "docs" / "pytorch.md").read_text(), re.DOTALL)[
        1
    ]
    command("python", "-c", f"{snippet}assert canzona.__file__.startswith({str(package)!r})")


def test_without_the_runtimes_libraries_an_install_gives_the_planner(tmp_path):
    settings = ["build-dir=build-planner-wheel", "cmake.define.CMAKE_DISABLE_FIND_PACKAGE_OpenMP=ON"]
    options = ["--no-build-isolation", "--no-deps", "-w", tmp_path, *(f"-C{setting}" for setting in settings)]
    run(
        sys.executable,
        "-m",
        "pip",
        "wheel",
        *options,
        ROOT,
        env={"CXX": os.environ.get("CXX", "c++")},
        timeout=1800,
    )
    command, _ = install(next(tmp_path.glob("*.whl")), tmp_path)
    failed = command("python", "-c", "import canzona.torch; canzona.torch.Optimizer", status=1)
    assert "libdnnl-dev" in failed.stderr
