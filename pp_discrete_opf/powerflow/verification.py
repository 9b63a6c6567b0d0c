"""Verify setpoints in a full `runpp`, whose tables are the only results ever reported."""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_discrete_opf.arrays import Complexes
from pp_discrete_opf.grid.case import Case
from pp_discrete_opf.grid.problem import Problem, State
from pp_discrete_opf.grid.setpoints import Setpoint, applied, setpoints_of
from pp_discrete_opf.options import FlowLimit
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

# Farther than this from the model's voltages, runpp has found another solution of the equations.
SAME_VOLTAGE_PU = 1e-5
_DEFAULT_MAX_ITERATION = 10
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
    is_plain: bool  # whether runpp got there from its own start, within its default iterations
    reshared: tuple[str, ...] = ()  # sources whose share of their bus's power is not runpp's


def present_flow(runpp: Runpp, problem: Problem, flow_limit: FlowLimit) -> Verified | None:
    """The power flow that `runpp` has just run, at the user's own setpoints.

    With controllers it is the one that they lead to, or None if there is none.
    """
    state = problem.present_state(node_voltages(runpp.net))
    if problem.has_q_controls:
        controlled = under_control(problem, problem.intact, state)
        return None if controlled is None else verify(runpp, problem, controlled, flow_limit)
    setpoints = setpoints_of(runpp.net, problem, None, runpp.arguments)
    return _read(runpp.net, problem, state, setpoints, flow_limit, is_own_start=True)


def under_control(problem: Problem, case: Case, state: State) -> State | None:
    """The state with the Q that the controllers arrive at in a case, and its voltages there."""
    circuit = Circuit(problem, [case])
    start, demand_pu = circuit.point(state), circuit.demand_pu(problem.bus_demand_mva)
    z, converged = newton.solve(circuit, start[:, None], demand_pu)
    q_mvar, controlled = state.q_mvar.copy(), circuit.controlled
    q_mvar[controlled.units] = z[controlled.q, 0] * circuit.base_mva
    voltage_pu = circuit.voltages(z)[circuit.nodes[0], 0]
    return replace(state, voltage_pu=voltage_pu, q_mvar=q_mvar) if converged.all() else None


def verify(
    runpp: Runpp, problem: Problem, state: State, flow_limit: FlowLimit, warm: bool = False
) -> Verified | None:
    """`runpp` at the state's setpoints, or None if it does not arrive at that state.

    It first tries its own start, as the user will; if `warm`, the state's voltages.
    """
    net = runpp.net
    setpoints = setpoints_of(net, problem, state, runpp.arguments)
    only_powers = _changes_only_powers(setpoints)
    starts = [state.voltage_pu, None] if warm else [None, state.voltage_pu]
    attempts = [(start, contextlib.nullcontext) for start in starts]
    if runpp.arguments.get("enforce_q_lims"):
        attempts.append((state.voltage_pu, _gens_without_q_limits))  # type: ignore[arg-type]
    with applied(net, problem, setpoints):
        for start, variant in attempts:
            with variant(net):
                if not (runpp.run(start, only_powers) and _agrees(net, state.voltage_pu)):
                    continue
            if not runpp.controllers_rest(net):
                continue
            reshared = share_as_optimised(net, problem, state)
            state = replace(state, voltage_pu=node_voltages(net))
            found = _read(net, problem, state, setpoints, flow_limit, start is None)
            return replace(found, reshared=reshared)
    return None


def verify_voltages(runpp: Runpp, problem: Problem, state: State) -> Verified | None:
    """`runpp` at the state's setpoints, for its voltages alone; None if those do not confirm it.

    The result has no tables, and the caller must check the limits at these voltages.
    """
    setpoints = setpoints_of(runpp.net, problem, state, runpp.arguments)
    if not _changes_only_powers(setpoints):
        return None
    with applied(runpp.net, problem, setpoints):
        voltage_pu = runpp.voltages_alone(state.voltage_pu)
    if voltage_pu is None or abs(voltage_pu - state.voltage_pu).max() > SAME_VOLTAGE_PU:
        return None
    return Verified(replace(state, voltage_pu=voltage_pu), setpoints, {}, [], is_plain=False)


