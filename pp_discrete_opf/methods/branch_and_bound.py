"""The reference: Bonmin's branch and bound. On this non-convex problem it is no proof either."""

from __future__ import annotations

from pp_discrete_opf.methods.search import Search
from pp_discrete_opf.options import Options
from pp_discrete_opf.solvers.bonmin import solve_mixed_integer
from pp_discrete_opf.solvers.relaxation import OutOfTimeError, Point


def branch_and_bound(search: Search, relaxed: Point, options: Options) -> None:
    compiled, clock = search.relaxation.compiled, search.relaxation.clock
    settings, finished = solve_mixed_integer(
        compiled.problem, options, compiled.state(relaxed.x), clock.remaining_s()
    )
    if settings is not None:
        # Bonmin's selectors are only nearly whole, so its choice is solved again exactly.
        with clock.paused():
            search.offer(search.solve(search.nearest(settings), relaxed.iterate))
    if not finished:
        raise OutOfTimeError
