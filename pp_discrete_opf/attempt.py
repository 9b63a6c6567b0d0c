"""One search on one problem: confirm its answer, or find out why there is none."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import replace

from pp_discrete_opf.errors import TimeLimitError
from pp_discrete_opf.grid.power_flow import PowerFlow
from pp_discrete_opf.grid.problem import State
from pp_discrete_opf.grid.setpoints import cleaned
from pp_discrete_opf.grid.trial_flow import TrialFlow
from pp_discrete_opf.methods import strategy
from pp_discrete_opf.methods.least_violation import least_violation
from pp_discrete_opf.methods.search import Search
from pp_discrete_opf.model.build import build
from pp_discrete_opf.options import Options
from pp_discrete_opf.results import failure
from pp_discrete_opf.results.confirm import Replay, replay
from pp_discrete_opf.results.outcome import Outcome, Status
from pp_discrete_opf.results.violations import violation_table
from pp_discrete_opf.solvers.compiled import CompiledModel
from pp_discrete_opf.solvers.nlp import Iterate
from pp_discrete_opf.solvers.relaxation import Clock, OutOfTimeError, Point, Relaxation
from pp_discrete_opf.solvers.scoring import Scorer


class Attempt:
    def __init__(
        self,
        flow: PowerFlow,
        options: Options,
        compiled: CompiledModel,
        before: Replay | None,
        clock: Clock,
        tick: Callable[[str], None],
        timings: dict[str, float],
    ) -> None:
        self._flow, self._options = flow, options
        problem = compiled.problem
        self._problem, self._before, self._clock, self._timings = problem, before, clock, timings
        self._trial_flow, self._tick = TrialFlow(self._flow, problem), tick
        self._search = self._search_on(compiled)
        self._relaxed: Point | None = None

    def run(self, start: State) -> Outcome:
        status: Status = "solved"
        try:
            with self._timed("search"):
                least_violating = self._find(start)
            if least_violating is not None:
                return least_violating
        except OutOfTimeError:
            status = "time_limit"
            if self._search.best is None:
                raise TimeLimitError(
                    f"time_limit={self._options.time_limit:g} s ran out before any solution was "
                    "found. Allow more time; method='milp' is the quickest search."
                ) from None
        with self._timed("confirm"):
            return self._confirm(status)

    def _find(self, start: State) -> Outcome | None:
        """Leave solutions in the search; or explain why there are none."""
        search, relaxation = self._search, self._search.relaxation
        with search.stage("relaxation") as stage:
            self._relaxed = relaxation.solve_all_levels(relaxation.start_at(start))
            if self._relaxed is None:
                # A local solver can miss the feasible region, which the elastic problem finds.
                failed = relaxation.last_answer if relaxation.failed else None
                elastic, loose = self._elastic_relaxation(start)
                self._relaxed = relaxation.solve_all_levels(self._start_from(elastic, loose))
                if self._relaxed is None:
                    if relaxation.keeps_limits(self._start_from(elastic, loose).x):
                        answer = failed or relaxation.last_answer
                        raise failure.solver_broke_down(answer.message if answer else "no answer")
                    return self._give_up("limits", elastic, self._least_violation(elastic, loose))
            if relaxation.is_unbounded(self._relaxed):
                raise failure.solver_broke_down("unbounded")
            stage.objective = self._relaxed.cost
        strategy.choose_levels(search, self._relaxed, self._options)
        return None if search.best else self._last_resort(self._relaxed)

    def _last_resort(self, relaxed: Point) -> Outcome | None:
        search = self._search
        elastic, loose = self._elastic_relaxation(search.relaxation.compiled.state(relaxed.x))
        if not strategy.searches_by_milp(self._options):
            # Show where this method's own last choice fails, if it made one.
            for choice in list(search.tried)[-1:]:
                with elastic.stage("elastic"):
                    own = elastic.solve(choice, loose.iterate)
                if own is not None:
                    return self._give_up("method", elastic, own.point)
        with search.stage("elastic"):
            point = self._least_violation(elastic, loose)
            choice = search.nearest(point.settings)
            search.tried.pop(choice, None)
            search.offer(search.solve(choice, self._start_from(elastic, point)))
        if search.best is None:
            return self._give_up("steps", elastic, point)
        strategy.refine(search, relaxed)
        return None

    def _elastic_relaxation(self, start: State) -> tuple[Search, Point]:
        elastic = self._search_on(CompiledModel(build(self._problem, elastic=True), self._problem))
        relaxation = elastic.relaxation
        for state in (start, self._problem.present_state(None)):
            point = relaxation.solve_all_levels(relaxation.start_at(state))
            if point is not None:
                return elastic, point
        if relaxation.failed and relaxation.last_answer:
            raise failure.solver_broke_down(relaxation.last_answer.message)
        raise failure.no_power_flow(violation_table(self._flow.net, []))

    def _least_violation(self, elastic: Search, loose: Point) -> Point:
        point = least_violation(elastic, loose)
        if point is None:
            raise failure.solver_broke_down("no power flow at any steps that were tried")
        return point

    def _give_up(self, obstacle: failure.Obstacle, elastic: Search, point: Point) -> Outcome:
        after = self._replay(elastic, point)
        violations = violation_table(self._flow.net, after.violations)
        if violations.empty:
            return self._outcome("solved", after)  # every excess is within its tolerance
        error = failure.infeasible(obstacle, violations, self._options)
        if self._options.on_infeasible == "raise":
            raise error
        return replace(self._outcome("best_effort", after), message=str(error))

    def _confirm(self, status: Status) -> Outcome:
        rejected = None
        for solution in reversed(self._search.solutions):
            after = self._try_replay(self._search, solution.point)
            if after is not None and not after.violations:
                return replace(self._outcome(status, after), point=solution.point)
            rejected = rejected or after
        raise failure.not_confirmed(
            rejected and violation_table(self._flow.net, rejected.violations)
        )

    def _outcome(self, status: Status, after: Replay) -> Outcome:
        relaxation = self._search.relaxation
        x = relaxation.space.press_helpers(
            relaxation.space.define(relaxation.compiled.vector(after.state))
        )
        cost = float(relaxation.space.objectives(x)[1])
        return Outcome(
            status,
            self._problem,
            self._before,
            after,
            cost,
            self._search,
            self._relaxed,
            timings=self._timings,
        )

    def _try_replay(self, search: Search, point: Point) -> Replay | None:
        state = cleaned(self._problem, search.relaxation.compiled.state(point.x), point.settings)
        return replay(self._flow, self._problem, state, self._options.flow_limit)

    def _replay(self, search: Search, point: Point) -> Replay:
        after = self._try_replay(search, point)
        if after is None:
            raise failure.not_confirmed(None)
        return after

    def _search_on(self, compiled: CompiledModel) -> Search:
        relaxation = Relaxation(compiled, self._options, self._clock)
        return Search(relaxation, Scorer(relaxation, self._trial_flow, self._options), self._tick)

    def _start_from(self, other: Search, point: Point) -> Iterate:
        return self._search.relaxation.start_at(other.relaxation.compiled.state(point.x))

    @contextlib.contextmanager
    def _timed(self, part: str) -> Iterator[None]:
        started_s = self._clock.elapsed_s
        try:
            yield
        finally:
            self._timings[part] += self._clock.elapsed_s - started_s
