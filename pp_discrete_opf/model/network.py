"""The AC equations of one grid state, in polar form."""

from __future__ import annotations

from collections import defaultdict
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pp_discrete_opf.clock import Clock
from pp_discrete_opf.grid.case import Case
from pp_discrete_opf.grid.problem import Problem
from pp_discrete_opf.grid.units import zip_factor
from pp_discrete_opf.model.devices import Admittances, Pair
from pp_discrete_opf.model.opf_model import Equation, Expression, Flows, OpfModel
from pp_discrete_opf.model.saturation import add_saturation, setpoint_of


def add_voltages(model: OpfModel, block: Any, problem: Problem, case: Case) -> None:
    """After an outage, each source holds the voltage that it has in the intact grid."""
    nodes, grid = range(case.network.node_count), model.pyomo.grid
    block.vm = pyo.Var(nodes)
    block.va = pyo.Var(nodes)
    if case.slack_weights is not None:
        block.imbalance = pyo.Var()
    # A controller's curve is no expression. Its tangent stands in, and is renewed between solves.
    controlled = [
        at for at, node in enumerate(case.unit_nodes) if node >= 0 and problem.units[at].q_control
    ]
    for name in ("q_offset", "q_by_p", "q_by_vm"):
        block.add_component(name, pyo.Param(controlled, mutable=True, initialize=0.0))
    slacks, sources = case.holders(problem.units)
    if block is grid:
        grid.present_va = pyo.Param(list(slacks), mutable=True, initialize=0.0)
        grid.vm_set = pyo.Param(list(case.saturable), mutable=True, initialize=1.0)
        return
    for node, unit in sources.items():
        if node not in case.saturable:
            model.define(block.vm[node], setpoint_of(model, problem, unit))
    for node, unit in slacks.items():
        model.define(block.va[node], grid.va[int(problem.unit_nodes[unit])])


def branch_flows(block: Any, case: Case, admittances: Admittances, clock: Clock) -> Flows:
    """S = V_near·conj(y_self·V_near + y_mutual·V_far) into each end, multiplied out."""
    vm, va = list(block.vm.values()), list(block.va.values())
    squares = [magnitude**2 for magnitude in vm]
    products: dict[tuple[int, int], Pair] = {}
    flows, network = {}, case.network
    starts, ends = network.from_node.tolist(), network.to_node.tolist()
    for branch in clock.watching(np.flatnonzero(network.is_on).tolist()):
        start, end = starts[branch], ends[branch]
        ff, ft, tf, tt = admittances.branches[branch]
        if (start, end) not in products:
            both, angle = vm[start] * vm[end], va[start] - va[end]
            products[start, end] = (both * pyo.cos(angle), both * pyo.sin(angle))
        cos, sin = products[start, end]
        flows[branch] = [
            [ff[0] * squares[start], ft[0] * cos, ft[1] * sin],
            [-ff[1] * squares[start], -ft[1] * cos, ft[0] * sin],
            [tt[0] * squares[end], tf[0] * cos, -tf[1] * sin],
            [-tt[1] * squares[end], -tf[1] * cos, -tf[0] * sin],
        ]
    return flows


def add_balances(
    model: OpfModel,
    block: Any,
    problem: Problem,
    case: Case,
    admittances: Admittances,
    flows: Flows,
    clock: Clock,
) -> None:
    """At each node: what flows out, plus demand, minus what the sources feed in, is zero.

    After an outage a slack's P and a source's Q are whatever it takes, and so need no balance.
    """
    network, nodes = case.network, range(case.network.node_count)
    holders = case.holders(problem.units)
    shares = case.zip_shares().tolist()
    block.saturation, block.source_q = pyo.ConstraintList(), pyo.Var(list(case.saturable))
    units_at = defaultdict(list)
    for place, node in enumerate(case.unit_nodes.tolist()):
        units_at[node].append((place, int(case.unit_setpoints[place])))
    slack_shares = case.slack_shares().tolist()
    for part, name in enumerate("pq"):
        demand = pyo.Param(nodes, mutable=True, initialize=0.0)
        balance = pyo.Constraint(nodes)
        block.add_component(f"demand_{name}", demand)
        block.add_component(f"balance_{name}", balance)
        power = model.pyomo.component(name)
        outflows: list[list[Expression]] = [[] for _ in nodes]
        for branch, flow in flows.items():
            outflows[network.from_node[branch]] += flow[part]
            outflows[network.to_node[branch]] += flow[2 + part]
        for node in clock.watching(np.flatnonzero(network.is_supplied).tolist()):
            vm, net_demand, sources = block.vm[node], demand[node], []
            for place, at in units_at[node]:
                unit, value = problem.units[at], power[at]
                if name == "q" and unit.q_control:
                    value = (
                        block.q_offset[place]
                        + block.q_by_p[place] * model.pyomo.p[at]
                        + block.q_by_vm[place] * vm
                    )
                    if block is model.pyomo.grid:
                        model.define(power[at], value)
                if name == "p" and slack_shares[place]:
                    value = value + slack_shares[place] * block.imbalance
                taken = -value if unit.feeds_in else value
                if unit.vm_pu is None:
                    net_demand = net_demand + taken
                else:
                    sources.append(taken)
            shunt = admittances.shunts[node][part]
            # runpp scales all constant powers of a node, feed-in too, by its loads' mean shares.
            factor = zip_factor(shares[node][2 * part : 2 * part + 2], vm)
            needed = [*outflows[node], (-shunt if part else shunt) * vm**2, factor * net_demand]
            holder = holders[part].get(node)
            if (
                holder is None
                or block is model.pyomo.grid
                or (name == "p" and case.slack_weights is not None)
            ):
                body = pyo.quicksum(needed + sources)
                balance[node] = body == 0
                model.equations.append(Equation(balance[node], body))
            if name == "q" and node in case.saturable:
                model.define(block.source_q[node], pyo.quicksum(needed))
                add_saturation(model, block, problem, case, node, block.source_q[node])
