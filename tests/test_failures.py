"""Each kind of failure has its class, names its cause, and leaves no stale result."""

import pickle
import tracemalloc

import pandapower as pp
import pandas as pd
import pytest
from helpers import (
    METHODS,
    assert_inputs_equal,
    assert_replays,
    bus,
    cable,
    congested_net,
    inputs_of,
    line_net,
    runpp,
    solve,
)
from pandapower.auxiliary import OPFNotConverged

import pp_discrete_opf as ppd
from pp_discrete_opf.methods import strategy


def hopeless_net():
    net = congested_net()
    pp.create_sgen(net, 1, 16.0)
    net.line.name = ["North", "South"]
    return net


def net_between_steps():
    """Between 4 and 5 MW must reach the slack, but the farm gives 3 or 6."""
    net = line_net()
    ppd.create_discrete_sgen(net, pp.create_sgen(net, 1, 9.0, sn_mva=10.0))
    net.ext_grid[["min_p_mw", "max_p_mw"]] = [-5.5, -4.0]
    return net


@pytest.mark.parametrize("method", METHODS)
def test_infeasible_names_the_element_the_limit_and_the_amount(method):
    net = hopeless_net()
    with pytest.raises(ppd.InfeasibleError, match="even with every device continuous") as caught:
        ppd.runopp_discrete(net, method)
    net.sgen.loc[[0, 1], "p_mw"] = 0.0
    runpp(net)
    (row,) = caught.value.violations.itertuples()
    assert (row.table, row.element, row.limit) == ("line", 0, "max_loading_percent")
    assert row.excess == pytest.approx(net.res_line.loading_percent[0] - 100, abs=1e-4)
    assert f"line 0 (North): {row.value:.6g} %" in str(caught.value)
    assert not caught.value.continuous_feasible


@pytest.mark.parametrize(
    "options", [{"method": method} for method in METHODS] + [{"refine": False}], ids=str
)
def test_it_says_when_only_the_steps_are_in_the_way(options):
    with pytest.raises(ppd.InfeasibleError, match="only the steps are in the way") as caught:
        ppd.runopp_discrete(net_between_steps(), **options)
    assert caught.value.continuous_feasible
    assert caught.value.violations.table.tolist() == ["ext_grid"]


def test_a_rounding_that_fails_points_to_the_default():
    net = congested_net()
    net.sgen.controllable = False
    with pytest.raises(ppd.InfeasibleError, match="(?s)Rounding up.*line 0.*searches further"):
        ppd.runopp_discrete(net, "two_step", rounding="up")


def test_best_effort_writes_the_least_violating_setpoints():
    net = net_between_steps()
    result = ppd.runopp_discrete(net, on_infeasible="best_effort")
    assert (result.status, net.OPF_converged) == ("best_effort", False)
    assert net.res_sgen.p_mw[0] == 6
    pd.testing.assert_frame_equal(result.violations, ppd.check_limits(assert_replays(net)))
    assert "Violations that remain" in repr(result)


def test_best_effort_does_not_curtail_what_is_not_to_blame():
    net = hopeless_net()
    cable(net, 0, bus(net))
    ppd.create_discrete_sgen(net, pp.create_sgen(net, 3, 2.0, sn_mva=3.0))
    pp.create_sgen(net, 3, 2.0, controllable=True)
    ppd.runopp_discrete(net, on_infeasible="best_effort")
    assert net.res_sgen.p_mw.tolist() == pytest.approx([0, 0, 16, 2, 2], abs=1e-3)


def test_a_load_that_no_power_flow_can_carry():
    net = congested_net()
    pp.create_load(net, 2, 900.0)
    with pytest.raises(ppd.InfeasibleError, match="power flow equations have no solution"):
        ppd.runopp_discrete(net, on_infeasible="best_effort")


def test_an_unbounded_objective_is_a_numerical_failure():
    net = line_net()
    pp.create_ext_grid(net, 0)
    pp.create_poly_costs(net, [0, 1], "ext_grid", [1.0, 2.0])
    with pytest.raises(ppd.NumericalError, match="unbounded"):
        ppd.runopp_discrete(net)


