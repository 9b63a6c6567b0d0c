"""Devices whose moves wear them: what a move costs, and when one is allowed."""

from __future__ import annotations

import bisect
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

from pandapower import pandapowerNet

from pp_discrete_opf.errors import InputError
from pp_discrete_opf.grid.columns import Cells, describe, element_name
from pp_discrete_opf.grid.regulators import Regulator
from pp_discrete_opf.grid.switches import Operation
from pp_discrete_opf.grid.units import Range, Unit
from pp_discrete_opf.tables.rows import Row
from pp_discrete_opf.tables.schema import state_column

Key = tuple[str, int]  # table, element
CAP_COLUMN = "cap_mw"
AVAILABILITY = "gen", "in_service"  # as a profile, it says when a discrete gen can run
# Far below the tolerance of powers, and above what converting to per unit and back leaves.
SAME_POWER_MW = 1e-8


@dataclass(frozen=True)
class Member:
    """One row of a discrete table."""

    key: Key
    column: str
    label: str
    cost_per_step: float
    max_operations: float  # per day
    hold_steps: int  # for how many time steps a new position stands
    values: tuple[float, ...] = ()  # per position, where that is not the value itself

    @property
    def cell(self) -> tuple[str, str, int]:
        return self.key[0], self.column, self.key[1]

    def value(self, position: float) -> float:
        return self.values[int(position)] if self.values else position


class Wear(NamedTuple):
    """What a device carries from one time step to the next."""

    positions: tuple[float, ...]  # per member; they can differ until a group is first set
    used: tuple[float, ...]  # per member, the operations of the day
    wait: int  # time steps until it may move again


@dataclass(frozen=True)
class SlowDevice:
    """A tap group, a shunt, a switch or its group, a gen's commitment, or a stepwise unit's cap.

    Its position is a whole number: a switch's is 1 where it differs from the net, a commitment's
    is 1 while the gen runs, and a cap's counts its values. A gen's cap is its step, or 0 MW.
    """

    kind: Literal["regulator", "switch", "commitment", "cap"]
    members: tuple[Member, ...]
    present: tuple[float, ...]  # per member
    positions: tuple[float, ...]
    cost_per_start: float = 0.0

    @property
    def key(self) -> Key:
        return self.members[0].key

    @property
    def is_coupled(self) -> bool:
        is_limited = any(m.cost_per_step or m.max_operations < math.inf for m in self.members)
        return bool(is_limited or self.cost_per_start or self.hold_steps > 1)

    @property
    def stops_a_gen(self) -> bool:
        """In its first position. The cap of a gen that must run has no such position."""
        return self.key[0] == "gen" and not self.members[0].value(0)

    @property
    def hold_steps(self) -> int:
        return max(member.hold_steps for member in self.members)

    @property
    def ends(self) -> Range:
        return min(*self.positions, *self.present), max(*self.positions, *self.present)

    @property
    def unworn(self) -> Wear:
        return Wear(self.present, (0.0,) * len(self.members), 0)

    def moves(self, wear: Wear, positions: Iterable[float]) -> list[float]:
        """Per member, its operations. A cap's change is one, however far."""
        most = 1.0 if self.kind == "cap" else math.inf
        return [min(abs(b - a), most) for a, b in zip(wear.positions, positions, strict=True)]

    def costs(self, before: Wear, after: Wear) -> list[float]:
        """Per member."""
        start_cost = self.cost_per_start * (after.positions > before.positions)
        moves = zip(self.members, self.moves(before, after.positions), strict=True)
        return [member.cost_per_step * count + start_cost for member, count in moves]

    def obstacles(self, wear: Wear, position: float) -> Iterator[tuple[Member, str]]:
        """The members that may not make this move, with the column that forbids it."""
        counts = self.moves(wear, [position] * len(self.members))
        for member, count, used in zip(self.members, counts, wear.used, strict=True):
            if any(counts) and wear.wait and member.hold_steps == self.hold_steps:
                yield member, "min_hold_minutes"
            if used + count > member.max_operations:
                yield member, "max_operations"

    def towards(self, wear: Wear, position: float) -> float:
        """The nearest position that it may take."""
        nearest = sorted(self.positions, key=lambda at: abs(at - position))
        return next(at for at in nearest if not any(self.obstacles(wear, at)))

    def advanced(self, wear: Wear, position: float | None) -> Wear:
        """After one time step in this position; None leaves it where it is."""
        positions = wear.positions if position is None else (position,) * len(self.members)
        if positions == wear.positions:
            return wear._replace(wait=max(wear.wait - 1, 0))
        used = tuple(map(sum, zip(wear.used, self.moves(wear, positions), strict=True)))
        return Wear(positions, used, max(self.hold_steps - 1, 0))

    def caps_at(self, levels_mw: Sequence[float], p_mw: float) -> Range:
        """The lowest and highest position of a cap that give this power; reversed if none does."""
        giving = [
            position
            for position, cap_mw in enumerate(self.members[0].values)
            if abs(capped_mw(levels_mw, cap_mw) - p_mw) <= SAME_POWER_MW
        ]
        return (float(giving[0]), float(giving[-1])) if giving else (1.0, 0.0)


