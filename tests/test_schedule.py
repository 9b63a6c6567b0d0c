"""Schedules against dynamic programming over single calls, and replayed by `runpp`."""

import copy
import functools
import itertools
import json
import math

import joblib
import matplotlib.pyplot as plt
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from helpers import (
    assert_inputs_equal,
    cable,
    inputs_of,
    keeps_limits,
    line_net,
    raises_input_error,
    runpp,
)
from pandapower.control.controller import DERController as der
from schedule_oracles import (
    add_storage,
    assert_energy_adds_up,
    best_path,
    best_positions,
    best_storage,
    nets_of,
    replayed,
    single_calls,
)

import pp_discrete_opf as ppd
from pp_discrete_opf import plotting
from pp_discrete_opf.studies.schedule import bounds, horizon, planner, rolling, solves

TAPS = [0, 1, 2]
FEEDER = ppd.networks.four_bus_feeder()
DAY = {
    ("sgen", "p_mw"): pd.DataFrame(
        {0: [7.0, 1, 8, 2, 7.5, 8], 1: [5.0, 1, 6, 1, 4, 6], 2: [1.0, 0, 3, 1, 2, 2.5]}
    ),
    ("load", "p_mw"): pd.DataFrame({0: [2.0, 10, 2, 9, 2.5, 1.5]}),
}
LIMIT_MW = 12.5  # about what one cable carries


def feeder(tight=False, **tap):
    net = copy.deepcopy(FEEDER)
    if tight:
        net.bus.loc[1:, ["min_vm_pu", "max_vm_pu"]] = 0.985, 1.03
    if tap:
        ppd.create_discrete_trafo(net, 0, positions=TAPS, **tap)
    return net


def powers(table, *columns):
    return {(table, "p_mw"): pd.DataFrame(dict(enumerate(columns)), dtype=float)}


def assert_optimal(schedule, best, is_exact=True):
    assert schedule.n_left_out == 0
    assert schedule.objective <= best + 1e-3 * abs(best) + 1e-6
    assert schedule.objective >= best - 1e-3 * abs(best) - 1e-6 or not is_exact


@functools.cache
def tap_costs():
    return {at: single_calls(feeder(True), DAY, {("trafo", 0, "tap_pos"): at}) for at in TAPS}


@pytest.mark.parametrize(
    ("row", "rule"),
    [
        ({"cost_per_step": 1.0}, {"price": 1.0}),
        ({"max_operations": 3}, {"most": 3}),
        ({"min_hold_minutes": 150, "cost_per_step": 0.1}, {"hold": 3, "price": 0.1}),
    ],
)
def test_taps_match_dynamic_programming(row, rule):
    schedule = replayed(feeder(True, **row), DAY)
    assert_optimal(schedule, best_positions(tap_costs(), **rule))
    assert schedule.objective > best_positions(tap_costs()) + 0.05
    assert (
        schedule.objective
        <= min(own.sum() + abs(at) * rule.get("price", 0) for at, own in tap_costs().items()) + 1e-6
    )


def test_operations_count_per_calendar_day_and_across_windows():
    times = pd.date_range("2030-03-01 21:00", periods=6, freq="h", tz="Europe/Berlin")
    profiles = {key: frame.set_axis(times) for key, frame in DAY.items()}
    net = feeder(True, max_operations=1)
    whole = ppd.run_schedule_discrete(net, profiles, method="milp")
    assert_optimal(whole, best_positions(tap_costs(), most=1, steps_a_day=3))
    rolled = replayed(net, profiles, horizon=2, overlap=0)
    assert rolled.moves.groupby(times.date).sum().max().item() == 1


@pytest.mark.parametrize(("efficiency", "final"), [(0.9, "start"), (None, "free")])
def test_a_storage_matches_dynamic_programming(efficiency, final):
    net, share = add_storage(feeder(), 3, 2.5, 2.0, efficiency), efficiency or 1.0
    costs = {
        (gain, 0): single_calls(net, DAY, {("storage", 0, "p_mw"): gain * share ** -np.sign(gain)})
        for gain in (-1.0, 0.0, 1.0, 2.0)
    }
    schedule = replayed(net, DAY, final_soc_percent=final)
    assert_optimal(schedule, best_storage(costs, 1.0, 2.0, is_free=final == "free"), False)
    assert schedule.objective < costs[0, 0].sum() - 1
    assert final == "free" or schedule.stored_mwh[0].iloc[-1] == pytest.approx(1.0)
    assert "storage" not in schedule.energy.index


