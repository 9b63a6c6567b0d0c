"""N-1 security against `run_contingency`, and against enumeration by `runpp`."""

import copy
import functools
import itertools

import matplotlib.pyplot as plt
import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pyomo.environ as pyo
import pyomo_pounce  # noqa: F401
import pytest
from helpers import (
    DATA,
    METHODS,
    all_choices,
    bus,
    cable,
    keeps_limits,
    line_net,
    raises_input_error,
    runpp,
    solve,
)
from pandapower.contingency import run_contingency
from test_elements import CHANGES, two_level_net

import pp_discrete_opf as ppd
from pp_discrete_opf import plotting
from pp_discrete_opf.clock import OutOfTimeError
from pp_discrete_opf.security import search as security

CASES = pd.read_csv(DATA / "nminus1_cases.csv")
RING = {"line": {"index": [0, 1, 2]}}


def ring_net(p_mw=(9.0, 8.0), **rows):
    """Slack, two farms and three cables in a triangle; fine when intact."""
    net = line_net()
    cable(net, 0, 2)
    pp.create_load(net, 1, 1.0, 0.2)
    ppd.create_discrete_sgens(net, pp.create_sgens(net, [1, 2], list(p_mw), sn_mva=10.0), **rows)
    return net


def members_of(net, cases):
    for table, own in cases.items():
        for at in own["index"]:
            if table != "group":
                yield [(table, at)]
            else:
                rows = net.group.loc[[at]].itertuples()
                yield [(row.element_type, each) for row in rows for each in row.element_index]


def staged(net, stage):
    """A copy whose normal limits are the stage's."""
    net = copy.deepcopy(net)
    for name in {"": (), "nminus1": ("nminus1",), "temporary": ("nminus1", "temporary")}[stage]:
        for table, normal, own in (
            ("line", "max_loading_percent", f"max_loading_percent_{name}"),
            ("bus", "max_vm_pu", f"max_vm_{name}_pu"),
        ):
            net[table][normal] = net[table].get(own, net[table][normal])
    return net


def enumerated(net, cases, curative=()):
    """The least objective that is secure, where the `curative` elements may change afterwards."""
    nets = {stage: staged(net, stage) for stage in ("", "nminus1", "temporary")}
    choices = sorted(all_choices(net), key=lambda choice: choice[:2])

    @functools.cache
    def holds(number, members, stage):
        trial = nets[stage]
        for (table, at, column), value in choices[number][2].items():
            trial[table].at[at, column] = value
        for table, at in members:
            trial[table].at[at, "in_service"] = False
        runpp(trial, init="dc")
        for table, at in members:
            trial[table].at[at, "in_service"] = True
        return keeps_limits(trial)

    def survives(number, members):
        if not curative:
            return holds(number, members, "nminus1")
        fixed = {key: value for key, value in choices[number][2].items() if key[:2] not in curative}
        actions = [at for at, each in enumerate(choices) if fixed.items() <= each[2].items()]
        return holds(number, members, "temporary") and any(
            holds(at, members, "nminus1") for at in actions
        )

    for number, (cost, _, _) in enumerate(choices):
        outages = map(tuple, members_of(net, cases))
        if holds(number, (), "") and all(survives(number, each) for each in outages):
            return cost
    return None


def assert_playbook_replays(net, result):
    for outage in result.outages.index:
        replayed = staged(net, "nminus1")
        ppd.apply_setpoints(replayed, outage=outage)
        runpp(replayed)
        assert keeps_limits(replayed), outage


@pytest.mark.parametrize("method", METHODS)
def test_every_method_secures_the_ring(method):
    net = ring_net()
    result = solve(net, method, nminus1_cases="all")
    assert result.intact_objective == 0
    best = enumerated(net, RING)
    assert result.objective >= best if method == "two_step" else result.objective == best
    assert result.outages.status.tolist() == ["secure"] * 3
    assert set(result.violations_before.outage) == {"line 0", "line 2"}
    assert f"security adds {result.objective:g} MW" in repr(result)
    assert_playbook_replays(net, result)


