"""What "secure" and "solved" mean, held against `runpp` where it is easy to get wrong."""

import copy

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from helpers import CABLE, bus, cable, empty_net, keeps_limits, runpp, solve
from pandapower.control.controller import DERController as der
from pandapower.control.util.auxiliary import create_q_capability_characteristics_object

import pp_discrete_opf as ppd
from pp_discrete_opf.methods.ranking import run_ranked
from pp_discrete_opf.methods.strategy import Answer, Failure
from pp_discrete_opf.security.check import OutageCheck

FIRST_LINE = {"line": {"index": [0]}}


def two_buses(n_cables=2, length_km=4.0, band_pu=(0.9, 1.1), **cable_options):
    net = empty_net()
    for _ in range(2):
        bus(net, min_vm_pu=band_pu[0], max_vm_pu=band_pu[1])
    pp.create_ext_grid(net, 0)
    for _ in range(n_cables):
        cable(net, 0, 1, length_km, **cable_options)
    return net


def overhead_lines(count, r_ohm_per_km, band_pu):
    net = two_buses(0, band_pu=band_pu)
    for _ in range(count):
        pp.create_line_from_parameters(
            net, 0, 1, 8.0, r_ohm_per_km, 0.4, 0.0, 1.0, max_loading_percent=100.0
        )
    return net


def replayed(net, outage=None, **options):
    after = copy.deepcopy(net)
    ppd.apply_setpoints(after, outage=outage)
    runpp(after, **options)
    return after


def farm_behind_two_cables():
    net = two_buses()
    ppd.create_discrete_sgen(net, pp.create_sgen(net, 1, 20.0, sn_mva=20.0))
    return net


def test_a_busbar_fault_takes_only_what_lies_behind_it():
    net = empty_net()
    hv, busbar, lv, other, farm = (
        bus(net, vn_kv, min_vm_pu=0.9, max_vm_pu=1.1) for vn_kv in (110, 20, 0.4, 20, 20)
    )
    pp.create_ext_grid(net, hv)
    for mv in (busbar, other):
        pp.create_transformer(net, hv, mv, "25 MVA 110/20 kV")
    pp.create_transformer(net, busbar, lv, "0.4 MVA 20/0.4 kV")
    pp.create_load(net, lv, 0.1)
    cable(net, other, farm, 2.0)
    pp.create_sgen(net, farm, 15.0, sn_mva=15.0, controllable=True)
    intact_mw = solve(net).objective
    result = solve(net, nminus1_cases={"bus": {"index": [busbar]}})
    assert result.objective == pytest.approx(intact_mw, abs=1e-4)
    assert result.outages[["status", "lost_load_mw"]].to_numpy().tolist() == [["secure", 0.1]]
    assert replayed(net, f"bus {busbar}").res_bus.vm_pu.isna().sum() == 2


def test_check_limits_checks_what_runopp_dispatched():
    net = two_buses()
    limits = {"min_p_mw": 0, "max_p_mw": 20, "min_q_mvar": 0, "max_q_mvar": 0}
    pp.create_sgen(net, 1, 5.0, controllable=True, **limits)
    pp.create_poly_cost(net, 0, "ext_grid", 50.0)
    pp.runopp(net, numba=False)
    listed = ppd.check_limits(net, nminus1_cases="all")
    net.sgen["p_mw"], net.line["in_service"] = net.res_sgen.p_mw, [False, True]
    runpp(net)
    assert listed.value.tolist() == pytest.approx([net.res_line.loading_percent[1]] * 2, abs=1e-3)


@pytest.mark.parametrize(
    "rows", [{"trafos": [0, 1], "group": "a"}, {"trafos": [1], "positions": [0]}]
)
def test_check_limits_leaves_taps_where_they_stand(rows):
    net = empty_net()
    hv, lv = pp.create_bus(net, 110.0), bus(net)
    pp.create_ext_grid(net, hv, vm_pu=1.02)
    for tap_pos in (0, -3):
        pp.create_transformer(
            net, hv, lv, "40 MVA 110/20 kV", tap_pos=tap_pos, max_loading_percent=100.0
        )
    pp.create_load(net, lv, 5.0, 1.0)
    ppd.create_discrete_trafos(net, **rows)
    listed = ppd.check_limits(net, nminus1_cases={"trafo": {"index": [0]}})
    net.trafo["in_service"] = [False, True]
    runpp(net)
    assert listed.limit.tolist() == ["max_vm_pu"]
    assert listed.value[0] == pytest.approx(net.res_bus.vm_pu[lv], abs=1e-6)


