"""The plans and engines for one listing of tensors, and a step through them."""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import torch

from ... import _planning, _runtime
from ..._planner import Error
from .._describe.enums import DTYPE_CODES
from .._describe.manifest import in_stages
from .._describe.plan_match import check_shards, match_parameters, refuse
from .._describe.recipe import split_words
from .._describe.settings import Settings, planned_settings
from .._ranks import gpu
from .._ranks.engine import Engine, Transport
from .._ranks.ranks import Links, Ranks, StoreRanks
from .cohorts import Cohort, find_members, make_plan, sort_into_cohorts
from .listing import Listed, Listing
from .memory import Loans, Memory, States
from .replicas import GradientCheck
from .world import World


@dataclass(frozen=True)
class Options:
    """`Muon`'s keywords."""

    plan: _planning.Plan | None
    plan_options: Mapping[str, Any]
    master_weights: bool
    transport: Transport


@dataclass
class Part:
    """One cohort at work."""

    plan: _planning.Plan
    engine: Engine
    tensors: dict[int, Listed]  # by their index in the plan
    memory: Memory
    weight: float  # of its sum of squares, which other ranks may count too


def _loaded(
    plan: _planning.Plan, ranks: Ranks, cohort: Cohort, given: bool
) -> tuple[_runtime.RankPlan, dict[int, Listed]]:
    """Collective. Names every tensor on which the plan and the cohort disagree."""
    document, shards, failure = json.loads(plan.text), cohort.shards, None
    dtype = (
        torch.bfloat16 if any(t.parameter.dtype == torch.bfloat16 for t in cohort.tensors) else torch.float32
    )
    rank_plan = _runtime.RankPlan(plan.text, ranks.rank, ranks.size, DTYPE_CODES[dtype])
    by_name, tensors = {t.name: t for t in cohort.tensors}, {}
    try:
        shards = replace(shards, on_mesh=shards.on_mesh or "mesh" in document["topology"])
        if given:
            check_shards(document["topology"], shards, ranks.rank)
        parameters = {name: t.parameter for name, t in by_name.items()}
        by_id = {id(t.parameter): t for t in cohort.tensors}
        matched = match_parameters(parameters, cohort.entries(shards), document, rank_plan, str)
        tensors = {index: by_id[id(parameter)] for index, parameter in matched.items()}
        infos = ((t, rank_plan.tensor(index)) for index, t in tensors.items())
        wrong = [
            t.name
            for t, info in infos
            if (t.is_matrix, bool(t.parts)) != (info.is_matrix, info.has_elementwise_parts)
        ]
        refuse("the plan and the groups give these tensors different optimizers:", wrong)
    except Error as error:
        failure = f"rank {ranks.rank}: {error}" if ranks.size > 1 else str(error)
    ranks.raise_together(failure)
    return rank_plan, tensors


def _plan_of_pipeline(
    world: World, cohorts: list[Cohort], flags: Mapping[str, Any]
) -> Callable[[], _planning.Plan] | None:
    """Collective. Each stage runs a plan of its own. This makes the one of them all, which `plan=` takes."""
    mine = [
        (c.manifest() if world.stage.rank == 0 else None, c.topology())
        for c in cohorts[:1]
        if len(cohorts) == 1
    ]
    stages = [
        world.everyone.from_rank((world.everyone.members or []).index(s[0]), mine) for s in world.stages
    ]
    if not all(stages) or len({len(ranks) for ranks in world.stages}) > 1:
        return None
    topologies = [stage[0][1] for stage in stages]
    if any(topology != topologies[0] for topology in topologies):
        return None
    whole = in_stages([stage[0][0] for stage in stages])[0]
    return cache(partial(make_plan, whole, topologies[0] | {"pp": len(stages)}, flags))


