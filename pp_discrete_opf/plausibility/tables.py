"""Warn of columns that nothing reads, and of groups and costs that are probably an accident."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable
from typing import Any

import networkx as nx
from pandapower import pandapowerNet
from pandapower.topology import create_nxgraph

from pp_discrete_opf.errors import listing, warn
from pp_discrete_opf.tables import cells, identity
from pp_discrete_opf.tables.groups import stored_group_id
from pp_discrete_opf.tables.layout import spelling
from pp_discrete_opf.tables.rows import find_element, read_records
from pp_discrete_opf.tables.schema import ELEMENT_TABLES, SCHEMAS

_SETTINGS = (
    *("steps_percent", "steps_mw", "curative", "free_q"),
    *("cost_per_step", "cost_per_start", "max_operations", "min_hold_minutes"),
)
# In an element's table, these words may well head a column of the user's own.
_COMMON_WORDS = ("group", "steps", "positions")
_UNIT_TABLES = ["sgen", "gen", "load", "storage", "dcline"]
_TABLES_OF_COLUMN = {
    column: [schema.table for schema in SCHEMAS if column in schema.dtypes]
    for column in (*_SETTINGS, *_COMMON_WORDS)
} | {"max_ramp_mw_per_min": _UNIT_TABLES}
_TABLES_OF_COLUMN["supply_priority"] = ["load"]
_TABLES_OF_COLUMN["curative"] += _UNIT_TABLES
_BUS_COLUMN = {"switch": "bus", "line": "from_bus", "trafo": "hv_bus", "trafo3w": "hv_bus"}


def warn_of_unused_columns(net: pandapowerNet) -> None:
    for table in (*(schema.table for schema in SCHEMAS), *ELEMENT_TABLES, "storage"):
        for header in getattr(net.get(table), "columns", ()):
            column = spelling(header)
            homes = _TABLES_OF_COLUMN.get(column)
            is_users = column in _COMMON_WORDS and not table.startswith("discrete_")
            if homes is None or table in homes or is_users:
                continue
            if not all(cells.is_blank(cell) or str(cell) == "False" for cell in net[table][header]):
                fix = f"Move it to one of {listing(homes, len(homes))}." if homes else "Drop it."
                warn(f"net.{table}, column {header!r}: it has no effect there. {fix}")


def warn_of_groups_across_grids(net: pandapowerNet) -> None:
    """A label without an id cannot show whether it came from two nets that were merged."""
    for schema in (schema for schema in SCHEMAS if "group" in schema.dtypes):
        groups: dict[str, dict[Hashable, dict[str, Any]]] = defaultdict(dict)
        for index, record in read_records(net, schema).items():
            label = cells.read_label(record.get("group"))
            if label and cells.read_flag(record.get("in_service"), "", default=True):
                groups[label][index] = record
        unsure = [
            label for label in groups if not all(map(stored_group_id, groups[label].values()))
        ]
        if not unsure:
            continue
        graph = create_nxgraph(net, respect_switches=False, include_out_of_service=True)
        grid_of = {
            bus: at for at, grid in enumerate(nx.connected_components(graph)) for bus in grid
        }
        holders = {table: identity.elements_by_id(net, table) for table in schema.element_tables}
        for label in unsure:
            members = (find_element(net, schema, *row, holders) for row in groups[label].items())
            if len({grid_of[net[table].at[at, _BUS_COLUMN[table]]] for table, at in members}) > 1:
                warn(
                    f"{cells.cell(schema.table, listing(groups[label]), 'group')}: {label!r} ties "
                    "together devices of unconnected grids, as after merge_nets. Give each grid "
                    f"a label of its own, or run {identity.SYNC_HINT} if it is meant."
                )


def warn_of_duplicate_costs(net: pandapowerNet, objective: str) -> None:
    """pandapower's create functions refuse a second row, but `concat` and `check=False` do not."""
    tables = {"cost": ("poly_cost", "pwl_cost"), "redispatch": ("poly_cost",)}.get(objective, ())
    for table in tables:
        keys = net[table].filter(["et", "element", "power_type"])
        doubled = keys[keys.duplicated(keep=False)]
        if len(doubled):
            elements = dict.fromkeys(f"{row.et} {row.element}" for row in doubled.itertuples())
            effect = "are added up" if objective == "cost" else "hold only from the last"
            warn(
                f"net.{table}, rows {listing(doubled.index)}: {listing(elements)} has several "
                f"rows, whose prices {effect}. Keep one row for each element."
            )