def test_a_controller_keeps_the_rating_that_it_was_created_with():
    net = overhead_lines(1, 0.3, (0.9, 1.04))
    ppd.create_discrete_sgen(net, pp.create_sgen(net, 1, 6.0, sn_mva=6.0))
    der.DERController(net, [0], q_model=der.QModelConstQ(-0.33))
    net.sgen[["p_mw", "sn_mva"]] = 12.0
    ppd.runopp_discrete(net, run_control=True)
    after = replayed(net, run_control=True)
    assert after.res_sgen.q_mvar[0] == pytest.approx(-0.33 * 6.0, abs=1e-4)
    assert after.res_bus.vm_pu[1] == pytest.approx(net.res_bus.vm_pu[1], abs=1e-6)
    assert keeps_limits(after)


@pytest.mark.parametrize("priorities", [[1, 0], [0, 1]])
def test_a_curative_action_spares_the_protected_unit(priorities):
    net = two_buses()
    net.line["max_loading_percent_temporary"] = 150.0
    pp.create_sgens(net, [1, 1], 8.0, sn_mva=8.0, controllable=True)
    net.sgen["curative"], net.sgen["curtailment_priority"] = True, priorities
    solve(net, nminus1_cases=FIRST_LINE)
    after = replayed(net, "line 0")
    assert after.sgen.p_mw[np.argmax(priorities)] == 8.0
    assert after.res_line.loading_percent[1] == pytest.approx(100, abs=1e-2)


def test_an_idle_dcline_has_its_loss_where_runpp_has_it():
    net = ppd.networks.four_bus_feeder()
    far, near = pp.create_buses(net, 2, 20.0)
    pp.create_ext_grid(net, far)
    pp.create_line(net, far, near, 5.0, CABLE)
    pp.create_dcline(net, 1, near, 0.0, 1.0, 0.2, vm_from_pu=1.02, vm_to_pu=1.0)
    net.dcline["controllable"] = False
    idle_mw = solve(net).objective
    net.dcline["p_mw"] = -1e-9
    assert idle_mw == pytest.approx(solve(net).objective)


def test_the_intact_objective_starts_no_gen_for_security():
    net = two_buses()
    pp.create_load(net, 1, 15.0)
    limits = {"min_p_mw": 4, "max_p_mw": 6, "min_q_mvar": -6, "max_q_mvar": 6}
    ppd.create_discrete_gen(net, pp.create_gen(net, 1, 4.0, in_service=False, **limits))
    pp.create_poly_cost(net, 0, "ext_grid", 50.0)
    pp.create_poly_cost(net, 0, "gen", 200.0)
    plain_eur = solve(net).objective
    result = solve(net, nminus1_cases="all")
    assert result.intact_objective == pytest.approx(plain_eur)
    assert result.objective > plain_eur + 500


def test_a_failed_gen_takes_its_voltage_band_with_it():
    net = two_buses(1)
    band = {"min_vm_pu": 0.99, "max_vm_pu": 1.01}
    pp.create_gen(net, 1, 6.0, min_p_mw=6.0, max_p_mw=6.0, controllable=True, **band)
    ppd.create_discrete_load(net, pp.create_load(net, 1, 15.0), steps_mw=(0, 5, 11))
    assert solve(net, nminus1_cases={"gen": {"index": [0]}}).objective == pytest.approx(4.0)
    after = replayed(net, "gen 0")
    assert keeps_limits(after)
    assert after.res_bus.vm_pu[1] < 0.99


def test_every_call_tells_of_lost_load_and_generation_apart():
    net = pn.create_cigre_network_mv()
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.9, 1.1
    net.line["max_loading_percent"] = net.trafo["max_loading_percent"] = 120.0
    pp.create_sgen(net, 5, 0.4)
    pp.create_storage(net, 5, -0.1, 1.0)  # it discharges, and so counts as generation
    cases, after = {"trafo": {"index": [0, 1]}}, copy.deepcopy(net)
    after.trafo["in_service"] = [False, True]
    runpp(after)
    lost = {"lost_load_mw": net.load.p_mw.sum() - after.res_load.p_mw.sum()}
    lost["lost_generation_mw"] = 0.5

    with pytest.warns(ppd.DiscreteOPFWarning, match="trafo 0 cuts off the most load, 24.16 MW"):
        listed = ppd.check_limits(net, nminus1_cases=cases)
    assert listed.attrs["lost_supply"]["trafo 0"] == pytest.approx(lost)
    result = solve(net, nminus1_cases=cases)
    assert result.outages.loc["trafo 0", list(lost)].to_dict() == pytest.approx(lost)
    assert "24.16 MW" in str(result)
    profiles = {("load", "scaling"): pd.DataFrame({0: [0.9, 1.0]})}
    summary = ppd.run_timeseries_discrete(net, profiles, nminus1_cases=cases).summary
    assert summary.loc[1, list(lost)].to_dict() == pytest.approx(lost)
    assert summary.lost_load_mw[0] == pytest.approx(lost["lost_load_mw"] - 0.1 * net.load.p_mw[0])
    assert set(summary.lost_load_outage) == {"trafo 0"}


