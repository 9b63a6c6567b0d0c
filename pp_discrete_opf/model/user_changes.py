"""Call the user's `extend_model`, and read what it did to the model. Nothing goes unread."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.component import ComponentBase
from pyomo.core.expr import numeric_expr
from pyomo.core.expr.base import ExpressionBase
from pyomo.core.expr.relational_expr import RelationalExpression

from pp_discrete_opf.errors import InputError, listing, suggestion
from pp_discrete_opf.grid.extension import (
    FUNCTIONS,
    OPERATIONS,
    ZERO,
    Constraint,
    Extension,
    Formula,
    Selector,
    Symbol,
)
from pp_discrete_opf.grid.limits import POWER_TOLERANCE_MVA, VOLTAGE_TOLERANCE_PU
from pp_discrete_opf.grid.problem import ELASTIC_VOLTAGE_WEIGHT, Problem
from pp_discrete_opf.grid.units import UNLIMITED, Range
from pp_discrete_opf.model.extension import variables_by_symbol
from pp_discrete_opf.model.opf_model import Expression, OpfModel

_READABLE = (
    pyo.Var,
    pyo.Constraint,
    pyo.Expression,
    pyo.Param,
    pyo.Block,
    pyo.Set,
    pyo.RangeSet,
    pyo.SetOf,
)
# A bound in kW or EUR is large, and its last digits are the solver's noise.
_RELATIVE_TOLERANCE = 1e-6


def call(extend_model: Callable[[Any], object], pyomo: pyo.ConcreteModel) -> None:
    try:
        returned = extend_model(pyomo)
    except (LookupError, AttributeError) as error:
        raise InputError(
            f"extend_model raised {error!r}. The model has p_mw[table, element], vm_pu[bus] for "
            "supplied buses, flows such as p_from_mw[table, element], and for discrete devices "
            "tap_pos, step and at_level[table, element, level]."
        ) from error
    if any(_is_loose(part, pyomo) for part in _leaves(returned)):
        raise InputError(
            "extend_model returned something that is not part of the model. Assign it instead, "
            "as in model.name = pyo.Constraint(expr=...)."
        )


def _leaves(value: Any) -> Iterator[Any]:
    """Also from within lists and dicts."""
    if isinstance(value, list | tuple | set | dict):
        for part in value.values() if isinstance(value, dict) else value:
            yield from _leaves(part)
    else:
        yield value


def _is_loose(part: Any, pyomo: pyo.ConcreteModel) -> bool:
    is_component = isinstance(part, ComponentBase)
    return isinstance(part, ExpressionBase | Iterator) or (
        is_component and part.model() is not pyomo
    )


def read_extension(
    extend_model: Callable[[Any], object], model: OpfModel, problem: Problem
) -> Extension:
    """`model` is that of `problem`, with pandapower's names."""
    pyomo = model.pyomo
    formulas = _Formulas(model, problem)
    built = _built_parts(pyomo)
    variables = pyomo.component_data_objects(pyo.Var)
    bounds = {id(variable): (variable, _bounds(variable)) for variable in variables}
    # These bounds are the power that is available, which differs from step to step.
    available = {
        id(pyomo.p[at])
        for at, unit in enumerate(problem.units)
        if unit.table == "sgen" or unit.only_down
    }
    was_fixed = {key for key, (variable, _) in bounds.items() if variable.fixed}
    call(extend_model, pyomo)
    _refuse_what_cannot_be_kept(pyomo, built)
    limits = [
        (constraint.name, constraint.body, _ends(constraint.lb, constraint.ub))
        for constraint in pyomo.component_data_objects(pyo.Constraint, active=True)
        if id(constraint) not in built
    ]
    for variable, before in bounds.values():
        if not (variable.is_continuous() or id(variable) in formulas.selectors):
            raise _integer_variable(variable)
        if variable.fixed and (id(variable) not in was_fixed or _bounds(variable) != before):
            limits.append((variable.name, variable, _bounds(variable)))
        elif (added := _added_bounds(variable, before, id(variable) in available)) != UNLIMITED:
            limits.append((variable.name, variable, added))
    for variable in pyomo.component_data_objects(pyo.Var):
        if id(variable) not in bounds:
            formulas.add_variable(variable)
    constraints = [
        _constraint(name, formulas.of(body, name), ends, problem.network.base_mva)
        for name, body, ends in limits
    ]
    cost = formulas.of(pyomo.extra_cost, "extra_cost")
    has_cost = cost.tree != formulas.of(0.0, "extra_cost").tree or cost.symbols != (ZERO,)
    return Extension(
        tuple(constraints),
        cost if has_cost else None,
        tuple(formulas.variable_bounds),
        tuple(formulas.variable_starts),
    )


