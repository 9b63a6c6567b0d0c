"""Switching, against `runpp`, enumeration and published optima."""

import copy

import matplotlib.pyplot as plt
import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from helpers import DATA, bus, cable, empty_net, keeps_limits, raises_input_error, runpp, solve
from pandapower.control.controller.DERController import DERController, QModelConstQ
from pandapower.toolbox import reindex_elements
from switching_helpers import (
    after_outage,
    double_busbar,
    farm,
    holds,
    least_curtailment,
    least_losses,
    operations_of,
    random_grid,
    toggle,
    topologies,
    traits,
    triangle,
    two_substations,
)

import pp_discrete_opf as ppd
from pp_discrete_opf import plotting
from pp_discrete_opf.clock import Clock, OutOfTimeError
from pp_discrete_opf.options import Options
from pp_discrete_opf.powerflow.stacks import solve_flows
from pp_discrete_opf.scenario.cases import Cases
from pp_discrete_opf.scenario.scenario import Scenario
from pp_discrete_opf.security.states import INTACT, StagedCases
from pp_discrete_opf.studies.snapshot import Study
from pp_discrete_opf.studies.switching import exploration
from pp_discrete_opf.studies.switching.estimates import estimate
from pp_discrete_opf.studies.switching.exchanges import open_points
from pp_discrete_opf.studies.switching.least_losses import proposals
from pp_discrete_opf.studies.switching.relaxations import Relaxed
from pp_discrete_opf.topology import moves
from pp_discrete_opf.topology.rules import Rules


@pytest.fixture(params=["enumerated", "searched"])
def either_search(request, monkeypatch):
    """Small nets are enumerated, so the search for large ones is forced on them too."""
    if request.param == "searched":
        monkeypatch.setattr(moves, "_MOST_ENUMERATED", 1)
        monkeypatch.setattr(moves, "_MOST_PAIRS", 0)


def with_lines(net, **more):
    ppd.create_discrete_switches(net, net.line.index, table="line", **more)
    return net


def outcome_of(result):
    return pytest.approx(result.objective, abs=1e-6), result.switchings.operation.nunique()


def operated(result):
    return list(zip(result.switchings.action, result.switchings.element, strict=True))


def assert_order_keeps_supply(net, result):
    trial, supplied = copy.deepcopy(net), traits(net)[0]
    for row in result.switchings.itertuples():
        column = "closed" if row.table == "switch" else "in_service"
        trial[row.table].at[row.element, column] = row.action == "close"
        assert traits(trial)[0] >= supplied
    return trial


def test_case33bw_reaches_its_known_optimum():
    net = with_lines(pn.case33bw())
    result = solve(net, objective="losses")
    assert result.objective == pytest.approx(0.13955, abs=5e-6)
    assert result.unswitched_objective == pytest.approx(0.20268, abs=5e-6)
    assert net.res_discrete_switch.query("closed == 0").switch.tolist() == [6, 8, 13, 31, 36]
    assert net.res_discrete_switch.steps_moved.sum() == len(result.changes) == 8
    assert "8 operations save 0.0631" in repr(result)
    assert_order_keeps_supply(net, result)
    ppd.apply_setpoints(net)
    assert net.line.index[~net.line.in_service].tolist() == [6, 8, 13, 31, 36]


@pytest.mark.parametrize("shortening", [30, 1000])
def test_the_least_gain_does_not_depend_on_the_impedances(shortening):
    net = with_lines(pn.case33bw())
    net.line.length_km /= shortening
    result = ppd.runopp_discrete(net, objective="losses")
    net.line.in_service = ~net.line.index.isin([6, 8, 13, 31, 36])
    runpp(net)
    assert result.objective == pytest.approx(net.res_line.pl_mw.sum(), rel=1e-4)


def test_a_reference_case_is_reached():
    case = pd.read_csv(DATA / "switching_cases.csv").iloc[1]
    net = ppd.networks.simbench_case(
        case.grid, case.time_step, max_line_loading_percent=case.max_line_loading_percent
    )
    net.trafo = net.trafo.assign(tap_changer_type="Ratio", tap_pos=case.tap_pos)
    result = ppd.runopp_discrete(with_lines(net), "milp", max_switchings=2)
    assert result.objective <= 1.001 * case.two_openings_mw
    assert len(result.switchings) == 2


