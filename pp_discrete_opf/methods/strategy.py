"""Which stages each method runs, and in what order."""

from __future__ import annotations

from pp_discrete_opf.methods.branch_and_bound import branch_and_bound
from pp_discrete_opf.methods.deflation import deflate
from pp_discrete_opf.methods.milp import improve, sequential_milp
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
        _deflate_and_refine(search, relaxed, options)
    elif options.method == "milp":
        refine(search, relaxed, "milp")
    elif options.method == "branch_and_bound":
        with search.stage("branch_and_bound"):
            branch_and_bound(search, relaxed, options)


def refine(search: Search, relaxed: Point, name: str = "refinement") -> None:
    with search.stage(name):
        search.offer(search.best)
        sequential_milp(search, relaxed)


def _deflate_and_refine(search: Search, relaxed: Point, options: Options) -> None:
    unaware = search.fork()
    with search.stage("deflation"):
        deflated = deflate(search, relaxed, options.shortcuts)
        if deflated is not None and not options.refine:
            search.solutions.clear()  # the plain method reports its own end, even a poorer one
        search.offer(deflated)
    if not options.refine:
        return
    with search.stage("refinement"):
        search.offer(search.best)
        # Unaware of deflation's result it takes the path of method="milp", and so is never worse.
        try:
            sequential_milp(unaware, relaxed)
        finally:
            search.join(unaware)
        if deflated is not None and (
            unaware.best is None or deflated.choice != unaware.best.choice
        ):
            improve(search, relaxed, deflated.point)
