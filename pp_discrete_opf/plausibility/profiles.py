"""Warn of profiles that probably mean something else, from each column's extremes."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_discrete_opf.errors import listing, warn
from pp_discrete_opf.grid.columns import numbers
from pp_discrete_opf.grid.units import Unit
from pp_discrete_opf.options import ObjectiveName
from pp_discrete_opf.plausibility.controllers import cells_fed_by_controllers
from pp_discrete_opf.plausibility.elements import elements_text
from pp_discrete_opf.plausibility.powers import (
    STANDBY_SHARE,
    WRONG_UNIT_FACTOR,
    largest_branch_mva,
)

Profiles = Mapping[tuple[str, str], pd.DataFrame]

_POWER_TABLES = ("sgen", "gen", "load", "storage")
_FEWEST_STEPS_OF_A_SHAPE = 24  # a day of hours; fewer values may all peak at 1 MW by chance


def warn_of_doubtful_profiles(
    net: pandapowerNet, profiles: Profiles, units: Sequence[Unit], objective: ObjectiveName
) -> None:
    for key, frame in profiles.items():
        table, column = key
        if table in _POWER_TABLES and column in ("p_mw", "q_mvar", "max_p_mw", "scaling"):
            _warn_of_size(net, profiles, key)
        if table in ("sgen", "gen", "load") and column == "p_mw":
            _warn_of_sign(net, profiles, key)
            _warn_of_relative_values(net, key, frame)
        if column.endswith("vm_pu") and column != "min_vm_pu":
            far = (frame.min() < 0.5) | (frame.max() > 2)
            _warn(net, key, far, "far from 1 pu. Give per unit of 'vn_kv', not kV or percent.")
        if column == "max_i_ka":
            present = _in_net(net, table, column, frame.columns)
            in_ampere = (frame.min() > 10 * WRONG_UNIT_FACTOR * present) & (present > 0)
            _warn(net, key, in_ampere, "hundreds of times the net's value. Give kA, not A.")
    _warn_of_availability(net, profiles, units, objective)
    _warn_of_q_beyond_limits(net, profiles, units)
    _warn_of_unused_data_sources(net, profiles)


def _warn(net: pandapowerNet, key: tuple[str, str], marked: pd.Series, text: str) -> None:
    if marked.any():
        elements = elements_text(net, ((key[0], element) for element in marked.index[marked]))
        warn(f"profiles[{key!r}], {elements}: {text}")


def _in_net(
    net: pandapowerNet, table: str, column: str, elements: pd.Index, default: float = math.nan
) -> pd.Series:
    """The net's values for these elements."""
    return pd.Series(numbers(net, table, column, default), net[table].index).loc[elements]


def _extremes(
    net: pandapowerNet, profiles: Profiles, key: tuple[str, str], elements: pd.Index
) -> tuple[pd.Series, pd.Series]:
    """Each element's lowest and highest value, from its profile or else from the net."""
    present = _in_net(net, *key, elements, 1.0 if key[1] == "scaling" else math.nan)
    if key not in profiles:
        return present, present
    low, high = profiles[key].min().reindex(elements), profiles[key].max().reindex(elements)
    return low.fillna(present), high.fillna(present)


def _peak(
    net: pandapowerNet, profiles: Profiles, key: tuple[str, str], elements: pd.Index
) -> pd.Series:
    low, high = _extremes(net, profiles, key, elements)
    return np.maximum(abs(low), abs(high))


def _warn_of_size(net: pandapowerNet, profiles: Profiles, key: tuple[str, str]) -> None:
    (table, column), elements = key, profiles[key].columns
    peak_mva = _peak(net, profiles, (table, "p_mw" if column == "scaling" else column), elements)
    if column != "max_p_mw":
        scaling = _peak(net, profiles, (table, "scaling"), elements)
        peak_mva = peak_mva * scaling
    rated_mva = _in_net(net, table, "sn_mva", elements)
    present_mva = np.hypot(
        *(_in_net(net, table, name, elements, 0.0) for name in ("p_mw", "q_mvar"))
    )
    present_mva *= abs(_in_net(net, table, "scaling", elements, 1.0))
    buses = net[table].bus.loc[elements]
    branch_mva = largest_branch_mva(net).loc[buses].to_numpy()
    # Without a rating, the net's own value may be a placeholder, so the grid must object too.
    beyond_grid = (peak_mva > np.where(present_mva > 0, 1, 3) * branch_mva) & ~buses.isin(
        net.ext_grid.bus
    )
    huge = (peak_mva > WRONG_UNIT_FACTOR * rated_mva).where(
        rated_mva > 0, (peak_mva > WRONG_UNIT_FACTOR * present_mva) & beyond_grid
    )
    if column == "scaling":
        huge &= scaling > WRONG_UNIT_FACTOR / 3
        fix = "If the values are percent, divide them by 100."
    else:
        unit = "kvar" if column == "q_mvar" else "kW"
        fix = f"If the values are in {unit}, divide them by 1000."
    text = (
        f"up to {peak_mva[huge].max():g} MW or Mvar is far beyond its 'sn_mva' or its grid. {fix}"
    )
    _warn(net, key, huge, text)


