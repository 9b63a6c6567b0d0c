"""The power flows of one case with new plants, as columns of the batched solver."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pp_discrete_opf.arrays import Bools, Complexes, Floats, Ints
from pp_discrete_opf.grid.case import Case
from pp_discrete_opf.grid.limits import HELD_PU, VOLTAGE_TOLERANCE_PU
from pp_discrete_opf.grid.problem import Problem, State
from pp_discrete_opf.powerflow import newton
from pp_discrete_opf.powerflow.circuit import Circuit
from pp_discrete_opf.powerflow.readings import Reading
from pp_discrete_opf.powerflow.runpp import MOST_CONTROLLER_STEPS
from pp_discrete_opf.security.outages import Outage
from pp_discrete_opf.studies.hosting.limits import LimitRows
from pp_discrete_opf.studies.hosting.request import Plant
from pp_discrete_opf.studies.hosting.tap_control import TapRule

NO_SOLUTION = -2  # in the place of a row of the limits
# A limit that is violated already is no worse within its tolerance, less the solver's error.
_NOT_WORSE = 0.995
_FEWEST_COLUMNS_FOR_PILOT = 16  # below this, its own Jacobian costs more than it saves


class Injections(NamedTuple):
    """What exists already, with a column per time step."""

    bus_demand_mva: Complexes
    unit_mva: Complexes


class Trials(NamedTuple):
    """A column each: new plants that share one power, in one time step."""

    steps: Ints
    bus_rows: Ints  # (plants, columns), in net.bus
    shares: Floats  # (plants, columns)
    positions: Floats | None = None  # (regulators, columns); by default all stay where they are

    @classmethod
    def single(cls, bus_rows: Ints, steps: Ints | int = 0) -> Trials:
        bus_rows, steps = np.broadcast_arrays(bus_rows, steps)
        return cls(steps, bus_rows[None], np.ones((1, len(steps))))

    def take(self, columns: Ints) -> Trials:
        positions = None if self.positions is None else self.positions[:, columns]
        return Trials(
            self.steps[columns], self.bus_rows[:, columns], self.shares[:, columns], positions
        )


class Before(NamedTuple):
    """The trials without their plants."""

    z: Floats
    allowance: Floats  # per row of the limits, the excess that is no worse

    def take(self, columns: Ints) -> Before:
        return Before(self.z[:, columns], self.allowance[:, columns])


class Solved(NamedTuple):
    circuit: Circuit
    z: Floats
    values: Floats  # per row of the limits
    bounds: Floats
    excess: Floats  # in tolerances, beyond what is violated already; NaN without a solution
    tap_steps: Floats  # per regulator, the steps of its controller, with their sign


class CaseFlows:
    """The intact grid or one outage, solved without a plant for each step.

    Attributes:
        has_solution: Per step, without a plant.
        is_smooth: Whether only voltages can pass a limit and come back as the plant grows.
    """

    def __init__(
        self,
        problem: Problem,
        case: Case,
        state: State,
        plant: Plant,
        rules: Sequence[TapRule],
        outage: Outage | None,
    ) -> None:
        self._problem, self.case, self.outage = problem, case, outage
        self._key = (outage.table, outage.element) if outage else ("net", -1)
        self._state, self._plant, self.rules = state, plant, rules
        self.rows = LimitRows(problem, case, plant.max_voltage_rise_percent)
        self._controlled = sorted({at for rule in rules for at in rule.regulators.tolist()})
        # The others keep runpp's admittances, since they may stand where no setpoint puts them.
        setpoints = np.full(len(case.regulator_setpoints), -1)
        setpoints[self._controlled] = case.regulator_setpoints[self._controlled]
        circuit = self._standing = Circuit(problem, [replace(case, regulator_setpoints=setpoints)])
        network = case.network
        self.bus_nodes = np.where(network.is_bus_supplied, circuit.nodes[0][network.bus_nodes], -1)
        self._is_on = np.array([any(of.branches(network)) for of in problem.regulators], bool)
        has_kinks = len(circuit.controlled) or len(circuit.saturable) or rules
        self.is_smooth = not (has_kinks or self.rows.source_limits)

    @cached_property
    def _regulated(self) -> Circuit:
        return Circuit(self._problem, [self.case])

    def _circuit(self, trials: Trials) -> Circuit:
        return self._standing if trials.positions is None else self._regulated

    def set_steps(self, injections: Injections) -> None:
        circuit = self._standing
        self._demand_pu = circuit.demand_pu(injections.bus_demand_mva)
        start = np.repeat(circuit.point(self._state)[:, None], self._demand_pu.shape[1], axis=1)
        start[circuit.p[0]] = injections.unit_mva.real / circuit.base_mva
        start[circuit.q[0]] = injections.unit_mva.imag / circuit.base_mva
        self._jacobians: dict[Circuit, newton.Jacobian] = {}
        z, self.has_solution, steps = self._at_rest(circuit, start, self._demand_pu)
        values, bounds = self.rows.read(circuit, z, z)
        excess = (values - bounds) * self.rows.scales
        self._before = Before(z, np.maximum(excess + _NOT_WORSE, 0.0))
        self.without_plant = Solved(
            circuit, z, values, bounds, excess - self._before.allowance, steps
        )
        self._has_violations = bool((excess > 1).any())

    def violations_before(self) -> list[tuple[Reading, int]]:
        """Each limit that is violated without a plant, at its worst step."""
        allowance, values = self._before.allowance, self.without_plant.values
        is_violated = (allowance > 1 + _NOT_WORSE) & self.has_solution
        # A source that is not controllable overrules the band of the node that it holds.
        fixed_pu = self.case.voltage_limits.fixed_pu[self.rows.band_nodes, None]
        is_violated[: len(fixed_pu)] &= ~(abs(values[: len(fixed_pu)] - fixed_pu) < HELD_PU)
        worst = [
            (row, int((allowance[row] * is_violated[row]).argmax()))
            for row in np.flatnonzero(is_violated.any(axis=1)).tolist()
        ]
        worst += [(NO_SOLUTION, int(step)) for step in np.flatnonzero(~self.has_solution)[:1]]
        return [(self.reading(self.without_plant, row, step), step) for row, step in worst]

    def reading(self, solved: Solved, row: int, column: int) -> Reading:
        if row == NO_SOLUTION:
            return Reading.without_solution(*self._key, self.case.label)
        bound = np.broadcast_to(solved.bounds, solved.values.shape)[row, column]
        return self.rows.readings[row]._replace(
            value=float(solved.values[row, column]), bound=float(bound)
        )

    def before(self, trials: Trials) -> Before:
        """A violation excuses no more than the trials' positions leave of it."""
        circuit, (z, allowance) = self._circuit(trials), self._before.take(trials.steps)
        if trials.positions is not None:
            z[circuit.positions[0]] = trials.positions
            if self._has_violations or len(self.rows.rise_nodes):
                z, converged, _ = self._at_rest(circuit, z, self._demand_pu[:, trials.steps])
                values, bounds = self.rows.read(circuit, z, z)
                excess = np.where(converged, (values - bounds) * self.rows.scales, np.nan)
                allowance = np.fmin(allowance, np.maximum(excess + _NOT_WORSE, 0.0))
        return Before(z, allowance)

    def solve(self, trials: Trials, p_mw: Floats, before: Before | None = None) -> Solved:
        """Whoever solves the same trials again passes their `before`."""
        circuit, (idle_z, allowance) = self._circuit(trials), before or self.before(trials)
        demand_pu, nodes = self._demand_pu[:, trials.steps], self.bus_nodes[trials.bus_rows]
        fed_pu = trials.shares * p_mw * (self._plant.fed_mva_per_mw / circuit.base_mva)
        np.subtract.at(demand_pu, (nodes, np.arange(len(p_mw))), fed_pu * (nodes >= 0))
        start, near = idle_z.copy(), None
        if len(p_mw) >= _FEWEST_COLUMNS_FOR_PILOT and (nodes == nodes[:, :1]).all():
            # All have the same buses, so the middle one shows the others the way.
            pilot = np.argsort(p_mw)[len(p_mw) // 2 :][:1]
            z, converged = self._flows(circuit, start[:, pilot], demand_pu[:, pilot])
            if converged.all() and p_mw[pilot] > 0:
                near = newton.Jacobian(circuit, z[:, 0], demand_pu[:, pilot])
                if trials.positions is None:
                    change = (z - start[:, pilot])[circuit.unknowns]
                    start[circuit.unknowns] += change * (p_mw / p_mw[pilot])
        z, converged, tap_steps = self._at_rest(circuit, start, demand_pu, near)
        same_taps_z, taps = idle_z, circuit.positions[0]
        if len(self.rows.rise_nodes) and (z[taps] != idle_z[taps]).any():
            same_taps_z = idle_z.copy()  # a controller's move is not the plant's rise
            same_taps_z[taps] = z[taps]
            same_taps_z, _ = self._flows(circuit, same_taps_z, self._demand_pu[:, trials.steps])
        values, bounds = self.rows.read(circuit, z, same_taps_z)
        excess = values - bounds
        excess *= self.rows.scales
        excess -= allowance
        loadings = slice(self.rows.loading_rows.start, self.rows.loading_rows.stop)
        if self._has_violations and (allowance[loadings] > 1 + _NOT_WORSE).any():
            excess[loadings] += allowance[loadings] * self.rows.has_turned(circuit, idle_z, z)
        excess[:, ~converged] = np.nan
        # An outage that has no solution without the plant cannot get worse.
        excess[:, ~self.has_solution[trials.steps]] = -np.inf
        return Solved(circuit, z, values, bounds, excess, tap_steps)

    def is_clear(self, trials: Trials, p_mw: Floats) -> Bools:
        """Whether one power flow shows that all powers up to `p_mw` keep the limits.

        Currents are convex in the plant's power. A voltage bulges above the straight line between
        its two ends by about a quarter of its complex change squared; four times that is kept.
        """
        solved, idle = self.solve(trials, p_mw), self.without_plant
        count = self._standing.node_count
        change = abs(solved.z[: 2 * count] - idle.z[: 2 * count, trials.steps])
        bulge_pu = change[:count].max(axis=0) ** 2 + change[count:].max(axis=0) ** 2
        voltages = slice(self.rows.voltage_count)
        ends = np.maximum(solved.excess[voltages], idle.excess[voltages, trials.steps])
        is_flat = ends.max(axis=0, initial=-np.inf) + bulge_pu / VOLTAGE_TOLERANCE_PU <= 0
        return is_flat & (solved.excess.max(axis=0) <= 0)

    def _at_rest(
        self, circuit: Circuit, z: Floats, demand_pu: Complexes, near: newton.Jacobian | None = None
    ) -> tuple[Floats, Bools, Floats]:
        """The tap controllers step as in `run_control`, level by level from the net's positions."""
        taps = circuit.positions[0]
        z[taps[self._controlled]] = self._state.positions[self._controlled, None]
        z, converged = self._flows(circuit, z, demand_pu, near)
        steps = np.zeros(z[taps].shape)
        for level in sorted({rule.level for rule in self.rules}):
            for count in range(MOST_CONTROLLER_STEPS + 1):
                moves = np.zeros(steps.shape)
                for rule in (rule for rule in self.rules if rule.level == level):
                    nodes, own = self.bus_nodes[rule.bus_rows], taps[rule.regulators]
                    acts = ((nodes >= 0) & self._is_on[rule.regulators])[:, None] & converged
                    vm_pu = np.where(acts, z[nodes], np.nan)
                    moves[rule.regulators], z[own] = rule.step(vm_pu, z[own])
                if not len(at := np.flatnonzero(moves.any(axis=0))):
                    break
                z[:, at], converged[at] = self._flows(circuit, z[:, at], demand_pu[:, at], near)
                converged[at] &= count < MOST_CONTROLLER_STEPS
                steps += moves
        return z, converged, steps

    def _flows(
        self, circuit: Circuit, z: Floats, demand_pu: Complexes, near: newton.Jacobian | None = None
    ) -> tuple[Floats, Bools]:
        if circuit not in self._jacobians:
            self._jacobians[circuit] = newton.Jacobian(circuit, z[:, 0], demand_pu[:, :1])
        z, converged = newton.solve(circuit, z, demand_pu, near or self._jacobians[circuit])
        return z, converged[0]
