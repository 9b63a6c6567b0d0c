"""The elements whose power is chosen, follows from the power flow, or has a price."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from pp_discrete_opf.grid.curves import CapabilityCurve
from pp_discrete_opf.grid.q_control import QControl
from pp_discrete_opf.tables.rows import Row

Range = tuple[float, float]
UNLIMITED: Range = (-math.inf, math.inf)
UNIT_TABLES = ("ext_grid", "gen", "sgen", "load", "storage")
_NO_SHARE_MW = 1e-4  # the tolerance of powers: a share of less is noise


@dataclass(frozen=True)
class Unit:
    """One terminal of an element. P and Q have the sign of the element's result table."""

    table: str
    element: int
    bus: int
    p_mw: float  # present values, scaled
    q_mvar: float
    p_range_mw: Range  # what P and Q may be
    q_range_mvar: Range = UNLIMITED
    p_limits_mw: Range = UNLIMITED  # what the user's columns say
    q_limits_mvar: Range = UNLIMITED
    controllable: bool = False
    is_slack: bool = False
    vm_pu: float | None = None  # the setpoint of a voltage source, whose Q follows from the flow
    vm_limits_pu: Range = UNLIMITED
    q_per_p: float | None = None  # if set, Q moves with P at this slope
    curve: CapabilityCurve | None = None
    saturation: CapabilityCurve | None = None  # a source's Q limits, if runpp enforces them
    present_saturation: CapabilityCurve | None = None  # if other, until its setpoint resets scaling
    only_down: bool = False
    levels_mw: tuple[float, ...] = ()
    row: Row | None = None
    zip_shares: tuple[float, ...] = (0.0, 0.0, 0.0, 0.0)  # current and impedance; P, then Q
    side: str = ""
    received_mw: tuple[float, float] | None = None  # factor and offset on the sending unit before
    q_control: QControl | None = None  # if set, Q follows P and the voltage
    rated_mva: float = math.nan  # what that control's curves refer to, scaled
    may_stop: bool = False  # a discrete gen that can be off
    when_running: Unit | None = None  # set while it is off
    curative_mw: Range = UNLIMITED  # what a storage has the energy for after an outage
    # In a schedule: whether a gen is held on or off, and the unit with its whole range.
    held_on: bool | None = None
    unpinned: Unit | None = None

    @property
    def key(self) -> tuple[str, int]:
        return self.table, self.element

    @property
    def feeds_in(self) -> bool:
        return self.table not in ("load", "storage", "dcline")

    @property
    def is_dispatched(self) -> bool:
        """Whether P is a decision, as opposed to fixed or following from the others."""
        return self.controllable and not self.is_slack and self.received_mw is None

    @property
    def is_off(self) -> bool:
        return self.when_running is not None

    @property
    def has_q_at_levels(self) -> bool:
        """Whether each level has its own Q, which was held against the limits when it was read."""
        return bool(self.levels_mw) and self.q_per_p is not None and self.q_control is None

    @property
    def can_share(self) -> bool:
        """Whether it has an available power, of which a share can be curtailed."""
        return self.table in ("sgen", "gen", "load") and self.p_mw > _NO_SHARE_MW

    def stopped(self) -> Unit:
        """A gen that is off: an injection of nothing."""
        running, nothing = self.when_running or self, (0.0, 0.0)
        off = Unit(*self.key, self.bus, self.p_mw, 0.0, nothing, nothing, controllable=True)
        return replace(off, row=self.row, may_stop=True, when_running=running)

    def voltage_factors(self, vm_pu: Any) -> tuple[Any, Any]:
        """What the result table multiplies P and Q by at this voltage."""
        return zip_factor(self.zip_shares[:2], vm_pu), zip_factor(self.zip_shares[2:], vm_pu)

    def result_columns(self) -> tuple[str, str]:
        return (f"p_{self.side}_mw", f"q_{self.side}_mvar") if self.side else ("p_mw", "q_mvar")


def zip_factor(shares: Sequence[float], vm_pu: Any) -> Any:
    current_share, impedance_share = shares
    if not (current_share or impedance_share):
        return 1.0
    return 1 - current_share - impedance_share + current_share * vm_pu + impedance_share * vm_pu**2