def test_a_controlled_sgen_is_clipped_to_its_q_limit_after_an_outage():
    net = overhead_lines(2, 0.22, (0.9, 1.04))
    farm = pp.create_sgen(net, 1, 12.0, sn_mva=12.0, min_q_mvar=-0.3, max_q_mvar=0.3)
    ppd.create_discrete_sgen(net, farm)
    curve = der.QVCurve([0, 1.03, 1.05, 2], [0, 0, -0.4, -0.4])
    der.DERController(net, [farm], q_model=der.QModelQVCurve(curve))
    options = {"run_control": True, "enforce_q_lims": True}
    assert ppd.runopp_discrete(net, nminus1_cases=FIRST_LINE, **options).objective > 0
    assert keeps_limits(replayed(net, "line 0", **options))


def test_an_overload_after_an_outage_is_told_where_no_branch_has_a_limit():
    net = farm_behind_two_cables()
    net.line = net.line.drop(columns="max_loading_percent")
    for call in (ppd.check_limits, ppd.runopp_discrete):
        with pytest.warns(ppd.DiscreteOPFWarning, match="above 100 % after an outage"):
            call(net, nminus1_cases="all")


def add_gen_with_curve(net, p_mw, q_mvar_by_p_mw, **options):
    curve = {"id_q_capability_characteristic": 0, "curve_style": "straightLineYValues"}
    limits = {"min_p_mw": 0.0, "max_p_mw": max(q_mvar_by_p_mw), "reactive_capability_curve": True}
    pp.create_gen(net, 1, p_mw, 0.98, controllable=True, **limits, **curve, **options)
    q_mvar = np.array(list(q_mvar_by_p_mw.values()))
    net["q_capability_curve_table"] = pd.DataFrame(
        {"id_q_capability_curve": 0, "p_mw": list(q_mvar_by_p_mw)}
        | {"q_min_mvar": -q_mvar, "q_max_mvar": q_mvar}
    )
    create_q_capability_characteristics_object(net)


def test_a_capability_curve_is_read_at_the_chosen_power_after_an_outage():
    net = overhead_lines(2, 0.1, (0.955, 1.05))
    pp.create_load(net, 1, 20.0, 6.0)
    add_gen_with_curve(net, 0.0, {0.0: 12.0, 10.0: 2.0})
    pp.create_poly_cost(net, 0, "gen", 10.0)
    pp.create_poly_cost(net, 0, "ext_grid", 50.0)
    ppd.runopp_discrete(net, nminus1_cases=FIRST_LINE, enforce_q_lims=True)
    after = replayed(net, "line 0", enforce_q_lims=True)
    assert after.res_bus.vm_pu[1] == pytest.approx(0.955, abs=2e-4)
    assert keeps_limits(after)


def test_a_scaled_gen_has_the_curve_that_runpp_reads():
    net = overhead_lines(2, 0.1, (0.955, 1.05))
    pp.create_load(net, 1, 20.0, 6.0)
    add_gen_with_curve(net, 10.0, {0.0: 12.0, 10.0: 2.0}, scaling=0.5)
    listed = ppd.check_limits(net, nminus1_cases=FIRST_LINE, enforce_q_lims=True)
    after = copy.deepcopy(net)
    after.line["in_service"] = [False, True]
    runpp(after, enforce_q_lims=True)
    assert listed.value.tolist() == pytest.approx([after.res_bus.vm_pu[1]])
    assert ppd.runopp_discrete(net, nminus1_cases=FIRST_LINE, enforce_q_lims=True).objective == 0
    assert keeps_limits(replayed(net, "line 0", enforce_q_lims=True))


