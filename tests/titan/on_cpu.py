"""What torchtitan's stock Trainer needs to run on a CPU in fp32, and tiny models for it.

Import this before any other part of torchtitan, which reads the device once.
"""

import importlib
import logging
import warnings
from dataclasses import dataclass
from types import SimpleNamespace

import torch
import torch.distributed as dist
from torch.distributed.fsdp import FSDPModule
from torchtitan.tools import utils


def _nothing(*arguments, **keywords):
    pass


utils.device_type = "cpu"
utils.get_local_device = lambda: torch.device("cpu")
utils.device_module = SimpleNamespace(
    **dict.fromkeys(("set_device", "synchronize", "empty_cache", "reset_peak_memory_stats"), _nothing),
    current_device=lambda: 0,
    get_device_name=lambda device: "CPU",
    get_device_properties=lambda device: SimpleNamespace(total_memory=1 << 30),
    memory_stats=lambda device: {},
)

# ruff: disable[E402]
from torchtitan import trainer
from torchtitan.components.dataloader import BaseDataLoader
from torchtitan.components.tokenizer import BaseTokenizer
from torchtitan.models import deepseek_v3, gpt_oss, llama3
from torchtitan.models.common import ComplexRoPE, CosSinRoPE, Embedding, Linear, RMSNorm
from torchtitan.models.common.attention import ScaledDotProductAttention
from torchtitan.models.llama3.config_registry import llama3_debugmodel
from torchtitan.protocols.module import Module

# ruff: enable[E402]

for lazy in ("torch.distributed.pipelining", "torch.distributed.tensor.debug", "torchtitan.train"):
    importlib.import_module(lazy)  # or each rank would

VOCABULARY, DIM, HEADS, KV_HEADS, HEAD_DIM, BATCH = 48, 32, 4, 2, 8, 8


def _uneven_all_to_all(outputs, inputs, group):
    """gloo takes a list of tensors only if they have one size."""
    sizes, received = [len(output) for output in outputs], torch.cat(outputs)
    dist.all_to_all_single(received, torch.cat(inputs), sizes, [len(sent) for sent in inputs], group)
    for output, values in zip(outputs, received.split(sizes), strict=True):
        output.copy_(values)


def _initialize_locally(module):
    """torchtitan's initializers work on DTensors, where the search for their placements outlasts a whole run."""
    for parameter in module.parameters(recurse=False):
        parameter.to_local().normal_(std=0.2)


def patch_rank():
    """The changes that reach beyond torchtitan, so they are made in a forked rank only."""
    set_factor = FSDPModule.set_gradient_divide_factor

    def set_factor_without_premul_sum(module, factor):  # gloo lacks that reduction
        set_factor(module, factor)
        module.set_force_sum_reduction_for_comms(True)

    FSDPModule.set_gradient_divide_factor = set_factor_without_premul_sum
    Module._init_self_parameters = _initialize_locally
    dist.all_to_all = _uneven_all_to_all
    torch.Tensor.bfloat16 = lambda tensor: (
        tensor
    )  # the experts' products would be in bf16 whatever the config
    trainer.time = SimpleNamespace(perf_counter=trainer.time.perf_counter, sleep=_nothing)
    utils.get_peak_flops = lambda name: 1.0
    logging.disable(logging.WARNING)
    warnings.filterwarnings("ignore", ".*(cpu device mesh|CPU autocast|get_last_lr|returned a view tensor)")


class Tokenizer(BaseTokenizer):
    @dataclass(kw_only=True, slots=True)
    class Config(BaseTokenizer.Config):
        pass

    encode = decode = get_vocab_size = __init__ = _nothing


