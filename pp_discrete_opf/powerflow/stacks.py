"""The power flows of many scenarios at the same setpoints, in stacks of the batched solver."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pp_discrete_opf.arrays import Bools, Floats, Ints
from pp_discrete_opf.grid import limits
from pp_discrete_opf.grid.problem import ELASTIC_VOLTAGE_WEIGHT, Problem, State
from pp_discrete_opf.powerflow import newton
from pp_discrete_opf.powerflow.circuit import Circuit
from pp_discrete_opf.scenario.cases import Cases
from pp_discrete_opf.scenario.scenario import Scenario
from pp_discrete_opf.scenario.wiring import Wiring

# Topologies differ more than outages, and the slowest of a stack sets the number of steps for all.
_NODES_PER_STACK = 4000
_ERROR_PU = 1e-8  # a thousandth of the tolerance of voltages
# Distribution grids stay within this of their angles at no load, and converge sooner from those.
_FLAT_RAD = 0.25


class Flows(NamedTuple):
    """A row per scenario. What is not supplied has NaN."""

    converged: Bools
    joins_setpoints: Bools  # it fuses sources of unlike voltage or angle, which runpp refuses
    nodes: Ints  # per point

    vm_pu: Floats  # per point
    is_held: Bools  # per point: at the setpoint of a source that is not controllable
    currents_pu: Floats  # per branch end, scaled up to all its parallel circuits
    end_vm_pu: Floats
    losses_pu: Floats
    unit_vm_pu: Floats  # per unit
    p_pu: Floats
    q_pu: Floats
    imbalance_pu: Floats  # one column with a distributed slack, else none

    def loadings(self, flow_limits: limits.FlowLimits) -> Floats:
        """Per limited branch end, as a share of its limit."""
        ends = 2 * flow_limits.branch + flow_limits.at_to_end
        flows_pu = self.currents_pu[:, ends] * np.where(
            flow_limits.on_current, 1.0, self.end_vm_pu[:, ends]
        )
        return flows_pu / flow_limits.limit_pu

    def overloads(self, cases: Cases) -> Floats:
        """Per limited branch end; 0 within the tolerance."""
        flow_limits = cases.by_point.flow_limits
        excess = self.loadings(flow_limits) - 1
        return np.where(
            excess > limits.LOADING_TOLERANCE_PERCENT / flow_limits.limit_percent, excess, 0.0
        )

    def voltage_excess_pu(self, cases: Cases) -> Floats:
        """Per node, beyond the band of any of its buses and sources; 0 within the tolerance."""
        band, sources = cases.by_point.voltage_limits, list(cases.problem.sources)
        excess_pu = np.maximum(self.vm_pu[:, :-1] - band.max_pu, band.min_pu - self.vm_pu[:, :-1])
        for at in sources:
            (low, high), point = cases.problem.units[at].vm_limits_pu, cases.by_point.unit_nodes[at]
            of_source = np.maximum(self.unit_vm_pu[:, at] - high, low - self.unit_vm_pu[:, at])
            excess_pu[:, point] = np.fmax(excess_pu[:, point], of_source)
        rows, points = np.nonzero((excess_pu > limits.VOLTAGE_TOLERANCE_PU) & ~self.is_held[:, :-1])
        by_node = np.zeros(excess_pu.shape)
        np.maximum.at(by_node, (rows, self.nodes[rows, points]), excess_pu[rows, points])
        return by_node

    def violation(self, cases: Cases) -> Floats:
        """The sum that the elastic problem makes least."""
        voltages = ELASTIC_VOLTAGE_WEIGHT * self.voltage_excess_pu(cases).sum(axis=1)
        return np.where(self.converged, voltages + self.overloads(cases).sum(axis=1), np.inf)


def solve_flows(
    cases: Cases, scenarios: Sequence[Scenario], problem: Problem, state: State
) -> Flows:
    """`state` has its voltages by point, and each scenario a slack."""
    size = max(1, _NODES_PER_STACK // cases.problem.network.node_count)
    stacks = (
        Stack(cases, scenarios[first : first + size]) for first in range(0, len(scenarios), size)
    )
    return _joined([stack.solve(problem, state) for stack in stacks])


def switched_flows(
    cases: Cases, scenarios: Sequence[Scenario], problem: Problem, state: State
) -> Flows:
    """As `solve_flows`, for topologies other than the state's."""
    first, second = starts(cases.wiring, state)
    flows = solve_flows(cases, scenarios, problem, first)
    if failed := np.flatnonzero(~flows.converged).tolist():
        again = solve_flows(cases, [scenarios[at] for at in failed], problem, second)
        for column, of_failed in zip(flows, again, strict=True):
            column[failed] = of_failed
    return flows


def starts(wiring: Wiring, state: State) -> tuple[State, State]:
    """For another topology at these setpoints, the likelier to converge first.

    From a neighbour's voltages, Newton's method often diverges where a closing joins unequal ones.
    """
    flat = replace(state, voltage_pu=wiring.flat_voltages_pu)
    turns_rad = abs(np.angle(state.voltage_pu / flat.voltage_pu))
    return (flat, state) if turns_rad.max() < _FLAT_RAD else (state, flat)


