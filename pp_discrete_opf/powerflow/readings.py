"""The limits that a solved net violates, read from its result tables alone."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from pandapower import pandapowerNet

from pp_discrete_opf.arrays import Floats
from pp_discrete_opf.grid import limits
from pp_discrete_opf.grid.columns import Cells, flags, numbers
from pp_discrete_opf.grid.extension import TABLE, Constraint, Selector, Symbol
from pp_discrete_opf.grid.problem import Problem, State
from pp_discrete_opf.grid.units import Unit
from pp_discrete_opf.options import FlowLimit

Powers = tuple[Floats, Floats, Floats]  # per unit: P and Q at 1 pu, and the voltage

_SEVERITY_WITHOUT_SOLUTION = 1e9  # worse than any excess, and finite, so that sums still compare
_UNITS = {"_vm_": "pu", "_loading_": "%", "_p_": "MW", "_q_": "Mvar"}


@functools.lru_cache(maxsize=256)
def _unit_of(limit: str) -> str:
    return next((unit for part, unit in _UNITS.items() if part in limit), "")


class Reading(NamedTuple):
    """One limit of one element, and the value that the power flow found.

    An outage without a solution has the limit "power_flow".
    """

    table: str
    element: int
    limit: str
    value: float
    bound: float
    outage: str = ""
    constraint: Constraint | None = None  # if the limit is one of the extension's

    @classmethod
    def without_solution(cls, table: str, element: int, outage: str = "") -> Reading:
        return cls(table, element, "power_flow", np.nan, np.nan, outage)

    @property
    def excess(self) -> float:
        return self.value - self.bound if self.limit.startswith("max") else self.bound - self.value

    @property
    def unit(self) -> str:
        return _unit_of(self.limit)

    @property
    def severity(self) -> float:
        """Comparable across kinds: 0.01 pu ranks with 10 % of overload and with 10 MW."""
        if not math.isfinite(self.value):
            return _SEVERITY_WITHOUT_SOLUTION
        return self.excess * (1000 if self.unit == "pu" else 1)

    @property
    def tolerances(self) -> float:
        """The excess in multiples of what still counts as none."""
        if np.isnan(self.value):
            return np.inf
        if self.constraint is not None:
            return self.excess / self.constraint.tolerance
        tolerance = {"pu": limits.VOLTAGE_TOLERANCE_PU, "%": limits.LOADING_TOLERANCE_PERCENT}
        return self.excess / tolerance.get(self.unit, limits.POWER_TOLERANCE_MVA)


def violated(
    net: pandapowerNet, units: Sequence[Unit], powers: Powers, flow_limit: FlowLimit
) -> list[Reading]:
    vm_pu = numbers(net, "res_bus", "vm_pu")
    found = [
        *_exceeding(net, "bus", "min_vm_pu", vm_pu, numbers(net, "bus", "min_vm_pu")),
        *_exceeding(net, "bus", "max_vm_pu", vm_pu, numbers(net, "bus", "max_vm_pu")),
        *unit_readings(units, powers),
    ]
    for table in limits.SIDES:
        if len(net[table]):
            loading, allowed = (
                loading_percent(net, table, flow_limit),
                limits.max_loading_percent(net, table),
            )
            found += _exceeding(net, table, "max_loading_percent", loading, allowed)
    return worst_first(reading for reading in found if reading.tolerances > 1)


def worst_first(readings: Iterable[Reading]) -> list[Reading]:
    return sorted(readings, key=lambda reading: -reading.severity)


def _exceeding(
    net: pandapowerNet, table: str, limit: str, values: Floats, bounds: Floats
) -> list[Reading]:
    over = values > bounds if limit.startswith("max") else values < bounds
    rows = zip(
        net[table].index[over].tolist(), values[over].tolist(), bounds[over].tolist(), strict=True
    )
    return [Reading(table, element, limit, value, bound) for element, value, bound in rows]


def loading_percent(net: pandapowerNet, table: str, flow_limit: FlowLimit) -> Floats:
    """NaN for a branch that is off or has no rating, and infinite if a live one has no flow."""
    results, is_on = f"res_{table}", flags(net, table, "in_service", True)
    loadings = np.full(len(is_on), np.nan)
    if flow_limit == "current" and table != "impedance":
        loadings = np.where(is_on, numbers(net, results, "loading_percent"), np.nan)
    # runpp gives a trafo3w with one dead bus no loading, although its other windings carry power.
    is_unknown = is_on & np.isnan(loadings)
    if not is_unknown.any():
        return loadings
    options = net.get("_options") or net.get("user_pf_options") or {}
    on_current = flow_limit == "current" and not (
        "trafo" in table and options.get("trafo_loading") == "power"
    )
    has_voltage = ~np.isnan(numbers(net, "res_bus", "vm_pu"))
    by_side, is_supplied, has_flow = [], is_on.copy(), is_on.copy()
    for side in limits.SIDES[table]:
        rated_mva, rated_kv = limits.rating(net, table, side)
        flow_mva = np.hypot(
            numbers(net, results, f"p_{side}_mw"), numbers(net, results, f"q_{side}_mvar")
        )
        is_supplied &= has_voltage[net.bus.index.get_indexer(net[table][f"{side}_bus"])]
        has_flow &= ~np.isnan(flow_mva)
        if on_current:
            flow_mva = np.sqrt(3) * rated_kv * numbers(net, results, f"i_{side}_ka")
        with np.errstate(divide="ignore", invalid="ignore"):
            by_side.append(100 * flow_mva / rated_mva)
    found = np.where(is_supplied & ~has_flow, np.inf, np.fmax.reduce(by_side))
    return np.where(is_unknown, found, loadings)


def unit_powers(net: pandapowerNet, units: Sequence[Unit]) -> Powers:
    """From the result tables. NaN for an xward."""
    read = Cells(net)
    powers = np.full((3, len(units)), np.nan)
    for at, unit in enumerate(units):
        if unit.table != "xward":
            vm_pu = read("res_bus", unit.bus, "vm_pu")
            pairs = zip(unit.result_columns(), unit.voltage_factors(vm_pu), strict=True)
            powers[:, at] = [
                *(
                    read(f"res_{unit.table}", unit.element, column) / factor
                    for column, factor in pairs
                ),
                vm_pu,
            ]
    return powers[0], powers[1], powers[2]


def unit_readings(units: Sequence[Unit], powers: Powers) -> Iterator[Reading]:
    for unit, p_mw, q_mvar, vm_pu in zip(
        units, *(values.tolist() for values in powers), strict=True
    ):
        q_name, q_limits = "q_mvar", unit.curve.at(p_mw) if unit.curve else unit.q_limits_mvar
        if unit.side:  # as the dcline's limit columns count it
            q_name, q_mvar, q_limits = f"q_{unit.side}_mvar", -q_mvar, (-q_limits[1], -q_limits[0])
        for quantity, value, ends in (
            ("p_mw", p_mw, unit.p_limits_mw),
            (q_name, q_mvar, q_limits),
            ("vm_pu", vm_pu, unit.vm_limits_pu),
        ):
            for end, bound in zip(("min", "max"), ends, strict=True):
                if abs(bound) < np.inf:
                    yield Reading(unit.table, unit.element, f"{end}_{quantity}", value, bound)


def violated_constraints(problem: Problem, state: State, imbalance_mw: float) -> Iterator[Reading]:
    """Those of the extension. One with a variable of the user's needs a state with its value."""
    base_mva, flat_rad = problem.network.base_mva, problem.network.flat_angles_rad
    settings = [*state.p_mw[problem.stepwise_units], *state.positions]
    values = {
        "p": state.p_mw / base_mva,
        "q": state.q_mvar / base_mva,
        "vm": abs(state.voltage_pu),
        "va": flat_rad + np.angle(state.voltage_pu * np.exp(-1j * flat_rad)),
        "position": state.positions,
        "imbalance": np.array([imbalance_mw / base_mva]),
        "variable": np.array(state.variables or [0.0]),
    }

    def value_of(symbol: Symbol | Selector) -> float:
        if isinstance(symbol, Symbol):
            return values[symbol.kind][symbol.number]
        device, level = problem.selectors.get(symbol, (None, None))
        return np.float64(
            device is not None and problem.devices[device].nearest(settings[device]) == level
        )

    for number, constraint in enumerate(problem.extension.constraints):
        symbols = constraint.formula.symbols
        if any(symbol[0] == "variable" and symbol[1] for symbol in symbols) and not state.variables:
            continue
        value = float(constraint.formula([value_of(symbol) for symbol in symbols]))
        for sign, bound in constraint.sides():
            reading = Reading(
                TABLE, number, "max" if sign > 0 else "min", value, bound, constraint=constraint
            )
            if reading.tolerances > 1:
                yield reading
