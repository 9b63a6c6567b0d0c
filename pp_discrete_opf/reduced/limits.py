"""The grid's limits as rows: voltages, loadings, the sources' powers and capability curves."""

from __future__ import annotations

import functools
from collections import defaultdict
from typing import Any

import numpy as np

from pp_discrete_opf.arrays import Floats, Ints
from pp_discrete_opf.grid import limits
from pp_discrete_opf.grid.case import Case
from pp_discrete_opf.grid.problem import ELASTIC_VOLTAGE_WEIGHT, Problem
from pp_discrete_opf.powerflow.circuit import Circuit
from pp_discrete_opf.reduced.quantities import Quantities
from pp_discrete_opf.reduced.rows import Kind, RowList


def add_limits(rows: RowList, problem: Problem, circuit: Circuit, quantities: Quantities) -> None:
    for at, case in enumerate(problem.cases):
        free, band = np.flatnonzero(case.has_free_voltage), case.voltage_limits
        _add_ranges(
            rows,
            _voltages(case, circuit.nodes[at], quantities)[free],
            (band.min_pu[free], band.max_pu[free]),
            limits.VOLTAGE_TOLERANCE_PU,
            free,
            kind=Kind.VOLTAGE,
            case=at,
            elastic_weight=ELASTIC_VOLTAGE_WEIGHT * case.elastic_weight,
        )
        entries = np.flatnonzero(case.network.is_on[case.flow_limits.branch])
        rows.add(
            quantities.first_loadings[at] + entries[:, None],
            1.0,
            -1.0,
            limits.LOADING_TOLERANCE_PERCENT / case.flow_limits.limit_percent[entries],
            kind=Kind.LOADING,
            case=at,
            subject=entries,
            elastic_weight=case.elastic_weight,
        )
    _add_source_limits(rows, problem, circuit, quantities)
    _add_capability_curves(rows, problem, circuit, quantities)


def _voltages(case: Case, nodes: Ints, quantities: Quantities) -> Ints:
    """A fixed source's setpoint counts as within the band, for as long as it is held."""
    band, voltages = case.voltage_limits, nodes.copy()
    for node in case.overruled:
        fixed_pu, ends = band.fixed_pu[node], (band.min_pu[node], band.max_pu[node])
        counted = functools.partial(_unless_held, fixed_pu, np.clip(fixed_pu, *ends))
        voltages[node] = quantities.add(counted, nodes[node])
    return voltages


def _unless_held(setpoint_pu: float, instead_pu: float, vm_pu: Floats) -> Floats:
    return np.where(abs(vm_pu - setpoint_pu) < limits.HELD_PU, instead_pu, vm_pu)


def _add_ranges(
    rows: RowList, variables: Any, ends: Any, tolerance: float, subjects: Any, **about: Any
) -> None:
    bounds = np.concatenate([ends[1], -np.asarray(ends[0])])
    kept = np.flatnonzero(bounds < np.inf)
    if len(kept):
        places = kept % len(subjects)
        signs = np.where(kept < len(subjects), 1.0, -1.0)[:, None]
        subject = np.asarray(subjects)[places]
        rows.add(variables[places, None], signs, -bounds[kept], tolerance, subject=subject, **about)


def _add_source_limits(
    rows: RowList, problem: Problem, circuit: Circuit, quantities: Quantities
) -> None:
    """They hold in the intact grid alone."""
    units, base_mva = problem.units, circuit.base_mva
    ranges = defaultdict(list)  # by kind and elastic weight: unit, quantity, lowest, highest
    for at in problem.sources:
        if units[at].is_slack or circuit.slack_shares[0, at]:
            limit = (at, quantities.delivered_p(at), *units[at].p_limits_mw)
            ranges[Kind.P, problem.intact.elastic_weight].append(limit)
        q_range_mvar, weight = problem.source_q_limits(at)
        ranges[Kind.Q, weight].append((at, circuit.q[0, at], *q_range_mvar))
    for (kind, weight), entries in sorted(ranges.items()):
        sources, variables, *ends = np.array(entries).T
        _add_ranges(
            rows,
            variables.astype(int),
            np.divide(ends, base_mva),
            limits.POWER_TOLERANCE_MVA / base_mva,
            sources,
            kind=kind,
            elastic_weight=weight,
        )


def _add_capability_curves(
    rows: RowList, problem: Problem, circuit: Circuit, quantities: Quantities
) -> None:
    """±(Q - curve(P)) <= 0, in the first case in which each setpoint holds."""
    base_mva, p, q = circuit.base_mva, circuit.p[problem.first_uses], circuit.q[problem.first_uses]
    for at, curve, weight in problem.curve_limits():
        p_pu = np.divide(curve.p_mw, base_mva)
        for sign, q_mvar in ((1.0, curve.max_q_mvar), (-1.0, curve.min_q_mvar)):
            limit = functools.partial(np.interp, xp=p_pu, fp=np.divide(q_mvar, base_mva))
            rows.add(
                [[q[at], quantities.add(limit, p[at])]],
                [sign, -sign],
                0.0,
                limits.POWER_TOLERANCE_MVA / base_mva,
                elastic_weight=weight,
            )
