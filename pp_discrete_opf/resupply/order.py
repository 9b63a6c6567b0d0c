"""An order in which a plan can be carried out."""

from __future__ import annotations

import math

from pp_discrete_opf.clock import Clock
from pp_discrete_opf.grid.problem import Problem, State
from pp_discrete_opf.powerflow.stacks import solve_flows
from pp_discrete_opf.resupply.rules import ResupplyRules
from pp_discrete_opf.security.actions import Action
from pp_discrete_opf.security.check import OutageCheck

_SETPOINTS = -1  # among the operations, the move of all units and taps


class Ordering:
    """Takes the first next step that keeps the limits, by the batched power flow."""

    def __init__(
        self, check: OutageCheck, at: int, problem: Problem, rules: ResupplyRules, before: State
    ) -> None:
        self._check, self._outage, self._problem = check, check.outages[at], problem
        self._rules, self._before = rules, before

    def of(self, action: Action, clock: Clock) -> tuple[Action, bool]:
        """The action in that order, and whether every step keeps the limits."""
        has_setpoints = action.state is not self._before
        waiting = [*[_SETPOINTS] * has_setpoints, *sorted(action.operations)]
        made: list[int] = []
        is_safe = True
        while len(waiting) > 1:
            excesses = {}
            for step in self._by_preference(made, waiting):
                clock.remaining_s()
                excesses[step] = self._excess([*made, step], action.state)
                if excesses[step] <= 1:
                    break
            made.append(min(excesses, key=excesses.__getitem__))
            waiting.remove(made[-1])
            is_safe &= excesses[made[-1]] <= 1
        made += waiting
        operations = tuple(step for step in made if step != _SETPOINTS)
        setpoints_at = made.index(_SETPOINTS) if has_setpoints else None
        return Action(action.state, operations, setpoints_at), is_safe

    def _by_preference(self, made: list[int], waiting: list[int]) -> list[int]:
        """Dead parts are split and room is made before any is picked up, and no bus is dropped."""
        wiring = self._rules.wiring
        topologies = [frozenset(made), *(frozenset([*made, step]) for step in waiting)]
        layouts = self._rules.layouts([topology - {_SETPOINTS} for topology in topologies])
        before, *after = (layouts.nodes >= 0) & wiring.has_bus
        ranks = {}
        for step, is_supplied in zip(waiting, after, strict=True):
            closes = step != _SETPOINTS and not all(wiring.operations[step].is_closed)
            ranks[step] = (before & ~is_supplied).any(), closes, (is_supplied & ~before).any()
        return sorted(waiting, key=ranks.__getitem__)

    def _excess(self, made: list[int], after: State) -> float:
        check, state = self._check, after if _SETPOINTS in made else self._before
        cases, scenario = (
            check.cases.at("nminus1"),
            self._outage.scenario(frozenset(made) - {_SETPOINTS}),
        )
        flows = solve_flows(cases, [scenario], self._problem, cases.state_by_point(state))
        if flows.joins_setpoints[0]:
            return math.inf
        monitor = check.temporary or check.lasting
        return float(monitor.worst_excess(check.columns.of_flows(flows))[0])
