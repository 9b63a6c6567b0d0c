"""The reference: Bonmin's branch and bound. On this non-convex problem it is no proof either."""

from __future__ import annotations

from pyomo.common.gc_manager import PauseGC

from pp_discrete_opf.clock import OutOfTimeError
from pp_discrete_opf.methods.search import Search
from pp_discrete_opf.model.build import build
from pp_discrete_opf.model.compiled import CompiledModel
from pp_discrete_opf.options import Options
from pp_discrete_opf.reduced.space import Point
from pp_discrete_opf.solvers import bonmin


def branch_and_bound(search: Search, relaxed: Point, options: Options) -> None:
    problem, clock = search.space.problem, search.clock
    with clock.timed("build"), PauseGC():
        compiled = CompiledModel(build(problem, clock), problem, clock, keeps_all_selectors=True)
    start = compiled.start(search.space.circuit, relaxed.z)
    whole = compiled.indices(compiled.selectors)
    search.relaxation.forms.add("pyomo")
    x, status = bonmin.solve(compiled, whole, start, options, clock)
    if x is not None:
        # Bonmin's selectors are only nearly whole, so its choice is solved again exactly.
        with clock.overtime():
            choice = search.nearest(x[compiled.settings] * problem.setting_scales)
            search.offer(search.solve(choice, relaxed))
    if status == bonmin.OUT_OF_TIME and clock.limit_s is not None:
        raise OutOfTimeError
    if status != bonmin.FINISHED and (search.best is not None or status != "INFEASIBLE"):
        search.note_breakdown(
            f"Bonmin broke down with {status!r}, so branch and bound did not finish and any "
            "result is the best found before. Check solver_options, or use the default method."
        )
