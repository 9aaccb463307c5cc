"""`install()` under the calls that Megatron-Bridge, ms-swift, verl, NeMo-RL and slime make."""

import gc
import importlib
import importlib.util
import logging
import sys
from types import ModuleType
from unittest import mock

import megatron.core
import on_cpu
import pytest
import torch
import torch.distributed as dist
from forks import on_ranks
from megatron.core import dist_checkpointing, parallel_state
from megatron.core.distributed import (
    DistributedDataParallel,
    DistributedDataParallelConfig,
    finalize_model_grads,
)
from megatron.core.optimizer import OptimizerConfig, get_megatron_optimizer
from megatron.core.optimizer.muon import get_megatron_muon_optimizer
from megatron.core.process_groups_config import ProcessGroupCollection
from small_gpt import MUON, OVERLAP, assert_same, backward, gpt, loss, optimizer_for, start, train, wrap
from torch.multiprocessing.reductions import StorageWeakRef

import canzona.megatron

needs_install = pytest.mark.skipif(
    importlib.util.find_spec("megatron.training") is None,
    reason="this megatron-core is too old for install()",
)
BF16 = MUON | {"bf16": True, "params_dtype": torch.bfloat16}


def stock_wrap(model, **options):
    config = DistributedDataParallelConfig(
        grad_reduce_in_fp32=True, use_distributed_optimizer=True, **options
    )
    return DistributedDataParallel(model.config, config, model)


def expected(steps, **options):
    chunk = wrap(gpt(bf16=True), **options)
    return train(chunk, optimizer_for(chunk), steps)


def verls_functions():
    """Its real modules for Megatron. Those that they import but do not call here would need Ray and Hydra."""
    folder = importlib.util.find_spec("verl").submodule_search_locations[0]
    for package in ("", ".utils", ".utils.megatron"):
        sys.modules[f"verl{package}"] = bare = ModuleType(f"verl{package}")
        bare.__path__ = [folder + package.replace(".", "/")]
    for unused in (
        "transformers",
        "verl.utils.fs",
        "verl.utils.model",
        "verl.workers",
        "verl.workers.config",
    ):
        sys.modules[unused] = mock.MagicMock(PretrainedConfig=object)
    device = {
        "get_device_id": lambda: "cpu",
        "get_device_name": lambda: "gpu",
        "get_torch_device": lambda: torch.cuda,
    }
    sys.modules["verl.utils.device"] = mock.MagicMock(**device)
    torch.Tensor.pin_memory = lambda tensor: tensor
    return map(importlib.import_module, ("verl.utils.megatron_utils", "verl.utils.megatron.optimizer"))


def test_an_unknown_release_is_refused_at_once(monkeypatch):
    before = DistributedDataParallel.__init__
    for version in ("0.18.2", "0.22.0rc0", "0.2.0"):
        monkeypatch.setattr(megatron.core, "__version__", version)
        with pytest.raises(canzona.Error, match=rf"supports megatron-core 0\.19.*this is {version}"):
            canzona.megatron.install()
    assert DistributedDataParallel.__init__ is before