def _ends(lower: float | None, upper: float | None) -> Range:
    return -math.inf if lower is None else float(lower), math.inf if upper is None else float(upper)


def _bounds(variable: Any) -> Range:
    return _ends(variable.value, variable.value) if variable.fixed else _ends(*variable.bounds)


def _added_bounds(variable: Any, before: Range, may_be_looser: bool) -> Range:
    """Only those that the user has set. The others change, as when a gen stops."""
    lower, upper = _bounds(variable)
    is_wider = lower <= before[0] and upper >= before[1] and (lower, upper) != before
    if is_wider and not (may_be_looser and upper < math.inf and lower == before[0]):
        raise InputError(
            f"extend_model widened the bounds of {variable.name!r}, but may only add to the model. "
            "Give the net other limits, or write a cap as a pyo.Constraint."
        )
    return -math.inf if lower == before[0] else lower, math.inf if upper == before[1] else upper


def _built_parts(pyomo: pyo.ConcreteModel) -> dict[int, tuple[Any, Any]]:
    """By id, each part that the user must leave as it is, with its content."""
    kinds = (pyo.Constraint, pyo.Objective, pyo.Expression, pyo.Param)
    return {
        id(part): (part, part.value if part.ctype is pyo.Param else part.expr)
        for part in pyomo.component_data_objects(kinds, active=True)
        if hasattr(part, "ctype") and part is not pyomo.component("extra_cost")
    }


def _refuse_what_cannot_be_kept(
    pyomo: pyo.ConcreteModel, built: dict[int, tuple[Any, Any]]
) -> None:
    now = _built_parts(pyomo)
    for key, (part, content) in built.items():
        if key not in now or now[key][1] is not content:
            raise InputError(
                f"extend_model changed or removed {part.name!r}, but may only add to the model. "
                "Give the net other limits, choose a new name, or assign to model.extra_cost."
            )
    for part in pyomo.component_objects(active=True):
        if part.ctype not in _READABLE and part is not pyomo.objective:
            raise InputError(
                f"extend_model added the {part.ctype.__name__} {part.name!r}, which no method can "
                "keep. Use pyo.Constraint, and model.extra_cost for a term of the objective."
            )
    if not pyomo.objective.is_minimizing():
        raise InputError(
            "extend_model changed the objective's sense, but all methods minimise. Assign the "
            "negative of what is to be maximised to model.extra_cost."
        )
    for block in pyomo.block_data_objects():
        for name, value in vars(block).items():
            _refuse_loose_attribute(name, value, pyomo)


def _refuse_loose_attribute(name: str, value: Any, pyomo: pyo.ConcreteModel) -> None:
    if isinstance(value, ExpressionBase | pyo.Expression) and name != "extra_cost":
        hint = suggestion(name, ["extra_cost"], cutoff=0.8)
        if hint or isinstance(value, RelationalExpression):
            raise InputError(
                f"extend_model set model.{name}, which has no effect."
                + (hint or " Wrap it in pyo.Constraint(expr=...).")
            )
    elif not name.startswith("_"):
        # An iterator cannot be looked into without using it up.
        kinds = RelationalExpression | pyo.Constraint | Iterator
        if any(isinstance(part, kinds) and _is_loose(part, pyomo) for part in _leaves(value)):
            raise InputError(
                f"extend_model set model.{name} to a {type(value).__name__}, whose constraints "
                "have no effect. Add them to a pyo.ConstraintList, and keep no iterator there."
            )


