"""The energy that a controllable storage holds, and the columns that describe it."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_discrete_opf.arrays import Floats
from pp_discrete_opf.errors import InputError, listing, warn
from pp_discrete_opf.grid.columns import Cells, describe, element_name
from pp_discrete_opf.grid.storage import read_efficiencies
from pp_discrete_opf.grid.units import Range
from pp_discrete_opf.studies.timeseries.profiles import Profiles, by_step, time_index
from pp_discrete_opf.tables.cells import cell

FINAL_COLUMN = "final_soc_percent"
ENERGY_LIMITS = ("min_e_mwh", "max_e_mwh")
# The second is the name that SimBench gives it.
_SELF_DISCHARGE = ("self_discharge_percent_per_day", "self-discharge_percent_per_day")
# These are read once, and so cannot have a profile.
CONSTANT_COLUMNS = (
    *("soc_percent", FINAL_COLUMN, "charge_efficiency", "discharge_efficiency"),
    *("efficiency_percent", *_SELF_DISCHARGE, "cycle_cost_per_mwh"),
)
# As a share of the capacity: above what a solver leaves, and below what a meter shows.
_SAME_CHARGE = 1e-6


@dataclass(frozen=True, eq=False)
class Storage:
    """Its power is positive when it charges, and is measured at the bus. Arrays are by step."""

    element: int
    label: str
    hours: float  # of a step
    start_mwh: float
    final_mwh: float  # NaN if it is free
    noise_mwh: float
    min_mwh: Floats  # at the end of the step
    max_mwh: Floats
    min_mw: Floats
    max_mw: Floats
    planned_mw: Floats  # its `p_mw`, which only redispatch reads
    charge_efficiency: float
    discharge_efficiency: float
    retention: float  # the share of its energy that self-discharge leaves after a step
    cycle_cost_per_mwh: float

    @property
    def key(self) -> tuple[str, int]:
        return "storage", self.element

    @property
    def noise_mw(self) -> float:
        """So little that a day of it stays within the noise of the charge."""
        return self.noise_mwh / self.hours / 100

    def gain_mwh(self, p_mw: float) -> float:
        factor = self.charge_efficiency if p_mw > 0 else 1 / self.discharge_efficiency
        return p_mw * self.hours * factor

    def stored_after_mwh(self, stored_mwh: float, p_mw: float, row: int) -> float:
        """Rounding does not take it past a limit."""
        after_mwh = self.retention * stored_mwh + self.gain_mwh(p_mw)
        within_mwh = float(min(max(after_mwh, self.min_mwh[row]), self.max_mwh[row]))
        return within_mwh if abs(within_mwh - after_mwh) < self.noise_mwh else after_mwh

    def excess_mwh(self, stored_mwh: float, row: int) -> float:
        excess_mwh = float(max(self.min_mwh[row] - stored_mwh, stored_mwh - self.max_mwh[row]))
        return excess_mwh if excess_mwh > self.noise_mwh else 0.0

    def headroom_mwh(self, stored_mwh: float, row: int) -> Range:
        """What it holds above its lower limit, and what fits below its upper one."""
        spare_mwh, room_mwh = stored_mwh - self.min_mwh[row], self.max_mwh[row] - stored_mwh
        return float(max(spare_mwh, 0.0)), float(max(room_mwh, 0.0))

    def power_range_mw(self, spare_mwh: float, room_mwh: float, hours: float) -> Range:
        """The powers that it can keep up for so long."""
        discharge_mw = spare_mwh / hours * self.discharge_efficiency
        return -discharge_mw, room_mwh / hours / self.charge_efficiency

    def reach_mwh(self, stored_mwh: Range, row: int) -> Range:
        """After a step at full power in each direction."""
        return (
            self.retention * stored_mwh[0] + self.gain_mwh(self.min_mw[row]),
            self.retention * stored_mwh[1] + self.gain_mwh(self.max_mw[row]),
        )

    def within_limits(self, stored_mwh: Range, row: int) -> Range:
        """The part of a range that keeps the step's limits, or else its nearest end."""
        (low, high), least, most = stored_mwh, float(self.min_mwh[row]), float(self.max_mwh[row])
        return min(max(least, low), high), min(max(most, low), high)

    @cached_property
    def _viable_mwh(self) -> list[Range]:
        """By step, the charges at its end from which all later limits can be kept."""
        viable = [(-math.inf, math.inf) if math.isnan(self.final_mwh) else (self.final_mwh,) * 2]
        for row in range(len(self.min_mwh) - 1, 0, -1):
            low, high = self.within_limits(viable[-1], row)
            least_mwh, most_mwh = self.reach_mwh((0.0, 0.0), row)
            viable.append(((low - most_mwh) / self.retention, (high - least_mwh) / self.retention))
        return viable[::-1]

    def target_mwh(self, stored_mwh: float, rows: range) -> float:
        """A window before the last ends at the starting charge, or as near as the limits allow."""
        if rows.stop == len(self.min_mwh):
            return self.final_mwh
        reach = stored_mwh, stored_mwh
        for row in rows:
            reach = self.within_limits(self.reach_mwh(reach, row), row)
        return float(np.clip(np.clip(self.start_mwh, *self._viable_mwh[rows[-1]]), *reach))