def test_a_curtailed_farm_is_moved_to_another_feeder():
    """At the curtailed setpoints this exchange looks worse than none."""
    net = ppd.networks.simbench_case("1-MV-rural--2-sw")
    by_hand = copy.deepcopy(net)
    by_hand.switch.loc[[201, 18], "closed"] = [True, False]
    known_mw = ppd.runopp_discrete(by_hand, "milp").objective
    ppd.create_discrete_switches(net, net.switch.index)
    result = ppd.runopp_discrete(net, "milp", max_switchings=2)
    assert result.objective <= known_mw + 1e-6 < result.unswitched_objective


@pytest.fixture(scope="module")
def ring_optimum():
    return least_losses(two_substations())


def test_rings_between_two_substations_match_enumeration(ring_optimum, either_search):
    net = two_substations()
    result = solve(net, objective="losses")
    assert outcome_of(result) == ring_optimum
    assert traits(assert_order_keeps_supply(net, result))[1] == 0
    # A line that is open at one end still charges.
    opened = net.switch.element[net.res_discrete_switch.closed.to_numpy() == 0]
    assert (net.res_line.q_from_mvar[opened] < -0.05).all()


def test_a_ring_is_closed_only_if_new_loops_are_allowed():
    net = two_substations()
    assert solve(net, objective="losses", max_switchings=1).switchings.empty
    rules = {"max_switchings": 1, "allow_new_loops": True}
    result = solve(net, objective="losses", **rules)
    assert outcome_of(result) == least_losses(net, **rules)
    assert result.switchings.action.tolist() == ["close"]


@pytest.fixture(scope="module")
def busbar_optimum():
    return least_curtailment(double_busbar(), max_switchings=5)


def test_a_split_busbar_matches_enumeration(busbar_optimum, either_search):
    net = double_busbar()
    result = solve(net, "milp")
    assert outcome_of(result) == busbar_optimum == (0.0, 5)
    assert ("open", 0) in operated(result)
    assert net.res_bus.vm_pu[1] != net.res_bus.vm_pu[2]
    assert_order_keeps_supply(net, result)


def test_a_group_switches_together_and_counts_once():
    net = double_busbar()
    net.discrete_switch["group"] = ["split", "split", "split", None, None, "split", "split"]
    result = solve(net, max_switchings=1)
    assert outcome_of(result) == least_curtailment(net, max_switchings=1) == (0.0, 1)
    assert operated(result) == [("close", 3), ("close", 7), ("open", 0), ("open", 2), ("open", 6)]


def test_a_pair_helps_where_neither_does_alone(either_search):
    net = triangle(12.0)
    net.line.loc[0, "df"] = 0.2
    cable(net, 0, 1, 1.1, df=0.2)
    with_lines(net)
    assert least_curtailment(net, max_switchings=1)[1] == 0
    result = solve(net)
    assert outcome_of(result) == least_curtailment(net) == (0.0, 2)


@pytest.mark.parametrize(("cost", "count"), [(5.9, 1), (6.1, 0)])
def test_an_operation_must_earn_its_cost(cost, count):
    net = with_lines(triangle(), cost_per_step=cost)
    result = solve(net)
    assert outcome_of(result) == least_curtailment(net)
    assert len(result.switchings) == count


def test_nothing_is_switched_for_a_gain_within_the_gap():
    net = two_substations()
    net.discrete_switch["in_service"] = False
    spur = bus(net)
    pp.create_load(net, spur, 0.001)
    for length_km, is_on in ((0.11, True), (0.1, False)):
        line = cable(net, 1, spur, length_km, in_service=is_on)
        net.line.loc[line, "c_nf_per_km"] = 0.0
        ppd.create_discrete_switch(net, line, "line")
    assert least_losses(net)[1] == 2
    assert solve(net, objective="losses").switchings.empty


def test_an_operation_whose_gain_the_steps_swallow_is_not_made(monkeypatch):
    monkeypatch.setattr(moves, "_MOST_ENUMERATED", 1)
    net = with_lines(triangle())
    ppd.create_discrete_switch(net, cable(net, 0, 1, 30.0, in_service=False), "line")
    result = solve(net, "milp", allow_new_loops=True)
    assert outcome_of(result) == least_curtailment(net, allow_new_loops=True) == (8.0, 1)


