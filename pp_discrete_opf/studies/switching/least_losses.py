"""The open points with the least losses by the loop formula: descents, and kicks between them."""

from __future__ import annotations

import numpy as np

from pp_discrete_opf.clock import Clock
from pp_discrete_opf.grid.switches import Topology
from pp_discrete_opf.studies.switching.exchanges import OpenPoints

# They gain up to 2 % on the 118 and 136-bus feeders, whose best so many reach at drawn loads.
_KICKS = 300
# In exchanges. The descent would take a single one back.
_KICK_SIZES = range(2, 6)
# The formula ignores the limits and how currents follow the voltages, so its best may not win.
_PROPOSED = 16
# The next line on either side, which may have a switch at each end.
_KEPT_PER_LOOP = 4
# Above rounding, which would let a descent cycle between equal choices.
_NOISE_MW = 1e-12


def proposals(start: OpenPoints, clock: Clock) -> set[Topology]:
    """The best local optima that were met. The same start gives the same ones."""
    random, best = np.random.default_rng(0), _descended(start)
    scores = {best.topology: best.score}
    for _ in range(_KICKS):
        clock.remaining_s()
        found = _descended(_kicked(best, random))
        scores[found.topology] = found.score
        if found.score < best.score:
            best = found
    return set(sorted(scores, key=scores.__getitem__)[:_PROPOSED])


def hopeless(start: OpenPoints) -> set[Topology]:
    """The exchanges that raise the losses, and by more than a few others of their loop."""
    loops, branches, changes = start.exchanges
    order = np.lexsort((changes, loops))
    ranks = np.arange(len(order)) - np.searchsorted(loops, loops[order])
    dropped = order[(ranks >= _KEPT_PER_LOOP) & (changes[order] > 0)]
    moves, topology = start.branches.moves, start.branches.topology
    return {
        topology.symmetric_difference(moves[closing] + moves[opening])
        for closing, opening in zip(start.opened[loops[dropped]], branches[dropped], strict=True)
    }


def _descended(points: OpenPoints) -> OpenPoints:
    while (changes := points.exchanges[2]).min(initial=0.0) < -_NOISE_MW:
        points = points.after(int(changes.argmin()))
    return points


def _kicked(points: OpenPoints, random: np.random.Generator) -> OpenPoints:
    for _ in range(random.choice(_KICK_SIZES)):
        if count := len(points.exchanges[0]):
            points = points.after(int(random.integers(count)))
    return points
