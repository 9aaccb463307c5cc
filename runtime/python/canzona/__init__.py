"""Plans which GPU updates each matrix under Muon, Shampoo or SOAP. `canzona.torch` runs the plans."""

import importlib
from types import ModuleType

from ._planner import Error
from ._planning import Plan, manifest, plan

__all__ = ["Error", "Plan", "manifest", "plan"]


def __getattr__(name: str) -> ModuleType:
    # Imported on first use, so that planning needs no PyTorch.
    if name in ("torch", "transformers", "megatron", "torchtitan"):
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