def with_taps():
    net = ppd.networks.four_bus_feeder()
    cable(net, 1, 3, 14.0)
    net.sgen.loc[2, "controllable"] = False
    net.line["max_loading_percent_nminus1"], net.bus["max_vm_nminus1_pu"] = 130.0, 1.055
    ppd.create_discrete_trafo(net, 0, positions=(0, 1, 2), cost_per_step=0.3)
    net.trafo[["tap_min", "tap_max"]] = 0, 2
    return net, RING


def with_an_island():
    net = ring_net()
    cable(net, 2, bus(net))
    pp.create_load(net, 3, 3.0)
    return net, {"line": {"index": [0, 1, 2, 3]}}


def with_a_group():
    net = ring_net()
    cable(net, 0, 1)
    pp.create_group(net, ["line"], [[0, 3]], name="double circuit")
    return net, {"group": {"index": [0]}}


def with_a_gen():
    net = ring_net((9.5, 9.5))
    net.bus.max_vm_pu = 1.01
    pp.create_gen(net, 2, 0.5, 1.005, controllable=False)
    return net, {"gen": {"index": [0]}}


def with_a_busbar():
    net = ring_net()
    net.line.loc[2, "to_bus"] = coupled = bus(net)
    pp.create_switch(net, 2, coupled, "b")
    return net, {"bus": {"index": [coupled]}}


@pytest.mark.parametrize(
    "make", [with_taps, with_an_island, with_a_group, with_a_gen, with_a_busbar]
)
def test_preventive_setpoints_match_enumeration(make):
    net, cases = make()
    result = solve(net, nminus1_cases=cases)
    assert result.objective == pytest.approx(enumerated(net, cases), abs=1e-9)
    assert result.objective > result.intact_objective
    assert_playbook_replays(net, result)


@pytest.mark.parametrize("temporary_percent", [115.0, 200.0])
@pytest.mark.parametrize("curative", [[True, False], [True, True]], ids=str)
def test_curative_setpoints_match_enumeration(curative, temporary_percent):
    net = ring_net((9.0, 9.0), curative=curative)
    net.line["max_loading_percent_nminus1"] = 50.0
    net.line["max_loading_percent_temporary"] = temporary_percent
    result = solve(net, nminus1_cases="all")
    marked = {("sgen", at) for at in np.flatnonzero(curative)}
    assert result.objective == pytest.approx(enumerated(net, RING, marked), abs=1e-9)
    assert result.objective < enumerated(net, RING)
    assert set(result.curative_actions.element) <= {at for _, at in marked}
    assert "curative" in set(result.outages.status)
    assert_playbook_replays(net, result)


def test_an_action_is_the_least_that_suffices():
    net = ring_net(curative=True)
    net.line["max_loading_percent_temporary"] = 200.0
    result = solve(net, nminus1_cases="all")
    actions = result.curative_actions
    assert result.objective == 0
    for outage, own in actions.groupby("outage"):
        alone = {"line": {"index": [int(outage.split()[1])]}}
        assert (own.before - own.value).sum() == pytest.approx(enumerated(net, alone))


@pytest.mark.parametrize("kind", ["tap", "continuous sgen"])
def test_other_devices_act_curatively(kind):
    net, cases = with_taps()
    net.line["max_loading_percent_temporary"], net.bus["max_vm_temporary_pu"] = 200.0, 1.15
    preventive = solve(net, nminus1_cases=cases).objective
    if kind == "tap":
        net.discrete_trafo["curative"] = True
    else:
        net.sgen.loc[2, ["controllable", "curative"]] = True
        net.discrete_trafo.in_service, net.bus["max_vm_nminus1_pu"] = False, 1.09
        net.line["max_loading_percent_nminus1"] = 100.0
        preventive = ppd.runopp_discrete(copy.deepcopy(net)).objective + 1e-6
    result = solve(net, nminus1_cases=cases)
    if kind == "tap":
        assert result.objective == pytest.approx(enumerated(net, cases, {("trafo", 0)}), abs=1e-9)
    assert result.objective < preventive
    assert len(result.curative_actions)
    assert_playbook_replays(net, result)


def test_without_temporary_limits_curative_devices_gain_nothing():
    net = ring_net(curative=True)
    with pytest.warns(ppd.DiscreteOPFWarning, match="gain nothing"):
        result = ppd.runopp_discrete(net, nminus1_cases="all")
    assert result.objective == enumerated(net, RING)
    assert result.curative_actions.empty


