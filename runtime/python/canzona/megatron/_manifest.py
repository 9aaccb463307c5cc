"""The whole model's manifest, from the chunks that the ranks hold."""

from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

from torch import nn

from .._planner import Error
from ..torch._describe.enums import PARAMETER_DTYPES
from ..torch._describe.manifest import Tensors, Told, describe_tensors, renamed
from ..torch._describe.model import Model, Named
from ..torch._describe.sharding import find_shards
from . import _options
from ._grid import Grid
from ._names import EMBEDDING, Name, global_names
from ._settings import Update

_GDN_NAMES = {"query": "q", "key": "k", "value": "v"}


@dataclass
class Description:
    """This rank's tensors."""

    local: Tensors  # named as in the list of chunks
    names: dict[str, str]  # from those names to the plan's

    def names_by_id(self, model: Model) -> dict[int, str]:
        return {key: self.names[named.name] for key, named in model.first.items()}


def _as_expert(name: Name, parameter: nn.Parameter, shards: int, is_gated: bool) -> dict[str, Any]:
    """Transformer Engine's experts do not reliably carry partition attributes, so these go by the name."""
    entry: dict[str, Any] = {"shape": list(parameter.shape), "expert": name.expert, "experts": name.experts}
    if ".linear_fc1." in name.text:
        entry |= {"tp_dim": 0, "tp_stride": 2 if is_gated else 1}
    elif parameter.ndim == 2:
        entry["tp_dim"] = 1
    if "tp_dim" in entry:
        entry["shape"][entry["tp_dim"]] *= shards
    if entry.get("tp_stride") == 2 and parameter.ndim == 2:
        entry["fused"] = {"kind": "fc1", "names": ["gate", "up"], "sizes": [entry["shape"][0] // 2] * 2}
    return entry


def _gated_delta_net(named: Named, rows: int) -> dict[str, Any]:
    """The parts of its input projection. Each TP rank has its share of every one."""
    mixer: Any = named.ancestors[1] if named.name.endswith(".in_proj.weight") else None
    if not hasattr(mixer, "in_proj_split_sections"):
        return {}
    names = [_GDN_NAMES.get(name, name) for name in mixer.in_proj_split_names]
    shards = rows // sum(mixer.in_proj_split_sections)
    heads = dict.fromkeys("qk", mixer.key_head_dim) | dict.fromkeys("vz", mixer.value_head_dim)
    fused = {"kind": "gdn", "names": names, "sizes": [size * shards for size in mixer.in_proj_split_sections]}
    return {"fused": fused | {"head_dims": [heads.get(name, 0) for name in names], "sharded_apart": True}}


def _declared(layout: Any, split: frozenset[str]) -> list[int]:
    """The rows of each matrix in one group."""
    return [*(layout.per_head_split_shapes if "heads" in split else layout.projection_split_shapes)]


def _inferred(entry: dict[str, Any], split: frozenset[str]) -> list[int]:
    fused, head = entry["fused"], entry["head_dim"]
    parts = [size // fused["groups"] for size in fused["sizes"]]
    return [head] * (sum(parts) // head) if "heads" in split and fused["kind"] == "qkv" else parts


def _is_split(entry: dict[str, Any], parameter: nn.Parameter, split: frozenset[str]) -> bool:
    """Whether Megatron's Muon takes this matrix in parts. It does not if TP cuts through a group of heads."""
    fused = entry.get("fused", {})
    if "qkv" not in split or entry["update"] != "matrix":
        return False
    if layout := getattr(parameter, "qkv_layout", None):
        if layout.is_mla and "mla" not in split:
            return False
        if fused.get("kind") not in ("qkv", "mla") or _declared(layout, split) != _inferred(entry, split):
            _options.refuse([f'"{entry["name"]}" declares a qkv_layout other than its layer\'s: {layout}'])
    if "linear_qkv.weight" in entry["name"]:
        wanted = "qkv"
    elif "mla" in split and entry["name"].endswith(
        ("linear_q_proj.weight", "linear_q_up_proj.weight", "linear_kv_up_proj.weight")
    ):
        wanted = "mla"
    else:
        return False
    if fused.get("kind") != wanted:
        raise Error(f'muon_split_qkv is set, but the parts of "{entry["name"]}" are unknown')
    return bool(parameter.shape[0] % (entry["shape"][0] // fused["groups"]) == 0)


def describe(
    chunks: nn.ModuleList, model: Model, grid: Grid, matrices: set[int], update: Update
) -> Description:
    """`matrices` holds the ids of Muon's parameters. Without a recipe, only those that it splits keep their parts."""
    groups = grid.groups
    trained = {id(p) for p in chunks.parameters() if p.requires_grad}
    if not trained:
        raise Error("this stage has no parameter to train")
    found = {named.name: named for named in model.named}
    names = {
        f"{i}.{local}": name for i, chunk in enumerate(chunks) for local, name in global_names(chunk).items()
    }
    entries = describe_tensors(model, find_shards(model, trained, groups.tp), Told(trained, coarse=True))
    for entry in entries:
        name, parameter = names[entry["name"]], found[entry["name"]].parameter
        number = int(entry["name"].partition(".")[0])
        chunk: Any = chunks[number]
        entry |= {
            "update": "matrix" if id(parameter) in matrices else "elementwise",
            "stage": number * groups.pp.size() + groups.pp.rank(),
            "stacked": False,
        }
        if id(parameter) in trained:
            _options.check_parameter(name.text, parameter)
            entry["dtype"] = PARAMETER_DTYPES[parameter.dtype]
        if name.experts:
            grid.check_experts(chunk.config)
            _options.check_expert(name.text, parameter, chunk.config)
            for key in ("tp_dim", "tp_stride"):
                entry.pop(key, None)
            entry |= _as_expert(name, parameter, groups.expt_tp.size(), chunk.config.gated_linear_unit)
        elif not getattr(parameter, "allreduce", True):
            raise Error(
                f'"{name.text}" is reduced as an expert\'s, but is not in the experts of an MoE layer'
            )
        if update.recipe and entry["update"] == "matrix":
            entry |= _gated_delta_net(found[entry["name"]], entry["shape"][0])
        elif not _is_split(entry, parameter, update.split):
            for key in ("fused", "head_dim"):
                entry.pop(key, None)
        if getattr(parameter, "shared", False) and getattr(parameter, "shared_embedding", False):
            head = "output_layer.weight"
            prefix = name.text.removesuffix(head).removesuffix(EMBEDDING)
            names[prefix + EMBEDDING] = Name(prefix + EMBEDDING)
            entry["tied_to"] = prefix + EMBEDDING
            if not name.text.endswith(head):
                name.text = f"{prefix}mtp.{EMBEDDING}"  # the copy that multi-token prediction keeps
    return Description(entries, {local: name.text for local, name in names.items()})


def whole_model(description: Description, grid: Grid) -> Tensors:
    """Collective. The tensors of all stages and experts, in forward order."""
    mine = renamed(description.local, description.names.__getitem__)
    groups = grid.groups
    speaks = groups.expt_dp.rank() == 0 and groups.expt_tp.rank() == 0
    lists = filter(None, grid.ranks.gather(mine if speaks else None))
    # The EP ranks of a stage list their tensors alike, so this keeps the experts of a layer together.
    entries = [entry for row in zip_longest(*lists) for entry in row if entry]
    whole: dict[str, dict[str, Any]] = {}
    for entry in sorted(entries, key=lambda entry: entry["stage"]):
        if (first := whole.setdefault(entry["name"], entry)) != entry:
            raise Error(f'"{entry["name"]}" is on two ranks that do not hold it alike: {first} and {entry}')
    return [*whole.values()]
