"""Flow limits, capability curves, and the bounds that an elastic case may exceed."""

from __future__ import annotations

import cmath
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pp_discrete_opf.clock import Clock
from pp_discrete_opf.grid.case import Case
from pp_discrete_opf.grid.problem import ELASTIC_VOLTAGE_WEIGHT, Problem
from pp_discrete_opf.grid.units import Range
from pp_discrete_opf.model.devices import Admittances, Pair, delivered_p
from pp_discrete_opf.model.opf_model import Expression, OpfModel
from pp_discrete_opf.model.saturation import band_pu

# Of the unit's range of P. IPOPT needs a smooth corner, and so narrow a one gives away little Q.
_KINK_WIDTH_SHARE = 1e-3


def add_flow_limits(
    model: OpfModel, block: Any, case: Case, admittances: Admittances, clock: Clock
) -> None:
    """Limit the squared loading, as a share of the allowed one, to 1."""
    block.flow_limit = pyo.ConstraintList()
    network, limits = case.network, case.flow_limits
    vm, va = list(block.vm.values()), list(block.va.values())
    for entry, branch in clock.watching(enumerate(limits.branch.tolist())):
        if not network.is_on[branch]:
            continue
        near, far = network.from_node[branch], network.to_node[branch]
        self_pu, mutual_pu = admittances.branches[branch][:2]
        if limits.at_to_end[entry]:
            near, far = far, near
            mutual_pu, self_pu = admittances.branches[branch][2:]
        squared = _squared_current(self_pu, mutual_pu, vm[near], vm[far], va[far] - va[near])
        if not limits.on_current[entry]:
            squared = squared * vm[near] ** 2
        body = float(limits.limit_pu[entry]) ** -2 * squared
        # Near the limit, the square grows twice as fast as the loading.
        model.limit(block.flow_limit, body, 1.0, 0.5 * case.elastic_weight, is_lazy=True)


def _squared_current(
    self_pu: Pair, mutual_pu: Pair, near: Any, far: Any, angle: Expression
) -> Expression:
    """|y_self·V_near + y_mutual·V_far|² as squares; multiplied out, short lines lose digits."""
    if all(isinstance(part, float) for part in (*self_pu, *mutual_pu)):
        y_self, y_mutual = complex(*self_pu), complex(*mutual_pu)
        half_angle = 0.5 * (angle + cmath.phase(-y_mutual * y_self.conjugate()))
        gap = abs(y_self) * near - abs(y_mutual) * far
        return gap**2 + 4 * abs(y_self * y_mutual) * near * far * pyo.sin(half_angle) ** 2
    real, imaginary = far * pyo.cos(angle), far * pyo.sin(angle)
    current_real = self_pu[0] * near + mutual_pu[0] * real - mutual_pu[1] * imaginary
    current_imaginary = self_pu[1] * near + mutual_pu[0] * imaginary + mutual_pu[1] * real
    return current_real**2 + current_imaginary**2


def add_capability_curves(model: OpfModel, problem: Problem) -> None:
    pyomo, base_mva = model.pyomo, problem.network.base_mva
    pyomo.capability = pyo.ConstraintList()
    for at, curve, weight in problem.curve_limits():
        for sign, q_mvar in ((1.0, curve.max_q_mvar), (-1.0, curve.min_q_mvar)):
            signed, p_range_mw = [sign * value for value in q_mvar], problem.units[at].p_range_mw
            for bound in _upper_bounds(pyomo.p[at] * base_mva, curve.p_mw, signed, p_range_mw):
                model.limit(pyomo.capability, sign * pyomo.q[at] - bound / base_mva, 0.0, weight)


def _upper_bounds(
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
    kinks = np.diff(slopes)
    if (kinks <= 1e-12).all():
        return lines
    # Not concave: round each corner off, always towards the inside of the allowed area.
    width = _KINK_WIDTH_SHARE * (high - low)
    bound = lines[0]
    for corner, kink in zip(corners[1:-1].tolist(), kinks.tolist(), strict=True):
        offset = p_mw - corner
        outer = pyo.sqrt(offset**2 + width**2)
        bound = bound + kink / 2 * (offset + (outer if kink < 0 else offset**2 / outer))
    return [bound]


def add_voltage_limits(model: OpfModel, block: Any, case: Case) -> None:
    """Only in an elastic case; otherwise they are the variables' bounds."""
    block.voltage_limit = pyo.ConstraintList()
    min_pu, max_pu = band_pu(case)
    weight = ELASTIC_VOLTAGE_WEIGHT * case.elastic_weight
    for node in np.flatnonzero(case.has_free_voltage).tolist() if weight else ():
        ends = (min_pu[node], max_pu[node])
        add_range(model, block.voltage_limit, block.vm[node], ends, weight)


def add_source_limits(model: OpfModel, problem: Problem) -> None:
    """Likewise for the powers that follow from the power flow."""
    pyomo, base_mva, weight = model.pyomo, problem.network.base_mva, problem.intact.elastic_weight
    pyomo.source_limit = family = pyo.ConstraintList()
    for at, share in enumerate(problem.intact.slack_shares().tolist()):
        unit = problem.units[at]
        if share or (weight and unit.is_slack and problem.intact.slack_weights is None):
            ends = np.divide(unit.p_limits_mw, base_mva)
            add_range(model, family, delivered_p(model, problem, at), ends, weight)
        q_range_mvar, q_weight = problem.source_q_limits(at)
        if q_weight and unit.vm_pu is not None:
            add_range(model, family, pyomo.q[at], np.divide(q_range_mvar, base_mva), q_weight)


def add_range(model: OpfModel, family: Any, body: Expression, ends: Any, weight: float) -> None:
    for sign, upper in ((1.0, ends[1]), (-1.0, -ends[0])):
        if upper < math.inf:
            model.limit(family, sign * body, float(upper), weight)
