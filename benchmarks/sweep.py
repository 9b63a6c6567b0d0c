"""Time and distance to the relaxation on drawn SimBench grids: python benchmarks/sweep.py"""

from __future__ import annotations

import argparse
import copy
import itertools
import math
import statistics
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from common import RELEASE, RUNPP, excess_percent, process, processor_s, report, run

import pp_discrete_opf as ppd
from pp_discrete_opf.grid.checks import LOAD_SHARE_COLUMNS, MAX_DISCRETE_ROWS
from pp_discrete_opf.networks import _parallel_groups

LEVELS = ("LV", "MV", "HV", "EHV", "MVLV", "HVMV")
# The most calls of runpp that each variant should take.
TARGETS = {"plain": 100, "taps": 200, "outages": 400, "switches": 400}
MOST_STEPWISE = 1000
MIN_VM_PU, MAX_VM_PU = 0.9, 1.1
FEED_IN_STEP = 1.25


def draw(seed: int, levels: list[str]) -> Iterator[tuple[str, str]]:
    """Grid and study case, from each voltage level in turn."""
    import simbench

    random = np.random.default_rng(seed)
    codes = pd.Series(simbench.collect_all_simbench_codes())
    level, subgrids = codes.str.split("-").str[1], codes.str.split("-").str[3]
    while True:
        for name in levels:
            # The many codes with a single lower grid would crowd out the large ones.
            grids = codes[(level == name) & subgrids.isin(["", "all"])]
            yield str(random.choice(grids)), str(random.choice(["lW", "lPV"]))


def load(grid: str) -> pp.pandapowerNet:
    import simbench

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        net = simbench.get_simbench_net(grid)
    net.profiles = {}
    return net


def congested(net: pp.pandapowerNet, study_case: str) -> pp.pandapowerNet | None:
    """With its largest sgens stepwise, and scaled one step past the first violation.

    None if the power flow diverges on the way, since its time is the unit.
    """
    import simbench

    net = copy.deepcopy(net)
    values = simbench.get_absolute_values(net, profiles_instead_of_study_cases=False)
    for (table, column), by_case in values.items():
        if len(net[table]):
            net[table][column] = by_case.loc[study_case]
    # The study case moves only the ext_grids' voltage, but other sources share their buses.
    net.gen["vm_pu"] = net.dcline[["vm_from_pu", "vm_to_pu"]] = net.ext_grid.vm_pu.max()
    net.storage = net.storage.iloc[:0]
    net.load = net.load.fillna(dict.fromkeys(LOAD_SHARE_COLUMNS, 0.0))
    net.bus[["min_vm_pu", "max_vm_pu"]] = [MIN_VM_PU, MAX_VM_PU]
    net.line["max_loading_percent"] = net.trafo["max_loading_percent"] = 100.0
    net.sgen["controllable"] = net.gen["controllable"] = False
    stepwise = net.sgen.p_mw[net.sgen.p_mw > 0].nlargest(MOST_STEPWISE).index.sort_values()
    if len(net.gen):
        # No study case dispatches the power plants. Here they cover the load, and slacks the rest.
        net.gen["p_mw"] *= net.load.p_mw.sum() / net.gen.p_mw.sum()
        net.sgen["p_mw"] *= FEED_IN_STEP**-10
        net.ext_grid = net.ext_grid.drop(columns=net.ext_grid.filter(regex="^(min|max)_").columns)
        net.gen = net.gen.drop(columns=net.gen.filter(regex="^(min|max)_").columns)
        net.gen["reactive_capability_curve"] = False  # the last release misreads SimBench's blank
    is_congested = False

    while True:
        try:
            pp.runpp(net, **RUNPP)
        except pp.LoadflowNotConverged:
            return None
        if is_congested:
            break
        loading_percent = pd.concat([net.res_line, net.res_trafo]).loading_percent.max()
        is_congested = loading_percent > 100 or net.res_bus.vm_pu.max() > MAX_VM_PU
        net.sgen.loc[stepwise, ["p_mw", "sn_mva"]] *= FEED_IN_STEP
    ppd.create_discrete_sgens(net, stepwise)
    return net


def variants_for(net: pp.pandapowerNet) -> list[str]:
    applies = {
        "outages": meshed(net).any(),
        "switches": 0 < len(net.switch) <= MAX_DISCRETE_ROWS - MOST_STEPWISE,
    }
    return [name for name in TARGETS if applies.get(name, True)]


