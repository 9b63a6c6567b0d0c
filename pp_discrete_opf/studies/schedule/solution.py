"""An answer of the window's program, and the bounds that it gives each step."""

from __future__ import annotations

import itertools
from typing import NamedTuple

from pp_discrete_opf.arrays import Floats
from pp_discrete_opf.grid.units import UNLIMITED, Range
from pp_discrete_opf.studies.schedule.alternative import Block
from pp_discrete_opf.studies.schedule.bounds import Bounds
from pp_discrete_opf.studies.schedule.couplings import Ramp
from pp_discrete_opf.studies.schedule.linear import value_of
from pp_discrete_opf.studies.schedule.storages import Storage
from pp_discrete_opf.studies.schedule.wear import Key
from pp_discrete_opf.studies.schedule.window import Window


class Solution(NamedTuple):
    x: Floats
    cost: float
    blocks: list[Block]  # per step, that of the chosen alternative
    positions: list[dict[int, float]]  # per step, by slow device

    def p_mw(self, key: Key) -> list[float]:
        return [value_of(block.p_mw.get(key, []), self.x) for block in self.blocks]

    def charges(self, key: Key) -> list[bool]:
        return [p_mw >= 0 for p_mw in self.p_mw(key)]

    def burns(self, storage: Storage) -> bool:
        """Whether it loses energy by charging and discharging at once."""
        flows = (block.flows_mw.get(storage.key, ([], [])) for block in self.blocks)
        both_mw = max(min(value_of(terms, self.x) for terms in pair) for pair in flows)
        is_lossy = storage.charge_efficiency * storage.discharge_efficiency < 1
        return is_lossy and both_mw > storage.noise_mw

    def targets(self, window: Window) -> list[Bounds]:
        ranges_mw = {
            ramp.key: self._ramp_ranges_mw(ramp, window) for ramp in window.couplings.ramps
        }
        for storage in window.couplings.storages:
            powers_mw = [mw if abs(mw) > storage.noise_mw else 0.0 for mw in self.p_mw(storage.key)]
            ranges_mw[storage.key] = [(mw, mw) for mw in powers_mw]
        return [
            Bounds({key: ranges[at] for key, ranges in ranges_mw.items()}, positions)
            for at, positions in enumerate(self.positions)
        ]

    def _ramp_ranges_mw(self, ramp: Ramp, window: Window) -> list[Range]:
        """Two neighbours share the room that their ramp leaves, so each can be solved apart."""
        p_mw, gen = self.p_mw(ramp.key), ramp.commitment
        lows, highs = ([end] * len(p_mw) for end in UNLIMITED)
        is_set = [at for at, block in enumerate(self.blocks) if block.alternative.tangent]
        for at in is_set[:1]:
            reach_mw = window.initial.ramp_reach_mw(window.couplings, window.uncoupled[at])
            lows[at], highs[at] = reach_mw.get(ramp.key, UNLIMITED)
        for pair in itertools.pairwise(is_set):
            earlier, later = (window.uncoupled[at].ramp_bases.get(ramp.key) for at in pair)
            if earlier is None or later is None:
                continue
            down_mw, up_mw = ramp.reach_mw(later.unmoved_mw - earlier.unmoved_mw)
            change_mw = p_mw[pair[1]] - p_mw[pair[0]]
            room_mw = max(up_mw - change_mw, 0.0) / 2, max(change_mw - down_mw, 0.0) / 2
            for at, (below_mw, above_mw) in zip(pair, (room_mw, room_mw[::-1]), strict=True):
                if gen is None or all(self.positions[step][gen] for step in pair):
                    lows[at] = max(lows[at], p_mw[at] - below_mw)
                    highs[at] = min(highs[at], p_mw[at] + above_mw)
                else:
                    highs[at] = min(highs[at], ramp.start_mw(later))
        return [(min(low, high), high) for low, high in zip(lows, highs, strict=True)]
