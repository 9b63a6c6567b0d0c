"""Warn of slacks that cannot be dispatched as `runopp` would."""

from __future__ import annotations

from pandapower import pandapowerNet

from pp_discrete_opf.errors import listing, warn
from pp_discrete_opf.grid import slacks
from pp_discrete_opf.grid.problem import Problem


def warn_of_doubtful_slacks(net: pandapowerNet, problem: Problem) -> None:
    units, nodes = problem.units, problem.unit_nodes
    for members, _ in slacks.islands_to_dispatch(problem.intact, units):
        for gen in (units[at] for at in members if problem.objective.name == "cost"):
            if slacks.is_fixed_slack_gen(gen) and gen.p_limits_mw != (gen.p_mw, gen.p_mw):
                warn(
                    f"net.gen, row {gen.element}: this slack is not controllable, so runopp would "
                    "hold its 'p_mw', but no other unit can balance the grid. Its P is left free. "
                    "Set controllable=True to say so."
                )
        fixed, _ = slacks.angle_nodes(net, problem.intact, units, problem.objective, members)
        if len(fixed) > 1:
            tied = (units[at] for at in members if units[at].is_slack and nodes[at] in fixed)
            warn(
                f"{listing(f'{unit.table} {unit.element}' for unit in tied)}: these slacks are "
                "connected and runpp holds all at one angle, so their prices and limits cannot "
                "shift power between them as in runopp. Leave slack=True on one gen only, and "
                "calculate_voltage_angles=True."
            )
