"""canzona.torch.Muon under real trainers, with no subclass, against a plain loop in one process."""

import importlib
import re

import accelerate
import datasets
import lightning
import peft
import pytest
import tokenizers
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
import transformers
import trl
import yaml
from accelerate.state import AcceleratorState, DistributedType, PartialState
from forks import by_itself, fork, on_ranks
from plain import whole
from small_model import Net, assert_same_training, batch, needs_parts, optimizer_for, train
from test_muon import SETTINGS, muon_for
from test_trainers import (
    BATCH,
    DATA,
    STEPS,
    TOKENS,
    assert_close,
    llama,
    plain_loop,
    train_under,
    training_arguments,
)
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.distributed.tensor import DTensor
from transformers.distributed import DistributedConfig

import canzona.transformers
from canzona.torch import Muon
from harness import ROOT

OPTIONS = SETTINGS | {"weight_decay": 0.1, "vocab_size": 40}
SFT_TRAINER = trl.SFTTrainer  # imported once, before the forks


def allow_fsdp_on_the_cpu():
    """accelerate turns FSDP on only for GPUs."""
    start = AcceleratorState.__init__

    def with_fsdp(self, *arguments, fsdp_plugin=None, **more):
        start(self, *arguments, fsdp_plugin=fsdp_plugin, **more)
        if fsdp_plugin:
            self.distributed_type = PartialState._shared_state["distributed_type"] = DistributedType.FSDP
            self.fsdp_plugin = fsdp_plugin

    AcceleratorState.__init__ = with_fsdp


def weights_of(model, fsdp):
    assert all(isinstance(p, DTensor) == fsdp for p in model.parameters())
    return {name: whole(tensor) for name, tensor in model.state_dict().items()}


def run_accelerate(folder, resume, fsdp):
    plugin = (
        accelerate.FullyShardedDataParallelPlugin(fsdp_version=2, cpu_ram_efficient_loading=False)
        if fsdp
        else None
    )
    accelerator = accelerate.Accelerator(cpu=True, gradient_accumulation_steps=2, fsdp_plugin=plugin)
    bare = llama()
    train_under(accelerator, bare, Muon(bare.named_parameters(), **OPTIONS), str(folder), resume)
    return weights_of(bare, fsdp)


def run_trainer(
    folder, resume, fsdp, kind=transformers.Trainer, arguments=transformers.TrainingArguments, **given
):
    sharding = (
        {"fsdp": True, "fsdp_config": {"version": 2, "cpu_ram_efficient_loading": False}} if fsdp else {}
    )
    settings = training_arguments(
        folder, resume, arguments, weight_decay=0.1, **sharding, **given.pop("more", {})
    )
    given = {"train_dataset": DATA} | given
    if "canzona" not in given:
        given["optimizer_cls_and_kwargs"] = (Muon, OPTIONS)
    trainer = kind(model := llama(), args=settings, **given)
    trainer.train(resume_from_checkpoint=str(folder / "checkpoint-2") if resume else None)
    return weights_of(model, fsdp)


def run_sft(folder, resume, fsdp):
    words = tokenizers.Tokenizer(tokenizers.models.WordLevel({str(i): i for i in range(40)}, "0"))
    tokenizer = transformers.PreTrainedTokenizerFast(
        tokenizer_object=words, eos_token="2", pad_token="2", bos_token="1"
    )
    more = {"bf16": False, "gradient_checkpointing": False, "loss_type": "nll"}
    data = datasets.Dataset.from_dict({"input_ids": TOKENS.tolist()})
    return run_trainer(
        folder,
        resume,
        fsdp,
        SFT_TRAINER,
        trl.SFTConfig,
        more=more,
        train_dataset=data,
        processing_class=tokenizer,
    )


def run_ours(folder, resume, fsdp):
    return run_trainer(
        folder, resume, fsdp, canzona.transformers.Trainer, canzona={"lr": 0.02, "precision": "fp32"}
    )


def as_the_trainer_groups_it(model, decay=0.1, **options):
    """It gives the weight decay to all but the norms."""
    groups = [
        {"params": [p for p in model.parameters() if (p.ndim > 1) == decays], "weight_decay": decay * decays}
        for decays in (True, False)
    ]
    return optimizer_for(model, params=groups, **options)


@pytest.mark.parametrize("fsdp", [False, True])
@pytest.mark.parametrize("run", [run_accelerate, run_trainer, run_sft, run_ours])
def test_trains_saves_and_resumes_on_another_world_size(run, fsdp, tmp_path):
    expected, _ = plain_loop(optimizer_for if run is run_accelerate else as_the_trainer_groups_it)

    def one_rank(resume):
        allow_fsdp_on_the_cpu()
        return run(tmp_path, resume, fsdp)

    assert_close(fork(2, lambda: one_rank(False)) + fork(4 if fsdp else 1, lambda: one_rank(True)), expected)


@needs_parts
def test_our_trainer_runs_shampoo_under_fsdp2(tmp_path):
    keywords = {"optimizer": "shampoo", "lr": 0.02, "eps": 1e-3}

    def one_rank(resume):
        allow_fsdp_on_the_cpu()
        return run_trainer(tmp_path, resume, True, canzona.transformers.Trainer, canzona=keywords)

    expected, _ = plain_loop(
        lambda model, **options: as_the_trainer_groups_it(model, name="shampoo", **options)
    )
    assert_close(fork(2, lambda: one_rank(False)) + fork(4, lambda: one_rank(True)), expected)


