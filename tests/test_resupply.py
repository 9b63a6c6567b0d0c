"""Re-supply against enumeration by `runpp`, and every plan replayed with pandapower alone."""

import copy
import itertools

import matplotlib.pyplot as plt
import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from helpers import DATA, bus, cable, empty_net, keeps_limits, runpp, solve
from pandapower.topology import create_nxgraph, unsupplied_buses

import pp_discrete_opf as ppd
from pp_discrete_opf import plotting
from pp_discrete_opf.security.assessment import ConfirmedAction


def grid(closed, opened, loads_mw, lengths_km=2.0, both_ends=False):
    """Cables between 20 kV buses, fed at bus 0. Each has a switch at its far end."""
    net = empty_net()
    for _ in range(len(loads_mw) + 1):
        bus(net)
    pp.create_ext_grid(net, 0)
    pp.create_loads(net, net.bus.index[1:], loads_mw, 0.2 * np.array(loads_mw))
    pairs = [*closed, *opened]
    for (start, end), length_km in zip(pairs, np.resize(lengths_km, len(pairs)), strict=True):
        line = cable(net, start, end, length_km)
        pp.create_switch(net, end, line, "l", closed=(start, end) in closed)
        if both_ends:
            pp.create_switch(net, start, line, "l")
    return net


def ring(loads_mw=(3.0, 3.0, 3.0, 3.0), **options):
    """Two feeders of two buses each, with an open point between their ends."""
    return grid([(0, 1), (1, 2), (0, 3), (3, 4)], [(2, 4)], loads_mw, **options)


def three_feeders(seed):
    """Heavily loaded, so that a dead feeder has to be split, or room be made for it."""
    random = np.random.default_rng(seed)
    closed = [(0, 1), (1, 2), (int(random.integers(1, 3)), 3), (0, 4), (4, 5), (0, 6), (6, 7)]
    opened = [(3, 5), [(2, 7), (5, 7), (1, 7)][seed % 3]]
    net = grid(closed, opened, random.uniform(0.8, 4.0, 7).round(2), random.uniform(0.5, 4.5, 9))
    if seed % 2:
        net.load["supply_priority"] = random.integers(0, 2, 7)
        pp.create_sgen(net, 3, 1.5)
    net.bus["min_vm_pu"], net.bus["min_vm_nminus1_pu"] = 0.9, 0.95
    return net


def after_fault(net, line, operated=()):
    net = copy.copy(net)
    net.line, net.switch = net.line.copy(), net.switch.copy()
    net.line.loc[line, "in_service"] = False
    net.switch.loc[list(operated), "closed"] ^= True
    return net


def is_radial(net):
    graph = create_nxgraph(net)
    graph.remove_nodes_from(unsupplied_buses(net))
    return graph.number_of_edges() < graph.number_of_nodes()


def keeps_nminus1_limits(net):
    net = copy.deepcopy(net)
    net.bus["min_vm_pu"] = net.bus.get("min_vm_nminus1_pu", net.bus.min_vm_pu)
    try:
        runpp(net)
    except pp.LoadflowNotConverged:
        return False
    return keeps_limits(net)


def unserved_by_priority(net):
    lost_mw = net.load.p_mw * net.load.bus.isin(unsupplied_buses(net))
    priorities = net.load.get("supply_priority", 0 * net.load.bus)
    return tuple(lost_mw.groupby(priorities).sum().round(6)[::-1])


def enumerated(net, line, most):
    """The least unserved load and then the fewest operations that `runpp` finds within limits."""
    spared = set(net.bus.index) - unsupplied_buses(after_fault(net, line))
    free, options = net.switch.index[net.switch.element != line], []
    for count in range(min(most, len(free)) + 1):
        for operated in itertools.combinations(free, count):
            changed = after_fault(net, line, operated)
            if not spared & unsupplied_buses(changed) and is_radial(changed):
                options.append((unserved_by_priority(changed), count, operated))
    return next(
        (unserved_mw, count)
        for unserved_mw, count, operated in sorted(options)
        if not count or keeps_nminus1_limits(after_fault(net, line, operated))
    )


