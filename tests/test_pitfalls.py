"""Where native `runopp` lets its users down, and the right value for each."""

import copy

import numpy as np
import pandapower as pp
import pytest
from helpers import (
    assert_inputs_equal,
    bus,
    congested_net,
    empty_net,
    inputs_of,
    line_net,
    raises_input_error,
    runpp,
    solve,
)
from pandapower import toolbox
from scipy.optimize import brentq

import pp_discrete_opf as ppd


def largest_feed_in_mw(net, sgen):
    """By bisection on `runpp`."""
    trial = copy.deepcopy(net)

    def worst_excess(p_mw):
        trial.sgen.at[sgen, "p_mw"] = p_mw
        runpp(trial)
        voltage = (trial.res_bus.vm_pu - trial.bus.max_vm_pu).max()
        return max(100 * voltage, trial.res_line.loading_percent.max() - 100)

    return brentq(worst_excess, 0, net.sgen.p_mw[sgen], xtol=1e-7)


def one_farm_net(**net_options):
    net = line_net(**net_options)
    pp.create_sgen(net, 2, 20.0, controllable=True)
    return net


def assert_curtails_just_enough(net):
    solve(net)
    assert net.res_sgen.p_mw[0] == pytest.approx(largest_feed_in_mw(net, 0), abs=1e-5)


@pytest.mark.parametrize("init", ["pf", "flat"])
def test_a_transformer_with_a_150_degree_shift(init):
    net = ppd.networks.four_bus_feeder()
    assert net.trafo.shift_degree[0] == 150
    net.ext_grid.va_degree = -32.5  # puts the feeder's angles on both sides of 180°
    assert solve(net, init=init).objective == pytest.approx(2.7)


@pytest.mark.parametrize("tight_bus", [2, 3])
def test_the_tightest_limit_of_fused_buses_holds(tight_bus):
    net = one_farm_net()
    pp.create_switch(net, 2, bus(net), "b")
    net.bus.loc[tight_bus, "max_vm_pu"] = 1.01
    assert_curtails_just_enough(net)
    assert net.res_bus.vm_pu[2] == pytest.approx(1.01)


@pytest.mark.parametrize("table", ["load", "storage"])
def test_quadratic_and_constant_costs_of_consumers(table):
    net = line_net()
    limits = {"min_p_mw": 0, "max_p_mw": 8, "min_q_mvar": 0, "max_q_mvar": 0, "controllable": True}
    getattr(pp, f"create_{table}")(net, 1, 1.0, *[10.0] * (table == "storage"), **limits)
    pp.create_poly_cost(net, 0, table, cp0_eur=7, cp1_eur_per_mw=-12, cp2_eur_per_mw2=2)
    assert solve(net).objective == pytest.approx(2 * 9 - 12 * 3 + 7)
    assert net[f"res_{table}"].p_mw[0] == pytest.approx(3.0, abs=1e-5)


@pytest.mark.parametrize("table", ["gen", "sgen"])
def test_the_cost_of_a_unit_out_of_service_is_ignored(table):
    net = line_net()
    for in_service in (False, True):
        getattr(pp, f"create_{table}")(
            net, 1, 1.0, min_p_mw=0, max_p_mw=5, controllable=True, in_service=in_service
        )
    pp.create_poly_costs(net, [0, 1], table, [1000.0, -2.0], cp0_eur=[50.0, 0.0])
    assert solve(net).objective == pytest.approx(-10.0)


def test_scaling_of_a_fixed_gen():
    net = one_farm_net()
    pp.create_gen(net, 1, 8.0, 1.01, scaling=0.25, controllable=False)
    assert_curtails_just_enough(net)
    assert net.res_gen.p_mw[0] == pytest.approx(2.0)


def test_a_voltage_dependent_load():
    net = one_farm_net()
    pp.create_load(net, 1, 4.0, 1.0, const_z_p_percent=100, const_z_q_percent=100)
    assert_curtails_just_enough(net)
    assert net.res_load.p_mw[0] == pytest.approx(4 * net.res_bus.vm_pu[1] ** 2)


def two_islands_with_a_dcline(p_mw=1.0):
    net = line_net()
    far = bus(net)
    pp.create_ext_grid(net, far)
    pp.create_load(net, far, 20.0)
    q_limits = {
        f"{end}_q_{side}_mvar": q for end, q in (("min", -1), ("max", 2)) for side in ("from", "to")
    }
    ends = (2, far) if p_mw >= 0 else (far, 2)
    pp.create_dcline(net, *ends, p_mw, 5.0, 0.2, 1.0, 1.0, max_p_mw=8.0, **q_limits)
    pp.create_poly_costs(net, [0, 1], "ext_grid", [10.0, 50.0])
    return net


