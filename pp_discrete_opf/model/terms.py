"""Split Pyomo expressions into linear combinations of terms, grouped by their shape.

An AC model has thousands of nonlinear terms but a handful of shapes. Differentiating each shape
once, instead of the whole model, makes compiling about as cheap as building.
"""

from __future__ import annotations

import operator
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from pyomo.core.expr import numeric_expr as nodes
from scipy.sparse import csr_matrix

from pp_discrete_opf.arrays import Floats, Ints
from pp_discrete_opf.clock import Clock

# A shape is a nested tuple: an operation and its operands, or a numbered slot.
Shape = tuple[Any, ...]

_OPERATIONS = {
    nodes.SumExpression: "sum",
    nodes.LinearExpression: "sum",
    nodes.NPV_SumExpression: "sum",
    nodes.ProductExpression: "product",
    nodes.NPV_ProductExpression: "product",
    nodes.MonomialTermExpression: "product",
    nodes.NegationExpression: "negation",
    nodes.NPV_NegationExpression: "negation",
    nodes.DivisionExpression: "division",
    nodes.NPV_DivisionExpression: "division",
    nodes.PowExpression: "power",
    nodes.UnaryFunctionExpression: "function",
    nodes.AbsExpression: "function",
}
_NUMBERS = (float, int, np.float64)


@dataclass(frozen=True)
class Group:
    """The terms of one shape, and what fills their slots."""

    shape: Shape
    terms: Ints
    variables: Ints  # (slots, terms), into the variables
    data: Ints  # (slots, terms), into the parameters followed by the constants


@dataclass(frozen=True)
class Decomposition:
    """rows = on_variables·x + on_data·(parameters, constants) + on_terms·terms"""

    on_variables: csr_matrix
    on_data: csr_matrix
    on_terms: csr_matrix
    constants: Floats
    groups: list[Group]


def evaluate(shape: Shape, variables: Any, data: Any, library: Any) -> Any:
    """The shape's value with its slots filled, in numpy or CasADi."""
    kind = shape[0]
    if kind in ("variable", "data"):
        return (variables if kind == "variable" else data)[shape[1]]
    if kind == "power":
        return evaluate(shape[1], variables, data, library) ** shape[2]
    operands = [evaluate(operand, variables, data, library) for operand in shape[1:]]
    if kind == "negation":
        return -operands[0]
    if kind in _BINARY:
        return reduce(_BINARY[kind], operands)
    return getattr(library, "fabs" if kind == "abs" else kind)(operands[0])


_BINARY = {"sum": operator.add, "product": operator.mul, "division": operator.truediv}


def decompose(
    rows: Sequence[Any], clock: Clock, variables: Sequence[Any], parameters: Sequence[Any]
) -> Decomposition:
    splitter = _Splitter(variables, parameters)
    for row, expression in clock.watching(enumerate(rows)):
        splitter.add(row, expression, 1.0)

    def matrix(entries: list[tuple[int, int, float]], width: int) -> csr_matrix:
        at_row, at_column, values = np.array(entries).reshape(-1, 3).T
        result = csr_matrix(
            (values, (at_row.astype(int), at_column.astype(int))), (len(rows), width)
        )
        result.eliminate_zeros()
        return result

    return Decomposition(
        matrix(splitter.on_variables, len(variables)),
        matrix(splitter.on_data, len(parameters) + len(splitter.constants)),
        matrix(splitter.on_terms, len(splitter.term_of)),
        np.array(splitter.constants),
        [
            Group(shape, *(np.array(part, dtype=int).T for part in zip(*members, strict=True)))
            for shape, members in splitter.members.items()
        ],
    )


class _Splitter:
    def __init__(self, variables: Sequence[Any], parameters: Sequence[Any]) -> None:
        self._variable_of = {id(variable): at for at, variable in enumerate(variables)}
        self._parameter_of = {id(parameter): at for at, parameter in enumerate(parameters)}
        self.constants = [1.0]
        self.on_variables: list[tuple[int, int, float]] = []
        self.on_data: list[tuple[int, int, float]] = []
        self.on_terms: list[tuple[int, int, float]] = []
        self.term_of: dict[int, int] = {}
        self.members: dict[Shape, list[tuple[int, list[int], list[int]]]] = {}

    def add(self, row: int, node: Any, factor: float) -> None:
        identity, kind = id(node), _OPERATIONS.get(type(node))
        if identity in self.term_of:
            self.on_terms.append((row, self.term_of[identity], factor))
        elif kind == "product" and type(node.args[0]) in _NUMBERS:
            self.add(row, node.args[1], factor * node.args[0])
        elif kind == "sum":
            for operand in node.args:
                self.add(row, operand, factor)
        elif kind == "negation":
            self.add(row, node.args[0], -factor)
        elif kind in ("product", "division") and type(node.args[1]) in _NUMBERS:
            self.add(row, node.args[0], _BINARY[kind](factor, node.args[1]))
        elif kind is not None:
            variables: list[int] = []
            data: list[int] = []
            shape = self._shape(node, variables, data)
            term = self.term_of[identity] = len(self.term_of)
            self.members.setdefault(shape, []).append((term, variables, data))
            self.on_terms.append((row, term, factor))
        elif identity in self._variable_of:
            self.on_variables.append((row, self._variable_of[identity], factor))
        elif identity in self._parameter_of:
            self.on_data.append((row, self._parameter_of[identity], factor))
        elif type(node) in _NUMBERS or node.is_constant():
            self.on_data.append((row, len(self._parameter_of), factor * float(node)))
        else:
            self.add(row, node.expr, factor)  # a named Expression

    def _shape(self, node: Any, variables: list[int], data: list[int]) -> Shape:
        kind = _OPERATIONS.get(type(node))
        if kind == "power":
            return kind, self._shape(node.args[0], variables, data), node.args[1]
        if kind is not None:
            name = node.getname() if kind == "function" else kind
            return name, *[self._shape(operand, variables, data) for operand in node.args]
        variable = self._variable_of.get(id(node))
        if variable is not None:
            if variable not in variables:
                variables.append(variable)
            return "variable", variables.index(variable)
        if id(node) in self._parameter_of:
            data.append(self._parameter_of[id(node)])
        else:
            data.append(len(self._parameter_of) + len(self.constants))
            self.constants.append(float(node))
        return "data", len(data) - 1
