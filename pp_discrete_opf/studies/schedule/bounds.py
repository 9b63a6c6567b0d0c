"""What a schedule leaves open in one time step, and the snapshot narrowed to that."""

from __future__ import annotations

import copy
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from pp_discrete_opf.errors import InfeasibleError
from pp_discrete_opf.grid.columns import Cells, describe
from pp_discrete_opf.grid.problem import Problem
from pp_discrete_opf.grid.regulators import Regulator
from pp_discrete_opf.grid.storage import within_rating
from pp_discrete_opf.grid.switches import Topology
from pp_discrete_opf.grid.units import UNLIMITED, Range, Unit
from pp_discrete_opf.studies.schedule.wear import SAME_POWER_MW, Key, SlowDevice, capped_mw
from pp_discrete_opf.studies.snapshot import Snapshot
from pp_discrete_opf.tables.schema import SWITCH


@dataclass(frozen=True)
class Bounds:
    p_mw: Mapping[Key, Range] = field(default_factory=dict)  # of a gen, while it runs
    positions: Mapping[int, float] = field(default_factory=dict)  # by the slow device's number
    curative_mw: Mapping[Key, Range] = field(default_factory=dict)  # after an outage
    plans_resupply: bool = False  # which changes no setpoint, and so waits for the last solve

    def contains(self, other: Bounds) -> bool:
        is_as_complete = self.plans_resupply >= other.plans_resupply
        return (
            is_as_complete
            and self.positions.items() <= other.positions.items()
            and all(
                is_within(end, ends)
                for outer, inner in ((self.p_mw, other.p_mw), (self.curative_mw, other.curative_mw))
                for key, ends in outer.items()
                for end in inner.get(key, UNLIMITED)
            )
        )

    def topology(self, devices: Sequence[SlowDevice]) -> Topology | None:
        """None if the switches are free."""
        states = [self.positions.get(at) for at, d in enumerate(devices) if d.kind == "switch"]
        return None if None in states else frozenset(n for n, state in enumerate(states) if state)


def is_within(value: float, ends: Range) -> bool:
    return ends[0] - SAME_POWER_MW <= value <= ends[1] + SAME_POWER_MW


def regulator_key(regulator: Regulator) -> Key:
    return regulator.rows[0].element_table, regulator.rows[0].element


def as_scheduled(snapshot: Snapshot) -> Problem:
    """A storage keeps its rating, its use is no curtailment, and its charge is not the net's."""
    problem, read = snapshot.problem, Cells(snapshot.runpp.net)
    units = tuple(
        replace(within_rating(unit, read), curative_mw=UNLIMITED)
        if unit.table == "storage" and unit.is_dispatched
        else unit
        for unit in problem.units
    )
    if (objective := problem.objective).name != "redispatch":
        kept = tuple(term for term in objective.deviations if units[term.unit].table != "storage")
        objective = replace(objective, deviations=kept)
    return replace(problem, units=units, objective=objective)


def narrowed(snapshot: Snapshot, bounds: Bounds, devices: Sequence[SlowDevice]) -> Snapshot:
    """Raises InfeasibleError if the bounds leave a unit no power that it can take."""
    problem = as_scheduled(snapshot)
    fixed: dict[str, dict[Key, float]] = defaultdict(dict)  # by the kind of device
    for number, position in bounds.positions.items():
        device = devices[number]
        fixed[device.kind] |= {member.key: member.value(position) for member in device.members}
    weights = problem.intact.slack_weights
    units = [
        _unit(unit, bounds, fixed, shares_slack=weights is not None and weights[at] > 0)
        for at, unit in enumerate(problem.units)
    ]
    regulators = [_regulator(regulator, fixed["regulator"]) for regulator in problem.regulators]
    all_levels = [unit.levels_mw for unit in units if unit.levels_mw]
    all_levels += [regulator.positions for regulator in regulators]
    stepwise = tuple(
        replace(d, levels=levels, moves=tuple(d.moves[d.levels.index(at)] for at in levels))
        for d, levels in zip(problem.devices, all_levels, strict=True)
    )
    # Another topology reads its regulators from the rows, and must find them fixed as well.
    study, rows = copy.copy(snapshot.study), {}
    for row in study.rows:
        tap = fixed["regulator"].get((row.element_table, row.element))
        rows[row] = row if tap is None or row.schema is SWITCH else replace(row, steps=(tap,))
    study.rows = list(rows.values())
    regulators = [replace(r, rows=tuple(rows[row] for row in r.rows)) for r in regulators]
    problem = replace(problem, units=tuple(units), regulators=tuple(regulators), devices=stepwise)
    if weights is not None and any(table == "gen" for table, _ in bounds.p_mw):
        # The present power flow was judged by limits that knew no ramp.
        snapshot = replace(snapshot, before=None, start=snapshot.known_state)
    return replace(snapshot, study=study, problem=problem)


def _unit(
    unit: Unit, bounds: Bounds, fixed: Mapping[str, Mapping[Key, float]], shares_slack: bool
) -> Unit:
    if not unit.is_dispatched or unit.held_on is False:
        return unit
    ends, cap_mw = bounds.p_mw.get(unit.key, UNLIMITED), fixed["cap"].get(unit.key)
    is_on = fixed["commitment"].get(unit.key) if cap_mw is None or not unit.may_stop else cap_mw
    if unit.key in bounds.curative_mw:
        unit = replace(unit, curative_mw=bounds.curative_mw[unit.key])
    if is_on is not None and not is_on:
        return replace(unit, held_on=False)
    running = unit.when_running or unit
    if ends != UNLIMITED or cap_mw is not None:
        running = _within(running, ends, cap_mw, shares_slack)
    held_on = None if is_on is None else True
    if unit.is_off:
        return replace(unit, when_running=running, held_on=held_on)
    return running if held_on is None else replace(running, held_on=held_on)


def _within(unit: Unit, ends: Range, cap_mw: float | None, shares_slack: bool) -> Unit:
    low, high = max(ends[0], unit.p_range_mw[0]), min(ends[1], unit.p_range_mw[1])
    under_cap = unit.levels_mw if cap_mw is None else (capped_mw(unit.levels_mw, cap_mw),)
    levels_mw = tuple(level for level in under_cap if is_within(level, ends))
    if low > high + SAME_POWER_MW or (unit.levels_mw and not levels_mw):
        raise _stuck(unit.key)
    ends = (levels_mw[0], levels_mw[-1]) if levels_mw else (min(low, high), high)
    if shares_slack:  # its limits hold for what it delivers, and its range for its setpoint
        return replace(unit, p_limits_mw=ends, unpinned=unit)
    return replace(unit, p_range_mw=ends, levels_mw=levels_mw, unpinned=unit)


def _regulator(regulator: Regulator, positions: Mapping[Key, float]) -> Regulator:
    key = regulator_key(regulator)
    if key not in positions:
        return regulator
    if positions[key] not in regulator.positions:
        raise _stuck(key)
    return replace(regulator, positions=(positions[key],), unpinned=regulator)


def _stuck(key: Key) -> InfeasibleError:
    return InfeasibleError(f"{describe(*key, None)} cannot get to any setpoint that it may take.")
