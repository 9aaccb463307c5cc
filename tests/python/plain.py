"""Muon and AdamW in fp64 on whole tensors, as the expected value for canzona.torch.Muon."""

import torch
from torch.distributed.tensor import DTensor, distribute_tensor


def whole(tensor):
    return (tensor.full_tensor() if isinstance(tensor, DTensor) else tensor).detach()


def like(parameter, values):
    """The whole `values`, held as the parameter is."""
    values = values.to(parameter.dtype, copy=True)
    if not isinstance(parameter, DTensor):
        return values
    return distribute_tensor(values, parameter.device_mesh, parameter.placements, src_data_rank=None)


def _matrix_step(weights, mixture, state, group):
    x = mixture / mixture.norm().clamp(min=1e-30)
    for _ in range(group["ns_steps"]):
        gram = x @ x.T
        x = 3.4445 * x + (-4.775 * gram + 2.0315 * gram @ gram) @ x
    if group.get("normalize_rows"):
        by = 0 if group.get("normalize_axis") == "longer" and x.shape[1] > x.shape[0] else 1
        state["lines"] = 0.95 * state.get("lines", 0) + 0.05 * x.square().mean(by, keepdim=True)
        evened = x / (state["lines"].sqrt() + 1e-8)
        x = evened * x.norm() / evened.norm()
    x, lr, mode = (
        x * max(1, x.shape[0] / x.shape[1]) ** 0.5,
        float(group["lr"]),
        group.get("weight_decay_mode"),
    )
    if mode == "hyperball":
        radius = state.setdefault("radius", weights.norm())
        moved = weights - lr * radius * x / x.norm()
        return moved * radius / moved.norm()
    return (
        weights
        - lr * group["weight_decay"] * weights * (x * weights >= 0 if mode == "cautious" else 1)
        - lr * x
    )


class Plain:
    """Follows the groups of the optimizer under test. Make it before a step, which it takes on copies."""

    def __init__(self, heights=lambda parameter: None):
        self.weights, self.start, self._state, self._heights = {}, {}, {}, heights

    def step(self, groups):
        grads = {
            p: whole(p.grad).double().to_dense() for g in groups for p in g["params"] if p.grad is not None
        }
        if not all(grad.isfinite().all() for grad in grads.values()):
            return
        for group in groups:
            for p in (p for p in group["params"] if p in grads):
                if p not in self.weights:
                    self.weights[p] = self.start[p] = whole(p).double().clone()
                update = self._adamw if group["optimizer"] == "adamw" else self._muon
                self.weights[p] = update(p, grads[p], self._state.setdefault(p, {}), group)

    def _adamw(self, p, grad, state, group):
        (first, second), state["t"] = group["betas"], state.get("t", 0) + 1
        state["m"] = first * state.get("m", 0) + (1 - first) * grad
        state["v"] = second * state.get("v", 0) + (1 - second) * grad.square()
        size = (state["v"] / (1 - second ** state["t"])).sqrt() + group["eps"]
        lr = float(group["lr"])
        return (
            self.weights[p] * (1 - lr * group["weight_decay"])
            - lr * state["m"] / (1 - first ** state["t"]) / size
        )

    def _muon(self, p, grad, state, group):
        keep = group["momentum"]
        state["m"] = keep * state.get("m", 0) + (1 - keep) * grad
        mixture = keep * state["m"] + (1 - keep) * grad if group["nesterov"] else state["m"]
        is_kernel = group.get("stacked") is False
        rows = (t.flatten(1) if is_kernel else t.flatten(0, -2) for t in (self.weights[p], mixture))
        parts = zip(
            *(t.split(self._heights(p) or p.shape[0 if is_kernel else -2]) for t in rows), strict=True
        )
        return torch.cat(
            [_matrix_step(*part, state.setdefault(i, {}), group) for i, part in enumerate(parts)]
        ).view(p.shape)

    def assert_followed(self, optimizer, tolerance=1e-3, note=None):
        """A bf16 parameter is judged by its master weights."""
        assert self.weights
        for p, expected in self.weights.items():
            found = whole(optimizer.state.get(p, {}).get("master_param", p)).double()
            error = (found - expected).norm() / (expected - self.start[p]).norm()
            assert error < tolerance, (note, p.shape, getattr(p, "placements", None), float(error))
