"""Nets with all our tables and results, through pandapower's files and `merge_nets`."""

import contextlib
import copy
import sqlite3
import warnings

import matplotlib.pyplot as plt
import pandapower as pp
import pandas as pd
import pytest
from helpers import DATA, bus, cable, empty_net, line_net, raises_input_error, runpp
from pandapower import toolbox
from random_nets.draw import draw

import pp_discrete_opf as ppd
from pp_discrete_opf import plotting

OPTIONS = {"method": "milp", "nminus1_cases": {"line": {"index": [0, 1]}}}
SUFFIXES = {"json": "json", "pickle": "p", "excel": "xlsx", "sqlite": "db"}


def reloaded(net, kind, folder):
    path = str(folder / f"net.{SUFFIXES[kind]}")
    getattr(pp, f"to_{kind}")(net, path, **({"include_results": True} if kind == "sqlite" else {}))
    return getattr(pp, f"from_{kind}")(path)


@pytest.fixture(scope="module")
def secured():
    net = ppd.networks.four_bus_feeder()
    cable(net, 1, 3, 8.0)
    net.line["max_loading_percent_temporary"] = 200.0
    net.discrete_sgen["curative"] = True
    net.discrete_sgen.at[1, "steps_percent"] = (0, 50, 100)
    ppd.create_discrete_trafo(net, 0, positions=[-1, 0, 1], group=1, cost_per_step=0.01)
    ppd.create_discrete_shunt(net, pp.create_shunt(net, 2, 0.5, step=0), [0, 1], 0.01)
    ppd.create_discrete_load(net, 0, steps_mw=[1.0], curative=True)
    gen = pp.create_gen(net, 0, 1.0, vm_pu=1.02, min_p_mw=1.0, max_p_mw=1.0, in_service=False)
    ppd.create_discrete_gen(net, gen, steps_mw=[0, 1])
    ppd.create_discrete_switch(net, pp.create_switch(net, 1, 2, "l"), group="tie")
    result = ppd.runopp_discrete(net, **OPTIONS)
    assert len(result.curative_actions)
    return net, result


def after_outage(net):
    net = copy.deepcopy(net)
    ppd.apply_setpoints(net, outage="line 0")
    runpp(net)
    return net.res_bus.vm_pu.tolist()


@pytest.mark.parametrize("kind", SUFFIXES)
def test_a_loaded_net_has_all_results_and_gives_the_same_answer(kind, secured, tmp_path):
    net, result = secured
    loaded = reloaded(net, kind, tmp_path)
    ours = ("res_discrete", "res_outage", "res_setpoint", "res_curative", "res_power", "res_line")
    for name in (name for name in net if name.startswith(ours) and len(net[name])):
        pd.testing.assert_frame_equal(loaded[name], net[name], obj=name)
    assert loaded.res_outage.loc["line 0"].status == result.outages.loc["line 0"].status
    assert loaded.res_cost == pytest.approx(result.objective)
    assert after_outage(loaded) == pytest.approx(after_outage(net))
    assert ppd.check_limits(loaded).empty
    figure, ax = plt.subplots()
    for plot in (plotting.plot_grid, plotting.plot_levels, plotting.plot_outages):
        plot(loaded, ax=ax)
    plt.close(figure)
    assert ppd.runopp_discrete(loaded, **OPTIONS).objective == pytest.approx(result.objective)


@pytest.mark.parametrize("kind", ["json", "excel"])
def test_check_limits_keeps_the_options_of_the_run_through_a_file(kind, tmp_path):
    net = line_net(2)
    cable(net, 0, 1, 30.0)
    pp.create_load(net, 1, 8.0, 3.0)
    pp.create_gen(net, 1, 0.0, min_q_mvar=-1, max_q_mvar=1, controllable=False)
    ppd.runopp_discrete(net, enforce_q_lims=True, switch_rx_ratio=0.5)
    loaded = reloaded(net, kind, tmp_path)
    ppd.apply_setpoints(loaded)  # there are none, and Excel leaves their table out
    rows = ppd.check_limits(loaded, nminus1_cases="all")
    assert rows.limit.tolist() == ["min_vm_pu"]
    assert rows.value[0] == pytest.approx(ppd.check_limits(net, nminus1_cases="all").value[0])
    runpp(loaded)  # whose results are not ours, also after another file
    again = reloaded(loaded, kind, tmp_path) if kind == "json" else loaded
    assert ppd.check_limits(again, nminus1_cases="all").limit[0] == "max_q_mvar"


def answer_of(net, options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ppd.DiscreteOPFWarning)
        try:
            result = ppd.runopp_discrete(net, **options)
        except pp.OPFNotConverged as error:
            return [type(error).__name__]
    return [result.status, result.objective, *net.res_bus.vm_pu.sort_index()]


@pytest.mark.parametrize("seed", [27, 29])
def test_a_random_net_gives_the_same_answer_from_each_format(seed, tmp_path):
    drawn = draw(seed)
    drawn.net.bus["geo"] = None  # from_sqlite refuses the NaN that create_buses leaves
    expected = pytest.approx(answer_of(drawn.net, drawn.options), abs=1e-6, nan_ok=True)
    for kind in SUFFIXES:
        assert answer_of(reloaded(drawn.net, kind, tmp_path), drawn.options) == expected, kind


