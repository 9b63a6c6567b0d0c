"""Which stages each method runs, and in what order."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal

from pp_discrete_opf.clock import Clock, OutOfTimeError
from pp_discrete_opf.grid.problem import Problem, State
from pp_discrete_opf.methods import positions
from pp_discrete_opf.methods.branch_and_bound import branch_and_bound
from pp_discrete_opf.methods.deflation import deflate, runs_on_pyomo
from pp_discrete_opf.methods.milp import SequentialMilp
from pp_discrete_opf.methods.relaxation import Relaxation
from pp_discrete_opf.methods.scoring import Judge
from pp_discrete_opf.methods.search import Search, Solution
from pp_discrete_opf.methods.two_step import two_step
from pp_discrete_opf.options import Options
from pp_discrete_opf.reduced.active_set import NEAR
from pp_discrete_opf.reduced.space import Point

Obstacle = Literal["limits", "outages", "steps", "method", "power_flow", "breakdown", "time"]


@dataclass(frozen=True)
class Failure:
    """Why a search has no solution, and the point of the elastic problem that shows it."""

    obstacle: Obstacle
    least_violating: Point | None = None
    solver_status: str = ""


@dataclass(frozen=True)
class Answer:
    search: Search
    failure: Failure | None

    @property
    def point(self) -> Point | None:
        """The best solution, or else the least-violating point, or else the relaxed one."""
        if self.failure is not None:
            return self.failure.least_violating
        return self.search.relaxed if self.search.best is None else self.search.best.point


def run_method(
    problem: Problem,
    start: State,
    options: Options,
    clock: Clock,
    judge: Judge | None = None,
    *,
    relaxed_only: bool = False,
    explains: bool = True,
    seeded: bool = False,
) -> Answer:
    """Search for the best levels. One that `explains` a failure finds the least violation.

    If `seeded`, the start is a solution already.

    Raises:
        OutOfTimeError: Time ran out before the first solution.
    """
    search = Search(Relaxation(problem, options, clock))
    try:
        failure = _relax(search, start, options, on_levels=explains and not relaxed_only)
        if failure is None and not relaxed_only:
            failure = _choose_levels(search, options, judge, start if seeded else None)
    except OutOfTimeError:
        if search.best is None:
            raise
        clock.ran_out, failure = True, None
    return Answer(search, failure)


def _choose_levels(
    search: Search, options: Options, judge: Judge | None, seed: State | None
) -> Failure | None:
    relaxed = search.relaxed
    assert relaxed is not None
    if all(len(device.levels) == 1 for device in search.devices):
        search.offer(Solution(search.nearest(relaxed.settings), relaxed))
        return None
    # Every method rounds first: it is the yardstick, and the fallback if time runs out.
    with search.stage("two_step"):
        search.offer(two_step(search, relaxed, options.rounding))
    known = None if seed is None else search.space.solve_from(search.space.variables_at(seed))
    if known is not None:
        with search.stage("earlier_goals"):
            search.offer(search.solve(search.nearest(known.settings), known))
    if options.method == "milp" or (options.method == "deflation" and options.refine):
        return _refine(search, relaxed, options, judge)
    if options.method == "deflation":
        with search.stage("deflation"):
            deflated = deflate(search, relaxed, options, judge)
            if deflated is not None:
                search.solutions.clear()  # the plain method reports its own end, even a poorer one
            search.offer(deflated)
    elif options.method == "branch_and_bound":
        with search.stage("branch_and_bound"):
            branch_and_bound(search, relaxed, options)
    return None if search.best else _last_choice(search, relaxed, options)


def _relax(search: Search, start: State, options: Options, on_levels: bool) -> Failure | None:
    """Set `search.relaxed`, or fail with the least-violating point, if asked `on_levels`."""
    relaxation = search.relaxation
    with search.stage("relaxation") as stage:
        relaxed = relaxation.solve_all_levels(start, patient=False)
        if relaxed is None:
            # A local solver can miss the feasible region, which the elastic problem finds.
            elastic = _elastic_search(search, start, options)
            if elastic.relaxed is None:
                status = elastic.relaxation.breakdown
                return Failure("breakdown" if status else "power_flow", None, status or "")
            found = search.space.point(elastic.relaxed.z)
            relaxed = relaxation.solve_all_levels(found) if found.violation < NEAR else None
            if relaxed is None and found.is_feasible:
                if relaxation.breakdown:
                    return Failure("breakdown", None, relaxation.breakdown)
                relaxed = found  # the limits can be kept only within their tolerances
            if relaxed is None:
                point = least_violation(elastic) if on_levels else elastic.relaxed
                return _failure("limits", point)
        if relaxation.full_space.is_unbounded:
            return Failure("breakdown", None, "unbounded")
        search.relaxed, stage.objective = relaxed, relaxed.cost
    return None


def _refine(
    search: Search, relaxed: Point, options: Options, judge: Judge | None
) -> Failure | None:
    """The sequential MILP comes first, since it gains most in a given time.

    The default so takes the path of method="milp", and is never worse.
    """
    name = "milp" if options.method == "milp" else "refinement"
    failure = None
    with search.stage(name):
        search.offer(search.best)
        if positions.suits(search):
            positions.hold_positions(search, relaxed)
        milp = SequentialMilp(search, search.bound or relaxed)
        milp.run_from(search.bound or relaxed)
        if search.held and positions.release_if_dear(search, relaxed):
            milp = SequentialMilp(search, relaxed)
            milp.run_from(relaxed if search.best is None else search.best.point)
        relaxed = search.bound or relaxed
    if search.best is None:
        failure = _least_violating_choice(search, relaxed, options)
        if failure is None:
            with search.stage(name):
                search.offer(search.best)
                milp.run_from(relaxed)
    if options.method == "milp":
        return failure
    is_whole = runs_on_pyomo(search, options)
    if search.is_near_relaxation and not is_whole:
        return None
    with search.stage("deflation"):
        below = math.inf if is_whole else search.merit_to_beat
        deflated = deflate(search, relaxed, options, judge, below)
        search.offer(deflated)
    with search.stage(name):
        search.offer(search.best)
        milp.search_further(deflated)
    return None if search.best else failure


def _last_choice(search: Search, relaxed: Point, options: Options) -> Failure | None:
    """Show where a method's own last choice fails, if it made one."""
    for choice in list(search.tried)[-1:]:
        elastic = _elastic_search(search, relaxed, options)
        solution = elastic.relaxed and elastic.solve(choice, elastic.relaxed)
        if solution:
            return Failure("method", solution.point)
    return _least_violating_choice(search, relaxed, options)


