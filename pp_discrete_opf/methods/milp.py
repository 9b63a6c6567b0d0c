"""Sequential MILP: let a linear model propose levels, and the AC power flow decide."""

from __future__ import annotations

import math

from pp_discrete_opf.methods.diving import dive
from pp_discrete_opf.methods.linear_model import LinearModel
from pp_discrete_opf.methods.search import SAME_MERIT, Choice, Search, Solution
from pp_discrete_opf.reduced.space import Point
from pp_discrete_opf.solvers.highs import HighsError

# Each miss adds a cut. If a handful have not mended the model, it is wrong around this point.
_MOST_MISSES_IN_A_ROW = 6
# Only a guard against endless small gains, since every proposal enlarges the next MILP.
_MOST_PROPOSALS = 60
# The documented 0.01 %, which is also the default gap of HiGHS and other MILP solvers.
RELATIVE_GAP = 1e-4
# Revenue for all feed-in must not widen the gap past this share of what steps cost.
_SHARE_OF_STEP_COST = 0.05


class SequentialMilp:
    def __init__(self, search: Search, relaxed: Point) -> None:
        self._search, self._relaxed = search, relaxed
        self._model = LinearModel(search, relaxed)
        self._known: list[Point] = []
        self._rejected: dict[Choice, Point] = {}

    @property
    def _dives(self) -> bool:
        space = self._search.space
        kinds = set(space.controls.kinds)
        return space.is_curved and "position" in kinds and bool(kinds & {"q", "vm"})

    def run_from(self, start: Point) -> None:
        """Search for solutions better than the best so far.

        Tangents overrate a concave limit, as voltage is, and so hide good choices. Once they
        offer nothing more, each level's second-order correction is added.
        """
        self._known = []
        if self._dives:
            dive(self._search, start, self._gap)
            if self._search.best is not None:
                return
        self._descend(start, second_order=False)
        self._correct()

    def search_further(self, other: Solution | None) -> None:
        """From another solution, which may lie in the basin of another local optimum."""
        best = self._search.best
        if (
            self._dives
            or other is None
            or best is None
            or any(other.point is point for point in self._known)
        ):
            return
        self._known = []
        if self._descend(other.point, second_order=False):
            self._correct()

    def _correct(self) -> None:
        while self._descend(self._best_point, second_order=True):
            pass

    @property
    def _best_point(self) -> Point:
        return self._relaxed if self._search.best is None else self._search.best.point

    def _descend(self, start: Point, second_order: bool) -> bool:
        """Follow the proposals, linearising at each, and tell if one was the best so far."""
        search, active = self._search, self._search.relaxation.active
        search.relaxation.forms.add("controls")
        centre: Point | None = start
        improved, misses = False, 0
        while centre is not None and misses < _MOST_MISSES_IN_A_ROW:
            search.tick()
            merit, gap = math.inf if search.best is None else search.best.point.merit, self._gap()
            is_spent = len(self._known) >= _MOST_PROPOSALS
            is_closed = abs(merit - self._relaxed.merit) <= max(gap, search.least_gain)
            if is_spent or is_closed or not centre.has_sensitivities:
                break
            # A proposal that broke a limit which the model did not have says nothing against it.
            misses -= active.extend(centre) and misses > 0
            others = [point for point in self._known if point is not centre]
            try:
                proposal = self._model.propose(
                    centre, others, self._rejected, merit - gap, gap, second_order
                )
            except HighsError as error:
                if search.best is None:
                    raise
                search.note_breakdown(
                    f"The refinement ended early, so a better result may exist. {error}"
                )
                break
            self._known = [*others, centre]
            if proposal is None:
                break
            flow = search.space.solve(proposal.controls, centre)
            solution = search.solve(proposal.choice, flow or self._best_point)
            if solution is None and flow is not None:
                self._rejected[proposal.choice] = flow
            misses = 0 if search.offer(solution) else misses + 1
            improved, second_order = improved or not misses, False
            centre = flow if solution is None else solution.point
        return improved

    def _gap(self) -> float:
        """Improvements below this are not worth another MILP."""
        best, relaxed = self._search.best, self._relaxed.merit
        if best is None:
            return max(SAME_MERIT, RELATIVE_GAP * abs(relaxed), self._search.least_gain)
        merit, space = best.point.merit, self._search.space
        gap = RELATIVE_GAP * abs(merit - best.point.constant_merit)
        if space.is_curved:
            return max(SAME_MERIT, gap)
        if self._search.is_vast and self._search.least_gain:
            return max(SAME_MERIT, self._search.least_gain)
        pairs = zip(self._search.devices, best.choice, strict=True)
        if any(device.moves[level] for device, level in pairs):
            return SAME_MERIT  # an equally good choice may move fewer steps
        return max(SAME_MERIT, min(gap, _SHARE_OF_STEP_COST * abs(merit - relaxed)))
