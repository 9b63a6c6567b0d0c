"""The positions that a tap changer or shunt may take, checked against its own columns."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from pandapower import pandapowerNet

from pp_discrete_opf.errors import InputError, listing
from pp_discrete_opf.tables import cells
from pp_discrete_opf.tables.rows import Row

_TAP_CHANGER_TYPES = ("Ratio", "Symmetrical", "Ideal")


def tap_positions(net: pandapowerNet, row: Row) -> tuple[float, ...]:
    trafo = net[row.element_table].loc[row.element].to_dict()
    _check_tap_has_effect(row, trafo)
    tap_min, tap_max = _number(trafo, "tap_min"), _number(trafo, "tap_max")
    positions = _within(row, tap_min, tap_max, "'tap_min' and 'tap_max'")
    _check_tabulated(net, row, positions)
    return positions


def shunt_steps(net: pandapowerNet, row: Row) -> tuple[float, ...]:
    steps = _within(row, 0.0, _number(net.shunt.loc[row.element], "max_step"), "'max_step'")
    _check_tabulated(net, row, steps)
    return steps


def characteristic_id(net: pandapowerNet, table: str, element: int) -> Any:
    """The id of the table from which `runpp` takes this element's steps, or None."""
    column = "step_dependency_table" if table == "shunt" else "tap_dependency_table"
    flag = net[table].get(column, {}).get(element)
    if not cells.read_flag(flag, cells.cell(table, element, column), default=False):
        return None
    table_id = net[table].get("id_characteristic_table", {}).get(element)
    if cells.is_blank(table_id):
        raise InputError(
            f"{cells.cell(table, element, 'id_characteristic_table')}: no id, although "
            f"{column!r} is True. Set the id, or set {column!r} to False."
        )
    return table_id


def characteristic(net: pandapowerNet, row: Row) -> dict[float, dict[str, Any]] | None:
    """The rows of the element's step table by step, or None if it uses none."""
    table_id = characteristic_id(net, row.element_table, row.element)
    if table_id is None:
        return None
    table = net.get(f"{row.schema.element_column}_characteristic_table")
    records = [] if table is None else table[table.id_characteristic == table_id].to_dict("records")
    return {float(record["step"]): record for record in records}


def _number(record: Mapping[str, Any], column: str) -> float:
    value = record.get(column)
    return math.nan if cells.is_blank(value) else float(str(value))


def _within(row: Row, one_end: float, other_end: float, columns: str) -> tuple[float, ...]:
    where = row.where(row.step_column)
    element = f"{row.element_table} {row.element}"
    lowest, highest = (other_end, one_end) if one_end > other_end else (one_end, other_end)
    if row.steps is not None:
        outside = [f"{step:g}" for step in row.steps if step < lowest or step > highest]
        if outside:
            raise InputError(
                f"{where}: {listing(outside)} lies outside the range {lowest:g} to {highest:g} "
                f"of {element}. Leave it out, or correct {columns}."
            )
        cells.check_level_count(row.steps[-1] - row.steps[0] + 1, where)
        return row.steps
    if math.isnan(highest - lowest):
        raise InputError(
            f"{where}: {element} has no range. Set its {columns}, or give {row.step_column!r}."
        )
    cells.check_level_count(highest - lowest + 1, where)
    return tuple(map(float, range(math.ceil(lowest), math.floor(highest) + 1)))


def _check_tabulated(net: pandapowerNet, row: Row, positions: tuple[float, ...]) -> None:
    tabulated = characteristic(net, row)
    missing = [] if tabulated is None else [f"{at:g}" for at in positions if at not in tabulated]
    if missing:
        raise InputError(
            f"{row.where(row.step_column)}: net.{row.schema.element_column}_characteristic_table "
            f"has no step {listing(missing)} for {row.element_table} {row.element}, which runpp "
            f"needs. Add it there, or list only tabulated ones in {row.step_column!r}."
        )


def _check_tap_has_effect(row: Row, trafo: Mapping[str, Any]) -> None:
    def refuse(column: str, example: object) -> InputError:
        return InputError(
            f"{row.where()}: the tap of {row.element_table} {row.element} has no effect in "
            f"runpp, because its {column!r} is {trafo.get(column)!r}. Set it, for example: "
            f"net.{row.element_table}.loc[{row.element}, {column!r}] = {example!r}"
        )

    sides = ("hv", "lv") if row.element_table == "trafo" else ("hv", "mv", "lv")
    if cells.read_label(trafo.get("tap_side")) not in sides:
        raise refuse("tap_side", "hv")
    if cells.read_flag(trafo.get("tap_dependency_table"), row.where(), default=False):
        return
    kind = cells.read_label(trafo.get("tap_changer_type"))
    if kind not in _TAP_CHANGER_TYPES:
        raise refuse("tap_changer_type", "Ratio")
    if math.isnan(_number(trafo, "tap_neutral")):
        raise refuse("tap_neutral", 0)
    percent, degree = _number(trafo, "tap_step_percent"), _number(trafo, "tap_step_degree")
    if not abs(percent) > 0 and not (kind == "Ideal" and abs(degree) > 0):
        raise refuse("tap_step_degree" if kind == "Ideal" else "tap_step_percent", 1.5)
    at_star_point = cells.read_flag(trafo.get("tap_at_star_point"), row.where(), default=False)
    if at_star_point and math.isnan(degree):
        raise refuse("tap_step_degree", 0)
