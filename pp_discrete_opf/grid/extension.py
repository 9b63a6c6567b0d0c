"""The user's own constraints and cost, in a form that both models and `runpp`'s values can fill."""

from __future__ import annotations

import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, Literal, NamedTuple

import numpy as np

TABLE = "constraint"  # what stands for them where results name a table
# Where limits must give way, the user's do so before the grid's.
ELASTIC_CONSTRAINT_WEIGHT = 0.02
_OPERATORS = {
    "sum": operator.add,
    "prod": operator.mul,
    "div": operator.truediv,
    "pow": operator.pow,
}
FUNCTIONS = ("sqrt", "exp", "log", "log10", "sin", "cos", "tan", "tanh")
OPERATIONS = (*_OPERATORS, "neg", "abs", *FUNCTIONS)


class Symbol(NamedTuple):
    """A variable of the intact grid in per unit, by its unit, node or regulator."""

    kind: Literal["p", "q", "vm", "va", "position", "imbalance", "variable"]
    number: int = 0


class Selector(NamedTuple):
    """By the level's value, since goals and outages renumber devices and levels."""

    table: str
    element: int
    level: float


# The first of `Extension.variable_bounds`. It stands for a level that is no longer on offer.
ZERO = Symbol("variable", 0)


@dataclass(frozen=True)
class Formula:
    """`tree` is a float, the place of a symbol as an int, or an operation and its operands."""

    tree: Any
    symbols: tuple[Symbol | Selector, ...]

    def __call__(self, values: Sequence[Any], library: Any = np) -> Any:
        """With a value for each symbol: numbers, arrays, or variables if `library` is Pyomo."""
        with np.errstate(all="ignore"):
            return _evaluate(self.tree, values, library)


def _evaluate(tree: Any, values: Sequence[Any], library: Any) -> Any:
    if not isinstance(tree, tuple):
        return values[tree] if isinstance(tree, int) else tree
    operation, operands = tree[0], [_evaluate(branch, values, library) for branch in tree[1:]]
    if operation in _OPERATORS:
        return reduce(_OPERATORS[operation], operands)
    return getattr(library if operation in FUNCTIONS else operator, operation)(*operands)


@dataclass(frozen=True)
class Constraint:
    name: str
    formula: Formula
    lower: float
    upper: float
    tolerance: float
    scale: float  # the formula's value that the solvers see as 1

    def sides(self) -> Iterator[tuple[float, float]]:
        """The sign and the bound of each inequality sign·formula <= sign·bound."""
        for sign, bound in ((1.0, self.upper), (-1.0, self.lower)):
            if np.isfinite(bound):
                yield sign, bound


@dataclass(frozen=True)
class Extension:
    constraints: tuple[Constraint, ...] = ()
    cost: Formula | None = None
    variable_bounds: tuple[tuple[float, float], ...] = ()  # of ZERO, then of the user's variables
    variable_starts: tuple[float, ...] = ()

    @property
    def symbols(self) -> set[Symbol | Selector]:
        formulas = [constraint.formula for constraint in self.constraints]
        return {
            symbol for formula in (*formulas, self.cost) if formula for symbol in formula.symbols
        }

    @property
    def needs_a_solve(self) -> bool:
        """Whether the present setpoints may not be the best, even if they keep all limits."""
        return self.cost is not None or len(self.variable_bounds) > 1
