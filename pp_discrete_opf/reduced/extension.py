"""The user's constraints as rows, and the rows that tie the selectors to their settings."""

from __future__ import annotations

import numpy as np

from pp_discrete_opf.arrays import Floats
from pp_discrete_opf.grid.extension import ELASTIC_CONSTRAINT_WEIGHT, Formula, Selector
from pp_discrete_opf.grid.problem import Problem
from pp_discrete_opf.powerflow.circuit import Circuit
from pp_discrete_opf.reduced.quantities import Quantities
from pp_discrete_opf.reduced.rows import Kind, RowList

# Above IPOPT's own tolerance, and far below the distance between two levels.
_SELECTOR_TOLERANCE = 1e-4


def add_constraints(
    rows: RowList, problem: Problem, circuit: Circuit, quantities: Quantities
) -> None:
    for number, constraint in enumerate(problem.extension.constraints):
        quantity = quantity_of(constraint.formula, problem, circuit, quantities)
        for sign, bound in constraint.sides():
            rows.add(
                [[quantity]],
                sign / constraint.scale,
                -sign * bound / constraint.scale,
                constraint.tolerance / constraint.scale,
                kind=Kind.CONSTRAINT,
                subject=number,
                elastic_weight=ELASTIC_CONSTRAINT_WEIGHT * problem.intact.elastic_weight,
            )
    devices = np.array([device for device, _ in problem.selectors.values()], int)

    signs = np.array([[1.0], [-1.0]])
    for device in np.unique(devices).tolist():
        # Σ selector = 1 and Σ level·selector = setting, each as two rows.
        selectors = circuit.selectors[devices == device]
        regulator = device - len(problem.stepwise_units)
        setting = (
            circuit.p[0, problem.stepwise_units[device]]
            if regulator < 0
            else circuit.positions[0, regulator]
        )
        levels = np.divide(problem.devices[device].levels, problem.setting_scales[device])
        rows.add([selectors] * 2, signs, -signs[:, 0], _SELECTOR_TOLERANCE)
        rows.add(
            [[*selectors, setting]] * 2, signs * np.append(levels, -1.0), 0.0, _SELECTOR_TOLERANCE
        )


def quantity_of(
    formula: Formula, problem: Problem, circuit: Circuit, quantities: Quantities
) -> int:
    variables = _variables(formula, problem, circuit)
    controlled = circuit.controlled
    if not np.isin(variables, controlled.q).any():
        return quantities.add(lambda *values: formula(values), *variables)
    # A controller's Q is no variable of its own, but follows P and the voltage.
    terminal_of = {variable: at for at, variable in enumerate(controlled.q.tolist())}

    def under_control(*values: Floats) -> Floats:
        q_pu = controlled.q_pu(*np.split(np.array(values[len(variables) :]), 2))
        pairs = zip(variables, values, strict=False)
        return formula(
            [q_pu[terminal_of[at]] if at in terminal_of else value for at, value in pairs]
        )

    return quantities.add(under_control, *variables, *controlled.p, *controlled.nodes)


def _variables(formula: Formula, problem: Problem, circuit: Circuit) -> list[int]:
    selectors = dict(zip(problem.selectors, circuit.selectors, strict=True))
    by_kind = {
        "p": circuit.p[0],
        "q": circuit.q[0],
        "vm": circuit.nodes[0],
        "va": circuit.node_count + circuit.nodes[0],
        "position": circuit.positions[0],
        "imbalance": circuit.imbalances,
        "variable": circuit.variables,
    }
    return [
        int(selectors.get(symbol, circuit.variables[0]))
        if isinstance(symbol, Selector)
        else int(by_kind[symbol.kind][symbol.number])
        for symbol in formula.symbols
    ]
