"""What is watched after each outage, as one row of values, and the limits of those values."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from pandapower import pandapowerNet

from pp_discrete_opf.arrays import Bools, Floats
from pp_discrete_opf.grid import limits
from pp_discrete_opf.grid.columns import flags, numbers
from pp_discrete_opf.grid.limits import BRANCH_TABLES
from pp_discrete_opf.grid.network import Network, bus_nodes
from pp_discrete_opf.grid.problem import Problem
from pp_discrete_opf.powerflow.readings import Reading, loading_percent, worst_first
from pp_discrete_opf.powerflow.stacks import Flows
from pp_discrete_opf.security.limits import Stage, limit_columns, with_limits

_ROWS_AT_ONCE = 256  # keeps the temporary arrays of a large study small


class Measured(NamedTuple):
    """A row per outage, or just one. What is cut off has NaN, and so has all without a solution."""

    values: Floats  # the voltage of each bus and banded source, and the loading of each branch
    is_held: Bools  # per voltage: a fixed source holds it, which overrules its band

    @property
    def converged(self) -> Bools:
        return np.asarray(~np.isnan(self.values).all(axis=-1))

    def row(self, at: int | slice) -> Measured:
        return Measured(self.values[at], self.is_held[at])

    def put(self, rows: int | Sequence[int], other: Measured) -> None:
        self.values[rows], self.is_held[rows] = other


class Columns:
    """Reads the same values from our solver and from `runpp`."""

    def __init__(self, net: pandapowerNet, network: Network, problem: Problem) -> None:
        """`net` and `network` are the wiring's."""
        self._network, self._units, self._flow_limit = network, problem.units, problem.flow_limit
        self.banded = [
            at for at in problem.sources if np.isfinite(problem.units[at].vm_limits_pu).any()
        ]
        self._fixed = [
            problem.units[at] for at in problem.sources if not problem.units[at].controllable
        ]
        self._source_rows = net.bus.index.get_indexer([problem.units[at].bus for at in self.banded])
        self.keys = [("bus", bus) for bus in net.bus.index.tolist()]
        self.keys += [problem.units[at].key for at in self.banded]
        self.spans, self.voltage_count = {"bus": slice(len(net.bus))}, len(self.keys)
        rated = copy.copy(net)
        for table in BRANCH_TABLES:
            self.spans[table] = slice(len(self.keys), len(self.keys) + len(net[table]))
            self.keys += [(table, element) for element in net[table].index.tolist()]
            rated[table] = net[table].copy(deep=False)
            rated[table]["max_loading_percent"] = 100.0 * (numbers(net, table, "max_i_ka", 1.0) > 0)
        self._ratings = limits.read_flow_limits(rated, network, problem.flow_limit)
        column_of = {key: column for column, key in enumerate(self.keys)}
        self._end_columns = [
            column_of[key]
            for key in zip(self._ratings.table, self._ratings.element.tolist(), strict=True)
        ]
        is_voltage = np.arange(len(self.keys)) < self.voltage_count
        self.tolerance = np.where(
            is_voltage, limits.VOLTAGE_TOLERANCE_PU, limits.LOADING_TOLERANCE_PERCENT
        )

    def blank(self, *count: int) -> Measured:
        return Measured(
            np.full((*count, len(self.keys)), np.nan), np.zeros((*count, self.voltage_count), bool)
        )

    def of_flows(self, flows: Flows) -> Measured:
        points, values = self._network.bus_nodes, self.blank(len(flows.converged)).values
        values[:, : self.voltage_count] = np.hstack(
            [flows.vm_pu[:, points], flows.unit_vm_pu[:, self.banded]]
        )
        np.fmax.at(values.T, self._end_columns, 100 * flows.loadings(self._ratings).T)
        values[~flows.converged] = np.nan
        return Measured(values, flows.is_held[:, np.r_[points, points[self._source_rows]]])

    def of_net(self, net: pandapowerNet) -> Measured:
        """After `runpp`."""
        vm_pu, nodes = numbers(net, "res_bus", "vm_pu"), bus_nodes(net)

        def is_on(table: str, element: int) -> bool:
            return flags(net, table, "in_service", True)[net[table].index.get_loc(element)]

        runs = [is_on(*self._units[at].key) for at in self.banded]
        loadings = [
            loading_percent(net, table, self._flow_limit)
            for table in BRANCH_TABLES
            if len(net[table])
        ]
        values = np.concatenate(
            [vm_pu, np.where(runs, vm_pu[self._source_rows], np.nan), *loadings]
        )
        held_nodes = [
            nodes[row]
            for unit in self._fixed
            if unit.table != "xward" and is_on(*unit.key)
            if abs(vm_pu[row := net.bus.index.get_loc(unit.bus)] - unit.vm_pu) < limits.HELD_PU
        ]
        return Measured(values, np.isin(np.r_[nodes, nodes[self._source_rows]], held_nodes))


