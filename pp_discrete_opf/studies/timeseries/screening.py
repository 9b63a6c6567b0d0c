"""Check a chunk of time steps in one batched power flow, to find those that need nothing."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from pandapower import pandapowerNet

from pp_discrete_opf.arrays import Bools, Complexes, Floats
from pp_discrete_opf.grid import limits
from pp_discrete_opf.grid.columns import numbers
from pp_discrete_opf.grid.network import fixed_demand_mva
from pp_discrete_opf.grid.problem import Problem
from pp_discrete_opf.powerflow import newton
from pp_discrete_opf.reduced.rows import Kind
from pp_discrete_opf.reduced.space import ControlSpace
from pp_discrete_opf.studies.timeseries.profiles import Profiles, time_index

POWER_TABLES = ("load", "sgen", "storage")
POWER_COLUMNS = ("p_mw", "q_mvar", "scaling")
# In multiples of the tolerance. A step this near a limit is left to runpp.
_NEAR = 10.0
_ERROR_PU = 1e-9  # far below the digits to which the start voltages are rounded
# Start voltages are rounded, so that a step's result does not depend on its batch's last digits.
_START_DIGITS = 4


def has_only_powers(profiles: Profiles) -> bool:
    return all(table in POWER_TABLES and column in POWER_COLUMNS for table, column in profiles)


def powers_mva(net: pandapowerNet, table: str, profiles: Profiles, count: int) -> Complexes:
    """Per element and step, with the net's values where there is no profile."""
    columns = []
    for column in POWER_COLUMNS:
        present = numbers(net, table, column, float(column == "scaling"))
        columns.append(np.repeat(present[:, None], count, axis=1))
        if (frame := profiles.get((table, column))) is not None:
            columns[-1][net[table].index.get_indexer(frame.columns)] = frame.to_numpy().T
    p_mw, q_mvar, scaling = columns
    return np.asarray((p_mw + 1j * q_mvar) * scaling, complex)


@dataclass(frozen=True)
class Screened:
    """Per step. One that is neither quiet nor congested is left to `runpp` to judge."""

    is_quiet: Bools  # the present setpoints are allowed, and clear of all limits
    is_congested: Bools
    violation_counts: Floats
    voltages_pu: list[Complexes | None]
    p_mw: Floats  # (units, steps)


