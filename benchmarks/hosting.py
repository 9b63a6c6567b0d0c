"""Hosting capacity against runpp: python benchmarks/hosting.py [maps] [steps] [together] [year]

runpp checks a sample of the buses, and the time of its bisection is scaled to all of them.
"""

import copy
import itertools
import sys

import numpy as np
import pandapower as pp
import pandas as pd
from common import RUNPP, peak_memory_gb, processor_s, report
from pandapower.control import DiscreteTapControl
from scipy.optimize import minimize

import pp_discrete_opf as ppd
from pp_discrete_opf.options import Options
from pp_discrete_opf.studies.hosting.flows import Trials
from pp_discrete_opf.studies.hosting.grid import HostingGrid, HostingStudy
from pp_discrete_opf.studies.hosting.request import Plant
from pp_discrete_opf.studies.hosting.search import batches

GRIDS = ("1-LV-semiurb4--0-no_sw", "1-MV-semiurb--0-no_sw", "1-HV-mixed--0-no_sw")
YEAR_GRID, STEP = "1-MV-semiurb--0-no_sw", 14_000
SAMPLED_BUSES = {"plain": 4, "taps": 4, "controllers": 3, "outages": 1}
PRECISION = 1e-3  # five times coarser than the package's
CONTROLLER_BAND_PU = (0.99, 1.025)  # wider than the largest tap step
MOST_POSITIONS = 40  # for runpp: all of the LV and MV grids, and the HV grid's most promising
CHECKED_STEPS, CHECKED_BUSES = 24, 2
POINTS_ON_THE_WAY = 20  # at which the plants together must keep the limits


class ByRunpp:
    """Stops at the first outage that breaks a limit, and tries that one first the next time."""

    def __init__(self, net, has_outages):
        self.net = copy.deepcopy(net)
        self.plant = pp.create_sgen(self.net, net.bus.index[0], 0.0)
        tables = ("line", "trafo") if has_outages else ()
        self.outages = [None, *((table, at) for table in tables for at in net[table].index)]
        # A limit that is violated already may get worse by its tolerance.
        self.allowed = {outage: (self.excess(outage) + 1).clip(0) for outage in self.outages}

    def excess(self, outage):
        """In tolerances."""
        net, failed = self.net, copy.copy(self.net)
        failed.trafo = net.trafo.copy()  # controllers write to it
        if outage:
            table, element = outage
            failed[table] = net[table].copy()
            column = "parallel" if net[table].parallel[element] > 1 else "in_service"
            left = net[table].parallel[element] - 1
            failed[table].loc[element, column] = left if column == "parallel" else False
        try:
            pp.runpp(failed, run_control=len(net.controller) > 0, **RUNPP)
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
        for trafo, position in (positions or {}).items():
            self.net.trafo.loc[trafo, "tap_pos"] = position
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


def on_our_solver(net):
    return HostingGrid(HostingStudy(net, Options(), Plant("generation", 1.0, "underexcited", None)))


def promising_positions(grid, bus, p_mw):
    """Our solver tries all combinations. Those that come nearest to the limits go to runpp."""
    positions = np.array(list(itertools.product(*grid.choices))).T
    trials = Trials.single(grid.bus_rows([bus] * len(positions.T)))._replace(positions=positions)
    excess = [
        grid.cases[0].solve(trials.take(batch), np.full(len(batch), p_mw)).excess.max(axis=0)
        for batch in batches(grid, len(positions.T))
    ]
    for chosen in positions.T[np.concatenate(excess).argsort()[:MOST_POSITIONS]]:
        pairs = zip(grid.problem.regulators, chosen, strict=True)
        yield {row.element: position for regulator, position in pairs for row in regulator.rows}


def measure_map(grid, study):
    net = ppd.networks.simbench_case(grid, STEP, 0, taps=study == "taps")
    options = {"nminus1_cases": "all"} if study == "outages" else {}
    if study == "controllers":
        net.trafo["tap_changer_type"], options["run_control"] = "Ratio", True
        DiscreteTapControl(net, net.trafo.index.tolist(), *CONTROLLER_BAND_PU)
    time_s, result = processor_s(lambda: ppd.run_hosting_capacity(net, progress=False, **options))
    capacity_mw = result.capacity.capacity_mw
    limited_mw = capacity_mw[np.isfinite(capacity_mw)]
    sample_mw = limited_mw.sample(SAMPLED_BUSES[study], random_state=0)
    row = {"grid": grid, "study": study, "buses": len(capacity_mw), "time_s": time_s}
    row |= {"without_number": capacity_mw.isna().sum(), "sampled": len(sample_mw)}
    plain = ByRunpp(net, study == "outages")
    if study == "taps":  # bisection has no way to choose them
        ours, tap_pos = on_our_solver(net), result.setpoints.set_index(["bus", "element"]).value
        row["combinations"] = np.prod([len(positions) for positions in ours.choices])
        row["kept"] = row["broken_at_1_percent_more"] = 0
        for bus, p_mw in sample_mw.items():
            row["kept"] += plain.keeps_limits(bus, p_mw, tap_pos[bus].to_dict())
            row["broken_at_1_percent_more"] += not any(
                plain.keeps_limits(bus, 1.01 * p_mw, positions)
                for positions in promising_positions(ours, bus, 1.01 * p_mw)
            )
        return row
    first_mw = 2 * limited_mw.median()  # a better guess than a user has
    bisection_s, bisected_mw = processor_s(
        lambda: np.array([plain.bisected_mw(bus, first_mw) for bus in sample_mw.index])
    )
    return row | {
        "kept": sum(plain.keeps_limits(bus, p_mw) for bus, p_mw in sample_mw.items()),
        "broken_at_1_percent_more": sum(
            not plain.keeps_limits(bus, 1.01 * p_mw) for bus, p_mw in sample_mw.items()
        ),
        "speed_up": bisection_s / len(sample_mw) * len(limited_mw) / time_s,
        "deviation_percent": 100 * abs(sample_mw / bisected_mw - 1).max(),
    }