def _changes_only_powers(setpoints: list[Setpoint]) -> bool:
    return all(
        each.table in ("sgen", "load", "storage") or each.value == each.before for each in setpoints
    )


def needed_options(runpp: Runpp, problem: Problem, verified: Verified) -> dict[str, Any]:
    """What the user must add to their own power flow options to get the verified state."""
    if verified.is_plain and runpp.users_options.keys().isdisjoint(_SOLVER_OPTIONS):
        return {}
    own = runpp.users_options
    newton = {"algorithm": "nr"} if own.get("algorithm", "nr") != "nr" else {}
    patient = newton | {"max_iteration": MAX_ITERATION}
    exact = {"tolerance_mva": TOLERANCE_MVA} if own.get("tolerance_mva", 0) > TOLERANCE_MVA else {}
    unlimited = {"enforce_q_lims": False} if own.get("enforce_q_lims") else {}
    ladder: list[Any] = [{}, newton, exact, unlimited, patient, patient | exact, {"init": "flat"}]
    ladder += [{"init": "results"}, patient | {"init": "results"} | exact | unlimited]
    with applied(runpp.net, problem, verified.setpoints):
        for at, extra in enumerate(ladder):
            if extra in ladder[:at]:
                continue
            net = copy.copy(runpp.net)
            net.update({name: table.copy() for name, table in verified.tables.items()})
            net.update(gen=net.gen.copy(), user_pf_options=own | extra)
            with contextlib.suppress(Exception):  # whatever the user's own call would raise
                converged = runpp.converges(net, numba=runpp.arguments["numba"])
                if converged and _agrees(net, verified.state.voltage_pu):
                    return extra
    return ladder[-1]


def _agrees(net: pandapowerNet, voltage_pu: Complexes) -> bool:
    return bool(abs(node_voltages(net) - voltage_pu).max() < SAME_VOLTAGE_PU)


@contextlib.contextmanager
def _gens_without_q_limits(net: pandapowerNet) -> Iterator[None]:
    """A gen past its Q limit must show as a violation, not give way unlike the model."""
    gens, dclines = net.gen, net.dcline
    net["gen"] = gens.assign(min_q_mvar=np.nan, max_q_mvar=np.nan, reactive_capability_curve=False)
    net["dcline"] = dclines.assign(**dict.fromkeys(dclines.filter(regex="^m.._q_"), np.nan))
    try:
        yield
    finally:
        net.update(gen=gens, dcline=dclines)


def _read(
    net: pandapowerNet,
    problem: Problem,
    state: State,
    setpoints: list[Setpoint],
    flow_limit: FlowLimit,
    is_own_start: bool,
) -> Verified:
    powers = p_mw, q_mvar, _ = unit_powers(net, problem.units)
    is_source = np.array([unit.vm_pu is not None for unit in problem.units]) & ~np.isnan(p_mw)
    state = replace(
        state,
        # A distributed slack's shares are no setpoints.
        p_mw=np.where(is_source & (problem.intact.slack_weights is None), p_mw, state.p_mw),
        q_mvar=np.where(is_source, q_mvar, state.q_mvar),
    )
    # A source that is not controllable overrules the voltage limits of its own node.
    network, is_fixed = problem.network, ~problem.intact.has_free_voltage
    overruled = {problem.units[at].key for at in np.flatnonzero(is_fixed[problem.unit_nodes])}
    overruled |= {("bus", bus) for bus in network.buses[is_fixed[network.bus_nodes]].tolist()}
    violations = [
        each
        for each in violated(net, problem.units, powers, flow_limit)
        if not (each.unit == "pu" and each[:2] in overruled)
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
    return Verified(state, setpoints, tables, violations, bool(is_plain))
