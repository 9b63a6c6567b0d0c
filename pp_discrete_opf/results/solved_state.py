"""The net whose power flow gives what its result tables hold, whoever solved it."""

from __future__ import annotations

import contextlib
import copy
import json
from collections.abc import Iterator
from typing import Any

import numpy as np
from pandapower import pandapowerNet

from pp_discrete_opf.errors import InputError
from pp_discrete_opf.grid.checks import LOAD_SHARE_COLUMNS
from pp_discrete_opf.grid.columns import flags, numbers
from pp_discrete_opf.options import PHYSICS_OPTIONS
from pp_discrete_opf.powerflow.runpp import private_copy
from pp_discrete_opf.results.apply import apply_setpoints, has_our_results
from pp_discrete_opf.results.tables import OPTION_TABLE, OUR_RUN, SETPOINT_TABLE
from pp_discrete_opf.scenario.scenario import Values, write_values

_DEFAULTS = dict.fromkeys(PHYSICS_OPTIONS, False) | {
    "calculate_voltage_angles": True,
    "voltage_depend_loads": True,
    "trafo_model": "t",
    "trafo_loading": "current",
    "trafo3w_losses": "hv",
    "switch_rx_ratio": 2,
}


def as_solved(net: pandapowerNet) -> pandapowerNet:
    """A private copy. An optimisation leaves its setpoints in the results alone."""
    solved = private_copy(net)
    if has_our_results(net):
        solved[SETPOINT_TABLE] = net[SETPOINT_TABLE]
        solved.controller["object"] = solved.controller.object.map(copy.copy)
        with contextlib.suppress(InputError):  # edited since, so the results are not this net's
            apply_setpoints(solved)
    elif net.get("OPF_converged") and "lam_p" in net.res_bus:
        write_values(solved, _dispatch_of_runopp(net))
    return solved


def options_of_results(net: pandapowerNet) -> dict[str, Any]:
    """The physics of the power flow that left the results, with those stored in the net."""
    # runpp notes False for this one wherever no load depends on the voltage.
    is_said = any(numbers(net, "load", column, 0.0).any() for column in LOAD_SHARE_COLUMNS)
    names = [name for name in PHYSICS_OPTIONS if is_said or name != "voltage_depend_loads"]
    used, stored = net.get("_options") or {}, dict(net.get("user_pf_options") or {})
    is_ours = used.get(OUR_RUN) or (not used and "lam_p" in net.res_bus)
    if is_ours and len(net.get(OPTION_TABLE, ())) == 1:  # merge_nets leaves a row for each run
        used, then = map(json.loads, net[OPTION_TABLE][["used", "user_pf_options"]].iloc[0])
        comes_first = [name for name in used if stored.get(name) == then.get(name)]
    else:  # runpp does not note what was passed, so a value other than its default counts as that
        used = used if used.get("mode") == "pf" and net.get("converged") else {}
        comes_first = [name for name in names if used.get(name, _DEFAULTS[name]) != _DEFAULTS[name]]
    merged = used | stored | {name: used[name] for name in comes_first}
    return {name: merged[name] for name in names if name in merged}


def _dispatch_of_runopp(net: pandapowerNet) -> Iterator[Values]:
    for table, columns in (
        *((table, ("p_mw", "q_mvar")) for table in ("sgen", "load", "storage")),
        ("gen", ("p_mw", "vm_pu")),
    ):
        # It also clips an sgen that is not controllable to its limits.
        is_free = flags(net, table, "controllable", table == "gen") | (table == "sgen")
        is_free &= flags(net, table, "in_service", True)
        results = net[f"res_{table}"].reindex(net[table].index[is_free]).dropna(subset=columns)
        yield Values(table, "scaling", results.index, 1.0)
        yield from (Values(table, column, results.index, results[column]) for column in columns)
    buses = net.res_bus.reindex(net.ext_grid.bus).set_axis(net.ext_grid.index).dropna()
    yield from (
        Values("ext_grid", column, buses.index, buses[column]) for column in ("vm_pu", "va_degree")
    )
    dclines = net.res_dcline.reindex(
        net.dcline.index[flags(net, "dcline", "in_service", True)]
    ).dropna()
    sent_mw = np.where(net.dcline.p_mw[dclines.index] > 0, dclines.p_from_mw, -dclines.p_to_mw)
    yield Values("dcline", "p_mw", dclines.index, sent_mw)
    yield from (
        Values("dcline", column, dclines.index, dclines[column])
        for column in ("vm_from_pu", "vm_to_pu")
    )