def _least_violating_choice(search: Search, relaxed: Point, options: Options) -> Failure | None:
    """The last resort: the levels that violate the limits least may not violate them at all."""
    with search.stage("elastic"):
        point = least_violation(_elastic_search(search, relaxed, options))
        if point is not None:
            choice = search.nearest(point.settings)
            search.tried.pop(choice, None)
            search.offer(search.solve(choice, search.space.point(point.z)))
    return None if search.best else _failure("steps", point)


def _failure(obstacle: Obstacle, point: Point | None) -> Failure:
    if point is None:
        return Failure("breakdown", None, "no power flow at any steps that were tried")
    return Failure(obstacle, point)


def _elastic_search(search: Search, start: State | Point, options: Options) -> Search:
    problem = search.space.problem
    elastic = Search(Relaxation(problem.elastic(), options, search.clock))
    for guess in (start, problem.present_state(None)):
        elastic.relaxed = elastic.relaxation.solve_all_levels(guess)
        if elastic.relaxed is not None:
            break
    return elastic


def least_violation(elastic: Search) -> Point | None:
    """The best levels of an elastic problem; None only if none that was tried has a power flow."""
    relaxed = elastic.relaxed
    if relaxed is None or all(len(device.levels) == 1 for device in elastic.devices):
        return relaxed
    try:
        with elastic.stage("elastic"):
            with elastic.clock.overtime():
                elastic.offer(two_step(elastic, relaxed, "nearest"))
            elastic.offer(two_step(elastic, relaxed, "down"))
            SequentialMilp(elastic, relaxed).run_from(relaxed)
    except OutOfTimeError:
        if elastic.best is None:
            raise
        elastic.clock.ran_out = True
    return None if elastic.best is None else elastic.best.point
