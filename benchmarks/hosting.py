"""Hosting capacity against bisection by runpp: python benchmarks/hosting.py [maps] [year]

Bisection runs on a sample of the buses, and its time is scaled to all of them.
"""

import copy
import sys

import numpy as np
import pandapower as pp
import pandas as pd
from common import RUNPP, peak_memory_gb, processor_s, report

import pp_discrete_opf as ppd

GRIDS = ("1-LV-semiurb4--0-no_sw", "1-MV-semiurb--0-no_sw", "1-HV-mixed--0-no_sw")
YEAR_GRID, STEP = "1-MV-semiurb--0-no_sw", 14_000
SAMPLED_BUSES = {"plain": 4, "taps": 4, "outages": 1}
PRECISION = 1e-3  # five times coarser than the package's


class ByRunpp:
    """Stops at the first outage that breaks a limit, and tries that one first the next time."""

    def __init__(self, net, has_outages):
        self.net = copy.deepcopy(net)
        self.plant = pp.create_sgen(self.net, net.bus.index[0], 0.0)
        tables = ("line", "trafo") if has_outages else ()
        self.outages = [None, *((table, at) for table in tables for at in net[table].index)]
        self.allowed = {outage: self.excess(outage).clip(0) + 1 for outage in self.outages}

    def excess(self, outage):
        """In tolerances."""
        net, failed = self.net, copy.copy(self.net)
        if outage:
            table, element = outage
            failed[table] = net[table].copy()
            column = "parallel" if net[table].parallel[element] > 1 else "in_service"
            left = net[table].parallel[element] - 1
            failed[table].loc[element, column] = left if column == "parallel" else False
        try:
            pp.runpp(failed, **RUNPP)
        except pp.LoadflowNotConverged:
            return np.array([np.inf])
        vm_pu = failed.res_bus.vm_pu
        excess = [(vm_pu - net.bus.max_vm_pu) / 1e-5, (net.bus.min_vm_pu - vm_pu) / 1e-5]
        for table in ("line", "trafo"):
            percent = failed[f"res_{table}"].loading_percent
            excess.append((percent - net[table].max_loading_percent) / 1e-3)
        return np.nan_to_num(np.concatenate(excess), nan=-1.0)

    def keeps_limits(self, bus, p_mw, positions=None):
        self.net.sgen.loc[self.plant, ["bus", "p_mw"]] = bus, p_mw
        if positions is not None:
            self.net.trafo.loc[positions.element, "tap_pos"] = positions.value.to_numpy()
        for outage in self.outages:
            if (self.excess(outage) > self.allowed[outage]).any():
                self.outages.sort(key=lambda other: other != outage)
                return False
        return True

    def bisected_mw(self, bus, high_mw):
        low_mw = 0.0
        while self.keeps_limits(bus, high_mw):
            low_mw, high_mw = high_mw, 2 * high_mw
        while high_mw - low_mw > PRECISION * high_mw:
            p_mw = (low_mw + high_mw) / 2
            low_mw, high_mw = (p_mw, high_mw) if self.keeps_limits(bus, p_mw) else (low_mw, p_mw)
        return low_mw


def measure_map(grid, study):
    net = ppd.networks.simbench_case(grid, STEP, 0, taps=study == "taps")
    options = {"nminus1_cases": "all"} if study == "outages" else {}
    time_s, result = processor_s(lambda: ppd.run_hosting_capacity(net, progress=False, **options))
    capacity_mw = result.capacity.capacity_mw
    limited_mw = capacity_mw[np.isfinite(capacity_mw)]
    sample_mw = limited_mw.sample(SAMPLED_BUSES[study], random_state=0)
    row = {"grid": grid, "study": study, "buses": len(capacity_mw), "time_s": time_s}
    row["without_number"] = capacity_mw.isna().sum()
    plain = ByRunpp(net, study == "outages")
    if study == "taps":  # bisection has no way to choose them, so this is only a check
        by_bus = result.setpoints.groupby("bus")
        row["confirmed"] = all(
            plain.keeps_limits(bus, p_mw, by_bus.get_group(bus))
            and not plain.keeps_limits(bus, 1.01 * p_mw)
            for bus, p_mw in sample_mw.items()
        )
        return row
    first_mw = 2 * limited_mw.median()  # a better guess than a user has
    bisection_s, bisected_mw = processor_s(
        lambda: np.array([plain.bisected_mw(bus, first_mw) for bus in sample_mw.index])
    )
    return row | {
        "speed_up": bisection_s / len(sample_mw) * len(limited_mw) / time_s,
        "deviation_percent": 100 * abs(sample_mw / bisected_mw - 1).max(),
    }


def maps():
    rows = [measure_map(grid, study) for grid in GRIDS for study in SAMPLED_BUSES]
    report("hosting_maps", pd.DataFrame(rows))


def year():
    net = ppd.networks.simbench_case(YEAR_GRID, STEP, 0)
    profiles = ppd.networks.simbench_profiles(YEAR_GRID)
    wind_mw = profiles["sgen", "p_mw"].loc[:, net.sgen.type == "Wind_MV"].sum(axis=1).clip(0)
    arguments = {"profiles": profiles, "shape": wind_mw / wind_mw.max(), "curtailed_percent": 3}

    def runpp_s():
        return processor_s(lambda: [pp.runpp(net, **RUNPP) for _ in range(30)])[0] / 30

    before_s = runpp_s()
    time_s, result = processor_s(lambda: ppd.run_hosting_capacity(net, **arguments))
    firm_mw = result.curve.groupby("bus").size_mw.min()
    row = {
        "grid": YEAR_GRID,
        "buses": len(result.capacity),
        "without_number": result.capacity.capacity_mw.isna().sum(),
        "time_s": time_s,
        "calls_of_runpp": time_s / min(before_s, runpp_s()),
        "memory_gb": peak_memory_gb(),
        "median_gain_over_firm": (result.capacity.capacity_mw / firm_mw).median(),
    }
    report("hosting_year", pd.DataFrame([row]))


if __name__ == "__main__":
    for name in sys.argv[1:] or ("year", "maps"):
        {"maps": maps, "year": year}[name]()
