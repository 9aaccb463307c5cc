"""The wrapper and the optimizer with megatron-core alone."""

import dataclasses
import io
import json
import warnings
from unittest import mock

import megatron.core
import on_cpu
import pytest
import torch
import torch.distributed as dist
from forks import fork, on_ranks
from megatron.core.dist_checkpointing.dict_utils import nested_values
from megatron.core.distributed import finalize_model_grads
from megatron.core.optimizer import OptimizerConfig
from megatron.core.optimizer.qk_clip import clip_qk
from small_gpt import (
    MUON,
    OVERLAP,
    assert_same,
    backward,
    gpt,
    load,
    long,
    loss,
    optimizer_for,
    save,
    sharded,
    start,
    tensors_in,
    train,
    wrap,
)

import canzona
from harness import ROOT

CONFIG = {
    "model_type": "qwen3_moe",
    "vocab_size": 256,
    "hidden_size": 32,
    "intermediate_size": 48,
    "moe_intermediate_size": 24,
    "num_hidden_layers": 2,
    "num_attention_heads": 4,
    "num_key_value_heads": 2,
    "head_dim": 8,
    "num_experts": 4,
    "mlp_only_layers": [0],
    "tie_word_embeddings": True,
}


@on_ranks(2)
def test_main_grad_has_the_sum_of_fused_and_plain_gradients():
    """The tied embedding gets both kinds: the head's from the kernel, and its own from autograd."""
    start()
    plain = gpt()
    for seed in (2 * dist.get_rank(), 2 * dist.get_rank() + 1):
        (loss(plain, seed) / 2).backward()
    calls = on_cpu.fuse_gradient_accumulation()
    chunk = wrap(gpt(gradient_accumulation_fusion=True))
    optimizer = optimizer_for(chunk)
    addresses = [p.main_grad.data_ptr() for p in chunk.parameters()]
    for _ in range(2):  # the first gradients are dropped
        backward(chunk, 0)
    assert calls == [torch.float32] * 36 and all(p.grad is None for p in chunk.parameters())
    assert_same([p.main_grad for p in chunk.parameters()], [p.grad for p in plain.parameters()], 1e-7)

    mean = torch.cat([p.grad.flatten() for p in plain.parameters()]) / 2
    dist.all_reduce(mean)
    finalize_model_grads([chunk])
    assert optimizer.step() == (True, pytest.approx(float(mean.norm()), rel=1e-5), None)
    assert [p.main_grad.data_ptr() for p in chunk.parameters()] == addresses


@on_ranks(2)
def test_overlap_starts_early_waits_late_and_changes_nothing():
    start()
    events, collectives = [], canzona.torch._ranks.collectives.Collectives
    plain_start, plain_wait, kinds = collectives.start, collectives.wait, {}

    def note_start(self, key, kind, *more):
        kinds[key] = canzona.torch._describe.enums.Kind(kind).name
        events.append(f"start {kinds[key]}")
        plain_start(self, key, kind, *more)

    def note_wait(self, key, timeout):
        events.append(f"wait {kinds[key]}")
        plain_wait(self, key, timeout)

    collectives.start, collectives.wait = note_start, note_wait
    results = []
    for options in ({"bucket_size": 3000}, OVERLAP):
        chunk = wrap(gpt(), **options)
        optimizer = optimizer_for(chunk)
        train(chunk, optimizer, [0])
        backward(chunk, 1)  # a step that is dropped while its reductions run
        backward(chunk, 1)
        finalize_model_grads([chunk])
        optimizer.step()
        events.clear()
        backward(chunk, 2)
        early = (events.count("wait ALL_GATHER") > 2, events.count("start REDUCE_SCATTER") > 2)
        assert early == (options is OVERLAP,) * 2
        finalize_model_grads([chunk])
        optimizer.step()
        assert events.count("start REDUCE_SCATTER") == events.count("start ALL_GATHER")  # each bucket once
        results.append(train(chunk, optimizer, [3]))
    assert_same(*results)

    backward(chunk, 4)
    with pytest.raises(RuntimeError, match="no_sync"):
        loss(chunk, 0).backward()
    chunk.zero_grad_buffer()


