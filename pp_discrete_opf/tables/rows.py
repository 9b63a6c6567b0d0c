"""Read and validate the rows of the discrete tables."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from dataclasses import MISSING, dataclass, fields
from typing import Any

from pandapower import pandapowerNet

from pp_discrete_opf.errors import InputError, listing, warn
from pp_discrete_opf.tables import cells, identity
from pp_discrete_opf.tables.groups import group_names
from pp_discrete_opf.tables.layout import tidy_table
from pp_discrete_opf.tables.names import element_named
from pp_discrete_opf.tables.schema import (
    DEFAULT_STEPS_PERCENT,
    ELEMENT_TABLES,
    GEN,
    ID_COLUMN,
    SCHEMAS,
    SWITCH,
    Schema,
    schemas_of,
)

_STEP_UNITS = {"steps_percent": "%", "steps_mw": "MW"}


@dataclass(frozen=True)
class Row:
    """An active row of a discrete table, validated and tied to its element."""

    schema: Schema
    index: Hashable
    element_table: str
    element: int
    step_column: str
    steps: tuple[float, ...] | None
    group: str | None
    cost_per_step: float
    curative: bool = False
    free_q: bool = False
    max_operations: float = math.inf  # per day of a schedule
    min_hold_minutes: float = 0.0
    cost_per_start: float = 0.0

    @property
    def later_settings(self) -> dict[str, Any]:
        """The fields with a default, as far as they differ from it."""
        return {
            field.name: getattr(self, field.name)
            for field in fields(self)
            if field.default is not MISSING and getattr(self, field.name) != field.default
        }

    def where(self, column: str | None = None) -> str:
        return cells.cell(self.schema.table, self.index, column or self.schema.element_column)

    def doubled(self, other_index: Hashable) -> InputError:
        has = "is already switchable" if self.schema is SWITCH else "already has steps"
        return InputError(
            f"{self.where()}: {self.element_table} {self.element} {has} in row "
            f"{other_index}. Keep one of the two rows, and edit that."
        )

    def steps_mw(self, sn_mva: float) -> tuple[float, ...]:
        assert self.steps is not None
        if self.step_column == "steps_mw":
            return self.steps
        if not 0 < sn_mva < math.inf:
            raise InputError(
                f"{self.where(self.step_column)}: percent steps need a rated power, but "
                f"{self.element_table} {self.element} has sn_mva {sn_mva}. Set "
                f"net.{self.element_table}.at[{self.element}, 'sn_mva'], or give 'steps_mw'."
            )
        return tuple(percent / 100 * sn_mva for percent in self.steps)


def read_rows(net: pandapowerNet) -> list[Row]:
    """The active rows of all discrete tables."""
    records = {schema: read_records(net, schema) for schema in SCHEMAS}
    for table in ELEMENT_TABLES:
        of_table = {schema: records[schema] for schema in schemas_of(table)}
        _check_unclaimed_elements(net, table, of_table)
    return [row for schema in SCHEMAS for row in parse_rows(net, schema, records[schema])]


def read_records(net: pandapowerNet, schema: Schema) -> dict[Hashable, dict[str, Any]]:
    """The cells of a table by row, without the empty rows that spreadsheets leave."""
    return tidy_table(net, schema).to_dict("index") if schema.table in net else {}


def parse_rows(
    net: pandapowerNet, schema: Schema, records: Mapping[Hashable, Mapping[str, Any]]
) -> list[Row]:
    holders = {table: identity.elements_by_id(net, table) for table in schema.element_tables}
    rows: dict[tuple[str, int], Row] = {}
    groups = group_names(schema, records)
    for index, record in records.items():
        where = cells.cell(schema.table, index, "in_service")
        if not cells.read_flag(record.get("in_service"), where, default=True):
            continue
        table, element = find_element(net, schema, index, record, holders)
        row = Row(
            schema,
            index,
            table,
            element,
            *_read_steps(schema, index, record),
            group=groups.get(index),
            cost_per_step=_read_amount(schema, index, record, "cost_per_step", 0.0),
            curative=_read_flag(schema, index, record, "curative"),
            free_q=_read_flag(schema, index, record, "free_q"),
            max_operations=_read_amount(schema, index, record, "max_operations", math.inf),
            min_hold_minutes=_read_amount(schema, index, record, "min_hold_minutes", 0.0),
            cost_per_start=_read_amount(schema, index, record, "cost_per_start", 0.0),
        )
        if (table, element) in rows:
            raise row.doubled(rows[table, element].index)
        rows[table, element] = row
    return list(rows.values())


def find_element(
    net: pandapowerNet,
    schema: Schema,
    index: Hashable,
    record: Mapping[str, Any],
    holders: Mapping[str, dict[str, list[int]]],
) -> tuple[str, int]:
    """The table and present index of a row's element."""
    table = schema.element_tables[0]
    if "table" in schema.own_dtypes:
        table = (cells.read_label(record.get("table")) or table).lower()
        if table not in schema.element_tables:
            *others, last = map(repr, schema.element_tables)
            lack = "cannot be switched" if schema is SWITCH else "has no tap changers"
            raise InputError(
                f"{cells.cell(schema.table, index, 'table')}: {table!r} {lack}. "
                f"Write {', '.join(others)} or {last}."
            )
    where = cells.cell(schema.table, index, schema.element_column)
    stated = _stated_element(net, table, record[schema.element_column], where)
    row_id = cells.read_label(record.get(ID_COLUMN))
    return table, int(identity.locate(net, table, stated, row_id, holders[table], where))