def test_each_fast_path_gives_what_the_plain_one_does(monkeypatch):
    noise = np.random.default_rng(0).uniform(0.9, 1.0, (3, 3))
    net = add_storage(feeder(True, cost_per_step=1.0), 3, efficiency=0.95)
    profiles = {key: own[:3] * noise[:, : own.shape[1]] for key, own in DAY.items()}
    run = functools.partial(ppd.run_schedule_discrete, step_minutes=60, method="milp")
    quick = run(net, profiles).objective
    with monkeypatch.context() as large:
        large.setattr(planner, "_MOST_BINARIES", -1)
        rough = replayed(net, profiles).objective
    idle = run(feeder(True, cost_per_step=1.0), profiles).objective
    assert quick - 1e-3 <= rough <= (quick + idle) / 2 < idle
    # Without reused solves, kept conversions and screening.
    monkeypatch.setattr(bounds.Bounds, "contains", lambda wider, narrower: False)
    monkeypatch.setattr(solves, "_MOST_TAPS", 0)
    plain = run(net, profiles, log_variables=["res_bus.vm_pu"]).objective
    assert quick == pytest.approx(plain, abs=1e-3)


@pytest.mark.parametrize("kind", ["tap", "switch"])
def test_where_nothing_binds_it_is_the_time_series(kind):
    net, profiles = feeder(True, max_operations=50), DAY
    if kind == "switch":
        net, profiles = open_ring(), powers("sgen", [11, 2, 2], [6] * 3, [2, 9, 9])
    net.sgen.loc[1, "max_ramp_mw_per_min"] = 10.0
    series = ppd.run_timeseries_discrete(net, profiles, [0, 1, 2], method="milp")
    schedule = ppd.run_schedule_discrete(net, profiles, [0, 1, 2], method="milp")
    assert schedule.operations.operations.sum() > 0
    assert isinstance(schedule, ppd.TimeSeriesResult)
    pd.testing.assert_frame_equal(*(r.summary.drop(columns="time_s") for r in (series, schedule)))
    pd.testing.assert_frame_equal(series.energy, schedule.energy)
    assert schedule.objective == pytest.approx(series.summary.objective.sum() / 4)


def test_a_storage_rests_when_nothing_is_gained():
    net = add_storage(feeder())
    net.storage.p_mw = 1.5
    assert not replayed(net, powers("sgen", [1, 2, 3])).storage_mw.any().any()
    # What it would take in one congested step, it would have to give back in another.
    net = add_storage(line_net())
    pp.create_sgen(net, 2, 15.0, controllable=True)
    assert not replayed(net, powers("sgen", [15, 15, 15])).storage_mw.any().any()


def test_prices_shift_energy():
    net = add_storage(line_net(), 1, efficiency=0.9, soc_percent=0.0)
    pp.create_load(net, 1, 3.0)
    pp.create_poly_cost(net, 0, "ext_grid", 1.0)
    prices = {("poly_cost", "cp1_eur_per_mw"): pd.DataFrame({0: [20.0, 90, 85, -10, 50]})}
    schedule = replayed(net, prices, method="deflation")
    np.testing.assert_allclose(schedule.storage_mw[0], [2, -1.62, 0, 2, -1.62], atol=1e-6)
    idle = single_calls(net, prices, {}).sum()
    assert idle - schedule.objective == pytest.approx(1.62 * 140 - 20, rel=0.02)


def test_losses_are_levelled():
    net = add_storage(line_net(), 2, 4.0, 20.0)
    pp.create_load(net, 2, 1.0)
    profiles = powers("load", [2, 8, 3, 7])
    schedule = replayed(net, profiles, objective="losses")
    level = single_calls(net, powers("load", [5]), {}, objective="losses").item()
    assert_optimal(schedule, 4 * level)


