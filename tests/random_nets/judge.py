"""What pandapower alone says of a net with some setpoints, intact or after an outage.

Setpoints are a dict of `(table, element, column)` to value. Nothing here imports the package.
"""

import copy
import math
from typing import NamedTuple

import networkx as nx
import numpy as np
import pandapower as pp
from pandapower.auxiliary import ControllerNotConverged, LoadflowNotConverged
from pandapower.control.controller import DERController as der

BRANCH_ENDS = {
    "line": ("from", "to"),
    "impedance": ("from", "to"),
    "trafo": ("hv", "lv"),
    "trafo3w": ("hv", "mv", "lv"),
}
CONSUMERS = ("load", "motor", "storage", "ward", "xward", "asymmetric_load")
PRODUCERS = ("sgen", "gen", "asymmetric_sgen")
CHANGING_TABLES = ("bus", "switch", "shunt", "ext_grid", "dcline", "load", "storage", "sgen", "gen")
# Some ten times the package's own, so that rounding is never a finding.
TOLERANCES = {"pu": 1e-4, "percent": 0.02, "mw": 2e-3, "mvar": 2e-3}
# Per stage, the columns that may hold a limit; the first with a value counts.
VOLTAGE_COLUMNS = {
    "intact": ["vm_pu"],
    "lasting": ["vm_nminus1_pu", "vm_pu"],
    "temporary": ["vm_temporary_pu", "vm_nminus1_pu", "vm_pu"],
}
_NMINUS1 = ["max_loading_percent_nminus1", "max_loading_nminus1_percent", "max_loading_percent"]
LOADING_COLUMNS = {
    "intact": ["max_loading_percent"],
    "lasting": _NMINUS1,
    "temporary": ["max_loading_percent_temporary", *_NMINUS1],
}


class Reading(NamedTuple):
    """A value of the result tables between its limits, which are NaN where there are none."""

    table: str
    element: int
    quantity: str
    value: float
    low: float
    high: float

    @property
    def tolerance(self):
        return TOLERANCES[self.quantity.rpartition("_")[2]]

    @property
    def excess(self):
        """In tolerances, and negative within the limits."""
        if math.isnan(self.value):
            return math.inf
        beyond = np.fmax(self.low - self.value, self.value - self.high)
        return -math.inf if math.isnan(beyond) else beyond / self.tolerance

    def __str__(self):
        limits = f"[{self.low:.5g}, {self.high:.5g}]"
        return f"{self.table} {self.element} has {self.quantity} {self.value:.5g} in {limits}"


NO_POWER_FLOW = Reading("net", 0, "vm_pu", math.nan, math.nan, math.nan)


class State(NamedTuple):
    supplied_buses: set
    readings: dict  # per stage: "intact", or "temporary" and "lasting" after an outage
    results: dict  # the result tables by element table; empty without a power flow

    def worst(self, stage):
        return max(self.readings[stage], key=lambda reading: reading.excess)


