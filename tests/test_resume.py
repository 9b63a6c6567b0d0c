"""A resumed run equals an unbroken one, and a run starts whatever else the net holds."""

import datetime
import json
import os
import shutil
import threading
import zoneinfo

import joblib
import numpy as np
import pandapower as pp
import pandas as pd
import pyomo.environ as pyo
import pyomo_pounce  # noqa: F401 (registers the solver)
import pytest
from helpers import DATA, raises_input_error
from pandapower.control.util.auxiliary import create_q_capability_characteristics_object
from test_timeseries import LOGGED, make_profiles

import pp_discrete_opf as ppd

feeder = ppd.networks.four_bus_feeder
CALM = {("sgen", "p_mw"): pd.DataFrame({0: [1.0]})}


def hours(**more):
    return pd.date_range("2030-03-31", periods=3, freq="h", **more)


def assert_identical(found, expected):
    def frames(result):
        own = {"summary": result.summary.drop(columns="time_s"), "energy": result.energy}
        return own | {"curtailed": result.curtailed_mw} | result.setpoints | result.logged

    assert list(frames(found)) == list(frames(expected))
    for one, other in zip(frames(found).values(), frames(expected).values(), strict=True):
        pd.testing.assert_frame_equal(one, other, check_exact=True, check_index_type=True)
        assert one.attrs == other.attrs == {}


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(10, 16, 2, name="step"),
        pd.Index([5, 3, 4], dtype="int32", name=0),
        pd.Index([1, 2, 3], dtype="Int64"),
        hours(name="time", unit="s"),
        hours(tz="Europe/Berlin"),
        hours(tz=zoneinfo.ZoneInfo("Europe/Berlin")),
        hours(tz=datetime.timezone(datetime.timedelta(hours=1))),
        hours().to_period(),
        pd.timedelta_range(0, periods=3, freq="15min"),
    ],
    ids=lambda index: str(index.dtype),
)
def test_unbroken_resumed_and_loaded_are_identical(index, tmp_path):
    def run(**options):
        profiles = {"load.p_mw": pd.DataFrame({0: [30.0, 2.0, 9.0]}, index)}
        return ppd.run_timeseries_discrete(
            feeder(), profiles, log_variables=LOGGED, method="two_step", **options
        )

    unbroken = run(output_dir=tmp_path)
    assert unbroken.summary.status.tolist() == ["infeasible", "solved", "solved"]
    pd.testing.assert_index_equal(unbroken.summary.index, index, exact=True)
    assert getattr(unbroken.summary.index, "freq", None) == getattr(index, "freq", None)
    (tmp_path / "chunk_000002.parquet").unlink()
    assert_identical(run(output_dir=tmp_path), unbroken)
    assert_identical(ppd.load_timeseries_discrete(tmp_path), unbroken)


def net_with_curve():
    net = feeder()
    pp.create_sgen(
        net,
        3,
        0.5,
        reactive_capability_curve=True,
        id_q_capability_characteristic=0,
        curve_style="straightLineYValues",
    )
    net["q_capability_curve_table"] = pd.DataFrame(
        {"id_q_capability_curve": 0, "p_mw": [0.0, 1.0], "q_min_mvar": -0.1, "q_max_mvar": 0.1}
    )
    create_q_capability_characteristics_object(net)
    pp.create_pwl_cost(net, 0, "ext_grid", np.array([[-100, 100, 10.001]]))
    return net


def other_curve(net):
    net.q_capability_characteristic.q_max_characteristic[0].y_vals = np.array([0.1, 0.2])


def other_price(net):
    net.pwl_cost.at[0, "points"] = np.array([[-100, 100, 10.004]])


def one_more_idle_row(net):
    ppd.create_discrete_sgen(net, 2, in_service=False)


@pytest.mark.parametrize("change", [other_curve, other_price, one_more_idle_row])
def test_a_changed_net_is_refused_and_the_same_one_is_not(change, tmp_path):
    net = net_with_curve()
    with np.printoptions(precision=2):
        ppd.run_timeseries_discrete(net, CALM, output_dir=tmp_path)
    ppd.run_timeseries_discrete(pp.from_json_string(pp.to_json(net)), CALM, output_dir=tmp_path)
    change(net)
    with np.printoptions(precision=2), raises_input_error("differs in: net."):
        ppd.run_timeseries_discrete(net, CALM, output_dir=tmp_path)


