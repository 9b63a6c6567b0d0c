"""What a stored run was computed from, in a form that later releases can recompute."""

from __future__ import annotations

import dataclasses
import hashlib
import inspect
import json
import numbers
import operator
import os
from collections.abc import Iterator, Mapping, Sequence, Set
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_discrete_opf.grid.q_control import der_controllers
from pp_discrete_opf.options import Options
from pp_discrete_opf.security.outages import named_outages
from pp_discrete_opf.studies.timeseries.first_fingerprint import (
    COLUMNS_WITHOUT_EFFECT,
    TABLES,
    first_fingerprint,
)
from pp_discrete_opf.studies.timeseries.profiles import Profiles
from pp_discrete_opf.tables.cells import is_blank
from pp_discrete_opf.tables.rows import Row
from pp_discrete_opf.tables.schema import SCHEMAS

# Objects made from q_capability_curve_table, which runpp reads in its place.
_CURVE_OBJECTS = "q_capability_characteristic"
INPUT_TABLES = (*TABLES, _CURVE_OBJECTS, *(schema.table for schema in SCHEMAS))

_OPTIONS_WITHOUT_EFFECT = ("progress", "verbose", "numba", "suppress_warnings")
_CONTROLLER_SETTINGS = (
    *("element", "element_index", "q_model", "pqv_area", "saturate_sn_mva"),
    *("max_p_error", "max_q_error"),
)
_device_fields = operator.attrgetter(
    "index", "element_table", "element", "step_column", "steps", "group", "cost_per_step"
)
# Where a part has a twin with this ending, the twin covers more and takes its place.
_COMPLETE = "_complete"
_DEEPEST_NESTING = 8  # deeper than a net's data; ends objects that refer to each other


def fingerprint(
    net: pandapowerNet,
    rows: Sequence[Row],
    profiles: Profiles,
    options: Options,
    settings: Mapping[str, Any],
) -> dict[str, str]:
    devices = list(map(_device_fields, rows))
    row_settings = [row.later_settings for row in rows]
    outages = () if options.nminus1_cases is None else named_outages(net, options.nminus1_cases)
    members = [list(dict.fromkeys(outage.members)) for outage in outages if outage.table == "group"]
    controls = [
        [getattr(controller, name, None) for name in _CONTROLLER_SETTINGS]
        for controller in (der_controllers(net) if options.run_control else ())
    ]
    chosen = _chosen(options)
    solver = {"solver": _solver_settings(options.solver)} if "solver" in chosen else {}
    sortable = {name: _with_text_keys(value) for name, value in chosen.items()}
    return first_fingerprint(net, devices, profiles, sortable, settings) | {
        f"net{_COMPLETE}": _digest([*_net_parts(net), devices, row_settings, members, *controls]),
        f"options{_COMPLETE}": _digest([chosen | solver, settings]),
    }


def differing_parts(stored: Mapping[str, str], current: Mapping[str, str]) -> list[str]:
    """Which of net, profiles and options differ, by the fullest digest that the folder has."""
    fullest = {
        part: part + _COMPLETE if part + _COMPLETE in stored else part
        for part in current
        if not part.endswith(_COMPLETE)
    }
    return [part for part, key in fullest.items() if stored.get(key) != current.get(key)]


def unrecorded_inputs(stored: Mapping[str, str], net: pandapowerNet, options: Options) -> list[str]:
    """The inputs of this run whose change a folder of release 0.1 cannot show."""
    if f"net{_COMPLETE}" in stored:
        return []
    in_use = {
        f"net.{_CURVE_OBJECTS}": len(net.get(_CURVE_OBJECTS, ())) > 0,
        "the last digits of net.pwl_cost": any(
            isinstance(points, np.ndarray) for points in net.pwl_cost.points
        ),
        "the solver's own options": not isinstance(options.solver, str | None),
    }
    return [name for name, used in in_use.items() if used]


def _chosen(options: Options) -> dict[str, Any]:
    """Only options that were set count, so that one added later changes no fingerprint."""
    defaults, chosen = type(options)(), {}
    for field in dataclasses.fields(options):
        value, default = getattr(options, field.name), getattr(defaults, field.name)
        if field.name not in _OPTIONS_WITHOUT_EFFECT and _content(value, 0) != _content(default, 0):
            chosen[field.name] = value
    return chosen


def _with_text_keys(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _with_text_keys(item) for key, item in value.items()}
    return value


def _solver_settings(solver: Any) -> Any:
    """Not the whole of a solver instance, which keeps file names and times from each solve."""
    if isinstance(solver, str):
        return solver
    settings = {"class": type(solver).__qualname__}
    for name in ("name", "options", "config", "_user_executable"):
        value: Any = getattr(solver, name, None)
        # Pyomo's ConfigDict gives its plain content through value().
        has_content = callable(getattr(type(value), "value", None))
        settings[name] = value.value() if has_content else value
    return settings


def _net_parts(net: pandapowerNet) -> Iterator[Any]:
    yield net.sn_mva, net.f_hz, dict(net.get("user_pf_options") or {})
    for table in INPUT_TABLES:
        frame = net.get(table)
        if frame is None or not len(frame):
            continue
        yield table, frame.index
        # Of a discrete table the active rows count as they were read, however they are typed.
        columns = () if table.startswith("discrete_") else frame.columns
        for column in sorted(set(columns).difference(COLUMNS_WITHOUT_EFFECT), key=str):
            values = frame[column]
            if not values.isna().all() and not all(map(is_blank, values)):
                yield table, column, values


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(_content(value, 0)).encode()).hexdigest()


def _content(value: Any, depth: int) -> Any:
    """Nested lists of text, free of print options, dtypes, addresses and the last digits."""
    if isinstance(value, float | int | np.bool_ | numbers.Real):
        return None if value != value else f"{float(value) + 0.0:.12g}"
    if is_blank(value):
        return None
    if isinstance(value, str):
        return value
    if depth > _DEEPEST_NESTING:
        return type(value).__name__
    if isinstance(value, np.ndarray | pd.Index | pd.Series):
        return _content(value.tolist(), depth)
    if isinstance(value, pd.DataFrame):
        return _content(value.to_dict("split"), depth)
    if isinstance(value, Mapping | Set):
        items = value.items() if isinstance(value, Mapping) else value
        return sorted((_content(item, depth) for item in items), key=json.dumps)
    if isinstance(value, Sequence):
        return [_content(item, depth + 1) for item in value]
    if inspect.isfunction(value):
        enclosed = [cell.cell_contents for cell in value.__closure__ or ()]
        return _content([value.__code__, value.__defaults__, enclosed], depth)
    if inspect.iscode(value):
        return _content([value.co_code.hex(), value.co_consts, value.co_names], depth)
    if pd.api.types.is_scalar(value) or isinstance(value, os.PathLike):
        return str(value)
    # Private attributes are caches, such as the interpolator of a characteristic.
    public = {
        name: item for name, item in getattr(value, "__dict__", {}).items() if name[:1] != "_"
    }
    return [type(value).__name__, _content(public, depth + 1)]
