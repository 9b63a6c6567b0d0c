"""Reactive power capability curves."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from pandapower import pandapowerNet

from pp_discrete_opf.arrays import Bools, Floats
from pp_discrete_opf.errors import InputError
from pp_discrete_opf.grid.columns import flags, numbers
from pp_discrete_opf.tables.cells import cell, is_blank

_COLUMNS = ["p_mw", "q_min_mvar", "q_max_mvar"]


@dataclass(frozen=True)
class CapabilityCurve:
    """Q limits over P: straight between the points and level beyond them, as in pandapower."""

    p_mw: tuple[float, ...]
    min_q_mvar: tuple[float, ...]
    max_q_mvar: tuple[float, ...]

    @classmethod
    def flat(cls, q_limits_mvar: tuple[float, float]) -> CapabilityCurve | None:
        """None without any limit."""
        low, high = q_limits_mvar
        return cls((0.0,), (low,), (high,)) if np.isfinite(q_limits_mvar).any() else None

    def at_each(self, p_mw: Any) -> tuple[Floats, Floats]:
        return np.interp(p_mw, self.p_mw, self.min_q_mvar), np.interp(
            p_mw, self.p_mw, self.max_q_mvar
        )

    def at(self, p_mw: float) -> tuple[float, float]:
        low, high = self.at_each(p_mw)
        return float(low), float(high)


def runpp_reads_curves(net: pandapowerNet) -> bool:
    """Without their characteristic objects, `enforce_q_lims` goes by the Q limit columns."""
    return "q_capability_characteristic" in net


def has_curve(net: pandapowerNet, table: str) -> Bools:
    """SimBench flags all gens, but names no curve and has none. pandapower passes over that."""
    is_named = ~np.isnan(numbers(net, table, "id_q_capability_characteristic"))
    has_any = len(net.get("q_capability_curve_table", ())) > 0
    return flags(net, table, "reactive_capability_curve", False) & (is_named | has_any)


def read_curve(net: pandapowerNet, table: str, element: int) -> CapabilityCurve:
    column = "id_q_capability_characteristic"
    curve_id = net[table].get(column, {}).get(element)
    points = net.get("q_capability_curve_table")
    where = cell(table, element, column)
    if points is None or is_blank(curve_id) or not (points.id_q_capability_curve == curve_id).any():
        raise InputError(
            f"{where}: net.q_capability_curve_table has no curve {curve_id}. "
            "Add it, or set 'reactive_capability_curve' to False."
        )
    curve_points = points[points.id_q_capability_curve == curve_id].sort_values("p_mw")
    p_mw, min_q_mvar, max_q_mvar = curve_points[_COLUMNS].to_numpy(dtype=float).T
    if not (
        np.isfinite(p_mw + min_q_mvar + max_q_mvar).all()
        and all(np.diff(p_mw) > 0)
        and all(min_q_mvar <= max_q_mvar)
    ):
        raise InputError(
            f"{where}: curve {curve_id} in net.q_capability_curve_table cannot be used. Give "
            "finite values, each 'p_mw' once, and 'q_min_mvar' no higher than 'q_max_mvar'."
        )
    return CapabilityCurve(
        tuple(p_mw.tolist()), tuple(min_q_mvar.tolist()), tuple(max_q_mvar.tolist())
    )
