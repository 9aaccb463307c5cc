"""What Transformer Engine and CUDA graphs do to a wrapper and an optimizer, written after their source, for a CPU.

Those for linear layers need TP 1.
"""

from contextlib import contextmanager
from functools import partial
from types import SimpleNamespace

import torch
from megatron.core import fp8_utils
from megatron.core.transformer import cuda_graphs
from torch.nn.functional import linear
from torch.utils._pytree import tree_map_only


def _linears(model):
    return [
        m for name, m in model.named_modules() if name.endswith(("linear_qkv", "linear_fc1", "linear_fc2"))
    ]


class _WithoutWeightGradient(torch.autograd.Function):
    @staticmethod
    def forward(ctx, inputs, weight, store):
        ctx.kept = inputs, weight, store
        return linear(inputs, weight)

    @staticmethod
    def backward(ctx, gradient):
        inputs, weight, store = ctx.kept
        store.append((inputs.detach(), gradient))
        return gradient @ weight, None, None


def delay_weight_gradients(model):
    """Returns the layers whose `backward_dw` must follow each backward pass."""

    def forward(module, store, inputs):
        return _WithoutWeightGradient.apply(inputs, module.weight, store), None

    def backward_dw(module, store, hooks):
        inputs, gradient = store.pop(0)
        module.weight.grad = gradient.flatten(0, -2).t() @ inputs.flatten(0, -2)
        for hook in hooks:
            hook()

    for module in _linears(model):
        store, hooks = [], []
        module.weight.skip_backward_post_hook = True
        module.forward, module.backward_dw = (
            partial(forward, module, store),
            partial(backward_dw, module, store, hooks),
        )
        module.register_wgrad_accumulation_and_reduce_hooks = hooks.append
    return _linears(model)


def _in_fp8(values):
    """With a scale for each row."""
    scales = values.float().abs().amax(dim=1, keepdim=True) / 448
    return (values.float() / scales).to(torch.float8_e4m3fn), scales


def _from_fp8(codes, scales):
    return (codes.float() * scales).bfloat16()


class Quantized(torch.Tensor):
    """Says that it is bf16, and has no memory of that type. A copy into it quantises, and all else dequantises."""

    __torch_function__ = torch._C._disabled_torch_function_impl
    _quantizer = SimpleNamespace(update_quantized=lambda values, weight: weight.copy_(values))

    def __new__(cls, codes, scales):
        made = torch.Tensor._make_wrapper_subclass(cls, codes.shape, dtype=torch.bfloat16)
        made.codes, made.scales = codes, scales
        return made

    def dequantize(self):
        return _from_fp8(self.codes, self.scales)

    @classmethod
    def __torch_dispatch__(cls, function, types, arguments, keywords=None):
        first = arguments[0]
        if function is torch.ops.aten.detach.default:
            return cls(first.codes, first.scales)
        plain = tree_map_only(cls, cls.dequantize, arguments)
        if function is torch.ops.aten.copy_.default and isinstance(first, cls):
            for kept, new in zip((first.codes, first.scales), _in_fp8(plain[1]), strict=True):
                kept.copy_(new)
            return first
        return function(*plain, **keywords or {})


class _AsQuantized(torch.autograd.Function):
    @staticmethod
    def forward(ctx, weight):
        return weight.dequantize() if isinstance(weight, Quantized) else _from_fp8(*_in_fp8(weight))

    @staticmethod
    def backward(ctx, gradient):
        return gradient


def quantize(model, primary=True):
    """Products then use fp8 weights. `primary` keeps no others, as under fp8_param_gather."""
    fp8_utils.FP8_TENSOR_CLASS = fp8_utils.Float8BlockwiseQTensor = Quantized
    fp8_utils.HAVE_TE_FP8_TENSOR_CLASS = fp8_utils.HAVE_TE_BLOCKWISE_FP8TENSOR = True
    fp8_utils.is_te_min_version = lambda *_: True

    def forward(module, inputs):
        return linear(inputs, _AsQuantized.apply(module.weight)), None

    for module in _linears(model):
        module.forward = partial(forward, module)
        if primary:
            old = module.weight
            module.weight = weight = torch.nn.Parameter(Quantized(*_in_fp8(old.detach())))
            first = {"values": old.detach()}
            weight.get_high_precision_init_val = partial(first.get, "values")
            weight.clear_high_precision_init_val = first.clear
            vars(weight).update(vars(old))


@contextmanager
def _capturing():
    cuda_graphs._set_capture_start()
    try:
        yield
    finally:
        cuda_graphs._set_capture_end()


class _Replay(torch.autograd.Function):
    """Runs a layer with no hook taking effect, and adds to main_grad behind autograd's back."""

    @staticmethod
    def forward(ctx, run, is_local, inputs, *parameters):
        with torch.enable_grad(), _capturing():
            ctx.sources = (inputs.detach().requires_grad_(), *parameters)
            ctx.outputs, ctx.is_local = run(ctx.sources[0]), is_local
        return ctx.outputs.detach()

    @staticmethod
    def backward(ctx, gradient):
        first, *others = torch.autograd.grad(ctx.outputs, ctx.sources, gradient)
        returned = []
        for parameter, found in zip(ctx.sources[1:], others, strict=True):
            if ctx.is_local:
                parameter.main_grad.data.add_(found)
                parameter.grad_added_to_main_grad, found = True, None
            elif parameter.ndim == 2:  # the kernel of the capture, with its dummy gradient
                parameter.main_grad.data.add_(found)
                found = torch.full_like(found, torch.nan)
            returned.append(found)
        return None, None, first, *returned


def capture(chunk):
    """Leaves behind what a capture of the layers does, and from then on replays them."""
    is_local = chunk.config.cuda_graph_impl == "local"

    def replay(layer, plain, hooks, hidden_states, **keywords):
        for module in layer.modules():
            if is_local:
                cuda_graphs.CudaGraphManager.call_ddp_preforward_hook(None, module)
            else:
                hooks(module)

        def run(inputs):
            return plain(inputs, **keywords)[0]

        return _Replay.apply(run, is_local, hidden_states, *layer.parameters()), None

    for layer in chunk.module.decoder.layers:
        for weight in (p for p in layer.parameters() if p.ndim == 2 and not is_local):
            weight.main_grad.data.fill_(1)
            weight.grad_added_to_main_grad = True
        layer.forward = partial(replay, layer, layer.forward, chunk._make_forward_pre_hook())
