"""What the outages do to a result, as tables."""

from __future__ import annotations

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_discrete_opf.arrays import Floats
from pp_discrete_opf.grid.columns import element_name
from pp_discrete_opf.grid.limits import BRANCH_TABLES
from pp_discrete_opf.powerflow.readings import Reading
from pp_discrete_opf.security.assessment import Assessment
from pp_discrete_opf.security.lost_supply import LostSupply

_DTYPES = {
    **{"table": object, "element": "int64", "name": object, "status": object},
    **{"worst_table": object, "worst_element": "Int64", "worst_name": object, "limit": object},
    **{"value": float, "bound": float, "margin": float, "unit": object},
    **{"lost_load_mw": float, "lost_generation_mw": float, "checked_by": object},
}
_RESUPPLY_DTYPES = {"unserved_mw": float, "operations": "int64"}


def outage_table(net: pandapowerNet, found: Assessment, lost: LostSupply) -> pd.DataFrame:
    dtypes = _DTYPES | ({} if found.remainders is None else _RESUPPLY_DTYPES)
    rows = [
        dict.fromkeys(dtypes)
        | _verdict(net, found, at)
        | {
            "table": outage.table,
            "element": outage.element,
            "name": element_name(net, outage.table, outage.element),
            "lost_load_mw": lost.load_mw[at],
            "lost_generation_mw": lost.generation_mw[at],
            "checked_by": "runpp" if at in found.by_runpp else "batch",
        }
        for at, outage in enumerate(found.outages)
    ]
    index = pd.Index([outage.label for outage in found.outages], name="outage", dtype=object)
    return pd.DataFrame(rows, index, list(dtypes)).astype(dtypes)


def _verdict(net: pandapowerNet, found: Assessment, at: int) -> dict[str, object]:
    """The status, with the tightest limit or with the one in the way of more supply."""
    cells: dict[str, object] = {"status": "curative" if at in found.actions else "secure"}
    limit: Reading | str | None = found.tightest(at)
    if found.remainders is not None:
        unserved_mw, in_the_way = found.remainders[at]
        operations = found.actions[at].switches if at in found.actions else 0
        cells |= {"unserved_mw": unserved_mw, "operations": operations}
        if unserved_mw and not found.violations_of(at):
            cells["status"], limit = "unserved", in_the_way
    if found.violations_of(at):
        cells["status"] = "insecure" if found.has_solution(at) else "no_solution"
    if not isinstance(limit, Reading):
        return cells | {"limit": limit}
    return cells | {
        "worst_table": limit.table,
        "worst_element": limit.element,
        "worst_name": element_name(net, limit.table, limit.element),
        "limit": limit.limit,
        "value": limit.value,
        "bound": limit.bound,
        "margin": -limit.excess,
        "unit": limit.unit,
    }


def highest_loadings(found: Assessment) -> dict[str, Floats]:
    """By table, over all outages."""
    highest = np.fmax.reduce(found.measured.values, axis=0, initial=np.nan)
    return {table: highest[found.lasting.columns.spans[table]] for table in BRANCH_TABLES}


def contingency_columns(net: pandapowerNet, found: Assessment) -> dict[str, dict[str, object]]:
    """By result table, the columns of `run_contingency`: the extremes just after any outage."""
    values, columns = found.measured.values, found.lasting.columns
    highest = np.fmax.reduce(values, axis=0, initial=np.nan)
    lowest = np.fmin.reduce(values, axis=0, initial=np.nan)
    # One more row, for what no outage gives a value.
    causes = np.vstack([np.zeros(len(highest), bool), values == highest]).argmax(axis=0)
    cause_tables = np.array([None, *(outage.table for outage in found.outages)], object)[causes]
    cause_indices = np.array([-1, *(outage.element for outage in found.outages)])[causes]
    overloading = {
        (outage.table, outage.element)
        for at, outage in enumerate(found.outages)
        if found.worst_excess[at] > 1
        and (found.lasting.excess(found.measured.row(at))[columns.voltage_count :] > 1).any()
    }
    buses = columns.spans["bus"]
    by_table: dict[str, dict[str, object]] = {
        "res_bus": {"max_vm_pu": highest[buses], "min_vm_pu": lowest[buses]}
    }
    for table in (table for table in BRANCH_TABLES if len(net[table])):
        span = columns.spans[table]
        by_table[f"res_{table}"] = {
            "causes_overloading": [(table, at) in overloading for at in net[table].index],
            "cause_element": cause_tables[span],
            "cause_index": cause_indices[span],
            "max_loading_percent": highest[span],
            "min_loading_percent": lowest[span],
        }
    return by_table
