"""Tap changers and switched shunts: devices whose position sets admittances."""

from __future__ import annotations

import copy
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from pandapower import pandapowerNet
from pandapower.build_branch import _calc_trafo3w_parameter, _calc_trafo_parameter

from pp_discrete_opf.arrays import Complexes, Floats
from pp_discrete_opf.errors import InputError, listing
from pp_discrete_opf.grid.columns import Cells, flags, numbers
from pp_discrete_opf.grid.network import Network, admittances_mva
from pp_discrete_opf.grid.power_flow import PowerFlow
from pp_discrete_opf.tables.positions import (
    characteristic,
    characteristic_id,
    shunt_steps,
    tap_positions,
)
from pp_discrete_opf.tables.rows import Row
from pp_discrete_opf.tables.schema import SHUNT, TRAFO


@dataclass(frozen=True)
class Regulator:
    """One shunt, one tap changer, or a group of tap changers that move together.

    Admittances are sampled at `knots`: every real position from the lowest to the highest
    allowed one, so that the relaxation can follow the real device between allowed positions.
    """

    rows: tuple[Row, ...]
    column: str  # the elements' column that holds the position
    present: tuple[float, ...]  # per row
    positions: tuple[float, ...]
    knots: tuple[float, ...]
    branch_admittance_pu: dict[int, Complexes] = field(default_factory=dict)  # (knots, 4)
    branch_matrix_rows: dict[int, Floats] = field(default_factory=dict)  # as pandapower has them
    added_shunt_pu: dict[int, Complexes] = field(default_factory=dict)  # per node, beyond present


def read_regulators(flow: PowerFlow, network: Network, rows: Sequence[Row]) -> list[Regulator]:
    net = flow.net
    groups: dict[object, list[Row]] = defaultdict(list)
    for row in rows:
        if row.schema is TRAFO and _branches(net, network, row):
            groups[row if row.group is None else row.group].append(row)
    taps = [_tap_changer(net, members) for members in groups.values()]
    _sample_taps(flow, network, taps)
    shunts = [
        _shunt(net, network, row)
        for row in rows
        if row.schema is SHUNT
        and net.shunt.bus.at[row.element] in network.node_of_bus
        and flags(net, "shunt", "in_service", True)[net.shunt.index.get_loc(row.element)]
    ]
    return taps + shunts


def _value(net: pandapowerNet, row: Row, column: str, default: float = math.nan) -> float:
    return Cells(net)(row.element_table, row.element, column, default)


def _branches(net: pandapowerNet, network: Network, row: Row) -> list[int]:
    at = net[row.element_table].index.get_loc(row.element)
    return [int(branch) for branch in network.branches_of[row.element_table][:, at] if branch >= 0]


def _knots(
    net: pandapowerNet, rows: Sequence[Row], positions: Sequence[float]
) -> tuple[float, ...]:
    knots = set(map(float, range(int(positions[0]), int(positions[-1]) + 1)))
    for row in rows:
        knots.intersection_update(characteristic(net, row) or knots)
    return tuple(sorted(knots))


def _tap_changer(net: pandapowerNet, rows: Sequence[Row]) -> Regulator:
    positions = sorted(set.intersection(*(set(tap_positions(net, row)) for row in rows)))
    if not positions:
        raise InputError(
            f"{rows[0].where('group')}: the rows {listing(row.index for row in rows)} move "
            "together but share no position. Give them common positions, or separate groups."
        )
    for row in rows:
        _check_own_characteristic(net, row, rows)
    # runpp reads a missing position as the neutral one.
    present = [_value(net, row, "tap_pos", _value(net, row, "tap_neutral", 0.0)) for row in rows]
    knots = _knots(net, rows, positions)
    return Regulator(tuple(rows), "tap_pos", tuple(present), tuple(positions), knots)


def _check_own_characteristic(net: pandapowerNet, row: Row, group: Sequence[Row]) -> None:
    table = row.element_table
    own = characteristic_id(net, table, row.element)
    together = {member.element for member in group if member.element_table == table}
    others = [] if own is None else [at for at in net[table].index if at not in together]
    sharing = [at for at in others if characteristic_id(net, table, at) == own]
    if sharing:
        raise InputError(
            f"{row.where()}: {table} {row.element} shares its 'id_characteristic_table' with "
            f"{table} {listing(sharing)}, and runpp then applies one position to all of them. "
            "Give it a copy of the table under its own id, or put them in one group."
        )


def _sample_taps(flow: PowerFlow, network: Network, taps: Sequence[Regulator]) -> None:
    """Fill in the branches at each knot, from pandapower's own conversion."""
    if not taps:
        return
    net = copy.copy(flow.net)
    ppc = {"bus": net._ppc["bus"], "branch": net._ppc["branch"].copy()}
    tables = {row.element_table for tap in taps for row in tap.rows}
    positions = {table: numbers(net, table, "tap_pos") for table in tables}
    net.update({table: net[table].copy() for table in tables})
    samples = []
    for knot in range(max(len(tap.knots) for tap in taps)):
        for tap in taps:
            for row in tap.rows:
                at = net[row.element_table].index.get_loc(row.element)
                positions[row.element_table][at] = tap.knots[min(knot, len(tap.knots) - 1)]
        for table in tables:
            net[table]["tap_pos"] = positions[table]
            with flow.quiet():
                (_calc_trafo_parameter if table == "trafo" else _calc_trafo3w_parameter)(net, ppc)
        samples.append(ppc["branch"][net._ppc["internal"]["branch_is"]])
    for tap in taps:
        for row in tap.rows:
            moves = len(tap.knots) == 1
            for branch in _branches(net, network, row):
                matrix_rows = np.array([sample[branch] for sample in samples[: len(tap.knots)]])
                admittance = admittances_mva(net, matrix_rows) / network.base_mva
                tap.branch_matrix_rows[branch] = matrix_rows
                tap.branch_admittance_pu[branch] = admittance
                moves |= bool((admittance != admittance[0]).any())
            if not (moves and np.isfinite(admittance).all()):
                raise InputError(
                    f"{row.where()}: the tap of {row.element_table} {row.element} has no usable "
                    "effect in runpp. Check its 'tap_step_percent', 'tap_step_degree' and tap "
                    "table; at a star point, use tap_changer_type 'Ratio'."
                )


def _shunt(net: pandapowerNet, network: Network, row: Row) -> Regulator:
    steps = shunt_steps(net, row)
    knots = _knots(net, [row], steps)
    node = network.node_of_bus[net.shunt.bus.at[row.element]]
    present = _value(net, row, "step")
    table = characteristic(net, row)
    if table is None:
        per_step_mva = _value(net, row, "p_mw") + 1j * _value(net, row, "q_mvar")
        added_mva = per_step_mva * (np.array(knots) - present)
    else:
        power_mva = {step: entry["p_mw"] + 1j * entry["q_mvar"] for step, entry in table.items()}
        added_mva = np.array([power_mva[knot] for knot in knots]) - power_mva.get(present, 0.0)
    node_kv = float(network.node_kv[node])
    added_pu = added_mva.conj() * (node_kv / _value(net, row, "vn_kv", node_kv)) ** 2
    return Regulator(
        (row,), "step", (present,), steps, knots, added_shunt_pu={node: added_pu / network.base_mva}
    )
