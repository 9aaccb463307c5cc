"""The public class. All scheduling and mathematics are in the C++ engine."""

import math
import warnings
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import chain
from typing import Any

import torch
import torch.distributed as dist
from torch import nn
from torch._C._distributed_c10d import _resolve_process_group
from torch._compile import _disable_dynamo

from ... import _planning
from ..._planner import Error
from ..._planning import PlanSource
from .._describe.enums import PARAMETER_DTYPES
from .._describe.model import Model, unwrap
from .._describe.recipe import Recipe, find_recipe, has_heads, split_words
from .._describe.settings import PAIR, Settings, complete, listed_groups, own, restored, spelt_out
from .._fields import empty_groups
from .._fields import saved as _saved
from .._ranks import gpu, lifetime
from .._ranks.engine import Transport
from .binding import Binding, Options
from .fields import has_fields, load_fields
from .groups import Rules, SharedRates, in_our_words, read_plan, without_kernel_choices
from .listing import Listing, refuse_flat
from .memory import Loans
from .patterns import matches
from .roll import Record, Roll
from .world import World


class _Group:
    """A process group, which a copy of the optimizer shares."""

    def __init__(self, group: Any) -> None:
        self.group: Any = _resolve_process_group(group) if isinstance(group, str) else group  # type: ignore[arg-type]

    def __reduce__(self) -> tuple[Any, ...]:
        return _Group, (self.group and self.group.group_name,)


def _digest_of(settings: list[Settings]) -> int:
    """Of the numbers that the host knows."""
    values = chain.from_iterable(group.values() for group in settings)
    known = [
        v
        for v in values
        if not isinstance(v, str) and not (isinstance(v, torch.Tensor) and gpu.is_gpu(v.device))
    ]
    return hash(tuple(map(float, known)))


def _require_model(recipe: Recipe, split: list[str]) -> None:
    """Without one, these would silently give another update."""
    if recipe.elementwise or (recipe.name and "heads" in split):
        raise Error(
            f'the recipe "{recipe.name}" needs the heads and parts that only modules show; pass model='
        )
    if "shards" in split:
        raise Error("the split by shards must tell TP's from FSDP2's, which only modules show; pass model=")


