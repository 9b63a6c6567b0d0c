"""In a vast grid, the taps and shunts are chosen first, with the powers continuous.

A tap's step pays only if many units follow it. A search over all levels at once does not find
such moves, and each tap ties all parts of the grid into one.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pp_discrete_opf.arrays import Floats, Ints
from pp_discrete_opf.methods import slp
from pp_discrete_opf.methods.rounding import Allowed, rounded
from pp_discrete_opf.methods.search import SAME_MERIT, Search
from pp_discrete_opf.reduced.active_set import NEAR
from pp_discrete_opf.reduced.cuts import tangent_cuts
from pp_discrete_opf.reduced.space import Point
from pp_discrete_opf.reduced.tangent import MERIT_SCALE, REACH_PU, SCALED_TOLERANCE
from pp_discrete_opf.solvers import highs

# SimBench's grids need up to five. Later ones only save a few tap moves.
_MOST_ROUNDS = 10
# Of all that the units can gain. A search among many small units ends nearer to the relaxation
# than this, and one among a few large units far from it.
_MOST_LOST_SHARE = 0.005


def suits(search: Search) -> bool:
    controls = search.space.controls
    is_linear = not (search.space.is_curved or len(controls.selectors))
    return search.is_vast and is_linear and "position" in controls.kinds


def hold_positions(search: Search, relaxed: Point) -> None:
    """At the best levels that the power flow bears out, if any.

    Each round starts where the last one ended, until it promises no gain.
    """
    space, active = search.space, search.relaxation.active
    held = np.flatnonzero(np.array(space.controls.kinds) == "position")
    search.relaxation.forms.add("controls")
    centre, gap = relaxed, max(search.least_gain, SAME_MERIT)
    known: list[Point] = []
    for _ in range(_MOST_ROUNDS):
        search.tick()
        below = np.inf if search.bound is None else search.bound.merit - gap
        controls = _propose(search, centre, known, held, below, gap)
        if controls is None or (flow := space.solve(controls, centre)) is None:
            return
        if active.extend(flow) and flow.violation > NEAR:
            known.append(flow)
            continue
        lower, upper = space.controls.lower.copy(), space.controls.upper.copy()
        lower[held] = upper[held] = flow.controls[held]
        known.append(centre)
        centre = slp.solve(active, lower, upper, flow, search.clock) or flow
        if centre.is_feasible and (search.bound is None or centre.merit < search.bound.merit):
            search.held, search.bound = held.tolist(), centre


def release_if_dear(search: Search, relaxed: Point) -> bool:
    """Free the held devices unless the search has come near the relaxation, and tell if so."""
    controls, devices = search.space.controls, slice(len(search.devices))
    spans = (controls.upper - controls.lower)[devices]
    most_lost = _MOST_LOST_SHARE * abs(relaxed.merit_gradient[devices]) @ spans
    if search.best is not None and search.best.point.merit <= relaxed.merit + most_lost:
        return False
    search.held, search.bound = [], None
    return True


def _propose(
    search: Search, centre: Point, known: list[Point], devices: Ints, below: float, gap: float
) -> Floats | None:
    """The controls with these devices on levels close by, if they promise a merit `below` that."""
    if not all(point.has_sensitivities for point in (centre, *known)):
        return None
    controls, clock = search.space.controls, search.clock
    down = np.maximum(controls.lower - centre.controls, -REACH_PU)
    up = np.minimum(controls.upper - centre.controls, REACH_PU)
    near = [_levels_near(search, centre, at) for at in devices.tolist()]
    moves = [levels - now for levels, now in zip(near, centre.controls[devices], strict=True)]
    down[devices], up[devices] = np.transpose([own[[0, -1]] for own in moves])
    allowed = Allowed(devices, np.array([len(own) for own in moves]), np.concatenate(moves))
    program = _program(search, centre, known, down, up)

    def promises(x: Floats) -> bool:
        return bool(centre.smooth_merit + program.cost[:-1] @ x[:-1] / MERIT_SCALE < below)

    try:
        optimum = highs.solve(program, clock.remaining_s())
    except highs.HighsError:  # the joint search takes over, and reports a breakdown of its own
        return None
    if optimum is None or not promises(optimum.x):
        return None
    x = rounded(program, optimum, allowed, MERIT_SCALE * gap, clock.remaining_s())
    proposed = np.clip(centre.controls + x[: len(controls)], controls.lower, controls.upper)
    for at, levels in zip(devices.tolist(), near, strict=True):
        proposed[at] = levels[abs(levels - proposed[at]).argmin()]  # without the sum's noise
    return proposed if promises(x) else None


def _levels_near(search: Search, centre: Point, device: int) -> Floats:
    """Two on either side, or one if it is on a level. A tangent says little about others."""
    controls = search.space.controls
    levels, setting = search.devices[device].levels, centre.settings[device]
    first = max(np.searchsorted(levels, setting, "right") - 2, 0)
    return controls.levels[controls.device_of == device][
        first : np.searchsorted(levels, setting) + 2
    ]


def _program(
    search: Search, centre: Point, known: list[Point], down: Floats, up: Floats
) -> highs.Program:
    """With cuts, since each tap's move adds a circulating current that no one tangent shows."""
    space, active = search.space, search.relaxation.active
    active.extend(centre)
    program = slp.step_program(centre, active, down, up)
    matrices, uppers = [program.matrix], [program.upper]
    for cuts in tangent_cuts(centre, known, active.rows[space.is_hard[active.rows]]):
        scales = SCALED_TOLERANCE / space.rows.tolerance[cuts.rows]
        matrix = np.zeros((len(scales), len(program.cost)))
        matrix[:, : len(down)], matrix[:, -1] = scales[:, None] * cuts.slopes, -1.0
        matrices.append(matrix)
        uppers.append(-scales * cuts.excess)
    return replace(program, matrix=np.vstack(matrices), upper=np.concatenate(uppers))
