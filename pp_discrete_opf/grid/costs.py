"""Read the objective from the cost tables."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from pandapower import pandapowerNet

from pp_discrete_opf.errors import InputError, listing, warn
from pp_discrete_opf.grid.checks import refuse_where
from pp_discrete_opf.grid.columns import numbers
from pp_discrete_opf.grid.objective import Cost, Deviation, Objective
from pp_discrete_opf.grid.piecewise import read_lines
from pp_discrete_opf.grid.units import UNIT_TABLES, Unit
from pp_discrete_opf.options import ObjectiveName
from pp_discrete_opf.tables.cells import cell, read_index

_POLYNOMIAL_COLUMNS = {
    "p": ("cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2"),
    "q": ("cq0_eur", "cq1_eur_per_mvar", "cq2_eur_per_mvar2"),
}
_REDISPATCH_COLUMNS = ("redispatch_up_eur_per_mw", "redispatch_down_eur_per_mw")
_COST_TABLES = ("poly_cost", "pwl_cost")
# Fitting a parabola to a straight line leaves a quadratic term of about this share of the slope.
_FITTING_NOISE = 1e-12


def objective_name(net: pandapowerNet, requested: ObjectiveName | None) -> ObjectiveName:
    has_costs = len(net.poly_cost) + len(net.pwl_cost) > 0
    if requested == "cost" and not has_costs:
        raise InputError(
            "objective='cost' needs rows in net.poly_cost or net.pwl_cost. Add some, "
            "or choose objective='curtailment'."
        )
    return requested or ("cost" if has_costs else "curtailment")


def priced_elements(net: pandapowerNet) -> set[tuple[str, int]]:
    return {key for table in _COST_TABLES for key in _elements(net, table)}


def read_objective(
    net: pandapowerNet, name: ObjectiveName, units: Sequence[Unit]
) -> tuple[Objective, list[Unit]]:
    """The objective, and the units as it leaves them free."""
    if name in ("cost", "redispatch"):
        _check_stale_rows(net)
    if name == "redispatch":
        return _redispatch(net, units)
    if name == "cost":
        # A dcline's cost is on its from side.
        unit_of = {unit.key: at for at, unit in enumerate(units) if unit.side != "to"}
        costs = (*_polynomial_costs(net, unit_of), *_piecewise_costs(net, unit_of))
        return Objective(name, costs=costs), list(units)
    if name == "voltage_deviation":
        targets_pu = numbers(net, "bus", "vm_set_pu", 1.0)
        is_bad = ~((targets_pu > 0.5) & (targets_pu < 1.5))
        refuse_where(net, "bus", "vm_set_pu", is_bad, "is no voltage in per unit. Give one near 1.")
        return Objective(name, voltage_targets_pu=tuple(targets_pu.tolist())), list(units)
    dispatched = [at for at, unit in enumerate(units) if unit.is_dispatched and name != "losses"]
    deviations = tuple(Deviation(at, 1.0, 1.0) for at in dispatched)
    return Objective(name, deviations=deviations), list(units)


def _elements(net: pandapowerNet, table: str) -> list[tuple[str, int]]:
    keys = []
    for row, kind, value in zip(net[table].index, net[table].et, net[table].element, strict=True):
        if kind not in (*UNIT_TABLES, "dcline"):
            raise InputError(
                f"{cell(table, row, 'et')}: {kind!r} cannot have a cost. "
                f"Use one of {listing((*UNIT_TABLES, 'dcline'))}."
            )
        keys.append((kind, read_index(value, cell(table, row, "element"))))
    return keys


def _check_stale_rows(net: pandapowerNet) -> None:
    """A row that has outlived its element is left out, unless nothing would be left to minimise."""
    stale = {
        table: {
            row: (kind, element)
            for row, (kind, element) in zip(net[table].index, _elements(net, table), strict=True)
            if element not in net[kind].index
        }
        for table in _COST_TABLES
    }
    none_left = all(len(stale[table]) == len(net[table]) for table in _COST_TABLES)
    for table, rows in stale.items():
        if not rows:
            continue
        missing = listing(f"{kind} {element}" for kind, element in rows.values())
        problem = f"{cell(table, listing(rows), 'element')}: there is no {missing}"
        if none_left:
            raise InputError(
                f"{problem}, and no other cost is left. Correct the index, or drop the row."
            )
        warn(f"{problem}, so that cost is left out. Correct the index, or drop the row.")


def _polynomial_costs(net: pandapowerNet, unit_of: Mapping[tuple[str, int], int]) -> Iterator[Cost]:
    keys = _elements(net, "poly_cost")
    for power, columns in _POLYNOMIAL_COLUMNS.items():
        table = np.column_stack([_prices(net, column, 0.0) for column in columns])
        for row, key, polynomial in zip(net.poly_cost.index, keys, table.tolist(), strict=True):
            if key in unit_of and any(polynomial):
                if -_FITTING_NOISE * abs(polynomial[1]) < polynomial[2] < 0:
                    polynomial[2] = 0.0
                if polynomial[2] < 0:
                    warn(
                        f"{cell('poly_cost', row, columns[2])}: a negative value makes the cost "
                        "concave, so the result may be far from the best. Check its sign."
                    )
                yield Cost(unit_of[key], power, tuple(polynomial))


def _prices(net: pandapowerNet, column: str, default: float) -> Any:
    prices = numbers(net, "poly_cost", column, default)
    for row in net.poly_cost.index[np.isinf(prices)]:
        raise InputError(f"{cell('poly_cost', row, column)}: infinite. Give a finite price.")
    return prices


def _piecewise_costs(net: pandapowerNet, unit_of: Mapping[tuple[str, int], int]) -> Iterator[Cost]:
    table = net.pwl_cost
    for row, key, power, points in zip(
        table.index, _elements(net, "pwl_cost"), table.power_type, table.points, strict=True
    ):
        if power not in _POLYNOMIAL_COLUMNS:
            raise InputError(f"{cell('pwl_cost', row, 'power_type')}: {power!r}. Write 'p' or 'q'.")
        if key in unit_of:
            lines = read_lines(points, cell("pwl_cost", row, "points"))
            yield Cost(unit_of[key], power, lines=lines)


def _redispatch(net: pandapowerNet, units: Sequence[Unit]) -> tuple[Objective, list[Unit]]:
    slacks = {unit.key for unit in units if unit.is_slack}
    prices = {}
    ups, downs = (_prices(net, column, math.nan).tolist() for column in _REDISPATCH_COLUMNS)
    for row, key, up, down in zip(
        net.poly_cost.index, _elements(net, "poly_cost"), ups, downs, strict=True
    ):
        where = cell("poly_cost", row, _REDISPATCH_COLUMNS[math.isnan(down)])
        if math.isnan(up) and math.isnan(down):
            continue
        if not up + down >= 0:
            raise InputError(
                f"{where}: up {up:g} and down {down:g} cannot be used. "
                "Give both prices, with a sum of 0 or more."
            )
        if key in slacks:
            warn(f"{where}: {key[0]} {key[1]} is a slack, so its redispatch is not priced.")
        prices[key] = (up, down)
    if not prices:
        raise InputError(
            f"objective='redispatch' needs prices. Set {listing(map(repr, _REDISPATCH_COLUMNS))} "
            "in net.poly_cost for each unit that may move."
        )
    held = [unit for unit in units if unit.is_dispatched and unit.key not in prices]
    if held:
        warn(
            f"{listing(f'{unit.table} {unit.element}' for unit in held)}: no redispatch prices in "
            "net.poly_cost, so P stays as it is. Add them if P may move."
        )
    deviations = tuple(
        Deviation(at, *prices[unit.key])
        for at, unit in enumerate(units)
        if unit.is_dispatched and unit.key in prices
    )
    return Objective("redispatch", deviations=deviations), [
        _held(unit) if unit.is_dispatched and unit.key not in prices else unit for unit in units
    ]


def _held(unit: Unit) -> Unit:
    p_mw = unit.levels_mw[-1] if unit.levels_mw else float(np.clip(unit.p_mw, *unit.p_range_mw))
    return replace(unit, p_range_mw=(p_mw, p_mw), levels_mw=unit.levels_mw[-1:])
