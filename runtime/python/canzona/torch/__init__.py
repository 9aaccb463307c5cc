"""Muon, Shampoo and SOAP for PyTorch models, on one process or many."""

import atexit

from . import _exit
from ._manifest import manifest
from ._optimizer import Optimizer
from ._rule import Rule

__all__ = ["Optimizer", "Rule", "manifest"]

atexit.register(_exit.await_idle_gloo_workers)
