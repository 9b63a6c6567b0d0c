"""The outages that `nminus1_cases` names."""

from __future__ import annotations

import contextlib
import logging
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd
from pandapower import pandapowerNet
from pandapower.groups import group_element_index

from pp_discrete_opf.errors import InputError, listing, suggestion
from pp_discrete_opf.grid.columns import flags
from pp_discrete_opf.grid.limits import BRANCH_TABLES
from pp_discrete_opf.grid.problem import Problem
from pp_discrete_opf.grid.switches import PRESENT, Topology
from pp_discrete_opf.scenario.scenario import Element, Scenario, circuits
from pp_discrete_opf.tables import cells
from pp_discrete_opf.tables.names import chosen_elements, element_named

logger = logging.getLogger(__name__)


MAX_OUTAGES = 20_000  # about ten times the most of the benchmarks
# A voltage or loading is kept for each outage and element.
MAX_OUTAGES_TIMES_ELEMENTS = 50_000_000

OUTAGE_TABLES = (
    *BRANCH_TABLES,
    "gen",
    "sgen",
    "ext_grid",
    "shunt",
    "dcline",
    "bus",
    "load",
    "storage",
)
_EXAMPLE = "Give 'all', or a dict such as {'line': {'index': [0, 1]}}."


@dataclass(frozen=True)
class Outage:
    table: str  # an element table, or "group"
    element: int
    members: tuple[Element, ...]  # what fails

    @property
    def label(self) -> str:
        return f"{self.table} {self.element}"

    def scenario(self, topology: Topology = PRESENT) -> Scenario:
        return Scenario(self.members, topology)


def named_outages(net: pandapowerNet, nminus1_cases: Any) -> list[Outage]:
    """Each once, in the order given, whether or not its elements are in service."""
    if isinstance(nminus1_cases, str) and nminus1_cases == "all":
        nminus1_cases = {table: net[table].index for table in BRANCH_TABLES[:3]}
    if not isinstance(nminus1_cases, Mapping):
        raise InputError(f"nminus1_cases={nminus1_cases!r} cannot be read. {_EXAMPLE}")
    keys = [key for table, chosen in nminus1_cases.items() for key in _elements(net, table, chosen)]
    keys = list(dict.fromkeys(keys))
    size = len(net.bus) + sum(len(net[table]) for table in BRANCH_TABLES)
    most = min(MAX_OUTAGES, MAX_OUTAGES_TIMES_ELEMENTS // size)
    if len(keys) > most:
        raise InputError(
            f"nminus1_cases names {len(keys)} outages; at most {most} are supported in a net of "
            "this size. Name those of one region or voltage level."
        )
    return [outage_of(net, *key) for key in keys]


def failing_buses(outages: Iterable[Outage]) -> list[int]:
    return [element for outage in outages for table, element in outage.members if table == "bus"]


def in_service(net: pandapowerNet, outages: Sequence[Outage], problem: Problem) -> list[Outage]:
    """Without those that would change nothing, as in `run_contingency`."""
    tables = {table for outage in outages for table, _ in outage.members}
    active = {
        (table, element)
        for table in tables
        for element in net[table].index[flags(net, table, "in_service", True)].tolist()
    }
    active |= {unit.key for unit in problem.units if unit.may_stop}
    kept = [outage for outage in outages if not active.isdisjoint(outage.members)]
    if len(kept) < len(outages):
        logger.info("%d outages are out of service already.", len(outages) - len(kept))
    return kept


def outage_of(net: pandapowerNet, table: str, element: int) -> Outage:
    if table != "group":
        return Outage(table, element, ((table, element),))
    members: list[Element] = []
    for kind in net.group.element_type.loc[[element]]:
        if any(isinstance(cell, str) for cell in net.group.element_index.loc[[element]]):
            raise InputError(
                f"net.group, row {element}: 'element_index' holds text, as after loading a table "
                "file. Give it a list of indices again."
            )
        indices = pd.Index(group_element_index(net, element, kind))
        if kind not in OUTAGE_TABLES:
            raise InputError(
                f"net.group, row {element}: a {kind} cannot fail. Leave it out of the group; "
                f"members may be in {listing(OUTAGE_TABLES, 20)}."
            )
        if not indices.isin(net[kind].index).all():
            raise InputError(
                f"net.group, row {element}: there is no {kind} "
                f"{listing(indices.difference(net[kind].index))}. Leave it out of the group."
            )
        members += [(kind, int(index)) for index in indices]
    # A group takes its rows whole, as a tower takes both circuits.
    whole = [
        member
        for member in dict.fromkeys(members)
        for _ in range(math.ceil(circuits(net, *member)))
    ]
    return Outage(table, element, tuple(whole))


def _elements(net: pandapowerNet, table: Any, chosen: Any) -> list[Element]:
    known, where = (*OUTAGE_TABLES, "group"), f"nminus1_cases[{table!r}]"
    if table not in known:
        raise InputError(
            f"{where}: no such kind of outage.{suggestion(table, known)} "
            f"Choose from {listing(known, 20)}."
        )
    if isinstance(chosen, Mapping):
        if set(chosen) != {"index"}:
            raise InputError(f"{where} must have the one key 'index'. {_EXAMPLE}")
        chosen = chosen["index"]
    is_all = isinstance(chosen, str) and chosen == "all"
    values = net[table].index if is_all else chosen_elements(net, table, chosen, where)
    elements = [_element(net, table, value, where) for value in values]
    unknown = [element for element in elements if element not in net[table].index]
    if unknown:
        raise InputError(
            f"{where}: there is no {table} {listing(unknown)}. Use indices of net.{table}."
        )
    return [(table, element) for element in elements]


def _element(net: pandapowerNet, table: str, value: Any, where: str) -> int:
    with contextlib.suppress(InputError):
        return cells.read_index(value, where)
    named = element_named(net, table, value, where) if isinstance(value, str) else None
    if named is None:
        raise InputError(f"{where}: {value!r} is no index or name in net.{table}. {_EXAMPLE}")
    return named
