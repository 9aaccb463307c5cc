"""Megatron's Muon, run by Canzona: `install()` for `pretrain`, or the two classes for megatron-core alone."""

from ._install import install
from ._optimizer import Optimizer
from ._wrapper import DistributedDataParallel

__all__ = ["DistributedDataParallel", "Optimizer", "install"]
