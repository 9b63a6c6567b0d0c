"""Verify setpoints in a full `runpp`, whose tables are the only results ever reported."""

from __future__ import annotations

import contextlib
import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_discrete_opf.arrays import Complexes
from pp_discrete_opf.grid.limits import HELD_PU
from pp_discrete_opf.grid.problem import Problem, State
from pp_discrete_opf.grid.setpoints import Setpoint, for_runpp, setpoints_of
from pp_discrete_opf.powerflow import newton
from pp_discrete_opf.powerflow.circuit import Circuit
from pp_discrete_opf.powerflow.readings import (
    Reading,
    unit_powers,
    violated,
    violated_constraints,
    worst_first,
)
from pp_discrete_opf.powerflow.runpp import MAX_ITERATION, TOLERANCE_MVA, Runpp, node_voltages
from pp_discrete_opf.powerflow.sharing import share_as_optimised
from pp_discrete_opf.scenario.scenario import Scenario

# Farther than this from the model's voltages, runpp has found another solution of the equations.
SAME_VOLTAGE_PU = 1e-5
_DEFAULT_MAX_ITERATION = 10  # runpp's default, within which a plain replay must converge
_SOLVER_OPTIONS = (
    *("algorithm", "init", "init_vm_pu", "init_va_degree", "max_iteration", "tolerance_mva"),
    *("check_connectivity", "enforce_q_lims", "delta_q"),
)


@dataclass(frozen=True)
class Verified:
    """A state as `runpp` found it."""

    state: State
    setpoints: list[Setpoint]
    tables: dict[str, pd.DataFrame]
    violations: list[Reading]
    options: dict[str, Any]  # as runpp notes them in the net
    is_plain: bool  # whether runpp got there from its own start, within its default iterations
    reshared: tuple[str, ...] = ()  # sources whose share of their bus's power is not runpp's


def present_flow(runpp: Runpp, problem: Problem) -> Verified | None:
    """The power flow that `runpp` has just run, at the user's own setpoints.

    With controllers it is the one that they lead to, or None if there is none.
    """
    state = problem.present_state(node_voltages(runpp.net))
    if not problem.has_q_controls:
        setpoints = setpoints_of(runpp.net, problem, None, runpp.arguments)
        return _read(runpp.net, problem, state, setpoints, is_own_start=True)
    standing = problem.as_it_stands()
    circuit = Circuit(standing, standing.cases)
    z, converged = newton.solve(
        circuit, circuit.point(state)[:, None], circuit.demand_pu(problem.bus_demand_mva)
    )
    state.q_mvar[circuit.controlled.units] = z[circuit.controlled.q, 0] * circuit.base_mva
    state = replace(state, voltage_pu=circuit.voltages(z)[circuit.nodes[0], 0])
    setpoints = [
        cell if cell.table == "sgen" else cell._replace(value=cell.before)
        for cell in setpoints_of(runpp.net, problem, state, runpp.arguments)
    ]
    return _verify(runpp, problem, state, setpoints) if converged.all() else None


def verify(runpp: Runpp, problem: Problem, state: State) -> Verified | None:
    """`runpp` at the state's setpoints, or None if it does not arrive at that state."""
    return _verify(runpp, problem, state, setpoints_of(runpp.net, problem, state, runpp.arguments))


def _verify(
    runpp: Runpp, problem: Problem, state: State, setpoints: list[Setpoint]
) -> Verified | None:
    """It first tries its own start, as the user will; in a long study, the state's voltages."""
    trial = _at_setpoints(runpp, problem, setpoints)
    for start in [state.voltage_pu, None] if runpp.recycles else [None, state.voltage_pu]:
        if (
            trial.run(start)
            and _agrees(trial.net, state.voltage_pu)
            and not trial.controller_steps()
        ):
            reshared = share_as_optimised(trial.net, problem, state)
            state = replace(state, voltage_pu=node_voltages(trial.net))
            return replace(
                _read(trial.net, problem, state, setpoints, start is None), reshared=reshared
            )
    return None


