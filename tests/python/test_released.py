"""What earlier releases saved still loads. Each sample is from step 2 of a run on two ranks."""

import shutil
import warnings

import pytest
import torch
from forks import fork
from small_model import assert_identical, optimizer_for
from test_muon_trainers import as_the_trainer_groups_it
from test_trainers import assert_close, plain_loop, run_trainer
from torch import nn
from transformers import Phi3Config, Phi3ForCausalLM

import canzona.torch
from harness import ROOT

SAMPLES = ROOT / "tests" / "samples"
TRAINERS_KEYWORDS = {
    "lr": 0.02,
    "precision": "fp32",
    "normalize_rows": True,
    "weight_decay_mode": "hyperball",
}
VARIANT = {key: TRAINERS_KEYWORDS[key] for key in ("normalize_rows", "weight_decay_mode")}


@pytest.mark.parametrize("ranks", [1, 2])
def test_the_trainers_state_goes_on_in_place(ranks, tmp_path):
    shutil.copytree(SAMPLES / "trainer-state-v1", tmp_path / "checkpoint-2")
    results = fork(ranks, lambda: run_trainer(tmp_path, True, keyword=TRAINERS_KEYWORDS))
    expected, _ = plain_loop(
        lambda model, **options: as_the_trainer_groups_it(model, 0.05, **VARIANT, **options)
    )
    assert_close([weights for weights, _ in results], expected)


def with_finer_parts():
    """The release took its qkv_proj and its stack for one matrix each."""
    torch.manual_seed(0)
    sizes = {"hidden_size": 8, "intermediate_size": 8, "num_attention_heads": 2, "num_key_value_heads": 1}
    model = Phi3ForCausalLM(
        Phi3Config(vocab_size=8, num_hidden_layers=1, pad_token_id=0, eos_token_id=1, **sizes)
    )
    return nn.ModuleDict(
        {"attention": model.model.layers[0].self_attn, "experts": nn.ParameterList([torch.randn(2, 2, 3, 4)])}
    )


def take_steps(model, optimizer, steps):
    for step in steps:
        torch.manual_seed(step)
        for p in model.parameters():
            p.grad = torch.randn_like(p)
        optimizer.step()
    return model.state_dict()


@pytest.mark.parametrize("name", ["muon", "shampoo"])
@pytest.mark.parametrize("way", ["folder", "state_dict"])
def test_optimizer_goes_on_with_the_matrices_that_it_saved(name, way):
    sample, model = torch.load(SAMPLES / "coarse-parts" / f"{name}.pt"), with_finer_parts()
    optimizer = optimizer_for(model, name)
    with pytest.warns(RuntimeWarning, match=r"saved as fewer matrices.*qkv_proj.*experts"):
        if way == "folder":
            optimizer.load(SAMPLES / "coarse-parts" / name)
        else:
            model.load_state_dict(sample["weights"])
            optimizer.load_state_dict(sample["optimizer"])
    torch.testing.assert_close(
        take_steps(model, optimizer, [2, 3]), sample["two steps later"], rtol=0, atol=2e-5
    )


def test_a_run_that_went_on_coarsely_resumes_from_each_ranks_file():
    def one_rank():
        model, resumed = with_finer_parts(), with_finer_parts()
        first, second = optimizer_for(model, coarse_parts=True), optimizer_for(resumed)
        resumed.load_state_dict(take_steps(model, first, [0, 1]))
        first.consolidate_state_dict()
        with pytest.warns(RuntimeWarning, match="saved as fewer matrices"):
            second.load_state_dict(first.state_dict())
        assert_identical(take_steps(resumed, second, [2]), take_steps(model, first, [2]))

    fork(3, one_rank)


def test_muon_takes_their_momentum_whatever_its_parts():
    sample, model = torch.load(SAMPLES / "coarse-parts" / "muon.pt"), with_finer_parts()
    optimizer = canzona.torch.Muon(model.parameters(), model=model)
    warnings.simplefilter("error")
    optimizer.load_state_dict(sample["optimizer"])
    assert optimizer.param_groups[0]["lr"] == 0.02
    for p, saved in zip(
        optimizer.param_groups[0]["params"], sample["optimizer"]["state"].values(), strict=True
    ):
        assert torch.equal(optimizer.state[p]["momentum_buffer"].flatten(), saved["momentum"].flatten())