def capped_mw(levels_mw: Sequence[float], cap_mw: float) -> float:
    """The highest level under a cap, or NaN if there is none."""
    count = bisect.bisect_right(levels_mw, cap_mw + SAME_POWER_MW)
    return levels_mw[count - 1] if count else math.nan


def _member(
    net: pandapowerNet, row: Row, column: str, minutes: float, values: tuple[float, ...] = ()
) -> Member:
    key = row.element_table, row.element
    hold_steps = math.ceil(round(row.min_hold_minutes / minutes, 9))
    label = describe(*key, element_name(net, *key))
    return Member(key, column, label, row.cost_per_step, row.max_operations, hold_steps, values)


def regulator_device(net: pandapowerNet, regulator: Regulator, minutes: float) -> SlowDevice:
    members = tuple(_member(net, row, regulator.column, minutes) for row in regulator.rows)
    present, positions = (tuple(map(float, at)) for at in (regulator.present, regulator.positions))
    device = SlowDevice("regulator", members, present, positions)
    if all(any(device.obstacles(device.unworn, at)) for at in positions):
        raise InputError(
            f"{regulator.rows[0].where('max_operations')}: {members[0].label} needs more "
            "operations than that to get to any position that it may take. Allow more, or "
            f"correct its {regulator.column!r}."
        )
    return device


def switch_device(net: pandapowerNet, operation: Operation, minutes: float) -> SlowDevice:
    members = tuple(
        _member(net, row, state_column(row.element_table), minutes, (1.0 * closed, 1.0 - closed))
        for row, closed in zip(operation.rows, operation.is_closed, strict=True)
    )
    return SlowDevice("switch", members, (0.0,) * len(members), (0.0, 1.0))


def unit_devices(net: pandapowerNet, unit: Unit, minutes: float) -> Iterator[SlowDevice]:
    """The cap of a stepwise unit with a hold time, and the commitment of a gen that may stop."""
    if (row := unit.row) is None:
        return
    levels_mw, is_held = (unit.when_running or unit).levels_mw, row.min_hold_minutes > minutes
    is_on = unit.table != "gen" or bool(Cells(net)(*unit.key, "in_service", 1.0))
    if is_held and levels_mw:
        if unit.table == "gen":
            caps_mw = (0.0,) * unit.may_stop + levels_mw
            nearest = min(range(len(levels_mw)), key=lambda at: abs(levels_mw[at] - unit.p_mw))
            start = (nearest + unit.may_stop) * is_on
        else:
            caps_mw = (*row.steps_mw(Cells(net)(*unit.key, "sn_mva")), math.inf)
            start = len(caps_mw) - 1
        member = replace(_member(net, row, CAP_COLUMN, minutes, caps_mw), cost_per_step=0.0)
        yield SlowDevice("cap", (member,), (float(start),), tuple(map(float, range(len(caps_mw)))))
    if unit.may_stop:
        member = _member(net, row, "in_service", minutes)
        if is_held and not levels_mw:  # as in stored runs
            member = replace(member, column=CAP_COLUMN, values=(0.0, math.inf))
        yield SlowDevice("commitment", (member,), (float(is_on),), (0.0, 1.0), row.cost_per_start)
