"""Costs, redispatch, losses, controllable elements and prices."""

import copy

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from helpers import (
    all_choices,
    assert_tight,
    congested_net,
    flows_of,
    keeps_limits,
    line_net,
    raises_input_error,
    solve,
)

import pp_discrete_opf as ppd

WIDE_Q = {"min_q_mvar": -3.0, "max_q_mvar": 3.0}
NO_Q = {"min_q_mvar": 0.0, "max_q_mvar": 0.0}


@pytest.mark.parametrize("case", [pn.case9, pn.case14, pn.case30])
def test_cost_and_prices_match_native_opf(case):
    net, native = case(), case()
    pp.runopp(native, numba=False, PDIPM_COSTTOL=1e-10, PDIPM_COMPTOL=1e-10, PDIPM_GRADTOL=1e-10)
    assert solve(net).objective == pytest.approx(native.res_cost, rel=1e-6)
    np.testing.assert_allclose(net.res_bus.lam_p, native.res_bus.lam_p, rtol=1e-3)
    np.testing.assert_allclose(net.res_bus.lam_q, native.res_bus.lam_q, atol=5e-3)


@pytest.mark.parametrize("continuous", [True, False])
@pytest.mark.parametrize(("column", "price"), [("p_mw", "lam_p"), ("q_mvar", "lam_q")])
def test_a_price_is_what_more_demand_costs_with_the_steps_fixed(column, price, continuous):
    net = congested_net()
    net.sgen.controllable = continuous
    pp.create_poly_cost(net, 0, "sgen", -5.0)
    pp.create_pwl_cost(net, 0, "ext_grid", [[-50, 0, 20.0], [0, 50, 40.0]])
    more = copy.deepcopy(net)
    more.load[column] += 1e-3
    slope = (solve(more).objective - solve(net).objective) / 1e-3
    assert net.res_bus[price][1] == pytest.approx(slope, abs=2e-3)


def test_res_cost_follows_from_the_result_tables():
    net = congested_net()
    net.load["const_z_p_percent"] = 50.0
    pp.create_gen(net, 1, 1.0, min_p_mw=0, max_p_mw=6, **WIDE_Q)
    pp.create_poly_cost(net, 0, "sgen", -9.0, 3.0, cp2_eur_per_mw2=0.5)
    pp.create_poly_cost(net, 0, "load", 2.0)
    pp.create_poly_cost(
        net, 0, "ext_grid", 4.0, cq1_eur_per_mvar=0.5, cq2_eur_per_mvar2=1.0, cq0_eur=2.0
    )
    pp.create_pwl_cost(net, 0, "gen", [[0, 2, 1.0], [2, 6, 9.0]])
    pp.create_pwl_cost(net, 0, "gen", [[-3, 0, -1.0], [0, 3, 1.0]], power_type="q")
    result = solve(net)
    farm, (grid_p, grid_q), (gen_p, gen_q) = (
        net.res_sgen.p_mw[0],
        net.res_ext_grid.loc[0],
        net.res_gen.iloc[0, :2],
    )
    expected = 3 - 9 * farm + 0.5 * farm**2 + 2 * net.res_load.p_mw[0]
    expected += (
        4 * grid_p + 2 + 0.5 * grid_q + grid_q**2 + gen_p + 8 * max(gen_p - 2, 0) + abs(gen_q)
    )
    assert (result.objective_name, result.objective_unit) == ("cost", "EUR")
    assert net.res_cost == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("objective", ["cost", "losses"])