def replayed(net, outage):
    after = copy.deepcopy(net)
    ppd.apply_setpoints(after, outage=outage)
    return after


def resupply(net, lines=(0,), **options):
    return solve(net, nminus1_cases={"line": {"index": list(lines)}}, resupply=True, **options)


def assert_matches_enumeration(net, lines, most):
    outages = resupply(net, lines, max_switchings=most).outages
    for line in lines:
        row, after = outages.loc[f"line {line}"], replayed(net, f"line {line}")
        expected = enumerated(net, line, 99 if most is None else most)
        assert (unserved_by_priority(after), row.operations) == expected
        assert row.unserved_mw == pytest.approx(sum(expected[0]))
        assert keeps_nminus1_limits(after)
        assert (after.switch.closed != net.switch.closed).sum() == row.operations


@pytest.mark.parametrize(("seed", "most"), [(4, None), (7, 2), (9, 3)])
def test_unserved_load_and_operations_match_enumeration(seed, most):
    assert_matches_enumeration(three_feeders(seed), [0], most)


def test_switches_at_both_ends_match_enumeration():
    assert_matches_enumeration(ring((3.0, 3.0, 4.0, 4.0), both_ends=True), [0], 2)


def test_a_ring_is_restored_by_its_open_point():
    net = ring()
    result = resupply(net, range(5))
    assert result.outages.status.tolist() == ["curative"] * 4 + ["secure"]
    assert result.outages.lost_load_mw.tolist() == [6.0, 3.0, 6.0, 3.0, 0.0]
    assert result.outages.operations.tolist() == [1, 1, 1, 1, 0]
    assert set(result.outages.checked_by[:4]) == {"runpp"}
    assert result.switchings is None
    assert str(result).startswith("4 of 4 outages that cut off load are fully restored")


def test_a_remainder_names_the_limit_in_the_way_or_that_there_is_no_path():
    net = ring((3.0, 3.0, 4.0, 4.0))
    spur = cable(net, 1, bus(net))
    pp.create_load(net, 5, 0.5)
    outages = resupply(net, [0, spur]).outages
    assert outages.status.tolist() == ["unserved"] * 2
    assert outages.unserved_mw.tolist() == [3.5, 0.5]
    assert outages.limit.tolist() == ["max_loading_percent", "no_path"]
    blocked = after_fault(net, 0, [4])
    runpp(blocked)
    assert outages.value.iloc[0] == pytest.approx(blocked.res_line.loading_percent[2], abs=1e-3)
    assert resupply(net, max_switchings=0).outages.limit.tolist() == ["max_switchings"]


def with_two_branches_behind_the_tie():
    """The tie can take one of the loads at buses 1 and 3."""
    return grid([(0, 1), (1, 2), (2, 3), (0, 4)], [(4, 2)], [4.0, 0.0, 3.0, 7.0], 1.0)


@pytest.mark.parametrize(("priorities", "unserved_mw"), [([0, 0, 0, 0], 3.0), ([0, 0, 1, 0], 4.0)])
def test_supply_priority_comes_before_megawatts(priorities, unserved_mw):
    net = with_two_branches_behind_the_tie()
    net.load["supply_priority"] = priorities
    assert resupply(net).outages.unserved_mw.tolist() == [unserved_mw]


def test_load_is_passed_on_before_the_dead_part_is_picked_up():
    net = grid([(0, 1), (0, 2), (2, 3), (0, 4)], [(2, 1), (4, 3)], [6.0, 4.0, 5.0, 2.0], 1.0)
    actions = resupply(net).curative_actions
    assert actions[["element", "value"]].to_numpy().tolist() == [[5, 1], [2, 0], [4, 1]]
    for count in range(1, 4):
        step = after_fault(net, 0, actions.element[:count])
        assert keeps_nminus1_limits(step)
        assert unsupplied_buses(step) <= {1}


