"""Tap changers and switched shunts: devices whose position sets admittances."""

from __future__ import annotations

import copy
import functools
import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
from pandapower import pandapowerNet
from pandapower.build_branch import _calc_trafo3w_parameter, _calc_trafo_parameter
from scipy.interpolate import CubicSpline, PPoly

from pp_discrete_opf.arrays import Complexes, Floats, Ints
from pp_discrete_opf.errors import InputError, listing
from pp_discrete_opf.grid.columns import Cells, flags
from pp_discrete_opf.grid.network import Network, admittances_mva
from pp_discrete_opf.tables.positions import (
    characteristic,
    characteristic_id,
    shunt_steps,
    tap_positions,
)
from pp_discrete_opf.tables.rows import Row
from pp_discrete_opf.tables.schema import SHUNT, TRAFO

Winding = tuple[str, int, int]  # table, winding, and the element's row in its table


@dataclass(frozen=True, eq=False)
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
    admittance_pu: dict[Winding, Complexes] = field(default_factory=dict)  # (knots, 4)
    matrix_rows: dict[Winding, Floats] = field(default_factory=dict)  # as pandapower has them
    added_shunt_pu: dict[int, Complexes] = field(default_factory=dict)  # by row of net.bus
    counts_moves: bool = True  # False for a curative copy
    unpinned: Regulator | None = None  # with all its positions, where a schedule holds it

    @property
    def priced_moves(self) -> list[tuple[Row, float]]:
        """Each member with the position from which its steps count in the objective."""
        return list(zip(self.rows, self.present, strict=True)) if self.counts_moves else []

    def branches(self, network: Network) -> Iterator[tuple[Winding, int]]:
        """Each winding that is in service in this network, and its branch there."""
        for winding in self.admittance_pu:
            branch = int(network.branches_of[winding[0]][winding[1:]])
            if branch >= 0 and network.is_on[branch]:
                yield winding, branch

    def shunts(self, network: Network) -> Iterator[tuple[int, Complexes]]:
        """The supplied node of a shunt, and what each knot adds to the present admittance."""
        for bus_row, added_pu in self.added_shunt_pu.items():
            node = int(network.bus_nodes[bus_row])
            if node >= 0 and network.is_supplied[node]:
                yield node, added_pu

    def spline(self, samples: Complexes | Floats) -> PPoly:
        """Values between the knots, from one row of samples per knot."""
        if len(self.knots) == 1:
            return PPoly(samples[None], [self.knots[0], self.knots[0] + 1])
        return CubicSpline(self.knots, samples)

    @functools.cached_property
    def admittance_spline(self) -> PPoly:
        """Over the position: four admittances per winding, or the shunt's."""
        parts = (*self.admittance_pu.values(), *self.added_shunt_pu.values())
        return self.spline(np.column_stack(parts))


def read_regulators(net: pandapowerNet, network: Network, rows: Sequence[Row]) -> list[Regulator]:
    groups: dict[object, list[Row]] = defaultdict(list)
    for row in rows:
        if row.schema is TRAFO and (_branches(net, network, row) >= 0).any():
            groups[row if row.group is None else row.group].append(row)
    taps = [_tap_changer(net, network, members) for members in groups.values()]
    shunts = [
        _shunt(net, network, row)
        for row in rows
        if row.schema is SHUNT
        and net.shunt.bus.at[row.element] in network.node_of_bus
        and flags(net, "shunt", "in_service", True)[net.shunt.index.get_loc(row.element)]
    ]
    return taps + shunts


def _branches(net: pandapowerNet, network: Network, row: Row) -> Ints:
    """Per winding, its branch, or -1 if that is off."""
    table = row.element_table
    return network.branches_of[table][:, net[table].index.get_loc(row.element)]


def _knots(
    net: pandapowerNet, rows: Sequence[Row], positions: Sequence[float]
) -> tuple[float, ...]:
    knots = set(map(float, range(int(positions[0]), int(positions[-1]) + 1)))
    for row in rows:
        knots.intersection_update(characteristic(net, row) or knots)
    return tuple(sorted(knots))


