"""How slacks are dispatched, and which voltage the sources on one bus start from."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

import networkx as nx
import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_discrete_opf.arrays import Bools, Complexes, Floats
from pp_discrete_opf.errors import InputError
from pp_discrete_opf.grid.case import Case
from pp_discrete_opf.grid.checks import refuse_where
from pp_discrete_opf.grid.columns import Cells, flags, numbers
from pp_discrete_opf.grid.objective import Objective
from pp_discrete_opf.grid.units import Unit
from pp_discrete_opf.tables import cells

Cell = tuple[str, int, str]  # table, element, column

_VOLTAGE_COLUMNS = (
    ("ext_grid", "bus", "vm_pu"),
    ("gen", "bus", "vm_pu"),
    ("dcline", "from_bus", "vm_from_pu"),
    ("dcline", "to_bus", "vm_to_pu"),
)


def dispatch(
    net: pandapowerNet,
    intact: Case,
    units: Sequence[Unit],
    objective: Objective,
    bus_demand_mva: Complexes,
) -> tuple[list[Unit], tuple[int, ...]]:
    """The units with the P that `runopp` allows each slack, and the nodes whose angle is free.

    Connected slacks share their power by their angles. Those stay as they are unless a slack
    has a price or a P limit.
    """
    units = list(units)
    free_angles = []
    for members, is_in_island in islands_to_dispatch(intact, units):
        if objective.name == "cost":
            demand_mva = intact.network.node_sums(bus_demand_mva)[is_in_island].sum()
            _hold_fixed_gens(units, members, demand_mva.real)
        free_angles += angle_nodes(net, intact, units, objective, members)[1]
    return units, tuple(sorted(free_angles))


def islands_to_dispatch(intact: Case, units: Sequence[Unit]) -> Iterator[tuple[list[int], Bools]]:
    """The units and the nodes of each island; none if a lone ext_grid or the weights balance."""
    slacks = [at for at, unit in enumerate(units) if unit.is_slack]
    is_alone = len(slacks) == 1 and units[slacks[0]].table == "ext_grid"
    if is_alone or intact.slack_weights is not None:
        return
    island_of_node = intact.network.islands()
    island_of_unit = island_of_node[intact.unit_nodes]
    for island in np.unique(island_of_unit[slacks]):
        yield np.flatnonzero(island_of_unit == island).tolist(), island_of_node == island


def angle_nodes(
    net: pandapowerNet,
    intact: Case,
    units: Sequence[Unit],
    objective: Objective,
    island: Sequence[int],
) -> tuple[list[int], list[int]]:
    """An island's slack nodes of fixed and of free angle; none without a price or P limit."""
    node_of = {at: int(intact.unit_nodes[at]) for at in island if units[at].is_slack}
    nodes = list(dict.fromkeys(node_of.values()))
    priced = {cost.unit for cost in objective.costs if cost.power == "p"}
    matters = any(at in priced or np.isfinite(units[at].p_limits_mw).any() for at in node_of)
    if len(nodes) < 2 or not matters:
        return [], []
    # Only an ext_grid has a column for its angle, and only this option makes runpp read it.
    reads_angles = net._options["calculate_voltage_angles"]
    settable = {node_of[at] for at in node_of if reads_angles and units[at].table == "ext_grid"}
    fixed = [node for node in nodes if node not in settable] or nodes[:1]
    return fixed, [node for node in nodes if node not in fixed]


def is_fixed_slack_gen(unit: Unit) -> bool:
    return unit.table == "gen" and unit.is_slack and not unit.controllable


def read_weights(net: pandapowerNet, units: Sequence[Unit]) -> Floats:
    """Per unit, the `slack_weight` by which `runpp` distributes the slack."""
    is_weighted = numbers(net, "xward", "slack_weight") > 0
    is_weighted &= flags(net, "xward", "in_service", True)
    refuse_where(net, "xward", "slack_weight", is_weighted, "is not modelled. Set it to 0.")
    for table in ("ext_grid", "gen"):
        is_bad = flags(net, table, "in_service", True) & ~(numbers(net, table, "slack_weight") >= 0)
        refuse_where(net, table, "slack_weight", is_bad, "cannot be used. Give 0 or more.")
    read = Cells(net)
    for unit in (gen.when_running or gen for gen in units if gen.table == "gen"):
        if unit.levels_mw and read(*unit.key, "slack_weight", 0.0) > 0:
            raise InputError(
                f"{cells.cell(*unit.key, 'slack_weight')}: a gen that runs in steps cannot take "
                "a share of the slack. Set it to 0, or give the gen no steps."
            )
    return np.array(
        [
            read(*unit.key, "slack_weight", 0.0) if unit.table in ("ext_grid", "gen") else 0.0
            for unit in units
        ]
    )


def _hold_fixed_gens(units: list[Unit], island: Sequence[int], demand_mw: float) -> None:
    """A slack gen that is not controllable keeps its P, if the other units can balance it."""
    for at in island:
        gen = units[at]
        if not is_fixed_slack_gen(gen):
            continue
        others = [units[other] for other in island if other != at]
        fed_mw = [
            sorted(p_mw if unit.feeds_in else -p_mw for p_mw in unit.p_range_mw) for unit in others
        ]
        least_mw, most_mw = np.sum([(0.0, 0.0), *fed_mw], axis=0)
        if least_mw <= demand_mw - gen.p_mw < most_mw and least_mw < most_mw:
            units[at] = replace(gen, p_range_mw=(gen.p_mw,) * 2, p_limits_mw=(gen.p_mw,) * 2)


def busbar_of_bus(couplers: pd.DataFrame) -> dict[int, int]:
    """For each bus that these rows of net.switch join to others, the lowest index among them."""
    graph = nx.Graph(zip(couplers.bus, couplers.element, strict=True))
    return {bus: min(fused) for fused in nx.connected_components(graph) for bus in fused}


def common_start_voltages(net: pandapowerNet) -> dict[Cell, float]:
    """The setpoints to replace so that `runpp` accepts controllable sources on one bus.

    Their `vm_pu` is only a start value. Beside a fixed source it is a contradiction.
    """
    if len(net.ext_grid) + len(net.gen) + len(net.dcline) < 2:
        return {}
    couplers = net.switch[
        (net.switch.et == "b").to_numpy()
        & flags(net, "switch", "closed", True)
        & ~(numbers(net, "switch", "z_ohm") > 0)
    ]
    busbar = busbar_of_bus(couplers)
    sources = defaultdict(list)
    for table, bus_column, column in _VOLTAGE_COLUMNS:
        is_free = flags(net, table, "controllable", table != "ext_grid")
        setpoints_pu, buses = numbers(net, table, column), net[table][bus_column].to_numpy()
        for at in np.flatnonzero(flags(net, table, "in_service", True)):
            cell = (table, int(net[table].index[at]), column)
            sources[busbar.get(buses[at], buses[at])].append(
                (is_free[at], cell, float(setpoints_pu[at]))
            )
    replaced = {}
    for busbar_sources in sources.values():
        first_is_free, first, common_pu = min(busbar_sources, key=lambda source: source[0])
        for _, cell, vm_pu in busbar_sources:
            if first_is_free and vm_pu != common_pu:
                replaced[cell] = common_pu
            elif not np.isclose(vm_pu, common_pu):
                raise InputError(
                    f"{cells.cell(*cell)}: {vm_pu:g} contradicts the {common_pu:g} pu of "
                    f"{first[0]} {first[1]}, which is not controllable. Sources on one bus cannot "
                    "have different setpoints; give both the same."
                )
    return replaced
