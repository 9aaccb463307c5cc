"""The Hugging Face Trainer with Canzona's optimizer. Training is the stock class's; this saves the state whole."""

from collections.abc import Mapping
from typing import Any

import transformers

from ._planner import Error
from .torch import Optimizer, Rule

__all__ = ["Trainer"]


class Trainer(transformers.Trainer):
    """Takes `optimizers=(canzona_optimizer, None)`, or makes the optimizer from `canzona`.

    Args:
        canzona: "muon", "shampoo", "soap", a `Rule`, or keywords for `canzona.torch.Optimizer`. What they leave out
            comes from the training arguments: both learning rates, the weight decay and AdamW's settings. As in the
            stock class, biases and norms have no decay. With neither this nor `optimizers`, it is the stock class.
    """

    def __init__(
        self, *args: Any, canzona: str | Rule | Mapping[str, Any] | None = None, **kwargs: Any
    ) -> None:
        super().__init__(*args, **kwargs)
        if canzona is not None and (self.optimizer is not None or self.optimizer_cls_and_kwargs is not None):
            raise Error("give canzona= or an optimizer, not both")
        self._canzona: Mapping[str, Any] | None = (
            {"optimizer": canzona} if isinstance(canzona, str | Rule) else canzona
        )
        if (canzona is not None or self._ours()) and (self.is_deepspeed_enabled or self.is_fsdp_enabled):
            raise Error("this Trainer runs Canzona under DDP only; turn off deepspeed and fsdp")

    def _ours(self) -> Optimizer | None:
        optimizer: Any = self.optimizer
        while hasattr(optimizer, "optimizer"):  # accelerate's wrapper
            optimizer = optimizer.optimizer
        return optimizer if isinstance(optimizer, Optimizer) else None

    def create_optimizer(self, model: Any = None) -> Any:
        if self.optimizer is not None or self._canzona is None:
            return super().create_optimizer(*([] if model is None else [model]))
        model, args = model or self.model, self.args
        decayed = set(self.get_decay_parameter_names(model))
        groups = [
            {"params": [p for name, p in model.named_parameters() if name in decayed]},
            {
                "params": [p for name, p in model.named_parameters() if name not in decayed],
                "weight_decay": 0.0,
            },
        ]
        adamw = {
            "lr": args.learning_rate,
            "beta1": args.adam_beta1,
            "beta2": args.adam_beta2,
            "eps": args.adam_epsilon,
        }
        options: dict[str, Any] = {
            "params": groups,
            "lr": args.learning_rate,
            "weight_decay": args.weight_decay,
            **self._canzona,
        }
        options["adamw"] = adamw | dict(self._canzona.get("adamw") or {})
        self.optimizer = Optimizer(model, **options)
        return self.optimizer

    def _save_optimizer_and_scheduler(self, output_dir: str) -> None:
        if ours := self._ours():
            ours.consolidate_state_dict()
        super()._save_optimizer_and_scheduler(output_dir)
