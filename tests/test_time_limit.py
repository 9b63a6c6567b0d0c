"""`time_limit` on a fake clock, which only the work of solvers and power flows moves."""

import itertools

import highspy
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from helpers import assert_replays, cable, line_net

import pp_discrete_opf as ppd
from pp_discrete_opf.clock import Clock, OutOfTimeError
from pp_discrete_opf.methods import ranking
from pp_discrete_opf.methods.full_space import FullSpace
from pp_discrete_opf.model import limits
from pp_discrete_opf.powerflow.stacks import Stack
from pp_discrete_opf.powerflow.trial import TrialFlow
from pp_discrete_opf.reduced.space import ControlSpace
from pp_discrete_opf.resupply.search import PlanSearch
from pp_discrete_opf.solvers import bonmin, highs
from pp_discrete_opf.solvers.ipopt import Ipopt
from pp_discrete_opf.solvers.nlp import Answer
from pp_discrete_opf.studies import commitment

# So long that no solver's real clock ever reaches what is left of a limit.
STEP_S = 1e4


@pytest.fixture(autouse=True)
def steps(monkeypatch):
    """The pieces of work so far. Clear it to start the clock again."""
    done = []

    def counted(function):
        def call(*arguments, **keywords):
            done.append(function.__name__)
            return function(*arguments, **keywords)

        return call

    work = (highs, "solve"), (Ipopt, "solve"), (ControlSpace, "solve"), (TrialFlow, "voltages")
    for owner, name in work:
        monkeypatch.setattr(owner, name, counted(getattr(owner, name)))
    monkeypatch.setattr(Clock, "elapsed_s", property(lambda _: STEP_S * len(done)))
    return done


def ring(**rows):
    net = line_net()
    cable(net, 0, 2)
    ppd.create_discrete_sgens(net, pp.create_sgens(net, [1, 2], [9.0, 8.0], sn_mva=10.0), **rows)
    return net


def with_taps():
    net = ppd.networks.four_bus_feeder()
    ppd.create_discrete_trafo(net, 0, positions=[-1, 0, 1])
    return net


def with_priorities():
    net = ppd.networks.four_bus_feeder()
    net.sgen["curtailment_priority"] = range(len(net.sgen))
    return net


def with_actions():
    net = ring(curative=True)
    net.line["max_loading_percent_temporary"] = 200.0
    return net


def with_switches():
    net = ppd.networks.four_bus_feeder()
    tie = cable(net, 1, 3, 8.0, in_service=False)
    ppd.create_discrete_switches(net, [tie - 1, tie], table="line")
    return net


def with_a_gen_that_may_stop():
    net = ring()
    limits = {"min_p_mw": 0.0, "max_p_mw": 5.0, "min_q_mvar": -3.0, "max_q_mvar": 3.0}
    gen = pp.create_gen(net, 1, 5.0, controllable=True, **limits)
    ppd.create_discrete_gen(net, gen, steps_mw=[0, 3, 5])
    return net


def overloaded():
    net = with_priorities()
    net.load.p_mw = 29.0
    return net


def insecure():
    net = ring()
    pp.create_load(net, 2, 25.0)
    return net


OUTAGES, BEST_EFFORT = {"nminus1_cases": "all"}, {"on_infeasible": "best_effort"}
STUDIES = {
    "default": (ppd.networks.four_bus_feeder, {}),
    "two_step": (ppd.networks.four_bus_feeder, {"method": "two_step"}),
    "literal loop": (ppd.networks.four_bus_feeder, {"refine": False, "shortcuts": False}),
    "taps": (with_taps, {"method": "milp"}),
    "priorities": (with_priorities, {"method": "milp"}),
    "outages": (ring, {"method": "milp", **OUTAGES}),
    "curative": (with_actions, {"method": "milp", **OUTAGES}),
    "switching": (with_switches, {"method": "milp"}),
    "commitment": (with_a_gen_that_may_stop, {"method": "milp"}),
    "best effort": (overloaded, {"method": "milp", **BEST_EFFORT}),
    "best effort with outages": (insecure, {"method": "milp", **OUTAGES, **BEST_EFFORT}),
}


def figures(result):
    return [result.objective, result.least_curtailment_mw, len(result.violations)]


