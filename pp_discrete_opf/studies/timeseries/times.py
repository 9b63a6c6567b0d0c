"""Time steps as people label them, and the length of a step."""

from __future__ import annotations

import datetime
import numbers
import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pp_discrete_opf.errors import InputError, warn
from pp_discrete_opf.tables import cells

_TIME_INDEXES = (pd.DatetimeIndex, pd.PeriodIndex, pd.TimedeltaIndex)
_SIMBENCH_STEP_MINUTES = 15.0
_EARLIEST_UNIX_TIME_S = 1e9  # September 2001; no profile counts that many steps

_WHOLE_NUMBER = r"[+-]?\d+(?:\.0*)?"
_DURATION = r"(?:\d+ days? )?\d+:\d\d(?::\d\d(?:\.\d+)?)?"
_YEAR_FIRST = r"^(\d{4})[./-] ?(\d\d?)[./-] ?(\d\d?)(?!\d)\.?,?(.*)"
_YEAR_LAST = r"^(\d\d?)[./-] ?(\d\d?)[./-] ?(\d{4})(?!\d),?(.*)"
_MONTH_BY_NAME = r"(?i)(?=.*\b\d{4}\b).*\b(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
_COMPACT_ISO = r"\d{8}T\d{4}"
_UTC_OFFSET = r"(:\d\d(?:\.\d+)?) ?(Z|UTC|[+-]\d\d(?::?\d\d)?)$"


def holds_times(column: pd.Series) -> bool:
    """Whether a column starts with a date or a time, as opposed to a number."""
    for first in column.dropna().head(1):
        if isinstance(first, str):
            forms = (_DURATION, _YEAR_FIRST, _YEAR_LAST, _MONTH_BY_NAME, _COMPACT_ISO)
            return any(re.match(form, cells.plain_text(first)) for form in forms)
        return isinstance(first, datetime.date | datetime.time | datetime.timedelta | pd.Period)
    return False


def read_time_steps(labels: pd.Index, where: str) -> pd.Index:
    """Whole numbers, times, periods or durations."""
    if labels.hasnans:
        raise InputError(
            f"{where}: row {labels.isna().argmax() + 1} has values, but its time step is missing. "
            "Fill it in, or drop the row."
        )
    if not (isinstance(labels, _TIME_INDEXES) or labels.dtype.kind in "iu"):
        labels = pd.Index(labels.tolist(), name=labels.name)
    if isinstance(labels, _TIME_INDEXES) or labels.dtype.kind in "iu":
        return labels
    if labels.dtype.kind == "f" and (labels.to_numpy() % 1 == 0).all():
        return labels.astype("int64")
    texts = pd.Series([cells.plain_text(label) for label in labels])
    steps = _from_text(texts, where)
    if steps.hasnans:
        raise InputError(
            f"{where}: the time step {texts[steps.isna().argmax()]!r} cannot be read. Give whole "
            "numbers or times, for example with pd.to_datetime(index, format=...)."
        )
    return steps.rename(labels.name)


def as_written(index: pd.Index, profiles: Mapping[Any, Any]) -> pd.Index:
    """The clock times of labels that were read as UTC because their offset changes."""
    for values in profiles.values() if str(getattr(index, "tz", None)) == "UTC" else ():
        frame = pd.DataFrame(getattr(values, "df", values))
        for labels in (frame.index, *frame.select_dtypes(exclude="number").to_numpy().T):
            texts = pd.Index(labels).dropna().astype(str).str.strip()
            if len(texts) and texts.str.count(_UTC_OFFSET).all():
                local = read_time_steps(
                    texts.str.replace(_UTC_OFFSET, r"\1", regex=True), "profiles"
                )
                rows = read_time_steps(texts, "profiles").tz_convert("UTC").get_indexer(index)
                return local[rows]
    return index


