"""Setpoints as cells of pandapower's input tables."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from pandapower import pandapowerNet

from pp_discrete_opf.grid.columns import Cells
from pp_discrete_opf.grid.limits import POWER_TOLERANCE_MVA
from pp_discrete_opf.grid.problem import Problem, State
from pp_discrete_opf.grid.units import Unit
from pp_discrete_opf.tables.positions import characteristic

# The solver stops this far inside its bounds; a unit that near its present power has not moved.
_SOLVER_NOISE_PU = 3e-8
# The slack takes up what all units together are snapped by, and may be on its limit.
_MOST_SNAPPED_MVA = 0.2 * POWER_TOLERANCE_MVA
# runpp takes a dcline's direction, and so the side of its losses, from the sign of p_mw.
_SMALLEST_TRANSFER_MW = 1e-12


class Setpoint(NamedTuple):
    table: str
    element: int
    column: str
    before: float
    value: float


def cleaned(problem: Problem, state: State) -> State:
    """The state with each device exactly on its level, and without the solver's noise."""
    noise_mva, units = _SOLVER_NOISE_PU * problem.network.base_mva, problem.units
    stepwise = problem.stepwise_units
    settings = [*state.p_mw[stepwise].tolist(), *state.positions.tolist()]
    pairs = zip(problem.devices, settings, strict=True)
    levels = [device.levels[device.nearest(setting)] for device, setting in pairs]
    solved = np.array([state.p_mw, state.q_mvar])
    solved[0, stepwise] = levels[: len(stepwise)]
    snapped = solved.copy()
    for at, unit in enumerate(units):
        if not unit.levels_mw and not unit.is_slack:
            snapped[0, at] = _snapped(solved[0, at], unit.p_mw, unit.p_range_mw, noise_mva)
        if unit.q_per_p is None and unit.vm_pu is None and unit.q_control is None:
            snapped[1, at] = _snapped(solved[1, at], unit.q_mvar, unit.q_range_mvar, noise_mva)
    shifts = abs(snapped - solved).ravel()
    order = np.argsort(shifts, kind="stable")
    too_much = order[np.cumsum(shifts[order]) > _MOST_SNAPPED_MVA]
    snapped.flat[too_much] = solved.flat[too_much]
    p_mw, q_mvar = snapped
    for at, unit in enumerate(units):
        if unit.q_per_p is not None and unit.q_control is None:
            q_mvar[at] = unit.q_mvar + unit.q_per_p * (p_mw[at] - unit.p_mw)
    return replace(state, p_mw=p_mw, q_mvar=q_mvar, positions=np.array(levels[len(stepwise) :]))


def _snapped(value: float, present: float, ends: tuple[float, float], noise: float) -> float:
    marks = (min(max(present, ends[0]), ends[1]), *ends)
    return next((mark for mark in marks if abs(value - mark) <= noise), value)


def setpoints_of(
    net: pandapowerNet, problem: Problem, state: State | None, runpp_arguments: Mapping[str, Any]
) -> list[Setpoint]:
    """What makes `runpp` reproduce the state; with no state, the same cells as they are."""
    present = Cells(net)
    setpoints = []

    def add(table: str, element: int, column: str, value: float | None) -> None:
        before = present(table, element, column)
        written = before if state is None or value is None else float(value)
        setpoints.append(Setpoint(table, element, column, before, written))

    target = state or problem.present_state(np.ones(problem.network.node_count, complex))
    for at, unit in enumerate(problem.units):
        node = problem.unit_nodes[at]
        if unit.table == "ext_grid" and node in problem.free_angles:
            add(*unit.key, "va_degree", float(np.angle(target.voltage_pu[node], deg=True)))
        if unit.table == "gen" and unit.row is not None:
            add(*unit.key, "in_service", not unit.is_off)
        if unit.q_control is not None:
            scaling = present(*unit.key, "scaling") or math.inf
            if unit.controllable:
                stays = target.p_mw[at] == unit.p_mw
                add(*unit.key, "p_mw", None if stays else target.p_mw[at] / scaling)
            add(*unit.key, "q_mvar", target.q_mvar[at] / scaling)
        if not unit.controllable or unit.is_off or unit.q_control is not None:
            continue
        if unit.vm_pu is not None:
            add(*unit.key, f"vm_{unit.side}_pu" if unit.side else "vm_pu", target.vm_set_pu[at])
        if unit.is_dispatched:
            scaling = 1.0 if unit.side else present(*unit.key, "scaling")
            powers = (target.p_mw[at], target.q_mvar[at])
            for column, value in _power_cells(unit, scaling, *powers, runpp_arguments):
                add(*unit.key, column, value)
    for regulator, position in zip(problem.regulators, target.positions, strict=True):
        for row in regulator.rows:
            add(row.element_table, row.element, regulator.column, position)
    return setpoints


def _power_cells(
    unit: Unit, scaling: float, p_mw: float, q_mvar: float, runpp_arguments: Mapping[str, Any]
) -> Iterator[tuple[str, float | None]]:
    """None keeps a cell as it is, to the last digit."""
    if unit.side:
        yield "p_mw", max(p_mw, _SMALLEST_TRANSFER_MW) * (1 if unit.side == "from" else -1)
        return
    powers = {"p_mw": (p_mw, unit.p_mw)}
    if unit.vm_pu is None:
        powers["q_mvar"] = (q_mvar, unit.q_mvar)
    rescale = scaling == 0 and any(value for value, _ in powers.values())
    # With these options runpp clips the cells to the limits before it scales them.
    clips = runpp_arguments.get("enforce_p_lims") or runpp_arguments.get("enforce_q_lims")
    if clips and unit.feeds_in and scaling not in (0, 1):
        (low, high), (low_q, high_q) = unit.p_limits_mw, unit.q_limits_mvar
        fits = low <= p_mw / scaling <= high and (unit.vm_pu or low_q <= q_mvar / scaling <= high_q)
        has_moved = any(value != before for value, before in powers.values())
        rescale = has_moved and (unit.curve is not None or not fits)
    rescale |= unit.present_saturation is not None
    if rescale:
        yield "scaling", 1.0
    # A gen that was off has not had the power that its cell holds.
    is_known = unit.row is None or unit.table != "gen" or unit.p_mw != 0
    for column, (value, before) in powers.items():
        stays = value == before and (is_known or not scaling)
        yield column, value if rescale else None if stays else value / scaling


def for_runpp(net: pandapowerNet, problem: Problem, setpoints: list[Setpoint]) -> list[Setpoint]:
    """The setpoints, with a tabulated shunt that is off as a plain one.

    runpp divides such a shunt's power by its step, and so would report NaN.
    """
    steps = {cell.element: cell.value for cell in setpoints if cell.table == "shunt"}
    shunts = [regulator.rows[0] for regulator in problem.regulators if regulator.column == "step"]
    cells = []
    for row in shunts:
        table = characteristic(net, row) if steps.get(row.element) == 0 else None
        if table and 0 in table and not (table[0]["p_mw"] or table[0]["q_mvar"]):
            cells.append(Setpoint("shunt", row.element, "step_dependency_table", 1.0, 0.0))
    return [*setpoints, *cells]