class Monitor:
    """The limits of the columns at one stage."""

    def __init__(
        self, net: pandapowerNet, problem: Problem, columns: Columns, stage: Stage
    ) -> None:
        self.columns, staged = columns, with_limits(net, stage)
        bands_pu = np.array([problem.units[at].vm_limits_pu for at in columns.banded]).reshape(
            -1, 2
        )
        loadings = [limits.max_loading_percent(staged, table) for table in BRANCH_TABLES]
        self._upper = np.concatenate(
            [numbers(staged, "bus", "max_vm_pu", np.inf), bands_pu[:, 1], *loadings]
        )
        self._lower = np.full(len(columns.keys), -np.inf)
        self._lower[: columns.voltage_count] = np.r_[
            numbers(staged, "bus", "min_vm_pu", -np.inf), bands_pu[:, 0]
        ]
        self._lower_names, self._upper_names = (
            limit_columns(net, "bus", normal, stage) + [normal] * len(bands_pu)
            for normal in ("min_vm_pu", "max_vm_pu")
        )
        for table in BRANCH_TABLES:
            self._upper_names += limit_columns(net, table, "max_loading_percent", stage)

    def excess(self, measured: Measured) -> Floats:
        """In multiples of the tolerance; -inf where no limit holds."""
        with np.errstate(invalid="ignore"):
            excess = np.maximum(measured.values - self._upper, self._lower - measured.values)
        excess[..., : self.columns.voltage_count][measured.is_held] = -np.inf
        return np.where(np.isnan(excess), -np.inf, excess / self.columns.tolerance)

    def worst_excess(self, measured: Measured) -> Floats:
        """Per outage; infinite without a solution."""
        firsts = range(0, len(measured.values), _ROWS_AT_ONCE)
        worst = [
            self.excess(measured.row(slice(at, at + _ROWS_AT_ONCE))).max(axis=1) for at in firsts
        ]
        return np.where(measured.converged, np.concatenate([[], *worst]), np.inf)

    def reading(self, measured: Measured, column: int, outage: str) -> Reading:
        value = measured.values.item(column)
        lower, upper = self._lower.item(column), self._upper.item(column)
        if lower - value > value - upper:
            return Reading(
                *self.columns.keys[column], self._lower_names[column], value, lower, outage
            )
        return Reading(*self.columns.keys[column], self._upper_names[column], value, upper, outage)

    def violations(self, measured: Measured, outage: str) -> list[Reading]:
        columns = np.flatnonzero(self.excess(measured) > 1).tolist()
        return worst_first(self.reading(measured, column, outage) for column in columns)

    def tightest(self, measured: Measured) -> Reading | None:
        """The limit with the least room, where 0.01 pu ranks with 10 %."""
        excess = self.excess(measured)
        excess[: self.columns.voltage_count] *= 10.0
        return self.reading(measured, int(excess.argmax()), "") if excess.max() > -np.inf else None
