"""The user's own constraints and cost, against enumeration by `runpp`."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pyomo.environ as pyo
import pytest
from helpers import (
    METHODS,
    all_choices,
    assert_replays,
    bus,
    cable,
    flows_of,
    keeps_limits,
    line_net,
    raises_input_error,
    runpp,
    solve,
)
from pandapower.control.controller import DERController as der
from test_elements import CHANGES, two_level_net

import pp_discrete_opf as ppd
from pp_discrete_opf.methods import deflation
from pp_discrete_opf.model import compiled


def farms_net():
    """Two feeders, whose three farms overload the first."""
    net = line_net()
    cable(net, 0, bus(net))
    pp.create_sgen(net, 2, 9.0, -1.8, sn_mva=10.0)
    pp.create_sgen(net, 1, 7.5, -1.0, sn_mva=8.0)
    pp.create_sgen(net, 3, 6.2, -0.9, sn_mva=7.0)
    pp.create_load(net, 1, 1.0, 0.3)
    ppd.create_discrete_sgens(net, [0, 1, 2], steps_percent=(0, 30, 60))
    return net


def adding(rule, name="own"):
    return lambda model: model.add_component(name, pyo.Constraint(expr=rule(model)))


def shared_connection(model):
    model.connection = pyo.Constraint(expr=model.p_mw["sgen", 0] + model.p_mw["sgen", 2] <= 7.3)


def at_most_one_off(model):
    model.supply = pyo.Constraint(expr=sum(model.at_level["sgen", at, 0] for at in range(3)) <= 1)
    model.export = pyo.Constraint(expr=model.p_mw["ext_grid", 0] >= -5.3)


# Each as a function of the model, and as a test of pandapower's results.
CONSTRAINTS = {
    "shared connection": (shared_connection, lambda net: net.res_sgen.p_mw[[0, 2]].sum() <= 7.3),
    "band for Q": (
        adding(lambda model: (0.5, model.q_mvar["ext_grid", 0], 2.4)),
        lambda net: 0.5 <= net.res_ext_grid.q_mvar[0] <= 2.4,
    ),
    "sum of two flows": (
        adding(lambda model: model.p_to_mw["line", 0] + model.p_to_mw["line", 2] <= 11.0),
        lambda net: net.res_line.p_to_mw[[0, 2]].sum() <= 11.0,
    ),
    "at most one off": (
        at_most_one_off,
        lambda net: (net.res_sgen.p_mw == 0).sum() <= 1 and net.res_ext_grid.p_mw[0] >= -5.3,
    ),
    "no middle level": (
        adding(lambda model: model.at_level["sgen", 1, 1] + model.at_level["sgen", 0, 2] == 0),
        lambda net: net.res_sgen.p_mw[1] != 2.4 and net.res_sgen.p_mw[0] != 6.0,
    ),
}


@pytest.fixture(scope="module")
def allowed_choices():
    net = farms_net()
    flows = flows_of(net, all_choices(net))
    return [
        (cost, {name: holds(flow) for name, (_, holds) in CONSTRAINTS.items()})
        for (cost, *_), flow in flows
        if keeps_limits(flow)
    ]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", CONSTRAINTS)
def test_each_method_keeps_a_constraint_and_matches_enumeration(name, method, allowed_choices):
    net, (extend_model, holds) = farms_net(), CONSTRAINTS[name]
    best_mw = min(cost for cost, kept in allowed_choices if kept[name])
    assert best_mw > min(cost for cost, _ in allowed_choices)
    try:
        result = solve(net, method, extend_model=extend_model)
    except ppd.InfeasibleError as error:  # rounding once may miss, and then names the constraint
        assert method == "two_step"
        assert "constraint" in error.violations.table.tolist()  # noqa: PT017
        return
    assert holds(net)
    if method == "two_step":
        assert result.objective >= best_mw - 1e-6
    else:
        assert result.objective == pytest.approx(best_mw)


def test_the_readme_example_deflates_on_a_pyomo_model_with_selectors(monkeypatch):
    models, build = [], compiled.build
    monkeypatch.setattr(compiled, "build", lambda *both: models.append(build(*both)) or models[-1])
    result = solve(ppd.networks.simbench_case())
    assert result.objective == pytest.approx(169.133)
    assert result.stages.form[["deflation", "refinement"]].tolist() == ["pyomo", "controls"]
    (model,) = (each.pyomo for each in models)
    assert len(model.selector) == sum(map(len, model.levels)) > 66
    removed = [selector for selector in model.selector.values() if selector.fixed]
    assert len(removed) > len(model.levels)
    assert {selector.value for selector in removed} == {0}


def test_both_forms_deflate_alike(monkeypatch):
    on_pyomo = solve(farms_net(), refine=False)
    monkeypatch.setattr(deflation, "MOST_NODES_ON_PYOMO", 3)
    on_controls = solve(farms_net(), refine=False)
    assert [each.stages.form["deflation"] for each in (on_pyomo, on_controls)] == [
        "pyomo",
        "controls",
    ]
    pd.testing.assert_frame_equal(
        *(each.history[["unit", "level"]] for each in (on_pyomo, on_controls))
    )
    assert "pyomo" not in solve(farms_net(), "milp").stages.form.tolist()


@pytest.mark.parametrize("name", [name for name in CHANGES if name != "line without reactance"])
def test_the_names_have_pandapowers_values(name):
    net = two_level_net()
    CHANGES[name](net)
    net.bus[["min_vm_pu", "max_vm_pu"]] = 0.5, 1.5  # start values are kept within the band
    model = ppd.build_model(net)
    runpp(net)
    powers = [
        f"{power}{side}_{unit}"
        for power, unit in (("p", "mw"), ("q", "mvar"))
        for side in ("", "_from", "_to", "_hv", "_mv", "_lv")
    ]
    sources = pd.concat([net.gen.bus, net.ext_grid.bus, net.dcline.from_bus, net.dcline.to_bus])
    for column in powers:
        for (table, element), expression in model.component(column).items():
            is_shared = sources.duplicated().any() and table in ("gen", "ext_grid", "dcline")
            expected = np.nan_to_num(net[f"res_{table}"].at[element, column])
            assert is_shared or pyo.value(expression) == pytest.approx(expected, abs=1e-5), (
                column,
                table,
            )
    found_pu = {at: pyo.value(vm_pu) for at, vm_pu in model.vm_pu.items()}
    assert found_pu == pytest.approx(net.res_bus.vm_pu.dropna().to_dict())


@pytest.mark.parametrize("method", ["deflation", "milp"])
def test_an_extra_cost_counts_although_nothing_is_violated(method):
    net = farms_net()
    net.line.max_loading_percent = 200.0

    def peak_price(model):
        model.peak_mw = pyo.Var(bounds=(0, None))
        model.peak = pyo.Constraint([0, 1, 2], rule=lambda m, at: m.p_mw["sgen", at] <= m.peak_mw)
        model.extra_cost = 2.6 * model.peak_mw + 0.7 * model.at_level["sgen", 1, 3]

    def total(cost, cells):
        powers_mw = [cells["sgen", at, "p_mw"] for at in range(3)]
        return cost + 2.6 * max(powers_mw) + 0.7 * (powers_mw[1] == 7.5)

    best = min(total(cost, cells) for cost, _, cells in all_choices(net))
    assert solve(net, method, extend_model=peak_price).objective == pytest.approx(best, abs=1e-4)
    assert net.res_sgen.p_mw[0] < 9


def test_a_constraint_is_named_before_at_and_beyond_its_limit():
    net = farms_net()
    net.discrete_sgen.in_service, net.sgen["controllable"] = False, True
    net.line.max_loading_percent = 200.0
    result = solve(net, extend_model=shared_connection)
    before, binding = result.violations_before.iloc[0], result.binding_limits.iloc[0]
    assert (before["name"], before.limit, before.value) == (
        "connection",
        "max",
        pytest.approx(15.2),
    )
    assert (binding["name"], binding.bound, binding.shadow_price) == (
        "connection",
        7.3,
        pytest.approx(1),
    )

    too_much = adding(lambda model: model.p_mw["sgen", 0] + model.p_mw["sgen", 1] >= 16, "contract")
    with pytest.raises(ppd.InfeasibleError, match="contract") as caught:
        ppd.runopp_discrete(farms_net(), extend_model=too_much)
    assert caught.value.violations.name.tolist() == ["contract"]
    result = ppd.runopp_discrete(farms_net(), extend_model=too_much, on_infeasible="best_effort")
    assert result.violations.name.tolist() == ["contract"]


def test_it_holds_with_taps_controllers_and_an_equation():
    net = ppd.networks.four_bus_feeder()
    ppd.create_discrete_trafo(net, 0)
    curve = der.QVCurve([0, 1.0, 1.06, 2], [0, 0, -0.3, -0.3])
    der.DERController(net, [0], q_model=der.QModelQVCurve(curve))

    def extend_model(model):
        model.own_q = pyo.Constraint(expr=model.q_mvar["sgen", 0] >= -0.7)
        model.tap = pyo.Constraint(expr=model.tap_pos["trafo", 0] <= 1)
        model.export = pyo.Constraint(expr=model.p_hv_mw["trafo", 0] == -8.0)

    ppd.runopp_discrete(net, extend_model=extend_model, run_control=True)
    replayed = assert_replays(net, run_control=True)
    assert replayed.res_sgen.q_mvar[0] >= -0.7001
    assert replayed.trafo.tap_pos[0] <= 1
    assert replayed.res_trafo.p_hv_mw[0] == pytest.approx(-8.0, abs=1e-4)


def test_a_bound_or_a_fixed_selector_counts_as_a_constraint():
    def extend_model(model):
        model.selector[2, 3].fix(0)
        model.p[model.units.index(("sgen", 0))].setub(4 / model.base_mva)

    net = farms_net()
    solve(net, extend_model=extend_model)
    assert net.res_sgen.p_mw.tolist() == pytest.approx([3.0, 7.5, 4.2])


def test_outages_and_time_series_keep_it():
    net = farms_net()
    cable(net, 2, 3)
    net.bus["max_vm_nminus1_pu"] = 1.1
    options = {"nminus1_cases": "all", "extend_model": shared_connection}
    wind = pd.DataFrame({0: [9.0, 2.0, 0.0], 1: [7.5, 1.0, 0.0]})
    series = ppd.run_timeseries_discrete(net, {("sgen", "p_mw"): wind}, **options)
    assert (series.setpoints["sgen", "p_mw"][[0, 2]].sum(axis=1) <= 7.3).all()
    for step, powers_mw in wind.iterrows():
        net.sgen.loc[[0, 1], "q_mvar"] = [-1.8, -1.0]
        net.sgen.loc[[0, 1], "p_mw"] = powers_mw
        result = solve(net, **options)
        assert series.summary.objective[step] == pytest.approx(result.objective)
        assert set(result.outages.status) == {"secure"}


def test_switching_and_schedules_refuse_it():
    net = farms_net()
    with raises_input_error("extend_model", "schedule"):
        ppd.run_schedule_discrete(
            net, {("sgen", "p_mw"): pd.DataFrame({0: [1.0]})}, extend_model=shared_connection
        )
    ppd.create_discrete_switch(net, 0, table="line")
    with raises_input_error("extend_model", "max_switchings=0"):
        ppd.runopp_discrete(net, extend_model=shared_connection)
    solve(net, extend_model=shared_connection, max_switchings=0)
    assert net.res_sgen.p_mw[[0, 2]].sum() <= 7.3


@pytest.mark.parametrize(
    ("extend_model", "words"),
    [
        (lambda m: m.add_component("on", pyo.Var(domain=pyo.Binary)), ["'on'", "continuous"]),
        (lambda m: m.add_component("o", pyo.Objective(expr=m.p[0])), ["Objective", "extra_cost"]),
        (lambda m: m.add_component("s", pyo.SOSConstraint(var=m.p, sos=1)), ["SOSConstraint"]),
        (lambda m: m.grid.balance_p.deactivate(), ["balance_p", "only add"]),
        (lambda m: m.present_p[1].set_value(0.1), ["present_p", "only add"]),
        (lambda m: m.p_mw["sgen", 0] <= 3, ["returned", "Assign"]),
        (lambda m: pyo.Constraint(expr=m.p_mw["sgen", 0] <= 3), ["returned", "Assign"]),
        (lambda m: setattr(m, "cap", m.p_mw["sgen", 0] <= 3), ["model.cap", "pyo.Constraint"]),
        (lambda m: setattr(m, "extra_costs", 2 * m.p_mw["sgen", 0]), ["Did you mean 'extra_cost'"]),
        (adding(lambda m: m.p_mw["sgen", 9] <= 3), ["('sgen', 9)", "p_mw"]),
        (adding(lambda m: pyo.floor(m.p_mw["sgen", 0]) <= 3), ["'own'", "'floor'"]),
        (adding(lambda m: np.nan * m.p_mw["sgen", 0] <= 3), ["'own'", "finite"]),
        (lambda m: [m.p_mw["sgen", 0] <= 3], ["returned", "Assign"]),
        (lambda m: (m.p_mw["sgen", at] <= 3 for at in (0, 1)), ["returned", "Assign"]),
        (
            lambda m: setattr(m, "caps", [pyo.Constraint(expr=m.p_mw["sgen", 0] <= 3)]),
            ["model.caps", "ConstraintList"],
        ),
        (lambda m: setattr(m.objective, "sense", pyo.maximize), ["sense", "extra_cost"]),
        (lambda m: m.p[1].setub(None), ["widened", "p[1]"]),
        (lambda m: m.grid.vm[1].setub(1.5), ["widened", "vm[1]"]),
        (lambda m: setattr(m, "caps", {"a": [m.p_mw["sgen", 0] <= 3]}), ["model.caps"]),
        (lambda m: setattr(m, "caps", iter([m.p_mw["sgen", 0] <= 3])), ["model.caps"]),
        ("connection", ["function"]),
    ],
)
def test_what_cannot_be_kept_is_refused(extend_model, words):
    with raises_input_error("extend_model", *words):
        ppd.runopp_discrete(farms_net(), extend_model=extend_model)


def test_an_upper_bound_on_a_gen_lets_it_stop():
    net = line_net(2)
    net.line["max_i_ka"] = 0.05
    pp.create_gen(net, 1, 3.0, min_p_mw=0, max_p_mw=3, min_q_mvar=-1, max_q_mvar=1)
    ppd.create_discrete_gen(net, 0, steps_mw=[0, 2, 3])
    solve(net, extend_model=lambda m: m.p[m.units.index(("gen", 0))].setub(2.5 / m.base_mva))
    assert net.res_discrete_gen.p_mw[0] == 0


def test_constraints_in_an_iterator_within_a_dict_are_refused():
    def capped(model):
        model.caps = {"farms": (model.p_mw["sgen", sgen] <= 3 for sgen in (0, 1))}

    with pytest.raises(ppd.InputError, match="keep no iterator"):
        solve(farms_net(), extend_model=capped)


@pytest.mark.parametrize("max_p_mw", [2.0, 3.0])
def test_a_gen_that_is_fixed_at_its_minimum_runs(max_p_mw):
    net = line_net(2)
    pp.create_gen(net, 1, max_p_mw, min_p_mw=2, max_p_mw=max_p_mw, min_q_mvar=-1, max_q_mvar=1)
    ppd.create_discrete_gen(net, 0)
    pp.create_poly_cost(net, 0, "gen", 100.0)
    solve(net, extend_model=lambda m: m.p[m.units.index(("gen", 0))].fix(2 / m.base_mva))
    assert net.res_gen.p_mw[0] == pytest.approx(2.0, abs=1e-3)


def test_a_variable_starts_from_its_initial_value():
    def logarithm(model):
        model.fed = pyo.Var(initialize=2.0)
        model.is_fed = pyo.Constraint(expr=model.fed == model.p_mw["sgen", 2])
        model.cap = pyo.Constraint(expr=pyo.log(model.fed) <= 1)

    net = ppd.networks.four_bus_feeder()
    solve(net, extend_model=logarithm)
    assert 0 < net.res_sgen.p_mw[2] <= np.e + 1e-3


def test_build_model_takes_it_too():
    net = farms_net()
    model = ppd.build_model(copy.deepcopy(net), extend_model=shared_connection)
    pyo.assert_optimal_termination(pyo.SolverFactory("pounce").solve(model))
    expected = solve(net, extend_model=shared_connection).relaxed_objective
    assert pyo.value(model.cost) == pytest.approx(expected, abs=1e-4)


def test_an_upper_bound_may_lie_above_what_a_calm_step_has():
    net = line_net(2)
    pp.create_sgen(net, 1, 5.0, controllable=True)
    series = ppd.run_timeseries_discrete(
        net,
        {"sgen.p_mw": pd.DataFrame({0: [5.0, 1.0, 4.0]})},
        extend_model=lambda m: m.p[m.units.index(("sgen", 0))].setub(3 / m.base_mva),
    )
    assert series.summary.objective.tolist() == pytest.approx([2.0, 0.0, 1.0], abs=1e-4)
