"""Megatron's Muon, run by Canzona: `install()` for `pretrain` and the frameworks, or the two classes by hand."""

from ._install import install
from ._optimizer import Optimizer
from ._wrapper import DistributedDataParallel

__all__ = ["DistributedDataParallel", "Optimizer", "install"]
