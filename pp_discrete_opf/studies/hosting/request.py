"""What is to be connected and where, checked before any work is done."""

from __future__ import annotations

import contextlib
import math
import numbers
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_discrete_opf.arrays import Floats
from pp_discrete_opf.errors import InputError, listing, warn
from pp_discrete_opf.options import check_choice
from pp_discrete_opf.studies.timeseries.times import read_time_steps
from pp_discrete_opf.tables import cells
from pp_discrete_opf.tables.names import as_list, chosen_elements, element_named

Kind = Literal["generation", "load"]
QMode = Literal["underexcited", "overexcited"]

# Measured shapes overshoot their rating a little; one in MW or percent does so by far.
_HIGHEST_PLAUSIBLE_SHAPE = 1.1


@dataclass(frozen=True)
class Plant:
    """The arguments of `run_hosting_capacity` that describe the plant, whatever its size."""

    kind: Kind
    power_factor: float
    q_mode: QMode
    max_voltage_rise_percent: float | None

    def __post_init__(self) -> None:
        check_choice("kind", self.kind, get_args(Kind))
        check_choice("q_mode", self.q_mode, get_args(QMode))
        if not (is_number(self.power_factor) and 0 < self.power_factor <= 1):
            raise InputError(
                f"power_factor={self.power_factor!r} is not allowed. Give a number above 0 and up "
                "to 1; q_mode sets the sign of Q."
            )
        rise_percent = self.max_voltage_rise_percent
        if rise_percent is not None and not (is_number(rise_percent) and rise_percent > 0):
            raise InputError(
                f"max_voltage_rise_percent={rise_percent!r} is not allowed. Give a number above 0, "
                "such as 2, or None."
            )

    @property
    def fed_mva_per_mw(self) -> complex:
        q_per_p = math.tan(math.acos(self.power_factor))
        return complex(
            1.0 if self.kind == "generation" else -1.0,
            q_per_p if self.q_mode == "overexcited" else -q_per_p,
        )


def is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)


def read_buses(net: pandapowerNet, buses: Any, supplied: Collection[int]) -> list[int]:
    """Each once, in the order given."""
    if buses is None:
        return [bus for bus in net.bus.index.tolist() if bus in supplied]
    chosen = list(
        dict.fromkeys(
            read_bus(net, bus, "buses") for bus in chosen_elements(net, "bus", buses, "buses")
        )
    )
    if not chosen:
        raise InputError("buses is empty. Name at least one, or leave it out for all.")
    if dead := [bus for bus in chosen if bus not in supplied]:
        raise InputError(
            f"buses: bus {listing(dead)} is out of service, or no slack reaches it. "
            "Connect it, or leave it out."
        )
    return chosen


def read_bus(net: pandapowerNet, bus: Any, where: str) -> int:
    with contextlib.suppress(InputError):
        if (index := cells.read_index(bus, where)) in net.bus.index:
            return index
    named = element_named(net, "bus", bus, where) if isinstance(bus, str) else None
    if named is None:
        raise InputError(f"{where}: there is no bus {bus!r}. Give indices or names of net.bus.")
    return named


def read_shape(shape: Any, all_steps: pd.Index, steps: pd.Index) -> Floats:
    """At the chosen `steps`. A Series is matched by its index, and a list by the profiles' rows."""
    if shape is None:
        return np.ones(len(steps))
    if isinstance(shape, pd.DataFrame | dict):
        shape = shape.squeeze(axis=1) if isinstance(shape, pd.DataFrame) else pd.Series(shape)
    is_ordered = pd.api.types.is_list_like(shape, allow_sets=False)
    has_levels = isinstance(shape, pd.Series) and shape.index.nlevels > 1
    if not is_ordered or has_levels or getattr(shape, "ndim", 1) != 1:
        raise InputError("shape must be one Series, with the plant's power per unit at each step.")
    if isinstance(shape, pd.Series):
        shape = shape.set_axis(read_time_steps(shape.index, "shape"))
    else:
        values = as_list(shape, "shape", len(all_steps))
        if len(values) not in (len(steps), len(all_steps)):
            raise InputError(
                f"shape has {len(values)} values for {len(steps)} time steps. Give one for each."
            )
        shape = pd.Series(values, all_steps if len(values) == len(all_steps) else steps)
    if shape.index.has_duplicates:
        twice = shape.index[shape.index.duplicated()][0]
        raise InputError(f"shape: the time step {twice} occurs twice. Make the index unique.")
    rows = shape.index.get_indexer(steps)
    if (rows < 0).any():
        raise InputError(
            f"shape has no value for the time step {listing(steps[rows < 0], 3)}. "
            "Give it the index of the profiles."
        )
    per_unit = pd.to_numeric(shape.iloc[rows], errors="coerce").to_numpy(float, na_value=np.nan)
    for at in np.flatnonzero(~(np.isfinite(per_unit) & (per_unit >= 0)))[:1]:
        raise InputError(
            f"shape, time step {steps[at]}: {shape.iloc[rows[at]]} is not allowed. "
            "Give a number from 0 to 1, also for a load."
        )
    if not per_unit.any():
        raise InputError("shape is 0 at every step. Give steps in which the plant runs.")
    if per_unit.max() > _HIGHEST_PLAUSIBLE_SHAPE:
        warn(
            f"shape reaches {per_unit.max():.4g}, so the plant runs far above its size. "
            "Divide it by the rated power, or by 100 if it is in percent."
        )
    return per_unit


def read_levels(steps_percent: Any) -> Floats | None:
    """Per unit and rising. A plant can always be switched off."""
    if steps_percent is None:
        return None
    percent = np.array(cells.read_steps(steps_percent, "steps_percent", "%"))
    if not ((percent >= 0) & (percent <= 100)).all():
        raise InputError(
            f"steps_percent={steps_percent!r} is not allowed. Give steps from 0 to 100, "
            "such as (0, 30, 60, 100)."
        )
    if 0 < percent.max() <= 1:
        warn("steps_percent has no step above 1 %. Give percent, such as (0, 30, 60, 100).")
    return np.union1d(percent / 100, [0.0])
