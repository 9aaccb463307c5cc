"""Layers that are captured, quantised or late with their gradients, each against the same run without that."""

from types import SimpleNamespace

import on_cpu
import pytest
import stand_ins
import torch
from forks import on_ranks
from megatron.core.distributed import DistributedDataParallelConfig, finalize_model_grads
from small_gpt import OVERLAP, assert_same, backward, gpt, load, loss, optimizer_for, save, start, train, wrap

import canzona.megatron

ROUNDING = 2e-5  # of weights that have moved by 1e-2
TAME = {"adam_eps": 1e-4}


def marks_early(optimizer):
    """Whether reductions have begun before finish_grad_sync."""
    return len(optimizer._gradients._marked) == len(optimizer.get_parameters())


@on_ranks(2)
def test_delayed_weight_gradients():
    start()
    chunk = wrap(gpt())
    expected = train(chunk, optimizer_for(chunk, TAME), range(3))
    model = gpt()
    late = stand_ins.delay_weight_gradients(model)
    chunk = wrap(model, **OVERLAP, delay_wgrad_compute=True)
    optimizer = optimizer_for(chunk, TAME)

    def micro_batch(seed):
        (loss(chunk, seed) / 2).backward()
        for linear in late:
            linear.backward_dw()

    for step in range(3):
        chunk.zero_grad_buffer()
        with chunk.no_sync():
            micro_batch(seed := 100 * step + 2 * torch.distributed.get_rank())
        micro_batch(seed + 1)
        assert marks_early(optimizer) == (step > 0)
        finalize_model_grads([chunk])
        optimizer.step()
    assert_same(train(chunk, optimizer, []), expected, ROUNDING)


@on_ranks(2)
def test_replayed_layers():
    start()
    chunk = wrap(gpt())
    expected = train(chunk, optimizer_for(chunk, TAME), range(4))
    for kind in ("local", "transformer_engine"):
        model, ddp_config = gpt(), DistributedDataParallelConfig(**OVERLAP)
        config = on_cpu.changed(model.config, cuda_graph_impl=kind)
        chunk = canzona.megatron.DistributedDataParallel(config, ddp_config, model)
        optimizer = optimizer_for(chunk, TAME)
        train(chunk, optimizer, [0])
        stand_ins.capture(chunk)
        for step in (1, 2, 3):
            backward(chunk, step)
            assert marks_early(optimizer)
            finalize_model_grads([chunk])
            assert optimizer.step()[0]
        assert_same(train(chunk, optimizer, []), expected, ROUNDING)


@on_ranks(1)
def test_gradients_that_no_hook_has_sent_await_their_replay_too():
    start()
    chunk, awaited = wrap(gpt()), []
    optimizer = optimizer_for(chunk)
    torch.cuda.current_stream = lambda *_: SimpleNamespace(wait_event=awaited.append)
    backward(chunk, 0)
    for parameter in optimizer.get_parameters():
        parameter._cudagraph_wgrad_ready_event = "replayed"
    chunk.finish_grad_sync()
    assert awaited == ["replayed"]


@pytest.mark.filterwarnings("ignore:torch.distributed is")
@on_ranks(2)
def test_quantised_weights_train_as_bf16_ones_that_are_quantised_for_each_product(tmp_path):
    start()

    def make(primary, **options):
        model = gpt(bf16=True)
        stand_ins.quantize(model, primary)
        chunk = wrap(model, fp8_param_gather=primary, **options)
        return chunk, optimizer_for(chunk)

    def weights(optimizer):
        return [slot.data.clone() for slot in optimizer._slots]

    chunk, optimizer = make(False, bucket_size=3000)
    train(chunk, optimizer, range(4))
    expected = weights(optimizer)
    for options in ({"bucket_size": 3000}, OVERLAP):
        chunk, optimizer = make(True, **options)
        train(chunk, optimizer, [0, 1])
        save(chunk, optimizer, tmp_path)
        train(chunk, optimizer, [2, 3])
        assert_same(weights(optimizer), expected)
    weight = chunk.module.module.decoder.layers[0].mlp.linear_fc1.weight
    assert isinstance(weight, stand_ins.Quantized) and weight.get_high_precision_init_val() is None

    load(chunk, optimizer, tmp_path)
    train(chunk, optimizer, [2, 3])
    assert_same(weights(optimizer), expected)

    weight.data.copy_(torch.ones(weight.shape))
    optimizer.reload_model_params()
    train(chunk, optimizer, [4])
    assert weight.detach().dequantize().min() > 0.9
