"""What only a run under `megatron.training` has: its flags, its checkpoints of one file a rank, and its log."""

import inspect
import sys
from collections.abc import Callable
from functools import wraps
from typing import Any

from ..torch._owning.hooks import WeakHook
from ._optimizer import Optimizer
from ._options import refuse

# After the reduction, a rank has only its own slices of the gradient. Masters cannot be given apart from weights.
_REFUSED = ("save_wgrads_interval", "tensor_metrics", "load_main_params_from_ckpt")
_SECTIONS = ("checkpoint", "logger", "train", "dist")


def _sources() -> list[Any]:
    """Megatron 0.19 has only its arguments, and later releases read more and more from a run config."""
    state = sys.modules.get("megatron.training.global_vars")
    run = getattr(state, "_GLOBAL_RUN_CONFIG", None)
    found = [*(getattr(run, name, None) for name in _SECTIONS), getattr(state, "_GLOBAL_ARGS", None)]
    return [source for source in found if source is not None]


def _values(name: str) -> list[Any]:
    return [getattr(source, name) for source in _sources() if hasattr(source, name)]


def is_running() -> bool:
    return bool(_sources())


def timeout() -> float | None:
    return next((60.0 * minutes for minutes in _values("distributed_timeout_minutes") if minutes), None)


def _saved_formats() -> set[str]:
    """Those in which the optimizer will be saved."""
    if any(_values("no_save_optim")) or False in _values("save_optim"):
        return set()
    return {
        *(_values("ckpt_format") if any(_values("save")) else ()),
        *filter(None, _values("ckpt_convert_format")),
    }


def check_run() -> None:
    problems = [f"{name} is {value!r}; leave it out" for name in _REFUSED for value in _values(name) if value]
    if "dino" in _values("vision_pretraining_type"):
        problems.append("vision_pretraining_type is 'dino'; leave it out")
    for name in sorted(_saved_formats() - {"torch_dist", "torch"}):
        problems.append(f"ckpt_format is {name!r}; choose 'torch_dist' or 'torch'")
    if "local" in _values("non_persistent_ckpt_type"):
        problems.append("non_persistent_ckpt_type is 'local'; choose 'global'")
    refuse([*dict.fromkeys(problems)])


def _precede(module: str, name: str, first: Callable[[], Any]) -> None:
    """Has a function of a module call `first`, in place of what an earlier optimizer put there."""
    names = vars(sys.modules[module]) if module in sys.modules else {}
    if name not in names:
        return
    plain = inspect.unwrap(names[name], stop=lambda function: not hasattr(function, "_is_preceded"))

    @wraps(plain)
    def preceded(*arguments: Any, **keywords: Any) -> Any:
        first()
        return plain(*arguments, **keywords)

    vars(preceded)["_is_preceded"] = True
    names[name] = preceded


def attach(optimizer: Optimizer) -> None:
    """Collective."""
    formats = _saved_formats()
    if "torch_dist" in formats:
        optimizer.check_can_save()
    _precede("megatron.training.training", "calc_params_l2_norm", WeakHook(optimizer._engine.await_all))
    if "torch" in formats:  # which asks only the first replica for its state; all ranks make this call before
        consolidate = WeakHook(optimizer.consolidate_state_dict)
        _precede("megatron.training.checkpointing", "on_save_checkpoint_start", consolidate)
