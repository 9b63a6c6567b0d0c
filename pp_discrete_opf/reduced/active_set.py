"""Lazy constraints: only rows that were near or beyond their limit enter a linear model."""

from __future__ import annotations

import numpy as np

from pp_discrete_opf.arrays import Ints
from pp_discrete_opf.reduced.space import ControlSpace, Point

# In multiples of the tolerance: a limit this near may soon bind.
NEAR = 100.0
# The cosine of two rows' slopes from which the worse one keeps both, or nearly: about 8 degrees.
_PARALLEL = 0.99
_FEWEST_TRIED = 48  # per round; each costs an adjoint solve, and few are unlike all others


class ActiveSet:
    def __init__(self, space: ControlSpace) -> None:
        self._space, rows = space, space.rows
        # An epigraph variable without a floor needs all its rows, or the model is unbounded.
        self._is_active = np.isin(rows.epigraph, np.flatnonzero(np.isinf(rows.floors)))
        # A row that another has stood in for is looked at again only once it is violated.
        self._threshold = np.full(len(rows), -NEAR)

    @property
    def rows(self) -> Ints:
        return np.flatnonzero(self._is_active)

    @property
    def is_large(self) -> bool:
        """Whether it has more rows than a batch of power flows, and so a step takes long."""
        return len(self.rows) > self._space.batch_size

    def extend(self, point: Point, origin: Point | None = None) -> bool:
        """Add the rows that are most exceeded or near; tell if a violated one was among them.

        Of limits that respond alike, such as those of neighbouring buses, the worst is enough.
        With the `origin` of a step to the point, its sensitivities tell which those are.
        """
        space = self._space
        share = point.excess / space.rows.tolerance
        waiting = np.flatnonzero(~self._is_active & (share > self._threshold))
        if not len(waiting):
            return False
        # A priced limit adds to the merit, and so no other can stand in for it.
        priced, waiting = waiting[~space.is_hard[waiting]], waiting[space.is_hard[waiting]]
        self._is_active[priced] = True
        reached = np.flatnonzero(self._is_active & space.is_hard & (share > -NEAR))
        waiting = waiting[np.argsort(-share[waiting], kind="stable")]
        most = _FEWEST_TRIED + len(reached)
        if len(waiting) > most:  # spread out, since the very worst are usually neighbours
            picks = np.linspace(0, 1, most) ** 2 * (len(waiting) - 1)
            waiting = waiting[np.unique(picks.astype(int))]
        rows = np.concatenate([reached, waiting])
        rows = rows[np.argsort(-share[rows], kind="stable")]
        self._threshold[rows] = 0.0
        directions = (origin or point).sensitivities(rows)
        directions /= np.linalg.norm(directions, axis=1, keepdims=True) + 1e-300
        alike = directions @ directions.T > _PARALLEL
        is_covered, adds_violated = np.zeros(len(rows), bool), bool((share[priced] > 0).any())
        for at, row in enumerate(rows.tolist()):
            if self._is_active[row] or not is_covered[at]:
                adds_violated |= not self._is_active[row] and share[row] > 0
                self._is_active[row] = True
                is_covered |= alike[at]
        return adds_violated
