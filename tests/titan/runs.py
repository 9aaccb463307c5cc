"""Runs torchtitan's Trainer in forked ranks, from the same weights on every mesh."""

import tempfile
import zlib

import torch
from forks import fork
from torch.distributed.tensor import DTensor, distribute_tensor

from titan import on_cpu

# isort: split
from canzona.torchtitan import OptimizersContainer

STEPS, SAVED_AT, CLIP = 4, 2, 0.5
MUON = {"lr": 0.02, "weight_decay": 0.1, "precision": "fp32"}
ADAMW = {"lr": 0.05, "eps": 0.01}  # so large an eps that a wrong scale of the gradients shows
DEGREES = {
    "replicas": "data_parallel_replicate_degree",
    "fsdp": "data_parallel_shard_degree",
    "tp": "tensor_parallel_degree",
    "pp": "pipeline_parallel_degree",
    "ep": "expert_parallel_degree",
}


def size_of(mesh):
    return mesh.get("replicas", 1) * mesh.get("fsdp", 1) * mesh.get("tp", 1) * mesh.get("pp", 1)


def first_value(name, shape):
    values = 0.2 * torch.randn(shape, generator=torch.Generator().manual_seed(zlib.crc32(name.encode())))
    return values + 1 if "norm" in name else values


def whole(tensor):
    return (tensor.full_tensor() if isinstance(tensor, DTensor) else tensor).detach().clone()


def weights_of(trainer):
    """Those of this rank's stages. torchtitan shows wqkv as wq, wk and wv, and adds the load-balancing biases."""
    return {name: whole(t) for part in trainer.model_parts for name, t in part.state_dict().items()}


def _first_weights(part):
    weights = {name: t for name, t in part.state_dict().items() if "expert_bias" not in name}
    return {
        name: distribute_tensor(first_value(name, t.shape), t.device_mesh, t.placements, src_data_rank=None)
        for name, t in weights.items()
    }


def make_trainer(mesh, folder, model=on_cpu.llama, change=None):
    """In a rank. `mesh` has keys of DEGREES, and any other fields of torchtitan's parallelism config."""
    config = on_cpu.tiny_config(model)
    config.dump_folder = str(folder)
    config.optimizer = OptimizersContainer.Config(settings=dict(MUON), adamw=dict(ADAMW))
    config.training.steps, config.training.max_norm = STEPS, CLIP
    config.training.local_batch_size = on_cpu.BATCH // mesh.get("replicas", 1) // mesh.get("fsdp", 1)
    config.parallelism.pipeline_parallel_schedule = "1F1B"
    config.parallelism.pipeline_parallel_microbatch_size = config.training.local_batch_size // 2
    config.activation_checkpoint = None
    for key, value in mesh.items():
        setattr(config.parallelism, DEGREES.get(key, key), value)
    if change:
        change(config)
    trainer = config.build()
    for part in trainer.model_parts:
        part.load_state_dict(_first_weights(part), strict=False)
    return trainer


def on_mesh(mesh, body):
    def rank():
        on_cpu.patch_rank()
        return body()

    return fork(size_of(mesh), rank, timeout=120)


def train(mesh, model=on_cpu.llama, change=None, checkpoints=None, resume=False):
    """Each rank's final weights. The folder `checkpoints` gets that of step SAVED_AT, or else has it already."""

    def configure(config):
        if checkpoints:
            config.checkpoint.enable, config.checkpoint.folder = True, str(checkpoints)
            config.checkpoint.interval, config.checkpoint.keep_latest_k = SAVED_AT, 0
            config.checkpoint.load_only, config.checkpoint.load_step = resume, SAVED_AT if resume else -1
        if change:
            change(config)

    def body():
        trainer = make_trainer(mesh, folder, model, configure)
        norms, log = [], trainer.metrics_processor.log
        trainer.metrics_processor.log = lambda *values, **more: (
            norms.append(values[3]),
            log(*values, **more),
        )
        trainer.train()
        assert len(norms) == STEPS - resume * SAVED_AT and min(norms) > CLIP, norms
        return weights_of(trainer)

    with tempfile.TemporaryDirectory() as folder:
        return on_mesh(mesh, body)


def difference(results, expected):
    """The largest error of any tensor on any rank, relative to how far training has moved that tensor."""
    assert {name for weights in results for name in weights} == expected.keys()
    errors = {}
    for weights in results:
        for name, values in weights.items():
            start = 0 if "expert_bias" in name else first_value(name, values.shape)
            moved = (expected[name] - start).norm()
            error = (values - expected[name]).norm() / moved.clamp(min=1e-12)
            errors[name] = max(errors.get(name, 0), float(error.nan_to_num(float("inf"))))
    worst = max(errors, key=errors.get)
    print(f"difference {errors[worst]:.1e}, in {worst}")
    return errors[worst]
