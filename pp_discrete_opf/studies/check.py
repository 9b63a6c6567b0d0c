"""`check_limits`."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_discrete_opf.clock import Clock
from pp_discrete_opf.errors import InputError, UnknownOptionError, suggestion, warn
from pp_discrete_opf.grid import limits
from pp_discrete_opf.grid.checks import require_net
from pp_discrete_opf.grid.costs import objective_name
from pp_discrete_opf.grid.q_control import der_controllers
from pp_discrete_opf.grid.unit_reading import read_units
from pp_discrete_opf.grid.units import UNIT_TABLES, UNLIMITED
from pp_discrete_opf.options import (
    FLOW_LIMITS,
    PHYSICS_OPTIONS,
    ConfirmOutages,
    FlowLimit,
    Options,
    check_choice,
)
from pp_discrete_opf.plausibility.controllers import warn_of_controllers_after_outages
from pp_discrete_opf.powerflow.readings import unit_powers, violated
from pp_discrete_opf.results.apply import as_switched, has_our_results
from pp_discrete_opf.results.solved_state import as_solved, options_of_results
from pp_discrete_opf.results.violations import violation_table
from pp_discrete_opf.security.confirmation import OutageConfirmation, Scope
from pp_discrete_opf.security.lost_supply import LostSupply, lost_supply_text
from pp_discrete_opf.studies.secure import warn_of_outages
from pp_discrete_opf.studies.snapshot import Study
from pp_discrete_opf.tables.rows import read_rows

_POWER_FLOW_OPTIONS = (*PHYSICS_OPTIONS, "run_control", "tolerance_mva", "max_iteration")
# Above what runopp's tolerances leave, and below any other state of the grid.
_SAME_VM_PU, _SAME_VA_DEGREE = 1e-4, 1e-2


def check_limits(
    net: pandapowerNet,
    flow_limit: FlowLimit = Options.flow_limit,
    *,
    nminus1_cases: Literal["all"] | Mapping[str, Any] | None = None,
    confirm_outages: ConfirmOutages = Options.confirm_outages,
    **power_flow_options: Any,
) -> pd.DataFrame:
    """List the limits that a solved net violates, the worst first.

    It covers bus voltages, branch loadings, and the P and Q limits of ext_grids, gens, dclines
    and controllable units. An excess up to 1e-5 pu, 1e-3 % or 1e-4 MW counts as none.

    Args:
        net: A net after `runpp`, `runopp` or `runopp_discrete`.
        flow_limit: "current" checks `loading_percent`; "apparent_power" checks the MVA flow
            against the rating at nominal voltage.
        nminus1_cases: Also check these outages against their N-1 limits, as `runopp_discrete`
            does, but without curative actions. The net then needs no results.
        confirm_outages: Which of them `runpp` confirms: those near a limit and a sample, or "all".
        **power_flow_options: With `nminus1_cases`, `run_control` and those of `runpp` that
            `runopp_discrete` takes. Pass the same as there.

    Returns:
        A row per violation with `table`, `element`, `name`, `limit` (the column that sets it),
        `value`, `bound`, `excess` and `unit`, and with `nminus1_cases` the `outage`.
        It is empty if all limits are kept. What outages cut off is no violation: a warning tells
        of it, and `attrs["lost_supply"]` has `lost_load_mw` and `lost_generation_mw` by outage.

    Raises:
        InputError: The net has no results that fit its elements.
    """
    check_choice("flow_limit", flow_limit, FLOW_LIMITS)
    for name in power_flow_options:
        if name not in _POWER_FLOW_OPTIONS:
            raise UnknownOptionError(
                f"Unknown option {name!r}.{suggestion(name, _POWER_FLOW_OPTIONS)}"
            )
    if nminus1_cases is not None:
        require_net(net)
        asked = dict(net.get("user_pf_options") or {}) | power_flow_options
        if (
            has_our_results(net)
            and options_of_results(net).get("distributed_slack")
            and "distributed_slack" not in asked
        ):
            warn(
                "This check goes on with distributed_slack=True of the last optimisation, which "
                "a plain runpp of its setpoints will not. Pass it to say so."
            )
        arguments = {
            "flow_limit": flow_limit,
            "nminus1_cases": nminus1_cases,
            "confirm_outages": confirm_outages,
        }
        return _check_outages(
            net, Options.from_arguments(options_of_results(net) | power_flow_options | arguments)
        )
    if power_flow_options or confirm_outages != "critical":
        name = next(iter(power_flow_options), "confirm_outages")
        raise InputError(f"{name} needs nminus1_cases, or no power flow is run. Leave it out.")
    require_results(net)
    physics, net = options_of_results(net), copy.copy(as_switched(net))
    net["_options"] = physics  # a net from a file has none
    supplied = set(net.bus.index[net.res_bus.vm_pu.notna().to_numpy()])
    units = read_units(
        net,
        supplied,
        read_rows(net),
        cap_at_available=objective_name(net, None) == "curtailment",
        runpp_arguments=physics,
    )
    # As in a run with controllers, equal Q limits do not bind an sgen that has one.
    controlled = {(c.element, at) for c in der_controllers(net) for at in np.ravel(c.element_index)}
    units = [
        replace(unit, q_limits_mvar=UNLIMITED)
        if unit.key in controlled and unit.q_limits_mvar[0] == unit.q_limits_mvar[1]
        else unit
        for unit in units
    ]
    return violation_table(net, violated(net, units, unit_powers(net, units), flow_limit))


def _check_outages(net: pandapowerNet, options: Options) -> pd.DataFrame:
    # The objective only decides what a unit's limits are; costs are not read.
    options = replace(
        options, objective="losses" if objective_name(net, None) == "cost" else "curtailment"
    )
    # Taps and switches stay where they stand, and no device acts.
    rows = [
        replace(row, curative=False) for row in read_rows(net) if row.element_table in UNIT_TABLES
    ]
    solved = as_solved(net)
    solved.update(
        {
            table: solved[table].drop(columns="curative", errors="ignore")
            for table in (*UNIT_TABLES, "dcline")
        }
    )
    snapshot = Study(solved, options, rows=rows).read()
    intact, found, check = snapshot.before, snapshot.present_outages(Clock()), snapshot.outage_check
    if intact is None or found is None:
        raise InputError(
            "runpp does not converge on the intact net, so no outage can be checked. "
            "pandapower's diagnostic helps to find the cause."
        )
    _warn_if_other_state(net, intact.tables["res_bus"])
    warn_of_controllers_after_outages(net, options.run_control)
    scope: Scope = "all" if options.confirm_outages == "all" else "near"
    found = OutageConfirmation(snapshot.runpp, snapshot.problem, check, intact).confirm(
        found, scope
    )
    warn_of_outages(snapshot, found)
    table = violation_table(net, [*intact.violations, *found.violations()], has_outages=True)
    table.attrs["lost_supply"] = _told(check.cut_off.lost_supply(intact.tables))
    return table


def _warn_if_other_state(net: pandapowerNet, checked: pd.DataFrame) -> None:
    gaps = (checked - net.res_bus).reindex(columns=["vm_pu", "va_degree"]).abs().max()
    if gaps.vm_pu > _SAME_VM_PU or gaps.va_degree > _SAME_VA_DEGREE:
        warn(
            "The power flow of this check differs from the net's results. If the net was changed "
            "since, it is checked as it is now. Else pass the power flow options of that run "
            "here too, such as distributed_slack=True."
        )


def _told(lost: LostSupply) -> dict[str, dict[str, float]]:
    """By outage. That a failed unit loses its own power goes without saying."""
    labels = [outage.label for outage in lost.outages]
    is_told = np.array(
        [outage.table not in ("gen", "sgen", "load", "storage") for outage in lost.outages], bool
    )
    if text := lost_supply_text(labels, is_told * lost.load_mw, is_told * lost.generation_mw):
        warn(
            f"Supply is lost, which violates no limit: {text}. "
            "attrs['lost_supply'] of the table has all."
        )
    return {
        label: {"lost_load_mw": load_mw, "lost_generation_mw": generation_mw}
        for label, load_mw, generation_mw in zip(
            labels, lost.load_mw.tolist(), lost.generation_mw.tolist(), strict=True
        )
        if load_mw or generation_mw
    }


def require_results(net: pandapowerNet) -> None:
    require_net(net)
    for table in ("bus", *limits.SIDES, *UNIT_TABLES, "dcline"):
        if len(net[table]) and not net[table].index.equals(net[f"res_{table}"].index):
            raise InputError(f"net.res_{table} does not fit net.{table}. Run pp.runpp(net) first.")
    if net.res_bus.vm_pu.isna().all():
        raise InputError("net.res_bus is blank: the last run failed. Run pp.runpp(net) first.")
