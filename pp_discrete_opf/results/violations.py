"""Violated limits as a table and as lines of a message."""

from __future__ import annotations

import functools
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_discrete_opf.grid.columns import describe, element_name
from pp_discrete_opf.powerflow.readings import Reading


def violation_table(
    net: pandapowerNet, readings: Iterable[Reading], has_outages: bool = False
) -> pd.DataFrame:
    columns = ["table", "element", "name", "limit", "value", "bound", "excess", "unit", "outage"]
    name_of = functools.cache(functools.partial(element_name, net))
    rows = [
        (
            reading.table,
            reading.element,
            reading.constraint.name
            if reading.constraint
            else name_of(reading.table, reading.element),
            reading.limit,
            reading.value,
            reading.bound,
            reading.excess,
            reading.unit,
            reading.outage or None,
        )
        for reading in readings
    ]
    numeric = {"element": "int64"} | dict.fromkeys(("value", "bound", "excess"), "float64")
    return pd.DataFrame(
        {
            column: np.array([row[at] for row in rows], numeric.get(column, object))
            for at, column in enumerate(columns if has_outages else columns[:-1])
        }
    )


def violation_lines(violations: pd.DataFrame, most: int = 8) -> list[str]:
    """With outages, the worst violation of each."""
    what = "more"
    if "outage" in violations:
        violations = violations[violations.outage.isna() | ~violations.outage.duplicated()]
        what = "more outages"
    lines = [_line(row) for row in violations.head(most).itertuples()]
    return lines + [f"and {len(violations) - most} {what}"] * (len(violations) > most)


def _line(row: Any) -> str:
    element, outage = describe(row.table, row.element, row.name), getattr(row, "outage", None)
    if row.limit == "power_flow":
        return f"after the outage of {element}: the power flow has no solution"
    unit = f" {row.unit}".rstrip()
    return ("" if pd.isna(outage) else f"after the outage of {outage}: ") + (
        f"{element}: {row.value:.6g}{unit} against {row.limit} {row.bound:.6g}, "
        f"off by {row.excess:.3g}{unit}"
    )
