"""The states that setpoints must hold in, and their cases with the limits of each stage."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

from pp_discrete_opf.arrays import Ints
from pp_discrete_opf.grid.case import Case
from pp_discrete_opf.grid.problem import Problem
from pp_discrete_opf.grid.switches import PRESENT, Topology
from pp_discrete_opf.scenario.cases import Cases
from pp_discrete_opf.scenario.scenario import Scenario
from pp_discrete_opf.scenario.wiring import Wiring
from pp_discrete_opf.security.limits import Stage, with_limits
from pp_discrete_opf.security.outages import Outage


class GridState(NamedTuple):
    """Intact, or at one stage after an outage."""

    outage: Outage | None = None
    stage: Stage | None = None

    def scenario(self, topology: Topology = PRESENT) -> Scenario:
        return self.outage.scenario(topology) if self.outage else Scenario(topology=topology)


INTACT = GridState()


class StagedCases:
    def __init__(self, wiring: Wiring, problem: Problem) -> None:
        self.wiring, self.problem = wiring, problem
        self._cases: dict[Stage | None, Cases] = {}

    def at(self, stage: Stage | None) -> Cases:
        if stage not in self._cases:
            limits = None if stage is None else with_limits(self.wiring.net, stage)
            self._cases[stage] = Cases(self.wiring, self.problem, limits)
        return self._cases[stage]

    def case(
        self, state: GridState, topology: Topology = PRESENT, intact_nodes: Ints | None = None
    ) -> tuple[Case, Ints]:
        """And each point's node in it. By default the intact grid is the problem's."""
        cases = self.at(state.stage)
        if state.outage is None:
            return cases.case(state.scenario(topology))
        case, nodes = cases.case(
            state.scenario(topology), cases.present_nodes if intact_nodes is None else intact_nodes
        )
        return replace(
            case, label=state.outage.label, is_temporary=state.stage == "temporary"
        ), nodes