def test_redundancy_is_kept_on_request_even_behind_a_single_branch():
    net = with_lines(triangle())
    assert operated(solve(net)) == [("open", 0)]
    assert outcome_of(solve(net, keep_redundancy=True)) == (14.0, 0)
    net.ext_grid.bus = bus(net)
    cable(net, 3, 0, 0.1, parallel=2)
    assert solve(net, keep_redundancy=True).switchings.empty
    cable(net, 0, 1, 4.0)
    assert operated(solve(net, keep_redundancy=True)) == [("open", 0)]


def test_a_loop_is_not_traded_between_levels():
    net = two_substations()
    net.ext_grid.loc[1, "in_service"] = False
    for _ in range(2):
        line = pp.create_line(net, 0, 2, 1.0, "149-AL1/24-ST1A 110.0")
    ppd.create_discrete_switch(net, line, "line")
    net.discrete_switch.loc[[0, 1, 2, 4, 5], "in_service"] = False
    assert "close" not in solve(net, objective="losses").switchings.action.tolist()
    meshed = solve(net, objective="losses", allow_new_loops=True)
    assert "close" in meshed.switchings.action.tolist()


def test_switching_rescues_an_infeasible_case_or_says_that_it_cannot():
    net = two_substations()
    net.line.loc[0, "max_loading_percent"] = 30.0
    with pytest.raises(ppd.InfeasibleError, match="line 0"):
        ppd.runopp_discrete(net, max_switchings=0)
    result = solve(net)
    assert outcome_of(result) == (0.0, 2)
    assert np.isnan(result.unswitched_objective)
    assert result.violations_before.element.tolist() == [0]

    net.discrete_switch.loc[0, "in_service"] = False
    net.line.loc[0, "max_loading_percent"] = 2.0
    with pytest.raises(ppd.InfeasibleError, match="without switching; none was found"):
        ppd.runopp_discrete(net)
    result = ppd.runopp_discrete(net, on_infeasible="best_effort")
    assert result.status == "best_effort"
    assert operated(result) == [("close", 3), ("open", 1)]


def test_switching_rescues_a_case_without_a_power_flow():
    net = empty_net()
    pp.create_ext_grid(net, bus(net))
    pp.create_load(net, bus(net), 10.0)
    cable(net, 0, 1, 90.0)
    cable(net, 0, 1, 1.0, in_service=False)
    result = solve(with_lines(net))
    assert result.violations_before is None
    assert operated(result) == [("close", 1), ("open", 0)]


def test_a_dead_load_is_not_fed():
    net = with_lines(triangle())
    pp.create_load(net, bus(net), 15.0)
    ppd.create_discrete_switch(net, cable(net, 1, 3, in_service=False), "line")
    with pytest.warns(ppd.DiscreteOPFWarning, match="no connection to a slack"):
        assert operated(ppd.runopp_discrete(net)) == [("open", 0)]


def test_a_spare_transformer_is_switched_in_and_its_tap_is_optimised():
    net = ppd.networks.four_bus_feeder()
    net.line["max_loading_percent"] = 200.0
    net.bus["max_vm_pu"] = [1.05, 1.03, 1.03, 1.03]
    pp.create_transformer(net, 0, 1, "40 MVA 110/20 kV", in_service=False)
    ppd.create_discrete_trafo(net, 1)
    ppd.create_discrete_switches(net, [0, 1], "trafo")
    result = solve(net)
    assert operated(result) == [("close", 1), ("open", 0)]
    assert result.objective == pytest.approx(0, abs=1e-6)
    assert net.res_discrete_trafo.tap_pos[0] > 0


@pytest.mark.parametrize("objective", ["cost", "redispatch", "voltage_deviation"])
def test_each_objective_equals_the_best_of_separate_runs(objective):
    net = with_lines(triangle())
    pp.create_poly_cost(net, 0, "sgen", 10.0)
    pp.create_poly_cost(net, 0, "ext_grid", 50.0)
    net.poly_cost.loc[0, ["redispatch_up_eur_per_mw", "redispatch_down_eur_per_mw"]] = 30.0
    separate = [
        ppd.runopp_discrete(own, "milp", objective=objective, max_switchings=0).objective
        for _, own in topologies(net)
    ]
    assert solve(net, "milp", objective=objective).objective == pytest.approx(min(separate))


