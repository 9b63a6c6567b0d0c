"""Each element and option: the limit that binds in the model binds in `runpp` too."""

import copy
import inspect

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest
from helpers import (
    assert_tight,
    bus,
    cable,
    congested_net,
    empty_net,
    line_net,
    raises_input_error,
    runpp,
    solve,
)
from pandapower import toolbox

import pp_discrete_opf as ppd


def two_level_net():
    """110 kV slack, transformer, two cables (buses 1 to 3), and a farm that must be curtailed."""
    net = empty_net()
    pp.create_ext_grid(net, bus(net, 110.0), vm_pu=1.02, va_degree=10.0)
    for _ in range(3):
        bus(net)
    pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV", max_loading_percent=100.0)
    cable(net, 1, 2)
    cable(net, 2, 3)
    pp.create_load(net, 2, 2.0, 0.5)
    pp.create_sgen(net, 3, 30.0, controllable=True)
    return net


def add_trafo3w(net, **more):
    net.trafo.in_service = False
    low = bus(net, 10.0)
    pp.create_load(net, low, 3.0, 1.0)
    pp.create_transformer3w(
        net, 0, 1, low, "63/25/38 MVA 110/20/10 kV", max_loading_percent=30.0, **more
    )


def set_columns(table, **values):
    def change(net):
        for column, value in values.items():
            net[table][column] = value

    return change


def add_coupled_load(net, **switch):
    other = bus(net)
    pp.create_switch(net, 2, other, "b", **switch)
    pp.create_load(net, other, 1.5)


def add_island(net):
    first, second = bus(net), bus(net)
    cable(net, first, second)
    pp.create_gen(net, first, 0.0, slack=True, controllable=False)
    pp.create_sgen(net, second, 20.0, controllable=True)


def add_zip_loads(net):
    pp.create_loads(net, [0, 2, 3], 2.0, 1.0)
    shares = {
        "const_z_p_percent": 40.0,
        "const_i_p_percent": 20.0,
        "const_z_q_percent": 10.0,
        "const_i_q_percent": 70.0,
    }
    set_columns("load", **shares)(net)


def add_dcline(net, p_mw):
    pp.create_dcline(net, 0, 2, p_mw, 2.0, 0.05, 1.02, 1.03)
    net.dcline["controllable"] = False


def add_units_out_of_service(net):
    pp.create_sgen(net, 3, 50.0, controllable=True, in_service=False)
    pp.create_gen(net, 3, 50.0, in_service=False)
    pp.create_ext_grid(net, 3, in_service=False)
    pp.create_xward(net, 3, 1, 1, 1, 1, 1, 1, 1.0, in_service=False)
    cable(net, 1, 3, in_service=False)
    cable(net, 3, bus(net, in_service=False))


def shuffle_indices(net):
    toolbox.reindex_buses(net, {0: 40, 1: 7, 2: 300, 3: 2})
    for table, index in (("line", [9, 4]), ("ext_grid", [5]), ("sgen", [17]), ("trafo", [3])):
        toolbox.reindex_elements(net, table, index)


