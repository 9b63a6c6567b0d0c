"""pandapower's conversion of a net with everything closed, taken apart where it can part."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from pandapower import pandapowerNet

from pp_discrete_opf.arrays import Bools, Ints
from pp_discrete_opf.errors import InputError
from pp_discrete_opf.grid.checks import check_net
from pp_discrete_opf.grid.columns import numbers
from pp_discrete_opf.grid.limits import SIDES
from pp_discrete_opf.grid.network import Network, convert_again, read_network
from pp_discrete_opf.grid.switches import Operation
from pp_discrete_opf.scenario.scenario import Scenario
from pp_discrete_opf.tables.rows import Row

_SWITCHED_TABLES = {"l": "line", "t": "trafo", "t3": "trafo3w"}


class Split(NamedTuple):
    net: pandapowerNet  # converted with all closed
    network: Network  # with a node at each branch end that can part from its bus
    couplers: Ints  # per coupler, the two nodes that it fuses while it is closed
    row_edges: Ints  # per row of the operations; edges are the branches, and then the couplers
    transformer_ends: dict[int, int]  # by coupler's edge, the transformer branch that it ends


def split(
    net: pandapowerNet,
    present: Network,
    operations: Sequence[Operation],
    failing_buses: Sequence[int],
) -> Split:
    """`net` is converted, and `present` read from it. With nothing to split, those two serve."""
    if not operations and not failing_buses:
        return Split(net, present, np.empty((0, 2), int), np.empty(0, int), {})
    rows = [row for operation in operations for row in operation.rows]
    switch = net.switch
    can_part = switch.index.isin([row.element for row in rows if row.element_table == "switch"])
    can_part |= (switch.bus.isin(failing_buses) | switch.element.isin(failing_buses)).to_numpy()
    z_ohm = numbers(net, "switch", "z_ohm", 0.0)
    is_coupler = can_part & (switch.et.to_numpy() == "b") & (z_ohm <= 0)
    cells = [
        cell._replace(value=1.0) for operation in operations for cell in operation.setpoints(False)
    ]
    closed = Scenario.at(cells).net(net)
    check_net(closed)  # what is out of service has not been checked yet
    # An impedance keeps a coupler's buses apart.
    closed["switch"] = closed.switch.assign(z_ohm=np.where(is_coupler, 1.0, z_ohm))
    # pandapower refuses two setpoints on one bus.
    closed.update({table: net[table].assign(vm_pu=1.0) for table in ("gen", "ext_grid")})
    closed["dcline"] = net.dcline.assign(in_service=False)
    convert_again(closed)
    return _split_network(
        closed, read_network(closed, present.base_mva), rows, is_coupler, failing_buses
    )


def _split_network(
    net: pandapowerNet,
    network: Network,
    rows: Sequence[Row],
    is_coupler: Bools,
    failing_buses: Sequence[int],
) -> Split:
    ends = np.c_[network.from_node, network.to_node]
    switch_branches = np.full(len(net.switch), -1)
    if "switch" in network.branches_of:
        switch_branches[np.flatnonzero(net._impedance_bb_switches)] = network.branches_of["switch"][
            0
        ]
    fusing = switch_branches[is_coupler & (switch_branches >= 0)]
    kept = np.setdiff1d(np.arange(len(ends)), fusing)
    edge_of = np.full(len(ends) + 1, -1)
    edge_of[np.r_[kept, fusing]] = np.arange(len(ends))
    couplers, twins = ends[fusing].tolist(), list(range(network.node_count))
    end_edges: dict[tuple[int, int], int] = {}

    def coupler_at(branch: int, side: int) -> int:
        if (branch, side) not in end_edges:
            end_edges[branch, side] = len(kept) + len(couplers)
            couplers.append([ends[branch, side], len(twins)])
            twins.append(ends[branch, side])
            ends[branch, side] = len(twins) - 1
        return end_edges[branch, side]

    drops_open_branches = net._options["neglect_open_switch_branches"]
    row_edges = [
        edge_of[branch]
        if side is None or branch < 0 or drops_open_branches
        else coupler_at(branch, side)
        for branch, side in _places_of(net, network, rows, switch_branches)
    ]
    # At a dead bus a line stays charged from its other end, and a transformer does not.
    is_line = np.isin(np.arange(len(ends)), network.branches_of.get("line", []))
    failing_nodes = network.bus_nodes[net.bus.index.get_indexer(failing_buses)]
    for branch, side in np.argwhere(np.isin(ends, failing_nodes) & is_line[:, None]).tolist():
        coupler_at(branch, side)
    is_original = np.arange(len(twins)) < network.node_count
    branch_of = np.where(edge_of < len(kept), edge_of, -1)
    parted = replace(
        network,
        node_kv=network.node_kv[twins],
        elimination_rank=np.arange(len(twins)),
        is_supplied=np.ones(len(twins), bool),
        is_on=np.ones(len(kept), bool),
        is_reference=network.is_reference[twins] & is_original,
        reference_angle_rad=network.reference_angle_rad[twins] * is_original,
        shunt_pu=network.shunt_pu[twins] * is_original,
        zip_shares=network.zip_shares[twins] * is_original[:, None],
        from_node=ends[kept, 0],
        to_node=ends[kept, 1],
        admittance_pu=network.admittance_pu[kept],
        shift_rad=network.shift_rad[kept],
        branches_of={table: branch_of[branches] for table, branches in network.branches_of.items()},
    )
    transformer_ends = {
        edge: int(edge_of[branch]) for (branch, _), edge in end_edges.items() if not is_line[branch]
    }
    return Split(
        net,
        parted,
        np.array(couplers, int).reshape(-1, 2),
        np.array(row_edges, int),
        transformer_ends,
    )


def _places_of(
    net: pandapowerNet, network: Network, rows: Sequence[Row], switch_branches: Ints
) -> list[tuple[int, int | None]]:
    """Per row its branch, and for a switch at a branch the end that it sits at."""
    kinds, buses, elements = (net.switch[name].to_numpy() for name in ("et", "bus", "element"))
    side_buses = {
        table: [net[table][f"{side}_bus"].to_numpy() for side in SIDES[table]]
        for table in _SWITCHED_TABLES.values()
    }
    places: list[tuple[int, int | None]] = []
    for row in rows:
        at = net[row.element_table].index.get_loc(row.element)
        if row.element_table != "switch":
            places.append((network.branches_of[row.element_table][0, at], None))
        elif kinds[at] in _SWITCHED_TABLES:
            table = _SWITCHED_TABLES[kinds[at]]
            found = net[table].index.get_indexer([elements[at]])[0]
            sides = zip(SIDES[table].values(), side_buses[table], strict=True)
            at_bus = [side for side, ends in sides if found >= 0 and ends[found] == buses[at]]
            if not at_bus:
                raise InputError(
                    f"net.switch, row {row.element}: bus {buses[at]} is no end of {table} "
                    f"{elements[at]}. Correct its 'bus' or its 'element'."
                )
            winding, at_to_end = at_bus[0]
            places.append((network.branches_of[table][winding, found], int(at_to_end)))
        else:
            places.append((switch_branches[at], None))
    return places
