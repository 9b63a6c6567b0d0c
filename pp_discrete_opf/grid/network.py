"""pandapower's conversion of a net, as frozen per-unit arrays."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from pandapower import pandapowerNet
from pandapower.build_bus import _calc_pq_elements_and_add_on_ppc, _calc_shunts_and_add_on_ppc
from pandapower.pd2ppc import _pd2ppc
from pandapower.pypower import idx_brch, idx_bus
from pandapower.pypower.makeYbus import branch_vectors
from pandapower.topology import create_nxgraph, unsupplied_buses
from scipy.sparse import coo_matrix, identity
from scipy.sparse.csgraph import breadth_first_order, connected_components, laplacian
from scipy.sparse.linalg import splu

from pp_discrete_opf.arrays import Bools, Complexes, Floats, Ints
from pp_discrete_opf.errors import InputError, listing
from pp_discrete_opf.grid.columns import flags, numbers


@dataclass(frozen=True, eq=False)
class Network:
    """The nodes and branches of one topology.

    A node is one or more fused buses, or an inner point such as a star point or an open line end.
    In a scenario the branches keep their numbers, and `is_supplied` and `is_on` tell what is left.
    """

    base_mva: float
    buses: Ints  # the index of net.bus
    bus_nodes: Ints  # per row of net.bus, -1 if it has no node
    node_kv: Floats
    elimination_rank: Ints  # per node, its place in an order that keeps LU factors sparse
    is_supplied: Bools
    is_on: Bools  # per branch
    is_reference: Bools
    reference_angle_rad: Floats
    shunt_pu: Complexes
    zip_shares: Floats  # per node: the current and impedance shares of P, then of Q
    from_node: Ints
    to_node: Ints
    admittance_pu: Complexes  # per branch: ff, ft, tf, tt
    shift_rad: Floats
    branches_of: dict[str, Ints]  # per table: (windings, rows) of branch numbers, -1 if off
    circuit_shares: dict[int, float] = field(default_factory=dict)  # left of parallel branches

    @property
    def node_count(self) -> int:
        return len(self.node_kv)

    @property
    def is_bus_supplied(self) -> Bools:
        return np.append(self.is_supplied, False)[self.bus_nodes]

    @cached_property
    def node_of_bus(self) -> dict[int, int]:
        """By the index of each supplied bus."""
        supplied = self.is_bus_supplied
        buses, nodes = self.buses[supplied].tolist(), self.bus_nodes[supplied].tolist()
        return dict(zip(buses, nodes, strict=True))

    def node_sums(self, per_bus: Complexes) -> Complexes:
        """Add up values, or columns of values, over the buses of each supplied node."""
        sums = np.zeros((self.node_count + 1, *per_bus.shape[1:]), complex)
        np.add.at(sums, self.bus_nodes, per_bus)
        sums[:-1][~self.is_supplied] = 0.0
        return sums[:-1]

    def islands(self) -> Ints:
        """Per node, a label that it shares with all that it is connected to."""
        graph = _graph(self.from_node[self.is_on], self.to_node[self.is_on], self.node_count)
        return connected_components(graph, directed=False)[1]

    @cached_property
    def flat_angles_rad(self) -> Floats:
        """Angles at no load: those of the slacks, turned by each transformer's phase shift."""
        root = self.node_count
        references = np.flatnonzero(self.is_reference)
        starts = np.r_[self.from_node[self.is_on], np.full(len(references), root)]
        ends = np.r_[self.to_node[self.is_on], references]
        turns = np.r_[-self.shift_rad[self.is_on], self.reference_angle_rad[references]]
        turn = dict(zip(zip(ends, starts, strict=True), -turns, strict=True))
        turn |= zip(zip(starts, ends, strict=True), turns, strict=True)
        order, parent = breadth_first_order(_graph(starts, ends, root + 1), root, directed=False)
        angles = np.zeros(root + 1)
        for node in order[1:]:
            angles[node] = angles[parent[node]] + turn[parent[node], node]
        return angles[:root]


def _graph(starts: Ints, ends: Ints, size: int) -> coo_matrix:
    return coo_matrix((np.ones(len(starts)), (starts, ends)), shape=(size, size))