def test_a_dead_part_is_split_before_it_is_picked_up():
    net = grid([(0, 1), (1, 2), (0, 3), (0, 4)], [(3, 1), (4, 2)], [4.0, 4.0, 6.0, 6.0], 1.0)
    assert resupply(net).curative_actions.value.tolist() == [0, 1, 1]


def assert_each_step_keeps_the_limits(net, actions):
    for count in range(1, len(actions) + 1):
        assert keeps_nminus1_limits(after_fault(net, 0, actions.element[:count]))


def test_two_substations_far_apart_in_angle_are_never_run_in_parallel():
    net = grid([(0, 1), (0, 2), (2, 3), (5, 4)], [(2, 1), (4, 3)], [6.0, 4.0, 5.0, 2.0, 0.0], 1.0)
    pp.create_ext_grid(net, 5, va_degree=-5.0)
    actions = resupply(net).curative_actions
    assert actions.value.tolist() == [0, 1, 1]
    assert_each_step_keeps_the_limits(net, actions)


def test_a_plan_without_a_safe_order_is_told():
    net = grid([(0, 1), (0, 2)], [(2, 1)], [10.0, 0.0], 1.0)
    net.line.loc[1, "max_i_ka"] = 0.1
    limits = {"min_p_mw": 0, "max_p_mw": 10, "min_q_mvar": 0, "max_q_mvar": 0}
    pp.create_sgen(net, 2, 0.0, controllable=True, curative=True, **limits)
    pp.create_poly_cost(net, 0, "sgen", 50.0)
    with pytest.warns(ppd.DiscreteOPFWarning, match="no order was found"):
        assert resupply(net).outages.unserved_mw.tolist() == [0.0]


def test_no_warning_tells_of_the_order_of_a_plan_that_runpp_refuses(monkeypatch):
    net = grid([(0, 1), (0, 2)], [(2, 1)], [10.0, 0.0], 1.0)
    net.line.loc[1, "max_i_ka"] = 0.1
    limits = {"min_p_mw": 0, "max_p_mw": 10, "min_q_mvar": 0, "max_q_mvar": 0}
    pp.create_sgen(net, 2, 0.0, controllable=True, curative=True, **limits)
    pp.create_poly_cost(net, 0, "sgen", 50.0)
    monkeypatch.setattr(
        "pp_discrete_opf.security.confirmation.OutageConfirmation.confirmed",
        lambda self, *_: ConfirmedAction([], self.check.columns.blank(), 0),
    )
    assert resupply(net).outages.unserved_mw.tolist() == [10.0]


@pytest.mark.filterwarnings("ignore:Bus 2. no connection")
def test_a_dead_bus_is_a_way_through_as_long_as_its_units_take_nothing():
    net = grid([(0, 1)], [(0, 2), (2, 1)], [3.0, 0.0])
    net.load.q_mvar = 0.0
    assert resupply(net).outages[["unserved_mw", "operations"]].to_numpy().tolist() == [[0, 2]]
    assert keeps_nminus1_limits(replayed(net, "line 0"))
    profiles = {"load.p_mw": pd.DataFrame({1: [0.0, 1.0, 0.0]})}
    series = ppd.run_timeseries_discrete(net, profiles, nminus1_cases="all", resupply=True)
    assert series.summary.unserved_mw.tolist() == [0, 3, 0]


def test_a_bay_of_five_open_switches_in_series_is_closed():
    net = grid([(0, 1), (0, 2)], [], [1.0, 1.0])
    buses = [2, *(bus(net) for _ in range(4)), 1]
    pp.create_switches(net, buses[:-1], buses[1:], "b", closed=False)
    assert resupply(net).outages[["unserved_mw", "operations"]].to_numpy().tolist() == [[0, 5]]


