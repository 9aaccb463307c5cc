"""Muon, Shampoo and SOAP for PyTorch models, on one process or many."""

import atexit
from importlib.util import find_spec

from . import _exit
from ._manifest import manifest
from ._rule import Rule

if find_spec("canzona._runtime"):
    from ._optimizer import Optimizer
else:

    def __getattr__(name: str) -> object:
        if name != "Optimizer":
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        raise ImportError(
            "this Canzona was built with its planner alone, since oneDNN, OpenBLAS or OpenMP was missing. Install "
            "a wheel from tools/wheel, or install those (Debian: libdnnl-dev libopenblas-openmp-dev) and build again"
        )


__all__ = ["Optimizer", "Rule", "manifest"]

atexit.register(_exit.await_idle_gloo_workers)
