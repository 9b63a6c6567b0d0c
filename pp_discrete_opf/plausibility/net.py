"""All warnings for one net."""

from __future__ import annotations

from collections.abc import Collection

from pandapower import pandapowerNet

from pp_discrete_opf.errors import warn
from pp_discrete_opf.grid.columns import Cells, numbers
from pp_discrete_opf.grid.limits import BRANCH_TABLES
from pp_discrete_opf.grid.problem import Problem
from pp_discrete_opf.plausibility import grid_limits, powers, tables
from pp_discrete_opf.plausibility.controllers import (
    Cell,
    cells_fed_by_controllers,
    warn_of_controllers,
)
from pp_discrete_opf.plausibility.objective import warn_of_doubtful_objective
from pp_discrete_opf.plausibility.slacks import warn_of_doubtful_slacks
from pp_discrete_opf.plausibility.supply import warn_of_unsupplied_power


def warn_of_doubtful_input(
    net: pandapowerNet,
    problem: Problem,
    *,
    solved: pandapowerNet | None = None,
    profiled: Collection[Cell] = (),
    run_control: bool = False,
) -> None:
    """Give all such warnings for one net.

    Args:
        net: The user's net, with its controllers.
        problem: What was read from it.
        solved: A net with the results of the present power flow, if that converged.
        profiled: The cells that a time series fills. Their present values say little.
    """
    network, units, objective = problem.network, problem.units, problem.objective.name
    voltage_limits, flow_limits = problem.intact.voltage_limits, problem.intact.flow_limits
    optimised = problem.optimised_elements()
    varying = {
        (table, element)
        for table, column, element in (*profiled, *cells_fed_by_controllers(net))
        if column in ("p_mw", "q_mvar", "scaling")
    }
    read = Cells(net)
    stepwise = [unit for unit in units if unit.row is not None and unit.table != "gen"]
    steady = [unit for unit in units if unit.key not in varying]
    tables.warn_of_unused_columns(net)
    tables.warn_of_groups_across_grids(net)
    tables.warn_of_duplicate_costs(net, objective)
    warn_of_controllers(net, optimised, run_control)
    powers.warn_of_availability_in_max_p(net, read, units, varying, objective)
    powers.warn_of_lost_steps(net, read, [unit for unit in stepwise if unit.key not in varying])
    powers.warn_of_wrong_signs_and_units(net, read, steady)
    powers.warn_of_misscaled_steps(net, read, stepwise)
    powers.warn_of_boundless_consumers(net, units)
    grid_limits.warn_of_misscaled_limits(net)
    grid_limits.warn_of_impedance_bases(net, units, flow_limits, solved)
    if grid_limits.has_limits(problem):
        grid_limits.warn_of_unbounded_voltages(net, network, units, voltage_limits, optimised)
        if solved is not None:
            loadings = {
                table: numbers(solved, f"res_{table}", "loading_percent") for table in BRANCH_TABLES
            }
            grid_limits.warn_of_unlimited_overloads(net, loadings)


def warn_of_doubtful_grid(net: pandapowerNet, problem: Problem) -> None:
    """For each conversion, since a time step can switch elements and move setpoints."""
    warn_of_doubtful_objective(net, problem)
    warn_of_doubtful_slacks(net, problem)
    warn_of_unsupplied_power(net, problem.network.bus_nodes >= 0)
    grid_limits.warn_of_overruled_bands(problem)
    if not grid_limits.has_limits(problem):
        warn(
            "The net has no limits, so nothing can be congested. Set 'min_vm_pu' and 'max_vm_pu' "
            "in net.bus, and 'max_loading_percent' in net.line and net.trafo."
        )
