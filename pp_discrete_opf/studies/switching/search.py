"""The best topology: explore cheaply, and solve only the promising ones in full."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from operator import attrgetter

from pandapower.auxiliary import OPFNotConverged

from pp_discrete_opf.clock import Clock, OutOfTimeError
from pp_discrete_opf.errors import InfeasibleError, InputError, NumericalError, TimeLimitError, warn
from pp_discrete_opf.grid.problem import Problem, State
from pp_discrete_opf.grid.switches import PRESENT, Topology
from pp_discrete_opf.methods.ranking import keeping, pursuing
from pp_discrete_opf.results import failure as errors
from pp_discrete_opf.results.outcome import Outcome
from pp_discrete_opf.scenario.problems import gens_off, with_switched_gens
from pp_discrete_opf.security.curative import Curative
from pp_discrete_opf.security.states import INTACT, GridState, StagedCases
from pp_discrete_opf.studies.snapshot import Snapshot
from pp_discrete_opf.studies.switching.comparison import gap_per_operation, is_better
from pp_discrete_opf.studies.switching.exploration import Candidate, Exploration
from pp_discrete_opf.studies.switching.finalists import Finalists
from pp_discrete_opf.studies.switching.relaxations import Relaxations
from pp_discrete_opf.topology.moves import Moves
from pp_discrete_opf.topology.rules import Rules

logger = logging.getLogger(__name__)

# Each goal of the operator's rules takes a whole search, and the first ones leave little choice.
_MOST_GOALS = 3
# The last topology takes about as long as the present one did; half as much again is the margin.
_RESERVE = 1.5


class TopologySearch:
    """`solve` gives the verified outcome of a topology, with the cost of its operations.

    It also gets the nearest relaxed state that is known.
    """

    def __init__(
        self,
        snapshot: Snapshot,
        solve: Callable[[Topology, State], Outcome],
        monitored: Sequence[GridState],
        clock: Clock,
    ) -> None:
        self._snapshot, self._wiring, self._options = snapshot, snapshot.wiring, snapshot.options
        self._solve, self._monitored, self._clock = solve, monitored, clock
        outages = [outage.scenario() for outage in snapshot.outages or ()]
        self._moves = Moves(Rules(self._wiring, self._options, outages=outages))
        self._curative = Curative() if snapshot.outages is None else snapshot.outage_check.curative
        self._tried: set[Topology] = {PRESENT}
        self._reserve_s = _RESERVE * clock.elapsed_s
        self._topology = PRESENT
        self._best: Outcome | None = None

    def run(self, present: Outcome | OPFNotConverged) -> Outcome:
        """`present` is the answer without switching."""
        self._best = present if isinstance(present, Outcome) else None
        self._note_breakdown(present)
        try:
            if self._best is None or self._best.violations:
                self._pursue(self._as_committed())
            if self._best is not None and not self._best.after.violations:
                # What stays insecure would otherwise outweigh every gain of the objective.
                insecure = {reading.outage for reading in self._best.violations}
                self._monitored = [
                    state
                    for state in self._monitored
                    if state.outage and state.outage.label not in insecure
                ]
                for goal in self._goals(self._as_committed()):
                    self._pursue(goal)
        except (OutOfTimeError, TimeLimitError):
            self._clock.ran_out = True
            if self._best is None:
                self._clock.tick("switching")
                if not isinstance(present, InfeasibleError):
                    raise
                raise errors.out_of_time(self._options, self._clock, present.violations) from None
        if self._best is not None:
            return self._best
        assert isinstance(present, OPFNotConverged)
        if isinstance(present, InfeasibleError):
            message = f"{present}\nThat is without switching; none was found that keeps all limits."
            raise InfeasibleError(message, present.violations, present.continuous_feasible)
        raise present

    def _note_breakdown(self, found: Outcome | OPFNotConverged) -> None:
        if isinstance(found, NumericalError):
            self._clock.breakdown = f"A topology was left out. {found}"

    def _as_committed(self) -> Problem:
        """With the gens that run in the best outcome so far, or else with all."""
        problem = self._snapshot.problem
        switched = gens_off(problem) ^ (gens_off(self._best.problem) if self._best else frozenset())
        return with_switched_gens(problem, self._snapshot.runpp.net, switched)

    def _goals(self, problem: Problem) -> Iterator[Problem]:
        """As in `run_ranked`: each goal that is not met, with the earlier ones kept."""
        objective, count = problem.objective, 0
        for goal in objective.goals(problem.units):
            assert self._best is not None
            if goal.value(problem.units, self._best.after.state.p_mw) > 0 and count < _MOST_GOALS:
                count += 1
                yield replace(problem, objective=pursuing(problem, goal))
            problem = keeping(problem, goal, self._best.after.state.p_mw)
        yield problem

    def _pursue(self, problem: Problem) -> None:
        """Look for a topology that is better by this problem's objective."""
        self._clock.remaining_s()
        cases = StagedCases(self._wiring, problem)
        relaxations = Relaxations(
            cases, self._monitored, self._curative, self._options, self._clock
        )
        root, objective = self._topology, problem.objective
        relaxed = relaxations.relax(root, relaxations.start(self._snapshot.known_state))
        gap = gap_per_operation(problem, relaxed)
        if not self._moves.are_enumerated and (self._best is None or self._best.violations):
            on_levels = relaxations.unless_steps_fail(relaxed)
            relaxed, relaxations.checks_steps = on_levels, on_levels is not relaxed
        costs = [
            gap + operation.cost * objective.prices_steps for operation in self._wiring.operations
        ]
        floor = 0.0 if objective.prefers_present_state else -math.inf

        def effort(topology: Topology) -> float:
            return sum(costs[at] for at in topology)

        def score_of_best() -> float | None:
            """If the best outcome's objective is what this search scores."""
            best = self._best
            if best is None or best.violations or not objective.prices_steps:
                return None
            return best.minimised + gap * len(self._topology)

        if (known := score_of_best()) is not None and relaxed.is_feasible:
            relaxations.known, relaxations.step_loss = known, max(known - relaxed.value, 0.0)
        exploration = Exploration(
            self._moves, relaxations, effort, floor, root, relaxed, self._clock
        )
        try:
            with self._clock.reserving(min(self._reserve_s, self._clock.remaining_s() / 2)):
                exploration.run()
        except OutOfTimeError:
            with self._clock.overtime():  # the last batch may have run into the reserve
                self._offer(exploration.best)
            raise
        if exploration.is_small and self._is_beyond_relaxation(problem):
            for candidate in sorted(exploration.candidates.values(), key=attrgetter("effort")):
                if exploration.is_allowed(candidate):
                    self._offer(candidate)
            return

        bar = score_of_best() or relaxations.in_steps(relaxed) + effort(root)
        finalists = Finalists(exploration, relaxations, bar, self._tried, self._options)
        for finalist in finalists:
            if self._offer(finalist):
                finalists.bar = score_of_best() or finalists.score_in_steps(finalist)

    def _is_beyond_relaxation(self, problem: Problem) -> bool:
        """Whether a full solve has choices or aims that the relaxations do not see."""
        is_insecure = self._best is not None and bool(self._best.violations)
        has_gens = any(unit.may_stop for unit in problem.units)
        has_spare_taps = any(
            row.element_table == "trafo" and not is_closed
            for operation in self._wiring.operations
            for row, is_closed in zip(operation.rows, operation.is_closed, strict=True)
        )
        return is_insecure or has_gens or has_spare_taps or bool(self._curative.operations)

    def _offer(self, candidate: Candidate) -> bool:
        """Solve it in full, and keep it if it is the best so far."""
        if (topology := candidate.topology) in self._tried:
            return False
        self._tried.add(topology)
        self._clock.remaining_s()
        try:
            found = self._solve(topology, candidate.guide.states[INTACT])
        except TimeLimitError:
            raise
        except InputError as error:  # such as two voltage setpoints on one busbar
            warn(f"A promising topology was left out, since it cannot be solved. {error}")
            return False
        except OPFNotConverged as error:
            logger.info("Operations %s give no solution: %s", sorted(topology), error)
            self._note_breakdown(error)
            return False
        if self._best is not None and not is_better(found, self._best):
            return False
        self._topology, self._best = topology, found
        return True