@on_ranks(2)
def test_only_the_step_zeroes_gradients_unless_more_was_added_to_them():
    start()
    chunk = wrap(gpt())
    optimizer = optimizer_for(chunk)
    train(chunk, optimizer, [0])
    engine = type(optimizer._engine())
    with (
        mock.patch("torch._foreach_zero_", side_effect=AssertionError),
        mock.patch.object(engine, "resume_accumulation", side_effect=AssertionError),
    ):
        train(chunk, optimizer, [1, 2])
    weight = chunk.module.decoder.final_layernorm.weight
    for add in (lambda: weight.main_grad.fill_(1), lambda: loss(chunk, 0).backward()):
        add()
        chunk.zero_grad_buffer()
        assert not any(p.main_grad.any() for p in chunk.parameters())


@on_ranks(2)
def test_gradients_can_be_added_to_after_they_have_been_reduced():
    start()
    results = []
    for early in (False, True):
        chunk = wrap(gpt())
        optimizer = optimizer_for(chunk)
        backward(chunk, 0)
        if early:
            chunk.finish_grad_sync()
        loss(chunk, 7).backward()
        results.append(optimizer.step()[1])
    assert results[1] == pytest.approx(results[0], rel=1e-5)


@on_ranks(2)
def test_inf_on_one_rank_skips_the_step_or_stops_the_run():
    start()
    chunk = wrap(gpt())
    optimizer = optimizer_for(chunk)
    before = train(chunk, optimizer, [0])
    backward(chunk, 1)
    if dist.get_rank() == 1:
        chunk.module.decoder.final_layernorm.weight.main_grad[0] = torch.inf
    finalize_model_grads([chunk])
    assert not optimizer.step()[0]
    assert_same(chunk.parameters(), before)

    chunk.ddp_config.check_for_nan_in_grad = True
    train(chunk, optimizer, [1])
    chunk.module.decoder.final_layernorm.weight.main_grad[0] = torch.nan
    with pytest.raises(RuntimeError, match="inf or NaN in the gradients"):
        chunk.finish_grad_sync()


@pytest.mark.parametrize(
    ("apart", "settings"), [(False, {}), pytest.param(True, {"normalize_rows": True}, marks=long)]
)
def test_bf16_resumes_exactly_after_a_visit_to_another_topology(tmp_path, apart, settings):
    """With `apart`, each layer and each half of fc1 has a key of its own. NorMuon adds state that stock lacks."""

    def stage(tp, source, target, steps):
        start(tp=tp)
        chunk = wrap(gpt(bf16=True), **OVERLAP)
        optimizer = optimizer_for(
            chunk, {"muon_momentum": 0.5 if source else 0.9}, settings=settings
        )  # the checkpoint's wins
        if source:
            load(chunk, optimizer, tmp_path / source, singleton_local_shards=apart)
        else:
            train(chunk, optimizer, [0, 1])
        if target:
            save(chunk, optimizer, tmp_path / target, singleton_local_shards=apart)
        return [p.float().numpy() for p in train(chunk, optimizer, steps)]

    whole = fork(2, lambda: stage(2, None, "tp2", [2, 3]))
    fork(2, lambda: stage(1, "tp2", "dp2", []))
    resumed = fork(2, lambda: stage(2, "dp2", None, [2, 3]))
    for ours, theirs in zip(resumed, whole, strict=True):
        assert_same(ours, theirs)