@needs_install
@on_ranks(2)
def test_takes_over_wrappers_whose_makers_were_imported_first():
    start()
    wanted, early = expected([0, 1], **OVERLAP), stock_wrap(gpt(bf16=True), **OVERLAP)
    canzona.megatron.install()

    # ms-swift: Megatron's wrapper, even one that is older than the call, and its deprecated factory.
    old = [StorageWeakRef(t.untyped_storage()) for b in early.buffers for t in (b.param_data, b.grad_data)]
    gc.disable()  # the memory must come back at once
    optimizer = get_megatron_muon_optimizer(
        OptimizerConfig(**BF16), [early], layer_wise_distributed_optimizer=False
    )
    assert isinstance(optimizer, canzona.megatron.Optimizer) and old and all(ref.expired() for ref in old)
    assert_same(train(early, optimizer, [0, 1]), wanted)

    # Adam stays as it was, and an optimizer that we lack is not left to Megatron in silence.
    chunk = stock_wrap(gpt(bf16=True))
    adam = get_megatron_optimizer(
        OptimizerConfig(**BF16 | {"optimizer": "adam"}, use_distributed_optimizer=True), [chunk]
    )
    assert type(chunk) is DistributedDataParallel and type(adam).__module__.startswith("megatron")
    with pytest.raises(canzona.Error, match="optimizer is 'scion'"):
        get_megatron_optimizer(OptimizerConfig(**BF16 | {"optimizer": "scion"}), [stock_wrap(gpt(bf16=True))])
    with pytest.raises(canzona.Error, match="the model is in a Float16Module"):
        get_megatron_optimizer(OptimizerConfig(**BF16), [gpt(bf16=True)])

    # Bridge: the builders' function, with process groups that are not the global ones.
    from megatron.training.models.dist_utils import _ddp_wrap

    groups, model = ProcessGroupCollection.use_mpu_process_groups(), gpt(bf16=True)
    config = DistributedDataParallelConfig(grad_reduce_in_fp32=True, **OVERLAP)
    with mock.patch.multiple(parallel_state, _DATA_PARALLEL_GROUP=None, _EXPERT_TENSOR_PARALLEL_GROUP=None):
        (chunk,) = _ddp_wrap([model], False, config, False, pg_collection=groups)
        optimizer = get_megatron_muon_optimizer(
            config=OptimizerConfig(**BF16 | {"optimizer": "dist_muon"}),
            model_chunks=[chunk],
            config_overrides=None,
            use_gloo_process_groups=False,
            layer_wise_distributed_optimizer=True,
            pg_collection=groups,
        )
    assert_same(train(chunk, optimizer, [0, 1]), wanted)


@needs_install
@pytest.mark.filterwarnings("ignore:TypedStorage")
@on_ranks(2)
def test_a_model_that_is_tagged_for_muon_and_gets_none_stays_stock():
    from megatron.core.optimizer.layer_wise_optimizer import tag_params_for_buffer_routing

    start()
    wanted, (verl, _) = expected([0]), verls_functions()

    def tagged(**keywords):
        tag_params_for_buffer_routing([model := gpt(bf16=True)])
        config = DistributedDataParallelConfig(grad_reduce_in_fp32=True, use_distributed_optimizer=True)
        return DistributedDataParallel(model.config, config, model, **keywords)

    def under_adam(chunk):
        config = OptimizerConfig(**BF16 | {"optimizer": "adam"}, clip_grad=0.0)
        return train(chunk, get_megatron_optimizer(config, [chunk]), [0])

    stock = under_adam(tagged())
    canzona.megatron.install()
    canzona.megatron.install()
    assert_same(under_adam(chunk := tagged()), stock)
    assert type(chunk) is DistributedDataParallel

    # With no optimizer, as a reference model has, or before it is made.
    kept = verl.copy_megatron_model_to_cpu([chunk := tagged()])
    for parameter in chunk.parameters():
        parameter.data.zero_()
    verl.restore_megatron_model_from_cpu([chunk], kept)
    for late in (chunk, tagged(disable_grad_buffers_cpu_backup=True)):  # a keyword of slime's Megatron
        assert_same(train(late, get_megatron_optimizer(OptimizerConfig(**BF16), [late]), [0]), wanted)