def test_redispatch_moves_a_storage_from_its_plan():
    net = add_storage(line_net(), 2, max_e_mwh=2.0)
    pp.create_poly_cost(net, 0, "storage", 0.0)
    net.poly_cost[["redispatch_up_eur_per_mw", "redispatch_down_eur_per_mw"]] = 10.0
    schedule = replayed(net, powers("storage", [2, -2, 0]), objective="redispatch")
    np.testing.assert_allclose(schedule.storage_mw[0], [1, -1, 0], atol=1e-6)
    assert schedule.objective == pytest.approx(20.0)


def test_ramps_hold_also_across_windows():
    net = line_net()
    pp.create_sgen(net, 2, 10.0, controllable=True, max_ramp_mw_per_min=1 / 60)
    pp.create_sgen(net, 1, 0.0)
    profiles = powers("sgen", [10] * 7, [0, 0, 0, 5, 0, 0, 0])
    deepest_mw = single_calls(net, profiles, {})[3]
    for rolls in ({}, {"horizon": 4, "overlap": 3}):
        curtailed_mw = replayed(net, profiles, **rolls).curtailed_mw["sgen", 0]
        wanted_mw = np.maximum(deepest_mw - abs(np.arange(7) - 3), 0)
        np.testing.assert_allclose(curtailed_mw, wanted_mw, atol=1e-4)
    # The wind may fall or rise as fast as it likes.
    assert replayed(net, powers("sgen", [10, 1, 9])).objective == 0


def test_a_cap_is_held():
    net = line_net()
    ppd.create_discrete_sgen(net, pp.create_sgen(net, 2, 16.0, sn_mva=16.0), min_hold_minutes=180)
    available_mw = [11, 15, 11, 7, 11, 12, 15]

    def successors(step, state):
        for cap_mw in (4.8, 9.6, math.inf):
            if min(cap_mw, available_mw[step]) < LIMIT_MW and (cap_mw == state[0] or not state[1]):
                wait = max(state[1] - 1, 0) if cap_mw == state[0] else 2
                yield (cap_mw, wait), max(available_mw[step] - cap_mw, 0)

    schedule = replayed(net, powers("sgen", available_mw), method="deflation")
    assert_optimal(schedule, best_path((math.inf, 0), 7, successors))
    caps_mw = schedule.positions["sgen", "cap_mw", 0]
    np.testing.assert_allclose(
        schedule.setpoints["sgen", "p_mw"][0], np.minimum(caps_mw, available_mw)
    )


@pytest.mark.parametrize("steps_mw", [None, [0, 3]])
def test_a_gen_stays_on_for_its_hold_time(steps_mw):
    net = line_net()
    pp.create_load(net, 2, 5.0)
    limits = {"min_p_mw": 3.0, "max_p_mw": 3.0, "min_q_mvar": -5.0, "max_q_mvar": 5.0}
    pp.create_gen(net, 2, 3.0, vm_pu=0.99, in_service=False, controllable=True, **limits)
    ppd.create_discrete_gen(net, 0, steps_mw=steps_mw, min_hold_minutes=120)
    pp.create_poly_cost(net, 0, "ext_grid", 10.0)
    pp.create_poly_cost(net, 0, "gen", 30.0)
    schedule = replayed(net, powers("load", [14, 5, 5]))
    is_on = schedule.setpoints["gen", "in_service"][0].tolist()
    assert is_on == [1, 1, 0]


def open_ring(**row):
    """Two feeders. The farm at bus 2 can be switched to either, and each has a fixed farm."""
    net = line_net(4)
    cable(net, 3, 0)
    net.line.loc[2, "in_service"] = False
    pp.create_sgens(net, [1, 2, 3], 5.0, controllable=[False, True, False])
    ppd.create_discrete_switches(net, [1, 2], table="line", **row)
    return net


