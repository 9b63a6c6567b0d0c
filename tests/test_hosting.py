"""`run_hosting_capacity`, against `runpp` alone."""

import copy
import math
import warnings

import joblib
import matplotlib.pyplot as plt
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from helpers import (
    assert_inputs_equal,
    bus,
    cable,
    inputs_of,
    line_net,
    raises_input_error,
    runpp,
)
from hosting_oracle import Oracle, positions_of, positions_of_draw, with_controllers
from pandapower.control import ContinuousTapControl, DiscreteTapControl
from random_nets.draw import draw

import pp_discrete_opf as ppd
from pp_discrete_opf import plotting
from pp_discrete_opf.studies.hosting import confirmation, flows, over_time

HOURS = pd.date_range("2030-06-01", periods=4, freq="h")


def ring():
    net = line_net(4)
    cable(net, 3, 0, 6.0)
    pp.create_load(net, 2, 3.0, 1.0)
    pp.create_sgen(net, 1, 2.0)
    return net


def feeder_with_tap():
    net = line_net(3)
    net.line["length_km"] = 12.0
    net.ext_grid["bus"] = bus(net, 110.0)
    pp.create_transformer(net, 3, 0, "25 MVA 110/20 kV", max_loading_percent=100.0)
    ppd.create_discrete_trafo(net, 0, positions=range(-4, 5))
    return net


def humped_feeder():
    """An underexcited plant first raises the voltage of this overhead line, and then lowers it."""
    net = line_net(2)
    net.line[["r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km", "length_km"]] = 0.25, 0.4, 0.0, 10.0
    net.line["max_i_ka"] = 0.6
    net.bus["max_vm_pu"] = 1.002
    return net


def day(count=4, seed=0):
    """Profiles for `ring`, and a shape."""
    random, hours = np.random.default_rng(seed), pd.date_range(HOURS[0], periods=count, freq="h")
    profiles = {
        ("load", "p_mw"): pd.DataFrame(random.uniform(0, 6, count), hours),
        ("sgen", "p_mw"): pd.DataFrame(random.uniform(0, 9, count), hours),
    }
    return profiles, pd.Series(random.uniform(0.2, 1, count), hours)


def at_step(net, profiles, step):
    net = copy.deepcopy(net)
    for (table, column), frame in profiles.items():
        net[table].loc[frame.columns, column] = frame.loc[step]
    return net


def options_of(drawn):
    names = {*drawn.power_flow_options, "nminus1_cases", "flow_limit"}
    return {name: value for name, value in drawn.options.items() if name in names}


@pytest.mark.filterwarnings("ignore::pp_discrete_opf.DiscreteOPFWarning")
@pytest.mark.parametrize("seed", [7, 9, 14, 26])
def test_random_nets_keep_all_limits_at_the_capacity_and_break_one_beyond(seed):
    drawn, kind = draw(seed), "load" if seed % 2 else "generation"
    before, buses = inputs_of(drawn.net), drawn.net.sgen.bus[:1].tolist()
    result = ppd.run_hosting_capacity(
        drawn.net, buses, kind=kind, power_factor=0.9, **options_of(drawn)
    )
    assert_inputs_equal(drawn.net, before)
    assert np.isfinite(result.capacity.capacity_mw).all()
    oracle = Oracle(
        drawn.net,
        buses,
        list(drawn.outages.values()),
        complex(-1 if kind == "load" else 1, -math.tan(math.acos(0.9))),
        drawn.options.get("flow_limit", "current"),
        **drawn.power_flow_options,
    )
    assert list(oracle.faults(result, positions_of_draw(drawn.net))) == []


def test_an_outage_sets_the_capacity_by_its_own_limit():
    net = ring()
    net.line["max_loading_percent_nminus1"] = 80.0
    result = ppd.run_hosting_capacity(net, [0, 2], nminus1_cases="all", confirm_outages="all")
    assert result.capacity.loc[0, ["capacity_mw", "limit"]].tolist() == [math.inf, "none"]
    row = result.capacity.loc[2]
    assert row[["limit", "table", "element", "bound", "outage"]].tolist() == [
        *("max_loading_percent_nminus1", "line", 0, 80.0, "line 2")
    ]
    assert list(Oracle(net, [2], [[("line", at)] for at in range(4)]).faults(result)) == []