@needs_install
@on_ranks(2)
def test_accepts_the_options_of_the_public_recipes():
    """For each family: what it sets in the optimizer's config, the wrapper's and the model's."""
    start(tp=2)
    bridge = {
        "optimizer": "dist_muon",
        "muon_tp_mode": "blockwise",
        "muon_nesterov": True,
        "weight_decay": 0.1,
    }
    deepseek = {"optimizer": "muon", "muon_scale_mode": "unit_rms_norm", "adam_eps": 1e-20}
    ddp = {"overlap_grad_reduce": True, "average_in_collective": True, "check_for_nan_in_grad": True}
    fast = ddp | {"grad_reduce_in_fp32": False}
    graphs = {"cuda_graph_impl": "transformer_engine", "cuda_graph_scope": ["moe_router", "moe_preprocess"]}
    swift = {"optimizer_offload_fraction": 1.0, "use_distributed_optimizer": True, "muon_momentum": 0.9}
    for optimizer, wrapper, model in [
        (bridge, ddp, {"cuda_graph_scope": "full"}),
        (bridge | deepseek, ddp, {}),
        (
            bridge | {"fp8_recipe": "tensorwise"},
            fast | {"fp8_param_gather": True},
            graphs | {"fp8_param": True},
        ),
        (bridge, fast | {"fp4_param_gather": True}, {"fp4_param": True}),
        (
            {"log_num_zeros_in_grad": True, "use_distributed_optimizer": True},
            {"use_distributed_optimizer": True},
            {},
        ),
        (
            bridge | swift,
            {"align_param_gather": True, "data_parallel_sharding_strategy": "optim_grads_params"},
            {},
        ),
    ]:
        module = gpt(bf16=True, num_layers=1)
        module.config = on_cpu.changed(module.config, **model)
        chunk = wrap(module, **wrapper)
        train(chunk, optimizer_for(chunk, BF16 | optimizer, tp_wire=torch.bfloat16), [0])


@needs_install
@on_ranks(2)
def test_tells_once_what_fp16_would_save():
    start()
    with mock.patch.object(logging.getLogger("canzona"), "warning") as log:
        for settings in ({}, {"precision": "bf16"}):
            canzona.megatron.install(settings=settings, plan_options={"device": "gpu"})
            config = OptimizerConfig(**BF16 | {"muon_fp32_matmul_prec": "medium"})
            model = gpt(bf16=True, num_layers=1, ffn_hidden_size=4096, hidden_size=1024)
            get_megatron_optimizer(config, [wrap(model)])
    assert log.call_count == (dist.get_rank() == 0)
    assert all('"fp16"' in text and now > faster for (text, now, faster), _ in log.call_args_list)


@needs_install
@pytest.mark.filterwarnings("ignore:torch.distributed is", "ignore:TypedStorage")
@on_ranks(2)
def test_verl_offloads_restores_and_resumes(tmp_path):
    start()
    wanted, (verl, factory) = expected(range(4), **OVERLAP), verls_functions()
    canzona.megatron.install()
    for is_layer_wise in (False, True):
        model = gpt(bf16=True)
        chunks = verl.wrap_model_chunks_with_layerwise_aware_ddp(
            [model],
            model.config,
            use_layer_wise_distributed_optimizer=is_layer_wise,
            override_ddp_config=OVERLAP,
        )
        assert isinstance(chunks[0], canzona.megatron.DistributedDataParallel) == is_layer_wise
        optimizer, in_the_way = factory.get_megatron_optimizer(chunks, OptimizerConfig(**BF16)), []
        for step in range(4):
            buffer = chunks[0].buffers[0]
            before = [buffer.param_data.data_ptr(), buffer.grad_data.data_ptr()]
            verl.offload_megatron_model_to_cpu(chunks)
            verl.offload_megatron_optimizer(optimizer)
            assert verl.get_megatron_module_device(chunks) == "cpu" and held_bytes(optimizer) == 0
            assert not any(t.untyped_storage().nbytes() for p in model.parameters() for t in (p, p.main_grad))
            with pytest.raises(canzona.Error, match="offloaded"):
                loss(chunks[0], 0)
            in_the_way += [
                torch.ones(t.nbytes, dtype=torch.uint8) for t in [buffer.param_data, buffer.grad_data] * 9
            ]
            verl.load_megatron_model_to_gpu(chunks)
            assert step or before != [buffer.param_data.data_ptr(), buffer.grad_data.data_ptr()]
            if step == 2:  # verl saves and loads while the state is away
                checkpoint(chunks[0], optimizer, tmp_path, is_loading=False)
                assert held_bytes(optimizer) == 0
            verl.load_megatron_optimizer(optimizer)
            assert held_bytes(optimizer) > 0
            backward(chunks[0], step)
            finalize_model_grads(chunks)
            optimizer.step()
        assert_same(train(chunks[0], optimizer, []), wanted)

    kept = verl.copy_megatron_model_to_cpu(chunks)
    verl.offload_megatron_optimizer(optimizer)
    checkpoint(chunks[0], optimizer, tmp_path, is_loading=True)
    assert_same(train(chunks[0], optimizer, [2, 3]), wanted)
    backward(chunks[0], 4)
    optimizer.step()
    verl.restore_megatron_model_from_cpu(chunks, kept)  # while that step's gathers are still due
    assert_same(train(chunks[0], optimizer, []), wanted)

    backward(chunks[0], 4)  # a step that is dropped while its reductions run
    verl.offload_megatron_model_to_cpu(chunks)
    verl.load_megatron_model_to_gpu(chunks)
    assert_same(train(chunks[0], optimizer, []), wanted)


