"""The AC equations of one grid state, in polar form."""

from __future__ import annotations

from collections import defaultdict
from typing import Any

import pyomo.environ as pyo

from pp_discrete_opf.grid.problem import Problem
from pp_discrete_opf.grid.units import zip_factor
from pp_discrete_opf.model.devices import Admittances, Pair
from pp_discrete_opf.model.opf_model import Equation, Expression, OpfModel


def add_voltages(block: Any, problem: Problem) -> None:
    nodes = range(problem.network.node_count)
    block.vm = pyo.Var(nodes)
    block.va = pyo.Var(nodes)


def branch_flows(block: Any, problem: Problem, admittances: Admittances) -> list[list[list[Any]]]:
    """Per branch and end, the terms of P and of Q flowing in: (from P, from Q, to P, to Q)."""
    vm, va = list(block.vm.values()), list(block.va.values())
    squares = [magnitude**2 for magnitude in vm]
    products: dict[tuple[int, int], Pair] = {}
    flows = []
    network = problem.network
    for start, end, (ff, ft, tf, tt) in zip(
        network.from_node.tolist(), network.to_node.tolist(), admittances.branches, strict=True
    ):
        if (start, end) not in products:
            both, angle = vm[start] * vm[end], va[start] - va[end]
            products[start, end] = (both * pyo.cos(angle), both * pyo.sin(angle))
        cos, sin = products[start, end]
        flows.append(
            [
                [ff[0] * squares[start], ft[0] * cos, ft[1] * sin],
                [-ff[1] * squares[start], -ft[1] * cos, ft[0] * sin],
                [tt[0] * squares[end], tf[0] * cos, -tf[1] * sin],
                [-tt[1] * squares[end], -tf[1] * cos, -tf[0] * sin],
            ]
        )
    return flows


def add_balances(
    model: OpfModel,
    block: Any,
    problem: Problem,
    admittances: Admittances,
    flows: list[list[list[Any]]],
) -> None:
    """At each node: what flows out, plus demand, minus what the sources feed in, is zero."""
    network, nodes = problem.network, range(problem.network.node_count)
    units_at = defaultdict(list)
    for at, node in enumerate(problem.unit_nodes.tolist()):
        units_at[node].append(at)
    for part, name in enumerate("pq"):
        demand = pyo.Param(nodes, mutable=True, initialize=0.0)
        balance = pyo.Constraint(nodes)
        block.add_component(f"demand_{name}", demand)
        block.add_component(f"balance_{name}", balance)
        power = model.pyomo.component(name)
        outflows: list[list[Expression]] = [[] for _ in nodes]
        for start, end, flow in zip(network.from_node, network.to_node, flows, strict=True):
            outflows[start] += flow[part]
            outflows[end] += flow[2 + part]
        for node, terms in enumerate(outflows):
            vm, net_demand, sources = block.vm[node], demand[node], []
            for at in units_at[node]:
                unit = problem.units[at]
                taken = -power[at] if unit.feeds_in else power[at]
                if unit.vm_pu is None:
                    net_demand = net_demand + taken
                else:
                    terms.append(taken)
                    sources += [power[at]] * (name == "q" or unit.is_slack)
            shunt = admittances.shunts[node][part]
            # runpp scales all constant powers of a node, feed-in too, by its loads' mean shares.
            shares = network.zip_shares[node, 2 * part : 2 * part + 2].tolist()
            terms += [
                (-shunt if part else shunt) * vm**2,
                zip_factor(shares, vm) * net_demand,
            ]
            body = pyo.quicksum(terms)
            balance[node] = body == 0
            if sources:
                equation = Equation(balance[node], body, sources[0], "source")
            else:
                equation = Equation(balance[node], body, vm if part else block.va[node], "network")
            model.equations.append(equation)
