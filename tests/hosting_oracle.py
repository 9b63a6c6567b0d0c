"""Whether new plants keep the limits, by pandapower alone."""

import copy
import itertools
import math

import pandapower as pp
from random_nets.judge import NO_POWER_FLOW, Judge

# The package's own, by the unit that ends a quantity's name.
TOLERANCES = {"pu": 1e-5, "percent": 1e-3, "mw": 1e-4, "mvar": 1e-4}


class Oracle:
    def __init__(self, net, buses, outages=(), fed_per_mw=1.0, flow_limit="current", **options):
        """`outages` are lists of the (table, element) pairs that fail."""
        net = copy.deepcopy(net)
        self.table = "load" if fed_per_mw.real < 0 else "sgen"
        net[self.table] = net[self.table].drop(columns="curative", errors="ignore")
        self.plants = {bus: getattr(pp, f"create_{self.table}")(net, bus, 0.0) for bus in buses}
        self.judge = Judge(net, options, flow_limit)
        self.mva_per_mw = complex(fed_per_mw / fed_per_mw.real)
        self.outages = [(), *outages]

    def readings(self, setpoints, failed):
        readings = self.judge.state(setpoints, failed).readings["lasting" if failed else "intact"]
        return None if readings == [NO_POWER_FLOW] else {row[:3]: row for row in readings}

    def setpoints(self, plants_mw, positions=()):
        setpoints = dict(positions)
        for bus, p_mw in plants_mw.items():
            setpoints[self.table, self.plants[bus], "p_mw"] = p_mw * self.mva_per_mw.real
            setpoints[self.table, self.plants[bus], "q_mvar"] = p_mw * self.mva_per_mw.imag
        return setpoints

    def keeps_limits(self, plants_mw, positions=(), tolerances=1.0):
        """A limit violated without the plants may stay so, unless the positions end that.

        An overload that half the plants' power ends is a new one.
        """
        for failed in self.outages:
            if (before := self.readings({}, failed)) is None:
                continue
            if (after := self.readings(self.setpoints(plants_mw, positions), failed)) is None:
                return False
            for key, row in after.items():
                room = tolerances * TOLERANCES[row.quantity.rpartition("_")[2]]
                if not (row.value > row.high + room or row.value < row.low - room):
                    continue
                moved = self.readings(dict(positions), failed) or before
                if key not in before:
                    return False
                values = before[key].value, moved[key].value
                if row.value > max(row.high, min(values)) + room:
                    return False
                if row.value < min(row.low, max(values)) - room:
                    return False
                if row.quantity == "loading_percent":
                    half_mw = {bus: p_mw / 2 for bus, p_mw in plants_mw.items()}
                    if self.readings(self.setpoints(half_mw, positions), failed)[key].excess < 0:
                        return False
        return True

    def bisected_mw(self, bus, high_mw=1.0, precision=1e-3):
        low_mw = 0.0
        while self.keeps_limits({bus: high_mw}):
            low_mw, high_mw = high_mw, 2 * high_mw
        while high_mw - low_mw > max(precision * low_mw, 1e-6):
            p_mw = (low_mw + high_mw) / 2
            low_mw, high_mw = (p_mw, high_mw) if self.keeps_limits({bus: p_mw}) else (low_mw, p_mw)
        return low_mw

    def faults(self, result, all_positions=((),)):
        """Where a capacity breaks a limit, or 1 % more keeps all in one of `all_positions`."""
        for bus, p_mw in result.capacity.capacity_mw.items():
            if math.isfinite(p_mw):
                if not self.keeps_limits({bus: p_mw}, positions_of(result, bus)):
                    yield bus, "too large"
                more = {bus: 1.01 * p_mw + 1e-6}
                if any(self.keeps_limits(more, positions, 0.0) for positions in all_positions):
                    yield bus, "too small"


def with_controllers(net, bus, p_mw, failed_line=None):
    """Solved by `runpp(run_control=True)` with a new sgen, and whether it keeps the limits."""
    net = copy.deepcopy(net)
    pp.create_sgen(net, bus, p_mw)
    net.line["in_service"] = net.line.index != failed_line
    pp.runpp(net, run_control=True, numba=False)
    is_in_band = net.res_bus.vm_pu.between(net.bus.min_vm_pu - 1e-5, net.bus.max_vm_pu + 1e-5)
    loadings = [*net.res_line.loading_percent.dropna(), *net.res_trafo.loading_percent]
    return net, is_in_band.all() and max(loadings) <= 100.001


def positions_of(result, bus):
    rows = result.setpoints[result.setpoints.bus == bus]
    return {(row.table, row.element, row.column): row.value for row in rows.itertuples()}


def positions_of_draw(net):
    """All that the taps and shunts of a random net may take."""
    devices = []
    if len(net.get("discrete_trafo", ())):
        for table, rows in net.discrete_trafo.groupby("table"):
            cells = [(table, element, "tap_pos") for element in rows.trafo]
            devices.append([dict.fromkeys(cells, position) for position in (-1, 0, 1)])
    if len(net.get("discrete_shunt", ())):
        devices.append([{("shunt", 0, "step"): at} for at in range(int(net.shunt.max_step[0]) + 1)])
    return [
        {cell: value for device in combination for cell, value in device.items()}
        for combination in itertools.product(*devices)
    ]