def two_ways_out():
    """Lines 0 and 1 are weak, 2 and 3 are strong; each line is switchable."""
    net = empty_net()
    pp.create_ext_grid(net, bus(net))
    farm(net, bus(net), 12.0, (0, 25, 50, 75, 100))
    cable(net, 0, 1, 1.0, df=0.35)
    cable(net, 0, 1, 3.0)
    cable(net, 0, 1, 3.0)
    return net


def test_preventive_switching_matches_enumeration(either_search):
    net = with_lines(two_ways_out())

    def is_secure(own):
        on = own.line.index[own.line.in_service]
        return holds(own) and len(on) > 1 and all(holds(after_outage(own, at)) for at in on)

    result = solve(net, nminus1_cases="all", keep_redundancy=True)
    assert outcome_of(result) == least_curtailment(net, is_secure) == (0.0, 1)
    assert result.outages.index.tolist() == ["line 1", "line 2"]
    assert result.unswitched_objective == pytest.approx(9.0)
    assert "line 1" in result.violations_before.outage.tolist()
    assert ppd.check_limits(net, nminus1_cases="all").empty


@pytest.mark.parametrize("temporary_percent", [160.0, 250.0])
def test_curative_switching_matches_enumeration(temporary_percent):
    net = two_ways_out()
    net.line["max_loading_percent_temporary"] = temporary_percent
    net.line.loc[0, "max_loading_percent"] = 170.0
    net.line["max_loading_percent_nminus1"] = 100.0
    ppd.create_discrete_switch(net, 0, "line", cost_per_step=100.0, curative=True)

    def is_secure(own):
        return holds(own) and all(
            holds(after, max_loading_percent=temporary_percent)
            and any(
                holds(end, max_loading_percent=100.0) for end in (after, after_outage(after, 0))
            )
            for after in (after_outage(own, 1), after_outage(own, 2))
        )

    result = solve(net, nminus1_cases={"line": [1, 2]})
    assert outcome_of(result) == least_curtailment(net, is_secure)
    assert result.objective < 9.0
    actions = result.curative_actions[["outage", "element", "column", "value"]]
    assert actions.to_numpy().tolist() == [[f"line {at}", 0, "in_service", 0.0] for at in (1, 2)]
    ppd.apply_setpoints(net, outage="line 1")
    assert net.line.in_service.tolist() == [False, False, True]
    assert holds(net, max_loading_percent=100.0)


def test_a_curative_action_switches_before_it_curtails():
    net = two_ways_out()
    net.line = net.line.assign(max_loading_percent=170.0, max_loading_percent_temporary=250.0)
    net.line["max_loading_percent_nminus1"] = [100.0, 100.0, 80.0]
    net.discrete_sgen["curative"] = True
    ppd.create_discrete_switch(net, 0, "line", cost_per_step=100.0, curative=True)
    result = solve(net, nminus1_cases={"line": [1, 2]})
    assert outcome_of(result) == (0.0, 0)
    assert result.curative_actions[["outage", "table", "value"]].to_numpy().tolist() == [
        ["line 1", "line", 0.0],
        ["line 1", "sgen", 9.0],
        ["line 2", "line", 0.0],
    ]


def two_farms_one_spare():
    """Each farm has a weak line, and one spare line may replace either. Farm 1 gains more."""
    net = empty_net()
    pp.create_ext_grid(net, bus(net))
    for p_mw, df in ((4.0, 0.1), (10.0, 0.5)):
        at = bus(net)
        pp.create_sgen(net, at, p_mw, controllable=True)
        cable(net, 0, at, df=df)
        cable(net, 0, at, in_service=False)
    return with_lines(net)


