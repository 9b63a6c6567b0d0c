"""`apply_setpoints`."""

from __future__ import annotations

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_discrete_opf.errors import InputError, suggestion
from pp_discrete_opf.grid.checks import require_net
from pp_discrete_opf.grid.columns import Cells
from pp_discrete_opf.grid.q_control import release_unsupplied_sgens, update_controllers
from pp_discrete_opf.grid.setpoints import Setpoint
from pp_discrete_opf.results.tables import (
    ACTION_TABLE,
    OPTION_TABLE,
    OUR_RUN,
    OUTAGE_TABLE,
    SETPOINT_TABLE,
    identity,
)
from pp_discrete_opf.scenario.scenario import Scenario, as_values, take_out, write_values
from pp_discrete_opf.security.outages import Outage, outage_of
from pp_discrete_opf.tables.cells import read_label
from pp_discrete_opf.tables.names import as_list


def _is_one_of(value: float, *known: float) -> bool:
    # Files round numbers in their last digits.
    return bool(np.isclose(value, known, rtol=1e-9, atol=1e-12, equal_nan=True).any())


def apply_setpoints(net: pandapowerNet, outage: str | tuple[str, int] | None = None) -> None:
    """Write the setpoints of the last `runopp_discrete` into the net's input tables.

    Afterwards `pp.runpp(net)` gives the optimised state. It writes P and Q of the units that
    were optimised, free voltage setpoints, `tap_pos`, shunt `step` and the switches' states,
    all listed in `net.res_setpoint`. The available power in `p_mw` is overwritten, so keep a copy
    of the net if you want to optimise it again.

    Args:
        net: A net after `runopp_discrete`, changed in place.
        outage: One of `result.outages`, such as "line 3" or `("line", 3)`. Its elements are then
            set out of service, or lose one of their parallel circuits, and its curative action is
            written too, so use a copy of the net. Sgens that it cuts off leave their
            `DERController`, and buses behind a failed busbar's transformer go out of service.

    Raises:
        InputError: There is no result, or the elements have changed since. Nothing is written.
    """
    require_net(net)
    # to_excel leaves out the tables that are empty.
    if OPTION_TABLE in net:
        counts = list(net[OPTION_TABLE].get("setpoint_count", [0]))
        may_be_empty = bool(counts) and not any(counts)
    else:
        may_be_empty = SETPOINT_TABLE in net or OUTAGE_TABLE in net
    if not (len(net.get(SETPOINT_TABLE, ())) or may_be_empty):
        raise InputError(
            f"net.{SETPOINT_TABLE} is missing or empty. Run ppd.runopp_discrete(net) first."
        )
    rows, actions = (
        list(net[name].itertuples()) if name in net else []
        for name in (SETPOINT_TABLE, ACTION_TABLE)
    )
    if len({(row.table, row.element, row.column) for row in rows}) < len(rows):
        raise InputError(
            f"net.{SETPOINT_TABLE} holds the results of several runs, as after merge_nets. "
            "Run ppd.runopp_discrete(net) again."
        )
    read, setpoints = Cells(net), []
    failed = None if outage is None else known_outage(net, outage)
    curative: dict[tuple[str, int, str], list[float]] = {}
    for action in actions:
        curative.setdefault((action.table, action.element, action.column), []).append(action.value)
    rescaled = {(row.table, int(row.element)) for row in rows + actions if row.column == "scaling"}
    for row in rows:
        key = (row.table, int(row.element))
        fits = key[1] in net[row.table].index
        if fits:
            name, bus, scaling = identity(net, read, *key)
            now = read(*key, row.column)
            scalings = (row.scaling, 1.0) if key in rescaled else (row.scaling,)
            fits = _is_one_of(
                now, row.before, row.value, *curative.get((*key, row.column), ())
            ) and _is_one_of(scaling, *scalings)
            fits &= bus == row.bus and read_label(name) == read_label(row.name)
        if not fits:
            raise InputError(
                f"net.{row.table}, row {row.element}, column {row.column!r}: the element or its "
                "value has changed since the optimisation. Run ppd.runopp_discrete(net) again."
            )
        setpoints.append(Setpoint(*key, row.column, now, row.value))
    write_values(net, Scenario.at(setpoints).values)
    if failed is not None:
        taken = [action for action in actions if action.outage == failed.label]
        cells = [Setpoint(a.table, a.element, a.column, a.before, a.value) for a in taken]
        write_values(net, as_values(cells))
        take_out(net, failed.members)
        setpoints += cells
        release_unsupplied_sgens(net)
    update_controllers(net, {cell[:2] for cell in setpoints})


def as_switched(net: pandapowerNet) -> pandapowerNet:
    """The net with the switches and running gens of its results, which its tables may lack."""
    now = Cells(net)
    cells = [
        Setpoint(
            row.table, row.element, row.column, now(row.table, row.element, row.column), row.value
        )
        for row in _changed_states(net).itertuples()
    ]
    return Scenario.at(cells).net(net)


def switched_rows(net: pandapowerNet) -> pd.DataFrame:
    """The rows of `res_setpoint` that operate a switch; none after a later `runpp`."""
    rows = _changed_states(net)
    return rows[rows.table != "gen"]


def has_our_results(net: pandapowerNet) -> bool:
    """A file has no options. There the prices tell, which a plain `runpp` drops."""
    used = net.get("_options") or {}
    keeps_prices = (
        used.get("mode") in ("opf", "dc") or used.get("ac") is False or used.get("init_results")
    )
    is_ours = used.get(OUR_RUN) or not keeps_prices
    return bool(is_ours) and SETPOINT_TABLE in net and "lam_p" in net.res_bus


def _changed_states(net: pandapowerNet) -> pd.DataFrame:
    if not has_our_results(net):
        return pd.DataFrame(columns=["table", "element", "value"])
    rows = net[SETPOINT_TABLE]
    rows = rows[rows.column.isin(("closed", "in_service")) & (rows.value != rows.before)]
    return rows.loc[
        [at in net[table].index for table, at in zip(rows.table, rows.element, strict=True)]
    ]


def known_outage(net: pandapowerNet, outage: object) -> Outage:
    label = " ".join(map(str, as_list(outage, "outage")))
    known = net[OUTAGE_TABLE].index.tolist() if OUTAGE_TABLE in net else []
    if label not in known:
        raise InputError(
            f"outage={outage!r} is not among those of the last run.{suggestion(label, known)} "
            f"Give an entry of net.{OUTAGE_TABLE}.index, after a run with nminus1_cases."
        )
    table, element = label.split()
    return outage_of(net, table, int(element))
