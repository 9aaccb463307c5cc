"""A GPT model under the wrapper and the optimizer, with megatron-core alone. For use inside a forked rank."""

import on_cpu
import pytest
import torch
import torch.distributed.checkpoint as dcp
from megatron.core import dist_checkpointing, parallel_state
from megatron.core.distributed import DistributedDataParallelConfig, finalize_model_grads
from megatron.core.models.gpt import GPTModel
from megatron.core.models.gpt.gpt_layer_specs import get_gpt_decoder_block_spec
from megatron.core.optimizer import OptimizerConfig
from megatron.core.tensor_parallel import model_parallel_cuda_manual_seed
from megatron.core.transformer.module import Float16Module
from megatron.core.transformer.transformer_config import MLATransformerConfig, TransformerConfig

import canzona.megatron
from harness import LONG

long = pytest.mark.skipif(not LONG, reason="set CANZONA_LONG_TESTS=1")

SIZES = {
    "num_layers": 2,
    "hidden_size": 32,
    "ffn_hidden_size": 48,
    "num_attention_heads": 4,
    "num_query_groups": 2,
    "gated_linear_unit": True,
    "activation_func": torch.nn.functional.silu,
    "normalization": "RMSNorm",
    "add_bias_linear": False,
    "use_cpu_initialization": True,
    "hidden_dropout": 0.0,
    "attention_dropout": 0.0,
}
OVERLAP = {"overlap_grad_reduce": True, "overlap_param_gather": True, "bucket_size": 3000}
MUON = {"optimizer": "muon", "lr": 3e-3, "muon_tp_mode": "duplicated", "muon_fp32_matmul_prec": "highest"}


def start(tp=1, pp=1, ep=1):
    on_cpu.patch_core()
    parallel_state.initialize_model_parallel(tp, pp, expert_model_parallel_size=ep)
    model_parallel_cuda_manual_seed(0)


def gpt(tied=True, **changes):
    torch.manual_seed(0)
    dtype = torch.bfloat16 if changes.get("bf16") else torch.float32
    config = (MLATransformerConfig if changes.get("multi_latent_attention") else TransformerConfig)(
        **SIZES | changes,
        tensor_model_parallel_size=parallel_state.get_tensor_model_parallel_world_size(),
        pipeline_model_parallel_size=parallel_state.get_pipeline_model_parallel_world_size(),
        expert_model_parallel_size=parallel_state.get_expert_model_parallel_world_size(),
        params_dtype=dtype,
        pipeline_dtype=dtype,
    )
    model = GPTModel(
        config,
        get_gpt_decoder_block_spec(config, False, "RMSNorm"),
        256,
        16,
        pre_process=parallel_state.is_pipeline_first_stage(),
        post_process=parallel_state.is_pipeline_last_stage(),
        share_embeddings_and_output_weights=tied,
        position_embedding_type="none",
    )
    return Float16Module(config, model) if config.bf16 else model


def wrap(model, **options):
    ddp_config = DistributedDataParallelConfig(**{"grad_reduce_in_fp32": True} | options)
    return canzona.megatron.DistributedDataParallel(model.config, ddp_config, model)


def optimizer_for(chunk, config=(), **options):
    return canzona.megatron.Optimizer(OptimizerConfig(**MUON | dict(config)), [chunk], **options)


def loss(model, seed):
    tokens = torch.randint(256, (2, 9), generator=torch.Generator().manual_seed(seed))
    return model(tokens[:, :-1], None, None, labels=tokens[:, 1:]).mean()


def backward(chunk, step):
    """Two micro-batches, which differ between the replicas."""
    seed = 100 * step + 2 * parallel_state.get_data_parallel_rank()
    chunk.zero_grad_buffer()
    with chunk.no_sync():
        (loss(chunk, seed) / 2).backward()
    (loss(chunk, seed + 1) / 2).backward()


def sharded(chunk, optimizer, is_loading=False, **metadata):
    model = chunk.module.sharded_state_dict(metadata=metadata)
    return {"model": model, "optimizer": optimizer.sharded_state_dict(model, is_loading)}


def save(chunk, optimizer, folder, **metadata):
    folder.mkdir(exist_ok=True)
    dist_checkpointing.save(sharded(chunk, optimizer, **metadata), folder)


def load(chunk, optimizer, folder, **metadata):
    loaded = dist_checkpointing.load(sharded(chunk, optimizer, True, **metadata), folder)
    chunk.load_state_dict(loaded["model"])
    optimizer.load_state_dict(loaded["optimizer"])


def tensors_in(folder):
    """Every whole tensor of a checkpoint, read without Megatron."""
    reader = dcp.FileSystemReader(folder)
    entries = reader.read_metadata().state_dict_metadata.items()
    found = {
        key: torch.full(e.size, torch.nan, dtype=e.properties.dtype)
        for key, e in entries
        if hasattr(e, "size")
    }
    dcp.load(found, storage_reader=reader, no_dist=True)
    return found


def assert_same(ours, theirs, tolerance=0.0):
    for one, other in zip(ours, theirs, strict=True):
        torch.testing.assert_close(one, other, rtol=0, atol=tolerance)


def train(chunk, optimizer, steps):
    for step in steps:
        backward(chunk, step)
        finalize_model_grads([chunk])
        assert optimizer.step()[0]
    chunk.start_param_sync(force_sync=True)
    return [p.detach().float().clone().to(p.dtype) for p in chunk.parameters()]
