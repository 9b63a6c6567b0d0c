"""A knapsack's relaxation with one column for each run of a device's steps that act alike.

A farm's steps usually all do. That leaves a third of the columns, and no rows to order them.
"""

from __future__ import annotations

import numpy as np

from pp_discrete_opf.arrays import Floats, Ints
from pp_discrete_opf.methods import rounding
from pp_discrete_opf.methods.search import Choice
from pp_discrete_opf.solvers import highs

# The cosine of effects that differ by 0.005 %, which is half the MILP's gap.
_ALIKE = 1 - 1e-9


class Runs:
    """A column is the share of its run that is taken, counted from each device's first level."""

    def __init__(self, counts: Ints, cost: Floats, usage: Floats, upper: Floats) -> None:
        self._device_count = len(counts)
        self._device_of = np.repeat(np.arange(len(counts)), counts - 1)  # per step
        rises = np.diff(np.vstack([cost, usage]))[
            :, np.arange(len(self._device_of)) + self._device_of
        ]
        lengths = np.linalg.norm(rises, axis=0)
        products = np.einsum("ij,ij->j", rises[:, 1:], rises[:, :-1])
        is_alike = products > _ALIKE * lengths[1:] * lengths[:-1]
        is_start = np.r_[True, ~is_alike | (np.diff(self._device_of) > 0)]
        starts, self._run_of = np.flatnonzero(is_start), np.cumsum(is_start) - 1
        lengths[lengths == 0] = 1.0  # a step without effect is a run of its own
        shares = lengths / np.add.reduceat(lengths, starts)[self._run_of]
        self._reached_at = np.cumsum(shares) - self._run_of
        self._allowed = rounding.Allowed(
            np.arange(len(starts)),
            np.bincount(self._run_of) + 1,
            np.insert(self._reached_at, starts, 0.0),
        )
        columns = np.add.reduceat(rises, starts, axis=1)
        later = np.flatnonzero(np.diff(self._device_of[starts]) == 0) + 1
        order = np.zeros((len(later), len(starts)))
        order[range(len(later)), later], order[range(len(later)), later - 1] = 1.0, -1.0
        room = upper - usage[:, np.cumsum(counts) - counts].sum(axis=1)
        self.program = highs.Program(
            columns[0],
            np.vstack([columns[1:], order]),
            np.concatenate([room, np.zeros(len(later))]),
            np.zeros(len(starts)),
            np.ones(len(starts)),
        )

    def rounded(self, optimum: highs.Optimum, gap: float, seconds: float) -> Choice:
        """A choice close to the program's optimum. It need not fit."""
        x = rounding.rounded(self.program, optimum, self._allowed, gap, seconds)
        taken = self._device_of[self._reached_at <= x[self._run_of]]
        return tuple(np.bincount(taken, minlength=self._device_count).tolist())
