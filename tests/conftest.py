"""Makes the built Python package, and the tests' own modules, importable here and in child processes."""

import os
import sys

from harness import BUILD, ROOT

PATHS = [str(path) for path in (BUILD / "python", ROOT / "tests", ROOT / "tests" / "python")]
sys.path[:0] = PATHS
os.environ["PYTHONPATH"] = os.pathsep.join(PATHS)
os.environ["CUDA_VISIBLE_DEVICES"] = ""  # once autograd has seen a GPU, it refuses to run in a forked rank
os.environ.setdefault("HF_HUB_OFFLINE", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")  # tests run side by side
