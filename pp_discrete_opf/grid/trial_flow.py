"""`runpp` for candidates: on a recycled conversion, and without result tables."""

from __future__ import annotations

from typing import Any

import numpy as np
from pandapower.auxiliary import _add_dcline_gens
from pandapower.pypower import idx_brch, idx_bus, idx_gen
from scipy.interpolate import CubicSpline

from pp_discrete_opf.arrays import Complexes, Floats
from pp_discrete_opf.grid.power_flow import PowerFlow, set_start, voltages_of
from pp_discrete_opf.grid.problem import Problem, State

_ELECTRICAL_COLUMNS = [
    *(idx_brch.BR_R, idx_brch.BR_X, idx_brch.BR_G, idx_brch.BR_B),
    *(idx_brch.BR_G_ASYM, idx_brch.BR_B_ASYM, idx_brch.TAP, idx_brch.SHIFT),
]
_NOTHING_FROM_THE_TABLES = {"bus_pq": False, "gen": False, "trafo": False}


class TrialFlow:
    """Writes states into pandapower's matrices, since tables cannot hold a relaxed tap table."""

    def __init__(self, flow: PowerFlow, problem: Problem) -> None:
        self._flow, self._problem = flow, problem
        self._has_unknowns = flow.can_recycle()
        self._net = flow.detached()
        # Q limits are constraints here: a gen past its limit must score badly, not give way.
        self._net._options.update(only_v_results=True, enforce_q_lims=False)
        if len(self._net.dcline):
            # A recycled run looks up the helper gens that a full run adds and removes again.
            self._net["gen"] = self._net.gen.copy()
            with flow.quiet():
                _add_dcline_gens(self._net)
        ppc = self._net._ppc
        self._branch_rows = np.flatnonzero(ppc["internal"]["branch_is"])
        self._gen_nodes = ppc["gen"][:, idx_gen.GEN_BUS].astype(int)
        self._is_source = np.array([unit.vm_pu is not None for unit in problem.units])
        self._sign = np.array([1.0 if unit.feeds_in else -1.0 for unit in problem.units])
        held = problem.unit_nodes[self._is_source]
        ppc["bus"][held[~problem.network.is_reference[held]], idx_bus.BUS_TYPE] = idx_bus.PV
        self._positions = np.full(len(problem.regulators), np.nan)

    def voltages(self, state: State) -> Complexes | None:
        """The node voltages at the state's setpoints, or None if the power flow diverges."""
        if not self._has_unknowns:
            return state.voltage_pu
        if not np.array_equal(state.positions, self._positions):
            self._set_positions(state.positions)
        self._set_powers(state)
        self._flow.runs += 1
        if not self._flow.converges(self._net, recycle=_NOTHING_FROM_THE_TABLES):
            return None
        return voltages_of(self._net._ppc["bus"][: len(state.voltage_pu)])

    def _set_powers(self, state: State) -> None:
        ppc, problem = self._net._ppc, self._problem
        bus, gen = ppc["bus"][: len(state.voltage_pu)], ppc["gen"]
        fed_mva = self._sign * (state.p_mw + 1j * state.q_mvar)
        demand_mva = problem.fixed_demand_mva.copy()
        np.subtract.at(demand_mva, problem.unit_nodes[~self._is_source], fed_mva[~self._is_source])
        bus[:, idx_bus.PD], bus[:, idx_bus.QD] = demand_mva.real, demand_mva.imag
        set_start(bus, state.voltage_pu)
        # Only a node's total matters, so its gens share that evenly.
        generation_mw = np.bincount(problem.unit_nodes, fed_mva.real * self._is_source, len(bus))
        nodes = self._gen_nodes
        gen[:, idx_gen.PG] = generation_mw[nodes] / np.bincount(nodes)[nodes]
        gen[:, idx_gen.QG] = 0.0
        gen[:, idx_gen.VG] = abs(state.voltage_pu[nodes])
        ppc["internal"]["Sbus"] = (generation_mw - demand_mva) / ppc["baseMVA"]

    def _set_positions(self, positions: Floats) -> None:
        ppc, network = self._net._ppc, self._problem.network
        shunt_pu = network.shunt_pu.copy()
        for regulator, position in zip(self._problem.regulators, positions, strict=True):
            for branch, samples in regulator.branch_matrix_rows.items():
                values = _between(regulator.knots, samples[:, _ELECTRICAL_COLUMNS], position)
                ppc["branch"][self._branch_rows[branch], _ELECTRICAL_COLUMNS] = values
            for node, added_pu in regulator.added_shunt_pu.items():
                shunt_pu[node] += _between(regulator.knots, added_pu, position)
        bus = ppc["bus"][: len(shunt_pu)]
        bus[:, idx_bus.GS] = shunt_pu.real * network.base_mva
        bus[:, idx_bus.BS] = shunt_pu.imag * network.base_mva
        ppc["internal"]["Ybus"] = np.array([])  # makes runpp build it anew
        self._positions = positions.copy()


def _between(knots: tuple[float, ...], samples: Any, position: float) -> Any:
    if position in knots:
        return samples[knots.index(position)]
    return CubicSpline(knots, samples)(position)
