"""Which stages each method runs, and in what order."""

from __future__ import annotations

from pp_discrete_opf.methods.branch_and_bound import branch_and_bound
from pp_discrete_opf.methods.deflation import deflate
from pp_discrete_opf.methods.milp import sequential_milp
from pp_discrete_opf.methods.search import Search, Solution
from pp_discrete_opf.methods.two_step import two_step
from pp_discrete_opf.options import Options
from pp_discrete_opf.solvers.relaxation import Point


def searches_by_milp(options: Options) -> bool:
    return options.method == "milp" or (options.method == "deflation" and options.refine)


def choose_levels(search: Search, relaxed: Point, options: Options) -> None:
    """Leave the method's solutions in `search`."""
    if all(len(device.levels) == 1 for device in search.devices):
        search.offer(Solution(search.nearest(relaxed.settings), relaxed))
        return
    # Every method rounds first: it is the yardstick, and the fallback if time runs out.
    with search.stage("two_step"):
        search.offer(two_step(search, relaxed, options.rounding))
    if options.method == "deflation":
        with search.stage("deflation"):
            solution = deflate(search, relaxed, options.shortcuts)
            if not options.refine:
                search.solutions.clear()
            search.offer(solution)
    if options.method == "branch_and_bound":
        with search.stage("branch_and_bound"):
            branch_and_bound(search, relaxed, options)
    if searches_by_milp(options):
        refine(search, relaxed)


def refine(search: Search, relaxed: Point) -> None:
    with search.stage("milp"):
        search.offer(search.best)
        sequential_milp(search, relaxed)