def test_a_tap_gives_what_the_best_of_its_positions_does():
    net = feeder_with_tap()
    result = ppd.run_hosting_capacity(net, 2)
    all_positions = [{("trafo", 0, "tap_pos"): at} for at in range(-4, 5)]
    assert list(Oracle(net, [2]).faults(result, all_positions)) == []
    assert result.setpoints.value[0] > 0


def test_the_voltage_rise_leaves_out_what_a_tap_does():
    net = feeder_with_tap()
    result = ppd.run_hosting_capacity(net, 2, max_voltage_rise_percent=6)
    assert result.capacity.limit[2] == "max_voltage_rise_percent"
    net.trafo["tap_pos"] = positions_of(result, 2)["trafo", 0, "tap_pos"]
    assert net.trafo.tap_pos[0] > 0
    runpp(net)
    before_pu = net.res_bus.vm_pu.copy()
    pp.create_sgen(net, 2, result.capacity.capacity_mw[2])
    runpp(net)
    assert 0.0599 < (net.res_bus.vm_pu - before_pu).max() <= 0.06


def test_a_voltage_that_passes_its_limit_and_comes_back_stops_the_plant():
    net = humped_feeder()
    oracle = Oracle(net, [1], fed_per_mw=complex(1, -math.tan(math.acos(0.9))))
    assert oracle.keeps_limits({1: 16.0})
    result = ppd.run_hosting_capacity(net, 1, power_factor=0.9)
    assert result.capacity.capacity_mw[1] < 4
    assert list(oracle.faults(result)) == []


def test_a_violated_limit_stops_only_a_plant_that_makes_it_worse():
    net = line_net(3)
    pp.create_load(net, 1, 14.0)
    generation = ppd.run_hosting_capacity(net, [1, 2])
    assert generation.violations_before[["table", "element"]].values.tolist() == [["line", 0]]
    pp.create_sgen(reversed_net := copy.deepcopy(net), 1, generation.capacity.capacity_mw[1])
    runpp(reversed_net)  # the other way, the line has its own limit again
    assert reversed_net.res_line.loading_percent[0] == pytest.approx(100, abs=0.1)
    assert list(Oracle(net, [1, 2]).faults(generation)) == []
    assert ppd.run_hosting_capacity(net, 1, kind="load").capacity.capacity_mw[1] < 1e-3


def test_the_limit_of_a_slack_counts():
    net = ring()
    net.ext_grid["min_p_mw"] = -5.0
    result = ppd.run_hosting_capacity(net, [0, 3])
    assert result.capacity.limit.tolist() == ["min_p_mw"] * 2
    assert list(Oracle(net, [0, 3]).faults(result)) == []


def test_a_power_flow_that_ends_before_any_limit_gives_no_number():
    net = line_net(2)
    net.bus, net.line["max_loading_percent"] = net.bus.filter(regex="^(?!m.._vm)"), np.nan
    with pytest.warns(ppd.DiscreteOPFWarning, match="no limits"):
        result = ppd.run_hosting_capacity(net, 1, kind="load")
    assert result.capacity.limit[1] == "power_flow"
    assert math.isnan(result.capacity.capacity_mw[1])
    assert "no limit before the power flow ends" in str(result)


@pytest.mark.parametrize("buses", [[2], [1, 2]])  # by a full and by a recycled runpp
def test_a_capacity_that_runpp_contradicts_is_not_given(buses, monkeypatch):
    scenario = confirmation.Confirmation._scenario
    monkeypatch.setattr(
        confirmation.Confirmation,
        "_scenario",
        lambda self, case, trial, p_mw, solved: scenario(self, case, trial, 1.01 * p_mw, solved),
    )
    with pytest.warns(ppd.DiscreteOPFWarning, match="does not confirm"):
        result = ppd.run_hosting_capacity(ring(), buses)
    assert result.capacity.capacity_mw.isna().all()


