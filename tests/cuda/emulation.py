"""Small models, and ways to run the programs that are linked with the stand-ins."""

import json
from collections import defaultdict

import harness
from awkward import GATED

PROGRAMS = harness.BUILD / "tests" / "cuda"
BROKEN_RULE = 70


def matrices(*shapes):
    tensors = [{"name": f"fc{i}.weight", "shape": shape, "tp_dim": i % 2} for i, shape in enumerate(shapes)]
    return {"tensors": [*tensors, {"name": "norm.weight", "shape": [128]}]}


DENSE = {**json.loads((harness.ROOT / "examples" / "tiny-qwen3.json").read_text()), "num_hidden_layers": 2}
EXPERTS = {"model_type": "qwen3_moe", "num_experts": 4, "num_experts_per_tok": 2, "moe_intermediate_size": 24}
MODELS = {
    "dense": DENSE,
    "experts": {**DENSE, **EXPERTS},
    "equal": matrices(*[[32, 32]] * 8),
    "many": matrices(*[[32, 32]] * 32),
    "crowd": matrices(*[[4, 4]] * 300),
    "odd": matrices([37, 19], [19, 37], [2, 50], [23, 23], [61, 7]),
    "gated": {"tensors": GATED},
    "tiny": matrices([8, 12], [6, 4]),
    "large": matrices([1040, 1100]),
    "tiled": matrices(*[[512, 520]] * 9),  # a batch that is large enough to be multiplied in tiles
    "wide": matrices([1600, 1536]),  # and one such matrix
}


def make_plan(folder, model, options, name="plan.json"):
    source = harness.write_json(folder / "config.json", MODELS[model])
    harness.canzona("plan", source, *options.split(), "-o", folder / name)
    return folder / name


def launch(ranks, *command, switches=None, launch_order="1", **options):
    env = {
        "CANZONA_STAND_INS": ",".join(f"{name}={value}" for name, value in (switches or {}).items()),
        "NCCL_LAUNCH_ORDER_IMPLICIT": launch_order,
        "OMP_NUM_THREADS": "1",
        "OMPI_MCA_odls_base_sigkill_timeout": "0",  # a job that has failed ends at once
    }
    if ranks == 0:
        return harness.run(*command, env=env, **options)
    return harness.mpirun(ranks, *command, env=env, **options)


def emulated_run(ranks, plan, *arguments, **options):
    command = (PROGRAMS / "canzona-run-emulated", plan, "--backend", "cuda", *arguments)
    return launch(ranks if ranks > 1 else 0, *command, **options)


class Report:
    """What one rank of cuda-scenarios printed."""

    def __init__(self):
        self.values = {}
        self.calls = defaultdict(int)
        self.failed = []


def scenario(ranks, *arguments, **options):
    reports = [Report() for _ in range(ranks)]
    for line in launch(ranks, PROGRAMS / "cuda-scenarios", *arguments, **options).stdout.splitlines():
        rank, key, *fields = line.split("\t")
        report = reports[int(rank)]
        if key == "calls":
            report.calls[fields[0]] = int(fields[1])
        elif key == "failed":
            report.failed.append(fields)
        else:
            report.values[key] = fields[0]
    return reports
