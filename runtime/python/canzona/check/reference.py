"""The model, its data, and what one process makes of them in fp64."""

import torch
from torch import nn

STEPS, BATCH, WIDTH = 6, 840, 64
LR, ADAMW_LR, DECAY = 0.02, 0.003, 0.1


def make_model(ranks: int, seed: int = 0) -> nn.Sequential:
    """Its hidden width divides among the ranks."""
    torch.manual_seed(seed)
    hidden = -(-256 // ranks) * ranks
    return nn.Sequential(
        nn.Linear(WIDTH, hidden), nn.Tanh(), nn.Linear(hidden, WIDTH), nn.Tanh(), nn.Linear(WIDTH, 75)
    )


def loss_of(model: nn.Module, step: int, like: torch.Tensor, part: int = 0, parts: int = 1) -> torch.Tensor:
    """The mean of the parts' losses is the whole batch's. `like` has the inputs' type and device."""
    source = torch.Generator().manual_seed(step)
    x, y = (torch.randn(BATCH, size, generator=source).to(like)[part::parts] for size in (WIDTH, 75))
    loss: torch.Tensor = (model(x) - y).square().sum() * parts / BATCH
    return loss


def _direction(update: torch.Tensor) -> torch.Tensor:
    x: torch.Tensor = update / update.norm()
    for _ in range(5):
        gram = x @ x.T
        x = 3.4445 * x + (-4.775 * gram + 2.0315 * gram @ gram) @ x
    return x * float(max(1, x.shape[0] / x.shape[1]) ** 0.5)


def expected_weights(ranks: int) -> dict[str, torch.Tensor]:
    model = make_model(ranks).double()
    momenta = {p: torch.zeros_like(p) for p in model.parameters() if p.ndim == 2}
    adamw = torch.optim.AdamW([p for p in model.parameters() if p.ndim == 1], ADAMW_LR, weight_decay=DECAY)
    for step in range(STEPS):
        loss_of(model, step, torch.zeros(0, dtype=torch.float64)).backward()
        adamw.step()
        with torch.no_grad():
            for p, momentum in momenta.items():
                assert p.grad is not None
                p.mul_(1 - LR * DECAY).sub_(LR * _direction(p.grad.lerp(momentum.lerp_(p.grad, 0.05), 0.95)))
        model.zero_grad()
    return model.state_dict()
