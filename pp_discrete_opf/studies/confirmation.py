"""From a search's answer to an outcome that `runpp` has verified, or to an error."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from pp_discrete_opf.clock import Clock
from pp_discrete_opf.errors import TimeLimitError, listing, warn
from pp_discrete_opf.grid.setpoints import cleaned
from pp_discrete_opf.methods.strategy import Answer, Failure
from pp_discrete_opf.powerflow.readings import Reading
from pp_discrete_opf.powerflow.verification import Verified, needed_options, verify, verify_voltages
from pp_discrete_opf.reduced.space import Point
from pp_discrete_opf.results import failure as errors
from pp_discrete_opf.results.outcome import Outcome
from pp_discrete_opf.results.violations import violation_table
from pp_discrete_opf.studies.snapshot import Snapshot


def confirmed(snapshot: Snapshot, answer: Answer | None) -> Outcome:
    """The best solution that `runpp` confirms, or else the least-violating setpoints."""
    problem, before = snapshot.problem, snapshot.before
    if answer is None:
        assert before is not None
        return Outcome("solved", problem, before, 0.0)
    if answer.failure is not None:
        return _least_violating(snapshot, answer, answer.failure)
    rejected = None
    for point in (solution.point for solution in reversed(answer.search.solutions)):
        after = _verify(snapshot, point)
        if after is not None and not after.violations:
            return Outcome("solved", problem, after, _cost(point, after), answer.search, point)
        rejected = rejected or after
    table = rejected and violation_table(snapshot.runpp.net, rejected.violations)
    raise errors.not_confirmed(table, snapshot.options)


def judged(
    snapshot: Snapshot, outcome: Outcome, obstacle: errors.Obstacle, clock: Clock
) -> Outcome:
    """With violations it is an error, or a best effort."""
    if not outcome.violations:
        if snapshot.outages is not None and outcome.security is None:
            # The search gave up before any outage was run, on an excess that runpp tolerates.
            raise errors.solver_broke_down("no progress", snapshot.options)
        return outcome
    raises = snapshot.options.on_infeasible == "raise"
    if raises and obstacle == "time":
        raise out_of_time(snapshot, clock, outcome.violations)
    violations = violation_table(snapshot.runpp.net, outcome.violations, outcome.has_outages)
    error = errors.infeasible(obstacle, violations, snapshot.options, bool(outcome.problem.devices))
    if raises:
        error.args = (_with_early_end(str(error), clock),)
        raise error
    return replace(outcome, status="best_effort", message=str(error), point=None)


def with_status(outcome: Outcome, clock: Clock) -> Outcome:
    """It is "solved" only if every stage came to its end. Violations stay a "best_effort"."""
    status = outcome.status
    if status != "best_effort":
        status = "time_limit" if clock.ran_out else "incomplete" if clock.breakdown else status
    return replace(outcome, status=status, message=_with_early_end(outcome.message, clock))


def _with_early_end(message: str, clock: Clock) -> str:
    for note in (clock.breakdown, "The time limit ended the search." * clock.ran_out):
        if note not in message:
            message = f"{note} {message}".rstrip()
    return message


def out_of_time(snapshot: Snapshot, clock: Clock, violations: Sequence[Reading]) -> TimeLimitError:
    table = violation_table(snapshot.runpp.net, violations, snapshot.outages is not None)
    return errors.out_of_time(snapshot.options, clock, table)


def _least_violating(snapshot: Snapshot, answer: Answer, failure: Failure) -> Outcome:
    point = failure.least_violating
    if failure.obstacle == "power_flow":
        raise errors.no_power_flow(violation_table(snapshot.runpp.net, []))
    if point is None:
        raise errors.solver_broke_down(failure.solver_status, snapshot.options)
    after = _verify(snapshot, point, in_full=True)
    if after is None:
        raise errors.not_confirmed(None, snapshot.options)
    return Outcome("solved", snapshot.problem, after, _cost(point, after), answer.search)


def _verify(snapshot: Snapshot, point: Point, in_full: bool = False) -> Verified | None:
    space, problem = point.space, snapshot.problem
    state = cleaned(problem, space.state(point.z))
    if not (in_full or snapshot.study.needs_tables or space.problem.is_elastic):
        start = replace(state, voltage_pu=space.state(point.polished()).voltage_pu)
        after = verify_voltages(snapshot.runpp, problem, start)
        if after is not None and space.at_voltages(point.z, after.state.voltage_pu).is_feasible:
            return after
    return verify(snapshot.runpp, problem, state)


def _cost(point: Point, after: Verified) -> float:
    """The objective at `runpp`'s voltages and powers."""
    if len(point.space.circuit.imbalances):
        return point.space.at_voltages(point.z, after.state.voltage_pu).cost
    z = point.space.circuit.point(after.state)
    point.space.controls.interpolate_selectors(z)
    return point.space.point(z).cost


def warn_if_not_reproducible(snapshot: Snapshot, outcome: Outcome) -> None:
    """Say what a plain `runpp` of the setpoints would do otherwise than reported."""
    needed = needed_options(snapshot.runpp, outcome.problem, outcome.after)
    if needed:
        arguments = ", ".join(f"{name}={value!r}" for name, value in needed.items())
        warn(
            f"A plain pp.runpp(net) does not arrive at this result. It needs {arguments}; "
            f"store that with pp.set_user_pf_options(net, {arguments})."
        )
    if outcome.after.reshared:
        warn(
            f"{listing(outcome.after.reshared)}: these sources share a bus, and the results "
            "hold their optimised shares. runpp has no setpoint for that, and will split the "
            "same total by its own rule. To avoid it, merge them or give each its own bus."
        )
