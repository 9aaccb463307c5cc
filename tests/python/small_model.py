"""A small model, its data, and a training loop that the tests share."""

import pytest
import torch
from torch import nn
from torch.distributed.tensor import DTensor

import canzona.torch
from canzona.torch._owning.state_dicts import CAN_SAVE_PARTS

needs_parts = pytest.mark.skipif(not CAN_SAVE_PARTS, reason="this PyTorch cannot save each rank's part")


class Net(nn.Module):
    def __init__(self, seed=0):
        super().__init__()
        torch.manual_seed(seed)
        self.embed = nn.Embedding(37, 12)
        self.up = nn.Linear(12, 30)
        self.down = nn.Linear(30, 12)
        self.extra = nn.Linear(12, 12)
        self.norm = nn.LayerNorm(12)
        self.head = nn.Linear(12, 37, bias=False)
        self.head.weight = self.embed.weight

    def block(self, x):
        return self.down(torch.tanh(self.up(x)))

    def forward(self, tokens, extra=True, block=None):
        x = self.embed(tokens)
        x = x + (block or self.block)(x)
        if extra:
            x = x + self.extra(x)
        return nn.functional.cross_entropy(self.head(self.norm(x)).float(), (tokens * 7 + 3) % 37)


def batch(step, part=0, parts=1):
    return torch.randint(37, (240,), generator=torch.Generator().manual_seed(step)).chunk(parts)[part]


def optimizer_for(model, name="muon", **options):
    """With settings under which rounding is not amplified, so that runs can be compared closely."""
    settings = {
        "muon": {"precision": "fp32"},
        "shampoo": {"eps": 1e-3},
        "soap": {"max_preconditioner_dim": 12, "eps": 1e-3},
    }
    return canzona.torch.Optimizer(
        model, name, **{"lr": 0.02, "adamw": {"lr": 0.01, "eps": 1e-4}, **settings[name], **options}
    )


def train(model, optimizer, steps, part=0, parts=1):
    for step in steps:
        model(batch(step, part, parts)).backward()
        optimizer.step()
        optimizer.zero_grad()
    return model


def weights(model):
    whole = {name: p.full_tensor() if isinstance(p, DTensor) else p for name, p in model.state_dict().items()}
    return {name: p.detach().clone() for name, p in whole.items()}


def assert_same_training(model, expected, tolerance=2e-4):
    """Each tensor's change from Net()'s initial weights is the expected one, relative to its size."""
    start, ours, theirs = weights(Net()), weights(model), weights(expected)
    for name in theirs:
        error, change = (ours[name] - theirs[name]).float().norm(), (theirs[name] - start[name]).norm()
        assert error <= tolerance * change, f"{name}: off by {error / change:.1e}"


def assert_identical(ours, theirs):
    assert ours.keys() == theirs.keys()
    for name in theirs:
        assert torch.equal(ours[name], theirs[name]), name
