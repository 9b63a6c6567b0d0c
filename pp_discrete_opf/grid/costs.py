"""Read the objective from the cost tables."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace

import numpy as np
from pandapower import pandapowerNet

from pp_discrete_opf.arrays import Floats
from pp_discrete_opf.errors import InputError, listing
from pp_discrete_opf.grid.checks import refuse_where
from pp_discrete_opf.grid.columns import numbers
from pp_discrete_opf.grid.objective import Cost, Deviation, Objective
from pp_discrete_opf.grid.piecewise import read_lines
from pp_discrete_opf.grid.units import UNIT_TABLES, Unit
from pp_discrete_opf.options import ObjectiveName
from pp_discrete_opf.tables.cells import cell, read_index

POLYNOMIAL_COLUMNS = {
    "p": ("cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2"),
    "q": ("cq0_eur", "cq1_eur_per_mvar", "cq2_eur_per_mvar2"),
}
REDISPATCH_COLUMNS = ("redispatch_up_eur_per_mw", "redispatch_down_eur_per_mw")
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
        _refuse_only_stale_rows(net)
    if name == "redispatch":
        return _redispatch(net, units)
    if name == "cost":
        polynomials = (cost for _, cost in polynomial_costs(net, units))
        costs = (*polynomials, *_piecewise_costs(net, units))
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


def stale_rows(net: pandapowerNet) -> Iterator[str]:
    """Per cost table with rows that have outlived their elements, how a message names them."""
    for table in _COST_TABLES:
        missing = {
            row: f"{kind} {element}"
            for row, (kind, element) in zip(net[table].index, _elements(net, table), strict=True)
            if element not in net[kind].index
        }
        if missing:
            where = cell(table, listing(missing), "element")
            yield f"{where}: there is no {listing(missing.values())}"


def _refuse_only_stale_rows(net: pandapowerNet) -> None:
    """A stale row is left out, unless nothing would be left to minimise."""
    if not any(element in net[kind].index for kind, element in priced_elements(net)):
        for complaint in stale_rows(net):
            raise InputError(
                f"{complaint}, and no other cost is left. Correct the index, or drop the row."
            )


def _unit_of_element(units: Sequence[Unit]) -> dict[tuple[str, int], int]:
    """A dcline's cost is on its from side."""
    return {unit.key: at for at, unit in enumerate(units) if unit.side != "to"}


def polynomial_costs(net: pandapowerNet, units: Sequence[Unit]) -> Iterator[tuple[Hashable, Cost]]:
    """Each with its row of net.poly_cost."""
    keys, unit_of = _elements(net, "poly_cost"), _unit_of_element(units)
    for power, columns in POLYNOMIAL_COLUMNS.items():
        table = np.column_stack([_prices(net, column, 0.0) for column in columns])
        for row, key, polynomial in zip(net.poly_cost.index, keys, table.tolist(), strict=True):
            if key in unit_of and any(polynomial):
                if -_FITTING_NOISE * abs(polynomial[1]) < polynomial[2] < 0:
                    polynomial[2] = 0.0
                yield row, Cost(unit_of[key], power, tuple(polynomial))


def _prices(net: pandapowerNet, column: str, default: float) -> Floats:
    prices = numbers(net, "poly_cost", column, default)
    for row in net.poly_cost.index[np.isinf(prices)]:
        raise InputError(f"{cell('poly_cost', row, column)}: infinite. Give a finite price.")
    return prices


def _piecewise_costs(net: pandapowerNet, units: Sequence[Unit]) -> Iterator[Cost]:
    table, unit_of = net.pwl_cost, _unit_of_element(units)
    for row, key, power, points in zip(
        table.index, _elements(net, "pwl_cost"), table.power_type, table.points, strict=True
    ):
        if power not in POLYNOMIAL_COLUMNS:
            raise InputError(f"{cell('pwl_cost', row, 'power_type')}: {power!r}. Write 'p' or 'q'.")
        if key in unit_of:
            lines = read_lines(points, cell("pwl_cost", row, "points"))
            yield Cost(unit_of[key], power, lines=lines)


def redispatch_prices(
    net: pandapowerNet,
) -> Iterator[tuple[Hashable, tuple[str, int], tuple[float, float]]]:
    """Each row of net.poly_cost that has them, its element, and the prices up and down."""
    ups, downs = (_prices(net, column, math.nan).tolist() for column in REDISPATCH_COLUMNS)
    for row, key, up, down in zip(
        net.poly_cost.index, _elements(net, "poly_cost"), ups, downs, strict=True
    ):
        where = cell("poly_cost", row, REDISPATCH_COLUMNS[math.isnan(down)])
        if math.isnan(up) and math.isnan(down):
            continue
        if not up + down >= 0:
            raise InputError(
                f"{where}: up {up:g} and down {down:g} cannot be used. "
                "Give both prices, with a sum of 0 or more."
            )
        yield row, key, (up, down)


def _redispatch(net: pandapowerNet, units: Sequence[Unit]) -> tuple[Objective, list[Unit]]:
    prices = {key: up_and_down for _, key, up_and_down in redispatch_prices(net)}
    if not prices:
        raise InputError(
            f"objective='redispatch' needs prices. Set {listing(map(repr, REDISPATCH_COLUMNS))} "
            "in net.poly_cost for each unit that may move."
        )
    deviations = tuple(
        Deviation(at, *prices[unit.key])
        for at, unit in enumerate(units)
        if unit.is_dispatched and unit.key in prices
    )
    units = [
        _held(unit) if unit.is_dispatched and unit.key not in prices else unit for unit in units
    ]
    return Objective("redispatch", deviations=deviations), units


def _held(unit: Unit) -> Unit:
    p_mw = unit.levels_mw[-1] if unit.levels_mw else float(np.clip(unit.p_mw, *unit.p_range_mw))
    return replace(unit, p_range_mw=(p_mw, p_mw), levels_mw=unit.levels_mw[-1:])
