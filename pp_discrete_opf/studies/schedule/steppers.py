"""A stepper for each topology and each set of pinned taps.

Where these are written into its net, only bus powers change from step to step. pandapower then
converts the net once, and the batched power flow checks the steps that need nothing.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

from pp_discrete_opf.cache import Cache
from pp_discrete_opf.grid.setpoints import Setpoint
from pp_discrete_opf.grid.switches import PRESENT, Topology, read_operations, switch_setpoints
from pp_discrete_opf.scenario.scenario import Scenario
from pp_discrete_opf.studies.schedule.couplings import Couplings
from pp_discrete_opf.studies.schedule.pins import Pins
from pp_discrete_opf.studies.schedule.steps import PinnedStepper, ScheduleJob
from pp_discrete_opf.studies.timeseries.profiles import Profiles

_KEPT_STEPPERS = 12
# With more, too few steps share their positions to pay for a conversion.
_MOST_TAPS = 2


class Setup(NamedTuple):
    topology: Topology = PRESENT
    taps: tuple[tuple[int, float], ...] = ()  # by the number of the slow device

    @classmethod
    def of(cls, pins: Pins, couplings: Couplings) -> Setup:
        devices = couplings.devices
        taps = [each for each in pins.positions if devices[each[0]].members[0].column == "tap_pos"]
        moved = (each for each in taps if set(devices[each[0]].present) != {each[1]})
        return cls(pins.topology(couplings) or PRESENT, tuple(moved) * (len(taps) <= _MOST_TAPS))


class Steppers:
    def __init__(self, job: ScheduleJob) -> None:
        self.job, self._kept = job, Cache(_KEPT_STEPPERS)

    def on(self, setup: Setup, profiles: Profiles) -> PinnedStepper:
        plain = self._kept.get(None, lambda: PinnedStepper(self.job, profiles, PRESENT))
        setup = setup if plain.keeps_grid else Setup(setup.topology)

        def make() -> PinnedStepper:
            cells = switch_setpoints(
                read_operations(self.job.net, plain.study.rows), setup.topology
            )
            for at, position in setup.taps:
                device = self.job.couplings.devices[at]
                cells += [
                    Setpoint(member.table, member.element, member.column, present, position)
                    for member, present in zip(device.members, device.present, strict=True)
                ]
            job = replace(self.job, net=Scenario.at(cells).net(self.job.net))
            return PinnedStepper(job, profiles, setup.topology)

        return self._kept.get(setup, make) if any(setup) else plain
