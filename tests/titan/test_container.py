"""The container's mathematics, gradients, groups and refusals, under torchtitan's own Trainer."""

from functools import partial

import pytest

pytest.importorskip("torchtitan", reason="torchtitan needs Python 3.11")

import torch

from titan import on_cpu
from titan.runs import ADAMW, MUON, difference, make_trainer, on_mesh, train

# isort: split
from torchtitan.components import optimizer as stock
from torchtitan.components.optimizer import ParamGroupConfig
from torchtitan.distributed.activation_checkpoint import FullAC

import canzona
from canzona.torchtitan import OptimizersContainer


class PlainMuon(torch.optim.Optimizer):
    def __init__(self, groups):
        super().__init__(groups, {})

    @torch.no_grad()
    def step(self):
        for group in self.param_groups:
            for p in group["params"]:
                weight, grad = p.to_local(), p.grad.to_local()
                momentum = self.state[p].setdefault("momentum", torch.zeros_like(grad)).lerp_(grad, 0.05)
                x = grad.lerp(momentum, 0.95).double()
                x /= x.norm()
                for _ in range(5):
                    gram = x @ x.T
                    x = 3.4445 * x + (-4.775 * gram + 2.0315 * gram @ gram) @ x
                weight.mul_(1 - group["lr"] * group["weight_decay"])
                weight.sub_(group["lr"] * max(1, p.shape[0] / p.shape[1]) ** 0.5 * x)


def group(pattern, name, **settings):
    return ParamGroupConfig(pattern=pattern, optimizer_name=name, optimizer_kwargs=settings)


def without_canzona(config):
    factories = {"AdamW": torch.optim.AdamW, "Muon": PlainMuon}
    stock.OptimizersContainer._resolve_optimizer_factory = staticmethod(factories.get)
    groups = [group("norm|embeddings|lm_head", "AdamW", **ADAMW, weight_decay=0.1), group("", "Muon", **MUON)]
    config.optimizer = stock.OptimizersContainer.Config(param_groups=groups, implementation="for-loop")


def test_wqkv_trains_as_three_matrices_do_under_torchtitans_own_container():
    def unsplit(config):
        config.optimizer.plan_options = {"split": "none"}

    expected = train({}, partial(on_cpu.llama, fuse_qkv=False), without_canzona)[0]
    assert difference(train({}), expected) < 1e-4
    assert difference(train({}, change=unsplit), expected) > 0.1


def test_a_recipe_and_a_part_with_adamw_resume_on_another_mesh(tmp_path):
    """The pattern's group has only matrices, and a schedule changes the learning rate of their parts."""

    def with_recipe(config):
        config.optimizer.recipe = "moonlight"
        config.optimizer.plan_options = {"elementwise": ["*wqkv.weight[v]"]}
        config.optimizer.param_groups = [group("wqkv", "Muon")]

    def spelt_out(config):
        config.optimizer.settings["scale"] = "match_rms_adamw"
        config.optimizer.param_groups = [group(r"\.wv\.", "AdamW")]

    expected = train({}, partial(on_cpu.llama, fuse_qkv=False), spelt_out)[0]
    assert difference(train({"tp": 2}, change=with_recipe, checkpoints=tmp_path), expected) < 1e-4
    assert difference(train({}, change=with_recipe, checkpoints=tmp_path, resume=True), expected) < 1e-4


def test_adamuon_runs_in_the_optimizer_that_has_it(tmp_path):
    def adamuon(config):
        config.optimizer.settings |= {"normalize_elements": True}
        config.training.steps = 1

    def keys():
        trainer = make_trainer({}, tmp_path, change=adamuon)
        trainer.train()
        return [*trainer.optimizers.state_dict()]

    assert any(key.endswith("wqkv.weight.q/mean_square") for key in on_mesh({}, keys)[0])


def test_gradients_last_when_cuda_graphs_are_on():
    """A graph writes to the tensors that it has captured, and runs no hook. So does this one, from its second call."""

    def like_a_graph(forward_backward):
        parameters, captured = [*forward_backward.__self__.model_parts[0].parameters()], []

        def replay(*inputs):
            if not captured:
                loss = forward_backward(*inputs)
                captured.extend(p.grad for p in parameters)
                return loss
            for p, grad in zip(parameters, captured, strict=True):
                assert p.grad is grad and not grad.to_local().any()
                p.grad = None
            loss = forward_backward(*inputs)
            for p, grad in zip(parameters, captured, strict=True):
                grad.to_local().detach().numpy()[:] += p.grad.to_local().numpy()
                p.grad = grad
            return loss

        return replay

    def with_graphs(config):
        on_cpu.trainer.wrap_with_cuda_graph = like_a_graph
        config.training.disable_cuda_graphs = False

    assert difference(train({"fsdp": 2}, change=with_graphs), train({})[0]) < 1e-4