@pytest.mark.parametrize("study", STUDIES)
def test_a_limit_holds_and_never_changes_the_answer_silently(study, steps):
    make_net, options = STUDIES[study]
    unlimited = ppd.runopp_discrete(make_net(), **options)
    count = len(steps)
    for share in (0.4, 0.85):
        steps.clear()
        allowed = int(share * count) + 0.5
        try:
            result = ppd.runopp_discrete(make_net(), time_limit=STEP_S * allowed, **options)
        except ppd.TimeLimitError as error:
            result = error
        if isinstance(result, ppd.TimeLimitError):
            assert "in the stage" in str(result)
            assert len(result.violations)
        elif "time limit ended" in result.message:
            assert result.status == ("best_effort" if len(result.violations) else "time_limit")
        else:
            assert figures(result) == pytest.approx(figures(unlimited), nan_ok=True)
            assert share > 0.5
        # The step under way ends, and the shadow prices take an LP for each of two solutions.
        assert len(steps) <= 1.25 * allowed + 4


@pytest.mark.parametrize("allowed", range(1, 20, 2))
def test_an_insecure_net_ends_in_a_named_error_whenever_the_time_is_up(allowed):
    with pytest.raises((ppd.TimeLimitError, ppd.InfeasibleError)) as caught:
        ppd.runopp_discrete(insecure(), "milp", time_limit=STEP_S * allowed, **OUTAGES)
    assert caught.value.violations.outage.notna().any()


def test_overtime_is_granted_once():
    clock = Clock(100.0)
    with clock.overtime(), clock.overtime():
        assert clock.remaining_s() == pytest.approx(115.0)


def test_the_search_leaves_the_time_for_a_pass_over_the_outages(monkeypatch, steps):
    solve = Stack.solve

    def slow(*arguments):
        steps.extend(["outage"] * 100)
        return solve(*arguments)

    def until_the_end(search, *_):
        while search.clock.remaining_s():
            steps.append("deflation")

    monkeypatch.setattr("pp_discrete_opf.security.check._NODES_PER_STACK", 1)
    monkeypatch.setattr(Stack, "solve", slow)
    monkeypatch.setattr("pp_discrete_opf.methods.strategy.deflate", until_the_end)
    net = ring()
    net.line["max_loading_percent"] = 60.0
    result = ppd.runopp_discrete(net, time_limit=800 * STEP_S, **OUTAGES, **BEST_EFFORT)
    assert "time limit" in result.message
    assert len(result.outages) == 3
    assert len(steps) <= 1000


def test_the_time_for_the_outages_never_takes_all_of_the_search(steps):
    clock = Clock(100 * STEP_S, outages_s=90 * STEP_S)
    steps.extend(["outage"] * 60)
    with clock.before_outages():
        assert clock.remaining_s() == pytest.approx(20 * STEP_S)


def test_a_solve_without_outages_leaves_no_time_for_them(monkeypatch):
    reserving, reserves = Clock.before_outages, []
    monkeypatch.setattr(Clock, "before_outages", lambda own: reserves.append(1) or reserving(own))
    ppd.runopp_discrete(ring(), "milp", time_limit=1e3 * STEP_S)
    assert not reserves
    ppd.runopp_discrete(ring(), "milp", time_limit=1e3 * STEP_S, **OUTAGES)
    assert reserves


def test_earlier_solves_do_not_count_against_highs(monkeypatch):
    run, instances = highspy.Highs.run, []
    monkeypatch.setattr(highspy.Highs, "run", lambda self: instances.append(self) or run(self))
    net = line_net(2)
    farms = pp.create_sgens(net, [1, 1], [2.0, 12.0], sn_mva=[2.0, 12.0])
    ppd.create_discrete_sgens(net, farms, steps_percent=(0, 100))
    net.sgen["curtailment_weight"] = [1.1, 1.0]
    result = ppd.runopp_discrete(net, "milp", time_limit=1e3 * STEP_S)
    assert (result.status, result.objective) == ("solved", pytest.approx(2.0))
    ones = np.ones(2)
    for _ in range(2):
        highs.solve(highs.Program(-ones, np.eye(2), ones, 0 * ones, ones), seconds=10.0)
    # An instance's time limit covers all its runs.
    limited = [one for one in instances if one.getOptionValue("time_limit")[1] < np.inf]
    assert len(set(map(id, limited))) == len(limited) > 2


