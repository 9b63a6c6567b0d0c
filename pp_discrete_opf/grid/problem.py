"""Everything that the model needs to know of a net, read once."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from pandapower import pandapowerNet

from pp_discrete_opf.arrays import Complexes, Floats, Ints
from pp_discrete_opf.grid import checks, limits
from pp_discrete_opf.grid.costs import Objective, objective_name, priced_elements, read_objective
from pp_discrete_opf.grid.devices import Device, regulator_device, unit_device
from pp_discrete_opf.grid.network import Network, fixed_demand_mva, read_network, xward_sources
from pp_discrete_opf.grid.power_flow import PowerFlow
from pp_discrete_opf.grid.regulators import Regulator, read_regulators
from pp_discrete_opf.grid.units import Unit, read_units
from pp_discrete_opf.options import Options
from pp_discrete_opf.tables.rows import Row


@dataclass(frozen=True)
class State:
    """An operating point: node voltages, the units' powers, and the regulators' positions."""

    voltage_pu: Complexes
    p_mw: Floats
    q_mvar: Floats
    positions: Floats


@dataclass(frozen=True)
class Problem:
    network: Network
    units: tuple[Unit, ...]
    unit_nodes: Ints
    fixed_demand_mva: Complexes
    regulators: tuple[Regulator, ...]
    devices: tuple[Device, ...]  # the stepwise units in their order, then the regulators
    voltage_limits: limits.VoltageLimits
    flow_limits: limits.FlowLimits
    objective: Objective

    @cached_property
    def stepwise_units(self) -> list[int]:
        return [at for at, unit in enumerate(self.units) if unit.levels_mw]

    @cached_property
    def setting_scales(self) -> Floats:
        """Per device, its setting in MW or steps when the model's variable is 1."""
        powers = [self.network.base_mva] * len(self.stepwise_units)
        return np.array(powers + [1.0] * len(self.regulators))

    @cached_property
    def objective_scale(self) -> float:
        """The objective's value that the solvers see as 1."""
        base_mva = self.network.base_mva
        return base_mva * self.objective.typical_price(base_mva)

    def present_state(self, voltage_pu: Complexes | None) -> State:
        """The present setpoints, at the given voltages or at flat ones."""
        if voltage_pu is None:
            vm_pu = np.mean([unit.vm_pu for unit in self.units if unit.vm_pu is not None])
            voltage_pu = vm_pu * np.exp(1j * self.network.flat_angles_rad())
        return State(
            voltage_pu,
            np.array([unit.p_mw for unit in self.units]),
            np.array([unit.q_mvar for unit in self.units]),
            np.array([regulator.present[0] for regulator in self.regulators]),
        )

    def optimised_elements(self) -> set[tuple[str, int]]:
        regulated = {
            (row.element_table, row.element) for each in self.regulators for row in each.rows
        }
        return regulated | {unit.key for unit in self.units if unit.controllable}

    def present_is_allowed(self) -> bool:
        """Whether each setpoint is one that the optimisation could have chosen."""
        return all(
            unit.p_range_mw[0] <= unit.p_mw <= unit.p_range_mw[1]
            for unit in self.units
            if unit.is_dispatched
        ) and all(0 in device.moves for device in self.devices)


def read_problem(
    flow: PowerFlow, rows: Sequence[Row], options: Options, same_grid: Problem | None = None
) -> Problem:
    """Read the net that `flow` has just run on. From `same_grid` it differs in bus powers alone."""
    net = flow.net
    network = same_grid.network if same_grid else read_network(flow)
    checks.warn_of_unsupplied_power(net, flow.node_of_bus() >= 0)
    name = objective_name(net, options.objective)
    units = read_units(
        net,
        network.node_of_bus,
        rows,
        priced=priced_elements(net) if name == "cost" else (),
        cap_at_available=name == "curtailment",
        runpp_arguments=flow.arguments,
    )
    objective, units = read_objective(net, name, units)
    nodes = [network.node_of_bus[unit.bus] for unit in units]
    for element, node, vm_pu in xward_sources(flow):
        units.append(Unit("xward", element, -1, 0.0, 0.0, (0.0, 0.0), vm_pu=vm_pu))
        nodes.append(node)
    if same_grid:
        regulators = same_grid.regulators
        voltage_limits, flow_limits = same_grid.voltage_limits, same_grid.flow_limits
    else:
        regulators = tuple(read_regulators(flow, network, rows))
        voltage_limits = limits.read_voltage_limits(net, network, units, nodes)
        trafo_loading = flow.arguments.get("trafo_loading", "current")
        flow_limits = limits.read_flow_limits(net, network, options.flow_limit, trafo_loading)
        limits.warn_if_unlimited(voltage_limits, flow_limits, units)
        if flow.arguments.get("enforce_q_lims"):
            limits.warn_of_gens_that_would_give_way(units)
    return Problem(
        network=network,
        units=tuple(units),
        unit_nodes=np.array(nodes),
        fixed_demand_mva=fixed_demand_mva(flow, (unit.key for unit in units)),
        regulators=regulators,
        devices=(
            *(unit_device(net, unit, network.base_mva) for unit in units if unit.levels_mw),
            *(regulator_device(net, regulator) for regulator in regulators),
        ),
        voltage_limits=voltage_limits,
        flow_limits=flow_limits,
        objective=objective,
    )


def stored_state(net: pandapowerNet, problem: Problem) -> State | None:
    """The present setpoints at the voltages in `net.res_bus`, or None if it has none."""
    if not len(net.res_bus):
        return None
    state, network = problem.present_state(None), problem.network
    stored = net.res_bus.reindex(list(network.node_of_bus))
    voltage_pu = (stored.vm_pu * np.exp(1j * np.deg2rad(stored.va_degree))).to_numpy()
    if not np.isfinite(voltage_pu).all():
        return None
    state.voltage_pu[list(network.node_of_bus.values())] = voltage_pu
    return state
