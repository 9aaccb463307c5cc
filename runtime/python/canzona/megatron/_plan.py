"""Makes the plan, or checks a given one against the run that Megatron's configuration describes."""

import json
from collections.abc import Mapping
from typing import Any

import torch
from torch import nn

from .. import _planning, _runtime
from .._planner import Error
from .._planning import PlanSource
from ..torch._describe.enums import DTYPE_CODES, PARAMETER_DTYPES
from ..torch._describe.manifest import Tensors, renamed
from ..torch._describe.model import Model, device_of
from ..torch._describe.plan_match import match_parameters, refuse
from ..torch._describe.settings import planned_settings
from ..torch._owning.setup import Setup
from ..torch._ranks.gpu import planning_device
from ._grid import Grid
from ._manifest import Description, whole_model
from ._names import as_planned
from ._settings import Update
from ._storage import is_quantized

_FROM_MEGATRON = (
    *("optimizer", "set", "split", "matrix", "elementwise", "recipe"),
    *("dtype", "layers", "fsdp", "stage_layers"),
)


def _planned_parts(entry: dict[str, Any], split: str) -> tuple[Any, ...]:
    """What decides the matrices of a tensor under this split. Equal values give equal matrices."""
    words = set(split.replace("all", "qkv,fc1").replace("heads", "heads,qkv").split(",")) - {"none", "shards"}
    fused = entry.get("fused", {})
    heads = entry.get("head_dim") if "heads" in words else None
    if not (words and fused and fused.get("kind", "other") in words | {"other"}) and not fused.get(
        "elementwise"
    ):
        return None, heads
    if "heads" in words:
        heads = fused.get("head_dims") or [heads] * len(fused["sizes"])
    rules = [name in fused.get("elementwise", ()) for name in fused["names"]]
    return fused["sizes"], fused.get("groups", 1), fused.get("sharded_apart", False), rules, heads


def _check(document: dict[str, Any], tensors: Tensors, flags: dict[str, Any]) -> None:
    """What matching this rank's parameters by name and shape does not show."""
    theirs, options, split = document["topology"], document["options"], flags["split"]
    sizes = [
        {"dp x cp": t["dp"] * t["cp"]} | {k: t[k] for k in ("tp", "pp", "ep", "etp")} for t in (theirs, flags)
    ]
    problems = [
        f"{key} is {size}, and {sizes[0][key]} in the plan"
        for key, size in sizes[1].items()
        if size != sizes[0][key]
    ]
    if theirs["fsdp"] or options["optimizer"] != flags["optimizer"]:
        problems.append(f"the plan must be for {flags['optimizer']}, without --fsdp")
    if max(flags["tp"], flags["etp"]) > 1 and ("shards" in split) != ("shards" in options["split"]):
        problems.append(f"only one of them updates each TP shard alone; plan with --split {split}")
    planned = {entry["name"]: entry for entry in document["manifest"]["tensors"]}
    for entry in tensors:
        name, other = entry["name"], planned.get(entry["name"])
        if other is None or entry.get("frozen"):
            continue
        if entry.get("tied_to") != other.get("tied_to"):
            problems.append(f'"{name}" is tied to another tensor in only one of the model and the plan')
        elif "tied_to" in entry:
            continue
        elif entry["update"] != other["update"]:
            problems.append(
                f'"{name}" is {entry["update"]} in Megatron; plan with --{entry["update"]} for it'
            )
        elif entry["update"] == "matrix" and _planned_parts(entry, split) != _planned_parts(
            other, options["split"]
        ):
            problems.append(f'"{name}" is split otherwise in Megatron; plan with --split {split}')
    refuse("the plan and the run disagree:", problems)


def _split(update: Update, tensors: Tensors, is_sharded: bool) -> str:
    """Of Megatron's options, only those that change something here."""
    words = {entry["fused"]["kind"] for entry in tensors if "fused" in entry}
    words |= update.split & {"heads"} if words else set()
    words |= update.split & {"shards"} if is_sharded else set()
    return ",".join(sorted(update.split if update.recipe else words)) or "none"


def _under_recipe(tensors: Tensors, recipe: str) -> Tensors:
    """With the tensors and the parts that it gives to AdamW, here as in a plan made from a config."""
    undecided = [dict(item for item in entry.items() if item != ("update", "matrix")) for entry in tensors]
    chosen = _planning.manifest({"tensors": undecided}, recipe=recipe)["tensors"]
    return [
        ours | {key: theirs[key] for key in ("update", "fused") if key in ours and key in theirs}
        for ours, theirs in zip(tensors, chosen, strict=True)
    ]


