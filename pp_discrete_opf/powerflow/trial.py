"""`runpp` for deflation's candidates: on a recycled conversion, and without result tables."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from pandapower import pandapowerNet
from pandapower.auxiliary import _add_dcline_gens
from pandapower.pypower import idx_brch, idx_bus, idx_gen

from pp_discrete_opf.arrays import Complexes, Floats
from pp_discrete_opf.grid.problem import Problem, State
from pp_discrete_opf.powerflow.runpp import Runpp, node_voltages, set_start

_ELECTRICAL_COLUMNS = [
    *(idx_brch.BR_R, idx_brch.BR_X, idx_brch.BR_G, idx_brch.BR_B),
    *(idx_brch.BR_G_ASYM, idx_brch.BR_B_ASYM, idx_brch.TAP, idx_brch.SHIFT),
]
_NOTHING_FROM_THE_TABLES = {"bus_pq": False, "gen": False, "trafo": False}


class TrialFlow:
    """Writes states into pandapower's matrices, since tables cannot hold a relaxed tap table."""

    def __init__(self, runpp: Runpp, problem: Problem) -> None:
        self._runpp, self._problem = runpp, problem
        units = problem.units[: len(problem.unit_nodes)]
        self._is_source = np.array([unit.vm_pu is not None for unit in units])
        self._sign = np.array([1.0 if unit.feeds_in else -1.0 for unit in units])
        self._positions = np.full(len(problem.intact.regulator_setpoints), np.nan)

    @cached_property
    def _net(self) -> pandapowerNet:
        net, problem = self._runpp.detached(), self._problem
        # Each source holds the voltage that it has in the state, where it may be at its Q limit.
        net._options.update(only_v_results=True, enforce_q_lims=False)
        if len(net.dcline):
            # A recycled run looks up the gens that a full run adds for them and removes again.
            net["gen"] = net.gen.copy()
            with self._runpp.quiet():
                _add_dcline_gens(net)
        held = problem.unit_nodes[self._is_source]
        net._ppc["bus"][held[~problem.network.is_reference[held]], idx_bus.BUS_TYPE] = idx_bus.PV
        return net

    def voltages(self, state: State) -> Complexes | None:
        """The node voltages at the state's setpoints, or None if the power flow diverges."""
        if "Sbus" not in self._net._ppc["internal"]:
            return state.voltage_pu  # every node is a slack's
        if not np.array_equal(state.positions, self._positions):
            self._set_positions(state.positions)
        self._set_powers(state)
        converged = self._runpp.converges(self._net, recycle=_NOTHING_FROM_THE_TABLES)
        return node_voltages(self._net) if converged else None

    def _set_powers(self, state: State) -> None:
        ppc, problem = self._net._ppc, self._problem
        bus, gen = ppc["bus"][: len(state.voltage_pu)], ppc["gen"]
        fed_mva = self._sign * (state.p_mw + 1j * state.q_mvar)
        demand_mva = problem.network.node_sums(problem.bus_demand_mva)
        np.subtract.at(demand_mva, problem.unit_nodes[~self._is_source], fed_mva[~self._is_source])
        bus[:, idx_bus.PD], bus[:, idx_bus.QD] = demand_mva.real, demand_mva.imag
        set_start(bus, state.voltage_pu)
        # Only a node's total matters, so its gens share that evenly.
        generation_mw = np.bincount(problem.unit_nodes, fed_mva.real * self._is_source, len(bus))
        nodes = gen[:, idx_gen.GEN_BUS].astype(int)
        gen[:, idx_gen.PG] = generation_mw[nodes] / np.bincount(nodes)[nodes]
        gen[:, idx_gen.QG] = 0.0
        gen[:, idx_gen.VG] = abs(state.voltage_pu[nodes])
        ppc["internal"]["Sbus"] = (generation_mw - demand_mva) / ppc["baseMVA"]

    def _set_positions(self, positions: Floats) -> None:
        ppc, network = self._net._ppc, self._problem.network
        rows, shunt_pu = np.flatnonzero(ppc["internal"]["branch_is"]), network.shunt_pu.copy()
        for regulator, position in zip(self._problem.regulators, positions, strict=False):
            for winding, branch in regulator.branches(network):
                spline = regulator.spline(regulator.matrix_rows[winding][:, _ELECTRICAL_COLUMNS])
                ppc["branch"][rows[branch], _ELECTRICAL_COLUMNS] = spline(position)
            for node, _ in regulator.shunts(network):
                shunt_pu[node] += regulator.admittance_spline(position)[0]
        bus = ppc["bus"][: len(shunt_pu)]
        bus[:, idx_bus.GS] = shunt_pu.real * network.base_mva
        bus[:, idx_bus.BS] = shunt_pu.imag * network.base_mva
        ppc["internal"]["Ybus"] = np.array([])  # makes runpp build it anew
        self._positions = positions.copy()
