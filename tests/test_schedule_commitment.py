"""Schedules with gens that may stop, against a plain MILP without the grid."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from helpers import raises_input_error, runpp
from schedule_oracles import (
    add_gen,
    add_storage,
    copper_plate,
    gen_mw,
    nets_of,
    prices_of,
    replayed,
)
from scipy.optimize import Bounds, LinearConstraint, milp

import pp_discrete_opf as ppd

STEPS = 12
# The suite has time for these. `benchmarks/schedule.py` runs fifty.
SEEDS = (3, 6)


def random_case(seed):
    """Up to three gens, a battery and a limited import, over twelve hours."""
    rng, net = np.random.default_rng(seed), copper_plate()
    net.ext_grid["min_p_mw"], net.ext_grid["max_p_mw"] = 0.0, rng.uniform(4.5, 7)
    for _ in range(rng.integers(1, 4)):
        min_mw = rng.uniform(0.5, 2.5)
        gen = add_gen(
            net,
            min_mw,
            min_mw + rng.uniform(2, 4),
            price=rng.uniform(30, 90),
            is_on=bool(rng.integers(2)),
            ramp_mw_per_min=rng.uniform(1, 4) / 60,
            cost_per_start=rng.uniform(0, 120),
            cost_per_step=rng.choice([0.0, 15.0]),
            min_hold_minutes=60 * rng.integers(1, 5),
        )
        net.poly_cost.loc[gen + 1, "cp0_eur"] = rng.uniform(0, 60)
    add_storage(net, 1, rng.uniform(1, 3), rng.uniform(3, 8), rng.uniform(0.85, 1))
    net.storage["cycle_cost_per_mwh"] = rng.choice([0.0, 8.0])
    demand = {("load", "p_mw"): pd.DataFrame({0: rng.uniform(2.5, 7, STEPS)})}
    return net, demand | prices_of(rng.uniform(10, 140, STEPS))


def plain_optimum(net, profiles):
    """The textbook unit commitment, with start and stop variables, in steps of an hour."""
    columns, rows = [], []

    def variables(low, high, cost=0.0, whole=False):
        first = len(columns)
        columns.extend((low, high, price, whole) for price in np.broadcast_to(cost, STEPS))
        return range(first, first + STEPS)

    prices = profiles["poly_cost", "cp1_eur_per_mw"][0]
    supply = [(variables(0, net.ext_grid.max_p_mw[0], prices), 1)]
    for at, gen in net.gen.iterrows():
        row, cost = net.discrete_gen.loc[at], net.poly_cost.loc[at + 1]
        step_cost, hold = row.get("cost_per_step", 0.0), int(row.min_hold_minutes / 60)
        p, on = variables(0, np.inf, cost.cp1_eur_per_mw), variables(0, 1, cost.cp0_eur, True)
        start = variables(0, 1, row.cost_per_start + step_cost, True)
        stop, ramp_mw = variables(0, 1, step_cost, True), 60 * gen.max_ramp_mw_per_min
        jump_mw = max(ramp_mw, gen.min_p_mw)
        supply.append((p, 1))
        for t in range(STEPS):
            recent, was_on = range(max(t - hold + 1, 0), t + 1), gen.in_service * (t == 0)
            change = {on[t]: 1, start[t]: -1, stop[t]: 1} | ({on[t - 1]: -1} if t else {})
            rows += [
                ({p[t]: 1, on[t]: -gen.min_p_mw}, 0, np.inf),
                ({p[t]: 1, on[t]: -gen.max_p_mw}, -np.inf, 0),
                (change, was_on, was_on),
                ({start[k]: 1 for k in recent} | {on[t]: -1}, -np.inf, 0),
                ({stop[k]: 1 for k in recent} | {on[t]: 1}, -np.inf, 1),
            ]
            for high, low, edge in ((t, t - 1, start), (t - 1, t, stop)) if t else ():
                terms = {p[high]: 1, p[low]: -1, on[low]: -ramp_mw, edge[t]: -jump_mw}
                rows.append((terms, -np.inf, 0))
    battery = net.storage.loc[0]
    most_mw, share, half_mwh = battery.max_p_mw, battery.charge_efficiency, battery.max_e_mwh / 2
    charge, discharge = variables(0, most_mw), variables(0, most_mw, battery.cycle_cost_per_mwh)
    stored, charges = variables(0, battery.max_e_mwh), variables(0, 1, whole=True)
    supply += [(discharge, 1), (charge, -1)]
    for t, demand_mw in enumerate(profiles["load", "p_mw"][0]):
        energy = {stored[t]: 1, charge[t]: -share, discharge[t]: 1 / share}
        rows += [
            ({source[t]: sign for source, sign in supply}, demand_mw, demand_mw),
            (energy | {stored[t - 1]: -1}, 0, 0) if t else (energy, half_mwh, half_mwh),
            ({charge[t]: 1, charges[t]: -most_mw}, -np.inf, 0),
            ({discharge[t]: 1, charges[t]: most_mw}, -np.inf, most_mw),
        ]
    rows.append(({stored[-1]: 1}, half_mwh, half_mwh))
    matrix = pd.DataFrame([row[0] for row in rows], columns=range(len(columns))).fillna(0.0)
    low, high, cost, whole = np.array(columns, float).T
    limits = LinearConstraint(matrix.to_numpy(), *np.array([row[1:] for row in rows], float).T)
    return milp(cost, integrality=whole, bounds=Bounds(low, high), constraints=limits).fun


@pytest.mark.parametrize("seed", SEEDS)
def test_random_commitments_match_a_plain_milp(seed):
    net, profiles = random_case(seed)
    schedule = replayed(net, profiles)
    assert schedule.n_left_out == 0
    assert schedule.objective == pytest.approx(plain_optimum(net, profiles), rel=0.005)


@pytest.mark.parametrize("steps_mw", [None, [0, 4, 5.5, 7]])
def test_a_gen_starts_at_and_stops_from_its_minimum_whatever_its_ramp(steps_mw):
    net = copper_plate()
    add_gen(net, 4, 8, ramp_mw_per_min=0.1, steps_mw=steps_mw)
    schedule = replayed(net, prices_of([-20, -20, 80, 80, 80, 80, 80, -90]), step_minutes=15)
    assert gen_mw(schedule) == pytest.approx([0, 0, 4, 5.5, 7, 5.5, 4, 0], abs=1e-4)


@pytest.mark.parametrize("is_on", [False, True])
def test_a_ramp_holds_and_the_gen_stays_on_for_the_next_peak(is_on):
    net = copper_plate()
    add_gen(net, 1, 8, is_on=is_on, ramp_mw_per_min=0.1, min_hold_minutes=120)
    schedule = replayed(net, prices_of([200, 10, 200, 10]), step_minutes=15)
    assert gen_mw(schedule) == pytest.approx([8, 6.5, 8, 6.5], abs=1e-4)
    assert schedule.objective == pytest.approx(297.5, rel=1e-3)


@pytest.mark.parametrize(
    ("costs", "is_on", "paid"),
    [
        ({"cost_per_step": 3000.0}, [0] * 6, 0),
        ({"cost_per_step": 10.0}, [0, 1] * 3, 50),
        ({"cost_per_start": 100.0}, [0, 1] * 3, 300),
        ({"cost_per_start": 130.0}, [0] + [1] * 5, 130),
        ({}, [0, 1] * 3, 0),
    ],
)
def test_starts_and_stops_are_counted_and_priced(costs, is_on, paid):
    """An hour at 60 EUR gains 160 EUR, and one at 10 EUR loses 120 EUR."""
    net = copper_plate()
    add_gen(net, 4, 8, is_on=False, **costs)
    schedule = replayed(net, prices_of([10, 60] * 3))
    assert schedule.positions["gen", "in_service", 0].tolist() == is_on
    assert schedule.operations.operations.item() == abs(np.diff([0, *is_on])).sum()
    assert schedule.operations.cost.item() == paid


def test_a_battery_lets_a_diesel_stop():
    net = add_storage(copper_plate(), 1, 3.0)
    net.ext_grid["min_p_mw"], net.ext_grid["max_p_mw"] = 0.0, 1.0
    add_gen(net, 1, 4, price=100.0)
    net.poly_cost.loc[1, "cp0_eur"] = 200.0
    schedule = replayed(net, {("load", "p_mw"): pd.DataFrame({0: [2.0] * 6})})
    assert schedule.positions["gen", "in_service", 0].sum() == 2
    assert schedule.objective == pytest.approx(6 * 50 + 6 * 100 + 2 * 200, rel=1e-3)


def test_a_parabola_is_followed_within_a_ramp():
    """Free of the ramp it would run at 1 and 7 MW, where its marginal cost is the price."""
    net = copper_plate()
    add_gen(net, 0.5, 8, ramp_mw_per_min=2 / 60)
    net.poly_cost.loc[1, "cp2_eur_per_mw2"] = 5.0
    assert gen_mw(replayed(net, prices_of([50, 110]))) == pytest.approx([3, 5], abs=0.15)


@pytest.mark.parametrize("rolls", [{}, {"horizon": 2, "overlap": 0}])
def test_a_ramp_goes_on_after_an_infeasible_step(rolls):
    net = copper_plate()
    add_gen(net, 1, 8, ramp_mw_per_min=1 / 60, min_hold_minutes=600, is_on=False)
    demand = {("load", "p_mw"): pd.DataFrame({0: [8.0, 40, 8, 8]})}
    schedule = replayed(net, demand | prices_of([200, 50, 10, 10]), **rolls)
    assert schedule.summary.status.tolist() == ["solved", "infeasible", "solved", "solved"]
    assert gen_mw(schedule) == pytest.approx([8, 0, 7, 6], abs=1e-4)


def test_a_ramp_holds_for_what_a_gen_delivers_under_a_distributed_slack():
    net = copper_plate()
    add_gen(net, 1, 8, ramp_mw_per_min=1 / 60)
    net.gen["slack_weight"], profiles = 1.0, prices_of([200, 10, 200])
    schedule = ppd.run_schedule_discrete(net, profiles, step_minutes=60, distributed_slack=True)
    delivered_mw = []
    for _, trial in nets_of(net, profiles, schedule):
        runpp(trial, distributed_slack=True)
        delivered_mw.append(trial.res_gen.p_mw[0])
    assert delivered_mw == pytest.approx([8, 7, 8], abs=1e-3)


@pytest.mark.parametrize("has_bus_band", [True, False])
def test_a_gen_runs_only_where_it_can_keep_its_own_voltage_band(has_bus_band):
    """At the low load its minimum power lifts the voltage too far, unless the battery charges."""
    net = add_storage(copper_plate(), 1, soc_percent=0.0, cycle_cost_per_mwh=5.0)
    net.line["length_km"] = 10.0
    add_gen(net, 4, 4, price=0.0, cost_per_start=1.0)
    net.gen[["min_q_mvar", "max_q_mvar", "max_vm_pu"]] = 0.0, 0.0, 1.005
    if not has_bus_band:
        net.bus[["min_vm_pu", "max_vm_pu"]] = np.nan
    profiles = {("load", "p_mw"): pd.DataFrame({0: [1.0, 8.0]})}
    schedule = replayed(net, profiles)
    assert gen_mw(schedule) == pytest.approx([4, 4], abs=1e-4)
    _, trial = next(nets_of(net, profiles, schedule))
    runpp(trial)
    assert trial.res_bus.vm_pu[1] == pytest.approx(1.005, abs=2e-4)


def test_a_negative_start_cost_is_named():
    net = copper_plate()
    pp.create_gen(net, 1, 1.0)
    with raises_input_error("'cost_per_start'", "0 or more"):
        ppd.create_discrete_gen(net, 0, cost_per_start=-1.0)
