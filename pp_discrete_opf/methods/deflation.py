"""The deflation of Heid et al.: remove the worst level, one at a time, until one is left each."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pp_discrete_opf.arrays import Floats, Ints
from pp_discrete_opf.methods.parts import FEWEST_DEVICES_TO_SPLIT, split
from pp_discrete_opf.methods.relaxation import ON_THE_LIMIT
from pp_discrete_opf.methods.scoring import Judge, Scorer
from pp_discrete_opf.methods.search import Elimination, Search, Solution
from pp_discrete_opf.options import Options
from pp_discrete_opf.reduced.space import Point

Levels = tuple[int, ...]

# Scores this close are a tie, which the first device and its lowest level lose.
_TIE = 1e-7
# Backtracking is exponential at worst; this keeps it to about the solves of one more descent.
_MOST_BACKTRACKS = 40
# Against a known solution. Parts that deflate side by side fall behind it in about five, and
# each solve puts one device of each part on a level at best.
_MOST_SOLVES_TO_WIN = 12
# Beyond this many nodes, over all outages, the Pyomo model costs more than all else in a run.
MOST_NODES_ON_PYOMO = 300
# With more, as in a stack of outages, a power flow per level takes most of a refined run.
_MOST_NODES_TIMES_DEVICES = 50_000
_UNUSED_SELECTOR = 1e-6  # IPOPT stops just short of a bound


@dataclass(frozen=True)
class _Removal:
    point: Point
    device: int
    before: Levels  # the device's levels until then
    level: int
    score: float
    by_runpp: bool


def deflate(
    search: Search, relaxed: Point, options: Options, judge: Judge | None, below: float = math.inf
) -> Solution | None:
    """The solution that the loop ends on; None at a dead end, or once it cannot end `below`.

    Without `options.shortcuts` this is the literal loop: a solve and all power flows for each
    removal. With them, a round removes levels until one moves the relaxed point, and in a large
    grid it does so in every part before it solves again.
    """
    scorer = Scorer(search.space, options, judge, search.clock)
    on_pyomo = runs_on_pyomo(search, options)
    by_parts = options.shortcuts and _is_large(search, options)
    return _Deflation(search, scorer, options.shortcuts, on_pyomo, by_parts).run(relaxed, below)


def _is_large(search: Search, options: Options) -> bool:
    """Among few devices, plain deflation keeps the choices of the literal loop."""
    count = len(search.devices)
    is_slow = count * search.space.circuit.node_count > _MOST_NODES_TIMES_DEVICES
    return count >= FEWEST_DEVICES_TO_SPLIT or (is_slow and options.refine)


def runs_on_pyomo(search: Search, options: Options) -> bool:
    return options.is_single_call and search.space.circuit.node_count <= MOST_NODES_ON_PYOMO


class _Deflation:
    def __init__(
        self, search: Search, scorer: Scorer, shortcuts: bool, on_pyomo: bool, by_parts: bool
    ) -> None:
        self._search, self._scorer = search, scorer
        self._shortcuts, self._on_pyomo, self._by_parts = shortcuts, on_pyomo, by_parts
        self._remaining: list[Levels] = [tuple(device.indices) for device in search.devices]
        self._trail: list[tuple[_Removal, bool]] = []  # and whether its other branch is untried
        self._backtracks = 0

    def run(self, relaxed: Point, below: float) -> Solution | None:
        for device in self._search.held:
            self._remaining[device] = (self._search.nearest(relaxed.settings)[device],)
        point: Point | None = relaxed
        if self._on_pyomo and "pyomo" not in self._search.stages["relaxation"].forms:
            point = self._solve(relaxed) or relaxed
        last_solve = self._search.relaxation.solves + _MOST_SOLVES_TO_WIN
        while point is not None and self._is_open:
            if point.merit >= below:
                return None
            movers = self._movers(point)
            removals_left = len(movers) * (last_solve - self._search.relaxation.solves)
            if below < math.inf and movers and _count_between_levels(point) > removals_left:
                return None
            point = self._round(point, movers)
            while point is None and self._backtracks < _MOST_BACKTRACKS and self._trail:
                point = self._backtrack()
        if point is None:
            return None
        return self._search.solve(
            tuple(levels[0] for levels in self._remaining), point, self._on_pyomo
        )

    @property
    def _is_open(self) -> bool:
        return any(len(levels) > 1 for levels in self._remaining)

    def _movers(self, point: Point) -> list[_Removal]:
        """Remove levels until, in each part, the next removal would move the point."""
        movers = []
        for scores in self._scores(point):
            while (step := scores.worst(self._remaining)) is not None:
                kept = tuple(level for level in step.before if level != step.level)
                if not (self._shortcuts and _spans(point, step.device, kept)):
                    movers.append(step)
                    break
                self._remove(step)
                self._note(step, point, resolved=False)
        return movers

    def _round(self, point: Point, movers: list[_Removal]) -> Point | None:
        if len(movers) > 1:
            for step in movers:
                self._remove(step)
            following = self._solve(point)
            if following is not None:
                for step in movers:
                    self._note(step, following, resolved=True)
                return following
            for _ in movers:  # one of them is to blame, so go on with the worst alone
                self._undo()
        for step in sorted(movers, key=lambda step: -step.score)[:1]:
            self._remove(step)
            return self._follow(step, "removed")
        return point

    def _scores(self, point: Point) -> Iterator[_Scores]:
        search = self._search
        devices = np.arange(len(search.devices))
        if not self._by_parts:
            yield _Scores(self._scorer, point, self._remaining, devices, None, self._shortcuts)
            return
        active = search.relaxation.active
        active.extend(point)
        rows = active.rows if point.has_sensitivities else devices[:0]
        slopes = point.sensitivities(rows)
        positions = np.flatnonzero(np.array(search.space.controls.kinds) != "p")
        for part in split(slopes, positions, search.held):
            members = part.columns[part.columns < len(devices)]
            limits = rows[part.rows], slopes[part.rows]
            yield _Scores(self._scorer, point, self._remaining, members, limits, True)

    def _remove(self, step: _Removal) -> None:
        self._remaining[step.device] = tuple(at for at in step.before if at != step.level)
        self._trail.append((step, True))

    def _undo(self) -> tuple[_Removal, bool]:
        step, has_other_branch = self._trail.pop()
        self._remaining[step.device] = step.before
        return step, has_other_branch

    def _backtrack(self) -> Point | None:
        """The other branch of the latest removal: that level was the one to keep."""
        step, has_other_branch = self._undo()
        if not has_other_branch:
            return None
        self._backtracks += 1
        self._remaining[step.device] = (step.level,)
        self._trail.append((step, False))
        return self._follow(step, "kept")

    def _follow(self, step: _Removal, action: str) -> Point | None:
        """The relaxed point after a change of one device's levels."""
        stands = all(
            _spans(step.point, device, levels) for device, levels in enumerate(self._remaining)
        )
        resolved = not (stands and self._shortcuts and self._is_open)
        point = self._solve(step.point) if resolved else None
        if point is None and stands and self._is_open:
            point = step.point  # still feasible, whatever a local solver says
        self._note(step, point, resolved, action)
        return point

    def _solve(self, start: Point) -> Point | None:
        search = self._search
        if not self._is_open:
            choice = tuple(levels[0] for levels in self._remaining)
            solution = search.solve(choice, start, self._on_pyomo)
            return None if solution is None else solution.point
        search.tick()
        point = search.relaxation.solve(self._remaining, start, on_pyomo=self._on_pyomo)
        # One that newly needs the tolerance is least violating, not optimal, and so is no guide.
        needs_tolerance = point is not None and point.violation > ON_THE_LIMIT > start.violation
        return None if needs_tolerance else point

    def _note(
        self, step: _Removal, point: Point | None, resolved: bool, action: str = "removed"
    ) -> None:
        cost = math.nan if point is None else point.cost
        self._search.history.append(
            Elimination(step.device, step.level, step.score, cost, resolved, action, step.by_runpp)
        )