class Loader(BaseDataLoader):
    """A step has the same random sequences on every mesh."""

    @dataclass(kw_only=True, slots=True)
    class Config(BaseDataLoader.Config):
        pass

    def __init__(self, config, *, dp_world_size, dp_rank, seq_len, local_batch_size, **_):
        tokens = torch.randint(VOCABULARY, (256, seq_len + 1), generator=torch.Generator().manual_seed(0))
        self.batches = tokens.view(-1, dp_world_size, local_batch_size, seq_len + 1)[:, dp_rank]
        self.stride, self.taken = dp_world_size * local_batch_size, 0

    def __iter__(self):
        for batch in self.batches[self.taken // self.stride :]:
            self.taken += self.stride
            inputs, labels = batch[:, :-1].contiguous(), batch[:, 1:].contiguous()
            yield {"input": inputs, "positions": torch.arange(inputs.shape[1]).repeat(len(batch), 1)}, labels

    def state_dict(self):
        return {"taken": self.taken}

    def load_state_dict(self, state):
        self.taken = state["taken"]


def _spec(family, kind, layers):
    for layer in layers:
        layer.attention.inner_attention = ScaledDotProductAttention.Config()  # Flex has no backward on a CPU
    spec = family.model_registry("debugmodel")
    spec.model = kind.Config(
        dim=DIM,
        vocab_size=VOCABULARY,
        tok_embeddings=Embedding.Config(num_embeddings=VOCABULARY, embedding_dim=DIM),
        norm=RMSNorm.Config(normalized_shape=DIM),
        lm_head=Linear.Config(in_features=DIM, out_features=VOCABULARY),
        layers=layers,
    )
    return spec


def llama(fuse_qkv=True):
    """FSDP cuts the feed-forward's 19 rows for each TP rank unevenly."""
    rope = ComplexRoPE.Config(dim=HEAD_DIM, max_seq_len=16)
    sizes = {"dim": DIM, "n_heads": HEADS, "n_kv_heads": KV_HEADS, "hidden_dim": 38}
    layers = llama3._build_llama3_layers(
        n_layers=2, rope=rope, fuse_qkv=fuse_qkv, attn_backend="flex", **sizes
    )
    return _spec(llama3, llama3.Llama3Model, layers)


def deepseek(experts=2):
    """A dense layer, and then one with routed experts, a shared one and load balancing."""
    layers = deepseek_v3._build_dsv3_layers(
        n_layers=2,
        n_dense_layers=1,
        dim=DIM,
        n_heads=HEADS,
        q_lora_rank=0,
        kv_lora_rank=16,
        qk_nope_head_dim=8,
        qk_rope_head_dim=4,
        v_head_dim=8,
        mscale=1.0,
        dense_hidden_dim=40,
        moe_hidden_dim=16,
        num_experts=experts,
        num_shared_experts=1,
        router_top_k=experts // 2,
        router_score_func="sigmoid",
        attn_backend="flex",
        moe_comm_backend="standard",
        non_blocking_capacity_factor=None,
        rope=ComplexRoPE.Config(dim=4, max_seq_len=16),
    )
    return _spec(deepseek_v3, deepseek_v3.DeepSeekV3Model, layers)


def with_expert_biases():
    """gpt-oss. Its attention sinks need Flex, so here they get no gradient."""
    rope = CosSinRoPE.Config(dim=HEAD_DIM, max_seq_len=16)
    sizes = {"dim": DIM, "hidden_dim": 16, "num_experts": 4, "top_k": 2, "load_balance_coeff": 0.001}
    [layer] = gpt_oss._build_gptoss_layers(n_layers=1, moe_comm_backend="standard", rope=rope, **sizes)
    layer.moe.router.score_func = (
        "sigmoid"  # softmax makes its gradient singular, where Muon magnifies rounding
    )
    layer.attention = gpt_oss._make_gptoss_attn_config(
        dim=DIM, layer_id=0, n_heads=HEADS, n_kv_heads=KV_HEADS, head_dim=HEAD_DIM, rope=rope
    )
    return _spec(gpt_oss, gpt_oss.GptOssModel, [layer])


def tiny_config(model=llama):
    """torchtitan's own debug config, but for the model's size, the data, fp32 and CUDA graphs."""
    config = llama3_debugmodel()
    config.model_spec, config.tokenizer, config.dataloader = model(), Tokenizer.Config(), Loader.Config()
    config.model_spec.state_dict_adapter = None
    config.loss.loss_fn.global_vocab_size = VOCABULARY
    config.loss.num_chunks = 1
    config.training.seq_len, config.training.local_batch_size = 8, 2
    config.training.global_batch_size = BATCH
    config.training.mixed_precision_param = "float32"
    config.training.disable_cuda_graphs = True
    config.debug.enable_structured_logging = False
    return config
