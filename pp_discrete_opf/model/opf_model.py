"""A Pyomo model together with the role that each of its constraints plays."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import pyomo.environ as pyo

Expression = Any
Flows = dict[int, list[list[Any]]]  # per branch, the terms of: from P, from Q, to P, to Q


@dataclass(frozen=True)
class Equation:
    """`body == 0`. In a definition the body is `value - defines`."""

    constraint: Any
    body: Expression
    defines: Any = None
    value: Expression = None


@dataclass(frozen=True)
class Inequality:
    """`body <= upper`. An epigraph variable enters with a minus, and is as low as it may be."""

    constraint: Any
    body: Expression
    upper: float
    epigraph: Any = None
    is_lazy: bool = False  # a squared loading, which the solver gets only once it is high


@dataclass
class OpfModel:
    pyomo: pyo.ConcreteModel
    blocks: list[Any] = field(default_factory=list)  # per case
    equations: list[Equation] = field(default_factory=list)
    inequalities: list[Inequality] = field(default_factory=list)
    penalties: list[Expression] = field(default_factory=list)
    flows: Flows = field(default_factory=dict)  # of the intact grid

    def define(self, variable: Any, value: Expression) -> None:
        body = value - variable
        self.equations.append(Equation(self.pyomo.definition.add(body == 0), body, variable, value))

    def limit(
        self,
        family: Any,
        body: Expression,
        upper: float,
        elastic_weight: float,
        is_lazy: bool = False,
    ) -> None:
        """Add `body <= upper`, which may be exceeded at `elastic_weight` if that is above 0."""
        excess = None
        if elastic_weight:
            excess = self.pyomo.excess.add()
            self.penalties.append(elastic_weight * excess)
            body = body - excess
        constraint = family.add((None, body, upper))
        self.inequalities.append(Inequality(constraint, body, upper, excess, is_lazy))

    def highest_of(self, *pieces: Expression) -> Any:
        """An epigraph variable, which minimising brings down to the highest of the pieces."""
        top = self.pyomo.highest.add()
        for piece in pieces:
            body = piece - top
            constraint = self.pyomo.above_piece.add((None, body, 0.0))
            self.inequalities.append(Inequality(constraint, body, 0.0, top))
        return top

    def settings(self, stepwise_units: list[int]) -> list[Any]:
        """Each device's setting variable: P in per unit, or a position."""
        return [*(self.pyomo.p[unit] for unit in stepwise_units), *self.pyomo.position.values()]
