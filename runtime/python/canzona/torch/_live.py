"""Finds the trainer's own objects that wrap a model. PyTorch leaves no mark of them on the model itself."""

import gc
import sys
from typing import Any

from torch import nn


def instances(module: str, name: str) -> list[Any]:
    """The live instances of a class, if its module has been imported. This walks the heap, so call it once."""
    classes = [getattr(sys.modules[module], name)] if module in sys.modules else []
    for known in classes:
        classes += type.__subclasses__(known)
    return [found for found in gc.get_referrers(*classes) if type(found) in classes] if classes else []


def _wrapping(candidates: list[Any], attribute: str, parameters: list[nn.Parameter]) -> list[Any]:
    ids = {id(p) for p in parameters}
    wrapped = ((candidate, getattr(candidate, attribute, None)) for candidate in candidates)
    return [c for c, inner in wrapped if inner is not None and any(id(p) in ids for p in inner.parameters())]


def ddp_wrappers(parameters: list[nn.Parameter]) -> list[Any]:
    return _wrapping(instances("torch.nn.parallel", "DistributedDataParallel"), "module", parameters)


def pipeline_stages(parameters: list[nn.Parameter]) -> list[Any]:
    """Those of torch.distributed.pipelining whose pipeline spans several ranks."""
    stages = instances("torch.distributed.pipelining.stage", "_PipelineStageBase")
    return [stage for stage in _wrapping(stages, "submod", parameters) if stage.group_size > 1]
