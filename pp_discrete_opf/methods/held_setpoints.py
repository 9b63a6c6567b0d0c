"""A gen's setpoint beyond its band is allowed, but no voltage between the two.

From such a voltage, tangents only lead into the band. So the states in which the gens hold their
setpoints need a solve of their own.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from pp_discrete_opf.arrays import Floats
from pp_discrete_opf.grid.case import Case
from pp_discrete_opf.grid.devices import Remaining
from pp_discrete_opf.grid.limits import VOLTAGE_TOLERANCE_PU
from pp_discrete_opf.grid.problem import PLAUSIBLE_VM_PU
from pp_discrete_opf.grid.units import Range
from pp_discrete_opf.methods.full_space import FullSpace
from pp_discrete_opf.model.saturation import HELD_WITHIN_PU
from pp_discrete_opf.reduced.space import ControlSpace, Point

# The stiffer a node, the narrower it needs, or its gen still reaches a Q limit. Each costs more Q.
_WINDOWS_PU = (HELD_WITHIN_PU, HELD_WITHIN_PU / 10, HELD_WITHIN_PU / 100)

Place = tuple[int, int]  # a case, and a node of it


def held_points(
    space: ControlSpace, full_space: FullSpace, remaining: Remaining, guess: Floats, patient: bool
) -> Iterator[Point | None]:
    """Per solve, its point if that is feasible.

    All such gens are held, and then those that start outside their band. Failing both, each
    gen is held alone. Other sets are too many to try.
    """
    cases = space.problem.cases
    places = [(at, node) for at, case in enumerate(cases) for node in case.overruled]
    outside: set[Place] = set()
    by_gen: defaultdict[int, set[Place]] = defaultdict(set)
    for at, node in places:
        band, vm_pu = cases[at].voltage_limits, guess[space.circuit.nodes[at][node]]
        if max(band.min_pu[node] - vm_pu, vm_pu - band.max_pu[node]) > VOLTAGE_TOLERANCE_PU:
            outside.add((at, node))
        by_gen[cases[at].sources[node][0]].add((at, node))
    tried: list[set[Place]] = [set()]
    for sets in ([set(places), outside], by_gen.values()):
        is_found = False
        for held in (held for held in sets if held not in tried):
            tried.append(held)
            for ranges_pu in _ranges(cases, held, set(places) - held):
                answer, point = full_space.solve(remaining, guess, patient, vm_ranges_pu=ranges_pu)
                if point is not None and point.is_feasible:
                    is_found = True
                    yield point
                    break
                yield None
                if answer.outcome != "solved":
                    break
        if is_found:
            return


def _ranges(
    cases: Sequence[Case], held: set[Place], others: set[Place]
) -> Iterator[dict[Place, Range]]:
    """The model lets the others end between band and setpoint. If they do, they get their band."""
    bands_pu = {}
    for at, node in others:
        band = cases[at].voltage_limits
        bands_pu[at, node] = tuple(
            np.clip((band.min_pu[node], band.max_pu[node]), *PLAUSIBLE_VM_PU)
        )
    setpoints_pu = {(at, node): cases[at].voltage_limits.fixed_pu[node] for at, node in held}
    for of_others in [{}, bands_pu] if others else [{}]:
        for window_pu in _WINDOWS_PU:
            windows = {
                place: (vm - window_pu, vm + window_pu) for place, vm in setpoints_pu.items()
            }
            yield of_others | windows