def _joined(parts: Sequence[Flows]) -> Flows:
    return Flows(*map(np.concatenate, zip(*parts, strict=True)))


class Stack:
    """Some scenarios as one circuit, which serves for any setpoints and demand."""

    def __init__(self, cases: Cases, scenarios: Sequence[Scenario]) -> None:
        self._cases, self._scenarios, layouts = cases, scenarios, cases.wiring.layouts(scenarios)
        rows = zip(scenarios, layouts.is_live, layouts.nodes, strict=True)
        circuit = self._circuit = Circuit(
            cases.problem, [cases.for_power_flow(*row) for row in rows]
        )
        self._nodes = layouts.nodes
        # The circuit's nodes by scenario and point.
        self._places = np.where(
            layouts.nodes >= 0, layouts.nodes + circuit.first_nodes[:-1, None], -1
        )
        shares = np.where(layouts.is_live[:, : cases.wiring.branch_count], 1.0, np.nan)
        for row, network in zip(shares, circuit.networks, strict=True):
            row[list(network.circuit_shares)] *= list(network.circuit_shares.values())
        self._circuit_shares = np.repeat(shares, 2, axis=1)

    def solve(self, problem: Problem, state: State) -> Flows:
        """`state` has its voltages by point."""
        circuit, sources = self._circuit, np.array(problem.sources[::-1])
        voltage_pu = np.empty(circuit.node_count + 1, complex)
        voltage_pu[self._places[:, ::-1]] = state.voltage_pu[::-1]
        # A source's voltage is a setpoint, and not only a start.
        held_pu = state.voltage_pu[self._cases.by_point.unit_nodes[sources]]
        voltage_pu[circuit.unit_nodes[:, sources]] = (
            state.vm_set_pu[sources] * held_pu / abs(held_pu)
        )
        start = circuit.point(replace(state, voltage_pu=np.ones(1, complex)))
        start[: 2 * circuit.node_count] = np.r_[abs(voltage_pu[:-1]), np.angle(voltage_pu[:-1])]
        z, converged = newton.solve(
            circuit, start[:, None], circuit.demand_pu(problem.bus_demand_mva), error_pu=_ERROR_PU
        )
        return self._flows(problem, state, z, converged[:, 0])

    def _joins_setpoints(self, problem: Problem, state: State) -> Bools:
        sources = list(problem.sources)
        ext_grids = [at for at in sources if problem.units[at].table == "ext_grid"]
        points = self._cases.by_point.unit_nodes[ext_grids]
        angles_rad = np.where(
            np.isin(problem.unit_nodes[ext_grids], problem.free_angles),
            np.angle(state.voltage_pu[points]),
            self._cases.wiring.network.reference_angle_rad[points],
        )
        joins = np.zeros(len(self._scenarios), bool)
        for units, setpoints in ((sources, state.vm_set_pu[sources]), (ext_grids, angles_rad)):
            nodes = self._circuit.unit_nodes[:, units]
            by_node = np.empty(self._circuit.node_count + 1)
            by_node[nodes] = setpoints
            joins |= (~np.isclose(by_node[nodes], setpoints) & (nodes >= 0)).any(axis=1)
        return joins

    def _flows(self, problem: Problem, state: State, z: Floats, converged: Bools) -> Flows:
        circuit, count, whole = self._circuit, len(converged), self._cases.wiring.network
        currents, z = circuit.end_currents(z).reshape(count, -1), z[:, 0]
        end_voltages = circuit.voltages(z)[circuit.near].reshape(count, -1)
        is_lossy = np.ones(len(whole.is_on) + 1, bool)
        is_lossy[whole.branches_of.get("xward", -1)] = False  # its inner branch is part of a load
        vm_pu = np.append(z[: circuit.node_count], np.nan)
        fixed = [at for at in problem.sources if not problem.units[at].controllable]
        nodes, is_held = circuit.unit_nodes[:, fixed], np.zeros(len(vm_pu), bool)
        is_held[nodes[abs(vm_pu[nodes] - state.vm_set_pu[fixed]) < limits.HELD_PU]] = True
        return Flows(
            converged=converged,
            joins_setpoints=self._joins_setpoints(problem, state),
            nodes=self._nodes,
            vm_pu=vm_pu[self._places],
            is_held=is_held[self._places],
            currents_pu=abs(currents) / self._circuit_shares,
            end_vm_pu=abs(end_voltages),
            losses_pu=(end_voltages * currents.conj()).real @ np.repeat(is_lossy[:-1], 2),
            unit_vm_pu=vm_pu[circuit.unit_nodes],
            p_pu=z[circuit.p],
            q_pu=z[circuit.q],
            imbalance_pu=z[circuit.imbalances].reshape(count, -1),
        )
