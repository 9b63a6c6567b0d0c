"""What one optimisation produced, before it is written anywhere."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

from pp_discrete_opf.grid.problem import Problem
from pp_discrete_opf.grid.setpoints import Setpoint
from pp_discrete_opf.methods.search import Search
from pp_discrete_opf.powerflow.readings import Reading
from pp_discrete_opf.powerflow.verification import Verified
from pp_discrete_opf.reduced.space import Point
from pp_discrete_opf.results.prices import Prices, prices_at
from pp_discrete_opf.results.switching import Switching
from pp_discrete_opf.security.assessment import Assessment
from pp_discrete_opf.security.confirmation import OutageConfirmation
from pp_discrete_opf.security.lost_supply import LostSupply

Status = Literal["solved", "time_limit", "incomplete", "best_effort"]


@dataclass(frozen=True)
class Security:
    after: Assessment
    lost_supply: LostSupply
    intact_objective: float  # the optimum without regard to outages
    confirmation: OutageConfirmation  # in the scenario that was solved
    unsecurable: frozenset[str] = frozenset()  # if any, no setpoints were sought for the others


@dataclass(frozen=True)
class Outcome:
    status: Status
    problem: Problem

    after: Verified
    objective: float
    search: Search | None = None  # None if nothing had to be done
    point: Point | None = None  # None unless the setpoints keep all limits
    message: str = ""
    security: Security | None = None
    least_curtailment_mw: float = math.nan  # without the operator's rules, if there are any
    switching: Switching | None = None  # None without rows in discrete_switch

    def reached_by(self, cells: Sequence[Setpoint]) -> Outcome:
        """With the cells that lead from the user's net to the scenario that was solved."""
        setpoints = {cell[:3]: cell for cell in (*self.after.setpoints, *cells)}
        return replace(self, after=replace(self.after, setpoints=list(setpoints.values())))

    @property
    def severity(self) -> float:
        return sum(reading.severity for reading in self.violations)

    @cached_property
    def rank(self) -> tuple[float, ...]:
        """What was minimised, in order of priority. The last is `minimised`."""
        units, p_mw = self.problem.units, self.after.state.p_mw
        goals = self.problem.objective.goals(units)
        return (*(goal.value(units, p_mw) for goal in goals), self.minimised)

    @property
    def minimised(self) -> float:
        """The objective with the units' weights."""
        return self.objective + self.problem.objective.surcharge(
            self.problem.units, self.after.state.p_mw
        )

    @property
    def has_outages(self) -> bool:
        return self.security is not None

    @cached_property
    def violations(self) -> list[Reading]:
        of_outages = [] if self.security is None else self.security.after.violations()
        if self.security is not None and (labels := self.security.unsecurable):
            of_outages = [one for one in of_outages if one.outage in labels] or of_outages
        return [*self.after.violations, *of_outages]

    @cached_property
    def prices(self) -> Prices | None:
        """With the steps fixed."""
        return None if self.point is None else prices_at(self.point, devices_are_free=False)

    @cached_property
    def relaxed_prices(self) -> Prices | None:
        relaxed = None if self.search is None else self.search.relaxed
        if relaxed is self.point and not self.problem.devices:
            return self.prices
        return None if relaxed is None else prices_at(relaxed, devices_are_free=True)