@pytest.mark.parametrize(
    ("row", "rule"),
    [
        ({"cost_per_step": 0.8}, {"price": 0.8}),
        ({"max_operations": 1}, {"most": 2}),
        ({"min_hold_minutes": 120}, {"hold": 2}),
    ],
)
def test_switches_match_dynamic_programming(row, rule):
    net, profiles = open_ring(**row), powers("sgen", [11, 2, 9, 3], [6] * 4, [2, 9, 2, 8])
    costs = {
        own: single_calls(
            net, profiles, {("line", at, "in_service"): bool(own[at - 1]) for at in (1, 2)}
        )
        for own in ((1, 0), (0, 1))
    }
    schedule = replayed(net, profiles)
    assert_optimal(schedule, best_positions(costs, (1, 0), **rule))
    states = schedule.setpoints["line", "in_service"]
    assert (states.sum(axis=1) == 1).all()
    assert (
        schedule.operations.operations.sum() == abs(np.diff([[1, 0], *states.values], axis=0)).sum()
    )


def weak_line(**storage):
    net = add_storage(line_net(), **storage)
    pp.create_load(net, 2, 1.0)
    return net


@pytest.mark.parametrize("on_infeasible", ["raise", "best_effort"])
def test_steps_that_cannot_be_saved_are_recorded_and_name_the_coupling(on_infeasible):
    net = weak_line(max_e_mwh=2.0, soc_percent=100.0, name="<b>Depot</b>")
    profiles = powers("load", [13.5, 13.4, 20, 5, 5])
    schedule = replayed(net, profiles, on_infeasible=on_infeasible)
    lost = "infeasible" if on_infeasible == "raise" else "best_effort"
    summary = schedule.summary
    assert sorted(summary.status[:2]) == [lost, "solved"]
    assert summary.status[2:].tolist() == [lost, "solved", "solved"]
    blocked = summary[:2].query("status != 'solved'").iloc[0]
    assert "the energy of storage 0 (<b>Depot</b>)" in blocked.reason
    assert "In the way" not in summary.reason[2]
    assert summary.worst_violation[2] > 30
    assert schedule.stored_mwh[0].iloc[-1] == pytest.approx(2.0)


def test_a_step_names_the_wear_that_is_in_its_way():
    net = feeder(True, max_operations=0)
    net.bus.loc[1:, "max_vm_pu"] = 1.04
    net.trafo.tap_pos = 2
    summary = replayed(
        net, powers("load", [2, 12]) | powers("sgen", [1, 1], [1, 1], [1, 1])
    ).summary
    assert summary.status.tolist() == ["solved", "infeasible"]
    assert "'max_operations' of trafo 0 (Main transformer)" in summary.reason[1]


def test_the_final_charge_is_met_or_named():
    net, profiles = weak_line(), powers("load", [5, 5, 5])
    schedule = replayed(net, profiles, final_soc_percent={0: 100}, horizon=1, overlap=0)
    assert schedule.stored_mwh[0].iloc[-1] == pytest.approx(4.0)
    net.storage["final_soc_percent"] = 100.0
    with pytest.warns(ppd.DiscreteOPFWarning, match="final_soc_percent of storage 0: it ends at"):
        assert replayed(net, powers("load", [11.9, 11.9])).n_left_out == 0


def test_a_killed_run_resumes_to_the_same_result(tmp_path, monkeypatch):
    net = add_storage(feeder(), 3, efficiency=0.9)
    net.discrete_sgen["min_hold_minutes"], net.storage["max_ramp_mw_per_min"] = 120.0, 0.05
    profiles = {key: pd.concat([own, own[:1]], ignore_index=True) for key, own in DAY.items()}
    options = {"horizon": 4, "overlap": 2, "method": "milp", "step_minutes": 60}
    run = functools.partial(
        ppd.run_schedule_discrete, net, profiles, output_dir=tmp_path, **options
    )
    whole, original, starts = replayed(net, profiles, **options), rolling.Rolling.run, []
    assert whole.storage_mw.diff().abs().max().item() <= 3 + 1e-6

    def dying(own, rows, *rest):
        starts.append(rows.start)
        if starts == [0, 2, 4]:
            raise KeyboardInterrupt
        return original(own, rows, *rest)

    monkeypatch.setattr(rolling.Rolling, "run", dying)
    with pytest.raises(KeyboardInterrupt):
        run()
    with pytest.warns(ppd.DiscreteOPFWarning, match="4 of 7 steps"):
        assert len(ppd.load_schedule_discrete(tmp_path).summary) == 4
    with joblib.parallel_config(backend="threading"):
        resumed = run(n_jobs=2)
    for found in (resumed, run(), ppd.load_schedule_discrete(tmp_path)):
        for name in ("stored_mwh", "curtailed_mw", "positions", "operations"):
            pd.testing.assert_frame_equal(
                getattr(found, name), getattr(whole, name), check_exact=True
            )
    assert starts == [0, 2, 4, 4]
    with raises_input_error("differs in: options"):
        run(horizon=5)
    with raises_input_error("used for something else"):
        ppd.run_timeseries_discrete(net, profiles, output_dir=tmp_path)
    manifest = tmp_path / "schedule.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"format_version": 2}))
    with raises_input_error("format version 2", "Upgrade"):
        ppd.load_schedule_discrete(tmp_path)