def _integer_variable(variable: Any) -> InputError:
    return InputError(
        f"extend_model: the variable {variable.name!r} is not continuous, but the methods choose "
        "only among the levels of the discrete tables. Make it continuous, or write the condition "
        "with model.at_level[table, element, level]."
    )


def _constraint(name: str, formula: Formula, ends: Range, base_mva: float) -> Constraint:
    if all(symbol[0] == "vm" for symbol in formula.symbols):
        tolerance, scale = VOLTAGE_TOLERANCE_PU, 1 / ELASTIC_VOLTAGE_WEIGHT
    else:
        tolerance, scale = POWER_TOLERANCE_MVA, base_mva
    size = max((abs(end) for end in ends if math.isfinite(end)), default=0.0)
    stretch = max(1.0, _RELATIVE_TOLERANCE * size / tolerance)
    return Constraint(name, formula, *ends, stretch * tolerance, stretch * scale)


class _Formulas:
    """Turns Pyomo's expressions into formulas, which outlive the model."""

    def __init__(self, model: OpfModel, problem: Problem) -> None:
        symbols = variables_by_symbol(model, problem)
        self._symbol_of = {id(variable): symbol for symbol, variable in symbols.items()}
        self.selectors = {id(selector) for selector in model.pyomo.selector.values()}
        # The admittances of taps and shunts, as splines of their positions.
        self._definitions = {
            id(row.defines): row.value
            for row in model.equations
            if row.defines is not None and id(row.defines) not in self._symbol_of
        }
        self._base_mva = problem.network.base_mva
        self.variable_bounds, self.variable_starts = [(0.0, 0.0)], [0.0]

    def add_variable(self, variable: Any) -> None:
        """It most likely holds MW, and so is scaled like a power."""
        if not variable.is_continuous():
            raise _integer_variable(variable)
        lower, upper = _bounds(variable)
        if lower > upper:
            raise InputError(
                f"extend_model: the bounds of {variable.name!r} leave it no value. Swap them."
            )
        if lower == upper:
            self._definitions[id(variable)] = lower
        else:
            self._symbol_of[id(variable)] = Symbol("variable", len(self.variable_bounds))
            self.variable_bounds.append((lower / self._base_mva, upper / self._base_mva))
            self.variable_starts.append((variable.value or 0.0) / self._base_mva)

    def of(self, expression: Expression, name: str) -> Formula:
        places: dict[Symbol | Selector, int] = {}
        tree = self._tree(expression, places, name)
        return Formula(tree, tuple(places)) if places else Formula(("sum", tree, 0), (ZERO,))

    def _tree(self, node: Any, places: dict[Symbol | Selector, int], name: str) -> Any:
        if id(node) in self._symbol_of:
            symbol = self._symbol_of[id(node)]
            place = places.setdefault(symbol, len(places))
            return ("prod", self._base_mva, place) if symbol[0] == "variable" else place
        if id(node) in self._definitions:
            return self._tree(self._definitions[id(node)], places, name)
        if not pyo.is_potentially_variable(node):
            return _number(node, name)
        if node.is_named_expression_type():
            return self._tree(node.expr, places, name)
        if node.is_variable_type():
            raise InputError(
                f"extend_model: {name!r} uses {node.name!r}, which is no quantity of the grid and "
                "no variable that it added. Write it with p_mw, q_mvar, vm_pu and the flows."
            )
        operation = "prod" if isinstance(node, numeric_expr.ProductExpression) else node.getname()
        has_variable_exponent = operation == "pow" and pyo.is_potentially_variable(node.args[1])
        if operation not in OPERATIONS or has_variable_exponent:
            raise InputError(
                f"extend_model: {name!r} uses {operation!r}, which the solvers cannot follow. Use "
                f"+, -, *, /, constant powers, abs, {listing(FUNCTIONS)}."
            )
        return operation, *(self._tree(operand, places, name) for operand in node.args)


def _number(node: Any, name: str) -> float:
    try:
        number = float(pyo.value(node))
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number):
        raise InputError(
            f"extend_model: {name!r} holds {node!s}, which is no finite number. Correct it."
        )
    return number
