"""What a storage's rating and energy leave of its power."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pp_discrete_opf.errors import InputError
from pp_discrete_opf.grid.columns import Cells
from pp_discrete_opf.grid.curves import CapabilityCurve
from pp_discrete_opf.grid.units import Unit
from pp_discrete_opf.tables.cells import cell

# Per half circle. The polygon then gives away at most 0.5 % of the rating.
_POLYGON_CORNERS = 17
# SimBench writes 0.95 into its column of percent. No storage is as poor as 1 %.
_LARGEST_SHARE = 1.0


def read_efficiencies(read: Cells, element: int) -> tuple[float, float]:
    """Of charging and of discharging, as shares."""
    both_ways = read("storage", element, "efficiency_percent", 1.0)
    shares = []
    for column in ("charge_efficiency", "discharge_efficiency"):
        share = value = read("storage", element, column)
        if math.isnan(share):
            column, value = "efficiency_percent", both_ways
            share = value if value <= _LARGEST_SHARE else value / 100
        if not 0 < share <= 1:
            raise InputError(
                f"{cell('storage', element, column)}: {value:g} is impossible. Give a share above "
                "0 and up to 1."
            )
        shares.append(share)
    return shares[0], shares[1]


def within_rating(unit: Unit, read: Cells) -> Unit:
    """With P² + Q² <= sn_mva², and with that and its other limits times a `scaling` below 1."""
    share, rated_mva = min(read(*unit.key, "scaling", 1.0), 1.0), read(*unit.key, "sn_mva")
    rated_mva = rated_mva * share if rated_mva > 0 else math.inf
    limits = (
        np.multiply([unit.p_limits_mw, unit.q_range_mvar], share) if share else np.zeros((2, 2))
    )
    q_mvar = np.clip(limits[1], -rated_mva, rated_mva)
    most_mw = math.sqrt(rated_mva**2 - np.clip(0.0, *q_mvar) ** 2)
    p_mw, curve = np.clip(unit.p_range_mw, *np.clip(limits[0], -most_mw, most_mw)), unit.curve
    if q_mvar[0] < q_mvar[1] and math.hypot(abs(p_mw).max(), abs(q_mvar).max()) > rated_mva:
        angles = np.linspace(math.pi, 0.0, _POLYGON_CORNERS)
        corners_mw = rated_mva * np.cos(angles)
        points_mw = np.union1d(corners_mw, curve.p_mw if curve else ())
        most_mvar = np.interp(points_mw, corners_mw, rated_mva * np.sin(angles))
        stated_mvar = np.array([curve.at(at) if curve else (-np.inf, np.inf) for at in points_mw])
        lows, highs = np.clip(stated_mvar.T, -most_mvar, most_mvar).tolist()
        curve = CapabilityCurve(tuple(points_mw.tolist()), tuple(lows), tuple(highs))
    (min_mw, max_mw), (min_mvar, max_mvar) = p_mw.tolist(), q_mvar.tolist()
    return replace(
        unit, p_range_mw=(min_mw, max_mw), q_range_mvar=(min_mvar, max_mvar), curve=curve
    )


def with_curative_energy(unit: Unit, read: Cells, hours: float) -> Unit:
    """A curative action must last for `hours`. Without a `soc_percent` that cannot be told."""
    capacity_mwh = read(*unit.key, "max_e_mwh")
    stored_mwh = read(*unit.key, "soc_percent") / 100 * capacity_mwh
    if not (hours and math.isfinite(stored_mwh) and read(*unit.key, "curative", 0.0)):
        return unit
    charging, discharging = read_efficiencies(read, unit.element)
    spare_mwh = max(stored_mwh - read(*unit.key, "min_e_mwh", 0.0), 0.0)
    room_mwh = max(capacity_mwh - stored_mwh, 0.0)
    return replace(
        unit, curative_mw=(-spare_mwh * discharging / hours, room_mwh / charging / hours)
    )
