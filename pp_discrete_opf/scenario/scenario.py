"""A `Scenario`, and its view as a pandapower net. `cases.py` has its view as arrays."""

from __future__ import annotations

import copy
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from pandapower import pandapowerNet

from pp_discrete_opf.grid.columns import flags, numbers, write_numbers
from pp_discrete_opf.grid.network import dead_buses
from pp_discrete_opf.grid.setpoints import Setpoint
from pp_discrete_opf.grid.switches import PRESENT, Operation, Topology

Element = tuple[str, int]  # its table and index


class Values(NamedTuple):
    """For some cells of one column."""

    table: str
    column: str
    elements: Any
    values: Any


class Scenario(NamedTuple):
    failed: tuple[Element, ...] = ()  # a row loses one circuit each time it is named
    topology: Topology = PRESENT
    switched_gens: frozenset[int] = frozenset()  # started if they are off, and else stopped
    values: Sequence[Values] = ()  # a time step's, or setpoints

    @classmethod
    def at(cls, setpoints: Iterable[Setpoint]) -> Scenario:
        return cls(values=as_values(cell for cell in setpoints if cell.value != cell.before))

    def net(self, net: pandapowerNet, operations: Sequence[Operation] = ()) -> pandapowerNet:
        """A shallow copy with its own tables for what differs. `topology` numbers `operations`."""
        switched = [cell for at in self.topology for cell in operations[at].setpoints()]
        changes = [*self.values, *as_values([*switched, *self.gen_setpoints(net)])]
        tables = {change.table for change in changes} | {table for table, _ in self.failed}
        other = copy.copy(net)
        # Cells are written by replacing whole columns, so the data need not be copied.
        other.update({table: net[table].copy(deep=False) for table in tables})
        write_values(other, changes)
        take_out(other, self.failed)
        return other

    def gen_setpoints(self, net: pandapowerNet) -> list[Setpoint]:
        if not self.switched_gens:
            return []
        is_on = dict(zip(net.gen.index, flags(net, "gen", "in_service", True), strict=True))
        return [
            Setpoint("gen", gen, "in_service", float(is_on[gen]), float(not is_on[gen]))
            for gen in sorted(self.switched_gens)
        ]


def as_values(setpoints: Iterable[Setpoint]) -> list[Values]:
    by_column: dict[tuple[str, str], dict[int, float]] = defaultdict(dict)
    for table, element, column, _, value in setpoints:
        by_column[table, column][element] = value
    return [Values(*key, list(cells), list(cells.values())) for key, cells in by_column.items()]


def write_values(net: pandapowerNet, changes: Iterable[Values]) -> None:
    for change in changes:
        write_numbers(net, *change)


def circuits(net: pandapowerNet, table: str, element: int) -> float:
    has_circuits = table in ("line", "trafo")
    return (
        float(numbers(net, table, "parallel", 1.0)[net[table].index.get_loc(element)])
        if has_circuits
        else 1.0
    )


def take_out(net: pandapowerNet, failed: Sequence[Element]) -> None:
    """Write an outage into the net's tables."""
    for table, element in failed:
        left = circuits(net, table, element) - 1
        write_numbers(
            net, table, "parallel" if left > 0 else "in_service", [element], [max(left, 0)]
        )
    buses = [element for table, element in failed if table == "bus"]
    if buses and _has_more_than_lines(net, buses):
        # runpp looks for a slack right through a dead bus there, and then does not converge.
        write_numbers(net, "bus", "in_service", sorted(dead_buses(net)), False)


def _has_more_than_lines(net: pandapowerNet, buses: list[int]) -> bool:
    ends = [
        net[table].filter(regex="^(from|to|hv|mv|lv)_bus$")
        for table in ("trafo", "trafo3w", "impedance")
    ]
    ends.append(net.switch.loc[net.switch.et == "b", ["bus", "element"]])
    return any(frame.isin(buses).any(axis=None) for frame in ends)
