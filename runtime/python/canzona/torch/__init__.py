"""Muon, Shampoo and SOAP for PyTorch models, on one process or many.

Take `Muon` where DDP, FSDP2 or a trainer reduces the gradients. Take `Optimizer` for a loop with no wrapper, and
for Shampoo and SOAP.
"""

from importlib.util import find_spec

from ._describe.manifest import manifest
from ._owning.rule import Rule

if find_spec("canzona._runtime"):
    from ._in_place.muon import Muon
    from ._owning.optimizer import Optimizer

    Muon.__module__ = __name__  # for pickles
    Muon.__name__ = "CanzonaMuon"  # NeMo Automodel builds Dion's optimizer in place of any class named "Muon"
else:

    def __getattr__(name: str) -> object:
        if name not in ("Muon", "Optimizer"):
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        raise ImportError(
            "this Canzona was built with its planner alone, since oneDNN, OpenBLAS or OpenMP was missing. Install "
            "a wheel from tools/wheel, or install those (Debian: libdnnl-dev libopenblas-openmp-dev) and build again"
        )


__all__ = ["Muon", "Optimizer", "Rule", "manifest"]