def test_curves_that_pandapower_does_not_save_are_missed(tmp_path):
    drawn = draw(2)
    with raises_input_error("curves are lost", "pickle"):
        answer_of(reloaded(drawn.net, "json", tmp_path), drawn.options)


def test_a_time_series_stores_its_curative_actions(secured, tmp_path):
    net, result = secured
    profiles = {"sgen.p_mw": pd.DataFrame([0 * net.sgen.p_mw, net.sgen.p_mw], index=[0, 1])}
    series = ppd.run_timeseries_discrete(net, profiles, output_dir=tmp_path, **OPTIONS)
    for actions in (
        series.curative_actions,
        ppd.load_timeseries_discrete(tmp_path).curative_actions,
    ):
        assert set(actions.index) == {1}
        pd.testing.assert_frame_equal(
            actions.reset_index(drop=True), result.curative_actions, check_dtype=False
        )


def test_outages_keep_their_labels(secured):
    net, result = secured
    for table in (net.res_outage, result.outages):
        assert table.index.tolist() == table.reset_index().outage.tolist() == ["line 0", "line 1"]
        assert table.index.str.startswith("line").all()


def test_excel_may_leave_out_an_empty_table_of_setpoints(tmp_path):
    net = line_net(2)
    cable(net, 0, 1)
    ppd.runopp_discrete(net, nminus1_cases="all")
    loaded = reloaded(net, "excel", tmp_path)
    ppd.apply_setpoints(loaded, outage=iter(["line", 1]))
    assert loaded.line.in_service.tolist() == [True, False]


@pytest.mark.parametrize("lose", [lambda net: net.pop("res_setpoint"), toolbox.clear_result_tables])
def test_a_lost_table_of_setpoints_is_not_taken_for_an_empty_one(lose):
    net = ppd.networks.four_bus_feeder()
    ppd.runopp_discrete(net, "milp")
    lose(net)
    with raises_input_error("res_setpoint is missing"):
        ppd.apply_setpoints(net)


def test_a_pickle_of_release_0_2_opens_whole(tmp_path):
    net = reloaded(ppd.from_pickle(DATA / "release_0_2" / "outages.p"), "pickle", tmp_path)
    assert net.res_outage.status.to_dict() == {"line 0": "curative", "line 1": "curative"}
    assert net.discrete_sgen.steps_percent[0] == [0, 30, 60, 100]
    ppd.apply_setpoints(net, outage="line 1")
    assert net.sgen.p_mw[0] == 12


def test_sqlite_still_refuses_lists_that_are_no_steps():
    with contextlib.closing(sqlite3.connect(":memory:")) as file, pytest.raises(sqlite3.Error):
        file.execute("select ?", [[[0, 1, 5]]])


def substation(vm_pu, **settings):
    net = empty_net()
    pp.create_ext_grid(net, bus(net, 110.0, max_vm_pu=1.1), vm_pu=vm_pu)
    pp.create_load(net, bus(net, min_vm_pu=0.9, max_vm_pu=1.1), 10.0)
    for _ in range(2):
        pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV", max_loading_percent=100.0)
    ppd.create_discrete_trafos(net, [0, 1], group="main", **settings)
    return net


def merged(one, other):
    return toolbox.merge_nets(one, other, validate=False, std_prio_on_net1=True)


def taps(net):
    ppd.runopp_discrete(net, "milp", objective="voltage_deviation")
    return net.res_discrete_trafo.tap_pos.tolist()


def test_equal_labels_of_merged_nets_stay_apart():
    high, low = substation(1.06, curative=True), substation(0.96)
    apart = taps(high) + taps(low)
    net = merged(high, low)
    with raises_input_error("several runs", "merge_nets"):
        ppd.apply_setpoints(net)
    assert taps(net) == apart
    assert len(set(apart)) == 2
    ppd.sync_discrete_tables(net)
    assert taps(pp.from_json_string(pp.to_json(net))) == apart
    third = pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV")
    with raises_input_error("row 4", "2 groups", "'main'"):
        ppd.create_discrete_trafo(net, third, group="main")


@pytest.mark.parametrize("how", ["edited", "without ids"])
def test_a_label_written_by_hand_ties_all_its_rows(how):
    net = merged(substation(1.06), substation(0.96))
    if how == "edited":
        net.discrete_trafo["group"] = "all"
    else:
        del net.discrete_trafo["id_group"]
    with pytest.warns(ppd.DiscreteOPFWarning, match="rows? 0, 1, 2, 3.*unconnected grids"):
        tied = taps(net)
    assert len(set(tied)) == 1
    ppd.sync_discrete_tables(net)
    assert taps(net) == tied


def test_a_new_row_joins_a_stored_group_without_an_id():
    net = substation(1.06)
    del net.discrete_trafo["id_group"]
    third = pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV")
    ppd.create_discrete_trafo(net, third, group="main", positions=[1])
    assert taps(net) == [1, 1, 1]


def test_groups_of_switches_stay_apart_too():
    def ring(load_mw):
        net = line_net()
        pp.create_load(net, 1, load_mw)
        pp.create_load(net, 2, load_mw)
        cable(net, 0, 2, in_service=False)
        ppd.create_discrete_switches(net, [1, 2], "line", group="swap", cost_per_step=0.01)
        return net

    net = merged(ring(7.0), ring(1.0))
    ppd.runopp_discrete(net)
    assert net.res_discrete_switch.steps_moved.tolist() == [1, 1, 0, 0]