@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.skipif(megatron.core.__version__ < "0.21", reason="the sample is in the format of 0.21")
def test_loads_the_state_of_an_earlier_release(tmp_path):
    """It is from TP 2 with whole matrices, and is saved again from a run that updates each shard alone."""
    sample = ROOT / "tests" / "samples" / "megatron-state-v1"

    def body():
        start(tp=2)
        sizes = {"bf16": True, "num_layers": 1, "hidden_size": 8, "ffn_hidden_size": 8, "kv_channels": 2}
        chunk = wrap(gpt(**sizes))
        optimizer = optimizer_for(chunk, settings={"normalize_rows": True})
        with warnings.catch_warnings():
            warnings.filterwarnings("error", ".*blockwise")
            load(chunk, optimizer, sample)
        assert (
            optimizer.param_groups[0]["momentum"] == 0.8
            and sharded(chunk, optimizer)["optimizer"]["step"] == 2
        )
        save(chunk, optimizer, tmp_path / "again")

        chunk = wrap(gpt(**sizes))
        optimizer = optimizer_for(chunk, {"muon_tp_mode": "blockwise"})
        with pytest.warns(RuntimeWarning, match="as 1 shards.*this one has 2"):
            load(chunk, optimizer, sample)
        save(chunk, optimizer, tmp_path / "blockwise")
        with warnings.catch_warnings():
            warnings.filterwarnings("error", ".*blockwise")
            load(chunk, optimizer, tmp_path / "blockwise")

    fork(2, body)
    old, again, blockwise = map(tensors_in, (sample, tmp_path / "again", tmp_path / "blockwise"))
    assert old.keys() == again.keys() > blockwise.keys() and any(
        "momentum_buffer" in key for key in blockwise
    )
    assert all(torch.equal(values, old[key]) for key, values in [*again.items(), *blockwise.items()])


@on_ranks(2)
def test_a_state_dict_needs_all_replicas_and_a_model_of_two_types_can_be_saved():
    start()

    def mixed():
        model = gpt(bf16=True)
        norm = model.module.decoder.final_layernorm.float()
        norm.register_forward_pre_hook(lambda _, inputs: inputs[0].float())
        norm.register_forward_hook(lambda _module, _inputs, output: output.bfloat16())
        chunk = wrap(model, grad_reduce_in_fp32=False, check_for_nan_in_grad=True)
        return chunk, optimizer_for(chunk)

    chunk, optimizer = mixed()
    assert all(p.main_grad.dtype == p.dtype for p in chunk.parameters())
    train(chunk, optimizer, [0])
    with pytest.raises(canzona.Error, match="consolidate_state_dict"):
        optimizer.state_dict()
    optimizer.consolidate_state_dict()
    file = [io.BytesIO()]
    if dist.get_rank() == 0:
        torch.save([chunk.state_dict(), optimizer.state_dict()], file[0])
    dist.broadcast_object_list(file)
    expected = train(chunk, optimizer, [1])
    chunk, optimizer = mixed()
    for loader, state in zip((chunk, optimizer), torch.load(io.BytesIO(file[0].getvalue())), strict=True):
        loader.load_state_dict(state)
    assert_same(train(chunk, optimizer, [1]), expected)


@on_ranks(4)
def test_takes_and_checks_a_plan_made_from_a_config():
    start(pp=2, ep=2)
    model = {"num_moe_experts": 4, "moe_ffn_hidden_size": 24, "moe_layer_freq": [0, 1], "qk_layernorm": True}
    topology = {"dp": 2, "pp": 2, "ep": 2}
    wrong = {
        "ep is 2, and 1 in the plan": (CONFIG, {"ep": 1}),
        "plan with --split qkv": (CONFIG, {"split": "none"}),
        'linear_qkv.weight" is split otherwise': (CONFIG, {"split": "heads"}),
        'linear_fc1.weight" is split otherwise': (CONFIG, {"split": "all"}),
        'router.weight" is matrix in Megatron': (CONFIG, {"elementwise": ["*router*"]}),
        "tied to another tensor": (CONFIG | {"tie_word_embeddings": False}, {}),
        'linear_fc2.weight[0-3]" has a shard of': (CONFIG | {"moe_intermediate_size": 16}, {}),
        "layers.1.* is trained": (CONFIG, {"stage_layers": [2, 0]}),
    }
    chunk = wrap(gpt(**model))
    for message, (config, options) in wrong.items():
        with pytest.raises(canzona.Error, match=message):  # on every rank, wherever the fault lies
            optimizer_for(chunk, plan=canzona.plan(config, **topology | options))
    plan = canzona.plan(CONFIG, **topology)
    assert optimizer_for(chunk, plan=plan).plan is plan
    live = optimizer_for(wrap(gpt(**model))).plan
    names = [{entry["name"] for entry in json.loads(p.text)["manifest"]["tensors"]} for p in (plan, live)]
    assert names[0] == names[1]