@pytest.mark.parametrize(
    ("verdict", "status"), [("kTimeLimit", "time_limit"), ("kSolveError", "incomplete")]
)
@pytest.mark.filterwarnings("ignore:The refinement ended early")
def test_an_early_end_of_highs_shows_in_the_status(verdict, status, monkeypatch):
    verdict = getattr(highspy.HighsModelStatus, verdict)
    monkeypatch.setattr(highspy.Highs, "getModelStatus", lambda _: verdict)
    net = ppd.networks.four_bus_feeder()
    result = ppd.runopp_discrete(net, "milp", time_limit=1e3 * STEP_S, solver_options={"tol": 1e-9})
    assert (result.status, net.OPF_converged) == (status, True)
    assert result.message
    assert result.objective == pytest.approx(result.two_step_objective)
    assert_replays(net)


@pytest.mark.parametrize(
    ("verdict", "status"), [(bonmin.OUT_OF_TIME, "time_limit"), ("MINLP_ERROR", "incomplete")]
)
@pytest.mark.filterwarnings("ignore:Bonmin broke down")
def test_an_early_end_of_bonmin_shows_in_the_status(verdict, status, monkeypatch):
    monkeypatch.setattr(bonmin, "solve", lambda *_: (None, verdict))
    net = ppd.networks.four_bus_feeder()
    assert ppd.runopp_discrete(net, "branch_and_bound", time_limit=1e3 * STEP_S).status == status


def test_a_choice_of_steps_that_broke_down_shows_in_the_status(monkeypatch):
    solve, choices = FullSpace.solve, itertools.count()

    def fails_once(self, remaining, *more):
        if all(len(levels) == 1 for levels in remaining) and not next(choices):
            return Answer("failed", "Restoration_Failed", None), None
        return solve(self, remaining, *more)

    monkeypatch.setattr(FullSpace, "solve", fails_once)
    net = ring()
    pp.create_sgen(net, 1, 1.0, controllable=True, min_q_mvar=-1, max_q_mvar=1)
    net.line["max_loading_percent"] = 50.0
    result = ppd.runopp_discrete(net, "milp")
    assert result.status == "incomplete"
    assert "Restoration_Failed" in result.message


def test_a_commitment_that_broke_down_shows_in_the_status(monkeypatch):
    solved_with = commitment._solved_with

    def only_as_it_is(snapshot, switched, solve):
        if switched:
            raise ppd.NumericalError("No progress.")
        return solved_with(snapshot, switched, solve)

    monkeypatch.setattr(commitment, "_solved_with", only_as_it_is)
    result = ppd.runopp_discrete(with_a_gen_that_may_stop(), "milp")
    assert result.status == "incomplete"
    assert "No progress." in result.message


@pytest.mark.parametrize("on_infeasible", ["raise", "best_effort"])
@pytest.mark.parametrize("slow_stack", [1, 4])
def test_a_first_run_of_all_outages_ends_with_the_time(
    slow_stack, on_infeasible, monkeypatch, steps
):
    """The first three stacks are the present setpoints', the next the intact optimum's."""
    solve, stacks = Stack.solve, itertools.count(1)

    def slow(*arguments):
        steps.extend(["outage"] * 1000 * (next(stacks) >= slow_stack))
        return solve(*arguments)

    monkeypatch.setattr("pp_discrete_opf.security.check._NODES_PER_STACK", 1)
    monkeypatch.setattr(Stack, "solve", slow)
    net = ring()
    net.line["max_loading_percent"] = 60.0
    with pytest.raises(ppd.TimeLimitError, match="after 1 of 3.*outage of line 0"):
        ppd.runopp_discrete(
            net, "milp", time_limit=500 * STEP_S, on_infeasible=on_infeasible, **OUTAGES
        )
    assert steps.count("outage") == 1000


def test_a_later_run_of_all_outages_ends_with_the_time(monkeypatch, steps):
    solve, stacks = Stack.solve, itertools.count(1)

    def slow(*arguments):
        steps.extend(["outage"] * 1000 * (next(stacks) in (4, 5, 6)))
        return solve(*arguments)

    monkeypatch.setattr("pp_discrete_opf.security.check._NODES_PER_STACK", 1)
    monkeypatch.setattr(Stack, "solve", slow)
    with pytest.raises(ppd.TimeLimitError, match="outage of line"):
        ppd.runopp_discrete(ring(), "milp", time_limit=500 * STEP_S, **OUTAGES)
    assert steps.count("outage") == 1000


