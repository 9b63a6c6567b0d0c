"""The power flows of one case with new plants, as columns of the batched solver."""

from __future__ import annotations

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
from pp_discrete_opf.security.outages import Outage
from pp_discrete_opf.studies.hosting.limits import NO_POWER_FLOW, LimitRows
from pp_discrete_opf.studies.hosting.request import Plant

NO_SOLUTION = -2  # in the place of a row of the limits
# A limit that is violated already is no worse within its tolerance, less the solver's error.
_NOT_WORSE = 0.995
_PILOT_ERROR_PU = 1e-5  # it gives only a start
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


class Solved(NamedTuple):
    circuit: Circuit
    z: Floats
    values: Floats  # per row of the limits
    bounds: Floats
    excess: Floats  # in tolerances, beyond what is violated already; NaN without a solution


class CaseFlows:
    """The intact grid or one outage, solved without a plant for each step.

    Attributes:
        has_solution: Per step, without a plant.
        is_smooth: Whether only voltages can pass a limit and come back as the plant grows.
    """

    def __init__(
        self, problem: Problem, case: Case, state: State, plant: Plant, outage: Outage | None
    ) -> None:
        self._problem, self.case, self.outage = problem, case, outage
        self._state, self._plant = state, plant
        self.rows = LimitRows(problem, case, plant.max_voltage_rise_percent)
        circuit = self._standing = Circuit(
            problem, [replace(case, regulator_setpoints=np.arange(0))]
        )
        network = case.network
        self.bus_nodes = np.where(network.is_bus_supplied, circuit.nodes[0][network.bus_nodes], -1)
        has_kinks = len(circuit.controlled) or len(circuit.saturable)
        self.is_smooth = not (has_kinks or self.rows.source_limits)

    @cached_property
    def _regulated(self) -> Circuit:
        return Circuit(self._problem, [self.case])

    def set_steps(self, injections: Injections) -> None:
        circuit = self._standing
        self._demand_pu = circuit.demand_pu(injections.bus_demand_mva)
        start = np.repeat(circuit.point(self._state)[:, None], self._demand_pu.shape[1], axis=1)
        start[circuit.p[0]] = injections.unit_mva.real / circuit.base_mva
        start[circuit.q[0]] = injections.unit_mva.imag / circuit.base_mva
        near = None
        if start.shape[1] > 1:
            near = newton.Jacobian(circuit, start[:, 0], self._demand_pu[:, :1])
        self._z, converged = newton.solve(circuit, start, self._demand_pu, near)
        self.has_solution = converged[0]
        self._jacobians: dict[Circuit, newton.Jacobian] = {}
        rise_pu = self._z[circuit.nodes[0][self.rows.rise_nodes]]
        self._values, self._bounds = self.rows.read(circuit, self._z, rise_pu)
        excess = (self._values - self._bounds) * self.rows.scales
        self._allowance = np.maximum(excess + _NOT_WORSE, 0.0)
        self.excess_before = excess - self._allowance

    def violations_before(self) -> list[tuple[Reading, int]]:
        """Each limit that is violated without a plant, at its worst step."""
        is_violated = (self._allowance > 1 + _NOT_WORSE) & self.has_solution
        # A source that is not controllable overrules the band of the node that it holds.
        fixed_pu = self.case.voltage_limits.fixed_pu[self.rows.band_nodes, None]
        is_violated[: len(fixed_pu)] &= ~(abs(self._values[: len(fixed_pu)] - fixed_pu) < HELD_PU)
        before = Solved(self._standing, self._z, self._values, self._bounds, self.excess_before)
        worst = [
            (row, int((self._allowance[row] * is_violated[row]).argmax()))
            for row in np.flatnonzero(is_violated.any(axis=1)).tolist()
        ]
        worst += [(NO_SOLUTION, int(step)) for step in np.flatnonzero(~self.has_solution)[:1]]
        return [(self.reading(before, row, step), step) for row, step in worst]

    def reading(self, solved: Solved, row: int, column: int) -> Reading:
        if row == NO_SOLUTION:
            return without_solution(self.outage)
        bound = np.broadcast_to(solved.bounds, solved.values.shape)[row, column]
        return self.rows.readings[row]._replace(
            value=float(solved.values[row, column]), bound=float(bound)
        )

    def solve(self, trials: Trials, p_mw: Floats) -> Solved:
        circuit, z, converged = self._flows(trials, p_mw)
        rise_nodes = circuit.nodes[0][self.rows.rise_nodes]
        before_pu = self._z[rise_nodes][:, trials.steps]
        if len(rise_nodes) and trials.positions is not None:  # a tap's move is not the plant's
            before_pu = self._flows(trials, 0 * p_mw)[1][rise_nodes]
        values, bounds = self.rows.read(circuit, z, before_pu)
        excess = values - bounds
        excess *= self.rows.scales
        excess -= self._allowance_for(trials, before_pu)
        excess[:, ~converged] = np.nan
        # An outage that has no solution without the plant cannot get worse.
        excess[:, ~self.has_solution[trials.steps]] = -np.inf
        return Solved(circuit, z, values, bounds, excess)

    def _allowance_for(self, trials: Trials, before_pu: Floats) -> Floats:
        """A violation from before excuses no more than the positions leave of it."""
        allowance = self._allowance[:, trials.steps]
        if trials.positions is None or not (allowance > 1 + _NOT_WORSE).any():
            return allowance
        circuit, z, converged = self._flows(trials, np.zeros(len(trials.steps)))
        values, bounds = self.rows.read(circuit, z, before_pu)
        excess = np.where(converged, (values - bounds) * self.rows.scales, np.nan)
        return np.fmin(allowance, np.maximum(excess + _NOT_WORSE, 0.0))

    def is_clear(self, trials: Trials, p_mw: Floats) -> Bools:
        """Whether one power flow shows that all powers up to `p_mw` keep the limits.

        Currents are convex in the plant's power. A voltage bulges above the straight line between
        its two ends by about a quarter of its complex change squared; four times that is kept.
        """
        solved, count = self.solve(trials, p_mw), self._standing.node_count
        change = abs(solved.z[: 2 * count] - self._z[: 2 * count, trials.steps])
        bulge_pu = change[:count].max(axis=0) ** 2 + change[count:].max(axis=0) ** 2
        voltages = slice(self.rows.voltage_count)
        ends = np.maximum(solved.excess[voltages], self.excess_before[voltages, trials.steps])
        is_flat = ends.max(axis=0, initial=-np.inf) + bulge_pu / VOLTAGE_TOLERANCE_PU <= 0
        return is_flat & (solved.excess.max(axis=0) <= 0)

    def _flows(self, trials: Trials, p_mw: Floats) -> tuple[Circuit, Floats, Bools]:
        circuit, start = self._standing, self._z[:, trials.steps]
        if trials.positions is not None:
            circuit, shared = self._regulated, start[: 2 * (circuit.node_count + circuit.p.size)]
            start = np.repeat(circuit.point(self._state)[:, None], len(p_mw), axis=1)
            start[: len(shared)], start[circuit.positions[0]] = shared, trials.positions
        demand_pu, nodes = self._demand_pu[:, trials.steps], self.bus_nodes[trials.bus_rows]
        fed_pu = trials.shares * p_mw * (self._plant.fed_mva_per_mw / circuit.base_mva)
        np.subtract.at(demand_pu, (nodes, np.arange(len(p_mw))), fed_pu * (nodes >= 0))
        if circuit not in self._jacobians:
            self._jacobians[circuit] = newton.Jacobian(circuit, start[:, 0], demand_pu[:, :1])
        near = self._jacobians[circuit]
        if len(p_mw) >= _FEWEST_COLUMNS_FOR_PILOT and (nodes == nodes[:, :1]).all():
            # All have the same buses, so the middle one shows the others the way.
            pilot = np.argsort(p_mw)[len(p_mw) // 2 :][:1]
            z, converged = newton.solve(
                circuit, start[:, pilot], demand_pu[:, pilot], near, _PILOT_ERROR_PU
            )
            if converged.all() and p_mw[pilot] > 0:
                near = newton.Jacobian(circuit, z[:, 0], demand_pu[:, pilot])
                if trials.positions is None:
                    change = (z - start[:, pilot])[circuit.unknowns]
                    start[circuit.unknowns] += change * (p_mw / p_mw[pilot])
        z, converged = newton.solve(circuit, start, demand_pu, near)
        return circuit, z, converged[0]


def without_solution(outage: Outage | None) -> Reading:
    if outage is None:
        return Reading("net", -1, NO_POWER_FLOW, np.nan, np.nan)
    return Reading(outage.table, outage.element, NO_POWER_FLOW, np.nan, np.nan, outage.label)