class Judge:
    def __init__(self, net, power_flow_options, flow_limit="current"):
        self.original, self.net = net, copy.deepcopy(net)
        self.options, self.flow_limit = power_flow_options, flow_limit
        self.n_states = 0
        self._states = {}

    def state(self, setpoints, failed=()):
        # Cells that change nothing are left out, so that equal states are solved once.
        changes = frozenset(
            ((table, element, column), value)
            for (table, element, column), value in setpoints.items()
            if self.original[table].at[element, column] != value
        )
        key = changes, tuple(failed)
        if key not in self._states:
            self._states[key] = self._solve(dict(changes), failed)
        return self._states[key]

    def changed_net(self, setpoints, failed=()):
        """The judge's own copy, which the next call overwrites."""
        net = self.net
        for table in (*CHANGING_TABLES, *BRANCH_ENDS):
            net[table] = self.original[table].copy()
        for (table, element, column), value in setpoints.items():
            is_flag = column in ("closed", "in_service")
            net[table].at[element, column] = bool(value) if is_flag else value
        for table, element in failed:
            if "parallel" in net[table] and net[table].at[element, "parallel"] > 1:
                net[table].at[element, "parallel"] -= 1
            else:
                net[table].at[element, "in_service"] = False
        return net

    def lost_power_mw(self, setpoints, failed, action=None):
        """The load and the generation that the outage cuts off or takes."""
        intact_results = self.state(setpoints).results
        supplied = self.state(setpoints | (action or {}), failed).supplied_buses
        demands_mw = [
            p_mw if table in CONSUMERS else -p_mw
            for table in (*CONSUMERS, *PRODUCERS)
            if table in intact_results
            for element, p_mw in intact_results[table].p_mw.dropna().items()
            if (table, element) in failed or self.original[table].bus[element] not in supplied
        ]
        return sum(mw for mw in demands_mw if mw > 0), -sum(mw for mw in demands_mw if mw < 0)

    def _solve(self, setpoints, failed):
        self.n_states += 1
        net = self.changed_net(setpoints, failed)
        stages = ("temporary", "lasting") if failed else ("intact",)
        supplied = supplied_buses(net)
        # runpp's own search walks through a dead bus between two transformers.
        net.bus["in_service"] = net.bus.index.isin(supplied)
        self._renew_controllers(supplied)
        try:
            pp.runpp(net, numba=False, lightsim2grid=False, max_iteration=30, **self.options)
        except (LoadflowNotConverged, ControllerNotConverged):
            return State(supplied, {stage: [NO_POWER_FLOW] for stage in stages}, {})
        readings = {
            stage: [*_voltages(net, stage), *self._loadings(supplied, stage)] for stage in stages
        }
        if not failed:
            readings["intact"] += _powers(net, supplied)
            # Without outages check_limits reads the tables alone, whoever holds a voltage.
            readings["tables"] = [*readings["intact"], *_voltages(net, "intact", overrules=False)]
        tables = (*CHANGING_TABLES, *BRANCH_ENDS, *CONSUMERS, *PRODUCERS)
        results = {table: net[f"res_{table}"].copy() for table in tables if len(net[table])}
        return State(supplied, readings, results)

    def _renew_controllers(self, supplied):
        """A controller keeps the powers it was made with, and never settles on a dead bus."""
        net = self.net
        net.controller = net.controller.iloc[:0]
        for original in self.original.controller.object:
            sgens = net.sgen.loc[original.element_index]
            running = sgens.index[sgens.in_service & sgens.bus.isin(supplied)]
            if len(running):
                damping = 1.2 if isinstance(original.q_model, der.QModelQVCurve) else 1.0
                controller = der.DERController(
                    net, running, q_model=original.q_model, damping_coef=damping, max_q_error=1e-4
                )
                controller.sn_mva = original.sn_mva[running]

    def _loadings(self, supplied, stage):
        for table, ends in BRANCH_ENDS.items():
            for element, branch in _rows_in_service(self.net, table):
                live_ends = [end for end in ends if branch[f"{end}_bus"] in supplied]
                high = _first_value(branch, LOADING_COLUMNS[stage])
                # With one live end a branch carries its charging current at most.
                if len(live_ends) > 1 and high > 0:
                    percent = self._loading_percent(table, element, branch, live_ends)
                    yield Reading(table, element, "loading_percent", percent, math.nan, high)

    def _loading_percent(self, table, element, branch, live_ends):
        flows = self.net[f"res_{table}"].loc[element]
        by_power = self.flow_limit == "apparent_power"
        if table in ("line", "trafo") and not by_power:
            # runpp gives NaN for a branch that it has dropped for an open switch.
            return 0.0 if _has_open_switch(self.net, table, element) else flows.loading_percent
        by_power |= table == "trafo3w" and self.options.get("trafo_loading") == "power"
        shares = []
        for end in live_ends:
            vn_kv = branch.get(f"vn_{end}_kv", self.net.bus.vn_kv[branch[f"{end}_bus"]])
            if table == "line":
                rating_mva = math.sqrt(3) * vn_kv * branch["max_i_ka"]
            else:
                rating_mva = branch[f"sn_{end}_mva" if table == "trafo3w" else "sn_mva"]
            rating_mva *= branch.get("parallel", 1) * branch.get("df", 1.0)
            if by_power:
                flow_mva = math.hypot(flows[f"p_{end}_mw"], flows[f"q_{end}_mvar"])
            else:
                flow_mva = math.sqrt(3) * vn_kv * flows[f"i_{end}_ka"]
            shares.append(flow_mva / rating_mva)
        return 100 * np.max(shares)


