"""`runpp` on the net with the new plants, intact and after the outage that binds."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from pandapower import pandapowerNet

from pp_discrete_opf.arrays import Complexes, Floats
from pp_discrete_opf.grid import limits
from pp_discrete_opf.grid.columns import Cells, numbers
from pp_discrete_opf.grid.setpoints import Setpoint
from pp_discrete_opf.powerflow.readings import Reading, loading_percent
from pp_discrete_opf.powerflow.runpp import private_copy, start_at
from pp_discrete_opf.scenario.scenario import Scenario, Values
from pp_discrete_opf.studies.hosting.flows import NO_SOLUTION, CaseFlows, Solved, Trials
from pp_discrete_opf.studies.hosting.grid import HostingGrid, with_idle
from pp_discrete_opf.studies.hosting.limits import NO_LIMIT, NO_POWER_FLOW, named_as_in
from pp_discrete_opf.studies.hosting.search import UNLIMITED, Headroom
from pp_discrete_opf.studies.hosting.tap_control import ControlledRow, at_rest

UNCONFIRMED = "unconfirmed"
_SAME_VOLTAGE_PU = limits.VOLTAGE_TOLERANCE_PU / 10  # so that no limit hides in the difference
_NOISE = 0.1  # in tolerances: above the error of either solver

# Where the power flow ends, runpp gives up a little before our solver. All stay within 1 %.
_RETREATS = (1.0, 0.999, 0.995)


class Capacity(NamedTuple):
    p_mw: float  # infinite without a limit, and NaN if there is no number to give
    reading: Reading  # the limit that is met there
    setpoints: tuple[Setpoint, ...] = ()  # of the taps and shunts
    step: int | None = None  # with profiles, the place of the one that binds

    @classmethod
    def without_number(cls, limit: str, p_mw: float = np.nan) -> Capacity:
        reading = Reading("net", -1, limit, p_mw, np.nan)
        return cls(np.inf if limit == NO_LIMIT else np.nan, reading)


class Confirmation:
    """The plant is an sgen. As a load it takes power, which `runpp` cannot tell from a load."""

    def __init__(self, grid: HostingGrid, buses: list[int]) -> None:
        self._grid, net = grid, with_idle(private_copy(grid.net), "sgen", buses)
        sgens = net.sgen.index[-len(buses) :].tolist()
        self._sgen_of_row = dict(zip(grid.bus_rows(buses).tolist(), sgens, strict=True))
        self._runpp = grid.snapshot.runpp.on(net)
        if len(buses) > 1 and grid.study.controllers.empty:
            self._runpp.keep_conversion()

    def capacity(self, trials: Trials, found: Headroom, column: int) -> Capacity:
        grid, trial = self._grid, found.applied(trials, column)
        case, row = grid.cases[found.cases[column]], int(found.rows[column])
        if row == UNLIMITED:
            return Capacity.without_number(NO_LIMIT)
        if row == NO_SOLUTION and case.outage is None:
            return Capacity.without_number(NO_POWER_FLOW, found.p_mw[column])
        confirms_all = grid.snapshot.options.confirm_outages == "all"
        others = grid.cases if confirms_all else grid.cases[:1]
        others = [other for other in others if other is not case and other.has_solution[0]]
        for share in _RETREATS:
            p_mw = share * found.p_mw[[column]]
            solved = case.solve(trial, p_mw)
            if self._agrees(case, trial, p_mw, solved) and all(
                self._agrees(other, trial, p_mw, other.solve(trial, p_mw)) for other in others
            ):
                reading = named_as_in(grid.net, case.reading(solved, row, 0))
                intact = solved if case.outage is None else grid.cases[0].solve(trial, p_mw)
                positions = intact.z[intact.circuit.positions[0]]
                return Capacity(float(p_mw[0]), reading, tuple(self._setpoints(trial, positions)))
        return Capacity.without_number(UNCONFIRMED)

    def _setpoints(self, trial: Trials, positions: Floats | None) -> Iterator[Setpoint]:
        for at, regulator in enumerate(self._grid.problem.regulators):
            for row, before in zip(regulator.rows, regulator.present, strict=True):
                is_set = trial.positions is not None or isinstance(row, ControlledRow)
                position = float(positions[at, 0]) if is_set and positions is not None else before
                yield Setpoint(row.element_table, row.element, regulator.column, before, position)

    def _agrees(self, case: CaseFlows, trial: Trials, p_mw: Floats, solved: Solved) -> bool:
        """Whether our power flow keeps the limits, and `runpp` arrives at the same state."""
        if not solved.excess.max() <= _NOISE:
            return False
        net = self._scenario(case, trial, p_mw, solved).net(self._runpp.net)
        voltage_pu: Complexes = solved.circuit.voltages(solved.z)[:, 0]
        if self._runpp.recycles and case.outage is None and trial.positions is None:
            by_node_pu = voltage_pu[solved.circuit.nodes[0]]
            theirs_pu = self._runpp.on(net, only_powers_differ=True).voltages_alone(by_node_pu)
            if theirs_pu is not None and abs(theirs_pu - by_node_pu).max() < _SAME_VOLTAGE_PU:
                return True
        by_bus_pu = np.append(voltage_pu, 1.0)[case.bus_nodes]
        for start in (start_at(by_bus_pu), {}):
            settled = at_rest(self._runpp, self._grid.study.controllers, net, start)
            if settled is not None and self._has_results(settled, case, solved):
                return True
        return False

    def _scenario(self, case: CaseFlows, trial: Trials, p_mw: Floats, solved: Solved) -> Scenario:
        grid, circuit = self._grid, solved.circuit
        sgens = [self._sgen_of_row[row] for row in trial.bus_rows[:, 0].tolist()]
        fed_mva = trial.shares[:, 0] * p_mw * grid.study.plant.fed_mva_per_mw
        values = [
            Values("sgen", "p_mw", sgens, fed_mva.real),
            Values("sgen", "q_mvar", sgens, fed_mva.imag),
            *Scenario.at(self._setpoints(trial, trial.positions)).values,
        ]
        if len(circuit.controlled):
            controlled = [grid.problem.units[at].element for at in circuit.controlled.units]
            read = Cells(grid.net)
            scaling = [read("sgen", sgen, "scaling", 1.0) or np.inf for sgen in controlled]
            q_mvar = solved.z[circuit.controlled.q, 0] * circuit.base_mva / scaling
            values.append(Values("sgen", "q_mvar", controlled, q_mvar))
        return Scenario(case.outage.members if case.outage else (), values=values)

    def _has_results(self, net: pandapowerNet, case: CaseFlows, solved: Solved) -> bool:
        vm_pu = np.where(case.bus_nodes >= 0, solved.z[case.bus_nodes, 0], 0.0)
        if abs(numbers(net, "res_bus", "vm_pu", 0.0) - vm_pu).max() > _SAME_VOLTAGE_PU:
            return False
        flow_limit = self._grid.problem.flow_limit
        loadings = {
            (table, element): percent
            for table in limits.BRANCH_TABLES
            if len(net[table])
            for element, percent in zip(
                net[table].index, loading_percent(net, table, flow_limit), strict=True
            )
        }
        rows = case.rows.loading_rows
        theirs = np.array([loadings[case.rows.readings[row][:2]] for row in rows])
        excess = (
            solved.excess[rows, 0] + (theirs - solved.values[rows, 0]) * case.rows.scales[rows, 0]
        )
        return not (excess > _NOISE).any()
