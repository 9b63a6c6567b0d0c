"""What one time step hands to the next: energy, wear and the ramped units' powers."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

from pp_discrete_opf.grid.limits import POWER_TOLERANCE_MVA
from pp_discrete_opf.grid.units import UNLIMITED, Range
from pp_discrete_opf.studies.schedule.bounds import Bounds, is_within
from pp_discrete_opf.studies.schedule.couplings import Couplings
from pp_discrete_opf.studies.schedule.ramps import Ramped
from pp_discrete_opf.studies.schedule.steps import Step
from pp_discrete_opf.studies.schedule.wear import Key, Wear
from pp_discrete_opf.studies.timeseries.result import column_name


@dataclass(frozen=True)
class CouplingState:
    stored_mwh: tuple[float, ...]
    wear: tuple[Wear, ...]
    ramped_mw: tuple[Ramped | None, ...]  # None where the next step is free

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
            ramped_mw.append(Ramped(p_mw, 0.0) if p_mw >= 0 else Ramped())
        for number, (ramp, last) in enumerate(zip(couplings.ramps, ramped_mw, strict=True)):
            if last and last.unmoved_mw is not None and math.isnan(last.minimum_mw):
                is_on = ramp.commitment is None or wear[ramp.commitment].positions[0]
                ramped_mw[number] = Ramped(*last[:2], ramp.range_mw[0]) if is_on else Ramped()
        return replace(self, wear=tuple(wear), ramped_mw=tuple(ramped_mw))

    def on_a_new_day(self) -> CouplingState:
        return replace(self, wear=tuple(w._replace(used=(0.0,) * len(w.used)) for w in self.wear))

    def ramp_reach_mw(self, couplings: Couplings, step: Step) -> dict[Key, Range]:
        """`step` is any solve of the next time step."""
        return {
            ramp.key: ramp.reach_mw(last, basis)
            for ramp, last in zip(couplings.ramps, self.ramped_mw, strict=True)
            if last is not None and (basis := step.ramp_bases.get(ramp.key))
        }

    def allowed(self, target: Bounds, couplings: Couplings, row: int, step: Step) -> Bounds:
        """The bounds nearest to the target that the next time step can have."""
        devices, p_mw, curative_mw = couplings.devices, dict(target.p_mw), {}
        positions = {n: devices[n].towards(self.wear[n], to) for n, to in target.positions.items()}
        # Half of a change of topology could cut buses off.
        if any(positions.get(at) != target.positions.get(at) for at in couplings.switches):
            positions |= {at: self.wear[at].positions[0] for at in couplings.switches}
        for ramp, last in zip(couplings.ramps, self.ramped_mw, strict=True):
            can_stop = not last or last.p_mw <= ramp.edge_mw(last.minimum_mw) + POWER_TOLERANCE_MVA
            if ramp.commitment is not None and not can_stop:
                positions[ramp.commitment] = 1.0
        positions |= dict.fromkeys(positions.keys() & step.unavailable, 0.0)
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
        return replace(target, p_mw=p_mw, positions=positions, curative_mw=curative_mw)

    def after(
        self, step: Step, is_set: bool, bounds: Bounds, couplings: Couplings, row: int
    ) -> CouplingState:
        """Where nothing is set, storages rest, and all else that can run stays where it is."""
        p_mw = {storage.key: 0.0 for storage in couplings.storages} | (step.p_mw if is_set else {})
        present = step.positions if is_set else {}
        positions = {at: bounds.positions.get(at, ends[0]) for at, ends in present.items()}
        positions |= dict.fromkeys(step.unavailable, 0.0)
        ramped_mw = []
        for ramp, last in zip(couplings.ramps, self.ramped_mw, strict=True):
            basis = step.ramp_bases.get(ramp.key)
            rests = ramp.key in step.off if is_set else ramp.key[0] == "storage"
            if rests or (basis and not basis.is_available):
                last = Ramped()
            elif is_set:
                last = basis and Ramped(p_mw[ramp.key], basis.unmoved_mw, basis.range_mw[0])
            ramped_mw.append(last)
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
