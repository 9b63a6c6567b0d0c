"""How fast the power that a unit delivers may be moved."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from pandapower import pandapowerNet

from pp_discrete_opf.arrays import Floats
from pp_discrete_opf.errors import InputError, listing, warn
from pp_discrete_opf.grid.columns import Cells, describe, element_name, flags, numbers
from pp_discrete_opf.grid.limits import POWER_TOLERANCE_MVA
from pp_discrete_opf.grid.units import UNIT_TABLES, Range, Unit
from pp_discrete_opf.studies.schedule.wear import SAME_POWER_MW, Key
from pp_discrete_opf.studies.timeseries.profiles import Profiles, by_step
from pp_discrete_opf.tables.cells import cell

RAMP_COLUMN = "max_ramp_mw_per_min"


class RampBasis(NamedTuple):
    """What a ramp must know of its unit in one step. By default it is out of service."""

    unmoved_mw: float | None = None  # what the weather or the customer sets; None if it cannot run
    range_mw: Range = (0.0, 0.0)  # while it runs

    @classmethod
    def of(cls, unit: Unit) -> RampBasis:
        if unit.held_on is False:
            return cls()
        if unit.table == "sgen":
            return cls(unit.p_mw if unit.only_down else unit.p_range_mw[1], unit.p_range_mw)
        return cls(unit.p_mw * (unit.table == "load"), (unit.when_running or unit).p_range_mw)

    @property
    def is_available(self) -> bool:
        return self.unmoved_mw is not None


class Ramped(NamedTuple):
    """What a unit hands on to the next step."""

    p_mw: float = 0.0
    unmoved_mw: float | None = None  # None unless it runs
    minimum_mw: float = math.nan  # which a state of release 0.2 lacks


@dataclass(frozen=True)
class Ramp:
    key: Key
    label: str
    step_mw: float  # how far it may be moved from one time step to the next
    commitment: int | None  # the device of a gen that may stop
    range_mw: Range  # in the first step

    def change_mw(self, unmoved_mw: float | None, next_unmoved_mw: float | None) -> Range:
        """It may also follow a change of its available power or its demand, which is no move."""
        followed_mw = 0.0
        if unmoved_mw is not None and next_unmoved_mw is not None:
            followed_mw = next_unmoved_mw - unmoved_mw
        return min(followed_mw, 0.0) - self.step_mw, max(followed_mw, 0.0) + self.step_mw

    def edge_mw(self, minimum_mw: float) -> float:
        """The most that it may start at, or stop from, in a step with this minimum."""
        return minimum_mw if minimum_mw > self.step_mw else self.step_mw

    def reach_mw(self, last: Ramped, basis: RampBasis) -> Range:
        """Its powers in the next step, if it runs then. Its own limits come before the ramp."""
        down_mw, up_mw = self.change_mw(last.unmoved_mw, basis.unmoved_mw)
        min_mw, max_mw = basis.range_mw
        return min(last.p_mw + down_mw, max_mw), max(last.p_mw + up_mw, min_mw)

    def is_exceeded(self, last: Ramped, now: Ramped) -> bool:
        down_mw, up_mw = self.change_mw(last.unmoved_mw, now.unmoved_mw)
        if last.unmoved_mw is None or now.unmoved_mw is None:
            down_mw, up_mw = -self.edge_mw(last.minimum_mw), self.edge_mw(now.minimum_mw)
        change_mw = now.p_mw - last.p_mw
        return max(down_mw - change_mw, change_mw - up_mw) > 2 * POWER_TOLERANCE_MVA

    def notice_steps(self, profiles: Profiles) -> Floats:
        """By step, the steps that it can take to get within its limits, where those outrun it."""
        # The range of an sgen or a load is that of the first step, and may be wider later.
        highest_mw = math.inf if self.key[0] in ("sgen", "load") else self.range_mw[1]
        min_mw = by_step(profiles, self.key, "min_p_mw", self.range_mw[0])
        max_mw = by_step(profiles, self.key, "max_p_mw", highest_mw)
        in_service = by_step(profiles, self.key, "in_service", 1.0)
        notice = np.zeros(len(in_service))
        for limit_mw in (np.where(in_service, -min_mw, 0.0), np.where(in_service, max_mw, 0.0)):
            outruns = np.r_[False, limit_mw[1:] < limit_mw[:-1] - self.step_mw]
            steps = (limit_mw.max() - limit_mw[outruns]) / max(self.step_mw, SAME_POWER_MW)
            notice[outruns] = np.maximum(notice[outruns], steps)
        return notice


def read_ramps(
    net: pandapowerNet, units: Sequence[Unit], commitments: Mapping[Key, int], minutes: float
) -> list[Ramp]:
    """In the order of a stored state, in which gens that are off in the net come last."""
    dispatched, idle = {unit.key: unit for unit in units}, []
    ramps, late = list[Ramp](), list[Ramp]()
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
            unit, step_mw = dispatched[key], float(rates[at]) * minutes
            ramp = Ramp(key, label, step_mw, commitments.get(key), RampBasis.of(unit).range_mw)
            _warn_if_stuck(net, ramp, unit)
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
        if (gap_mw := np.diff(steps_mw).max(initial=0.0)) > ramp.step_mw + SAME_POWER_MW:
            warn(
                f"{cell(*ramp.key, RAMP_COLUMN)}: it allows {ramp.step_mw:g} MW a time step, but "
                f"the unit's steps are up to {gap_mw:g} MW apart, so it can get stuck on one. "
                "Raise it, or use 'min_hold_minutes'."
            )
