"""The methods against the reference cases, the literal loop, enumeration, and each other."""

import highspy
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from helpers import (
    DATA,
    assert_replays,
    bus,
    cable,
    enumerated_optimum,
    line_net,
    raises_input_error,
    runpp,
    solve,
)
from scipy.optimize import brentq

import pp_discrete_opf as ppd
from pp_discrete_opf.__main__ import demo
from pp_discrete_opf.methods import deflation
from pp_discrete_opf.reduced import space

REFERENCE = pd.read_csv(DATA / "reference_cases.csv")


def reference_net(case, **more):
    return ppd.networks.simbench_case(
        case.grid,
        case.time_step,
        case.n_stepwise,
        max_line_loading_percent=case.max_line_loading_percent,
        **more,
    )


@pytest.mark.parametrize("row", [0, 2, 8, 19, 35, 50, 59])
def test_reference_cases(row):
    case = REFERENCE.loc[row]
    net = reference_net(case)
    plain, default = solve(net, refine=False), solve(net)
    assert plain.relaxed_objective == pytest.approx(case.relaxed_mw, abs=0.01)
    assert plain.two_step_objective == pytest.approx(case.two_step_mw, abs=0.01, nan_ok=True)
    assert not plain.objective > case.two_step_mw + 0.01
    assert default.stages.objective["deflation"] == pytest.approx(plain.objective)
    assert default.objective <= min(1.001 * case.best_known_mw, plain.objective + 1e-6)
    chosen = net.res_discrete_sgen
    assert (chosen.step_percent.isin([0, 30, 60]) | (chosen.curtailed_mw == 0)).all()
    assert (net.res_sgen.p_mw[chosen.sgen].to_numpy() == chosen.p_mw).all()


@pytest.mark.parametrize("row", [18, 34])
def test_the_shortcuts_make_the_choices_of_the_literal_loop(row):
    net = reference_net(REFERENCE.loc[row])
    literal, quick = (
        ppd.runopp_discrete(net, refine=False, shortcuts=flag) for flag in (False, True)
    )
    pd.testing.assert_frame_equal(
        quick.history[["unit", "level"]], literal.history[["unit", "level"]]
    )
    np.testing.assert_allclose(quick.history.score, literal.history.score, rtol=1e-3)
    assert set(literal.history.scored_by) == {"runpp"}
    assert literal.history.resolved.all()
    assert quick.n_power_flows < literal.n_power_flows / 10
    assert (quick.history.scored_by[quick.history.resolved].iloc[:-1] == "runpp").all()


def test_the_barely_feasible_case_needs_the_second_order_correction():
    assert solve(reference_net(REFERENCE.loc[32]), "milp").objective < 260.17


def test_deflation_backtracks_where_rounding_down_is_infeasible():
    net = reference_net(REFERENCE.loc[32])
    assert "kept" in set(solve(net, refine=False).history.action)
    with pytest.raises(ppd.InfeasibleError, match="Rounding down"):
        ppd.runopp_discrete(net, "two_step")


def test_the_default_meets_branch_and_bound():
    net = reference_net(REFERENCE.loc[18])
    assert solve(net).objective == pytest.approx(solve(net, "branch_and_bound").objective, rel=1e-5)


def test_the_users_own_highs_models_keep_their_threads():
    def runs_on(threads):
        highs = highspy.Highs()
        highs.setOptionValue("output_flag", False)
        highs.setOptionValue("threads", threads)
        highs.addIntegral(0, 3, obj=-1.0)
        return highs.run() == highspy.HighsStatus.kOk

    highspy.Highs.resetGlobalScheduler(True)
    net = ppd.networks.simbench_case()
    alone = solve(net, "milp")
    assert alone.objective < alone.two_step_objective - 1
    try:
        assert runs_on(3)
        assert solve(net, "milp").objective == alone.objective
        assert not runs_on(2), "HiGHS should still hold the user's three threads"
    finally:
        highspy.Highs.resetGlobalScheduler(True)


def test_the_same_input_gives_the_same_output():
    first, second = (reference_net(REFERENCE.loc[20]) for _ in range(2))
    histories = [ppd.runopp_discrete(net).history for net in (first, second)]
    pd.testing.assert_frame_equal(*histories, check_exact=True)
    pd.testing.assert_frame_equal(first.res_bus, second.res_bus, check_exact=True)


@pytest.mark.parametrize(("wind", "load_mw"), [(1.0, 0.5), (1.05, 1.0), (1.15, 0.5)])
def test_rounding_noise_does_not_choose_between_units_on_one_bus(wind, load_mw):
    net = ppd.networks.four_bus_feeder()
    ppd.create_discrete_trafo(net, 0, cost_per_step=0.01)
    net.sgen.p_mw *= wind
    net.load.p_mw = load_mw
    random, chosen = np.random.default_rng(0), set()
    for _ in range(6):
        net.line.length_km *= 1 + 1e-12 * random.normal(size=2)
        ppd.runopp_discrete(net)
        chosen.add(tuple(net.res_discrete_sgen.p_mw))
    assert len(chosen) == 1


def test_33_tap_positions_take_few_solves_and_beat_fixed_taps():
    case = REFERENCE.loc[20]
    net = reference_net(case, taps=True)
    result = solve(net, refine=False)
    assert result.objective < case.best_known_mw / 5
    assert net.res_discrete_trafo.tap_pos.nunique() == 1
    assert result.history.resolved.sum() < 15