CHANGES = {
    "parallel and df": set_columns("line", parallel=2, df=0.4),
    "line conductance": set_columns("line", g_us_per_km=80.0),
    "trafo limit": set_columns(
        "trafo", max_loading_percent=20.0, parallel=2, df=0.8, vn_lv_kv=20.3
    ),
    "tap on hv": set_columns("trafo", tap_pos=-1, max_loading_percent=25.0),
    "tap on lv": set_columns("trafo", tap_pos=1, tap_side="lv", max_loading_percent=25.0),
    "second tap": set_columns(
        "trafo",
        tap2_pos=1,
        tap2_neutral=0,
        tap2_side="lv",
        tap2_step_percent=1.0,
        tap2_step_degree=30.0,
        tap2_changer_type="Ratio",
    ),
    "trafo3w": add_trafo3w,
    "trafo3w with tap": lambda net: add_trafo3w(net, tap_pos=2),
    "impedance": lambda net: pp.create_impedance(
        net, 1, 3, 0.01, 0.02, 5.0, rtf_pu=0.011, xtf_pu=0.021, bf_pu=0.01
    ),
    "closed coupler": add_coupled_load,
    "coupler with impedance": lambda net: add_coupled_load(net, z_ohm=0.5),
    "open line switch": lambda net: pp.create_switch(
        net, 3, cable(net, 1, 3, 20.0), "l", closed=False
    ),
    "open trafo switch": lambda net: pp.create_switch(
        net, 1, pp.create_transformer(net, 0, 1, "40 MVA 110/20 kV"), "t", closed=False
    ),
    "shunt": lambda net: pp.create_shunt(net, 3, 0.5, 0.1, vn_kv=21.0, step=2, max_step=3),
    "ward": lambda net: pp.create_ward(net, 2, 1.0, 0.2, 0.5, 0.3),
    "xward": lambda net: pp.create_xward(net, 2, 1.0, 0.2, 0.5, 0.3, 1.0, 8.0, 1.02),
    "motor": lambda net: pp.create_motor(
        net, 2, 1.0, 0.85, efficiency_percent=92.0, loading_percent=80.0
    ),
    "storage": lambda net: pp.create_storage(net, 3, 1.0, 5.0, 0.2, scaling=0.5),
    "fixed gen": lambda net: pp.create_gen(net, 2, 2.0, 1.03, controllable=False, scaling=0.5),
    "second ext_grid": lambda net: pp.create_ext_grid(net, 2, 1.02, va_degree=-139.0),
    "two ext_grids on a bus": lambda net: pp.create_ext_grid(net, 0, 1.02, va_degree=10.0),
    "dcline": lambda net: add_dcline(net, 2.0),
    "reversed dcline": lambda net: add_dcline(net, -2.0),
    "voltage-dependent loads": add_zip_loads,
    "asymmetric load": lambda net: pp.create_asymmetric_load(
        net, 2, 0.3, 0.5, 0.1, 0.1, scaling=2.0
    ),
    "asymmetric sgen": lambda net: pp.create_asymmetric_sgen(net, 2, 0.3, 0.5, 0.1, 0.1),
    "scaling": set_columns("load", scaling=1.7),
    "out of service": add_units_out_of_service,
    "island": add_island,
    "empty isolated bus": bus,
    "any indices": shuffle_indices,
    "line without reactance": lambda net: net.line.__setitem__("x_ohm_per_km", [0.0, 0.1]),
}


@pytest.mark.parametrize("name", CHANGES)
def test_the_model_agrees_with_runpp(name):
    net = two_level_net()
    CHANGES[name](net)
    if name == "line without reactance":
        net.trafo.shift_degree = net.ext_grid.va_degree = 0.0
        pp.set_user_pf_options(net, init="flat")
    pp.create_sgen(net, net.load.bus.iloc[0], 4.0, sn_mva=5.0, index=50)
    ppd.create_discrete_sgen(net, 50)
    result = solve(net, shortcuts=False)
    assert result.objective > 1
    if name == "impedance":
        assert net.res_impedance[["i_from_ka", "i_to_ka"]].max(axis=None) == pytest.approx(
            5 / 20 / 3**0.5
        )
    else:
        assert_tight(net)
    # The literal loop scores by runpp, the other by the model's own equations.
    scores = solve(net).history.set_index("level").score
    assert scores.to_dict() == pytest.approx(
        result.history.set_index("level").score.to_dict(), rel=1e-3
    )


@pytest.mark.parametrize("stored", [False, True])
@pytest.mark.parametrize(
    "option",
    [
        {"trafo_model": "pi"},
        {"trafo_loading": "power"},
        {"calculate_voltage_angles": False},
        {"voltage_depend_loads": False},
        {"consider_line_temperature": True},
        {"switch_rx_ratio": 0.5},
    ],
    ids=str,
)
def test_power_flow_options_hold_for_model_and_check(option, stored):
    net = two_level_net()
    set_columns("trafo", max_loading_percent=25.0, i0_percent=5.0)(net)
    net.line["temperature_degree_celsius"], net.line["alpha"] = 80.0, 0.004
    add_zip_loads(net)
    add_coupled_load(net, z_ohm=2.0)
    default = copy.deepcopy(net)
    solve(default)
    if stored:
        pp.set_user_pf_options(net, **option)
    solve(net, **({} if stored else option))
    assert_tight(net)
    assert (net.res_bus - default.res_bus)[["vm_pu", "va_degree"]].abs().max(axis=None) > 1e-5


