"""Whether limits can be kept at all, and how far they must give way if not."""

from __future__ import annotations

from dataclasses import replace
from typing import Literal

import numpy as np

from pp_discrete_opf.clock import Clock
from pp_discrete_opf.grid.problem import Problem, State
from pp_discrete_opf.grid.units import Range, Unit
from pp_discrete_opf.methods import slp
from pp_discrete_opf.methods.strategy import run_method
from pp_discrete_opf.options import Options
from pp_discrete_opf.reduced.active_set import ActiveSet
from pp_discrete_opf.reduced.rows import Kind
from pp_discrete_opf.reduced.space import ControlSpace, Point

# In multiples of the tolerance: so little more violation is not worth any curtailment.
_MARGIN = 10.0


def feasibility(
    problem: Problem, start: State, options: Options, clock: Clock
) -> Literal["feasible", "infeasible", "no_power_flow"]:
    """With all devices continuous. It is a local verdict."""
    space = ControlSpace(problem)
    point = space.solve_from(space.variables_at(start))
    if point is not None:
        ends = (space.controls.lower, space.controls.upper)
        # The shortest way is many times as fast, but left best efforts with fewer secure outages.
        shortest = options.on_infeasible == "raise"
        point = slp.solve(
            ActiveSet(space), *ends, point, clock, until_feasible=True, shortest=shortest
        )
    if point is not None:
        return "feasible" if point.is_feasible else "infeasible"
    failure = run_method(problem, start, options, clock, relaxed_only=True).failure
    if failure is None:
        return "feasible"
    return "no_power_flow" if failure.least_violating is None else "infeasible"


def widened(point: Point) -> Problem:
    """The point's problem with no elastic case left: each limit gives way as far as there."""
    problem, rows = point.space.problem, point.space.rows
    is_over = point.excess > rows.tolerance
    room = point.excess + _MARGIN * rows.tolerance
    cases, units = list(problem.cases), list(problem.units)
    constraints = list(problem.extension.constraints)
    for at, case in enumerate(cases):
        if not case.elastic_weight:
            continue
        band, flows = case.voltage_limits, case.flow_limits
        min_pu, max_pu, limit_pu = band.min_pu.copy(), band.max_pu.copy(), flows.limit_pu.copy()

        for row in np.flatnonzero(is_over & (rows.case == at)).tolist():
            subject = rows.subject[row]
            if rows.kind[row] == Kind.LOADING:
                limit_pu[subject] *= 1 + room[row]
            elif rows.kind[row] == Kind.CONSTRAINT:
                old, wider = constraints[subject], room[row] * constraints[subject].scale
                constraints[subject] = (
                    replace(old, upper=old.upper + wider)
                    if rows.is_upper(row)
                    else replace(old, lower=old.lower - wider)
                )
            elif rows.kind[row] in (Kind.P, Kind.Q):
                shift = room[row] * problem.network.base_mva
                shifts = (0.0, shift) if rows.is_upper(row) else (-shift, 0.0)
                units[subject] = _widened_source(units[subject], rows.kind[row] == Kind.P, shifts)
            elif rows.kind[row] == Kind.OTHER:  # a capability curve, or a piece of the objective
                continue
            elif rows.is_upper(row):
                max_pu[subject] += room[row]
            else:
                min_pu[subject] -= room[row]
        cases[at] = replace(
            case,
            voltage_limits=replace(band, min_pu=min_pu, max_pu=max_pu),
            flow_limits=replace(flows, limit_pu=limit_pu),
            elastic_weight=0.0,
        )
    extension = replace(problem.extension, constraints=tuple(constraints))
    return replace(problem, cases=tuple(cases), units=tuple(units), extension=extension)


def _widened_source(unit: Unit, in_p: bool, shifts: Range) -> Unit:
    def wider(ends: Range) -> Range:
        return ends[0] + shifts[0], ends[1] + shifts[1]

    if in_p:
        return replace(unit, p_range_mw=wider(unit.p_range_mw), p_limits_mw=wider(unit.p_limits_mw))
    return replace(unit, q_range_mvar=wider(unit.q_range_mvar))