def test_together_the_buses_take_what_an_opf_finds():
    net, buses = ring(), [1, 2, 3]
    result = ppd.run_hosting_capacity(net, [0, *buses], together=True)
    plants_mw, oracle = result.capacity.capacity_mw[buses], Oracle(net, buses)
    assert result.capacity.limit[0] == "none"
    assert result.capacity.share_percent.sum() == pytest.approx(100)
    assert oracle.keeps_limits(plants_mw)
    assert not oracle.keeps_limits(1.01 * plants_mw)
    limits = {"min_p_mw": 0, "max_p_mw": 99, "min_q_mvar": 0, "max_q_mvar": 0}
    plants = pp.create_sgens(net, buses, 0.0, controllable=True, **limits)
    pp.create_poly_costs(net, plants, "sgen", -1.0)
    pp.runopp(net, numba=False)
    assert plants_mw.sum() == pytest.approx(net.res_sgen.p_mw[plants].sum(), rel=2e-3)


def test_over_time_it_matches_bisection_at_each_step():
    net, (profiles, shape) = ring(), day()
    headroom_mw = pd.Series(
        {step: Oracle(at_step(net, profiles, step), [2]).bisected_mw(2, 16.0) for step in HOURS}
    )

    def lost_percent(size_mw, levels):
        available_mw = size_mw * shape
        fitting_mw = headroom_mw
        if levels:
            fitting_mw = headroom_mw.map(
                lambda mw: max(size_mw * at / 100 for at in levels if size_mw * at / 100 <= mw)
            )
        allowed_mw = available_mw.where(available_mw <= headroom_mw, fitting_mw)
        return 100 * (1 - allowed_mw.sum() / available_mw.sum()), allowed_mw

    for percent, levels in ((0, None), (8, None), (20, (0, 30, 60, 100))):
        result = ppd.run_hosting_capacity(
            net, 2, profiles=profiles, shape=shape, curtailed_percent=percent, steps_percent=levels
        )
        size_mw = result.capacity.capacity_mw[2]
        lost, allowed_mw = lost_percent(0.998 * size_mw, levels)
        assert lost <= percent < lost_percent(1.002 * size_mw, levels)[0]
        assert result.allowed_mw[2].to_numpy() == pytest.approx(allowed_mw.to_numpy(), rel=5e-3)
        assert result.capacity.time_step[2] == (headroom_mw / shape).idxmin()
        curve = result.curve.set_index("size_mw")
        assert curve.curtailed_percent.round(9).is_monotonic_increasing
        assert curve.curtailed_hours[size_mw] == (allowed_mw < 0.998 * size_mw * shape).sum()


@pytest.mark.filterwarnings("ignore::pp_discrete_opf.DiscreteOPFWarning")
@pytest.mark.parametrize("seed", [4, 14])
def test_batched_steps_give_what_runpp_s_conversion_of_each_does(seed, monkeypatch):
    drawn = draw(seed)
    arguments = {"profiles": drawn.profiles, "curtailed_percent": 30} | options_of(drawn)
    buses = drawn.net.sgen.bus[:1]
    batched = ppd.run_hosting_capacity(drawn.net, buses, **arguments)
    monkeypatch.setattr(over_time, "can_batch", lambda *_: False)
    plain = ppd.run_hosting_capacity(drawn.net, buses, **arguments)
    assert plain.allowed_mw.notna().all(axis=None)
    pd.testing.assert_frame_equal(batched.allowed_mw, plain.allowed_mw, rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize("has_hump", [False, True])
def test_the_steps_that_are_spared_a_search_change_nothing(has_hump, monkeypatch):
    net, (profiles, shape) = ring(), day(120)
    arguments = {"profiles": profiles, "shape": shape, "curtailed_percent": 3}
    if has_hump:  # the load keeps most steps below it
        net, profile = humped_feeder(), profiles.pop(("sgen", "p_mw"))
        profiles["load", "p_mw"] = 0.3 * (profile > 0.3)
        pp.create_load(net, 1, 0.0)
        arguments["power_factor"] = 0.9
    plain = ppd.run_hosting_capacity(net, 1, **arguments)  # the sample holds all steps
    spared, is_clear = [], flows.CaseFlows.is_clear
    monkeypatch.setattr(over_time, "_SAMPLE_STEPS", 6)
    monkeypatch.setattr(
        flows.CaseFlows, "is_clear", lambda *args: spared.append(is_clear(*args)) or spared[-1]
    )
    with joblib.parallel_config(backend="threading"):
        quick = ppd.run_hosting_capacity(net, 1, n_jobs=2, **arguments)
    assert any(clear.any() for clear in spared) or has_hump
    assert not all(clear.all() for clear in spared)
    pd.testing.assert_frame_equal(quick.allowed_mw, plain.allowed_mw, rtol=1e-3)


def test_a_step_may_change_the_grid_itself():
    net = ring()
    profiles = {("line", "in_service"): pd.DataFrame({1: [1, 0, 0], 2: [1, 1, 0]})}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ppd.DiscreteOPFWarning)  # of the load that is cut off
        result = ppd.run_hosting_capacity(net, [2, 3], profiles=profiles)
    assert result.capacity.loc[2, ["capacity_mw", "limit", "time_step"]].tolist() == [
        *(0.0, "unsupplied", 2)
    ]
    net.line.loc[[1, 2], "in_service"] = False
    expected_mw = Oracle(net, [3]).bisected_mw(3, 16.0)
    assert result.capacity.capacity_mw[3] == pytest.approx(expected_mw, rel=2e-3)