def test_a_changeover_group_makes_room():
    net = grid([(0, 1), (0, 2), (2, 3), (0, 4)], [(2, 1), (4, 3)], [6.0, 4.0, 5.0, 2.0], 1.0)
    ppd.create_discrete_switches(net, [2, 5, 4], group=["a", "a", None], curative=True)
    assert resupply(net).outages[["unserved_mw", "operations"]].to_numpy().tolist() == [[0, 2]]


def test_a_double_line_in_the_dead_part_is_opened_to_supply_the_rest():
    net = grid([(0, 1), (1, 2), (1, 2), (0, 3)], [(3, 1)], [3.0, 4.0, 1.0], 1.0)
    net.line.loc[4, "max_i_ka"] = 0.15
    assert resupply(net).outages[["unserved_mw", "operations"]].to_numpy().tolist() == [[4, 3]]


def test_a_lost_substation_is_supplied_in_part_from_the_other():
    net = grid([(0, 1), (1, 2), (4, 3)], [(3, 2)], [6.0, 4.0, 4.0, 0.0], 1.0)
    pp.create_ext_grid(net, 4)
    outages = solve(net, nminus1_cases={"ext_grid": {"index": [0]}}, resupply=True).outages
    assert outages[["unserved_mw", "operations"]].to_numpy().tolist() == [[6, 2]]


def test_an_sgen_feeds_in_again_and_so_makes_room():
    net = ring((3.0, 3.0, 4.0, 4.0))
    pp.create_sgen(net, 1, 3.0)
    assert resupply(net).outages.unserved_mw.tolist() == [0.0]


def test_only_curative_rows_are_operated():
    net = ring((3.0, 3.0, 4.0, 4.0))
    ppd.create_discrete_switch(net, 4, curative=True)
    ppd.create_discrete_switch(net, 1)
    assert resupply(net).outages.unserved_mw.tolist() == [6.0]
    net.discrete_switch["curative"] = True
    assert resupply(net).outages.unserved_mw.tolist() == [3.0]


@pytest.mark.parametrize("group", [None, "tie"])
def test_a_tie_that_is_open_at_both_ends_takes_two_operations_or_one_group(group):
    net = ring()
    pp.create_switch(net, 2, 4, "l", closed=False)
    ppd.create_discrete_switches(net, [4, 5], curative=True, group=group)
    assert resupply(net).outages.operations.tolist() == [1 if group else 2]
    assert not unsupplied_buses(replayed(net, "line 0"))


def test_a_curative_load_is_dimmed_only_as_far_as_supply_needs_it():
    net = ring((3.0, 3.0, 4.0, 4.0), lengths_km=1.0)
    ppd.create_discrete_load(net, 2, steps_mw=(0, 1, 3), curative=True)
    result = resupply(net, [0, 1])
    assert result.objective == 0
    assert result.outages.unserved_mw.tolist() == [0.0, 0.0]
    actions = result.curative_actions.query("column != 'q_mvar'")
    assert actions[["outage", "table", "value"]].to_numpy().tolist() == [
        ["line 0", "load", 1.0],
        ["line 0", "switch", 1.0],
        ["line 1", "switch", 1.0],
    ]
    assert keeps_nminus1_limits(replayed(net, "line 0"))


def test_a_curative_tap_lifts_the_voltage_for_the_longer_feeder():
    net = ring((2.0, 2.0, 2.0, 2.0), lengths_km=7.0)
    net.ext_grid["bus"] = bus(net, 110.0)
    pp.create_transformer(net, 5, 0, "40 MVA 110/20 kV", max_loading_percent=100.0)
    assert resupply(net).outages.unserved_mw.iloc[0] > 0
    ppd.create_discrete_trafo(net, 0, curative=True)
    assert resupply(net).outages.unserved_mw.tolist() == [0.0]
    after = replayed(net, "line 0")
    assert keeps_nminus1_limits(after)
    after.trafo["tap_pos"] += 1
    assert not keeps_nminus1_limits(after)