def _bucket_size(chunks: nn.Module, ddp_config: Any) -> int | None:
    size, count = ddp_config.bucket_size, getattr(ddp_config, "num_buckets", None)
    if size is None and count:
        size = sum(p.numel() for p in chunks.parameters()) // count
    return size or None


def _has_bf16_gradients(ddp_config: Any) -> bool:
    """All are fp32 if some are to be."""
    some = getattr(ddp_config, "param_name_patterns_for_fp32_local_accumulation", ())
    return not ddp_config.grad_reduce_in_fp32 and not some


class Planner:
    def __init__(
        self,
        chunks: nn.ModuleList,
        description: Description,
        grid: Grid,
        update: Update,
        ddp_config: Any,
        options: Mapping[str, Any],
    ) -> None:
        """Collective. `options` are the user's."""
        self._description, self._grid = description, grid
        tensors = whole_model(description, grid)
        if update.recipe:
            tensors = _under_recipe(tensors, update.recipe)
        self.elementwise = {entry["name"] for entry in tensors if entry["update"] == "elementwise"}
        self.has_elementwise_parts = any(entry.get("fused", {}).get("elementwise") for entry in tensors)
        is_bf16 = any(entry.get("dtype") == "bf16" for entry in tensors)
        self._dtype = torch.bfloat16 if is_bf16 else torch.float32
        usual = ("dtype", PARAMETER_DTYPES[self._dtype])
        self._tensors = [dict(item for item in entry.items() if item != usual) for entry in tensors]
        topology = grid.topology(any("experts" in entry for entry in tensors)) | {"vpp": len(chunks)}
        trained = [p for p in chunks.parameters() if p.requires_grad]
        with grid.together():
            self._device = device_of(trained)
            if fixed := [key for key in options if key in topology or key in _FROM_MEGATRON]:
                raise Error(f"plan_options has {fixed[0]}, which comes from Megatron's configuration")
        self.is_quantized = any(grid.ranks.gather(any(map(is_quantized, trained))))

        # Ranks may differ in these two, and all need the same plan.
        local = {"device": planning_device(self._device), "bucket_size": _bucket_size(chunks, ddp_config)}
        self._flags: dict[str, Any] = {
            **topology,
            **grid.ranks.from_rank(0, local),
            "optimizer": update.optimizer,
            "set": planned_settings(update.optimizer, update.settings),
            "split": _split(update, tensors, is_sharded=max(topology["tp"], topology["etp"]) > 1),
            "recipe": update.recipe,
            "dtype": usual[1],
            "gradient_dtype": "bf16" if is_bf16 and _has_bf16_gradients(ddp_config) else None,
            **options,
        }
        self._made: _planning.Plan | None = None

    def _make(self, **settings: Any) -> _planning.Plan:
        return _planning.plan(
            {"tensors": self._tensors}, **self._flags | {"set": self._flags["set"] | settings}
        )

    def shards(self) -> tuple[int, int]:
        """Into how many pieces the update cuts a dense matrix, and an expert's."""
        return (self._flags["tp"], self._flags["etp"]) if "shards" in self._flags["split"] else (1, 1)

    def seconds_in_bf16_and_fp16(self) -> tuple[float, float] | None:
        """None if fp16 saves nothing. A given plan may have been priced for any precision, so it is not used."""
        try:
            plans = self._made or self._make(), self._make(precision="fp16")
        except Error:  # such as a limit that only one of them meets
            return None
        now, faster = (plan.summary()["estimated_step_seconds"] for plan in plans)
        return (now, faster) if faster < now else None

    def set_up(self, model: Model, source: PlanSource | None) -> Setup:
        """Collective."""
        ranks, description = self._grid.ranks, self._description
        with self._grid.together():
            if source is None:
                source = self._made = self._make()
            plan = source if isinstance(source, _planning.Plan) else _planning.Plan.load(source)
            document = json.loads(plan.text)
            rename = as_planned(self._tensors, document["manifest"]["tensors"])
            _check(document, renamed(self._tensors, rename), self._flags)
            rank_plan = _runtime.RankPlan(plan.text, ranks.rank, ranks.size, DTYPE_CODES[self._dtype])
            names = {local: rename(name) for local, name in description.names.items()}
            parameters = {named.name: named.parameter for named in model.named}
            matched = match_parameters(parameters, description.local, document, rank_plan, names.__getitem__)
        described = renamed(description.local, names.__getitem__)
        return Setup(plan, document, rank_plan, ranks, matched, self._device, described)
