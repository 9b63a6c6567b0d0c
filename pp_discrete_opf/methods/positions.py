"""In a vast grid, the taps and shunts are chosen first, with the powers continuous.

A tap's step pays only if many units follow it. A search over all levels at once does not find
such moves, and each tap ties all parts of the grid into one.
"""

from __future__ import annotations

import numpy as np

from pp_discrete_opf.arrays import Floats, Ints
from pp_discrete_opf.methods import slp
from pp_discrete_opf.methods.search import SAME_MERIT, Search
from pp_discrete_opf.reduced.active_set import NEAR
from pp_discrete_opf.reduced.space import Point
from pp_discrete_opf.reduced.tangent import MERIT_SCALE, REACH_PU, SCALED_TOLERANCE
from pp_discrete_opf.solvers import highs

# One or two find the limits that a tap brings into play, and the others mend the tangents' error.
_MOST_DIVES = 5
# Of all that the units can gain. A search among many small units ends nearer to the relaxation
# than this, and one among a few large units far from it.
_MOST_LOST_SHARE = 0.005


def suits(search: Search) -> bool:
    controls = search.space.controls
    is_linear = not (search.space.is_curved or len(controls.selectors))
    return search.is_vast and is_linear and "position" in controls.kinds


def hold_positions(search: Search, relaxed: Point) -> None:
    """At the best dive's levels that the power flow bears out, if any."""
    space, active = search.space, search.relaxation.active
    held = np.flatnonzero(np.array(space.controls.kinds) == "position")
    search.relaxation.forms.add("controls")
    centre, gap = relaxed, max(search.accepted_distance, SAME_MERIT)
    for _ in range(_MOST_DIVES):
        search.tick()
        dived = _dive(search, centre, held) if centre.has_sensitivities else None
        if dived is None or (flow := space.solve(dived[0], centre)) is None:
            return
        if active.extend(flow) and flow.violation > NEAR:
            continue
        lower, upper = space.controls.lower.copy(), space.controls.upper.copy()
        lower[held] = upper[held] = flow.controls[held]
        centre = slp.solve(active, lower, upper, flow, search.clock) or flow
        if centre.is_feasible and (search.bound is None or centre.merit < search.bound.merit):
            search.held, search.bound = held.tolist(), centre
        if centre.is_feasible and centre.merit < dived[1] + gap:
            return


def release_if_dear(search: Search, relaxed: Point) -> bool:
    """Free the held devices unless the search has come near the relaxation, and tell if so."""
    controls, devices = search.space.controls, slice(len(search.devices))
    spans = (controls.upper - controls.lower)[devices]
    most_lost = _MOST_LOST_SHARE * abs(relaxed.merit_gradient[devices]) @ spans
    if search.best is not None and search.best.point.merit <= relaxed.merit + most_lost:
        return False
    search.held, search.bound = [], None
    return True


def _dive(search: Search, centre: Point, devices: Ints) -> tuple[Floats, float] | None:
    """The controls with each of these devices on a level close by, and the predicted merit."""
    controls, active = search.space.controls, search.relaxation.active
    active.extend(centre)
    down = np.maximum(controls.lower - centre.controls, -REACH_PU)
    up = np.minimum(controls.upper - centre.controls, REACH_PU)
    levels_of: dict[int, Floats] = {}
    for at in devices.tolist():
        levels, setting = search.devices[at].levels, centre.settings[at]
        first = max(np.searchsorted(levels, setting, "right") - 2, 0)
        near = slice(first, np.searchsorted(levels, setting) + 2)
        levels_of[at] = controls.levels[controls.device_of == at][near]
        down[at], up[at] = levels_of[at][[0, -1]] - centre.controls[at]
    program = slp.step_program(centre, active, down, up)
    _thin_out(program.matrix[:, : len(controls)], up - down)
    moves = {at: levels - centre.controls[at] for at, levels in levels_of.items()}
    try:
        x = highs.round_to(moves, program, search.clock.remaining_s())
    except highs.HighsError:  # the joint search takes over, and reports a breakdown of its own
        return None
    if x is None:
        return None
    proposed = np.clip(centre.controls + x[: len(controls)], controls.lower, controls.upper)
    for at, levels in levels_of.items():
        proposed[at] = levels[abs(levels - proposed[at]).argmin()]
    return proposed, centre.smooth_merit + float(program.cost[:-1] @ x[:-1]) / MERIT_SCALE


def _thin_out(slopes: Floats, spans: Floats) -> None:
    """Drop each row's faintest slopes, as long as together they move it by less than NEAR."""
    effects = abs(slopes) * spans
    order = np.argsort(effects, axis=1)
    is_faint = np.empty(slopes.shape, bool)
    summed = np.take_along_axis(effects, order, axis=1).cumsum(axis=1)
    np.put_along_axis(is_faint, order, summed < NEAR * SCALED_TOLERANCE, axis=1)
    slopes[is_faint] = 0.0