PROFILES, SHAPE = day()
OVER_TIME = {"profiles": PROFILES}


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"buses": [1, 9]}, "no bus 9"),
        ({"buses": "Hill"}, "no bus 'Hill'"),
        ({"buses": []}, "buses is empty"),
        ({"buses": 4}, "bus 4 is out of service, or no slack"),
        ({"kind": "loads"}, "Did you mean 'load'"),
        ({"power_factor": -0.9}, "q_mode sets the sign"),
        ({"max_voltage_rise_percent": "2"}, "max_voltage_rise_percent"),
        ({"curtailed_percent": 3}, "curtailed_percent needs profiles"),
        ({"curtailed_percnt": 3}, "Did you mean 'curtailed_percent'"),
        ({"method": "milp"}, "method is no option"),
        (OVER_TIME | {"curtailed_percent": 100}, "below 100"),
        (OVER_TIME | {"together": True}, "not supported with profiles"),
        (OVER_TIME | {"shape": SHAPE[1:]}, "no value for the time step 2030-06-01 00:00"),
        (OVER_TIME | {"shape": [1, 1]}, "2 values for 4"),
        (OVER_TIME | {"shape": [1, -1, 1, 1]}, "time step 2030-06-01 01:00"),
        (OVER_TIME | {"shape": 0 * SHAPE}, "0 at every step"),
        (OVER_TIME | {"steps_percent": (0, 130)}, "from 0 to 100"),
        ({"profiles": {"load.p_mw": {0: [1, 1e4]}}}, "no solution in time step 1"),
    ],
)
def test_bad_input_is_named(arguments, words):
    net = ring()
    bus(net)
    with raises_input_error(words):
        ppd.run_hosting_capacity(net, **arguments)


def test_the_result_prints_shows_and_plots():
    plt.switch_backend("agg")
    net = ring()
    net.bus.loc[2, "name"] = "<b>$Mill$</b>"
    result = ppd.run_hosting_capacity(net, profiles=PROFILES, shape=SHAPE, curtailed_percent=3)
    assert "<b>$Mill$</b>" in str(result)
    assert "no limit in reach" in str(result)
    assert "&lt;b&gt;$Mill$" in result._repr_html_()
    dots = plotting.plot_capacity(net, result).collections[-2]
    assert sorted(dots.get_array()) == sorted(result.capacity.capacity_mw[1:])
    offer = plotting.plot_capacity(net, result, "<b>$Mill$</b>").lines[-1]
    assert offer.get_xydata()[0] == pytest.approx([result.capacity.capacity_mw[2], 3])
    with raises_input_error("bus 0 has no curve"):
        plotting.plot_capacity(net, result, 0)
    plt.close("all")


def test_a_violation_that_a_tap_ends_excuses_none_of_the_plant():
    net = feeder_with_tap()
    neutral_mw = ppd.run_hosting_capacity(net, [2]).capacity.capacity_mw[2]
    net.trafo["tap_pos"] = -4
    result = ppd.run_hosting_capacity(net, [2])
    assert len(result.violations_before)
    assert result.capacity.capacity_mw[2] <= 1.001 * neutral_mw


