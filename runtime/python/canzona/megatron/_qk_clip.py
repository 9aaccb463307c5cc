"""Megatron's QK-clip, applied through the engine.

Its own `clip_qk` methods write to the weights, which would cost the fp32 masters their low bits, and race with a gather
that is still under way. So each attention module gets another method, which Megatron's loop calls in the same way.
"""

from typing import Any

import torch
import torch.distributed as dist
from torch import nn

from ..torch._owning.hooks import WeakHook
from ..torch._owning.storage import Slot
from ._engine import Engine
from ._options import refuse


def attention_modules(model: nn.Module) -> list[Any]:
    """Those that clip. Refuses any whose rows the factors below would not fit."""
    everything: list[Any] = [*model.modules()]
    modules = [module for module in everything if hasattr(module, "clip_qk") and module.config.qk_clip]
    for module in modules:
        config, kind = module.config, type(module).__name__
        if not hasattr(module, "linear_qkv") and not hasattr(module, "linear_kv_up_proj"):
            refuse([f"qk_clip is set, but the heads of {kind} are unknown"])
        if hasattr(module, "linear_qkv") and getattr(config, "attention_output_gate", False):
            refuse(["qk_clip is set together with attention_output_gate"])
        if not all(linear.weight.requires_grad for linear in _projections(module)):
            refuse(["qk_clip is set, but a layer's queries or keys are frozen"])
    return modules


def _projections(attention: Any) -> list[Any]:
    if hasattr(attention, "linear_qkv"):
        return [attention.linear_qkv]
    query = attention.linear_q_proj if attention.config.q_lora_rank is None else attention.linear_q_up_proj
    return [query, attention.linear_kv_up_proj]


def _powers(attention: Any) -> list[list[float]]:
    """For each projection: the power of a group's factor by which each of the group's rows is scaled."""
    config, alpha = attention.config, attention.config.qk_clip_alpha
    if hasattr(attention, "linear_qkv"):
        head, queries = config.kv_channels, config.num_attention_heads // config.num_query_groups
        return [[alpha] * queries * head + [1 - alpha] * head + [0.0] * head]
    # All heads share the rotary key, so the rotary query takes the whole factor.
    return [
        [alpha] * config.qk_head_dim + [1.0] * config.qk_pos_emb_head_dim,
        [1 - alpha] * config.qk_head_dim + [0.0] * config.v_head_dim,
    ]


class QKClip:
    def __init__(
        self, modules: list[Any], slots: list[Slot], engine: Engine, tp_group: dist.ProcessGroup
    ) -> None:
        self._engine, self._group = engine, tp_group
        self._index_of = {id(slot.parameter): slot.index for slot in slots}
        for module in modules:
            module.clip_qk = WeakHook(self._clip, module)

    def _clip(self, attention: Any) -> None:
        """Collective over the stage. Megatron has taken each head's largest logit over the replicas."""
        config, mine = attention.config, attention.core_attention.current_max_attn_logits
        attention.core_attention.current_max_attn_logits = None
        shards = [torch.empty_like(mine) for _ in range(self._group.size())]
        dist.all_gather(shards, mine, group=self._group)
        groups = config.num_query_groups if hasattr(attention, "linear_qkv") else config.num_attention_heads
        largest = torch.cat(shards).float().cpu().view(groups, -1).amax(dim=1, keepdim=True)
        if not (largest > config.qk_clip_threshold).any():
            return
        factors = config.qk_clip_threshold / largest.clamp(min=config.qk_clip_threshold)
        scaled = [
            (self._index_of[id(linear.weight)], (factors ** factors.new_tensor(powers)).flatten().tolist())
            for linear, powers in zip(_projections(attention), _powers(attention), strict=True)
        ]
        self._engine().scale_rows(scaled)
        self._engine.note_new_weights()
        self._engine.await_all()
