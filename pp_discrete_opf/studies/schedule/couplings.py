"""All that ties one time step to the next, read from the net once."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from pandapower import pandapowerNet

from pp_discrete_opf.arrays import Ints
from pp_discrete_opf.errors import DiscreteOPFWarning, InputError
from pp_discrete_opf.grid.columns import flags
from pp_discrete_opf.grid.problem import Problem
from pp_discrete_opf.grid.regulators import Regulator
from pp_discrete_opf.grid.switches import read_operations
from pp_discrete_opf.options import ObjectiveName, Options
from pp_discrete_opf.scenario.scenario import Scenario, Values
from pp_discrete_opf.studies.schedule import wear
from pp_discrete_opf.studies.schedule.ramps import RAMP_COLUMN, Ramp, read_ramps
from pp_discrete_opf.studies.schedule.storages import CONSTANT_COLUMNS, Storage, read_storages
from pp_discrete_opf.studies.schedule.wear import AVAILABILITY, Key, SlowDevice
from pp_discrete_opf.studies.snapshot import Snapshot, Study
from pp_discrete_opf.studies.timeseries.profiles import Profiles, by_step, time_index
from pp_discrete_opf.studies.timeseries.worker import step_of
from pp_discrete_opf.tables.schema import SHUNT, SWITCH, TRAFO, state_column


@dataclass(frozen=True)
class Couplings:
    hours: float  # of a time step
    curative_hours: float  # 0 unless a storage can act after an outage
    objective: ObjectiveName
    storages: tuple[Storage, ...]
    devices: tuple[SlowDevice, ...]  # also those whose moves are only counted
    ramps: tuple[Ramp, ...]

    @property
    def is_coupled(self) -> bool:
        return bool(self.storages or self.scheduled or self.ramps)

    @property
    def counts_operations(self) -> bool:
        return any(m.max_operations < math.inf for device in self.devices for m in device.members)

    def notice_steps(self, profiles: Profiles) -> Ints:
        """By step, how many steps before it a ramp or a gen's hold time must know its limits."""
        notice = np.zeros(len(time_index(profiles)))
        for ramp in self.ramps:
            notice = np.maximum(notice, ramp.notice_steps(profiles))
        for device in self.devices:
            if device.key[0] == "gen":
                in_service = by_step(profiles, device.key, "in_service", 1.0)
                notice = np.maximum(
                    notice, (np.diff(in_service, prepend=0) < 0) * device.hold_steps
                )
        # Beyond a day a window would grow without bound for a very slow ramp.
        return np.ceil(np.minimum(notice, 24 / self.hours)).astype(int)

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
        devices = _devices(snapshot, scenario, profiles, minutes)
    commitments = {d.key: number for number, d in enumerate(devices) if d.kind == "commitment"}
    units = [unit for unit in snapshot.problem.units if unit.is_dispatched]
    elements = [unit.element for unit in units if unit.table == "storage"]
    can_act = study.outages and flags(net, "storage", "curative", False).any()
    couplings = Couplings(
        minutes / 60,
        options.curative_minutes / 60 if can_act else 0.0,
        snapshot.problem.objective.name,
        tuple(read_storages(study.runpp.net, profiles, elements, final, minutes / 60)),
        tuple(devices),
        tuple(read_ramps(snapshot.runpp.net, units, commitments, minutes)),
    )
    _check_profiles(profiles, couplings)
    return couplings, snapshot.problem


def _devices(
    snapshot: Snapshot, scenario: Scenario, profiles: Profiles, minutes: float
) -> list[SlowDevice]:
    """In the order of a stored state. Those that release 0.2 did not know come last."""
    problem, study = snapshot.problem, snapshot.study
    # A gen starts from its state in the net. Its profile only says when it can run.
    first_step = step_of({key: f for key, f in profiles.items() if key != AVAILABILITY}, 0)
    net = first_step.net(study.runpp.net)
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
    for storage in couplings.storages:
        if not by_step(profiles, storage.key, "controllable", 1.0).all():
            raise InputError(
                f"profiles[('storage', 'controllable')], {storage.label}: a schedule controls a "
                "storage in all steps or in none. Give 'in_service' as the profile."
            )
