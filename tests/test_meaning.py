"""Nets and profiles that mean something else than they seem: the right result, or a warning."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from helpers import bus, cable, congested_net, empty_net, line_net, runpp, solve
from pandapower.control import ConstControl, DiscreteTapControl, run_control
from pandapower.control.controller.DERController import DERController, QModelQVCurve, QVCurve
from pandapower.converter.pypower import from_ppc
from pandapower.grid_equivalents import get_equivalent
from pandapower.timeseries import DFData

import pp_discrete_opf as ppd

feeder = ppd.networks.four_bus_feeder
WIND = pd.DataFrame({0: [2.0, 7.5, 7.8], 1: [1.0, 5.5, 6.0]})


def warns(pattern):
    return pytest.warns(ppd.DiscreteOPFWarning, match=pattern)


def attempt(net, **options):
    return ppd.runopp_discrete(net, "milp", on_infeasible="best_effort", **options)


def farm_behind_impedance(base_mva, **columns):
    net = empty_net()
    pp.create_ext_grid(net, bus(net, 110.0))
    per_ohm = base_mva / 110**2
    pp.create_impedance(net, 0, bus(net, 110.0), per_ohm, 5 * per_ohm, base_mva, **columns)
    ppd.create_discrete_sgen(net, pp.create_sgen(net, 1, 30.0, sn_mva=30.0))
    return net


@pytest.mark.parametrize("base_mva", [1.0, 2.0])
def test_an_impedances_base_gets_a_warning_whose_fixes_work(base_mva):
    net = farm_behind_impedance(base_mva)
    with warns("impedance 0.*per-unit base"):
        assert solve(net).objective == 30
    for percent, curtailed_mw in ((100.0, 30), (0.0, 0)):
        net.impedance["max_loading_percent"] = percent
        assert solve(net).objective == curtailed_mw


def test_a_base_that_cannot_bind_gets_no_warning():
    net = farm_behind_impedance(100.0)
    net.sn_mva = 100.0
    assert solve(net).objective == 0


@pytest.mark.parametrize("origin", ["EquivalentBranch", "SeriesCompensator"])
def test_an_impedance_from_cim_has_no_rating(origin):
    assert solve(farm_behind_impedance(1.0, origin_class=origin)).objective == 0


@pytest.mark.parametrize("kind", ["ward", "rei"])
def test_a_healthy_net_stays_healthy_as_an_equivalent(kind):
    net = line_net(5)
    cable(net, 4, 0)
    pp.create_load(net, 3, 1.0)
    pp.create_sgen(net, 1, 9.0, controllable=True)
    pp.create_load(net, 4, 6.0)
    runpp(net)
    reduced = get_equivalent(net, kind, [2, 4], [0, 1], numba=False)
    assert solve(reduced).objective == 0
    assert (abs(reduced.res_impedance.p_from_mw) > reduced.impedance.sn_mva).any()
    assert ppd.check_limits(reduced).empty


def test_a_matpower_rating_that_equals_the_base_holds():
    case = {
        "baseMVA": 100.0,
        "bus": np.array(
            [
                [0, 3, 0, 0, 0, 0, 1, 1, 0, 220, 1, 1.1, 0.9],
                [1, 1, 0, 0, 0, 0, 1, 1, 0, 110, 1, 1.1, 0.9],
            ]
        ),
        "gen": np.array([[0, 0, 0, 999, -999, 1, 100, 1, 999, -999]], float),
        "branch": np.array([[0, 1, 0.001, 0.02, 0, 100, 0, 0, 0, 0, 1, -360, 360]]),
    }
    net = from_ppc(case)
    ppd.create_discrete_sgen(net, pp.create_sgen(net, 1, 150.0, sn_mva=150.0))
    assert len(net.impedance) == 1
    assert solve(net).objective == pytest.approx(150 - 90)


def test_availability_in_max_p_gets_a_warning_whose_fix_works():
    net = line_net()
    pp.create_sgen(net, 1, 0.0, sn_mva=5.0, max_p_mw=5.0, name="Farm")
    ppd.create_discrete_sgen(net, 0)
    solve(net)  # a solar park at night
    pp.create_poly_cost(net, 0, "sgen", -1.0)
    with warns(r"sgen 0 \(Farm\).*'max_p_mw'"):
        solve(net)
    ppd.run_timeseries_discrete(net, {"sgen.p_mw": pd.DataFrame({0: [0.0, 4.0]})})
    net.sgen.p_mw = net.sgen.max_p_mw
    assert solve(net).objective == pytest.approx(-5)


def dimmed_load(low_mvar, high_mvar):
    net = line_net()
    net.ext_grid["max_p_mw"] = 0.7
    pp.create_load(net, 1, 1.0, 0.2, sn_mva=1.0, min_q_mvar=low_mvar, max_q_mvar=high_mvar)
    ppd.create_discrete_load(net, 0)
    return net


@pytest.mark.parametrize("method", ["deflation", "milp", "two_step"])
def test_a_pinned_q_stays_while_p_steps(method):
    net = dimmed_load(0.2, 0.2)
    solve(net, method)
    assert net.res_load.loc[0].tolist() == pytest.approx([0.6, 0.2])


@pytest.mark.parametrize("band", [(0.19, 0.21), (0.0, 0.0)])
def test_q_limits_that_leave_one_level_get_a_warning(band):
    with warns("load 0.*'min_q_mvar'"):
        attempt(dimmed_load(*band))


def test_a_free_voltage_needs_a_band_in_its_own_island():
    net = line_net()
    far = [bus(net, min_vm_pu=np.nan, max_vm_pu=np.nan) for _ in range(2)]
    cable(net, *far)
    pp.create_gen(net, far[0], 5.0, slack=True)
    pp.create_load(net, far[1], 5.0)
    with warns("gen 0.*voltage band"):
        attempt(net, objective="losses")
    net.bus[["min_vm_pu", "max_vm_pu"]] = 0.9, 1.1
    solve(net, objective="losses")
    assert net.res_bus.vm_pu.max() == pytest.approx(1.1)


def setting(table, **values):
    def change(net):
        for column, value in values.items():
            net[table][column] = value

    return change


def two_cost_rows(net):
    for price in (10.0, 20.0):
        pp.create_poly_cost(net, 0, "ext_grid", price, check=False)


def steps_in_kw(net):
    net.discrete_sgen["steps_percent"] = None
    net.discrete_sgen.at[0, "steps_mw"] = [0, 3000, 6000]


@pytest.mark.parametrize(
    ("change", "pattern"),
    [
        (setting("sgen", min_p_mw=[9.0, 0.0], max_p_mw=9.0), "sgen 0.*'min_p_mw' equals"),
        (setting("sgen", p_mw=[-9.0, 7.0]), "sgen 0.*negative"),
        (setting("sgen", sn_mva=[0.01, 8.0]), "sgen 0.*kW"),
        (setting("sgen", sn_mva=[10_000.0, 8.0]), "sgen 0.*kVA"),
        (steps_in_kw, "sgen 0.*'steps_mw'.*kW"),
        (setting("load", controllable=True), "load 0.*without P limits"),
        (setting("load", controllable=True, min_p_mw=0.0, max_p_mw=1.0), "load 0.*without Q"),
        (setting("sgen", max_p_mw=[9.5, 8.0]), r"^sgen 0 \(old\): .*'max_p_mw'"),
        (setting("line", curative=True), "net.line, column 'curative'.*discrete_sgen"),
        (setting("discrete_sgen", group="a"), "'group'.*no effect.*discrete_trafo"),
        (setting("discrete_sgen", **{"Cost per step": 1.0}), "'Cost per step'.*no effect"),
        (two_cost_rows, "poly_cost, rows 0, 1: ext_grid 0.*added up"),
        (setting("line", max_loading_percent=1.0), "line 0.*fraction"),
        (setting("bus", min_vm_pu=[0.9, 0.9, 19], max_vm_pu=[1.1, 1.1, 21]), "bus 2.*per unit"),
        (lambda net: net.line.pop("max_loading_percent"), "line 0.*above 100 %"),
    ],
)
def test_a_doubtful_net_gets_a_warning_that_names_the_element(change, pattern):
    net = congested_net()
    change(net)
    with warns(pattern):
        attempt(net)


@pytest.mark.parametrize("sgens", [[0, 1], [3]])
def test_a_der_controller_gets_a_warning(sgens):
    net = feeder()
    pp.create_sgen(net, 3, 0.1, sn_mva=0.2)
    curve = QVCurve([0, 0.97, 1.0, 1.05, 2], [0.33, 0, 0, -0.33, -0.33])
    DERController(net, sgens, q_model=QModelQVCurve(curve))
    with warns(f"net.controller, row 0.*DERController.*sgen {sgens[0]}"):
        attempt(net)


def test_a_controller_that_run_control_runs_gets_no_warning():
    net = feeder()
    DiscreteTapControl(net, 0, 0.98, 1.0)
    with warns("DiscreteTapControl on trafo 0"):
        attempt(copy.deepcopy(net))
    run_control(net, run=ppd.runopp_discrete)
    assert 0.98 <= net.res_bus.vm_pu[1] <= 1.0


def series(net, profiles, **options):
    return ppd.run_timeseries_discrete(net, profiles, method="two_step", **options)


@pytest.mark.parametrize(
    ("key", "frame", "pattern"),
    [
        ("sgen.p_mw", WIND * [1, 1000], r"'p_mw'\)\], sgen 1 \(Meadow farm\):.*kW"),
        ("sgen.p_mw", WIND * [-1, 1], r"sgen 0 \(Hill farm\):.*sign"),
        ("load.p_mw", -WIND[[0]], "load 0.*demand"),
        ("load.q_mvar", WIND[[0]] * 100, "load 0.*kvar"),
        ("sgen.scaling", WIND * 10, "percent"),
        ("ext_grid.vm_pu", WIND[[0]] + 110, "ext_grid 0.*per unit"),
        ("line.max_i_ka", WIND + 360, "kA, not A"),
        ("sgen.max_p_mw", WIND + 0.1, "available power"),
        ("sgen.p_mw", pd.DataFrame(np.outer(np.arange(24) / 23, [1, 1])), "relative"),
    ],
)
def test_a_doubtful_profile_gets_a_warning(key, frame, pattern):
    net = feeder()
    net.sgen["max_p_mw"] = np.nan
    net.bus.loc[0, ["min_vm_pu", "max_vm_pu"]] = np.nan
    with warns(pattern):
        series(net, {key: frame}, time_limit=0)


def test_kw_without_a_rating_are_told_by_the_grid():
    net = feeder()
    net.load[["sn_mva", "p_mw", "q_mvar"]] = np.nan, 0.001, 0.0
    series(net, {"load.p_mw": WIND[[0]]})
    with warns("load 0.*kW"):
        series(net, {"load.p_mw": WIND[[0]] * 1000}, time_limit=0)


def test_kw_with_a_scaling_and_standby_demand_get_no_warning():
    net = feeder()
    net.sgen.loc[[0, 1], "scaling"] = 0.001
    in_mw = series(feeder(), {"sgen.p_mw": WIND}).curtailed_mwh
    assert series(net, {"sgen.p_mw": WIND * 1000}).curtailed_mwh == pytest.approx(in_mw)
    series(feeder(), {"sgen.p_mw": WIND * -0.001})


def test_a_profile_that_the_objective_overrules_gets_a_warning():
    net = feeder()
    net.sgen["max_p_mw"] = net.sgen.sn_mva
    pp.create_poly_cost(net, 2, "sgen", -1.0)
    with warns("Solar park.*'max_p_mw'"):
        found = series(net, {"sgen.p_mw": pd.DataFrame({2: [1.0]})})
    assert found.setpoints["sgen", "p_mw"].at[0, 2] == pytest.approx(3.0)


def test_a_q_profile_that_leaves_its_pin_gets_a_warning():
    with warns("load 0.*removes steps"):
        series(dimmed_load(0.2, 0.2), {"load.q_mvar": pd.DataFrame({0: [0.2, 0.3]})})
    series(dimmed_load(0.2, 0.2), {"load.p_mw": pd.DataFrame({0: [1.0, 0.5]})})


def test_a_controllers_data_that_no_profile_replaces_gets_a_warning():
    net = feeder()
    ConstControl(net, "load", "p_mw", [0], [0], DFData(WIND))
    with warns("net.controller, row 0.*'load', 'p_mw'"):
        series(net, {"sgen.p_mw": WIND})
    series(net, {"sgen.p_mw": WIND, "load.p_mw": WIND[[0]]})
