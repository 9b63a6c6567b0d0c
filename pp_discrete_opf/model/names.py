"""The model's quantities under pandapower's own names, indices, units and signs."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import pyomo.environ as pyo
from pandapower import pandapowerNet

from pp_discrete_opf.grid.limits import SIDES
from pp_discrete_opf.grid.problem import Problem
from pp_discrete_opf.grid.units import UNIT_TABLES, Unit
from pp_discrete_opf.model.devices import delivered_p
from pp_discrete_opf.model.opf_model import Expression, OpfModel

Named = dict[str, dict[Any, Expression]]  # by name, then by index


def add_names(model: OpfModel, problem: Problem, net: pandapowerNet, fixed: Sequence[Unit]) -> None:
    """`fixed` are the loads, sgens and storages that the problem has only as demand."""
    pyomo, network = model.pyomo, problem.network
    pyomo.base_mva, pyomo.node_of_bus = network.base_mva, network.node_of_bus
    pyomo.units = [unit.key for unit in problem.units]
    pyomo.devices = [(device.table, device.element) for device in problem.devices]
    named: Named = defaultdict(dict)
    named["vm_pu"] = {bus: pyomo.grid.vm[node] for bus, node in network.node_of_bus.items()}
    _name_flows(named, model, problem, net)
    _name_powers(named, model, problem, net, fixed)
    _name_devices(named, model, problem)
    for name, expressions in named.items():
        pyomo.add_component(name, pyo.Expression(list(expressions), initialize=expressions))


def _name_flows(named: Named, model: OpfModel, problem: Problem, net: pandapowerNet) -> None:
    """A branch that is off carries 0."""
    network = problem.network
    for table, sides in SIDES.items():
        for side, (winding, at_to_end) in sides.items():
            for part, name in enumerate((f"p_{side}_mw", f"q_{side}_mvar")):
                flows = named[name]
                for row, element in enumerate(net[table].index.tolist()):
                    terms = model.flows.get(network.branches_of[table][winding, row], [[]] * 4)
                    flow_pu = pyo.quicksum(terms[2 * at_to_end + part])
                    flows[table, element] = network.base_mva * flow_pu


def _name_powers(
    named: Named, model: OpfModel, problem: Problem, net: pandapowerNet, fixed: Sequence[Unit]
) -> None:
    """A unit that is off or not supplied has 0."""
    pyomo, base_mva = model.pyomo, problem.network.base_mva
    for name in ("p_mw", "q_mvar"):
        named[name] = {
            (table, at): 0.0 for table in UNIT_TABLES for at in net[table].index.tolist()
        }
    for name in ("p_from_mw", "q_from_mvar", "p_to_mw", "q_to_mvar"):
        named[name] |= {("dcline", at): 0.0 for at in net.dcline.index.tolist()}
    powers = [(unit, unit.p_mw, unit.q_mvar) for unit in fixed] + [
        (unit, base_mva * delivered_p(model, problem, at), base_mva * pyomo.q[at])
        for at, unit in enumerate(problem.units[: len(problem.unit_nodes)])
        if unit.table != "xward"
    ]
    for unit, *at_1_pu in powers:
        factors = unit.voltage_factors(named["vm_pu"][unit.bus])
        for name, factor, power in zip(unit.result_columns(), factors, at_1_pu, strict=True):
            named[name][unit.key] = factor * power


def _name_devices(named: Named, model: OpfModel, problem: Problem) -> None:
    pyomo = model.pyomo
    tap_positions, steps, selectors = named["tap_pos"], named["step"], named["at_level"]
    members = [[problem.units[at].key] for at in problem.stepwise_units]
    for at, regulator in enumerate(problem.regulators):
        members.append([(row.element_table, row.element) for row in regulator.rows])
        if regulator.counts_moves:
            positions = steps if regulator.column == "step" else tap_positions
            positions |= dict.fromkeys(members[-1], pyomo.position[at])
    pyomo.levels_of = {}
    for number, device in enumerate(problem.devices):
        for key in () if device.is_curative_copy else members[number]:
            pyomo.levels_of[key] = device.levels
            selectors |= {(*key, level): pyomo.selector[number, level] for level in device.indices}