def test_what_is_cut_off_is_reported():
    net, cases = with_an_island()
    pp.create_sgen(net, 3, 0.5)
    outages = solve(net, nminus1_cases=cases | {"sgen": {"index": [2]}}).outages
    lost = outages[["lost_load_mw", "lost_generation_mw"]]
    assert lost.loc[["line 3", "sgen 2", "line 0"]].to_numpy().tolist() == [
        [3, 0.5],
        [0, 0.5],
        [0, 0],
    ]


def hopeless_net():
    """After line 3 or 4 fails, the other cannot carry the load, whatever is curtailed."""
    net = ring_net()
    far = bus(net)
    for name in ("East", "West"):
        cable(net, 0, far, name=name)
    pp.create_load(net, far, 15.0)
    return net


def test_an_outage_that_cannot_be_secured_is_named_with_its_excess():
    words = "(?s)2 outages stay insecure.*outage of line 3: line 4 .West.: 12.* off by 2"
    with pytest.raises(ppd.InfeasibleError, match=words) as caught:
        ppd.runopp_discrete(hopeless_net(), nminus1_cases="all")
    assert set(caught.value.violations.outage) == {"line 3", "line 4"}
    assert not caught.value.continuous_feasible


def test_the_error_names_just_the_outages_that_fail_alone():
    def fails_alone(line):
        result = ppd.runopp_discrete(
            pn.case30(), nminus1_cases={"line": [line]}, on_infeasible="best_effort"
        )
        return result.status != "solved"

    lines = [0, 9, 27, 35]
    with pytest.raises(ppd.InfeasibleError, match="even one at a time") as caught:
        ppd.runopp_discrete(pn.case30(), nminus1_cases={"line": lines})
    assert set(caught.value.violations.outage) == {f"line {at}" for at in lines if fails_alone(at)}


def test_best_effort_secures_the_rest_and_curtails_no_more_than_that_needs():
    net = hopeless_net()
    result = ppd.runopp_discrete(net, nminus1_cases="all", on_infeasible="best_effort")
    assert (result.status, net.OPF_converged) == ("best_effort", False)
    assert result.outages.status.tolist() == ["secure"] * 3 + ["insecure"] * 2
    assert result.objective == enumerated(net, RING)
    pd.testing.assert_frame_equal(
        result.violations, ppd.check_limits(net, nminus1_cases="all"), atol=1e-5
    )


def test_best_effort_keeps_the_violation_least():
    net = ring_net()
    pp.create_sgen(net, 2, 15.0)
    result = ppd.runopp_discrete(net, nminus1_cases="all", on_infeasible="best_effort")
    assert net.res_sgen.p_mw.tolist() == [0, 0, 15]
    assert "insecure" in set(result.outages.status)


@pytest.mark.parametrize("table", ["line", "ext_grid"])
def test_an_outage_without_a_power_flow_is_insecure(table):
    net = line_net(2)
    cable(net, 0, 1, 900.0)
    net.line.c_nf_per_km = 0.0
    pp.create_load(net, 1, 8.0)
    cases = {table: {"index": [0]}}
    assert ppd.check_limits(net, nminus1_cases=cases).limit.tolist() == ["power_flow"]
    with pytest.raises(ppd.InfeasibleError, match=f"outage of {table} 0: the power flow has no"):
        ppd.runopp_discrete(net, nminus1_cases=cases)
    result = ppd.runopp_discrete(net, nminus1_cases=cases, on_infeasible="best_effort")
    assert result.outages.status.tolist() == ["no_solution"]


def test_an_outage_whose_power_flow_needs_curtailment_is_secured():
    net = line_net(2)
    cable(net, 0, 1, 400.0)
    net.line.c_nf_per_km = 0.0
    net.bus[["min_vm_nminus1_pu", "max_vm_nminus1_pu"]] = 0.8, 1.5
    ppd.create_discrete_load(net, pp.create_load(net, 1, 8.0, sn_mva=8.0), steps_mw=[0, 0.5, 5])
    assert solve(net, nminus1_cases="all").objective == 7.5


