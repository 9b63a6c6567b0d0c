"""Schedules beside their time series: python benchmarks/schedule.py [case ...]

The paper's grid has 22 stepwise farms, its taps at 0.1 MWh a step and 24 operations a day, and a
storage of 10 MW and 40 MWh at each of the three largest farms. The rural grids have SimBench's own
storages. The case "gens" holds 50 random commitments against the tests' plain MILP.
"""

import copy
import sys

import pandapower as pp
import pandas as pd
from common import ROOT, peak_memory_gb, processor_s, report

import pp_discrete_opf as ppd

WINDIEST_DAY = 334
# The grid, its controllable sgens, the first day, the days, and the lines' limit in percent.
CASES = {
    "paper": (ppd.networks.PAPER_GRID, ("Wind", "Wind_MV"), WINDIEST_DAY, 1, 85.0),
    "mv": ("1-MV-rural--2-sw", ("Wind_MV",), WINDIEST_DAY, 1, 60.0),
    "lv": ("1-LV-rural1--2-sw", ("PV",), 147, 1, 100.0),
    "lv week": ("1-LV-rural1--2-sw", ("PV",), 144, 7, 100.0),
}


def grid(code: str, sgen_types: tuple[str, ...], limit_percent: float) -> pp.pandapowerNet:
    is_papers = code == ppd.networks.PAPER_GRID
    net = ppd.networks.simbench_case(
        code,
        sgen_types=sgen_types,
        taps=is_papers,
        storages=not is_papers,
        max_line_loading_percent=limit_percent,
    )
    if is_papers:
        limits = {"min_p_mw": -10.0, "max_p_mw": 10.0, "min_q_mvar": 0.0, "max_q_mvar": 0.0}
        for bus in net.sgen[net.sgen.controllable].nlargest(3, "sn_mva").bus:
            pp.create_storage(net, bus, 0.0, 40.0, soc_percent=50.0, controllable=True, **limits)
        net.storage["charge_efficiency"] = net.storage["discharge_efficiency"] = 0.95
    return net


def compare(net: pp.pandapowerNet, profiles: dict, **options: object) -> dict:
    """The time series has idle storages and free taps."""
    idle, options = copy.deepcopy(net), options | {"progress": False}
    idle.storage["controllable"] = False
    series_s, series = processor_s(lambda: ppd.run_timeseries_discrete(idle, profiles, **options))
    if "discrete_trafo" in net:
        net.discrete_trafo["cost_per_step"], net.discrete_trafo["max_operations"] = 0.1, 24
    schedule_s, schedule = processor_s(lambda: ppd.run_schedule_discrete(net, profiles, **options))
    return {
        "series_s": series_s,
        "schedule_s": schedule_s,
        "times_as_long": schedule_s / series_s,
        "series_mwh": series.curtailed_mwh,
        "schedule_mwh": schedule.curtailed_mwh,
        "storage_losses_mwh": schedule.storage_mw.sum().sum() * schedule.step_minutes / 60,
        "objective": schedule.objective,
        "left_out": schedule.n_left_out,
        "peak_gb": peak_memory_gb(),
    }


def congested(name: str) -> dict:
    code, sgen_types, first_day, days, limit_percent = CASES[name]
    net = grid(code, sgen_types, limit_percent)
    profiles = ppd.networks.simbench_profiles(code, range(96 * first_day, 96 * (first_day + days)))
    ppd.run_schedule_discrete(net, profiles, [96 * first_day], progress=False)  # loads the solvers
    return {"case": name, "storages": len(net.storage)} | compare(net, profiles)


def commitments() -> dict:
    """The worst of the draws that have a solution."""
    sys.path.insert(0, str(ROOT / "tests"))
    from test_schedule_commitment import plain_optimum, random_case

    rows, seed = [], 0
    while len(rows) < 50:
        net, profiles = random_case(seed := seed + 1)
        if (optimum := plain_optimum(net, profiles)) is not None:
            rows.append(compare(net, profiles, step_minutes=60))
            rows[-1]["gap_percent"] = 100 * abs(rows[-1]["objective"] / optimum - 1)
            print(f"seed {seed}: {rows[-1]}", flush=True)
    return {
        "case": "gens",
        **pd.DataFrame(rows)[["times_as_long", "gap_percent", "left_out"]].max(),
    }


if __name__ == "__main__":
    names = sys.argv[1:] or [*CASES, "gens"]
    report("schedule", pd.DataFrame(congested(n) if n in CASES else commitments() for n in names))
