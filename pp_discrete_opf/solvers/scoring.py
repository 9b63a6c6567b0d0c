"""The score of a deflation candidate: its violations and its objective, from a power flow."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pp_discrete_opf.arrays import Floats
from pp_discrete_opf.grid.trial_flow import TrialFlow
from pp_discrete_opf.options import Options
from pp_discrete_opf.solvers.relaxation import Point, Relaxation

# The weights are the paper's, for V, kVA and kW in a 110 kV grid. Every grid is scored as its
# per-unit twin at that voltage and at 100 MVA, so that they hold at any level and price.
_VOLT_PER_PU = 110e3
_KILO_PER_PU = 100e3
_BATCH_ENTRIES = 200_000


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
        # A branch counts once, with the end that is loaded more.
        order = both[np.argsort(flows.branch[ends[both]], kind="stable")]
        paired = np.flatnonzero(np.diff(flows.branch[ends[order]]) == 0)
        self._one_end, self._other_end = order[paired], order[paired + 1]

    def estimate(self, point: Point, settings: Floats) -> tuple[Floats, Floats]:
        """Scores for each row of `settings` from the model's equations, and the points reached.

        A score is NaN where the estimate did not converge.
        """
        scores, reached = [], []
        for batch in np.array_split(
            settings, math.ceil(len(settings) * len(point.x) / _BATCH_ENTRIES)
        ):
            points = self._space.define(self._relaxation.moved(point.x, batch))
            points, settled = self._space.settle_near(point.x, points)
            points[:, ~settled] = point.x[:, None]
            scores.append(np.where(settled, self._score(points), np.nan))
            reached.append(points)
        return np.concatenate(scores), np.hstack(reached)

    def judge(self, point: Point, settings: Floats, guess: Floats | None = None) -> float:
        """The score by `runpp`, infinite if that diverges. `guess` only speeds it up."""
        self._relaxation.clock.remaining_s()
        x = self.replay(self._relaxation.moved(point.x if guess is None else guess, settings))
        return math.inf if x is None else float(self._score(x[:, None])[0])

    def replay(self, x: Floats) -> Floats | None:
        """`x` with the voltages that `runpp` finds for its controls."""
        compiled = self._relaxation.compiled
        state = compiled.state(self._space.define(x))
        voltage_pu = self._flow.voltages(state)
        if voltage_pu is None:
            return None
        return self._space.complete(compiled.vector(replace(state, voltage_pu=voltage_pu)))

    def _score(self, points: Floats) -> Floats:
        excess = self._space.excess(points)
        excess[excess <= self._space.tolerance[:, None]] = 0.0
        penalties = self._limit_weights[:, None] * excess**2
        lesser_ends = np.minimum(penalties[self._one_end], penalties[self._other_end])
        penalty = penalties.sum(axis=0) - lesser_ends.sum(axis=0)
        return penalty + self._merit_weight * self._space.objectives(points)[0]
