"""The layout and the config that follow torchtitan 0.3, on stand-ins, since no release has them yet."""

import importlib
import sys
from dataclasses import dataclass, field
from importlib.machinery import ModuleSpec
from types import ModuleType

import pytest

pytest.importorskip("torchtitan", reason="torchtitan needs Python 3.11")

import torch
from plain import Plain
from torch import nn

from titan.runs import on_mesh

# isort: split
from torchtitan.config import Configurable

import canzona


class Container(torch.optim.Optimizer, Configurable):
    @dataclass(kw_only=True, slots=True)
    class Config(Configurable.Config):
        optimizers: list = field(default_factory=list)

    def _post_init(self, parameters):
        torch.optim.Optimizer.__init__(self, parameters, {})


class AdamW:
    @dataclass(kw_only=True)
    class Config:
        pattern: str
        lr: float = 8e-4
        betas: tuple = (0.9, 0.95)
        fused: bool = True
        moment_dtype: str = "parameter"


class DistMuon:
    @dataclass(kw_only=True)
    class Config:
        pattern: str
        lr: float = 0.01
        eps: float = 1e-7
        adjust_lr_fn: str | None = None
        bucket_configs: tuple = ()


def adapter_under_it():
    module = sys.modules["torchtitan.components.optim"] = ModuleType("torchtitan.components.optim")
    module.OptimizersContainer, module.__spec__ = Container, ModuleSpec(module.__name__, None)
    sys.modules["torchtitan.tools.logging"] = sys.modules["torchtitan.components.optimizer"] = None
    return importlib.reload(canzona.torchtitan).OptimizersContainer


def test_its_config_and_its_fused_feed_forward():
    def body():
        config = adapter_under_it().Config
        shapes = {"w13": (2, 6, 4), "experts_w13": (3, 2, 6, 4), "router": (3, 4)}
        model = nn.ModuleDict(
            {name: nn.ParameterDict({"weight": torch.randn(shape)}) for name, shape in shapes.items()}
        )
        entries = [AdamW.Config(pattern="router"), DistMuon.Config(pattern="experts")]
        container = config(settings={"lr": 0.02, "precision": "fp32"}, optimizers=entries).build(
            model_parts=[model], enable_cuda_graph=False
        )
        optimizer, plain = container.optimizers[0], Plain()
        assert [(g["optimizer"], g["lr"]) for g in optimizer.param_groups] == [
            ("adamw", 8e-4),
            ("muon", 0.01),
            ("muon", 0.02),
        ]
        for p in model.parameters():
            p.grad = torch.randn_like(p)
        plain.step(optimizer.param_groups)
        container.step()
        plain.assert_followed(optimizer)
        container.load_state_dict(container.state_dict())
        with pytest.raises(canzona.Error, match="enable_cuda_graph"):
            config().build(model_parts=[model], enable_cuda_graph=True)
        with pytest.raises(canzona.Error, match=r"optimizers\[0\]\.moment_dtype"):
            config(optimizers=[AdamW.Config(pattern="", moment_dtype="bfloat16")]).build(model_parts=[model])

    on_mesh({}, body)
