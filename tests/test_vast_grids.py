"""The paths for vast grids against their plain twins, on small nets that count as vast here."""

import contextlib
import copy
import itertools

import numpy as np
import pandapower as pp
import pytest
from helpers import bus, cable, empty_net, keeps_limits, line_net, runpp, solve

import pp_discrete_opf as ppd
from pp_discrete_opf.clock import Clock
from pp_discrete_opf.methods import deflation, linear_model, positions, search, slp
from pp_discrete_opf.methods.relaxation import Relaxation
from pp_discrete_opf.options import Options
from pp_discrete_opf.powerflow import newton
from pp_discrete_opf.reduced import adjoint
from pp_discrete_opf.reduced.active_set import NEAR, ActiveSet
from pp_discrete_opf.reduced.space import ControlSpace
from pp_discrete_opf.solvers import highs
from pp_discrete_opf.studies.snapshot import Study
from pp_discrete_opf.studies.switching import estimates, exploration


def count_as_vast(monkeypatch):
    monkeypatch.setattr(search, "_MOST_NODES_FOR_ALL_STAGES", 0)
    monkeypatch.setattr(deflation, "MOST_NODES_ON_PYOMO", 0)
    for module in (search, linear_model, deflation):
        monkeypatch.setattr(module, "FEWEST_DEVICES_TO_SPLIT", 1)


def substations(seed):
    """Each feeds a load, which wants a high voltage, and many small farms, which want a low one."""
    net, random = empty_net(), np.random.default_rng(seed)
    pp.create_ext_grid(net, bus(net, 110.0), vm_pu=1.03)
    for _ in range(2):
        busbar, town, farms = (bus(net) for _ in range(3))
        trafo = pp.create_transformer(net, 0, busbar, "40 MVA 110/20 kV")
        ppd.create_discrete_trafo(net, trafo, positions=range(-1, 4))
        cable(net, busbar, town, random.uniform(8, 12))
        cable(net, busbar, farms, random.uniform(32, 40))
        pp.create_load(net, town, 6.0, 1.0)
        p_mw = random.uniform(0.4, 0.6, 16)
        ppd.create_discrete_sgens(net, pp.create_sgens(net, [farms] * 16, p_mw, sn_mva=p_mw))
    return net


@pytest.mark.parametrize("seed", range(3))
def test_choosing_the_taps_first_is_as_good_as_the_joint_search(seed, monkeypatch):
    net = substations(seed)
    joint = solve(copy.deepcopy(net), "milp")
    count_as_vast(monkeypatch)
    hold, held = positions.hold_positions, []
    monkeypatch.setattr(
        positions, "hold_positions", lambda *both: (hold(*both), held.extend(both[0].held))
    )
    first = solve(net)
    assert len(held) == 2
    assert joint.objective > 0.5
    assert first.objective == pytest.approx(joint.objective, abs=0.02)
    assert net.res_discrete_trafo.tap_pos.abs().sum() > 0


@pytest.mark.parametrize("seed", range(6))
def test_a_few_large_units_are_not_left_to_the_greedy_choice(seed, monkeypatch):
    net = substations(seed)
    large = net.sgen.index[::4]
    net.sgen.loc[large, ["p_mw", "sn_mva"]] *= 5
    net.sgen["in_service"] = net.sgen.index.isin(large)
    joint = solve(copy.deepcopy(net), "milp")
    count_as_vast(monkeypatch)
    assert joint.objective > 0.5
    assert solve(net).objective <= joint.objective + 0.005 * net.sgen.p_mw[large].sum()


@pytest.mark.parametrize("seed", [7, 17])
def test_a_tap_is_freed_if_the_steps_suit_another_position(seed, monkeypatch):
    net, random = empty_net(), np.random.default_rng(seed)
    pp.create_ext_grid(net, bus(net, 110.0), vm_pu=1.03)
    busbar, town = bus(net), bus(net)
    ppd.create_discrete_trafo(net, pp.create_transformer(net, 0, busbar, "40 MVA 110/20 kV"))
    cable(net, busbar, town, random.uniform(8, 25))
    p_mw = random.uniform(4, 9)
    load = pp.create_load(net, town, p_mw, 1.0, sn_mva=p_mw)
    ppd.create_discrete_load(net, load, steps_percent=(0, 50, 100))
    for farm in (bus(net), bus(net)):
        cable(net, busbar, farm, random.uniform(15, 40))
        p_mw = random.uniform(4, 9)
        ppd.create_discrete_sgen(net, pp.create_sgen(net, farm, p_mw, sn_mva=p_mw))
    joint = solve(copy.deepcopy(net), "milp")
    count_as_vast(monkeypatch)
    assert solve(copy.deepcopy(net)).objective == pytest.approx(joint.objective)
    monkeypatch.setattr(positions, "release_if_dear", lambda *_: False)
    assert solve(net).objective > 1.01 * joint.objective