def _stated_element(net: pandapowerNet, table: str, value: object, where: str) -> int:
    """A number is an index; other text may be an element's name."""
    try:
        return cells.read_index(value, where)
    except InputError:
        named = element_named(net, table, value, where) if isinstance(value, str) else None
        if named is None:
            raise
        return named


def _read_steps(
    schema: Schema, index: Hashable, record: Mapping[str, Any]
) -> tuple[str, tuple[float, ...] | None]:
    if not schema.step_columns:
        return "", None
    filled = [column for column in schema.step_columns if not cells.is_blank(record.get(column))]
    if not filled:
        has_default = schema.steps_are_powers and schema is not GEN
        return schema.step_columns[0], DEFAULT_STEPS_PERCENT if has_default else None
    column = filled[0]
    where = cells.cell(schema.table, index, column)
    if len(filled) > 1:
        raise InputError(f"{where}: {filled[1]!r} is set too. Give only one of the two.")
    steps = cells.read_steps(record[column], where, _STEP_UNITS.get(column, ""))
    if steps[0] < 0 and column != "positions":
        raise InputError(f"{where}: the step {steps[0]:g} is negative. Give steps of 0 or more.")
    if not schema.steps_are_powers and not all(step.is_integer() for step in steps):
        raise InputError(f"{where}: {list(steps)} holds a fraction. Give whole numbers.")
    if column == "steps_percent":
        if steps[-1] > 100:
            raise InputError(
                f"{where}: {steps[-1]:g} is more than 100 % of sn_mva. Give 0 to 100, "
                "or use 'steps_mw'."
            )
        if 0 < steps[-1] <= 1:
            warn(
                f"{where}: {list(steps)} is read as percent, so no step is above 1 % of sn_mva. "
                "If these are fractions, multiply them by 100."
            )
    return column, steps


def _read_flag(schema: Schema, index: Hashable, record: Mapping[str, Any], column: str) -> bool:
    where = cells.cell(schema.table, index, column)
    return column in schema.dtypes and cells.read_flag(record.get(column), where, default=False)


def _read_amount(
    schema: Schema, index: Hashable, record: Mapping[str, Any], column: str, default: float
) -> float:
    value = record.get(column)
    if column not in schema.dtypes or cells.is_blank(value):
        return default
    where = cells.cell(schema.table, index, column)
    amount = cells.read_number(value, where)
    if not (0 <= amount < math.inf or amount == default):
        what = "cost" if column.startswith("cost_") else "number"
        raise InputError(f"{where}: {value!r} is not allowed. Give a finite {what} of 0 or more.")
    return amount


def _check_unclaimed_elements(
    net: pandapowerNet, table: str, records: Mapping[Schema, Mapping[Hashable, Mapping[str, Any]]]
) -> None:
    """Elements that carry an id but have no row have lost their steps, as in select_subnet."""
    rows = [(schema, record) for schema, by_row in records.items() for record in by_row.values()]
    claimed = {cells.read_label(record.get(ID_COLUMN)) for _, record in rows}
    by_index_alone = {
        cells.read_label(record[schema.element_column])
        for schema, record in rows
        if cells.is_blank(record.get(ID_COLUMN))
    } - {None}
    unclaimed = [
        element
        for row_id, elements in identity.elements_by_id(net, table).items()
        for element in elements
        if row_id not in claimed
        and str(element) not in by_index_alone
        and cells.read_label(net[table].get("name", {}).get(element)) not in by_index_alone
    ]
    if not unclaimed:
        return
    problem = f"net.{table}, rows {listing(unclaimed)}, column {ID_COLUMN!r}: marked as stepwise"
    present = [f"net.{schema.table}" for schema in records if schema.table in net]
    if not present:
        first, *others = (f"net.{schema.table}" for schema in records)
        also = "".join(f" So is {name}." for name in others)
        raise InputError(
            f"{problem}, but {first} is missing, as after select_subnet.{also} Copy that "
            f"table from the original net if the steps still hold, then run {identity.SYNC_HINT}."
        )
    warn(
        f"{problem}, but without a row in {' or '.join(present)}, so no steps apply. "
        f"If that is meant, {identity.SYNC_HINT} removes the marks."
    )
