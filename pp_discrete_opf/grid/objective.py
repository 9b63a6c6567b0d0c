"""The objective as plain terms."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

from pp_discrete_opf.arrays import Floats
from pp_discrete_opf.grid.units import Unit
from pp_discrete_opf.options import ObjectiveName

# The sum of squared voltage deviations that the solvers see as 1.
_TYPICAL_DEVIATION_PU2 = 0.01


@dataclass(frozen=True)
class Cost:
    """A polynomial, plus the highest of some lines, in one unit's P or Q (MW or Mvar)."""

    unit: int
    power: str  # "p" or "q"
    polynomial: tuple[float, ...] = (0.0, 0.0, 0.0)
    lines: tuple[tuple[float, float], ...] = ()  # slope and intercept


@dataclass(frozen=True)
class Deviation:
    """Prices per MW for moving one unit's P away from its present value."""

    unit: int
    up: float
    down: float
    weight: float = 1.0  # counts in the search, and not in the reported value
    priority: float = 0.0


@dataclass(frozen=True)
class Goal:
    """For the units of one priority: their largest curtailed share, or their weighted total."""

    deviations: tuple[Deviation, ...]
    is_share: bool

    def value(self, units: Sequence[Unit], p_mw: Floats) -> float:
        if self.is_share:
            return max(
                0.0, *(1 - p_mw[term.unit] / units[term.unit].p_mw for term in self.deviations)
            )
        return sum(
            term.weight * abs(p_mw[term.unit] - units[term.unit].p_mw) for term in self.deviations
        )


@dataclass(frozen=True)
class Cap:
    """Σ factor·(P - present P) <= most_mw, which keeps a goal that has been reached."""

    factors: tuple[tuple[int, float], ...]  # by unit
    most_mw: float


@dataclass(frozen=True)
class Objective:
    name: ObjectiveName
    costs: tuple[Cost, ...] = ()
    deviations: tuple[Deviation, ...] = ()
    voltage_targets_pu: tuple[float, ...] = ()  # per row of net.bus
    shares_equally: bool = False
    typical_weight: float = 1.0  # so that tolerances ignore the scale of the weights
    # While one goal of the operator's rules is pursued:
    caps: tuple[Cap, ...] = ()
    sharers: tuple[int, ...] = ()  # the units whose largest curtailed share is minimised
    prices_steps: bool = True

    @property
    def unit(self) -> str:
        if self.name == "voltage_deviation":
            return "pu²"
        return "MW" if self.name in ("curtailment", "losses") else "EUR"

    @property
    def prefers_present_state(self) -> bool:
        """Whether a state within its limits is optimal as it is."""
        return self.name in ("curtailment", "redispatch") and all(
            min(deviation.up, deviation.down) >= 0 for deviation in self.deviations
        )

    def surcharge(self, units: Sequence[Unit], p_mw: Floats) -> float:
        """What the weights add to the reported value."""
        return sum(
            (term.weight - 1) * abs(p_mw[term.unit] - units[term.unit].p_mw)
            for term in self.deviations
        )

    @property
    def has_rules(self) -> bool:
        priorities = {term.priority for term in self.deviations}
        is_weighted = any(term.weight != 1 for term in self.deviations)
        return self.shares_equally or len(priorities) > 1 or is_weighted

    def without_rules(self) -> Objective:
        deviations = tuple(Deviation(term.unit, term.up, term.down) for term in self.deviations)
        return Objective(self.name, self.costs, deviations)

    def goals(self, units: Sequence[Unit]) -> list[Goal]:
        """What the operator's rules make least, in their order, before the objective itself."""
        goals = []
        for priority in sorted({term.priority for term in self.deviations}, reverse=True):
            of_priority = tuple(
                replace(term, weight=term.weight / self.typical_weight)
                for term in self.deviations
                if term.priority == priority
            )
            sharing = tuple(
                term for term in of_priority if self.shares_equally and units[term.unit].can_share
            )
            if sharing:
                goals.append(Goal(sharing, is_share=True))
            goals.append(Goal(of_priority, is_share=False))
        return goals[:-1]

    def typical_price(self, base_mva: float) -> float:
        """What one MW is typically worth, so that tolerances and weights ignore the currency."""
        if self.name == "voltage_deviation":
            return _TYPICAL_DEVIATION_PU2 / base_mva
        prices = [max(abs(term.up), abs(term.down)) for term in self.deviations]
        for cost in self.costs:
            steepest = max((abs(slope) for slope, _ in cost.lines), default=0.0)
            prices.append(steepest + abs(cost.polynomial[1]) + abs(cost.polynomial[2]) * base_mva)
        prices = sorted(price for price in prices if price > 0)
        return self.typical_weight * prices[(len(prices) - 1) // 2] if prices else 1.0
