"""What our tables need to pass through pandapower's pickles and SQLite files."""

from __future__ import annotations

import io
import numbers
import os
import pickle
import sqlite3
from typing import Any, BinaryIO

import pandapower as pp
import pandas as pd


class RowLabel(str):
    """Text in a table's index. Pickles name this class, so it must stay in this module."""

    __slots__ = ()

    def __int__(self) -> int:
        # pp.from_pickle casts each index to whole numbers. It keeps the index after a TypeError,
        # but fails on the ValueError of plain text.
        raise TypeError(f"{self!r} is a label, not a number.")


def from_pickle(filename: str | os.PathLike[str] | BinaryIO, **options: Any) -> pp.pandapowerNet:
    """Load a pickled net that `pp.from_pickle` refuses because a table's rows are labelled by text.

    Such are the pickles that release 0.2 wrote after a run with `nminus1_cases`.

    Args:
        filename: A file of `pp.to_pickle`. Like any pickle, it must come from a trusted source.
        **options: Those of `pp.from_pickle`.

    Returns:
        The whole net. Saved again, it opens with `pp.from_pickle`.
    """
    stored = pd.read_pickle(filename)
    for item in stored.values():
        if isinstance(item, dict) and "index" in item.get("DF", ()):
            labels = item["DF"]["index"]
            item["DF"]["index"] = [RowLabel(at) if isinstance(at, str) else at for at in labels]
    return pp.from_pickle(io.BytesIO(pickle.dumps(stored)), **options)


def let_sqlite_store_steps() -> None:
    """`to_sqlite` hands each cell to sqlite3, which knows no lists; steps are read from text too.

    A list class of our own would not do: steps also come from JSON files and from users' hands.
    """
    for kind in (list, tuple):
        if (kind, sqlite3.PrepareProtocol) not in sqlite3.adapters:
            sqlite3.register_adapter(kind, _steps_as_text)


def _steps_as_text(values: Any) -> Any:
    """Other lists stay as they are, for sqlite3 to refuse."""
    is_steps = all(isinstance(value, numbers.Real) for value in values)
    return f"[{', '.join(map(str, values))}]" if is_steps else values
