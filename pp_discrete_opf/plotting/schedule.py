"""The chart of a schedule."""

from __future__ import annotations

from collections.abc import Iterable

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from pp_discrete_opf.errors import InputError
from pp_discrete_opf.plotting import style
from pp_discrete_opf.plotting.timeseries import label_times, mark_left_out, times_of
from pp_discrete_opf.studies.schedule.result import ScheduleResult
from pp_discrete_opf.studies.schedule.wear import CAP_COLUMN
from pp_discrete_opf.studies.timeseries.result import COUNTED_STATUSES
from pp_discrete_opf.tables.names import as_list

_COLOURS = (style.BLUE, style.ORANGE, style.GREEN, style.SKY, style.BLACK)
_DASHES = ("-", "--", ":", "-.")


def plot_schedule(result: ScheduleResult, *, ax: Iterable[Axes] | None = None) -> list[Axes]:
    """Show a schedule over time: power, stored energy and positions, one above the other.

    A panel with nothing to show is left out. Of many storages, the smaller ones are summed, and
    of many devices those with the most operations are drawn.

    Args:
        result: From `run_schedule_discrete`.
        ax: One axes for each panel; by default new ones.
    """
    if not isinstance(result, ScheduleResult):
        raise InputError("plot_schedule needs a schedule. Use plot_curtailment for a time series.")
    panels = {"Power (MW)": _by_storage(result, result.storage_mw)}
    if len(result.stored_mwh.columns):
        panels["Stored energy (MWh)"] = _by_storage(result, result.stored_mwh)
    if positions := _positions(result):
        panels["Position"] = positions
    if ax is None:
        size = (7.5, 0.8 + 2.0 * len(panels))
        ax = plt.subplots(len(panels), sharex=True, figsize=size, layout="constrained")[1]
    all_axes = np.ravel(np.array(as_list(ax, "ax"), object)).tolist()
    if len(all_axes) < len(panels):
        raise InputError(f"ax: this schedule has {len(panels)} panels. Give axes for each.")
    times, counted = times_of(result), result.summary.status.isin(COUNTED_STATUSES)
    curtailed_mw = result.curtailed_mw.sum(axis=1) * counted
    all_axes[0].fill_between(
        times, curtailed_mw, step="mid", color=style.GREY, alpha=0.5, lw=0, label="curtailed"
    )
    mark_left_out(all_axes[0], times, counted)
    for panel, (title, lines) in zip(all_axes, panels.items(), strict=False):
        for (label, values), colour, dashes in zip(lines, _COLOURS, _DASHES * 2, strict=False):
            steps = "default" if title.startswith("Stored") else "steps-mid"
            panel.plot(times, values, dashes, color=colour, drawstyle=steps, label=label)
        style.axes(panel).set_ylabel(title)
        style.legend(panel, columns=3)
        if title == "Position":
            panel.yaxis.set_major_locator(MaxNLocator(integer=True))
    label_times(all_axes[len(panels) - 1], times, result)
    return all_axes[: len(panels)]


def _by_storage(result: ScheduleResult, values: pd.DataFrame) -> list[tuple[str, pd.Series]]:
    ranked = result.stored_mwh.max().sort_values(ascending=False, kind="stable").index
    named = ranked if len(ranked) <= len(_COLOURS) else ranked[: len(_COLOURS) - 1]
    lines = [(_label(result, "storage", at), values[at]) for at in named]
    others = values.drop(columns=named)
    return lines + [(f"{others.shape[1]} others", others.sum(axis=1))] * bool(others.shape[1])


def _positions(result: ScheduleResult) -> list[tuple[str, pd.Series]]:
    counts = result.operations.operations.sort_values(ascending=False, kind="stable")
    return [
        (_label(result, table, element), result.positions[table, column, element])
        for (table, column, element), count in counts.items()
        if column not in (CAP_COLUMN, "p_mw") and (count or len(counts) <= len(_COLOURS))
    ]


def _label(result: ScheduleResult, table: str, element: int) -> str:
    return style.label((table, element), result.names.get((table, element)))