@pytest.mark.parametrize(
    ("column", "values", "sharing", "helped"),
    [
        ("curtailment_weight", [2.0, 1.0], "least", 0),
        ("curtailment_priority", [1, 0], "least", 0),
        ("curtailment_priority", [0, 1], "least", 1),
        ("curtailment_weight", [1.0, 1.0], "equal", 0),
    ],
)
def test_the_operators_rules_decide_who_is_helped(column, values, sharing, helped, monkeypatch):
    monkeypatch.setattr(moves, "_MOST_ENUMERATED", 1)
    net = two_farms_one_spare()
    net.sgen[column] = values
    result = solve(net, max_switchings=2, sharing=sharing)
    assert operated(result) == [("close", 2 * helped + 1), ("open", 2 * helped)]
    if not helped:
        assert result.least_curtailment_mw == pytest.approx(2.75, abs=0.01)


def test_controllers_are_followed_in_the_new_topology():
    net = with_lines(triangle())
    DERController(net, 0, q_model=QModelConstQ(-0.1))
    result = ppd.runopp_discrete(net, run_control=True)
    assert operated(result) == [("open", 0)]
    reported = net.res_bus.vm_pu.copy()
    ppd.apply_setpoints(net)
    runpp(net, run_control=True)
    assert keeps_limits(net)
    assert net.res_sgen.q_mvar[0] == pytest.approx(-2.0, abs=1e-3)
    np.testing.assert_allclose(net.res_bus.vm_pu, reported, atol=1e-5)


def test_a_gen_stops_once_switching_has_made_it_needless():
    net = triangle()
    net.discrete_sgen["in_service"] = net.sgen["in_service"] = False
    pp.create_load(net, 1, 10.0)
    limits = {"min_p_mw": 0.0, "max_p_mw": 5.0, "min_q_mvar": -3.0, "max_q_mvar": 3.0}
    ppd.create_discrete_gen(
        net, pp.create_gen(net, 1, 5.0, controllable=True, **limits), steps_mw=[0, 5]
    )
    pp.create_poly_cost(net, 0, "gen", 100.0)
    pp.create_poly_cost(net, 0, "ext_grid", 10.0)
    result = solve(with_lines(net), "milp")
    assert operated(result) == [("open", 0)]
    assert net.res_discrete_gen.is_on[0] == 0
    assert result.unswitched_objective > 500 > result.objective


@pytest.mark.parametrize(
    ("stage", "expected"), [("_expand", (14.0, 0)), ("_relax_transfers", (8.0, 1))]
)
def test_the_best_so_far_stands_when_time_runs_out(stage, expected, monkeypatch):
    def time_is_up(*_):
        raise OutOfTimeError

    monkeypatch.setattr(exploration.Exploration, stage, time_is_up)
    result = ppd.runopp_discrete(with_lines(triangle()), time_limit=1000)
    assert (result.status, outcome_of(result)) == ("time_limit", expected)


def test_a_time_series_logs_each_steps_positions_and_knows_its_table(tmp_path):
    net = with_lines(triangle())
    profiles = {("sgen", "p_mw"): pd.DataFrame({0: [3.0, 20.0, 11.0, 3.0]})}
    result = ppd.run_timeseries_discrete(net, profiles, output_dir=tmp_path)
    assert result.setpoints["line", "in_service"][0].tolist() == [1, 0, 0, 1]
    assert result.summary.objective.tolist() == pytest.approx([0, 8, 0, 0])
    # Another kind of profile takes the path that converts each step anew.
    profiles["line", "df"] = pd.DataFrame({0: [0.5, 0.5, 1.0, 0.5]})
    variable = ("res_discrete_switch", "closed")
    logged = ppd.run_timeseries_discrete(net, profiles, log_variables=[variable]).logged
    assert logged[variable][0].tolist() == [1, 0, 1, 1]
    del profiles["line", "df"]
    net.discrete_switch.loc[0, "cost_per_step"] = 1.0
    with raises_input_error("net"):
        ppd.run_timeseries_discrete(net, profiles, output_dir=tmp_path)


def wired(net, **options):
    snapshot = Study(net, Options(objective="losses", **options)).read()
    cases = Cases(snapshot.wiring, snapshot.problem)
    return cases, cases.state_by_point(snapshot.before.state), snapshot.options


def random_topologies(net, seed, count):
    random, operations = np.random.default_rng(seed), operations_of(net)
    for _ in range(count):
        made = random.choice(len(operations), random.integers(1, 4), replace=False).tolist()
        toggle(net, [operations[at] for at in made])
        yield frozenset(made)
        toggle(net, [operations[at] for at in made])


