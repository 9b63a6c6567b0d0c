"""The deflation of Heid et al.: remove the worst level, one at a time, until one is left each."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pp_discrete_opf.arrays import Floats
from pp_discrete_opf.methods.search import Elimination, Search, Solution
from pp_discrete_opf.solvers.relaxation import Point

Remaining = tuple[tuple[int, ...], ...]  # per device, its levels that are still candidates

# Scores this close are a tie, which the first device and its lowest level lose.
_TIE = 1e-7
_MOST_BACKTRACKS = 40


@dataclass(frozen=True)
class _Removal:
    before: Remaining
    point: Point
    device: int
    level: int
    score: float
    by_runpp: bool

    def leaving(self, levels: tuple[int, ...]) -> Remaining:
        return (*self.before[: self.device], levels, *self.before[self.device + 1 :])


def deflate(search: Search, relaxed: Point, shortcuts: bool) -> Solution | None:
    """The solution that the loop ends on, or None at a dead end.

    Without `shortcuts` this is the literal loop: a solve and all power flows for each removal.
    """
    remaining: Remaining = tuple(tuple(device.indices) for device in search.devices)
    point: Point | None = relaxed
    scores: _Scores | None = None
    trail: list[_Removal] = []
    backtracks = 0
    while point is None or _is_open(remaining):
        if point is None:
            if not trail or backtracks == _MOST_BACKTRACKS:
                return None
            # The other branch of the latest removal: that level was the one to keep.
            backtracks += 1
            step = trail.pop()
            remaining, action = step.leaving((step.level,)), "kept"
        else:
            if scores is None or scores.point is not point or not shortcuts:
                scores = _Scores(search, point, remaining, estimate=shortcuts)
            step = scores.worst(remaining)
            trail.append(step)
            kept = tuple(level for level in remaining[step.device] if level != step.level)
            remaining, action = step.leaving(kept), "removed"
        stands = shortcuts and _spans(search, step.point, step.device, remaining[step.device])
        point = (
            step.point if stands and _is_open(remaining) else _solve(search, remaining, step.point)
        )
        cost = math.nan if point is None else point.cost
        resolved = point is not step.point
        search.history.append(
            Elimination(step.device, step.level, step.score, cost, resolved, action, step.by_runpp)
        )
    return search.solve(tuple(levels[0] for levels in remaining), point.iterate)


def _is_open(remaining: Remaining) -> bool:
    return any(len(levels) > 1 for levels in remaining)


def _spans(search: Search, point: Point, device: int, levels: tuple[int, ...]) -> bool:
    """Whether these levels can still make up the device's relaxed setting."""
    values = search.devices[device].levels
    return bool(levels) and values[levels[0]] <= point.settings[device] <= values[levels[-1]]


def _solve(search: Search, remaining: Remaining, start: Point) -> Point | None:
    lowest, highest = (tuple(levels[at] for levels in remaining) for at in (0, -1))
    if lowest == highest:
        solution = search.solve(lowest, start.iterate)
        return None if solution is None else solution.point
    search.tick("deflation")
    return search.relaxation.solve(search.settings(lowest), search.settings(highest), start.iterate)


class _Scores:
    """The candidates' scores at one relaxed point.

    Estimates put the candidates in order; `runpp` has the last word on each removal that would
    move the relaxed point, and on each candidate whose estimate did not converge.
    """

    def __init__(self, search: Search, point: Point, remaining: Remaining, estimate: bool) -> None:
        self._search, self.point = search, point
        self._candidates = [
            (device, level)
            for device, levels in enumerate(remaining)
            for level in levels
            if len(levels) > 1
        ]
        self._settings = np.tile(point.settings, (len(self._candidates), 1))
        for at, (device, level) in enumerate(self._candidates):
            self._settings[at, device] = search.devices[device].levels[level]
        self._by_runpp = np.zeros(len(self._candidates), dtype=bool)
        self._is_open = ~self._by_runpp
        self._guesses: Floats | None = None
        self._scores = np.full(len(self._candidates), np.nan)
        if estimate:
            self._scores, self._guesses = search.scorer.estimate(point, self._settings)
        for at in np.flatnonzero(np.isnan(self._scores)):
            self._judge(at)

    def _judge(self, at: int) -> None:
        guess = None if self._guesses is None else self._guesses[:, at]
        self._scores[at] = self._search.scorer.judge(self.point, self._settings[at], guess)
        self._by_runpp[at] = True

    def worst(self, remaining: Remaining) -> _Removal:
        self._is_open &= [
            level in remaining[device] and len(remaining[device]) > 1
            for device, level in self._candidates
        ]
        while True:
            top = self._scores[self._is_open].max()
            floor = top if math.isinf(top) else top - _TIE * abs(top)
            at = int(np.flatnonzero(self._is_open & (self._scores >= floor))[0])
            device, level = self._candidates[at]
            others = tuple(other for other in remaining[device] if other != level)
            if self._by_runpp[at] or _spans(self._search, self.point, device, others):
                score, by_runpp = float(self._scores[at]), bool(self._by_runpp[at])
                return _Removal(remaining, self.point, device, level, score, by_runpp)
            self._judge(at)
