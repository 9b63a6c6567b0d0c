"""Successive linear programming in the space of the controls.

With a piecewise linear objective the optimum is usually a vertex, where the steps are Newton's
and converge in three or four. Elsewhere move limits damp the zigzag.
"""

from __future__ import annotations

import numpy as np

from pp_discrete_opf.arrays import Floats
from pp_discrete_opf.clock import Clock
from pp_discrete_opf.reduced.active_set import ActiveSet
from pp_discrete_opf.reduced.space import ACCEPTED_TOLERANCES, ControlSpace, Point
from pp_discrete_opf.reduced.tangent import MERIT_SCALE, REACH_PU, SCALED_TOLERANCE, tangent
from pp_discrete_opf.solvers import highs

# A vertex takes under ten. Beyond this the optimum is curved, which suits IPOPT better.
_MOST_STEPS = 60
# A direction whose eighth has no power flow either leads nowhere.
_MOST_HALVINGS = 4
# Far above any limit's shadow price, so that the LP violates one only if it must.
_VIOLATION_PRICE = 1e6
# In multiples of the tolerance: a relaxed point must leave nearly all of it to the steps.
_ON_THE_LIMIT = 1e-3
# A violation is the least once the LP can take off no more than this share of it.
_SETTLED = 1e-3
# The same for a mere verdict: tangents that leave nine tenths of a violation will not mend it.
_LAST_BIT = 0.1
_SMALL_STEP = 1e-4  # as a share of a control's range; the error that is left is about its square
# Twice the error of a power flow, so a smaller gain may be noise.
_SMALL_GAIN = 2e-9
# A tenth of the MILP's gap. In a large grid, the zigzag below it would take most of the steps.
_SETTLED_MERIT = 1e-5
# Each is a dense row of the LP and an adjoint solve, which the sparse Pyomo model does not need.
_MOST_ELASTIC_ROWS = 600


def suits(space: ControlSpace) -> bool:
    """Whether the objective is piecewise linear in the controls, and alone decides them all."""
    controls = space.controls
    if not set(controls.kinds) <= {"p", "position"} or space.is_curved:
        return False
    # An LP would take all from one of two equal units on a node, where IPOPT shares evenly.
    units = controls.first_variables[controls.device_count :] - space.circuit.p[0, 0]
    nodes = space.circuit.unit_nodes.ravel()[units] % space.circuit.node_count
    return len(set(nodes.tolist())) == len(nodes)


def solve(
    active: ActiveSet,
    lower: Floats,
    upper: Floats,
    start: Point,
    clock: Clock,
    until_feasible: bool = False,
    shortest: bool = False,
    below: float = np.inf,
) -> Point | None:
    """A local optimum, or else a point of locally least violation; None if undecided.

    `until_feasible` asks for no optimum. The `shortest` way to the limits ignores the objective.
    It ends where it is once the tangents promise no merit `below` that.
    """
    space, point = start.space, start
    span = np.minimum(space.controls.upper - space.controls.lower, REACH_PU)
    radius, last_step = np.full(len(lower), REACH_PU * 1e3), np.zeros(len(lower))
    # The violation at which to stop, once the merit no longer counts.
    enough, last_merit = ACCEPTED_TOLERANCES if until_feasible else None, np.inf
    least_merit = np.inf  # of the points on the way that keep all limits
    for _ in range(_MOST_STEPS):
        if (
            not point.has_sensitivities
            or (point.excess[~space.is_hard] > 0).sum() > _MOST_ELASTIC_ROWS
        ):
            return None
        down, up = lower - point.controls, upper - point.controls
        is_inside = bool((down <= 0).all() and (up >= 0).all())
        if is_inside and point.violation <= _ON_THE_LIMIT:
            least_merit = min(least_merit, point.merit)
        if enough and is_inside and point.violation <= enough:
            return _unless_worse(point, least_merit)
        if active.extend(point):
            last_step = np.zeros(len(lower))  # turning back from a new limit is no zigzag
        reach = np.where(np.isinf(up - down), np.minimum(radius, REACH_PU), radius)
        down, up = np.maximum(down, -reach), np.minimum(up, reach)
        planned = (_shortest_step if shortest else _step)(point, active, down, up, clock)
        if planned is None:
            return None
        step, merit, violation = planned
        if merit > below and is_inside and violation <= _ON_THE_LIMIT:
            return point
        if active.is_large and abs(merit - last_merit) <= _SETTLED_MERIT * abs(merit):
            enough, shortest = enough or _ON_THE_LIMIT, True
        last_merit = merit if violation <= _ON_THE_LIMIT else np.inf
        is_limited = abs(step) >= reach * (1 - 1e-9)
        if violation > _ON_THE_LIMIT:
            is_rough = until_feasible and shortest and violation > 1 and not is_limited.any()
            share = _LAST_BIT if is_rough else _SETTLED
            if is_inside and point.violation - violation <= share * violation:
                is_open = is_limited.any() and point.violation < 1e2
                return None if is_open else _unless_worse(point, least_merit)
        elif is_inside and point.violation <= _ON_THE_LIMIT and _is_flat(point, merit):
            return _unless_worse(point, least_merit)
        following = None
        for _ in range(_MOST_HALVINGS):
            following = space.solve(np.clip(point.controls + step, lower, upper), point)
            if following is not None:
                break
            step, radius, is_inside = step / 2, np.minimum(radius, abs(step).max()), False
        if following is None:
            return None
        if is_inside and not until_feasible and _is_refused(point, following, active):
            last_step, last_merit = np.zeros(len(lower)), np.inf
            continue
        point = following
        is_small = (abs(step) <= _SMALL_STEP * span).all() and not is_limited.any()
        if is_inside and is_small and point.violation <= _ON_THE_LIMIT:
            return _unless_worse(point, least_merit)
        zigzags = (step * last_step < 0) & (abs(step) > 0.4 * abs(last_step))
        radius = np.where(is_limited & (step * last_step > 0), 1.5 * radius, radius)
        radius = np.where(zigzags, 0.5 * abs(step), radius)
        last_step = np.where(step != 0, step, last_step)
    return None


