"""Sequential MILP: let a linear model propose levels, and the AC model decide."""

from __future__ import annotations

import math

from pp_discrete_opf.arrays import Floats
from pp_discrete_opf.methods.search import SAME_MERIT, Search
from pp_discrete_opf.solvers.highs import LinearModel, Proposal
from pp_discrete_opf.solvers.reduced import Linearisation
from pp_discrete_opf.solvers.relaxation import Point

_MOST_MISSES_IN_A_ROW = 10
_MOST_PROPOSALS = 50
_RELATIVE_GAP = 1e-4


def sequential_milp(search: Search, relaxed: Point) -> None:
    """Improve on the search's best solution, or find a first one from the relaxed point."""
    space = search.relaxation.space
    model = LinearModel(search.relaxation)
    anchor = relaxed if search.best is None else search.best.point
    centre = space.linearise(anchor.x)
    cuts: list[Linearisation] = []
    misses = 0
    for _ in range(_MOST_PROPOSALS):
        if centre is None or misses == _MOST_MISSES_IN_A_ROW:
            return
        merit = math.inf if search.best is None else search.best.point.merit
        gap = _gap(search, relaxed)
        if merit <= relaxed.merit + gap:
            return
        proposal = model.propose(centre, cuts, search.tried, merit - gap, gap)
        if proposal is None:
            return
        x = _power_flow(search, anchor.x, proposal)
        solution = search.solve(proposal.choice, anchor.iterate)
        if solution is not None and search.offer(solution):
            anchor, misses = solution.point, 0
            centre = space.linearise(anchor.x)
            continue
        misses += 1
        reached = x if solution is None else solution.point.x
        cut = None if reached is None else space.linearise(reached)
        if cut is not None:
            cuts.append(cut)


def _gap(search: Search, relaxed: Point) -> float:
    if search.best is None:
        return max(SAME_MERIT, _RELATIVE_GAP * abs(relaxed.merit))
    best = search.best
    if any(device.moves[level] for device, level in zip(search.devices, best.choice, strict=True)):
        return SAME_MERIT
    merit = best.point.merit
    return max(SAME_MERIT, min(_RELATIVE_GAP * abs(merit), 0.05 * (merit - relaxed.merit)))


def _power_flow(search: Search, near: Floats, proposal: Proposal) -> Floats | None:
    space = search.relaxation.space
    x = near.copy()
    x[space.controls] = proposal.x_controls
    return space.settle(x)
