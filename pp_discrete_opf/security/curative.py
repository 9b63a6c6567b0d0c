"""Curative devices: those that may take another setpoint after an outage."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from pandapower import pandapowerNet

from pp_discrete_opf.errors import listing, warn
from pp_discrete_opf.grid.case import Case, saturable_nodes
from pp_discrete_opf.grid.columns import flags
from pp_discrete_opf.grid.devices import Device
from pp_discrete_opf.grid.extension import Extension
from pp_discrete_opf.grid.objective import Deviation, Objective
from pp_discrete_opf.grid.problem import Problem, State
from pp_discrete_opf.grid.regulators import Regulator
from pp_discrete_opf.grid.switches import Operation
from pp_discrete_opf.grid.units import UNIT_TABLES, UNLIMITED, Unit
from pp_discrete_opf.security.limits import has_temporary_limits


@dataclass(frozen=True)
class Curative:
    """By their numbers in the problem."""

    units: tuple[int, ...] = ()
    regulators: tuple[int, ...] = ()
    operations: tuple[int, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.units or self.regulators or self.operations)


def read_curative(
    net: pandapowerNet, problem: Problem, operations: Sequence[Operation], resupply: bool
) -> Curative:
    """Nothing, unless temporary limits or re-supply give them something to do."""
    marked = {
        (table, element)
        for table in (*UNIT_TABLES, "dcline")
        for element in net[table]
        .index[flags(net, table, "curative", False) & flags(net, table, "in_service", True)]
        .tolist()
    }
    units = [
        at
        for at, unit in enumerate(problem.units)
        if unit.controllable
        and not unit.is_slack
        and (unit.key in marked or (unit.row is not None and unit.row.curative))
    ]
    idle = sorted(marked - {problem.units[at].key for at in units})
    if idle:
        warn(
            f"{listing(f'{table} {element}' for table, element in idle)}: 'curative' has no "
            "effect on a slack, or on a unit that is not controllable or not supplied. Make it "
            "controllable, or clear the cell."
        )
    curative = Curative(
        tuple(units), _curative_groups(problem.regulators), _curative_groups(operations)
    )
    if curative and not (resupply or has_temporary_limits(net)):
        warn(
            "No temporary limits are set, so they equal the N-1 limits and curative devices "
            "gain nothing. Set 'max_loading_percent_temporary' in net.line and net.trafo, or "
            "'min_vm_temporary_pu' and 'max_vm_temporary_pu' in net.bus."
        )
        return Curative()
    return curative


def _curative_groups(groups: Sequence[Regulator | Operation]) -> tuple[int, ...]:
    numbers = []
    for at, group in enumerate(groups):
        others = [row for row in group.rows if not row.curative]
        numbers += [at] * (not others)
        if 0 < len(others) < len(group.rows):
            warn(
                f"{others[0].where('curative')}: its group moves together, so none of it is "
                "curative unless all are. Set it in all rows."
            )
    return tuple(numbers)


def with_actions(problem: Problem, curative: Curative, cases: Sequence[Case]) -> Problem:
    """The problem with these cases added, in each of which the curative devices are free anew."""
    units, regulators, added = list(problem.units), list(problem.regulators), []
    device_of = dict(zip(problem.stepwise_units, problem.devices, strict=False))
    unit_devices = list(device_of.values())
    regulator_devices = list(problem.devices[len(unit_devices) :])
    for case in cases:
        unit_setpoints, positions = case.unit_setpoints.copy(), case.regulator_setpoints.copy()
        lost = {problem.units[at].key for at in np.flatnonzero(case.unit_nodes < 0)}
        for at in (at for at in curative.units if problem.units[at].key not in lost):
            unit_setpoints[at] = len(units)
            units.append(_after_outage(problem.units[at]))
            if at in device_of:
                unit_devices.append(_copy(device_of[at], units[-1].levels_mw, case))
        for at in (at for at in curative.regulators if positions[at] >= 0):
            positions[at] = len(regulators)
            free = problem.regulators[at].unpinned or problem.regulators[at]
            regulators.append(replace(free, counts_moves=False))
            regulator_devices.append(_copy(regulator_devices[at], free.positions, case))
        added.append(replace(case, unit_setpoints=unit_setpoints, regulator_setpoints=positions))
    return replace(
        problem,
        cases=(*problem.cases, *added),
        units=tuple(units),
        regulators=tuple(regulators),
        devices=(*unit_devices, *regulator_devices),
    )


def _after_outage(unit: Unit) -> Unit:
    """With its whole range, as far as a storage has the energy for it."""
    free = unit.unpinned or unit
    low_mw, high_mw = np.clip(unit.curative_mw, *free.p_range_mw).tolist()
    return replace(free, p_range_mw=(low_mw, high_mw))


def unpinned(problem: Problem) -> Problem:
    """With all the levels that an action may take, also where a schedule holds a device."""
    units = tuple(unit.unpinned or unit for unit in problem.units)
    regulators = tuple(regulator.unpinned or regulator for regulator in problem.regulators)
    levels = [unit.levels_mw for unit in units if unit.levels_mw]
    levels += [regulator.positions for regulator in regulators]
    devices = tuple(
        replace(device, levels=settings, moves=(0.0,) * len(settings))
        for device, settings in zip(problem.devices, levels, strict=True)
    )
    return replace(problem, units=units, regulators=regulators, devices=devices)


def _copy(device: Device, levels: tuple[float, ...], case: Case) -> Device:
    name = f"{device.name or device.label}, after {case.label}"
    return replace(
        device, name=name, levels=levels, moves=(0.0,) * len(levels), is_curative_copy=True
    )


def action_problem(problem: Problem, curative: Curative, case: Case, state: State) -> Problem:
    """The least change of the curative devices from `state` that keeps the case's limits.

    That is the fewest MW, under the operator's rules on who is curtailed, then the fewest steps.
    """
    free = with_actions(problem, curative, [case])
    after, count = free.cases[1], len(problem.units)
    origins = free.first_uses[1].tolist()
    units = [
        _moving_from(unit, state, origin) if at >= count else _held(unit, state, at)
        for at, (unit, origin) in enumerate(zip(free.units, origins, strict=True))
    ]
    regulator_count = len(problem.regulators)
    copied = np.flatnonzero(after.regulator_setpoints >= regulator_count)
    positions = [*state.positions.tolist(), *state.positions[copied].tolist()]
    regulators = [
        _regulator_from(regulator, position, is_free=at >= regulator_count)
        for at, (regulator, position) in enumerate(zip(free.regulators, positions, strict=True))
    ]
    levels = [unit.levels_mw for unit in units if unit.levels_mw]
    moves = [(0.0,) * len(settings) for settings in levels]
    levels += [regulator.positions for regulator in regulators]
    moves += [
        tuple(abs(at - regulator.present[0]) for at in regulator.positions)
        for regulator in regulators
    ]
    rules = {term.unit: term for term in problem.objective.deviations}
    deviations = tuple(
        replace(rules.get(origins[at], Deviation(at, 1.0, 1.0)), unit=at, up=1.0, down=1.0)
        for at in range(count, len(units))
        if units[at].is_dispatched
    )
    objective = Objective(
        "curtailment",
        deviations=deviations,
        shares_equally=problem.objective.shares_equally,
        typical_weight=problem.objective.typical_weight,
    )
    return replace(
        free,
        cases=(_unlimited(problem, state), after),
        units=tuple(units),
        regulators=tuple(regulators),
        devices=tuple(
            replace(device, levels=settings, moves=steps)
            for device, settings, steps in zip(free.devices, levels, moves, strict=True)
        ),
        objective=objective,
        free_angles=(),
        extension=Extension(),
    )


def _moving_from(unit: Unit, state: State, at: int) -> Unit:
    p_mw, q_mvar = float(state.p_mw[at]), float(state.q_mvar[at])
    return replace(unit, p_mw=p_mw, q_mvar=q_mvar, only_down=False)


def _held(unit: Unit, state: State, at: int) -> Unit:
    """A source that is the first on its node follows the power flow all the same."""
    unit = _moving_from(unit, state, at)
    return (
        replace(
            unit,
            p_range_mw=(unit.p_mw,) * 2,
            q_range_mvar=UNLIMITED if unit.q_per_p is not None else (unit.q_mvar,) * 2,
            levels_mw=(unit.p_mw,) * bool(unit.levels_mw),
            curve=None,
        )
        if unit.vm_pu is None
        else replace(unit, p_range_mw=UNLIMITED if unit.is_slack else (unit.p_mw,) * 2)
    )


def _regulator_from(regulator: Regulator, position: float, is_free: bool) -> Regulator:
    return replace(
        regulator,
        rows=tuple(replace(row, cost_per_step=0.0) for row in regulator.rows),
        present=(position,) * len(regulator.rows),
        positions=regulator.positions if is_free else (position,),
        counts_moves=is_free,
    )


def _unlimited(problem: Problem, state: State) -> Case:
    """The intact grid with its sources at the state's voltages, and none of its own limits."""
    intact, band = problem.intact, problem.intact.voltage_limits
    fixed_pu, holders = band.fixed_pu.copy(), intact.holders(problem.units)[1]
    fixed_pu[list(holders)] = state.vm_set_pu[list(holders.values())]
    network = intact.network
    if problem.free_angles:
        network = replace(network, reference_angle_rad=np.angle(state.voltage_pu))
    none = np.full(len(fixed_pu), math.inf)
    return replace(
        intact,
        network=network,
        saturable=saturable_nodes(problem.units, intact.sources),
        voltage_limits=replace(band, min_pu=-none, max_pu=none, fixed_pu=fixed_pu),
        flow_limits=replace(intact.flow_limits, limit_pu=1e3 * intact.flow_limits.limit_pu),
    )
