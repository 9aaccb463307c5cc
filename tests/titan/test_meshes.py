"""torchtitan's own Trainer on each kind of mesh, against one process.

A run is 4 steps with clipping, warm-up and decay. It saves after the second, and another mesh goes on from there.
"""

from functools import cache

import pytest

pytest.importorskip("torchtitan", reason="torchtitan needs Python 3.11")

from harness import ROOT
from titan import on_cpu
from titan.runs import difference, train

TOLERANCE = 1e-4


@cache
def alone(model):
    return train({}, model)[0]


def assert_matches_and_resumes(first, second, folder, model=on_cpu.llama, change=None):
    assert difference(train(first, model, change, folder), alone(model)) < TOLERANCE
    assert difference(train(second, model, checkpoints=folder, resume=True), alone(model)) < TOLERANCE


def test_fsdp_with_tp_resumes_as_a_pipeline(tmp_path):
    assert_matches_and_resumes({"fsdp": 2, "tp": 2}, {"pp": 2, "fsdp": 2}, tmp_path)


def test_a_pipeline_resumes_as_fsdp_with_tp(tmp_path):
    assert_matches_and_resumes({"pp": 2, "fsdp": 2}, {"fsdp": 2, "tp": 2}, tmp_path)


def test_hsdp_saves_in_the_background_and_resumes_with_virtual_stages(tmp_path):
    def in_the_background(config):
        config.checkpoint.async_mode = "async"

    stages = [["tok_embeddings"], ["layers.0"], ["layers.1"], ["norm", "lm_head"]]
    interleaved = {"pipeline_parallel_schedule": "Interleaved1F1B", "module_fqns_per_model_part": stages}
    hsdp = {"replicas": 2, "fsdp": 2}
    assert_matches_and_resumes(hsdp, {"pp": 2, **interleaved}, tmp_path, change=in_the_background)


def test_experts_under_wider_fsdp_resume_with_replicas(tmp_path):
    """The model's expert biases look like matrices unless EP cuts them."""
    model = on_cpu.with_expert_biases
    replicated = {"replicas": 2, "fsdp": 2, "ep": 2, "spmd_backend": "partial_dtensor"}
    assert_matches_and_resumes({"fsdp": 4, "ep": 2}, replicated, tmp_path, model)
    assert difference(train({}, model, checkpoints=tmp_path, resume=True), alone(model)) < TOLERANCE
    assert alone(model)["layers.0.moe.expert_bias_E"].any()  # load balancing has run


def test_experts_cut_on_dimension_1_resume_beside_a_dense_stage(tmp_path):
    """torchtitan cuts them so when the ranks outnumber them."""
    first, second = {"fsdp": 2, "tp": 2, "ep": 2}, {"pp": 2, "fsdp": 2, "ep": 2}
    assert_matches_and_resumes(first, second, tmp_path, on_cpu.deepseek)


def test_what_the_release_saved_goes_on_in_place():
    saved = ROOT / "tests" / "samples" / "torchtitan-state-v1"
    assert difference(train({"fsdp": 2}, checkpoints=saved, resume=True), alone(on_cpu.llama)) < TOLERANCE


def test_shampoo_trains_and_resumes(tmp_path):
    def with_shampoo(config):
        config.optimizer.name, config.optimizer.settings = "shampoo", {"lr": 0.02, "eps": 1e-3}

    expected = train({}, change=with_shampoo)[0]
    assert difference(train({"fsdp": 2}, change=with_shampoo, checkpoints=tmp_path), expected) < 1e-3
    assert (
        difference(train({"tp": 2}, change=with_shampoo, checkpoints=tmp_path, resume=True), expected) < 1e-3
    )
