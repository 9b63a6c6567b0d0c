"""What a scheduled storage loses, costs and may do, against arithmetic and `runpp`."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from helpers import cable, keeps_limits, line_net, raises_input_error, runpp
from schedule_oracles import add_storage, copper_plate, nets_of, prices_of, replayed

import pp_discrete_opf as ppd

HOURLY = {"step_minutes": 60, "method": "milp"}


def of_storage(column, values):
    return {("storage", column): pd.DataFrame({0: values}, dtype=float)}


@pytest.mark.parametrize(("bus", "sharing"), [(2, "least"), (1, "least"), (2, "equal")])
def test_a_storage_rests_in_a_steady_congestion(bus, sharing):
    net = add_storage(line_net(), bus, efficiency=0.9)
    pp.create_sgen(net, 2, 15.0, controllable=True)
    schedule = replayed(net, {("sgen", "p_mw"): pd.DataFrame({0: [15.0] * 4})}, sharing=sharing)
    assert not schedule.storage_mw.any().any()
    assert schedule.curtailed_mwh == pytest.approx(schedule.objective)


@pytest.mark.parametrize(("price", "discharged_mwh"), [(69.0, 2.0), (71.0, 0.0)])
def test_a_cycle_must_earn_its_cost(price, discharged_mwh):
    net = add_storage(copper_plate(), 1, soc_percent=0.0, cycle_cost_per_mwh=price)
    schedule = replayed(net, prices_of([20, 90]))
    assert schedule.storage_mw[0].tolist() == pytest.approx([discharged_mwh, -discharged_mwh])
    assert schedule.objective == pytest.approx(880 + discharged_mwh * (price - 70), abs=0.5)


@pytest.mark.parametrize(
    ("columns", "returned_mw"),
    [
        ({"efficiency_percent": 0.95}, 1.805),
        ({"efficiency_percent": 95.0}, 1.805),
        ({"efficiency_percent": 0.95, "charge_efficiency": 1.0}, 1.9),
        ({"self_discharge_percent_per_day": 24.0}, 2 * 0.76 ** (1 / 24)),
        ({"self-discharge_percent_per_day": 0.13}, 2 * 0.9987 ** (1 / 24)),
    ],
)
def test_the_columns_of_simbench_are_read(columns, returned_mw):
    net = add_storage(copper_plate(), 1, soc_percent=0.0, **columns)
    schedule = ppd.run_schedule_discrete(net, prices_of([20, 90]), **HOURLY)
    assert schedule.storage_mw[0].tolist() == pytest.approx([2, -returned_mw])


@pytest.mark.parametrize("rolls", [{}, {"horizon": 2, "overlap": 0}])
def test_a_car_is_full_in_time(rolls):
    net = add_storage(copper_plate(), 1, 1.0, 3.0, soc_percent=0.0, min_p_mw=0.0)
    profiles = prices_of([30, 90, 20, 40, 5]) | of_storage("min_e_mwh", [0, 0, 0, 3, 0])
    schedule = replayed(net, profiles, **rolls)
    assert schedule.storage_mw[0].tolist() == pytest.approx([1, 0, 1, 1, 0])


def test_energy_limits_out_of_reach_are_named():
    net, prices = add_storage(copper_plate(), 1, 1.0), prices_of([10, 90, 10])
    stored_mwh = replayed(net, prices | of_storage("max_e_mwh", [2.5, 1.5, 4])).stored_mwh[0]
    assert stored_mwh.tolist() == pytest.approx([2.5, 1.5, 2])
    with raises_input_error("'min_e_mwh'", "storage 0", "time step 0", "allow more power"):
        replayed(net, prices | of_storage("min_e_mwh", [4, 0, 0]))
    net.ext_grid["max_p_mw"] = 8.5
    with pytest.warns(ppd.DiscreteOPFWarning, match="storage 0 holds 2.99.* after time step 1"):
        replayed(net, prices | of_storage("min_e_mwh", [0, 4, 0]), on_infeasible="best_effort")


@pytest.mark.parametrize(("scaling", "most_mva"), [(1.0, 1.5), (0.5, 0.75), (0.0, 0.0)])
def test_a_storage_stays_within_its_rating_and_scaling(scaling, most_mva):
    free_q = {"min_q_mvar": np.nan, "max_q_mvar": np.nan}
    net = add_storage(line_net(), sn_mva=1.5, scaling=scaling, **free_q)
    pp.create_load(net, 2, 1.0, 5.0)
    pp.create_poly_cost(net, 0, "ext_grid", 50.0)
    profiles, apparent_mva = prices_of([60, -30, 90]), []
    for _, trial in nets_of(net, profiles, replayed(net, profiles)):
        runpp(trial)
        apparent_mva.append(np.hypot(*trial.res_storage.loc[0, ["p_mw", "q_mvar"]]))
    assert 0.99 * most_mva <= max(apparent_mva) <= most_mva + 1e-3


def double_line(soc_percent):
    net = line_net(2)
    cable(net, 0, 1)
    net.line["max_loading_percent_temporary"] = 150.0
    pp.create_load(net, 1, 15.0)
    return add_storage(net, 1, 4.0, 8.0, soc_percent=soc_percent, curative=True)


@pytest.mark.parametrize("minutes", [15, 60])
def test_a_curative_action_has_its_energy(minutes):
    net, demand = double_line(0.0), {("load", "p_mw"): pd.DataFrame({0: [8.0, 8, 15, 8]})}
    options = {"curative_minutes": 60} if minutes == 60 else {}
    schedule = replayed(net, demand, nminus1_cases="all", **options)
    assert schedule.n_left_out == 0
    net.storage.p_mw, net.line.in_service = (
        -schedule.stored_mwh[0][1:3].min() * 60 / minutes,
        [True, False],
    )
    runpp(net)
    assert keeps_limits(net)
    assert net.res_line.loading_percent.max() > 99


def test_a_single_call_counts_on_a_curative_storage_only_if_it_is_charged():
    assert ppd.runopp_discrete(double_line(20.0), nminus1_cases="all").objective < 1e-6
    with pytest.raises(ppd.InfeasibleError):
        ppd.runopp_discrete(double_line(0.0), nminus1_cases="all")


def test_an_energy_limit_comes_before_the_charge_at_the_end():
    net = copper_plate()
    net.load["p_mw"], net.ext_grid["min_p_mw"] = 0.1, 0.0
    add_storage(net, 1)
    profiles = prices_of([50] * 4) | {("storage", "min_e_mwh"): pd.DataFrame({0: [0, 0, 4.0, 0]})}
    with pytest.warns(ppd.DiscreteOPFWarning, match="storage 0"):
        schedule = ppd.run_schedule_discrete(net, profiles, step_minutes=60)
    assert schedule.stored_mwh[0][2] == pytest.approx(4.0, abs=1e-3)


def test_a_cheap_first_step_leaves_no_more_steps_infeasible():
    def infeasible_count(first_eur_per_mwh):
        net = copper_plate()
        net.ext_grid[["min_p_mw", "max_p_mw"]] = 0.0, 9.0
        add_storage(net, 1)
        demand = {("load", "p_mw"): pd.DataFrame({0: [5.0, 10.9, 10.9, 10.9, 5.0, 5.0]})}
        profiles = prices_of([first_eur_per_mwh, 50, 50, 50, 200, 20]) | demand
        return ppd.run_schedule_discrete(net, profiles, step_minutes=60).n_left_out

    assert infeasible_count(0.01) == infeasible_count(10.0) == 1


def test_a_storage_does_not_empty_itself_to_avoid_self_discharge():
    net = copper_plate()
    pp.create_sgen(net, 1, 1.0, controllable=True)
    add_storage(net, 1)
    net.storage["self_discharge_percent_per_day"] = 0.13
    profiles = {("load", "p_mw"): pd.DataFrame({0: [3.0] * 6})}
    schedule = ppd.run_schedule_discrete(net, profiles, step_minutes=60, objective="curtailment")
    assert schedule.storage_mw[0].abs().max() < 0.01


def test_a_missed_energy_limit_does_not_sell_the_final_charge():
    """The import is far dearer than the typical price, and too small to fill the storage."""
    net = add_storage(copper_plate(), 1)
    net.ext_grid["max_p_mw"], net.poly_cost["cp1_eur_per_mw"] = 8.5, 500.0
    sgen = pp.create_sgen(net, 1, 0.1, controllable=True, min_p_mw=0.0, max_p_mw=0.1)
    pp.create_poly_cost(net, sgen, "sgen", 2.0)
    with pytest.warns(ppd.DiscreteOPFWarning, match="storage 0 holds 2.59.* after time step 0"):
        schedule = replayed(net, of_storage("min_e_mwh", [4, 0, 0]))
    assert schedule.stored_mwh[0].iloc[-1] == pytest.approx(2.0, abs=1e-5)


def test_a_limit_above_the_capacity_and_a_negative_rating_are_named():
    net, prices = add_storage(copper_plate(), 1, 4.0), prices_of([10, 90])
    with pytest.warns(ppd.DiscreteOPFWarning, match="storage 0: it may fill to 5 MWh"):
        schedule = ppd.run_schedule_discrete(
            net, prices | of_storage("max_e_mwh", [5, 5]), **HOURLY
        )
    assert schedule.stored_mwh[0].tolist() == pytest.approx([5, 2])
    net.storage["sn_mva"] = -1.0
    with raises_input_error("net.storage, row 0", "'sn_mva'", "negative"):
        ppd.run_schedule_discrete(net, prices)


def test_a_cheap_first_step_counts_by_quadratic_prices_too():
    net = copper_plate()
    net.ext_grid[["min_p_mw", "max_p_mw"]], net.poly_cost["cp1_eur_per_mw"] = (0.0, 9.0), 0.0
    add_storage(net, 1)
    profiles = {
        ("load", "p_mw"): pd.DataFrame({0: [5.0, 10.9, 10.9, 10.9, 5.0, 5.0]}),
        ("poly_cost", "cp2_eur_per_mw2"): pd.DataFrame({0: [0.001, 5, 5, 5, 20, 2]}),
    }
    assert ppd.run_schedule_discrete(net, profiles, step_minutes=60).n_left_out == 1
