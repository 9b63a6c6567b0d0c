"""Columns of pandapower's tables as plain arrays, whatever their dtype."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_discrete_opf.arrays import Bools, Floats
from pp_discrete_opf.tables import cells

# pandapower indexes with these columns, which so must hold booleans.
_FLAG_DEFAULTS = {"in_service": True, "closed": True, "step_dependency_table": False}


def numbers(net: pandapowerNet, table: str, column: str, default: float = math.nan) -> Floats:
    """A column as floats, with `default` for blank cells or a missing column."""
    frame = net[table]
    if column not in frame.columns:
        return np.full(len(frame), default)
    values = frame[column].to_numpy()
    try:
        values = values.astype(float)
    except (TypeError, ValueError):
        values = np.array(
            [
                math.nan
                if cells.is_blank(value)
                else cells.read_number(value, cells.cell(table, row, column))
                for row, value in frame[column].items()
            ]
        )
    return np.where(np.isnan(values), default, values)


def flags(net: pandapowerNet, table: str, column: str, default: bool) -> Bools:
    """A column as booleans, with `default` for blank cells or a missing column."""
    frame = net[table]
    if column not in frame.columns:
        return np.full(len(frame), default)
    values = frame[column].to_numpy()
    if values.dtype == bool:
        return values
    parsed = np.full(len(frame), default)
    for position in np.flatnonzero(frame[column].notna().to_numpy()):
        where = cells.cell(table, frame.index[position], column)
        parsed[position] = cells.read_flag(values[position], where, default)
    return parsed


def write_numbers(net: pandapowerNet, table: str, column: str, elements: Any, values: Any) -> None:
    """Set cells, keeping a column of whole numbers or flags as such where the values allow."""
    frame = net[table]
    if column in _FLAG_DEFAULTS and frame[column].dtype.kind not in "biu":
        frame[column] = flags(net, table, column, _FLAG_DEFAULTS[column])
    written = numbers(net, table, column)
    written[frame.index.get_indexer(elements)] = values
    dtype = frame[column].dtype
    stays_whole = dtype.kind in "biu" and (written == written.round()).all()
    frame[column] = pd.array(written).astype(dtype) if stays_whole else written


class Cells:
    """Single numbers of a net, with each column converted only once."""

    def __init__(self, net: pandapowerNet) -> None:
        self._net = net
        self._columns: dict[tuple[str, str], dict[int, float]] = {}

    def __call__(self, table: str, element: int, column: str, default: float = math.nan) -> float:
        if (table, column) not in self._columns:
            values = numbers(self._net, table, column).tolist()
            index = self._net[table].index.tolist()
            self._columns[table, column] = dict(zip(index, values, strict=True))
        value = self._columns[table, column][element]
        return default if math.isnan(value) else value


def element_name(net: pandapowerNet, table: str, element: int) -> str | None:
    name = net[table].at[element, "name"] if "name" in net[table].columns else None
    if isinstance(name, pd.Series):  # a group has a row for each kind of member
        name = name.iloc[0]
    return None if cells.is_blank(name) else str(name)


def describe(table: str, element: object, name: object) -> str:
    """An element as messages call it, such as "line 3 (North)"."""
    return f"{table} {element}" + ("" if cells.is_blank(name) else f" ({name})")
