"""Loadings and voltages over all outages."""

from __future__ import annotations

from typing import Literal

import numpy as np
from matplotlib.axes import Axes
from pandapower import pandapowerNet

from pp_discrete_opf.arrays import Floats
from pp_discrete_opf.errors import InputError
from pp_discrete_opf.grid import limits
from pp_discrete_opf.grid.columns import element_name, numbers
from pp_discrete_opf.grid.limits import BRANCH_TABLES
from pp_discrete_opf.options import check_choice
from pp_discrete_opf.plotting import style
from pp_discrete_opf.powerflow.readings import loading_percent
from pp_discrete_opf.security.limits import Stage, has_temporary_limits, with_limits
from pp_discrete_opf.studies.check import require_results


def plot_outages(
    net: pandapowerNet,
    quantity: Literal["loading", "voltage"] = "loading",
    *,
    ax: Axes | None = None,
) -> Axes:
    """Show the range that each branch's loading or bus's voltage takes just after any outage.

    Args:
        net: A net after a run with `nminus1_cases`, or after pandapower's `run_contingency`.
        quantity: "loading" or "voltage".
        ax: Axes to draw on; by default new ones.
    """
    check_choice("quantity", quantity, ("loading", "voltage"))
    require_results(net)
    if "max_vm_pu" not in net.res_bus:
        raise InputError(
            "The results cover no outages. Run ppd.runopp_discrete(net, nminus1_cases='all') first."
        )
    is_voltage = quantity == "voltage"
    tables = ["bus"] if is_voltage else [table for table in BRANCH_TABLES if len(net[table])]
    column = "vm_pu" if is_voltage else "loading_percent"
    lowest, highest = (
        np.concatenate([numbers(net, f"res_{table}", f"{end}_{column}") for table in tables])
        for end in ("min", "max")
    )
    intact = (
        numbers(net, "res_bus", "vm_pu")
        if is_voltage
        else np.concatenate([loading_percent(net, table, "current") for table in tables])
    )
    order = np.argsort(-highest, kind="stable")[: np.isfinite(highest).sum()]
    ax, places = style.axes(ax), np.arange(1, len(order) + 1)
    ax.vlines(places, lowest[order], highest[order], style.SKY, lw=2, label="after an outage")
    ax.plot(places, intact[order], "o", color=style.BLUE, ms=3.5, label="intact")
    stages: list[tuple[Stage, str, str]] = [("nminus1", "N-1 limit", style.VERMILION)]
    if has_temporary_limits(net):
        stages.insert(0, ("temporary", "temporary limit", style.ORANGE))
    for stage, name, colour in stages:
        for at, bound in enumerate(_bounds(with_limits(net, stage), tables)):
            is_far = is_voltage & (abs(bound - intact) > 2 * style.FARTHEST_BOUND_PU)
            shown = np.where(np.isinf(bound) | is_far, np.nan, bound)[order]
            ax.hlines(shown, places - 0.5, places + 0.5, colour, label=None if at else name)
    keys = [(table, element) for table in tables for element in net[table].index]
    names = [style.label(keys[at], element_name(net, *keys[at])) for at in order.tolist()]
    style.ranked_ticks(ax, names, "Buses" if is_voltage else "Branches")
    ax.set_ylabel("Voltage (pu)" if is_voltage else "Loading (%)")
    style.legend(ax)
    return ax


def _bounds(net: pandapowerNet, tables: list[str]) -> list[Floats]:
    if tables == ["bus"]:
        return [numbers(net, "bus", f"{end}_vm_pu") for end in ("max", "min")]
    return [np.concatenate([limits.max_loading_percent(net, table) for table in tables])]