def verify_voltages(runpp: Runpp, problem: Problem, state: State) -> Verified | None:
    """`runpp` at the state's setpoints, for its voltages alone; None if those do not confirm it.

    The result has no tables, and the caller must check the limits at these voltages.
    """
    setpoints = setpoints_of(runpp.net, problem, state, runpp.arguments)
    voltage_pu = _at_setpoints(runpp, problem, setpoints).voltages_alone(state.voltage_pu)
    if voltage_pu is None or abs(voltage_pu - state.voltage_pu).max() > SAME_VOLTAGE_PU:
        return None
    return Verified(replace(state, voltage_pu=voltage_pu), setpoints, {}, [], {}, is_plain=False)


def _at_setpoints(runpp: Runpp, problem: Problem, setpoints: list[Setpoint]) -> Runpp:
    scenario = Scenario.at(for_runpp(runpp.net, problem, setpoints))
    has_only_powers = all(change.table in ("sgen", "load", "storage") for change in scenario.values)
    return runpp.on(scenario.net(runpp.net), has_only_powers)


def needed_options(runpp: Runpp, problem: Problem, verified: Verified) -> dict[str, Any]:
    """What the user must add to their own power flow options to get the verified state."""
    if verified.is_plain and runpp.users_options.keys().isdisjoint(_SOLVER_OPTIONS):
        return {}
    asked = runpp.users_options
    newton = {"algorithm": "nr"} if asked.get("algorithm", "nr") != "nr" else {}
    patient = newton | {"max_iteration": MAX_ITERATION}
    exact = (
        {"tolerance_mva": TOLERANCE_MVA} if asked.get("tolerance_mva", 0) > TOLERANCE_MVA else {}
    )

    ladder: list[Any] = [{}, newton, exact, patient, patient | exact, {"init": "flat"}]
    ladder += [{"init": "results"}, patient | {"init": "results"} | exact]
    applied = _at_setpoints(runpp, problem, verified.setpoints).net
    for at, extra in enumerate(ladder):
        if extra in ladder[:at]:
            continue
        net = copy.copy(applied)
        net.update({name: table.copy() for name, table in verified.tables.items()})
        net.update(gen=net.gen.copy(), user_pf_options=asked | extra)
        with contextlib.suppress(Exception):  # whatever the user's own call would raise
            converged = runpp.converges(net, numba=runpp.arguments["numba"])
            if converged and _agrees(net, verified.state.voltage_pu):
                return extra
    return ladder[-1]


def _agrees(net: pandapowerNet, voltage_pu: Complexes) -> bool:
    return bool(abs(node_voltages(net) - voltage_pu).max() < SAME_VOLTAGE_PU)


def _read(
    net: pandapowerNet,
    problem: Problem,
    state: State,
    setpoints: list[Setpoint],
    is_own_start: bool,
) -> Verified:
    powers = p_mw, q_mvar, _ = unit_powers(net, problem.units)
    is_source = np.array([unit.vm_pu is not None for unit in problem.units]) & ~np.isnan(p_mw)
    state = replace(
        state,
        # A distributed slack's shares are no setpoints.
        p_mw=np.where(is_source & (problem.intact.slack_shares() == 0), p_mw, state.p_mw),
        q_mvar=np.where(is_source, q_mvar, state.q_mvar),
    )
    # A source that is not controllable overrules the bands of its node, while it holds the voltage.
    network, fixed_pu = problem.network, problem.intact.voltage_limits.fixed_pu
    is_held = abs(abs(state.voltage_pu) - fixed_pu) < HELD_PU
    overruled = {problem.units[at].key for at in np.flatnonzero(is_held[problem.unit_nodes])}
    overruled |= {("bus", bus) for bus in network.buses[is_held[network.bus_nodes]].tolist()}
    violations = [
        reading
        for reading in violated(net, problem.units, powers, problem.flow_limit)
        if not (reading.unit == "pu" and (reading.table, reading.element) in overruled)
    ]
    if problem.extension.constraints:
        imbalance_mw = (p_mw - state.p_mw)[problem.intact.slack_shares() > 0].sum()
        violations = worst_first([*violations, *violated_constraints(problem, state, imbalance_mw)])
    tables = {name: table for name, table in net.items() if name.startswith("res_")}
    used = net._options
    is_plain = is_own_start and net._ppc["iterations"] <= _DEFAULT_MAX_ITERATION
    is_plain = is_plain and not (
        used["calculate_voltage_angles"] and used["init_va_degree"] == "flat"
    )
    return Verified(state, setpoints, tables, violations, used, bool(is_plain))