def _is_refused(point: Point, following: Point, active: ActiveSet) -> bool:
    """A step into limits that the LP did not have would give away a good start. They join it."""
    return following.violation > point.violation and active.extend(following, point)


def _unless_worse(end: Point, least_merit: float) -> Point | None:
    """A long step can lead into another valley, such as that beyond the peak of a voltage rise."""
    is_dearer = end.merit > least_merit + _SETTLED * max(1.0, abs(least_merit))
    return None if is_dearer or (least_merit < np.inf and not end.is_feasible) else end


def _is_flat(point: Point, predicted_merit: float) -> bool:
    return point.merit - predicted_merit <= _SMALL_GAIN * max(1.0, abs(point.merit))


def step_program(point: Point, active: ActiveSet, down: Floats, up: Floats) -> highs.Program:
    """In the moves of the controls, the epigraph variables, and last the worst violation."""
    rows = active.rows
    model, is_hard = tangent(point, rows), point.space.is_hard[rows]
    dearest = max(1.0, abs(model.cost[: len(down)]).max(initial=0.0) / MERIT_SCALE)
    return highs.Program(
        np.append(model.cost, _VIOLATION_PRICE * dearest),
        np.hstack([model.matrix, -1.0 * is_hard[:, None]]),
        model.upper,
        np.concatenate([down, model.floors, [0.0]]),
        np.concatenate([up, np.full(len(model.floors) + 1, np.inf)]),
    )


def _step(
    point: Point, active: ActiveSet, down: Floats, up: Floats, clock: Clock
) -> tuple[Floats, float, float] | None:
    """The LP's move, and the merit and worst violation that it predicts."""
    posed = step_program(point, active, down, up)
    x = _solved(posed, clock)
    if x is None:
        return None
    merit = point.smooth_merit + float(posed.cost[:-1] @ x[:-1]) / MERIT_SCALE
    return x[: len(down)], merit, x[-1] / SCALED_TOLERANCE


def _shortest_step(
    point: Point, active: ActiveSet, down: Floats, up: Floats, clock: Clock
) -> tuple[Floats, float, float] | None:
    """As `_step`, but the moves are the cost. Each is a rise less a fall."""
    model = tangent(point, active.rows[point.space.is_hard[active.rows]])
    program = highs.Program(
        np.append(np.ones(2 * len(down)), _VIOLATION_PRICE),
        np.hstack([model.matrix, -model.matrix, np.full((len(model.upper), 1), -1.0)]),
        model.upper,
        np.concatenate([down, -up, [0.0]]).clip(0),
        np.concatenate([up, -down, [np.inf]]).clip(0),
    )
    x = _solved(program, clock)
    if x is None:
        return None
    if (violation := x[-1] / SCALED_TOLERANCE) > 1:
        # For the last bit of a violation all controls would go to their ends, and never settle.
        program.lowest[-1] = x[-1] * (1 + _LAST_BIT / 2)
        x = _solved(program, clock)
    if x is None:
        return None
    rise, fall = x[:-1].reshape(2, -1)
    return rise - fall, point.merit, violation


def _solved(program: highs.Program, clock: Clock) -> Floats | None:
    try:
        found = highs.solve(program, clock.remaining_s())
    except highs.HighsError:
        return None
    return None if found is None else found.x
