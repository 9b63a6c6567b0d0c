"""Warn of voltage bands and branch limits that are missing or misscaled."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence

import numpy as np
from pandapower import pandapowerNet

from pp_discrete_opf.arrays import Floats
from pp_discrete_opf.errors import listing, warn
from pp_discrete_opf.grid import limits
from pp_discrete_opf.grid.columns import flags, numbers
from pp_discrete_opf.grid.limits import FlowLimits, VoltageLimits
from pp_discrete_opf.grid.network import Network
from pp_discrete_opf.grid.problem import Problem
from pp_discrete_opf.grid.units import Unit
from pp_discrete_opf.plausibility.elements import warn_of_elements

_PANDAPOWERS_UNSET_MAX_VM_PU = 2.0


def _rows(net: pandapowerNet, table: str, marked: np.ndarray) -> list[tuple[str, int]]:
    active = flags(net, table, "in_service", True)
    return [(table, element) for element in net[table].index[marked & active]]


def warn_of_misscaled_limits(net: pandapowerNet) -> None:
    for table in limits.SIDES:
        percent = numbers(net, table, "max_loading_percent")
        stated = percent[percent > 0]
        if len(stated) and stated.max() <= 1.5:
            warn_of_elements(
                net,
                _rows(net, table, percent > 0),
                f"'max_loading_percent' is at most {stated.max():g} %. If it is a fraction, "
                "multiply it by 100.",
            )
    for table in ("bus", "gen"):
        low, high = numbers(net, table, "min_vm_pu"), numbers(net, table, "max_vm_pu")
        warn_of_elements(
            net,
            _rows(net, table, (low > 1.5) | (high < 0.5)),
            "'min_vm_pu' to 'max_vm_pu' is far from 1 pu. Give per unit of 'vn_kv', such as 0.9 "
            "and 1.1, not kV, percent or a deviation.",
        )


def warn_of_impedance_bases(
    net: pandapowerNet, units: Sequence[Unit], flows: FlowLimits, solved: pandapowerNet | None
) -> None:
    """Nothing in an impedance's row says whether its sn_mva is a rating or only a base."""
    if not len(net.impedance) or "_from_ppc_lookups" in net:  # converted from MATPOWER
        return
    limited = flows.element[np.array(flows.table, dtype=object) == "impedance"]
    unstated = np.isnan(numbers(net, "impedance", "max_loading_percent"))
    sn_mva = numbers(net, "impedance", "sn_mva")
    doubtful = (sn_mva == net.sn_mva) & (sn_mva < _most_flow_mva(net, units))
    if solved is not None:
        flow_mva = np.hypot(
            numbers(solved, "res_impedance", "p_from_mw"),
            numbers(solved, "res_impedance", "q_from_mvar"),
        )
        # A real branch at several times its rating has more of a voltage drop than this.
        z_pu = np.hypot(numbers(net, "impedance", "rft_pu"), numbers(net, "impedance", "xft_pu"))
        doubtful |= (flow_mva > 3 * sn_mva) & (z_pu < 0.01)
    warn_of_elements(
        net,
        _rows(net, "impedance", doubtful & unstated & net.impedance.index.isin(limited)),
        "'sn_mva' is read as a rating, as in runopp, but looks like a mere per-unit base. Set "
        "net.impedance['max_loading_percent'] to 0 for no limit, or to 100 if it is the rating.",
    )


def _most_flow_mva(net: pandapowerNet, units: Sequence[Unit]) -> float:
    """A rough bound on the flow of any branch: all powers of the net together."""
    total = sum(
        abs(_finite(numbers(net, table, column) * numbers(net, table, "scaling", 1.0))).sum()
        for table in ("load", "sgen", "gen", "storage", "shunt", "ward", "xward", "motor")
        if len(net[table])
        for column in ("p_mw", "q_mvar", "ps_mw", "qs_mvar", "pz_mw", "qz_mvar", "pn_mech_mw")
    )
    ranges = np.array([unit.p_range_mw for unit in units if unit.is_dispatched]).reshape(-1, 2)
    return float(total + _finite(ranges[:, 1] - ranges[:, 0]).sum())


def _finite(values: Floats) -> Floats:
    return values[np.isfinite(values)]


def warn_of_unbounded_voltages(
    net: pandapowerNet,
    network: Network,
    units: Sequence[Unit],
    voltages: VoltageLimits,
    optimised: Collection[tuple[str, int]],
) -> None:
    """Higher voltages lower currents and losses, so only an upper limit stops them."""
    is_free = np.isnan(voltages.fixed_pu)
    is_capped = voltages.max_pu < _PANDAPOWERS_UNSET_MAX_VM_PU
    if (is_capped | ~is_free).all():
        return
    island = network.islands()
    unbounded = is_free & ~np.isin(island, island[is_free & is_capped])
    buses = {unit.key: unit.bus for unit in units if unit.controllable and unit.vm_pu is not None}
    for table, element in sorted(optimised):
        if table in ("trafo", "trafo3w", "shunt"):
            buses[table, element] = net[table].at[element, "bus" if table == "shunt" else "lv_bus"]
    node_of_bus = network.node_of_bus
    warn_of_elements(
        net,
        [key for key, bus in buses.items() if bus in node_of_bus and unbounded[node_of_bus[bus]]],
        "free to move the voltage, but no bus around has a voltage band, so the result may be far "
        "from 1 pu. Set one, such as net.bus[['min_vm_pu', 'max_vm_pu']] = 0.9, 1.1.",
    )


def warn_of_unlimited_overloads(
    net: pandapowerNet, loadings_percent: Mapping[str, Floats], when: str = ""
) -> None:
    tables = [table for table in ("line", "trafo", "trafo3w") if len(net[table])]
    if not any("max_loading_percent" in net[table] for table in tables):
        warn_of_elements(
            net,
            [key for table in tables for key in _rows(net, table, loadings_percent[table] > 100)],
            f"loaded above 100 %{when}, which is not relieved, because no branch has a "
            "'max_loading_percent'. Set that column to 100, or to NaN for no limit.",
        )


def has_limits(problem: Problem) -> bool:
    # pandapower fills unset bands with 0 and 2 pu.
    band = problem.intact.voltage_limits
    has_band = (band.min_pu > 0).any() or (band.max_pu < _PANDAPOWERS_UNSET_MAX_VM_PU).any()
    return bool(has_band or problem.intact.flow_limits.table) or any(
        np.isfinite([*unit.p_limits_mw, *unit.q_limits_mvar]).any() or unit.curve
        for unit in problem.units
    )


def warn_of_overruled_bands(problem: Problem) -> None:
    band = problem.intact.voltage_limits
    excess_pu = np.maximum(band.fixed_pu - band.max_pu, band.min_pu - band.fixed_pu)
    overruled = np.flatnonzero(excess_pu > limits.VOLTAGE_TOLERANCE_PU)
    if len(overruled):
        buses = [bus for bus, node in problem.network.node_of_bus.items() if node in overruled]
        warn(
            f"Bus {listing(buses)}: an ext_grid, gen or dcline that is not controllable holds the "
            "voltage outside the bus's limits. As in runopp, its setpoint wins. Correct its "
            "'vm_pu', or make it controllable."
        )
