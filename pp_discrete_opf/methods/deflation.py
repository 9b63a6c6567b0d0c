"""The deflation of Heid et al.: remove the worst level, one at a time, until one is left each."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pp_discrete_opf.arrays import Floats
from pp_discrete_opf.methods.search import Elimination, Search, Solution
from pp_discrete_opf.solvers.relaxation import Point, one_changed

Remaining = tuple[tuple[int, ...], ...]  # per device, its levels that are still candidates

# Scores this close are a tie, which the first device and its lowest level lose.
_TIE = 1e-7
_MOST_BACKTRACKS = 40
_ESTIMATED_AT_ONCE = 32
_CEILING, _ESTIMATE, _RUNPP = range(3)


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
                scores = _Scores(search, point, remaining, shortcuts)
            step = scores.worst(remaining)
            trail.append(step)
            kept = tuple(level for level in remaining[step.device] if level != step.level)
            remaining, action = step.leaving(kept), "removed"
        stands = _is_open(remaining) and _spans(
            search, step.point, step.device, remaining[step.device]
        )
        resolved = not (stands and shortcuts)
        point = _solve(search, remaining, step.point) if resolved else None
        if point is None and stands:
            point = step.point  # still feasible, whatever a local solver says
        cost = math.nan if point is None else point.cost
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
    """The candidates' scores at one relaxed point, each only as exact as its rank requires.

    Ceilings and estimates put the candidates in order. `runpp` has the last word on each removal
    that would move the relaxed point, and on each candidate whose estimate did not converge.
    """

    def __init__(self, search: Search, point: Point, remaining: Remaining, shortcuts: bool) -> None:
        self._search, self.point = search, point
        self._candidates = [
            (device, level)
            for device, levels in enumerate(remaining)
            for level in levels
            if len(levels) > 1
        ]
        changes = [(at, search.devices[at].levels[level]) for at, level in self._candidates]
        self._settings = one_changed(point.settings, changes)
        self._is_open = np.ones(len(changes), dtype=bool)
        self._quality = np.full(len(changes), _CEILING)
        self._guesses: dict[int, Floats] = {}
        if shortcuts:
            devices, settings = zip(*changes, strict=True)
            self._scores = search.scorer.ceilings(point, np.array(devices), np.array(settings))
        else:
            self._scores = np.empty(len(changes))
            for at in range(len(changes)):
                self._judge(at)

    def worst(self, remaining: Remaining) -> _Removal:
        self._is_open &= [
            level in remaining[device] and len(remaining[device]) > 1
            for device, level in self._candidates
        ]
        while True:
            top = self._scores[self._is_open].max()
            floor = top if math.isinf(top) else top - _TIE * abs(top)
            tied = np.flatnonzero(self._is_open & (self._scores >= floor))
            if (self._quality[tied] == _CEILING).any():
                self._estimate_highest()
                continue
            at = int(tied[0])
            device, level = self._candidates[at]
            others = tuple(other for other in remaining[device] if other != level)
            by_runpp = bool(self._quality[at] == _RUNPP)
            if by_runpp or _spans(self._search, self.point, device, others):
                return _Removal(
                    remaining, self.point, device, level, float(self._scores[at]), by_runpp
                )
            self._judge(at)

    def _estimate_highest(self) -> None:
        waiting = np.flatnonzero(self._is_open & (self._quality == _CEILING))
        batch = waiting[np.argsort(-self._scores[waiting], kind="stable")[:_ESTIMATED_AT_ONCE]]
        scores, reached = self._search.scorer.estimate(self.point, self._settings[batch])
        self._scores[batch], self._quality[batch] = scores, _ESTIMATE
        self._guesses.update(zip(batch.tolist(), reached.T, strict=True))
        for at in batch[np.isnan(scores)].tolist():
            self._judge(at)

    def _judge(self, at: int) -> None:
        scorer = self._search.scorer
        self._scores[at] = scorer.judge(self.point, self._settings[at], self._guesses.get(at))
        self._quality[at] = _RUNPP
