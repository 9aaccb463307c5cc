"""Refuses, by name, whatever in Megatron's configuration would make another run than the one that we make.

A field of the optimizer's or the wrapper's config must be listed here or have its default, so that one from a later
release is refused too.
"""

from collections.abc import Iterator, Mapping
from dataclasses import MISSING, fields
from fnmatch import fnmatchcase
from typing import Any

from torch import nn

from .._planner import Error

_OPTIMIZER_FIELDS = (
    # Read here, or by Megatron's own grouping of parameters.
    *("optimizer", "lr", "min_lr", "decoupled_lr", "decoupled_min_lr", "clip_grad"),
    *("weight_decay", "rmsnorm_weight_decay_mult", "apply_wd_to_qk_layernorm"),
    *("adam_beta1", "adam_beta2", "adam_eps", "bf16", "params_dtype"),
    *("muon_momentum", "muon_nesterov", "muon_use_nesterov", "muon_scale_mode", "muon_extra_scale_factor"),
    *("muon_fp32_matmul_prec", "muon_coefficient_type", "muon_num_ns_steps", "muon_tp_mode"),
    *("muon_split_qkv", "muon_split_qkv_per_head", "muon_split_mla_qkv"),
    # Where and when the same update is computed, which the plan decides.
    *("use_distributed_optimizer", "use_layer_wise_distributed_optimizer", "layer_wise_param_layout"),
    *("overlap_param_gather", "muon_use_syrk", "muon_ns_batch_size", "muon_concurrent_groups"),
    # Without effect on Megatron's Muon, unless an option is on that is refused.
    *("sgd_*", "lion_*", "soap_*", "adaptive_muon_*", "fp8_recipe", "store_param_remainders"),
    *("initial_loss_scale", "min_loss_scale", "loss_scale_window", "hysteresis"),
    *("optimizer_offload_fraction", "use_torch_optimizer_for_cpu_offload", "overlap_cpu_*", "pin_cpu_*"),
    *("timers", "barrier_with_L1_time", "config_logger_dir"),
)
_WRAPPER_FIELDS = (
    # Read here.
    *("grad_reduce_in_fp32", "overlap_grad_reduce", "overlap_param_gather", "bucket_size", "num_buckets"),
    *("check_for_nan_in_grad", "check_for_large_grads", "reduce_scatter_with_fp32_accumulation"),
    # How the same sums are laid out and sent.
    *("use_distributed_optimizer", "align_param_gather", "average_in_collective", "_bucket_size_resolved"),
    *("pad_buckets_for_high_nccl_busbw", "param_name_patterns_for_fp32_local_accumulation"),
    # Without effect unless an option is on that is refused.
    *("megatron_fsdp_*", "fsdp_*", "*_sharding_strategy", "expert_num_distributed_optimizer_instances"),
    *("gradient_reduce_div_fusion", "suggested_communication_unit_size", "preserve_fp32_weights"),
    *("keep_fp8_transpose_cache", "disable_symmetric_registration", "gtp_remat_*"),
)
_MODEL_VALUES = {  # each field's only value, apart from None
    "fp16": False,
    "fp8_param": False,
    "fp4_param": False,
    "cuda_graph_impl": "none",
    "enable_cuda_graph": False,
    "external_cuda_graph": False,
    "delay_wgrad_compute": False,
    "overlap_dispatch_backward_with_experts_wgrad": False,
    "gtp_weight_remat_size": 1,
    "expert_gtp_weight_remat_size": 1,
    "moe_single_grouped_weight": False,
    "moe_single_grouped_bias": False,
    "moe_virtual_expert_load_balance": False,
}
_PARAMETER_MARKS = {
    "grad_norm_group": "is clipped by a norm of its own, as under mtp_detach_heads",
    "pipeline_parallel": "is copied to every pipeline stage",
    "flextron_router_pp_sync": "is copied to every pipeline stage",
    "skip_backward_post_hook": "gets its gradient after the backward pass",
}


def refuse(problems: list[str]) -> None:
    if problems:
        raise Error("\n  ".join(["Canzona cannot honour these options of Megatron:", *problems]))


def _unknown(config: Any, known: tuple[str, ...]) -> Iterator[str]:
    defaults: dict[str, Any] = {name: None for name in vars(config) if name.startswith("muon_")}
    for field in fields(config):
        defaults[field.name] = field.default if field.default_factory is MISSING else field.default_factory()
    for name, default in defaults.items():
        value = getattr(config, name)
        if value != default and not any(fnmatchcase(name, pattern) for pattern in known):
            yield f"{name} is {value!r}; leave it at {default!r}"


def check_wrapper(config: Any, ddp_config: Any) -> None:
    problems = [*_unknown(ddp_config, _WRAPPER_FIELDS)]
    for name, only in _MODEL_VALUES.items():
        if (value := getattr(config, name, None)) not in (None, only):
            problems.append(f"{name} is {value!r}; leave it at {only!r}")
    if getattr(config, "moe_training_matches_inference", False) and ddp_config.overlap_param_gather:
        problems.append(
            "moe_training_matches_inference allows no hooks of ours; turn off overlap_param_gather"
        )
    refuse(problems)


def check_optimizer(config: Any, is_sharded: bool) -> None:
    problems = [*_unknown(config, _OPTIMIZER_FIELDS)]
    if config.optimizer not in ("muon", "dist_muon"):
        problems.append(f"optimizer is {config.optimizer!r}; choose 'muon'")
    exact = ("duplicated", "distributed", "layer_sharded", "auto", *(() if is_sharded else ("blockwise",)))
    if config.muon_tp_mode not in exact:
        problems.append(
            f"muon_tp_mode is {config.muon_tp_mode!r}; we update whole matrices, as 'duplicated' does"
        )
    if config.lr is None:
        problems.append("lr is None; give a number")
    refuse(problems)


def check_parameter(name: str, parameter: nn.Parameter) -> None:
    marks = [mark for mark in _PARAMETER_MARKS if getattr(parameter, mark, None)]
    refuse([f'"{name}" {_PARAMETER_MARKS[mark]} ({mark})' for mark in marks])


def check_expert(name: str, parameter: nn.Parameter, config: Any) -> None:
    is_summed = config.sequence_parallel and getattr(parameter, "sequence_parallel", False)
    if is_summed and config.expert_tensor_parallel_size != config.tensor_model_parallel_size:
        refuse([f'sequence_parallel would sum the gradient of "{name}" over ranks that hold other experts'])


def check_run(run: Any, factory_arguments: Mapping[str, Any]) -> None:
    """What only `pretrain` knows of. After the reduction, a rank has only its own slices of the gradient."""
    given = {
        **factory_arguments,
        "use_megatron_fsdp": run.ddp.use_megatron_fsdp,
        "use_torch_fsdp2": type(run.ddp).__name__.startswith("TorchFullySharded"),
        "save_wgrads_interval": run.checkpoint.save_wgrads_interval,
        "load_main_params_from_ckpt": run.checkpoint.load_main_params_from_ckpt,
        "tensor_metrics": run.logger.tensor_metrics,
        "vision_pretraining_type": run.train.vision_pretraining_type == "dino" and "dino",
    }
    problems = [f"{name} is {value!r}; leave it out" for name, value in given.items() if value]
    if run.checkpoint.save and run.checkpoint.ckpt_format != "torch_dist":
        problems.append(f"ckpt_format is {run.checkpoint.ckpt_format!r}; choose 'torch_dist'")
    if run.checkpoint.non_persistent_ckpt_type == "local":
        problems.append("non_persistent_ckpt_type is 'local'; choose 'global'")
    refuse(problems)