def test_a_failure_leaves_no_earlier_result():
    net = congested_net()
    solve(net)
    pp.create_sgen(net, 1, 16.0)
    before = inputs_of(net)
    with pytest.raises(OPFNotConverged):
        ppd.runopp_discrete(net)
    assert_inputs_equal(net, before)
    assert not net.OPF_converged
    assert "res_cost" not in net
    for table in ("res_bus", "res_line", "res_sgen", "res_discrete_sgen"):
        assert net[table].isna().all(axis=None)
    with pytest.raises(ppd.InputError):
        ppd.apply_setpoints(net)


def test_a_result_that_runpp_does_not_confirm_is_not_reported():
    net = congested_net()
    with pytest.raises(ppd.NumericalError, match="runpp does not confirm.*line 0"):
        ppd.runopp_discrete(
            net, solver_options={"bound_relax_factor": 1e-2, "constr_viol_tol": 1e-2}
        )
    assert not net.OPF_converged


def test_no_time_for_any_solution():
    with pytest.raises(ppd.TimeLimitError, match="time_limit=0"):
        ppd.runopp_discrete(congested_net(), time_limit=0)


@pytest.mark.parametrize("refine", [True, False])
def test_when_time_runs_out_the_best_solution_so_far_is_returned(monkeypatch, refine):
    deflate = strategy.deflate

    def deflate_too_late(search, *arguments):
        search.relaxation.clock.started -= 1000
        return deflate(search, *arguments)

    monkeypatch.setattr(strategy, "deflate", deflate_too_late)
    net = ppd.networks.four_bus_feeder()
    result = ppd.runopp_discrete(net, time_limit=1000, refine=refine)
    assert (result.status, net.OPF_converged) == ("time_limit", True)
    assert result.objective == pytest.approx(result.two_step_objective)
    assert_replays(net)


def test_exceptions_and_results_survive_pickling():
    with pytest.raises(ppd.InfeasibleError) as caught:
        ppd.runopp_discrete(net_between_steps())
    errors = [caught.value, ppd.InputError("a"), ppd.NumericalError("b"), ppd.TimeLimitError("c")]
    copies = pickle.loads(pickle.dumps(errors))
    assert [(type(each), str(each)) for each in copies] == [
        (type(each), str(each)) for each in errors
    ]
    assert copies[0].continuous_feasible
    pd.testing.assert_frame_equal(copies[0].violations, caught.value.violations)
    result = solve(congested_net())
    assert repr(pickle.loads(pickle.dumps(result))) == repr(result)


def peak_bytes(call):
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_a_huge_list_of_outages_is_refused_before_it_is_expanded():
    net = ppd.networks.four_bus_feeder()

    def refused():
        with pytest.raises(ppd.InputError, match="more than"):
            ppd.runopp_discrete(net, nminus1_cases={"line": {"index": range(10**7)}})

    assert peak_bytes(refused) < 10e6  # the list alone would take 360 MB


def test_outages_of_loads_need_about_the_memory_of_those_of_lines():
    size, count, net = 300, 20, pp.create_empty_network()
    pp.create_buses(net, size, 20.0, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(net, 0)
    feeding = [(bus - 1) // 3 for bus in range(1, size)]
    pp.create_lines(net, feeding, range(1, size), 0.1, "NA2XS2Y 1x185 RM/25 12/20 kV")
    pp.create_loads(net, range(size - count, size), 0.01)

    def check(table):
        ppd.check_limits(net, nminus1_cases={table: {"index": net[table].index[-count:]}})

    ppd.check_limits(net, nminus1_cases={"line": [0]})  # fills pandapower's caches
    extra_bytes = peak_bytes(lambda: check("load")) - peak_bytes(lambda: check("line"))
    # 2 GB at the stated limit of 50 million outages times buses and branches.
    assert extra_bytes / (count * 2 * size) < 40
