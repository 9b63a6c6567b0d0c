"""The score of a deflation candidate: its violations and its objective, from a power flow."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from pp_discrete_opf.arrays import Complexes, Floats, Ints
from pp_discrete_opf.clock import Clock
from pp_discrete_opf.grid.problem import State
from pp_discrete_opf.options import Options
from pp_discrete_opf.powerflow import newton
from pp_discrete_opf.reduced.rows import Kind
from pp_discrete_opf.reduced.space import ControlSpace, Point

# The node voltages that runpp finds at a state's setpoints, or None if it diverges.
Judge = Callable[[State], Complexes | None]

# The weights are the paper's, for V, kVA and kW in a 110 kV grid. Every grid is scored as its
# per-unit twin at that voltage and at 100 MVA, so that they hold at any level and price.
_VOLT_PER_PU = 110e3
_KILO_PER_PU = 100e3
# A tenth of the dead band on voltages; runpp has the last word anyway.
_ESTIMATE_ERROR_PU = 1e-6


class Scorer:
    """score = w_v·Σ(voltage excess in V)² + w_l·Σ(flow excess in kVA)² + w_o·(objective in kW)"""

    def __init__(
        self, space: ControlSpace, options: Options, judge: Judge | None, clock: Clock
    ) -> None:
        self._clock = clock
        self._space, self._judge, rows = space, judge, space.rows
        size_pu, branch = np.ones(len(rows)), -1 - np.arange(len(rows))
        for at, case in enumerate(space.problem.cases):
            loadings = np.flatnonzero((rows.kind == Kind.LOADING) & (rows.case == at))
            size_pu[loadings] = case.flow_limits.limit_pu[rows.subject[loadings]]
            branch[loadings] = (
                space.circuit.first_branches[at] + case.flow_limits.branch[rows.subject[loadings]]
            )
        self._weights = space.is_hard * np.where(
            rows.kind == Kind.VOLTAGE,
            options.weight_voltage * _VOLT_PER_PU**2,
            options.weight_loading * (size_pu * _KILO_PER_PU) ** 2,
        )
        self._merit_weight = options.weight_objective * _KILO_PER_PU
        order = np.argsort(branch, kind="stable")
        paired = np.flatnonzero(np.diff(branch[order]) == 0)
        self._other_end = np.arange(len(rows))
        self._other_end[order[paired]] = order[paired + 1]
        self._other_end[order[paired + 1]] = order[paired]

    def by_power_flow(self, point: Point, controls: Floats) -> Floats:
        """For each column, by the batched solver; NaN where that does not converge."""
        scores = []
        for z, converged in self._space.solve_each(controls, point, _ESTIMATE_ERROR_PU):
            self._clock.remaining_s()
            scores.append(np.where(converged, self._score(*self._space.evaluate(z)[:2]), np.nan))
        return np.concatenate(scores)

    def by_sensitivities(self, point: Point, rows: Ints, slopes: Floats, levels: Ints) -> Floats:
        """For single moves of devices, from the tangents of these rows alone."""
        table = self._space.rows
        slopes = np.vstack([slopes, point.merit_gradient])
        effects = self._space.controls.level_effects(slopes, point.controls, levels)
        excess = point.excess[rows, None] + effects[:-1]
        violations = np.where(excess > table.tolerance[rows, None], excess, 0.0)
        merit = point.merit + effects[-1]
        for variable in np.unique(table.epigraph[rows][table.epigraph[rows] >= 0]).tolist():
            is_piece, floor = table.epigraph[rows] == variable, table.floors[variable]
            rise = excess[is_piece].max(axis=0, initial=floor) - point.excess[rows[is_piece]].max(
                initial=floor
            )
            merit += table.merit_prices[variable] * rise
        return self._weights[rows] @ violations**2 + self._merit_weight * merit

    def by_runpp(self, point: Point, controls: Floats) -> float:
        """Infinite if it diverges. The batched solver gives its start, and solves any outages."""
        self._clock.remaining_s()
        space, circuit = self._space, self._space.circuit
        start = space.controls.write(point.z, controls[:, None])
        z, converged = newton.solve(
            circuit, start, space.demand_pu, point.jacobian, newton.START_PU
        )
        state = space.state(z[:, 0])
        found = state.voltage_pu if self._judge is None else self._judge(state)
        converged[0] |= self._judge is not None
        if found is None or not converged.all():
            return math.inf
        candidate = space.at_voltages(z[:, 0], found)
        return float(self._score(candidate.excess[:, None], np.array([candidate.merit]))[0])

    def _score(self, excess: Floats, merit: Floats) -> Floats:
        row, column = np.nonzero(excess > self._space.rows.tolerance[:, None])
        penalties, other = self._weights[row] * excess[row, column] ** 2, self._other_end[row]
        # A branch counts once, with the end that is loaded more.
        lead = excess[row, column] - excess[other, column]
        counts = (lead > 0) | ((lead == 0) & (row <= other))
        return (
            np.bincount(column[counts], penalties[counts], len(merit)) + self._merit_weight * merit
        )
