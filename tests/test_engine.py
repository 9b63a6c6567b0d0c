"""The batched power flow against `runpp`, and each fast path against its plain twin."""

import ast
import copy
import itertools
from pathlib import Path

import numpy as np
import pandapower as pp
import pytest
from helpers import bus, cable, empty_net, runpp, solve
from test_elements import CHANGES, two_level_net
from test_search import random_net

import pp_discrete_opf as ppd
from pp_discrete_opf.clock import Clock
from pp_discrete_opf.methods import exchange, knapsack, level_program, linear_model, neighbourhoods
from pp_discrete_opf.options import Options
from pp_discrete_opf.reduced.space import ControlSpace
from pp_discrete_opf.studies.snapshot import Study

LAYERS = [
    {"arrays", "cache", "clock", "errors", "progress"},
    {"options"},
    {"tables"},
    {"grid"},
    {"plausibility", "scenario"},
    {"topology"},
    {"powerflow"},
    {"model", "reduced"},
    {"solvers"},
    {"methods"},
    {"security"},
    {"resupply"},
    {"results"},
    {"studies"},
    {"networks", "plotting", "run"},
    {"__init__"},
    {"__main__"},
]


def test_the_layers_import_one_way_and_no_modules_import_each_other():
    root = Path(ppd.__file__).parent
    height = {name: at for at, layer in enumerate(LAYERS) for name in layer}
    imports = {}
    for path in root.rglob("*.py"):
        module = ".".join(path.relative_to(root).with_suffix("").parts)
        imports[module] = set()
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith(root.name):
                names = [f"{node.module}.{each.name}".split(".", 1)[1] for each in node.names]
                imports[module] |= {*names, *(name.rpartition(".")[0] for name in names)} - {""}
    for module, own in imports.items():
        part = module.split(".")[0]
        for other in own:
            target = other.split(".")[0]
            assert target == part or height[target] < height[part], (module, other)
            assert module not in imports.get(other, ()), (module, other)


def space_of(net, **options):
    snapshot = Study(net, Options(**options)).read()
    space = ControlSpace(snapshot.problem)
    return space, space.solve_from(space.variables_at(snapshot.before.state))


def net_with(name):
    net = two_level_net()
    net.sgen.loc[0, ["p_mw", "q_mvar"]] = 8.0, -1.0
    CHANGES[name](net)
    if name == "line without reactance":
        net.trafo.shift_degree = net.ext_grid.va_degree = 0.0
        pp.set_user_pf_options(net, init="flat")
    if net.trafo.in_service.any():
        ppd.create_discrete_trafo(net, net.trafo.index[0])
    return net


@pytest.mark.parametrize("name", CHANGES)
def test_a_batch_equals_runpp_and_its_sensitivities_equal_differences(name):
    net = net_with(name)
    flow_limit = ["current", "apparent_power"][len(name) % 2]
    space, point = space_of(net, objective="losses", flow_limit=flow_limit)
    problem, farm = space.problem, net.sgen.index[0]
    variable = space.circuit.p[0, [unit.key for unit in problem.units].index(("sgen", farm))]
    factors = np.array([0.0, 0.9])
    controls = np.repeat(point.controls[:, None], 2, axis=1)
    controls[list(space.controls.first_variables).index(variable)] *= factors
    ((z, converged),) = space.solve_each(controls, point, 1e-10)
    assert converged.all()
    for column, factor in enumerate(factors):
        net.sgen.at[farm, "scaling"] = factor
        runpp(net)
        found = space.state(z[:, column]).voltage_pu[list(problem.network.node_of_bus.values())]
        buses = net.res_bus.loc[list(problem.network.node_of_bus)]
        expected = buses.vm_pu * np.exp(1j * np.deg2rad(buses.va_degree))
        np.testing.assert_allclose(found, expected, atol=1e-8)

    rows = np.flatnonzero(space.is_hard)
    step = 1e-4 * np.random.default_rng(0).uniform(0.5, 1, len(point.controls))
    ahead, behind = (space.solve(point.controls + sign * step, point) for sign in (1, -1))
    np.testing.assert_allclose(
        point.sensitivities(rows) @ step, (ahead.excess - behind.excess)[rows] / 2, atol=2e-8
    )
    rise = (ahead.smooth_merit - behind.smooth_merit) / 2
    assert point.merit_gradient @ step == pytest.approx(rise, abs=1e-8)