def test_the_storage_serves_the_operators_rules():
    net = add_storage(line_net(), soc_percent=0.0, max_e_mwh=1.0)
    pp.create_sgens(net, [1, 2], 1.0, controllable=True)
    equal = replayed(net, powers("sgen", [7, 16], [7, 8]), sharing="equal", final_soc_percent=None)
    shares = equal.curtailed_mw / equal.available_mw
    np.testing.assert_allclose(shares["sgen", 0], shares["sgen", 1], atol=1e-4)
    assert equal.stored_mwh[0].iloc[-1] == pytest.approx(1.0)
    # Only in the hour of 14 MW is the farm of high priority curtailed.
    net.sgen["curtailment_priority"] = [1, 0]
    for order in (1, -1):
        profiles = powers("sgen", [14, 10][::order], [0, 10][::order])
        schedule = replayed(net, profiles, final_soc_percent="free")
        np.testing.assert_allclose(schedule.storage_mw[0], [1, 0][::order], atol=1e-5)


def test_curative_devices_stay_free_after_an_outage():
    net = line_net()
    cable(net, 0, 2)
    net.line["max_loading_percent_temporary"] = 150.0
    farms = pp.create_sgens(net, [1, 2], [9.0, 8.0], sn_mva=10.0)
    ppd.create_discrete_sgens(net, farms, curative=True, min_hold_minutes=120)
    profiles, options = powers("sgen", [10, 9], [10, 8]), {"nminus1_cases": "all"}
    alone = single_calls(net, profiles, {}, **options)
    schedule = replayed(net, profiles, **options)
    assert schedule.summary.objective[0] == pytest.approx(alone[0])
    assert schedule.summary.objective[1] > alone[1] == 0


def test_all_features_together_replay_with_pandapower_alone():
    net = feeder(cost_per_step=0.05, max_operations=1)
    net.bus.loc[1:, "max_vm_pu"] = 1.035
    cable(net, 1, 3, 6.0)
    spare = cable(net, 1, 2, 4.0)
    switch = pp.create_switch(net, 2, spare, "l", closed=False)
    net.line.max_loading_percent = 50.0
    ppd.create_discrete_switch(net, switch, cost_per_step=0.1)
    add_storage(net, 3, efficiency=0.95)
    net.sgen["curtailment_priority"] = [0, 1, 2]
    curve = der.QVCurve(vm_points_pu=(0.9, 1.01, 1.05, 1.1), q_points_pu=(0, 0, -0.3, -0.3))
    der.DERController(net, [0, 1], q_model=der.QModelQVCurve(curve), damping_coef=1.2)
    profiles = powers("sgen", [2, 8], [1, 6], [0, 3])
    outages = {"line": {"index": [0, 2]}}
    schedule = ppd.run_schedule_discrete(
        net,
        profiles,
        step_minutes=60,
        method="milp",
        run_control=True,
        allow_new_loops=True,
        nminus1_cases=outages,
    )
    assert schedule.n_left_out == 0
    p_mw = {}
    for (step, trial), outage in itertools.product(
        ((step, copy.deepcopy(own)) for step, own in nets_of(net, profiles, schedule)), (None, 0, 2)
    ):
        trial.line["in_service"] = trial.line.index != outage
        trial.controller.object[0].p_mw = trial.sgen.p_mw[[0, 1]].copy()
        runpp(trial, run_control=True, max_iter=100)
        assert keeps_limits(trial)
        p_mw[step] = trial.res_storage.p_mw.copy()
        available_mw = profiles["sgen", "p_mw"].loc[step]
        for farm, sn_mva in ((0, 8.0), (1, 6.0)):
            levels_mw = [0, 0.3 * sn_mva, 0.6 * sn_mva, available_mw[farm]]
            assert np.isclose(trial.res_sgen.p_mw[farm], levels_mw).any()
    assert_energy_adds_up(net, schedule, pd.DataFrame(p_mw).T)
    assert schedule.operations.operations["switch", "closed", switch] == 1
    assert schedule.operations.operations["trafo", "tap_pos", 0] <= 1
    assert schedule.storage_mw[0].max() > 0.5
    assert schedule.setpoints["sgen", "q_mvar"].min().min() < -0.1
    curtailed_mwh = schedule.energy.curtailed_mwh["sgen"]
    assert curtailed_mwh[0] > 0 == pytest.approx(curtailed_mwh[2], abs=1e-5)


