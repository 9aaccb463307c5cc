"""Tiny models with Gated DeltaNet and gated attention, and Qwen3.8's update with a parameter for each part."""

import functools

import pytest
import torch
import transformers
from plain import whole
from torch import nn

HEAD, KEY, VALUE, FFN = 8, 4, 6, 10
SIZES = {"vocab_size": 40, "hidden_size": 24, "intermediate_size": FFN, "num_hidden_layers": 2}
SIZES |= {"num_attention_heads": 2, "num_key_value_heads": 1, "head_dim": HEAD, "initializer_range": 0.2}
SIZES |= {"linear_num_key_heads": 2, "linear_key_head_dim": KEY, "use_cache": False}
SIZES |= {"linear_num_value_heads": 4, "linear_value_head_dim": VALUE}
SIZES |= {"layer_types": ["linear_attention", "full_attention"]}
EXPERTS = {"num_experts": 3, "num_experts_per_tok": 3, "moe_intermediate_size": FFN}
FAMILIES = {
    "qwen3_5": (transformers.Qwen3_5ForCausalLM, transformers.Qwen3_5TextConfig, SIZES),
    "qwen3_next": (
        transformers.Qwen3NextForCausalLM,
        transformers.Qwen3NextConfig,
        SIZES | EXPERTS | {"shared_expert_intermediate_size": FFN, "experts_implementation": "eager"},
    ),
}
LR, DECAY, STEPS = 0.02, 0.1, 4
ADAMW = {"lr": 0.01, "betas": (0.8, 0.9), "eps": 1e-3, "weight_decay": 0.3}
OPTIONS = {"recipe": "qwen3.8", "lr": LR, "weight_decay": DECAY, "adamw": ADAMW, "precision": "fp32"}
TOKENS = torch.randint(40, (STEPS, 12, 9), generator=torch.Generator().manual_seed(0))
WITH_ADAMW = (
    "embed_tokens",
    "lm_head",
    "in_proj_z",
    "in_proj_b",
    "in_proj_a",
    "in_proj_ba",
    "gate",
    "conv1d",
)


def build(family):
    kind, config, sizes = FAMILIES[family]
    torch.manual_seed(0)
    return kind(config(**sizes))


def pieces_of(model, name, parameter):
    """Indices into the tensor: one for each of Muon's matrices, and those for AdamW."""
    module, rows = name.removesuffix(".weight").rpartition(".")[2], torch.arange(len(parameter))
    if parameter.ndim < 2 or module in (*WITH_ADAMW, "shared_expert_gate"):
        return [], [rows]
    if module == "q_proj":
        query, gate = rows.view(-1, 2 * HEAD).chunk(2, dim=-1)
        return [*query], [gate.flatten()]
    if module in ("k_proj", "v_proj"):
        return rows.split(HEAD), []
    if module == "in_proj_qkv":
        return rows.split([KEY] * 4 + [VALUE] * 4), []
    if module == "in_proj_qkvz":  # the model's own code takes the rows' numbers apart
        layer = model.get_submodule(name.rsplit(".", 2)[0])
        *heads, z, _, _ = layer.fix_query_key_value_ordering(rows.view(1, 1, -1), torch.zeros(1, 1, 8))
        return [head for part in heads for head in part[0, 0]], [z.flatten()]
    if module == "gate_up_proj":
        return [(expert, half) for expert in rows.tolist() for half in torch.arange(2 * FFN).split(FFN)], []
    return (rows.tolist() if parameter.ndim == 3 else [rows]), []


def polar_express(params):
    peer = pytest.importorskip("emerging_optimizers.orthogonalized_optimizers")
    options = {"coefficient_type": "polar_express", "num_ns_steps": 8, "extra_scale_factor": 0.2}
    return peer.Muon(params, LR, weight_decay=DECAY, nesterov=True, fp32_matmul_prec="highest", **options)


class ByParts:
    """Steps a model with other people's optimizers."""

    def __init__(self, model, make_muon=polar_express, adamw=ADAMW):
        self._pieces, members = [], ([], [])
        for name, p in model.named_parameters():
            for kind, indices in zip(members, pieces_of(model, name, p), strict=True):
                for index in indices:
                    kind.append(nn.Parameter(p.detach()[index].clone()))
                    self._pieces.append((p, index, kind[-1]))
        self.optimizers = make_muon(members[0]), torch.optim.AdamW(members[1], **adamw)
        self.param_groups = [group for optimizer in self.optimizers for group in optimizer.param_groups]

    @torch.no_grad()
    def step(self):
        for p, index, piece in self._pieces:
            piece.grad = p.grad[index].clone()
        for optimizer in self.optimizers:
            optimizer.step()
        for p, index, piece in self._pieces:
            p[index] = piece


def train(model, optimizer, steps, part=0, parts=1):
    """The learning rates fall after each step, Muon's and AdamW's differently, from what the groups hold."""
    for step in steps:
        tokens = TOKENS[step].chunk(parts)[part]
        model(tokens, labels=tokens).loss.backward()
        optimizer.step()
        model.zero_grad()
        for group in optimizer.param_groups:
            group["lr"] *= 0.5 if "betas" in group else 0.8
    return {name: whole(p).clone() for name, p in getattr(model, "module", model).named_parameters()}


@functools.cache
def expected(family):
    model = build(family)
    return train(model, ByParts(model), range(STEPS))


def error_of(family, weights, wanted=None):
    """The largest of any matrix or part, relative to how far training has moved it."""
    start, wanted, errors = build(family), wanted or expected(family), {}
    for name, p in start.named_parameters():
        for number, at in enumerate(index for kind in pieces_of(start, name, p) for index in kind):
            off, moved = (wanted[name][at] - other[at] for other in (weights[name], p.detach()))
            errors[name, number] = float((off.norm() / moved.norm()).nan_to_num(torch.inf))
    worst = max(errors, key=errors.get)
    print(f"error {errors[worst]:.1e}, in {worst}")
    return errors[worst]
