"""A node whose sources hold its voltage until their Q reaches a limit."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pp_discrete_opf.arrays import Floats
from pp_discrete_opf.grid.case import Case
from pp_discrete_opf.grid.problem import Problem
from pp_discrete_opf.model.opf_model import Equation, Expression, OpfModel

# Per unit of Q for one of voltage: about a node's short-circuit power, so that both weigh alike.
_STIFFNESS = 10.0
# Rounds off the corners, which IPOPT cannot pass. The power flow corrects what that is off by.
_CORNER_PU = 1e-4
# So the voltage of a source that holds it is off by up to this, until Q is a corner from its limit.
HELD_WITHIN_PU = _CORNER_PU / (4 * _STIFFNESS)


def band_pu(case: Case) -> tuple[Floats, Floats]:
    """Per node, the band widened to take in a source that holds a fixed setpoint."""
    band = case.voltage_limits
    return (
        np.fmin(band.min_pu, band.fixed_pu - HELD_WITHIN_PU),
        np.fmax(band.max_pu, band.fixed_pu + HELD_WITHIN_PU),
    )


def setpoint_of(model: OpfModel, problem: Problem, unit: int) -> Expression:
    """A source's voltage setpoint, which is its voltage in the intact grid unless it saturates."""
    grid, node = model.pyomo.grid, int(problem.unit_nodes[unit])
    return grid.vm_set[node] if node in problem.intact.saturable else grid.vm[node]


def add_saturation(
    model: OpfModel, block: Any, problem: Problem, case: Case, node: int, fed: Expression
) -> None:
    """fed = clip(fed + stiffness·(setpoint - V), lowest, highest), for the Q fed in at a node."""
    sources, base_mva = case.sources[node], case.network.base_mva
    lowest: list[Expression] = []
    highest: list[Expression] = []
    for at in sources:
        unit, p = problem.units[at], model.pyomo.p[int(case.unit_setpoints[at])]
        assert unit.saturation is not None
        points = np.divide(unit.saturation.p_mw, base_mva).tolist()
        low, high = (
            _broken_line(p, points, np.divide(q_mvar, base_mva).tolist())
            for q_mvar in (unit.saturation.min_q_mvar, unit.saturation.max_q_mvar)
        )
        lowest.append(low if unit.feeds_in else -high)
        highest.append(high if unit.feeds_in else -low)
    body = _STIFFNESS * (setpoint_of(model, problem, sources[0]) - block.vm[node])
    wanted = fed + body
    for sign, limits in ((1.0, highest), (-1.0, lowest)):
        if not any(isinstance(limit, float) and math.isinf(limit) for limit in limits):
            body = body - sign * _above_zero(sign * (wanted - sum(limits)))
    model.equations.append(Equation(block.saturation.add(body == 0), body))


def _broken_line(p: Expression, points: Sequence[float], heights: Sequence[float]) -> Expression:
    if len(points) == 1:
        return heights[0]
    kinks = np.diff([0.0, *np.diff(heights) / np.diff(points), 0.0]).tolist()
    return heights[0] + sum(
        kink * _above_zero(p - point) for point, kink in zip(points, kinks, strict=True)
    )


def _above_zero(value: Expression) -> Expression:
    return 0.5 * (value + pyo.sqrt(value**2 + _CORNER_PU**2))
