"""Refuses, by name, whatever in Megatron's configuration would make another run than the one that we make.

A field of the optimizer's or the wrapper's config must be listed here or have its default, so that one from a later
release is refused too.
"""

from collections.abc import Iterator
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
    *("muon_split_qkv", "muon_split_qkv_per_head", "muon_split_mla_qkv", "muon_scalar_optimizer"),
    *("lion_beta1", "lion_beta2", "log_num_zeros_in_grad"),
    # Where and when the same update is computed, which the plan decides.
    *("use_distributed_optimizer", "use_layer_wise_distributed_optimizer", "layer_wise_param_layout"),
    *("overlap_param_gather", "muon_use_syrk", "muon_ns_batch_size", "muon_concurrent_groups"),
    *("use_layer_wise_param_layout", "reuse_grad_buf_for_mxfp8_param_ag"),
    # Without effect on Megatron's Muon, unless an option is on that is refused.
    *("sgd_*", "fp8_recipe", "store_param_remainders", "main_*_dtype", "exp_avg*_dtype"),
    *("initial_loss_scale", "min_loss_scale", "loss_scale_window", "hysteresis"),
    *("optimizer_offload_fraction", "use_torch_optimizer_for_cpu_offload", "overlap_cpu_*", "pin_cpu_*"),
    *("timers", "barrier_with_L1_time", "config_logger_dir"),
)
_OWN_FIELDS = {  # of each optimizer. Those of the others have no effect
    "muon": ("soap_*", "adaptive_muon_*"),
    "adaptive_muon": ("soap_*", "adaptive_muon_beta2", "adaptive_muon_eps"),
    "soap": ("muon_*", "adaptive_muon_*", "soap_shampoo_beta", "soap_eps"),
}
_CHOICES = {
    "muon_tp_mode": ("duplicated", "distributed", "layer_sharded", "auto", "blockwise"),
    "muon_scalar_optimizer": ("adam", "lion"),
}
_WRAPPER_FIELDS = (
    # Read here.
    *("grad_reduce_in_fp32", "overlap_grad_reduce", "overlap_param_gather", "bucket_size", "num_buckets"),
    *("check_for_nan_in_grad", "check_for_large_grads", "reduce_scatter_with_fp32_accumulation"),
    *("nccl_ub", "disable_symmetric_registration", "param_name_patterns_for_fp32_local_accumulation"),
    # The parameters themselves show these.
    *("fp8_param_gather", "fp4_param_gather", "delay_wgrad_compute"),
    # How the same sums are laid out and sent.
    *("use_distributed_optimizer", "align_param_gather", "average_in_collective", "_bucket_size_resolved"),
    *("pad_buckets_for_high_nccl_busbw", "reuse_grad_buf_for_mxfp8_param_ag", "grad_buffer_offload"),
    "use_layer_wise_param_layout",
    # Without effect unless an option is on that is refused.
    *("megatron_fsdp_*", "fsdp_*", "*_sharding_strategy", "expert_num_distributed_optimizer_instances"),
    *("gradient_reduce_div_fusion", "suggested_communication_unit_size", "preserve_fp32_weights"),
    *("keep_fp8_transpose_cache", "gtp_remat_*"),
)
_MODEL_VALUES = {  # each field's only value, apart from None
    "fp16": False,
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
}


def refuse(problems: list[str]) -> None:
    if problems:
        raise Error("\n  ".join(["Canzona cannot honour these options of Megatron:", *problems]))


def _unknown(config: Any, known: tuple[str, ...]) -> Iterator[str]:
    prefixes = ("muon_", "adaptive_muon_", "soap_")  # Megatron passes on any such attribute
    defaults: dict[str, Any] = {name: None for name in vars(config) if name.startswith(prefixes)}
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
    if "full_iteration" in str(
        [getattr(config, name, "") for name in ("cuda_graph_impl", "cuda_graph_scope")]
    ):
        problems.append(
            "cuda_graph_impl is 'full_iteration'; capture the layers, with 'local' or 'transformer_engine'"
        )
    if getattr(config, "moe_training_matches_inference", False) and ddp_config.overlap_param_gather:
        problems.append(
            "moe_training_matches_inference allows no hooks of ours; turn off overlap_param_gather"
        )
    refuse(problems)


def optimizer_of(config: Any) -> str:
    return str(config.optimizer).removeprefix("dist_")


def check_optimizer(config: Any) -> None:
    if (name := optimizer_of(config)) not in _OWN_FIELDS:
        refuse([f"optimizer is {config.optimizer!r}; choose from {', '.join(_OWN_FIELDS)}"])
    problems = [*_unknown(config, _OPTIMIZER_FIELDS + _OWN_FIELDS[name])]
    for field, choices in _CHOICES.items():
        if (value := getattr(config, field, choices[0])) not in choices:
            problems.append(f"{field} is {value!r}; choose from {', '.join(choices)}")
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