def maps():
    rows = [measure_map(grid, study) for grid in GRIDS for study in SAMPLED_BUSES]
    report("hosting_maps", pd.DataFrame(rows))


def wind_year(time_steps=None):
    net = ppd.networks.simbench_case(YEAR_GRID, STEP, 0)
    profiles = ppd.networks.simbench_profiles(YEAR_GRID, time_steps)
    wind_mw = profiles["sgen", "p_mw"].loc[:, net.sgen.type == "Wind_MV"].sum(axis=1).clip(0)
    return net, {"profiles": profiles, "shape": wind_mw / wind_mw.max(), "curtailed_percent": 3}


def steps():
    net, arguments = wind_year(range(0, 35_136, 35_136 // CHECKED_STEPS + 1))
    buses, shape = (
        net.bus.index[2:].to_series().sample(CHECKED_BUSES, random_state=0),
        arguments["shape"],
    )
    result = ppd.run_hosting_capacity(net, buses.tolist(), step_minutes=15, **arguments)
    headroom_mw = pd.DataFrame(np.nan, shape.index, buses)
    for step in shape.index:
        for (table, column), frame in arguments["profiles"].items():
            net[table].loc[frame.columns, column] = frame.loc[step]
        plain = ByRunpp(net, False)
        headroom_mw.loc[step] = [plain.bisected_mw(bus, 4.0) for bus in buses]
    rows = []
    for bus, capacity_mw in result.capacity.capacity_mw.items():
        sizes_mw = capacity_mw * np.geomspace(0.5, 2, 10_000)[:, None]
        allowed_mw = np.minimum(sizes_mw * shape.to_numpy(), headroom_mw[bus].to_numpy())
        is_kept = allowed_mw.sum(axis=1) >= 0.97 * sizes_mw[:, 0] * shape.sum()
        at = np.flatnonzero(is_kept)[-1]
        rows.append(
            {
                "bus": bus,
                "steps": len(shape),
                "capacity_mw": capacity_mw,
                "deviation_percent": 100 * abs(capacity_mw / sizes_mw[at, 0] - 1),
                "worst_step_percent": 100 * abs(result.allowed_mw[bus] / allowed_mw[at] - 1).max(),
            }
        )
    report("hosting_steps", pd.DataFrame(rows))


def most_by_slsqp_mw(grid, buses, powers):
    """The largest sum that keeps the limits at these shares of its power."""

    def room(plants_pu):
        trials = Trials.single(grid.bus_rows(buses[:1]), np.zeros(len(powers), int))._replace(
            bus_rows=np.tile(grid.bus_rows(buses)[:, None], len(powers)),
            shares=np.outer(plants_pu, powers),
        )
        excess = grid.cases[0].solve(trials, np.full(len(powers), grid.base_mva)).excess
        return -1e-4 * np.nan_to_num(excess, nan=1e6).ravel()  # of the size of the objective

    found = minimize(
        lambda plants_pu: -plants_pu.sum(),
        np.zeros(len(buses)),
        bounds=[(0, None)] * len(buses),
        constraints={"type": "ineq", "fun": room},
        options={"eps": 1e-5},
    )
    return found.x * grid.base_mva


def together():
    net = ppd.networks.simbench_case(GRIDS[-1], STEP, 0)
    buses = net.bus.index[net.bus.vn_kv == 110][::6].tolist()
    grid, way = on_our_solver(net), np.linspace(0, 1, POINTS_ON_THE_WAY + 1)[1:]
    sizes_mw = {
        "together": ppd.run_hosting_capacity(net, buses, together=True).capacity.capacity_mw,
        "SLSQP on the way": most_by_slsqp_mw(grid, buses, way),
        "SLSQP at full power": most_by_slsqp_mw(grid, buses, way[-1:]),
    }
    plants, rows = pp.create_sgens(net, buses, 0.0), []
    for method, plants_mw in sizes_mw.items():
        excess_pu = []
        for share in way:
            net.sgen.loc[plants, "p_mw"] = share * np.asarray(plants_mw)
            pp.runpp(net, **RUNPP)
            excess_pu.append((net.res_bus.vm_pu - net.bus.max_vm_pu).max())
        rows.append({"method": method, "sum_mw": sum(plants_mw), "excess_pu": max(excess_pu)})
    report("hosting_together", pd.DataFrame(rows).assign(buses=len(buses)))


def year():
    net, arguments = wind_year()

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
    parts = {"year": year, "maps": maps, "steps": steps, "together": together}
    for name in sys.argv[1:] or parts:
        parts[name]()
