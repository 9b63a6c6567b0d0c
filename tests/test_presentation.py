"""The result's text and HTML, `check_limits`, and the plots."""

import copy
import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest
from helpers import (
    assert_inputs_equal,
    cable,
    congested_net,
    inputs_of,
    line_net,
    raises_input_error,
    runpp,
    solve,
)
from test_timeseries import make_profiles

import pp_discrete_opf as ppd
from pp_discrete_opf import plotting

HOSTILE_NAME = "_<script>$x^{ & </td>$"
plt.switch_backend("agg")


@pytest.fixture(scope="module")
def solved():
    net = ppd.networks.four_bus_feeder()
    net.sgen.loc[0, "name"] = net.bus.loc[3, "name"] = HOSTILE_NAME
    before = copy.deepcopy(net)
    runpp(before)
    return before, net, ppd.runopp_discrete(net), ppd.run_timeseries_discrete(net, make_profiles())


def test_a_result_explains_itself_with_the_users_names(solved):
    _, _, result, series = solved
    for words in ("Solved", "2.7 MW", "Two-step", "1.16593 MW", "Village cable", HOSTILE_NAME):
        assert words in repr(result)
    for html in (result._repr_html_(), series._repr_html_()):
        assert "<script>" not in html
        assert "&lt;script&gt;$x^{ &amp; &lt;/td&gt;$" in html


@pytest.mark.parametrize(
    ("table", "column", "bound", "room"),
    [
        ("line", "max_loading_percent", 100.0, 0.1),
        ("bus", "max_vm_pu", 1.01, 1e-4),
        ("ext_grid", "min_p_mw", -8.0, -0.01),
    ],
)
def test_a_shadow_price_is_what_more_room_saves(table, column, bound, room):
    net = line_net()
    pp.create_sgen(net, 2, 20.0, controllable=True)
    net.line.loc[1, "df"] = 1.01  # or both cables are full at once
    net[table][column] = bound
    result = solve(net)
    (limit,) = result.binding_limits.itertuples()
    assert (limit.table, limit.limit, limit.bound) == (table, column, bound)
    net[table][column] += room
    saved = result.objective - solve(net).objective
    assert limit.shadow_price == pytest.approx(saved / abs(room), rel=2e-3)


def test_check_limits_lists_each_kind_of_violation():
    net = line_net()
    net.bus.loc[1, "min_vm_pu"] = 1.03
    pp.create_gen(net, 2, 14.0, 1.02, min_q_mvar=-5.0, max_p_mw=13.0, name="plant")
    net.line.loc[1, "max_loading_percent"] = np.nan
    runpp(net)
    found = ppd.check_limits(net).set_index(["table", "element", "limit"])
    assert found.excess.to_dict() == pytest.approx(
        {
            ("bus", 1, "min_vm_pu"): 1.03 - net.res_bus.vm_pu[1],
            ("line", 0, "max_loading_percent"): net.res_line.loading_percent[0] - 100,
            ("gen", 0, "min_q_mvar"): -5 - net.res_gen.q_mvar[0],
            ("gen", 0, "max_p_mw"): 1.0,
        }
    )
    assert found.loc[("gen", 0, "max_p_mw"), ["name", "unit"]].tolist() == ["plant", "MW"]


def test_check_limits_agrees_with_the_run():
    net = congested_net()
    net.sgen[["min_p_mw", "max_p_mw"]] = [[0.0, 7.0], [7.5, 8.0]]
    runpp(net)
    listed = ppd.check_limits(net)
    assert listed.equals(solve(net).violations_before)
    assert "max_p_mw" in set(listed.limit)
    assert ppd.check_limits(net).empty


def test_check_limits_needs_results_that_fit():
    net = congested_net()
    for _ in range(2):
        with raises_input_error("runpp"):
            ppd.check_limits(net)
        runpp(net)
        cable(net, 0, 2)


PLOTS = {
    "grid before": lambda before, net, result, series, **ax: plotting.plot_grid(before, **ax),
    "grid after": lambda before, net, result, series, **ax: plotting.plot_grid(net, **ax),
    "levels": lambda before, net, result, series, **ax: plotting.plot_levels(net, **ax),
    "voltages": lambda before, net, result, series, **ax: plotting.plot_voltages(net, before, **ax),
    "loadings": lambda before, net, result, series, **ax: plotting.plot_loadings(net, **ax),
    "history": lambda before, net, result, series, **ax: plotting.plot_history(result, **ax),
    "curtailment": lambda before, net, result, series, **ax: plotting.plot_curtailment(
        series, **ax
    ),
    "energy": lambda before, net, result, series, **ax: plotting.plot_energy(series, **ax),
}


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize("name", PLOTS)
def test_a_plot_draws_on_the_given_axes_with_units(name, solved):
    inputs, (figure, ax) = inputs_of(solved[1]), plt.subplots()
    assert PLOTS[name](*solved, ax=ax) is ax
    figure.canvas.draw()
    labels = ax.get_xlabel() + ax.get_ylabel()
    assert "grid" in name or any(unit in labels for unit in ("(MW)", "(MWh)", "(pu)", "(%)"))
    assert plt.get_fignums() == [figure.number]
    assert_inputs_equal(solved[1], inputs)


def legend_of(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_the_plots_show_the_results(solved):
    before, net, _, series = solved
    assert legend_of(plotting.plot_grid(before)) == ["slack", "limit violated", "overloaded"]
    assert legend_of(plotting.plot_grid(net)) == ["slack", "curtailed: 2.7 MW in all"]
    assert [bar.get_width() for bar in plotting.plot_levels(net).patches] == pytest.approx(
        [4.8, 5.5, 2.7, 0]
    )
    assert sorted(plotting.plot_voltages(net).lines[0].get_ydata()) == sorted(net.res_bus.vm_pu)
    assert sum(bar.get_width() for bar in plotting.plot_energy(series).patches) == pytest.approx(
        series.curtailed_mwh
    )
    assert len(legend_of(plotting.plot_curtailment(series))) == 3


def test_a_net_without_coordinates_is_laid_out():
    net = pn.example_multivoltage()
    net.bus.geo = None
    runpp(net)
    ax = plotting.plot_grid(net)
    assert ax.dataLim.width > ax.dataLim.height > 0
    assert net.bus.geo.isna().all()


def test_a_missing_matplotlib_names_the_extra(tmp_path):
    (tmp_path / "matplotlib.py").write_text("raise ModuleNotFoundError(name='matplotlib')")
    script = (
        "import pp_discrete_opf as ppd;"
        "print(ppd.runopp_discrete(ppd.networks.four_bus_feeder()).status);"
        "import pp_discrete_opf.plotting"
    )
    command = [sys.executable, "-c", script]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.stdout.strip() == "solved"
    assert "'plot' extra" in done.stderr
