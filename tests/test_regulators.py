"""Tap changers, switched shunts and stepwise loads."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pyomo.environ as pyo
import pyomo_pounce  # noqa: F401
import pytest
from helpers import (
    bus,
    cable,
    empty_net,
    enumerated_optimum,
    flows_of,
    line_net,
    raises_input_error,
    runpp,
    solve,
)
from pandapower.control import ConstControl, DiscreteShuntController, DiscreteTapControl

import pp_discrete_opf as ppd
from pp_discrete_opf.clock import Clock
from pp_discrete_opf.methods.relaxation import Relaxation
from pp_discrete_opf.model.compiled import compiled_model
from pp_discrete_opf.options import Options
from pp_discrete_opf.studies.snapshot import Study

IRREGULAR = np.array([0.96, 0.99, 1.0, 1.025, 1.03])


def meshed_net(table, **tap):
    """A regulated transformer beside a fixed one, so that a phase shift moves power too."""
    net = empty_net()
    high, middle, low = (bus(net, kv, min_vm_pu=0.8, max_vm_pu=1.2) for kv in (110.0, 20.0, 10.0))
    pp.create_ext_grid(net, high)
    pp.create_transformer3w(
        net, high, middle, low, "63/25/38 MVA 110/20/10 kV", max_loading_percent=500.0
    )
    pp.create_transformer(net, high, middle, "25 MVA 110/20 kV", max_loading_percent=500.0)
    pp.create_loads(net, [middle, low], 8.0, 2.0)
    pp.create_shunt(net, middle, -1.5, 0.05, vn_kv=21.0, step=1, max_step=4)
    net.trafo.shift_degree = 0.0
    if table == "shunt":
        if tap:
            net.shunt[["step_dependency_table", "id_characteristic_table"]] = [True, 3]
            powers = {"q_mvar": [0, -1, -1.5, -4, -4.5], "p_mw": [0, 0.01, 0.02, 0.02, 0.05]}
            net["shunt_characteristic_table"] = pd.DataFrame(
                {"id_characteristic": 3, "step": range(5), **powers}
            )
        ppd.create_discrete_shunt(net, 0)
        return net
    for column, value in ({"tap_min": -2, "tap_max": 2, "tap_step_degree": 0.0} | tap).items():
        net[table][column] = value
    if tap.get("tap_dependency_table"):
        net[table]["id_characteristic_table"] = 0
        impedances = {
            name: net[table][name][0] * IRREGULAR[::-1]
            for name in net[table]
            if name.startswith("vk") and "0" not in name
        }
        net["trafo_characteristic_table"] = pd.DataFrame(
            {
                "id_characteristic": 0,
                "step": range(-2, 3),
                "voltage_ratio": IRREGULAR,
                "angle_deg": [1, 0.2, 0, -1, -1.5],
                **impedances,
            }
        )
    ppd.create_discrete_trafo(net, 0, table)
    return net


TAPS = {
    "ratio": {},
    "low side": {"tap_side": "lv"},
    "neutral 3": {"tap_neutral": 3, "tap_min": 1, "tap_max": 6, "tap_pos": 3},
    "negative step": {"tap_step_percent": -2.0},
    "skewed": {"tap_step_degree": 60.0},
    "symmetrical": {"tap_changer_type": "Symmetrical", "tap_step_degree": 90.0},
    "ideal by degree": {
        "tap_changer_type": "Ideal",
        "tap_step_degree": 2.0,
        "tap_step_percent": np.nan,
    },
    "ideal by percent": {"tap_changer_type": "Ideal", "tap_side": "lv"},
    "table": {"tap_dependency_table": True, "tap_changer_type": "Tabular"},
    "table on low side": {"tap_dependency_table": True, "tap_side": "lv"},
}
KINDS = {
    **{
        f"{table} {name}": (table, tap)
        for table in ("trafo", "trafo3w")
        for name, tap in TAPS.items()
    },
    "trafo 33 positions": (
        "trafo",
        {"tap_min": -16, "tap_max": 16, "tap_step_percent": 1.0, "tap_side": "lv"},
    ),
    "trafo 2 positions": ("trafo", {"tap_min": 0, "tap_max": 1}),
    "trafo3w middle": ("trafo3w", {"tap_side": "mv"}),
    "trafo3w star point": ("trafo3w", {"tap_at_star_point": True}),
    "trafo3w middle at star point": ("trafo3w", {"tap_side": "mv", "tap_at_star_point": True}),
    "trafo3w table at star point": (
        "trafo3w",
        {"tap_dependency_table": True, "tap_at_star_point": True},
    ),
    "shunt": ("shunt", {}),
    "shunt table": ("shunt", {"tabulated": True}),
}


@pytest.mark.parametrize("kind", KINDS)
def test_the_model_equals_runpp_at_every_position(kind):
    table, tap = KINDS[kind]
    net = meshed_net(table, **tap)
    snapshot = Study(net, Options()).read()
    problem, before = snapshot.problem, snapshot.before
    relaxation = Relaxation(problem, Options(), Clock())
    start = relaxation.space.variables_at(before.state)
    seen = set()
    for level, position in enumerate(problem.devices[0].levels):
        answer, point = relaxation.full_space.solve([(level,)], start, patient=True)
        net[table]["step" if table == "shunt" else "tap_pos"] = position
        runpp(net)
        expected = net.res_bus.vm_pu * np.exp(1j * np.deg2rad(net.res_bus.va_degree))
        compiled = compiled_model(problem, Clock())
        vm, va = (
            compiled.indices(compiled.model.pyomo.grid.component(n).values()) for n in ("vm", "va")
        )
        in_model = answer.iterate.x[vm] * np.exp(1j * answer.iterate.x[va])
        for found in (in_model, relaxation.space.state(point.z).voltage_pu):
            np.testing.assert_allclose(found[:3], expected, atol=1e-8)
        seen.add(round(expected.abs().sum() + expected.to_numpy().imag.sum(), 7))
    assert len(seen) == len(problem.devices[0].levels) > 1


@pytest.mark.parametrize(
    "kind", ["trafo table", "trafo3w star point", "trafo ideal by degree", "shunt table"]
)
def test_the_position_of_least_losses_is_found(kind):
    table, tap = KINDS[kind]
    net = meshed_net(table, **tap)
    column = "step" if table == "shunt" else "tap_pos"
    net[table][column] = 2
    choices = [(0, 0, {(table, 0, column): at}) for at in ppd.build_model(net).levels[0]]
    best = min(
        flow.res_trafo.pl_mw[0] + flow.res_trafo3w.pl_mw[0] for _, flow in flows_of(net, choices)
    )
    assert solve(net, objective="losses", shortcuts=False).objective == pytest.approx(
        best, abs=1e-7
    )


def test_a_tabulated_shunt_that_is_switched_off_reports_zero():
    net = meshed_net("shunt", tabulated=True)
    net.discrete_shunt.at[0, "steps"] = [0]
    solve(net)
    assert net.res_shunt.q_mvar[0] == 0
    assert net.res_bus.q_mvar.notna().all()


@pytest.mark.parametrize("side", ["hv", "lv"])
def test_mixing_the_end_positions_gives_the_real_neutral_transformer(side):
    net = meshed_net("trafo", tap_min=-16, tap_max=16, tap_side=side)
    net.discrete_trafo.at[0, "positions"] = [-16, 16]
    model = ppd.build_model(net)
    model.selector[0, 0].fix(0.5)
    pyo.assert_optimal_termination(pyo.SolverFactory("pounce").solve(model))
    runpp(net)
    assert model.grid.vm[model.node_of_bus[1]].value == pytest.approx(
        net.res_bus.vm_pu[1], abs=1e-7
    )
    assert model.q[0].value * model.base_mva == pytest.approx(net.res_ext_grid.q_mvar[0], abs=1e-5)


def two_feeder_net(seed):
    """One feeder is high with wind and one low with load, so that the tap cannot serve both."""
    random = np.random.default_rng(seed)
    net = empty_net()
    pp.create_ext_grid(net, bus(net, 110.0), vm_pu=random.uniform(0.99, 1.03))
    busbar, near, windy, loaded = (bus(net, min_vm_pu=0.97, max_vm_pu=1.03) for _ in range(4))
    pp.create_transformer(net, 0, busbar, "25 MVA 110/20 kV", max_loading_percent=100.0)
    net.trafo[["tap_min", "tap_max"]] = [-2, 2]
    for start, end, length_km in ((busbar, near, 6), (near, windy, 8), (busbar, loaded, 14)):
        cable(net, start, end, length_km * random.uniform(0.8, 1.2))
    farms = pp.create_sgens(net, [near, windy], random.uniform(4, 6, 2), sn_mva=6.0)
    pp.create_load(net, loaded, p_mw := random.uniform(4.5, 6.5), 0.25 * p_mw, sn_mva=7.0)
    pp.create_shunt(net, loaded, -random.uniform(0.3, 0.8), step=0, max_step=2)
    ppd.create_discrete_sgens(net, farms, steps_percent=(30, 60))
    ppd.create_discrete_load(net, 0, steps_percent=(0, 55))
    ppd.create_discrete_trafo(net, 0, cost_per_step=0.05 * (seed % 3 == 0))
    ppd.create_discrete_shunt(net, 0, cost_per_step=0.02 * (seed % 4 == 0))
    return net


@pytest.mark.parametrize("seed", range(20))
def test_all_four_kinds_together_match_enumeration(seed):
    net = two_feeder_net(seed)
    result = solve(net)
    assert len(result.violations_before)
    moved = net.res_discrete_trafo.steps_moved[0] + net.res_discrete_shunt.steps_moved[0]
    assert (result.objective, moved) == pytest.approx(enumerated_optimum(net), abs=1e-6)


@pytest.mark.parametrize("method", ["milp", "branch_and_bound"])
def test_other_methods_handle_all_four_kinds(method):
    net = two_feeder_net(1)
    assert solve(net, method).objective == pytest.approx(enumerated_optimum(net)[0], abs=1e-6)


def overvoltage_net():
    net = ppd.networks.four_bus_feeder()
    net.line.max_loading_percent = 200.0
    net.ext_grid.vm_pu = 1.04
    return net


@pytest.mark.parametrize("method", ["deflation", "milp", "branch_and_bound"])
def test_free_taps_move_as_little_as_needed_and_cost_nothing(method):
    net = overvoltage_net()
    ppd.create_discrete_trafo(net, 0)
    assert solve(net, method).objective == 0
    assert net.res_discrete_trafo.loc[0].tolist() == [0, 2, 2]
    ppd.apply_setpoints(net)
    assert net.trafo.tap_pos[0] == 2
    assert solve(net).changes.empty


def test_a_free_tap_stays_where_it_is_under_a_cost_objective():
    net = ppd.networks.four_bus_feeder()
    net.sgen.p_mw, net.trafo.tap_pos = 1.0, 1
    pp.create_poly_cost(net, 0, "sgen", -10.0)
    ppd.create_discrete_trafo(net, 0)
    assert solve(net).objective == pytest.approx(-10.0)
    assert net.res_discrete_trafo.tap_pos[0] == 1


def test_an_expensive_tap_is_left_alone():
    net = overvoltage_net()
    expected = solve(net).objective
    ppd.create_discrete_trafo(net, 0, cost_per_step=100.0)
    assert solve(net).objective == pytest.approx(expected)


def test_a_group_moves_together_and_each_member_pays():
    net = overvoltage_net()
    pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV", tap_pos=-1)
    ppd.create_discrete_trafos(net, [0, 1], group="station", cost_per_step=[0.01, 0.02])
    assert solve(net).objective == pytest.approx(2 * 0.01 + 3 * 0.02)
    assert net.res_discrete_trafo.tap_pos.tolist() == [2, 2]


def test_a_dimmed_load_counts_and_keeps_its_power_factor():
    net = line_net(2)
    pp.create_loads(net, [1, 1], [10.0, 5.0], [2.0, 1.0], sn_mva=10.0)
    ppd.create_discrete_loads(net, [0, 1], steps_percent=(0, 60))
    assert solve(net).objective == pytest.approx(4.0)
    assert net.res_discrete_load.step_percent.tolist() == [60, 60]
    ppd.apply_setpoints(net)
    assert net.load[["p_mw", "q_mvar"]].to_numpy() == pytest.approx(np.array([[6, 1.2], [5, 1]]))


@pytest.mark.parametrize(
    ("create", "words"),
    [
        (lambda net: ppd.create_discrete_trafo(net, 0, table="line"), ["'table'", "trafo3w"]),
        (lambda net: ppd.create_discrete_trafo(net, 0, table="trafo3w"), ["no trafo3w 0"]),
        (lambda net: ppd.create_discrete_trafo(net, 0, positions=[0, 12]), ["12 lies outside"]),
        (lambda net: ppd.create_discrete_trafo(net, 0, positions=[0.5]), ["whole numbers"]),
        (lambda net: ppd.create_discrete_trafo(net, 0, cost_per_step=-1), ["'cost_per_step'"]),
        (
            lambda net: ppd.create_discrete_shunts(net, [0], steps=[0, 5]),
            ["5 lies outside", "max_step"],
        ),
        (lambda net: ppd.create_discrete_shunt(net, 1), ["at most 1000"]),
    ],
)
def test_bad_regulators_are_refused(create, words):
    net = ppd.networks.four_bus_feeder()
    pp.create_shunts(net, [2, 2], 1.0, max_step=[2, 10**6])
    with raises_input_error(*words):
        create(net)


def test_tables_that_runpp_would_misread_are_refused():
    net = meshed_net("trafo", tap_dependency_table=True)
    gap = copy.deepcopy(net)
    gap.trafo_characteristic_table = gap.trafo_characteristic_table.iloc[1:]
    with raises_input_error("has no step -2"):
        ppd.runopp_discrete(gap)
    pp.create_transformer(
        net, 0, 1, "25 MVA 110/20 kV", tap_dependency_table=True, id_characteristic_table=0
    )
    with raises_input_error("shares its 'id_characteristic_table' with trafo 1"):
        ppd.runopp_discrete(net)


@pytest.mark.parametrize(
    "add_controller",
    [
        lambda net: DiscreteTapControl(net, 0, 0.99, 1.01),
        lambda net: DiscreteShuntController(net, 0, 4),
        lambda net: ConstControl(net, "trafo", "tap_pos", [0]),
    ],
)
def test_a_controller_on_an_optimised_device_is_not_run_but_warned_of(add_controller):
    net = two_feeder_net(1)
    expected = solve(net).objective
    add_controller(net)
    with pytest.warns(ppd.DiscreteOPFWarning, match="net.controller, row 0"):
        assert ppd.runopp_discrete(net).objective == expected
