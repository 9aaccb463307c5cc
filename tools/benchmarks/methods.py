"""Canzona and its peers, each set up for the same mathematics in its fastest way."""

import importlib
import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any
from unittest import mock

import torch
from torch import nn
from torch.overrides import TorchFunctionMode

PERIOD = 10  # steps between refreshes of a preconditioner
TILE = 1024
COEFFICIENTS = (3.4445, -4.7750, 2.0315)


class WithoutBf16(TorchFunctionMode):
    """Turns casts to bf16 into casts to fp32. A CPU with no bf16 instructions multiplies that many times faster."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        def wide(value: Any) -> Any:
            return torch.float32 if value is torch.bfloat16 else value

        if func is torch.Tensor.bfloat16:
            return args[0].to(torch.float32, copy=True)
        return func(*map(wide, args), **{key: wide(value) for key, value in (kwargs or {}).items()})


@dataclass(frozen=True)
class Method:
    optimizer: str
    make: Callable[..., Any]  # (model, lr, eps); a peer's takes parameters
    ours: bool = False
    bf16: bool = False  # whether it multiplies in bf16 whatever the CPU
    widened: bool = False  # whether it runs under WithoutBf16
    wrappers: tuple[str, ...] = ()  # with which it also runs on several ranks: "DDP", "ZeRO", "own"

    def build(self, model: nn.Module, lr: float = 1e-3, eps: float = 1e-8) -> Any:
        return self.make(model if self.ours else list(model.parameters()), lr=lr, eps=eps)


def canzona_method(optimizer: str, **settings: Any) -> Method:
    def make(model: nn.Module, lr: float, eps: float) -> Any:
        more = {} if optimizer == "muon" else {"eps": eps, "precondition_frequency": PERIOD}
        return importlib.import_module("canzona.torch").Optimizer(
            model, optimizer, lr=lr, weight_decay=0, **more, **settings
        )

    return Method(optimizer, make, ours=True, wrappers=("own",))


def _with_blas(use_mkl: bool) -> Method:
    """Canzona's Muon with one library's fp32 products, whatever the processor."""

    def make(model: nn.Module, lr: float, eps: float) -> Any:
        with mock.patch("canzona.torch._ranks.engine._prefers_mkl", return_value=use_mkl):
            return canzona_method("muon").make(model, lr=lr, eps=eps)

    return Method("muon", make, ours=True)


def _torch_muon(params: Any, lr: float, eps: float) -> Any:
    return torch.optim.Muon(params, lr=lr, weight_decay=0)


def _optimuon(**options: Any) -> Callable[..., Any]:
    def make(params: Any, lr: float, eps: float) -> Any:
        same = {"ns_coefficients": COEFFICIENTS, "ns_norm_scale": 1.0, "cautious_wd": False, "normuon": False}
        return importlib.import_module("optimuon").Muon(params, lr=lr, **same, **options)

    return make


def _scalable_shampoo(params: Any, lr: float, eps: float) -> Any:
    schedule = {"preconditioning_compute_steps": 1 if lr == 1 else PERIOD, "start_preconditioning_step": 1}
    layout = {
        "block_size": TILE,
        "shape_interpretation": False,
        "graft_type": 1,
        "nesterov": False,
        "use_svd": True,
    }
    return importlib.import_module("pytorch_optimizer").ScalableShampoo(
        params, lr=lr, betas=(0.9, 0.999), matrix_eps=eps / 0.999, **schedule, **layout
    )


def _soap(params: Any, lr: float, eps: float) -> Any:
    return importlib.import_module("pytorch_optimizer").SOAP(
        params, lr=lr, eps=eps, weight_decay=0, precondition_frequency=PERIOD
    )


def _heavyball_soap(params: Any, lr: float, eps: float) -> Any:
    same = {
        "betas": (0.95, 0.95),
        "max_precond_dim": 10000,
        "merge_dims": False,
        "precondition_frequency": PERIOD,
    }
    return importlib.import_module("heavyball").SOAP(params, lr=lr, eps=eps, weight_decay=0, **same)


SHARDED = ("DDP", "ZeRO")
METHODS = {
    "canzona": canzona_method("muon"),
    "canzona, oneDNN": _with_blas(False),
    "canzona, PyTorch's MKL": _with_blas(True),
    "canzona, no Gram": canzona_method("muon", iteration="symmetric"),
    "torch.optim.Muon": Method("muon", _torch_muon, bf16=True, wrappers=SHARDED),
    "torch.optim.Muon in fp32": Method("muon", _torch_muon, widened=True, wrappers=SHARDED),
    "optimuon, Gram in fp32": Method(
        "muon", _optimuon(ns_dtype=torch.float32, gns_restart_after=None), wrappers=("ZeRO",)
    ),
    "optimuon in bf16": Method(
        "muon", _optimuon(ns_dtype=torch.bfloat16, gram_ns=False), bf16=True, wrappers=("ZeRO",)
    ),
    "canzona Shampoo": canzona_method(
        "shampoo", beta2=0.999, bias_correction=False, grafting="sgd", start_preconditioning_step=1
    ),
    "pytorch-optimizer Shampoo": Method("shampoo", _scalable_shampoo),
    "canzona SOAP": canzona_method("soap"),
    "pytorch-optimizer SOAP": Method("soap", _soap),
    "heavyball SOAP": Method("soap", _heavyball_soap),
}
if extra := os.environ.get("CANZONA_BENCH_PEERS"):  # a module with a METHODS of its own
    METHODS |= importlib.import_module(extra).METHODS
