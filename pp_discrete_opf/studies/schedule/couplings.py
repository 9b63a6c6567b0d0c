"""All that ties one time step to the next, read from the net once."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from pandapower import pandapowerNet

from pp_discrete_opf.errors import DiscreteOPFWarning, InputError, listing, warn
from pp_discrete_opf.grid.columns import Cells, describe, element_name, flags, numbers
from pp_discrete_opf.grid.problem import Problem
from pp_discrete_opf.grid.regulators import Regulator
from pp_discrete_opf.grid.switches import read_operations
from pp_discrete_opf.grid.units import UNIT_TABLES, Range, Unit
from pp_discrete_opf.options import ObjectiveName, Options
from pp_discrete_opf.scenario.scenario import Scenario, Values
from pp_discrete_opf.studies.schedule import wear
from pp_discrete_opf.studies.schedule.storages import CONSTANT_COLUMNS, Storage, read_storages
from pp_discrete_opf.studies.schedule.wear import Key, SlowDevice
from pp_discrete_opf.studies.snapshot import Snapshot, Study
from pp_discrete_opf.studies.timeseries.profiles import Profiles
from pp_discrete_opf.studies.timeseries.worker import step_of
from pp_discrete_opf.tables.cells import cell
from pp_discrete_opf.tables.schema import SHUNT, SWITCH, TRAFO, state_column

RAMP_COLUMN = "max_ramp_mw_per_min"


class RampBasis(NamedTuple):
    """What a ramp must know of its unit in one step."""

    unmoved_mw: float  # the power that the weather or the customer sets, and else 0
    minimum_mw: float = 0.0  # of a gen while it runs

    @classmethod
    def of(cls, unit: Unit) -> RampBasis:
        if unit.table == "sgen":
            return cls(unit.p_mw if unit.only_down else unit.p_range_mw[1])
        minimum_mw = max((unit.when_running or unit).p_range_mw[0], 0.0)
        return cls(unit.p_mw * (unit.table == "load"), minimum_mw)


@dataclass(frozen=True)
class Ramp:
    key: Key
    label: str
    step_mw: float  # how far it may be moved from one time step to the next
    commitment: int | None  # the device of a gen that may stop

    def reach_mw(self, change_mw: float) -> Range:
        """It may also follow a change of its available power or its demand, which is no move."""
        return min(change_mw, 0.0) - self.step_mw, max(change_mw, 0.0) + self.step_mw

    def start_mw(self, basis: RampBasis) -> float:
        """The most that a gen may start at, or stop from."""
        return max(self.step_mw, basis.minimum_mw)


@dataclass(frozen=True)
class Couplings:
    hours: float  # of a time step
    curative_hours: float  # 0 unless a storage can act after an outage
    objective: ObjectiveName
    storages: tuple[Storage, ...]
    devices: tuple[SlowDevice, ...]  # also those whose moves are only counted
    ramps: tuple[Ramp, ...]

    @property
    def counts_operations(self) -> bool:
        return any(m.max_operations < math.inf for device in self.devices for m in device.members)

    @cached_property
    def switches(self) -> list[int]:
        """The devices that are switches, in the order of the net's operations."""
        return [number for number, device in enumerate(self.devices) if device.kind == "switch"]

    @cached_property
    def scheduled(self) -> list[int]:
        """The devices whose positions the schedule chooses. The switches form one topology."""
        numbers = {number for number, device in enumerate(self.devices) if device.is_coupled}
        numbers.update(ramp.commitment for ramp in self.ramps if ramp.commitment is not None)
        return sorted(numbers.union(() if numbers.isdisjoint(self.switches) else self.switches))

    @cached_property
    def scheduled_by_key(self) -> dict[Key, list[int]]:
        numbers: dict[Key, list[int]] = {}
        for number in self.scheduled:
            numbers.setdefault(self.devices[number].key, []).append(number)
        return numbers


def read_couplings(
    net: pandapowerNet, profiles: Profiles, options: Options, minutes: float, final: Any
) -> tuple[Couplings, Problem]:
    """And the problem of the first step."""
    if options.extend_model is not None:
        raise InputError(
            "extend_model cannot be kept in a schedule, whose program knows only the net's own "
            "limits. Use run_timeseries_discrete, or leave it out."
        )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DiscreteOPFWarning)  # the first step gives them
        study, first_step = Study(net, options), step_of(profiles, 0)
        # What takes part in any step is part of the schedule.
        taking_part = [
            Values(table, column, frame.columns, frame.max().to_numpy())
            for (table, column), frame in profiles.items()
            if column in ("in_service", "controllable", "closed")
        ]
        scenario = Scenario(values=[*first_step.values, *taking_part])
        snapshot = study.read(scenario)
        devices = _devices(snapshot, scenario, first_step.net(study.runpp.net), minutes)
    units = [unit for unit in snapshot.problem.units if unit.is_dispatched]
    elements = [unit.element for unit in units if unit.table == "storage"]
    can_act = study.outages and flags(net, "storage", "curative", False).any()
    couplings = Couplings(
        minutes / 60,
        options.curative_minutes / 60 if can_act else 0.0,
        snapshot.problem.objective.name,
        tuple(read_storages(study.runpp.net, profiles, elements, final, minutes / 60)),
        tuple(devices),
        tuple(_ramps(snapshot.runpp.net, units, devices, minutes)),
    )
    _check_profiles(profiles, couplings)
    return couplings, snapshot.problem