@on_ranks(2)
def test_refuses_options_by_name():
    start(tp=2)
    chunk = wrap(gpt())
    known = {field.name for field in dataclasses.fields(OptimizerConfig)}
    refused = {
        "optimizer": "adam",
        "muon_tp_mode": "other",
        "muon_scale_mode": "other",
        "muon_fp32_matmul_prec": "low",
        "muon_coefficient_type": "custom",
        "muon_scalar_optimizer": "sgd",
        "muon_from_a_later_release": True,
        "decoupled_weight_decay": False,
        "fp16": True,
        "loss_scale": 4.0,
        "use_precision_aware_optimizer": True,
        "optimizer_cpu_offload": True,
        "optimizer_cuda_graph": True,
        "overlap_param_gather_with_optimizer_step": True,
        "grad_norm_skip_threshold": 10.0,
        "embedding_min_norm": 0.1,
        "dsa_indexer_clip_grad": 1.0,
    }
    for name in [name for name in refused if name in known or name.startswith("muon_")]:
        config = on_cpu.changed(OptimizerConfig(**MUON), **{name: refused[name]})
        with pytest.raises(canzona.Error, match=f"{name} is "):
            canzona.megatron.Optimizer(config, [chunk])
    for name in ("use_megatron_fsdp", "num_distributed_optimizer_instances"):
        with pytest.raises(canzona.Error, match=f"{name} is "):
            canzona.megatron.DistributedDataParallel(
                chunk.config, on_cpu.changed(chunk.ddp_config, **{name: 2}), chunk.module
            )
    for name, value in {"cuda_graph_impl": "full_iteration", "moe_single_grouped_weight": True}.items():
        with pytest.raises(canzona.Error, match=f"{name} is "):
            canzona.megatron.DistributedDataParallel(
                on_cpu.changed(chunk.config, **{name: value}), chunk.ddp_config, chunk.module
            )
    for optimizer, name, value in [
        ("soap", "soap_use_kl_shampoo", False),
        ("adaptive_muon", "adaptive_muon_moment2_method", "normuon"),
    ]:
        config = on_cpu.changed(OptimizerConfig(**MUON), optimizer=optimizer, **{name: value})
        with pytest.raises(canzona.Error, match=f"{name} is "):
            canzona.megatron.Optimizer(config, [chunk])
    with pytest.raises(canzona.Error, match="only one of them updates each TP shard alone"):
        optimizer_for(chunk, {"muon_tp_mode": "blockwise"}, plan=optimizer_for(wrap(gpt())).plan)
    with pytest.raises(canzona.Error, match="plan_options has split"):
        optimizer_for(chunk, plan_options={"split": "all"})
    with pytest.raises(canzona.Error, match="no gradient buffer yet"):
        chunk.zero_grad_buffer()
    if dist.get_rank() == 1:
        chunk.module.decoder.final_layernorm.weight.grad_norm_group = "mtp"
    with pytest.raises(canzona.Error, match=r"final_layernorm.*grad_norm_group"):
        optimizer_for(chunk)


@on_ranks(2)
def test_finds_out_early_that_it_could_not_save():
    start()
    chunk = wrap(gpt())
    optimizer = optimizer_for(chunk)
    optimizer.check_can_save()
    state = chunk.module.sharded_state_dict()
    copied = state["decoder.layers.1.mlp.linear_fc1.weight"]
    build = copied.build_fn
    copied.build_fn = lambda key, data, *more: build(key, data.flip(0), *more)
    chunk.module.sharded_state_dict = lambda: state
    with pytest.raises(canzona.Error, match=r"layers.1.mlp.linear_fc1.weight. as runs of its rows"):
        optimizer.check_can_save()  # on both ranks, though one holds its state


