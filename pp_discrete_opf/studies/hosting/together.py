"""The shares in which several buses take the most at once, by sequential linear programming."""

from __future__ import annotations

import numpy as np
from scipy.optimize import linprog

from pp_discrete_opf.arrays import Floats, Ints
from pp_discrete_opf.studies.hosting.flows import CaseFlows, Trials
from pp_discrete_opf.studies.hosting.grid import HostingGrid
from pp_discrete_opf.studies.hosting.search import PRECISION, Headroom, batches, headroom

# All as shares of the total so far.
_DIFFERENCE_STEP = 1e-3  # large against the solver's error, and small against any curvature
_FIRST_RADIUS, _LAST_RADIUS = 0.5, 1e-4  # of the trust region; the last is below the precision
_MOST_ROUNDS = 100  # only a guard: the trust region ends the search long before
# Once a voltage has stopped the plants on their way up. They find its hump within 1 %.
_POINTS_ON_THE_WAY = 12
_CORRECTIONS = 2  # of a linear program by the curvature that the power flow then shows


def best_shares(grid: HostingGrid, bus_rows: Ints, alone_mw: Floats) -> tuple[Trials, Headroom]:
    """From the best single bus. Each point is searched from 0, so all below it holds as well."""

    def searched(p_mw: Floats) -> tuple[Trials, Headroom]:
        trial = Trials(np.zeros(1, int), bus_rows[:, None], (p_mw / p_mw.sum())[:, None])
        return trial, headroom(grid, trial)

    trial, best = searched(1.0 * (np.arange(len(bus_rows)) == alone_mw.argmax()))
    radius, point_count = _FIRST_RADIUS, 1
    for _ in range(_MOST_ROUNDS):
        total_mw = best.p_mw[0]
        if radius < _LAST_RADIUS or not 0 < total_mw < np.inf:
            break
        p_mw = _proposal(grid, best.applied(trial, 0), total_mw, radius, point_count)
        if p_mw is not None and p_mw.sum() > total_mw:
            next_trial, found = searched(p_mw)
            is_voltage = 0 <= found.rows[0] < grid.cases[found.cases[0]].rows.voltage_count
            if is_voltage and found.p_mw[0] < (1 - 1 / _POINTS_ON_THE_WAY) * p_mw.sum():
                point_count = _POINTS_ON_THE_WAY
            if found.p_mw[0] > total_mw * (1 + PRECISION / 10):
                trial, best, radius = next_trial, found, min(2 * radius, _FIRST_RADIUS)
                continue
        radius /= 4
    return trial, best


def _proposal(
    grid: HostingGrid, trial: Trials, total_mw: float, radius: float, point_count: int
) -> Floats | None:
    """The powers with the largest sum in the linearised limits, at points on the way from 0."""
    shares, count = trial.shares[:, 0], len(trial.shares)
    powers_mw = total_mw * np.arange(1, point_count + 1) / point_count
    before = {case: case.before(trial) for case in grid.cases if case.has_solution[0]}

    def excess_at(case: CaseFlows, columns: Floats) -> Floats:
        """By row and point, and by column of shares."""
        repeated, p_mw = np.repeat(columns, point_count, axis=1), np.tile(powers_mw, len(columns.T))
        points = trial.take(np.zeros(len(p_mw), int))._replace(shares=repeated)
        parts = [
            case.solve(points.take(at), p_mw[at], before[case].take(0 * at)).excess
            for at in batches(grid, len(p_mw))
        ]
        return np.hstack(parts).reshape(-1, len(columns.T), point_count).transpose(0, 2, 1)

    nudged = shares[:, None] + _DIFFERENCE_STEP * np.eye(count, count + 1, 1)
    near, gradients, margins = [], [], []
    for case in before:
        excess = excess_at(case, nudged)
        present, slopes = excess[..., 0], np.subtract(excess[..., 1:], excess[..., :1])
        if not np.isfinite(slopes).all():
            return None
        # A concave row rises between the points, by at most an eighth of its second difference.
        humps = -np.diff(np.c_[case.without_plant.excess, present], 2) / 8
        margin = np.minimum(np.c_[humps, np.zeros(len(humps))].clip(0), -present)
        slopes /= _DIFFERENCE_STEP
        is_near = present + margin + radius * abs(slopes).sum(axis=2) > 0
        if is_near.any():
            near.append((case, is_near))
            gradients.append(slopes[is_near])
            margins.append(margin[is_near])
    if not near:
        return (shares + radius) * total_mw
    matrix, change = np.vstack(gradients), np.zeros(count)
    bounds = np.c_[-np.minimum(shares, radius), np.full(count, radius)]
    for _ in range(1 + _CORRECTIONS):
        point = (shares + change)[:, None]
        excess = np.concatenate([excess_at(case, point)[is_near, 0] for case, is_near in near])
        if not np.isfinite(excess).all():
            break
        room = matrix @ change - excess - np.concatenate(margins)
        program = linprog(-np.ones(count), matrix, room, bounds=bounds)
        if not program.success:
            break
        change = program.x
    return (shares + change).clip(0) * total_mw