@pytest.mark.parametrize("scaling", [0.0, 0.5])
def test_a_scaled_gen_with_a_curve_is_rescaled_before_any_fault(scaling):
    net = overhead_lines(2, 0.1, (0.955, 1.05))
    pp.create_load(net, 1, 3.0, 1.0)
    add_gen_with_curve(net, 4.0, {0.0: 12.0, 10.0: 2.0}, scaling=scaling)
    ppd.runopp_discrete(net, nminus1_cases=FIRST_LINE, enforce_q_lims=True)
    after = replayed(net, enforce_q_lims=True)
    assert after.gen.loc[0, ["p_mw", "scaling"]].tolist() == pytest.approx([4.0 * scaling, 1.0])


def test_a_capacity_beside_a_scaled_gen_with_a_curve_is_that_of_runpp():
    net = overhead_lines(1, 0.1, (0.955, 1.05))
    pp.create_load(net, 1, 6.0, 1.0)
    add_gen_with_curve(net, 10.0, {0.0: 12.0, 10.0: 2.0}, scaling=0.5)
    result = ppd.run_hosting_capacity(net, [1], kind="load", enforce_q_lims=True)
    pp.create_load(net, 1, result.capacity.capacity_mw[1])
    runpp(net, enforce_q_lims=True)
    assert net.res_bus.vm_pu[1] == pytest.approx(0.955, abs=1e-4)


def test_an_action_on_a_scaled_sgen_equals_that_on_its_unscaled_twin():
    def after_action_mw(scaling):
        net = two_buses()
        net.line["max_loading_percent_temporary"] = 130.0
        pp.create_sgen(
            net, 1, 20.0 / scaling, scaling=scaling, controllable=True, max_p_mw=20.0, sn_mva=20.0
        )
        net.sgen["curative"] = True
        ppd.runopp_discrete(net, nminus1_cases=FIRST_LINE, enforce_q_lims=True)
        return replayed(net, "line 0", enforce_q_lims=True).res_sgen.p_mw[0]

    assert after_action_mw(0.5) == pytest.approx(after_action_mw(1.0), abs=1e-4)


def test_no_action_couples_two_gens_with_different_setpoints():
    net = overhead_lines(2, 0.1, (0.95, 1.08))
    net.line["max_i_ka"] = 0.2
    cable(net, 0, bus(net), 8.0)
    net.line["max_loading_percent_temporary"] = 200.0
    ppd.create_discrete_sgen(net, pp.create_sgen(net, 1, 10.0, sn_mva=10.0))
    pp.create_gens(net, [1, 2], 0.0, [1.012, 1.0], min_p_mw=0.0, max_p_mw=0.0, controllable=True)
    coupler = pp.create_switch(net, 1, 2, "b", closed=False)
    ppd.create_discrete_switch(net, coupler, curative=True, cost_per_step=100.0)
    solve(net, nminus1_cases=FIRST_LINE, allow_new_loops=True)
    assert keeps_limits(replayed(net, "line 0"))


@pytest.mark.filterwarnings("ignore:A promising topology was left out")
def test_no_action_couples_two_ext_grids_at_different_angles():
    net = two_buses()
    net.line["max_loading_percent_temporary"] = 200.0
    ppd.create_discrete_sgen(net, pp.create_sgen(net, 1, 20.0, sn_mva=20.0))
    far_end, other = bus(net), bus(net)
    pp.create_ext_grid(net, other, va_degree=0.3)
    cable(net, 1, far_end, 4.0)
    pp.create_switch(net, far_end, 0, "b", closed=False)
    group = [0, pp.create_switch(net, far_end, other, "b", closed=False)]
    ppd.create_discrete_switches(net, group, curative=True, cost_per_step=100.0, group="both")
    result = solve(net, nminus1_cases=FIRST_LINE, allow_new_loops=True)
    assert (result.objective, len(result.curative_actions)) == (8, 0)


def test_a_group_takes_all_circuits_of_its_rows():
    net = two_buses(1, parallel=2)
    cable(net, 0, 1, 4.0)
    pp.create_load(net, 1, 15.0)
    pp.create_group(net, ["line"], [[0]])
    cases = {"group": {"index": [0]}, "line": {"index": [0]}}
    assert ppd.check_limits(net, nminus1_cases=cases).outage.tolist() == ["group 0"]
    ppd.runopp_discrete(net, nminus1_cases=cases, on_infeasible="best_effort")
    assert replayed(net, "group 0").line.in_service.tolist() == [False, True]
    net.group["element_index"] = "[0]"
    with pytest.raises(ppd.InputError, match="group, row 0.*holds text"):
        ppd.check_limits(net, nminus1_cases=cases)


