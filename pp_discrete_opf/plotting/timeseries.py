"""Charts of a time series."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from pp_discrete_opf.plotting import style
from pp_discrete_opf.studies.timeseries.result import COUNTED_STATUSES, TimeSeriesResult

_UNIT_COLOURS = (style.BLUE, style.ORANGE, style.GREEN, style.SKY)


def plot_curtailment(result: TimeSeriesResult, *, ax: Axes | None = None) -> Axes:
    """Show the curtailed power over time, stacked by the units that lose the most.

    Args:
        result: From `run_timeseries_discrete`.
        ax: Axes to draw on; by default new ones.
    """
    ax = style.axes(ax)
    counted = result.summary.status.isin(COUNTED_STATUSES).sort_index()
    curtailed_mw = result.curtailed_mw.sort_index().mul(counted, axis=0).fillna(0.0)
    ranked = _ranked(result)
    named = ranked.head(len(_UNIT_COLOURS))
    layers = [curtailed_mw[key] for key in named.index]
    labels = [style.label(key, name) for key, name in named.name.items()]
    if len(ranked) > len(named):
        layers.append(curtailed_mw.drop(columns=named.index).sum(axis=1))
        labels.append(f"{len(ranked) - len(named)} others")
    times = times_of(result)
    if layers:
        colours = (*_UNIT_COLOURS, style.GREY)
        ax.stackplot(times, layers, labels=labels, colors=colours, step="mid", linewidth=0)
    else:
        ax.plot(
            times, np.zeros(len(times)), color=style.BLUE, label="nothing curtailed", clip_on=False
        )
    mark_left_out(ax, times, counted)
    label_times(ax, times, result)
    ax.set_ylabel("Curtailed power (MW)")
    ax.set_ylim(bottom=0)
    style.legend(ax, columns=3)
    return ax


def plot_energy(result: TimeSeriesResult, *, most: int = 25, ax: Axes | None = None) -> Axes:
    """Show the energy that each unit loses.

    Args:
        result: From `run_timeseries_discrete`.
        most: How many units to show; the most curtailed come first.
        ax: Axes to draw on; by default new ones.
    """
    ranked = _ranked(result)
    shown = ranked.head(most)
    ax = style.bar_axes(ax, [style.label(key, name) for key, name in shown.name.items()])
    bars = ax.barh(range(len(shown)), shown.curtailed_mwh, 0.6, color=style.BLUE)
    amounts = [f"{mwh:.0f}" if mwh >= 100 else f"{mwh:.3g}" for mwh in shown.curtailed_mwh]
    ax.bar_label(bars, amounts, padding=3, size="small")
    ax.margins(x=0.1)
    left_out = f"; unsolved steps left out: {result.n_left_out}" * (result.n_left_out > 0)
    ax.set_xlabel(f"Curtailed energy (MWh){left_out}")
    if len(ranked) > most:
        ax.set_ylabel(f"The {most} most curtailed of {len(ranked)} units")
    return ax


def times_of(result: TimeSeriesResult) -> pd.Index:
    """The steps in order, in a form that matplotlib can draw."""
    times = result.summary.index.sort_values()
    if isinstance(times, pd.PeriodIndex):
        return times.to_timestamp()
    if isinstance(times, pd.TimedeltaIndex):
        return times / pd.Timedelta(minutes=result.step_minutes)
    return times


def mark_left_out(ax: Axes, times: pd.Index, counted: pd.Series) -> None:
    if not counted.all():
        left_out = times[~counted]
        ax.plot(
            left_out,
            np.zeros(len(left_out)),
            "x",
            color=style.VERMILION,
            ms=5,
            clip_on=False,
            zorder=5,
            label="no solution",
        )


def label_times(ax: Axes, times: pd.Index, result: TimeSeriesResult) -> None:
    if isinstance(times, pd.DatetimeIndex):
        locator = AutoDateLocator(tz=times.tz)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator, tz=times.tz))
        ax.set_xlabel("Time")
    else:
        ax.set_xlabel(f"Time step ({result.step_minutes:g} min)")


def _ranked(result: TimeSeriesResult) -> pd.DataFrame:
    curtailed = result.energy[result.energy.curtailed_mwh > 1e-9]
    return curtailed.sort_values("curtailed_mwh", ascending=False, kind="stable")
