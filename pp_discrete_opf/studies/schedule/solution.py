"""An answer of the window's program, and the bounds that it gives each step."""

from __future__ import annotations

import itertools
from typing import NamedTuple

from pp_discrete_opf.arrays import Floats
from pp_discrete_opf.grid.units import UNLIMITED, Range
from pp_discrete_opf.studies.schedule.alternative import Block
from pp_discrete_opf.studies.schedule.bounds import Bounds
from pp_discrete_opf.studies.schedule.linear import value_of
from pp_discrete_opf.studies.schedule.ramps import Ramp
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
        bases = [step.ramp_bases.get(ramp.key) for step in window.uncoupled]
        # Where nothing is set, a unit that can run stays where it is.
        known = [
            (at, basis, bool(basis and basis.is_available and (gen is None or positions[gen])))
            for at, (basis, positions) in enumerate(zip(bases, self.positions, strict=True))
            if self.blocks[at].alternative.tangent or (basis and not basis.is_available)
        ]
        for at, _, _ in known[:1]:
            reach_mw = window.initial.ramp_reach_mw(window.couplings, window.uncoupled[at])
            lows[at], highs[at] = reach_mw.get(ramp.key, UNLIMITED)
        for (one, earlier, has_run), (other, later, runs) in itertools.pairwise(known):
            if earlier is None or later is None:
                continue
            down_mw, up_mw = ramp.change_mw(earlier.unmoved_mw, later.unmoved_mw)
            change_mw = p_mw[other] - p_mw[one]
            up_mw, down_mw = max(up_mw - change_mw, 0.0) / 2, max(change_mw - down_mw, 0.0) / 2
            for at, basis, below_mw, above_mw in (
                (one, earlier, up_mw, down_mw),
                (other, later, down_mw, up_mw),
            ):
                low, high = p_mw[at] - below_mw, p_mw[at] + above_mw
                if not (has_run and runs):
                    low = min(-ramp.step_mw, p_mw[at])
                    high = max(ramp.edge_mw(basis.range_mw[0]), p_mw[at])
                lows[at], highs[at] = max(lows[at], low), min(highs[at], high)
        return [(min(low, high), high) for low, high in zip(lows, highs, strict=True)]
