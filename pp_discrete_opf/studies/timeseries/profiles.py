"""Read the profiles of a time series into one form, before any work is done."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_discrete_opf.arrays import Floats
from pp_discrete_opf.errors import InputError, listing, suggestion, warn
from pp_discrete_opf.studies.timeseries.times import holds_times, read_time_steps
from pp_discrete_opf.tables import cells
from pp_discrete_opf.tables.layout import header_hint, is_unnamed, separator_hint, without_padding
from pp_discrete_opf.tables.names import (
    MOST_VALUES,
    as_list,
    elements_by_name,
    name_key,
    only_element,
)

Profiles = dict[tuple[str, str], pd.DataFrame]

_MOST_LAZY_STEPS = 2_000_000  # nearly four years of minutes
_TIME_HEADERS = ("time", "timestep", "step", "timestamp", "date", "datetime", "snapshot")


def read_profiles(net: pandapowerNet, profiles: Mapping[Any, Any]) -> Profiles:
    """The frames that are not empty, with the net's element indices as their columns."""
    if not isinstance(profiles, Mapping):
        raise InputError("profiles must be a dict such as {('sgen', 'p_mw'): DataFrame}.")
    frames: Profiles = {}
    for name, values in profiles.items():
        where = f"profiles[{name!r}]"
        key, frame = read_pair(name), _as_frame(values, where)
        if key is None or frame is None:
            raise InputError(
                f"{where}: give a (table, column) key and a DataFrame of time by element."
            )
        if frame.empty:
            _refuse_unsplit_file(frame, where)
        elif key in frames:
            raise InputError(f"{where}: {key!r} is given twice. Join the two frames.")
        else:
            frames[key] = _read_frame(net, key, frame, where)
    if not frames:
        raise InputError("profiles holds no values. Give at least one DataFrame that is not empty.")
    first = next(iter(frames))
    return {key: _aligned(key, frame, first, frames[first].index) for key, frame in frames.items()}


def read_pair(name: object) -> tuple[str, str] | None:
    """A table and a column, from a pair or from text such as "sgen.p_mw"."""
    parts = name.split(".") if isinstance(name, str) else name
    if isinstance(parts, tuple | list) and [isinstance(part, str) for part in parts] == [True] * 2:
        return parts[0].strip(), parts[1].strip()
    return None


def time_index(profiles: Profiles) -> pd.Index:
    return next(iter(profiles.values())).index


def rows_of(profiles: Profiles, rows: slice | list[int]) -> Profiles:
    """A copy, so that a worker is sent no more than these."""
    return {key: frame.iloc[rows].copy() for key, frame in profiles.items()}


def by_step(profiles: Profiles, key: tuple[str, int], column: str, constant: float) -> Floats:
    """An element's profile in this column, or else the constant."""
    values = profiles.get((key[0], column), {}).get(key[1], constant)
    return np.broadcast_to(values, len(time_index(profiles)))


def select_steps(profiles: Profiles, time_steps: Iterable[Any] | None) -> Profiles:
    """The chosen rows as floats."""
    index = time_index(profiles)
    rows: Any = slice(None)
    if time_steps is not None:
        wanted = pd.Index(as_list(time_steps, "time_steps", max(len(index), MOST_VALUES)))
        if wanted.inferred_type == "string":
            wanted = _wanted_steps(wanted, index)
        rows = index.get_indexer(wanted)
        if wanted.empty or wanted.has_duplicates or (rows < 0).any():
            unknown = f" {listing(wanted[rows < 0])} is not among them." if (rows < 0).any() else ""
            raise InputError(
                f"time_steps must name rows of the profiles ({index[0]} to {index[-1]}), "
                f"each at most once.{unknown}"
            )
    return {key: _as_floats(key, frame.iloc[rows]) for key, frame in profiles.items()}


def _wanted_steps(texts: pd.Index, index: pd.Index) -> pd.Index:
    wanted = read_time_steps(texts, "time_steps")
    if isinstance(wanted, pd.DatetimeIndex) and wanted.tz is None:
        if isinstance(index, pd.PeriodIndex):
            return wanted.to_period(index.freq)
        if isinstance(index, pd.DatetimeIndex):
            return wanted.tz_localize(index.tz, ambiguous="NaT", nonexistent="NaT")
    return wanted


def _as_frame(values: Any, where: str) -> pd.DataFrame | None:
    # pandapower's DFData holds its frame as `df`.
    if not isinstance(values, pd.DataFrame | pd.Series):
        values = getattr(values, "df", values)
    if isinstance(values, pd.Series):
        # Without a name, pandas would call the column 0 and so choose an element.
        return None if values.name is None else values.to_frame()
    if isinstance(values, Mapping):
        columns = {
            header: as_list(column, where, _MOST_LAZY_STEPS)
            if isinstance(column, Iterator | range)
            else column
            for header, column in values.items()
        }
        try:
            return pd.DataFrame(columns)
        except ValueError:
            return None
    return values if isinstance(values, pd.DataFrame) else None


def _refuse_unsplit_file(frame: pd.DataFrame, where: str) -> None:
    """Read with the wrong separator, a whole file lands in the index and looks empty."""
    if len(frame) and (hint := separator_hint([frame.index.name, frame.index[0]])):
        raise InputError(f"{where} has rows but no columns.{hint}")


