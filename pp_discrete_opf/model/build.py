"""Assemble the model, and load it with the data that may change between time steps."""

from __future__ import annotations

import hashlib
import math
import pickle
from collections.abc import Iterable
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pp_discrete_opf.grid.problem import Problem
from pp_discrete_opf.grid.units import UNLIMITED, Unit
from pp_discrete_opf.model import devices, limits, network, objective
from pp_discrete_opf.model.opf_model import OpfModel

# Keeps the solver off the collapsed solutions of the AC equations where no limit does.
_PLAUSIBLE_VM_PU = (0.3, 2.0)


def build(problem: Problem, elastic: bool = False) -> OpfModel:
    """The AC-OPF in which each device's setting is a continuous variable."""
    pyomo = pyo.ConcreteModel("discrete AC-OPF")
    pyomo.definition = pyo.ConstraintList()
    pyomo.highest = pyo.VarList()
    pyomo.above_piece = pyo.ConstraintList()
    pyomo.excess = pyo.VarList(bounds=(0, None))
    pyomo.grid = grid = pyo.Block()
    model = OpfModel(pyomo, elastic=elastic)

    devices.add_units(model, problem)
    admittances = devices.add_regulators(model, problem)
    network.add_voltages(grid, problem)
    flows = network.branch_flows(grid, problem, admittances)
    network.add_balances(model, grid, problem, admittances, flows)
    limits.add_flow_limits(model, grid, problem, admittances)
    limits.add_capability_curves(model, problem)
    if elastic:
        limits.add_elastic_bounds(model, grid, problem)
    objective.add_objective(model, grid, problem, flows)
    load_data(model, problem)
    return model


def structure_key(problem: Problem) -> bytes:
    """Equal for two problems if `load_data` alone turns one's model into the other's."""

    def structure_of(unit: Unit) -> tuple[Any, ...]:
        kind = (unit.controllable, unit.is_slack, unit.vm_pu is None, unit.q_per_p is None)
        curve = unit.curve and not unit.levels_mw and (unit.curve, unit.p_range_mw)
        return (*unit.key, *kind, unit.only_down, unit.zip_shares, unit.received_mw, curve)

    grid = problem.network
    arrays = (
        *(grid.is_reference, grid.shunt_pu, grid.zip_shares, grid.admittance_pu),
        *(grid.from_node, grid.to_node, problem.unit_nodes),
        *(problem.flow_limits.branch, problem.flow_limits.limit_pu),
    )
    described = (grid.base_mva, [structure_of(unit) for unit in problem.units], problem.objective)
    digest = hashlib.sha256(repr(described).encode() + pickle.dumps(problem.regulators))
    for array in arrays:
        digest.update(array.tobytes())
    return digest.digest()


def load_data(model: OpfModel, problem: Problem) -> None:
    pyomo, grid, base_mva = model.pyomo, model.pyomo.grid, problem.network.base_mva
    units = problem.units
    for parameter, values in (
        (grid.demand_p, (problem.fixed_demand_mva.real / base_mva).tolist()),
        (grid.demand_q, (problem.fixed_demand_mva.imag / base_mva).tolist()),
        (pyomo.present_p, [unit.p_mw / base_mva for unit in units]),
        (pyomo.present_q, [unit.q_mvar / base_mva for unit in units]),
        (pyomo.present_vm, [unit.vm_pu or 1.0 for unit in units]),
        (pyomo.q_per_p, [unit.q_per_p or 0.0 for unit in units]),
    ):
        parameter.store_values(dict(enumerate(values)), check=False)

    voltages = problem.voltage_limits
    band = (-np.inf, np.inf) if model.elastic else (voltages.min_pu, voltages.max_pu)
    is_free = np.isnan(voltages.fixed_pu)
    vm_ends = [
        np.where(is_free, np.clip(end, *_PLAUSIBLE_VM_PU), voltages.fixed_pu) for end in band
    ]
    _bound(grid.vm, zip(*vm_ends, strict=True))
    for node in np.flatnonzero(problem.network.is_reference).tolist():
        grid.va[node].bounds = (float(problem.network.reference_angle_rad[node]),) * 2
    p_ranges = [UNLIMITED if model.elastic and u.is_slack else u.p_range_mw for u in units]
    q_ranges = [UNLIMITED if model.elastic and u.vm_pu else u.q_range_mvar for u in units]
    _bound(pyomo.p, np.divide(p_ranges, base_mva))
    _bound(pyomo.q, np.divide(q_ranges, base_mva))
    _bound(pyomo.position, [(each.positions[0], each.positions[-1]) for each in problem.regulators])


def _bound(variables: Any, ranges: Iterable[Any]) -> None:
    for variable, ends in zip(variables.values(), ranges, strict=True):
        variable.bounds = tuple(float(end) if math.isfinite(end) else None for end in ends)