def variant_of(net: pp.pandapowerNet, variant: str) -> tuple[pp.pandapowerNet, dict[str, Any]]:
    """The net, and the options of the call."""
    net = copy.deepcopy(net)
    if variant == "taps":
        net.trafo["tap_changer_type"] = "Ratio"
        ppd.create_discrete_trafos(net, net.trafo.index, group=_parallel_groups(net))
    elif variant == "outages":
        return net, {"nminus1_cases": {"line": {"index": net.line.index[meshed(net)].tolist()}}}
    elif variant == "switches":
        ppd.create_discrete_switches(net, net.switch.index)
        return net, {"max_switchings": 4}
    return net, {}


def meshed(net: pp.pandapowerNet) -> np.ndarray:
    """Per line, whether it is of the levels that SimBench operates meshed."""
    return net.bus.vn_kv.loc[net.line.from_bus].to_numpy() >= 110


def runpp_s(net: pp.pandapowerNet) -> float:
    return statistics.median(processor_s(lambda: pp.runpp(net, **RUNPP))[0] for _ in range(5))


def measure(net: pp.pandapowerNet, variant: str, most_calls: float) -> dict[str, Any]:
    run(ppd.networks.four_bus_feeder())  # loads the solvers
    net, options = variant_of(net, variant)
    before_s = runpp_s(net)
    time_s, found = processor_s(lambda: run(net, time_limit=most_calls * before_s, **options))
    relaxed_mw = getattr(found.result, "relaxed_objective", math.nan)
    return {
        "variant": variant,
        "buses": len(net.bus),
        "stepwise": len(net.discrete_sgen),
        "status": getattr(found.result, "status", type(found.result).__name__),
        "relaxed_mw": relaxed_mw,
        "found_mw": found.objective,
        # The relaxation may need no curtailment at all; 1 kW then stands in.
        "distance_percent": 100 * (found.objective - relaxed_mw) / max(relaxed_mw, 1e-3),
        "runpp_calls": time_s / statistics.mean([before_s, runpp_s(net)]),  # the machine drifts
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--grids", type=int, default=18)
    parser.add_argument("--levels", nargs="+", choices=LEVELS, default=list(LEVELS))
    parser.add_argument("--variants", nargs="+", choices=list(TARGETS), default=list(TARGETS))
    parser.add_argument("--most-calls", type=float, default=2000, help="time limit of each run")
    parser.add_argument(
        "--release-buses", type=int, default=0, help="run the last release too, up to this size"
    )
    arguments = parser.parse_args()
    rows, sample = [], draw(arguments.seed, arguments.levels)
    with process(RELEASE) as release:
        for grid, study_case in itertools.islice(sample, arguments.grids):
            net = congested(load(grid), study_case)
            if net is None:
                print(f"{grid} at {study_case} is left out: runpp diverges as its feed-in grows.")
                continue
            for variant in (name for name in variants_for(net) if name in arguments.variants):
                job = (net, variant, arguments.most_calls)
                row = {"grid": grid, "study_case": study_case} | measure(*job)
                is_compared = len(net.bus) <= arguments.release_buses
                row["release_mw"] = (
                    release.apply(measure, job)["found_mw"] if is_compared else math.nan
                )
                rows.append(row)
                print(*row.values(), flush=True)
    if not rows:
        parser.error("None of the drawn grids has one of these variants. Choose other --levels.")
    table = pd.DataFrame(rows)
    lines = [
        f"{variant}: {(runs.status == 'solved').sum()} of {len(runs)} solved, "
        f"{(runs.runpp_calls[runs.status == 'solved'] <= TARGETS[variant]).sum()} of them "
        f"within {TARGETS[variant]} calls of runpp; "
        f"calls: median {runs.runpp_calls.median():.0f}, worst {runs.runpp_calls.max():.0f}; "
        f"above the relaxation: median {runs.distance_percent.median():.2f} %, "
        f"worst {runs.distance_percent.max():.2f} %"
        for variant, runs in table.groupby("variant", sort=False)
    ]
    worst_percent = excess_percent(table.found_mw, table.release_mw).max()
    report(
        f"sweep_{arguments.seed}",
        table,
        *lines,
        f"above the release: {worst_percent:+.3f} % at worst",
    )


if __name__ == "__main__":
    main()
