"""Hugging Face's Trainer, accelerate and Lightning, each against a plain loop in one process.

Each takes 4 steps of 8 sequences, with clipping and with 2 micro-batches on a rank, and saves after the second.
"""

import os
import warnings
from contextlib import nullcontext

import accelerate
import lightning
import pytest
import torch
import torch.distributed as dist
import transformers
from forks import fork
from lightning.pytorch.plugins import MixedPrecision
from lightning.pytorch.plugins.environments import TorchElasticEnvironment
from small_model import optimizer_for
from transformers import LlamaConfig, LlamaForCausalLM

import canzona.transformers

STEPS, BATCH, CLIP = 4, 8, 0.5
TOKENS = torch.randint(40, (STEPS * BATCH, 9), generator=torch.Generator().manual_seed(0))
DATA = [{"input_ids": row, "labels": row} for row in TOKENS]


def llama():
    torch.manual_seed(0)
    sizes = {"hidden_size": 16, "intermediate_size": 24, "num_attention_heads": 2, "initializer_range": 0.2}
    return LlamaForCausalLM(LlamaConfig(vocab_size=40, num_hidden_layers=1, use_cache=False, **sizes))


def micro_batch():
    return BATCH // 2 // dist.get_world_size()


def plain_loop(make_optimizer=optimizer_for):
    model, norms = llama(), []
    optimizer = make_optimizer(model, max_grad_norm=CLIP)
    for tokens in TOKENS.split(BATCH):
        model(tokens, labels=tokens).loss.backward()
        optimizer.step()
        norms.append(optimizer.grad_norm)
    assert min(norms) > CLIP
    return model.state_dict(), norms


def assert_close(results, expected):
    start = llama().state_dict()
    for weights in results:
        for name, wanted in expected.items():
            assert (weights[name] - wanted).norm() <= 1e-4 * (wanted - start[name]).norm(), name


def training_arguments(folder, resume, kind=transformers.TrainingArguments, weight_decay=0.05, **more):
    return kind(
        str(folder),
        use_cpu=True,
        max_steps=STEPS,
        per_device_train_batch_size=micro_batch(),
        gradient_accumulation_steps=2,
        max_grad_norm=CLIP,
        lr_scheduler_type="constant",
        learning_rate=0.01,
        weight_decay=weight_decay,
        adam_epsilon=1e-4,
        train_sampling_strategy="sequential",
        save_strategy="no" if resume else "steps",
        save_steps=2,
        logging_steps=1,
        disable_tqdm=True,
        ddp_find_unused_parameters=False,
        **more,
    )


def run_trainer(folder, resume, kind=canzona.transformers.Trainer, keyword=None):
    arguments, model = training_arguments(folder, resume), llama()
    optimizer = {"canzona": keyword} if keyword else {"optimizers": (optimizer_for(model), None)}
    trainer = kind(model, arguments, train_dataset=DATA, **optimizer)
    trainer.train(resume_from_checkpoint=str(folder / "checkpoint-2") if resume else None)
    norms = [line["grad_norm"] for line in trainer.state.log_history if "grad_norm" in line]
    return model.state_dict(), norms


def train_under(accelerator, bare, ours, folder, resume, before_saving=lambda: None):
    loader = torch.utils.data.DataLoader(DATA[2 * BATCH * resume :], batch_size=micro_batch())
    model, optimizer, loader = accelerator.prepare(bare, ours, loader)
    if resume:
        accelerator.load_state(folder)
    for number, micro in enumerate(loader):
        with accelerator.accumulate(model):
            accelerator.backward(model(**micro).loss)
            if accelerator.sync_gradients:
                accelerator.clip_grad_norm_(model.parameters(), CLIP)
            optimizer.step()
            optimizer.zero_grad()
        if number == 3 and not resume:
            before_saving()
            accelerator.save_state(folder)


def run_accelerate(folder, resume):
    accelerator = accelerate.Accelerator(cpu=True, gradient_accumulation_steps=2)
    bare = llama()
    ours = optimizer_for(bare)
    train_under(accelerator, bare, ours, folder, resume, ours.consolidate_state_dict)
    return bare.state_dict(), None