def _count_between_levels(point: Point) -> int:
    pairs = zip(point.space.problem.devices, point.settings.tolist(), strict=True)
    return sum(setting not in device.levels for device, setting in pairs)


def _spans(point: Point, device: int, levels: Levels) -> bool:
    """Whether the relaxed point stands if the device keeps just these levels."""
    problem = point.space.problem
    selectors = zip(point.space.controls.selectors, problem.selectors.values(), strict=True)
    for control, (owner, level) in selectors:
        if owner == device and level not in levels and point.controls[control] > _UNUSED_SELECTOR:
            return False
    values = problem.devices[device].levels
    return bool(values[levels[0]] <= point.settings[device] <= values[levels[-1]])


class _Scores:
    """The scores of some devices' levels at one relaxed point.

    Estimates put the candidates in order: the batched power flow, or in a large grid the rows
    and slopes of `limits`. `runpp` has the last word on each removal that would move the
    relaxed point, and on each candidate whose estimate did not converge.
    """

    def __init__(
        self,
        scorer: Scorer,
        point: Point,
        remaining: Sequence[Levels],
        devices: Ints,
        limits: tuple[Ints, Floats] | None,
        shortcuts: bool,
    ) -> None:
        self._scorer, self._point = scorer, point
        self._candidates = [
            (device, level)
            for device in devices.tolist()
            for level in remaining[device]
            if len(remaining[device]) > 1
        ]
        first_levels = point.space.controls.first_levels
        self._levels = np.array(
            [first_levels[device] + level for device, level in self._candidates], int
        )
        self._scores = np.full(len(self._levels), np.nan)
        self._by_runpp = np.zeros(len(self._levels), bool)
        if limits is not None and self._candidates:
            self._scores = scorer.by_sensitivities(point, *limits, self._levels)
        elif shortcuts and self._candidates:
            self._scores = scorer.by_power_flow(point, self._controls_at(self._levels))
        for at in np.flatnonzero(np.isnan(self._scores)).tolist():
            self._judge(at)

    def worst(self, remaining: Sequence[Levels]) -> _Removal | None:
        """None once each of the devices has one level left. Each candidate is returned once."""
        while (top := self._scores.max(initial=-math.inf)) > -math.inf:
            at = int(np.argmax(self._scores >= (top if math.isinf(top) else top - _TIE * abs(top))))
            device, level = self._candidates[at]
            others = tuple(other for other in remaining[device] if other != level)
            if others and not (self._by_runpp[at] or _spans(self._point, device, others)):
                self._judge(at)
                continue
            score, self._scores[at] = float(self._scores[at]), -math.inf
            if others:
                by_runpp = bool(self._by_runpp[at])
                return _Removal(self._point, device, remaining[device], level, score, by_runpp)
        return None

    def _judge(self, at: int) -> None:
        controls = self._controls_at(self._levels[[at]])[:, 0]
        self._scores[at], self._by_runpp[at] = self._scorer.by_runpp(self._point, controls), True

    def _controls_at(self, levels: Ints) -> Floats:
        """A column per level: the relaxed point with that one device moved."""
        controls = np.repeat(self._point.controls[:, None], len(levels), axis=1)
        self._point.space.controls.set_levels(controls, levels, np.arange(len(levels)))
        return controls