@pytest.mark.skipif(
    "enforce_p_lims" not in inspect.signature(pp.runpp).parameters, reason="needs a newer runpp"
)
def test_limits_that_runpp_enforces_on_fixed_sgens_hold_in_the_model():
    net = two_level_net()
    pp.create_sgen(net, 3, 5.0, 3.0, max_p_mw=2.0, max_q_mvar=0.5)
    pp.set_user_pf_options(net, enforce_p_lims=True, enforce_q_lims=True)
    solve(net)
    assert_tight(net)
    assert net.res_sgen.loc[1].tolist() == [2.0, 0.5]


def test_with_enforce_q_lims_a_saturated_gen_lets_its_voltage_go():
    net = congested_net()
    pp.create_gen(net, 2, 1.0, 0.97, controllable=False, min_q_mvar=-0.1, max_q_mvar=0.1)
    pp.set_user_pf_options(net, enforce_q_lims=True)
    solve(net)
    assert net.res_gen.q_mvar[0] == pytest.approx(-0.1)
    assert net.res_bus.vm_pu[2] > 0.98


def test_a_net_of_one_bus_is_an_economic_dispatch():
    net = line_net(1)
    pp.create_load(net, 0, 5.0)
    pp.create_sgen(net, 0, 9.0, sn_mva=10.0)
    net.ext_grid["min_p_mw"] = 0.0
    ppd.create_discrete_sgen(net, 0)
    assert solve(net).objective == pytest.approx(6.0)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda net: pp.create_svc(net, 2, 1, -10, 1.0, 140), ["net.svc", "not modelled"]),
        (lambda net: pp.create_bus_dc(net, 100), ["net.bus_dc", "not modelled"]),
        (lambda net: pp.set_user_pf_options(net, tdpf=True), ["tdpf"]),
        (set_columns("load", p_mw=np.nan), ["net.load, row 0, column 'p_mw'"]),
        (set_columns("load", p_mw="two"), ["net.load, row 0, column 'p_mw'"]),
        (set_columns("load", bus=77), ["net.load, row 0, column 'bus'"]),
        (set_columns("line", length_km=[1.0, 0.0]), ["net.line, row 1, column 'length_km'"]),
        (set_columns("line", df=np.nan), ["net.line, row 0, column 'df'"]),
        (set_columns("line", max_i_ka=0.0), ["net.line, row 0, column 'max_i_ka'"]),
        (set_columns("line", max_loading_percent=-5.0), ["net.line, row 0"]),
        (set_columns("trafo", vkr_percent=50.0), ["net.trafo, row 0, column 'vkr_percent'"]),
        (set_columns("bus", min_vm_pu=1.1), ["net.bus, row 0, column 'min_vm_pu'"]),
        (set_columns("sgen", min_p_mw=5.0, max_p_mw=2.0), ["net.sgen, row 0, column 'min_p_mw'"]),
        (set_columns("sgen", controllable="perhaps"), ["net.sgen, row 0, column 'controllable'"]),
        (set_columns("ext_grid", in_service=False), ["net.ext_grid", "slack=True"]),
        (lambda net: pp.create_gen(net, 0, 1.0, 1.0), ["different setpoints"]),
    ],
)
def test_what_cannot_be_modelled_is_refused_by_name(change, words):
    net = two_level_net()
    change(net)
    with raises_input_error(*words):
        ppd.runopp_discrete(net)


def test_a_net_without_limits_gets_a_warning():
    with pytest.warns(ppd.DiscreteOPFWarning, match="no limits"):
        assert ppd.runopp_discrete(pn.simple_four_bus_system()).objective == 0


