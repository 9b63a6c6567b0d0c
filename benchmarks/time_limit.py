"""How far each study runs past its `time_limit`, on a large case.

`hosting_capacity` takes no time limit.
"""

from __future__ import annotations

import argparse
import copy
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
from common import RUNPP, report
from large_grids import large_net, part_of

import pp_discrete_opf as ppd

OUTAGES = {"nminus1_cases": "all", "on_infeasible": "best_effort"}
STEPS = 24
Study = tuple[str, Callable[..., Any], pp.pandapowerNet, float, dict[str, Any]]


def single_call(net: pp.pandapowerNet, **options: Any) -> tuple[str, float]:
    """The status, and the seconds that the limit does not count."""
    try:
        result = ppd.runopp_discrete(net, **options)
    except pp.OPFNotConverged as error:
        return type(error).__name__, 0.0
    return result.status, result.timings["confirm"]


def over_time(run: Callable[..., Any]) -> Callable[..., tuple[str, float]]:
    def study(net: pp.pandapowerNet, time_limit: float, **options: Any) -> tuple[str, float]:
        profiles = {"sgen.p_mw": pd.DataFrame(np.outer(np.linspace(1, 0.9, STEPS), net.sgen.p_mw))}
        profiles["sgen.p_mw"].columns = net.sgen.index
        summary = run(net, profiles, time_limit=time_limit / STEPS, **options).summary
        return ", ".join(summary.status.unique()), 0.0

    return study


def meshed_grid() -> pp.pandapowerNet:
    """With little room on its lines, so that outages overload many."""
    net = pn.case1354pegase()
    pp.runpp(net, **RUNPP)
    net.line["max_loading_percent"] = (1.3 * net.res_line.loading_percent).clip(lower=100.0)
    net.trafo["max_loading_percent"] = (1.3 * net.res_trafo.loading_percent).clip(lower=100.0)
    return net


def studies() -> Iterator[Study]:
    """Each limit is above the time to read the net, and below what the study takes unhindered."""
    whole = large_net()
    net = part_of(whole, len(whole.bus))
    yield "deflation", single_call, net, 1.3, {}
    yield "branch_and_bound", single_call, net, 8.0, {"method": "branch_and_bound"}
    yield "literal loop", single_call, net, 4.0, {"refine": False, "shortcuts": False}
    ranked = copy.deepcopy(net)
    ranked.sgen["curtailment_priority"] = ranked.sgen.index % 5
    yield "priorities", single_call, ranked, 4.0, {}
    net.trafo["tap_changer_type"] = "Ratio"
    ppd.create_discrete_trafos(net, net.trafo.index[net.trafo.vn_hv_kv > 100], group="station")
    yield "taps", single_call, net, 1.3, {}

    part = part_of(whole, 2300)
    yield "time series", over_time(ppd.run_timeseries_discrete), part, 0.25 * STEPS, {}
    net = copy.deepcopy(part)
    limits = {"min_p_mw": -0.2, "max_p_mw": 0.2, "min_q_mvar": 0.0, "max_q_mvar": 0.0}
    for bus in net.sgen.bus[net.sgen.p_mw.nlargest(5).index]:
        pp.create_storage(net, bus, 0.0, 0.4, soc_percent=50.0, controllable=True, **limits)
    yield "schedule", over_time(ppd.run_schedule_discrete), net, 0.75 * STEPS, {}
    net = copy.deepcopy(part)
    ppd.create_discrete_switches(net, net.switch.index[net.switch.et == "l"])
    yield "switching", single_call, net, 6.0, {"objective": "losses"}
    feeders = part.line.index[part.bus.vn_kv[part.line.from_bus].to_numpy() > 1]
    cases = {"nminus1_cases": {"line": {"index": feeders}}, "resupply": True}
    yield "re-supply", single_call, part, 8.0, OUTAGES | cases

    lines = OUTAGES | {"nminus1_cases": {"line": {"index": range(0, 1751, 15)}}}
    yield "outages", single_call, meshed_grid(), 15.0, lines
    yield "all outages", single_call, meshed_grid(), 10.0, OUTAGES
    net = meshed_grid()
    net.gen["curative"], net.line["max_loading_percent_temporary"] = True, 300.0
    yield "curative actions", single_call, net, 15.0, lines
    net = meshed_grid()
    for gen in net.gen.index[:20]:
        ppd.create_discrete_gen(net, gen)
    yield "gens on and off", single_call, net, 10.0, {}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies every limit")
    scale = parser.parse_args().scale
    warnings.simplefilter("ignore", ppd.DiscreteOPFWarning)
    single_call(ppd.networks.four_bus_feeder(), objective="losses")  # loads the solvers
    rows = []
    for name, study, net, limit_s, options in studies():
        started_s = time.perf_counter()
        status, confirm_s = study(net, time_limit=scale * limit_s, progress=False, **options)
        total_s = time.perf_counter() - started_s
        rows.append((name, len(net.bus), scale * limit_s, status, total_s, confirm_s))
        print(*rows[-1], flush=True)
    table = pd.DataFrame(
        rows, columns=["study", "buses", "limit_s", "status", "total_s", "confirm_s"]
    )
    search_s = table.total_s - table.confirm_s
    table["overrun_percent"] = (100 * (search_s / table.limit_s - 1)).clip(lower=0)
    report("time_limit", table, "The overrun leaves out confirm_s, where a study reports that.")


if __name__ == "__main__":
    main()
