"""The losses after branch exchanges, with each bus drawing the current that it draws now.

Closing an open point makes a loop. Opening a branch of that loop adds a current around it, which
cancels the branch's own. The losses so change by a formula, and no power flow is needed.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csc_matrix, diags
from scipy.sparse.linalg import splu

from pp_discrete_opf.arrays import Bools, Complexes, Floats, Ints
from pp_discrete_opf.grid.problem import State
from pp_discrete_opf.grid.switches import Topology
from pp_discrete_opf.scenario.cases import Cases
from pp_discrete_opf.scenario.wiring import Wiring
from pp_discrete_opf.topology.moves import Move, Moves

# A coupler's share of the largest resistance: too little to matter, and far above rounding.
_LEAST_RESISTANCE = 1e-7
# Of a branch's share in a loop's current. Noise would put every branch on every loop.
_SHARE_DIGITS = 4


@dataclass(frozen=True, eq=False)
class Branches:
    """Those on any loop of `topology`, and then one for each of its open points."""

    topology: Topology
    moves: list[Move]  # what changes each one's state; empty if it must stay
    can_open: Bools
    resistance: Floats  # in MW per squared current in per unit
    efforts: Floats  # what it adds to the effort that it is open, and not closed
    operations: Ints  # likewise to the number of operations
    spare_operations: float


@dataclass(frozen=True, eq=False)
class OpenPoints:
    """One choice of them. `score` and `operations` count from the topology of `branches`."""

    branches: Branches
    opened: Ints  # per loop, its open branch
    loops: Floats  # per loop and branch, the share of a current around the loop
    currents_pu: Complexes  # per branch
    score: float = 0.0  # losses in MW, with the effort
    operations: int = 0

    @property
    def topology(self) -> Topology:
        count, topology = len(self.branches.moves), self.branches.topology
        for branch in set(self.opened.tolist()) ^ set(range(count - len(self.opened), count)):
            topology = topology.symmetric_difference(self.branches.moves[branch])
        return topology

    @cached_property
    def exchanges(self) -> tuple[Ints, Ints, Floats]:
        """Per exchange the loop that closes, the branch that opens, and the change of the score."""
        own = self.branches
        is_cut = (self.loops != 0) & own.can_open
        loops, branches = np.divmod(np.flatnonzero(is_cut), len(own.moves))
        closing = self.opened[loops]
        operations = self.operations + own.operations[branches] - own.operations[closing]
        is_kept = (branches != closing) & (operations <= own.spare_operations)
        loops, branches, closing = loops[is_kept], branches[is_kept], closing[is_kept]
        added_pu = -self.currents_pu[branches] / self.loops[loops, branches]
        drops = self.loops @ (own.resistance * self.currents_pu)
        resistance = self.loops**2 @ own.resistance
        losses_mw = (added_pu.conj() * (2 * drops[loops] + resistance[loops] * added_pu)).real
        return loops, branches, losses_mw + own.efforts[branches] - own.efforts[closing]

    def after(self, exchange: int) -> OpenPoints:
        loop, branch, change = (column[exchange] for column in self.exchanges)
        around = self.loops[loop] / self.loops[loop, branch]
        crossing = np.flatnonzero(self.loops[:, branch])
        loops, opened, counts = self.loops.copy(), self.opened.copy(), self.branches.operations
        loops[crossing] -= loops[crossing, branch, None] * around
        loops[loop], opened[loop] = around, branch
        return replace(
            self,
            opened=opened,
            loops=loops,
            currents_pu=self.currents_pu - self.currents_pu[branch] * around,
            score=self.score + change,
            operations=self.operations + counts[branch] - counts[self.opened[loop]],
        )


def open_points(
    moves: Moves,
    cases: Cases,
    topology: Topology,
    state: State,
    effort: Callable[[Topology], float],
) -> OpenPoints | None:
    """Those of the topology, or None if it has none. `state` has its voltages by point."""
    wiring, layout = cases.wiring, moves.rules.layouts([topology])
    closings, live = list(moves.closings(layout)), np.flatnonzero(layout.is_live[0])
    if not closings or not wiring.branch_count:
        return None
    resistance = _resistance_pu(wiring)
    drawn_pu = np.zeros((wiring.root + 1, 1 + len(closings)), complex)
    drawn_pu[:-1, 0] = _drawn_pu(cases, state, live[live < wiring.branch_count])
    for column, closing in enumerate(closings, 1):
        drawn_pu[[closing.start, closing.end], column] = 1.0, -1.0
    currents_pu = _currents_pu(wiring, live, resistance[live], drawn_pu)
    loops = currents_pu[:, 1:].real.T.round(_SHARE_DIGITS)
    is_on_loop = loops.any(axis=0)
    edges = live[is_on_loop]
    # In a loop that is closed already, an opening would move currents that the formula keeps.
    openings = {edge: moves.operations_at.get(edge, ()) for edge in moves.bridges(layout)[0]}
    own = [tuple(openings.get(edge, ())[:1]) for edge in edges.tolist()]
    own += [closing.move for closing in closings]
    signs = np.repeat([1, -1], [len(edges), len(closings)])
    changed = [topology.symmetric_difference(move) for move in own]
    of_closings = [resistance[closing.edges].sum() for closing in closings]
    branches = Branches(
        topology,
        own,
        np.array(list(map(bool, own))),
        wiring.network.base_mva * np.r_[resistance[edges], of_closings],
        signs * (np.array(list(map(effort, changed))) - effort(topology)),
        signs * (np.array(list(map(len, changed))) - len(topology)),
        moves.rules.most_operations - len(topology),
    )
    return OpenPoints(
        branches,
        np.arange(len(edges), len(own)),
        np.hstack([loops[:, is_on_loop], np.eye(len(closings))]),
        np.r_[currents_pu[is_on_loop, 0], np.zeros(len(closings))],
    )


def _resistance_pu(wiring: Wiring) -> Floats:
    """Per edge. A phase shift cancels in the product of the two mutual admittances."""
    resistance, mutual = np.zeros(len(wiring.starts)), wiring.network.admittance_pu[:, 1:3]
    resistance[: wiring.branch_count] = (mutual.prod(axis=1) ** -0.5).real
    return resistance.clip(_LEAST_RESISTANCE * (resistance.max() or 1.0))


def _drawn_pu(cases: Cases, state: State, live_branches: Ints) -> Complexes:
    """The current per point, with the transformers' phase shifts taken out."""
    network, problem = cases.wiring.network, cases.problem
    voltage_pu, turns = state.voltage_pu[:-1], cases.wiring.flat_voltages_pu[:-1].conj()
    power_mva = network.node_sums(problem.bus_demand_mva)
    signs = [-1 if unit.feeds_in else 1 for unit in problem.units]
    units_mva = signs * (state.p_mw + 1j * state.q_mvar)[: len(signs)]
    np.add.at(power_mva, cases.by_point.unit_nodes, units_mva)
    drawn_pu = (power_mva / network.base_mva / voltage_pu).conj() + network.shunt_pu * voltage_pu
    drawn_pu *= turns
    ends = np.c_[network.from_node, network.to_node][live_branches]
    admittance_pu = network.admittance_pu[live_branches].reshape(-1, 2, 2)
    charging_pu = np.einsum("bi,bij,bj->b", turns[ends], admittance_pu, voltage_pu[ends])
    np.add.at(drawn_pu, ends, charging_pu[:, None] / 2)
    return drawn_pu


def _currents_pu(wiring: Wiring, edges: Ints, resistance: Floats, drawn_pu: Complexes) -> Complexes:
    """Per edge and column of `drawn_pu`. Closed loops share a current as resistances do."""
    places = np.tile(np.arange(len(edges)), 2), np.r_[wiring.ends[edges], wiring.starts[edges]]
    incidence = csc_matrix((np.repeat([1.0, -1.0], len(edges)), places))
    fed = np.setdiff1d(places[1], wiring.root)
    weighted = diags(1 / resistance) @ incidence[:, fed]
    drops = splu((incidence[:, fed].T @ weighted).astype(complex).tocsc()).solve(drawn_pu[fed])
    return weighted @ drops
