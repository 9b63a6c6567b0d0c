"""Marginal prices at the buses, and the shadow prices of the limits that bind."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pp_discrete_opf.arrays import Floats
from pp_discrete_opf.grid.limits import POWER_TOLERANCE_MVA, VOLTAGE_TOLERANCE_PU
from pp_discrete_opf.solvers.compiled import OBJECTIVE
from pp_discrete_opf.solvers.relaxation import Point, Relaxation

Limit = tuple[str, int, str, float]  # table, element, column, bound

# In multiples of the tolerance: a limit this near is reached.
_REACHED = 3.0


def _row_multipliers(relaxation: Relaxation, point: Point) -> Floats:
    known = point.iterate.row_multipliers
    return relaxation.space.equation_multipliers(point.x) if known is None else known


def bus_prices(relaxation: Relaxation, point: Point) -> Floats:
    """Per node, what one more MW and one more Mvar of demand add to the objective."""
    compiled = relaxation.compiled
    network = compiled.problem.network
    # The balances are the last equations: all of P, then all of Q.
    balances = compiled.equations[-2 * network.node_count :]
    scale = compiled.problem.objective_scale / network.base_mva
    return scale * _row_multipliers(relaxation, point)[balances].reshape(2, -1)


def shadow_prices(relaxation: Relaxation, point: Point) -> dict[Limit, float]:
    """For each grid limit that is reached, what one more pu, % or MW of room would save."""
    prices: dict[Limit, float] = {}
    for limit, price in _reached(relaxation, point):
        prices[limit] = prices.get(limit, 0.0) + price * relaxation.compiled.problem.objective_scale
    return prices


def _reached(relaxation: Relaxation, point: Point) -> Iterator[tuple[Limit, float]]:
    compiled, space = relaxation.compiled, relaxation.space
    problem, x = compiled.problem, point.x
    multipliers = _row_multipliers(relaxation, point).copy()
    flows, base_mva = problem.flow_limits, problem.network.base_mva
    reached = (space.excess(x) > -_REACHED * space.tolerance) & (space.flow_of_limit >= 0)
    first_row = len(reached) - len(compiled.inequalities)
    for at in np.flatnonzero(reached).tolist():
        entry = space.flow_of_limit[at]
        percent = float(flows.limit_percent[entry])
        limit = (flows.table[entry], int(flows.element[entry]), "max_loading_percent", percent)
        yield limit, 2 * multipliers[compiled.inequalities[at - first_row]] / percent

    # What the rows leave of the objective's gradient rests on the variables' bounds.
    rows = np.r_[OBJECTIVE, compiled.equations, compiled.inequalities]
    multipliers[OBJECTIVE] = 1.0
    pressure = abs(multipliers[rows] @ compiled.rows(rows).jacobian(x, compiled.data))
    band = problem.voltage_limits
    for column, bounds, owners in (
        ("min_vm_pu", band.min_pu, band.min_owner),
        ("max_vm_pu", band.max_pu, band.max_owner),
    ):
        near = abs(x[compiled.vm] - bounds) < _REACHED * VOLTAGE_TOLERANCE_PU
        for node in np.flatnonzero(near & np.isnan(band.fixed_pu)):
            yield (*owners[node], column, float(bounds[node])), pressure[compiled.vm[node]]
    for at, unit in enumerate(problem.units):
        for quantity, variable, ends, follows in (
            ("p_mw", compiled.p[at], unit.p_limits_mw, unit.is_slack),
            (
                "q_mvar",
                compiled.q[at],
                unit.q_limits_mvar,
                unit.vm_pu is not None and not unit.side,
            ),
        ):
            for end, bound in zip(("min", "max"), ends, strict=True):
                if follows and abs(x[variable] * base_mva - bound) < _REACHED * POWER_TOLERANCE_MVA:
                    yield (*unit.key, f"{end}_{quantity}", bound), pressure[variable] / base_mva