def test_a_solvers_own_options_count(tmp_path):
    solver = pyo.SolverFactory("pounce")
    for same in (solver, pyo.SolverFactory("pounce")):
        ppd.run_timeseries_discrete(feeder(), CALM, output_dir=tmp_path, solver=same)
    solver.options["max_iter"] = 1
    with raises_input_error("differs in: options."):
        ppd.run_timeseries_discrete(feeder(), CALM, output_dir=tmp_path, solver=solver)


def test_a_folder_of_release_0_1_refuses_another_net(tmp_path):
    folder = shutil.copytree(DATA / "format_1" / "timeseries", tmp_path / "run")
    net = pp.from_json(DATA / "format_1" / "feeder.json")
    net.line.length_km += 1
    with raises_input_error("differs in: net."):
        ppd.run_timeseries_discrete(net, make_profiles(), output_dir=folder, log_variables=LOGGED)


def test_what_an_older_folder_did_not_record_gets_a_warning(tmp_path):
    ppd.run_timeseries_discrete(net_with_curve(), CALM, output_dir=tmp_path)
    manifest = json.loads((tmp_path / "manifest.json").read_text())
    parts = {part: manifest["fingerprint"][part] for part in ("net", "profiles", "options")}
    (tmp_path / "manifest.json").write_text(json.dumps(manifest | {"fingerprint": parts}))
    with pytest.warns(ppd.DiscreteOPFWarning, match="q_capability_characteristic"):
        ppd.run_timeseries_discrete(net_with_curve(), CALM, output_dir=tmp_path)


WINDY = {("sgen", "p_mw"): pd.DataFrame({0: [7.5, 7.8]})}


@pytest.mark.parametrize(
    ("backend", "n_jobs"), [("multiprocessing", 1), ("multiprocessing", 2), ("threading", 2)]
)
def test_other_backends(backend, n_jobs):
    with joblib.parallel_config(backend=backend):
        result = ppd.run_timeseries_discrete(feeder(), WINDY, n_jobs=n_jobs)
    assert result.summary.objective.tolist() == pytest.approx([2.7, 3.0])


def test_the_users_own_objects_in_the_net():
    net = feeder()
    net["forecast"], net["lock"] = lambda step: step, threading.Lock()
    net.sgen["model"] = [lambda wind: wind] * 3
    result = ppd.run_timeseries_discrete(net, WINDY)
    assert result.summary.objective.tolist() == pytest.approx([2.7, 3.0])
    assert "lock" in net
    net.sgen["model"] = threading.Lock()
    with raises_input_error("net.sgen", "'model'", "pickled"):
        ppd.run_timeseries_discrete(net, WINDY)


def test_rows_labelled_by_text_are_logged(tmp_path):
    net = feeder()
    net.discrete_sgen.index = ["north/1", "007"]
    logged = ("res_discrete_sgen", "p_mw")
    result = ppd.run_timeseries_discrete(net, WINDY, log_variables=logged, output_dir=tmp_path)
    assert result.logged[logged].loc[0].to_dict() == pytest.approx({"north/1": 4.8, "007": 5.5})
    assert_identical(ppd.load_timeseries_discrete(tmp_path), result)


STUDIES = [ppd.run_timeseries_discrete, ppd.run_schedule_discrete]


@pytest.mark.parametrize(
    ("slow", "quick", "has_links"),
    [(STUDIES[0], STUDIES[0], True), (STUDIES[1], STUDIES[1], False), (*STUDIES[::-1], True)],
)
def test_of_two_runs_that_start_together_one_is_refused(
    slow, quick, has_links, tmp_path, monkeypatch
):
    net = feeder()

    def overtaken(file):
        monkeypatch.setattr(os, "fsync", lambda file: None)
        quick(net, CALM, output_dir=tmp_path)

    def no_link(*paths):
        raise PermissionError

    monkeypatch.setattr(os, "fsync", overtaken)
    if not has_links:
        monkeypatch.setattr(os, "link", no_link)
    with raises_input_error("output_dir"):
        slow(net, WINDY, output_dir=tmp_path)
    assert len(list(tmp_path.iterdir())) == 2  # the quick run's manifest and chunk
    assert quick(net, CALM, output_dir=tmp_path).available_mw["sgen", 0].tolist() == [1.0]


@pytest.mark.parametrize("study", STUDIES)
def test_a_resumed_run_repeats_its_warnings(study, tmp_path):
    net = feeder()

    def warnings_of_a_run():
        profiles = {"line.in_service": pd.DataFrame({1: [True, False]})}
        with pytest.warns(ppd.DiscreteOPFWarning, match="no connection to a slack") as caught:
            study(net, profiles, output_dir=tmp_path)
        return [str(record.message) for record in caught]

    assert warnings_of_a_run() == warnings_of_a_run()
