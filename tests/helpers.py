"""Small nets, and checks that rely on pandapower alone."""

import copy
import itertools
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_discrete_opf as ppd

DATA = Path(__file__).parent / "data"
CABLE = "NA2XS2Y 1x185 RM/25 12/20 kV"
METHODS = ["deflation", "milp", "two_step", "branch_and_bound"]


def runpp(net, **options):
    pp.runpp(net, numba=False, lightsim2grid=False, **{"max_iteration": 30} | options)


def bus(net, vn_kv=20.0, **more):
    return pp.create_bus(net, vn_kv, **{"min_vm_pu": 0.95, "max_vm_pu": 1.05} | more)


def cable(net, start, end, length_km=3.0, **more):
    more = {"max_loading_percent": 100.0} | more
    return pp.create_line(net, start, end, length_km, CABLE, **more)


_EMPTY = pp.create_empty_network()


def empty_net(sn_mva=1.0):
    net = copy.deepcopy(_EMPTY)  # many times quicker than creating one
    net.sn_mva = sn_mva
    return net


def line_net(n_buses=3, **net_options):
    """A 20 kV string of cables, each good for about 12.5 MW, with the slack at bus 0."""
    net = empty_net(**net_options)
    for at in range(n_buses):
        bus(net)
        if at:
            cable(net, at - 1, at)
    pp.create_ext_grid(net, 0)
    return net


def congested_net(**net_options):
    """`line_net` with a stepwise and a continuous farm that together overload it."""
    net = line_net(**net_options)
    pp.create_sgen(net, 2, 9.0, sn_mva=10.0, name="old")
    pp.create_sgen(net, 1, 7.0, sn_mva=8.0, name="new", controllable=True)
    pp.create_load(net, 1, 1.0, 0.3)
    ppd.create_discrete_sgen(net, 0)
    return net


def inputs_of(net):
    return {
        name: copy.deepcopy(value)
        for name, value in net.items()
        if isinstance(value, pd.DataFrame) and not name.startswith(("res_", "_"))
    }


def assert_inputs_equal(net, before):
    now = inputs_of(net)
    assert now.keys() == before.keys()
    for name in before.keys() - {"controller", "output_writer"}:
        pd.testing.assert_frame_equal(now[name], before[name], obj=name, check_exact=True)


def keeps_limits(net, slack_pu=1e-5, slack_percent=1e-3):
    vm_pu = net.res_bus.vm_pu
    over = [
        vm_pu > net.bus.get("max_vm_pu", np.nan) + slack_pu,
        vm_pu < net.bus.get("min_vm_pu", np.nan) - slack_pu,
    ]
    for table in ("line", "trafo", "trafo3w"):
        allowed = net[table].get("max_loading_percent", np.nan) + slack_percent
        over.append(net[f"res_{table}"].loading_percent > allowed)
    return not any(each.any() for each in over)


def assert_replays(net, limits=True, **runpp_options):
    """`runpp` on the applied setpoints gives the reported state, within all limits."""
    replayed = copy.deepcopy(net)
    ppd.apply_setpoints(replayed)
    runpp(replayed, **runpp_options)
    assert keeps_limits(replayed) or not limits
    columns = {
        "bus": ["vm_pu", "va_degree"],
        "gen": ["p_mw", "vm_pu"],
        "dcline": ["p_from_mw", "p_to_mw"],
    }
    columns |= {table: ["loading_percent"] for table in ("line", "trafo", "trafo3w")}
    columns |= {table: ["p_mw", "q_mvar"] for table in ("sgen", "load", "storage")}
    for table, names in columns.items():
        found, reported = (each[f"res_{table}"][names].astype(float) for each in (replayed, net))
        np.testing.assert_allclose(found, reported, atol=1e-5, err_msg=table)
    return replayed


def solve(net, *arguments, **options):
    """Optimise, and check what every successful run promises."""
    before = inputs_of(net)
    result = ppd.runopp_discrete(net, *arguments, **options)
    assert_inputs_equal(net, before)
    assert result.status == "solved"
    assert net.OPF_converged
    assert net.res_cost == result.objective
    physics = ("trafo_model", "trafo_loading", "calculate_voltage_angles", "voltage_depend_loads")
    physics += ("trafo3w_losses", "switch_rx_ratio", "consider_line_temperature")
    limits = options.get("flow_limit") != "apparent_power"
    assert_replays(net, limits, **{name: options[name] for name in physics if name in options})
    return result


def assert_tight(net):
    """Some limit is reached in `runpp`, so the model neither over- nor underrates the grid."""
    assert not keeps_limits(net, slack_pu=-1e-6, slack_percent=-1e-4)


def all_choices(net):
    """Every combination of levels as (cost, steps moved, cells), from the tables alone."""
    devices = []
    for table in ("sgen", "load"):
        for row in net.get(f"discrete_{table}", pd.DataFrame()).itertuples():
            at = getattr(row, table)
            p_mw, q_mvar, sn_mva = net[table].loc[at, ["p_mw", "q_mvar", "sn_mva"]]
            steps = row.steps_mw or [percent / 100 * sn_mva for percent in row.steps_percent]
            devices.append(
                [
                    (
                        p_mw - level,
                        0,
                        {(table, at, "p_mw"): level, (table, at, "q_mvar"): q_mvar * level / p_mw},
                    )
                    for level in [*(step for step in steps if step < p_mw), p_mw]
                ]
            )
    for table, column in (("trafo", "tap_pos"), ("shunt", "step")):
        for row in net.get(f"discrete_{table}", pd.DataFrame()).itertuples():
            at = getattr(row, table)
            element = net[table].loc[at]
            ends = (element.tap_min, element.tap_max) if table == "trafo" else (0, element.max_step)
            moves = {to: abs(to - element[column]) for to in range(int(ends[0]), int(ends[1]) + 1)}
            devices.append(
                [(row.cost_per_step * n, n, {(table, at, column): to}) for to, n in moves.items()]
            )
    for choice in itertools.product(*devices):
        costs, moves, cells = zip(*choice, strict=True)
        yield (
            round(sum(costs), 9),
            sum(moves),
            {key: value for each in cells for key, value in each.items()},
        )


def flows_of(net, choices):
    """Each choice with the net solved for it."""
    trials = {}  # runpp can recycle its conversion for other powers and taps, but not for shunts
    for choice in choices:
        steps = tuple(value for (table, *_), value in choice[2].items() if table == "shunt")
        recycle = {"bus_pq": True, "trafo": True, "gen": False} if steps in trials else None
        trial = trials[steps] = trials.get(steps) or copy.deepcopy(net)
        for (table, at, column), value in choice[2].items():
            trial[table].at[at, column] = value
        runpp(trial, init="dc", recycle=recycle)
        yield choice, trial


def enumerated_optimum(net):
    """The least curtailment and, for that, the fewest steps; None if nothing keeps the limits."""
    cheapest_first = sorted(all_choices(net), key=lambda choice: choice[:2])
    return next(
        (choice[:2] for choice, flow in flows_of(net, cheapest_first) if keeps_limits(flow, 0, 0)),
        None,
    )


def raises_input_error(*words):
    """An InputError whose message holds all these words."""
    return pytest.raises(
        ppd.InputError, check=lambda error: all(word in str(error) for word in words)
    )