def test_a_dcline_with_one_dead_end_is_told():
    net = two_buses(1)
    cable(net, 0, bus(net))
    pp.create_dcline(net, 1, 2, 3.0, 0.0, 0.0, 1.0, 1.0)
    with pytest.warns(ppd.DiscreteOPFWarning, match="one end of a dcline after .* line 0, line 1"):
        ppd.check_limits(net, nminus1_cases="all")


@pytest.mark.parametrize("p_mw", [0.0, 4.0, -0.05])
def test_enforced_p_limits_clip_both_ends_of_a_dcline(p_mw):
    net = ppd.networks.four_bus_feeder()
    far, near = pp.create_buses(net, 2, 20.0)
    pp.create_ext_grid(net, far)
    pp.create_line(net, far, near, 5.0, CABLE)
    pp.create_dcline(net, 1, near, p_mw, 1.0, 0.2, 1.02, 1.0, max_p_mw=3.0, controllable=False)
    assert ppd.runopp_discrete(net, enforce_p_lims=True).objective > 0
    assert keeps_limits(replayed(net, enforce_p_lims=True))


def gen_that_saturates_after_an_outage():
    net = two_buses(length_km=30.0, band_pu=(0.95, 1.1))
    pp.create_load(net, 1, 7.0, 2.0)
    pp.create_gen(net, 1, 0.5, vm_pu=0.962, min_q_mvar=-2, max_q_mvar=2, controllable=False)
    return net


def stored_after_runpp(net):
    runpp(net)
    pp.set_user_pf_options(net, enforce_q_lims=True)


def stored_after_our_run(net):
    ppd.runopp_discrete(net)
    pp.set_user_pf_options(net, enforce_q_lims=True)


def passed_against_what_is_stored(net):
    pp.set_user_pf_options(net, enforce_q_lims=False)
    runpp(net, enforce_q_lims=True)


def passed_to_our_run(net):
    ppd.runopp_discrete(net, enforce_q_lims=True)


def passed_to_a_warm_runpp(net):
    ppd.runopp_discrete(net)
    runpp(net, init="results", enforce_q_lims=True)


@pytest.mark.parametrize(
    "ask",
    [
        stored_after_runpp,
        stored_after_our_run,
        passed_against_what_is_stored,
        passed_to_our_run,
        passed_to_a_warm_runpp,
    ],
)
def test_check_limits_keeps_the_power_flow_options_that_were_asked_for(ask):
    net = gen_that_saturates_after_an_outage()
    ask(net)
    assert ppd.check_limits(net, nminus1_cases=FIRST_LINE).limit.tolist() == ["min_vm_pu"]


def test_check_limits_keeps_a_default_that_was_passed_to_our_run():
    net = gen_that_saturates_after_an_outage()
    pp.set_user_pf_options(net, enforce_q_lims=True)
    ppd.runopp_discrete(net, enforce_q_lims=False)
    assert ppd.check_limits(net, nminus1_cases=FIRST_LINE).empty


def test_check_limits_passes_over_stored_start_voltages():
    net = gen_that_saturates_after_an_outage()
    ppd.runopp_discrete(net, enforce_q_lims=True)
    pp.set_user_pf_options(net, init_vm_pu=net.res_bus.vm_pu.to_numpy())
    assert ppd.check_limits(net, nminus1_cases=FIRST_LINE).limit.tolist() == ["min_vm_pu"]


def test_check_limits_applies_no_setpoints_after_a_warm_runpp():
    net = farm_behind_two_cables()
    solve(net, nminus1_cases="all")
    assert ppd.check_limits(net, nminus1_cases="all").empty
    runpp(net, init="results")
    assert len(ppd.check_limits(net, nminus1_cases="all")) == 2


def test_check_limits_reads_loads_as_the_last_runpp_did():
    net = two_buses(1, 20.0)
    pp.create_load(net, 1, 5.0, const_z_p_percent=100, controllable=True, min_p_mw=0, max_p_mw=5)
    runpp(net, voltage_depend_loads=False)
    assert ppd.check_limits(net).empty


