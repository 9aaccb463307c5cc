# mypy: disable-error-code="import-untyped, import-not-found"
"""Megatron's `pretrain` on made-up text, with Canzona as its Muon. See docs/megatron.md.

Everything but the call of `install` is what any Megatron script has, and the flags are Megatron's.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from megatron.core import __version__, parallel_state
from megatron.core.enums import ModelType
from megatron.training import argument_utils, get_args, global_vars, pretrain
from megatron.training.arguments import parse_and_validate_args

import canzona.megatron


class Counting(torch.utils.data.Dataset[dict[str, torch.Tensor]]):
    """Each sample counts upward in steps of its own, and scores a stretch of its own length."""

    def __len__(self) -> int:
        return 100_000

    def __getitem__(self, index: int) -> dict[str, torch.Tensor]:
        args = get_args()
        places = torch.arange(args.seq_length)
        text = (7 * index + (1 + index % 3) * torch.arange(args.seq_length + 1)) % args.vocab_size
        return {"tokens": text[:-1], "labels": text[1:], "places": places, "mask": places >= index % 5}


def datasets(sizes: list[int], vp_stage: int | None = None) -> tuple[Counting, Counting, None]:
    return Counting(), Counting(), None


vars(datasets)["is_distributed"] = True  # every rank reads its own batch


def loss_of(mask: torch.Tensor, losses: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor, dict[str, Any]]:
    total, tokens = (losses.float() * mask).sum(), mask.sum().int()
    return total, tokens, {"lm loss": torch.stack([total.detach(), tokens])}


def forward_step(batches: Iterator[dict[str, torch.Tensor]], model: Any) -> tuple[torch.Tensor, Any]:
    if parallel_state.get_context_parallel_world_size() > 1:
        raise ValueError("this example does not cut its sequences for context parallelism")
    batch = {key: value.cuda() for key, value in next(batches).items()}
    losses = model(batch["tokens"], batch["places"], None, labels=batch["labels"])
    return losses, partial(loss_of, batch["mask"])


def main() -> None:
    args = parse_and_validate_args()
    if args.hybrid_layer_pattern:
        model = argument_utils.hybrid_config_from_args(args)
    else:  # which Megatron has deprecated
        model = argument_utils.gpt_config_from_args(args)
    config = argument_utils.pretrain_cfg_container_from_args(args, model)
    if not __version__.startswith("0.19"):
        global_vars.set_run_config(config)
    if __version__.startswith("0.20"):  # which leaves these to the script
        global_vars.initialize_runtime_services(args, training=True)
        argument_utils.resolve_tokenizer_vocab_size(config, args.padded_vocab_size)
    pretrain(config, datasets, ModelType.encoder_or_decoder, forward_step)


if __name__ == "__main__":
    canzona.megatron.install()
    main()
