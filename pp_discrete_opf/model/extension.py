"""The user's constraints and cost, written into a model that was built anew."""

from __future__ import annotations

from typing import Any

import pyomo.environ as pyo

from pp_discrete_opf.grid.extension import ELASTIC_CONSTRAINT_WEIGHT, Formula, Selector, Symbol
from pp_discrete_opf.grid.problem import Problem
from pp_discrete_opf.model.opf_model import Expression, OpfModel

# As a share of the tolerance. An equation, or a sum of fixed selectors, would leave no interior.
_ROOM = 1e-3


def add_extension(model: OpfModel, problem: Problem) -> None:
    pyomo, extension = model.pyomo, problem.extension
    pyomo.extension_variable = pyo.Var(range(len(extension.variable_bounds)))
    pyomo.extension = pyo.ConstraintList()
    variables = variables_by_symbol(model, problem) if extension.variable_bounds else {}

    def expression(formula: Formula) -> Expression:
        return formula(
            [variables.get(symbol, pyomo.extension_variable[0]) for symbol in formula.symbols], pyo
        )

    weight = ELASTIC_CONSTRAINT_WEIGHT * problem.intact.elastic_weight
    for constraint in extension.constraints:
        body = expression(constraint.formula)
        for sign, bound in constraint.sides():
            upper = (sign * bound + _ROOM * constraint.tolerance) / constraint.scale
            model.limit(pyomo.extension, sign / constraint.scale * body, upper, weight)
    pyomo.extra_cost = pyo.Expression(expr=expression(extension.cost) if extension.cost else 0.0)


def variables_by_symbol(model: OpfModel, problem: Problem) -> dict[Symbol | Selector, Expression]:
    pyomo, grid = model.pyomo, model.pyomo.grid
    variables: dict[Symbol | Selector, Expression] = {}
    by_kind: dict[Any, Any] = {"p": pyomo.p, "q": pyomo.q, "vm": grid.vm, "va": grid.va}
    by_kind |= {"position": pyomo.position, "variable": pyomo.extension_variable}
    for kind, components in by_kind.items():
        variables |= {Symbol(kind, at): variable for at, variable in components.items()}
    if problem.intact.slack_weights is not None:
        variables[Symbol("imbalance")] = grid.imbalance
    for (number, level), selector in pyomo.selector.items():
        device = problem.devices[number]
        if not device.is_curative_copy:
            variables[Selector(device.table, device.element, device.levels[level])] = selector
    return variables