@pytest.mark.parametrize("p_mw", [1.0, 0.0, -1.0])
def test_dcline_losses_are_those_of_runpp(p_mw):
    net = two_islands_with_a_dcline(p_mw)
    solve(net)
    assert sorted(net.res_dcline.loc[0, ["p_from_mw", "p_to_mw"]]) == pytest.approx(
        [-(8 * 0.95 - 0.2), 8.0]
    )
    assert ppd.check_limits(net).empty


def test_an_ext_grid_whose_index_is_not_0():
    net = one_farm_net()
    toolbox.reindex_elements(net, "ext_grid", [7])
    net.ext_grid["controllable"] = False
    assert_curtails_just_enough(net)


def test_a_load_on_an_isolated_bus_is_reported():
    net = one_farm_net()
    island = bus(net)
    pp.create_load(net, island, 1.25, scaling=2.0)
    ppd.create_discrete_sgen(net, pp.create_sgen(net, island, 1.0, sn_mva=1.0))
    with pytest.warns(ppd.DiscreteOPFWarning, match="Bus 3.*2.5 MW of load is unserved"):
        assert_curtails_just_enough(net)
    assert np.isnan(net.res_bus.lam_p[island])
    assert np.isnan(net.res_discrete_sgen.p_mw[0])


def test_many_units_at_one_price_on_any_base():
    choices = []
    for sn_mva in (1, 1, 0.01, 1000):
        net = line_net(sn_mva=sn_mva)
        farms = pp.create_sgens(net, [2] * 12, 2.0, sn_mva=2.0)
        ppd.create_discrete_sgens(net, farms)
        pp.create_poly_costs(net, farms, "sgen", -30.0)
        # Sums of 0.6, 1.2 and 2 MW come in steps of 0.2 MW, and the cable carries 12.9 MW.
        assert solve(net).objective == pytest.approx(-30 * 12.8)
        choices.append(net.res_sgen.p_mw.tolist())
    assert choices[0] == choices[1]


@pytest.mark.parametrize("column_exists", [True, False])
def test_controllable_defaults_to_true_for_gens_only(column_exists):
    net = line_net()
    pp.create_gen(net, 2, 15.0, 1.03)
    pp.create_sgen(net, 1, 2.0)
    pp.create_load(net, 1, 1.0)
    for table in ("gen", "sgen", "load", "ext_grid"):
        net[table]["controllable"] = np.nan
        if not column_exists:
            del net[table]["controllable"]
    solve(net)
    assert net.res_gen.p_mw[0] < 13
    assert (net.res_sgen.p_mw[0], net.res_load.p_mw[0], net.res_bus.vm_pu[0]) == (2, 1, 1)


def test_a_failed_run_leaves_no_helper_gens():
    net = two_islands_with_a_dcline()
    pp.create_load(net, 1, 40.0)
    before = inputs_of(net)
    with pytest.raises(ppd.InfeasibleError):
        ppd.runopp_discrete(net)
    assert_inputs_equal(net, before)
    assert net.gen.empty
    assert net.res_gen.empty


def test_apparent_power_limits_on_a_transformer():
    net = ppd.networks.four_bus_feeder()
    net.trafo.max_loading_percent = 40.0
    solve(net, flow_limit="apparent_power")
    assert np.hypot(*net.res_trafo.loc[0, ["p_lv_mw", "q_lv_mvar"]]) == pytest.approx(
        10.0, abs=1e-5
    )


@pytest.mark.parametrize(("column", "fix"), [("tap_changer_type", "'Ratio'"), ("tap_neutral", "0")])
def test_a_tap_without_effect_is_refused_with_a_fix_that_works(column, fix):
    net = ppd.networks.four_bus_feeder()
    ppd.create_discrete_trafo(net, 0)
    net.trafo[column] = None if column == "tap_changer_type" else np.nan
    line = f"net.trafo.loc[0, {column!r}] = {fix}"
    with raises_input_error("discrete_trafo, row 0", "no effect", line):
        ppd.runopp_discrete(net)
    exec(line, {"net": net})
    assert solve(net).objective < 2.7


def test_a_stale_row_never_lands_on_another_unit():
    net = congested_net()
    toolbox.drop_elements(net, "sgen", [0])
    toolbox.reindex_elements(net, "sgen", [0])
    with raises_input_error("no longer in the net"):
        ppd.runopp_discrete(net)


def test_the_star_point_of_a_trafo3w_has_no_voltage_limits():
    net = empty_net()
    high, middle, low = (
        bus(net, 110.0, min_vm_pu=0.999),
        bus(net, min_vm_pu=0.9),
        bus(net, 10.0, min_vm_pu=0.9),
    )
    pp.create_ext_grid(net, high)
    pp.create_transformer3w(net, high, middle, low, "63/25/38 MVA 110/20/10 kV")
    pp.create_load(net, middle, 10.0, 8.0)
    solve(net, objective="losses")
    assert net.res_trafo3w.vm_internal_pu[0] < 0.999
