"""The model seen from its controls, with everything else settled by the equations."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import SuperLU, splu

from pp_discrete_opf.arrays import Bools, Floats, Ints
from pp_discrete_opf.grid import limits
from pp_discrete_opf.solvers.compiled import COST, MERIT, CompiledModel

_CHORD_ERROR = 3e-8
_MOST_NEWTON_STEPS = 15
_MOST_CHORD_STEPS = 30


@dataclass(frozen=True)
class Linearisation:
    """Limits and merit as linear functions of the free controls, around `controls`."""

    controls: Floats
    excess: Floats  # per limit; at most 0 where it is kept, helpers left out
    slopes: Floats  # (limits, controls)
    merit: float  # helpers left out
    merit_slopes: Floats
    swings: Floats  # per control, the steepest slope of any voltage magnitude or angle

    def excess_at(self, controls: Floats, limits: Ints) -> Floats:
        return self.excess[limits] + self.slopes[limits] @ (controls - self.controls)

    def merit_at(self, controls: Floats) -> float:
        return self.merit + float(self.merit_slopes @ (controls - self.controls))


class ReducedSpace:
    """Limits are the upper bounds of the states, their lower bounds, then the inequalities."""

    def __init__(self, compiled: CompiledModel) -> None:
        self.compiled = compiled
        model, problem = compiled.model, compiled.problem
        self.states = compiled.indices(row.settles for row in model.equations)
        kinds = np.array([row.kind for row in model.equations])
        self._is_voltage_state = kinds == "network"
        self._definitions = np.flatnonzero(kinds == "definition")
        self._source_balances = np.flatnonzero(kinds == "source")
        # A dcline's terminal counts power taken, so it enters its balance with a plus.
        terminals = compiled.q[[unit.table == "dcline" for unit in problem.units]]
        self._signs = np.where(np.isin(self.states, terminals), -1.0, 1.0)
        has_helper = np.array([row.helper is not None for row in model.inequalities], dtype=bool)
        helper_of_row = compiled.indices(
            r.helper for r in model.inequalities if r.helper is not None
        )
        self._helped_rows = compiled.inequalities[has_helper]
        self.helpers, self._helper_of_row = np.unique(helper_of_row, return_inverse=True)

        is_control = compiled.lower < compiled.upper
        is_control[self.states] = is_control[self.helpers] = is_control[compiled.settings] = False
        self.continuous = np.flatnonzero(is_control)
        self.controls = np.r_[compiled.settings, self.continuous]

        self._capped = np.flatnonzero(np.isfinite(compiled.upper[self.states]))
        self._floored = np.flatnonzero(np.isfinite(compiled.lower[self.states]))
        self._bounded = self.states[np.r_[self._capped, self._floored]]
        before = np.full(len(self._bounded), -1)
        self.helper_of_limit = np.r_[before, np.full(len(has_helper), -1)]
        self.helper_of_limit[len(before) + np.flatnonzero(has_helper)] = self._helper_of_row
        entries = [-1 if row.flow_limit is None else row.flow_limit for row in model.inequalities]
        self.flow_of_limit = np.r_[before, np.array(entries, dtype=int)]
        self._is_loading = (self.flow_of_limit >= 0) & (self.helper_of_limit < 0)
        self.is_voltage = np.r_[np.isin(self._bounded, compiled.vm), np.zeros(len(entries), bool)]

        flows = self.flow_of_limit[self._is_loading]
        # What an excess of 1 is in per-unit power, and the excess that still counts as none.
        self.size_pu = np.ones(len(self.is_voltage))
        self.size_pu[self._is_loading] = problem.flow_limits.limit_pu[flows]
        self.tolerance = np.where(
            self.is_voltage,
            limits.VOLTAGE_TOLERANCE_PU,
            limits.POWER_TOLERANCE_MVA / problem.network.base_mva,
        )
        self.tolerance[self._is_loading] = (
            limits.LOADING_TOLERANCE_PERCENT / problem.flow_limits.limit_percent[flows]
        )
        self._equations = compiled.rows(compiled.equations)
        self._inequalities = compiled.rows(compiled.inequalities)
        self._objectives = compiled.rows(np.array([MERIT, COST]))

    def define(self, x: Floats) -> Floats:
        """Fill in what follows from the controls alone, for one point or for each column."""
        return self._fill(x, self._definitions)

    def complete(self, x: Floats) -> Floats:
        """Fill in what follows directly from the controls and the voltages."""
        return self.press_helpers(self._fill(self.define(x), self._source_balances))

    def _fill(self, x: Floats, equations: Ints) -> Floats:
        x = x.copy()
        if len(equations):
            x[self.states[equations]] = 0.0
            rest = self.compiled.rows(self.compiled.equations[equations]).values(
                x, self.compiled.data
            )
            x[self.states[equations]] = (rest.T * self._signs[equations]).T
        return x

    def press_helpers(self, x: Floats) -> Floats:
        if len(self.helpers):
            x = x.copy()
            x[self.helpers] = 0.0
            rows = self.compiled.rows(self._helped_rows).values(x, self.compiled.data)
            lowest = (x[self.helpers].T + self.compiled.lower[self.helpers]).T
            needed = (rows.T - self.compiled.row_upper[self._helped_rows]).T
            np.maximum.at(lowest, self._helper_of_row, needed)
            x[self.helpers] = lowest
        return x

    def settle(self, x: Floats) -> Floats | None:
        """The power flow at the controls of `x` by Newton's method, or None if it diverges."""
        x = self.complete(x)
        for _ in range(_MOST_NEWTON_STEPS):
            factors = self._factorise(x)
            if factors is None:
                return None
            step = factors.solve(self._equations.values(x, self.compiled.data))
            x[self.states] -= step
            # The error that is left is about the square of the step.
            if abs(step).max() < 1e-7:
                return self.press_helpers(x) if x[self.compiled.vm].min() > 0 else None
        return None

    def settle_at(self, start: Floats, controls: Floats) -> Floats | None:
        x = start.copy()
        x[self.controls] = controls
        return self.settle(x)

    def settler(self, centre: Floats) -> Callable[[Floats], tuple[Floats, Bools]]:
        """Settles many points at once on the Jacobian at `centre`, and tells which converged."""
        return functools.partial(self._settle_by_chords, self._factorise(centre))

    def _settle_by_chords(self, factors: SuperLU | None, points: Floats) -> tuple[Floats, Bools]:
        settled = np.zeros(points.shape[1], dtype=bool)
        open_ones = np.arange(points.shape[1])
        last_size = np.full(len(open_ones), _CHORD_ERROR)
        with np.errstate(all="ignore"):
            for _ in range(_MOST_CHORD_STEPS):
                if factors is None or not len(open_ones):
                    break
                x = points[:, open_ones]
                step = factors.solve(self._equations.values(x, self.compiled.data))
                x[self.states] -= step
                points[:, open_ones] = x
                size = abs(step).max(axis=0)
                # The steps shrink geometrically, which tells the error that is left.
                is_done = size * np.minimum(size / last_size, 1.0) < _CHORD_ERROR
                settled[open_ones[is_done]] = True
                goes_on = ~is_done & (size < 1e3)
                open_ones, last_size = open_ones[goes_on], size[goes_on]
            return self.press_helpers(points), settled

    def _factorise(self, x: Floats) -> SuperLU | None:
        jacobian = self._equations.jacobian(x, self.compiled.data)[:, self.states]
        try:
            return splu(jacobian) if np.isfinite(jacobian.data).all() else None
        except RuntimeError:  # singular
            return None

    def excess(self, x: Floats) -> Floats:
        """By how much each limit is exceeded; loadings as a share of the allowed one."""
        compiled, capped, floored = (
            self.compiled,
            self.states[self._capped],
            self.states[self._floored],
        )
        rows = self._inequalities.values(x, compiled.data)
        excess = np.concatenate(
            [
                (x[capped].T - compiled.upper[capped]).T,
                (compiled.lower[floored] - x[floored].T).T,
                (rows.T - compiled.row_upper[compiled.inequalities]).T,
            ]
        )
        excess[self._is_loading] = np.sqrt(excess[self._is_loading] + 1) - 1
        return excess

    def objectives(self, x: Floats) -> Floats:
        """The merit, and the cost in the user's unit."""
        return self._objectives.values(x, self.compiled.data)

    def helper_prices(self, x: Floats) -> Floats:
        return self._objectives.jacobian(x, self.compiled.data)[:, self.helpers].toarray()[0]

    def linearise(self, x: Floats) -> Linearisation | None:
        data, factors = self.compiled.data, self._factorise(x)
        if factors is None:
            return None
        x = x.copy()
        x[self.helpers] = 0.0
        response = -factors.solve(self._equations.jacobian(x, data)[:, self.controls].toarray())
        rows, objectives = (
            jacobian[:, self.states] @ response + jacobian[:, self.controls].toarray()
            for jacobian in (
                self._inequalities.jacobian(x, data),
                self._objectives.jacobian(x, data),
            )
        )
        excess = self.excess(x)
        slopes = np.vstack([response[self._capped], -response[self._floored], rows])
        # The loading is far more linear than its square.
        slopes[self._is_loading] /= 2 * np.maximum(excess[self._is_loading, None] + 1, 1e-6)
        swings = abs(response[self._is_voltage_state]).max(axis=0, initial=0.0)
        merit = self.objectives(x)[0]
        return Linearisation(x[self.controls], excess, slopes, merit, objectives[0], swings)

    def equation_multipliers(self, x: Floats) -> Floats:
        """The rows' multipliers at a point where no limit binds the continuous controls."""
        compiled, factors = self.compiled, self._factorise(x)
        multipliers = np.zeros(compiled.row_count)
        gradient = self._objectives.jacobian(x, compiled.data).toarray()[0]
        if len(self.helpers):
            # Each helper passes its price on to the row that it rests on.
            rows = compiled.rows(self._helped_rows)
            gaps = rows.values(x, compiled.data) - compiled.row_upper[self._helped_rows]
            touching = (gaps > -1e-12).astype(float)
            shares = (
                touching / np.bincount(self._helper_of_row, touching).clip(1)[self._helper_of_row]
            )
            prices = shares * gradient[self.helpers][self._helper_of_row]
            multipliers[self._helped_rows] = prices
            gradient = gradient + prices @ rows.jacobian(x, compiled.data)
        solved = np.nan if factors is None else -factors.solve(gradient[self.states], trans="T")
        multipliers[compiled.equations] = solved
        return multipliers