def test_the_best_round_stands_although_each_promised_more(monkeypatch):
    net, propose, held = substations(0), positions._propose, []
    hold = positions.hold_positions
    count_as_vast(monkeypatch)
    monkeypatch.setattr(positions, "_propose", lambda *given: propose(*given[:4], np.inf, given[5]))
    monkeypatch.setattr(
        positions, "hold_positions", lambda *both: (hold(*both), held.extend(both[0].held))
    )
    solve(net)
    assert len(held) == 2


def test_taps_that_are_far_from_their_relaxed_positions_are_reached(monkeypatch):
    """A round moves each by a position or two, so it takes several from a poor start."""
    net = substations(0)
    net.discrete_trafo = net.discrete_trafo.iloc[:0]
    ppd.create_discrete_trafos(net, net.trafo.index)
    count_as_vast(monkeypatch)
    snapshot = Study(net, Options()).read()
    own = search.Search(Relaxation(snapshot.problem, Options(), Clock()))
    own.relaxed = own.relaxation.solve_all_levels(snapshot.before.state)
    positions.hold_positions(own, own.relaxed)
    best, far = own.bound, own.relaxed.controls.copy()
    far[own.held] -= 5
    own.held, own.bound = [], None
    positions.hold_positions(own, own.space.solve(far, own.relaxed))
    assert own.bound.merit == pytest.approx(best.merit, rel=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_correcting_only_the_largest_effects_gives_those_of_correcting_all(seed, monkeypatch):
    snapshot = Study(substations(seed), Options()).read()
    own = search.Search(Relaxation(snapshot.problem, Options(), Clock()))
    centre = own.relaxation.solve_all_levels(snapshot.before.state)
    model, rows = linear_model.LinearModel(own, centre), own.relaxation.active.rows
    predicted = model._effects(centre.sensitivities(rows), centre)
    whole = model._second_order(centre, rows, predicted)
    count_as_vast(monkeypatch)
    monkeypatch.setattr(linear_model, "_MOST_CORRECTING_FLOWS", 20)
    some = model._second_order(centre, rows, predicted)
    is_corrected = some.any(axis=0)
    assert 0 < is_corrected.sum() <= 20 < whole.any(axis=0).sum()
    np.testing.assert_allclose(some[:, is_corrected], whole[:, is_corrected], atol=1e-5)
    assert some.min() == pytest.approx(whole.min(), abs=1e-5)
    own.held = np.flatnonzero(np.array(own.space.controls.kinds) == "position").tolist()
    is_tap = np.isin(own.space.controls.device_of, own.held)
    assert some[:, is_tap].any()
    of_units = model._second_order(centre, rows, predicted)
    assert of_units.any()
    assert not of_units[:, is_tap].any()


def meshed_net():
    net = line_net(5)
    cable(net, 0, 4), cable(net, 1, 3)
    pp.create_loads(net, [1, 3], 2.0, 0.5)
    farms = pp.create_sgens(net, [2, 3, 4], [3.0, 4.0, 2.0], sn_mva=5.0)
    ppd.create_discrete_sgens(net, farms, curative=True)
    limits = {"min_p_mw": 0.0, "max_p_mw": 2.0, "min_q_mvar": -0.2, "max_q_mvar": 0.2}
    pp.create_gen(net, 2, 1.0, vm_pu=1.0, controllable=True, **limits)
    net.line["max_loading_percent_temporary"] = 150.0
    return net


@pytest.mark.parametrize("batch_size", [1, 3, 1000])
@pytest.mark.parametrize("enforce_q_lims", [False, True])
def test_sensitivities_of_all_outages_at_once_equal_differences(
    batch_size, enforce_q_lims, monkeypatch
):
    options = Options.from_arguments({"nminus1_cases": "all", "enforce_q_lims": enforce_q_lims})
    snapshot = Study(meshed_net(), options).read()
    space = ControlSpace(snapshot.outage_check.with_all_outages(snapshot.problem))
    monkeypatch.setattr(adjoint, "_COLUMNS_PER_SOLVE", batch_size)
    point = space.solve_from(space.variables_at(snapshot.before.state))
    rows = np.random.default_rng(0).permutation(len(space.rows))
    step = 1e-5 * np.random.default_rng(1).uniform(0.5, 1, len(point.controls))
    ahead, behind = (space.solve(point.controls + sign * step, point) for sign in (1, -1))
    assert len(set(space.rows.case)) > 10
    np.testing.assert_allclose(
        point.sensitivities(rows) @ step, (ahead.excess - behind.excess)[rows] / 2, atol=2e-8
    )


def stack_of(net):
    snapshot = Study(net, Options.from_arguments({"nminus1_cases": "all"})).read()
    space = ControlSpace(snapshot.outage_check.with_all_outages(snapshot.problem))
    return space, space.solve_from(space.variables_at(snapshot.before.state))


@pytest.mark.parametrize("vm_pu", [0.0, np.nan])
def test_a_singular_case_stops_no_other_of_its_stack(vm_pu):
    space, point = stack_of(meshed_net())
    circuit, start = space.circuit, point.z.copy()
    start[circuit.unknowns] *= 1.01
    start[circuit.nodes[2]] = vm_pu
    z, converged = newton.solve(circuit, start[:, None], space.demand_pu)
    assert np.flatnonzero(~converged).tolist() == [2]
    is_other = circuit.case_of != 2
    np.testing.assert_allclose(z[is_other, 0], point.z[is_other], atol=1e-8)


def test_a_case_that_starts_solved_does_not_drift_on_a_poor_jacobian():
    space, point = stack_of(meshed_net())
    circuit, demand_pu = space.circuit, space.demand_pu
    start = space.controls.write(point.z, 0.99 * point.controls[:, None])
    exact, _ = newton.solve(circuit, start, demand_pu, None, newton.START_PU)
    free_vm, far = np.intersect1d(circuit.nodes[2], circuit.unknowns), point.z.copy()
    far[free_vm] *= 0.3
    start[circuit.case_of == 2] = exact[circuit.case_of == 2]
    start[free_vm] += 1e-11
    z, converged = newton.solve(circuit, start, demand_pu, newton.Jacobian(circuit, far, demand_pu))
    assert converged.all()
    np.testing.assert_allclose(z, exact, rtol=0, atol=1e-7)


def test_a_large_stack_converges_down_to_the_noise():
    space, point = stack_of(ppd.networks.simbench_case(time_step=24150))
    exact, converged = newton.solve(
        space.circuit, point.z[:, None], space.demand_pu, point.jacobian, newton.START_PU
    )
    assert len(converged) > 100
    assert converged.all()
    np.testing.assert_allclose(exact[:, 0], point.z, atol=1e-8)


@pytest.mark.parametrize("seed", range(3))
def test_a_relaxation_stays_at_its_optimum_while_it_learns_the_limits(seed):
    snapshot = Study(substations(seed), Options()).read()
    relaxation = Relaxation(snapshot.problem, Options(), Clock())
    optimum, space = relaxation.solve_all_levels(snapshot.before.state), relaxation.space
    active, visited = ActiveSet(space), []
    extend = active.extend
    # At first it knows no limit, as if all had been just out of reach.
    active.extend = lambda point, origin=None: (
        extend(point, origin) if origin else visited.append(point)
    )
    again = slp.solve(active, space.controls.lower, space.controls.upper, optimum, Clock())
    assert len(visited) > 1
    assert max(point.violation for point in visited) < NEAR
    assert again.merit == pytest.approx(optimum.merit, rel=1e-6)


def test_the_kept_highs_instance_solves_as_a_new_one_does():
    random = np.random.default_rng(0)
    for _ in range(50):
        rows, columns = random.integers(1, 9, 2)
        # Whole numbers make ties, which a basis left over from the last program would decide.
        cost, matrix = random.integers(-2, 1, columns), random.integers(-1, 3, (rows, columns))
        upper, ends = random.integers(-1, 4, rows), (np.zeros(columns), np.ones(columns))
        program = highs.Program(1.0 * cost, 1.0 * matrix, 1.0 * upper, *ends)
        kept, new = highs.solve(program), highs.solve(program, seconds=1e6)
        assert (kept and kept.x.tolist()) == (new and new.x.tolist())


def test_a_topology_without_a_flow_at_the_present_powers_needs_no_nlp():
    """The farm's ohmic line raises its voltage, and the reactive one cannot carry all it has."""
    net = empty_net()
    grid, hill = bus(net), bus(net)
    pp.create_ext_grid(net, grid)
    for r_ohm, x_ohm, is_on in ((8.0, 0.1, True), (0.1, 12.0, False)):
        pp.create_line_from_parameters(net, grid, hill, 1, r_ohm, x_ohm, 0, 10, in_service=is_on)
    farm = pp.create_sgen(net, hill, 20.0, sn_mva=20.0)
    ppd.create_discrete_sgen(net, farm, steps_percent=range(0, 101, 10))
    ppd.create_discrete_switches(net, net.line.index, table="line")
    result = ppd.runopp_discrete(net, "milp")
    assert len(result.switchings) == 2
    net.line["in_service"] = [False, True]
    with pytest.raises(pp.LoadflowNotConverged):
        runpp(net)
    net.sgen["p_mw"] -= result.objective
    runpp(net)
    assert keeps_limits(net)
    net.sgen["p_mw"] += 2.0
    with contextlib.suppress(pp.LoadflowNotConverged):
        runpp(net)
    assert not (net.converged and keeps_limits(net))
    assert "pyomo" not in " ".join(result.stages.form)


def open_rings():
    """Of eight open rings, one has more wind than its feeder can carry."""
    net = empty_net()
    pp.create_ext_grid(net, bus(net))
    for ring in range(8):
        buses = [0, *(bus(net) for _ in range(4)), 0]
        for at, ends in enumerate(itertools.pairwise(buses)):
            cable(net, *ends, in_service=at != 3)
        p_mw = 7.0 if ring == 5 else 1.0
        ppd.create_discrete_sgens(net, pp.create_sgens(net, buses[2:4], p_mw, sn_mva=p_mw))
    ppd.create_discrete_switches(net, net.line.index, table="line")
    return net


def test_the_few_switchings_between_unlike_prices_hold_the_best(monkeypatch):
    net = open_rings()
    plain = ppd.runopp_discrete(copy.deepcopy(net), max_switchings=4)
    count_as_vast(monkeypatch)
    monkeypatch.setattr(estimates, "_MOST_ESTIMATED_NODES", 0)
    monkeypatch.setattr(estimates, "_FEWEST_ESTIMATED", 5)
    screened = ppd.runopp_discrete(net, max_switchings=4)
    assert screened.unswitched_objective > 1
    assert screened.objective == plain.objective == 0
    assert len(screened.switchings) == len(plain.switchings) == 2


def test_nothing_longer_is_estimated_once_a_switching_leaves_no_curtailment(monkeypatch):
    sizes, estimate = [], exploration.estimate

    def noted(cases, topologies, near):
        sizes.extend(map(len, topologies))
        return estimate(cases, topologies, near)

    monkeypatch.setattr(exploration, "estimate", noted)
    result = ppd.runopp_discrete(open_rings(), max_switchings=4)
    assert (result.objective, len(result.switchings), max(sizes)) == (0, 2, 2)


@pytest.mark.parametrize("order", [1, -1])
def test_a_topology_that_is_best_only_in_steps_is_not_dropped(order, monkeypatch):
    """Two feeders have room for the farm: one nearly, and one if its own small farm is off."""
    net = empty_net()
    pp.create_ext_grid(net, bus(net))
    farm, ties = bus(net), []
    for percent, p_mw in [(20.0, 0.0), *[(60.0, 0.0), (72.0, 2.0)][::order]]:
        end = bus(net)
        cable(net, 0, end, max_loading_percent=percent)
        ties.append(cable(net, end, farm, 1.0, in_service=not ties))
        if p_mw:
            small = pp.create_sgen(net, end, p_mw, sn_mva=p_mw)
            ppd.create_discrete_sgen(net, small, steps_percent=(0, 100))
    large = pp.create_sgen(net, farm, 8.0, sn_mva=8.0)
    ppd.create_discrete_sgen(net, large, steps_percent=(0, 50, 100))
    ppd.create_discrete_switches(net, ties, table="line")
    count_as_vast(monkeypatch)
    assert ppd.runopp_discrete(net).objective == pytest.approx(2.0)


def test_an_error_has_runpps_values_for_the_outages_that_it_names():
    net = line_net(8)
    cable(net, 0, 7)
    ppd.create_discrete_sgens(net, pp.create_sgens(net, [3, 4], 7.0, sn_mva=7.0))
    stub = bus(net)
    feeders = [cable(net, 0, stub), cable(net, 0, stub)]
    pp.create_load(net, stub, 15.0)
    with pytest.raises(ppd.InfeasibleError) as caught:
        ppd.runopp_discrete(net, nminus1_cases="all")
    named = caught.value.violations
    assert set(named.outage) == {f"line {line}" for line in feeders}
    net.line.at[feeders[0], "in_service"] = False
    pp.runpp(net, numba=False)
    assert named.value.tolist() == pytest.approx([net.res_line.loading_percent[feeders[1]]] * 2)
