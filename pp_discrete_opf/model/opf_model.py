"""A Pyomo model together with the role that each of its constraints plays."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, Literal

import pyomo.environ as pyo

Expression = Any


@dataclass(frozen=True)
class Equation:
    """`body == 0`, and the variable that it settles once the controls are given."""

    constraint: Any
    body: Expression
    settles: Any
    # A definition or a source's balance is `... - settles`, and so needs no iteration.
    kind: Literal["definition", "source", "network"]


@dataclass(frozen=True)
class Inequality:
    """`body <= upper`. A `helper` enters as `- helper` and is as low as its rows allow."""

    constraint: Any
    body: Expression
    upper: float
    helper: Any = None
    flow_limit: int | None = None  # the entry in FlowLimits, if body is a squared loading


@dataclass
class OpfModel:
    pyomo: pyo.ConcreteModel
    equations: list[Equation] = field(default_factory=list)
    inequalities: list[Inequality] = field(default_factory=list)
    elastic: bool = False
    penalties: list[Expression] = field(default_factory=list)

    def define(self, variable: Any, value: Expression) -> None:
        body = value - variable
        constraint = self.pyomo.definition.add(body == 0)
        self.equations.append(Equation(constraint, body, variable, "definition"))

    def limit(
        self,
        family: Any,
        body: Expression,
        upper: float,
        weight: float = 1.0,
        flow_limit: int | None = None,
    ) -> None:
        """Add `body <= upper`, which an elastic model may exceed at `weight` per unit."""
        excess = None
        if self.elastic:
            excess = self.pyomo.excess.add()
            self.penalties.append(weight * excess)
            body = body - excess
        constraint = family.add((None, body, upper))
        self.inequalities.append(Inequality(constraint, body, upper, excess, flow_limit))

    def highest_of(self, *pieces: Expression) -> Any:
        """A variable that minimising presses down onto the highest of the pieces."""
        top = self.pyomo.highest.add()
        for piece in pieces:
            body = piece - top
            constraint = self.pyomo.above_piece.add((None, body, 0.0))
            self.inequalities.append(Inequality(constraint, body, 0.0, top))
        return top

    def settings(self, stepwise_units: list[int]) -> list[Any]:
        """Each device's setting variable: P in per unit, or a position."""
        return [*(self.pyomo.p[unit] for unit in stepwise_units), *self.pyomo.position.values()]