def test_an_outage_of_parallel_circuits_takes_one():
    net = two_buses(1, parallel=2)
    ppd.create_discrete_sgen(net, pp.create_sgen(net, 1, 20.0, sn_mva=20.0))
    result = solve(net, nminus1_cases="all")
    assert result.objective == solve(farm_behind_two_cables(), nminus1_cases="all").objective == 8
    after = replayed(net, "line 0")
    assert after.line.loc[0, ["in_service", "parallel"]].tolist() == [True, 1]
    assert result.outages.value["line 0"] == pytest.approx(after.res_line.loading_percent[0])


def test_a_gen_that_saturates_after_an_outage_shows_the_undervoltage():
    net = two_buses(length_km=30.0, band_pu=(0.95, 1.1))
    pp.create_load(net, 1, 7.0, 2.0)
    pp.create_gen(net, 1, 0.5, vm_pu=0.965, min_q_mvar=-2, max_q_mvar=2)
    listed = ppd.check_limits(net, nminus1_cases=FIRST_LINE, enforce_q_lims=True)
    net.line["in_service"] = [False, True]
    runpp(net, enforce_q_lims=True)
    assert listed.limit.tolist() == ["min_vm_pu"]
    assert listed.value[0] == pytest.approx(net.res_bus.vm_pu[1], abs=1e-6)


def test_the_band_holds_at_a_saturated_gen_that_is_not_controllable():
    net = two_buses(1, 20.0, (0.95, 1.05))
    pp.create_gen(net, 1, 1.0, min_q_mvar=-0.5, max_q_mvar=0.5, controllable=False)
    ppd.create_discrete_load(net, pp.create_load(net, 1, 10.0, 3.0), steps_mw=(0, 1, 4))
    assert ppd.runopp_discrete(net, enforce_q_lims=True).objective == pytest.approx(6.0)
    after = replayed(net, enforce_q_lims=True)
    assert after.res_gen.q_mvar[0] == pytest.approx(0.5)
    assert keeps_limits(after)


def three_winding_station():
    net = empty_net()
    sides = [bus(net, vn_kv, min_vm_pu=0.9, max_vm_pu=1.1) for vn_kv in (110.0, 20.0, 10.0)]
    pp.create_ext_grid(net, 0)
    pp.create_transformer3w(net, *sides, "63/25/38 MVA 110/20/10 kV", max_loading_percent=100.0)
    pp.create_sgen(net, 1, 35.0, sn_mva=35.0)
    return net


def test_a_dead_winding_hides_no_overload_of_the_others():
    net = three_winding_station()
    net.bus["in_service"] = [True, True, False]
    ppd.create_discrete_sgen(net, 0)
    assert ppd.runopp_discrete(net).objective == pytest.approx(14.0)

    net = three_winding_station()
    net.trafo3w["max_loading_percent"], net.trafo3w["max_loading_percent_nminus1"] = 150.0, 100.0
    cases = {"bus": {"index": [2]}}
    outage = ppd.runopp_discrete(net, nminus1_cases=cases, on_infeasible="best_effort").outages
    assert outage.status.tolist() == ["insecure"]
    winding_mva = np.sqrt(3) * 20.0 * replayed(net, "bus 2").res_trafo3w.i_mv_ka[0]
    assert outage.value.iloc[0] == pytest.approx(100 * winding_mva / 25.0, abs=1e-3)


def with_trafo3w(net):
    mv, lv = pp.create_bus(net, 20), pp.create_bus(net, 10)
    pp.create_transformer3w(net, 0, mv, lv, "63/25/38 MVA 110/20/10 kV")
    ppd.create_discrete_trafo(net, 0)


def with_xward(net):
    pp.create_xward(net, 2, 0.1, 0.1, 0.1, 0.1, 1, 20, 1.02)
    limits = {"min_p_mw": 0, "max_p_mw": 1, "min_q_mvar": -1, "max_q_mvar": 1}
    pp.create_gen(net, 3, 1.0, 1.04, controllable=True, **limits)


@pytest.mark.filterwarnings("ignore::pp_discrete_opf.DiscreteOPFWarning")
@pytest.mark.parametrize("add_inner_node", [with_trafo3w, with_xward])
def test_a_step_with_an_inner_node_equals_the_single_call(add_inner_node):
    net = ppd.networks.four_bus_feeder()
    add_inner_node(net)
    series = ppd.run_timeseries_discrete(net, {("sgen", "p_mw"): pd.DataFrame({0: [7.5]})})
    assert series.summary.objective[0] == pytest.approx(solve(net).objective, abs=1e-4)