def _read_frame(
    net: pandapowerNet, key: tuple[str, str], frame: pd.DataFrame, where: str
) -> pd.DataFrame:
    _check_key(net, key, where)
    if isinstance(frame.columns, pd.MultiIndex) or isinstance(frame.index, pd.MultiIndex):
        hint = separator_hint(frame.columns) or " Give one row per step, one column per element."
        raise InputError(f"{where}: its index or its header has several levels.{hint}")
    if (at := _time_column(net, key[0], frame)) is not None:
        others = np.arange(frame.shape[1]) != at
        frame = frame.loc[:, others].set_axis(pd.Index(frame.iloc[:, at]))
    frame = without_padding(frame, keep_labelled_rows=True)
    if frame.empty:
        raise InputError(f"{where} holds only blank cells. Fill it in, or leave it out.")
    frame = frame.set_axis(_elements(net, key[0], frame.columns, where), axis=1, copy=False)
    index = read_time_steps(frame.index, where)
    if index.has_duplicates:
        raise InputError(
            f"{where}: the time step {index[index.duplicated()][0]} occurs twice. "
            "Make the index unique; across a clock change, use UTC."
        )
    return frame.set_axis(index, copy=False)


def _check_key(net: pandapowerNet, key: tuple[str, str], where: str) -> None:
    table, column = key
    tables = [
        name
        for name, value in net.items()
        if isinstance(value, pd.DataFrame) and not name.startswith(("_", "res_", "discrete_"))
    ]
    if table not in tables:
        raise InputError(
            f"{where}: {table!r} is no element table.{suggestion(table, tables)} "
            "Name one such as 'sgen' or 'load'."
        )
    if column not in net[table]:
        raise InputError(
            f"{where}: net.{table} has no column {column!r}."
            f"{suggestion(column, net[table].columns)} Correct the key, or add the column."
        )


def _time_column(net: pandapowerNet, table: str, frame: pd.DataFrame) -> int | None:
    """The place of the column that holds the steps, as after `read_csv` without `index_col`."""
    if not isinstance(frame.index, pd.RangeIndex) or frame.shape[1] < 2:
        return None
    candidates = [
        at
        for at, (header, dtype) in enumerate(frame.dtypes.items())
        if (dtype.kind not in "biuf" and holds_times(frame.iloc[:, at]))
        or (at == 0 and is_unnamed(header) and frame.iloc[:, 0].notna().any())
        or (
            name_key(header).replace("_", "").replace(" ", "") in _TIME_HEADERS
            and name_key(header) not in elements_by_name(net, table)
        )
    ]
    # Times say more than a count of the rows beside them.
    with_times = [at for at in candidates if holds_times(frame.iloc[:, at])]
    return next(iter(with_times or candidates), None)


def _elements(net: pandapowerNet, table: str, headers: pd.Index, where: str) -> pd.Index:
    """Headers are indices, also as text, or else names."""
    numbers = pd.Index(pd.to_numeric(headers.map(cells.plain_text), errors="coerce"))
    is_index = numbers.isin(net[table].index)
    names = elements_by_name(net, table)
    named = [
        names.get(name_key(header), []) if isinstance(header, str) else [] for header in headers
    ]
    differing = [
        at
        for at, namesakes in enumerate(named)
        if is_index[at] and namesakes and numbers[at] not in namesakes
    ]
    by_name = all(named) and not is_index.all()
    if differing and not by_name and (all(named) or not is_index.all()):
        at = differing[0]
        warn(
            f"{where}: column {headers[at]!r} is read as the index of {table} {numbers[at]:.0f}, "
            f"but it is also the name of {table} {named[at][0]}. Give the columns as integer "
            f"indices of net.{table}."
        )
    unknown = [header for at, header in enumerate(headers) if not (is_index[at] or named[at])]
    if unknown:
        raise InputError(
            f"{where}, columns {listing(unknown)}: there is no such {table}. Name the columns by "
            f"the index or the names of net.{table}, and drop the others.{header_hint(headers)}"
        )
    elements = pd.Index(
        [
            int(numbers[at])
            if is_index[at] and not by_name
            else only_element(named[at], table, header, where)
            for at, header in enumerate(headers)
        ],
        dtype="int64",
        name=headers.name,
    )
    if elements.has_duplicates:
        raise InputError(
            f"{where}: {table} {elements[elements.duplicated()][0]} has two columns. Keep one."
        )
    return elements


def _aligned(
    key: tuple[str, str], frame: pd.DataFrame, first: tuple[str, str], index: pd.Index
) -> pd.DataFrame:
    """The same steps may come in another order or time zone."""
    if frame.index.equals(index):
        return frame
    rows = frame.index.get_indexer(index)
    if len(frame) != len(index) or (rows < 0).any():
        raise InputError(
            f"profiles[{key!r}] and profiles[{first!r}] have different time steps. "
            "Give all the same index."
        )
    return frame.iloc[rows].set_axis(index)


def _as_floats(key: tuple[str, str], frame: pd.DataFrame) -> pd.DataFrame:
    values = frame
    if not all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in frame.dtypes):
        values = frame.apply(_column_as_floats)
    values = values.astype(float, copy=False)
    for row, column in np.argwhere(~np.isfinite(values.to_numpy()))[:1]:
        value = frame.iat[row, column]
        fix = "Fill it in, or leave that step out."
        if isinstance(value, str) and "," in value:
            fix = "Tell read_csv what the comma is, with decimal=',' or thousands=','."
        raise InputError(
            f"profiles[{key!r}], time step {frame.index[row]}, {key[0]} {frame.columns[column]}: "
            f"{value} is no finite number. {fix}"
        )
    return values


def _column_as_floats(column: pd.Series) -> pd.Series:
    if column.dtype.kind in "biuf":
        return pd.Series(column.to_numpy(dtype=float, na_value=math.nan), column.index)
    return column.astype(object).map(_as_float)


def _as_float(value: object) -> float:
    if cells.is_flag(value):
        return float(cells.read_flag(value, "", default=False))
    try:
        return cells.read_number(float(value) if isinstance(value, Decimal) else value, "")
    except InputError:
        return math.nan
