"""Warn where a capacity may be higher than the user means it to be."""

from __future__ import annotations

import copy

import numpy as np

from pp_discrete_opf.errors import listing, warn
from pp_discrete_opf.grid.checks import LOAD_SHARE_COLUMNS
from pp_discrete_opf.grid.columns import numbers
from pp_discrete_opf.plausibility.elements import warn_of_elements
from pp_discrete_opf.plausibility.grid_limits import has_limits
from pp_discrete_opf.studies.hosting.grid import HostingGrid
from pp_discrete_opf.studies.hosting.tap_control import tap_controllers


def warn_of_doubtful_request(grid: HostingGrid) -> None:
    net, intact, plant = copy.copy(grid.study.net), grid.cases[0], grid.study.plant
    taps = tap_controllers(net).index
    net["controller"] = net.controller.drop(taps)
    # No gen's power is chosen, so what its 'p_mw' says of the available power is of no account.
    grid.snapshot.warn_of_doubtful_input(net, [("gen", "p_mw", gen) for gen in net.gen.index])
    if len(taps) and not grid.study.options.run_control:
        warn(
            f"net.controller, row {listing(taps)}: a tap controller is not run by default. "
            "Pass run_control=True to follow it, or set it out of service."
        )
    if not has_limits(grid.problem):  # the study has said so
        return
    rated = {intact.rows.readings[row][:2] for row in intact.rows.loading_rows}
    network, unrated = grid.problem.network, []
    for table in ("line", "trafo", "trafo3w"):
        if table in network.branches_of:
            is_meant = np.isin(numbers(net, table, "max_loading_percent"), (0, np.inf))
            is_on = (network.branches_of[table] >= 0).any(axis=0)
            unrated += [(table, at) for at in net[table].index[is_on & ~is_meant]]
    warn_of_elements(
        net,
        [key for key in unrated if key not in rated],
        "no 'max_loading_percent' or no rating, so a new plant may overload it. Set that column "
        "to 100, or to inf for no limit.",
    )
    band = "max_vm_pu" if plant.kind == "generation" else "min_vm_pu"
    has_band = any(reading.limit == band for reading in intact.rows.readings)
    if not has_band and plant.max_voltage_rise_percent is None:
        warn(f"No bus has a {band!r}, so a new plant may move the voltage at will. Set it.")


def beside_dependent_loads(grid: HostingGrid, buses: list[int]) -> list[int]:
    """For a new load, those buses that share a node with a voltage-dependent one."""
    net, network, study = grid.net, grid.problem.network, grid.study
    if study.plant.kind != "load" or not study.runpp.arguments.get("voltage_depend_loads", True):
        return []
    shares = [numbers(net, "load", column, 0.0) for column in LOAD_SHARE_COLUMNS]
    dependent = net.load.bus[np.any(shares, axis=0)].tolist()
    nodes = network.bus_nodes[grid.bus_rows(dependent)]
    fused = net.bus.index[np.isin(network.bus_nodes, nodes[nodes >= 0])]
    mixed = [bus for bus in buses if bus in fused or bus in dependent]
    if mixed:
        warn(
            f"net.load: at bus {listing(mixed)} a new load depends on the voltage too, since runpp "
            "gives all loads of a bus their mean shares. For one of constant power, pass "
            "voltage_depend_loads=False, or give it a bus of its own behind a short line."
        )
    return mixed
