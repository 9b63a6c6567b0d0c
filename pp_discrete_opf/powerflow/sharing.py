"""How several sources on one bus share its power."""

from __future__ import annotations

from collections import defaultdict

import numpy as np
from pandapower import pandapowerNet

from pp_discrete_opf.grid.extension import Symbol
from pp_discrete_opf.grid.limits import POWER_TOLERANCE_MVA
from pp_discrete_opf.grid.problem import Problem, State
from pp_discrete_opf.powerflow.readings import unit_powers, unit_readings


def share_as_optimised(net: pandapowerNet, problem: Problem, state: State) -> tuple[str, ...]:
    """Sources on one node share their total freely; runpp's rule for that ignores costs and limits.

    Its shares are kept unless they break a limit or have a price. Returns the sources whose
    results were rewritten.
    """
    units, rewritten = problem.units, {}
    sharing = defaultdict(list)
    for at, (unit, node) in enumerate(zip(units, problem.unit_nodes.tolist(), strict=True)):
        if unit.vm_pu is not None:
            sharing[node, "q"].append(at)
        if unit.is_slack:
            sharing[node, "p"].append(at)
    shared = {key: members for key, members in sharing.items() if len(members) > 1}
    if not shared:
        return ()
    priced = {(units[cost.unit].key, cost.power) for cost in problem.objective.costs}
    priced |= {
        (units[symbol.number].key, symbol.kind)
        for symbol in problem.extension.symbols
        if isinstance(symbol, Symbol) and symbol.kind in ("p", "q")
    }
    powers = unit_powers(net, units)
    readings = unit_readings(units, powers)
    broken = {(reading[:2], reading.limit[4]) for reading in readings if reading.tolerances > 1}
    found = dict(zip("pq", powers, strict=False))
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
            if abs(fed_more) > POWER_TOLERANCE_MVA:
                rewritten[f"{units[at].table} {units[at].element}"] = True
    return tuple(rewritten)