def step_duration_minutes(index: pd.Index, step_minutes: float | None) -> float:
    if step_minutes is not None:
        if not (isinstance(step_minutes, numbers.Real) and 0 < step_minutes < np.inf):
            raise InputError(
                f"step_minutes={step_minutes!r} is not allowed. Give a number above 0."
            )
        return float(step_minutes)
    if not isinstance(index, _TIME_INDEXES):
        if index.min() > _EARLIEST_UNIX_TIME_S:
            warn(
                f"The profiles' step {index[0]} looks like a Unix time, but whole numbers are "
                "taken as steps of 15 minutes. Use pd.to_datetime(index, unit='s'), or pass "
                "step_minutes."
            )
        return _SIMBENCH_STEP_MINUTES
    if isinstance(index, pd.PeriodIndex):
        gaps = (index + 1).to_timestamp() - index.to_timestamp()
        if len(index) > 1:
            gaps = gaps.append(index.to_timestamp().sort_values().diff().dropna())
    elif len(index) == 1 and index.freq is not None:
        gaps = index.shift(1) - index
    else:
        gaps = index.sort_values().diff().dropna()
    if gaps.nunique() > 1 and gaps.min() > pd.Timedelta(seconds=30):
        # Spreadsheets keep times as fractions of a day, and return them a little off.
        gaps = gaps.round("s")
    if gaps.nunique() != 1:
        raise InputError(
            "The profiles' times are not evenly spaced, so the length of a step is unknown. "
            "Pass step_minutes."
        )
    return float(gaps[0] / pd.Timedelta(minutes=1))


def _from_text(texts: pd.Series, where: str) -> pd.Index:
    """Missing where a text cannot be read. The first one sets the form for all."""
    first = texts[0]
    if re.fullmatch(_WHOLE_NUMBER, first):
        return pd.Index(pd.to_numeric(texts.where(texts.str.fullmatch(_WHOLE_NUMBER)))).map(
            int, na_action="ignore"
        )
    if re.fullmatch(_DURATION, first):
        with_seconds = texts.where(texts.str.count(":") > 1, texts + ":00")
        return pd.Index(pd.to_timedelta(with_seconds, errors="coerce"))
    if re.match(_YEAR_FIRST, first):
        year, month, day, rest = (part for _, part in texts.str.extract(_YEAR_FIRST).items())
        return _from_parts(year, month, day, rest)
    if re.match(_YEAR_LAST, first):
        return _day_or_month_first(texts, where)
    is_clear = texts.str.match(_MONTH_BY_NAME) | texts.str.match(_COMPACT_ISO)
    return _parsed(texts.where(is_clear, ""))


def _day_or_month_first(texts: pd.Series, where: str) -> pd.Index:
    first, second, year, rest = (part for _, part in texts.str.extract(_YEAR_LAST).items())
    day_first = _from_parts(year, second, first, rest)
    month_first = _from_parts(year, first, second, rest)
    if not (day_first.hasnans or month_first.hasnans or day_first.equals(month_first)):
        raise InputError(
            f"{where}: the date {texts[(day_first != month_first).argmax()]!r} could be day-first "
            "or month-first. Say which, with pd.to_datetime(index, dayfirst=True) or False."
        )
    return min(day_first, month_first, key=lambda times: times.isna().sum())


def _from_parts(year: pd.Series, month: pd.Series, day: pd.Series, rest: pd.Series) -> pd.Index:
    # Left to itself, pandas would swap an impossible month with the day, row by row.
    is_possible = pd.to_numeric(month) <= 12
    iso = year + "-" + month.str.zfill(2) + "-" + day.str.zfill(2) + rest
    # Meters call the end of a day 24:00.
    ends_day = iso.str.contains(r"[ T]24:00(?::00)?$", na=False)
    times = _parsed(iso.str.replace(r"(?<=[ T])24:", "00:", regex=True).where(is_possible, ""))
    is_past_end = iso.str.contains(r"[ T]24:", na=False) & ~ends_day
    return (times + pd.to_timedelta(ends_day.to_numpy(dtype=int), "D")).where(~is_past_end)


def _parsed(texts: pd.Series) -> pd.Index:
    offsets = texts.str.extract(_UTC_OFFSET)[1]
    if offsets.notna().any():
        texts = texts.where(offsets.notna(), "")
    # Offsets change with the clock, and then only UTC can hold all times.
    options = {"errors": "coerce", "utc": offsets.nunique() > 1}
    with warnings.catch_warnings():
        # pandas only warns when it drops a time zone that it does not know.
        warnings.simplefilter("error")
        try:
            times = pd.to_datetime(texts, format="ISO8601", **options)
            if (times.isna() & (texts != "")).any():
                times = pd.to_datetime(texts, format="mixed", **options)
            return pd.DatetimeIndex(times)
        except (Warning, ValueError, TypeError):
            return pd.DatetimeIndex([pd.NaT] * len(texts))