@pytest.mark.parametrize("seed", range(4))
def test_the_space_of_the_controls_gives_ipopts_optimum(seed):
    net = random_net(seed)
    net.discrete_sgen.loc[0, "in_service"], net.sgen["controllable"] = False, True
    by_lp, by_ipopt = (
        ppd.runopp_discrete(net, solver_options=own) for own in (None, {"tol": 1e-9})
    )
    assert by_lp.relaxed_objective == pytest.approx(by_ipopt.relaxed_objective, abs=1e-5)
    assert by_lp.objective == pytest.approx(by_ipopt.objective, abs=1e-5)


@pytest.mark.parametrize("seed", range(20))
def test_the_beam_search_and_highs_find_the_optimum_of_enumeration(seed):
    random = np.random.default_rng(seed)
    counts = random.integers(1, 5, 6)
    cost, usage = random.uniform(0, 9, counts.sum()), random.uniform(-1, 3, (3, counts.sum()))
    upper, none = random.uniform(3, 8, 3), np.empty(0)
    program = level_program.LevelProgram(
        counts, cost, usage, none, np.empty((3, 0)), none, none, upper
    )
    picks = [program.priced(choice, none) for choice in itertools.product(*map(range, counts))]
    ranked = sorted(
        (pick.objective, pick.choice) for pick in picks if (program.usage(pick) <= upper).all()
    )
    excluded = {choice for _, choice in ranked[: seed % 3]}
    expected = next((choice for _, choice in ranked if choice not in excluded), None)
    problem = knapsack.Knapsack(counts, cost, usage, upper, random.uniform(0, 1, 3))
    assert knapsack.solve(problem, excluded, np.inf, 5000) == (expected, True)
    by_highs = level_program.by_highs(program, excluded, None, np.inf, 1e-9, Clock())
    assert (by_highs and by_highs.choice) == expected


def crowded_program(seed, devices, rows):
    """Each row has its own few devices, and the others add or take a little."""
    random, shares = np.random.default_rng(seed), np.array([0.0, 0.3, 0.6, 1.0])
    p_mw = random.uniform(1, 10, devices)
    slopes = random.uniform(-0.002, 0.02, (rows, devices))
    slopes += random.uniform(0.5, 1, slopes.shape) * (random.random(slopes.shape) < 0.15)
    usage, none = np.kron(slopes * p_mw, shares), np.empty(0)
    return level_program.LevelProgram(
        *(np.full(devices, 4), np.kron(p_mw, 1 - shares), usage, none, np.empty((rows, 0))),
        *(none, none, 0.6 * slopes @ p_mw),
    )


@pytest.mark.parametrize("seed", range(3))
def test_a_narrow_beam_keeps_all_rows(seed):
    program = crowded_program(seed, 40, 20)
    rows = (1e-3 * program.on_levels, 1e-3 * program.upper, np.zeros(20))
    problem = knapsack.Knapsack(program.counts, 1e3 * program.level_cost, *rows)
    choice, _ = knapsack.solve(problem, (), np.inf, 5)
    assert (program.usage(program.priced(choice, program.cost)) <= program.upper + 1e-4).all()


