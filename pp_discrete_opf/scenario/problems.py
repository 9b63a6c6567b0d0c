"""A problem carried over to a scenario. Units, levels and objective stay as they were posed."""

from __future__ import annotations

from collections.abc import Container, Sequence
from dataclasses import replace

import numpy as np
from pandapower import pandapowerNet

from pp_discrete_opf.grid import slacks
from pp_discrete_opf.grid.devices import regulator_device, unit_device
from pp_discrete_opf.grid.network import Network, matching_nodes, read_network
from pp_discrete_opf.grid.problem import Problem, State, read_case
from pp_discrete_opf.grid.regulators import read_regulators
from pp_discrete_opf.tables.rows import Row


def gens_off(problem: Problem) -> frozenset[int]:
    return frozenset(unit.element for unit in problem.units if unit.is_off)


def with_switched_gens(problem: Problem, net: pandapowerNet, gens: Container[int]) -> Problem:
    """With these gens started if they are off, and else stopped. `net` is the problem's."""
    units = tuple(
        (unit.when_running or unit.stopped())
        if unit.table == "gen" and unit.element in gens
        else unit
        for unit in problem.units
    )
    if all(new is old for new, old in zip(units, problem.units, strict=True)):
        return problem
    device_of = dict(zip(problem.stepwise_units, problem.devices, strict=False))
    devices = [
        device_of.get(at) or unit_device(net, unit, problem.network.base_mva)
        for at, unit in enumerate(units)
        if unit.levels_mw
    ]
    intact = read_case(
        net,
        problem.network,
        units,
        len(problem.regulators),
        problem.flow_limit,
        problem.intact.slack_weights,
    )
    return replace(
        problem,
        cases=(intact,),
        units=units,
        devices=(*devices, *problem.devices[len(device_of) :]),
    )


def on_conversion(problem: Problem, net: pandapowerNet, rows: Sequence[Row]) -> Problem:
    """On the nodes and branches that `runpp` has made of a scenario's net."""
    network, count = read_network(net, problem.network.base_mva), len(problem.stepwise_units)
    posed = {
        (regulator.rows, *regulator.admittance_pu): (regulator, device)
        for regulator, device in zip(problem.regulators, problem.devices[count:], strict=True)
    }
    pairs = [
        posed.get((regulator.rows, *regulator.admittance_pu))
        or (regulator, regulator_device(net, regulator))
        for regulator in read_regulators(net, network, rows)
    ]
    intact = read_case(
        net, network, problem.units, len(pairs), problem.flow_limit, problem.intact.slack_weights
    )
    _, angles = slacks.dispatch(
        net, intact, problem.units, problem.objective, problem.bus_demand_mva
    )
    return replace(
        problem,
        cases=(intact,),
        regulators=tuple(regulator for regulator, _ in pairs),
        devices=(*problem.devices[:count], *(device for _, device in pairs)),
        free_angles=angles,
    )


def start_from(problem: Problem, other: Network, state: State) -> State:
    """The present setpoints, at the voltages that another conversion has in `state`."""
    start, nodes = problem.present_state(None), matching_nodes(problem.network, other)
    return replace(
        start, voltage_pu=np.where(nodes >= 0, state.voltage_pu[nodes], start.voltage_pu)
    )
