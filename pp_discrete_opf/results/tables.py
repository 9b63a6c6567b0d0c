"""Write the `res_*` tables, and the setpoints back into the input tables."""

from __future__ import annotations

import json
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet
from pandapower.results import init_results

from pp_discrete_opf.grid.columns import Cells, element_name
from pp_discrete_opf.grid.setpoints import Setpoint
from pp_discrete_opf.grid.units import Unit
from pp_discrete_opf.options import PHYSICS_OPTIONS
from pp_discrete_opf.results.outcome import Outcome
from pp_discrete_opf.security.assessment import Assessment
from pp_discrete_opf.security.tables import contingency_columns, outage_table
from pp_discrete_opf.tables.files import RowLabel
from pp_discrete_opf.tables.rows import Row
from pp_discrete_opf.tables.schema import GEN, SCHEMAS, SWITCH, Schema

SETPOINT_TABLE, OUTAGE_TABLE, ACTION_TABLE = "res_setpoint", "res_outage", "res_curative_action"
OPTION_TABLE = "res_power_flow_option"  # since pandapower's files leave out net._options
OUR_RUN = "discrete_opf"  # in net._options, which any run of pandapower's starts anew
_FIRST_BUS = {"line": "from_bus", "dcline": "from_bus", "trafo": "hv_bus", "trafo3w": "hv_bus"}


def invalidate(net: pandapowerNet) -> None:
    """Leave no earlier result looking current."""
    net["OPF_converged"] = net["converged"] = False
    init_results(net)
    for name in ("res_cost", OPTION_TABLE, SETPOINT_TABLE, OUTAGE_TABLE, ACTION_TABLE):
        net.pop(name, None)
    for schema in SCHEMAS:
        net.pop(schema.result_table, None)
        if isinstance(net.get(schema.table), pd.DataFrame):
            net[schema.result_table] = schema.blank_results(net[schema.table].index)


def write_results(net: pandapowerNet, rows: Sequence[Row], outcome: Outcome) -> None:
    net.update(result_tables(net, outcome))
    for name in (OUTAGE_TABLE, ACTION_TABLE):
        net.pop(name, None)
    if outcome.security is not None:
        assessment = outcome.security.after
        net[OUTAGE_TABLE] = _storable(outage_table(net, assessment, outcome.security.lost_supply))
        net[ACTION_TABLE] = action_table(net, assessment)
    for schema in SCHEMAS:
        net.pop(schema.result_table, None)
        if schema.table in net:
            net[schema.result_table] = discrete_results(net, schema, rows, outcome)
    net[SETPOINT_TABLE] = setpoint_table(net, outcome.after.setpoints)
    net["res_cost"] = outcome.objective
    # pandapower keeps the options that its results were found with, and these are now ours.
    net["_options"] = outcome.after.options | {OUR_RUN: True}
    used, stored = _as_json(outcome.after.options), _as_json(net.get("user_pf_options") or {})
    net[OPTION_TABLE] = pd.DataFrame(
        {"used": [used], "user_pf_options": [stored], "setpoint_count": len(net[SETPOINT_TABLE])}
    )
    net["converged"] = True
    net["OPF_converged"] = outcome.status != "best_effort"


def _as_json(options: Mapping[str, Any]) -> str:
    """As one text, in which flags, words and numbers keep their types in every format."""
    physics = {name: options[name] for name in PHYSICS_OPTIONS if name in options}
    return json.dumps(physics, default=np.generic.item)


def _storable(outages: pd.DataFrame) -> pd.DataFrame:
    """`from_sqlite` fails on an index that has a name, so that name goes to a column."""
    labels = pd.Index([RowLabel(label) for label in outages.index], dtype=object)
    return outages.assign(outage=outages.index).set_axis(labels)


def result_tables(net: pandapowerNet, outcome: Outcome) -> dict[str, pd.DataFrame]:
    """`runpp`'s, with the prices and the extremes over all outages."""
    tables = outcome.after.tables | {"res_bus": _bus_results(net, outcome)}
    if outcome.security is not None:
        for name, columns in contingency_columns(net, outcome.security.after).items():
            tables[name] = tables[name].assign(**columns)
    return tables


