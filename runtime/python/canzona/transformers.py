"""The Hugging Face Trainer with Canzona's optimizers. Training is the stock class's."""

import inspect
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
import transformers
from accelerate.utils import fsdp2_prepare_model  # type: ignore[import-untyped]
from transformers.trainer import OPTIMIZER_NAME, SCHEDULER_NAME

from ._planner import Error
from ._planning import Plan
from .torch import Muon, Optimizer, Rule
from .torch._describe.settings import listed_groups

__all__ = ["Trainer"]

_OPTIMIZERS_ALONE = inspect.signature(Optimizer).parameters.keys() - inspect.signature(Muon).parameters.keys()


def _is_in_place(keywords: Mapping[str, Any]) -> bool:
    """Muon is, unless a keyword asks for what only `Optimizer` does."""
    plan = keywords.get("plan")
    plan = plan if plan is None or isinstance(plan, Plan) else Plan.load(plan)
    planned: Any = json.loads(plan.text)["options"] if plan else {"optimizer": "muon", "settings": {}}
    is_muon = str(keywords.get("optimizer") or planned["optimizer"]).lower() == "muon"
    is_adamuon = {**planned["settings"], **keywords}.get("normalize_elements")
    return is_muon and not is_adamuon and not (keywords.keys() - {"optimizer"}) & _OPTIMIZERS_ALONE


class Trainer(transformers.Trainer):
    """Takes `optimizers=(canzona_optimizer, None)`, or makes the optimizer from `canzona`.

    Args:
        canzona: "muon", "shampoo", "soap", a `Rule`, or keywords, such as {"recipe": "qwen3.8"}. Muon is
            `canzona.torch.Muon`, unless a keyword is one of `Optimizer` alone. What they leave out comes from the
            training arguments, even under a recipe: both learning rates, the weight decay and AdamW's settings. As in
            the stock class, biases and norms have no decay. With neither this nor `optimizers`, it is the stock class.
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
        first_fsdp = self.is_fsdp_enabled and not self.accelerator.is_fsdp2
        if (canzona is not None or self._ours()) and (self.is_deepspeed_enabled or first_fsdp):
            raise Error(
                "DeepSpeed and the first FSDP flatten the matrices; use DDP, or FSDP2 with fsdp_version 2"
            )

    def _ours(self) -> Muon | Optimizer | None:
        optimizer: Any = self.optimizer
        while hasattr(optimizer, "optimizer"):  # accelerate's wrapper
            optimizer = optimizer.optimizer
        return optimizer if isinstance(optimizer, Muon | Optimizer) else None

    def create_optimizer(self, model: Any = None) -> Any:
        if self.optimizer is not None or self._canzona is None:
            return super().create_optimizer(*([] if model is None else [model]))
        model, args = model or self.model, self.args
        in_place = _is_in_place(self._canzona)
        if (
            self.is_fsdp_enabled and not in_place
        ):  # Optimizer cannot follow accelerate's swap of the parameters
            fsdp2_prepare_model(self.accelerator, model)
        decayed = set(self.get_decay_parameter_names(model))
        trained = [(name, p) for name, p in model.named_parameters() if p.requires_grad or not in_place]
        groups = [
            {"params": [p for name, p in trained if name in decayed]},
            {
                "params": [p for name, p in trained if name not in decayed],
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
        if in_place:
            options.pop("optimizer", None)
            options["params"] = [g for g in listed_groups(options["params"]) if g["params"]]
            self.optimizer = Muon(**{"model": model} | options)
        else:
            self.optimizer = Optimizer(model, **options)
        return self.optimizer

    def _save_optimizer_and_scheduler(self, output_dir: str) -> None:
        if isinstance(ours := self._ours(), Optimizer) and not self.is_fsdp_enabled:
            ours.consolidate_state_dict()
        super()._save_optimizer_and_scheduler(output_dir)

    def _load_optimizer_and_scheduler(self, checkpoint: str | None) -> None:
        """The stock class would first put the whole state on every GPU."""
        files = [Path(checkpoint or "", name) for name in (OPTIMIZER_NAME, SCHEDULER_NAME)]
        if not (checkpoint and self._ours() and all(map(Path.is_file, files))) or self.is_fsdp_enabled:
            return super()._load_optimizer_and_scheduler(checkpoint)
        for holder, file in zip((self.optimizer, self.lr_scheduler), files, strict=True):
            holder.load_state_dict(torch.load(file, map_location="cpu", weights_only=True))  # type: ignore[union-attr]
        return None
