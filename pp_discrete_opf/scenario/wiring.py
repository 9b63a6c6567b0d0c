"""All that can be connected, from one conversion, and what each scenario does connect."""

from __future__ import annotations

import hashlib
from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from pandapower import pandapowerNet
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import connected_components

from pp_discrete_opf.arrays import Bools, Complexes, Floats, Ints
from pp_discrete_opf.grid.columns import flags
from pp_discrete_opf.grid.limits import BRANCH_TABLES
from pp_discrete_opf.grid.network import Network, elimination_rank
from pp_discrete_opf.grid.switches import Operation, Topology
from pp_discrete_opf.scenario.phases import no_load_angles
from pp_discrete_opf.scenario.scenario import Element, Scenario, circuits
from pp_discrete_opf.scenario.splitting import split

_POINTS_PER_BATCH = 300_000  # points times scenarios; keeps each array of a batch to a few MB
_LOAD_TABLES = ("load", "motor", "ward", "xward", "asymmetric_load")
POWER_TABLES = (*_LOAD_TABLES, "sgen", "gen", "storage", "shunt", "asymmetric_sgen", "dcline")


class Layouts(NamedTuple):
    """A row per scenario."""

    is_closed: Bools  # per edge
    is_live: Bools  # per edge: closed and supplied
    nodes: Ints  # per point, its node in the order of elimination; -1 if it is not supplied

    def take(self, rows: Ints | slice) -> Layouts:
        return Layouts(self.is_closed[rows], self.is_live[rows], self.nodes[rows])

    @property
    def has_slack(self) -> Bools:
        return self.nodes.max(axis=1) >= 0


class Failure(NamedTuple):
    edges: list[int]  # that open
    circuit_shares: dict[int, float]  # by branch, what is left of its parallel circuits


