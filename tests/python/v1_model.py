"""The run from which tests/samples/state-dict-v1 was saved, after two steps. Its gradients are drawn, not computed."""

import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.tensor import DTensor, distribute_tensor
from torch.distributed.tensor.parallel import ColwiseParallel, RowwiseParallel, parallelize_module

import canzona.torch


def v1_model(weights=None):
    torch.manual_seed(0)
    layers = {"embed": nn.Embedding(9, 4), "up": nn.Linear(4, 24), "down": nn.Linear(24, 4)}
    model = nn.ModuleDict(layers | {"depthwise": nn.Conv1d(4, 4, 3, groups=4), "out": nn.Linear(4, 6)})
    if weights is not None:
        model.load_state_dict(weights)
    mesh = init_device_mesh("cpu", (2, 2), mesh_dim_names=("dp", "tp"))
    return parallelize_module(model, mesh["tp"], {"up": ColwiseParallel(), "down": RowwiseParallel()})


def v1_optimizer(model, lr=0.02, **options):
    return canzona.torch.Optimizer(model, lr=lr, precision="fp32", **options)


def continue_training(model, optimizer, steps):
    for step in steps:
        for number, p in enumerate(model.parameters()):
            grad = (
                torch.arange(p.numel())
                .add(7 * step + number + dist.get_rank() // 2)
                .square()
                .sin()
                .view(p.shape)
            )
            p.grad = distribute_tensor(grad, p.device_mesh, p.placements) if isinstance(p, DTensor) else grad
        optimizer.step()
    return {
        n: (p.full_tensor() if isinstance(p, DTensor) else p).detach().clone()
        for n, p in model.named_parameters()
    }