@long
@on_ranks(4)
def test_grouped_experts_train_like_sequential_ones():
    """Transformer Engine numbers a rank's experts in the parameters' names, and need not mark their shards."""
    start(tp=2, ep=2)
    results = []
    for is_grouped in (False, True):
        model = gpt(num_layers=1, num_moe_experts=4, moe_ffn_hidden_size=24, sequence_parallel=True)
        parameters, layer = [*model.parameters()], model.decoder.layers[0].mlp
        if is_grouped:
            grouped = torch.nn.ModuleDict({name: torch.nn.Module() for name in ("linear_fc1", "linear_fc2")})
            for number, expert in enumerate(layer.experts.local_experts):
                for name, linear in grouped.items():
                    linear.register_parameter(f"weight{number}", weight := getattr(expert, name).weight)
                    weight.tensor_model_parallel = False
            layer.experts = grouped
        optimizer = optimizer_for(wrap(model))
        for parameter in parameters:
            parameter.main_grad.copy_(parameter.detach().sin())
        before = [p.detach().clone() for p in parameters]
        optimizer.step()
        assert not any(map(torch.equal, parameters, before))
        results.append(parameters)
    assert_same(*results, 1e-6)


@on_ranks(2)
def test_qk_clip_keeps_the_low_bits_of_the_masters():
    start(tp=2)
    chunk = wrap(gpt(bf16=True, num_layers=1, qk_clip=True, qk_clip_threshold=1.0), **OVERLAP)
    optimizer = optimizer_for(chunk)
    train(chunk, optimizer, [0, 1])
    attention = chunk.module.module.decoder.layers[0].self_attention

    def masters():
        whole = torch.zeros(64, 32)
        for part in nested_values(optimizer.sharded_state_dict(chunk.module.sharded_state_dict())["canzona"]):
            if "fp32_param" in part.key and part.key.endswith("linear_qkv.weight"):
                (row, col), (rows, cols) = part.global_offset[-2:], part.local_shape[-2:]
                whole[row : row + rows, col : col + cols] = part.data
        dist.all_reduce(whole)
        return whole

    before = masters()
    assert not torch.equal(before, before.bfloat16().float())
    attention.core_attention.current_max_attn_logits = torch.tensor(
        [[0.5, -1.0], [0.5, 4.0]][dist.get_rank()]
    )
    assert clip_qk([chunk]) == [0.5, 4.0][dist.get_rank()]
    before[32:56] /= 2  # the second group's two queries and its key
    assert torch.equal(masters(), before)
    assert torch.equal(attention.linear_qkv.weight, before.chunk(2)[dist.get_rank()].bfloat16())


@long
@on_ranks(2)
def test_qk_clip_of_latent_attention_under_tp():
    start(tp=2)
    sizes = {
        "q_lora_rank": None,
        "kv_lora_rank": 12,
        "qk_head_dim": 8,
        "qk_pos_emb_head_dim": 4,
        "v_head_dim": 6,
    }
    clip = {"qk_clip": True, "qk_clip_threshold": 1.0}
    model = gpt(
        num_layers=1, num_query_groups=4, multi_latent_attention=True, rope_type="rope", **sizes, **clip
    )
    optimizer, attention = optimizer_for(wrap(model)), model.decoder.layers[0].self_attention
    weights = attention.linear_q_proj.weight, attention.linear_kv_up_proj.weight
    query, key_value = (weight.detach().clone() for weight in weights)
    attention.core_attention.current_max_attn_logits = torch.tensor([[0.5, 0.5], [4.0, 0.5]][dist.get_rank()])
    attention.clip_qk()
    if dist.get_rank() == 1:
        query[:8] /= 2
        query[8:12] /= 4
        key_value[:8] /= 2
    assert_same(weights, (query, key_value))
    assert optimizer.step()[0]
