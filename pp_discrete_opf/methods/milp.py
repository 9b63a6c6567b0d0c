"""Sequential MILP: let a linear model propose levels, and the AC model decide."""

from __future__ import annotations

import math

from pp_discrete_opf.arrays import Floats
from pp_discrete_opf.methods.search import SAME_MERIT, Search
from pp_discrete_opf.solvers.highs import LinearModel
from pp_discrete_opf.solvers.reduced import Linearisation
from pp_discrete_opf.solvers.relaxation import Point

_MOST_MISSES_IN_A_ROW = 6
_MOST_PROPOSALS = 60
_RELATIVE_GAP = 1e-4
# A large constant in the objective must not widen the gap past this share of what steps cost.
_SHARE_OF_STEP_COST = 0.05


def sequential_milp(search: Search, relaxed: Point) -> None:
    """Search from the relaxed point for solutions better than the best so far.

    Tangents overrate a limit that bends away from them, as voltage does, and so hide good
    choices. Once they offer nothing more, a hopeful model that knows each level's bend is tried.
    """
    descent = _Descent(search, relaxed)
    descent.run(relaxed, hopeful=False)
    descent.run_hopefully()


def improve(search: Search, relaxed: Point, start: Point) -> None:
    """The same from another solution, which may lie in the basin of another local optimum."""
    descent = _Descent(search, relaxed)
    if descent.run(start, hopeful=False):
        descent.run_hopefully()


class _Descent:
    def __init__(self, search: Search, relaxed: Point) -> None:
        self._search, self._relaxed = search, relaxed
        self._model = LinearModel(search.relaxation)
        self._known: list[Linearisation] = []

    @property
    def best_point(self) -> Point:
        return self._relaxed if self._search.best is None else self._search.best.point

    def run_hopefully(self) -> None:
        while self.run(self.best_point, hopeful=True):
            pass

    def run(self, start: Point, hopeful: bool) -> bool:
        """Follow the proposals, linearising at each, and tell if one was the best so far."""
        search, space = self._search, self._search.relaxation.space
        x: Floats | None = start.x
        improved, misses = False, 0
        while (
            x is not None and misses < _MOST_MISSES_IN_A_ROW and len(self._known) < _MOST_PROPOSALS
        ):
            search.tick(search.stages[-1].name)
            gap = self._gap()
            merit = math.inf if search.best is None else search.best.point.merit
            centre = None if abs(merit - self._relaxed.merit) <= gap else space.linearise(x)
            if centre is None:
                break
            relief = search.relaxation.bends(x, centre) if hopeful else None
            incumbent = None if search.best is None else search.best.choice
            proposal = self._model.propose(
                centre, self._known, search.tried, incumbent, merit - gap, gap, relief
            )
            self._known.append(centre)
            if proposal is None:
                break
            solution = search.solve(proposal.choice, self.best_point.iterate)
            misses = 0 if search.offer(solution) else misses + 1
            improved, hopeful = improved or not misses, False
            x = space.settle_at(x, proposal.controls) if solution is None else solution.point.x
        return improved

    def _gap(self) -> float:
        """Improvements below this are not worth another MILP."""
        best, relaxed = self._search.best, self._relaxed.merit
        if best is None:
            return max(SAME_MERIT, _RELATIVE_GAP * abs(relaxed))
        pairs = zip(self._search.devices, best.choice, strict=True)
        if any(device.moves[level] for device, level in pairs):
            return SAME_MERIT  # an equally good choice may move fewer steps
        merit = best.point.merit
        return max(
            SAME_MERIT, min(_RELATIVE_GAP * abs(merit), _SHARE_OF_STEP_COST * abs(merit - relaxed))
        )
