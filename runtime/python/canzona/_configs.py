"""Builds the model of a config on the meta device, for families that the planner does not know itself."""

import json
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from typing import Any

from ._planner import Error

# They name code or formats that are not transformers' own model.
_LEFT_OUT = ("auto_map", "quantization_config", "attn_implementation", "_attn_implementation")
_TASKS = ("IMAGE_TEXT_TO_TEXT", "CAUSAL_LM", "SEQ_TO_SEQ_CAUSAL_LM")
_TWO_PART_TASKS = (
    "IMAGE_TEXT_TO_TEXT",
    "SEQ_TO_SEQ_CAUSAL_LM",
    "SPEECH_SEQ_2_SEQ",
)  # a causal LM drops the encoder


def _own(entries: dict[str, Any]) -> Any:
    """For each JSON object. transformers writes an infinite number as one."""
    if entries.keys() == {"__float__"}:
        return float(entries["__float__"])
    return {key: value for key, value in entries.items() if key not in _LEFT_OUT}


@contextmanager
def _offline_and_quiet() -> Iterator[None]:
    from huggingface_hub import constants
    from transformers import logging

    before = constants.HF_HUB_OFFLINE, logging.get_verbosity()
    constants.HF_HUB_OFFLINE = True
    logging.set_verbosity_error()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        constants.HF_HUB_OFFLINE = before[0]
        logging.set_verbosity(before[1])


def _model_class(transformers: Any, config: Any) -> Any:
    """The one that the config names, if it is of this family, or else the family's language model."""
    for name in config.architectures or ():
        named = getattr(transformers, name, None) if isinstance(name, str) else None
        if isinstance(config, getattr(named, "config_class", None) or ()):
            return named
    tasks = _TWO_PART_TASKS if getattr(config, "is_encoder_decoder", False) else _TASKS
    for mapping in (*(f"MODEL_FOR_{task}_MAPPING" for task in tasks), "MODEL_MAPPING"):
        if found := getattr(transformers, mapping).get(type(config), None):
            return found[0] if isinstance(found, tuple | list) else found
    raise Error(f'transformers has no model for "{config.model_type}"')


def live_model_of(text: str) -> str:
    """From a config's JSON to the planner's. An Error says why that cannot be."""
    if missing := [name for name in ("torch", "transformers") if find_spec(name) is None]:
        raise Error(f"`pip install {' '.join(missing)}` adds every family that transformers knows")
    import torch
    import transformers
    from torch import nn

    from .torch._describe.manifest import described_model

    given = json.loads(text, object_hook=_own)
    if (kind := given.get("model_type")) not in transformers.CONFIG_MAPPING:
        raise Error(f"transformers {transformers.__version__} does not know it either")
    try:
        with _offline_and_quiet():
            config = transformers.CONFIG_MAPPING[kind].from_dict(given)
            with torch.device("meta"):
                model = _model_class(transformers, config)._from_config(config, dtype=torch.float32)
    except Exception as error:
        reason = " ".join(str(error).split())[:300]
        raise Error(f"transformers cannot build it: {type(error).__name__}: {reason}") from error
    return json.dumps(described_model(nn.Module.float(model), None))
