"""Buses that are cut off break no limit, so switching must not make an outage a blackout."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from pp_discrete_opf.arrays import Bools, Ints
from pp_discrete_opf.grid.switches import PRESENT, Topology
from pp_discrete_opf.scenario.scenario import Scenario
from pp_discrete_opf.scenario.wiring import Layouts, Wiring


class OutageSupply:
    """The outage of an element that is part of a loop now may cut off no more loads than now.

    Others are free, or no open point of a radial grid could move.
    """

    def __init__(self, wiring: Wiring, outages: Sequence[Scenario]) -> None:
        self._wiring, self._named = wiring, outages
        self._verdicts: dict[Topology, bool] = {}

    def is_kept(self, topology: Topology) -> bool:
        if topology not in self._verdicts:
            loses = self._outages and (self._present & ~self._fed_loads(topology)).any()
            self._verdicts[topology] = not loses
        return self._verdicts[topology]

    @cached_property
    def _outages(self) -> list[Scenario]:
        loops = [self._loops(batch) for batch in self._layouts(PRESENT, [Scenario(), *self._named])]
        intact, *after = np.concatenate(loops).tolist()
        return [outage for outage, left in zip(self._named, after, strict=True) if left < intact]

    @cached_property
    def _present(self) -> Bools:
        return self._fed_loads(PRESENT)

    def _fed_loads(self, topology: Topology) -> Bools:
        """Per outage and point with a load."""
        batches = self._layouts(topology, self._outages)
        return np.vstack([batch.nodes[:, self._wiring.has_load] >= 0 for batch in batches])

    def _loops(self, layouts: Layouts) -> Ints:
        """edges + components, which is the number of loops but for a constant."""
        components = self._wiring.components(layouts.is_closed).max(axis=1)
        return layouts.is_closed.sum(axis=1) + components

    def _layouts(self, topology: Topology, outages: Sequence[Scenario]) -> Iterator[Layouts]:
        size = self._wiring.batch_size
        for first in range(0, len(outages), size):
            yield self._wiring.layouts(
                [Scenario(outage.failed, topology) for outage in outages[first : first + size]]
            )
