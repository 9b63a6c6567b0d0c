"""The least curative action after an outage: powers, positions and switches."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pp_discrete_opf.arrays import Bools, Floats
from pp_discrete_opf.clock import Clock
from pp_discrete_opf.grid.case import Case
from pp_discrete_opf.grid.problem import Problem, State
from pp_discrete_opf.grid.setpoints import cleaned
from pp_discrete_opf.grid.switches import PRESENT, Topology
from pp_discrete_opf.methods.ranking import run_ranked
from pp_discrete_opf.methods.search import SAME_MERIT
from pp_discrete_opf.methods.strategy import run_method
from pp_discrete_opf.options import Options
from pp_discrete_opf.powerflow.stacks import switched_flows
from pp_discrete_opf.security.check import OutageCheck
from pp_discrete_opf.security.curative import action_problem, unpinned, with_actions
from pp_discrete_opf.topology.moves import Moves
from pp_discrete_opf.topology.rules import Rules

_MOST_MOVES = 3  # an operator has minutes, and each move may be several operations
_MOST_SOLVED = 8  # of the topologies, by the violation that they leave
_SAME_MW_DIGITS = 4  # the tolerance of powers
_UNMOVED_PU = 1e-6  # what a solver leaves


class Action(NamedTuple):
    state: State  # the setpoints afterwards
    operations: tuple[int, ...]  # in an order that can be carried out
    setpoints_at: int | None = None  # after so many operations; by default after all


class Actions:
    """Topologies count from the preventive one, which the check's wiring is in."""

    def __init__(
        self, problem: Problem, check: OutageCheck, options: Options, clock: Clock
    ) -> None:
        self._problem, self._check, self._curative = problem, check, check.free
        self._options, self._clock = options.for_inner_search(), clock

    def least(self, state: State, at: int) -> Action | None:
        can_move = self._curative.units or self._curative.regulators
        ranked = self._ranked(state, at)
        return self.least_of(
            state, at, [topology for topology, violation in ranked if can_move or not violation]
        )

    def least_of(self, state: State, at: int, topologies: Sequence[Topology]) -> Action | None:
        """The fewest MW by the operator's priorities, then the fewest operations and steps."""
        best = None
        least: tuple[float, ...] = (math.inf,)
        for topology in topologies:
            if self._effort(state, state, topology) < least:
                case = self._check.case(at, "nminus1", topology)
                posed = action_problem(self._problem, self._curative, case, state)
                answer = run_ranked(posed, state, self._options, self._clock, None, explains=False)
                if answer.failure is not None and answer.failure.obstacle == "breakdown":
                    self._clock.breakdown = (
                        f"The solver broke down on an action after the outage of {case.label}."
                    )
                if (point := answer.point) is not None and answer.failure is None:
                    after = point.space.state(point.z, 1)
                    action = self.from_solution(state, after, case, at, topology)
                    if (effort := self._effort(state, action.state, topology)) < least:
                        best, least = action, effort
        return best

    def roomiest_topology(self, state: State, at: int) -> Topology:
        """Where no action suffices at `state`: the switching that leaves it the most room."""
        ranked = self._ranked(state, at)
        best, least = min(ranked, key=lambda entry: entry[1])[0], math.inf
        for topology, _ in ranked if len(ranked) > 1 else ():
            posed = with_actions(
                self._problem, self._check.curative, [self._check.case(at, "nminus1", topology)]
            )
            point = run_method(
                posed, state, self._options, self._clock, relaxed_only=True
            ).search.relaxed
            if point is not None and point.merit < least - SAME_MERIT:
                best, least = topology, point.merit
        return best

    def from_solution(
        self, preventive: State, after: State, case: Case, at: int, topology: Topology
    ) -> Action:
        """The setpoints that a solution has in a case, as a state of the intact grid."""
        units, noise_mw = self._problem.units, _UNMOVED_PU * self._problem.network.base_mva
        has_p = np.array([unit.is_dispatched or bool(unit.received_mw) for unit in units]) & (
            case.unit_nodes >= 0
        )
        has_q = has_p & [unit.vm_pu is None and not unit.q_control for unit in units]

        def chosen(new: Floats, old: Floats, is_free: Bools) -> Floats:
            return np.where(is_free & (abs(new - old) > noise_mw), new, old)

        state = replace(
            preventive,
            p_mw=chosen(after.p_mw, preventive.p_mw, has_p),
            q_mvar=chosen(after.q_mvar, preventive.q_mvar, has_q),
            positions=np.where(
                case.regulator_setpoints >= 0, after.positions, preventive.positions
            ),
        )
        order = self._rules(at).in_order(topology) if topology else ()
        return Action(cleaned(unpinned(self._problem), state), order)

    def _effort(self, preventive: State, after: State, topology: Topology) -> tuple[float, ...]:
        rules = {term.unit: term for term in self._problem.objective.deviations}
        moved_mw: dict[float, float] = defaultdict(float)
        for unit in self._curative.units:
            priority = rules[unit].priority if unit in rules else 0.0
            weight = rules[unit].weight if unit in rules else 1.0
            moved_mw[priority] += weight * abs(after.p_mw[unit] - preventive.p_mw[unit])
        by_priority = [
            round(moved_mw[priority], _SAME_MW_DIGITS)
            for priority in sorted(moved_mw, reverse=True)
        ]
        return *by_priority, len(topology) + abs(after.positions - preventive.positions).sum()

    def _rules(self, at: int) -> Rules:
        return Rules(self._check.wiring, self._options, self._check.outages[at].members)

    def _ranked(self, state: State, at: int) -> list[tuple[Topology, float]]:
        """No switching, and then the most promising ones, each with the violation it leaves."""
        self._clock.remaining_s()
        check = self._check
        if not check.curative.operations:
            return [(PRESENT, math.inf)]
        cases, moves = check.cases.at("nminus1"), Moves(self._rules(at), check.curative.operations)
        violations: dict[Topology, float] = {}
        circuits: set[bytes] = set()

        def rank(topology: Topology) -> tuple[float, int, float]:
            cost = sum(check.wiring.operations[number].cost for number in topology)
            return violations[topology], len(topology), cost

        centre, by_point = PRESENT, cases.state_by_point(state)
        for _ in range(1 if moves.are_enumerated else _MOST_MOVES):
            new = []
            for topology, signature in moves.allowed({centre, *moves.around(centre)}, self._clock):
                new += [topology] * (signature not in circuits)
                circuits.add(signature)
            if new:
                scenarios = [check.outages[at].scenario(topology) for topology in new]
                flows = switched_flows(cases, scenarios, self._problem, by_point)
                left = np.where(flows.joins_setpoints, np.inf, flows.violation(cases).round(6))
                violations |= zip(new, left.tolist(), strict=True)
            last, centre = centre, min(violations, key=rank)
            if centre == last or not violations[centre]:
                break
        others = sorted(
            (topology for topology in violations if topology and violations[topology] < math.inf),
            key=rank,
        )
        chosen = [PRESENT, *sorted(others[:_MOST_SOLVED], key=len)]
        return [(topology, violations[topology]) for topology in chosen]
