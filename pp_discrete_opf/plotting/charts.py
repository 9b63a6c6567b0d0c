"""Charts of one optimisation: levels, voltages, loadings, and the deflation's path."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from pandapower import pandapowerNet

from pp_discrete_opf.errors import InputError
from pp_discrete_opf.grid import limits
from pp_discrete_opf.grid.columns import Cells, element_name, numbers
from pp_discrete_opf.options import FLOW_LIMITS, FlowLimit, check_choice
from pp_discrete_opf.plotting import style
from pp_discrete_opf.powerflow.readings import loading_percent
from pp_discrete_opf.results.result import DiscreteOPFResult
from pp_discrete_opf.studies.check import require_results
from pp_discrete_opf.tables.rows import read_rows


def plot_levels(net: pandapowerNet, *, most: int = 40, ax: Axes | None = None) -> Axes:
    """Show each stepwise sgen's and load's available power, its steps, and the chosen level.

    Args:
        net: A net after `runopp_discrete`.
        most: How many units to show; the most curtailed come first.
        ax: Axes to draw on; by default new ones.
    """
    require_results(net)
    read, units = Cells(net), []
    for row in read_rows(net):
        key = (row.element_table, row.element)
        results = net.get(row.schema.result_table, pd.DataFrame())
        if "available_mw" in results and row.index in results.index:
            unit_result = results.loc[row.index]
            if not math.isnan(unit_result.p_mw):
                name = style.label(key, element_name(net, *key))
                steps = row.steps_mw(read(*key, "sn_mva"))
                units.append((name, unit_result.available_mw, unit_result.p_mw, steps))
    if not units:
        raise InputError(
            "No stepwise sgen or load has a result. Run ppd.runopp_discrete(net) first."
        )
    most_curtailed = sorted(units, key=lambda unit: unit[2] - unit[1])[:most]
    names, available_mw, chosen_mw, steps_mw = zip(*most_curtailed, strict=True)
    ax, rows = style.bar_axes(ax, names), range(len(names))
    ax.barh(rows, chosen_mw, 0.6, color=style.BLUE, label="chosen")
    lost_mw = np.subtract(available_mw, chosen_mw)
    ax.barh(rows, lost_mw, 0.6, chosen_mw, color=style.ORANGE, label="available, but curtailed")
    step_rows = np.repeat(rows, [len(steps) for steps in steps_mw])
    marks_mw = np.concatenate(steps_mw)
    ax.vlines(marks_mw, step_rows - 0.42, step_rows + 0.42, style.BLACK, lw=1, label="steps")
    ax.use_sticky_edges = False
    ax.margins(x=0.02)
    ax.set_xlabel("Active power (MW)")
    if len(units) > most:
        ax.set_ylabel(f"The {most} most curtailed of {len(units)} units")
    style.legend(ax)
    return ax


def plot_voltages(
    net: pandapowerNet, before: pandapowerNet | None = None, *, ax: Axes | None = None
) -> Axes:
    """Show each bus's voltage against its band.

    Args:
        net: A solved net.
        before: The same net after a plain `runpp`, to compare with.
        ax: Axes to draw on; by default new ones.
    """

    def voltages(solved: pandapowerNet) -> pd.Series:
        require_results(solved)
        return pd.Series(numbers(solved, "res_bus", "vm_pu"), _keys(solved, "bus"))

    bounds = [
        pd.Series(numbers(net, "bus", f"{end}_vm_pu"), _keys(net, "bus")) for end in ("min", "max")
    ]
    now, earlier = voltages(net), before and voltages(before)
    # A bound far from every voltage would only squeeze the rest of the plot.
    seen = pd.concat([now, earlier])
    near = (seen.min() - style.FARTHEST_BOUND_PU, seen.max() + style.FARTHEST_BOUND_PU)
    bounds = [bound.where(bound.between(*near)) for bound in bounds]
    ax = _against_limits(ax, net, now, earlier, bounds, "Buses")
    ax.set_ylabel("Voltage (pu)")
    return ax


def plot_loadings(
    net: pandapowerNet,
    before: pandapowerNet | None = None,
    *,
    flow_limit: FlowLimit = "current",
    ax: Axes | None = None,
) -> Axes:
    """Show each line's and transformer's loading against its limit.

    Args:
        net: A solved net.
        before: The same net after a plain `runpp`, to compare with.
        flow_limit: "current" or "apparent_power", as in the run.
        ax: Axes to draw on; by default new ones.
    """
    check_choice("flow_limit", flow_limit, FLOW_LIMITS)

    def loadings(solved: pandapowerNet) -> pd.Series:
        require_results(solved)
        values = [loading_percent(solved, table, flow_limit) for table in limits.SIDES]
        return pd.Series(np.concatenate(values), _keys(solved, *limits.SIDES))

    allowed = np.concatenate([limits.max_loading_percent(net, table) for table in limits.SIDES])
    bound = pd.Series(allowed, _keys(net, *limits.SIDES)).replace(np.inf, np.nan)
    ax = _against_limits(ax, net, loadings(net), before and loadings(before), [bound], "Branches")
    ax.set_ylabel("Loading (%)")
    ax.set_ylim(0, 1.03 * ax.get_ylim()[1])
    return ax


def _keys(net: pandapowerNet, *tables: str) -> pd.MultiIndex:
    keys = [(table, element) for table in tables for element in net[table].index]
    return pd.MultiIndex.from_tuples(keys, names=["table", "element"])


def _against_limits(
    ax: Axes | None,
    net: pandapowerNet,
    values: pd.Series,
    before: pd.Series | None,
    bounds: list[pd.Series],
    what: str,
) -> Axes:
    ax = style.axes(ax)
    ranking = values if before is None else before.reindex(values.index).fillna(values)
    order = ranking.dropna().sort_values(ascending=False, kind="stable").index
    places = np.arange(1, len(order) + 1)
    size = 7 if len(order) <= style.MOST_NAMED_TICKS else 3.5
    for at, bound in enumerate(bounds):
        name = None if at else "limit"
        ax.hlines(bound[order], places - 0.5, places + 0.5, style.VERMILION, lw=1.5, label=name)
    if before is not None:
        ax.plot(places, before.reindex(order), "x", color=style.GREY, ms=size + 1, label="before")
    label = "now" if before is None else "after"
    ax.plot(places, values[order], "o", color=style.BLUE, ms=size, label=label)
    style.ranked_ticks(ax, [style.label(key, element_name(net, *key)) for key in order], what)
    style.legend(ax)
    return ax


def plot_history(result: DiscreteOPFResult, *, ax: Axes | None = None) -> Axes:
    """Show the relaxed objective after each removal of the deflation, beside the other stages.

    Args:
        result: The result of a run with `method="deflation"`.
        ax: Axes to draw on; by default new ones.
    """
    ax = style.axes(ax)
    history = result.history.dropna(subset="objective")
    path = pd.Series([result.relaxed_objective, *history.objective], [0, *history.index])
    ax.step(path.index, path, where="post", color=style.BLUE, label="deflation")
    solved = path[[True, *history.resolved]]
    ax.plot(solved.index, solved, "o", color=style.BLUE, ms=5, label="solved anew")
    ax.axhline(result.objective, color=style.GREEN, ls=":", lw=2, label="result")
    if not math.isnan(result.two_step_objective):
        ax.axhline(result.two_step_objective, color=style.ORANGE, ls="--", label="two-step")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set_xlabel("Iteration (levels removed)")
    ax.set_ylabel(f"{result.objective_name.capitalize()} ({result.objective_unit})")
    style.legend(ax)
    return ax
