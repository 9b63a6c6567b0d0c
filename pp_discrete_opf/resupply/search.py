"""The topologies that supply most after one outage, each with the fewest operations.

Each round, the batched power flow solves the most promising steps, and their own steps join the
waiting ones. So estimates only set the order, and a small grid is searched through.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import chain, compress, islice

import numpy as np

from pp_discrete_opf.clock import Clock
from pp_discrete_opf.grid.problem import Problem, State
from pp_discrete_opf.grid.switches import PRESENT, Topology
from pp_discrete_opf.powerflow.readings import Reading
from pp_discrete_opf.powerflow.stacks import solve_flows
from pp_discrete_opf.resupply.rules import ResupplyRules
from pp_discrete_opf.resupply.steps import Step, Steps, Unserved
from pp_discrete_opf.scenario.scenario import Scenario
from pp_discrete_opf.security.check import OutageCheck

_NODES_PER_ROUND = 1500  # up to here, a round's power flows cost about as much as one runpp
_FEWEST_PER_ROUND = 8  # topologies, so that a large grid too tries more than the best estimate
_IDLE_ROUNDS = 3  # making room in a feeder takes up to two steps that gain nothing by themselves


class PlanSearch:
    """With all setpoints as they are.

    Attributes:
        plans: The topologies that keep all limits, each better than the one before.
        steps: All that were solved or estimated.
        in_the_way: By solved topology that violates limits, the worst; None without a solution.
    """

    def __init__(
        self, check: OutageCheck, problem: Problem, state: State, rules: ResupplyRules, steps: Steps
    ) -> None:
        self._check, self._problem, self._rules, self._steps = check, problem, rules, steps
        self._cases = check.cases.at("nminus1")
        self._state = self._cases.state_by_point(state)
        self._size = max(_FEWEST_PER_ROUND, _NODES_PER_ROUND // problem.network.node_count)
        present = rules.layouts([PRESENT])
        self.lost_mw = steps.paths.unserved(present.nodes[0] >= 0)
        self.least_mw = steps.paths.least_mw
        self._is_reached = present.nodes[0] >= 0  # by any topology so far
        self.plans: list[Step] = []
        self.steps: dict[Topology, Step] = {}
        self.in_the_way: dict[Topology, Reading | None] = {}
        self._waiting: dict[Topology, Step] = {}
        self._fewest_operations: dict[bytes, int] = {}  # by circuit that was solved

    @property
    def best(self) -> tuple[Unserved, int]:
        return _rank(self.plans[-1]) if self.plans else (self.lost_mw, 0)

    @property
    def is_capped(self) -> bool:
        return self._rules.most_operations < np.inf

    def beyond_reach(self) -> list[Step]:
        """The allowed topologies that would supply more than the best plan, the most first."""
        better = [step for step in self.steps.values() if step.unserved_mw < self.best[0]]
        if not better:
            return []
        layouts = self._rules.layouts([step.topology for step in better])
        steps = (
            step._replace(unserved_mw=self._steps.paths.unserved(nodes >= 0))
            for step, nodes in compress(
                zip(better, layouts.nodes, strict=True), self._rules.allow(layouts)
            )
        )
        return sorted((step for step in steps if step.unserved_mw < self.best[0]), key=_rank)

    def run(self, clock: Clock) -> None:
        batch, idle_rounds = [PRESENT], 0
        while batch and idle_rounds <= _IDLE_ROUNDS:
            clock.remaining_s()
            progress = self.best, self._is_reached.sum()
            self._solve(batch)
            idle_rounds = idle_rounds + 1 if (self.best, self._is_reached.sum()) == progress else 0
            batch = list(islice(self._allowed(self._most_promising()), self._size))

    def _solve(self, topologies: list[Topology]) -> None:
        scenarios = [Scenario(self._rules.failed, topology) for topology in topologies]
        flows = solve_flows(self._cases, scenarios, self._problem, self._state)
        measured, layouts = self._check.columns.of_flows(flows), self._rules.layouts(topologies)
        self._is_reached |= (layouts.nodes >= 0).any(axis=0)
        measured.values[flows.joins_setpoints] = np.nan
        is_feasible = (self._check.lasting.worst_excess(measured) <= 1).tolist()
        for row, topology in enumerate(topologies):
            step = Step(topology, self._steps.paths.unserved(layouts.nodes[row] >= 0), 0.0)
            self.steps[topology] = step
            if not is_feasible[row]:
                self.in_the_way[topology] = self._check.lasting.tightest(measured.row(row))
            elif _rank(step) < self.best:
                self.plans.append(step)
        if self.best <= (self.least_mw, 1):
            self._waiting.clear()
            return
        for row, topology in enumerate(topologies):
            if is_feasible[row] and len(topology) >= self._rules.most_operations:
                continue
            layout = layouts.take(slice(row, row + 1))
            itself, *others = self._steps.around(topology, layout, flows, row, is_feasible[row])
            self.steps[topology] = itself
            for step in others:
                is_new = step.topology not in self.steps
                if is_new and len(step.topology) <= self._rules.most_operations:
                    self.steps[step.topology] = self._waiting[step.topology] = step

    def _most_promising(self) -> Iterator[Topology]:
        """Some that come nearest to keeping the limits, then those that may supply most."""
        best = self.best
        self._waiting = {
            topology: step
            for topology, step in self._waiting.items()
            if ((self.least_mw, len(topology)) if step.adds_supply else _rank(step)) < best
        }
        waiting = sorted(self._waiting.values(), key=_potential)
        if len(waiting) > self._size:
            most = self._rules.most_operations
            waiting = [step for step in waiting if len(step.topology) < most or not step.excess_mw]
        # One per load, so that estimates which just miss cannot hold the search up.
        nearest: dict[Unserved, Step] = {}
        for step in sorted(waiting, key=lambda step: (step.excess_mw, _rank(step))):
            nearest.setdefault(step.unserved_mw, step)
        steps = chain(islice(nearest.values(), self._size // 2), waiting)
        return iter(dict.fromkeys(step.topology for step in steps))

    def _allowed(self, topologies: Iterable[Topology]) -> Iterator[Topology]:
        """Those that keep the rules, and are no longer way to a circuit that was solved."""
        topologies = iter(topologies)
        while batch := list(islice(topologies, self._size)):
            layouts = self._rules.layouts(batch)
            # A bus without any branch or unit changes no circuit, but may lead on to one.
            buses = (layouts.nodes >= 0) & self._rules.wiring.has_bus
            circuits = map(bytes.__add__, self._rules.wiring.signatures(layouts), map(bytes, buses))
            for topology, circuit, is_allowed in zip(
                batch, circuits, self._rules.allow(layouts), strict=True
            ):
                del self._waiting[topology]
                if is_allowed and len(topology) < self._fewest_operations.get(circuit, np.inf):
                    self._fewest_operations[circuit] = len(topology)
                    yield topology
                else:
                    del self.steps[topology]


def _rank(step: Step) -> tuple[Unserved, int]:
    return step.unserved_mw, len(step.topology)


def _potential(step: Step) -> tuple[float, ...]:
    *first_mw, last_mw = step.unserved_mw
    return *first_mw, last_mw + step.excess_mw, len(step.topology)
