"""Priorities and equal sharing: one goal after the other, each kept while the next is pursued."""

from __future__ import annotations

from dataclasses import replace

from pp_discrete_opf.arrays import Floats
from pp_discrete_opf.clock import Clock, OutOfTimeError
from pp_discrete_opf.grid.objective import Cap, Goal, Objective
from pp_discrete_opf.grid.problem import Problem, State
from pp_discrete_opf.grid.units import Unit
from pp_discrete_opf.methods.feasibility import widened
from pp_discrete_opf.methods.scoring import Judge
from pp_discrete_opf.methods.strategy import Answer, run_method
from pp_discrete_opf.options import Options

# What no goal asks for yet still counts a little, so that it is not curtailed for nothing.
_BYSTANDER_WEIGHT = 1e-5
# A goal may slip by this much, or the next problem would have no interior.
_SLIP_MW = 1e-6


def run_ranked(
    problem: Problem,
    start: State,
    options: Options,
    clock: Clock,
    judge: Judge | None,
    explains: bool = True,
) -> Answer:
    """The method's answer under the operator's rules; without any, just its answer."""
    goals = () if problem.is_elastic else problem.objective.goals(problem.units)
    objective = problem.objective
    previous: Answer | None = None

    def solved(posed: Problem, options: Options, judge: Judge | None) -> Answer:
        """The previous goal's solution is one of this problem too, and so the fallback."""
        is_first = previous is None
        answer = run_method(
            posed, start, options, clock, judge, explains=explains and is_first, seeded=not is_first
        )
        return answer if previous is None else _or_else(answer, previous)

    try:
        for goal in goals:
            p_mw = None if previous is None else _powers_mw(previous)
            if p_mw is None or goal.value(problem.units, p_mw) > _SLIP_MW:
                posed = replace(problem, objective=pursuing(problem, goal))
                previous = solved(posed, options.for_inner_search(), None)
                if previous.failure is not None:
                    return previous
                start, p_mw = _state(previous), _powers_mw(previous)
            problem = keeping(problem, goal, p_mw)
        last = replace(problem, objective=replace(objective, caps=problem.objective.caps))
        return solved(last, options, judge)
    except OutOfTimeError:
        if previous is None:
            raise
        clock.ran_out = True
        return previous


def best_within_violations(
    least_violating: Answer,
    objective: Objective,
    options: Options,
    clock: Clock,
    judge: Judge | None,
) -> Answer:
    """Among the setpoints that violate no more than these, the best by objective and rules."""
    point, failure = least_violating.point, least_violating.failure
    if point is None:
        return least_violating
    problem = replace(widened(point), objective=objective)
    try:
        answer = run_ranked(problem, point.space.state(point.z), options, clock, judge)
    except OutOfTimeError:
        clock.ran_out = True
        return least_violating
    answer = _or_else(answer, least_violating)
    if failure is None:
        return answer
    return replace(least_violating, failure=replace(failure, least_violating=answer.point))


def _or_else(answer: Answer, fallback: Answer) -> Answer:
    """The fallback solves the answer's problem too, though by an earlier goal."""
    if answer.failure is None:
        return answer
    if answer.failure.obstacle == "breakdown":
        answer.search.clock.breakdown = (
            f"The NLP solver stopped with {answer.failure.solver_status!r} on a later goal."
        )
    return fallback


def _state(answer: Answer) -> State:
    point = answer.point
    assert point is not None
    return point.space.state(point.z)


def _powers_mw(answer: Answer) -> Floats:
    point = answer.point
    assert point is not None
    return point.space.powers_mw(point.z)


def pursuing(problem: Problem, goal: Goal) -> Objective:
    """The objective that makes this goal least."""
    objective = problem.objective
    counted = () if goal.is_share else {term.unit for term in goal.deviations}
    slight = _BYSTANDER_WEIGHT * objective.typical_weight
    deviations = tuple(
        term if term.unit in counted else replace(term, weight=slight)
        for term in objective.deviations
    )
    sharers = tuple(term.unit for term in goal.deviations if goal.is_share)
    return replace(objective, deviations=deviations, sharers=sharers, prices_steps=False)


def keeping(problem: Problem, goal: Goal, p_mw: Floats) -> Problem:
    """The problem in which the goal stays as well met as it is at these powers."""
    value = goal.value(problem.units, p_mw)
    units, caps = list(problem.units), problem.objective.caps
    for term in goal.deviations:
        unit, rises = units[term.unit], p_mw[term.unit] > units[term.unit].p_mw + _SLIP_MW
        if goal.is_share:
            ends = (unit.p_mw * (1 - value) - _SLIP_MW * (value > 0), unit.p_range_mw[1])
        else:
            # Each stays on its side of the present power, which makes the sum linear.
            reach_mw = value / term.weight + _SLIP_MW if value > _SLIP_MW else 0.0
            ends = (unit.p_mw, unit.p_mw + reach_mw) if rises else (unit.p_mw - reach_mw, unit.p_mw)
        units[term.unit] = _within(unit, *ends, float(p_mw[term.unit]))
    if not goal.is_share and len(goal.deviations) > 1 and value > _SLIP_MW:
        factors = [
            (
                term.unit,
                term.weight * (1 if units[term.unit].p_range_mw[1] > units[term.unit].p_mw else -1),
            )
            for term in goal.deviations
        ]
        caps = (*caps, Cap(tuple(factors), value + _SLIP_MW))
    devices = list(problem.devices)
    for number, at in enumerate(problem.stepwise_units):
        levels = units[at].levels_mw
        devices[number] = replace(devices[number], levels=levels, moves=(0.0,) * len(levels))
    objective = replace(problem.objective, caps=caps)
    return replace(problem, units=tuple(units), devices=tuple(devices), objective=objective)


def _within(unit: Unit, low_mw: float, high_mw: float, found_mw: float) -> Unit:
    """The unit's range narrowed, but never past the power that it was found at."""
    low_mw = max(unit.p_range_mw[0], min(low_mw, found_mw))
    high_mw = max(low_mw, min(unit.p_range_mw[1], max(high_mw, found_mw)))
    levels = tuple(at for at in unit.levels_mw if low_mw - _SLIP_MW <= at <= high_mw + _SLIP_MW)
    ends = (levels[0], levels[-1]) if levels else (low_mw, high_mw)
    return replace(unit, p_range_mw=ends, levels_mw=levels)