class Muon(torch.optim.Optimizer):
    """Muon on matrices and AdamW on the rest, for gradients that the trainer has reduced, as DDP and FSDP2 do.

    It takes the place of `torch.optim.Muon` or `AdamW`, and shares each step's work among the ranks, all of which
    must call `step`. Each group that is given becomes up to two in `param_groups`, one for each optimizer.

    Args:
        params: Parameters, `named_parameters()`, or groups of either. A group may be marked for AdamW or Muon with
            "optimizer", "algorithm", "kind" or "use_muon". Otherwise names and shapes decide.
        lr, weight_decay: For all tensors.
        momentum, nesterov, ns_coefficients, ns_steps, adjust_lr_fn: As in `torch.optim.Muon`.
        betas, eps: AdamW's.
        recipe: Such as "qwen3.8". It sets Muon's settings, the split and what gets AdamW. Other keywords win.
        adamw: Settings of AdamW that override those, such as {"lr": 3e-4}. With "rule": "lion", Lion takes its place.
        vocab_size: Tensors with so many rows are embeddings or heads, and get AdamW.
        model: Supplies names, heads, fused parts and stacks. It is only read.
        stacked: Whether tensors of three or more dimensions are stacks of matrices or convolutions, where nothing
            else says. A group may have this key too.
        master_weights: Keeps fp32 copies of bf16 parameters in the state.
        plan: A plan or its path. By default the tensors are planned at the first step, and when they change.
        plan_options: Keywords for `canzona.plan` in that case, such as {"split": "heads"}, or
            {"elementwise": ["*q_proj.weight[gate]"]}, which gives AdamW to a part of a fused tensor.
        process_group: The ranks that step together. By default, all.
        wire: The type of matrices in transit. By default, that of the iteration.
        timeout: Seconds to wait for another rank.
        foreach, fused: Accepted, with no effect.
        **settings: Muon's other settings, such as precision or normalize_rows.
    """

    _model: "weakref.ref[nn.Module] | None"

    def __init__(
        self,
        params: Iterable[Any],
        lr: float | torch.Tensor | None = None,
        weight_decay: float | None = None,
        momentum: float | None = None,
        nesterov: bool | None = None,
        ns_coefficients: Sequence[float] | None = None,
        eps: float | None = None,
        ns_steps: int | None = None,
        adjust_lr_fn: str | None = None,
        *,
        betas: Sequence[float] | None = None,
        recipe: str | None = None,
        adamw: Mapping[str, Any] | None = None,
        vocab_size: int | None = None,
        model: nn.Module | None = None,
        stacked: bool | None = None,
        master_weights: bool = True,
        plan: PlanSource | None = None,
        plan_options: Mapping[str, Any] | None = None,
        process_group: dist.ProcessGroup | None = None,
        wire: torch.dtype | None = None,
        timeout: float = 600.0,
        foreach: bool | None = None,
        fused: bool | None = None,
        **settings: Any,
    ) -> None:
        if isinstance(params, nn.Module | torch.Tensor):
            raise TypeError(
                "pass parameters or groups, such as model.named_parameters(); the model goes in model="
            )
        if plan is not None and plan_options:
            raise Error("plan_options are for planning here, so they cannot go with plan=")
        if wire is not None and wire not in PARAMETER_DTYPES:
            raise Error(f"wire is {wire}; it must be torch.float32 or torch.bfloat16")
        plan = plan if plan is None or isinstance(plan, _planning.Plan) else _planning.Plan.load(plan)
        flags = dict(plan_options or {})
        patterns = {key: flags.pop(key, None) or [] for key in ("matrix", "elementwise")}
        given: Settings = {"lr": lr, "weight_decay": weight_decay, "momentum": momentum, "nesterov": nesterov}
        given |= {"ns_coefficients": ns_coefficients, "ns_steps": ns_steps, "adjust_lr_fn": adjust_lr_fn}
        given = in_our_words({key: value for key, value in given.items() if value is not None})
        chosen = find_recipe(flags.get("recipe") or recipe)
        updates, parts, planned = read_plan(plan, chosen)
        if plan is None and chosen.name:
            flags |= {"recipe": chosen.name, "split": flags.get("split") or chosen.split}
        if plan is None and model is None:
            _require_model(chosen, split_words(flags))
        defaults = complete(
            "muon", planned | dict(flags.pop("set", {})) | given | without_kernel_choices(settings)
        )
        adamw = {key: value for key, value in (("betas", betas), ("eps", eps)) if value is not None} | dict(
            adamw or {}
        )
        listed = {key: [value] if isinstance(value, str) else [*value] for key, value in patterns.items()}
        adamw = spelt_out(without_kernel_choices(adamw))
        self._rules = Rules(
            adamw, vocab_size, stacked, listed, updates, parts=parts, recipe=flags.get("recipe")
        )
        self._rules.adamw_settings(defaults, {}, False)
        self._options = Options(plan, flags, master_weights, Transport(timeout, wire))
        self._group, self._roll = _Group(process_group), Roll()
        self._forget()
        self._model = weakref.ref(unwrap(model)) if model is not None else None
        groups = listed_groups(params)
        if model is None:
            self._rules.warn_of_bare_tensors(groups)
        if not any(group["params"] for group in groups):
            raise ValueError("optimizer got an empty parameter list")
        self._described = Model(model) if model is not None else None  # read once for all groups
        super().__init__(groups, defaults)
        self._described = None

    def _forget(self) -> None:
        """What a copy does not get."""
        self._model = None
        self._rates = SharedRates()
        self._world: World | None = None
        self._binding: Binding | None = None
        self._squares: torch.Tensor | None = None
        self._described = None

    def _read_model(self) -> Model | None:
        model = self._model() if self._model else None
        return self._described or (None if model is None else Model(model))

    def _split(self, group: Settings, number: int, model: Model | None) -> list[Settings]:
        (group,) = listed_groups([group])
        for parameter in group["params"]:
            if not isinstance(parameter, torch.Tensor):
                raise TypeError(f"an optimizer takes tensors, not {type(parameter).__name__}")
        names = self._roll.enrol(group, number, model)
        if model or any("param_names" in g for g in (group, *self.param_groups[:1])):
            group["param_names"] = names
        for name, parameter in zip(names, group["params"], strict=True):
            refuse_flat(name, parameter)
        if model:
            self._rules.learn(model, group["params"], names)
        pair = 1 + max((other.get(PAIR, 0) for other in self.param_groups), default=0)
        return self._rules.split(group, names, own("muon", self.defaults), pair)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Adds up to two groups. Do it on all ranks that hold the tensors, before the same step."""
        if isinstance(param_group["params"], set):
            raise TypeError(
                "the parameters of a group need the same order on all ranks, which a set does not have"
            )
        halves = self._split(param_group, len(self.param_groups), self._read_model())
        added = {id(p) for half in halves for p in half["params"]}
        if any(id(p) in added for group in self.param_groups for p in group["params"]):
            raise ValueError("some parameters appear in more than one parameter group")
        self._rates.part(halves)
        for half in halves:
            self._roll.add_places(half)
            self.param_groups.append(half)
        if PAIR in halves[-1] and not halves[-1]["params"]:
            empty_groups.warn_of_several(self.param_groups)

    def _judge(self, group: Settings, added: list[tuple[Record, torch.Tensor]], model: Model | None) -> None:
        """Tensors that the trainer has put into a group meet the rules that all others have."""
        names, params = [record.name for record, _ in added], [p for _, p in added]
        if model:
            self._rules.learn(model, params, names)
        if group["optimizer"] == "muon":
            unmarked = {key: value for key, value in group.items() if key != "optimizer"} | {"params": params}
            is_matrix = self._rules.find_matrices(unmarked, names)
            self._rules.require_known_stacks(unmarked, names, is_matrix)
            for (record, _), matrix in zip(added, is_matrix, strict=True):
                record.is_stray = not matrix

    def _listing(self) -> Listing:
        model = self._read_model()
        for number, group in [*enumerate(self.param_groups)][::-1]:
            if "optimizer" not in group:  # the trainer has put it there itself
                first, *rest = self._split(group, number, model)
                group.update(first)
                self.param_groups += rest
        records, new = self._roll.call(self.param_groups, model)
        for group, members in zip(self.param_groups, records, strict=True):
            if added := [
                (record, p) for record, p in zip(members, group["params"], strict=True) if record in new
            ]:
                self._judge(group, added, model)
        trained = (
            {id(tensor.parameter) for tensor in self._binding.listing.tensors} if self._binding else set()
        )
        return Listing(self.param_groups, records, self._rules, trained)

    def _require_patterns(self, listing: Listing, world: World) -> None:
        """Collective, since a pattern may match on another pipeline stage only."""
        patterns = [*chain(*self._rules.patterns.values())]
        found = {pattern for pattern in patterns if any(matches(t.name, pattern) for t in listing.tensors)}
        found |= {pattern for pattern in self._rules.used if pattern.endswith("]")}
        for pattern in sorted({*patterns} - world.everyone.union(found)):
            advice = ", or no part of one; model= shows the parts" if pattern.endswith("]") else ""
            raise Error(
                f'the pattern "{pattern}" in plan_options matches the name of no trained tensor{advice}'
            )

    def _require_heads(self, listing: Listing, world: World) -> None:
        """Collective, since they may be on another pipeline stage only."""
        if not self._rules.recipe or "heads" not in split_words(self._options.plan_options):
            return
        if not any(world.everyone.gather(any(has_heads(tensor.keys) for tensor in listing.tensors))):
            raise Error(
                f'the recipe "{self._rules.recipe}" splits heads, but the model shows none in the trained tensors; '
                'give another split, as in plan_options={"split": "qkv"}'
            )

    def _look(self) -> tuple[Listing, list[Settings], Loans | None]:
        """The tensors and their settings. They are placed too, unless they need a new plan."""
        binding = self._binding
        self._rates.follow()
        if binding and binding.listing.is_current(self.param_groups):
            settings = binding.listing.settings(self._rules, self.defaults)
            return binding.listing, settings, binding.place(self.state, settings)
        listing = self._listing()
        return listing, listing.settings(self._rules, self.defaults), None

    @contextmanager
    def _placed(self, in_step: bool = False) -> Iterator[tuple[Binding, Loans, torch.Tensor]]:
        """Plans if the tensors have changed, and shows the engines where they are.

        In a step all ranks first compare their groups, so that one's edit or failure leaves none waiting.
        """
        with lifetime.uninterrupted(), torch.no_grad():
            try:
                listing, settings, loans = self._look()
            except Exception:
                if self._world and in_step:
                    self._world.withdraw()
                raise
            with gpu.current(listing.device):
                first = self._world is None
                world = self._world = self._world or World(
                    self._group.group, listing, self._options.transport.timeout
                )
                world.device, difference = listing.device, torch.zeros(())
                if first:
                    self._require_patterns(listing, world)
                    self._require_heads(listing, world)
                if first or in_step:
                    difference = world.compare(
                        hash((listing.digest, not loans, _digest_of(settings))), not loans
                    )
                if not (self._binding and loans):
                    self._binding = None  # its communicators end before the next ones start
                    model = self._read_model()
                    if model is None:  # as in a copy
                        _require_model(Recipe(), split_words(self._options.plan_options))
                    self._binding = Binding(
                        listing, settings, world, self._options, model.fsdp if model else {}, first
                    )
                    loans = self._binding.place(self.state, settings)
                yield self._binding, loans, difference

    @_disable_dynamo
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """On all ranks: updates every parameter that has a gradient, unless any rank has inf or NaN in one."""
        with torch.enable_grad():
            loss = closure() if closure is not None else None
        with self._placed(in_step=True) as (binding, loans, difference):
            self._squares = binding.step(loans, difference)
        return loss

    @property
    def grad_norm(self) -> float:
        """The last step's gradient norm, over all ranks. On a GPU this waits for the step."""
        return 0.0 if self._squares is None else math.sqrt(float(self._squares))

    @property
    def skipped(self) -> bool:
        """Whether the last step met inf or NaN on any rank, and so changed nothing."""
        return not math.isfinite(self.grad_norm)

    @property
    def plan(self) -> _planning.Plan | None:
        """From the first step on: the plan of the main mesh."""
        if self._binding and self._binding.whole_plan:
            return self._binding.whole_plan()
        return self._binding.parts[0].plan if self._binding and self._binding.parts else self._options.plan

    def _load_fields(self, state_dict: dict[str, Any]) -> None:
        """Collective. From a whole state dict of `Optimizer`."""
        with self._placed() as (binding, loans, _):
            trained = {id(tensor.parameter): tensor.name for tensor in binding.listing.tensors}
            groups = [g for g in self.param_groups if any(id(p) in trained for p in g["params"]) or PAIR in g]
            layout = [
                (g["optimizer"], [trained[id(p)] for p in g["params"] if id(p) in trained]) for g in groups
            ]
            saved = _saved.match(state_dict, layout, lambda: layout, "")
            load_fields(binding, self.state, saved.state, saved.fresh, loans)
        for group, theirs in zip(groups, saved.groups, strict=True):
            group.update(restored(group, theirs))
        for message in saved.warnings:
            warnings.warn(message, RuntimeWarning, stacklevel=3)

    def state_dict(self) -> dict[str, Any]:
        state_dict = super().state_dict()
        if any(PAIR in group and not group["params"] for group in self.param_groups):
            empty_groups.add_copies(state_dict["param_groups"])
        return state_dict

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Also takes a state of `torch.optim.Muon`, and on all ranks a whole one of `Optimizer`."""
        state_dict = empty_groups.without_copies(state_dict)
        if has_fields(state_dict):
            return self._load_fields(state_dict)
        before, saved, final = self.param_groups, state_dict["param_groups"], []
        rules = [group.get("optimizer", "adamw" if "betas" in group else "muon") for group in saved]
        if rules != (ours := [group.get("optimizer") for group in before]):
            raise ValueError(
                f"the saved groups are for {rules}, and this optimizer's for {ours}. To load a state of "
                'torch.optim.Muon, mark the groups "optimizer": "muon"'
            )
        # The first runs after the trainer's own hooks, and the second before them.
        with (
            self.register_load_state_dict_pre_hook(lambda _, loaded: final.append(loaded)),
            self.register_load_state_dict_post_hook(
                lambda _: self._after_load(final[0], before), prepend=True
            ),
        ):
            return super().load_state_dict(state_dict)

    def _after_load(self, saved: dict[str, Any], before: list[Settings]) -> None:
        """PyTorch has rounded the state to each parameter's type, and has dropped the settings that were not saved."""
        keys = chain(*(group["params"] for group in saved["param_groups"]))
        for key, p in zip(keys, chain(*(group["params"] for group in self.param_groups)), strict=True):
            for field, value in saved["state"].get(key, {}).items():
                if isinstance(value, torch.Tensor) and value.is_floating_point():
                    self.state[p][field] = value.to(p.device, torch.float32)
        for ours, group in zip(before, self.param_groups, strict=True):
            # A group of ours leaves out some settings while they have their defaults.
            kept = {} if "optimizer" in group else ours
            group.pop(PAIR, None)
            loaded = (
                kept | in_our_words(group) | {key: ours[key] for key in ("param_names", PAIR) if key in ours}
            )
            group.clear()
            group.update(loaded)

    def __getstate__(self) -> dict[str, Any]:
        kept = {name: getattr(self, name) for name in ("_rules", "_options", "_group", "_roll")}
        return super().__getstate__() | kept

    def __setstate__(self, state: dict[str, Any]) -> None:
        if not hasattr(self, "_rules"):  # load_state_dict comes here too
            self._forget()
        super().__setstate__(state)
