"""The limits that a new plant can meet in one case, as rows over a batch of power flows."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from pandapower import pandapowerNet

from pp_discrete_opf.arrays import Bools, Floats
from pp_discrete_opf.grid import limits
from pp_discrete_opf.grid.case import Case
from pp_discrete_opf.grid.problem import Problem
from pp_discrete_opf.grid.units import Unit
from pp_discrete_opf.powerflow.circuit import Circuit
from pp_discrete_opf.powerflow.readings import Reading
from pp_discrete_opf.security.limits import limit_columns

RISE, NO_POWER_FLOW, NO_LIMIT = "max_voltage_rise_percent", "power_flow", "none"
_UNSET_BAND_PU = (0.0, 2.0)  # what pandapower fills in for a bus without a band


class SourceLimit(NamedTuple):
    """The sources of one node share its power freely, so their limits add up."""

    members: list[int]
    quantity: str  # "p_mw" or "q_mvar"
    side: int  # 0 for the lowest power fed in, and 1 for the highest


class LimitRows:
    """Voltages, then their rise, loadings, and in the intact grid the sources' powers.

    Attributes:
        readings: Per row its element, limit and bound, without a value.
        scales: Per row, from a value above its bound to an excess in tolerances.
    """

    def __init__(
        self, problem: Problem, case: Case, max_voltage_rise_percent: float | None
    ) -> None:
        self._units, self._case = problem.units, case
        self.readings: list[Reading] = []
        self._scales: list[float] = []
        self._add_voltages(None if case.label else max_voltage_rise_percent)
        self.voltage_count = len(self.readings)
        self._add_loadings()
        self.loading_rows = range(self.voltage_count, len(self.readings))
        self.source_limits: list[SourceLimit] = []
        if not case.label:
            self._add_sources()
        self._add(("net", -1), NO_LIMIT, 1.0, 1.0)  # never met; spares the case of no rows at all
        self.scales = np.array(self._scales)[:, None]
        self._bounds = np.array([reading.bound for reading in self.readings])[:, None]

    def _add(self, key: tuple[str, int], limit: str, bound: float, tolerance: float) -> None:
        self.readings.append(Reading(*key, limit, np.nan, float(bound), self._case.label))
        self._scales.append((-1.0 if limit.startswith("min") else 1.0) / tolerance)

    def _add_voltages(self, rise_percent: float | None) -> None:
        band, network = self._case.voltage_limits, self._case.network
        low_nodes = np.flatnonzero(network.is_supplied & (band.min_pu > _UNSET_BAND_PU[0]))
        high_nodes = np.flatnonzero(network.is_supplied & (band.max_pu < _UNSET_BAND_PU[1]))
        self.band_nodes = np.r_[low_nodes, high_nodes]
        tolerance_pu = limits.VOLTAGE_TOLERANCE_PU
        for node in low_nodes:
            self._add(band.min_owner[node], "min_vm_pu", band.min_pu[node], tolerance_pu)
        for node in high_nodes:
            self._add(band.max_owner[node], "max_vm_pu", band.max_pu[node], tolerance_pu)
        self.rise_nodes = np.empty(0, int)
        if rise_percent is not None:
            self.rise_nodes = np.array(list(network.node_of_bus.values()))
            for bus in network.node_of_bus:
                self._add(("bus", bus), RISE, rise_percent, 100 * tolerance_pu)

    def _add_loadings(self) -> None:
        flows = self._case.flow_limits
        ends_of: dict[tuple[str, int], list[int]] = {}
        for end in np.flatnonzero(self._case.network.is_on[flows.branch]).tolist():
            ends_of.setdefault((flows.table[end], int(flows.element[end])), []).append(end)
        for key, ends in ends_of.items():
            percent = flows.limit_percent[ends[0]]
            self._add(key, "max_loading_percent", percent, limits.LOADING_TOLERANCE_PERCENT)
        width = max(map(len, ends_of.values()), default=1)
        padded = [(ends * width)[:width] for ends in ends_of.values()]
        self._ends = np.array(padded, int).reshape(-1, width).T
        self._circuit_ends = 2 * flows.branch + flows.at_to_end

    def _add_sources(self) -> None:
        for node, members in self._case.sources.items():
            shares = self._case.slack_shares()
            balancing = [at for at in members if self._units[at].is_slack or shares[at] > 0]
            # Where runpp enforces the Q limits, they are physics.
            holding = [] if node in self._case.saturable else list(members)
            for quantity, units in (("p_mw", balancing), ("q_mvar", holding)):
                for side, end in enumerate(("min", "max") if units else ()):
                    limit, first = SourceLimit(units, quantity, side), self._units[units[0]]
                    bound = self._source_bound(limit, np.zeros((len(self._units), 1)))
                    column = f"q_{first.side}_mvar" if first.side else quantity
                    if np.isfinite(bound).all():
                        self.source_limits.append(limit)
                        self._add(first.key, f"{end}_{column}", 0.0, limits.POWER_TOLERANCE_MVA)

    def _source_bound(self, limit: SourceLimit, p_mw: Floats) -> Floats:
        def of_unit(unit: Unit, unit_mw: Floats) -> Floats | float:
            if limit.quantity == "p_mw":
                return unit.p_limits_mw[limit.side]
            if unit.curve is not None:
                return unit.curve.at_each(unit_mw)[limit.side]
            low, high = unit.q_limits_mvar
            return ((low, high) if unit.feeds_in else (-high, -low))[limit.side]

        return np.asarray(sum(of_unit(self._units[at], p_mw[at]) for at in limit.members))

    def read(self, circuit: Circuit, z: Floats, idle_z: Floats) -> tuple[Floats, Floats]:
        """Values and bounds. The rise counts from `idle_z`."""
        nodes, flows, ends = circuit.nodes[0], self._case.flow_limits, self._circuit_ends
        loadings = abs(circuit.end_currents(z))[ends]
        loadings[~flows.on_current] *= z[circuit.near[ends[~flows.on_current]]]
        loadings *= (flows.limit_percent / flows.limit_pu)[:, None]
        values = np.vstack(
            [
                z[nodes[self.band_nodes]],
                100 * abs(z[nodes[self.rise_nodes]] - idle_z[nodes[self.rise_nodes]]),
                loadings[self._ends].max(axis=0),
                np.zeros((len(self.source_limits) + 1, z.shape[1])),
            ]
        )
        if not self.source_limits:
            return values, self._bounds
        bounds = np.repeat(self._bounds, z.shape[1], axis=1)
        p_pu = z[circuit.p[0]] + circuit.slack_shares.T * z[circuit.imbalances].sum(axis=0)
        powers = {"p_mw": p_pu * circuit.base_mva, "q_mvar": z[circuit.q[0]] * circuit.base_mva}
        for row, limit in enumerate(self.source_limits, self.loading_rows.stop):
            signs = [1.0 if self._units[at].feeds_in else -1.0 for at in limit.members]
            values[row] = signs @ powers[limit.quantity][limit.members]
            bounds[row] = self._source_bound(limit, powers["p_mw"])
        return values, bounds

    def has_turned(self, circuit: Circuit, idle_z: Floats, z: Floats) -> Bools:
        """Per loading row, whether its flow has been within the limit since `idle_z`, and grows.

        An overload is then a new one. Against its own voltage, a flow changes on a straight line.
        """
        flows, ends = self._case.flow_limits, self._circuit_ends
        vm, va = circuit.near[ends], circuit.node_count + circuit.near[ends]
        idle, now = (
            circuit.end_currents(at)[ends]
            * np.exp(-1j * at[va])
            * np.where(flows.on_current[:, None], 1.0, at[vm])
            / flows.limit_pu[:, None]
            for at in (idle_z, z)
        )
        with np.errstate(all="ignore"):
            nearest = (idle / (idle - now)).real.clip(0, 1)  # to no flow, as a share of the way
        least = abs(idle + nearest * (now - idle))
        return (least[self._ends] < 1).all(axis=0) & (nearest[self._ends] < 1).any(axis=0)


def named_as_in(net: pandapowerNet, reading: Reading) -> Reading:
    """With the column that sets the limit, which after an outage may be one for N-1."""
    has_columns = reading.table in ("bus", *limits.BRANCH_TABLES)
    if not (reading.outage and has_columns) or reading.limit == NO_POWER_FLOW:
        return reading
    columns = limit_columns(net, reading.table, reading.limit, "nminus1")
    return reading._replace(limit=columns[net[reading.table].index.get_loc(reading.element)])
