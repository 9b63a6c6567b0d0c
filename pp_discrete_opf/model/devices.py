"""Units, regulators, and the selectors that tie a device's setting to its levels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy.interpolate import CubicSpline

from pp_discrete_opf.arrays import Floats
from pp_discrete_opf.grid.case import Case
from pp_discrete_opf.grid.devices import Remaining
from pp_discrete_opf.grid.problem import Problem
from pp_discrete_opf.model.opf_model import Expression, OpfModel

Pair = tuple[Expression, Expression]  # real and imaginary part


@dataclass(frozen=True)
class Admittances:
    """Per branch (ff, ft, tf, tt) and per node the shunt: numbers, or variables if regulated."""

    branches: list[list[Pair]]
    shunts: list[Pair]


def add_units(model: OpfModel, problem: Problem) -> None:
    pyomo, units = model.pyomo, range(len(problem.units))
    pyomo.p = pyo.Var(units)
    pyomo.q = pyo.Var(units)
    for name in ("present_p", "present_q", "present_vm", "q_per_p"):
        pyomo.add_component(name, pyo.Param(units, mutable=True, initialize=0.0))
    for at, unit in enumerate(problem.units):
        if unit.q_per_p is not None and not (unit.q_control and at < len(problem.unit_nodes)):
            change = pyomo.p[at] - pyomo.present_p[at]
            model.define(pyomo.q[at], pyomo.present_q[at] + pyomo.q_per_p[at] * change)
        if unit.received_mw is not None:
            factor, offset_mw = unit.received_mw
            model.define(
                pyomo.p[at], factor * pyomo.p[at - 1] + offset_mw / problem.network.base_mva
            )


def delivered_p(model: OpfModel, problem: Problem, unit: int) -> Expression:
    """A unit's P in the intact grid, with its share of a distributed slack."""
    share = float(problem.intact.slack_shares()[unit])
    p = model.pyomo.p[unit]
    return p + share * model.pyomo.grid.imbalance if share else p


def add_regulators(model: OpfModel, problem: Problem) -> list[dict[Any, list[Pair]]]:
    """Let admittances follow each position along a spline through the real positions.

    Weighting the positions' admittances by the selectors instead would act like unequal
    transformers in parallel, whose circulating current no real position has.

    Returns:
        Per regulator, the admittances of each winding, or under None what a shunt adds.
    """
    pyomo = model.pyomo
    pyomo.position = pyo.Var(range(len(problem.regulators)))
    pyomo.admittance = pyo.VarList()
    regulated = []
    for position, regulator in zip(pyomo.position.values(), problem.regulators, strict=True):
        spline = _Spline(model, position, regulator.knots)
        samples: dict[Any, Any] = {
            key: at_knots.T for key, at_knots in regulator.admittance_pu.items()
        }
        samples[None] = regulator.added_shunt_pu.values()
        regulated.append(
            {
                key: [(spline.of(y.real), spline.of(y.imag)) for y in at_knots]
                for key, at_knots in samples.items()
            }
        )
    return regulated


def admittances(
    problem: Problem, case: Case, regulated: list[dict[Any, list[Pair]]]
) -> Admittances:
    network = case.network
    branches: list[list[Pair]] = [
        [(y.real, y.imag) for y in entries] for entries in network.admittance_pu.tolist()
    ]
    shunts: list[Pair] = [(y.real, y.imag) for y in network.shunt_pu.tolist()]
    for at in case.regulator_setpoints[case.regulator_setpoints >= 0].tolist():
        for winding, branch in problem.regulators[at].branches(network):
            branches[branch] = regulated[at][winding]
        for node, _ in problem.regulators[at].shunts(network):
            (added,) = regulated[at][None]
            shunts[node] = (shunts[node][0] + added[0], shunts[node][1] + added[1])
    return Admittances(branches, shunts)


def add_selectors(model: OpfModel, problem: Problem) -> None:
    """One selector in [0, 1] per level: Σ selector = 1 and Σ level·selector = setting.

    Those of other levels, as of an earlier time step, are replaced.
    """
    pyomo, levels = model.pyomo, [device.levels for device in problem.devices]
    if getattr(pyomo, "levels", None) == levels:
        return
    for name in ("selector", "one_level", "setting_of_level"):
        pyomo.del_component(name)
    pairs = [(at, level) for at, device in enumerate(problem.devices) for level in device.indices]
    pyomo.levels = levels
    pyomo.selector = pyo.Var(pairs, bounds=(0, 1), initialize=0.0)
    pyomo.one_level = pyo.Constraint(range(len(levels)))
    pyomo.setting_of_level = pyo.Constraint(range(len(levels)))
    settings = model.settings(problem.stepwise_units)
    for at, device in enumerate(problem.devices):
        selectors = [pyomo.selector[at, level] for level in device.indices]
        factors = np.divide(device.levels, problem.setting_scales[at]).tolist()
        pyomo.one_level[at] = sum(selectors) == 1
        pyomo.setting_of_level[at] = (
            pyo.sum_product(factors, selectors, index=device.indices) - settings[at] == 0
        )


def remove_levels(model: OpfModel, remaining: Remaining) -> None:
    """Fix the selectors of all other levels at 0."""
    for (device, level), selector in model.pyomo.selector.items():
        if level in remaining[device]:
            selector.unfix()
        else:
            selector.fix(0.0)


class _Spline:
    """Cubic splines in one position, each a cubic plus one |position - knot|³ per inner knot."""

    def __init__(self, model: OpfModel, position: Any, knots: Sequence[float]) -> None:
        self._model, self._knots = model, np.array(knots)
        middle, half = (knots[0] + knots[-1]) / 2, max(knots[-1] - knots[0], 1.0) / 2
        self._scaled_knots = (self._knots - middle) / half
        scaled = (position - middle) * (1 / half)
        kinks = [abs(scaled - knot) ** 3 for knot in self._scaled_knots[1:-1].tolist()]
        self._basis = [1.0, scaled, scaled**2, scaled**3, *kinks]
        self._variables: dict[bytes, Any] = {}

    def of(self, samples: Floats) -> Expression:
        """A variable that takes these values at the knots, or a number if they are all equal."""
        if np.ptp(samples) <= 1e-14 * abs(samples).max():
            return float(samples[0])
        key = samples.tobytes()
        if key not in self._variables:
            weights = self._weights(samples)
            large = abs(weights) > 1e-15 * abs(samples).max()
            terms = zip(weights.tolist(), self._basis, large, strict=True)
            variable = self._variables[key] = self._model.pyomo.admittance.add()
            self._model.define(variable, sum(weight * term for weight, term, used in terms if used))
        return self._variables[key]

    def _weights(self, samples: Floats) -> Floats:
        knots = self._scaled_knots
        kinks = np.diff(CubicSpline(knots, samples).c[0]) / 2
        rest = samples - abs(knots[:, None] - knots[1:-1]) ** 3 @ kinks
        cubic = np.polynomial.polynomial.polyfit(knots, rest, min(3, len(knots) - 1))
        return np.r_[cubic, np.zeros(4 - len(cubic)), kinks]