@pytest.mark.parametrize("seed", range(1, 4))
def test_the_batched_flow_of_a_topology_equals_runpp(seed):
    net, physics = random_grid(seed), {"neglect_open_switch_branches": seed == 3}
    cases, state, _ = wired(net, **physics)
    network = cases.wiring.network
    for topology in random_topologies(net, seed, 6):
        flows = solve_flows(cases, [Scenario(topology=topology)], cases.problem, state)
        runpp(net, **physics)
        np.testing.assert_allclose(flows.vm_pu[0, network.bus_nodes], net.res_bus.vm_pu, atol=1e-6)
        losses_mw = net.res_ext_grid.p_mw.sum() - net.res_load.p_mw.sum()
        assert flows.losses_pu[0] * network.base_mva == pytest.approx(losses_mw, abs=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_what_the_rules_allow_keeps_supply_loops_and_redundancy(seed):
    net = random_grid(seed, ties=5)
    cases, _, options = wired(net, keep_redundancy=True)
    rules, (supplied, loops, redundant) = Rules(cases.wiring, options), traits(net)
    verdicts = set()
    for topology in random_topologies(net, seed, 30):
        own, is_allowed = traits(net), rules.allow(rules.layouts([topology]))[0]
        verdicts.add(is_allowed)
        assert is_allowed == (own[0] >= supplied and own[1] <= loops)
        if is_allowed and rules.keeps_redundancy(topology):
            assert own[2] >= redundant
    assert verdicts == {True, False}


def open_points_of(net, **options):
    cases, state, options = wired(net, **options)
    own = moves.Moves(Rules(cases.wiring, options))
    return open_points(own, cases, frozenset(), state, lambda topology: 0.0)


def losses_mw(net, topology=()):
    made = [operations_of(net)[at] for at in topology]
    toggle(net, made)
    runpp(net)
    toggle(net, made)
    return net.res_ext_grid.p_mw.sum() - net.res_load.p_mw.sum()


@pytest.mark.parametrize("seed", range(3))
def test_the_loop_formula_follows_runpp_through_several_exchanges(seed):
    net, random = random_grid(seed, size=10, ties=6), np.random.default_rng(seed)
    # The formula takes currents as fixed, and closed loops to share them as resistances do.
    net.line["x_ohm_per_km"] = net.line.r_ohm_per_km / 2  # the ratio that switches have
    net.trafo["vk_percent"] = net.trafo.vkr_percent * 1.25**0.5
    net.trafo[["pfe_kw", "i0_percent"]] = 0.0
    net.line["c_nf_per_km"], net.ext_grid["vm_pu"], net.load["scaling"] = 0.0, 1.0, 0.1
    points, present_mw, changes_mw = open_points_of(net), losses_mw(net), []
    for _ in range(6):
        points = points.after(random.integers(len(points.exchanges[0])))
        changes_mw.append((points.score, losses_mw(net, points.topology) - present_mw))
    estimated_mw, true_mw = np.transpose(changes_mw)
    assert abs(true_mw).max() > 1e-5
    np.testing.assert_allclose(estimated_mw, true_mw, atol=0.02 * abs(true_mw).max())


def test_kicks_repeat_and_keep_to_the_most_operations():
    points = open_points_of(with_lines(pn.case33bw()), max_switchings=4)
    found = proposals(points, Clock())
    assert found == proposals(points, Clock())
    assert max(map(len, found)) == 4


def test_a_changeover_frees_no_operations():
    net = with_lines(pn.case33bw(), group=["x" if at in (13, 33) else None for at in range(37)])
    net.poly_cost = net.poly_cost[:0]
    net.ext_grid[["max_p_mw", "min_q_mvar"]] = 3.5, 2.2  # so that a limit binds
    limits = {"min_p_mw": 0.0, "max_p_mw": 1.0, "min_q_mvar": -1.0, "max_q_mvar": 1.5}
    pp.create_sgen(net, 1, 0.0, controllable=True, **limits)
    result = ppd.runopp_discrete(net, objective="losses", max_switchings=3)
    assert result.switchings.operation.nunique() == 3


def test_kicks_lead_out_of_a_local_optimum():
    net = with_lines(pn.case33bw())
    net.load["scaling"] = np.random.default_rng(4).uniform(0, 2, len(net.load))
    points = open_points_of(net)
    stuck = points
    while stuck.exchanges[2].min() < -1e-9:
        stuck = stuck.after(stuck.exchanges[2].argmin())
    least_mw = min(losses_mw(net, topology) for topology in proposals(points, Clock()))
    assert least_mw < 0.999 * losses_mw(net, stuck.topology)


def test_closing_a_short_tie_has_an_estimate():
    """From the present voltages, which differ across the ties, Newton's method diverges."""
    net = with_lines(pn.case33bw())
    net.line.loc[~net.line.in_service, "length_km"] = 0.01
    cases, state, _ = wired(net)
    exchanges = [frozenset(pair) for pair in ((32, 6), (34, 7), (35, 16), (36, 27))]
    staged, near = StagedCases(cases.wiring, cases.problem), Relaxed(np.inf, {INTACT: state})
    assert np.isfinite(estimate(staged, exchanges, near)[0]).all()


@pytest.mark.parametrize("seed", range(4))
def test_each_allowed_operation_is_a_move_or_the_other_end_of_one(seed, monkeypatch):
    monkeypatch.setattr(moves, "_MOST_ENUMERATED", 1)
    net = random_grid(seed, size=12, ties=4)
    cases, _, options = wired(net, max_switchings=1, allow_new_loops=True)
    own, rows = moves.Moves(Rules(cases.wiring, options)), net.discrete_switch
    ends = net.switch.query("et == 'l' and closed").element

    def elements(numbers):
        cells = zip(rows.table.iloc[numbers], rows.switch.iloc[numbers], strict=True)
        return {
            ends[at] if table == "switch" and at in ends else (table, at) for table, at in cells
        }

    allowed = [
        operations_of(net).index(made[0])
        for made, _ in topologies(net, 1, allow_new_loops=True)
        if made
    ]
    around = [at for topology in own.around(frozenset()) for at in topology]
    assert elements(allowed) <= elements(around) < elements(list(range(len(rows))))


@pytest.mark.parametrize(("seed", "keep"), [(0, False), (1, True), (2, True)])
def test_results_keep_the_rules_on_random_grids(seed, keep):
    net = random_grid(10 + seed, size=10, ties=4)
    result = solve(net, objective="losses", keep_redundancy=keep, max_switchings=3 + seed)
    before, after = traits(net), traits(assert_order_keeps_supply(net, result))
    assert len(result.switchings) <= 3 + seed
    assert after[1] <= before[1]
    assert after[2] >= before[2] or not keep
    assert not result.objective > result.unswitched_objective


def test_the_table_survives_saving_and_reindexing(tmp_path):
    net = with_lines(triangle(), max_operations=2, min_hold_minutes=30)
    pp.to_json(net, tmp_path / "net.json")
    net = pp.from_json(tmp_path / "net.json")
    reindex_elements(net, "line", [30, 20, 10])
    assert operated(solve(net)) == [("open", 30)]
    ppd.sync_discrete_tables(net)
    assert net.discrete_switch.switch.tolist() == [30, 20, 10]


def test_bad_input_names_the_place():
    net = two_substations()
    with raises_input_error("discrete_switch", "'table'", "'switch', 'line' or 'trafo'"):
        ppd.create_discrete_switch(net, 0, "bus")
    with raises_input_error("there is no line 99"):
        ppd.create_discrete_switch(net, 99, "line")
    with raises_input_error("switch 0 is already switchable"):
        ppd.create_discrete_switch(net, 0)
    for most in (-1, 1.5, "two", True):
        with raises_input_error("max_switchings"):
            ppd.runopp_discrete(net, max_switchings=most)
    net.switch.loc[1, "bus"] = 3
    with raises_input_error("net.switch, row 1", "no end of line 1"):
        ppd.runopp_discrete(net, objective="losses")


def test_the_summary_and_the_plot_show_the_operations():
    net = two_substations()
    net.switch.loc[3, "name"] = net.discrete_switch.loc[3, "group"] = "<b>tie</b>"
    result = ppd.runopp_discrete(net, objective="losses", max_switchings=2)
    assert "&lt;b&gt;tie" in result._repr_html_()
    assert "<b>tie" not in result._repr_html_()
    plt.switch_backend("agg")
    labels = [text.get_text() for text in plotting.plot_grid(net).get_legend().get_texts()]
    assert {"opened: 1", "closed: 1"} <= set(labels)
    plt.close("all")


def test_switching_turns_no_outage_into_a_blackout():
    net = pn.case14()
    net.bus[["min_vm_pu", "max_vm_pu"]] = 0.9, 1.1
    ppd.create_discrete_switch(net, 0, "line")
    result = solve(net, objective="losses", nminus1_cases={"line": [0, 1]})
    assert result.outages.lost_load_mw.tolist() == [0, 0]
    ring = pn.simple_mv_open_ring_net()
    ring.switch["closed"], ring.line["max_loading_percent"] = True, 25.0
    ppd.create_discrete_switches(ring, ring.switch.index)
    with pytest.raises(ppd.InfeasibleError, match="after the outage of line"):
        ppd.runopp_discrete(ring, nminus1_cases={"line": [0, 5]})


def test_open_points_of_a_radial_grid_move_under_outages_too():
    net = two_substations()
    free = solve(net, objective="losses").objective
    result = solve(net, objective="losses", nminus1_cases={"line": "all"})
    assert len(result.switchings) > 0
    assert result.objective == pytest.approx(free)


def test_a_best_effort_does_not_switch_the_intact_grid_into_overload():
    net = pn.case9()
    net.line.loc[[1, 2, 4, 5, 7, 8], "max_loading_percent"] = 40.0
    ppd.create_discrete_switch(net, 4, "line")
    outages = {"line": [1, 2, 4, 5, 7, 8]}
    result = ppd.runopp_discrete(net, nminus1_cases=outages, on_infeasible="best_effort")
    assert result.violations.outage.notna().all()
    assert result.outages.lost_load_mw.max() == 0


def test_feeders_of_different_vector_groups_are_never_joined():
    net = two_substations()
    net.trafo.at[1, "shift_degree"] -= 30
    with pytest.warns(ppd.DiscreteOPFWarning, match="switch 3, switch 6.*shift_degree"):
        assert ppd.runopp_discrete(net, objective="losses").switchings.empty


def test_states_in_a_column_of_objects():
    net = pn.case33bw()
    net.line["in_service"] = net.line.in_service.astype(object)
    ppd.create_discrete_switches(net, net.line.index, table="line")
    assert solve(net, objective="losses").objective == pytest.approx(0.13955, abs=1e-5)


def test_a_switching_option_without_switches_gets_a_warning():
    with pytest.warns(ppd.DiscreteOPFWarning, match="max_switchings has no effect"):
        ppd.runopp_discrete(ppd.networks.four_bus_feeder(), max_switchings=2)


@pytest.mark.parametrize("idle_lines", [2, 12])
def test_a_switching_is_found_where_only_the_steps_fail(idle_lines):
    """A part of the capacitor would fit, but the whole overshoots. A short spare line mends it."""
    net = empty_net()
    pp.create_ext_grid(net, bus(net))
    town = pp.create_bus(net, 20.0, min_vm_pu=0.97, max_vm_pu=1.01)
    for length_km in (10.0, 3.0):
        pp.create_line_from_parameters(
            net, 0, town, length_km, 0.2, 0.4, 0.0, 1.0, in_service=length_km == 10
        )
    pp.create_load(net, town, 3.0, 3.0)
    ppd.create_discrete_shunt(net, pp.create_shunt(net, town, -12.0, step=0, max_step=1))
    for _ in range(idle_lines):
        cable(net, 0, village := bus(net))
        pp.create_load(net, village, 0.1)
    net.line["max_loading_percent"] = 100.0
    ppd.create_discrete_switches(net, net.line.index, table="line")
    result = ppd.runopp_discrete(net, "milp", max_switchings=4)
    assert (result.status, len(result.switchings)) == ("solved", 2)
    ppd.apply_setpoints(net)
    runpp(net)
    assert 0.97 <= net.res_bus.vm_pu[town] <= 1.01
