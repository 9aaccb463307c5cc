"""Gives each parameter the name that it has in a plan made from a config.

That name does not depend on the topology or the layer spec: layers and experts are numbered over the whole model, and
norms are where Transformer Engine has them.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import nn

from .._planner import Error
from ..torch._describe.manifest import Tensors
from ..torch._describe.model import Model

EMBEDDING = "embedding.word_embeddings.weight"
_FUSED_NORMS = {
    "input_layernorm": "self_attention.linear_qkv",
    "pre_mlp_layernorm": "mlp.linear_fc1",
    "self_attention.q_layernorm": "self_attention.linear_q_up_proj",
    "self_attention.kv_layernorm": "self_attention.linear_kv_up_proj",
}
_EXPERT_FORMS = (
    r"local_experts\.(?P<number>\d+)\.(?P<leaf>linear_fc[12]\.(weight|bias))",
    r"(?P<leaf>linear_fc[12]\.(weight|bias))(?P<number>\d+)",
)


@dataclass
class Name:
    text: str
    expert: int | None = None
    experts: int = 0  # in its layer


def _with_fused_norm(name: str, modules: dict[str, Any]) -> str:
    owner, _, leaf = name.rpartition(".")
    for norm, linear in _FUSED_NORMS.items():
        fused = owner.removesuffix(norm) + linear
        if (
            owner.endswith("." + norm)
            and fused in modules
            and not hasattr(modules[fused], f"layer_norm_{leaf}")
        ):
            return f"{fused}.layer_norm_{leaf}"
    return name


def _with_global_expert(name: str, modules: dict[str, Any]) -> Name:
    layer, found, rest = name.partition(".experts.")
    numbers = getattr(modules.get(layer), "local_expert_indices", None) if found else None
    if numbers is None:
        return Name(name)
    match = next(filter(None, (re.fullmatch(form, rest) for form in _EXPERT_FORMS)), None)
    if match is None:
        raise Error(f'"{name}" is not one expert\'s weight or bias; use SequentialMLP or TEGroupedMLP')
    expert = numbers[int(match["number"])]
    return Name(f"{layer}.experts.{match['leaf']}{expert}", expert, modules[layer].config.num_moe_experts)


def _with_global_layer(name: str, modules: dict[str, Any]) -> str:
    """Only the outermost list of layers is cut into stages."""
    match = re.match(r"(.*?\blayers)\.\d+(?=\.)", name)
    number = getattr(modules.get(match[0]), "layer_number", None) if match else None
    return name if match is None or number is None else f"{match[1]}.{number - 1}{name[match.end() :]}"


def as_planned(ours: Tensors, planned: Tensors) -> Callable[[str], str]:
    """A HybridModel has two layers for each one in a plan made from a config, and its last norm has another name."""

    def has(tensors: Tensors, norm: str) -> bool:
        return any(entry["name"] == f"decoder.{norm}.weight" for entry in tensors)

    def paired(name: str) -> str:
        name = re.sub(r"^decoder\.layers\.(\d+)", lambda match: f"decoder.layers.{int(match[1]) // 2}", name)
        return name.replace("decoder.final_norm.", "decoder.final_layernorm.")

    return paired if has(ours, "final_norm") and has(planned, "final_layernorm") else str


def global_names(chunk: nn.Module) -> dict[str, Name]:
    modules = dict(chunk.named_modules(remove_duplicate=False))
    names = {}
    for local in (named.name for named in Model(chunk).named):
        name = names[local] = _with_global_expert(_with_fused_norm(local, modules), modules)
        name.text = _with_global_layer(name.text, modules)
    return names
