"""Gain and time of switching, on known optima and whole grids: python benchmarks/switching.py"""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Iterator
from typing import Any

import pandapower as pp
import pandapower.networks as pn
import pandas as pd
from common import ROOT, RUNPP, processor_s, report, run
from pandapower.topology import unsupplied_buses

import pp_discrete_opf as ppd

CASES = pd.read_csv(ROOT / "tests" / "data" / "switching_cases.csv")
CASE33BW_OPTIMUM_MW = 0.13955
CALM_STEP = 100


def switched(
    name: str, net: pp.pandapowerNet, table: str, known_mw: float = math.nan, **options: Any
) -> dict[str, Any]:
    """With the default method, and all rows of the table free."""
    net = copy.deepcopy(net)
    ppd.create_discrete_switches(net, net[table].index, table=table)
    time_s, result = processor_s(lambda: ppd.runopp_discrete(net, progress=False, **options))
    return {
        "case": name,
        "objective": result.objective_name,
        "free": len(net[table]),
        "max_switchings": options.get("max_switchings"),
        "unswitched_kw": 1e3 * result.unswitched_objective,
        "switched_kw": 1e3 * result.objective,
        "known_kw": 1e3 * known_mw,
        "gain_percent": 100 * (1 - result.objective / result.unswitched_objective),
        "operations": len(result.switchings),
        "time_s": time_s,
    }


def each_single_opening(net: pp.pandapowerNet) -> float:
    """The seconds that the quickest method needs for all openings that cut nothing off."""
    net, total_s = copy.deepcopy(net), 0.0
    for line in net.line.index[net.line.in_service]:
        net.line.at[line, "in_service"] = False
        if not unsupplied_buses(net):
            total_s += processor_s(lambda: run(net, "milp"))[0]
        net.line.at[line, "in_service"] = True
    return total_s


def rows() -> Iterator[dict[str, Any]]:
    net = pn.case33bw()
    runpp = functools.partial(pp.runpp, net, **RUNPP)
    runpp()
    row = switched("case33bw", net, "line", CASE33BW_OPTIMUM_MW, objective="losses")
    yield row | {"yardstick_s": sum(processor_s(runpp)[0] for _ in range(100))}
    for case in CASES.itertuples():
        net = ppd.networks.simbench_case(
            case.grid, case.time_step, max_line_loading_percent=case.max_line_loading_percent
        )
        net.trafo = net.trafo.assign(tap_changer_type="Ratio", tap_pos=case.tap_pos)
        yardstick = {"yardstick_s": each_single_opening(net)}
        for most, known_mw in ((1, case.one_opening_mw), (2, case.two_openings_mw)):
            name = f"step {case.time_step}"
            yield switched(name, net, "line", known_mw, max_switchings=most) | yardstick
    for scenario in ("load", "generation"):
        net = pn.mv_oberrhein(scenario)
        yield switched(f"mv_oberrhein, {scenario}", net, "switch", objective="losses")
    for grid in ("1-MV-rural--2-sw", "1-HV-urban--1-sw"):
        yield switched(grid, ppd.networks.simbench_case(grid), "switch")
        # Free farms would be curtailed to lower the losses, so here the taps keep the limits.
        net = ppd.networks.simbench_case(grid, CALM_STEP, sgen_types=(), taps=True)
        yield switched(grid, net, "switch", objective="losses")


if __name__ == "__main__":
    table = pd.DataFrame(rows())
    table["times_as_fast"] = table.yardstick_s / table.time_s
    excess_percent = 100 * (table.switched_kw / table.known_kw - 1)
    report(
        "switching",
        table,
        "The yardstick is 100 calls of runpp for case33bw, and each single opening for a step.",
        f"At most {excess_percent.max():.4f} % above the known values.",
    )
