"""A gen's setpoint beyond its band is allowed, but no voltage between the two.

From such a voltage, tangents only lead into the band. So the states in which the gens hold their
setpoints need a solve of their own.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Generator, Iterator

import numpy as np

from pp_discrete_opf.arrays import Floats
from pp_discrete_opf.grid.devices import Remaining
from pp_discrete_opf.grid.limits import HELD_PU, VOLTAGE_TOLERANCE_PU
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
    """The power flow at the end of each solve, which need not be feasible.

    All such gens are held, and then those that start outside their band. Failing both, each
    gen is held alone. Other sets are too many to try.
    """
    cases = space.problem.cases
    bands = {
        (at, node): case.voltage_limits for at, case in enumerate(cases) for node in case.overruled
    }
    setpoints_pu = {place: band.fixed_pu[place[1]] for place, band in bands.items()}
    bands_pu = {
        (at, node): tuple(np.clip((band.min_pu[node], band.max_pu[node]), *PLAUSIBLE_VM_PU))
        for (at, node), band in bands.items()
    }

    def outside(z: Floats) -> dict[Place, float]:
        voltages_pu = {(at, node): z[space.circuit.nodes[at][node]] for at, node in bands}
        return {
            place: vm_pu
            for place, vm_pu in voltages_pu.items()
            if abs(vm_pu - np.clip(vm_pu, *bands_pu[place])) > VOLTAGE_TOLERANCE_PU
        }

    def solves(held: set[Place]) -> Generator[Point | None, None, bool]:
        """Tell if one succeeded. The other gens get their bands only if they need them."""
        for others_pu in [{}] if len(held) == len(bands) else [{}, bands_pu]:
            for window_pu in _WINDOWS_PU:
                ranges_pu = others_pu | {
                    place: (setpoints_pu[place] - window_pu, setpoints_pu[place] + window_pu)
                    for place in held
                }
                answer, point = full_space.solve(remaining, guess, patient, vm_ranges_pu=ranges_pu)
                yield point
                if answer.outcome == "infeasible" and window_pu == _WINDOWS_PU[0]:
                    return False
                if answer.outcome != "solved":
                    break
                if point is not None and point.is_feasible:
                    # An elastic point is feasible between band and setpoint too.
                    beyond_pu = outside(point.z).items()
                    if all(abs(vm_pu - setpoints_pu[at]) < HELD_PU for at, vm_pu in beyond_pu):
                        return True
                    break
        return False

    by_gen: defaultdict[int, set[Place]] = defaultdict(set)
    for at, node in bands:
        by_gen[cases[at].sources[node][0]].add((at, node))
    tried: list[set[Place]] = [set()]
    for sets in ([set(bands), set(outside(guess))], by_gen.values()):
        is_found = False
        for held in (held for held in sets if held not in tried):
            tried.append(held)
            is_found |= yield from solves(held)
        if is_found:
            return