@pytest.mark.parametrize(
    ("make", "lora", "first", "second"),
    [
        (muon_for, False, {"fsdp_size": 2}, {"fsdp_size": 2, "tp_size": 2}),
        (muon_for, True, {"fsdp_size": 2}, {"fsdp_size": 4}),
        pytest.param(optimizer_for, False, {"fsdp_size": 2}, {"fsdp_size": 4}, marks=needs_parts),
    ],
)
def test_models_that_transformers_shards_as_it_loads(make, lora, first, second, tmp_path):
    """The Trainer saves no optimizer for these, so torch.distributed.checkpoint does."""
    llama().save_pretrained(tmp_path / "model")

    def one_rank(sizes, steps):
        sharding = {"distributed_config": DistributedConfig(**sizes)} if sizes else {}
        model = transformers.AutoModelForCausalLM.from_pretrained(tmp_path / "model", **sharding)
        torch.manual_seed(0)
        if lora:
            model = peft.get_peft_model(model, peft.LoraConfig(r=4, target_modules=["q_proj", "down_proj"]))
        optimizer = make(model)
        if steps[0]:
            state = dict(zip("mo", get_state_dict(model, optimizer), strict=True))
            dcp.load(state, checkpoint_id=tmp_path / "state")
            set_state_dict(model, optimizer, model_state_dict=state["m"], optim_state_dict=state["o"])
        for step in steps:  # every rank has the whole batch, so that the plain adapters need no averaging
            tokens = TOKENS.split(BATCH)[step]
            model(tokens, labels=tokens).loss.backward()
            optimizer.step()
            optimizer.zero_grad()
        if sizes and not steps[0]:
            dcp.save(
                dict(zip("mo", get_state_dict(model, optimizer), strict=True)),
                checkpoint_id=tmp_path / "state",
            )
        return {name: whole(tensor) for name, tensor in model.state_dict().items()}

    (expected,) = fork(1, lambda: one_rank({}, range(STEPS)))
    fork(2, lambda: one_rank(first, range(2)))
    for found in fork(4, lambda: one_rank(second, range(2, STEPS))):
        torch.testing.assert_close(found, expected, rtol=0, atol=2e-5)


class Finetuned(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.net = Net()

    def training_step(self, tokens):
        return self.net(tokens)

    def configure_optimizers(self):
        return Muon((p for p in self.parameters() if p.requires_grad), model=self, **SETTINGS)

    def train_dataloader(self):
        return torch.utils.data.DataLoader([batch(self.current_epoch)], batch_size=None)


class Thaw(lightning.pytorch.callbacks.BaseFinetuning):
    def freeze_before_training(self, module):
        self.freeze(module.net.up)

    def finetune_function(self, module, epoch, optimizer):
        if epoch == 1:
            self.unfreeze_and_add_param_group(module.net.up, optimizer, lr=0.004)
        elif epoch > 1:  # a resume freezes it again
            self.make_trainable(module.net.up)


def test_lightning_thaws_a_layer_and_resumes(tmp_path):
    def fit(resume):
        saver = lightning.pytorch.callbacks.ModelCheckpoint(
            tmp_path, "{step}", save_top_k=0 if resume else -1
        )
        quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
        trainer = lightning.Trainer(
            accelerator="cpu",
            max_epochs=4,
            reload_dataloaders_every_n_epochs=1,
            callbacks=[Thaw(), saver],
            **quiet,
        )
        trainer.fit(module := Finetuned(), ckpt_path=tmp_path / "step=2.ckpt" if resume else None)
        return module.net

    expected = Net()
    rest = [p for name, p in expected.named_parameters() if not name.startswith("up.")]
    early, late = (
        optimizer_for(expected, params=rest),
        optimizer_for(expected, params=expected.up.parameters(), lr=0.004),
    )
    for step in range(4):
        expected.zero_grad()
        expected(batch(step)).backward()
        early.step(), step and late.step()
    for resume in (False, True):
        assert_same_training(fit(resume), expected)


@on_ranks(2)
def test_the_documented_configurations_build_it_and_its_state_can_be_moved():
    """As verl and NeMo Automodel call a class from its dotted name."""
    verl, nemo = map(
        yaml.safe_load,
        re.findall(r"```yaml\n(.*?)```", (ROOT / "docs" / "pytorch.md").read_text(), re.DOTALL),
    )
    verl, nemo = verl["actor_rollout_ref"]["actor"]["optim"], nemo["optimizer"]
    calls = [
        (
            f"{verl['optimizer_impl']}.{verl['optimizer']}",
            {"lr": verl["lr"], **verl["override_optimizer_config"]},
        ),
        (nemo.pop("_target_"), nemo | {"foreach": False}),
    ]
    for name, keywords in calls:
        module, _, attribute = name.rpartition(".")
        build, keywords = (
            getattr(importlib.import_module(module), attribute),
            keywords | {"vocab_size": 37, "eps": 1e-4, "precision": "fp32"},
        )
        assert build.__name__ != "Muon"  # which NeMo Automodel would take for Dion's
        model, expected = fully_shard(Net(), mesh=init_device_mesh("cpu", (2,))), Net()
        optimizer = build(params=model.parameters(), **keywords)
        for step in range(3):
            train(model, optimizer, [step], dist.get_rank(), 2)
            model.double().float()
            for entry in optimizer.state.values():
                entry.update({key: value.to("cpu", copy=True) for key, value in entry.items()})
        train(expected, build(expected.parameters(), process_group=by_itself(), **keywords), range(3))
        assert_same_training(model, expected, 1e-3)