class Binding:
    def __init__(
        self,
        listing: Listing,
        settings: list[Settings],
        world: World,
        options: Options,
        records: dict[int, Any],
        first: bool,
    ) -> None:
        """Collective over the stage, or over the world if it is the `first` or has a given plan."""
        self.listing, self._world, self._options = listing, world, options
        stage, cohorts, failure = world.stage, [], None
        try:
            cohorts = sort_into_cohorts(listing.tensors, records, options.plan is not None)
        except Error as error:
            failure = str(error)
        (world.everyone if first else stage).raise_together(failure)
        for cohort in cohorts:
            cohort.by_shard = "shards" in split_words(options.plan_options)
        find_members(cohorts, stage, options.plan is None)
        self._check = GradientCheck(
            stage, [pair for c in cohorts for pair in zip(c.tensors, c.twins, strict=True)]
        )
        groups = [(optimizer, given) for (_, optimizer), given in zip(listing.sources, settings, strict=True)]
        muon = next((given for optimizer, given in groups if optimizer == "muon"), {})
        device = stage.from_rank(0, gpu.planning_device(world.device))
        flags = {"device": device, "set": planned_settings("muon", muon), **options.plan_options}
        self.parts = [self._start(cohort, groups, flags) for cohort in cohorts]
        self.whole_plan = None
        if first and len(world.stages) > 1 and options.plan is None:
            self.whole_plan = _plan_of_pipeline(world, cohorts, flags)

    def _start(self, cohort: Cohort, groups: list[tuple[str, Settings]], flags: Mapping[str, Any]) -> Part:
        world, plan = self._world, self._options.plan
        ranks: StoreRanks
        if plan is not None:
            members = world.everyone.gather(cohort.members if world.stage.rank == 0 else [])
            ranks = world.everyone.some([rank for stage in members for rank in stage])
        else:
            me = (world.stage.members or [0])[world.stage.rank]
            ranks = world.stage.some([me] if cohort.alone else cohort.members)
            cap = {"micro_group_cap": cohort.default_cap(flags["device"])}
            plan = make_plan(cohort.manifest(), cohort.topology(), cap | dict(flags))
        rank_plan, tensors = _loaded(plan, ranks, cohort, self._options.plan is not None)
        links = (
            Links({}, [])
            if gpu.is_gpu(world.device)
            else Links.connect(ranks, rank_plan, world.device, self._options.transport.timeout)
        )
        group_of = {index: tensor.group for index, tensor in tensors.items()}
        of_parts = {index: tensor.part_group for index, tensor in tensors.items() if tensor.parts}
        engine = Engine(
            rank_plan,
            ranks,
            links,
            world.device,
            groups,
            group_of,
            self._options.transport,
            part_group_of=of_parts,
        )
        weight = 1 / len(cohort.members) if cohort.alone else 1.0
        return Part(plan, engine, tensors, Memory(engine(), tensors, self._options.master_weights), weight)

    def place(self, states: States, settings: list[Settings]) -> Loans:
        """Not collective, but for any sum that a gradient has left open."""
        loans = Loans(self._world.device)
        for part in self.parts:
            part.engine.follow(settings)
            part.memory.place(part.engine(), states, loans)
        return loans

    def step(self, loans: Loans, difference: torch.Tensor) -> torch.Tensor:
        """Collective over the world. Returns the gradients' sum of squares. Any `difference` skips the step."""
        device, failure = self._world.device, self._check.run()
        squares = torch.zeros(len(self.parts), dtype=torch.float64, device=device)
        for number, part in enumerate(self.parts):
            part.engine().measure(squares.data_ptr() + 8 * number)
            if part.weight != 1:
                squares[number] *= part.weight
        total = squares.sum().view(1).masked_fill_((difference != 0) | bool(failure), torch.nan)
        self._world.add_up(total)
        if failure:
            raise Error(failure)
        size = max((part.engine().borrowed_bytes() for part in self.parts), default=0)
        scratch = torch.empty(size, dtype=torch.uint8, device=device)
        for part in self.parts:
            part.engine().step_in_place(total.data_ptr(), scratch.data_ptr())
            part.memory.note_changes()
        loans.give_back()
        return total
