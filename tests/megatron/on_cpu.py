"""Lets Megatron run on the CPU over gloo. Call these only inside a forked rank: nothing is undone."""

import contextlib
import copy
import importlib
import sys
from collections import defaultdict
from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import torch
import torch.distributed as dist
from megatron.core import optimizer
from megatron.core.models.common.embeddings.rotary_pos_embedding import RotaryEmbedding
from megatron.core.models.gpt.gpt_layer_specs import get_gpt_layer_local_spec
from megatron.core.tensor_parallel import layers, random
from megatron.core.transformer import multi_latent_attention, multi_token_prediction
from megatron.core.transformer.dot_product_attention import DotProductAttention
from megatron.core.transformer.identity_op import IdentityFuncOp, IdentityOp
from megatron.core.transformer.spec_utils import ModuleSpec
from megatron.core.transformer.torch_norm import WrappedTorchNorm
from torch.nn.functional import scaled_dot_product_attention

CUDA_NAMES = {torch.float32: "torch.cuda.FloatTensor", torch.bfloat16: "torch.cuda.BFloat16Tensor"}


def nothing(*_, **__):
    return None


def _on_cpu(make):
    def made(*arguments, **keywords):
        if str(keywords.get("device")).startswith("cuda"):
            keywords["device"] = "cpu"
        keywords.pop("pin_memory", None)
        return make(*arguments, **keywords)

    return made


class _Stream:
    def __getattr__(self, name):
        return lambda *_, **__: self


def changed(config, **changes):
    result = copy.copy(config)
    vars(result).update(changes)
    return result


def _allow_sequence_and_context_parallelism():
    """The local layers refuse both. Norms get Transformer Engine's mark, and attention stays within a CP rank."""
    make_norm, make_attention = WrappedTorchNorm.__new__, DotProductAttention.__init__

    def norm(cls, config, *arguments, **keywords):
        made = make_norm(cls, changed(config, sequence_parallel=False), *arguments, **keywords)
        for parameter in made.parameters():
            parameter.sequence_parallel = config.sequence_parallel
        return made

    def attention(self, config, *arguments, k_channels=None, v_channels=None, **keywords):
        make_attention(self, changed(config, context_parallel_size=1), *arguments, **keywords)

    WrappedTorchNorm.__new__, DotProductAttention.__init__ = norm, attention


def _attend(self, query, key, value, *_, **__):
    """Causal attention that also takes latent attention's values, which are narrower than its keys."""
    heads = [tensor.permute(1, 2, 0, 3) for tensor in (query, key, value)]
    mixed = scaled_dot_product_attention(*heads, is_causal=True, scale=self.softmax_scale, enable_gqa=True)
    return mixed.permute(2, 0, 1, 3).flatten(2)


def _widen_gloo():
    """The MoE layers give sizes as tensors, and gather pieces of several sizes."""
    plain_exchange, plain_gather = dist.all_to_all_single, dist.all_gather

    def exchange(output, source, output_split_sizes=None, input_split_sizes=None, *more, **keywords):
        sizes = [s if s is None else [*map(int, s)] for s in (output_split_sizes, input_split_sizes)]
        return plain_exchange(output, source, *sizes, *more, **keywords)

    def gather(pieces, mine, group=None, async_op=False):
        if all(piece.shape == mine.shape for piece in pieces):
            return plain_gather(pieces, mine, group, async_op)
        pieces[group.rank()].copy_(mine)
        for rank, piece in enumerate(pieces):
            dist.broadcast(piece, group=group, group_src=rank)

    dist.all_to_all_single, dist.all_gather = exchange, gather


def patch_core():
    stream, plain_type = _Stream(), torch.Tensor.type
    for name in ("zeros", "ones", "empty", "empty_like", "tensor", "full", "arange"):
        setattr(torch, name, _on_cpu(getattr(torch, name)))
    torch.Tensor.type = lambda t, *to: plain_type(t, *to) if to else CUDA_NAMES.get(t.dtype, plain_type(t))
    torch.Tensor.cuda = lambda tensor, *_, **__: tensor
    vars(torch.cuda).update(
        current_device=lambda: "cpu",
        device_count=lambda: 1,
        is_available=lambda: (
            False
        ),  # by an environment variable that Lightning sets, it would go by that count
        synchronize=lambda *_: None,
        current_stream=lambda *_: stream,
        Stream=_Stream,
        stream=lambda _: contextlib.nullcontext(),
        is_current_stream_capturing=lambda: False,
        get_rng_state=lambda *_: torch.get_rng_state(),
        set_rng_state=lambda *_: None,
    )
    random.CudaRNGStatesTracker.fork = lambda *_, **__: contextlib.nullcontext()
    random._set_cuda_rng_state = nothing
    random._get_cuda_rng_state = lambda *_, **__: torch.get_rng_state()
    _widen_gloo()
    DotProductAttention.forward = _attend
    torch.compiler.set_stance("force_eager")
    _allow_sequence_and_context_parallelism()


