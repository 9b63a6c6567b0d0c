"""Round a linear program's optimum one column at a time, and let the others make up for each.

The largest go first, so that what is left between two values passes to ever smaller columns.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pp_discrete_opf.arrays import Floats, Ints
from pp_discrete_opf.methods.knapsack import ROW_NOISE
from pp_discrete_opf.solvers import highs

_ON_A_VALUE = 1e-6  # ten times HiGHS's feasibility tolerance


@dataclass(frozen=True)
class Allowed:
    """Some columns, each with its count of `values`, which ascend from bound to bound."""

    columns: Ints
    counts: Ints
    values: Floats


def rounded(
    program: highs.Program, optimum: highs.Optimum, allowed: Allowed, gap: float, seconds: float
) -> Floats:
    """A point with these columns on their values. Only after a dead end does it break a row.

    It ends once rounding the rest down costs less than `gap`.
    """
    columns, counts, values = allowed.columns, allowed.counts, allowed.values
    firsts, owner = np.cumsum(counts) - counts, np.repeat(np.arange(len(counts)), counts)
    lowest, highest = values[firsts], values[firsts + counts - 1]
    # A tap's step has no cost to speak of, but moves the rows that do.
    worth = abs(program.cost) + optimum.multipliers @ abs(program.matrix)
    sizes = worth[columns] * (highest - lowest) / np.maximum(counts - 1, 1)
    lp, x = highs.WarmLp(program, optimum.multipliers > 0, seconds), optimum.x
    while True:
        is_passed = values <= x[columns][owner] + _ON_A_VALUE
        below = firsts + np.bincount(owner[is_passed], minlength=len(counts)).clip(1) - 1
        floor = x.copy()
        floor[columns] = values[below]
        is_between = (x - floor)[columns] > _ON_A_VALUE
        if not is_between.any() or (program.cost @ (floor - x) < gap and _fits(program, floor)):
            return floor
        at = int(np.where(is_between, sizes, -1.0).argmax())
        # Otherwise they would hand the same fraction on to each other.
        settled = columns[~is_between & (sizes >= sizes[at]) & (sizes > 0)]
        lp.bound(settled, floor[settled], floor[settled])
        down, up = values[below[at]], values[below[at] + 1]
        sides = [(lowest[at], down), (up, highest[at])]
        if up - x[columns[at]] < x[columns[at]] - down:
            sides.reverse()
        enough, least = program.cost @ x + gap / len(counts), math.inf
        for ends in sides:
            found = lp.solve_with(columns[at], ends) if least > enough else None
            if found is not None and program.cost @ found < least:
                x, least = found, float(program.cost @ found)
                lowest[at], highest[at] = ends
        if least == math.inf:
            return floor
        lp.bound(columns[[at]], lowest[[at]], highest[[at]])


def _fits(program: highs.Program, x: Floats) -> bool:
    return bool((program.matrix @ x <= program.upper + ROW_NOISE).all())
