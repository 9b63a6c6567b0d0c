"""Warn of units whose powers, steps or ranges probably mean something else."""

from __future__ import annotations

import math
from collections.abc import Container, Sequence

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_discrete_opf.grid import limits
from pp_discrete_opf.grid.columns import Cells, numbers
from pp_discrete_opf.grid.units import Unit
from pp_discrete_opf.options import ObjectiveName
from pp_discrete_opf.plausibility.elements import warn_of_elements

# Far beyond any overload, and well short of the 100 or 1000 of a wrong unit.
WRONG_UNIT_FACTOR = 30.0
# A generator at rest draws up to about this share of its rating.
STANDBY_SHARE = 0.05


def largest_branch_mva(net: pandapowerNet) -> pd.Series:
    """Per bus, the highest rating of a line or transformer at its voltage level; NaN if none."""
    level_kv = pd.Series(numbers(net, "bus", "vn_kv"), net.bus.index)
    ratings = [
        pd.Series(
            limits.rating(net, table, side)[0], level_kv[net[table][f"{side}_bus"]].to_numpy()
        )
        for table in ("line", "trafo", "trafo3w")
        if len(net[table])
        for side in limits.SIDES[table]
    ]
    return level_kv.map(pd.concat(ratings).groupby(level=0).max()) if ratings else level_kv * np.nan


def warn_of_availability_in_max_p(
    net: pandapowerNet,
    read: Cells,
    units: Sequence[Unit],
    varying: Container[tuple[str, int]],
    objective: ObjectiveName,
) -> None:
    """For runopp, p_mw is a mere start value and max_p_mw what there is."""
    capped = [unit for unit in units if unit.only_down]
    has_power = any(unit.p_mw for unit in capped)
    held_back = []
    for unit in capped:
        p_mw, max_p_mw = read(*unit.key, "p_mw"), unit.p_limits_mw[1]
        if unit.key in varying or not 0 <= max(p_mw, unit.p_mw) * (1 + 1e-6) < max_p_mw < math.inf:
            continue
        is_nameplate = max_p_mw >= read(*unit.key, "sn_mva")
        if p_mw == 0:
            # Under this objective, one idle unit among others is a dark solar park.
            is_meant = objective == "curtailment" and (is_nameplate or has_power)
        else:
            is_meant = is_nameplate
        if not is_meant:
            held_back.append(unit.key)
    warn_of_elements(
        net,
        held_back,
        "'p_mw' is read as the available power, so the higher 'max_p_mw' cannot be reached. If "
        "'max_p_mw' holds the available power, copy it to 'p_mw'; else set it to NaN.",
    )


def warn_of_lost_steps(net: pandapowerNet, read: Cells, stepwise: Sequence[Unit]) -> None:
    by_q, by_p = [], []
    for unit in stepwise:
        assert unit.row is not None
        low, high = unit.p_limits_mw
        steps = unit.row.steps_mw(read(*unit.key, "sn_mva"))
        offered = [step for step in steps if step < unit.p_mw * (1 - 1e-6) - 1e-6]
        if not offered or len(unit.levels_mw) > 1:
            continue
        if sum(low <= level <= high for level in (*offered, unit.p_mw)) > 1:
            by_q.append(unit.key)
        elif read(*unit.key, "min_p_mw") == read(*unit.key, "max_p_mw"):
            by_p.append(unit.key)
    warn_of_elements(
        net,
        by_q,
        "Q follows P at the present ratio, so 'min_q_mvar' and 'max_q_mvar', or the capability "
        "curve, leave a single level and no choice of steps. Widen them, or set both to 'q_mvar' "
        "to hold Q.",
    )
    warn_of_elements(
        net,
        by_p,
        "'min_p_mw' equals 'max_p_mw', which leaves no choice of steps. Set 'min_p_mw' to 0.",
    )


def warn_of_wrong_signs_and_units(net: pandapowerNet, read: Cells, units: Sequence[Unit]) -> None:
    negative, huge = [], []
    for unit in units:
        if unit.only_down:
            sn_mva = read(*unit.key, "sn_mva")
            if unit.p_mw < -STANDBY_SHARE * sn_mva and not read(*unit.key, "min_p_mw") < 0:
                negative.append(unit.key)
            if unit.p_mw > WRONG_UNIT_FACTOR * sn_mva > 0:
                huge.append(unit.key)
    warn_of_elements(
        net,
        negative,
        "'p_mw' is negative, so there is nothing to curtail. An sgen counts feed-in as positive "
        "and a load demand. Change the sign, or set 'min_p_mw' below 0 if it is meant.",
    )
    warn_of_elements(
        net,
        huge,
        f"'p_mw' is over {WRONG_UNIT_FACTOR:g} times 'sn_mva'. If it is in kW, divide it by 1000; "
        "else correct 'sn_mva'.",
    )


def warn_of_misscaled_steps(net: pandapowerNet, read: Cells, stepwise: Sequence[Unit]) -> None:
    if not stepwise:
        return
    branch_mva = largest_branch_mva(net).to_dict()
    in_kw, in_kva = [], []
    for unit in stepwise:
        assert unit.row is not None
        sn_mva = read(*unit.key, "sn_mva")
        lowest = min((step for step in unit.row.steps_mw(sn_mva) if step > 0), default=0.0)
        beyond_grid = lowest > 10 * branch_mva[unit.bus]
        if lowest <= 2 * unit.p_mw:
            continue
        if unit.row.step_column == "steps_percent":
            in_kva += [unit.key] * beyond_grid
        elif beyond_grid or lowest > 2 * sn_mva > 0:
            in_kw.append(unit.key)
    warn_of_elements(
        net,
        in_kw,
        "each of its 'steps_mw' above 0 is far more than it can reach. If they are in kW, divide "
        "them by 1000; percent belongs in 'steps_percent'.",
    )
    warn_of_elements(
        net,
        in_kva,
        "'sn_mva' is far more than any branch at its voltage carries, and so are its percent "
        "steps. If it is in kVA, divide it by 1000.",
    )


def warn_of_boundless_consumers(net: pandapowerNet, units: Sequence[Unit]) -> None:
    consumers = [
        unit
        for unit in units
        if unit.table in ("load", "storage") and unit.controllable and unit.row is None
    ]
    without_p = [unit.key for unit in consumers if np.isinf(unit.p_limits_mw).all()]
    without_q = [
        unit.key
        for unit in consumers
        if unit.table == "load" and np.isinf(unit.q_limits_mvar).all() and unit.curve is None
    ]
    warn_of_elements(
        net,
        without_p,
        "controllable without P limits, so it may take or feed in any power. Set 'min_p_mw' and "
        "'max_p_mw', and those of Q.",
    )
    warn_of_elements(
        net,
        [key for key in without_q if key not in without_p],
        "controllable without Q limits, so it may take or feed in any reactive power. Set "
        "'min_q_mvar' and 'max_q_mvar'; both at 'q_mvar' hold Q.",
    )
