"""Setpoints as cells of pandapower's input tables."""

from __future__ import annotations

import contextlib
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from pandapower import pandapowerNet

from pp_discrete_opf.grid.columns import Cells, write_numbers
from pp_discrete_opf.grid.power_flow import PowerFlow
from pp_discrete_opf.grid.problem import Problem, State
from pp_discrete_opf.grid.units import Unit
from pp_discrete_opf.tables.positions import characteristic

# The solver stops this far inside its bounds; a unit that near its present power has not moved.
_SOLVER_NOISE_PU = 3e-8
# runpp takes a dcline's direction, and so the side of its losses, from the sign of p_mw.
_SMALLEST_TRANSFER_MW = 1e-12


class Setpoint(NamedTuple):
    table: str
    element: int
    column: str
    before: float
    value: float


def cleaned(problem: Problem, state: State, settings: Iterable[float]) -> State:
    """The state with each device exactly on its level, and without the solver's noise."""
    noise = _SOLVER_NOISE_PU * problem.network.base_mva
    p_mw, q_mvar = state.p_mw.copy(), state.q_mvar.copy()
    levels = list(settings)
    p_mw[problem.stepwise_units] = levels[: len(problem.stepwise_units)]
    for at, unit in enumerate(problem.units):
        if not unit.levels_mw:
            p_mw[at] = _snapped(p_mw[at], unit.p_mw, unit.p_range_mw, noise)
        if unit.q_per_p is not None:
            q_mvar[at] = unit.q_mvar + unit.q_per_p * (p_mw[at] - unit.p_mw)
        elif unit.vm_pu is None:
            q_mvar[at] = _snapped(q_mvar[at], unit.q_mvar, unit.q_range_mvar, noise)
    return State(state.voltage_pu, p_mw, q_mvar, np.array(levels[len(problem.stepwise_units) :]))


def _snapped(value: float, present: float, ends: tuple[float, float], noise: float) -> float:
    marks = (min(max(present, ends[0]), ends[1]), *ends)
    return next((mark for mark in marks if abs(value - mark) <= noise), value)


def setpoints_of(net: pandapowerNet, problem: Problem, state: State | None) -> list[Setpoint]:
    """What makes `runpp` reproduce the state; with no state, the same cells as they are."""
    present = Cells(net)
    setpoints = []

    def add(table: str, element: int, column: str, value: float | None) -> None:
        before = present(table, element, column)
        written = before if state is None or value is None else float(value)
        setpoints.append(Setpoint(table, element, column, before, written))

    target = state or problem.present_state(np.ones(problem.network.node_count, complex))
    for at, unit in enumerate(problem.units):
        if not unit.controllable:
            continue
        if unit.vm_pu is not None:
            node = problem.unit_nodes[at]
            vm_pu = problem.voltage_limits.fixed_pu[node]
            column = f"vm_{unit.side}_pu" if unit.side else "vm_pu"
            add(*unit.key, column, abs(target.voltage_pu[node]) if np.isnan(vm_pu) else vm_pu)
        if unit.is_dispatched:
            scaling = 1.0 if unit.side else present(*unit.key, "scaling")
            for column, value in _power_cells(unit, scaling, target.p_mw[at], target.q_mvar[at]):
                add(*unit.key, column, value)
    for regulator, position in zip(problem.regulators, target.positions, strict=True):
        for row in regulator.rows:
            add(row.element_table, row.element, regulator.column, position)
    return setpoints


def _power_cells(
    unit: Unit, scaling: float, p_mw: float, q_mvar: float
) -> Iterator[tuple[str, float | None]]:
    """None keeps a cell as it is, to the last digit."""
    if unit.side:
        yield "p_mw", max(p_mw, _SMALLEST_TRANSFER_MW) * (1 if unit.side == "from" else -1)
        return
    powers = {"p_mw": (p_mw, unit.p_mw)}
    if unit.vm_pu is None:
        powers["q_mvar"] = (q_mvar, unit.q_mvar)
    rescale = scaling == 0 and any(value for value, _ in powers.values())
    if rescale:
        yield "scaling", 1.0
    for column, (value, before) in powers.items():
        yield column, value if rescale else None if value == before else value / scaling


def write_cells(net: pandapowerNet, setpoints: Iterable[Setpoint]) -> None:
    by_column: dict[tuple[str, str], dict[int, float]] = defaultdict(dict)
    for table, element, column, _, value in setpoints:
        by_column[table, column][element] = value
    for (table, column), values in by_column.items():
        write_numbers(net, table, column, list(values), list(values.values()))


@contextlib.contextmanager
def applied(flow: PowerFlow, problem: Problem, setpoints: list[Setpoint]) -> Iterator[None]:
    """Hold the setpoints in a private net for the length of a block."""
    net = flow.net
    changed = [each for each in setpoints if each.value != each.before]
    originals = {table: net[table] for table in {"shunt", "gen", *(each.table for each in changed)}}
    net.update({table: frame.copy() for table, frame in originals.items()})
    try:
        write_cells(net, changed)
        _avoid_division_by_step_zero(net, problem)
        if flow.arguments.get("enforce_q_lims"):
            # A gen past its Q limit must show as a violation, not give way unlike the model.
            net["gen"] = net.gen.assign(
                min_q_mvar=np.nan, max_q_mvar=np.nan, reactive_capability_curve=False
            )
        yield
    finally:
        net.update(originals)


def _avoid_division_by_step_zero(net: pandapowerNet, problem: Problem) -> None:
    """runpp divides a tabulated shunt's power by its step, and so reports NaN when it is off."""
    for row in (
        regulator.rows[0] for regulator in problem.regulators if regulator.column == "step"
    ):
        table = characteristic(net, row) if net.shunt.step.at[row.element] == 0 else None
        if table and 0 in table and not (table[0]["p_mw"] or table[0]["q_mvar"]):
            net.shunt.at[row.element, "step_dependency_table"] = False
