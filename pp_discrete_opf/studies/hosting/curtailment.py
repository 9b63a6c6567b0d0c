"""What a plant of some size loses, from the power that the grid takes at each step."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pp_discrete_opf.arrays import Floats

_BISECTIONS = 50  # to the last digits of a float
_MOST_DOUBLINGS = 40  # a plant 1e12 times its firm size that still loses too little has no limit


class Curtailment(NamedTuple):
    """A plant's `shape` per step and its `levels`, all per unit of its size."""

    shape: Floats
    levels: Floats | None  # None if it is curtailed continuously

    def allowed_mw(self, size_mw: float, headroom_mw: Floats) -> Floats:
        available_mw = size_mw * self.shape
        fitting_mw = headroom_mw
        if self.levels is not None:
            levels_mw = size_mw * self.levels
            fitting_mw = levels_mw[np.searchsorted(levels_mw, headroom_mw, "right") - 1]
        return np.where(available_mw <= headroom_mw, available_mw, fitting_mw)

    def lost_mw(self, size_mw: float, headroom_mw: Floats) -> Floats:
        return size_mw * self.shape - self.allowed_mw(size_mw, headroom_mw)

    def percent(self, size_mw: float, headroom_mw: Floats) -> float:
        lost_mw = self.lost_mw(size_mw, headroom_mw).sum()
        return float(100 * lost_mw / (size_mw * self.shape.sum())) if lost_mw else 0.0

    def firm_mw(self, headroom_mw: Floats) -> Floats:
        """Per step, the largest size that is not curtailed."""
        unlimited_mw = np.full(len(self.shape), np.inf)
        return np.divide(headroom_mw, self.shape, out=unlimited_mw, where=self.shape > 0)

    def largest_mw(self, percent: float, headroom_mw: Floats) -> float:
        """The share that is lost never falls as the plant grows, so bisection finds it."""
        firm_mw = self.firm_mw(headroom_mw)
        limited_mw = firm_mw[np.isfinite(firm_mw)]
        if not len(limited_mw):
            return np.inf
        low_mw, high_mw = 0.0, float(limited_mw.max() if percent else limited_mw.min()) or 1.0
        for _ in range(_MOST_DOUBLINGS):
            if self.percent(high_mw, headroom_mw) > percent:
                break
            low_mw, high_mw = high_mw, 2 * high_mw
        else:
            return np.inf
        for _ in range(_BISECTIONS):
            size_mw = (low_mw + high_mw) / 2
            fits = self.percent(size_mw, headroom_mw) <= percent
            low_mw, high_mw = (size_mw, high_mw) if fits else (low_mw, size_mw)
        return low_mw
