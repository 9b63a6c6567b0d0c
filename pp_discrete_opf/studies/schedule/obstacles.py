"""Which coupling keeps a step from the setpoints that it could have on its own."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

from pp_discrete_opf.errors import listing
from pp_discrete_opf.grid.units import UNLIMITED
from pp_discrete_opf.studies.schedule.bounds import Bounds, is_within
from pp_discrete_opf.studies.schedule.ramps import RAMP_COLUMN
from pp_discrete_opf.studies.schedule.steps import Step
from pp_discrete_opf.studies.schedule.storages import FINAL_COLUMN
from pp_discrete_opf.studies.schedule.window import Entry, Window


def blame(window: Window, at: int, entry: Entry) -> str:
    """A sentence for a step that is not solved; none if it cannot be solved on its own either."""
    row, free = window.rows[at], window.uncoupled[at]
    has_time = window.clock.elapsed_s < (window.clock.limit_s or math.inf)
    if not free.is_solved and has_time:
        free = window.solves.solve([(row, window.loosest)])[0]
    suspects = list(_suspects(window, entry, free)) if free.is_solved else []
    released = window.solves.solve([(row, bounds) for _, bounds in suspects if has_time])
    named = [text for (text, _), step in zip(suspects, released, strict=False) if step.is_solved]
    named = list(dict.fromkeys(named or [text for text, _ in suspects]))
    return (
        f"On its own this step can be solved. In the way: {listing(named)}. Loosen that. "
        * bool(named)
    )


def _suspects(window: Window, entry: Entry, free: Step) -> Iterator[tuple[str, Bounds]]:
    """Each bound that the free answer breaks: what it comes from, and the bounds without it."""
    couplings, state, bounds = window.couplings, entry.before, entry.bounds
    ramps = {ramp.key: f"{RAMP_COLUMN!r} of {ramp.label}" for ramp in couplings.ramps}
    energies = {
        storage.key: f"the energy of {storage.label}, which holds {stored_mwh:.4g} MWh"
        for storage, stored_mwh in zip(couplings.storages, state.stored_mwh, strict=True)
    }
    ramp_reach_mw = state.ramp_reach_mw(couplings, free)
    for key, ends in bounds.p_mw.items():
        if key in free.p_mw and key not in free.off and not is_within(p_mw := free.p_mw[key], ends):
            column = "max_e_mwh" if p_mw > ends[1] else "min_e_mwh"
            is_ramp = key not in energies or not is_within(p_mw, ramp_reach_mw.get(key, UNLIMITED))
            text = ramps[key] if is_ramp else f"{energies[key]} ({column!r} and {FINAL_COLUMN})"
            yield (
                text,
                replace(bounds, p_mw={**bounds.p_mw, key: window.loosest.p_mw.get(key, UNLIMITED)}),
            )
    for key, p_mw in free.curative_mw:
        if not is_within(p_mw, bounds.curative_mw.get(key, UNLIMITED)):
            yield f"{energies[key]} (curative_minutes)", replace(bounds, curative_mw={})
    for number, position in bounds.positions.items():
        device, ends = couplings.devices[number], free.positions.get(number, (position,) * 2)
        if is_within(position, ends):
            continue
        # Where nothing forbids this move, it would forbid a later one.
        obstacles = list(device.obstacles(state.wear[number], ends[0])) or [
            *((m, "max_operations") for m in device.members if m.max_operations < math.inf),
            *((m, "min_hold_minutes") for m in device.members if m.hold_steps > 1),
        ]
        texts = [f"{column!r} of {member.label}" for member, column in obstacles]
        freed = couplings.switches if device.kind == "switch" else [number]
        kept = {other: at for other, at in bounds.positions.items() if other not in freed}
        for text in texts or ([ramps[device.key]] if device.key in ramps else []):
            yield text, replace(bounds, positions=kept)
