"""Which matrices a tensor holds, and whether its module says that it is none."""

import re
import warnings
from typing import Any

from torch import nn

from .attention import describe_attention, query_key_value
from .model import Model, Named

Keys = dict[str, Any]  # of a manifest's tensor
_CONVOLUTION = re.compile(r"(^|[._])(dw|pw)?conv(olution|s)?_?(\d+d?)?([._]\d+)?([._](weight|kernel))?$")
_STACK_NAMES = ("expert", "moe.", ".input_linear.", ".output_linear.")


def stack_keys(shape: list[int], stacked: bool) -> Keys:
    return {"stacked": stacked} | ({"stack_dims": len(shape) - 2} if stacked and len(shape) > 3 else {})


def is_stack(name: str, shape: list[int], module: nn.Module | None = None) -> bool | None:
    """Of three or more dimensions: whether all but the last two count matrices, or None if nothing says."""
    path = name.lower()
    if isinstance(module, nn.modules.conv._ConvNd) or (module is None and _CONVOLUTION.search(path)):
        return False
    # The rows of two matrices may alternate, and experts may be convolutions.
    if (len(shape) > 3 and shape[-2] == 2) or (len(shape) > 4 and shape[-2] == shape[-1] < 8):
        return None
    if any(word in path for word in _STACK_NAMES) or shape[0] == getattr(module, "num_experts", None):
        return True
    if "w13" in path.split(".")[-2:] and shape[-3] == 2:
        return True
    return False if _CONVOLUTION.search(path) else None


def warn_of_unknown_stacks(names: list[str]) -> None:
    if names:
        warnings.warn(
            f"nothing says whether these tensors are convolutions or stacks of matrices: {names[:8]}. Each is taken "
            'for a convolution, which is one matrix. Give their group "stacked": True, or False',
            RuntimeWarning,
            stacklevel=4,
        )


def _is_bias_of_experts(named: Named, shape: list[int]) -> bool:
    """A stack of vectors, which looks like a matrix on any mesh but the experts' own."""
    in_stack = len(shape) == 2 and shape[0] == getattr(named.ancestors[0], "num_experts", None)
    return in_stack and "bias" in named.name.rpartition(".")[2]


def structure_of(named: Named, shape: list[int], coarse: bool = False) -> Keys:
    """`shape` is the whole tensor's. `coarse` finds only the matrices that older checkpoints have state for."""
    keys: Keys = {}
    if _is_bias_of_experts(named, shape):
        keys = {"stacked": True, "update": "elementwise"}
    elif len(shape) > 2 and (stacked := is_stack(named.name, shape, named.owner)) is not None:
        keys = {} if coarse and stacked else stack_keys(shape, stacked)
    parts = {} if coarse else query_key_value(named.name, shape, named.ancestors)
    return keys | parts | describe_attention(named.name, shape, named.ancestors)


def is_vocabulary(named: Named, model: Model) -> bool:
    """An embedding or an output head. The planner knows more of them by name."""
    by_module = isinstance(named.owner, nn.Embedding | nn.EmbeddingBag) or named.owner is model.head
    return by_module or getattr(named.parameter, "is_embedding_or_output_parameter", False)


def is_norm_or_copy_of_head(named: Named, model: Model) -> bool:
    """Whatever its name. The copies are PEFT's."""
    copies = getattr(model.head, "modules_to_save", None)
    is_norm = type(named.owner).__name__.rstrip("123dD").endswith("Norm")
    return is_norm or any(module is copies for module in named.ancestors)
