"""What `plot_grid` shows of re-supply: the load that stays unserved, or one outage's plan."""

from __future__ import annotations

import copy
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from pandapower import pandapowerNet

from pp_discrete_opf.grid.limits import SIDES
from pp_discrete_opf.grid.network import dead_buses
from pp_discrete_opf.plotting import style
from pp_discrete_opf.results.apply import apply_setpoints, has_our_results, known_outage
from pp_discrete_opf.results.switching import is_switch_state
from pp_discrete_opf.results.tables import ACTION_TABLE, OUTAGE_TABLE
from pp_discrete_opf.security.outages import Outage

Places = dict[int, tuple[float, float]]


class DrawnPlan(NamedTuple):
    outage: Outage
    switched: pd.DataFrame  # rows of the curative actions
    dead_buses: list[int]  # afterwards


def read_plan(net: pandapowerNet, outage: str | tuple[str, int]) -> DrawnPlan:
    failed, after = known_outage(net, outage), copy.deepcopy(net)
    apply_setpoints(after, failed.label)
    actions = net.get(ACTION_TABLE, pd.DataFrame(columns=["outage", "table", "column", "value"]))
    switched = actions[(actions.outage == failed.label) & is_switch_state(actions)]
    return DrawnPlan(failed, switched, sorted(dead_buses(after)))


def mark_lost(ax: Axes, net: pandapowerNet, plan: DrawnPlan, places: Places) -> list[Line2D]:
    failed = [
        np.mean([places[bus] for bus in _buses(net, *member)], axis=0)
        for member in plan.outage.members
    ]
    look = {
        "marker": "*",
        "ms": 15,
        "color": style.VERMILION,
        "label": f"{plan.outage.label} fails",
    }
    handles = ax.plot(*np.array(failed).T, ls="", zorder=7, **look)
    if plan.dead_buses:
        look = {"marker": "o", "ms": 5, "color": style.BLACK, "label": "without supply"}
        points = np.array([places[bus] for bus in plan.dead_buses])
        handles += ax.plot(*points.T, ls="", zorder=4, **look)
    return handles


def colour_by_unserved(ax: Axes, net: pandapowerNet, places: Places) -> None:
    """Nothing without such results. A transformer counts as a line between its buses."""
    if not (has_our_results(net) and "unserved_mw" in net.get(OUTAGE_TABLE, ())):
        return
    rows = net[OUTAGE_TABLE][net[OUTAGE_TABLE].table.isin(list(SIDES))]
    segments = [
        [places[bus] for bus in _buses(net, table, element)]
        for table, element in zip(rows.table, rows.element, strict=True)
    ]
    lines = LineCollection(segments, array=rows.unserved_mw, cmap="viridis_r", lw=2.5, zorder=1.5)
    lines.set_clim(0.0, rows.unserved_mw.max() or 1.0)
    ax.add_collection(lines)
    ax.figure.colorbar(lines, ax=ax, shrink=0.6, label="unserved after its outage in MW")


def _buses(net: pandapowerNet, table: str, element: int) -> list[int]:
    if table == "bus":
        return [element]
    return net[table].loc[element].filter(regex="^((from|to|hv|mv|lv)_)?bus$").tolist()
