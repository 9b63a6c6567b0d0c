"""A net with its existing units fixed, and its snapshots as cases for a new plant."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Sequence
from dataclasses import replace

import pandas as pd
from pandapower import pandapowerNet

from pp_discrete_opf.arrays import Ints
from pp_discrete_opf.errors import InputError, NumericalError
from pp_discrete_opf.grid.case import saturable_nodes
from pp_discrete_opf.grid.checks import LOAD_SHARE_COLUMNS
from pp_discrete_opf.options import Options
from pp_discrete_opf.plausibility.elements import warn_of_elements
from pp_discrete_opf.powerflow.readings import Reading
from pp_discrete_opf.powerflow.runpp import private_copy
from pp_discrete_opf.scenario.scenario import Scenario
from pp_discrete_opf.studies.hosting import tap_control
from pp_discrete_opf.studies.hosting.flows import CaseFlows, Injections
from pp_discrete_opf.studies.hosting.request import Plant
from pp_discrete_opf.studies.snapshot import AS_IT_IS, Study
from pp_discrete_opf.studies.timeseries.worker import Job
from pp_discrete_opf.tables.rows import read_rows
from pp_discrete_opf.tables.schema import SHUNT, TRAFO


def with_idle(net: pandapowerNet, table: str, buses: Sequence[int]) -> pandapowerNet:
    """With a new last sgen or load at each bus. `create_sgens` fails on a user's own flags."""
    first = int(net[table].index.max()) + 1 if len(net[table]) else 0
    zeros = ("p_mw", "q_mvar", *(LOAD_SHARE_COLUMNS if table == "load" else ()))
    cells: dict[str, object] = dict.fromkeys(net[table].select_dtypes(["bool", "boolean"]), False)
    cells |= dict.fromkeys(zeros, 0.0) | {"bus": buses, "scaling": 1.0, "in_service": True}
    other = copy.copy(net)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # of blank columns
        other[table] = pd.concat(
            [net[table], pd.DataFrame(cells, range(first, first + len(buses)))]
        )
    return other


class HostingStudy(Study):
    """Only taps and shunts move: by their controller if that is followed, and else at will."""

    def __init__(self, net: pandapowerNet, options: Options, plant: Plant) -> None:
        self.net, self.plant = copy.copy(net), plant
        for table in ("sgen", "load", "storage"):
            self.net[table] = net[table].assign(controllable=False)
        self.controllers = tap_control.tap_controllers(net)[: None if options.run_control else 0]
        rows = {
            (row.element_table, row.element): row
            for row in read_rows(net)
            if row.schema in (TRAFO, SHUNT)
        }
        controlled = tap_control.controlled_rows(self.controllers)
        for (table, element), row in controlled.items():
            if element not in net[table].index:
                raise InputError(f"{row.where()}: there is no {table} {element}. Drop the row.")
        warn_of_elements(
            net,
            [key for key in controlled if key in rows],
            "follows its tap controller, so its row in net.discrete_trafo has no effect. To have "
            "the tap chosen, set the controller out of service.",
        )
        rows |= controlled
        super().__init__(self.net, replace(options, objective="curtailment"), rows=[*rows.values()])

    def job(self) -> Job:
        """From which a worker makes the same study."""
        net = private_copy(self.net)
        net["controller"] = self.net.controller.loc[
            [*net.controller.index, *self.controllers.index]
        ]
        return Job(net, self.options, ())


def no_power_flow(study: HostingStudy, when: str) -> InputError:
    hunting = ", or a tap controller never comes to rest," * (not study.controllers.empty)
    return InputError(
        f"The power flow has no solution{when}{hunting} even without a new plant, so there is no "
        "capacity to find. pandapower's diagnostic helps to find the cause."
    )


class HostingGrid:
    """One time step of a study.

    Attributes:
        cases: The intact grid, and then each outage that leaves a slack.
        choices: Per regulator, the positions that the operator may give it.
    """

    def __init__(self, study: HostingStudy, step: Scenario = AS_IT_IS, when: str = "") -> None:
        snapshot = study.read(step)
        if snapshot.before is None:
            raise no_power_flow(study, when)
        problem, state = snapshot.problem.with_present_curves(), snapshot.before.state
        self.study, self.snapshot = study, replace(snapshot, problem=problem)
        self.net, self.problem = snapshot.runpp.net, problem
        self.base_mva = problem.network.base_mva
        self.choices = [
            of.present if isinstance(of.rows[0], tap_control.ControlledRow) else of.positions
            for of in problem.regulators
        ]
        rules = list(tap_control.tap_rules(self.net, study.controllers, problem.regulators))
        # No voltage setpoint is chosen here, so each source saturates as in runpp.
        saturable = saturable_nodes(problem.units, problem.intact.sources)
        intact = replace(problem.intact, saturable=saturable)
        self.cases = [CaseFlows(problem, intact, state, study.plant, rules, None)]
        self._blackouts: list[Reading] = []
        if snapshot.outages:
            check = self.snapshot.outage_check
            for at, outage in enumerate(check.outages):
                if check.cut_off.has_slack[at]:
                    case = check.case(at, "nminus1")
                    self.cases.append(CaseFlows(problem, case, state, study.plant, rules, outage))
                else:
                    key = (outage.table, outage.element, outage.label)
                    self._blackouts.append(Reading.without_solution(*key))
        self.present = Injections(
            problem.bus_demand_mva[:, None], (state.p_mw + 1j * state.q_mvar)[:, None]
        )
        self.set_steps(self.present)
        for flows in (flows for flows in self.cases if not flows.has_solution[0]):
            if flows.outage is None:
                raise no_power_flow(study, when)
            # Such an outage limits nothing, so it must not be our solver's fault.
            failed = flows.outage.scenario().net(self.net)
            if tap_control.at_rest(snapshot.runpp, study.controllers, failed, {}) is not None:
                raise NumericalError(
                    f"After the outage of {flows.outage.label}, runpp finds a power flow but our "
                    "solver does not, so no capacity is safe. Leave it out of nminus1_cases."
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
