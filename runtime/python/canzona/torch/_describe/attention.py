"""Which parts and heads a live model's projections hold, from the attributes of its modules."""

from typing import Any

from torch import nn

_QUERY_KEY_VALUE = ("q_proj", "k_proj", "v_proj", "wq", "wk", "wv", "query", "key", "value")
_LATENT_QUERY = ("q_proj", "q_b_proj", "wq", "wq_b", "linear_q_proj", "linear_q_up_proj")
_LATENT_KEY_VALUE = ("kv_b_proj", "wkv_b", "linear_kv_up_proj")
_DELTA_NET_INPUTS = ("in_proj_qkv", "in_proj_qkvz", "in_proj_ba")


def attribute(owner: Any, name: str) -> Any:
    """None if it has none. A config whose layers differ raises an error of its own for a size."""
    try:
        return getattr(owner, name)
    except Exception:
        return None


def _number(owners: list[Any], *names: str) -> int:
    """The first of these attributes that any owner has, or 0."""
    values = (attribute(owner, name) for owner in owners for name in names)
    return next((value for value in values if type(value) is int and value > 0), 0)


def _per_group(kind: str, parts: dict[str, int], rows: int) -> dict[str, Any]:
    """`parts` are those of one group. Nothing, if such groups do not make up the rows."""
    groups, rest = divmod(rows, sum(parts.values()) or rows + 1)
    if rest or not all(parts.values()):
        return {}
    sizes = [size * groups for size in parts.values()]
    return {"fused": {"kind": kind, "names": [*parts], "sizes": sizes, "groups": groups}}


def _latent(module: str, owners: list[Any], rows: int) -> dict[str, Any]:
    config = next((owner for owner in owners if hasattr(owner, "qk_pos_emb_head_dim")), None)  # Megatron's
    content = config.qk_head_dim if config else _number(owners, "qk_nope_head_dim")
    if module in _LATENT_QUERY:
        parts = {"content": content, "rotary": _number(owners, "qk_rope_head_dim", "qk_pos_emb_head_dim")}
    elif module in _LATENT_KEY_VALUE:
        parts = {"key": content, "value": _number(owners, "v_head_dim")}
    else:
        return {}
    keys = _per_group("mla", parts, rows)
    return keys and keys | {"head_dim": sum(parts.values())}


def _delta_net(module: str, owners: list[Any], rows: int) -> dict[str, Any]:
    """The input projections of transformers' Gated DeltaNet. Two of them have a group for each key head."""
    key_heads, value_heads = _number(owners, "num_k_heads"), _number(owners, "num_v_heads")
    key, value = _number(owners, "head_k_dim"), _number(owners, "head_v_dim")
    if not (key_heads and value_heads and key and value) or value_heads % key_heads:
        return {}
    heads = {"q": (key_heads, key), "k": (key_heads, key), "v": (value_heads, value)}
    if module == "in_proj_qkvz":
        heads["z"] = heads["v"]
    elif module == "in_proj_ba":
        heads = dict.fromkeys(("beta", "alpha"), (value_heads, 1))
    groups = 1 if module == "in_proj_qkv" else key_heads
    keys = _per_group("gdn", {part: count * size // groups for part, (count, size) in heads.items()}, rows)
    if not keys or keys["fused"]["groups"] != groups:
        return {}
    head_dims = {} if module == "in_proj_ba" else {"head_dims": [size for _, size in heads.values()]}
    return {"fused": keys["fused"] | head_dims}


def _is_gated(module: str, owners: list[Any], rows: int, head: int) -> bool:
    """Beside Gated DeltaNet, each head has its query and then its gate. Other families have other orders."""
    is_doubled = module == "q_proj" and rows == 2 * head * _number(owners, "num_attention_heads")
    return is_doubled and bool(_number(owners, "linear_num_key_heads"))


def describe_attention(name: str, shape: list[int], ancestors: list[nn.Module]) -> dict[str, Any]:
    """The manifest's "fused" and "head_dim" for a weight. `ancestors` start at the module that holds it."""
    *path, leaf = name.split(".")
    if leaf != "weight" or len(shape) != 2 or not path:
        return {}
    module, rows, near = path[-1], shape[0], ancestors[:3]
    owners = [*near, *(getattr(owner, "config", None) for owner in near)]
    if module in _DELTA_NET_INPUTS:
        return _delta_net(module, near, rows)
    if _number(owners, "kv_lora_rank"):
        return {} if "indexer" in path else _latent(module, owners, rows)  # its heads are not the attention's
    head = _number(owners, "head_dim", "kv_channels", "attention_head_size")
    if _is_gated(module, owners, rows, head):
        return _per_group("gate", {"q": head, "gate": head}, rows) | {"head_dim": head}
    # Other packages' wqkv may hold all of Q first.
    is_torchtitans = module == "wqkv" and any(type(m).__module__.startswith("torchtitan.") for m in near)
    if is_torchtitans or path[-2:] == ["self_attention", "linear_qkv"]:
        per_key = _number(owners, "heads_per_kv") or (
            _number(owners, "num_attention_heads", "n_heads")
            // (_number(owners, "num_query_groups", "n_kv_heads") or rows)
        )
        gated = any(getattr(owner, "attention_output_gate", False) for owner in owners)
        parts = {"q": per_key * head, **({"gate": per_key * head} if gated else {}), "k": head, "v": head}
        keys = _per_group("qkv", parts, rows)
        return keys and keys | {"head_dim": head}
    return {"head_dim": head} if module in _QUERY_KEY_VALUE and head and rows % head == 0 else {}


def query_key_value(name: str, shape: list[int], ancestors: list[nn.Module]) -> dict[str, Any]:
    """The same for a `qkv_proj` of transformers, which holds all of Q, then K, then V."""
    if not name.endswith(".qkv_proj.weight") or len(ancestors) < 2:
        return {}
    config, head = getattr(ancestors[1], "config", None), _number(ancestors[1:2], "head_dim")
    sizes = [
        head * _number([config], f"num_{kind}_heads") for kind in ("attention", "key_value", "key_value")
    ]
    if sum(sizes) != shape[0] or not all(sizes):
        return {}
    return {"fused": {"kind": "qkv", "names": ["q", "k", "v"], "sizes": sizes}, "head_dim": head}
