"""The AC equations of one or several grid states, stacked into one sparse system."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_matrix

from pp_discrete_opf.arrays import Bools, Complexes, Floats, Ints
from pp_discrete_opf.cache import Cache
from pp_discrete_opf.grid.case import Case
from pp_discrete_opf.grid.problem import Problem, State
from pp_discrete_opf.grid.regulators import Regulator
from pp_discrete_opf.powerflow.controlled import ControlledTerminals
from pp_discrete_opf.powerflow.pattern import Pattern
from pp_discrete_opf.powerflow.saturation import SaturableNodes

_MOST_VARIANTS = 8  # sets of saturated nodes, each with its own sparsity pattern: all sets of three


def circuit_of(problem: Problem) -> Circuit:
    """The stack of the problem's cases, built once for each set of topologies."""
    cases = [(case.network, case.saturable) for case in problem.cases]
    key = ("circuit", problem.sources, _auxiliary_count(problem), *cases)
    return problem.cache.get(key, lambda: Circuit(problem, problem.cases))


def _auxiliary_count(problem: Problem) -> int:
    return len(problem.extension.variable_bounds) + len(problem.selectors)


class Givens(NamedTuple):
    regulated: Complexes  # the admittances that follow a position
    consumed_pu: Complexes  # per node: demand less injections, at 1 pu
    by_sources_pu: Complexes  # per node: what the sources take, without their unknown part


