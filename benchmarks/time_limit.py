"""How far each study runs past its `time_limit`, on a large case."""

from __future__ import annotations

import argparse
import time
import warnings
from collections.abc import Iterator
from typing import Any

import pandapower as pp
import pandapower.networks as pn
import pandas as pd
from common import RUNPP, report

import pp_discrete_opf as ppd

OUTAGES = {"nminus1_cases": "all", "on_infeasible": "best_effort"}


def large_case(**changes: Any) -> pp.pandapowerNet:
    return ppd.networks.simbench_case(max_line_loading_percent=50.0, **changes)


def studies() -> Iterator[tuple[str, pp.pandapowerNet, dict[str, Any]]]:
    for method in ("deflation", "milp", "two_step", "branch_and_bound"):
        yield method, large_case(), {"method": method}
    yield "literal loop", large_case(), {"refine": False, "shortcuts": False}
    yield "taps", large_case(taps=True), {}

    net = large_case()
    net.sgen["curtailment_priority"] = net.sgen.index % 5
    yield "priorities", net, {}
    yield "outages", large_case(), OUTAGES

    net = large_case()
    net.discrete_sgen["curative"] = True
    net.line["max_loading_percent_temporary"] = 200.0
    yield "curative actions", net, OUTAGES

    net = large_case()
    ppd.create_discrete_switches(net, net.line.index, table="line")
    yield "switching", net, {}

    net = pn.case118()
    for gen in net.gen.index[:12]:
        ppd.create_discrete_gen(net, gen, steps_mw=[0, net.gen.max_p_mw[gen] / 2])
    yield "commitment, case118", net, {}

    net = pn.case118()
    pp.runpp(net, **RUNPP)
    net.line["max_loading_percent"] = 1.3 * net.res_line.loading_percent
    yield "best effort, case118", net, OUTAGES


def timed_study(net: pp.pandapowerNet, **options: Any) -> dict[str, Any]:
    started_s = time.perf_counter()
    try:
        result = ppd.runopp_discrete(net, progress=False, **options)
        status, confirm_s = result.status, result.timings["confirm"]
    except pp.OPFNotConverged as error:
        status, confirm_s = type(error).__name__, 0.0
    return {"status": status, "total_s": time.perf_counter() - started_s, "confirm_s": confirm_s}


def slowest_step(limit_s: float) -> dict[str, Any]:
    net = large_case()
    profiles = {"sgen.p_mw": pd.DataFrame([net.sgen.p_mw, 0.9 * net.sgen.p_mw], index=[0, 1])}
    summary = ppd.run_timeseries_discrete(
        net, profiles, time_limit=limit_s, progress=False, **OUTAGES
    ).summary
    step = summary.loc[summary.time_s.idxmax()]
    return {"status": step.status, "total_s": step.time_s, "confirm_s": 0.0}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--limit", type=float, default=1.0, help="seconds")
    limit_s = parser.parse_args().limit
    warnings.simplefilter("ignore", ppd.DiscreteOPFWarning)
    rows = [
        {"study": name, **timed_study(net, time_limit=limit_s, **options)}
        for name, net, options in studies()
    ]
    table = pd.DataFrame([*rows, {"study": "time series step", **slowest_step(limit_s)}])
    # The last confirmation comes on top of the limit, and earlier ones count against it.
    table["overrun_percent"] = (100 * (table.total_s / limit_s - 1)).clip(lower=0)
    report("time_limit", table, f"time_limit={limit_s:g}; the overrun includes the confirmation.")


if __name__ == "__main__":
    main()
