"""The voltage band of each node and the flow limit of each branch end."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from pandapower import pandapowerNet

from pp_discrete_opf.arrays import Bools, Floats, Ints
from pp_discrete_opf.errors import InputError
from pp_discrete_opf.grid.checks import refuse_where
from pp_discrete_opf.grid.columns import numbers
from pp_discrete_opf.grid.network import Network
from pp_discrete_opf.grid.units import Unit
from pp_discrete_opf.options import FlowLimit

# An excess below these is solver noise: it neither fails a check nor counts in a score.
VOLTAGE_TOLERANCE_PU = 1e-5
LOADING_TOLERANCE_PERCENT = 1e-3
POWER_TOLERANCE_MVA = 1e-4
# A source this near its setpoint holds it; the rest is rounding.
HELD_PU = 1e-9

# Per table and side: which of the element's branches, and whether the side is its to end.
SIDES = {
    "line": {"from": (0, False), "to": (0, True)},
    "trafo": {"hv": (0, False), "lv": (0, True)},
    "trafo3w": {"hv": (0, False), "mv": (1, True), "lv": (2, True)},
    "impedance": {"from": (0, False), "to": (0, True)},
}


BRANCH_TABLES = tuple(SIDES)


@dataclass(frozen=True)
class FlowLimits:
    """One entry per limited branch end."""

    table: tuple[str, ...]
    element: Ints
    branch: Ints
    at_to_end: Bools
    on_current: Bools  # else on apparent power
    limit_pu: Floats
    limit_percent: Floats


@dataclass(frozen=True)
class VoltageLimits:
    """Per node: the tightest band and whose it is, and the voltage where a source fixes it."""

    min_pu: Floats
    max_pu: Floats
    min_owner: list[tuple[str, int]]
    max_owner: list[tuple[str, int]]
    fixed_pu: Floats  # NaN where the voltage is free


def is_equivalent_impedance(net: pandapowerNet) -> Bools:
    """The impedances of `get_equivalent` and `from_cim`, whose `sn_mva` is only a per-unit base."""
    marks = net.impedance.reindex(columns=["name", "origin_class"]).astype(str)
    from_cim = marks.origin_class.isin(("EquivalentBranch", "SeriesCompensator"))
    return (from_cim | marks.name.str.startswith("eq_impedance")).to_numpy(dtype=bool)


def max_loading_percent(net: pandapowerNet, table: str) -> Floats:
    """Infinite where there is no limit. As in runopp, 0 means none and an impedance has 100."""
    percent = numbers(net, table, "max_loading_percent", np.nan if table == "impedance" else np.inf)
    if table == "impedance" and len(percent):
        default = np.where(is_equivalent_impedance(net), np.inf, 100.0)
        percent = np.where(np.isnan(percent), default, percent)
    refuse_where(net, table, "max_loading_percent", percent < 0, "is negative. Give 100, or NaN.")
    return np.where(percent == 0, np.inf, percent)


def rating(net: pandapowerNet, table: str, side: str) -> tuple[Floats, Floats]:
    """Each element's power at 100 % loading in MVA, and the voltage in kV that this holds at."""
    circuits = numbers(net, table, "df", 1.0) * numbers(net, table, "parallel", 1.0)
    if table == "trafo":
        return numbers(net, table, "sn_mva") * circuits, numbers(net, table, f"vn_{side}_kv")
    if table == "trafo3w":
        return numbers(net, table, f"sn_{side}_mva"), numbers(net, table, f"vn_{side}_kv")
    buses = net.bus.index.get_indexer(net[table][f"{side}_bus"].to_numpy())
    bus_kv = numbers(net, "bus", "vn_kv")[buses]
    if table == "line":
        return np.sqrt(3) * bus_kv * numbers(net, table, "max_i_ka") * circuits, bus_kv
    return numbers(net, table, "sn_mva"), bus_kv


def read_flow_limits(net: pandapowerNet, network: Network, flow_limit: FlowLimit) -> FlowLimits:
    """`net` is converted, and so has `runpp`'s options."""
    trafo_loading = net._options["trafo_loading"]
    tables: list[str] = []
    parts = [np.empty((0, 6))]
    for table, sides in SIDES.items():
        if table not in network.branches_of:
            continue
        percent = max_loading_percent(net, table)
        on_current = flow_limit == "current" and not ("trafo" in table and trafo_loading == "power")
        for side, (winding, at_to_end) in sides.items():
            branch = network.branches_of[table][winding]
            rated_mva, rated_kv = rating(net, table, side)
            limited = (branch >= 0) & np.isfinite(percent * rated_mva)
            problem = "leaves no capacity. Give a rating above 0, or NaN for no limit."
            refuse_where(net, table, "max_i_ka", limited & (rated_mva <= 0), problem)
            node = (network.to_node if at_to_end else network.from_node)[branch[limited]]
            limit_pu = (percent / 100 * rated_mva)[limited] / network.base_mva
            if on_current:
                limit_pu *= network.node_kv[node] / rated_kv[limited]
            columns = (net[table].index[limited], branch[limited], at_to_end, on_current)
            parts.append(np.column_stack(np.broadcast_arrays(*columns, limit_pu, percent[limited])))
            tables += [table] * len(node)
    element, branch, to_end, current, limit_pu, percent = np.vstack(parts).T
    return FlowLimits(
        tuple(tables),
        element.astype(int),
        branch.astype(int),
        to_end > 0,
        current > 0,
        limit_pu,
        percent,
    )


def read_voltage_limits(
    net: pandapowerNet,
    network: Network,
    units: Sequence[Unit],
    sources: Mapping[int, Sequence[int]],
) -> VoltageLimits:
    """Those of each node's buses, and of the `sources` that it has."""
    supplied, count = np.flatnonzero(network.is_bus_supplied), network.node_count
    sides = []
    for sign, column in ((1.0, "min_vm_pu"), (-1.0, "max_vm_pu")):
        bounds_pu = np.append(numbers(net, "bus", column, -sign * np.inf), -sign * np.inf)
        order = supplied[np.argsort(-sign * bounds_pu[supplied], kind="stable")][::-1]
        tightest = np.full(count, -1)
        tightest[network.bus_nodes[order]] = order
        buses = np.append(network.buses, -1)[tightest].tolist()
        sides.append((bounds_pu[tightest], [("bus", bus) for bus in buses]))
    (min_pu, min_owner), (max_pu, max_owner) = sides
    fixed_pu = np.full(count, np.nan)
    for node, members in sources.items():
        for unit in (units[at] for at in members):
            if not unit.controllable:
                fixed_pu[node] = unit.vm_pu
            if unit.vm_limits_pu[0] > min_pu[node]:
                min_pu[node], min_owner[node] = unit.vm_limits_pu[0], unit.key
            if unit.vm_limits_pu[1] < max_pu[node]:
                max_pu[node], max_owner[node] = unit.vm_limits_pu[1], unit.key
    return VoltageLimits(min_pu, max_pu, min_owner, max_owner, fixed_pu)


def refuse_empty_bands(band: VoltageLimits) -> None:
    for node in np.flatnonzero(band.min_pu > band.max_pu).tolist():
        (low_table, low_row), (high_table, high_row) = band.min_owner[node], band.max_owner[node]
        raise InputError(
            f"net.{low_table}, row {low_row}, column 'min_vm_pu': {band.min_pu[node]:g} is above "
            f"the 'max_vm_pu' of {band.max_pu[node]:g} that {high_table} {high_row} sets for the "
            "same voltage. Widen one of the two."
        )