def test_a_new_load_beside_voltage_dependent_ones_is_what_runpp_makes_of_it():
    net = line_net(4)
    net.line["length_km"] = 8.0
    pp.create_loads(net, [1, 3], 0.5, const_z_p_percent=100.0)
    with pytest.warns(ppd.DiscreteOPFWarning, match="at bus 3 a new load"):
        result = ppd.run_hosting_capacity(net, [3, 2], kind="load")
    assert result.capacity.index.tolist() == [3, 2]
    for at in (2, 3):
        pp.create_load(loaded := copy.deepcopy(net), at, result.capacity.capacity_mw[at])
        runpp(loaded)
        assert loaded.res_bus.vm_pu.min() == pytest.approx(0.95, abs=2e-5)
    profiles = {("load", "p_mw"): pd.DataFrame({1: [0.2, 0.5]})}
    with pytest.warns(ppd.DiscreteOPFWarning, match="at bus 3 a new load"):
        firm = ppd.run_hosting_capacity(net, [3, 2], kind="load", profiles=profiles)
    assert firm.allowed_mw.loc[1].tolist() == pytest.approx(result.capacity.capacity_mw, rel=1e-3)


def test_a_single_branch_without_a_limit_is_named():
    net = ring()
    net.line.loc[[1, 2], "max_loading_percent"] = np.nan, np.inf
    with pytest.warns(ppd.DiscreteOPFWarning, match="^line 1: no 'max_loading_percent'"):
        ppd.run_hosting_capacity(net, 2)


def test_a_bus_that_only_the_first_step_cuts_off_has_a_capacity():
    net, profiles = line_net(3), {("line", "in_service"): pd.DataFrame({1: [0, 1]})}
    bus(net)
    result = ppd.run_hosting_capacity(net, profiles=profiles, shape=[0, 1])
    assert result.capacity.index.tolist() == [0, 1, 2]
    assert list(Oracle(net, [1, 2]).faults(result)) == []


def test_a_list_follows_the_rows_of_the_profiles_in_any_order_of_steps():
    arguments = {"profiles": PROFILES, "shape": SHAPE.tolist(), "time_steps": HOURS[::-1]}
    result = ppd.run_hosting_capacity(ring(), 2, **arguments)
    per_unit = result.allowed_mw[2] / result.capacity.capacity_mw[2]
    assert per_unit[HOURS].tolist() == pytest.approx(SHAPE.tolist())


def controlled_feeder(control, **settings):
    net = feeder_with_tap()
    net.discrete_trafo["in_service"] = False
    net.ext_grid["vm_pu"] = 1.03
    control(net, 0, **settings)
    return net


@pytest.mark.parametrize(
    ("control", "settings"),
    [
        (DiscreteTapControl, {"vm_lower_pu": 0.97, "vm_upper_pu": 0.99}),
        (ContinuousTapControl, {"vm_set_pu": 0.98}),
    ],
)
def test_a_tap_controller_is_followed_also_after_an_outage_and_over_time(control, settings):
    net = controlled_feeder(control, **settings)
    cable(net, 0, 2, 30.0)
    before, outage = inputs_of(net), {"line": {"index": [2]}}
    result = ppd.run_hosting_capacity(net, 2, run_control=True, nminus1_cases=outage)
    assert_inputs_equal(net, before)
    p_mw = result.capacity.capacity_mw[2]
    intact, keeps_limits = with_controllers(net, 2, p_mw)
    assert keeps_limits
    assert result.setpoints.value.tolist() == pytest.approx(intact.trafo.tap_pos.tolist())
    assert with_controllers(net, 2, p_mw, 2)[1]
    assert not with_controllers(net, 2, 1.005 * p_mw, 2)[1]
    profiles = {("load", "p_mw"): pd.DataFrame({pp.create_load(net, 1, 0.0): [2.0, 0.0, 1.0]})}
    firm = ppd.run_hosting_capacity(
        net, 2, run_control=True, nminus1_cases=outage, profiles=profiles
    )
    assert firm.capacity.capacity_mw[2] == pytest.approx(p_mw, rel=1e-3)


