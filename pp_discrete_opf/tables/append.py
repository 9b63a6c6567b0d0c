"""Add rows to a discrete table, once all of them are found valid."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_discrete_opf.arrays import Ints
from pp_discrete_opf.errors import InputError, listing
from pp_discrete_opf.tables import cells, identity
from pp_discrete_opf.tables.groups import group_ids
from pp_discrete_opf.tables.layout import tidy_table
from pp_discrete_opf.tables.names import as_list, chosen_elements
from pp_discrete_opf.tables.positions import shunt_steps, tap_positions
from pp_discrete_opf.tables.rows import Row, find_element, parse_rows, read_records
from pp_discrete_opf.tables.schema import (
    GROUP_ID_COLUMN,
    ID_COLUMN,
    MAX_LEVELS_PER_DEVICE,
    OPTIONAL_COLUMNS,
    SHUNT,
    TRAFO,
    Schema,
    schemas_of,
)


def create_one(schema: Schema, net: pandapowerNet, index: int | None, **record: Any) -> int:
    """Takes the arguments of a `create_discrete_*` function."""
    return int(_append(net, schema, [record], None if index is None else [index])[0])


def create_many(
    schema: Schema, net: pandapowerNet, index: Iterable[int] | None, **values: Any
) -> Ints:
    """Takes the arguments of a plural one, which has the elements under their table's plural."""
    elements = values.pop(next(name for name in values if name.startswith(schema.element_column)))
    table = values.get("table")
    if not (isinstance(table, str) and table in schema.element_tables):
        table = schema.element_tables[0]
    chosen = chosen_elements(net, table, elements, f"net.{schema.table}")
    records = [{schema.element_column: element} for element in chosen]
    for column, value in values.items():
        if isinstance(value, Mapping | pd.Series):
            value = _by_element(schema, column, value, records)
        if pd.api.types.is_list_like(value):
            value = list(itertools.islice(value, len(records) + MAX_LEVELS_PER_DEVICE + 1))
        one_each = isinstance(value, list)
        if one_each and column in schema.step_columns:
            one_each = any(item is None or pd.api.types.is_list_like(item) for item in value)
        if one_each and len(value) != len(records):
            raise InputError(
                f"net.{schema.table}, column {column!r}: {len(value)} values for {len(records)} "
                "elements. Give one value for all, or one for each."
            )
        for position, record in enumerate(records):
            record[column] = value[position] if one_each else value
    labels = None if index is None else as_list(index, f"net.{schema.table}, new index")
    return _append(net, schema, records, labels)


def _by_element(
    schema: Schema, column: str, values: Any, records: list[dict[str, Any]]
) -> list[Any]:
    """A dict or Series is read by its labels, which are the elements' indices."""
    ordered = []
    for element in (record[schema.element_column] for record in records):
        if element not in values or (
            column in schema.step_columns and np.isscalar(values[element])
        ):
            raise InputError(
                f"net.{schema.table}, column {column!r}: a dict or Series must hold "
                f"{'a list of steps' if column in schema.step_columns else 'a value'} under each "
                f"element's index, and does not for {element}. Add that, or pass a plain list."
            )
        ordered.append(values[element])
    return ordered


