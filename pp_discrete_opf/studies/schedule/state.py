"""What one time step hands to the next: energy, wear and the ramped units' powers."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

from pp_discrete_opf.grid.limits import POWER_TOLERANCE_MVA
from pp_discrete_opf.grid.units import UNLIMITED, Range
from pp_discrete_opf.studies.schedule.bounds import Bounds, is_within
from pp_discrete_opf.studies.schedule.couplings import Couplings
from pp_discrete_opf.studies.schedule.steps import Step
from pp_discrete_opf.studies.schedule.wear import Key, Wear
from pp_discrete_opf.studies.timeseries.result import column_name


@dataclass(frozen=True)
class CouplingState:
    stored_mwh: tuple[float, ...]
    wear: tuple[Wear, ...]
    # Per ramp, its unit's last power and what that would have been unmoved; None if it had none.
    ramped_mw: tuple[Range | None, ...]

    @classmethod
    def at_start(cls, couplings: Couplings) -> CouplingState:
        stored_mwh = tuple(storage.start_mwh for storage in couplings.storages)
        wear = tuple(device.unworn for device in couplings.devices)
        return cls(stored_mwh, wear, (None,) * len(couplings.ramps))

    def completed(self, couplings: Couplings, last_row: Mapping[str, float]) -> CouplingState:
        """Gens that a stored state does not follow are as the last step's setpoints have them."""
        wear, ramped_mw = [device.unworn for device in couplings.devices], list(self.ramped_mw)
        for number, device in enumerate(couplings.devices):
            position = last_row.get(column_name("setpoint", *device.members[0].cell), math.nan)
            if number < len(self.wear) and len(self.wear[number].used) == len(device.members):
                wear[number] = self.wear[number]
            elif not math.isnan(position):
                wear[number] = wear[number]._replace(positions=(position,) * len(device.members))
        for ramp in couplings.ramps[len(ramped_mw) :]:
            p_mw = last_row.get(column_name("setpoint", "gen", "p_mw", ramp.key[1]), math.nan)
            is_on = ramp.commitment is not None and wear[ramp.commitment].positions[0]
            ramped_mw.append((p_mw if is_on and p_mw >= 0 else 0.0, 0.0))
        return replace(self, wear=tuple(wear), ramped_mw=tuple(ramped_mw))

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
        positions = {n: devices[n].towards(self.wear[n], to) for n, to in target.positions.items()}
        # Half of a change of topology could cut buses off.
        if any(positions.get(at) != target.positions.get(at) for at in couplings.switches):
            positions |= {at: self.wear[at].positions[0] for at in couplings.switches}
        for ramp, last in zip(couplings.ramps, self.ramped_mw, strict=True):
            basis = step.ramp_bases.get(ramp.key)
            can_stop = not (last and basis) or last[0] <= ramp.start_mw(basis) + POWER_TOLERANCE_MVA
            if ramp.commitment is not None and not can_stop:
                positions[ramp.commitment] = 1.0
        for key, reach_mw in self.ramp_reach_mw(couplings, step).items():
            p_mw[key] = _clipped(p_mw.get(key, UNLIMITED), reach_mw)
        for storage, stored_mwh in zip(couplings.storages, self.stored_mwh, strict=True):
            spare_mwh, room_mwh = storage.headroom_mwh(storage.retention * stored_mwh, row)
            reach_mw = storage.power_range_mw(spare_mwh, room_mwh, storage.hours)
            p_mw[storage.key] = _clipped(p_mw[storage.key], reach_mw)
            if hours := couplings.curative_hours:  # the outage may come at either end of the step
                after_mwh = storage.stored_after_mwh(stored_mwh, p_mw[storage.key][0], row)
                ends = map(storage.headroom_mwh, (stored_mwh, after_mwh), (max(row - 1, 0), row))
                spare_mwh, room_mwh = map(min, *ends)
                curative_mw[storage.key] = storage.power_range_mw(spare_mwh, room_mwh, hours)
        return Bounds(p_mw, positions, curative_mw)

    def after(
        self, step: Step | None, bounds: Bounds, couplings: Couplings, row: int
    ) -> CouplingState:
        """Without a step nothing is set: storages rest, and all else stays where it is."""
        p_mw = {storage.key: 0.0 for storage in couplings.storages} | (step.p_mw if step else {})
        present = step.positions if step else {}
        positions = {at: bounds.positions.get(at, ends[0]) for at, ends in present.items()}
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
    low, high = (mw if is_within(mw, reach) else min(max(mw, reach[0]), reach[1]) for mw in ends)
    return low, high
