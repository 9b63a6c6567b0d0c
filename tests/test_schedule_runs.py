"""Days, devices in any topology, stored runs, and stages that do not finish."""

import math
import shutil
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from helpers import cable, line_net
from schedule_oracles import add_gen, add_storage, copper_plate, prices_of, replayed

import pp_discrete_opf as ppd
from pp_discrete_opf.clock import Clock
from pp_discrete_opf.solvers.highs import HighsError
from pp_discrete_opf.studies import secure
from pp_discrete_opf.studies.schedule import linear
from pp_discrete_opf.studies.schedule.linear import LinearProgram

STORED_RUN = Path(__file__).parent / "data" / "release_0_2" / "schedule"


def substation(count):
    net = pp.create_empty_network()
    pp.create_buses(net, 2, [110.0, 20.0], min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(net, 0)
    for _ in range(count):
        pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV", max_loading_percent=100.0)
    pp.create_load(net, 1, 5.0)
    return net


@pytest.mark.parametrize("as_column", [False, True])
def test_operations_count_the_days_as_they_are_written(as_column):
    net = substation(1)
    ppd.create_discrete_trafo(net, 0, max_operations=2)
    local = pd.date_range("2030-03-30 22:00", periods=7, freq="h", tz="Europe/Berlin")
    frame = pd.DataFrame({0: [1, 1, 1.03, 1, 1, 1, 1]}, local.astype(str))
    profiles = {("ext_grid", "vm_pu"): frame.reset_index(names="time") if as_column else frame}
    schedule = ppd.run_schedule_discrete(net, profiles, objective="voltage_deviation")
    assert schedule.moves.groupby(local.date).sum().max().item() == 2


@pytest.mark.parametrize(
    ("row", "moved"), [({"cost_per_step": 1e-4}, 1), ({"max_operations": 0}, 0)]
)
def test_the_tap_of_a_transformer_that_is_switched_in_is_counted(row, moved):
    net = substation(2)
    net.trafo.loc[1, ["in_service", "tap_pos"]] = False, 3
    net.trafo.max_loading_percent = [100.0, 100.0 - 32 * moved]
    ppd.create_discrete_switch(net, 1, table="trafo")
    ppd.create_discrete_trafo(net, 1, **row)
    demand = {("load", "p_mw"): pd.DataFrame({0: [5.0, 42 * (not moved) + 30 * moved]})}
    options = {"step_minutes": 60, "allow_new_loops": True, "objective": "losses"}
    schedule = ppd.run_schedule_discrete(net, demand, **options)
    assert schedule.n_left_out == 0
    steps = abs(schedule.setpoints["trafo", "tap_pos"][1].iloc[-1] - 3)
    assert schedule.operations.operations["trafo", "tap_pos", 1] == steps
    assert bool(steps) == moved
    assert schedule.operations.cost.sum() == pytest.approx(1e-4 * steps)


def stored_case():
    """Release 0.2.0 ran this, and was stopped after two of its three windows."""
    net = add_storage(copper_plate(), 1, efficiency=0.9)
    add_gen(net, 1, 4, min_hold_minutes=180, ramp_mw_per_min=1 / 60)
    add_gen(net, 1, 2, price=85.0, is_on=False)
    options = {"horizon": 3, "overlap": 1, "step_minutes": 60, "method": "milp"}
    return net, prices_of([60, 45, 70, 90, 10, 10, 95]), options


def test_a_folder_of_release_0_2_loads_and_resumes(tmp_path):
    folder, (net, profiles, options) = shutil.copytree(STORED_RUN, tmp_path / "run"), stored_case()
    with pytest.warns(ppd.DiscreteOPFWarning, match="4 of 7 steps"):
        stored = ppd.load_schedule_discrete(folder)
    resumed = replayed(net, profiles, output_dir=folder, **options)
    pd.testing.assert_frame_equal(resumed.summary[:4], stored.summary, check_index_type=False)
    assert resumed.n_left_out == 0
    assert abs(np.diff(resumed.setpoints["gen", "p_mw"][0])).max() <= 1 + 1e-6
    assert resumed.moves["gen", "in_service", 1][4:].tolist() == [1, 0, 1]
    assert ppd.load_schedule_discrete(folder).objective == resumed.objective


@pytest.mark.parametrize(("programs", "has_traded"), [(1, False), (2, True)])
def test_a_window_that_runs_out_of_time_keeps_its_last_plan(monkeypatch, programs, has_traded):
    """Only programs take time on this clock. The first is relaxed, and gives no plan."""
    solve, allowed_s = LinearProgram.solve, []

    def timed(program, scale, gap, seconds):
        allowed_s.append(seconds)
        return solve(program, scale, gap, seconds)

    def elapsed_s(clock):
        return (
            130.0 / programs * len(allowed_s) * (clock.limit_s is not None and clock.limit_s > 100)
        )

    monkeypatch.setattr(LinearProgram, "solve", timed)
    monkeypatch.setattr(Clock, "elapsed_s", property(elapsed_s))
    net = add_storage(copper_plate(), 1)
    options = {"step_minutes": 60, "method": "milp", "time_limit": 100}
    schedule = ppd.run_schedule_discrete(net, prices_of([20, 90]), **options)
    assert allowed_s == pytest.approx([120, 55][:programs])
    assert set(schedule.summary.status) == {"time_limit"}
    assert schedule.summary.reason.str.contains("ran out of time").all()
    assert schedule.storage_mw[0].any() == has_traded


def test_a_program_that_breaks_down_shows_in_the_status(monkeypatch):
    def broken(*_):
        raise HighsError("HiGHS stopped.")

    monkeypatch.setattr(LinearProgram, "solve", broken)
    schedule = ppd.run_schedule_discrete(add_storage(copper_plate(), 1), prices_of([20, 90]))
    assert set(schedule.summary.status) == {"incomplete"}
    assert schedule.summary.reason.str.contains("broke down: HiGHS stopped").all()


def test_a_program_without_a_plan_at_its_node_limit_searches_on(monkeypatch):
    monkeypatch.setattr(linear, "_NODES_TIMES_COLUMNS", 0)
    monkeypatch.setattr(linear, "_FEWEST_NODES", 0)
    program, sizes = LinearProgram(is_relaxed=False), [23, 37, 41, 59, 67, 83, 101, 131]
    program.equal([(program.column(0, 1, 1.0, whole=True), size) for size in sizes], 244)
    x, _ = program.solve(1.0, 0.0, math.inf)
    assert x @ sizes == 244


def test_resupply_is_planned_once_for_each_step(monkeypatch):
    net = add_storage(line_net(4), 1)
    net.line.loc[cable(net, 3, 0), "in_service"] = False
    pp.create_load(net, 2, 3.0)
    pp.create_poly_cost(net, 0, "ext_grid", 50.0)
    ppd.create_discrete_switch(net, 3, table="line", curative=True)
    plan, calls = secure.resupplied, []
    monkeypatch.setattr(secure, "resupplied", lambda *given: calls.append(1) or plan(*given))
    options = {"nminus1_cases": {"line": {"index": [1]}}, "resupply": True}
    schedule = replayed(net, prices_of([20, 90]), **options)
    assert schedule.storage_mw[0].tolist() == pytest.approx([2, -2])
    assert schedule.summary.lost_load_mw.tolist() == [3, 3]
    assert schedule.summary.unserved_mw.tolist() == [0, 0]
    assert len(calls) == 2
