"""Random models, optimizers and topologies against the reference."""

import math
import os
import random

import pytest


def random_model(rng, single_experts):
    def side():
        return rng.choice([1, 2, 5, 8, 16, 18, 24, 33])

    tensors = [{"name": "embed", "shape": [side(), side()], "tp_dim": 0, "tp_pad": rng.choice([0, 4])}]
    experts = rng.choice([0, 0, 2, 4])
    for layer in range(4):
        half, groups, expert_shape = side(), rng.choice([1, 2]), [side(), side()]
        kinds = [
            {"shape": [side(), side()], "tp_dim": rng.choice([0, 1, None])},
            {"shape": [side()], "tp_dim": rng.choice([0, None]), "dtype": rng.choice(["fp32", None])},
            {"shape": [side(), 2, 3], "tp_dim": rng.choice([0, 1, 2]), "frozen": rng.random() < 0.3},
            {"shape": [3, side(), 8], "stacked": True, "tp_dim": rng.choice([0, 1, 2])},
            {"shape": [2, 3, side(), 8], "stack_dims": 2, "tp_dim": rng.choice([0, 1, 2, 3])},
            {
                "shape": [16, side()],
                "tp_dim": 0,
                "fused": {"kind": "qkv", "sizes": [8, 4, 4], "groups": groups},
                "head_dim": 2,
            },
            {
                "shape": [2 * half, side()],
                "tp_dim": 0,
                "tp_stride": 2,
                "fused": {"kind": "fc1", "sizes": [half, half]},
            },
            {
                "shape": [side(), 2 * half],
                "tp_dim": 1,
                "fused": {"sizes": [half, half], "groups": half, "dim": 1},
            },
            {
                "shape": [20 + half, side()],
                "tp_dim": 0,
                "fused": {
                    "kind": "gdn",
                    "names": ["q", "v", "z"],
                    "sizes": [8, 12, half],
                    "head_dims": [4, 6, 0],
                    "elementwise": rng.choice([[], ["z"], ["q", "z"]]),
                    "sharded_apart": rng.random() < 0.5,
                },
            },
        ]
        chosen = rng.sample(kinds, 3)
        if experts:
            chosen.append(
                {
                    "shape": [experts, 16, side()],
                    "experts": experts,
                    "tp_dim": 1,
                    "tp_stride": 2,
                    "fused": {"kind": "fc1", "sizes": [8, 8]},
                }
            )
            chosen += [
                {"shape": expert_shape, "experts": experts, "expert": e, "tp_dim": 1}
                for e in range(experts)
                if single_experts
            ]
        tensors += [{"name": f"h.{layer}.t{i}", **keys} for i, keys in enumerate(chosen)]
    if rng.random() < 0.5:
        tensors.append({"name": "head", "shape": tensors[0]["shape"], "tied_to": "embed"})
    return tensors, experts


def random_topology(rng, experts, on_mesh, fixed_tp=None):
    """With `fixed_tp`, TP and expert TP have that size."""
    while True:
        dp, cp, tp, pp = (
            rng.choice([1, 2, 3, 4]),
            rng.choice([1, 1, 2]),
            rng.choice([1, 2, 3, 4]),
            rng.choice([1, 1, 2]),
        )
        ep, etp = (rng.choice([1, 2, experts]), rng.choice([1, 2, tp])) if experts else (1, tp)
        tp, etp = (fixed_tp, fixed_tp) if fixed_tp else (tp, etp)
        if dp * cp * tp * pp <= 8 and dp * cp * tp % (ep * etp) == 0:
            shards = f"--dp {dp} --cp {cp} --{'tp' if fixed_tp else rng.choice(['tp', 'tp', 'fsdp'])} {tp}"
            if on_mesh:
                shards = f"--dp 1 --fsdp {dp * cp} --tp {tp} --expert-dim {rng.choice([0, 1])}"
            return (
                f"{shards} --pp {pp} --share {rng.choice(['auto', 'always', 'always', 'never'])} "
                f"--vpp {rng.choice([1, pp])} --ep {ep} --etp {etp} "
                f"--strategy {rng.choice(['joint', 'joint', 'joint --keep-order', 'lb-asc', 'asc'])} "
                f"--dtype {rng.choice(['fp32', 'bf16'])} --collectives {rng.choice(['owners', 'even', 'even'])} "
                f"--bucket-size {rng.choice([1, 500, 10**6])} --micro-group-cap {rng.choice([8712, 10**6])}"
            )


def has_single_weights(tensor):
    """Whether each of its matrices, once it is split, is 1 x 1."""
    sizes = tensor.get("fused", {}).get("sizes")
    return tensor["shape"][-2:] == [1, 1] or (sizes and math.prod(tensor["shape"]) == len(sizes))


@pytest.mark.parametrize("seed", range(int(os.environ.get("CANZONA_RANDOM_CASES", 20))))
def test_random_models_resumed_on_random_topologies(planned, tmp_path, seed):
    rng = random.Random(seed)
    on_mesh = seed % 5 < 2
    model, experts = random_model(rng, single_experts=not on_mesh)
    optimizer = [
        f"muon --set normalize_elements={rng.choice([0, 1])}",
        f"muon --set weight_decay_mode={rng.choice(['plain', 'cautious', 'hyperball'])} --set extra_scale=0.7 "
        f"--set normalize_rows={rng.choice([0, 1, 1])} --set normalize_axis={rng.choice(['rows', 'longer'])} "
        f"--set iteration={rng.choice(['auto', 'standard', 'gram'])}",
        f"shampoo --set precondition_frequency={rng.choice([1, 3])} --set beta2={rng.choice([1, 0.9])} "
        f"--set grafting={rng.choice(['none', 'sgd', 'adagrad', 'rmsprop', 'adam'])} "
        f"--set root={rng.choice(['eigh', 'newton'])} --set weight_decay=0.1 "
        f"--set max_preconditioner_dim={rng.choice([0, 10])}",
        f"soap --set variant={rng.choice(['plain', 'kl'])} --set precondition_frequency=2 "
        f"--set max_preconditioner_dim={rng.choice([0, 10])}",
    ][seed % 4]
    if "hyperball" in optimizer:  # a single weight cannot move on its sphere, so it has no relative error
        model = [t | {"update": "elementwise"} if has_single_weights(t) else t for t in model]
    split = rng.choice(["none", "qkv", "fc1", "all", "heads", "heads,fc1,gdn", "gdn"])
    if not any("head_dim" in tensor for tensor in model):
        split = split.replace("heads", "qkv")
    fixed_tp = 2 if seed % 7 == 0 and "hyperball" not in optimizer else None
    if fixed_tp:
        split = f"{split},shards".removeprefix("none,")
    flags = ["--clip", rng.choice([0, 20]), "--gathers-ahead", rng.choice([0, 1])]
    flags += ["--offload"] * (rng.random() < 0.3)
    flags += ["--lion"] * (flags[1] == 0 and rng.random() < 0.5)  # clipping would let rounding decide a sign

    def plan():
        topology = random_topology(rng, experts, on_mesh, fixed_tp)
        return planned(f"{topology} --split {split} --optimizer {optimizer}", model)

    plan().verify("--steps", 4, "--save", tmp_path / "saved", *flags)
    assert "after 9 steps" in plan().verify("--steps", 5, "--load", tmp_path / "saved", *flags)
