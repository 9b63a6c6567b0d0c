"""Ramps and hold times where profiles take a unit out or move its limits, against arithmetic."""

import pandapower as pp
import pandas as pd
import pytest
from schedule_oracles import add_gen, copper_plate, gen_mw, prices_of, replayed

import pp_discrete_opf as ppd

ROLLS = [{}, {"horizon": 2, "overlap": 0}]


def of(table, column, values):
    return {(table, column): pd.DataFrame({0: values}, dtype=float)}


def ramped_gen(is_discrete=False, **row):
    """From 1 to 6 MW at 2 MW an hour, and cheaper than the import."""
    net = copper_plate()
    add_gen(net, 1, 6, ramp_mw_per_min=2 / 60, **row)
    net.discrete_gen["in_service"] = is_discrete
    return net


@pytest.mark.parametrize(("is_discrete", "rolls"), [(False, ROLLS[1]), (True, ROLLS[0])])
def test_a_gen_ramps_to_and_from_the_steps_that_it_is_out(is_discrete, rolls):
    schedule = replayed(ramped_gen(is_discrete), of("gen", "in_service", [1, 1, 0, 1, 1]), **rolls)
    assert gen_mw(schedule) == pytest.approx([4, 2, 0, 2, 4], abs=1e-4)


def test_an_sgen_ramps_up_when_it_returns():
    net = copper_plate()
    pp.create_sgen(net, 1, 5.0, controllable=True, max_ramp_mw_per_min=2 / 60)
    schedule = replayed(net, of("sgen", "in_service", [0, 1, 1, 1]), objective="curtailment")
    assert schedule.setpoints["sgen", "p_mw"][0][1:].tolist() == pytest.approx([2, 4, 5], abs=1e-4)


@pytest.mark.parametrize("rolls", ROLLS)
def test_a_gen_that_is_unavailable_stays_off_for_its_hold_time(rolls):
    net = copper_plate()
    add_gen(net, 2, 6, is_on=False, cost_per_start=5.0, min_hold_minutes=120)
    profiles = prices_of([10, 200, 90, 90, 90]) | of("gen", "in_service", [1, 1, 0, 1, 1])
    schedule = replayed(net, profiles, **rolls)
    assert gen_mw(schedule) == pytest.approx([2, 6, 0, 0, 6], abs=1e-4)
    assert schedule.operations.cost.item() == 10


@pytest.mark.parametrize(
    ("column", "limits_mw", "price", "wanted_mw"),
    [("max_p_mw", [6, 6, 1, 1], 50, [5, 3, 1, 1]), ("min_p_mw", [1, 1, 6, 6], 10, [2, 4, 6, 6])],
)
def test_a_window_prepares_for_a_limit_beyond_its_edge(column, limits_mw, price, wanted_mw):
    profiles = prices_of([price] * 4) | of("gen", column, limits_mw)
    schedule = replayed(ramped_gen(), profiles, **ROLLS[1])
    assert gen_mw(schedule) == pytest.approx(wanted_mw, abs=1e-4)


def test_a_gens_own_limits_come_before_its_ramp():
    profiles = of("gen", "min_p_mw", [6, 1, 1]) | of("gen", "max_p_mw", [6, 1, 6])
    with pytest.warns(ppd.DiscreteOPFWarning, match="min' of gen 0 is not kept at time step 1"):
        schedule = replayed(ramped_gen(), profiles)
    assert gen_mw(schedule) == pytest.approx([6, 1, 3], abs=1e-4)


@pytest.mark.parametrize(
    ("minima_mw", "rolls", "wanted_mw"),
    [([5, 5, 1], {"horizon": 2, "overlap": 1}, [6, 5, 0]), ([1, 1, 5], {}, [4, 2, 0])],
)
def test_a_gen_stops_from_the_minimum_of_its_last_step(minima_mw, rolls, wanted_mw):
    profiles = prices_of([90, 90, -500]) | of("gen", "min_p_mw", minima_mw)
    assert gen_mw(replayed(ramped_gen(True), profiles, **rolls)) == pytest.approx(
        wanted_mw, abs=1e-4
    )


def test_a_gen_that_must_run_returns_at_the_step_that_it_held():
    net = copper_plate()
    add_gen(net, 2, 6, steps_mw=[2, 4, 6], min_hold_minutes=180)
    schedule = replayed(net, prices_of([90, 90, 10]) | of("gen", "in_service", [1, 0, 1]))
    assert gen_mw(schedule) == [6, 0, 6]
    assert schedule.positions["gen", "cap_mw", 0].tolist() == [6, 6, 6]
