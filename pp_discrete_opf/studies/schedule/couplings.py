"""All that ties one time step to the next, read from the net once."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from pandapower import pandapowerNet

from pp_discrete_opf.errors import DiscreteOPFWarning, InputError, listing, warn
from pp_discrete_opf.grid.columns import (
    Cells,
    describe,
    element_name,
    flags,
    numbers,
)
from pp_discrete_opf.grid.problem import Problem
from pp_discrete_opf.grid.switches import read_operations
from pp_discrete_opf.grid.units import UNIT_TABLES, Range, Unit
from pp_discrete_opf.options import ObjectiveName, Options
from pp_discrete_opf.scenario.scenario import Scenario, Values
from pp_discrete_opf.studies.schedule.storages import (
    EFFICIENCY_COLUMNS,
    ENERGY_COLUMNS,
    FINAL_COLUMN,
    Storage,
    read_storages,
)
from pp_discrete_opf.studies.schedule.wear import SlowDevice, read_devices
from pp_discrete_opf.studies.snapshot import Study
from pp_discrete_opf.studies.timeseries.profiles import Profiles, time_index
from pp_discrete_opf.studies.timeseries.worker import step_of
from pp_discrete_opf.tables.cells import cell

Key = tuple[str, int]  # table, element
RAMP_COLUMN = "max_ramp_mw_per_min"


@dataclass(frozen=True)
class Ramp:
    key: Key
    label: str
    step_mw: float  # how far it may be moved from one time step to the next

    def reach_mw(self, own_change_mw: float) -> Range:
        """It may also follow a change of its available power or its demand, which is no move."""
        return min(own_change_mw, 0.0) - self.step_mw, max(own_change_mw, 0.0) + self.step_mw


def unmoved_mw(unit: Unit) -> float:
    """The power that the weather or the customer sets, and 0 for other units."""
    if unit.table == "sgen":
        return unit.p_mw if unit.only_down else unit.p_range_mw[1]
    return unit.p_mw if unit.table == "load" else 0.0


@dataclass(frozen=True)
class Couplings:
    hours: float  # of a time step
    objective: ObjectiveName
    storages: tuple[Storage, ...]
    devices: tuple[SlowDevice, ...]  # also those whose moves are only counted
    ramps: tuple[Ramp, ...]

    @property
    def prices_storage_use(self) -> bool:
        """Redispatch moves a storage away from the plan that its `p_mw` gives."""
        return self.objective == "redispatch"

    @property
    def counts_operations(self) -> bool:
        return any(m.max_operations < math.inf for each in self.devices for m in each.members)

    @cached_property
    def switches(self) -> list[int]:
        """The devices that are switches, in the order of the net's operations."""
        return [at for at, device in enumerate(self.devices) if device.kind == "switch"]

    @cached_property
    def held(self) -> list[int]:
        """The devices whose positions the schedule chooses. The switches form one topology."""
        holds_topology = any(self.devices[at].is_coupled for at in self.switches)
        return [
            at
            for at, device in enumerate(self.devices)
            if (holds_topology if device.kind == "switch" else device.is_coupled)
        ]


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
        study = Study(net, options)
        # What takes part in any step is part of the schedule.
        taking_part = [
            Values(table, column, frame.columns, frame.max().to_numpy())
            for (table, column), frame in profiles.items()
            if column in ("in_service", "controllable", "closed")
        ]
        snapshot = study.read(Scenario(values=[*step_of(profiles, 0).values, *taking_part]))
    net, problem = snapshot.runpp.net, snapshot.problem
    operations = read_operations(study.runpp.net, study.rows)
    units = [unit for unit in problem.units if unit.is_dispatched]
    storages = [unit for unit in units if unit.table == "storage"]
    couplings = Couplings(
        minutes / 60,
        problem.objective.name,
        tuple(read_storages(net, [unit.element for unit in storages], final)),
        tuple(read_devices(net, problem, operations, minutes)),
        tuple(_ramps(net, units, minutes)),
    )
    _check_profiles(profiles, couplings)

    for storage, unit in zip(couplings.storages, storages, strict=True):
        _check_powers(storage, unit, profiles, couplings.hours)
    return couplings, problem


