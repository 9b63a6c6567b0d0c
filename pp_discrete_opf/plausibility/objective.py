"""Warn of prices and curtailment rules that have no effect, or not the intended one."""

from __future__ import annotations

from pandapower import pandapowerNet

from pp_discrete_opf.errors import listing, warn
from pp_discrete_opf.grid import costs
from pp_discrete_opf.grid.problem import Problem
from pp_discrete_opf.grid.rules import PRIORITY, WEIGHT, tables_with_rules
from pp_discrete_opf.tables.cells import cell


def warn_of_doubtful_objective(net: pandapowerNet, problem: Problem) -> None:
    name = problem.objective.name
    if name in ("cost", "redispatch"):
        for complaint in costs.stale_rows(net):
            warn(f"{complaint}, so that cost is left out. Correct the index, or drop the row.")
    if any(cost.polynomial[2] < 0 for cost in problem.objective.costs):
        _warn_of_concave_costs(net, problem)
    if name == "redispatch":
        _warn_of_unpriced_redispatch(net, problem)
    if name != "curtailment" and (tables := tables_with_rules(net)):
        warn(
            f"net.{tables[0]}: {WEIGHT!r} and {PRIORITY!r} have no effect under the objective "
            f"{name!r}. Pass objective='curtailment' to use them."
        )


def _warn_of_concave_costs(net: pandapowerNet, problem: Problem) -> None:
    for row, cost in costs.polynomial_costs(net, problem.units):
        if cost.polynomial[2] < 0:
            warn(
                f"{cell('poly_cost', row, costs.POLYNOMIAL_COLUMNS[cost.power][2])}: a negative "
                "value makes the cost concave, so the result may be far from the best. Check its "
                "sign."
            )


def _warn_of_unpriced_redispatch(net: pandapowerNet, problem: Problem) -> None:
    slacks = {unit.key for unit in problem.units if unit.is_slack}
    priced = set()
    for row, key, _ in costs.redispatch_prices(net):
        priced.add(key)
        if key in slacks:
            where = cell("poly_cost", row, costs.REDISPATCH_COLUMNS[0])
            warn(f"{where}: {key[0]} {key[1]} is a slack, so its redispatch is not priced.")
    held = [unit for unit in problem.units if unit.is_dispatched and unit.key not in priced]
    if held:
        warn(
            f"{listing(f'{unit.table} {unit.element}' for unit in held)}: no redispatch prices in "
            "net.poly_cost, so P stays as it is. Add them if P may move."
        )
