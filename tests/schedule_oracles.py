"""What a schedule is held against: dynamic programming over single calls, and `runpp`."""

import copy
import itertools
import math

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from helpers import keeps_limits, runpp

import pp_discrete_opf as ppd


def add_storage(net, bus=2, p_mw=2.0, max_e_mwh=4.0, efficiency=None, **columns):
    defaults = {"soc_percent": 50.0, "controllable": True, "min_p_mw": -p_mw, "max_p_mw": p_mw}
    defaults |= {"min_q_mvar": 0.0, "max_q_mvar": 0.0}
    if efficiency:
        defaults |= {"charge_efficiency": efficiency, "discharge_efficiency": efficiency}
    pp.create_storage(net, bus, 0.0, max_e_mwh, **defaults | columns)
    return net


def copper_plate():
    """A load of 8 MW behind a cable so short that it loses nothing, at 50 EUR a MWh."""
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 20.0, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(net, 0)
    pp.create_line(net, 0, 1, 0.1, "NA2XS2Y 1x185 RM/25 12/20 kV", max_loading_percent=100.0)
    pp.create_load(net, 1, 8.0)
    pp.create_poly_cost(net, 0, "ext_grid", 50.0)
    return net


def add_gen(net, min_mw, max_mw, price=40.0, is_on=True, ramp_mw_per_min=math.nan, **row):
    limits = {"min_p_mw": min_mw, "max_p_mw": max_mw, "min_q_mvar": -3.0, "max_q_mvar": 3.0}
    gen = pp.create_gen(net, 1, min_mw, in_service=is_on, controllable=True, **limits)
    net.gen.loc[gen, "max_ramp_mw_per_min"] = ramp_mw_per_min
    pp.create_poly_cost(net, gen, "gen", price)
    ppd.create_discrete_gen(net, gen, **row)
    return gen


def prices_of(prices):
    return {("poly_cost", "cp1_eur_per_mw"): pd.DataFrame({0: prices}, dtype=float)}


def gen_mw(schedule):
    is_on = schedule.setpoints.get(("gen", "in_service"), {0: 1.0})[0]
    return (schedule.setpoints["gen", "p_mw"][0] * is_on).fillna(0.0).tolist()


def single_calls(net, profiles, cells, **options):
    """Each step's objective with these cells set and their elements fixed; inf if it has none."""
    net = copy.deepcopy(net)
    net.storage["controllable"] = False
    for (table, at, column), value in cells.items():
        net[table].at[at, column] = value
    for table in {"discrete_trafo", "discrete_shunt", "discrete_switch"} & net.keys():
        net[table]["in_service"] = False
    summary = ppd.run_timeseries_discrete(net, profiles, method="milp", **options).summary
    return summary.objective.fillna(math.inf).to_numpy()


def best_path(start, n_steps, successors, is_end=lambda state: True):
    """The least total, where `successors(step, state)` gives pairs of a state and its cost."""
    totals = {start: 0.0}
    for step in range(n_steps):
        following = {}
        for state, total in totals.items():
            for new, cost in successors(step, state):
                following[new] = min(following.get(new, math.inf), total + cost)
        totals = following
    return min((total for state, total in totals.items() if is_end(state)), default=math.inf)


def best_positions(costs, start=0, price=0.0, most=math.inf, hold=1, steps_a_day=24):
    """`costs` has each step's objective by position. A state is position, operations and wait."""

    def successors(step, state):
        at, used, wait = state
        used *= step % steps_a_day > 0
        for to, own in costs.items():
            moved = int(np.abs(np.subtract(to, at)).sum())
            if used + moved <= most and not (moved and wait):
                new = (
                    to,
                    (used + moved) * (most < math.inf),
                    hold - 1 if moved else max(wait - 1, 0),
                )
                yield new, own[step] + price * moved

    return best_path((start, 0, 0), len(next(iter(costs.values()))), successors)


def best_storage(costs, start_mwh, max_mwh, price=0.0, is_free=False):
    """`costs` has each hour's objective by the gain in energy and the tap position."""

    def successors(step, state):
        for (gain_mwh, to), own in costs.items():
            if 0 <= state[0] + gain_mwh <= max_mwh:
                yield (state[0] + gain_mwh, to), own[step] + price * abs(to - state[1])

    n_steps = len(next(iter(costs.values())))
    return best_path((start_mwh, 0), n_steps, successors, lambda at: is_free or at[0] == start_mwh)


def nets_of(net, profiles, schedule):
    """The net at each step that has setpoints, written by pandas alone."""
    trial = copy.deepcopy(net)
    for step in schedule.summary.index[schedule.summary.objective.notna()]:
        for (table, column), frame in itertools.chain(profiles.items(), schedule.setpoints.items()):
            values = frame.loc[step].dropna()
            kind = bool if column in ("closed", "in_service") else float
            trial[table][column] = trial[table][column].astype(kind)
            trial[table].loc[values.index, column] = values.astype(kind)
        yield step, trial


def assert_energy_adds_up(net, schedule, p_mw):
    for at, storage in net.storage.loc[schedule.stored_mwh.columns].iterrows():
        own = p_mw[at].reindex(schedule.summary.index).fillna(0.0)
        into, out = (storage.get(f"{way}_efficiency", 1.0) for way in ("charge", "discharge"))
        gains = np.where(own > 0, own * into, own / out) * schedule.step_minutes / 60
        stored = storage.soc_percent / 100 * storage.max_e_mwh + gains.cumsum()
        np.testing.assert_allclose(schedule.stored_mwh[at], stored, atol=1e-6)
        assert storage.min_e_mwh - 1e-6 <= stored.min() <= stored.max() <= storage.max_e_mwh + 1e-6


def replayed(net, profiles, **options):
    """A schedule, checked by `runpp` for all that every schedule promises."""
    schedule = ppd.run_schedule_discrete(
        net, profiles, **{"step_minutes": 60, "method": "milp"} | options
    )
    p_mw = {}
    for step, trial in nets_of(net, profiles, schedule):
        runpp(trial)
        assert keeps_limits(trial) == (schedule.summary.status[step] == "solved")
        p_mw[step] = trial.res_storage.p_mw.copy()
    assert_energy_adds_up(net, schedule, pd.DataFrame(p_mw).T)
    if ("trafo", "tap_pos") in schedule.setpoints:
        for at, taps in schedule.setpoints["trafo", "tap_pos"].items():
            moved = abs(np.diff([net.trafo.tap_pos[at], *taps.dropna()])).sum()
            assert schedule.operations.operations["trafo", "tap_pos", at] == moved
    counted = schedule.summary.objective[schedule.summary.status == "solved"]
    total = counted.sum() * schedule.step_minutes / 60 + schedule.operations.cost.sum()
    assert schedule.objective == pytest.approx(total)
    return schedule