def read_storages(
    net: pandapowerNet, profiles: Profiles, elements: Sequence[int], final: Any, hours: float
) -> list[Storage]:
    """`final` is the argument `final_soc_percent`."""
    if isinstance(final, Mapping | pd.Series):
        final = dict(final.items())
        if unknown := [element for element in final if element not in elements]:
            raise InputError(
                f"final_soc_percent: storage {listing(map(repr, unknown))} is not scheduled. Give "
                "the indices of storages that are controllable, in service and supplied."
            )
    else:
        _final_percent(final, 0.0)
        final = dict.fromkeys(elements, final)
    read = Cells(net)
    return [_storage(net, read, profiles, at, final.get(at, "start"), hours) for at in elements]


def _storage(
    net: pandapowerNet, read: Cells, profiles: Profiles, element: int, final: Any, hours: float
) -> Storage:
    index = time_index(profiles)
    label = describe("storage", element, element_name(net, "storage", element))
    profiled = {key[1] for key in profiles if key[0] == "storage" and element in profiles[key]}

    def refuse(column: str, text: str) -> InputError:
        where = f"profiles[{('storage', column)!r}], {label}"
        where = where if column in profiled else cell("storage", element, column)
        return InputError(f"{where}: {text}")

    def values_of(column: str, default: float = math.nan) -> Floats:
        key = "storage", element
        return by_step(profiles, key, column, read(*key, column, default))

    def amounts(column: str, default: float = math.nan, below: float = math.inf) -> Floats:
        values = values_of(column, default)
        for value in values[~((values >= 0) & (values < below))][:1]:
            raise refuse(
                column,
                f"{'missing' if math.isnan(value) else f'{value:g} is impossible'}, but a schedule "
                "follows the energy of a controllable storage. Give a number of 0 or more"
                f"{f' and below {below:g}' * (below < math.inf)}, or set controllable=False.",
            )
        return values

    start_percent, min_mwh, max_mwh = map(amounts, ("soc_percent", *ENERGY_LIMITS))
    for row in np.flatnonzero(min_mwh > max_mwh)[:1]:
        excess = f"{min_mwh[row]:g} is above 'max_e_mwh' of {max_mwh[row]:g}"
        raise refuse("min_e_mwh", f"{excess}. Correct one.")
    capacity_mwh = read("storage", element, "max_e_mwh", max_mwh.max())
    noise_mwh = _SAME_CHARGE * capacity_mwh
    if max_mwh.max() > capacity_mwh + noise_mwh:
        warn(
            f"profiles[('storage', 'max_e_mwh')], {label}: it may fill to {max_mwh.max():g} MWh, "
            f"but its charges in percent refer to the {capacity_mwh:g} MWh in net.storage. Set "
            "'max_e_mwh' there to its full capacity, or lower the profile."
        )

    def energy_mwh(percent: float, where: str) -> float:
        # A profile limits the charge at the end of a step, and so not that at the start.
        mwh, least_mwh = percent / 100 * capacity_mwh, min_mwh[0] * ("min_e_mwh" not in profiled)
        if not (least_mwh - noise_mwh <= mwh and 0 <= percent <= 100):
            raise InputError(
                f"{where}: {percent:g} % is {mwh:g} MWh, but 'min_e_mwh' and 'max_e_mwh' allow "
                f"{least_mwh:g} to {capacity_mwh:g} MWh. Give a charge between them."
            )
        return float(max(mwh, least_mwh))

    start_mwh = energy_mwh(start_percent[0], cell("storage", element, "soc_percent"))
    final_name = f"{FINAL_COLUMN} of {label}"
    percent = _final_percent(final, read("storage", element, FINAL_COLUMN, start_percent[0]))
    final_mwh = math.nan if math.isnan(percent) else energy_mwh(percent, final_name)

    scaling = amounts("scaling", 1.0)
    share = np.minimum(scaling, 1.0) * (values_of("in_service", 1.0) > 0)
    if (sn_mva := values_of("sn_mva")).min() < 0:
        raise refuse("sn_mva", f"{sn_mva.min():g} is negative. Give its rating, or NaN for none.")
    rated_mva, limits_mw = np.where(sn_mva > 0, sn_mva, np.inf), []
    for sign, column in ((-1, "min_p_mw"), (1, "max_p_mw")):
        size_mw = sign * values_of(column, sign * math.inf)
        if size_mw.min() < 0:
            raise refuse(
                column,
                f"{sign * size_mw.min():g} MW keeps it working, but a scheduled storage must be "
                "able to rest. Let its P range include 0, or set controllable=False.",
            )
        limits_mw.append(sign * np.where(share > 0, np.minimum(size_mw, rated_mva), 0.0) * share)
    charge_efficiency, discharge_efficiency = read_efficiencies(read, element)
    given = (name for name in _SELF_DISCHARGE if not math.isnan(read("storage", element, name)))
    daily_loss = amounts(next(given, _SELF_DISCHARGE[0]), 0.0, below=100.0)[0] / 100
    storage = Storage(
        element,
        label,
        hours,
        start_mwh,
        final_mwh,
        noise_mwh,
        min_mwh,
        max_mwh,
        min_mw=limits_mw[0],
        max_mw=limits_mw[1],
        planned_mw=np.clip(values_of("p_mw", 0.0) * scaling, *limits_mw),
        charge_efficiency=charge_efficiency,
        discharge_efficiency=discharge_efficiency,
        retention=float((1 - daily_loss) ** (hours / 24)),
        cycle_cost_per_mwh=float(amounts("cycle_cost_per_mwh", 0.0)[0]),
    )

    reach = start_mwh, start_mwh
    for row in range(len(index)):
        reach = storage.within_limits(storage.reach_mwh(reach, row), row)
        is_short, is_over = reach[1] < min_mwh[row] - noise_mwh, reach[0] > max_mwh[row] + noise_mwh
        if (is_short or is_over) and (column := ENERGY_LIMITS[int(is_over)]) in profiled:
            raise refuse(
                column,
                f"at time step {index[row]}, 'min_p_mw' and 'max_p_mw' let it get no nearer to "
                f"this than {reach[0]:g} MWh. Loosen the limit, or allow more power.",
            )
    nearest_mwh = float(np.clip(final_mwh, *reach))
    is_default = isinstance(final, str) and math.isnan(read("storage", element, FINAL_COLUMN))
    if is_default and (profiled.intersection(ENERGY_LIMITS) or daily_loss):
        return replace(storage, final_mwh=nearest_mwh)
    if abs(nearest_mwh - final_mwh) > noise_mwh:
        raise InputError(
            f"{final_name}: it is to end at {final_mwh:g} MWh, but 'min_p_mw', "
            f"'max_p_mw' and its energy limits allow {reach[0]:g} to {reach[1]:g} MWh after "
            f"{len(index)} steps. Choose a nearer charge, or 'free'."
        )
    return storage


def _final_percent(final: Any, default: float) -> float:
    """NaN if it is free."""
    if isinstance(final, str) and final in ("start", "free"):
        return default if final == "start" else math.nan
    if final is None or (isinstance(final, Real) and not isinstance(final, bool)):
        return math.nan if final is None else float(final)
    raise InputError(
        f"final_soc_percent={final!r} is not allowed. Give a percentage, 'start', 'free', or a "
        "dict of these by storage index."
    )
