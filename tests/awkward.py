"""Small models that are hard to shard."""

# Uneven shards, fewer KV groups than TP ranks, and a replicated matrix. On 8 ranks some host nothing.
AWKWARD = [
    {"name": "embed.weight", "shape": [101, 22], "tp_dim": 0},
    {
        "name": "qkv.weight",
        "shape": [50, 22],
        "tp_dim": 0,
        "fused": {"kind": "qkv", "sizes": [30, 10, 10], "groups": 2},
    },
    {"name": "proj.weight", "shape": [22, 30], "tp_dim": 1},
    {"name": "router.weight", "shape": [5, 22]},
    {
        "name": "fc1.weight",
        "shape": [70, 22],
        "tp_dim": 0,
        "tp_stride": 2,
        "fused": {"kind": "fc1", "sizes": [35, 35]},
    },
    {"name": "fc1.bias", "shape": [70], "tp_dim": 0, "tp_stride": 2},
    {"name": "norm.weight", "shape": [22]},
]

HEADS = [
    {
        "name": "qkv.weight",
        "shape": [60, 22],
        "tp_dim": 0,
        "head_dim": 6,
        "fused": {"kind": "qkv", "sizes": [36, 12, 12], "groups": 2},
    },
    {"name": "q_proj.weight", "shape": [40, 22], "tp_dim": 0, "head_dim": 8},
    {
        "name": "kv_b_proj.weight",
        "shape": [36, 14],
        "tp_dim": 0,
        "head_dim": 12,
        "fused": {"kind": "mla", "names": ["key", "value"], "sizes": [21, 15], "groups": 3},
    },
    {"name": "proj.weight", "shape": [22, 30], "tp_dim": 1},
    {"name": "tall.weight", "shape": [45, 9], "tp_dim": 0},
    {"name": "short.weight", "shape": [2, 17], "tp_dim": 0},
    {"name": "norm.weight", "shape": [22]},
]
EXPERTS = [
    *AWKWARD,
    {
        "name": "experts.fc1",
        "shape": [4, 14, 22],
        "experts": 4,
        "tp_dim": 1,
        "tp_stride": 2,
        "fused": {"kind": "fc1", "sizes": [7, 7], "dim": 1},
    },
    {"name": "experts.fc2", "shape": [4, 22, 7], "experts": 4, "tp_dim": 2},
]

# Gated DeltaNet's input as Megatron shards it and as transformers interleaves it, and gated attention. The heads of
# the parts differ in size, and some parts get AdamW.
GATED = [
    {
        "name": "in_proj.weight",
        "shape": [67, 22],
        "tp_dim": 0,
        "fused": {
            "kind": "gdn",
            "names": ["q", "k", "v", "z", "beta"],
            "sizes": [12, 12, 20, 20, 3],
            "head_dims": [4, 4, 10, 10, 0],
            "elementwise": ["z", "beta"],
            "sharded_apart": True,
        },
    },
    {
        "name": "in_proj_qkvz.weight",
        "shape": [54, 22],
        "tp_dim": 0,
        "fused": {
            "kind": "gdn",
            "names": ["q", "k", "v", "z"],
            "sizes": [9, 9, 18, 18],
            "groups": 3,
            "head_dims": [3, 3, 6, 6],
            "elementwise": ["z"],
        },
    },
    {
        "name": "q_proj.weight",
        "shape": [40, 22],
        "tp_dim": 0,
        "head_dim": 5,
        "fused": {"kind": "gate", "names": ["q", "gate"], "sizes": [20, 20], "groups": 4},
    },
    {
        "name": "transposed.weight",
        "shape": [22, 30],
        "tp_dim": 1,
        "fused": {"names": ["a", "b"], "sizes": [18, 12], "dim": 1, "groups": 2, "elementwise": ["a"]},
    },
    *AWKWARD,
]
