"""Voltage angles at no load, and the open switches that have a phase shift across them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from networkx.utils import UnionFind

from pp_discrete_opf.arrays import Bools, Floats, Ints
from pp_discrete_opf.grid.network import Network

# Vector groups differ by multiples of 30°; a phase shifter in a loop usually turns less.
_OUT_OF_PHASE_RAD = np.deg2rad(25.0)


def no_load_angles(
    network: Network, starts: Ints, ends: Ints, is_closed: Bools
) -> tuple[Floats, Bools]:
    """Per node its angle now, and per edge whether closing it would be a short circuit.

    The edges are the network's branches and then any couplers. What is dead takes the angle
    that the first edge to reach it would give.
    """
    joined, is_used = UnionFind(), is_closed.copy()
    joined.union(*np.flatnonzero(network.is_reference).tolist())
    for edge in np.argsort(~is_closed, kind="stable").tolist():
        is_used[edge] |= joined[starts[edge]] != joined[ends[edge]]
        joined.union(starts[edge], ends[edge])
    shifts_rad = np.pad(network.shift_rad, (0, len(starts) - len(network.shift_rad)))
    angles_rad = replace(
        network, from_node=starts, to_node=ends, is_on=is_used, shift_rad=shifts_rad
    ).flat_angles_rad
    gaps_rad = np.angle(np.exp(1j * (angles_rad[starts] - shifts_rad - angles_rad[ends])))
    is_shifted = abs(gaps_rad) > _OUT_OF_PHASE_RAD
    # If closed loops do not add up either, these angles say nothing.
    return angles_rad, is_shifted & ~is_shifted[is_closed].any()
