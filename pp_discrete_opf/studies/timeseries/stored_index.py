"""Carry a run's index through Parquet, which loses its frequency, unit and kind of time zone."""

from __future__ import annotations

import contextlib
import datetime
import zoneinfo
from collections.abc import Sequence
from typing import Any

import pandas as pd

_KEY = "index"


def with_stored_index(chunk: pd.DataFrame, run_index: pd.Index) -> pd.DataFrame:
    """The chunk with a description of the whole run's index in its `attrs`."""
    name = run_index.name.item() if hasattr(run_index.name, "item") else run_index.name
    described: dict[str, Any] = {"name": name if isinstance(name, str | int | None) else str(name)}
    index = chunk.index.rename(name if isinstance(name, str) else None)
    if isinstance(run_index, pd.RangeIndex):
        described["range_step"] = run_index.step
    elif isinstance(run_index, pd.DatetimeIndex | pd.TimedeltaIndex):
        described |= {"freq": run_index.freqstr, "unit": run_index.unit}
    elif not isinstance(run_index, pd.PeriodIndex):
        described["dtype"] = str(run_index.dtype)
    zone = getattr(run_index, "tz", None)
    if isinstance(zone, zoneinfo.ZoneInfo):
        described["zoneinfo"] = zone.key
    elif isinstance(zone, datetime.timezone):
        described["utc_offset_s"] = zone.utcoffset(None).total_seconds()
    elif type(zone).__name__ in ("tzlocal", "tzoffset", "tzstr"):
        # Parquet has no name for these zones of dateutil. The instants stay right.
        index = index.tz_convert("UTC")
    stored = chunk.set_axis(index)
    stored.attrs = {_KEY: described}
    return stored


def restored_index(chunks: Sequence[pd.DataFrame]) -> pd.Index:
    """The joined index of chunks that were read from files. Their `attrs` are used up."""
    descriptions = [chunk.attrs.pop(_KEY) for chunk in chunks if _KEY in chunk.attrs]
    zone = getattr(chunks[0].index, "tz", None)
    first, *others = (chunk.index.tz_convert(zone) if zone else chunk.index for chunk in chunks)
    index = first.append(others)
    if not descriptions:
        return index
    described = descriptions[0]
    if "range_step" in described:
        step = described["range_step"]
        regular = pd.RangeIndex(index[0], index[-1] + step, step)
        index = regular if regular.equals(index) else index
    if "dtype" in described:
        index = pd.Index(index.to_numpy(), dtype=described["dtype"])
    if "zoneinfo" in described:
        index = index.tz_convert(zoneinfo.ZoneInfo(described["zoneinfo"]))
    if "utc_offset_s" in described:
        offset = datetime.timedelta(seconds=described["utc_offset_s"])
        index = index.tz_convert(datetime.timezone(offset))
    if "unit" in described:
        index = index.as_unit(described["unit"])
        # An unfinished run may have gaps.
        with contextlib.suppress(ValueError):
            index = type(index)(index, freq=described["freq"])
    return index.rename(described["name"])
