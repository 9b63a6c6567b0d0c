"""Local search on a knapsack: move one device to a cheaper level, and another to make room.

With hundreds of devices and dozens of binding rows, that gets further than a search tree does in
ten times as long.
"""

from __future__ import annotations

import numpy as np

from pp_discrete_opf.arrays import Floats, Ints
from pp_discrete_opf.methods.knapsack import ROW_NOISE, Knapsack
from pp_discrete_opf.methods.search import Choice


def improved(problem: Knapsack, start: Choice, least_gain: float) -> Choice | None:
    """A choice that no move of one or two devices makes cheaper; None if `start` cannot fit."""
    state = _State(problem, start)
    while state.room.min(initial=0.0) < 0:
        if (level := state.best_relief()) is None:
            return None
        state.move(level)
    has_gained = True
    while has_gained:
        has_gained = False
        for level in np.argsort(state.extra_cost, kind="stable").tolist():
            if state.extra_cost[level] < -least_gain:
                has_gained |= state.try_move(level, least_gain)
    return state.choice


class _State:
    """A choice, and what each level would add to its cost and usage."""

    def __init__(self, problem: Knapsack, choice: Choice) -> None:
        self._counts, self._firsts = problem.counts, np.cumsum(problem.counts) - problem.counts
        self._device_of = np.repeat(np.arange(len(self._counts)), self._counts)
        self._levels: Ints = self._firsts + choice
        present = self._levels[self._device_of]
        self.room = problem.upper + ROW_NOISE - problem.usage[:, self._levels].sum(axis=1)
        self.extra_cost: Floats = problem.cost - problem.cost[present]
        self._extra_usage = problem.usage - problem.usage[:, present]

    @property
    def choice(self) -> Choice:
        return tuple((self._levels - self._firsts).tolist())

    def move(self, level: int) -> None:
        device = self._device_of[level]
        own = slice(self._firsts[device], self._firsts[device] + self._counts[device])
        self._levels[device] = level
        self.room -= self._extra_usage[:, level]
        self.extra_cost[own] -= self.extra_cost[level]
        self._extra_usage[:, own] -= self._extra_usage[:, [level]]

    def best_relief(self) -> int | None:
        """The level that takes off most of the rows' excess for its cost."""
        excess = (self._extra_usage - self.room[:, None]).clip(0).sum(axis=0)
        relief = (-self.room).clip(0).sum() - excess
        helpful = np.flatnonzero(relief > ROW_NOISE / 2)
        prices = self.extra_cost[helpful] / relief[helpful]
        return int(helpful[prices.argmin()]) if len(helpful) else None

    def try_move(self, level: int, least_gain: float) -> bool:
        room = self.room - self._extra_usage[:, level]
        if room.min(initial=0.0) < 0:
            tightest = room.argmin()
            partners = np.flatnonzero(
                (self._extra_usage[tightest] <= room[tightest])
                & (self.extra_cost + self.extra_cost[level] < -least_gain)
                & (self._device_of != self._device_of[level])
            )
            partners = partners[(self._extra_usage[:, partners] <= room[:, None]).all(axis=0)]
            if not len(partners):
                return False
            self.move(partners[self.extra_cost[partners].argmin()])
        self.move(level)
        return True
