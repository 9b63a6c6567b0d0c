"""The grid as a map, with violations, curtailed units and switching marked."""

from __future__ import annotations

import json
from collections.abc import Iterator
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from pandapower import pandapowerNet
from pandapower.plotting import create_bus_collection, create_line_collection, draw_collections
from pandapower.topology import create_nxgraph

from pp_discrete_opf.arrays import Floats
from pp_discrete_opf.grid.checks import SWITCHED_TABLES
from pp_discrete_opf.grid.columns import element_name, flags
from pp_discrete_opf.grid.limits import SIDES
from pp_discrete_opf.options import FlowLimit
from pp_discrete_opf.plotting import style
from pp_discrete_opf.plotting.resupply import Places, colour_by_unserved, mark_lost, read_plan
from pp_discrete_opf.powerflow.runpp import private_copy
from pp_discrete_opf.results.apply import as_switched, switched_rows
from pp_discrete_opf.results.tables import SETPOINT_TABLE
from pp_discrete_opf.studies.check import check_limits

_MOST_NAMED_BUSES = 12  # more names would cover each other and the lines
_MOST_BUSES_FOR_EVEN_LAYOUT = 400  # Kamada-Kawai works on all pairs of buses, and so gets slow
_SWITCH_LOOKS = (
    (0.0, "opened", {"mec": style.ORANGE, "mfc": "white"}),
    (1.0, "closed", {"mec": style.GREEN, "mfc": style.GREEN}),
)
_LINKS = {
    "trafo": [("hv_bus", "lv_bus")],
    "trafo3w": [("hv_bus", "mv_bus"), ("hv_bus", "lv_bus")],
    "impedance": [("from_bus", "to_bus")],
    "dcline": [("from_bus", "to_bus")],
}