@pytest.mark.parametrize("seed", range(4))
def test_curved_objectives_match_enumeration(objective, seed):
    random = np.random.default_rng(seed)
    net = line_net(4)
    pp.create_loads(net, [1, 2, 3], random.uniform(1, 5, 3), 0.5)
    farms = pp.create_sgens(net, [1, 2, 3], random.uniform(5, 8, 3), sn_mva=8.0)
    ppd.create_discrete_sgens(net, farms, steps_percent=(0, 30, 60))
    c1, c2 = random.uniform(0, 10, 3), random.uniform(1, 3, 3)
    pp.create_poly_costs(net, farms, "sgen", c1, cp2_eur_per_mw2=c2)
    pp.create_poly_cost(net, 0, "ext_grid", 20.0)

    def value(flow):
        p_mw = flow.res_sgen.p_mw
        cost = c1 @ p_mw + c2 @ p_mw**2 + 20 * flow.res_ext_grid.p_mw[0]
        return cost if objective == "cost" else flow.res_line.pl_mw.sum()

    best = min(value(flow) for _, flow in flows_of(net, all_choices(net)) if keeps_limits(flow))
    assert solve(net, objective=objective).objective == pytest.approx(best, abs=1e-6)


@pytest.mark.parametrize("price", [1e-4, 1.0, 1e6])
@pytest.mark.parametrize("voltage_kv", [0.4, 20.0, 380.0])
def test_plain_deflation_ignores_currency_and_voltage_level(price, voltage_kv):
    net = ppd.networks.four_bus_feeder()
    factor = voltage_kv / 20
    net.bus.vn_kv *= factor
    net.trafo[["vn_hv_kv", "vn_lv_kv"]] *= factor
    net.trafo[["sn_mva", "pfe_kw"]] *= factor**2
    net.line.max_i_ka *= factor
    for table in ("sgen", "load"):
        net[table][["p_mw", "q_mvar", "sn_mva"]] *= factor**2
    pp.create_poly_costs(net, net.sgen.index, "sgen", -price)
    solve(net, refine=False)
    assert (net.res_sgen.p_mw / factor**2).tolist() == pytest.approx([4.8, 5.5, 3.0], rel=1e-5)


@pytest.mark.parametrize(
    ("points", "words"),
    [
        ([[0, 2, 9.0], [2, 6, 1.0]], ["not convex"]),
        ([[0, 2, 1.0], [3, 6, 2.0]], ["cannot be read"]),
        ([1, 2], ["cannot be read"]),
    ],
)
def test_a_bad_piecewise_cost_is_refused(points, words):
    net = congested_net()
    pp.create_pwl_cost(net, 1, "sgen", points)
    with raises_input_error("net.pwl_cost, row 0, column 'points'", *words):
        ppd.runopp_discrete(net)


def test_a_concave_cost_gets_a_warning():
    net = congested_net()
    pp.create_poly_cost(net, 1, "sgen", 4.0, cp2_eur_per_mw2=-1.0)
    with pytest.warns(ppd.DiscreteOPFWarning, match="concave"):
        ppd.runopp_discrete(net)


def test_a_cost_for_a_missing_unit_is_refused():
    net = congested_net()
    pp.create_poly_cost(net, 9, "sgen", 1.0)
    with raises_input_error("net.poly_cost, row 0", "no sgen 9"):
        ppd.runopp_discrete(net)


def overloaded_by_demand():
    net = line_net()
    pp.create_load(net, 2, 14.0)
    pp.create_gen(net, 2, 0.0, 0.97, min_p_mw=0, max_p_mw=1, **NO_Q)
    pp.create_storage(net, 2, 0.5, 10, controllable=True, min_p_mw=-4, max_p_mw=4, **NO_Q)
    return net


def test_curtailment_counts_deviation_in_either_direction():
    net = overloaded_by_demand()
    result = solve(net)
    assert result.objective == pytest.approx(net.res_gen.p_mw[0] + 0.5 - net.res_storage.p_mw[0])
    assert result.objective > 2
    assert_tight(net)


def test_redispatch_uses_the_cheaper_direction_first():
    net = overloaded_by_demand()
    needed_mw = solve(net).objective
    for table, up, down in (("gen", 10.0, 99.0), ("storage", 1.0, 30.0)):
        pp.create_poly_cost(
            net, 0, table, 0.0, redispatch_up_eur_per_mw=up, redispatch_down_eur_per_mw=down
        )
    assert solve(net, objective="redispatch").objective == pytest.approx(10 + 30 * (needed_mw - 1))


