"""What one time step hands to the next: energy, wear and the ramped units' powers."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from pp_discrete_opf.grid.units import UNLIMITED, Range
from pp_discrete_opf.studies.schedule.bounds import Bounds, is_within
from pp_discrete_opf.studies.schedule.couplings import Couplings
from pp_discrete_opf.studies.schedule.steps import Step
from pp_discrete_opf.studies.schedule.wear import Key, Wear

# The tolerance of powers: a solver leaves a gen that far above the power that it may stop from.
_STOP_MARGIN_MW = 1e-4


@dataclass(frozen=True)
class CouplingState:
    stored_mwh: tuple[float, ...]
    wear: tuple[Wear, ...]
    # Per ramp, its unit's last power and what that would have been unmoved; None if it had none.
    ramped_mw: tuple[Range | None, ...]

    @classmethod
    def at_start(cls, couplings: Couplings) -> CouplingState:
        stored_mwh = tuple(storage.start_mwh for storage in couplings.storages)
        wear = tuple(Wear(d.present, (0.0,) * len(d.members), 0) for d in couplings.devices)
        return cls(stored_mwh, wear, (None,) * len(couplings.ramps))

    def on_a_new_day(self) -> CouplingState:
        return replace(self, wear=tuple(w._replace(used=(0.0,) * len(w.used)) for w in self.wear))

    def ramp_reach_mw(self, couplings: Couplings, step: Step) -> dict[Key, Range]:
        """`step` is any solve of the next time step."""
        reach_mw = {}
        for ramp, last in zip(couplings.ramps, self.ramped_mw, strict=True):
            if last is not None and (basis := step.ramp_bases.get(ramp.key)):
                down_mw, up_mw = ramp.reach_mw(basis.unmoved_mw - last[1])
                reach_mw[ramp.key] = last[0] + down_mw, last[0] + up_mw
                if ramp.commitment is not None and not self.wear[ramp.commitment].positions[0]:
                    reach_mw[ramp.key] = -math.inf, ramp.start_mw(basis)
        return reach_mw

    def allowed(self, target: Bounds, couplings: Couplings, row: int, step: Step) -> Bounds:
        """The bounds nearest to the target that the next time step can have."""
        devices, p_mw, curative_mw = couplings.devices, dict(target.p_mw), {}
        positions = {
            at: devices[at].towards(self.wear[at], to) for at, to in target.positions.items()
        }
        # Half of a change of topology could cut buses off.
        if any(positions.get(at) != target.positions.get(at) for at in couplings.switches):
            positions |= {at: self.wear[at].positions[0] for at in couplings.switches}
        for ramp, last in zip(couplings.ramps, self.ramped_mw, strict=True):
            basis = step.ramp_bases.get(ramp.key)
            can_stop = not (last and basis) or last[0] <= ramp.start_mw(basis) + _STOP_MARGIN_MW
            if ramp.commitment is not None and not can_stop:
                positions[ramp.commitment] = 1.0
        for key, reach_mw in self.ramp_reach_mw(couplings, step).items():
            p_mw[key] = _clipped(p_mw.get(key, UNLIMITED), reach_mw)
        for storage, stored_mwh in zip(couplings.storages, self.stored_mwh, strict=True):
            spare_mwh, room_mwh = storage.headroom_mwh(storage.retention * stored_mwh, row)
            reach_mw = storage.power_range_mw(spare_mwh, room_mwh, storage.hours)
            p_mw[storage.key] = _clipped(p_mw[storage.key], reach_mw)
            if couplings.curative_hours:  # the outage may come at either end of the step
                after_mwh = storage.stored_after_mwh(stored_mwh, p_mw[storage.key][0], row)
                ends = (
                    storage.headroom_mwh(stored_mwh, max(row - 1, 0)),
                    storage.headroom_mwh(after_mwh, row),
                )
                spare_mwh, room_mwh = map(min, *ends)
                curative_mw[storage.key] = storage.power_range_mw(
                    spare_mwh, room_mwh, couplings.curative_hours
                )
        return Bounds(p_mw, positions, curative_mw)

    def after(
        self, step: Step | None, bounds: Bounds, couplings: Couplings, row: int
    ) -> CouplingState:
        """Without a step nothing is set: storages rest, and all else stays where it is."""
        p_mw = {storage.key: 0.0 for storage in couplings.storages} | (step.p_mw if step else {})
        positions = {
            number: bounds.positions.get(number, ends[0])
            for number, ends in (step.positions.items() if step else ())
        }
        ramped_mw: list[Range | None] = []
        for ramp, last in zip(couplings.ramps, self.ramped_mw, strict=True):
            if step is None:
                ramped_mw.append((0.0, 0.0) if ramp.key in p_mw else last)
            else:
                basis = step.ramp_bases.get(ramp.key)
                ramped_mw.append(basis and (p_mw[ramp.key], basis.unmoved_mw))
        return CouplingState(
            tuple(
                storage.stored_after_mwh(stored_mwh, p_mw[storage.key], row)
                for storage, stored_mwh in zip(couplings.storages, self.stored_mwh, strict=True)
            ),
            tuple(
                device.advanced(self.wear[number], positions.get(number))
                for number, device in enumerate(couplings.devices)
            ),
            tuple(ramped_mw),
        )


def _clipped(ends: Range, reach: Range) -> Range:
    low, high = (
        end if is_within(end, reach) else min(max(end, reach[0]), reach[1]) for end in ends
    )
    return low, high
