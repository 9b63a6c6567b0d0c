"""Headers, blank rows and blank columns, as spreadsheets and `read_csv` leave them."""

from __future__ import annotations

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_discrete_opf.errors import InputError, suggestion
from pp_discrete_opf.tables import cells
from pp_discrete_opf.tables.schema import GROUP_ID_COLUMN, LOAD, SGEN, Schema


def tidy_table(net: pandapowerNet, schema: Schema) -> pd.DataFrame:
    """A discrete table under the schema's headers and without padding. The net keeps its own."""
    frame = net[schema.table]
    if frame is None:
        return pd.DataFrame()
    if not isinstance(frame, pd.DataFrame):
        raise InputError(
            f"net.{schema.table} is a {type(frame).__name__}. Make it a pandas DataFrame."
        )
    if frame.empty:
        return frame.iloc[:0]
    frame = without_padding(frame, keep_labelled_rows=False)
    frame = frame.rename(columns=lambda header: _schema_column(schema, header, frame.columns))
    _check_layout(schema, frame)
    return frame


def is_unnamed(header: object) -> bool:
    """Whether a header is blank, or is what pandas puts in place of a blank one."""
    return cells.is_blank(header) or re.fullmatch(r"Unnamed: \d+", str(header)) is not None


def without_padding(frame: pd.DataFrame, keep_labelled_rows: bool) -> pd.DataFrame:
    """Without empty rows, and without columns that have neither a header nor values."""
    padding = [
        is_unnamed(header) and all(map(cells.is_blank, frame.iloc[:, at]))
        for at, header in enumerate(frame.columns)
    ]
    if any(padding):
        frame = frame.loc[:, ~np.array(padding)]
    empty = np.ones(len(frame), dtype=bool)
    if keep_labelled_rows:
        is_text = frame.index.dtype.kind == "O"
        empty = np.array([*map(cells.is_blank, frame.index)] if is_text else frame.index.isna())
    for at in range(frame.shape[1]):
        if not empty.any():
            return frame
        empty[empty] = [cells.is_blank(value) for value in frame.iloc[:, at].to_numpy()[empty]]
    return frame[~empty] if empty.any() else frame


def separator_hint(headers: Iterable[object]) -> str:
    """A sentence for headers that show that a CSV file was not split into its columns."""
    for header in headers:
        if isinstance(header, str) and (separator := re.search(r"[;\t|]", header)):
            return f" If this comes from a CSV file, read it with sep={separator[0]!r}."
    return ""


def header_hint(headers: pd.Index) -> str:
    """A sentence for headers that show that a file was read from the wrong line or not split."""
    if str(headers[0]).startswith("sep=") or any(map(is_unnamed, headers[1:])):
        return " If the file has lines above its header, read it with skiprows."
    return separator_hint(headers)


def spelling(header: object) -> str:
    return "_".join(cells.plain_text(header).lower().replace("-", " ").split())


def _schema_column(schema: Schema, header: object, headers: pd.Index) -> object:
    column = spelling(header)
    return column if column in schema.dtypes and column not in headers else header


def _check_layout(schema: Schema, frame: pd.DataFrame) -> None:
    for labels, kind in ((frame.index, "row index"), (frame.columns, "column")):
        if labels.has_duplicates:
            raise InputError(
                f"net.{schema.table}: the {kind} {labels[labels.duplicated()][0]!r} occurs "
                "twice. Make it unique, for rows with reset_index(drop=True)."
            )
    missing = [column for column in schema.dtypes if column not in (*frame, GROUP_ID_COLUMN)]
    for column in frame.columns.difference(list(schema.dtypes), sort=False):
        # Users may add columns of their own, but a misspelt one must not fall back to a default.
        hint = suggestion(spelling(column), missing, cutoff=0.8)
        if hint and not separator_hint([column]):
            raise InputError(f"net.{schema.table}: unknown column {column!r}.{hint} Rename it.")
    needed = [(schema.element_column,)] + [schema.step_columns] * (schema in (SGEN, LOAD))
    for alternatives in needed:
        if not any(column in frame for column in alternatives):
            names = " or ".join(map(repr, alternatives))
            hint = header_hint(frame.columns) if len(frame.columns) else ""
            if spelling(frame.index.name) in alternatives:
                hint = " It has become the index; reset_index() brings it back."
            raise InputError(f"net.{schema.table} has no column {names}. Add it.{hint}")