def test_a_fixed_voltage_outside_its_band_wins_with_a_warning():
    net = two_level_net()
    net.bus.loc[0, "max_vm_pu"] = 1.0
    with pytest.warns(ppd.DiscreteOPFWarning, match="setpoint wins"):
        assert ppd.runopp_discrete(net).status == "solved"
    assert net.res_bus.vm_pu[0] == pytest.approx(1.02)


@pytest.mark.parametrize(
    ("table", "length_km", "p_mw", "q_range_mvar"),
    [
        ("load", 10.0, 1.0, (-2, 2)),
        ("sgen", 0.03, 600.0, (-0.5, 600)),
        ("sgen", 1.0, 20.0, (-0.5, 20)),
        ("sgen", 3.0, 20.0, (-0.5, 20)),
    ],
)
@pytest.mark.parametrize("beside_one_that_cannot", [False, True])
def test_a_gen_beyond_its_band_is_curtailed_for_until_it_holds(
    beside_one_that_cannot, table, length_km, p_mw, q_range_mvar
):
    """Once it lets the voltage go, the band holds again, and is far off."""
    net = empty_net()
    pp.create_ext_grid(net, bus(net, max_vm_pu=1.1), vm_pu=1.055)
    cable(net, 0, bus(net), length_km, max_loading_percent=1e5)
    pp.create_gen(net, 1, 0.0, 1.06, controllable=False)
    net.gen[["min_q_mvar", "max_q_mvar"]] = 1.0 * np.array([q_range_mvar])
    limits = {"min_p_mw": 0.0, "max_p_mw": p_mw, "min_q_mvar": 0.0, "max_q_mvar": 0.0}
    getattr(pp, f"create_{table}")(net, 1, p_mw, controllable=True, **limits)
    if beside_one_that_cannot:
        cable(net, 0, bus(net), 10.0)
        pp.create_load(net, 2, 4.0, 1.0)
        pp.create_gen(net, 2, 0.0, 1.06, min_q_mvar=-0.1, max_q_mvar=0.1, controllable=False)
    with pytest.warns(ppd.DiscreteOPFWarning, match="setpoint wins"):
        curtailed_mw = ppd.runopp_discrete(net, enforce_q_lims=True).objective
    for more_mw, holds in ((0.0, True), (0.0025 * p_mw, False)):
        net[table].loc[0, "p_mw"] = p_mw - curtailed_mw + more_mw
        runpp(net, enforce_q_lims=True)
        assert (abs(net.res_bus.vm_pu[1] - 1.06) < 1e-9) == holds
        assert (net.res_bus.vm_pu[2:] < 1.05).all()


def feeders_with_gens(*q_limits_and_loads):
    """Each gen's setpoint is beyond its band. The first load may be shed."""
    net = empty_net()
    pp.create_ext_grid(net, bus(net, max_vm_pu=1.1), vm_pu=1.055)
    for q_mvar, load_mva in q_limits_and_loads:
        end = bus(net)
        cable(net, 0, end, 10.0)
        pp.create_gen(
            net, end, 0.0, 1.06, min_q_mvar=-q_mvar, max_q_mvar=q_mvar, controllable=False
        )
        limits = {"min_p_mw": 0.0, "max_p_mw": load_mva.real, "min_q_mvar": 0.0, "max_q_mvar": 0.0}
        pp.create_load(net, end, load_mva.real, load_mva.imag, controllable=end == 1, **limits)
    return net


def solve_beyond_the_band(net):
    """Afterwards the results are runpp's own."""
    with pytest.warns(ppd.DiscreteOPFWarning, match="setpoint wins"):
        result = ppd.runopp_discrete(net, enforce_q_lims=True)
    net.load["p_mw"], net.sgen["p_mw"] = net.res_load.p_mw, net.res_sgen.p_mw
    runpp(net, enforce_q_lims=True)
    return result