def many_safe_outages():
    net = two_buses(5)
    pp.create_load(net, 1, 4.0)
    pp.create_sgens(net, [1, 1], 1.0)
    return net, {"line": {"index": "all"}, "sgen": {"index": "all"}}


def test_runpp_confirms_a_sample_with_each_kind_or_all_on_request():
    net, cases = many_safe_outages()
    outages = solve(net, nminus1_cases=cases).outages
    sample = outages[outages.checked_by == "runpp"]
    assert set(sample.table) == {"line", "sgen"}
    assert len(sample) < len(outages)
    assert sample.margin.min() == pytest.approx(outages.margin.min())
    outages = solve(net, nminus1_cases=cases, confirm_outages="all").outages
    assert set(outages.checked_by) == {"runpp"}


def test_where_our_solver_errs_runpp_takes_over_and_says_so(monkeypatch):
    net, cases = many_safe_outages()
    net.line["max_loading_percent_nminus1"] = 4.0
    expected = ppd.check_limits(net, nminus1_cases=cases)
    assess = OutageCheck.assess

    def halved_loadings(check, *arguments):
        found = assess(check, *arguments)
        found.measured.values[:, check.columns.voltage_count :] /= 2
        return found

    monkeypatch.setattr(OutageCheck, "assess", halved_loadings)
    with pytest.warns(ppd.DiscreteOPFWarning, match="disagree.*all 7 outages"):
        listed = ppd.check_limits(net, nminus1_cases=cases)
    assert len(listed) == len(expected) > 0
    with (
        pytest.warns(ppd.DiscreteOPFWarning, match="disagree"),
        pytest.raises(ppd.InfeasibleError, match="max_loading_percent_nminus1"),
    ):
        ppd.runopp_discrete(net, nminus1_cases=cases)


def farm_under_control(q_model, **limits):
    net = overhead_lines(2, 0.22, (0.9, 1.1))
    pp.create_sgen(net, 1, 12.0, sn_mva=12.0, **limits)
    der.DERController(net, [0], q_model=q_model)
    return net


@pytest.mark.parametrize("method", ["deflation", "milp", "branch_and_bound"])
@pytest.mark.parametrize("max_q_mvar", [3.0, np.nan])
def test_a_controller_may_not_take_a_stepwise_sgen_past_its_q_limit(method, max_q_mvar):
    """At cos φ = 0.95, 12 MW take 3.9 Mvar and 7.2 MW take 2.4."""
    net = farm_under_control(der.QModelCosphiPQ(-0.95), min_q_mvar=-3.0, max_q_mvar=max_q_mvar)
    ppd.create_discrete_sgen(net, 0)
    result = ppd.runopp_discrete(net, method, run_control=True)
    assert (result.status, net.res_sgen.p_mw[0]) == ("solved", pytest.approx(7.2))
    assert ppd.check_limits(net).empty


def test_a_q_of_v_sgen_is_curtailed_just_to_its_q_limit():
    curve = der.QVCurve([0, 1.0, 1.05, 2], [0, 0, -0.4, -0.4])
    limits = {"controllable": True, "min_q_mvar": -0.8, "max_q_mvar": 0.8}
    net = farm_under_control(der.QModelQVCurve(curve), **limits)
    ppd.runopp_discrete(net, run_control=True)
    assert replayed(net, run_control=True).res_sgen.q_mvar[0] == pytest.approx(-0.8, abs=1e-3)
    # A load beside it lets the farm give just as much more.
    assert net.res_bus.lam_p[1] == pytest.approx(-1.0, abs=1e-3)


def test_equal_q_limits_leave_the_q_to_a_controller():
    limits = {"controllable": True, "min_q_mvar": 0.0, "max_q_mvar": 0.0}
    net = farm_under_control(der.QModelCosphiPQ(-0.95), **limits)
    assert ppd.runopp_discrete(net, run_control=True).objective == 0
    assert net.res_sgen.q_mvar[0] < -3
    assert ppd.check_limits(net).empty


def with_curve_but_no_characteristic(net, table, q_mvar):
    points = {"p_mw": [0.0, 20.0], "q_min_mvar": -q_mvar, "q_max_mvar": q_mvar}
    net["q_capability_curve_table"] = pd.DataFrame({"id_q_capability_curve": 0, **points})
    net[table]["id_q_capability_characteristic"] = 0
    net[table]["reactive_capability_curve"] = True
    return net


