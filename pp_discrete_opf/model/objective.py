"""The objective, and the tie-breaks that choose among equally good solutions."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import pyomo.environ as pyo

from pp_discrete_opf.grid.problem import TIE_BREAK_PER_STEP, Problem
from pp_discrete_opf.model.devices import delivered_p
from pp_discrete_opf.model.opf_model import Expression, OpfModel

# As a share of the objective's scale: above solver noise, and far below any real difference.
_PROXIMAL_WEIGHT = 1e-6


def add_objective(model: OpfModel, problem: Problem) -> None:
    """`cost` is in the user's unit, `merit` ranks solutions, and `objective` is minimised."""
    pyomo, block = model.pyomo, model.pyomo.grid
    deviations = list(_deviations(model, problem))
    terms = [*deviations, *_costs(model, block, problem)]
    terms += [(block.vm[node] - target_pu) ** 2 for node, target_pu in problem.voltage_targets()]
    pairs = zip(problem.objective.deviations, deviations, strict=True)
    surcharges = [(term.weight - 1) * value for term, value in pairs if term.weight != 1]
    if problem.objective.name == "losses":
        terms += _losses(model, problem)
    moves = []
    for position, regulator in zip(pyomo.position.values(), problem.regulators, strict=True):
        for row, present in regulator.priced_moves:
            moves.append(model.highest_of(position - present, present - position))
            terms.append(row.cost_per_step * moves[-1])
            surcharges += [] if problem.objective.prices_steps else [-terms[-1]]
    surcharges += [] if problem.objective.prices_steps else [-pyomo.extra_cost]
    pyomo.cost = pyo.Expression(expr=pyo.quicksum([*terms, pyomo.extra_cost]))
    tie_break, penalties = TIE_BREAK_PER_STEP * sum(moves), pyo.quicksum(model.penalties)
    weighted = problem.objective_weight * (pyomo.cost + pyo.quicksum(surcharges))
    pyomo.merit = pyo.Expression(expr=weighted + _rules(model, problem) + tie_break + penalties)
    proximal = pyo.quicksum(gap**2 for gap in _proximal_gaps(model, block, problem))
    pyomo.objective = pyo.Objective(expr=pyomo.merit + _PROXIMAL_WEIGHT * proximal)


def _rules(model: OpfModel, problem: Problem) -> Expression:
    """Keep the goals reached so far, and return the largest curtailed share if that is the goal."""
    pyomo, objective, base_mva = model.pyomo, problem.objective, problem.network.base_mva
    pyomo.goal_cap = pyo.ConstraintList()
    for cap in objective.caps:
        total = sum(factor * (pyomo.p[at] - pyomo.present_p[at]) for at, factor in cap.factors)
        model.limit(pyomo.goal_cap, total, cap.most_mw / base_mva, 0.0)
    shares = [1 - pyomo.p[at] / pyomo.present_p[at] for at in objective.sharers]
    return model.highest_of(*shares) if shares else 0.0


def _deviations(model: OpfModel, problem: Problem) -> Iterator[Expression]:
    pyomo, scale = model.pyomo, problem.objective_scale
    for term in problem.objective.deviations:
        rise_mw = problem.network.base_mva * (pyomo.p[term.unit] - pyomo.present_p[term.unit])
        if problem.units[term.unit].only_down:
            yield -term.down * rise_mw
        else:
            yield scale * model.highest_of(term.up / scale * rise_mw, -term.down / scale * rise_mw)


def _costs(model: OpfModel, block: Any, problem: Problem) -> Iterator[Expression]:
    scale = problem.objective_scale
    for cost in problem.running_costs:
        vm = block.vm[int(problem.unit_nodes[cost.unit])]
        is_q = cost.power == "q"
        factor = problem.units[cost.unit].voltage_factors(vm)[is_q]
        power_pu = model.pyomo.q[cost.unit] if is_q else delivered_p(model, problem, cost.unit)
        power = problem.network.base_mva * factor * power_pu
        constant, linear, quadratic = cost.polynomial
        yield constant + linear * power
        if quadratic:
            yield quadratic * power**2
        if cost.lines:
            pieces = [slope / scale * power + intercept / scale for slope, intercept in cost.lines]
            yield scale * model.highest_of(*pieces)


def _losses(model: OpfModel, problem: Problem) -> list[Expression]:
    """What all branches and dclines take in; an xward's inner branch is part of a load."""
    units = problem.units[: len(problem.unit_nodes)]
    inner = set(problem.network.branches_of.get("xward", [[]])[0])
    terms = [
        term for at, flow in model.flows.items() if at not in inner for term in (*flow[0], *flow[2])
    ]
    terms += [model.pyomo.p[at] for at, unit in enumerate(units) if unit.table == "dcline"]
    return [problem.network.base_mva * pyo.quicksum(terms)]


def _proximal_gaps(model: OpfModel, block: Any, problem: Problem) -> Iterator[Expression]:
    """Where nothing else decides, setpoints stay as they are and sources share a node evenly."""
    pyomo = model.pyomo
    first_of: dict[tuple[int, str], Expression] = {}
    for node in problem.free_angles:
        yield block.va[node] - block.present_va[node]
    for at in range(len(problem.unit_nodes), len(problem.units)):  # curative copies
        yield pyomo.p[at] - pyomo.present_p[at]
        yield pyomo.q[at] - pyomo.present_q[at]
    for at, node in enumerate(problem.unit_nodes.tolist()):
        unit = problem.units[at]
        if unit.vm_pu is None:
            if unit.controllable and unit.q_per_p is None:
                yield pyomo.q[at] - pyomo.present_q[at]
            continue
        if problem.intact.slack_weights is not None and unit.is_dispatched:
            yield pyomo.p[at] - pyomo.present_p[at]
        if unit.controllable:
            yield block.vm[node] - pyomo.present_vm[at]
        for power in "pq" if unit.is_slack and problem.intact.slack_weights is None else "q":
            fed = (1.0 if unit.feeds_in else -1.0) * pyomo.component(power)[at]
            if first_of.setdefault((node, power), fed) is not fed:
                yield fed - first_of[node, power]