def _devices(
    snapshot: Snapshot, scenario: Scenario, net: pandapowerNet, minutes: float
) -> list[SlowDevice]:
    """In the order of a stored state. Those that release 0.2 did not know come last."""
    problem, study = snapshot.problem, snapshot.study
    regulators, cut_off = list(problem.regulators), list[Regulator]()
    missing = {row for row in study.rows if row.schema in (TRAFO, SHUNT)}
    missing.difference_update(row for regulator in regulators for row in regulator.rows)
    closing = [
        Values(row.element_table, state_column(row.element_table), [row.element], 1.0)
        for row in study.rows
        if row.schema is SWITCH
    ]
    if missing and closing:  # a transformer that is switched in brings its tap along
        for whole in study.read(Scenario(values=[*scenario.values, *closing])).problem.regulators:
            if missing.issuperset(whole.rows):
                cut_off.append(whole)
            regulators = [whole if part.rows[0] in whole.rows else part for part in regulators]
    of_units = [d for unit in problem.units for d in wear.unit_devices(net, unit, minutes)]
    operations = read_operations(study.runpp.net, study.rows)
    return [
        *(wear.regulator_device(net, regulator, minutes) for regulator in regulators),
        *(wear.switch_device(net, operation, minutes) for operation in operations),
        *sorted(of_units, key=lambda device: device.members[0].column != wear.CAP_COLUMN),
        *(wear.regulator_device(net, regulator, minutes) for regulator in cut_off),
    ]


def _ramps(
    net: pandapowerNet, units: list[Unit], devices: list[SlowDevice], minutes: float
) -> list[Ramp]:
    """In the order of a stored state, in which gens that are off in the net come last."""
    dispatched, idle = {unit.key: unit for unit in units}, []
    ramps, late = list[Ramp](), list[Ramp]()
    commitments = {d.key: number for number, d in enumerate(devices) if d.kind == "commitment"}
    for table in (*UNIT_TABLES, "dcline"):
        rates, in_service = numbers(net, table, RAMP_COLUMN), flags(net, table, "in_service", True)
        for at in np.flatnonzero(rates < math.inf).tolist():
            key = table, int(net[table].index[at])
            if not in_service[at] and key not in dispatched:
                continue
            if rates[at] < 0:
                raise InputError(
                    f"{cell(*key, RAMP_COLUMN)}: {rates[at]:g} is negative. Give a rate of 0 or "
                    "more, which holds in both directions."
                )
            label = describe(*key, element_name(net, *key))
            if key not in dispatched:
                idle.append(label)
                continue
            ramp = Ramp(key, label, float(rates[at]) * minutes, commitments.get(key))
            _warn_if_stuck(net, ramp, dispatched[key])
            (ramps if in_service[at] else late).append(ramp)
    if idle:
        warn(
            f"{listing(idle)}: {RAMP_COLUMN!r} has no effect on a slack, or on a unit that is not "
            "controllable or not supplied. Make it controllable, or clear the cell."
        )
    return ramps + late


def _warn_if_stuck(net: pandapowerNet, ramp: Ramp, unit: Unit) -> None:
    if unit.row is not None and unit.row.steps is not None:
        steps_mw = unit.row.steps_mw(Cells(net)(*unit.key, "sn_mva"))
        steps_mw = (unit.when_running or unit).levels_mw if unit.table == "gen" else steps_mw
        if (gap_mw := np.diff(steps_mw).max(initial=0.0)) > ramp.step_mw + wear.SAME_POWER_MW:
            warn(
                f"{cell(*ramp.key, RAMP_COLUMN)}: it allows {ramp.step_mw:g} MW a time step, but "
                f"the unit's steps are up to {gap_mw:g} MW apart, so it can get stuck on one. "
                "Raise it, or use 'min_hold_minutes'."
            )


def _check_profiles(profiles: Profiles, couplings: Couplings) -> None:
    """The schedule sets these cells itself, or reads them once."""
    cells = [("storage", name, s.element) for s in couplings.storages for name in CONSTANT_COLUMNS]
    cells += [(ramp.key[0], RAMP_COLUMN, ramp.key[1]) for ramp in couplings.ramps]
    cells += [m.cell for d in couplings.devices if d.kind != "commitment" for m in d.members]
    for table, column, element in cells:
        if element in profiles.get((table, column), ()):
            raise InputError(
                f"profiles[{(table, column)!r}], {table} {element}: a schedule carries this from "
                f"step to step, so it cannot have a profile. Drop it, and set it in net.{table}."
            )
    gens = [
        device.members[0].cell[2] for device in couplings.devices if device.kind == "commitment"
    ]
    if overruled := [gen for gen in gens if gen in profiles.get(("gen", "in_service"), ())]:
        warn(
            f"profiles[('gen', 'in_service')], gen {listing(overruled)}: the schedule decides when "
            "it runs, whatever this says. To have it follow, drop its row from net.discrete_gen."
        )
    for storage in couplings.storages:
        frame = profiles.get(("storage", "controllable"), {})
        if storage.element in frame and not frame[storage.element].all():
            raise InputError(
                f"profiles[('storage', 'controllable')], {storage.label}: a schedule controls a "
                "storage in all steps or in none. Give 'in_service' as the profile."
            )
