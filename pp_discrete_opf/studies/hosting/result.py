"""What `run_hosting_capacity` returns."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_discrete_opf.grid.columns import element_name
from pp_discrete_opf.results.report import Report, Section
from pp_discrete_opf.studies.hosting.confirmation import UNCONFIRMED, Capacity
from pp_discrete_opf.studies.hosting.limits import NO_LIMIT, NO_POWER_FLOW

_WITHOUT_NUMBER = {
    NO_LIMIT: "no limit in reach",
    NO_POWER_FLOW: "no limit before the power flow ends",
    UNCONFIRMED: "not confirmed by runpp",
}


@dataclass(frozen=True, eq=False, repr=False)
class HostingCapacityResult:
    """The capacities and what limits them. It prints as text and shows as HTML.

    Attributes:
        capacity: By bus, its `name` and `capacity_mw`, and the `limit`, `table`, `element`,
            `value`, `bound` and `outage` that set it. With profiles also the `time_step` that
            binds, and with `together` each bus's `share_percent` of the sum.
        setpoints: The position of each tap and shunt that may move, at each capacity: `bus`,
            `table`, `element`, `column`, `before` and `value`.
        violations_before: The limits that are violated without a new plant, in the format of
            `check_limits`. With profiles, each at its worst `time_step`.
        kind: "generation" or "load".
        curve: With profiles, `curtailed_percent` and `curtailed_hours` by `bus` and `size_mw`.
        allowed_mw: With profiles, by step and bus, the power of a plant of the size `capacity_mw`.
        curtailed_percent: With profiles, the share of its energy that a plant may lose.
    """

    capacity: pd.DataFrame
    setpoints: pd.DataFrame
    violations_before: pd.DataFrame
    kind: str
    curve: pd.DataFrame | None = None
    allowed_mw: pd.DataFrame | None = None
    curtailed_percent: float | None = None

    def __repr__(self) -> str:
        return self._report().as_text()

    def _repr_html_(self) -> str:
        return self._report().as_html()

    def _report(self) -> Report:
        capacity, figures = self.capacity, []
        has_number = np.isfinite(capacity.capacity_mw)
        sizes_mw = capacity.capacity_mw[has_number]
        is_together = "share_percent" in capacity
        if len(sizes_mw) and is_together:
            figures.append(("total", f"{sizes_mw.sum():.5g} MW"))
        elif len(sizes_mw) > 1:
            figures.append(("capacity", f"{sizes_mw.min():.5g} to {sizes_mw.max():.5g} MW"))
        if self.allowed_mw is not None:
            energy = f"at most {self.curtailed_percent:g} % of the energy"
            figures.append(("curtailed", f"{energy} of {len(self.allowed_mw)} steps"))
        for limit, buses in capacity[~has_number].groupby("limit").groups.items():
            figures.append((_count(len(buses)), _WITHOUT_NUMBER[limit]))
        shown = capacity.sort_values("share_percent", ascending=False) if is_together else capacity
        shown = shown.drop(columns=["value", "bound"]).dropna(axis=1, how="all")
        sections = [Section("By bus", shown.reset_index())]
        if len(self.violations_before):
            violations = self.violations_before.dropna(axis=1, how="all")
            sections.append(Section("Violated without a new plant", violations))
        manner = ", all at once" if is_together else ", one at a time" * (len(capacity) > 1)
        headline = f"Hosting capacity for {self.kind} at {_count(len(capacity))}{manner}"
        return Report(headline, figures, sections)


def _count(buses: int) -> str:
    return f"{buses} bus" + "es" * (buses != 1)


def capacity_table(
    net: pandapowerNet, buses: Sequence[int], capacities: Mapping[int, Capacity]
) -> pd.DataFrame:
    rows = [
        {
            "name": element_name(net, "bus", bus),
            "capacity_mw": p_mw,
            "limit": reading.limit,
            "table": None if reading.table == "net" else reading.table,
            "element": None if reading.table == "net" else reading.element,
            "value": reading.value,
            "bound": reading.bound,
            "outage": reading.outage or None,
        }
        for bus in buses
        for p_mw, reading, *_ in [capacities[bus]]
    ]
    return pd.DataFrame(rows, pd.Index(buses, name="bus")).astype({"element": "Int64"})


def setpoint_table(buses: Sequence[int], capacities: Mapping[int, Capacity]) -> pd.DataFrame:
    rows = [(bus, *setpoint) for bus in buses for setpoint in capacities[bus].setpoints]
    return pd.DataFrame(rows, columns=["bus", "table", "element", "column", "before", "value"])
