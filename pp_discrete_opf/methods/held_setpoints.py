"""A gen's setpoint beyond its band is allowed, but no voltage between the two.

From such a voltage, tangents only lead into the band. So the states in which the gens hold their
setpoints need a solve of their own.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from pp_discrete_opf.arrays import Floats
from pp_discrete_opf.grid.devices import Remaining
from pp_discrete_opf.grid.limits import VOLTAGE_TOLERANCE_PU
from pp_discrete_opf.grid.problem import PLAUSIBLE_VM_PU
from pp_discrete_opf.methods.full_space import FullSpace
from pp_discrete_opf.model.saturation import HELD_WITHIN_PU
from pp_discrete_opf.reduced.space import ControlSpace, Point

# The stiffer a node, the narrower it needs, or its gen still reaches a Q limit. Each costs more Q.
_WINDOWS_PU = (HELD_WITHIN_PU, HELD_WITHIN_PU / 10, HELD_WITHIN_PU / 100)

Place = tuple[int, int]  # a case, and a node of it


def held_points(
    space: ControlSpace, full_space: FullSpace, remaining: Remaining, guess: Floats, patient: bool
) -> Iterator[Point | None]:
    """The end of each solve, with some such gens held and the others within their bands."""
    cases = space.problem.cases
    places = [(at, node) for at, case in enumerate(cases) for node in case.overruled]
    for held in _sets_to_hold(space, places, guess):
        for window_pu in _WINDOWS_PU:
            ranges_pu = {}
            for at, node in places:
                band = cases[at].voltage_limits
                around_pu = band.fixed_pu[node] - window_pu, band.fixed_pu[node] + window_pu
                own_pu = np.clip((band.min_pu[node], band.max_pu[node]), *PLAUSIBLE_VM_PU)
                ranges_pu[at, node] = around_pu if (at, node) in held else tuple(own_pu)
            answer, point = full_space.solve(remaining, guess, patient, vm_ranges_pu=ranges_pu)
            yield point
            if point is not None and point.is_feasible and answer.outcome == "solved":
                return
            if answer.outcome != "solved":
                break


def _sets_to_hold(space: ControlSpace, places: list[Place], guess: Floats) -> list[set[Place]]:
    """All; those that start outside their band; each gen alone. Other sets are too many to try."""
    outside: set[Place] = set()
    by_gen: defaultdict[int, set[Place]] = defaultdict(set)
    for at, node in places:
        case, vm_pu = space.problem.cases[at], guess[space.circuit.nodes[at][node]]
        band = case.voltage_limits
        if max(band.min_pu[node] - vm_pu, vm_pu - band.max_pu[node]) > VOLTAGE_TOLERANCE_PU:
            outside.add((at, node))
        by_gen[case.sources[node][0]].add((at, node))
    sets = [set(places), outside, *by_gen.values()]
    return [held for at, held in enumerate(sets) if held and held not in sets[:at]]
