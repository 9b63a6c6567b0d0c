"""Hosting capacity as a map of the grid, and as one bus's curve of size against curtailment."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from pandapower import pandapowerNet

from pp_discrete_opf.errors import InputError, listing
from pp_discrete_opf.grid.checks import require_net
from pp_discrete_opf.plotting import style
from pp_discrete_opf.plotting.grid import bus_places, draw_branches_and_buses
from pp_discrete_opf.studies.hosting.request import read_bus
from pp_discrete_opf.studies.hosting.result import HostingCapacityResult

# A few busbars take many times what the feeders do, and would leave those all one colour.
_TOP_OF_SCALE_PERCENTILE = 90


def plot_capacity(
    net: pandapowerNet,
    result: HostingCapacityResult,
    bus: int | str | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """Draw each bus's hosting capacity on a map, or one bus's size against its curtailment.

    Args:
        net: The net that the result is for, which is not changed.
        result: From `run_hosting_capacity`.
        bus: The index or name of the bus whose curve to draw, which needs a run with profiles.
            By default the map is drawn.
        ax: Axes to draw on; by default new ones.
    """
    if not isinstance(result, HostingCapacityResult):
        raise InputError(
            "plot_capacity takes the net, and then the result of run_hosting_capacity."
        )
    require_net(net)
    if len(unknown := result.capacity.index.difference(net.bus.index)):
        raise InputError(f"The net has no bus {listing(unknown)}. Pass the net of this result.")
    return _map(net, result, ax) if bus is None else _curve(result, read_bus(net, bus, "bus"), ax)


def _map(net: pandapowerNet, result: HostingCapacityResult, ax: Axes | None) -> Axes:
    ax, places = style.axes(ax, 5.5), bus_places(net)
    draw_branches_and_buses(ax, net, places, set())
    capacity_mw = result.capacity.capacity_mw.sort_values(ascending=False)
    points = np.array([places[bus] for bus in capacity_mw.index])
    has_number = np.isfinite(capacity_mw).to_numpy()
    if has_number.any():
        sizes_mw = capacity_mw[has_number]
        top_mw = np.percentile(sizes_mw, _TOP_OF_SCALE_PERCENTILE, method="higher") or 1.0
        dots = ax.scatter(*points[has_number].T, c=sizes_mw, s=55, vmin=0, vmax=top_mw, zorder=5)
        ax.figure.colorbar(
            dots,
            ax=ax,
            shrink=0.7,
            extend="max" if sizes_mw.max() > top_mw else "neither",
            label=f"hosting capacity for {result.kind} in MW",
        )
    for label, marker, is_marked in (
        ("no limit in reach", "s", np.isinf(capacity_mw)),
        ("no number", "x", capacity_mw.isna()),
    ):
        if is_marked.any():
            marked = points[is_marked.to_numpy()]
            ax.scatter(*marked.T, marker=marker, color=style.BLACK, zorder=6, label=label)
    if not has_number.all():
        style.legend(ax)
    ax.set_axis_off()
    ax.margins(0.1)
    ax.set_aspect("equal", adjustable="datalim")
    return ax


def _curve(result: HostingCapacityResult, bus: int, ax: Axes | None) -> Axes:
    if result.curve is None:
        raise InputError("A curve needs a run with profiles. Leave bus out to draw the map.")
    curve = result.curve[result.curve.bus == bus]
    if curve.empty:
        known = listing(result.curve.bus.unique()) or "none"
        raise InputError(f"bus {bus} has no curve in this result. Those with one: {known}.")
    ax, row = style.axes(ax), result.capacity.loc[bus]
    ax.plot(curve.size_mw, curve.curtailed_percent, color=style.BLUE)
    offer = curve[curve.size_mw == row.capacity_mw].iloc[0]
    label = (
        f"{style.label(('bus', bus), row['name'])}: {offer.size_mw:.4g} MW, "
        f"curtailed in {offer.curtailed_hours:.4g} h"
    )
    ax.plot(offer.size_mw, offer.curtailed_percent, "o", color=style.ORANGE, label=label)
    ax.set(xlabel="size of the plant in MW", ylabel="curtailed energy in %")
    style.legend(ax)
    return ax
