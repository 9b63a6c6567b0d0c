"""Assemble the model, and load it with the data that may change between time steps."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pp_discrete_opf.clock import Clock
from pp_discrete_opf.grid.case import Case
from pp_discrete_opf.grid.problem import PLAUSIBLE_VM_PU, Problem
from pp_discrete_opf.grid.units import UNLIMITED, Unit
from pp_discrete_opf.model import devices, extension, limits, network, objective
from pp_discrete_opf.model.opf_model import OpfModel
from pp_discrete_opf.model.saturation import band_pu


def build(problem: Problem, clock: Clock) -> OpfModel:
    """The AC-OPF with relaxed selectors."""
    pyomo = pyo.ConcreteModel("discrete AC-OPF")
    pyomo.definition = pyo.ConstraintList()
    pyomo.highest = pyo.VarList()
    pyomo.above_piece = pyo.ConstraintList()
    pyomo.excess = pyo.VarList(bounds=(0, None))
    pyomo.grid = pyo.Block()
    pyomo.outage = pyo.Block(
        [case.label + ", temporary" * case.is_temporary for case in problem.cases[1:]]
    )
    model = OpfModel(pyomo, [pyomo.grid, *pyomo.outage.values()])

    devices.add_units(model, problem)
    regulated = devices.add_regulators(model, problem)
    devices.add_selectors(model, problem)
    for block, case in zip(model.blocks, problem.cases, strict=True):
        admittances = devices.admittances(problem, case, regulated)
        network.add_voltages(model, block, problem, case)
        flows = network.branch_flows(block, case, admittances, clock)
        if case is problem.intact:
            model.flows = flows
        network.add_balances(model, block, problem, case, admittances, flows, clock)
        limits.add_flow_limits(model, block, case, admittances, clock)
        limits.add_voltage_limits(model, block, case)
    limits.add_source_limits(model, problem)
    limits.add_capability_curves(model, problem)
    extension.add_extension(model, problem)
    objective.add_objective(model, problem)
    load_data(model, problem)
    return model


def structure_key(problem: Problem) -> bytes:
    """Equal for two problems if `load_data` alone turns one's model into the other's."""

    def structure_of(unit: Unit) -> tuple[Any, ...]:
        kind = (
            unit.controllable,
            unit.is_slack,
            unit.q_per_p is None,
            unit.only_down,
            unit.is_off,
            bool(unit.q_control),
        )
        source = unit.vm_pu and (unit.q_range_mvar, unit.p_limits_mw, unit.saturation)
        curve = unit.curve and not unit.has_q_at_levels and (unit.curve, unit.p_range_mw)
        return (*unit.key, *kind, source, unit.zip_shares, unit.received_mw, curve)

    described: list[Any] = [problem.network.base_mva, problem.objective, problem.free_angles]
    described += [structure_of(unit) for unit in problem.units]
    described += [problem.extension, problem.selectors and problem.devices]
    arrays: list[Any] = []
    for regulator in problem.regulators:
        costs = [row.cost_per_step for row in regulator.rows]
        described.append((costs, regulator.present, regulator.knots, regulator.counts_moves))
        arrays += [*regulator.admittance_pu.values(), *regulator.added_shunt_pu.values()]
    for case in problem.cases:
        grid, flows = case.network, case.flow_limits
        described.append((case.label, case.elastic_weight, case.saturable))
        arrays += [grid.is_on, grid.shunt_pu, grid.zip_shares, grid.admittance_pu, grid.from_node]
        arrays += [grid.to_node, case.unit_nodes, case.unit_setpoints, case.regulator_setpoints]
        arrays += [flows.branch, flows.limit_pu, *band_pu(case), case.has_free_voltage]
        arrays.append(case.slack_shares())
    digest = hashlib.sha256(repr(described).encode())
    for array in arrays:
        digest.update(array.tobytes())
    return digest.digest()


def load_data(model: OpfModel, problem: Problem) -> None:
    pyomo, base_mva, units = model.pyomo, problem.network.base_mva, problem.units
    devices.add_selectors(model, problem)
    _bound(pyomo.extension_variable, problem.extension.variable_bounds)
    _store(pyomo.present_p, [unit.p_mw / base_mva for unit in units])
    _store(pyomo.present_q, [unit.q_mvar / base_mva for unit in units])
    _store(pyomo.present_vm, [unit.vm_pu or 1.0 for unit in units])
    _store(pyomo.q_per_p, [unit.q_per_p or 0.0 for unit in units])
    for block, case in zip(model.blocks, problem.cases, strict=True):
        demand_pu = case.network.node_sums(problem.bus_demand_mva) / base_mva
        _store(block.demand_p, demand_pu.real.tolist())
        _store(block.demand_q, demand_pu.imag.tolist())
        _bound_voltages(block, case)
    grid, angles_rad = pyomo.grid, problem.network.reference_angle_rad.tolist()
    fixed_pu = problem.intact.voltage_limits.fixed_pu
    for node in np.flatnonzero(~np.isnan(fixed_pu)).tolist():
        if node in problem.intact.saturable:
            grid.vm_set[node] = float(fixed_pu[node])
        else:
            grid.vm[node].bounds = (float(fixed_pu[node]),) * 2
    for node in problem.intact.holders(units)[0]:
        reach_rad = math.pi * (node in problem.free_angles)
        grid.va[node].bounds = (angles_rad[node] - reach_rad, angles_rad[node] + reach_rad)
        grid.present_va[node] = angles_rad[node]
    is_elastic = problem.intact.elastic_weight > 0
    p_ranges = [problem.setpoint_range_mw(at) for at in range(len(units))]
    for at in (at for at, unit in enumerate(units) if unit.is_slack):
        if problem.intact.slack_weights is not None:
            p_ranges[at] = (units[at].p_mw, units[at].p_mw)
        elif is_elastic:
            p_ranges[at] = UNLIMITED
    q_ranges = [unit.q_range_mvar for unit in units]
    for at in np.flatnonzero(problem.unit_nodes >= 0).tolist():
        if units[at].q_control:
            q_ranges[at] = UNLIMITED  # its controller's tangent defines it
    for at in problem.sources:
        q_range_mvar, weight = problem.source_q_limits(at)
        q_ranges[at] = UNLIMITED if weight else q_range_mvar
    _bound(pyomo.p, np.divide(p_ranges, base_mva))
    _bound(pyomo.q, np.divide(q_ranges, base_mva))
    ranges = [(regulator.positions[0], regulator.positions[-1]) for regulator in problem.regulators]
    _bound(pyomo.position, ranges)


def _bound_voltages(block: Any, case: Case) -> None:
    min_pu, max_pu = band_pu(case)
    is_hard = case.has_free_voltage & (not case.elastic_weight)
    lowest = np.where(is_hard, min_pu, -np.inf).clip(*PLAUSIBLE_VM_PU)
    highest = np.where(is_hard, max_pu, np.inf).clip(*PLAUSIBLE_VM_PU)
    _bound(block.vm, zip(lowest, highest, strict=True))
    for node in np.flatnonzero(~case.network.is_supplied).tolist():
        block.vm[node].bounds, block.va[node].bounds = (1.0, 1.0), (0.0, 0.0)


def _store(parameter: Any, values: list[float]) -> None:
    parameter.store_values(dict(enumerate(values)), check=False)


def _bound(variables: Any, ranges: Iterable[Any]) -> None:
    for variable, ends in zip(variables.values(), ranges, strict=True):
        variable.bounds = tuple(float(end) if math.isfinite(end) else None for end in ends)
