"""The operator's rules as weights, since a schedule must trade one step against another."""

from __future__ import annotations

from dataclasses import dataclass, replace

from pp_discrete_opf.arrays import Floats
from pp_discrete_opf.grid.limits import POWER_TOLERANCE_MVA
from pp_discrete_opf.grid.objective import Goal, Objective
from pp_discrete_opf.grid.problem import Problem

# Enough to rank the goals, while the least of them stays above the solver's tolerances.
_MOST_PER_GOAL = 100.0
_MOST_IN_ALL = 1e4  # three goals at the full factor; more share this range


@dataclass(frozen=True)
class Weights:
    objective: Objective  # with each priority's factor in its units' weights
    shares: tuple[tuple[Goal, float], ...]  # with what the whole share would count, in MW
    share_factor: float
    highest: float

    @classmethod
    def of(cls, problem: Problem) -> Weights:
        objective, units = problem.objective, problem.units
        priorities = sorted({term.priority for term in objective.deviations})
        per_priority = 1 + objective.shares_equally
        above = max(len(priorities) * per_priority - 1, 0)
        base = min(_MOST_PER_GOAL, _MOST_IN_ALL ** (1 / max(above, 1)))
        factors = {priority: base ** (at * per_priority) for at, priority in enumerate(priorities)}
        deviations = tuple(
            replace(term, weight=term.weight * factors[term.priority])
            for term in objective.deviations
        )
        shares = tuple(
            (goal, base * sum(factors[d.priority] * units[d.unit].p_mw for d in goal.deviations))
            for goal in objective.goals(units)
            if goal.is_share
        )
        highest = base**above * max((term.weight for term in objective.deviations), default=1.0)
        return cls(replace(objective, deviations=deviations), shares, base * bool(shares), highest)

    def of_shares(self, problem: Problem, p_mw: Floats) -> float:
        return sum(weight * goal.value(problem.units, p_mw) for goal, weight in self.shares)

    def surcharge(self, problem: Problem, p_mw: Floats) -> float:
        """What the rules add to the reported objective."""
        return self.objective.surcharge(problem.units, p_mw) + self.of_shares(problem, p_mw)

    def marginal(self, problem: Problem, p_mw: Floats) -> float:
        """The weight of the dearest MW that is curtailed."""
        curtailed = (
            term.weight
            for term in self.objective.deviations
            if abs(p_mw[term.unit] - problem.units[term.unit].p_mw) > POWER_TOLERANCE_MVA
        )
        return max(curtailed, default=0.0) * (1 + self.share_factor)