def elimination_rank(from_node: Ints, to_node: Ints, node_count: int) -> Ints:
    """SuperLU's minimum-degree order, found once so that no factorisation has to repeat it."""
    graph = _graph(from_node, to_node, node_count)
    pattern = (laplacian(graph + graph.T) + identity(node_count)).tocsc()
    factors = splu(pattern, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    return factors.perm_c.astype(int)


def node_count(net: pandapowerNet) -> int:
    """Of the net's last conversion, which lists the supplied nodes first."""
    return int((net._ppc["bus"][:, idx_bus.BUS_TYPE] != idx_bus.NONE).sum())


def bus_nodes(net: pandapowerNet) -> Ints:
    """For each row of net.bus its node in the last conversion, or -1 if it is not supplied."""
    nodes = net._pd2ppc_lookups["bus"][net.bus.index.to_numpy()]
    return np.where(nodes < node_count(net), nodes, -1)


def dead_buses(net: pandapowerNet) -> set[int]:
    """Those that are out of service, or that no slack reaches. A dcline is none."""
    cut_off = unsupplied_buses(net, create_nxgraph(net, include_dclines=False))
    return {*cut_off, *net.bus.index[~flags(net, "bus", "in_service", True)].tolist()}


def convert_again(net: pandapowerNet) -> None:
    """Renew the conversion after a change of topology, with the options of the last `runpp`."""
    net["_options"] = net._options | {"init_vm_pu": "flat", "init_va_degree": "flat"}
    net["_options"] |= {"recycle": None, "init_results": False, "distributed_slack": False}
    net["_pd2ppc_lookups"] = dict.fromkeys(net._pd2ppc_lookups)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        ppc, inner = _pd2ppc(net)
    net["_ppc"] = ppc | {"internal": inner["internal"]}


def read_network(net: pandapowerNet, base_mva: float | None = None) -> Network:
    """The network as the last conversion saw it, whether or not a power flow converged."""
    ppc, nodes = net._ppc, bus_nodes(net)
    bus = ppc["bus"][: node_count(net)]
    is_on = ppc["internal"]["branch_is"]
    branch = ppc["branch"][is_on]
    numbering = np.where(is_on, np.cumsum(is_on) - 1, -1)
    branches_of = {
        table: numbering[first:last].reshape(3 if table == "trafo3w" else 1, -1)
        for table, (first, last) in net._pd2ppc_lookups["branch"].items()
    }
    admittance_mva = admittances_mva(net, branch)
    _check_finite(net, admittance_mva, branches_of)
    base_mva = base_mva or _natural_base_mva(net, admittance_mva)
    from_node, to_node = branch[:, [idx_brch.F_BUS, idx_brch.T_BUS]].T.astype(int)
    return Network(
        base_mva=base_mva,
        buses=net.bus.index.to_numpy(),
        bus_nodes=nodes,
        node_kv=bus[:, idx_bus.BASE_KV].copy(),
        elimination_rank=elimination_rank(from_node, to_node, len(bus)),
        is_supplied=np.ones(len(bus), bool),
        is_on=np.ones(len(branch), bool),
        is_reference=bus[:, idx_bus.BUS_TYPE] == idx_bus.REF,
        reference_angle_rad=_reference_angles_rad(net, len(bus)),
        shunt_pu=(bus[:, idx_bus.GS] + 1j * bus[:, idx_bus.BS]) / base_mva,
        zip_shares=bus[:, [idx_bus.CID_P, idx_bus.CZD_P, idx_bus.CID_Q, idx_bus.CZD_Q]],
        from_node=from_node,
        to_node=to_node,
        admittance_pu=admittance_mva / base_mva,
        shift_rad=np.deg2rad(branch[:, idx_brch.SHIFT]),
        branches_of=branches_of,
    )


def admittances_mva(net: pandapowerNet, branch: Floats) -> Complexes:
    """Rows of pandapower's branch matrix as (ff, ft, tf, tt), in MVA at 1 pu."""
    with np.errstate(all="ignore"):
        tt, ff, ft, tf = branch_vectors(branch, len(branch))
    return np.column_stack([ff, ft, tf, tt]) * net.sn_mva


def fixed_demand_mva(converted: pandapowerNet, left_out: Iterable[tuple[str, int]]) -> Complexes:
    """Per row of net.bus, pandapower's own sum of the demand at 1 pu, without these elements."""
    net = copy.copy(converted)
    net["_options"] = net._options | {"voltage_depend_loads": False}
    active = {table: np.array(is_active) for table, is_active in net._is_elements.items()}
    net["_is_elements"] = active
    for table, element in left_out:
        if table in ("load", "sgen", "storage"):
            active[table][net[table].index.get_loc(element)] = False
    rows = np.zeros_like(net._pd2ppc_lookups["bus"])
    rows[net.bus.index.to_numpy()] = np.arange(len(net.bus))
    net["_pd2ppc_lookups"] = net._pd2ppc_lookups | {"bus": rows}
    ppc = {"bus": np.zeros((len(net.bus), idx_bus.QD + 1)), "bus_dc": net._ppc["bus_dc"].copy()}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        _calc_pq_elements_and_add_on_ppc(net, ppc)
    return ppc["bus"][:, idx_bus.PD] + 1j * ppc["bus"][:, idx_bus.QD]


def shunt_admittance_mva(converted: pandapowerNet, element: int) -> complex:
    """What one shunt adds to its node at its present step, by pandapower's own sum."""
    net, totals = copy.copy(converted), []
    for is_counted in (True, False):
        is_active = converted._is_elements["shunt"] & (net.shunt.index == element) & is_counted
        net["_is_elements"] = converted._is_elements | {"shunt": is_active}
        bus = converted._ppc["bus"].copy()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            _calc_shunts_and_add_on_ppc(net, {"bus": bus})
        totals.append(bus[:, idx_bus.GS] + 1j * bus[:, idx_bus.BS])
    return complex(np.nansum(totals[0] - totals[1]))


def matching_nodes(network: Network, reference: Network) -> Ints:
    """Per node, the one of another conversion with the same bus or branch end; else -1."""
    matches = np.full(network.node_count, -1)
    for table, branches in network.branches_of.items():
        twins = reference.branches_of.get(table, branches[:, :0])
        if twins.shape == branches.shape:
            is_in_both = (branches >= 0) & (twins >= 0)
            matches[network.from_node[branches[is_in_both]]] = reference.from_node[
                twins[is_in_both]
            ]
            matches[network.to_node[branches[is_in_both]]] = reference.to_node[twins[is_in_both]]
    is_in_both = (network.bus_nodes >= 0) & (reference.bus_nodes >= 0)
    matches[network.bus_nodes[is_in_both]] = reference.bus_nodes[is_in_both]
    return matches


def xward_sources(net: pandapowerNet) -> dict[int, int]:
    """The inner node of each xward in service."""
    lookups = net._pd2ppc_lookups
    return {
        int(net.xward.index[at]): int(lookups["bus"][lookups["aux"]["xward"][at]])
        for at in range(len(net.xward))
        if net._is_elements["xward"][at]
    }


def _reference_angles_rad(net: pandapowerNet, count: int) -> Floats:
    angles = np.zeros(count)
    if net._options["calculate_voltage_angles"]:
        active = net._is_elements["ext_grid"]
        nodes = net._pd2ppc_lookups["bus"][net.ext_grid.bus.to_numpy()[active]]
        angles[nodes] = np.deg2rad(numbers(net, "ext_grid", "va_degree")[active])
    return angles


def _natural_base_mva(net: pandapowerNet, admittance_mva: Complexes) -> float:
    """A power of ten near the typical branch rating, so that `net.sn_mva` has no say."""
    if not len(admittance_mva):
        return 1.0
    line_kv = net.bus.vn_kv.loc[net.line.from_bus].to_numpy(dtype=float)
    ratings = np.r_[
        np.sqrt(3) * line_kv * numbers(net, "line", "max_i_ka"), numbers(net, "trafo", "sn_mva")
    ]
    ratings = ratings[ratings > 0]
    # Ratings can be placeholders such as 99999 kA; impedances cannot.
    typical_mva = float(np.median(abs(admittance_mva[:, 1]))) / 10
    if len(ratings):
        typical_mva = min(typical_mva, float(np.median(ratings)))
    return 10.0 ** round(np.log10(typical_mva) + 1e-6)


def _check_finite(
    net: pandapowerNet, admittance_mva: Complexes, branches_of: dict[str, Ints]
) -> None:
    broken = np.flatnonzero(~np.isfinite(admittance_mva).all(axis=1))
    for table, branches in branches_of.items() if len(broken) else ():
        rows = np.flatnonzero(np.isin(branches, broken).any(axis=0))
        if len(rows):
            raise InputError(
                f"net.{table}, rows {listing(net[table].index[rows])}: pandapower finds no finite "
                "admittance. Check the impedance, tap and temperature columns for NaN."
            )
