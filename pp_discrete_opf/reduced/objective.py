"""The objective in the quantities: a quadratic, and rows for its piecewise linear terms."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pp_discrete_opf.arrays import Floats, Ints
from pp_discrete_opf.grid.limits import POWER_TOLERANCE_MVA
from pp_discrete_opf.grid.objective import Cost
from pp_discrete_opf.grid.problem import TIE_BREAK_PER_STEP, Problem
from pp_discrete_opf.powerflow.circuit import Circuit
from pp_discrete_opf.reduced.extension import quantity_of
from pp_discrete_opf.reduced.quantities import Quantities
from pp_discrete_opf.reduced.rows import RowList

_PIECE_TOLERANCE = 1e-5  # that of voltages, so that the objective's rows are scaled like theirs


@dataclass(frozen=True)
class Quadratic:
    """Σ constant + linear·y + quadratic·y² over some quantities y, in the user's unit."""

    quantities: Ints
    constants: Floats
    linear: Floats
    quadratic: Floats
    weights: Floats  # what each term counts in the merit

    def value(self, values: Floats, weighted: bool) -> Floats:
        term_values, weights = values[self.quantities], self.weights if weighted else 1.0
        return (
            (weights * self.constants).sum()
            + (weights * self.linear) @ term_values
            + (weights * self.quadratic) @ term_values**2
        )

    def slopes(self, values: Floats) -> Floats:
        """Of the weighted sum."""
        return self.weights * (self.linear + 2 * self.quadratic * values[self.quantities])


def add_objective(
    rows: RowList, problem: Problem, circuit: Circuit, quantities: Quantities
) -> Quadratic:
    """Add the rows of the piecewise terms, and return the rest."""
    base_mva, scale, weight = circuit.base_mva, problem.objective_scale, problem.objective_weight
    powers = circuit.p[problem.first_uses]
    positions = circuit.positions[problem.first_regulator_uses]
    terms: list[tuple[float, ...]] = []  # quantity, constant, linear, quadratic, weight

    def add_highest(quantity: int, lines: Floats, price: float, merit: float) -> None:
        epigraph = rows.epigraph(-math.inf, merit, price)
        per_line = np.full((len(lines), 1), quantity)
        rows.add(per_line, lines[:, :1], lines[:, 1], _PIECE_TOLERANCE, epigraph=epigraph)

    for term in problem.objective.deviations:
        unit, p = problem.units[term.unit], powers[term.unit]
        if unit.only_down:
            terms.append((p, term.down * unit.p_mw, -term.down * base_mva, 0.0, term.weight))
        else:
            lines = np.outer([term.up, -term.down], [base_mva, -unit.p_mw])
            add_highest(p, lines / scale, scale, weight * scale * term.weight)
    for cost in problem.running_costs:
        power = _result_power(cost, problem, circuit, quantities)
        terms.append((power, *np.multiply(cost.polynomial, [1.0, base_mva, base_mva**2]), 1.0))
        if cost.lines:
            lines = np.multiply(cost.lines, [base_mva, 1.0])
            add_highest(power, lines / scale, scale, weight * scale)
    if problem.objective.name == "losses":
        terms.append((quantities.losses, 0.0, base_mva, 0.0, 1.0))
        pairs = zip(circuit.p[0], problem.units, strict=False)
        terms += [(p, 0.0, base_mva, 0.0, 1.0) for p, unit in pairs if unit.table == "dcline"]
    for at, regulator in enumerate(problem.regulators):
        for row, present in regulator.priced_moves:
            lines = np.outer([1.0, -1.0], [1.0, -present])
            merit = weight * row.cost_per_step * problem.objective.prices_steps + TIE_BREAK_PER_STEP
            add_highest(positions[at], lines, row.cost_per_step, merit)
    for node, target_pu in problem.voltage_targets():
        terms.append((circuit.nodes[0][node], target_pu**2, -2 * target_pu, 1.0, 1.0))
    if problem.extension.cost is not None:
        extra_cost = quantity_of(problem.extension.cost, problem, circuit, quantities)
        terms.append((extra_cost, 0.0, 1.0, 0.0, float(problem.objective.prices_steps)))
    _add_rules(rows, problem, circuit)
    term_quantities, *columns = np.array(terms, float).reshape(-1, 5).T
    return Quadratic(term_quantities.astype(int), *columns)


def _add_rules(rows: RowList, problem: Problem, circuit: Circuit) -> None:
    """The largest share 1 - P/present P as an epigraph variable, and the goals reached so far."""
    objective, base_mva = problem.objective, circuit.base_mva
    present_mw = np.array([unit.p_mw for unit in problem.units])
    powers = circuit.p[problem.first_uses]
    if objective.sharers:
        sharers, largest = list(objective.sharers), rows.epigraph(-math.inf, 1.0, 0.0)
        factors = -base_mva / present_mw[sharers, None]
        rows.add(powers[sharers, None], factors, 1.0, _PIECE_TOLERANCE, epigraph=largest)
    for cap in objective.caps:
        capped = [at for at, _ in cap.factors]
        factors = np.array([factor for _, factor in cap.factors])
        constant = -(cap.most_mw + factors @ present_mw[capped]) / base_mva
        rows.add(powers[capped][None], factors, constant, POWER_TOLERANCE_MVA / base_mva)


def _result_power(cost: Cost, problem: Problem, circuit: Circuit, quantities: Quantities) -> int:
    """The quantity that is the unit's power as its result table has it."""
    unit, is_q = problem.units[cost.unit], cost.power == "q"
    power = int(circuit.q[0, cost.unit]) if is_q else quantities.delivered_p(cost.unit)
    if not any(unit.zip_shares):
        return power
    return quantities.add(
        lambda nominal, vm: nominal * unit.voltage_factors(vm)[is_q],
        power,
        int(circuit.unit_nodes[0, cost.unit]),
    )