def test_groups_match_full_names_on_any_stage(tmp_path):
    def with_groups(config):
        config.activation_checkpoint = FullAC.Config()  # which wraps each layer
        config.optimizer.param_groups = [
            group("^tok_embeddings", "AdamW", lr=0.25, fused=True),
            group(r"^layers\.1\.attention\.wo", "AdamW"),
            group(r"^layers\.1\.(feed_forward|ffn_norm)", "Muon", lr=0.5, weight_decay=0),
        ]

    def body():
        trainer = make_trainer({"pp": 2}, tmp_path, change=with_groups)
        return {
            name: (group["optimizer"], group["initial_lr"], group["weight_decay"])
            for group in trainer.optimizers.optimizers[0].param_groups
            for name in group["param_names"]
        }

    first, last = on_mesh({"pp": 2}, body)
    assert first["tok_embeddings.weight"] == ("adamw", 0.25, 0.1)
    assert first["layers.0.feed_forward.w1.weight"] == ("muon", 0.02, 0.1)
    assert last["layers.1.attention.wo.weight"] == last["lm_head.weight"] == ("adamw", 0.05, 0.1)
    assert last["layers.1.feed_forward.w1.weight"] == ("muon", 0.5, 0)
    assert last["layers.1.ffn_norm.weight"] == ("adamw", 0.05, 0)


def test_hooks_run_once_though_a_stock_container_exists():
    def body():
        stock.default_adamw().build(model_parts=[torch.nn.Linear(4, 4)])
        model, calls = torch.nn.Linear(4, 4), []
        container = OptimizersContainer.Config().build(model_parts=[model])
        container.register_step_pre_hook(lambda *_: calls.append(1))
        model(torch.ones(4)).sum().backward()
        container.step()
        assert len(calls) == 1

    on_mesh({}, body)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"implementation": "fused_opt_states_bf16"}, "optimizer.implementation"),
        ({"optimizer_factory_kwargs_by_name": {"AdamW": {}}}, "optimizer.optimizer_factory_kwargs_by_name"),
        ({"name": "lion"}, "optimizer.name.*lion"),
        ({"wire": "float16"}, "optimizer.wire.*float16"),
        ({"settings": {"max_grad_norm": 1}}, "optimizer.settings.*max_grad_norm"),
        ({"adamw": {"amsgrad": True}}, "optimizer.adamw.*amsgrad"),
        ({"param_groups": [group("", "Adam")]}, r'param_groups\[0\].*"Adam"'),
        ({"param_groups": [group("", "SOAP")]}, r'param_groups\[0\].*"SOAP"'),
        ({"param_groups": [group("", "AdamW", maximize=True)]}, r"param_groups\[0\].*maximize"),
        ({"param_groups": [group("", "Muon"), group("bias", "AdamW")]}, r'param_groups\[1\].*"bias"'),
    ],
)
def test_an_option_is_refused_by_name(options, message):
    with pytest.raises(canzona.Error, match=message):
        OptimizersContainer.Config(**options).build(model_parts=[torch.nn.Linear(4, 4)])


class Wrapped(torch.Tensor):
    pass


@pytest.mark.parametrize(
    ("name", "tensor", "message"),
    [
        ("w13", torch.zeros(4, 2, 4), "fused_swiglu"),
        ("weight", torch.zeros(4, 4).as_subclass(Wrapped), "Wrapped.*enable_fsdp_float8_all_gather"),
    ],
)
def test_a_parameter_is_refused_by_name(name, tensor, message):
    model = torch.nn.ModuleDict({"block": torch.nn.ParameterDict({name: torch.nn.Parameter(tensor)})})
    with pytest.raises(canzona.Error, match=f"block.{name}.*{message}"):
        OptimizersContainer.Config().build(model_parts=[model])


def test_cpu_offload_is_refused_for_shampoo(tmp_path):
    def offloaded(config):
        torch.Tensor.pin_memory = lambda tensor: tensor  # it needs a GPU
        config.training.enable_cpu_offload = True
        config.optimizer.name, config.optimizer.settings = "shampoo", {}

    def body():
        with pytest.raises(canzona.Error, match=r"training\.enable_cpu_offload"):
            make_trainer({}, tmp_path, change=offloaded)

    on_mesh({}, body)


def test_a_given_plan_is_followed_and_checked(tmp_path):
    path = tmp_path / "plan.json"

    def with_plan(config):
        config.optimizer.plan = str(path)

    def save_plan():
        make_trainer({"pp": 2}, tmp_path).optimizers.optimizers[0].plan.save(path)

    def on_another_mesh():
        with pytest.raises(canzona.Error, match="the plan"):
            make_trainer({"fsdp": 2}, tmp_path, change=with_plan)

    on_mesh({"pp": 2}, save_plan)
    assert difference(train({"pp": 2}, change=with_plan), train({})[0]) < 1e-4
    on_mesh({"fsdp": 2}, on_another_mesh)


def test_a_muon_group_leaves_adamws_rate_alone_on_a_stage_without_matrices():
    def grouped(config):
        config.optimizer.param_groups = [group(".*", "Muon", lr=0.01)]

    stages = [["tok_embeddings", "layers.0", "layers.1"], ["norm", "lm_head"]]
    piped = train({"pp": 2, "module_fqns_per_model_part": stages}, change=grouped)
    assert difference(piped, train({}, change=grouped)[0]) < 1e-4