def test_a_violation_that_a_later_tap_step_would_end_stops_the_plant():
    net = controlled_feeder(DiscreteTapControl, vm_lower_pu=1.0, vm_upper_pu=1.0385)
    net.line["length_km"], net.trafo["vkr_percent"] = 2.0, 3.0
    p_mw = ppd.run_hosting_capacity(net, 2, run_control=True).capacity.capacity_mw[2]
    keeps_limits = [with_controllers(net, 2, share * p_mw)[1] for share in (1, 1.01, 1.4)]
    assert keeps_limits == [True, False, True]


def test_a_tap_step_that_breaks_a_limit_stops_the_plant():
    net = controlled_feeder(DiscreteTapControl, vm_lower_pu=1.0, vm_upper_pu=1.035)
    net.line["length_km"], net.trafo["vkr_percent"] = 0.5, 3.0
    net.bus.loc[0, "min_vm_pu"] = 1.0205  # the plant soon lifts the busbar above this again
    result = ppd.run_hosting_capacity(net, 2, run_control=True)
    p_mw = result.capacity.capacity_mw[2]
    assert result.capacity.limit[2] == "min_vm_pu"
    keeps_limits = [with_controllers(net, 2, share * p_mw)[1] for share in (1, 1.01, 1.4)]
    assert keeps_limits == [True, False, True]


def test_a_tap_controller_of_a_dropped_transformer_is_refused():
    net = controlled_feeder(DiscreteTapControl, vm_lower_pu=0.97, vm_upper_pu=0.99)
    net.trafo.index += 5
    with raises_input_error("there is no trafo 0"):
        ppd.run_hosting_capacity(net, run_control=True)


def test_a_tap_controller_that_is_not_run_or_cannot_act_is_named():
    net = controlled_feeder(DiscreteTapControl, vm_lower_pu=1.001, vm_upper_pu=1.002)
    with pytest.warns(ppd.DiscreteOPFWarning, match="row 0: a tap controller is not run"):
        ppd.run_hosting_capacity(net, 2)
    net.discrete_trafo["in_service"] = True
    overruled = pytest.warns(ppd.DiscreteOPFWarning, match="trafo 0: follows its tap controller")
    with overruled, raises_input_error("never comes to rest"):
        ppd.run_hosting_capacity(net, 2, run_control=True)
    net.discrete_trafo["in_service"] = False
    net.trafo["tap_changer_type"] = None
    with raises_input_error("net.controller, row 0", "tap_changer_type"):
        ppd.run_hosting_capacity(net, 2, run_control=True)


def test_together_the_plants_keep_a_voltage_that_peaks_on_their_way_up():
    """An OPF finds more, since it looks at full power alone."""
    net, arguments = humped_feeder(), {"power_factor": 0.9, "together": True}
    cable(net, 1, bus(net, max_vm_pu=1.1), 1.0)
    net.line.loc[1, ["r_ohm_per_km", "x_ohm_per_km", "max_i_ka"]] = 0.1, 30.0, 0.6
    plants_mw = ppd.run_hosting_capacity(net, [1, 2], **arguments).capacity.capacity_mw
    oracle = Oracle(net, [1, 2], fed_per_mw=complex(1, -math.tan(math.acos(0.9))))
    shares = np.linspace(0.1, 1, 10)
    peak_pu = max(
        oracle.readings(oracle.setpoints(at * plants_mw), ())["bus", 1, "vm_pu"].value
        for at in shares
    )
    assert peak_pu == pytest.approx(1.002, abs=1e-5)
    assert oracle.keeps_limits(plants_mw)
    assert not oracle.keeps_limits(1.01 * plants_mw)


def test_buses_without_a_number_print_also_together():
    assert "none" in str(ppd.run_hosting_capacity(ring(), [0], together=True))


@pytest.mark.parametrize("shape", [{0.2, 0.4}, pd.Series(1.0, [[0, 0], [0, 1]])])
def test_a_shape_without_one_order_is_refused(shape):
    profiles = {("load", "p_mw"): pd.DataFrame({0: [1.0, 2.0]})}
    with raises_input_error("shape", "one Series"):
        ppd.run_hosting_capacity(ring(), [2], profiles=profiles, shape=shape)
