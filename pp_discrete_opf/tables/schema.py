"""The columns of the `discrete_*` tables and of their result tables, declared once."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

# Stands on both a row and its element, so that the pair survives reindexing.
ID_COLUMN = "id_discrete"
GROUP_ID_COLUMN = "id_group"
DEFAULT_STEPS_PERCENT = (0.0, 30.0, 60.0, 100.0)  # the usual caps of German feed-in management
MAX_LEVELS_PER_DEVICE = 1000  # steps of 0.1 %; a finer control is better taken as continuous
# As in pandapower, a table gets one of these columns only once a row uses it. Each has its blank.
OPTIONAL_COLUMNS = {
    **dict.fromkeys(("curative", "free_q"), False),
    **dict.fromkeys(("max_operations", "min_hold_minutes", "cost_per_start"), np.nan),
    "cost_per_step": 0.0,
    GROUP_ID_COLUMN: None,
}
# merge_nets refuses a plain bool column that only the first net has.
_OPTIONAL_FLAG = "boolean"


@dataclass(frozen=True, eq=False)
class Schema:
    """One kind of discrete table."""

    element_column: str
    element_tables: tuple[str, ...]
    step_columns: tuple[str, ...]
    own_dtypes: dict[str, str]
    result_columns: tuple[str, ...]
    always_columns: tuple[str, ...] = ()  # optional elsewhere, but part of this table

    @property
    def table(self) -> str:
        return f"discrete_{self.element_column}"

    @property
    def result_table(self) -> str:
        return f"res_{self.table}"

    @property
    def steps_are_powers(self) -> bool:
        return "steps_mw" in self.step_columns

    @property
    def dtypes(self) -> dict[str, str]:
        return {
            "name": "object",
            self.element_column: "int64",
            **dict.fromkeys(self.step_columns, "object"),
            **self.own_dtypes,
            "curative": "bool" if "curative" in self.always_columns else _OPTIONAL_FLAG,
            "in_service": "bool",
            ID_COLUMN: "object",
        }

    def blank_results(self, index: pd.Index) -> pd.DataFrame:
        return pd.DataFrame(
            np.nan, index=index, columns=[self.element_column, *self.result_columns]
        )


_POWER_STEPS = ("steps_percent", "steps_mw")
_POWER_RESULTS = ("step_percent", "step_mw", "p_mw", "q_mvar", "available_mw", "curtailed_mw")

_UNIT_COLUMNS = {"free_q": _OPTIONAL_FLAG, "min_hold_minutes": "float64"}
_GROUP_COLUMNS = dict.fromkeys(("table", "group", GROUP_ID_COLUMN), "object")
_WEAR_COLUMNS = dict.fromkeys(("cost_per_step", "max_operations", "min_hold_minutes"), "float64")

SGEN = Schema("sgen", ("sgen",), _POWER_STEPS, _UNIT_COLUMNS, _POWER_RESULTS)
LOAD = Schema("load", ("load",), _POWER_STEPS, _UNIT_COLUMNS, _POWER_RESULTS)
GEN = Schema(
    "gen",
    ("gen",),
    _POWER_STEPS,
    dict.fromkeys(("min_hold_minutes", "cost_per_start", "cost_per_step"), "float64"),
    ("is_on", "p_mw", "q_mvar"),
)
TRAFO = Schema(
    "trafo",
    ("trafo", "trafo3w"),
    ("positions",),
    _GROUP_COLUMNS | _WEAR_COLUMNS,
    ("tap_pos", "steps_moved"),
    always_columns=("cost_per_step",),
)
SHUNT = Schema(
    "shunt", ("shunt",), ("steps",), _WEAR_COLUMNS, ("step", "steps_moved"), ("cost_per_step",)
)
SWITCH = Schema(
    "switch",
    ("switch", "line", "trafo"),
    (),
    _GROUP_COLUMNS | _WEAR_COLUMNS,
    ("closed", "steps_moved"),
    always_columns=("curative", "cost_per_step"),
)
SCHEMAS = (SGEN, LOAD, GEN, TRAFO, SHUNT, SWITCH)
ELEMENT_TABLES = tuple(dict.fromkeys(name for schema in SCHEMAS for name in schema.element_tables))


def schemas_of(element_table: str) -> list[Schema]:
    """A transformer can have a row for its tap and one for its state, under one id."""
    return [schema for schema in SCHEMAS if element_table in schema.element_tables]


def state_column(element_table: str) -> str:
    """The column that a row of `discrete_switch` sets."""
    return "closed" if element_table == "switch" else "in_service"
