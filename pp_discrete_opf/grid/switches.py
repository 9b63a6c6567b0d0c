"""The rows of `discrete_switch` as operations, and a topology as the operations that lead to it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from pandapower import pandapowerNet

from pp_discrete_opf.grid.columns import flags
from pp_discrete_opf.grid.setpoints import Setpoint
from pp_discrete_opf.tables.rows import Row
from pp_discrete_opf.tables.schema import SWITCH, state_column

Topology = frozenset[int]  # the numbers of the operations that are made
PRESENT: Topology = frozenset()


@dataclass(frozen=True)
class Operation:
    """One switch or one group, all of whose members change their state."""

    rows: tuple[Row, ...]
    is_closed: tuple[bool, ...]  # per row, at present

    @property
    def cost(self) -> float:
        return sum(row.cost_per_step for row in self.rows)

    def setpoints(self, is_made: bool = True) -> list[Setpoint]:
        """A cell per row."""
        return [
            Setpoint(
                row.element_table,
                row.element,
                state_column(row.element_table),
                before=float(closed),
                value=float(closed != is_made),
            )
            for row, closed in zip(self.rows, self.is_closed, strict=True)
        ]


def read_operations(net: pandapowerNet, rows: Sequence[Row]) -> tuple[Operation, ...]:
    """In the order of their first rows, whatever state the switches are in."""
    groups: dict[str | int, list[Row]] = {}
    for at, row in enumerate(rows):
        if row.schema is SWITCH:
            groups.setdefault(at if row.group is None else row.group, []).append(row)
    closed = {
        table: set(net[table].index[flags(net, table, state_column(table), True)].tolist())
        for table in {row.element_table for members in groups.values() for row in members}
    }
    return tuple(
        Operation(
            tuple(members), tuple(row.element in closed[row.element_table] for row in members)
        )
        for members in groups.values()
    )


def switch_setpoints(operations: Sequence[Operation], topology: Topology) -> list[Setpoint]:
    """The state of every switch, changed or not."""
    return [
        cell
        for at, operation in enumerate(operations)
        for cell in operation.setpoints(at in topology)
    ]
