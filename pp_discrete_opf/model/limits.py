"""Flow limits, capability curves, and the bounds that an elastic model may exceed."""

from __future__ import annotations

import cmath
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pp_discrete_opf.grid.problem import Problem
from pp_discrete_opf.grid.units import Range
from pp_discrete_opf.model.devices import Admittances, Pair
from pp_discrete_opf.model.opf_model import Expression, OpfModel

# In the elastic problem, 0.01 pu of voltage weighs as much as 10 % of overload.
_VOLTAGE_WEIGHT = 10.0
_KINK_WIDTH_SHARE = 1e-3


def add_flow_limits(
    model: OpfModel, block: Any, problem: Problem, admittances: Admittances
) -> None:
    """Limit the squared loading, as a share of the allowed one, to 1."""
    block.flow_limit = pyo.ConstraintList()
    network, limits = problem.network, problem.flow_limits
    vm, va = list(block.vm.values()), list(block.va.values())
    for entry, branch in enumerate(limits.branch.tolist()):
        near, far = network.from_node[branch], network.to_node[branch]
        own, mutual = admittances.branches[branch][:2]
        if limits.at_to_end[entry]:
            near, far = far, near
            mutual, own = admittances.branches[branch][2:]
        squared = _squared_current(own, mutual, vm[near], vm[far], va[far] - va[near])
        if not limits.on_current[entry]:
            squared = squared * vm[near] ** 2
        body = float(limits.limit_pu[entry]) ** -2 * squared
        model.limit(block.flow_limit, body, 1.0, weight=0.5, flow_limit=entry)


def _squared_current(own: Pair, mutual: Pair, near: Any, far: Any, angle: Expression) -> Expression:
    """|own·V_near + mutual·V_far|² as a sum of squares; multiplied out, short lines lose digits."""
    if all(isinstance(part, float) for part in (*own, *mutual)):
        own_y, mutual_y = complex(*own), complex(*mutual)
        half_angle = 0.5 * (angle + cmath.phase(-mutual_y * own_y.conjugate()))
        gap = abs(own_y) * near - abs(mutual_y) * far
        return gap**2 + 4 * abs(own_y * mutual_y) * near * far * pyo.sin(half_angle) ** 2
    real, imaginary = far * pyo.cos(angle), far * pyo.sin(angle)
    return (own[0] * near + mutual[0] * real - mutual[1] * imaginary) ** 2 + (
        own[1] * near + mutual[0] * imaginary + mutual[1] * real
    ) ** 2


def add_capability_curves(model: OpfModel, problem: Problem) -> None:
    pyomo, base_mva = model.pyomo, problem.network.base_mva
    pyomo.capability = pyo.ConstraintList()
    for at, unit in enumerate(problem.units):
        if unit.curve is None or unit.levels_mw:
            continue
        for sign, q_mvar in ((1.0, unit.curve.max_q_mvar), (-1.0, unit.curve.min_q_mvar)):
            signed = [sign * value for value in q_mvar]
            for ceiling in _ceilings(
                pyomo.p[at] * base_mva, unit.curve.p_mw, signed, unit.p_range_mw
            ):
                model.limit(pyomo.capability, sign * pyomo.q[at] - ceiling / base_mva, 0.0)


def _ceilings(
    p_mw: Expression, points: Sequence[float], heights: Sequence[float], p_range: Range
) -> list[Expression]:
    """Smooth functions whose lowest is the broken line, over the range that P can take."""
    low, high = max(p_range[0], points[0] - 1), min(p_range[1], points[-1] + 1)
    if low >= high:
        return [float(np.interp(p_range[0], points, heights))]
    corners = np.array([low, *(point for point in points if low < point < high), high])
    values = np.interp(corners, points, heights)
    slopes = np.diff(values) / np.diff(corners)
    lines = [
        value + slope * (p_mw - corner)
        for corner, value, slope in zip(
            corners.tolist(), values.tolist(), slopes.tolist(), strict=False
        )
    ]
    bends = np.diff(slopes)
    if (bends <= 1e-12).all():
        return lines
    # Not concave: round each corner off, always towards the inside of the allowed area.
    width = _KINK_WIDTH_SHARE * (high - low)
    ceiling = lines[0]
    for corner, bend in zip(corners[1:-1].tolist(), bends.tolist(), strict=True):
        offset = p_mw - corner
        outer = pyo.sqrt(offset**2 + width**2)
        ceiling = ceiling + bend / 2 * (offset + (outer if bend < 0 else offset**2 / outer))
    return [ceiling]


def add_elastic_bounds(model: OpfModel, block: Any, problem: Problem) -> None:
    """Turn the bounds on whatever follows from the power flow into limits that can give way."""
    pyomo, base_mva, voltages = model.pyomo, problem.network.base_mva, problem.voltage_limits
    pyomo.elastic_bound = pyo.ConstraintList()
    bounds: list[tuple[Any, ...]] = [
        (block.vm[node], voltages.min_pu[node], voltages.max_pu[node], _VOLTAGE_WEIGHT)
        for node in np.flatnonzero(np.isnan(voltages.fixed_pu))
    ]
    for at, unit in enumerate(problem.units):
        if unit.is_slack:
            bounds.append((pyomo.p[at], *np.divide(unit.p_range_mw, base_mva), 1.0))
        if unit.vm_pu is not None:
            bounds.append((pyomo.q[at], *np.divide(unit.q_range_mvar, base_mva), 1.0))
    for variable, low, high, weight in bounds:
        for sign, upper in ((1.0, high), (-1.0, -low)):
            if upper < math.inf:
                model.limit(pyomo.elastic_bound, sign * variable, float(upper), weight)
