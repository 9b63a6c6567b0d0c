"""How a schedule's steps fall into days and windows."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pp_discrete_opf.arrays import Ints
from pp_discrete_opf.errors import InputError, warn
from pp_discrete_opf.studies.timeseries.times import as_written

MINUTES_A_DAY = 24 * 60


def days_of(index: pd.Index, minutes: float, are_picked: bool, profiles: Mapping[Any, Any]) -> Any:
    """Per step, a label of its day. Whole numbers know no midnight, and count from the first.

    Steps that `are_picked` from a profile have its length, however far apart they are.
    """
    times = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
    gaps = times[1:] - times[:-1]
    spacing = 1 if pd.api.types.is_numeric_dtype(times) else pd.Timedelta(minutes=minutes)
    if not times.is_monotonic_increasing:
        at = int(np.argmax(times[1:] < times[:-1]))
        raise InputError(
            f"The time step {index[at + 1]} comes after {index[at]}, but a schedule runs forward "
            "in time. Sort the profiles with sort_index(), and time_steps as well."
        )
    if len(gaps) and gaps.max() > 1.5 * gaps.min():
        at = int(gaps.argmax())
        warn(
            f"The time steps jump from {index[at]} to {index[at + 1]}, and the schedule takes the "
            "two as neighbours. Fill the gap, or run a schedule for each part."
        )
    elif len(gaps) and are_picked and gaps.min() > 1.5 * spacing:
        warn(
            f"time_steps leaves out the steps between {index[0]} and {index[1]}, but each still "
            f"lasts {minutes:g} minutes. Pass step_minutes, so that energies and ramps are right."
        )
    if isinstance(times, pd.DatetimeIndex):
        return as_written(times, profiles).date
    if isinstance(times, pd.TimedeltaIndex):
        return times.days.to_numpy()
    return (np.arange(len(index)) * minutes + 1e-6) // MINUTES_A_DAY


def read_horizon(horizon: Any, overlap: Any, minutes: float) -> tuple[int, int]:
    """By default a day, and a quarter of the horizon."""
    for name, value, least in (("horizon", horizon, 1), ("overlap", overlap, 0)):
        is_whole = isinstance(value, numbers.Real) and not isinstance(value, bool)
        if value is not None and not (is_whole and value >= least and value % 1 == 0):
            raise InputError(
                f"{name}={value!r} is not allowed. Give a whole number of steps, {least} or more."
            )
    horizon = max(round(MINUTES_A_DAY / minutes), 1) if horizon is None else int(horizon)
    overlap = horizon // 4 if overlap is None else int(overlap)
    if overlap >= horizon:
        raise InputError(
            f"overlap={overlap} is not below horizon={horizon}, which includes it. Give a longer "
            "horizon, or a shorter overlap."
        )
    return horizon, overlap


def windows(n_steps: int, horizon: int, overlap: int) -> list[range]:
    """The last is the first that reaches the end."""
    starts = range(0, max(n_steps - overlap, 1), horizon - overlap)
    return [range(start, min(start + horizon, n_steps)) for start in starts]


def to_midnight(spans: list[range], kept: int, days: Any) -> list[range]:
    """Each window to the end of the day of the last step that it keeps.

    It would otherwise spend operations that the rest of that day needs.
    """
    midnights = np.append(np.flatnonzero(days[1:] != days[:-1]) + 1, len(days))
    ends = midnights[
        np.searchsorted(midnights, [min(rows.start + kept, rows.stop) for rows in spans])
    ]
    return [
        range(rows.start, max(rows.stop, end))
        for rows, end in zip(spans, ends.tolist(), strict=True)
    ]


def with_notice(spans: list[range], kept: int, notice_steps: Ints) -> list[range]:
    """Each window up to the last step whose limits the steps that it keeps must prepare for."""
    rows = np.flatnonzero(notice_steps)
    first_rows = rows - notice_steps[rows]
    return [
        range(span.start, int(rows[first_rows < span.start + kept].max(initial=span[-1])) + 1)
        for span in spans
    ]