class Screen:
    """For profiles of bus powers alone, on the grid of `problem`."""

    def __init__(self, net: pandapowerNet, problem: Problem, no_load_pu: Complexes) -> None:
        """`net` holds zeros where the profiles go, and `no_load_pu` are its voltages."""
        self._problem, self._space = problem, ControlSpace(problem)
        self._net = net
        self._index = {table: net[table].index for table in POWER_TABLES}
        # What is no unit and never has a profile: motors, wards and the like.
        left_out = [(table, at) for table in POWER_TABLES for at in net[table].index]
        self._other_demand_mva = fixed_demand_mva(net, left_out)
        self._bus_rows = {
            table: net.bus.index.get_indexer(net[table].bus) for table in POWER_TABLES
        }
        self._is_active = {table: np.array(net._is_elements[table]) for table in POWER_TABLES}
        self._limits = {
            table: [
                numbers(net, table, f"{end}_{power}", no_limit)[:, None]
                for power in ("p_mw", "q_mvar")
                for end, no_limit in (("min", -np.inf), ("max", np.inf))
            ]
            for table in POWER_TABLES
        }
        self._band = [numbers(net, "bus", f"{end}_vm_pu")[:, None] for end in ("min", "max")]
        circuit = self._space.circuit
        self._start = circuit.point(problem.present_state(no_load_pu))
        self._jacobian = newton.Jacobian(circuit, self._start, self._space.demand_pu)

    def __call__(self, profiles: Profiles) -> Screened:
        space, circuit = self._space, self._space.circuit
        z, demand_mva, is_allowed, p_mw = self._points(profiles)
        demand_pu = circuit.demand_pu(demand_mva)
        z, converged = newton.solve(circuit, z, demand_pu, self._jacobian, _ERROR_PU)
        shares = self._excess_shares(z)
        is_plain = converged[0] & is_allowed & self._is_readable()
        counts = (shares > 1).sum(axis=0)
        z[circuit.unknowns] = z[circuit.unknowns].round(_START_DIGITS)
        rounded = circuit.voltages(z)[circuit.nodes[0]]
        is_clear = (shares < -_NEAR).all(axis=0)
        return Screened(
            is_quiet=is_plain & is_clear & space.problem.objective.prefers_present_state,
            is_congested=is_plain & (counts > 0) & (abs(shares - 1) > 0.1).all(axis=0),
            violation_counts=counts.astype(float),
            voltages_pu=[
                voltage_pu if has_converged else None
                for voltage_pu, has_converged in zip(rounded.T, converged[0], strict=True)
            ],
            p_mw=p_mw,
        )

    def _is_readable(self) -> bool:
        """Whether the circuit has all that `check_limits` reads, and nothing else must move."""
        problem = self._problem
        sources = [unit for unit in problem.units if unit.vm_pu is not None]
        for unit in sources:
            if not unit.vm_limits_pu[0] <= (unit.vm_pu or 0) <= unit.vm_limits_pu[1]:
                return False
            if unit.is_dispatched and not unit.p_range_mw[0] <= unit.p_mw <= unit.p_range_mw[1]:
                return False
        return (
            len(sources) == len(self._space.circuit.holders[0][1])
            and not any(unit.curve for unit in problem.units)
            and all(0 in device.moves for device in problem.devices)
        )

    def _points(self, profiles: Profiles) -> tuple[Floats, Complexes, Bools, Floats]:
        """Per step: the start, the fixed demand, if all units are within limits, and their P."""
        count, circuit = len(time_index(profiles)), self._space.circuit
        z = np.repeat(self._start[:, None], count, axis=1)
        demand_mva = np.repeat(self._other_demand_mva[:, None], count, axis=1)
        is_allowed = np.ones(count, bool)
        units_mw = np.repeat([[unit.p_mw] for unit in self._problem.units], count, axis=1)
        for table in POWER_TABLES:
            power_mva = powers_mva(self._net, table, profiles, count)
            p_mw, q_mvar = power_mva.real, power_mva.imag
            units = [at for at, unit in enumerate(self._problem.units) if unit.table == table]
            rows = self._index[table].get_indexer([self._problem.units[at].element for at in units])
            units_mw[units] = p_mw[rows]
            z[circuit.p[0, units]] = p_mw[rows] / circuit.base_mva
            z[circuit.q[0, units]] = q_mvar[rows] / circuit.base_mva
            is_fixed = self._is_active[table].copy()
            is_fixed[rows] = False
            taken_mva = power_mva[is_fixed] * (-1 if table == "sgen" else 1)
            np.add.at(demand_mva, self._bus_rows[table][is_fixed], taken_mva)
            low_p, high_p, low_q, high_q = self._limits[table]
            fits = (low_p <= p_mw) & (p_mw <= high_p) & (low_q <= q_mvar) & (q_mvar <= high_q)
            free = rows[[self._problem.units[at].controllable for at in units]]
            is_allowed &= (fits & ((p_mw >= 0) | (table == "storage")))[free].all(axis=0)
        return z, demand_mva, is_allowed, units_mw

    def _excess_shares(self, z: Floats) -> Floats:
        """In multiples of the tolerance, with a row for each reading that `check_limits` has."""
        space, rows, case = self._space, self._space.rows, self._problem.intact
        shares = space.evaluate(z)[0] / rows.tolerance[:, None]
        network, flows = case.network, case.flow_limits
        has_band = np.append(case.has_free_voltage, False)[network.bus_nodes]
        vm_pu = z[space.circuit.nodes[0][network.bus_nodes[has_band]]]
        of_buses = np.vstack([self._band[0][has_band] - vm_pu, vm_pu - self._band[1][has_band]])
        ends = rows.subject[rows.kind == Kind.LOADING]
        keys = [(flows.table[end], flows.element[end]) for end in ends.tolist()]
        numbering = {key: at for at, key in enumerate(dict.fromkeys(keys))}
        of_branches = np.full((len(numbering), z.shape[1]), -np.inf)
        np.maximum.at(
            of_branches, [numbering[key] for key in keys], shares[rows.kind == Kind.LOADING]
        )
        of_buses = np.nan_to_num(of_buses / limits.VOLTAGE_TOLERANCE_PU, nan=-np.inf)
        return np.vstack([of_buses, of_branches, shares[np.isin(rows.kind, (Kind.P, Kind.Q))]])
