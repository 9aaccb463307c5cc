"""Finds the trainer's own objects and calls, of which PyTorch leaves no mark on the model or the optimizer."""

import gc
import sys
from collections.abc import Iterator
from types import FrameType
from typing import Any

from torch import nn


def instances(module: str, name: str) -> list[Any]:
    """The live instances of a class, if its module has been imported. This walks the heap, so call it once."""
    classes = [getattr(sys.modules[module], name)] if module in sys.modules else []
    for known in classes:
        classes += type.__subclasses__(known)
    return [found for found in gc.get_referrers(*classes) if type(found) in classes] if classes else []


def pipeline_stages(parameters: list[nn.Parameter]) -> list[Any]:
    """Those of torch.distributed.pipelining that hold any of them, and whose pipeline spans several ranks."""
    ids = {id(p) for p in parameters}
    return [
        stage
        for stage in instances("torch.distributed.pipelining.stage", "_PipelineStageBase")
        if hasattr(stage, "submod")
        and any(id(p) in ids for p in stage.submod.parameters())
        and stage.group_size > 1
    ]


def callers_in(package: str) -> Iterator[FrameType]:
    """The calls that have led here from a package or module."""
    frame: FrameType | None = sys._getframe()
    while frame:
        if frame.f_globals.get("__name__", "").startswith(package):
            yield frame
        frame = frame.f_back