@pytest.mark.parametrize("name", sorted(set(CHANGES) - {"any indices", "line without reactance"}))
def test_each_outage_of_each_kind_of_element_equals_runpp(name):
    net = two_level_net()
    net.sgen.p_mw = 6.0
    cable(net, 1, 3, 5.0)
    CHANGES[name](net)
    # With these limits every voltage and loading is listed as a violation.
    net.bus["max_vm_nminus1_pu"] = net.bus["min_vm_nminus1_pu"] = 0.1
    tables = ("line", "trafo", "trafo3w", "impedance", "gen", "sgen", "shunt", "dcline", "ext_grid")
    cases = {table: {"index": net[table].index[net[table].in_service][-1:]} for table in tables}
    cases["bus"] = {"index": [2]}
    net.line["max_loading_percent_nminus1"] = 1e-6
    with np.errstate(all="ignore"):
        listed = ppd.check_limits(net, nminus1_cases=cases)
    for ((table, at),) in members_of(net, cases):
        own, trial = listed[listed.outage == f"{table} {at}"], copy.deepcopy(net)
        if table in ("line", "trafo") and net[table].parallel[at] > 1:
            trial[table].at[at, "parallel"] -= 1
        else:
            trial[table].at[at, "in_service"] = False
        try:
            runpp(trial)
        except (UserWarning, ZeroDivisionError, FloatingPointError):  # no slack is left
            assert own.limit.tolist() == ["power_flow"]
            continue
        for kind, column in (("bus", "vm_pu"), ("line", "loading_percent")):
            found = own[own.table == kind].set_index("element").value
            expected = trial[f"res_{kind}"][column]
            np.testing.assert_allclose(found, expected[found.index], atol=1e-5)
        assert set(own[own.table == "line"].element) == set(expected.index[expected > 1.001e-3])


def reference_net(case):
    net = ppd.networks.simbench_case(
        case.grid, case.time_step, max_line_loading_percent=case.max_line_loading_percent
    )
    net.trafo["tap_changer_type"], net.trafo["tap_pos"] = "Ratio", case.tap_pos
    net.line["max_loading_percent_nminus1"] = case.max_line_loading_percent_nminus1
    net.bus["max_vm_nminus1_pu"] = case.max_vm_nminus1_pu
    return net


@pytest.mark.parametrize("row", [7, 9, 11, 13])
def test_reference_cases(row):
    case = CASES.loc[row]
    net = reference_net(case)
    result = solve(net, nminus1_cases="all")
    assert len(result.outages) == case.outages
    assert result.intact_objective == pytest.approx(case.intact_mw, abs=1e-3)
    assert result.objective <= 1.001 * case.best_known_mw
    if row == 9:
        ours = copy.deepcopy(net)
        ppd.apply_setpoints(net)
        cases = {table: {"index": net[table].index} for table in ("line", "trafo")}
        run_contingency(net, cases, numba=False)
        assert (net.res_bus.max_vm_pu <= net.bus.max_vm_nminus1_pu + 1e-5).all()
        assert not net.res_line.causes_overloading.any()
        for table, columns in (("bus", "m.._vm_pu"), ("line", "m.._loading"), ("trafo", "m.._lo")):
            found, expected = (each[f"res_{table}"].filter(regex=columns) for each in (ours, net))
            pd.testing.assert_frame_equal(found, expected, check_like=True, atol=1e-4)
            assert set(ours[f"res_{table}"]) >= set(net[f"res_{table}"])


@pytest.mark.parametrize("objective", ["cost", "losses", "redispatch"])
def test_other_objectives_are_secured(objective):
    net = ring_net()
    pp.create_gen(net, 2, 1.0, min_p_mw=0, max_p_mw=3, min_q_mvar=-1, max_q_mvar=1)
    pp.create_poly_costs(net, [0, 1], "sgen", [-30.0, -20.0])
    pp.create_poly_cost(net, 0, "gen", -5.0, cp2_eur_per_mw2=1.0)
    net.poly_cost[["redispatch_up_eur_per_mw", "redispatch_down_eur_per_mw"]] = 5.0
    result = solve(net, objective=objective, nminus1_cases="all")
    assert result.objective >= result.intact_objective - 1e-6
    assert_playbook_replays(net, result)