@pytest.mark.parametrize(
    ("cells", "arguments", "words"),
    [
        ({"soc_percent": math.nan}, {}, ("net.storage, row 0", "'soc_percent'", "missing")),
        ({"soc_percent": 120.0}, {}, ("'soc_percent'", "120 %")),
        ({"min_e_mwh": 5.0}, {}, ("'min_e_mwh'", "above 'max_e_mwh'")),
        ({"max_e_mwh": math.inf}, {}, ("'max_e_mwh'", "impossible")),
        ({"charge_efficiency": 95.0}, {}, ("'charge_efficiency'", "up to 1")),
        ({"min_p_mw": 0.5}, {}, ("'min_p_mw'", "able to rest")),
        ({"max_ramp_mw_per_min": -1.0}, {}, ("'max_ramp_mw_per_min'", "negative")),
        ({}, {"final_soc_percent": 100}, ("final_soc_percent of storage 0", "'max_p_mw'")),
        ({}, {"final_soc_percent": "full"}, ("'full'", "'free'")),
        ({}, {"final_soc_percent": {7: 50}}, ("storage 7", "not scheduled")),
        ({}, {"horizon": 0}, ("horizon=0",)),
        ({}, {"horizon": 4, "overlap": 4}, ("overlap=4", "horizon=4")),
        ({}, {"time_steps": [1, 0]}, ("runs forward",)),
    ],
)
def test_bad_input_is_named(cells, arguments, words):
    net = weak_line()
    net.storage = net.storage.assign(**cells)
    with raises_input_error(*words):
        ppd.run_schedule_discrete(net, powers("load", [1, 2]), **arguments)


def test_profiles_that_a_schedule_cannot_use_are_named():
    net, load = weak_line(), powers("load", [1, 2, 3, 4])
    with raises_input_error("'soc_percent'", "cannot have a profile"):
        ppd.run_schedule_discrete(net, load | {"storage.soc_percent": load["load", "p_mw"]})
    with pytest.warns(ppd.DiscreteOPFWarning, match="storage 0: the schedule chooses"):
        schedule = ppd.run_schedule_discrete(net, load | powers("storage", [1, 1, 1, 1]))
    assert not schedule.storage_mw.any().any()
    with pytest.warns(ppd.DiscreteOPFWarning, match="jump from 1 to 3"):
        ppd.run_schedule_discrete(net, load, [0, 1, 3])


def test_the_net_stays_as_it_is_and_the_plot_shows_the_schedule():
    net = add_storage(feeder(cost_per_step=0.1), name="<b>$1</b>")
    net.storage.p_mw = 1.0
    before = inputs_of(net)
    schedule = ppd.run_schedule_discrete(net, DAY, [1, 2], method="milp")
    assert_inputs_equal(net, before)
    plt.switch_backend("agg")
    panels = plotting.plot_schedule(schedule)
    shown = (schedule.storage_mw, schedule.stored_mwh, schedule.positions)
    for ax, frame in zip(panels, shown, strict=True):
        np.testing.assert_array_equal(ax.lines[0].get_ydata(), frame.iloc[:, 0])
    assert panels[1].get_legend().get_texts()[0].get_text() == r"<b>\$1</b>"
    plt.close("all")
    assert f"Total objective: {schedule.objective:.6g}" in repr(schedule)
    assert "MWh charged" in schedule._repr_html_()


