"""Replay setpoints in a full `runpp`, whose tables are the only results ever reported."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pp_discrete_opf.grid.power_flow import PowerFlow
from pp_discrete_opf.grid.problem import Problem, State
from pp_discrete_opf.grid.setpoints import Setpoint, applied, setpoints_of
from pp_discrete_opf.options import FlowLimit
from pp_discrete_opf.results.violations import Reading, unit_powers, unit_readings, violated

# Farther than this from the model's voltages, runpp has found another solution of the equations.
_SAME_VOLTAGE_PU = 1e-5


@dataclass(frozen=True)
class Replay:
    state: State
    setpoints: list[Setpoint]
    tables: dict[str, pd.DataFrame]
    violations: list[Reading]


def present_replay(flow: PowerFlow, problem: Problem, flow_limit: FlowLimit) -> Replay:
    """The power flow that `flow` has just run, at the user's own setpoints."""
    state = problem.present_state(flow.voltages())
    return _read(flow, problem, state, setpoints_of(flow.net, problem, None), flow_limit)


def replay(flow: PowerFlow, problem: Problem, state: State, flow_limit: FlowLimit) -> Replay | None:
    """`runpp` at the state's setpoints, or None if it does not arrive at that state."""
    setpoints = setpoints_of(flow.net, problem, state)
    only_powers = all(
        each.table in ("sgen", "load", "storage") or each.value == each.before for each in setpoints
    )
    with applied(flow, problem, setpoints):
        # A single run first tries runpp's own start, as the user will.
        starts = [state.voltage_pu, None] if flow.keeps_conversion else [None, state.voltage_pu]
        for start in starts:
            if (
                flow.run(start, only_powers)
                and abs(flow.voltages() - state.voltage_pu).max() < _SAME_VOLTAGE_PU
            ):
                _share_as_optimised(flow, problem, state)
                return _read(
                    flow, problem, replace(state, voltage_pu=flow.voltages()), setpoints, flow_limit
                )
    return None


def _read(
    flow: PowerFlow,
    problem: Problem,
    state: State,
    setpoints: list[Setpoint],
    flow_limit: FlowLimit,
) -> Replay:
    net, fixed_pu = flow.net, problem.voltage_limits.fixed_pu
    p_mw, q_mvar, _ = unit_powers(net, problem.units)
    is_source = np.array([unit.vm_pu is not None for unit in problem.units]) & ~np.isnan(p_mw)
    state = replace(
        state,
        p_mw=np.where(is_source, p_mw, state.p_mw),
        q_mvar=np.where(is_source, q_mvar, state.q_mvar),
    )
    # A source that is not controllable overrules the voltage limits of its own node.
    overruled = {
        (unit.table, unit.element)
        for unit, node in zip(problem.units, problem.unit_nodes, strict=True)
        if fixed_pu[node] > 0
    } | {("bus", bus) for bus, node in problem.network.node_of_bus.items() if fixed_pu[node] > 0}
    violations = [
        each
        for each in violated(net, problem.units, flow_limit)
        if not (each.unit == "pu" and each[:2] in overruled)
    ]
    tables = {name: table for name, table in net.items() if name.startswith("res_")}
    return Replay(state, setpoints, tables, violations)


def _share_as_optimised(flow: PowerFlow, problem: Problem, state: State) -> None:
    """Sources on one node share their total freely; runpp's rule for that ignores costs and limits.

    Its shares are kept unless they break a limit or have a price.
    """
    net, units = flow.net, problem.units
    sharing = defaultdict(list)
    for at, (unit, node) in enumerate(zip(units, problem.unit_nodes.tolist(), strict=True)):
        if unit.vm_pu is not None:
            sharing[node, "q"].append(at)
        if unit.is_slack:
            sharing[node, "p"].append(at)
    shared = {key: members for key, members in sharing.items() if len(members) > 1}
    if not shared:
        return
    priced = {(units[cost.unit].key, cost.power) for cost in problem.objective.costs}
    broken = {
        (each[:2], each.limit[4]) for each in unit_readings(net, units) if each.tolerances > 1
    }
    found = dict(zip("pq", unit_powers(net, units), strict=False))
    for (_, power), members in shared.items():
        if (priced | broken).isdisjoint((units[at].key, power) for at in members):
            continue
        signs = np.array([1.0 if units[at].feeds_in else -1.0 for at in members])
        wanted = (state.p_mw if power == "p" else state.q_mvar)[members]
        change = signs * (wanted - found[power][members])
        for at, sign, fed_more in zip(members, signs, change - change.mean(), strict=True):
            column = units[at].result_columns()[power == "q"]
            net[f"res_{units[at].table}"].at[units[at].element, column] += sign * fed_more
            net.res_bus.at[units[at].bus, "p_mw" if power == "p" else "q_mvar"] -= fed_more
