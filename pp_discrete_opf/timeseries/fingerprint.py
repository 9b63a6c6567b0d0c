"""What a stored run was computed from, in a form that later releases can recompute."""

from __future__ import annotations

import hashlib
import json
import numbers
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_discrete_opf.options import Options
from pp_discrete_opf.tables.cells import is_blank
from pp_discrete_opf.tables.rows import Row
from pp_discrete_opf.tables.schema import ID_COLUMN
from pp_discrete_opf.timeseries.profiles import Profiles

_TABLES = (
    *("bus", "line", "trafo", "trafo3w", "impedance", "switch", "dcline", "shunt", "ward", "xward"),
    *("ext_grid", "gen", "sgen", "load", "storage", "motor", "asymmetric_load", "asymmetric_sgen"),
    *("poly_cost", "pwl_cost", "q_capability_curve_table"),
    *("trafo_characteristic_table", "shunt_characteristic_table"),
)
_COLUMNS_WITHOUT_EFFECT = (ID_COLUMN, "geo")
_OPTIONS_WITHOUT_EFFECT = ("progress", "verbose", "numba", "suppress_warnings")


def fingerprint(
    net: pandapowerNet,
    rows: Sequence[Row],
    profiles: Profiles,
    options: Options,
    settings: Mapping[str, Any],
) -> dict[str, str]:
    # Only options that were set count, so that one added later changes no fingerprint.
    chosen = {
        field.name: getattr(options, field.name)
        for field in fields(options)
        if getattr(options, field.name) != field.default
        and field.name not in _OPTIONS_WITHOUT_EFFECT
    }
    devices = [
        (
            row.index,
            row.element_table,
            row.element,
            row.step_column,
            row.steps,
            row.group,
            row.cost_per_step,
        )
        for row in rows
    ]
    return {
        "net": _digest([*_net_parts(net), devices]),
        "profiles": _digest(
            part for key in sorted(profiles) for part in _profile_parts(key, profiles[key])
        ),
        "options": _digest([chosen, settings]),
    }


def _net_parts(net: pandapowerNet) -> Iterator[Any]:
    yield float(net.sn_mva), float(net.f_hz), dict(net.get("user_pf_options") or {})
    for table in _TABLES:
        frame = net.get(table, pd.DataFrame())
        for column in sorted(set(frame.columns).difference(_COLUMNS_WITHOUT_EFFECT), key=str):
            filled = [
                (row, _text(value)) for row, value in frame[column].items() if not is_blank(value)
            ]
            if filled:
                yield table, column, filled


def _text(value: Any) -> str:
    """Without the dtype and the last digits, which saving and loading a net may change."""
    return f"{float(value):.12g}" if isinstance(value, numbers.Real | np.bool_) else str(value)


def _profile_parts(key: tuple[str, str], frame: pd.DataFrame) -> Iterator[Any]:
    yield key, frame.columns.tolist(), [str(step) for step in frame.index]
    for _, values in frame.items():
        yield values.to_numpy(dtype="<f8").tobytes()


def _digest(parts: Iterable[Any]) -> str:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(
            part
            if isinstance(part, bytes)
            else json.dumps(part, sort_keys=True, default=_plain).encode()
        )
    return digest.hexdigest()


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return dict(value)
    return value.item() if isinstance(value, np.generic) else type(value).__name__
