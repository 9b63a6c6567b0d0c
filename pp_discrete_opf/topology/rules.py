"""Which topologies are allowed: supply, loops and redundancy."""

from __future__ import annotations

import math
from collections.abc import Sequence

import networkx as nx
import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import minimum_spanning_tree

from pp_discrete_opf.arrays import Bools, Ints
from pp_discrete_opf.grid.switches import PRESENT, Topology
from pp_discrete_opf.options import Options
from pp_discrete_opf.scenario.scenario import Element, Scenario
from pp_discrete_opf.scenario.wiring import Layouts, Wiring
from pp_discrete_opf.topology.outage_supply import OutageSupply


class Rules:
    """Against the present topology. After some elements have `failed`, against what is left.

    A preventive topology is to hold in the `outages`.
    """

    def __init__(
        self,
        wiring: Wiring,
        options: Options,
        failed: tuple[Element, ...] = (),
        outages: Sequence[Scenario] = (),
    ) -> None:
        self.wiring, self.failed = wiring, failed
        self._outage_supply = OutageSupply(wiring, outages)
        most = options.max_switchings
        self.most_operations = math.inf if most is None else most
        present = self.layouts([PRESENT])
        is_supplied = present.nodes[0] >= 0
        self._needs_supply = is_supplied & wiring.has_bus
        # Feeding a dead load or unit would change the problem, and not only its solution.
        self._stays_dead = ~is_supplied & wiring.has_power
        self._loops = None if options.allow_new_loops else Loops(wiring)
        if self._loops is not None:
            self._most_loops = self._loops.count(wiring.layouts([Scenario()]).is_live)[0]
        self._keeps_redundancy = options.keep_redundancy and not failed
        if self._keeps_redundancy:
            self._is_in_loop, _, is_redundant = _redundancy(wiring, present)
            self._is_redundant = is_redundant & wiring.has_bus

    def layouts(self, topologies: Sequence[Topology]) -> Layouts:
        return self.wiring.layouts([Scenario(self.failed, topology) for topology in topologies])

    def allow(self, layouts: Layouts) -> Bools:
        """By supply and loops, which are quick to check for many."""
        allowed = self._keeps_supply(layouts) & (layouts.nodes[:, self._stays_dead] < 0).all(axis=1)
        if self._loops is not None and allowed.any():
            candidates = np.flatnonzero(allowed)
            loop_counts = self._loops.count(layouts.is_live[candidates])
            allowed[candidates] = (loop_counts <= self._most_loops).all(axis=1)
        return allowed

    def keeps_redundancy(self, topology: Topology) -> bool:
        """A bus that depends on one branch already, such as its transformer, keeps its rings."""
        if not self._outage_supply.is_kept(topology):
            return False
        if not self._keeps_redundancy:
            return True
        _, is_bridge, is_redundant = _redundancy(self.wiring, self.layouts([topology]))
        return bool(
            is_redundant[self._is_redundant].all() and not is_bridge[self._is_in_loop].any()
        )

    def in_order(self, topology: Topology) -> tuple[int, ...]:
        """Its operations, closing before opening, so that no step cuts a bus off."""
        states = {at: self.wiring.operations[at].is_closed for at in topology}
        waiting = sorted(topology, key=lambda at: (any(states[at]), all(states[at]), at))
        made: list[int] = []
        while waiting:
            # A group that both closes and opens may need another such group to go first.
            steps = self.layouts([frozenset((*made, at)) for at in waiting])
            made.append(waiting.pop(int(self._keeps_supply(steps).argmax())))
        return tuple(made)

    def _keeps_supply(self, layouts: Layouts) -> Bools:
        return np.all(layouts.nodes[:, self._needs_supply] >= 0, axis=1)


class Loops:
    """Counts the loops of each level: of each part of the grid that transformers bound.

    Edges join a spanning tree in ranks: the couplers, then level by level from the highest
    voltage down, the feeding edges before the lines. Each that joins nothing new is a loop of
    its level, so a path between two feeding points is one, and a ring of couplers is none.
    """

    def __init__(self, wiring: Wiring) -> None:
        self._size, network = wiring.root + 1, wiring.network
        is_feeding = np.append(wiring.ends == wiring.root, False)
        for table in network.branches_of.keys() & {"trafo", "trafo3w"}:
            is_feeding[network.branches_of[table]] = True
        is_feeding = is_feeding[:-1]
        kv = np.append(network.node_kv, np.inf)
        fed = np.where(kv[wiring.ends] <= kv[wiring.starts], wiring.ends, wiring.starts)
        parts = wiring.components(~is_feeding[None])[0]
        part_kv = np.zeros(parts.max() + 1)
        np.maximum.at(part_kv, parts, kv)
        levels = np.argsort(np.argsort(-part_kv, kind="stable"))[parts[fed]]
        ranks = np.where(wiring.is_coupler, 1, 2 + 2 * levels + ~is_feeding)
        self._rank_count = 2 + 2 * len(part_kv)
        self._order = np.argsort(ranks, kind="stable")
        self._ranks = ranks[self._order]
        self._ends = np.sort([wiring.starts[self._order], wiring.ends[self._order]], axis=0)

    def count(self, is_live: Bools) -> Ints:
        """Per topology, each level's loops, and then those of them that a line closes.

        The second count keeps two parallel transformers from being traded for a closed ring.
        """
        size, width, total = self._size, self._rank_count, self._size * len(is_live)
        rows, edges = np.nonzero(is_live[:, self._order])
        starts, ends = size * rows + self._ends[:, edges]
        ranks = self._ranks[edges]
        # A sparse matrix would add up parallel edges, of which only the first can be in the tree.
        first = np.unique(starts * size + self._ends[1, edges], return_index=True)[1]
        graph = csr_matrix((ranks[first], (starts[first], ends[first])), (total, total), float)
        tree = minimum_spanning_tree(graph, overwrite=True).tocoo()
        in_tree = tree.row // size * width + tree.data.astype(int)
        loops = np.bincount(rows * width + ranks, minlength=len(is_live) * width)
        loops = (loops - np.bincount(in_tree, minlength=len(loops))).reshape(-1, width)
        return np.hstack([loops[:, 2::2] + loops[:, 3::2], loops[:, 3::2]])


def _redundancy(wiring: Wiring, layout: Layouts) -> tuple[Bools, Bools, Bools]:
    """Per branch, if it is in a loop and if a bus depends on it; per point, if on none."""
    nodes, is_live = layout.nodes[0].copy(), layout.is_live[0]
    root = len(nodes)
    nodes[np.isin(nodes, nodes[wiring.starts[is_live & (wiring.ends == wiring.root)]])] = root
    branches = np.flatnonzero(is_live[: wiring.branch_count])
    ends = np.c_[nodes[wiring.starts[branches]], nodes[wiring.ends[branches]], branches]
    graph = nx.MultiGraph()
    graph.add_node(root)
    graph.add_edges_from((start, end, branch, {}) for start, end, branch in ends.tolist())
    # No bus depends on a branch that is open at its far end.
    with_bus = {root, *nodes[wiring.has_bus].tolist()}
    while stubs := [node for node, degree in graph.degree if degree == 1 and node not in with_bus]:
        graph.remove_nodes_from(stubs)
    bridges = [(start, end, *graph[start][end]) for start, end in nx.bridges(graph)]
    graph.remove_edges_from(bridges)
    numbers = np.arange(wiring.branch_count)
    return (
        np.isin(numbers, [branch for *_, branch in graph.edges]),
        np.isin(numbers, [branch for *_, branch in bridges]),
        np.isin(nodes, list(nx.node_connected_component(graph, root))),
    )
