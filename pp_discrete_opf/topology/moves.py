"""The topologies that are one move away: an operation, or a few that only make sense together."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from itertools import accumulate, chain, combinations, islice
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import depth_first_order, dijkstra

from pp_discrete_opf.arrays import Bools, Ints
from pp_discrete_opf.clock import Clock
from pp_discrete_opf.grid.switches import Topology
from pp_discrete_opf.scenario.wiring import Layouts
from pp_discrete_opf.topology.rules import Rules

Move = tuple[int, ...]  # operations to make, or to take back

# All topologies of ten switches, and about as many estimates as a search makes.
_MOST_ENUMERATED = 1100
# All pairs of 25 switches, about as many as the other moves of a grid with a hundred buses.
_MOST_PAIRS = 300
# They grow with the square of a substation's bays, and each must be checked against the rules.
_MOST_SPLITS = 20_000
# So light that a path stays within a substation wherever it can.
_COUPLER_LENGTH = 1e-3


class Closing(NamedTuple):
    """What joins two supplied points, directly or through a dead line or busbar."""

    move: Move
    start: int
    end: int
    edges: Ints  # that lie between them


class Moves:
    """`free` are the operations that may be made; by default all."""

    def __init__(self, rules: Rules, free: Collection[int] | None = None) -> None:
        self.rules, self._wiring = rules, rules.wiring
        wiring = self._wiring
        self.operations_at: dict[int, list[int]] = defaultdict(list)
        for edge, at in zip(wiring.row_edges.tolist(), wiring.row_operations.tolist(), strict=True):
            if edge >= 0 and (free is None or at in free) and at not in wiring.out_of_phase:
                self.operations_at[edge].append(at)
        self._free = sorted(set(chain.from_iterable(self.operations_at.values())))
        self.closing = {at for at in self._free if not all(wiring.operations[at].is_closed)}
        self._sizes = range(1, int(min(len(self._free), rules.most_operations)) + 1)
        counts = (math.comb(len(self._free), size) for size in self._sizes)
        self.are_enumerated = all(count <= _MOST_ENUMERATED for count in accumulate(counts))

    def around(self, topology: Topology) -> set[Topology]:
        """All that there are, if they are few."""
        if self.are_enumerated:
            subsets = (combinations(self._free, size) for size in self._sizes)
            return set(map(frozenset, chain.from_iterable(subsets)))
        present = self.rules.layouts([topology])
        far_ends = self._far_ends(present, topology)
        moves: list[Move] = [(at,) for at in set(self._free) - self._cutting(present) - far_ends]
        if math.comb(len(self._free), 2) <= _MOST_PAIRS:
            moves += combinations(self._free, 2)
        moves += self._parallel_openings(present)
        for closing, openings, is_in_station in self._loops(present):
            moves += [closing, *((*closing, at) for at in openings if at not in far_ends)]
            if is_in_station:  # a bay changes its busbar, and the coupler opens
                moves += [(*closing, *pair) for pair in combinations(openings, 2)]
        return self._reached(topology, moves)

    def splits(self, topology: Topology) -> set[Topology]:
        """Two bays change their busbar and the coupler opens: the least that makes a new node."""
        if self.are_enumerated:
            return set()
        present = self.rules.layouts([topology])
        bays = [
            (closing, set(path))
            for closing, path, is_in_station in self._loops(present)
            if is_in_station
        ]
        moves = (
            (*first, *second, first_opening, second_opening, coupler)
            for (first, first_path), (second, second_path) in combinations(bays, 2)
            for coupler in sorted(first_path & second_path)
            for first_opening in sorted(first_path - second_path)
            for second_opening in sorted(second_path - first_path)
        )
        return self._reached(topology, islice(moves, _MOST_SPLITS))

    def allowed(
        self, topologies: Iterable[Topology], clock: Clock
    ) -> Iterator[tuple[Topology, bytes]]:
        """Those that keep the rules, the fewest operations first, each with its signature."""
        few = (topology for topology in topologies if len(topology) <= self.rules.most_operations)
        ordered = sorted(few, key=lambda topology: (len(topology), sorted(topology)))
        size = self._wiring.batch_size
        for first in range(0, len(ordered), size):
            clock.remaining_s()
            batch = ordered[first : first + size]
            layouts = self.rules.layouts(batch)
            kept = np.flatnonzero(self.rules.allow(layouts))
            signatures = self._wiring.signatures(layouts.take(kept))
            yield from zip((batch[at] for at in kept.tolist()), signatures, strict=True)

    def _reached(self, topology: Topology, moves: Iterable[Move]) -> set[Topology]:
        reached = (topology.symmetric_difference(move) for move in moves)
        return {neighbour for neighbour in reached if len(neighbour) <= self.rules.most_operations}

    def _far_ends(self, present: Layouts, topology: Topology) -> set[int]:
        """Of the two closed switches of a branch, one stands for both until it is open.

        They differ only in the end that charges the branch, which a later exchange can change.
        """
        wiring, switch_at = self._wiring, {}
        for edge, (at, *others) in self.operations_at.items():
            is_end = wiring.is_coupler[edge] and not wiring.has_bus[wiring.ends[edge]]
            is_lone = not others and len(wiring.operations[at].rows) == 1
            if is_end and is_lone and present.is_live[0, edge]:
                switch_at[wiring.ends[edge]] = at
        return {
            max(
                (switch_at[start], switch_at[end]),
                key=lambda at: (at not in topology, wiring.operations[at].cost, at),
            )
            for start, end in zip(wiring.network.from_node, wiring.network.to_node, strict=True)
            if start in switch_at and end in switch_at
        }

    def _cutting(self, present: Layouts) -> set[int]:
        """The lone switches on the only way to a bus, which are most in a radial grid."""
        edges, feeds_a_bus = self.bridges(present)
        operations = (self.operations_at.get(edge, ()) for edge in edges[feeds_a_bus].tolist())
        return set(chain.from_iterable(operations)) - self.closing

    def bridges(self, present: Layouts) -> tuple[Ints, Bools]:
        """The live edges that are in no loop, and whether each feeds a bus."""
        wiring, live = self._wiring, np.flatnonzero(present.is_live[0])
        ends = np.array([wiring.starts[live], wiring.ends[live]])
        graph = csr_matrix((np.ones(len(live)), ends), (wiring.root + 1,) * 2)
        order, above = depth_first_order(graph, wiring.root, directed=False)
        places = np.zeros(wiring.root + 1, int)
        places[order] = np.arange(len(order))
        # In this order each edge joins a point with one above it, and so leaves all between.
        upper, lower = order[np.sort(places[ends], axis=0)]
        below = np.c_[np.zeros(wiring.root + 1, int), wiring.has_bus]  # edges that leave, and buses
        np.add.at(below[:, 0], lower, 1)
        np.add.at(below[:, 0], upper, -1)
        for point in order[:0:-1].tolist():
            below[above[point]] += below[point]
        is_bridge = (below[lower, 0] == 1) & (above[lower] == upper)
        return live[is_bridge], below[lower[is_bridge], 1] > 0

    def _parallel_openings(self, present: Layouts) -> Iterator[Move]:
        """Opening one circuit of a double line only loads the other."""
        wiring, nodes = self._wiring, present.nodes[0]
        at_point: dict[int, list[int]] = defaultdict(list)
        for edge, operations in self.operations_at.items():
            if wiring.is_coupler[edge] and present.is_live[0, edge]:
                at_point[wiring.starts[edge]] += operations
                at_point[wiring.ends[edge]] += operations
        corridors: dict[frozenset[int], list[int]] = defaultdict(list)
        for branch in np.flatnonzero(present.is_live[0, : wiring.branch_count]).tolist():
            points = wiring.starts[branch], wiring.ends[branch]
            at_ends = [at_point[point][0] for point in points if len(at_point[point]) == 1]
            openings = [*self.operations_at.get(branch, ()), *at_ends]
            corridors[frozenset(nodes[list(points)].tolist())] += openings[:1]
        return (tuple(operations) for operations in corridors.values() if len(operations) > 1)

    def closings(self, present: Layouts) -> Iterator[Closing]:
        wiring, is_supplied = self._wiring, present.nodes[0] >= 0
        islands, entries = wiring.components(present.is_closed)[0], defaultdict(list)
        for edge, operations in self.operations_at.items():
            start, end = int(wiring.starts[edge]), int(wiring.ends[edge])
            if present.is_closed[0, edge]:
                continue
            for at in operations:
                if is_supplied[start] and is_supplied[end]:
                    yield Closing((at,), start, end, np.array([edge]))
                elif is_supplied[start] or is_supplied[end]:
                    live, dead = (start, end) if is_supplied[start] else (end, start)
                    entries[islands[dead]].append((at, live, edge))
        for island, feeders in entries.items():
            inner = np.flatnonzero(present.is_closed[0] & (islands[wiring.starts] == island))
            for (first, start, entry), (second, end, outlet) in combinations(feeders, 2):
                yield Closing(tuple({first, second}), start, end, np.r_[entry, inner, outlet])

    def _loops(self, present: Layouts) -> Iterator[tuple[Move, list[int], bool]]:
        """Each closing, the openings on the shortest loop it makes, and if that is all couplers."""
        wiring, closings = self._wiring, list(self.closings(present))
        if not closings:
            return
        edge_between: dict[tuple[int, int], int] = {}
        for edge in np.flatnonzero(present.is_live[0]).tolist():
            start, end = int(wiring.starts[edge]), int(wiring.ends[edge])
            edge_between[start, end] = edge_between[end, start] = edge
        lengths = np.where(wiring.is_coupler[list(edge_between.values())], _COUPLER_LENGTH, 1.0)
        graph = csr_matrix((lengths, np.array(list(edge_between)).T), (wiring.root + 1,) * 2)
        sources = [closing.start for closing in closings]
        trees = dijkstra(graph, indices=sources, return_predecessors=True)[1]
        for (closing, start, point, _), before in zip(closings, trees, strict=True):
            path = []
            while point != start:
                path.append(edge_between[int(before[point]), point])
                point = int(before[point])
            openings = {at for edge in path for at in self.operations_at.get(edge, ())}
            yield closing, sorted(openings.difference(closing)), bool(wiring.is_coupler[path].all())
