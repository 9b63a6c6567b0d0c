"""Every outage at one set of setpoints."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pp_discrete_opf.arrays import Floats
from pp_discrete_opf.grid.setpoints import Setpoint
from pp_discrete_opf.powerflow.readings import Reading, worst_first
from pp_discrete_opf.security.monitor import Measured, Monitor
from pp_discrete_opf.security.outages import Outage


@dataclass(frozen=True)
class ConfirmedAction:
    setpoints: list[Setpoint]  # in their order; `before` is the preventive value
    measured: Measured  # afterwards
    switches: int  # the number of operations


class Remainder(NamedTuple):
    """What stays cut off after re-supply."""

    unserved_mw: float
    in_the_way: Reading | str  # a limit, or a word such as "no_path"


@dataclass(frozen=True)
class Assessment:
    outages: Sequence[Outage]
    measured: Measured  # just after each outage
    lasting: Monitor
    temporary: Monitor | None  # None without curative devices
    controlled_q_mvar: Floats  # per outage and sgen that follows a controller
    actions: Mapping[int, ConfirmedAction] = field(default_factory=dict)
    by_runpp: frozenset[int] = frozenset()
    remainders: Sequence[Remainder] | None = None  # per outage; None without re-supply

    def stages(self, at: int) -> list[tuple[Monitor, Measured]]:
        """The limits that one outage must keep, each with the values that they hold for."""
        first = self.measured.row(at)
        last = (self.lasting, self.actions[at].measured if at in self.actions else first)
        if self.temporary is None and at not in self.actions:
            return [last]
        return [(self.temporary or self.lasting, first), last]

    @cached_property
    def worst_excess(self) -> Floats:
        """Per outage, before any action, in multiples of the tolerance."""
        monitors = filter(None, (self.lasting, self.temporary))
        return np.max([monitor.worst_excess(self.measured) for monitor in monitors], axis=0)

    def has_solution(self, at: int) -> bool:
        return all(measured.converged for _, measured in self.stages(at))

    def violations_of(self, at: int) -> list[Reading]:
        outage = self.outages[at]
        if self.worst_excess[at] <= 1 and at not in self.actions:
            return []
        if not self.has_solution(at):
            return [Reading.without_solution(outage.table, outage.element, outage.label)]
        by_limit = {
            (reading.table, reading.element, reading.limit): reading
            for monitor, measured in self.stages(at)
            for reading in monitor.violations(measured, outage.label)
        }
        return worst_first(by_limit.values())

    def violations(self) -> list[Reading]:
        return worst_first(
            reading for at in range(len(self.outages)) for reading in self.violations_of(at)
        )

    def tightest(self, at: int) -> Reading | None:
        """The worst violation, or else the limit with the least room."""
        readings: Sequence[Reading | None] = self.violations_of(at) or [
            monitor.tightest(measured) for monitor, measured in self.stages(at)
        ]
        return (
            next(iter(worst_first(filter(None, readings))), None) if self.has_solution(at) else None
        )