def plot_grid(
    net: pandapowerNet,
    *,
    flow_limit: FlowLimit = "current",
    outage: str | tuple[str, int] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a solved net with its violated limits, and what was curtailed and switched.

    For the state before, call it after a plain `runpp`. A net without coordinates for all its
    buses is laid out automatically. After a run with `resupply`, each line has the colour of the
    load that its outage leaves unserved.

    Args:
        net: A net after `runpp` or `runopp_discrete`, which is not changed.
        flow_limit: "current" or "apparent_power", as in the run.
        outage: One of `result.outages`, to show its plan: what fails, what is switched, and what
            stays without supply.
        ax: Axes to draw on; by default new ones.
    """
    violations = check_limits(net, flow_limit)
    violated = set(zip(violations.table, violations.element, strict=True))
    plan = None if outage is None else read_plan(net, outage)
    ax, places = style.axes(ax, 5.5), bus_places(net)
    draw_branches_and_buses(ax, as_switched(net), places, violated)
    violation_look = {"marker": "X", "color": style.VERMILION, "s": 70}
    marks = [
        ("slack", _slack_buses(net), {"marker": "s", "color": style.BLACK, "s": 45}),
        ("limit violated", _violated_buses(net, violated), violation_look),
    ]
    curtailed_mw = _curtailed_mw(net)
    if len(curtailed_mw):
        area = 30 + 300 * curtailed_mw.to_numpy() / curtailed_mw.max()
        name = f"curtailed: {curtailed_mw.sum():.4g} MW in all"
        look = {"marker": "o", "color": style.BLUE, "s": area, "alpha": 0.75}
        marks.append((name, list(curtailed_mw.index), look))
    handles = []
    for name, buses, look in marks:
        if buses:
            points = np.array([places[bus] for bus in buses])
            ax.scatter(*points.T, zorder=5, edgecolors="white", linewidths=0.6, **look)
            handles.append(
                Line2D([], [], ls="", marker=look["marker"], color=look["color"], ms=7, label=name)
            )
    if plan is None:
        colour_by_unserved(ax, net, places)
    else:
        handles += mark_lost(ax, net, plan, places)
    handles += _mark_switching(
        ax, net, places, switched_rows(net) if plan is None else plan.switched
    )
    if violations.unit.eq("%").any():
        handles.append(Line2D([], [], color=style.VERMILION, lw=3.5, label="overloaded"))
    for bus in places if len(places) <= _MOST_NAMED_BUSES else ():
        name = style.label(("bus", bus), element_name(net, "bus", bus))
        ax.annotate(
            name,
            places[bus],
            (0, -14),
            textcoords="offset points",
            ha="center",
            va="top",
            size="small",
        )
    ax.set_axis_off()
    ax.margins(0.1)
    ax.set_aspect("equal", adjustable="datalim")
    style.legend(ax, columns=3, handles=handles)
    return ax


def _mark_switching(
    ax: Axes, net: pandapowerNet, places: Places, rows: pd.DataFrame
) -> list[Line2D]:
    handles = []
    for row in rows[(rows.value == 0) & (rows.table != "switch")].itertuples():
        ends = [places[net[row.table].at[row.element, f"{side}_bus"]] for side in SIDES[row.table]]
        ax.plot(*np.array(ends).T, ls=":", color=style.ORANGE)
    for value, name, look in _SWITCH_LOOKS:
        operated = rows[rows.value == value]
        if len(operated):
            keys = zip(operated.table, operated.element, strict=True)
            points = np.array([_switch_place(net, places, *key) for key in keys])
            label = f"{name}: {len(operated)}"
            handles += ax.plot(
                *points.T, ls="", marker="D", ms=7, mew=2, zorder=6, label=label, **look
            )
    return handles


def _switch_place(net: pandapowerNet, places: Places, table: str, element: int) -> Floats:
    """The middle of a branch or coupler, or near the end of a branch that its switch is at."""
    bus = None
    if table == "switch":
        bus, kind, element = net.switch.loc[element, ["bus", "et", "element"]]
        if kind == "b":
            return np.mean([places[bus], places[element]], axis=0)
        table = SWITCHED_TABLES[kind]
    middle = np.mean(
        [places[net[table].at[element, f"{side}_bus"]] for side in SIDES[table]], axis=0
    )
    return middle if bus is None else (middle + places[bus]) / 2


def draw_branches_and_buses(
    ax: Axes, net: pandapowerNet, places: Places, violated: set[tuple[str, int]]
) -> None:
    drawn = private_copy(net)
    drawn.bus["geo"] = [
        json.dumps({"type": "Point", "coordinates": places[bus]}) for bus in net.bus.index
    ]
    size = 0.005 * (np.ptp(list(places.values()), axis=0).max() or 1.0)
    collections = [create_bus_collection(drawn, size=size, color=style.GREY, zorder=3)]
    lines = net.line.index[flags(net, "line", "in_service", True)]
    is_overloaded = np.array([("line", line) in violated for line in lines], dtype=bool)
    for overloaded in (False, True):
        alike = lines[is_overloaded == overloaded]
        if len(alike):
            look = _branch_look(overloaded)
            collections.append(create_line_collection(drawn, alike, use_bus_geodata=True, **look))
    draw_collections(collections, ax=ax, draw=False)
    # pandapower's transformer symbol needs a length, and both ends often share one place.
    for key, start, end in _other_branches(net):
        ends = np.array([places[start], places[end]])
        ax.plot(*ends.T, ls="--", **_branch_look(key in violated))
        if key in violated:
            ax.plot(
                *ends.mean(axis=0), "o", ms=12, mfc="none", mec=style.VERMILION, mew=2.5, zorder=4
            )


def _branch_look(overloaded: bool) -> dict[str, Any]:
    if overloaded:
        return {"color": style.VERMILION, "linewidth": 3.5, "zorder": 2}
    return {"color": style.GREY, "linewidth": 1.0, "zorder": 1}


def _other_branches(net: pandapowerNet) -> Iterator[tuple[tuple[str, int], int, int]]:
    for table, pairs in _LINKS.items():
        active = net[table][flags(net, table, "in_service", True)]
        for start, end in pairs:
            for element, *buses in zip(active.index, active[start], active[end], strict=True):
                yield (table, element), buses[0], buses[1]
    couplers = net.switch[(net.switch.et == "b") & net.switch.closed]
    for switch, bus, far_bus in zip(couplers.index, couplers.bus, couplers.element, strict=True):
        yield ("switch", switch), bus, far_bus


def bus_places(net: pandapowerNet) -> Places:
    points = [
        json.loads(geo) if isinstance(geo, str) else geo for geo in net.bus.get("geo", [None])
    ]
    if all(isinstance(point, dict) and point.get("coordinates") for point in points):
        return {
            bus: tuple(point["coordinates"][:2])
            for bus, point in zip(net.bus.index, points, strict=True)
        }
    graph = nx.Graph(create_nxgraph(net, respect_switches=False).edges())
    graph.add_nodes_from(net.bus.index)
    layout = nx.spring_layout(graph, seed=0, weight=None)
    if len(graph) <= _MOST_BUSES_FOR_EVEN_LAYOUT and nx.is_connected(graph) and len(graph) > 1:
        layout = nx.kamada_kawai_layout(graph, pos=layout, weight=None)
    xy = np.array([layout[bus] for bus in net.bus.index])
    _, directions = np.linalg.eigh(xy.T @ xy)
    lying = xy @ directions[:, ::-1]  # the long side across the page
    return {bus: (x, y) for bus, (x, y) in zip(net.bus.index, lying.tolist(), strict=True)}


def _slack_buses(net: pandapowerNet) -> list[int]:
    return [
        *net.ext_grid.bus[net.ext_grid.in_service],
        *net.gen.bus[net.gen.slack & net.gen.in_service],
    ]


def _violated_buses(net: pandapowerNet, violated: set[tuple[str, int]]) -> list[int]:
    return [
        element if table == "bus" else net[table].bus.at[element]
        for table, element in sorted(violated)
        if table == "bus" or "bus" in net[table]
    ]


def _curtailed_mw(net: pandapowerNet) -> pd.Series:
    """By bus. Nothing if the results come from a later `runpp`, which removes `res_cost`."""
    if SETPOINT_TABLE not in net or "res_cost" not in net:
        return pd.Series(dtype=float)
    setpoints = net[SETPOINT_TABLE]
    powers = setpoints[(setpoints.column == "p_mw") & setpoints.table.isin(["sgen", "gen", "load"])]
    lost_mw = (powers.before - powers.value) * powers.scaling
    return lost_mw[lost_mw > 1e-6].groupby(powers.bus).sum().sort_values(ascending=False)