class Wiring:
    """A graph whose points are the nodes of `network` and a root that feeds the slacks.

    Its edges are the network's branches, then the couplers, then one from the root to each
    slack. A coupler fuses two points while it is closed. A switch at the end of a branch is a
    coupler to a point of its own, so a line that is open there still charges.
    """

    def __init__(
        self,
        net: pandapowerNet,
        present: Network,
        operations: Sequence[Operation] = (),
        failing_buses: Sequence[int] = (),
    ) -> None:
        """`present` is read from `net`, which is not changed."""
        self.operations, self._present_net = operations, net
        # A row without an edge, -1, can never carry anything.
        self.net, network, couplers, self.row_edges, self._transformer_ends = split(
            net, present, operations, failing_buses
        )
        self.network, self.root, self.branch_count = network, network.node_count, len(network.is_on)
        self.batch_size = max(1, _POINTS_PER_BATCH // (self.root + 1))  # in scenarios
        self.slack_points = np.flatnonzero(network.is_reference)
        self.starts = np.r_[network.from_node, couplers[:, 0], self.slack_points]
        self.ends = np.r_[
            network.to_node, couplers[:, 1], np.full(len(self.slack_points), self.root)
        ]
        self.is_coupler = np.zeros(len(self.starts), bool)
        self.is_coupler[self.branch_count : self.branch_count + len(couplers)] = True
        sizes = [len(operation.rows) for operation in operations]
        self.row_operations = np.repeat(np.arange(len(operations)), np.array(sizes, int))
        self._row_is_closed = np.array([state for o in operations for state in o.is_closed], bool)
        self.has_bus = self._marked(network.bus_nodes)
        self._failures: dict[tuple[Element, ...], Failure] = {}
        self._places: Ints = np.arange(self.root + 1)
        self._places = self._elimination_places()

    def _marked(self, points: Ints) -> Bools:
        return np.bincount(points[points >= 0], minlength=self.root + 1) > 0

    def points_with(self, net: pandapowerNet, tables: Sequence[str]) -> Bools:
        buses = [
            bus
            for table in tables
            if len(net[table])
            for column in (("from_bus", "to_bus") if table == "dcline" else ("bus",))
            for bus in net[table][column].to_numpy()[flags(net, table, "in_service", True)]
        ]
        return self._marked(self.network.bus_nodes[net.bus.index.get_indexer(buses)])

    @cached_property
    def has_power(self) -> Bools:
        return self.points_with(self._present_net, POWER_TABLES)

    @cached_property
    def has_load(self) -> Bools:
        return self.points_with(self._present_net, _LOAD_TABLES)

    def _elimination_places(self) -> Ints:
        """Each scenario splits nodes of the fully coupled grid, whose order so serves for all."""
        fused, count = self.components(self.is_coupler[None])[0], self.branch_count
        rank = elimination_rank(
            fused[self.starts[:count]], fused[self.ends[:count]], fused.max() + 1
        )
        return np.argsort(np.lexsort((self.has_bus, rank[fused])))

    @cached_property
    def _no_load(self) -> tuple[Floats, Bools]:
        is_inner = self.ends != self.root
        is_closed = self.layouts([Scenario()]).is_closed[0, is_inner]
        return no_load_angles(self.network, self.starts[is_inner], self.ends[is_inner], is_closed)

    @cached_property
    def flat_voltages_pu(self) -> Complexes:
        """By point, with the angles that the transformers' phase shifts give."""
        angles_rad = (
            self._no_load[0]
            if self.is_coupler.any() or self.operations
            else self.network.flat_angles_rad
        )
        return np.exp(1j * np.append(angles_rad, 0.0))

    @cached_property
    def out_of_phase(self) -> set[int]:
        """The operations that would join different vector groups, and so are never made."""
        rows = np.isin(self.row_edges, np.flatnonzero(self._no_load[1]))
        return set(self.row_operations[rows].tolist())

    def components(self, is_on: Bools) -> Ints:
        """Per row of edges and point, its component. Each row counts from 0, without gaps."""
        size, (rows, edges) = self.root + 1, np.nonzero(is_on)
        starts, ends = (
            size * rows + self._places[points][edges] for points in (self.starts, self.ends)
        )
        graph = csr_matrix((np.ones(len(edges)), (starts, ends)), (size * len(is_on),) * 2)
        labels = connected_components(graph, directed=False)[1].reshape(len(is_on), size)
        return (labels - labels[:, :1])[:, self._places]

    def layouts(self, scenarios: Sequence[Scenario]) -> Layouts:
        is_closed = self._closed(scenarios)
        islands = self.components(is_closed)
        is_supplied = islands == islands[:, -1:]
        is_supplied[:, -1] = False
        fused = self.components(is_closed & self.is_coupler)
        is_node = np.zeros(fused.shape, bool)
        np.put_along_axis(is_node, fused, is_supplied, axis=1)
        nodes = np.take_along_axis(is_node.cumsum(axis=1) - 1, fused, axis=1)
        is_live = is_closed & is_supplied[:, self.starts]
        return Layouts(is_closed, is_live, np.where(is_supplied, nodes, -1))

    def open_rows(self, topologies: Sequence[Topology]) -> Bools:
        """Per topology and row of the operations."""
        is_made = np.zeros((len(topologies), len(self.operations)), bool)
        for at, topology in enumerate(topologies):
            is_made[at, list(topology)] = True
        return is_made[:, self.row_operations] == self._row_is_closed

    def _closed(self, scenarios: Sequence[Scenario]) -> Bools:
        is_closed = np.ones((len(scenarios), len(self.starts) + 1), bool)
        layouts, rows = np.nonzero(self.open_rows([scenario.topology for scenario in scenarios]))
        is_closed[layouts, self.row_edges[rows]] = False
        for row, scenario in zip(is_closed, scenarios, strict=True):
            if scenario.failed:
                edges = [edge for edge in self.failure(scenario.failed).edges if row[edge]]
                row[edges + [self._transformer_ends.get(edge, -1) for edge in edges]] = False
        return is_closed[:, :-1]

    def failure(self, failed: tuple[Element, ...]) -> Failure:
        if failed not in self._failures:
            self._failures[failed] = self._failure(failed)
        return self._failures[failed]

    def _failure(self, failed: tuple[Element, ...]) -> Failure:
        net, network, failure = self.net, self.network, Failure([], {})
        for (table, element), times in Counter(failed).items():
            row = net[table].index.get_loc(element)
            if table == "bus":
                point = network.bus_nodes[row]
                failure.edges.extend(np.flatnonzero((self.starts == point) | (self.ends == point)))
            elif table in BRANCH_TABLES:
                branches = [at for at in network.branches_of[table][:, row].tolist() if at >= 0]
                if (count := circuits(net, table, element)) > times:
                    failure.circuit_shares.update(dict.fromkeys(branches, 1 - times / count))
                else:
                    failure.edges.extend(branches)
        if any(table in ("ext_grid", "gen") for table, _ in failed):
            buses = [
                bus
                for table in ("ext_grid", "gen")
                for element, bus in net[table].bus[_is_slack(net, table)].items()
                if (table, element) not in failed
            ]
            is_fed = self._marked(network.bus_nodes[net.bus.index.get_indexer(buses)])
            failure.edges.extend(np.flatnonzero((self.ends == self.root) & ~is_fed[self.starts]))
        return failure

    def signatures(self, layouts: Layouts) -> list[bytes]:
        """Equal for topologies that are one circuit, whichever couplers make it."""
        terminals = np.r_[self.network.from_node, self.network.to_node, self.slack_points]
        nodes = layouts.nodes[:, self.has_power | self._marked(terminals)] + 1
        firsts, count = np.zeros((len(nodes), self.root + 2), np.int32), nodes.shape[1]
        firsts[np.arange(len(nodes))[:, None], nodes[:, ::-1]] = np.arange(count, 0, -1)
        firsts[:, 0] = 0
        named, is_on = (
            np.take_along_axis(firsts, nodes, axis=1),
            layouts.is_live[:, : self.branch_count],
        )
        pairs = zip(named, is_on, strict=True)
        return [hashlib.sha256(names.tobytes() + on.tobytes()).digest() for names, on in pairs]


def _is_slack(net: pandapowerNet, table: str) -> Bools:
    return flags(net, table, "in_service", True) & flags(net, table, "slack", table == "ext_grid")