def _ramps(net: pandapowerNet, units: list[Unit], minutes: float) -> Iterator[Ramp]:
    moved, idle = {unit.key: unit for unit in units}, []
    for table in (*UNIT_TABLES, "dcline"):
        rates, in_service = numbers(net, table, RAMP_COLUMN), flags(net, table, "in_service", True)
        for at in np.flatnonzero((rates < math.inf) & in_service).tolist():
            key = table, int(net[table].index[at])
            if rates[at] < 0:
                raise InputError(
                    f"{cell(*key, RAMP_COLUMN)}: {rates[at]:g} is negative. Give a rate of 0 or "
                    "more, which holds in both directions."
                )
            label = describe(*key, element_name(net, *key))
            if key in moved:
                ramp = Ramp(key, label, float(rates[at]) * minutes)
                _warn_if_stuck(net, ramp, moved[key])
                yield ramp
            else:
                idle.append(label)
    if idle:
        warn(
            f"{listing(idle)}: {RAMP_COLUMN!r} has no effect on a slack, or on a unit that is not "
            "controllable or not supplied. Make it controllable, or clear the cell."
        )


def _warn_if_stuck(net: pandapowerNet, ramp: Ramp, unit: Unit) -> None:
    if unit.row is not None and unit.row.steps is not None:
        steps_mw = unit.row.steps_mw(Cells(net)(*unit.key, "sn_mva"))
        if (gap_mw := np.diff(steps_mw).max(initial=0.0)) > ramp.step_mw + 1e-9:
            warn(
                f"{cell(*ramp.key, RAMP_COLUMN)}: it allows {ramp.step_mw:g} MW a time step, but "
                f"the unit's steps are up to {gap_mw:g} MW apart, so it can get stuck on one. "
                "Raise it, or use 'min_hold_minutes'."
            )


def _check_profiles(profiles: Profiles, couplings: Couplings) -> None:
    """The schedule sets these cells itself, or reads them once."""
    columns = (*ENERGY_COLUMNS, *EFFICIENCY_COLUMNS, FINAL_COLUMN)
    cells = [("storage", name, each.element) for each in couplings.storages for name in columns]
    cells += [(each.key[0], RAMP_COLUMN, each.key[1]) for each in couplings.ramps]
    cells += [member.cell for device in couplings.devices for member in device.members]
    for table, column, element in cells:
        if element in profiles.get((table, column), ()):
            raise InputError(
                f"profiles[{(table, column)!r}], {table} {element}: a schedule carries this from "
                f"step to step, so it cannot have a profile. Drop it, and set it in net.{table}."
            )
    for storage in couplings.storages:
        frame = profiles.get(("storage", "controllable"), {})
        if storage.element in frame and not frame[storage.element].all():
            raise InputError(
                f"profiles[('storage', 'controllable')], {storage.label}: a schedule controls a "
                "storage in all steps or in none. Give 'in_service' as the profile."
            )


def _check_powers(storage: Storage, unit: Unit, profiles: Profiles, hours: float) -> None:
    count, gains_mwh = len(time_index(profiles)), []
    for sign, column, own in zip((-1, 1), ("min_p_mw", "max_p_mw"), unit.p_limits_mw, strict=True):
        frame = profiles.get(("storage", column), {})
        ends = (
            frame[storage.element].to_numpy() if storage.element in frame else np.full(count, own)
        )
        if (sign * ends < 0).any():
            raise InputError(
                f"{cell(*storage.key, column)}: {sign * (sign * ends).min():g} MW keeps it "
                "working, but a scheduled storage must be able to rest. Let its P range include "
                "0, or set controllable=False."
            )
        gains_mwh.append(storage.gain_mwh(float(ends.sum()), hours))
    needed_mwh, noise_mwh = storage.final_mwh - storage.start_mwh, 1e-9 * storage.max_mwh
    if needed_mwh < gains_mwh[0] - noise_mwh or needed_mwh > gains_mwh[1] + noise_mwh:
        raise InputError(
            f"{FINAL_COLUMN} of {storage.label}: its charge must change by {needed_mwh:g} MWh, but "
            f"'min_p_mw' and 'max_p_mw' allow {gains_mwh[0]:g} to {gains_mwh[1]:g} MWh in {count} "
            "steps. Choose a nearer charge, or 'free'."
        )