class Circuit:
    """Each case is an island of the stack, and a point `z` holds the variables of all.

    Those are `vm` and `va` per node, then `p`, `q` and `position` per case and unit or
    regulator, in per unit. A batch has one point per column. Each node has a P and a Q balance,
    and two `unknowns`: its angle or its slack's P, and its magnitude or its source's Q. With a
    distributed slack each case has an `imbalance` as well, which takes the place of the slack's P.
    Last come the extension's `variables` and `selectors` and the setpoints of `saturable` nodes,
    which no equation uses. A variant of the circuit has some of those nodes `is_saturated`.
    """

    def __init__(self, problem: Problem, cases: Sequence[Case]) -> None:
        networks = [case.network for case in cases]
        self.networks, self.base_mva = networks, problem.network.base_mva
        self.first_nodes = np.cumsum([0, *(network.node_count for network in networks)])
        self.first_branches = np.cumsum([0, *(len(network.is_on) for network in networks)])
        # Nodes are renumbered in their order of elimination.
        self.nodes = [
            first + network.elimination_rank
            for first, network in zip(self.first_nodes.tolist(), networks, strict=False)
        ]
        count = self.node_count = int(self.first_nodes[-1])
        per_unit = np.arange(len(cases) * len(cases[0].unit_nodes)).reshape(len(cases), -1)
        per_regulator = np.arange(len(cases) * len(cases[0].regulator_setpoints))
        self.p, self.q = 2 * count + per_unit, 2 * count + per_unit.size + per_unit
        self.positions = 2 * (count + per_unit.size) + per_regulator.reshape(len(cases), -1)
        self.size = 2 * (count + per_unit.size) + per_regulator.size
        self.slack_shares = np.array([case.slack_shares() for case in cases])
        self.imbalances = self.size + np.arange(len(cases) * (cases[0].slack_weights is not None))
        auxiliary = self.size + len(self.imbalances) + np.arange(_auxiliary_count(problem))
        self._variable_starts = problem.extension.variable_starts
        self.variables, self.selectors = np.split(
            auxiliary, [len(problem.extension.variable_bounds)]
        )
        self.size += len(self.imbalances) + len(auxiliary)
        self.saturable = SaturableNodes(problem.units, cases, self.nodes, self.p, self.q, self.size)
        self.size += len(self.saturable)
        self._intact_nodes = self._by_node([case.intact_nodes for case in cases])
        self._flat_angles_rad = problem.network.flat_angles_rad[self._intact_nodes]
        self._read_units(problem, cases)
        self._read_admittances(problem.regulators, cases)

    @cached_property
    def case_of(self) -> Ints:
        """Per variable. Those of the extension count for the intact grid."""
        case_of, cases = np.zeros(self.size, int), np.arange(len(self.networks))
        case_of[: 2 * self.node_count] = np.tile(np.repeat(cases, np.diff(self.first_nodes)), 2)
        for variables in (self.p, self.q, self.positions):
            case_of[variables] = cases[:, None]
        case_of[self.imbalances] = cases[: len(self.imbalances)]
        case_of[self.saturable.setpoints] = self.saturable.cases
        return case_of

    def _by_node(self, values: Sequence[Any]) -> Any:
        stacked = np.concatenate(values)
        ordered = np.empty_like(stacked)
        ordered[np.concatenate(self.nodes)] = stacked
        return ordered

    def _read_units(self, problem: Problem, cases: Sequence[Case]) -> None:
        count, units = self.node_count, problem.units[: self.p.shape[1]]
        self.unknowns = np.c_[count + np.arange(count), np.arange(count)].ravel()
        self.holders = [case.holders(units) for case in cases]
        for at, holders in enumerate(self.holders):
            for part, (powers, holder_of) in enumerate(zip((self.p, self.q), holders, strict=True)):
                self.unknowns[2 * self.nodes[at][list(holder_of)] + part] = powers[
                    at, list(holder_of.values())
                ]
            if len(self.imbalances):
                self.unknowns[2 * self.nodes[at][list(holders[0])]] = self.imbalances[at]
        self._held_zip_shares = self._by_node([case.zip_shares() for case in cases])
        self._saturated_zip_shares = self._by_node([case.network.zip_shares for case in cases])[
            self.saturable.vm
        ]
        self._is_dead = ~self._by_node([case.network.is_supplied for case in cases])

        self.unit_nodes = np.array(
            [
                np.append(nodes, -1)[case.unit_nodes]
                for nodes, case in zip(self.nodes, cases, strict=True)
            ]
        )
        self._terminals = np.flatnonzero(self.unit_nodes >= 0)
        unit_of = self._terminals % len(units)
        self._terminal_nodes = self.unit_nodes.ravel()[self._terminals]
        self._taken = np.array([-1.0 if unit.feeds_in else 1.0 for unit in units])[unit_of]
        self._is_source = np.array([unit.vm_pu is not None for unit in units])[unit_of]
        self.controlled = ControlledTerminals(units, self.unit_nodes, self.p, self.q, self.base_mva)
        sharing = np.nonzero(self.slack_shares)
        self._sharing_rows, self._shares = 2 * self.unit_nodes[sharing], self.slack_shares[sharing]
        self._shared = self.imbalances[sharing[0]]
        self._holds_voltage, self._variants = self._is_source, Cache(_MOST_VARIANTS)
        self._saturate(np.zeros(len(self.saturable), bool))

    def _saturate(self, is_saturated: Bools) -> None:
        """A saturated node has its voltage as an unknown, and its sources as plain injections."""
        count, saturable, nodes = self.node_count, self.saturable, self.saturable.vm[is_saturated]
        self.is_saturated, self.unknowns = is_saturated, self.unknowns.copy()
        self.unknowns[2 * saturable.vm + 1] = np.where(is_saturated, saturable.vm, saturable.q)
        self._is_source = self._holds_voltage & ~np.isin(self._terminal_nodes, nodes)
        shares = self._held_zip_shares.copy()
        shares[nodes] = self._saturated_zip_shares[is_saturated]
        self._zip_shares = shares.T[..., None] if shares.any() else None
        is_power = (self.unknowns >= 2 * count) & (self.unknowns < 2 * (count + self.p.size))
        self._held_rows = np.flatnonzero(is_power)
        self._held_powers = self.unknowns[self._held_rows]
        holders = np.searchsorted(self._terminals, (self._held_powers - 2 * count) % self.p.size)
        self._held_signs = self._taken[holders, None]
        # The first half sums what the injections take from each node, the second the sources.
        rows = self._terminal_nodes + count * self._is_source
        self._incidence = csr_matrix(
            (self._taken + 0j, (rows, self._terminals)), (2 * count, self.p.size)
        )

    def variant(self, is_saturated: Bools) -> Circuit:
        def make() -> Circuit:
            other = copy.copy(self)
            vars(other).pop("pattern", None)
            other._saturate(is_saturated)
            return other

        is_same = np.array_equal(is_saturated, self.is_saturated)
        return self if is_same else self._variants.get(is_saturated.tobytes(), make)

    def variant_at(self, z: Floats) -> Circuit:
        """That of a solved point, in which an unsaturated node is right at its setpoint."""
        return self.variant(z[self.saturable.vm] != z[self.saturable.setpoints])

    def _read_admittances(self, regulators: Sequence[Regulator], cases: Sequence[Case]) -> None:
        """An entry is one admittance: four per branch, then the shunt of each node."""
        count, stacked = self.node_count, list(zip(self.nodes, self.networks, strict=True))
        starts = np.concatenate([nodes[network.from_node] for nodes, network in stacked])
        ends = np.concatenate([nodes[network.to_node] for nodes, network in stacked])
        # Branch end 2b is the from end of branch b, and 2b + 1 its to end.
        self.near = np.c_[starts, ends].ravel()
        self._rows = np.r_[np.repeat(self.near, 2), np.arange(count)]
        self._columns = np.r_[np.c_[starts, ends, starts, ends].ravel(), np.arange(count)]
        branches = [network.admittance_pu * network.is_on[:, None] for network in self.networks]
        shunts = self._by_node(
            [network.shunt_pu * network.is_supplied for network in self.networks]
        )
        self._entries = np.r_[np.concatenate(branches).ravel(), shunts]

        self._splines, slots, variables, shares = [], [], [], {}
        for at, regulator in enumerate(regulators[: self.positions.shape[1]]):
            uses = []  # case, column of the regulator's spline, entry
            windings = list(regulator.admittance_pu)
            for number, case in enumerate(cases):
                if case.regulator_setpoints[at] < 0:
                    continue
                for winding, branch in regulator.branches(case.network):
                    first = 4 * (self.first_branches[number] + branch)
                    self._entries[first : first + 4] = 0.0
                    shares[first // 4] = case.network.circuit_shares.get(branch, 1.0)
                    uses += [(number, 4 * windings.index(winding) + k, first + k) for k in range(4)]
                for node, _ in regulator.shunts(case.network):
                    uses.append((number, 0, 2 * len(self.near) + self.nodes[number][node]))
            case_of, column_of, slot = np.array(uses, int).reshape(-1, 3).T
            self._splines.append((regulator.admittance_spline, at, case_of, column_of))
            slots.append(slot)
            variables.append(self.positions[case_of, at])
        self._slots = np.concatenate([np.empty(0, int), *slots])
        self._slot_shares = np.array([shares.get(slot // 4, 1.0) for slot in self._slots.tolist()])
        self._slot_positions = np.concatenate([np.empty(0, int), *variables])
        self._admittance = csr_matrix((self._entries, (self._rows, self._columns)), (count, count))

    def point(self, state: State) -> Floats:
        """Every case at the state's setpoints, and at the voltages of the intact grid."""
        z, voltage_pu = np.zeros(self.size), state.voltage_pu[self._intact_nodes]
        # runpp wraps angles to ±180°; neighbours must lie on the same turn of the circle.
        flat = self._flat_angles_rad
        angles = flat + np.angle(voltage_pu * np.exp(-1j * flat))
        z[: 2 * self.node_count] = np.concatenate([abs(voltage_pu), angles])
        z[self.p] = state.p_mw[: self.p.shape[1]] / self.base_mva
        z[self.q] = state.q_mvar[: self.p.shape[1]] / self.base_mva
        z[self.positions] = state.positions[: self.positions.shape[1]]
        z[self.saturable.setpoints] = state.vm_set_pu[self.saturable.units]
        variables = state.variables or self._variable_starts
        z[self.variables[: len(variables)]] = variables[: len(self.variables)]
        return z

    def demand_pu(self, bus_demand_mva: Complexes) -> Complexes:
        """The fixed demand per node, with one column, or one for each column of bus demands."""
        per_bus = bus_demand_mva.reshape(len(bus_demand_mva), -1) / self.base_mva
        return self._by_node([network.node_sums(per_bus) for network in self.networks])

    def voltages(self, z: Floats) -> Complexes:
        """By the half angle's tangent, which NumPy finds up to six times as fast as exp(j·va)."""
        count = self.node_count
        tangent = np.tan(0.5 * z[count : 2 * count])
        scaled, voltage = 2 * z[:count] / (1 + tangent**2), np.empty(tangent.shape, complex)
        voltage.real, voltage.imag = scaled - z[:count], scaled * tangent
        return voltage

    def regulated(self, z: Floats, derivative: int = 0) -> Complexes:
        """The admittances that follow a position, or their derivatives by it."""
        parts = [
            spline(z[self.positions[:, at]], derivative)[case_of, ..., column_of]
            for spline, at, case_of, column_of in self._splines
        ]
        if not parts:
            return np.empty((0, *z.shape[1:]), complex)
        return (np.concatenate(parts).T * self._slot_shares).T

    def givens(self, z: Floats, demand_pu: Complexes) -> Givens:
        """What stays the same while the unknowns are iterated."""
        count, known = self.node_count, z.copy()
        known[self.unknowns] = known[self.controlled.q] = 0.0
        taken = self._taken_pu(known)
        return Givens(self.regulated(z), demand_pu + taken[:count], taken[count:])

    def mismatch(self, z: Floats, givens: Givens) -> Floats:
        """V·conj(Y·V) + zip(|V|)·(demand - injections) - sources, as P and Q per node."""
        count, voltage, consumed = self.node_count, self.voltages(z), givens.consumed_pu
        current = self._admittance @ voltage
        if len(self._slots):
            added = self._slot_currents(givens.regulated, voltage)
            np.add.at(current, self._rows[self._slots], added)
        if len(self.controlled):
            consumed = consumed.copy()
            np.subtract.at(consumed, self.controlled.nodes, 1j * self._controlled_q(z))
        if self._zip_shares is not None:
            on_p, on_q = self._zip_factors(z[:count])
            consumed = (on_p * consumed.real + 1j * on_q * consumed.imag).astype(
                complex, copy=False
            )
        power = voltage * current.conj() + consumed + givens.by_sources_pu
        mismatch = np.empty((2 * count, z.shape[1]))
        mismatch[0::2], mismatch[1::2] = power.real, power.imag
        mismatch[self._held_rows] += self._held_signs * z[self._held_powers]
        if len(self._shared):
            np.subtract.at(mismatch, self._sharing_rows, self._shares[:, None] * z[self._shared])
        return mismatch

    def _controlled_q(self, z: Floats) -> Floats:
        return self.controlled.q_pu(z[self.controlled.p], z[self.controlled.nodes])

    def follow_controls(self, z: Floats) -> None:
        """Note in the points the Q that the controllers give there."""
        if len(self.controlled):
            z[self.controlled.q] = self._controlled_q(z)

    def balanced(self, z: Floats, demand_pu: Complexes) -> Floats:
        """The points with the P of each slack and the Q of each source that their voltages need."""
        mismatch, z = self.mismatch(z, self.givens(z, demand_pu)), z.copy()
        z[self._held_powers] -= self._held_signs * mismatch[self._held_rows]
        return z

    def _slot_currents(self, regulated: Complexes, voltage: Complexes) -> Complexes:
        return regulated * voltage[self._columns[self._slots]]

    def _taken_pu(self, z: Floats) -> Complexes:
        first, size = 2 * self.node_count, self.p.size
        p, q = z[first : first + size], z[first + size : first + 2 * size]
        return self._incidence @ (p + 1j * q)

    def _zip_factors(self, vm: Floats) -> tuple[Floats, Floats]:
        """1 + current share·(|V| - 1) + impedance share·(|V|² - 1), for P and for Q."""
        assert self._zip_shares is not None
        factors = 1 + self._zip_shares[0::2] * (vm - 1) + self._zip_shares[1::2] * (vm**2 - 1)
        return factors[0], factors[1]

    def jacobian_entries(self, z: Floats, demand_pu: Complexes) -> Floats:
        """The derivatives of `mismatch` at one point, in the order of `pattern`.

        Entry (i, j) carries the power s = V_i·conj(y·V_j), so ds/dθ_j = -j·s, ds/dθ_i = j·s,
        ds/d|V_j| = s/|V_j| and ds/d|V_i| = s/|V_i|.
        """
        count, voltage, (rows, columns, diagonal) = self.node_count, self.voltages(z), self._links
        entries, by_position = self._admittance.data, np.empty(0, complex)
        if len(self._slots):
            entries = np.concatenate([entries, self.regulated(z)])
            slopes = self._slot_currents(self.regulated(z, 1), voltage)
            by_position = voltage[self._rows[self._slots]] * slopes.conj()
        vm = z[:count]
        power = voltage[rows] * (entries * voltage[columns]).conj()
        total = np.bincount(rows, power.real) + 1j * np.bincount(rows, power.imag)
        own_vm, on_p, on_q = total / vm + 1j * self._is_dead, self._taken, self._taken
        if self._zip_shares is not None:
            consumed = demand_pu[:, 0] + self._taken_pu(z)[:count]
            slopes = self._zip_shares[0::2, :, 0] + 2 * self._zip_shares[1::2, :, 0] * vm
            own_vm = own_vm + slopes[0] * consumed.real + 1j * slopes[1] * consumed.imag
            on_p, on_q = (
                self._taken * np.where(self._is_source, 1.0, factor[self._terminal_nodes, 0])
                for factor in self._zip_factors(vm[:, None])
            )
        by_vm, by_va = power / vm[columns], -1j * power
        by_vm[diagonal] += own_vm
        by_va[diagonal] += 1j * total + self._is_dead
        values = np.concatenate([by_vm, by_va, by_position])
        if len(self.controlled):
            zip_q = (
                1.0
                if self._zip_shares is None
                else self._zip_factors(vm[:, None])[1][self.controlled.nodes, 0]
            )
            on_q = np.concatenate([on_q, *(-zip_q * slope for slope in self.controlled.slopes(z))])
        terms = np.concatenate([values.real, values.imag, -self._shares, on_p, on_q])
        return np.bincount(self.pattern.places, terms).astype(float, copy=False)

    @cached_property
    def _links(self) -> tuple[Ints, Ints, Ints]:
        """Both nodes of each summed and each regulated admittance, and where the diagonal lies."""
        matrix = self._admittance
        rows = np.repeat(np.arange(self.node_count), np.diff(matrix.indptr))
        return (
            np.concatenate([rows, self._rows[self._slots]]),
            np.concatenate([matrix.indices, self._columns[self._slots]]),
            np.flatnonzero(rows == matrix.indices),
        )

    @cached_property
    def pattern(self) -> Pattern:
        near, far, _ = self._links
        nodes = np.concatenate([near, near, self._rows[self._slots]])
        variables = np.concatenate([far, self.node_count + far, self._slot_positions])
        terminals, at = self._terminals, 2 * self._terminal_nodes
        controlled, powers = self.controlled, (self.p.ravel()[terminals], self.q.ravel()[terminals])
        rows = (self._sharing_rows, at, at + 1, 2 * controlled.nodes + 1, 2 * controlled.nodes + 1)
        return Pattern(
            np.concatenate([2 * nodes, 2 * nodes + 1, *rows]),
            np.concatenate(
                [variables, variables, self._shared, *powers, controlled.p, controlled.nodes]
            ),
            self.unknowns,
            self.size,
        )

    def end_currents(self, z: Floats) -> Complexes:
        """The current into each branch end, for each column."""
        voltage = self.voltages(z)
        currents = self._end_admittance @ voltage
        if len(self._slots):
            on_branch = self._slots < 2 * len(self.near)
            added = self._slot_currents(self.regulated(z), voltage)
            np.add.at(currents, self._slots[on_branch] // 2, added[on_branch])
        return currents

    @cached_property
    def _end_admittance(self) -> csr_matrix:
        size = 2 * len(self.near)
        arrays = (self._entries[:size], self._columns[:size], np.arange(0, size + 1, 2))
        return csr_matrix(arrays, (len(self.near), self.node_count))

    def end_current_derivatives(self, z: Floats, ends: Ints) -> tuple[Complexes, Ints, Complexes]:
        """At one point: the currents of these ends, and for each the variables and derivatives."""
        slots = 2 * ends[:, None] + np.arange(2)
        nodes, entries = self._columns[slots], self._entries[slots]
        voltage = z[nodes] * np.exp(1j * z[self.node_count + nodes])
        position, by_position = nodes[:, :1], np.zeros((len(ends), 1))
        if len(self._slots):
            slot_of = np.full(len(self._entries), -1)
            slot_of[self._slots] = np.arange(len(self._slots))
            branch_slots = slot_of[slots]
            entries = entries + np.append(self.regulated(z), 0.0)[branch_slots]
            slopes = np.append(self.regulated(z, 1), 0.0)[branch_slots]
            position = np.append(self._slot_positions, 0)[branch_slots[:, :1]]
            by_position = (slopes * voltage).sum(axis=1, keepdims=True)
        terms = entries * voltage
        variables = np.hstack([nodes, self.node_count + nodes, position])
        return terms.sum(axis=1), variables, np.hstack([terms / z[nodes], 1j * terms, by_position])