def test_a_failed_busbar_or_load_stays_off():
    net = ring()
    cases = {"bus": {"index": [1]}, "load": {"index": [3]}}
    outages = solve(net, nminus1_cases=cases, resupply=True).outages
    assert outages[["lost_load_mw", "unserved_mw"]].to_numpy().tolist() == [[6.0, 3.0], [3.0, 3.0]]
    assert set(outages.limit) == {"no_path"}
    assert keeps_nminus1_limits(replayed(net, "bus 1"))


def test_the_moment_before_the_plan_must_keep_its_limits_too():
    net = ring()
    pp.create_sgen(net, 1, 14.0)  # without the load behind line 1 it overloads line 0
    net.load.loc[0, "p_mw"] = 0.5
    result = ppd.runopp_discrete(
        net, nminus1_cases={"line": {"index": [1]}}, resupply=True, on_infeasible="best_effort"
    )
    assert result.outages.status.tolist() == ["insecure"]


def test_each_time_step_reports_its_worst_remainder():
    net = ring()
    profiles = {("load", "p_mw"): pd.DataFrame({2: [3.0, 5.0]})}
    options = {"nminus1_cases": {"line": {"index": [1, 0]}}, "resupply": True}
    series = ppd.run_timeseries_discrete(net, profiles, **options)
    assert series.summary.status.tolist() == ["solved"] * 2
    assert series.summary.unserved_mw.tolist() == [0.0, 3.0]
    assert series.summary.unserved_outage.tolist() == ["", "line 0"]
    assert series.curative_actions.loc[1].outage.tolist() == ["line 1", "line 0", "line 0"]
    assert "fully restored in 1 steps" in str(series)


def test_doubtful_calls_are_told():
    with pytest.raises(ppd.InputError, match="resupply.*nminus1_cases"):
        ppd.runopp_discrete(ring(), resupply=True)
    net = ring()
    net.load["supply_priority"] = ["hospital", 0, 0, 0]
    with pytest.raises(ppd.InputError, match="load, row 0.*supply_priority"):
        resupply(net)
    net = ring()
    ppd.create_discrete_switch(net, 4)
    with pytest.warns(ppd.DiscreteOPFWarning, match="no switch to operate"):
        resupply(net)
    net.discrete_switch["curative"], net.line["max_loading_percent_temporary"] = True, 120.0
    with pytest.warns(ppd.DiscreteOPFWarning, match="Pass resupply=True"):
        solve(net, nminus1_cases="all")


def test_the_map_shows_what_stays_unserved_or_one_plan():
    net = ring((3.0, 3.0, 4.0, 4.0))
    outages = resupply(net, range(5)).outages
    coloured = [drawn.get_array() for drawn in plotting.plot_grid(net).collections]
    assert outages.unserved_mw.tolist() in [mw.tolist() for mw in coloured if mw is not None]
    labels = [
        text.get_text() for text in plotting.plot_grid(net, outage="line 0").get_legend().texts
    ]
    assert {"line 0 fails", "opened: 1", "closed: 1", "without supply"} <= set(labels)
    plt.close("all")


def test_mv_oberrhein_is_nowhere_worse_than_with_one_closing():
    net = pn.mv_oberrhein("load")
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.95, 1.1
    net.line["max_loading_percent"] = net.trafo["max_loading_percent"] = 100.0
    known = pd.read_csv(DATA / "resupply_cases.csv", index_col="line").iloc[::12]
    outages = resupply(net, known.index, max_switchings=3).outages
    np.testing.assert_allclose(outages.lost_load_mw, known.lost_load_mw, atol=1e-3)
    assert (outages.unserved_mw.to_numpy() <= known.after_one_closing_mw + 1e-3).all()
    assert outages.unserved_mw.sum() < known.after_one_closing_mw.sum() / 2
    for outage in outages.index[outages.operations > 1]:
        assert keeps_nminus1_limits(replayed(net, outage))