@on_ranks(2)
def test_a_newer_wrapper_gets_the_gradients_while_the_older_optimizer_lives():
    start()
    wanted, model = expected([0]), gpt(bf16=True)
    older = optimizer_for(wrap(model))
    backward(stock := stock_wrap(model), 0)
    assert all(p.main_grad.any() for p in stock.parameters())
    del stock
    chunk = wrap(model)
    assert_same(train(chunk, optimizer_for(chunk), [0]), wanted)
    del older


def held_bytes(optimizer):
    return optimizer._engine._runtime.held_bytes()


def checkpoint(chunk, optimizer, folder, is_loading):
    """verl makes its metadata anew from its flags."""
    model, metadata = chunk.module.sharded_state_dict(), {"distrib_optim_sharding_type": "dp_reshardable"}
    state = {"model": model, "optimizer": optimizer.sharded_state_dict(model, is_loading, metadata)}
    if not is_loading:
        return dist_checkpointing.save(state, folder)
    loaded = dist_checkpointing.load(state, folder)
    chunk.load_state_dict(loaded["model"])
    return optimizer.load_state_dict(loaded["optimizer"])


@on_ranks(2)
def test_megatrons_own_names_and_the_members_that_nemo_rl_and_slime_use():
    start()
    wanted, chunk = expected(range(4), **OVERLAP), wrap(gpt(bf16=True), **OVERLAP)
    optimizer = optimizer_for(chunk)
    (buffer,), (state,) = chunk.buffers, optimizer._get_state().values()
    train(chunk, optimizer, [0])
    backward(chunk, 1)  # a step that is dropped while its reductions run

    optimizer.offload_to_cpu()
    chunk.offload_grad_buffers()
    with pytest.raises(canzona.Error, match="gradients' buffer is offloaded"):
        loss(chunk, 0).backward()
    optimizer.zero_grad()
    assert held_bytes(optimizer) == 0
    chunk.restore_grad_buffers()
    optimizer.restore_from_cpu()
    backward(chunk, 1)
    optimizer.step()

    buffer.offload_to_cpu(move_params=True, move_grads=True)
    assert all(torch.is_tensor(v) and v.is_cuda for v in state.values())
    state["exp_avg"].to("cpu")
    assert held_bytes(optimizer) == 0 and not state["step"].is_cuda
    state["exp_avg"].to("cuda")
    assert held_bytes(optimizer) > 0
    buffer.reload_from_cpu(move_params=True, move_grads=True)

    backward(chunk, 2)
    finalize_model_grads([chunk])
    assert not optimizer.prepare_grads() and optimizer.grad_norms_by_group.get("mtp") is None
    assert optimizer.get_grad_norm() == pytest.approx(optimizer.step()[1], rel=1e-6)

    # NeMo-RL reads the weights without a word once it has turned the hooks off.
    assert chunk.remove_forward_pre_hook_handles
    chunk.disable_forward_pre_hook(param_sync=False)
    backward(chunk, 3)
    optimizer.step()
    assert not chunk.remove_forward_pre_hook_handles
    assert_same(chunk.parameters(), wanted)

    for member in optimizer.chained_optimizers:  # slime's --reset-optimizer-states
        assert member.optimizer.param_groups is optimizer.param_groups
        for value in next(iter(member.optimizer.state.values())).values():
            value.zero_()
    saved = optimizer.sharded_state_dict(chunk.module.sharded_state_dict())
    left = {part.key.split(".")[2] for part in saved["canzona"]["parts"].values() if part.data.any()}
    assert left == {"momentum_buffer", "fp32_param"} and saved["step"] == 0
