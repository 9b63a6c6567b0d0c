"""The one path from a snapshot to setpoints that `runpp` has confirmed."""

from __future__ import annotations

import contextlib
import functools
import logging
from dataclasses import replace

from pp_discrete_opf.clock import Clock, OutOfTimeError
from pp_discrete_opf.methods.ranking import best_within_violations, run_ranked
from pp_discrete_opf.methods.scoring import Judge
from pp_discrete_opf.methods.strategy import Answer
from pp_discrete_opf.powerflow.reachable import with_reachable_setpoints
from pp_discrete_opf.powerflow.readings import Reading
from pp_discrete_opf.powerflow.trial import TrialFlow
from pp_discrete_opf.results.outcome import Outcome
from pp_discrete_opf.solvers.nlp import interrupts_restored
from pp_discrete_opf.studies.commitment import best_commitment
from pp_discrete_opf.studies.confirmation import confirmed, judged, out_of_time, with_status
from pp_discrete_opf.studies.secure import confirmed_with_outages, secure
from pp_discrete_opf.studies.snapshot import Snapshot
from pp_discrete_opf.studies.switching.choice import best_topology

logger = logging.getLogger(__name__)


@interrupts_restored()
def solve(snapshot: Snapshot, clock: Clock, may_switch: bool = True) -> Outcome:
    """Switches and running gens change the equations, and so are loops around the rest."""
    solve_scenario = functools.partial(_solve_scenario, clock=clock)
    with_best_gens = functools.partial(best_commitment, solve=solve_scenario, clock=clock)
    try:
        return with_status(best_topology(snapshot, with_best_gens, clock, may_switch), clock)
    except OutOfTimeError as error:
        raise out_of_time(snapshot, clock, error.args or snapshot.known_violations) from None


def violations_before(snapshot: Snapshot, clock: Clock) -> list[Reading] | None:
    """They come before the search, which may take all the time that is left."""
    try:
        with clock.timed("read"):
            snapshot.present_outages(clock)
    except OutOfTimeError as error:
        raise out_of_time(snapshot, clock, [*snapshot.known_violations, *error.args]) from None
    return None if snapshot.before is None else snapshot.known_violations


def _solve_scenario(snapshot: Snapshot, clock: Clock) -> Outcome:
    judge = TrialFlow(snapshot.runpp, snapshot.problem).voltages
    with clock.timed("search"):
        with contextlib.nullcontext() if snapshot.outages is None else clock.before_outages():
            intact = _search_intact(snapshot, judge, clock)
        secured = secure(snapshot, intact, judge, clock)
    answer = intact if secured is None else secured.answer
    point = None if answer is None else answer.point
    if point and (posed := with_reachable_setpoints(snapshot.problem, point.space.state(point.z))):
        return _solve_scenario(replace(snapshot, problem=posed), clock)
    obstacle = intact.failure.obstacle if intact and intact.failure else None
    # Unless the relaxation has failed, more time might have found a solution.
    if clock.ran_out and obstacle != "limits":
        obstacle = "time"
    elif secured is not None:
        obstacle = secured.obstacle
    with clock.timed("confirm"):
        if secured is None:
            outcome = confirmed(snapshot, intact)
        else:
            outcome = confirmed_with_outages(snapshot, intact, secured, clock)
        return judged(snapshot, outcome, obstacle or "limits", clock)


def _search_intact(snapshot: Snapshot, judge: Judge, clock: Clock) -> Answer | None:
    """None if the present setpoints are the answer."""
    problem, before, options = snapshot.problem, snapshot.before, snapshot.options
    is_within_limits = (
        before and not before.violations and not snapshot.runpp.has_conflicting_voltages
    )
    if is_within_limits and problem.present_is_best():
        logger.info("No limit is violated, so nothing needs to move.")
        return None
    start = snapshot.start or (
        before.state if before and options.init != "flat" else problem.present_state(None)
    )
    answer = run_ranked(problem, start, options, clock, judge)
    is_best_effort = answer.failure is not None and options.on_infeasible == "best_effort"
    if is_best_effort and problem.objective.has_rules and snapshot.outages is None:
        return best_within_violations(answer, problem.objective, options, clock, judge)
    return answer
