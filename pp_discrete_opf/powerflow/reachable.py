"""Voltage setpoints from which `runpp`'s way of enforcing Q limits arrives at a wanted state.

It first holds all voltages, and keeps each source at a limit that it passes then. So a source
whose setpoint was chosen may end at a limit only because a neighbour's setpoint is out of reach.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pp_discrete_opf.arrays import Floats
from pp_discrete_opf.grid.case import Case, saturable_nodes
from pp_discrete_opf.grid.problem import Problem, State
from pp_discrete_opf.powerflow import newton
from pp_discrete_opf.powerflow.circuit import Circuit
from pp_discrete_opf.powerflow.verification import SAME_VOLTAGE_PU

# A source that is to end at a limit must clearly pass it, also after the powers move to steps.
_Q_OVERSHOOT = 1.1


def with_reachable_setpoints(problem: Problem, state: State) -> Problem | None:
    """The problem with a given setpoint for each source that `runpp` would leave at a limit.

    That is the voltage at which it gives the state's Q while all others hold theirs. It then
    saturates in the search as it does in `runpp`. None if the state can be reached as it is.
    """
    intact, band = problem.intact, problem.intact.voltage_limits
    enforced = saturable_nodes(problem.units, intact.sources)
    if not 0 < len(intact.saturable) < len(enforced):
        return None
    gaps_pu = _vm_pu(problem, replace(intact, saturable=enforced), state) - abs(state.voltage_pu)
    chosen = [node for node in enforced if node not in intact.saturable]
    stuck = [node for node in chosen if abs(gaps_pu[node]) > SAME_VOLTAGE_PU]
    if not stuck:
        return None
    holding = {node: units for node, units in intact.sources.items() if node not in stuck}
    q_mvar = state.q_mvar * np.where(np.isin(intact.unit_nodes, stuck), _Q_OVERSHOOT, 1.0)
    first_flow = replace(intact, sources=holding, saturable=())
    vm_pu = _vm_pu(problem, first_flow, replace(state, q_mvar=q_mvar))
    fixed_pu = band.fixed_pu.copy()
    fixed_pu[stuck] = np.clip(vm_pu, band.min_pu, band.max_pu)[stuck]
    pinned = replace(
        intact,
        voltage_limits=replace(band, fixed_pu=fixed_pu),
        saturable=saturable_nodes(problem.units, intact.sources, fixed_pu),
    )
    return replace(problem, cases=(pinned,))


def _vm_pu(problem: Problem, case: Case, state: State) -> Floats:
    """By node, with each source starting at its setpoint."""
    circuit = Circuit(problem, [case])
    start, nodes = circuit.point(state), circuit.nodes[0]
    start[nodes[list(case.sources)]] = [
        state.vm_set_pu[units[0]] for units in case.sources.values()
    ]
    z, _ = newton.solve(circuit, start[:, None], circuit.demand_pu(problem.bus_demand_mva))
    return z[nodes, 0]
