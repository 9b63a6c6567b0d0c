"""One snapshot of a net as the cases in which a new plant must keep the limits."""

from __future__ import annotations

import contextlib
import copy
from dataclasses import replace

from pandapower import pandapowerNet

from pp_discrete_opf.arrays import Ints
from pp_discrete_opf.errors import InputError, NumericalError
from pp_discrete_opf.grid.case import saturable_nodes
from pp_discrete_opf.options import Options
from pp_discrete_opf.powerflow.readings import Reading
from pp_discrete_opf.scenario.wiring import Wiring
from pp_discrete_opf.security.outages import Outage, failing_buses, in_service
from pp_discrete_opf.security.states import GridState, StagedCases
from pp_discrete_opf.studies.hosting.flows import CaseFlows, Injections, without_solution
from pp_discrete_opf.studies.hosting.request import Plant
from pp_discrete_opf.studies.snapshot import Snapshot, Study
from pp_discrete_opf.tables.rows import read_rows
from pp_discrete_opf.tables.schema import SHUNT, TRAFO


def study_of(net: pandapowerNet, options: Options) -> Study:
    """With the existing units at their power, so that only taps and shunts move."""
    rows = [row for row in read_rows(net) if row.schema in (TRAFO, SHUNT)]
    fixed = copy.copy(net)
    for table in ("sgen", "load", "storage"):
        fixed[table] = net[table].assign(controllable=False)
    return Study(fixed, replace(options, objective="curtailment"), rows=rows)


def no_power_flow(when: str) -> InputError:
    return InputError(
        f"The power flow has no solution{when} even without a new plant, so there is no capacity "
        "to find. pandapower's diagnostic helps to find the cause."
    )


class HostingGrid:
    """`cases` are the intact grid, and then each outage that leaves a slack."""

    def __init__(self, snapshot: Snapshot, plant: Plant, when: str = "") -> None:
        if snapshot.before is None:
            raise no_power_flow(when)
        self.snapshot, self.plant, self.net = snapshot, plant, snapshot.runpp.net
        problem, state = snapshot.problem.with_present_curves(), snapshot.before.state
        self.problem, self.base_mva = problem, problem.network.base_mva
        # No voltage setpoint is chosen here, so each source saturates as in runpp.
        saturable = saturable_nodes(problem.units, problem.intact.sources)
        intact = replace(problem.intact, saturable=saturable)
        self.cases = [CaseFlows(problem, intact, state, plant, None)]
        self._blackouts: list[Reading] = []
        if outages := in_service(self.net, snapshot.outages or (), problem):
            wiring = Wiring(self.net, problem.network, (), failing_buses(outages))
            staged = StagedCases(wiring, problem)
            for outage in outages:
                if wiring.layouts([outage.scenario()]).has_slack[0]:
                    case = staged.case(GridState(outage, "nminus1"))[0]
                    self.cases.append(CaseFlows(problem, case, state, plant, outage))
                else:
                    self._blackouts.append(without_solution(outage))
        self.present = Injections(
            problem.bus_demand_mva[:, None], (state.p_mw + 1j * state.q_mvar)[:, None]
        )
        self.set_steps(self.present)
        if not self.cases[0].has_solution.all():
            raise no_power_flow(when)
        for flows in self.cases:
            if flows.outage and not flows.has_solution.all():
                self._confirm_divergence(flows.outage)

    def _confirm_divergence(self, outage: Outage) -> None:
        """Such an outage limits nothing, so it must not be our solver's fault."""
        with contextlib.suppress(InputError):  # as a distributed slack that has lost its weights
            if self.snapshot.runpp.run_on(outage.scenario().net(self.net), {}):
                raise NumericalError(
                    f"After the outage of {outage.label}, runpp finds a power flow but our solver "
                    "does not, so no capacity is safe. Leave it out of nminus1_cases."
                )

    def set_steps(self, injections: Injections) -> None:
        for case in self.cases:
            case.set_steps(injections)

    def violations_before(self) -> list[tuple[Reading, int]]:
        """Each with its worst step."""
        violations = [violation for case in self.cases for violation in case.violations_before()]
        return violations + [(reading, 0) for reading in self._blackouts]

    def bus_rows(self, buses: list[int]) -> Ints:
        return self.net.bus.index.get_indexer(buses)