class Module(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.model = llama()

    def training_step(self, micro):
        return self.model(**micro).loss

    def configure_optimizers(self):
        return optimizer_for(self)

    def train_dataloader(self):
        """An epoch is a step, since Lightning resumes between epochs."""
        data = DATA[BATCH * self.current_epoch :][:BATCH]
        return torch.utils.data.DataLoader(data[self.global_rank :: self.trainer.world_size], micro_batch())


def run_lightning(folder, resume, *plugins):
    os.environ["GROUP_RANK"] = "0"
    ranks, module = dist.get_world_size(), Module()
    saver = lightning.pytorch.callbacks.ModelCheckpoint(folder, "{step}", save_top_k=0 if resume else -1)
    lightning.Trainer(
        accelerator="cpu",
        devices=ranks,
        strategy="ddp",
        plugins=[TorchElasticEnvironment(), *plugins],
        max_epochs=STEPS,
        accumulate_grad_batches=2,
        gradient_clip_val=CLIP,
        use_distributed_sampler=False,
        reload_dataloaders_every_n_epochs=1,
        callbacks=[saver],
        logger=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    ).fit(module, ckpt_path=folder / "step=2.ckpt" if resume else None)
    return module.model.state_dict(), None


@pytest.mark.parametrize("run", [run_trainer, run_accelerate, run_lightning])
def test_trains_clips_accumulates_and_resumes(run, tmp_path):
    expected, norms = plain_loop()
    for ranks, resume in ((2, False), (2, True), (1, True)):

        def one_rank(resume=resume):
            dist.reduce = None  # DDP has reduced the gradients
            warnings.filterwarnings("error", category=RuntimeWarning)
            return run(tmp_path, resume)

        results = fork(ranks, one_rank)
        assert_close([weights for weights, _ in results], expected)
        assert results[0][1] in (None, pytest.approx(norms, rel=1e-4))


def test_lightning_clips_under_mixed_precision(tmp_path):
    """Its GradScaler is for GPUs, so one is given for the CPU. Autocast is off, so that the result is fp32's."""
    plugin = MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu"))
    plugin.autocast_context_manager = nullcontext
    results = fork(2, lambda: run_lightning(tmp_path, False, plugin))
    assert_close([weights for weights, _ in results], plain_loop()[0])


def test_the_trainers_keyword_overrides_its_arguments(tmp_path):
    def one_rank():
        arguments = transformers.TrainingArguments(tmp_path, use_cpu=True, adam_beta2=0.9)
        trainer = canzona.transformers.Trainer(llama(), arguments, canzona={"adamw": {"beta1": 0.5}})
        return trainer.create_optimizer().param_groups[-1]["betas"]

    assert fork(1, one_rank) == [(0.5, 0.9)]


def test_the_trainer_makes_the_optimizer_from_its_arguments(tmp_path):
    def by_hand(model, **options):
        vectors = [p for p in model.parameters() if p.ndim == 1]
        groups = [
            {"params": [p for p in model.parameters() if p.ndim > 1]},
            {"params": vectors, "weight_decay": 0},
        ]
        return optimizer_for(model, params=groups, weight_decay=0.05, **options)

    for ranks, resume in ((2, False), (1, True)):
        results = fork(
            ranks,
            lambda resume=resume: run_trainer(tmp_path, resume, keyword={"lr": 0.02, "precision": "fp32"}),
        )
        assert_close([weights for weights, _ in results], plain_loop(by_hand)[0])


def test_the_stock_trainer_trains_and_warns_that_it_saves_a_part(tmp_path):
    def one_rank():
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            weights, _ = run_trainer(tmp_path, False, transformers.Trainer)
        assert any("consolidate_state_dict" in str(w.message) for w in said) == (dist.get_rank() == 0)
        return weights

    assert_close(fork(2, one_rank), plain_loop()[0])