def _tap_changer(net: pandapowerNet, network: Network, rows: Sequence[Row]) -> Regulator:
    positions = sorted(set.intersection(*(set(tap_positions(net, row)) for row in rows)))
    if not positions:
        raise InputError(
            f"{rows[0].where('group')}: the rows {listing(row.index for row in rows)} move "
            "together but share no position. Give them common positions, or separate groups."
        )
    for row in rows:
        _check_own_characteristic(net, row, rows)
    # runpp reads a missing position as the neutral one.
    read, keys = Cells(net), [(row.element_table, row.element) for row in rows]
    present = [
        read(table, at, "tap_pos", read(table, at, "tap_neutral", 0.0)) for table, at in keys
    ]
    knots = _knots(net, rows, positions)
    matrix_rows: dict[Winding, Floats] = {}
    admittances: dict[Winding, Complexes] = {}
    for row in rows:
        table, sampled = row.element_table, _matrix_rows(net, row, knots)
        winding_rows = {
            (table, winding, net[table].index.get_loc(row.element)): sampled[winding]
            for winding in np.flatnonzero(_branches(net, network, row) >= 0).tolist()
        }
        matrix_rows |= winding_rows
        for winding, branch_rows in winding_rows.items():
            admittances[winding] = admittances_mva(net, branch_rows) / network.base_mva
        sampled_pu = np.array([admittances[winding] for winding in winding_rows])
        has_no_effect = len(knots) > 1 and (sampled_pu == sampled_pu[:, :1]).all()
        if has_no_effect or not np.isfinite(sampled_pu).all():
            raise InputError(
                f"{row.where()}: the tap of {row.element_table} {row.element} has no usable "
                "effect in runpp. Check its 'tap_step_percent', 'tap_step_degree' and tap "
                "table; at a star point, use tap_changer_type 'Ratio'."
            )
    return Regulator(
        tuple(rows), "tap_pos", tuple(present), tuple(positions), knots, admittances, matrix_rows
    )


def _check_own_characteristic(net: pandapowerNet, row: Row, group: Sequence[Row]) -> None:
    table = row.element_table
    table_id = characteristic_id(net, table, row.element)
    if table_id is None:
        return
    together = {member.element for member in group if member.element_table == table}
    outside_group = [at for at in net[table].index if at not in together]
    sharing = [at for at in outside_group if characteristic_id(net, table, at) == table_id]
    if sharing:
        raise InputError(
            f"{row.where()}: {table} {row.element} shares its 'id_characteristic_table' with "
            f"{table} {listing(sharing)}, and runpp then applies one position to all of them. "
            "Give it a copy of the table under its own id, or put them in one group."
        )


def _matrix_rows(converted: pandapowerNet, row: Row, positions: Sequence[float]) -> Floats:
    """pandapower's branch rows by winding and position, from a table of one copy per position."""
    net, table = copy.copy(converted), row.element_table
    if len(positions) > 1 and characteristic(net, row) is not None:
        # pandapower reads a shared tap table at one position only.
        return np.concatenate([_matrix_rows(net, row, [at]) for at in positions], axis=1)
    copies = [net[table].index.get_loc(row.element)] * len(positions)
    net[table] = net[table].iloc[copies].reset_index(drop=True).assign(tap_pos=positions)
    windings = 1 if table == "trafo" else 3
    lookups = net["_pd2ppc_lookups"] = dict(net._pd2ppc_lookups)
    lookups["branch"] = {table: (0, windings * len(positions))}
    if table == "trafo3w":
        lookups["aux"] = {table: lookups["aux"][table][copies]}
    branch = np.zeros((windings * len(positions), net._ppc["branch"].shape[1]))
    convert = _calc_trafo_parameter if table == "trafo" else _calc_trafo3w_parameter
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        convert(net, {"bus": net._ppc["bus"], "branch": branch})
    return branch.reshape(windings, len(positions), -1)


def _shunt(net: pandapowerNet, network: Network, row: Row) -> Regulator:
    steps = shunt_steps(net, row)
    knots = _knots(net, [row], steps)
    bus_row = net.bus.index.get_loc(net.shunt.bus.at[row.element])
    value = functools.partial(Cells(net), "shunt", row.element)
    present = value("step")
    table = characteristic(net, row)
    if table is None:
        per_step_mva = value("p_mw") + 1j * value("q_mvar")
        added_mva = per_step_mva * (np.array(knots) - present)
    else:
        power_mva = {step: entry["p_mw"] + 1j * entry["q_mvar"] for step, entry in table.items()}
        added_mva = np.array([power_mva[knot] for knot in knots]) - power_mva.get(present, 0.0)
    node_kv = float(network.node_kv[network.bus_nodes[bus_row]])
    added_pu = added_mva.conj() * (node_kv / value("vn_kv", node_kv)) ** 2
    added = {bus_row: added_pu / network.base_mva}
    return Regulator((row,), "step", (present,), steps, knots, added_shunt_pu=added)
