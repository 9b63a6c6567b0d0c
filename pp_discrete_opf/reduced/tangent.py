"""The problem linearised at a point, as the rows and columns of a linear program."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pp_discrete_opf.arrays import Floats, Ints
from pp_discrete_opf.reduced.space import Point

# Lifts the tie-break between tap positions well above the LP solver's tolerances.
MERIT_SCALE = 1e3
# Rows are scaled so that the tolerance of each limit is this much.
SCALED_TOLERANCE = 1e-2
# How far a control without bounds may move in one step, in per unit.
REACH_PU = 10.0


@dataclass(frozen=True)
class Tangent:
    """minimise cost·x subject to matrix·x <= upper, with x = (moves, epigraph variables)."""

    cost: Floats
    matrix: Floats
    upper: Floats
    floors: Floats  # of the epigraph variables
    row_scales: Floats


def tangent(point: Point, rows: Ints) -> Tangent:
    """excess + slopes·moves - epigraph variable <= 0, for each of these rows."""
    table, slopes = point.space.rows, point.sensitivities(rows)
    scales, epigraph = SCALED_TOLERANCE / table.tolerance[rows], table.epigraph[rows]
    used = np.array(sorted(set(epigraph.tolist()) - {-1}), int)
    matrix = np.hstack([slopes, -1.0 * (epigraph[:, None] == used)])
    return Tangent(
        MERIT_SCALE * np.concatenate([point.merit_gradient, table.merit_prices[used]]),
        scales[:, None] * matrix,
        -scales * point.excess[rows],
        table.floors[used],
        scales,
    )