@pytest.mark.parametrize("max_q_mvar", [2.0, 1.65])
def test_one_gen_holds_its_setpoint_while_another_is_brought_into_its_band(max_q_mvar):
    alone, net = feeders_with_gens((2.0, 1.0)), feeders_with_gens((2.0, 1.0), (0.1, 4 + 1j))
    limits = {"min_p_mw": 0.0, "max_p_mw": 3.5, "min_q_mvar": 0.0, "max_q_mvar": 0.0}
    pp.create_sgen(net, 2, 3.5, controllable=True, **limits)
    net.gen.loc[0, "max_q_mvar"] = alone.gen.loc[0, "max_q_mvar"] = max_q_mvar
    solve_beyond_the_band(net), solve_beyond_the_band(alone)
    assert net.res_bus.vm_pu[1:].tolist() == pytest.approx([1.06, 1.05], abs=1e-5)
    assert net.load.p_mw[0] == pytest.approx(alone.load.p_mw[0], abs=1e-3)


def test_a_gen_within_its_band_is_not_made_to_hold_its_setpoint():
    alone, net = feeders_with_gens((2.0, 1.0)), feeders_with_gens((2.0, 1.0), (2.0, 8.0))
    net.load["controllable"] = True
    shed_mw = solve_beyond_the_band(alone).objective
    assert solve_beyond_the_band(net).objective == pytest.approx(shed_mw, abs=1e-3)


def test_the_last_point_of_an_infeasible_solve_does_not_end_the_search_for_gens_to_hold():
    net = feeders_with_gens((2.0, 1.0), (0.1, 8.0))
    net.load.loc[1, ["controllable", "min_p_mw"]], net.bus.loc[2, "min_vm_pu"] = (True, 2.0), 1.03
    solve_beyond_the_band(net)
    assert net.res_bus.vm_pu[1:].tolist() == pytest.approx([1.06, 1.03], abs=1e-5)


def test_a_gen_may_be_lifted_to_its_setpoint_by_one_that_is_held():
    net = feeders_with_gens((2.0, 1.0), (0.1, 4 + 1j))
    cable(net, 1, bus(net, max_vm_pu=1.058), 1.0)
    pp.create_gen(net, 3, 0.0, 1.06, min_q_mvar=-0.1, max_q_mvar=0.1, controllable=False)
    assert solve_beyond_the_band(net).objective < 0.75
    assert net.res_bus.vm_pu[[1, 3]].tolist() == pytest.approx([1.06, 1.06], abs=1e-9)


def simbench_net(code):
    net = ppd.networks.simbench_case(code, 13_500, sgen_types=())
    net.sgen.p_mw = 0.2 * net.sgen.sn_mva
    return net


NETS = {
    "multivoltage": pn.example_multivoltage,
    "oberrhein": pn.mv_oberrhein,
    "CIGRE MV": lambda: pn.create_cigre_network_mv(with_der="all"),
    "CIGRE LV": pn.create_cigre_network_lv,
    **{
        code: lambda code=code: simbench_net(code)
        for grid in ("HV-urban--1", "MV-rural--2", "LV-rural1--2")
        for code in (f"1-{grid}-sw", f"1-{grid}-no_sw")
    },
}


@pytest.mark.parametrize("name", NETS)
def test_published_nets_are_solved_once_congested(name):
    net = NETS[name]()
    runpp(net)
    # Limits just wide enough for the net as published, then far too much feed-in.
    net.bus["min_vm_pu"] = np.minimum(net.res_bus.vm_pu - 0.02, 0.9)
    net.bus["max_vm_pu"] = np.maximum(net.res_bus.vm_pu + 0.01, 1.05)
    for table in ("line", "trafo", "trafo3w"):
        net[table]["max_loading_percent"] = np.fmax(net[f"res_{table}"].loading_percent + 5, 100.0)
    lines = net.line[net.line.in_service].iloc[:: max(1, len(net.line) // 4)]
    p_mw = 2 * np.sqrt(3) * lines.max_i_ka.to_numpy() * net.bus.vn_kv[lines.to_bus].to_numpy()
    farms = pp.create_sgens(net, lines.to_bus.to_numpy(), p_mw, sn_mva=p_mw, controllable=True)
    ppd.create_discrete_sgens(net, farms[1:])
    result = solve(net)
    assert result.objective > 0
    assert result.violations_before is None or len(result.violations_before)