def test_a_curve_flag_without_any_curve_is_passed_over_as_in_runpp():
    net, flagged = (gen_that_saturates_after_an_outage() for _ in range(2))
    flagged.gen["reactive_capability_curve"] = True
    for each in (net, flagged):
        ppd.runopp_discrete(each, enforce_q_lims=True)
    assert flagged.res_gen.q_mvar.tolist() == net.res_gen.q_mvar.tolist()


def test_without_a_characteristic_a_gen_saturates_at_its_columns():
    net = with_curve_but_no_characteristic(gen_that_saturates_after_an_outage(), "gen", 50.0)
    rows = ppd.check_limits(net, nminus1_cases=FIRST_LINE, enforce_q_lims=True)
    net.line.loc[0, "in_service"] = False
    runpp(net, enforce_q_lims=True)
    assert rows.value.tolist() == pytest.approx([net.res_bus.vm_pu[1]])


def test_without_a_characteristic_the_curve_is_a_limit_all_the_same():
    net = overhead_lines(2, 0.22, (0.9, 1.1))
    pp.create_gen(net, 1, 0.0, min_q_mvar=-9, max_q_mvar=9, controllable=False)
    ppd.create_discrete_sgen(net, pp.create_sgen(net, 1, 12.0, sn_mva=12.0))
    ppd.runopp_discrete(with_curve_but_no_characteristic(net, "gen", 4.5), enforce_q_lims=True)
    assert net.res_sgen.p_mw[0] == pytest.approx(7.2)
    assert -4.5 < replayed(net, enforce_q_lims=True).res_gen.q_mvar[0] < -3


def test_without_a_characteristic_an_sgen_is_clipped_to_its_columns():
    net = overhead_lines(1, 0.22, (0.9, 1.03))
    pp.create_sgen(net, 1, 12.0, controllable=True, min_q_mvar=-1, max_q_mvar=1)
    ppd.runopp_discrete(with_curve_but_no_characteristic(net, "sgen", 5.0), enforce_q_lims=True)
    assert replayed(net, enforce_q_lims=True).res_sgen.q_mvar[0] == pytest.approx(-1.0)


@pytest.mark.parametrize(
    ("vm_pu", "q_mvar", "cases"), [(1.03, 3.0, None), (0.99, 1.0, None), (0.99, 1.0, {"line": [2]})]
)
def test_a_chosen_voltage_beside_a_gen_that_saturates(vm_pu, q_mvar, cases):
    """runpp keeps both at the limits that they pass at first."""
    net = overhead_lines(1, 0.22, (0.95, 1.03))
    far_end = bus(net, min_vm_pu=0.95, max_vm_pu=1.03)
    pp.create_lines_from_parameters(net, [1, 1], [far_end] * 2, 2.0, 0.22, 0.4, 0.0, 1.0)
    pp.create_gen(net, 1, 1.0, vm_pu, min_q_mvar=-0.5, max_q_mvar=0.5, controllable=False)
    limits = {"min_p_mw": 1.0, "max_p_mw": 1.0, "min_q_mvar": -q_mvar, "max_q_mvar": q_mvar}
    pp.create_gen(net, far_end, 1.0, 1.03, controllable=True, **limits)
    ppd.create_discrete_sgen(net, pp.create_sgen(net, far_end, 12.0, sn_mva=12.0))
    ppd.runopp_discrete(net, "milp", enforce_q_lims=True, nminus1_cases=cases)
    after = replayed(net, cases and "line 2", enforce_q_lims=True)
    assert keeps_limits(after)
    after.sgen.p_mw = min(p_mw for p_mw in (3.6, 7.2, 12.0) if p_mw > after.sgen.p_mw[0] + 0.1)
    for setpoint_pu in (0.96, 0.99, 1.01, 1.03):
        after.gen.loc[1, "vm_pu"] = setpoint_pu
        runpp(after, enforce_q_lims=True)
        assert not keeps_limits(after)


def test_a_search_that_gave_up_is_not_solved_without_its_outages(monkeypatch):
    def gives_up(*arguments):
        answer = run_ranked(*arguments)
        return Answer(answer.search, Failure("steps", answer.point))

    monkeypatch.setattr("pp_discrete_opf.studies.solve.run_ranked", gives_up)
    net = farm_behind_two_cables()
    net.sgen.p_mw = net.sgen.sn_mva = 30.0
    with pytest.raises(ppd.NumericalError):
        ppd.runopp_discrete(net, nminus1_cases="all")
