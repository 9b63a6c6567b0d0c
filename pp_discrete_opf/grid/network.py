"""pandapower's conversion of a net, as frozen per-unit arrays."""

from __future__ import annotations

import copy
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from pandapower import pandapowerNet
from pandapower.build_bus import _calc_pq_elements_and_add_on_ppc
from pandapower.pypower import idx_brch, idx_bus, idx_gen
from pandapower.pypower.makeYbus import branch_vectors
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import breadth_first_order

from pp_discrete_opf.arrays import Bools, Complexes, Floats, Ints
from pp_discrete_opf.errors import InputError, listing
from pp_discrete_opf.grid.columns import numbers
from pp_discrete_opf.grid.power_flow import PowerFlow


@dataclass(frozen=True)
class Network:
    """The supplied nodes and the branches in service.

    A node is one or more fused buses, or an inner point such as a star point or an open line end.
    """

    base_mva: float
    node_of_bus: dict[int, int]  # supplied buses only
    node_kv: Floats
    is_reference: Bools
    reference_angle_rad: Floats
    shunt_pu: Complexes
    zip_shares: Floats  # per node: the current and impedance shares of P, then of Q
    from_node: Ints
    to_node: Ints
    admittance_pu: Complexes  # per branch: ff, ft, tf, tt
    shift_rad: Floats
    branches_of: dict[str, Ints]  # per table: (windings, rows) of branch numbers, -1 if off

    @property
    def node_count(self) -> int:
        return len(self.node_kv)

    def flat_angles_rad(self) -> Floats:
        """Angles at no load: those of the slacks, turned by each transformer's phase shift."""
        root = self.node_count
        references = np.flatnonzero(self.is_reference)
        starts = np.r_[self.from_node, np.full(len(references), root)]
        ends = np.r_[self.to_node, references]
        turns = np.r_[-self.shift_rad, self.reference_angle_rad[references]]
        turn = dict(zip(zip(ends, starts, strict=True), -turns, strict=True))
        turn |= zip(zip(starts, ends, strict=True), turns, strict=True)
        graph = coo_matrix((np.ones(len(starts)), (starts, ends)), shape=(root + 1, root + 1))
        order, parent = breadth_first_order(graph, root, directed=False)
        angles = np.zeros(root + 1)
        for node in order[1:]:
            angles[node] = angles[parent[node]] + turn[parent[node], node]
        return angles[:root]


def read_network(flow: PowerFlow) -> Network:
    """The network as the last `runpp` saw it, whether or not that converged."""
    net, ppc = flow.net, flow.net._ppc
    bus = ppc["bus"][: flow.node_count()]
    is_on = ppc["internal"]["branch_is"]
    branch = ppc["branch"][is_on]
    numbering = np.where(is_on, np.cumsum(is_on) - 1, -1)
    branches_of = {
        table: numbering[first:last].reshape(3 if table == "trafo3w" else 1, -1)
        for table, (first, last) in net._pd2ppc_lookups["branch"].items()
    }
    admittance_mva = admittances_mva(net, branch)
    _check_finite(net, admittance_mva, branches_of)
    base_mva = _natural_base_mva(net, admittance_mva)
    is_reference = bus[:, idx_bus.BUS_TYPE] == idx_bus.REF
    node_of_bus = {
        index: node
        for index, node in zip(net.bus.index.tolist(), flow.node_of_bus().tolist(), strict=True)
        if node >= 0
    }
    return Network(
        base_mva=base_mva,
        node_of_bus=node_of_bus,
        node_kv=bus[:, idx_bus.BASE_KV].copy(),
        is_reference=is_reference,
        reference_angle_rad=_reference_angles_rad(net, node_of_bus, len(bus)),
        shunt_pu=(bus[:, idx_bus.GS] + 1j * bus[:, idx_bus.BS]) / base_mva,
        zip_shares=_zip_shares(ppc, bus, is_reference),
        from_node=branch[:, idx_brch.F_BUS].astype(int),
        to_node=branch[:, idx_brch.T_BUS].astype(int),
        admittance_pu=admittance_mva / base_mva,
        shift_rad=np.deg2rad(branch[:, idx_brch.SHIFT]),
        branches_of=branches_of,
    )


def admittances_mva(net: pandapowerNet, branch: Floats) -> Complexes:
    """Rows of pandapower's branch matrix as (ff, ft, tf, tt), in MVA at 1 pu."""
    with np.errstate(all="ignore"):
        tt, ff, ft, tf = branch_vectors(branch, len(branch))
    return np.column_stack([ff, ft, tf, tt]) * net.sn_mva


def fixed_demand_mva(flow: PowerFlow, left_out: Iterable[tuple[str, int]]) -> Complexes:
    """Each node's demand at 1 pu by pandapower's own sum, without the given elements."""
    net = copy.copy(flow.net)
    net["_options"] = net._options | {"voltage_depend_loads": False}
    active = net["_is_elements"] = copy.deepcopy(net._is_elements)
    for table, element in left_out:
        if table in ("load", "sgen", "storage"):
            active[table][net[table].index.get_loc(element)] = False
    ppc = {name: np.zeros_like(net._ppc[name]) for name in ("bus", "bus_dc")}
    with flow.quiet():
        _calc_pq_elements_and_add_on_ppc(net, ppc)
    bus = ppc["bus"][: flow.node_count()]
    return bus[:, idx_bus.PD] + 1j * bus[:, idx_bus.QD]


def xward_sources(flow: PowerFlow) -> list[tuple[int, int, float]]:
    """Index, inner node and voltage of each xward in service."""
    net, lookups = flow.net, flow.net._pd2ppc_lookups
    return [
        (int(net.xward.index[at]), int(lookups["bus"][lookups["aux"]["xward"][at]]), float(vm_pu))
        for at, vm_pu in enumerate(numbers(net, "xward", "vm_pu"))
        if net._is_elements["xward"][at]
    ]


def _reference_angles_rad(net: pandapowerNet, node_of_bus: dict[int, int], count: int) -> Floats:
    angles = np.zeros(count)
    if net._options["calculate_voltage_angles"]:
        active = net._is_elements["ext_grid"]
        nodes = [node_of_bus[bus] for bus in net.ext_grid.bus.to_numpy()[active]]
        angles[nodes] = np.deg2rad(numbers(net, "ext_grid", "va_degree")[active])
    return angles


def _zip_shares(ppc: dict, bus: Floats, is_reference: Bools) -> Floats:
    shares = bus[:, [idx_bus.CID_P, idx_bus.CZD_P, idx_bus.CID_Q, idx_bus.CZD_Q]]
    # runpp reports a voltage source's power as if the loads at its own node were constant.
    sources = ppc["gen"][ppc["internal"]["gen_is"], idx_gen.GEN_BUS].astype(int)
    shares[sources, 2:] = 0.0
    shares[is_reference] = 0.0
    return shares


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


def _check_finite(net: pandapowerNet, admittance: Complexes, branches_of: dict[str, Ints]) -> None:
    broken = np.flatnonzero(~np.isfinite(admittance).all(axis=1))
    for table, branches in branches_of.items() if len(broken) else ():
        rows = np.flatnonzero(np.isin(branches, broken).any(axis=0))
        if len(rows):
            raise InputError(
                f"net.{table}, rows {listing(net[table].index[rows])}: pandapower finds no finite "
                "admittance. Check the impedance, tap and temperature columns for NaN."
            )
