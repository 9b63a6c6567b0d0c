"""The score of a deflation candidate: its violations and its objective, from a power flow."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pp_discrete_opf.arrays import Floats, Ints
from pp_discrete_opf.grid.trial_flow import TrialFlow
from pp_discrete_opf.options import Options
from pp_discrete_opf.solvers.relaxation import Point, Relaxation

# The weights are the paper's, for V, kVA and kW in a 110 kV grid. Every grid is scored as its
# per-unit twin at that voltage and at 100 MVA, so that they hold at any level and price.
_VOLT_PER_PU = 110e3
_KILO_PER_PU = 100e3
# What a sensitivity may miss: a share of its own effect, and a multiple of the squared swing.
_SLOPE_ERROR = 0.5
_CURVATURE = 5.0


class Scorer:
    def __init__(self, relaxation: Relaxation, flow: TrialFlow, options: Options) -> None:
        self._relaxation, self._space, self._flow = relaxation, relaxation.space, flow
        self._limit_weights = np.where(
            self._space.is_voltage,
            options.weight_voltage * _VOLT_PER_PU**2,
            options.weight_loading * (self._space.size_pu * _KILO_PER_PU) ** 2,
        )
        self._merit_weight = options.weight_objective * _KILO_PER_PU
        flows = relaxation.compiled.problem.flow_limits
        ends = self._space.flow_of_limit
        both = np.flatnonzero(ends >= 0)
        order = both[np.argsort(flows.branch[ends[both]], kind="stable")]
        paired = np.flatnonzero(np.diff(flows.branch[ends[order]]) == 0)
        self._other_end = np.arange(len(ends))
        self._other_end[order[paired]] = order[paired + 1]
        self._other_end[order[paired + 1]] = order[paired]

    def ceilings(self, point: Point, devices: Ints, settings: Floats) -> Floats:
        """Generous upper bounds on the scores of single changes, from sensitivities alone."""
        tangent = self._space.linearise(point.x)
        if tangent is None:
            return np.full(len(devices), np.inf)
        moves = settings / self._relaxation.compiled.problem.setting_scales[devices]
        moves -= tangent.controls[devices]
        curvature = _CURVATURE * (tangent.swings[devices] * moves) ** 2
        # In a large grid, most limits are out of any one device's reach.
        farthest = np.zeros(len(tangent.controls))
        np.maximum.at(farthest, devices, abs(moves))
        reach = (1 + _SLOPE_ERROR) * (abs(tangent.slopes) * farthest).max(axis=1) + curvature.max()
        near = (tangent.excess + reach > 0) & (self._space.helper_of_limit < 0)
        changes = tangent.slopes[near][:, devices] * moves
        excess = np.zeros((len(near), len(devices)))
        excess[near] = (
            tangent.excess[near, None] + changes + _SLOPE_ERROR * abs(changes) + curvature
        )
        steepest = 1 + abs(tangent.merit_slopes[devices]) + self._space.helper_prices(point.x).sum()
        return self._penalty(excess) + self._merit_weight * (
            point.merit + 10 * steepest * abs(moves)
        )

    def estimate(self, point: Point, settings: Floats) -> tuple[Floats, Floats]:
        """Scores for each row of `settings` from the model's equations, and the points reached.

        A score is NaN where the estimate did not converge.
        """
        scores, reached = [], []
        for points, settled in self._relaxation.settle_each(point.x, settings):
            scores.append(np.where(settled, self._score(points), np.nan))
            reached.append(points)
        return np.concatenate(scores), np.hstack(reached)

    def judge(self, point: Point, settings: Floats, guess: Floats | None = None) -> float:
        """The score by `runpp`, infinite if that diverges. `guess` only speeds it up."""
        self._relaxation.clock.remaining_s()
        compiled = self._relaxation.compiled
        x = self._relaxation.moved(point.x if guess is None else guess, settings)
        polished = None if guess is None else self._space.settle(x)  # spares runpp its iterations
        state = compiled.state(self._space.define(x) if polished is None else polished)
        voltage_pu = self._flow.voltages(state)
        if voltage_pu is None:
            return math.inf
        x = self._space.complete(compiled.vector(replace(state, voltage_pu=voltage_pu)))
        return float(self._score(x[:, None])[0])

    def _score(self, points: Floats) -> Floats:
        merit = self._space.objectives(points)[0]
        return self._penalty(self._space.excess(points)) + self._merit_weight * merit

    def _penalty(self, excess: Floats) -> Floats:
        limit, point = np.nonzero(excess > self._space.tolerance[:, None])
        penalties = self._limit_weights[limit] * excess[limit, point] ** 2
        other = self._other_end[limit]
        # A branch counts once, with the end that is loaded more.
        lead = excess[limit, point] - excess[other, point]
        counts = (lead > 0) | ((lead == 0) & (limit <= other))
        return np.bincount(point[counts], penalties[counts], excess.shape[1]).astype(float)
