"""Marginal prices at the buses, and the shadow prices of the limits that bind."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pp_discrete_opf.arrays import Floats, Ints
from pp_discrete_opf.grid import extension
from pp_discrete_opf.grid.case import Case
from pp_discrete_opf.reduced.rows import Kind
from pp_discrete_opf.reduced.space import Point
from pp_discrete_opf.reduced.tangent import MERIT_SCALE, tangent
from pp_discrete_opf.solvers import highs

Limit = tuple[str, int, str, float, Case]  # table, element, normal column, bound, and the case

# In multiples of the tolerance: a limit this near is reached.
_REACHED = 3.0
# Far beyond a solver's distance from the limits that bind, and near enough for tangents.
_REACH_PU = 1e-3


@dataclass(frozen=True)
class Prices:
    of_buses: Floats  # per row of net.bus, what one more MW and one more Mvar of demand add
    of_limits: dict[Limit, float]  # for each that is reached, what one more pu, % or MW saves


def prices_at(point: Point, devices_are_free: bool) -> Prices | None:
    found = row_multipliers(point, devices_are_free)
    if found is None:
        return None
    rows, multipliers = found
    of_limits: dict[Limit, float] = {}
    for row, multiplier in zip(rows.tolist(), multipliers.tolist(), strict=True):
        if named := _limit(point, row):
            of_limits[named[0]] = of_limits.get(named[0], 0.0) + multiplier * named[1]
    return Prices(_bus_prices(point, rows, multipliers), of_limits)


def row_multipliers(point: Point, devices_are_free: bool) -> tuple[Ints, Floats] | None:
    """The rows that are reached, and their multipliers: the tangent's are the problem's own."""
    space, table = point.space, point.space.rows
    is_piece = np.isin(table.epigraph, np.flatnonzero(np.isinf(table.floors)))
    rows = np.flatnonzero(is_piece | (point.excess > -_REACHED * table.tolerance))
    multipliers = _multipliers(point, rows, devices_are_free) if point.has_sensitivities else None
    return None if multipliers is None else (rows, multipliers / space.problem.objective_weight)


def _multipliers(point: Point, rows: Ints, devices_are_free: bool) -> Floats | None:
    controls, model = point.space.controls, tangent(point, rows)
    if not model.matrix.size:
        return np.zeros(len(rows))
    # The bounds of these controls are rows too, which are to carry the price.
    is_row = np.isin(controls.kinds, ("vm", "share"))
    reach = np.full(len(controls), _REACH_PU)
    reach[: controls.device_count + len(controls.selectors)] *= devices_are_free
    down = np.clip(np.where(is_row, -np.inf, controls.lower) - point.controls, -reach, 0)
    up = np.clip(np.where(is_row, np.inf, controls.upper) - point.controls, 0, reach)
    program = highs.Program(
        model.cost,
        model.matrix,
        np.where(point.space.is_hard[rows], np.maximum(model.upper, 0.0), model.upper),
        np.concatenate([down, model.floors]),
        np.concatenate([up, np.full(len(model.floors), np.inf)]),
    )
    try:
        found = highs.solve(program)
    except highs.HighsError:
        return None
    return None if found is None else abs(found.multipliers) * model.row_scales / MERIT_SCALE


def node_prices(point: Point, rows: Ints, multipliers: Floats) -> Floats:
    """d(objective + Σ multiplier·row)/d(demand) of P and Q, per node of the circuit."""
    space, circuit = point.space, point.space.circuit
    places, quantities, factors = space.rows.terms(rows)
    quantities = np.concatenate([space.quadratic.quantities, quantities])
    factors = np.concatenate([space.quadratic.slopes(point.values), factors * multipliers[places]])
    gradient = space.quantities.gradients(point.z, np.zeros_like(quantities), quantities, factors)
    by_unknowns = np.bincount(gradient.variables, gradient.values, circuit.size)[circuit.unknowns]
    transposed = point.jacobian.transposed_factors
    assert transposed is not None
    return -transposed.solve(1.0 * by_unknowns).reshape(-1, 2) / circuit.base_mva


def _bus_prices(point: Point, rows: Ints, multipliers: Floats) -> Floats:
    """Summed over the cases, which share the demand."""
    circuit, by_node = point.space.circuit, node_prices(point, rows, multipliers)
    total = np.zeros((len(point.space.problem.bus_demand_mva), 2))
    for nodes, network in zip(circuit.nodes, circuit.networks, strict=True):
        total += by_node[nodes[network.bus_nodes]] * network.is_bus_supplied[:, None]
    return total.T + 0.0  # without negative zeros


def _limit(point: Point, row: int) -> tuple[Limit, float] | None:
    """The user's limit behind a row, and the change of the row per pu, % or MW of room."""
    problem, table = point.space.problem, point.space.rows
    case, kind, subject = problem.cases[table.case[row]], table.kind[row], table.subject[row]
    is_max = table.is_upper(row)
    end, band, flows = "max" if is_max else "min", case.voltage_limits, case.flow_limits
    if kind == Kind.VOLTAGE:
        owners, bounds = (band.max_owner, band.max_pu) if is_max else (band.min_owner, band.min_pu)
        owner, element = owners[subject]
        return (owner, element, f"{end}_vm_pu", float(bounds[subject]), case), 1.0
    if kind == Kind.LOADING:
        element, percent = int(flows.element[subject]), float(flows.limit_percent[subject])
        limit = (flows.table[subject], element, "max_loading_percent", percent, case)
        return limit, 1 / percent
    if kind == Kind.CONSTRAINT:
        constraint = problem.extension.constraints[subject]
        bound = constraint.upper if is_max else constraint.lower
        return (extension.TABLE, int(subject), end, bound, case), 1 / constraint.scale
    if kind == Kind.OTHER or problem.units[subject].side:
        return None
    unit, base_mva = problem.units[subject], problem.network.base_mva
    bound = float(-table.constants[row] * base_mva * (1 if is_max else -1))
    column = f"{end}_{'p_mw' if kind == Kind.P else 'q_mvar'}"
    return (unit.table, unit.element, column, round(bound, 10) + 0.0, case), 1 / base_mva
