"""Check the profiles of a time series before any work is done."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_discrete_opf.errors import InputError, listing, suggestion

Profiles = dict[tuple[str, str], pd.DataFrame]

_SIMBENCH_STEP_MINUTES = 15.0


def read_profiles(net: pandapowerNet, profiles: Mapping[Any, Any]) -> Profiles:
    """The frames that are not empty, with the net's element indices as their columns."""
    if not isinstance(profiles, Mapping):
        raise InputError("profiles must be a dict such as {('sgen', 'p_mw'): DataFrame}.")
    frames = {}
    for key, frame in profiles.items():
        if not (isinstance(key, tuple) and len(key) == 2 and isinstance(frame, pd.DataFrame)):
            raise InputError(
                f"profiles[{key!r}]: give a (table, column) key and a DataFrame of time by element."
            )
        if not frame.empty:
            frames[key] = frame.set_axis(_elements(net, key, frame), axis=1)
    if not frames:
        raise InputError("profiles holds no values. Give at least one DataFrame that is not empty.")
    first, *others = frames
    _check_index(first, frames[first].index)
    for key in others:
        if not frames[key].index.equals(frames[first].index):
            raise InputError(
                f"profiles[{key!r}] and profiles[{first!r}] have different time steps. "
                "Give all the same index, in the same order."
            )
    return frames


def time_index(profiles: Profiles) -> pd.Index:
    return next(iter(profiles.values())).index


def select_steps(profiles: Profiles, time_steps: Iterable[Any] | None) -> Profiles:
    """The chosen rows as floats."""
    index = time_index(profiles)
    rows: Any = slice(None)
    if time_steps is not None:
        wanted = pd.Index(
            list(time_steps) if pd.api.types.is_list_like(time_steps) else [time_steps]
        )
        rows = index.get_indexer(wanted)
        if wanted.empty or wanted.has_duplicates or (rows < 0).any():
            unknown = f" {listing(wanted[rows < 0])} is not among them." if (rows < 0).any() else ""
            raise InputError(
                f"time_steps must name rows of the profiles ({index[0]} to {index[-1]}), "
                f"each at most once.{unknown}"
            )
    return {key: _as_floats(key, frame.iloc[rows]) for key, frame in profiles.items()}


def step_duration_minutes(index: pd.Index, given: float | None) -> float:
    if given is not None:
        if not (isinstance(given, numbers.Real) and 0 < given < np.inf):
            raise InputError(f"step_minutes={given!r} is not allowed. Give a number above 0.")
        return float(given)
    if not isinstance(index, pd.DatetimeIndex):
        return _SIMBENCH_STEP_MINUTES
    gaps = index.sort_values().diff().dropna().unique()
    if len(gaps) != 1:
        raise InputError(
            "The profiles' times are not evenly spaced, so the length of a step is unknown. "
            "Pass step_minutes."
        )
    return float(gaps[0] / pd.Timedelta(minutes=1))


def _elements(net: pandapowerNet, key: tuple[str, str], frame: pd.DataFrame) -> pd.Index:
    table, column = key
    tables = [
        name
        for name, value in net.items()
        if isinstance(value, pd.DataFrame) and not name.startswith(("_", "res_", "discrete_"))
    ]
    if table not in tables:
        raise InputError(
            f"profiles[{key!r}]: {table!r} is no element table.{suggestion(table, tables)} "
            "Name one such as 'sgen' or 'load'."
        )
    if column not in net[table]:
        raise InputError(
            f"profiles[{key!r}]: net.{table} has no column {column!r}."
            f"{suggestion(column, net[table].columns)} Correct the key, or add the column."
        )
    # A CSV file returns its header as text.
    elements = pd.Index(pd.to_numeric(frame.columns, errors="coerce"))
    unknown = ~elements.isin(net[table].index)
    if unknown.any():
        raise InputError(
            f"profiles[{key!r}], columns {listing(frame.columns[unknown])}: there is no such "
            f"{table}. Name the columns by the index of net.{table}, and drop the others."
        )
    if elements.has_duplicates:
        raise InputError(
            f"profiles[{key!r}]: {table} {elements[elements.duplicated()][0]} "
            "has two columns. Keep one."
        )
    return elements.astype("int64")


def _check_index(key: tuple[str, str], index: pd.Index) -> None:
    if not (isinstance(index, pd.DatetimeIndex) or pd.api.types.is_integer_dtype(index)):
        raise InputError(
            f"profiles[{key!r}]: the index holds {index.inferred_type} values. Give whole numbers "
            "or times, for example with pd.to_datetime."
        )
    if index.has_duplicates or index.hasnans:
        raise InputError(
            f"profiles[{key!r}]: the time step {index[index.duplicated() | index.isna()][0]} is "
            "missing or occurs twice. Make the index unique; across a clock change, use UTC."
        )


def _as_floats(key: tuple[str, str], frame: pd.DataFrame) -> pd.DataFrame:
    values = frame
    if not all(map(pd.api.types.is_numeric_dtype, frame.dtypes)):
        values = frame.apply(pd.to_numeric, errors="coerce")
    values = values.astype(float, copy=False)
    for row, column in np.argwhere(~np.isfinite(values.to_numpy()))[:1]:
        raise InputError(
            f"profiles[{key!r}], time step {frame.index[row]}, {key[0]} {frame.columns[column]}: "
            f"{frame.iat[row, column]} is no finite number. Fill it in, or leave that step out."
        )
    return values
