"""The shares in which several buses take the most at once, by sequential linear programming."""

from __future__ import annotations

import numpy as np
from scipy.optimize import linprog

from pp_discrete_opf.arrays import Floats, Ints
from pp_discrete_opf.studies.hosting.flows import Trials
from pp_discrete_opf.studies.hosting.grid import HostingGrid
from pp_discrete_opf.studies.hosting.search import PRECISION, Headroom, batches, headroom

# All as shares of the total so far.
_DIFFERENCE_STEP = 1e-3  # large against the solver's error, and small against any curvature
_FIRST_RADIUS, _LAST_RADIUS = 0.5, 1e-4  # of the trust region; the last is below the precision
_MOST_ROUNDS = 100  # the SimBench grids need up to half of them
_CORRECTIONS = 2  # of a linear program by the curvature that the power flow then shows


def best_shares(grid: HostingGrid, bus_rows: Ints, alone_mw: Floats) -> tuple[Trials, Headroom]:
    """From the best single bus. Each point is searched from 0, so all below it holds as well."""

    def searched(p_mw: Floats) -> tuple[Trials, Headroom]:
        trial = Trials(np.zeros(1, int), bus_rows[:, None], (p_mw / p_mw.sum())[:, None])
        return trial, headroom(grid, trial)

    trial, best = searched(1.0 * (np.arange(len(bus_rows)) == alone_mw.argmax()))
    radius = _FIRST_RADIUS
    for _ in range(_MOST_ROUNDS):
        total_mw = best.p_mw[0]
        if radius < _LAST_RADIUS or not 0 < total_mw < np.inf:
            break
        p_mw = _proposal(grid, best.applied(trial, 0), total_mw, radius)
        if p_mw is not None and p_mw.sum() > total_mw:
            next_trial, found = searched(p_mw)
            if found.p_mw[0] > total_mw * (1 + PRECISION / 10):
                trial, best, radius = next_trial, found, min(2 * radius, _FIRST_RADIUS)
                continue
        radius /= 4
    return trial, best


def _proposal(grid: HostingGrid, trial: Trials, total_mw: float, radius: float) -> Floats | None:
    """The plants' powers with the largest sum in the linearised limits, if there are any."""
    shares, count = trial.shares[:, 0], len(trial.shares)

    def excess_at(case: int, columns: Floats) -> Floats:
        points = trial.take(np.zeros(columns.shape[1], int))._replace(shares=columns)
        return grid.cases[case].solve(points, np.full(columns.shape[1], total_mw)).excess

    nudged = shares[:, None] + _DIFFERENCE_STEP * np.eye(count, count + 1, 1)
    near_rows, gradients = {}, []
    for case in (at for at, flows in enumerate(grid.cases) if flows.has_solution[0]):
        excess = np.hstack([excess_at(case, nudged[:, part]) for part in batches(grid, count + 1)])
        slopes = (excess[:, 1:] - excess[:, :1]) / _DIFFERENCE_STEP
        if not np.isfinite(slopes).all():
            return None
        is_near = excess[:, 0] + radius * abs(slopes).sum(axis=1) > 0
        if is_near.any():
            near_rows[case] = is_near
            gradients.append(slopes[is_near])
    if not near_rows:
        return (shares + radius) * total_mw
    matrix, change = np.vstack(gradients), np.zeros(count)
    bounds = np.c_[-np.minimum(shares, radius), np.full(count, radius)]
    for _ in range(1 + _CORRECTIONS):
        point = (shares + change)[:, None]
        excess = np.concatenate([excess_at(at, point)[rows, 0] for at, rows in near_rows.items()])
        if not np.isfinite(excess).all():
            break
        program = linprog(-np.ones(count), matrix, matrix @ change - excess, bounds=bounds)
        if not program.success:
            break
        change = program.x
    return (shares + change).clip(0) * total_mw