@pytest.mark.parametrize(("devices", "rows"), [(100, 6), (60, 20)])
def test_beam_and_exchanges_keep_all_rows_and_match_highs(devices, rows):
    program = crowded_program(0, devices, rows)
    pick = level_program.solve(program, (), None, np.inf, 1e-3, Clock())
    assert (program.usage(pick) <= program.upper + 1e-6).all()
    by_tree = level_program.by_highs(program, (), None, np.inf, 0.1, Clock())
    assert pick.objective <= 1.001 * by_tree.objective


@pytest.mark.parametrize("seed", range(3))
def test_the_neighbourhoods_keep_all_rows_and_match_highs(seed, monkeypatch):
    program = crowded_program(seed, 50, 10)
    by_tree = level_program.by_highs(program, (), None, np.inf, 0.1, Clock())
    monkeypatch.setattr(level_program, "by_highs", None)
    pick = level_program.solve(program, (), None, np.inf, 1e-3, Clock())
    assert (program.usage(pick) <= program.upper + 1e-6).all()
    assert pick.objective <= 1.001 * by_tree.objective


@pytest.mark.parametrize("seed", range(3))
def test_a_neighbourhood_of_all_devices_gives_the_best_choice_that_is_not_excluded(seed):
    program = crowded_program(seed, 5, 3)
    picks = (program.priced(one, program.cost) for one in itertools.product(range(4), repeat=5))
    fitting = [pick for pick in picks if (program.usage(pick) <= program.upper + 1e-7).all()]
    best, second = sorted(fitting, key=lambda pick: pick.objective)[:2]
    rows = (program.on_levels, program.upper, np.ones(3))
    problem = knapsack.Knapsack(program.counts, program.level_cost, *rows)
    assert neighbourhoods.improved(problem, (0,) * 5, (), 1e-9, 300) == best.choice
    assert neighbourhoods.improved(problem, (0,) * 5, {best.choice}, 1e-9, 300) == second.choice


@pytest.mark.parametrize("seed", range(5))
def test_no_move_of_two_devices_improves_on_the_exchanges(seed):
    program = crowded_program(seed, 8, 5)
    problem = knapsack.Knapsack(
        program.counts, program.level_cost, program.on_levels, program.upper, None
    )
    found = program.priced(exchange.improved(problem, (3,) * 8, 1e-9), program.cost)
    assert (program.usage(found) <= program.upper + 1e-6).all()
    for pair in itertools.combinations(range(8), 2):
        for levels in itertools.product(range(4), repeat=2):
            choice = np.array(found.choice)
            choice[list(pair)] = levels
            other = program.priced(tuple(choice), program.cost)
            assert (
                other.objective > found.objective - 1e-8
                or (program.usage(other) > program.upper).any()
            )


@pytest.mark.parametrize("seed", range(6))
def test_few_devices_under_many_rows_get_the_optimum_of_enumeration(seed):
    program = crowded_program(seed, 5, 90)
    picks = (program.priced(one, program.cost) for one in itertools.product(range(4), repeat=5))
    least = min(
        pick.objective for pick in picks if (program.usage(pick) <= program.upper + 1e-7).all()
    )
    found = level_program.solve(program, (), None, least + 1, 1e-9, Clock())
    assert found.objective == pytest.approx(least)


def test_the_cost_of_a_taps_moves_counts_beside_its_far_larger_effects():
    moves, none = np.arange(-9.0, 10.0), np.empty(0)
    usage = np.repeat(np.kron(np.eye(6), 15 * moves), 24, axis=0)
    program = level_program.LevelProgram(
        *(np.full(6, 19), np.tile(1e-3 * abs(moves), 6), usage, none, np.empty((144, 0))),
        *(none, none, np.full(144, 20.0)),
    )
    assert level_program.solve(program, (), None, 3e-3, 3e-4, Clock()).choice == (9,) * 6