def test_redispatch_holds_a_unit_without_prices_and_needs_some():
    net = overloaded_by_demand()
    with raises_input_error("redispatch_up_eur_per_mw"):
        ppd.runopp_discrete(net, objective="redispatch")
    pp.create_poly_cost(
        net, 0, "storage", 0.0, redispatch_up_eur_per_mw=1.0, redispatch_down_eur_per_mw=1.0
    )
    with pytest.warns(ppd.DiscreteOPFWarning, match="gen 0: no redispatch prices"):
        solve(net, objective="redispatch")
    assert net.res_gen.p_mw[0] == 0


@pytest.mark.parametrize("table", ["ext_grid", "gen"])
def test_a_voltage_is_free_only_where_controllable(table):
    net = line_net()
    if table == "gen":
        net.ext_grid.in_service = False
        pp.create_gen(net, 0, 0.0, slack=True)
    pp.create_load(net, 2, 8.0)
    for controllable, vm_pu in ((False, 1.0), (True, 1.05)):
        net[table]["controllable"] = controllable
        assert solve(net, objective="losses").objective == pytest.approx(net.res_line.pl_mw.sum())
        assert net.res_bus.vm_pu[0] == pytest.approx(vm_pu, abs=1e-6)


def test_a_gens_own_voltage_limit_holds():
    net = line_net()
    net.ext_grid.in_service = False
    pp.create_gen(net, 0, 0.0, slack=True, max_vm_pu=1.02)
    pp.create_load(net, 2, 8.0)
    solve(net, objective="losses")
    assert net.res_bus.vm_pu[0] == pytest.approx(1.02, abs=1e-6)


def test_the_ext_grids_power_limit_holds():
    net = congested_net()
    net.ext_grid["min_p_mw"] = -5.0
    solve(net)
    assert net.res_ext_grid.p_mw[0] == pytest.approx(-5.0, abs=1e-6)


def test_sources_on_one_bus_each_keep_their_limits():
    net = line_net()
    pp.create_load(net, 1, 6.0, 4.0)
    pp.create_gen(net, 0, 1.0, min_p_mw=0, max_p_mw=2, min_q_mvar=-1, max_q_mvar=1)
    pp.create_ext_grid(net, 0, min_p_mw=0, max_p_mw=3)
    pp.create_poly_costs(net, [0, 1], "ext_grid", [50.0, 10.0])
    solve(net)
    assert net.res_ext_grid.p_mw[1] == pytest.approx(3.0, abs=1e-5)
    assert ppd.check_limits(net).empty
    fed = net.res_ext_grid.sum() + net.res_gen[["p_mw", "q_mvar"]].sum()
    assert fed.tolist() == pytest.approx(net.res_line.loc[0, ["p_from_mw", "q_from_mvar"]].tolist())


@pytest.mark.parametrize("table", ["gen", "sgen"])
@pytest.mark.parametrize("q_max", [[4.0, 3.5, 1.0], [4.0, 1.5, 1.0]], ids=["concave", "dented"])
def test_a_capability_curve_holds_at_the_chosen_p(table, q_max):
    net = line_net()
    getattr(pp, f"create_{table}")(
        net,
        2,
        1.0,
        min_p_mw=0,
        max_p_mw=10,
        controllable=True,
        reactive_capability_curve=True,
        id_q_capability_characteristic=0,
    )
    curve = {
        "id_q_capability_curve": 0,
        "p_mw": [0.0, 5.0, 10.0],
        "q_min_mvar": -2.0,
        "q_max_mvar": q_max,
    }
    net["q_capability_curve_table"] = pd.DataFrame(curve)
    pp.create_poly_cost(net, 0, table, -16.0, cp2_eur_per_mw2=1.0, cq1_eur_per_mvar=-1.0)
    solve(net)
    p_mw, q_mvar = net[f"res_{table}"].loc[0, ["p_mw", "q_mvar"]]
    assert p_mw == pytest.approx(8 + (q_max[2] - q_max[1]) / 10, abs=1e-3)
    assert q_mvar == pytest.approx(np.interp(p_mw, curve["p_mw"], q_max), abs=1e-4)