def trading_net(prices, **storage):
    net = add_storage(line_net(), **storage)
    pp.create_poly_cost(net, 0, "ext_grid", 50.0)
    return net, {("poly_cost", "cp1_eur_per_mw"): pd.DataFrame({0: prices}, dtype=float)}


def test_a_storage_keeps_its_ramp_from_window_to_window():
    net, prices = trading_net([20, 20, 20, 60, 90, 150] * 2, soc_percent=0.0)
    net.storage["max_ramp_mw_per_min"] = 0.01
    p_mw = replayed(net, prices, horizon=6, overlap=0).storage_mw[0]
    assert p_mw.min() < -0.5
    assert p_mw.diff().abs().max() <= 0.6 + 1e-6


def test_a_free_final_charge_is_not_spent_in_an_early_window():
    net, prices = trading_net([20] * 4 + [200] * 4, soc_percent=100.0)
    stored_mwh = replayed(net, prices, horizon=4, final_soc_percent="free").stored_mwh[0]
    assert stored_mwh[[3, 7]].tolist() == pytest.approx([4, 0], abs=1e-6)


def test_a_storage_reaches_its_final_charge_before_it_goes_out_of_service():
    net, profiles = trading_net([50] * 6)
    profiles["storage", "in_service"] = pd.DataFrame({0: [True] * 2 + [False] * 4})
    options = {"horizon": 3, "final_soc_percent": 100, "step_minutes": 60}
    stored_mwh = ppd.run_schedule_discrete(net, profiles, **options).stored_mwh[0]
    assert stored_mwh[5] == pytest.approx(4)


def test_a_best_effort_overloads_nothing_to_reach_the_final_charge():
    net = add_storage(line_net())
    pp.create_sgen(net, 2, 12.0)
    options = {"final_soc_percent": 0, "on_infeasible": "best_effort"}
    with pytest.warns(ppd.DiscreteOPFWarning, match="final_soc_percent of storage 0"):
        schedule = replayed(net, powers("sgen", [12.2, 12.2]), **options)
    assert schedule.n_left_out == 0


def test_a_window_saves_operations_for_the_rest_of_its_day():
    """The second window would end at 18:00, between a gust at 02:00 and a peak at 19:00."""
    net = feeder(True, max_operations=2, cost_per_step=0.01)
    net.trafo.tap_pos = 0
    gust, peak = (np.arange(48) == hour for hour in (26, 43))
    profiles = powers("sgen", 8.0 * gust, 6.0 * gust, 0.0 * gust) | powers("load", 2 + 8.0 * peak)
    assert replayed(net, profiles).n_left_out == 0
    days = np.arange(48) // 24
    assert horizon.to_midnight(horizon.windows(48, 24, 6), 18, days)[1] == range(18, 48)


@pytest.mark.parametrize(
    ("table", "column", "value", "words"),
    [
        ("trafo", "max_operations", 0, "Move it to one of discrete_trafo"),
        ("discrete_sgen", "max_ramp_mw_per_min", 1.0, "Move it to one of sgen"),
        ("sgen", "max_ramp_mw_per_min", 0.01, "can get stuck"),
    ],
)
def test_columns_that_would_surprise_get_a_warning(table, column, value, words):
    net = feeder()
    net[table][column] = value
    with pytest.warns(ppd.DiscreteOPFWarning, match=words):
        ppd.run_schedule_discrete(net, DAY, time_steps=[1])


def test_thinned_time_steps_get_a_warning():
    with pytest.warns(ppd.DiscreteOPFWarning, match="Pass step_minutes"):
        ppd.run_schedule_discrete(feeder(), DAY, time_steps=[1, 3])
