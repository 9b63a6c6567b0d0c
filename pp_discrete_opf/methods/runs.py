"""A knapsack's relaxation with one column for each run of a device's steps that act alike.

A farm's steps usually all do. That leaves a third of the columns, and no rows to order them.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_matrix, identity, vstack

from pp_discrete_opf.arrays import Floats, Ints
from pp_discrete_opf.methods import rounding
from pp_discrete_opf.methods.search import Choice
from pp_discrete_opf.solvers import highs

# Of each entry: half the MILP's gap, and far more than the tie-break among a farm's steps.
_ALIKE = 5e-5


class Runs:
    """A column is the share of its run that is taken, counted from each device's first level."""

    def __init__(self, counts: Ints, cost: Floats, usage: Floats, upper: Floats) -> None:
        self._device_count = len(counts)
        self._device_of = np.repeat(np.arange(len(counts)), counts - 1)  # per step
        rises = np.diff(np.vstack([cost, usage]))[
            :, np.arange(len(self._device_of)) + self._device_of
        ]
        lengths = np.linalg.norm(rises, axis=0)
        lengths[lengths == 0] = 1.0  # of a step without effect
        slopes = rises / lengths
        is_alike = (abs(np.diff(slopes)) <= _ALIKE * abs(slopes[:, 1:])).all(axis=0)
        is_start = np.r_[True, ~is_alike | (np.diff(self._device_of) > 0)]
        starts, self._run_of = np.flatnonzero(is_start), np.cumsum(is_start) - 1
        shares = lengths / np.add.reduceat(lengths, starts)[self._run_of]
        self._reached_at = np.cumsum(shares) - self._run_of
        self._allowed = rounding.Allowed(
            np.arange(len(starts)),
            np.bincount(self._run_of) + 1,
            np.insert(self._reached_at, starts, 0.0),
        )
        columns = np.add.reduceat(rises, starts, axis=1)
        later = np.flatnonzero(np.diff(self._device_of[starts]) == 0) + 1
        matrix = columns[1:]
        if len(later):
            each = identity(len(starts), format="csr")
            matrix = vstack([csr_matrix(matrix), each[later] - each[later - 1]], format="csr")
        room = upper - usage[:, np.cumsum(counts) - counts].sum(axis=1)
        self.program = highs.Program(
            columns[0],
            matrix,
            np.concatenate([room, np.zeros(len(later))]),
            np.zeros(len(starts)),
            np.ones(len(starts)),
        )

    def rounded(self, optimum: highs.Optimum, gap: float, seconds: float) -> Choice:
        """A choice close to the program's optimum. It need not fit."""
        x = rounding.rounded(self.program, optimum, self._allowed, gap, seconds)
        taken = self._device_of[self._reached_at <= x[self._run_of]]
        return tuple(np.bincount(taken, minlength=self._device_count).tolist())
