"""The operator's rules on who is curtailed: weights, priorities and equal sharing."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from pandapower import pandapowerNet

from pp_discrete_opf.errors import InputError
from pp_discrete_opf.grid.checks import refuse_where
from pp_discrete_opf.grid.columns import Cells, numbers
from pp_discrete_opf.grid.objective import Deviation, Objective
from pp_discrete_opf.grid.units import UNIT_TABLES, Unit
from pp_discrete_opf.options import Sharing
from pp_discrete_opf.tables.cells import cell
from pp_discrete_opf.tables.schema import SCHEMAS

WEIGHT, PRIORITY = "curtailment_weight", "curtailment_priority"
_WIDEST_WEIGHT_RATIO = 1e6  # beyond it, the lighter unit is lost in the solvers' tolerances


def tables_with_rules(net: pandapowerNet) -> list[str]:
    tables = (*UNIT_TABLES, "dcline")
    return [table for table in tables if WEIGHT in net[table] or PRIORITY in net[table]]


def with_rules(
    net: pandapowerNet, objective: Objective, units: Sequence[Unit], sharing: Sharing
) -> Objective:
    _refuse_misplaced_columns(net)
    if objective.name != "curtailment":
        if sharing != "least":
            raise InputError(
                f"sharing={sharing!r} is a rule for curtailment, but the objective is "
                f"{objective.name!r}. Pass objective='curtailment', or leave sharing out."
            )
        return objective
    tables = tables_with_rules(net)
    for table in tables:
        weights, priorities = numbers(net, table, WEIGHT, 1.0), numbers(net, table, PRIORITY, 0.0)
        is_bad = ~((weights > 0) & np.isfinite(weights))
        refuse_where(net, table, WEIGHT, is_bad, "cannot be used. Give a finite number above 0.")
        refuse_where(net, table, PRIORITY, np.isinf(priorities), "is not finite. Give a number.")
    read, deviations = Cells(net), objective.deviations
    if tables:
        deviations = tuple(
            replace(
                deviation,
                weight=read(*units[deviation.unit].key, WEIGHT, 1.0),
                priority=read(*units[deviation.unit].key, PRIORITY, 0.0),
            )
            for deviation in deviations
        )
    return replace(
        objective,
        deviations=deviations,
        shares_equally=sharing == "equal",
        typical_weight=_typical_weight(deviations, units) if tables else 1.0,
    )


def _typical_weight(deviations: Sequence[Deviation], units: Sequence[Unit]) -> float:
    """The geometric mean of the least and the greatest."""
    if not deviations:
        return 1.0
    least, most = (end(deviations, key=lambda deviation: deviation.weight) for end in (min, max))
    if most.weight > _WIDEST_WEIGHT_RATIO * least.weight:
        table, element = units[least.unit].key
        raise InputError(
            f"{cell(*units[most.unit].key, WEIGHT)}: {most.weight:g} is over a million times the "
            f"weight of {table} {element}, which would be lost in rounding. For a strict order, "
            f"use {PRIORITY!r}."
        )
    return math.sqrt(least.weight * most.weight)


def _refuse_misplaced_columns(net: pandapowerNet) -> None:
    for schema in SCHEMAS:
        for column in (WEIGHT, PRIORITY):
            if column in net.get(schema.table, ()):
                raise InputError(
                    f"net.{schema.table}, column {column!r}: it belongs to the unit, stepwise or "
                    f"not. Move it to net.{schema.element_tables[0]}."
                )