def random_net(seed):
    random = np.random.default_rng(seed)
    net = line_net(1)
    for at in range(1, 5):
        cable(
            net, random.integers(max(at - 2, 0), at), bus(net, max_vm_pu=1.02), random.uniform(2, 7)
        )
    if seed % 2:
        cable(net, 1, 4, 8.0)
    pp.create_loads(net, [1, 3], random.uniform(0, 2, 2), 0.3)
    p_mw = random.uniform(6.5, 9, 3)
    farms = pp.create_sgens(net, [2, 3, 4], p_mw, p_mw * random.uniform(-0.2, 0.2, 3), sn_mva=9.0)
    ppd.create_discrete_sgens(net, farms)
    return net


@pytest.mark.parametrize("seed", range(8))
def test_small_nets_match_enumeration(seed):
    net = random_net(seed)
    best, _ = enumerated_optimum(net)
    assert best > 0
    for method in ("deflation", "milp", "branch_and_bound"):
        assert solve(net, method).objective == pytest.approx(best, abs=1e-6)
    literal, quick = (solve(net, refine=False, shortcuts=flag) for flag in (False, True))
    assert quick.objective == pytest.approx(literal.objective)
    assert quick.objective >= best - 1e-6


def test_many_units_on_one_bus_fill_the_cable_as_far_as_their_steps_allow():
    net = line_net(2)
    rated_kw = 100 * np.random.default_rng(0).integers(1, 6, 80)
    farms = pp.create_sgens(net, [1] * 80, rated_kw / 1e3, sn_mva=rated_kw / 1e3)
    ppd.create_discrete_sgens(net, farms)
    result = solve(net)

    def overload_percent(total_kw):
        net.sgen.scaling = total_kw / rated_kw.sum()
        runpp(net)
        return net.res_line.loading_percent[0] - 100

    totals_kw = {0}
    for own in rated_kw.tolist():
        totals_kw = {total + own * step // 100 for total in totals_kw for step in (0, 30, 60, 100)}
    most_kw = brentq(overload_percent, 1, rated_kw.sum())
    best_kw = max(total for total in totals_kw if total <= most_kw)
    assert result.objective == pytest.approx((rated_kw.sum() - best_kw) / 1e3, abs=1e-6)


def test_a_search_among_many_devices_ends_near_its_relaxation(monkeypatch):
    monkeypatch.setattr(deflation, "MOST_NODES_ON_PYOMO", 0)
    net = line_net(2)
    rated_mw = np.random.default_rng(0).uniform(0.1, 0.5, 120)
    ppd.create_discrete_sgens(net, pp.create_sgens(net, [1] * 120, rated_mw, sn_mva=rated_mw))
    result = solve(net)
    assert 0 < result.objective < 1.001 * result.relaxed_objective
    assert "deflation" not in result.stages.index
    assert "deflation" in solve(net, refine=False).stages.index


@pytest.mark.parametrize("row", [8, 35])
def test_old_sensitivities_of_far_limits_leave_the_relaxation_as_it_is(row, monkeypatch):
    monkeypatch.setattr(space, "_BATCH_ENTRIES", 1)
    case = REFERENCE.loc[row]
    result = solve(reference_net(case), "milp")
    assert result.stages.form["relaxation"] == "controls"
    assert result.relaxed_objective == pytest.approx(case.relaxed_mw, abs=0.01)


def test_the_demo(capsys):
    demo()
    out = capsys.readouterr().out
    for words in (
        "Violations before",
        "Curtailed or moved",
        "169.13 MW, against 176.15 MW",
        "taps",
        "of the 134 outages",
    ):
        assert words in out


@pytest.mark.parametrize(
    ("arguments", "word"),
    [
        ({"grid": "urban"}, "SimBench code"),
        ({"time_step": 40_000}, "35135"),
        ({"n_stepwise": 23}, "22 sgens"),
    ],
)
def test_a_case_that_does_not_exist_is_refused(arguments, word):
    with raises_input_error(word):
        ppd.networks.simbench_case(**arguments)


def test_simbench_storages_are_kept_ready_for_a_schedule():
    assert ppd.networks.simbench_case().storage.empty
    net, steps = ppd.networks.simbench_case(storages=True), [27_508, 27_509]
    assert (net.storage.max_p_mw == -net.storage.min_p_mw).all()
    assert net.storage.charge_efficiency.between(0.9, 1.0).all()
    profiles = ppd.networks.simbench_profiles(time_steps=steps, storages=True)
    assert profiles.pop(("storage", "p_mw")).shape == (2, 13)
    series = ppd.run_timeseries_discrete(ppd.networks.simbench_case(), profiles, method="milp")
    schedule = ppd.run_schedule_discrete(net, profiles, method="milp", final_soc_percent="free")
    assert schedule.n_left_out == 0
    assert schedule.curtailed_mwh < series.curtailed_mwh - 1


def test_a_net_within_its_limits_is_never_called_infeasible():
    """The first linear step leads beyond the peak of the voltage rise, with no way back."""
    net = ppd.networks.simbench_case("1-HV-mixed--0-no_sw", 14000, 0)
    net.sgen["controllable"] = net.ext_grid["controllable"] = False
    limits = {"min_p_mw": 0.0, "max_p_mw": 2000.0, "min_q_mvar": 0.0, "max_q_mvar": 0.0}
    plants = pp.create_sgens(net, [12, 72, 30, 106, 120, 88], 0.0, controllable=True, **limits)
    pp.create_poly_costs(net, plants, "sgen", -1.0)
    ppd.runopp_discrete(net)
    assert net.res_sgen.p_mw[plants].sum() > 600
    assert_replays(net)