def action_table(net: pandapowerNet, assessment: Assessment) -> pd.DataFrame:
    actions = sorted(assessment.actions.items())
    table = setpoint_table(net, [cell for _, action in actions for cell in action.setpoints])
    labels = [assessment.outages[at].label for at, action in actions for _ in action.setpoints]
    table.insert(0, "outage", pd.Series(labels, dtype=object))
    return table.drop(columns=["bus", "scaling"])


def _bus_results(net: pandapowerNet, outcome: Outcome) -> pd.DataFrame:
    # Where nothing had to be done, a little more demand costs nothing.
    price = 0.0 if outcome.search is None else np.nan
    prices = (
        np.full((2, len(net.bus)), price) if outcome.prices is None else outcome.prices.of_buses
    )
    lam_p, lam_q = np.where(outcome.problem.network.bus_nodes >= 0, prices, np.nan)
    return outcome.after.tables["res_bus"].assign(lam_p=lam_p, lam_q=lam_q)


def discrete_results(
    net: pandapowerNet, schema: Schema, rows: Sequence[Row], outcome: Outcome
) -> pd.DataFrame:
    """NaN for rows that are out of service, and for elements that are off or not supplied."""
    index = net[schema.table].index
    if schema is GEN:
        results = dict(_gen_results(outcome))
    elif schema is SWITCH:
        results = dict(outcome.switching.row_results() if outcome.switching else ())
    elif schema.steps_are_powers:
        results = dict(_power_results(net, outcome))
    else:
        results = dict(_position_results(outcome))
    blank = (math.nan,) * len(schema.result_columns)
    by_index = {
        row.index: (row.element, *results.get(row, blank)) for row in rows if row.schema is schema
    }
    values = np.array([by_index.get(at, (math.nan, *blank)) for at in index], dtype=float)
    columns = [schema.element_column, *schema.result_columns]
    return pd.DataFrame(values.reshape(len(index), len(columns)), index, columns)


def _power_results(net: pandapowerNet, outcome: Outcome) -> Iterator[tuple[Row, tuple[float, ...]]]:
    read, state = Cells(net), outcome.after.state
    for at in outcome.problem.stepwise_units:
        unit: Unit = outcome.problem.units[at]
        if unit.row is None or unit.table == "gen":
            continue
        sn_mva, p_mw = read(*unit.key, "sn_mva"), float(state.p_mw[at])
        step_mw = p_mw if p_mw < unit.p_mw else max(unit.row.steps_mw(sn_mva)[-1], p_mw)
        percent = round(100 * step_mw / sn_mva, 9) if sn_mva > 0 else math.nan
        yield unit.row, (percent, step_mw, p_mw, state.q_mvar[at], unit.p_mw, unit.p_mw - p_mw)


def _gen_results(outcome: Outcome) -> Iterator[tuple[Row, tuple[float, ...]]]:
    state = outcome.after.state
    for at, unit in enumerate(outcome.problem.units):
        if unit.row is not None and unit.table == "gen":
            # With a distributed slack the state has its setpoint, without its share.
            p_mw = 0.0 if unit.is_off else outcome.after.tables["res_gen"].p_mw[unit.element]
            yield unit.row, (float(not unit.is_off), p_mw, state.q_mvar[at])


def _position_results(outcome: Outcome) -> Iterator[tuple[Row, tuple[float, ...]]]:
    for regulator, position in zip(
        outcome.problem.regulators, outcome.after.state.positions, strict=True
    ):
        for row, present in zip(regulator.rows, regulator.present, strict=True):
            yield row, (position, abs(position - present))


def setpoint_table(net: pandapowerNet, setpoints: Sequence[Setpoint]) -> pd.DataFrame:
    read = Cells(net)
    rows = [(*cell[:2], *identity(net, read, *cell[:2]), *cell[2:]) for cell in setpoints]
    columns = ["table", "element", "name", "bus", "scaling", "column", "before", "value"]
    numeric = {"element": "int64", "bus": "int64"} | dict.fromkeys(
        ("scaling", "before", "value"), "float64"
    )
    return pd.DataFrame(rows, columns=columns).astype(numeric)


def identity(net: pandapowerNet, read: Cells, table: str, element: int) -> tuple[Any, int, float]:
    """What must still be the same for a setpoint to mean what it meant."""
    bus = int(read(table, element, _FIRST_BUS.get(table, "bus")))
    return element_name(net, table, element), bus, read(table, element, "scaling", 1.0)