def supplied_buses(net):
    """Those with a path to a slack. A dcline is no such path."""
    live_buses = set(net.bus.index[net.bus.in_service])
    graph = nx.Graph()
    graph.add_node("slack")
    for table, ends in BRANCH_ENDS.items():
        for element, branch in _rows_in_service(net, table):
            if not _has_open_switch(net, table, element):
                buses = {branch[f"{end}_bus"] for end in ends}
                nx.add_path(graph, buses & live_buses)
    couplers = net.switch[(net.switch.et == "b") & net.switch.closed]
    for buses in zip(couplers.bus, couplers.element, strict=True):
        nx.add_path(graph, set(buses) & live_buses)
    for table in ("ext_grid", "gen"):
        for _, source in _rows_in_service(net, table):
            if source.get("slack", True) and source["bus"] in live_buses:
                graph.add_edge("slack", source["bus"])
    return nx.node_connected_component(graph, "slack") - {"slack"}


def is_controllable(net, table, element):
    rows = net.get(f"discrete_{table}")
    if rows is not None and element in rows[table].to_numpy():
        return True
    default = table in ("gen", "dcline")
    flag = net[table].at[element, "controllable"] if "controllable" in net[table] else default
    return default if math.isnan(flag) else bool(flag)


def _rows_in_service(net, table):
    frame = net[table]
    rows = zip(frame.index, frame.to_numpy(), strict=True) if len(frame) else ()
    named_rows = ((element, dict(zip(frame.columns, row, strict=True))) for element, row in rows)
    return [(element, row) for element, row in named_rows if row["in_service"]]


def _has_open_switch(net, table, element):
    """Only lines are drawn with switches."""
    switches = net.switch
    is_open = ~switches.closed.to_numpy() & (switches.et.to_numpy() == "l")
    return table == "line" and element in switches.element.to_numpy()[is_open]


def _first_value(row, columns):
    values = (row.get(column, math.nan) for column in columns)
    return next((value for value in values if not math.isnan(value)), math.nan)


def _voltages(net, stage, overrules=True):
    vm_pu = net.res_bus.vm_pu
    held_buses = {bus for bus, set_pu in _fixed_voltages(net) if abs(vm_pu[bus] - set_pu) < 1e-8}
    banded_gens = [
        gen for element, gen in _rows_in_service(net, "gen") if is_controllable(net, "gen", element)
    ]
    for bus, row in _rows_in_service(net, "bus"):
        low = _first_value(row, [f"min_{column}" for column in VOLTAGE_COLUMNS[stage]])
        high = _first_value(row, [f"max_{column}" for column in VOLTAGE_COLUMNS[stage]])
        for gen in banded_gens:
            if gen["bus"] == bus:
                low = np.fmax(low, gen.get("min_vm_pu", math.nan))
                high = np.fmin(high, gen.get("max_vm_pu", math.nan))
        if overrules and bus in held_buses:
            low = high = math.nan
        yield Reading("bus", bus, "vm_pu", vm_pu[bus], low, high)


def _fixed_voltages(net):
    for table, ends in (("ext_grid", [""]), ("gen", [""]), ("dcline", ["from_", "to_"])):
        for element, source in _rows_in_service(net, table):
            if not is_controllable(net, table, element):
                yield from ((source[f"{end}bus"], source[f"vm_{end}pu"]) for end in ends)


def _powers(net, supplied):
    for table in ("ext_grid", "gen", "sgen", "load", "storage"):
        for element, unit in _rows_in_service(net, table):
            is_limited = table in ("ext_grid", "gen") or is_controllable(net, table, element)
            if not is_limited or unit["bus"] not in supplied:
                continue
            powers = net[f"res_{table}"].loc[element]
            if table == "gen" and unit["reactive_capability_curve"]:
                curve = net.q_capability_curve_table
                unit["min_q_mvar"] = np.interp(powers.p_mw, curve.p_mw, curve.q_min_mvar)
                unit["max_q_mvar"] = np.interp(powers.p_mw, curve.p_mw, curve.q_max_mvar)
            for quantity in ("p_mw", "q_mvar"):
                low, high = (unit.get(f"{side}_{quantity}", math.nan) for side in ("min", "max"))
                yield Reading(table, element, quantity, powers[quantity], low, high)
    for element, dcline in _rows_in_service(net, "dcline"):
        for quantity in ("q_from_mvar", "q_to_mvar"):
            # The limits count what an end feeds in, and the result what it draws.
            q_mvar = -net.res_dcline.at[element, quantity]
            low, high = dcline[f"min_{quantity}"], dcline[f"max_{quantity}"]
            yield Reading("dcline", element, quantity, q_mvar, low, high)
