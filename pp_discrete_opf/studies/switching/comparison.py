"""Which of two topologies is better. Each operation must gain more than the search's gap."""

from __future__ import annotations

from pp_discrete_opf.grid.problem import Problem
from pp_discrete_opf.methods.milp import RELATIVE_GAP
from pp_discrete_opf.methods.search import SAME_MERIT
from pp_discrete_opf.reduced.space import Point
from pp_discrete_opf.results.outcome import Outcome
from pp_discrete_opf.studies.switching.relaxations import VIOLATION_PRICE, Relaxed

# The documented 1 %: where limits stay violated, an operation must remove this share of that.
_VIOLATION_GAP = 0.01
# The default tolerance of runpp, which cannot confirm a smaller gain in losses.
_SAME_LOSSES_MW = 1e-8
# What a solver leaves of a goal that is met, in MW or as a share.
_SAME_GOAL = 1e-6


def gap_per_operation(problem: Problem, relaxed: Relaxed) -> float:
    """In the objective's unit, around this relaxation."""
    if relaxed.point is None or relaxed.is_feasible:
        return _gap(problem, relaxed.value if relaxed.point else 0.0, relaxed.point)
    violation = relaxed.value - relaxed.point.cost - VIOLATION_PRICE * problem.objective_scale
    return max(_gap(problem, relaxed.point.cost, None), _VIOLATION_GAP * violation)


def _gap(problem: Problem, value: float, point: Point | None) -> float:
    scale = problem.objective_scale
    constant = 0.0 if point is None else point.constant_merit * scale
    # Shorter lines raise the scale but lower the losses, so it is no measure of their noise.
    noise = _SAME_LOSSES_MW if problem.objective.name == "losses" else SAME_MERIT * scale
    return max(noise, RELATIVE_GAP * abs(value - constant))


def is_better(one: Outcome, other: Outcome) -> bool:
    """By violations, then by the operator's goals and the objective, then by fewer operations."""
    counts = [len(outcome.switching.order) if outcome.switching else 0 for outcome in (one, other)]
    more = counts[0] - counts[1]
    if bool(one.after.violations) != bool(other.after.violations):  # of the intact grid
        return not one.after.violations
    if bool(one.violations) != bool(other.violations):
        return not one.violations
    severities = [one.severity, other.severity]
    gaps = [
        _VIOLATION_GAP * min(severities),
        *(max(_SAME_GOAL, RELATIVE_GAP * goal) for goal in other.rank[:-1]),
        _gap(other.problem, other.minimised, other.point),
    ]
    keys = zip((severities[0], *one.rank), (severities[1], *other.rank), gaps, strict=True)
    for ours, theirs, gap in keys:
        if abs(ours - theirs) > gap * max(1, abs(more)):
            return ours < theirs
    return more < 0 or (more == 0 and one.minimised < other.minimised)