def _warn_of_sign(net: pandapowerNet, profiles: Profiles, key: tuple[str, str]) -> None:
    table, elements = key[0], profiles[key].columns
    low, high = _extremes(net, profiles, key, elements)
    present = _in_net(net, table, "p_mw", elements)
    size = _in_net(net, table, "sn_mva", elements).fillna(abs(present))
    is_meant = (present < 0) | (_in_net(net, table, "min_p_mw", elements) < 0)
    is_meant |= _extremes(net, profiles, (table, "scaling"), elements)[0] < 0
    # Below a kW it is a meter's noise, whatever the size.
    is_negative = (low < -np.maximum(STANDBY_SHARE * size, 1e-3)) & (high <= -STANDBY_SHARE * low)
    flipped = is_negative & ~is_meant
    # One load that exports among others that draw is a customer with its own generation.
    if table != "load" or not (high > 0)[~flipped].any():
        counted = "demand" if table == "load" else "feed-in"
        text = (
            f"the values are negative, but net.{table} counts {counted} as positive. Change their "
            f"sign, or set a negative 'min_p_mw' in net.{table} if they are meant."
        )
        _warn(net, key, flipped, text)


def _warn_of_relative_values(net: pandapowerNet, key: tuple[str, str], frame: pd.DataFrame) -> None:
    if len(frame) < _FEWEST_STEPS_OF_A_SHAPE or frame.shape[1] < 2:
        return
    if np.allclose(frame.max(), 1.0) and (frame.min() < 1).all():
        rating = _in_net(net, key[0], "sn_mva", frame.columns)
        size = rating.fillna(_in_net(net, *key, frame.columns))
        text = "all columns peak at 1, whatever the size. Multiply relative values by the rating."
        _warn(net, key, (size > 2) | ((size > 0) & (size < 0.5)), text)


def _warn_of_availability(
    net: pandapowerNet, profiles: Profiles, units: Sequence[Unit], objective: ObjectiveName
) -> None:
    """Which of p_mw and max_p_mw caps an sgen depends on its steps and on the objective."""
    sgens = [unit for unit in units if unit.table == "sgen" and unit.controllable]
    capped = [unit.element for unit in sgens if unit.only_down]
    free = [unit.element for unit in sgens if not unit.only_down]
    powers, maxima, scalings = (
        profiles.get(("sgen", column), pd.DataFrame()) for column in ("p_mw", "max_p_mw", "scaling")
    )
    elements = maxima.columns.intersection(capped).difference([*powers, *scalings])
    if len(elements):
        scaling = _in_net(net, "sgen", "scaling", elements)
        available = _in_net(net, "sgen", "p_mw", elements) * scaling
        # A grid operator's cap is at times the nameplate, which is no sign of availability.
        is_nameplate = maxima[elements].max() >= _in_net(net, "sgen", "sn_mva", elements)
        text = (
            "it rises above 'p_mw', which is read as the available power and is never exceeded. "
            "Give the available power as the profile of ('sgen', 'p_mw')."
        )
        above = (maxima[elements].max() > available) & ~(is_nameplate & (available > 0))
        _warn(net, ("sgen", "max_p_mw"), above, text)
    elements = powers.columns.intersection(free).difference(maxima.columns)
    if len(elements) and objective in ("cost", "losses"):
        highest = _in_net(net, "sgen", "max_p_mw", elements)
        text = (
            f"with objective={objective!r} it may run up to 'max_p_mw', whatever 'p_mw' is. If the "
            "profile is the available power, set 'max_p_mw' to NaN."
        )
        above = np.isfinite(highest) & (highest > powers[elements].min())
        _warn(net, ("sgen", "p_mw"), above, text)


def _warn_of_q_beyond_limits(net: pandapowerNet, profiles: Profiles, units: Sequence[Unit]) -> None:
    for table in ("sgen", "load"):
        columns = ("p_mw", "q_mvar", "scaling", "min_q_mvar", "max_q_mvar")
        p, q, scaling, minima, maxima = (profiles.get((table, name), ()) for name in columns)
        stepwise = {unit.element for unit in units if unit.table == table and unit.row}
        elements = pd.Index(sorted(stepwise & {*p, *q, *scaling} - {*minima, *maxima}))
        if not len(elements):
            continue
        lowest, highest = (_in_net(net, table, name, elements) for name in columns[3:])
        low, high = _extremes(net, profiles, (table, "q_mvar"), elements)
        least, most = _extremes(net, profiles, (table, "scaling"), elements)
        is_pinned = highest - lowest <= 0.1 * np.maximum(abs(lowest), abs(highest))
        holds_q = (lowest == highest) & np.all(
            [np.isclose(value, lowest, 0, 1e-9) for value in (low * least, high * most)], axis=0
        )
        key = next((table, name) for name in columns[:3] if (table, name) in profiles)
        text = (
            "Q follows P at each step's ratio, so the narrow band from 'min_q_mvar' to "
            "'max_q_mvar' removes steps. Widen it, or set both to NaN."
        )
        _warn(net, key, is_pinned & ~holds_q, text)


def _warn_of_unused_data_sources(net: pandapowerNet, profiles: Profiles) -> None:
    unused = {
        row: (table, column)
        for (table, column, element), row in cells_fed_by_controllers(net).items()
        if element not in profiles.get((table, column), ())
    }
    if unused:
        n_steps = len(next(iter(profiles.values())))
        warn(
            f"net.controller, row {listing(unused)}: controllers are not run here, so "
            f"{listing(dict.fromkeys(unused.values()))} stays as it is for all {n_steps} steps. "
            "Pass their data in profiles, or set them out of service."
        )
