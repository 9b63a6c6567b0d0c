"""The problem of a topology, solved without pandapower: relaxed, and then in steps."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pp_discrete_opf.arrays import Floats, Ints
from pp_discrete_opf.cache import Cache
from pp_discrete_opf.clock import Clock
from pp_discrete_opf.grid.problem import Problem, State
from pp_discrete_opf.grid.switches import Topology
from pp_discrete_opf.methods.relaxation import Relaxation
from pp_discrete_opf.methods.search import is_vast
from pp_discrete_opf.methods.strategy import Answer, run_method
from pp_discrete_opf.options import Options
from pp_discrete_opf.powerflow.stacks import solve_flows, starts
from pp_discrete_opf.reduced.space import Point
from pp_discrete_opf.results.prices import row_multipliers
from pp_discrete_opf.scenario.cases import at_points, first_points
from pp_discrete_opf.security.curative import Curative, with_actions
from pp_discrete_opf.security.states import INTACT, GridState, StagedCases

# In multiples of the objective's scale, per unit of violation: that outweighs any cost.
VIOLATION_PRICE = 1e4
# Securing the worst few outages usually secures most others, and each is a copy of the grid.
_NEW_PER_ROUND = 3
# It bounds the time of one relaxation; the full solve of a finalist still checks all outages.
_MOST_STATES = 16
# A topology that is worse than a known solution by more than this share is no step to a better one.
_DETOUR = 0.02


@dataclass(frozen=True, eq=False)
class Relaxed:
    """A topology with all devices continuous: at its optimum, or else at its least violation."""

    value: float  # the merit in the objective's unit, without the cost of switching
    states: dict[GridState, State]  # the intact one first, all with their voltages by point
    point: Point | None = None  # None if neither was found
    nodes: Sequence[Ints] = ()  # per state and point

    @property
    def is_feasible(self) -> bool:
        return self.point is not None and not self.point.space.problem.is_elastic

    @cached_property
    def prices(self) -> tuple[Ints, Floats]:
        """The rows that bind, and their multipliers."""
        found = row_multipliers(self.point, True) if self.point and self.is_feasible else None
        return found or (np.empty(0, int), np.empty(0))


class Relaxations:
    """`monitored` are the states after outages. Each joins a problem once it turns out critical."""

    def __init__(
        self,
        cases: StagedCases,
        monitored: Sequence[GridState],
        curative: Curative,
        options: Options,
        clock: Clock,
    ) -> None:
        self.cases, self._wiring, self._problem = cases, cases.wiring, cases.problem
        self.monitored, self._curative, self._clock = monitored, curative, clock
        own = options.for_inner_search()
        self._options = replace(own, solver=None, solver_options=None, verbose=False)
        self.known = math.inf  # the value of a solution in steps, which a topology must beat
        self.step_loss = math.inf  # how far that is above its relaxation; others lose as much
        # Where only the steps fail, every relaxation looks as good as a solution.
        self.checks_steps = False
        self.infeasible = VIOLATION_PRICE * self._problem.objective_scale

    def start(self, state: State) -> Relaxed:
        """What stands in for a relaxation at first. `state` is one of the present topology."""
        return Relaxed(math.inf, {INTACT: self.cases.at(None).state_by_point(state)})

    def relax(self, topology: Topology, near: Relaxed, cutoff: float = math.inf) -> Relaxed:
        """Outages only add to a value, so those of one above `cutoff` need not all be checked."""
        grid_states = list(near.states)
        while True:
            self._clock.tick("switching")
            near = self._solve(topology, grid_states, near, cutoff)
            is_open = near.value < cutoff and len(grid_states) < _MOST_STATES
            critical = self._critical(topology, near) if is_open else []
            if not critical:
                return self.unless_steps_fail(near) if self.checks_steps else near
            grid_states += critical

    def unless_steps_fail(self, relaxed: Relaxed) -> Relaxed:
        """If no levels keep the limits, the least violation on levels takes its place."""
        found = self._by_steps(relaxed)
        if found is None or found.failure is None or found.point is None:
            return relaxed
        return self._at(found.point, list(relaxed.states), relaxed.nodes, relaxed)

    def in_steps(self, relaxed: Relaxed) -> float:
        """The value with each device on a level, by the quickest method."""
        if (found := self._by_steps(relaxed)) is None:
            return relaxed.value
        return math.inf if found.point is None else self._value(found.point)

    def _by_steps(self, relaxed: Relaxed) -> Answer | None:
        """None if there are no levels to choose."""
        point = relaxed.point
        if point is None or not relaxed.is_feasible or not point.space.problem.devices:
            return None
        self._clock.tick("switching")
        problem, start = point.space.problem, point.space.state(point.z)
        return run_method(problem, start, self._options, self._clock, explains=False)

    def _value(self, point: Point) -> float:
        problem = point.space.problem
        return point.merit / problem.objective_weight + self.infeasible * problem.is_elastic

    def _solve(
        self, topology: Topology, grid_states: list[GridState], near: Relaxed, cutoff: float
    ) -> Relaxed:
        # The states in which curative devices act come last.
        grid_states = sorted(grid_states, key=lambda grid_state: grid_state.stage == "nminus1")
        if len(self._with_slack(topology, grid_states[1:])) < len(grid_states) - 1:
            return replace(near, value=math.inf, point=None)
        problem, nodes = self._posed(topology, grid_states)
        relaxation = Relaxation(problem, self._options, self._clock)
        for by_point in starts(self._wiring, near.states[INTACT]):
            start = replace(by_point, voltage_pu=by_point.voltage_pu[first_points(nodes[0])])
            if flow := relaxation.space.solve_from(relaxation.space.variables_at(start)):
                break
        if cutoff <= self.infeasible / 2:  # so its least violation is of no interest
            if is_vast(self._problem):
                to_beat = min(self.known, cutoff + self.step_loss)
                relaxation.below = (to_beat + _DETOUR * abs(to_beat)) * problem.objective_weight
            point = relaxation.solve_all_levels(flow or start, patient=False)
        else:
            point = run_method(problem, start, self._options, self._clock, relaxed_only=True).point
        if point is None:
            return replace(near, value=math.inf, point=None)
        return self._at(point, grid_states, nodes, near)

    def _at(
        self, point: Point, grid_states: list[GridState], nodes: Sequence[Ints], near: Relaxed
    ) -> Relaxed:
        problem = point.space.problem
        states: dict[GridState, State] = {}
        for at, grid_state in enumerate(grid_states):
            state, is_lost = point.space.state(point.z, at), problem.cases[at].unit_nodes < 0
            fallback = states.get(INTACT, near.states[INTACT])
            states[grid_state] = State(
                at_points(nodes[at], state.voltage_pu, fallback.voltage_pu),
                np.where(is_lost, fallback.p_mw, state.p_mw),
                np.where(is_lost, fallback.q_mvar, state.q_mvar),
                state.positions,
                np.where(is_lost, fallback.vm_set_pu, state.vm_set_pu),
            )
        return Relaxed(self._value(point), states, point, nodes)

    def _with_slack(self, topology: Topology, grid_states: list[GridState]) -> list[GridState]:
        if not grid_states:
            return []
        layouts = self._wiring.layouts(
            [grid_state.scenario(topology) for grid_state in grid_states]
        )
        return list(itertools.compress(grid_states, layouts.has_slack))

    def _posed(
        self, topology: Topology, grid_states: list[GridState]
    ) -> tuple[Problem, list[Ints]]:
        """And per state, each point's node."""
        present, (intact, intact_nodes) = self._problem, self.cases.case(INTACT, topology)
        others = [
            self.cases.case(grid_state, topology, intact_nodes) for grid_state in grid_states[1:]
        ]
        cases = [intact, *(case for case, _ in others)]
        is_free = np.isin(present.unit_nodes, present.free_angles) & [
            unit.is_slack for unit in present.units
        ]
        acting = sum(grid_state.stage == "nminus1" for grid_state in grid_states) * bool(
            self._curative
        )
        problem = replace(
            present,
            cases=tuple(cases[: len(cases) - acting]),
            free_angles=tuple(sorted(set(intact.unit_nodes[is_free].tolist()))),
            cache=Cache(4),
        )
        problem = with_actions(problem, self._curative, cases[-acting:]) if acting else problem
        return problem, [intact_nodes, *(nodes for _, nodes in others)]

    def _critical(self, topology: Topology, relaxed: Relaxed) -> list[GridState]:
        """The monitored states that violate the limits most at its setpoints."""
        violations: dict[GridState, float] = {}
        waiting = [grid_state for grid_state in self.monitored if grid_state not in relaxed.states]
        for stage, group in itertools.groupby(
            self._with_slack(topology, waiting), lambda state: state.stage
        ):
            cases, grid_states = self.cases.at(stage), list(group)
            scenarios = [grid_state.scenario(topology) for grid_state in grid_states]
            flows = solve_flows(cases, scenarios, self._problem, relaxed.states[INTACT])
            violations |= zip(grid_states, flows.violation(cases).tolist(), strict=True)
        violated = [grid_state for grid_state, violation in violations.items() if violation > 0]
        # One without a power flow would leave the relaxation without a start.
        violated.sort(key=lambda grid_state: -violations[grid_state])
        solvable = [grid_state for grid_state in violated if violations[grid_state] < math.inf]
        return solvable[:_NEW_PER_ROUND] or violated[:1]