@pytest.mark.parametrize(("seed", "best_known_mw"), [(12, 0.0), (27, 3.7398)])
def test_a_few_coupled_taps_get_the_tree_where_the_beam_finds_nothing(seed, best_known_mw):
    net, random = empty_net(), np.random.default_rng(seed)
    pp.create_ext_grid(net, bus(net, 110.0), vm_pu=1.02)
    for busbar in [bus(net) for _ in range(5)]:
        trafo = pp.create_transformer(net, 0, busbar, "25 MVA 110/20 kV", max_loading_percent=100.0)
        ppd.create_discrete_trafo(net, trafo)
        if trafo:
            length_km, percent = random.uniform(2, 8), random.uniform(15, 40)
            cable(net, busbar - 1, busbar, length_km, max_loading_percent=percent)
        farm = bus(net)
        cable(net, busbar, farm, random.uniform(10, 30))
        p_mw = random.uniform(3, 10)
        ppd.create_discrete_sgen(net, pp.create_sgen(net, farm, p_mw, sn_mva=p_mw))
    assert solve(net, "milp").objective < best_known_mw + 1e-4


def test_a_part_whose_devices_have_one_level_each_keeps_them():
    none, usage = np.empty(0), np.array([[0.2, 0.3]])
    arrays = (np.ones(2, int), np.zeros(2), usage, none, np.empty((1, 0)), none, none)
    fitting, beyond = (
        level_program.LevelProgram(*arrays, np.array([upper])) for upper in (0.6, 0.4)
    )
    assert level_program.solve(fitting, (), None, np.inf, 1e-9, Clock()).choice == (0, 0)
    assert level_program.solve(beyond, (), None, np.inf, 1e-9, Clock()) is None


def feeders(count):
    """Feeders that share only the slack's bus, each with its own overload."""
    net, random = empty_net(), np.random.default_rng(count)
    pp.create_ext_grid(net, bus(net))
    ends = [bus(net) for _ in range(count)]
    for end in ends:
        cable(net, 0, end)
    p_mw = random.uniform(2.5, 5.0, 4 * count)
    ppd.create_discrete_sgens(net, pp.create_sgens(net, np.repeat(ends, 4), p_mw, sn_mva=5.0))
    return net


def test_searching_parts_apart_equals_searching_the_whole(monkeypatch):
    net = feeders(4)
    # Only large grids are split, and those run in the space of the controls.
    monkeypatch.setattr(ppd.methods.deflation, "MOST_NODES_ON_PYOMO", 0)
    whole = solve(copy.deepcopy(net))
    for module in (linear_model, ppd.methods.deflation):
        monkeypatch.setattr(module, "FEWEST_DEVICES_TO_SPLIT", 1)
    apart = solve(net)
    assert apart.objective == pytest.approx(whole.objective, abs=1e-9)
    assert apart.stages.objective["deflation"] == pytest.approx(whole.stages.objective["deflation"])


def test_a_grid_of_many_parts_is_deflated_in_few_rounds():
    result = solve(feeders(40))
    assert result.objective < result.two_step_objective
    assert len(result.history) > 300 > 20 * result.n_solves


def test_under_a_time_limit_the_refinement_comes_before_deflation(monkeypatch):
    net = ppd.networks.simbench_case()
    best = solve(net, "milp").objective

    def too_slow(search, *_):
        search.clock.started -= 1000
        search.clock.remaining_s()

    monkeypatch.setattr("pp_discrete_opf.methods.strategy.deflate", too_slow)
    result = ppd.runopp_discrete(net, time_limit=1000)
    assert (result.status, result.objective) == ("time_limit", pytest.approx(best))
    assert best < result.two_step_objective


@pytest.mark.parametrize("time_step", [0, 17877])
def test_one_rule_of_feasibility_makes_the_default_never_worse(time_step):
    net, found = ppd.networks.simbench_case(time_step=time_step), {}
    for method in ("deflation", "milp", "two_step"):
        try:
            found[method] = solve(net, method).objective
        except ppd.InfeasibleError:
            found[method] = np.inf
    assert found["deflation"] <= found["milp"] <= found["two_step"]
    assert found["milp"] < np.inf
