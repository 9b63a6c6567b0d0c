"""The limits that hold after an outage: just after it, and for good."""

from __future__ import annotations

import copy
from typing import Literal

import numpy as np
from pandapower import pandapowerNet

from pp_discrete_opf.arrays import Floats
from pp_discrete_opf.grid.checks import refuse_where
from pp_discrete_opf.grid.columns import numbers
from pp_discrete_opf.grid.limits import BRANCH_TABLES

Stage = Literal["nminus1", "temporary"]

# By normal column, those that replace it. pandapower spells the N-1 loading in two ways.
_NMINUS1_COLUMNS = {
    "max_loading_percent": ("max_loading_percent_nminus1", "max_loading_nminus1_percent"),
    "min_vm_pu": ("min_vm_nminus1_pu",),
    "max_vm_pu": ("max_vm_nminus1_pu",),
}
_TEMPORARY_COLUMNS = {
    "max_loading_percent": "max_loading_percent_temporary",
    "min_vm_pu": "min_vm_temporary_pu",
    "max_vm_pu": "max_vm_temporary_pu",
}
_LIMITS = (
    ("bus", "min_vm_pu"),
    ("bus", "max_vm_pu"),
    *((table, "max_loading_percent") for table in BRANCH_TABLES),
)


def _columns(normal: str, stage: Stage) -> tuple[str, ...]:
    """In the order in which they are asked: a blank cell falls back to the next."""
    temporary = (_TEMPORARY_COLUMNS[normal],) if stage == "temporary" else ()
    return (*temporary, *_NMINUS1_COLUMNS[normal], normal)


def limit_columns(net: pandapowerNet, table: str, normal: str, stage: Stage) -> list[str]:
    """Per element, the column that sets this limit."""
    names = _columns(normal, stage)
    is_given = ~np.isnan([numbers(net, table, name) for name in names])
    is_given[-1] = True
    return [names[at] for at in is_given.argmax(axis=0).tolist()]


def _values(net: pandapowerNet, table: str, normal: str, stage: Stage) -> Floats:
    values = np.full(len(net[table]), np.nan)
    for name in _columns(normal, stage):
        column_values = numbers(net, table, name)
        refuse_where(net, table, name, column_values < 0, "is negative. Give a limit, or NaN.")
        values = np.where(np.isnan(values), column_values, values)
    return values


def with_limits(net: pandapowerNet, stage: Stage) -> pandapowerNet:
    """A shallow copy whose normal limit columns hold those of the stage."""
    other, (usual, twin) = copy.copy(net), _NMINUS1_COLUMNS["max_loading_percent"]
    for table in BRANCH_TABLES:
        differs = abs(numbers(net, table, usual) - numbers(net, table, twin)) > 0
        refuse_where(net, table, usual, differs, f"contradicts {twin!r}. Keep one of the columns.")
    for table, normal in _LIMITS:
        other[table] = other[table].copy(deep=False)
        other[table][normal] = _values(net, table, normal, stage)
    is_empty = other.bus.min_vm_pu.to_numpy() > other.bus.max_vm_pu.to_numpy()
    for at in np.flatnonzero(is_empty)[:1]:
        low, high = (limit_columns(net, "bus", normal, stage)[at] for _, normal in _LIMITS[:2])
        refuse_where(net, "bus", low, is_empty, f"is above {high!r}. Widen one of the two.")
    return other


def has_temporary_limits(net: pandapowerNet) -> bool:
    return any(
        not np.isnan(numbers(net, table, _TEMPORARY_COLUMNS[normal])).all()
        for table, normal in _LIMITS
    )