def test_binding_limits_name_their_outage_and_column():
    net = ring_net()
    net.discrete_sgen.in_service, net.sgen["controllable"] = False, True
    net.line["max_loading_nminus1_percent"] = 90.0
    result = solve(net, nminus1_cases="all")
    binding = result.binding_limits
    assert set(binding.limit) == {"max_loading_nminus1_percent"}
    assert set(binding.outage) <= {"line 0", "line 2"}
    assert set(result.outages.checked_by[binding.outage]) == {"runpp"}
    net.line["max_loading_nminus1_percent"] += 0.1
    saved = result.objective - solve(net, nminus1_cases="all").objective
    assert 0.1 * binding.shadow_price.sum() == pytest.approx(saved, rel=1e-2)


def test_build_model_has_a_block_per_outage():
    net = ring_net()
    model = ppd.build_model(net, nminus1_cases="all")
    assert list(model.outage) == ["line 0", "line 1", "line 2"]
    pyo.assert_optimal_termination(pyo.SolverFactory("pounce").solve(model))
    expected = solve(net, nminus1_cases="all").relaxed_objective
    assert pyo.value(model.cost) == pytest.approx(expected, abs=1e-4)


def test_a_time_series_equals_single_calls():
    net = hopeless_net()
    profiles = {
        ("sgen", "p_mw"): pd.DataFrame({0: [2.0, 9.0, 9.9, 9.0]}),
        ("load", "p_mw"): pd.DataFrame({1: [1.0, 1.0, 1.0, 15.0]}),
    }
    logged = ("res_line", "max_loading_percent")
    series = ppd.run_timeseries_discrete(net, profiles, nminus1_cases="all", log_variables=[logged])
    assert series.summary.status.tolist() == ["solved"] * 3 + ["infeasible"]
    assert "after the outage of line" in series.summary.worst_violation_at[3]
    for step in range(3):
        net.sgen.at[0, "p_mw"], net.load.at[1, "p_mw"] = profiles["sgen", "p_mw"].at[step, 0], 1.0
        result = solve(net, nminus1_cases="all")
        assert series.summary.objective[step] == pytest.approx(result.objective)
        assert series.summary.violations_before[step] == len(result.violations_before)
        np.testing.assert_allclose(
            series.logged[logged].loc[step], net[logged[0]][logged[1]], atol=1e-5
        )


def test_a_run_without_outages_leaves_none_of_their_results():
    net = ring_net()
    solve(net, nminus1_cases="all")
    result = solve(net)
    assert result.outages is None
    assert "outage" not in result.violations_before
    assert "res_outage" not in net
    assert "max_vm_pu" not in net.res_bus
    with raises_input_error("not among those"):
        ppd.apply_setpoints(net, outage=("line", 0))


@pytest.mark.parametrize(
    ("cases", "words"),
    [
        ("lines", ["cannot be read"]),
        ({"lines": {"index": [0]}}, ["'line'"]),
        ({"line": {"index": [7]}}, ["no line 7"]),
        ({"line": {"indices": [0]}}, ["'index'"]),
        ({"line": {"index": [0.5]}}, ["no index"]),
        ({"group": {"index": [0]}}, ["no group 0"]),
    ],
)
def test_bad_outages_are_refused(cases, words):
    for function in (ppd.runopp_discrete, ppd.check_limits):
        with raises_input_error("nminus1_cases", *words):
            function(ring_net(), nminus1_cases=cases)


def test_too_many_outages_are_refused(monkeypatch):
    monkeypatch.setattr("pp_discrete_opf.security.outages.MAX_OUTAGES", 2)
    with raises_input_error("3 outages", "at most 2"):
        ppd.check_limits(ring_net(), nminus1_cases="all")


def test_the_two_spellings_must_agree():
    net = ring_net()
    net.line["max_loading_percent_nminus1"] = [150.0, np.nan, np.nan]
    net.line["max_loading_nminus1_percent"] = [150.0, np.nan, 150.0]
    assert solve(net, nminus1_cases="all").objective == 0
    net.line.at[0, "max_loading_nminus1_percent"] = 120.0
    with raises_input_error("net.line, row 0", "contradicts"):
        ppd.runopp_discrete(net, nminus1_cases="all")