@pytest.mark.parametrize("method", ["deflation", "branch_and_bound"])
def test_building_the_model_ends_with_the_time(method, monkeypatch, steps):
    squared_current = limits._squared_current

    def slow(*arguments):
        steps.extend(["limit"] * 1000)
        return squared_current(*arguments)

    monkeypatch.setattr(limits, "_squared_current", slow)
    net = ppd.networks.four_bus_feeder()
    assert ppd.runopp_discrete(net, method, time_limit=500 * STEP_S).status == "time_limit"
    assert steps.count("limit") == 1000
    assert_replays(net)


def test_a_reference_that_broke_down_shows_in_the_status(monkeypatch):
    def breaks_down(*_):
        raise ppd.NumericalError("No progress.")

    monkeypatch.setattr("pp_discrete_opf.studies.references.solve", breaks_down)
    result = ppd.runopp_discrete(with_priorities(), "milp")
    assert result.status == "incomplete"
    assert "No progress." in result.message


def test_a_resupply_out_of_time_still_tells_where_there_is_no_path(monkeypatch, steps):
    net = line_net(4)
    pp.create_loads(net, [1, 2, 3], 1.0)
    pp.create_switch(net, 2, cable(net, 0, 2), "l", closed=False)
    monkeypatch.setattr(Clock, "tick", lambda _, stage: steps.extend([stage] * 10))
    result = ppd.runopp_discrete(net, time_limit=STEP_S, resupply=True, **OUTAGES)
    assert result.status == "time_limit"
    assert result.outages.limit[:3].tolist() == ["time_limit", "time_limit", "no_path"]


def test_the_order_of_a_plan_is_not_searched_beyond_the_time(monkeypatch, steps):
    net = line_net(2)
    pp.create_load(net, 1, 1.0)
    pp.create_switches(net, [0, 1], [cable(net, 0, 1)] * 2, "l", closed=False)
    run = PlanSearch.run
    monkeypatch.setattr(PlanSearch, "run", lambda *both: (run(*both), steps.extend(["plan"] * 10)))
    result = ppd.runopp_discrete(net, time_limit=STEP_S, resupply=True, **OUTAGES)
    assert (result.status, result.outages.limit["line 0"]) == ("time_limit", "time_limit")


def test_a_best_effort_out_of_time_leaves_clear_violations_to_our_solver(monkeypatch):
    def power_flows(**options):
        result = ppd.runopp_discrete(insecure(), **OUTAGES, **BEST_EFFORT, **options)
        assert result.status == "best_effort"
        assert "time limit" in result.message
        assert result.violations.outage.nunique() == 2
        return result.n_power_flows

    def too_late(*_, **__):
        raise OutOfTimeError

    monkeypatch.setattr("pp_discrete_opf.security.search.run_method", too_late)
    monkeypatch.setattr("pp_discrete_opf.security.search.feasibility", too_late)
    limit = {"time_limit": 1e3 * STEP_S, "method": "milp"}
    assert power_flows(**limit) < power_flows(confirm_outages="all", **limit)


def test_the_search_for_curative_actions_ends_with_the_time(monkeypatch, steps):
    searches = itertools.count(1)

    def slow(*arguments, **keywords):
        next(searches)
        steps.extend(["curative"] * 1000)
        return ranking.run_ranked(*arguments, **keywords)

    monkeypatch.setattr("pp_discrete_opf.security.actions.run_ranked", slow)
    with pytest.raises(ppd.TimeLimitError, match="outage of line") as caught:
        ppd.runopp_discrete(with_actions(), "milp", time_limit=500 * STEP_S, **OUTAGES)
    assert next(searches) == 2
    assert set(caught.value.violations.outage) == {"line 0", "line 2"}


def test_a_step_of_a_time_series_says_that_its_time_ran_out(steps):
    net = ppd.networks.four_bus_feeder()
    profiles = {"sgen.p_mw": pd.DataFrame([net.sgen.p_mw], index=[0])}
    assert ppd.run_timeseries_discrete(net, profiles).summary.status[0] == "solved"
    limit_s = STEP_S * 0.7 * len(steps)
    steps.clear()
    series = ppd.run_timeseries_discrete(net, profiles, time_limit=limit_s)
    assert series.summary.status[0] == "time_limit"
    assert STEP_S * len(steps) <= 1.25 * limit_s
