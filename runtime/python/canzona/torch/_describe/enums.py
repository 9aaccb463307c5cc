"""Values from canzona.h."""

from enum import IntEnum

import torch

DTYPES = {1: torch.float32, 2: torch.bfloat16, 3: torch.float64, 4: torch.int64}
DTYPE_CODES = {dtype: code for code, dtype in DTYPES.items()}
PARAMETER_DTYPES = {torch.float32: "fp32", torch.bfloat16: "bf16"}


class Group(IntEnum):
    WORLD = 0
    DATA = 1
    EXPERT_DATA = 2
    TENSOR = 3
    TIED = 4


class Kind(IntEnum):
    REDUCE_SCATTER = 0
    ALL_GATHER = 1
    ALL_TO_ALL = 2
    ALL_REDUCE = 3
