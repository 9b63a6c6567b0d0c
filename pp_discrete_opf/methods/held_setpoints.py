"""A gen's setpoint beyond its band is allowed, but no voltage between the two.

From such a voltage, tangents only lead into the band. So the states in which the gens hold their
setpoints need a solve of their own.
"""

from __future__ import annotations

from collections.abc import Iterator

from pp_discrete_opf.arrays import Floats
from pp_discrete_opf.grid.devices import Remaining
from pp_discrete_opf.methods.full_space import FullSpace
from pp_discrete_opf.model.saturation import HELD_WITHIN_PU
from pp_discrete_opf.reduced.space import ControlSpace, Point

# A stiff node needs the narrow one, or its gen still reaches a Q limit. That costs a little Q.
_WINDOWS_PU = (HELD_WITHIN_PU, HELD_WITHIN_PU / 10)


def held_points(
    space: ControlSpace, full_space: FullSpace, remaining: Remaining, guess: Floats, patient: bool
) -> Iterator[Point | None]:
    """The end of each solve: with all such gens held, and without those that start in the band."""
    every, outside = {}, {}
    for at, (case, nodes) in enumerate(zip(space.problem.cases, space.circuit.nodes, strict=True)):
        band = case.voltage_limits
        for node in case.overruled:
            every[at, node] = band.fixed_pu[node]
            if not band.min_pu[node] <= guess[nodes[node]] <= band.max_pu[node]:
                outside[at, node] = band.fixed_pu[node]
    for setpoints_pu in filter(None, [every] if outside == every else [every, outside]):
        for window_pu in _WINDOWS_PU:
            ranges = {key: (vm - window_pu, vm + window_pu) for key, vm in setpoints_pu.items()}
            answer, point = full_space.solve(remaining, guess, patient, vm_ranges_pu=ranges)
            yield point
            if answer.outcome != "solved" or point is None or point.is_feasible:
                break