def _gated_delta_net(attention_layer):
    """With deterministic_mode it needs none of the kernels that it asks for."""
    from megatron.core.ssm import gated_delta_net as gdn

    sys.modules[gdn.GatedDeltaNetSubmodules.__module__].HAVE_FLA = True
    parts = {
        "in_proj": layers.ColumnParallelLinear,
        "out_norm": WrappedTorchNorm,
        "out_proj": layers.RowParallelLinear,
    }
    mixer = ModuleSpec(gdn.GatedDeltaNet, submodules=gdn.GatedDeltaNetSubmodules(**parts))
    return replace(attention_layer, submodules=replace(attention_layer.submodules, self_attention=mixer))


def local_stack(config):
    """Megatron has these layers only from Transformer Engine. Here they are halves of the local GPT layer."""
    from megatron.core.models.hybrid import hybrid_block

    def half(experts, **changes):
        spec = get_gpt_layer_local_spec(
            experts, False, config.qk_layernorm, normalization=config.normalization
        )
        return replace(spec, submodules=replace(spec.submodules, **changes))

    no_attention = {
        "input_layernorm": IdentityOp,
        "self_attention": IdentityOp,
        "self_attn_bda": IdentityFuncOp,
    }
    stack = hybrid_block.HybridStackSubmodules(
        attention_layer=half(None, pre_mlp_layernorm=IdentityOp, mlp=IdentityOp, mlp_bda=IdentityFuncOp),
        mlp_layer=half(None, **no_attention),
        moe_layer=half(config.num_moe_experts, **no_attention),
    )
    if config.deterministic_mode:
        stack.gdn_layer = _gated_delta_net(stack.attention_layer)
    stack.final_norm = hybrid_block.TENorm = WrappedTorchNorm
    return ModuleSpec(hybrid_block.HybridStack, submodules=stack)


def _use_local_stack():
    from megatron.core.models.hybrid.hybrid_model import HybridModel

    plain = HybridModel.__init__

    def make(self, config, hybrid_stack_spec, **keywords):
        plain(self, config, local_stack(config), **keywords)

    HybridModel.__init__ = make


def patch_training():
    from megatron.training import argument_utils, arguments, initialize, training

    patch_core()
    _use_local_stack()
    # Each rank would spend seconds on a tokenizer library that it does not use, and on the text of --help.
    sys.modules["transformers"] = None
    argument_utils.ArgumentGroupFactory._get_field_docstrings = lambda *_: defaultdict(str)
    training.initialize_megatron = partial(initialize.initialize_megatron, allow_no_cuda=True)
    initialize._compile_dependencies = nothing
    training.set_jit_fusion_options = training.warmup_training_kernels = training.report_memory = nothing
    # These two ask for classes of Transformer Engine.
    multi_token_prediction.is_inference_column_parallel_linear = lambda _: False
    multi_latent_attention.QuantizedTensor = type("QuantizedTensor", (), {})
    arguments.get_device_arch_version = lambda: 10
    RotaryEmbedding._get_cached_emb = lambda self, length, offset, *_: self._get_emb_and_scale(length, offset)


def enable_stock_muon():
    """Returns a factory for it."""
    from emerging_optimizers import soap

    # Megatron 0.21 turns its Muon off unless it finds a module that emerging-optimizers 0.3 names otherwise.
    sys.modules["emerging_optimizers.legacy_soap"] = soap
    reloaded = vars(importlib.reload(optimizer.emerging_optimizers))
    names = ("HAVE_EMERGING_OPTIMIZERS", "_EMERGING_OPTIMIZERS", "_create_emerging_optimizer")
    vars(optimizer).update({name: reloaded[name] for name in names})

    def get_optimizer(config, *arguments, **keywords):
        config.bf16 = True  # or its distributed Muon never reads main_grad; fp32 weights stay as they are
        return optimizer.get_megatron_optimizer(config, *arguments, **keywords)

    return get_optimizer


def fuse_gradient_accumulation():
    """Stands in for the kernel, which adds into main_grad. The dummy gradient is NaN, so any use of it shows."""
    calls = []

    @torch.no_grad()
    def accumulate(inputs, output_gradient, main_grad):
        calls.append(main_grad.dtype)
        main_grad.addmm_(output_gradient.float().t(), inputs.float())

    def dummy(shape, dtype, zero=False):
        return torch.full(shape, 0.0 if zero else torch.nan, dtype=dtype)

    kernels = SimpleNamespace(wgrad_gemm_accum_fp32=accumulate)
    layers.fused_weight_gradient_mlp_cuda = sys.modules["fused_weight_gradient_mlp_cuda"] = kernels
    layers._grad_accum_fusion_available, layers.HAVE_TE, layers.get_dummy_wgrad = True, True, dummy
    return calls