def test_random_meshes_match_enumeration():
    for seed, is_curative in itertools.product(range(2), (False, True)):
        random = np.random.default_rng(seed)
        net = ring_net(random.uniform(6.5, 9.9, 2), curative=[is_curative, False])
        net.line.length_km = random.uniform(2, 9, 3)
        net.bus["max_vm_nminus1_pu"], net.bus["max_vm_temporary_pu"] = 1.025, 1.04
        net.line["max_loading_percent_temporary"] = 130.0
        best = enumerated(net, RING, {("sgen", 0)} if is_curative else ())
        assert solve(net, nminus1_cases="all").objective == pytest.approx(best, abs=1e-9)


@pytest.mark.parametrize("quantity", ["loading", "voltage"])
def test_the_plot_spans_what_run_contingency_finds(quantity):
    plt.switch_backend("agg")
    net = ring_net()
    net.line["max_loading_percent_nminus1"] = 120.0
    solve(net)
    with raises_input_error("nminus1_cases='all'"):
        plotting.plot_outages(net, quantity)
    solve(net, nminus1_cases="all")
    spans, limit = plotting.plot_outages(net, quantity).collections[:2]
    ppd.apply_setpoints(net)
    run_contingency(net, RING, numba=False)
    expected = net.res_bus.max_vm_pu if quantity == "voltage" else net.res_line.max_loading_percent
    tops = [segment[1, 1] for segment in spans.get_segments()]
    assert tops == pytest.approx(sorted(expected, reverse=True), abs=1e-4)
    assert limit.get_segments()[0][0, 1] == (net.bus.max_vm_pu[0] if quantity == "voltage" else 120)
    plt.close("all")


def test_heavy_overloads_are_named_and_not_taken_for_an_unbounded_cost():
    with pytest.raises(ppd.InfeasibleError, match="after the outage of line 9"):
        ppd.runopp_discrete(pn.case30(), nminus1_cases={"line": [9, 39, 35, 28, 27]})


def test_an_outage_that_gave_way_to_a_hopeless_one_is_secured_after_all():
    net = pn.case39()
    result = ppd.runopp_discrete(net, nminus1_cases="all", on_infeasible="best_effort")
    assert (result.outages.status == "secure").sum() >= 42
    ppd.apply_setpoints(net, outage="line 0")
    runpp(net)
    assert keeps_limits(net)


def test_a_playbook_moves_only_curative_powers():
    net = pn.case9()
    net.gen["curative"] = True
    net.line["max_loading_percent"], net.line["max_loading_percent_temporary"] = 65.0, 200.0
    actions = solve(net, nminus1_cases={"line": [7], "gen": [1]}).curative_actions
    assert actions[["outage", "element", "column"]].values.tolist() == [
        ["line 7", 1, "p_mw"],
        ["gen 1", 0, "p_mw"],
    ]


def test_a_best_effort_out_of_time_lists_what_is_still_insecure(monkeypatch):
    def too_late(*_, **__):
        raise OutOfTimeError

    monkeypatch.setattr(security, "run_method", too_late)
    monkeypatch.setattr(security, "run_ranked", too_late)
    net, options = ring_net(), {"nminus1_cases": "all", "time_limit": 60}
    with pytest.raises(ppd.TimeLimitError):
        ppd.runopp_discrete(net, **options)
    result = ppd.runopp_discrete(net, on_infeasible="best_effort", **options)
    assert (result.status, result.objective) == ("best_effort", 0)
    assert "time limit" in result.message
    assert set(result.violations.outage) == {"line 0", "line 2"}


def test_outages_by_name_by_mask_or_all_of_a_table():
    net = ring_net()
    net.line["name"] = ["North", "East", "South"]
    for given, lines in (("all", [0, 1, 2]), (["south"], [2]), (net.line.from_bus == 0, [0, 2])):
        assert solve(net, nminus1_cases={"line": given}).outages.element.tolist() == lines
    with raises_input_error("'West' is no index or name in net.line"):
        ppd.runopp_discrete(net, nminus1_cases={"line": ["West"]})


def test_the_summary_names_the_largest_loss_of_supply():
    net = ppd.networks.four_bus_feeder()
    assert "line 0 cuts off the most load, 2 MW" in repr(solve(net, nminus1_cases="all"))
