"""What a search method sees of a discrete device: an ordered list of levels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from pandapower import pandapowerNet

from pp_discrete_opf.grid.columns import describe, element_name
from pp_discrete_opf.grid.regulators import Regulator
from pp_discrete_opf.grid.units import Unit

Remaining = Sequence[Sequence[int]]  # per device, the numbers of the levels that it may still take

# A relaxed setting this close to a level is on it: the solver stops just short of its bounds.
_POWER_NOISE_PU = 1e-6
_POSITION_NOISE = 0.01  # a hundredth of a step: no position can be taken for its neighbour


@dataclass(frozen=True)
class Device:
    """A device with one setting, in MW or as a position, that must end on one of its levels."""

    table: str
    element: int
    name: str | None
    levels: tuple[float, ...]
    noise: float
    moves: tuple[float, ...]  # per level, the steps moved: fewer break a tie
    is_curative_copy: bool = False

    @property
    def label(self) -> str:
        return describe(self.table, self.element, self.name)

    @property
    def indices(self) -> range:
        return range(len(self.levels))

    def nearest(self, setting: float) -> int:
        return min(self.indices, key=lambda level: abs(self.levels[level] - setting))

    def snapped(self, setting: float) -> float:
        closest = self.levels[self.nearest(setting)]
        return closest if abs(closest - setting) <= self.noise else setting


def unit_device(net: pandapowerNet, unit: Unit, base_mva: float) -> Device:
    name = element_name(net, *unit.key)
    no_moves = (0.0,) * len(unit.levels_mw)
    return Device(*unit.key, name, unit.levels_mw, _POWER_NOISE_PU * base_mva, no_moves)


def regulator_device(net: pandapowerNet, regulator: Regulator) -> Device:
    first = regulator.rows[0]
    name = first.group or element_name(net, first.element_table, first.element)
    moves = tuple(
        sum(abs(position - present) for present in regulator.present)
        for position in regulator.positions
    )
    return Device(
        first.element_table, first.element, name, regulator.positions, _POSITION_NOISE, moves
    )
