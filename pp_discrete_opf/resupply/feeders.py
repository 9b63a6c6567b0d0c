"""The supplied grid as a tree, on which moving a part of it is a linear estimate."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import breadth_first_order, depth_first_order

from pp_discrete_opf.arrays import Bools, Complexes, Floats, Ints
from pp_discrete_opf.powerflow.stacks import Flows
from pp_discrete_opf.scenario.cases import Cases
from pp_discrete_opf.scenario.wiring import Wiring

# The estimate leaves out how losses change, and so is taken as this share of its change better.
_LINEAR_ERROR = 0.15


class Tree:
    """The live points in depth-first order. A *place* in it is a point with the edge that feeds it.

    What a place feeds follows it without a gap, up to its `end`. Place 0 is the root.
    """

    def __init__(self, wiring: Wiring, is_live: Bools) -> None:
        live, size = np.flatnonzero(is_live), wiring.root + 1
        starts, ends = wiring.starts[live], wiring.ends[live]
        graph = csr_matrix((np.ones(len(live)), (starts, ends)), (size, size))
        reached, feeding = breadth_first_order(graph, wiring.root, directed=False)
        fed = reached[1:]
        tree = csr_matrix((np.ones(len(fed)), (feeding[fed], fed)), (size, size))
        self.points: Ints = depth_first_order(tree, wiring.root, return_predecessors=False)
        self.place_of = np.full(size, -1)
        self.place_of[self.points] = np.arange(len(self.points))

        edge_to = np.full(size, -1)
        for near, far in ((starts, ends), (ends, starts)):
            edge_to[far[feeding[far] == near]] = live[feeding[far] == near]
        self.edges = edge_to[self.points]
        last = list(range(len(self.points)))
        above = self.place_of[feeding[self.points[1:]]].tolist()
        for place in reversed(range(1, len(last))):
            last[above[place - 1]] = max(last[above[place - 1]], last[place])
        self.end = np.array(last) + 1

        places, spare = np.arange(len(last)), ~np.isin(live, self.edges)
        sides = (self.feeds(places, self.place_of[side[spare]]) for side in (starts, ends))
        self.is_bridge: Bools = np.all(np.equal(*sides), axis=1)

    def feeds(self, places: Ints, others: Ints) -> Bools:
        """A row per place, and a column per other place."""
        return (places[:, None] <= others) & (others < self.end[places, None])

    def behind(self, by_point: np.ndarray) -> np.ndarray:
        """Per place, the sum over all points that it feeds."""
        sums = np.cumsum(by_point[self.points], axis=0)
        return sums[self.end - 1] - sums + by_point[self.points]


class Branches:
    """What the estimate needs of the wiring, per edge and per point."""

    def __init__(self, cases: Cases, demand_pu: Complexes) -> None:
        """`demand_pu` is by point."""
        self.cases, wiring, network = cases, cases.wiring, cases.wiring.network
        self.impedance_pu = np.zeros(len(wiring.starts), complex)
        self.impedance_pu[: wiring.branch_count] = 1 / network.admittance_pu[:, 3]
        limits = cases.by_point.flow_limits
        self.rating_pu = np.full(len(wiring.starts), np.inf)
        np.minimum.at(self.rating_pu, limits.branch, limits.limit_pu)
        lines = network.branches_of.get("line", np.empty(0, int)).ravel()
        lines = lines[lines >= 0]
        charging_pu = network.admittance_pu[lines, :2].sum(axis=1).conj()
        self.demand_pu = demand_pu.copy()
        for points in (network.from_node, network.to_node):
            np.add.at(self.demand_pu, points[lines], charging_pu)


class Feeders:
    """One power flow on its tree. Its columns are the tree's branches, each with the node it feeds.

    An *excess* is the least power, in per unit, whose shedding would mend a column's limits.
    """

    def __init__(self, branches: Branches, tree: Tree, flows: Flows, row: int) -> None:
        cases, self._tree = branches.cases, tree
        self.power_pu: Complexes = tree.behind(branches.demand_pu)
        self._places = 1 + np.flatnonzero(~cases.wiring.is_coupler[tree.edges[1:]])
        edges, points = tree.edges[self._places], tree.points[self._places]
        self._impedance_pu, self._rating_pu = (
            branches.impedance_pu[edges],
            branches.rating_pu[edges],
        )
        self._by_end = np.argsort(tree.end[self._places], kind="stable")
        self._ended = np.searchsorted(tree.end[self._places][self._by_end], self._places, "right")
        self._reach_pu = np.maximum(self._along_paths(abs(self._impedance_pu)[None])[0], 1e-9)

        nodes, band = flows.nodes[row], cases.by_point.voltage_limits
        min_pu, max_pu = np.full(len(nodes), -np.inf), np.full(len(nodes), np.inf)
        banded = np.flatnonzero((nodes >= 0) & ~flows.is_held[row])
        np.maximum.at(min_pu, nodes[banded], band.min_pu[banded])
        np.minimum.at(max_pu, nodes[banded], band.max_pu[banded])
        self._min_pu, self._max_pu = min_pu[nodes[points]], max_pu[nodes[points]]
        column_of_node = np.zeros(len(nodes), int)
        column_of_node[nodes[points]] = np.arange(len(points))
        self._column_of_place = column_of_node[nodes[tree.points]]

        self._linear_pu = self.power_pu[self._places]
        self._vm_pu, self._flow_pu = flows.vm_pu[row, points], abs(self._linear_pu)
        if flows.converged[row]:
            limits, loading = cases.by_point.flow_limits, np.zeros(len(branches.rating_pu))
            np.fmax.at(loading, limits.branch, flows.loadings(limits)[row])
            self._flow_pu = loading[edges] * np.nan_to_num(self._rating_pu, posinf=0.0)
        else:
            drops_pu = (self._impedance_pu * self._linear_pu.conj()).real
            self._vm_pu = (1 - self._along_paths(drops_pu[None])[0]).clip(0.5, 1.5)
        # A branch in a loop takes only its share of a change.
        self._share = np.where(
            tree.is_bridge[self._places],
            1 / self._vm_pu,
            self._flow_pu / np.maximum(abs(self._linear_pu), self._flow_pu + 1e-12),
        )
        self.excess_pu = self._excess(np.zeros(1), np.zeros(1))

    def after_picking_up(self, at: Ints, power_pu: Complexes) -> Floats:
        """A row of excesses for each place that takes on a power."""
        return self._excess(*self._changes(self._paths_to(at), power_pu))

    def after_dropping(self, opened: Ints) -> Floats:
        changes = self._changes(-self._paths_to(opened), self.power_pu[opened])
        return np.where(self._tree.feeds(opened, self._places), 0.0, self._excess(*changes))

    def after_passing_on(self, opened: Ints, inner: Ints, outer: Ints) -> Floats:
        """What `opened` feeds gets its power through a tie from `outer` to `inner` instead."""
        loop = self._paths_to(outer) - self._paths_to(inner)
        flow_pu, rise_pu = self._changes(loop, self.power_pu[opened])
        rows, vm_pu = np.arange(len(opened)), self._vm_pu + rise_pu
        sides = (vm_pu[rows, self._column_of_place[side]] for side in (outer, inner))
        rise_pu += np.subtract(*sides)[:, None] * self._tree.feeds(opened, self._places)
        return self._excess(flow_pu, rise_pu)

    def _paths_to(self, places: Ints) -> Floats:
        return self._tree.feeds(self._places, places).T.astype(float)

    def _changes(self, direction: Floats, power_pu: Complexes) -> tuple[Floats, Floats]:
        """Of the flows and the voltages, if each row's power is added in its direction."""
        added_pu = direction * power_pu[:, None]
        flow_pu = (abs(self._linear_pu + added_pu) - abs(self._linear_pu)) * self._share
        drops_pu = (added_pu * (self._impedance_pu.conj() / self._vm_pu)).real
        return flow_pu, -self._along_paths(drops_pu)

    def _along_paths(self, by_column: Floats) -> Floats:
        """The sums from the root to each column."""
        left = np.cumsum(by_column[:, self._by_end], axis=1)[:, self._ended - 1] * (self._ended > 0)
        return np.cumsum(by_column, axis=1) - left

    def _excess(self, flow_pu: Floats, rise_pu: Floats) -> Floats:
        overload_pu = self._flow_pu + flow_pu - self._rating_pu - _LINEAR_ERROR * abs(flow_pu)
        vm_pu = self._vm_pu + rise_pu
        beyond_pu = np.maximum(self._min_pu - vm_pu, vm_pu - self._max_pu)
        beyond_pu -= _LINEAR_ERROR * abs(rise_pu)
        return np.maximum(overload_pu, beyond_pu / self._reach_pu).clip(0.0)
