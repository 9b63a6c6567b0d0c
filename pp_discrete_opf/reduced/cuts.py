"""The limits' tangents at other points, which show a linear model how the limits curve."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pp_discrete_opf.arrays import Floats, Ints
from pp_discrete_opf.reduced.active_set import NEAR
from pp_discrete_opf.reduced.space import Point


class Cuts(NamedTuple):
    """excess + slopes·(controls - centre) - epigraph variable <= 0"""

    rows: Ints  # -1 for the merit's own curvature
    excess: Floats
    slopes: Floats


def tangent_cuts(centre: Point, others: Sequence[Point], active: Ints) -> Iterator[Cuts]:
    """The limits reached at each other point whose tangent overrates them at no known point.

    Voltage rises less than linearly with feed-in, so its tangents would cut off good choices.
    """
    if not others:
        return
    table, known = centre.space.rows, [centre, *others]
    active = active[np.isfinite(np.append(table.floors, 0.0)[table.epigraph[active]])]
    tolerance = table.tolerance[active, None]
    controls = np.array([point.controls for point in known]).T
    excess = np.array([point.excess[active] for point in known]).T
    for at, other in enumerate(others, 1):
        reached = np.flatnonzero(excess[:, at] > -NEAR * tolerance[:, 0])
        slopes = other.sensitivities(active[reached])
        predicted = excess[reached, at, None] + slopes @ (controls - controls[:, [at]])
        is_valid = (predicted - excess[reached] < 0.1 * tolerance[reached]).all(axis=1)
        yield Cuts(active[reached][is_valid], predicted[is_valid, 0], slopes[is_valid])
