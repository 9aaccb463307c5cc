"""Runs the built executables as a user would, always with a timeout."""

import json
import os
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
BUILD = Path(os.environ.get("CANZONA_BUILD", ROOT / "build"))
CANZONA = BUILD / "bin" / "canzona"
CANZONA_RUN = BUILD / "bin" / "canzona-run"
# By its bare name, since LD_PRELOAD takes no path with a space.
SABOTEUR = (
    "LD_PRELOAD=libsaboteur.so",
    f"LD_LIBRARY_PATH={BUILD / 'tests'}:{os.environ.get('LD_LIBRARY_PATH', '')}",
)
LONG = bool(os.environ.get("CANZONA_LONG_TESTS"))


def deadlines(first):
    """For a test that waits one out. A loaded machine can miss a short one before the fault under test has struck,
    and the run is then made again with the next."""
    return [first, 4 * first, 16 * first]


def run(*command, status=0, timeout=120, env=None, more_output=str, **options):
    """Runs a command and checks its exit status, unless that is None. A timeout ends its children too."""
    words = [str(word) for word in command]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "stdin": subprocess.DEVNULL}
    own = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)  # launchers that share one race to make it
    environment = {**os.environ, "OMPI_MCA_orte_tmpdir_base": own.name, **(env or {})}
    with (
        own,
        subprocess.Popen(words, text=True, env=environment, start_new_session=True, **pipes, **options) as p,
    ):
        try:
            out, err = p.communicate(timeout=timeout)
        except subprocess.TimeoutExpired:
            os.killpg(p.pid, signal.SIGTERM)  # launchers pass this on to their ranks
            try:
                out, err = p.communicate(timeout=10)
            except subprocess.TimeoutExpired:
                os.killpg(p.pid, signal.SIGKILL)
                out, err = "", ""
            raise AssertionError(f"timed out: {' '.join(words)}\n{out}{more_output()}\n{err}") from None
    out += more_output()
    assert status in (None, p.returncode), f"exit {p.returncode}: {' '.join(words)}\n{out}\n{err}"
    return subprocess.CompletedProcess(words, p.returncode, out, err)


def canzona(*arguments, **options):
    return run(CANZONA, *arguments, **options)


def mpirun(ranks, *command, launcher_flags=(), **options):
    """Ranks talk over shared memory, and the launcher over loopback. They append their output to one file,
    because mpirun forwards it in pieces, and so may splice two ranks' lines."""
    flags = [*(ROOT / "tools" / "lib" / "mpirun-flags.txt").read_text().split(), *launcher_flags]
    with tempfile.NamedTemporaryFile("r") as output:
        redirect = ["sh", "-c", 'exec "$@" >>"$0"', output.name]
        return run("mpirun", *flags, "-n", ranks, *redirect, *command, more_output=output.read, **options)


def torchrun(ranks, script, *arguments, env=None, timeout=300, **options):
    launcher = [sys.executable, "-m", "torch.distributed.run", f"--nproc-per-node={ranks}"]
    launcher += ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    env = {"GLOO_SOCKET_IFNAME": "lo", "OMP_NUM_THREADS": "1", **(env or {})}
    return run(*launcher, script, *arguments, env=env, timeout=timeout, **options)


def write_json(path, value):
    path.write_text(json.dumps(value))
    return path