def _append(
    net: pandapowerNet, schema: Schema, records: list[dict[str, Any]], index: list[Any] | None
) -> Ints:
    """Validate all rows first, so that an error leaves the net as it was."""
    existing = read_records(net, schema)
    new: dict[Hashable, dict[str, Any]] = {}
    for label, record in zip(_new_index(net, schema, len(records), index), records, strict=True):
        for column in schema.step_columns:
            value = record[column]
            if value is not None and cells.is_blank(value):
                cells.read_steps(value, cells.cell(schema.table, label, column))
        where = cells.cell(schema.table, label, "in_service")
        new[label] = record | {"in_service": cells.read_flag(record["in_service"], where, True)}
    rows = parse_rows(net, schema, {at: new[at] | {"in_service": True} for at in new})
    _refuse_doubles(net, schema, existing, [row for row in rows if new[row.index]["in_service"]])
    for row in rows:
        _check_element(net, row)
    id_of_group = group_ids(schema, existing | new)

    # An element keeps its id, which a row that is out of service may share.
    ids: dict[str, dict[int, str]] = {table: {} for table in schema.element_tables}
    siblings = {sibling for table in schema.element_tables for sibling in schemas_of(table)}
    claimed = {
        record.get(ID_COLUMN)
        for sibling in siblings
        for record in read_records(net, sibling).values()
    }
    for row in rows:
        row_id = net[row.element_table].get(ID_COLUMN, {}).get(row.element)
        if cells.is_blank(row_id) or row_id not in claimed:
            row_id = identity.new_id(row.element)
        ids[row.element_table][row.element] = row_id
        new[row.index] |= {
            schema.element_column: row.element,
            **dict.fromkeys(schema.step_columns),
            row.step_column: None if row.steps is None else list(row.steps),
            "table": row.element_table,
            "group": row.group,
            **OPTIONAL_COLUMNS,
            "cost_per_step": row.cost_per_step,
            **row.later_settings,
            ID_COLUMN: row_id,
            GROUP_ID_COLUMN: id_of_group.get(row.index),
        }
    labels = pd.Index(list(new), dtype="int64")
    frame = pd.DataFrame(
        {
            column: pd.Series([record[column] for record in new.values()], labels, dtype=dtype)
            for column, dtype in schema.dtypes.items()
        }
    )
    old_rows = tidy_table(net, schema) if existing else frame.iloc[:0, :0]
    used = {column for row in rows for column in row.later_settings}.union(old_rows.columns)
    used.update(schema.always_columns, [GROUP_ID_COLUMN] * any(row.group for row in rows))
    used.update(["cost_per_step"] * any(row.cost_per_step for row in rows))
    frame = frame.drop(
        columns=[column for column in OPTIONAL_COLUMNS if column in frame and column not in used]
    )
    blank_columns = {
        name: pd.Series([blank] * len(old_rows), old_rows.index, frame[name].dtype)
        for name, blank in OPTIONAL_COLUMNS.items()
        if name in frame and name not in old_rows
    }
    net[schema.table] = pd.concat([old_rows.assign(**blank_columns), frame]) if existing else frame
    for table, id_of_element in ids.items():
        if id_of_element:
            identity.link(net, table, id_of_element)
    return labels.to_numpy()


def _new_index(
    net: pandapowerNet, schema: Schema, count: int, index: list[Any] | None
) -> list[int]:
    taken = set(net[schema.table].index) if schema.table in net else set()
    if index is None:
        first = int(max((at for at in taken if isinstance(at, int | float)), default=-1)) + 1
        return list(range(first, first + count))
    labels = [cells.read_index(label, f"net.{schema.table}, new index") for label in index]
    if len(labels) != count or len(set(labels) - taken) != count:
        raise InputError(
            f"net.{schema.table}: index {listing(labels)} does not give each of the {count} new "
            "rows a free index of its own. Choose others, or leave index out."
        )
    return labels


def _refuse_doubles(
    net: pandapowerNet, schema: Schema, existing: dict[Hashable, dict[str, Any]], rows: list[Row]
) -> None:
    holders = {table: identity.elements_by_id(net, table) for table in schema.element_tables}
    new = {(row.element_table, row.element): row for row in rows}
    for index, record in existing.items():
        where = cells.cell(schema.table, index, "in_service")
        if cells.read_flag(record.get("in_service"), where, default=True):
            row = new.get(find_element(net, schema, index, record, holders))
            if row is not None:
                raise row.doubled(index)


def _check_element(net: pandapowerNet, row: Row) -> None:
    if row.schema is TRAFO:
        tap_positions(net, row)
    elif row.schema is SHUNT:
        shunt_steps(net, row)
    elif row.steps is not None:
        sn_mva = net[row.element_table].get("sn_mva", {}).get(row.element)
        row.steps_mw(np.nan if cells.is_blank(sn_mva) else sn_mva)
