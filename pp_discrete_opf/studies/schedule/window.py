"""The steps that are scheduled together, and a plan for them that can be run."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from pp_discrete_opf.clock import Clock
from pp_discrete_opf.grid.problem import Problem
from pp_discrete_opf.studies.schedule.bounds import Bounds
from pp_discrete_opf.studies.schedule.couplings import Couplings
from pp_discrete_opf.studies.schedule.ramps import RAMP_COLUMN
from pp_discrete_opf.studies.schedule.solves import Solves
from pp_discrete_opf.studies.schedule.state import CouplingState
from pp_discrete_opf.studies.schedule.steps import Step
from pp_discrete_opf.studies.schedule.weights import Weights
from pp_discrete_opf.studies.timeseries.profiles import Profiles

# As shares of `Prices.typical`, far below any real gain: ties go to fewer moves, and to rest.
_MOVE_TIE_BREAK = 2e-5
_STORAGE_TIE_BREAK = 1e-5
_INFEASIBLE_STEP = 1e3  # more than all steps of a window can gain
_RELATIVE_GAP = 1e-4  # a tenth of what the tests allow against dynamic programming
# A curtailed MW would have lost a few percent on the lines. Burning it must not gain those.
_LOSS_PREMIUM = 1.05
# An energy limit counts before the charge at the end, by more than any storage loses on the way.
LIMIT_WEIGHT = 4.0
# Of a window's time, what its programs leave for confirming their plan.
CONFIRMING_SHARE = 0.4


@dataclass(frozen=True)
class Prices:
    """What the program counts beside the objective, in the unit of a step's objective."""

    size_mw: float  # a typical power
    typical: float  # what that is typically worth
    highest: float  # and under the heaviest of the operator's rules
    infeasible_step: float  # also that of a violation by a branch's whole limit

    @classmethod
    def of(cls, problem: Problem, couplings: Couplings, profiles: Profiles) -> Prices:
        """`problem` is the first step's, whose prices may be far below those of the others."""
        base_mva = problem.network.base_mva
        ranges_mw = [(u.when_running or u).p_range_mw for u in problem.units if u.is_dispatched]
        size_mw = min(max([0.01 * base_mva, *(high - low for low, high in ranges_mw)]), base_mva)
        typical = size_mw * problem.objective.typical_price(base_mva)
        highest = typical * max(Weights.of(problem).highest, 1.0)
        wear = sum(
            device.cost_per_start + member.cost_per_step * (device.ends[1] - device.ends[0])
            for device in couplings.devices
            for member in device.members
        )
        wear += size_mw * sum(s.cycle_cost_per_mwh * s.hours for s in couplings.storages)
        slopes = {"eur_per_mw": 1.0, "eur_per_mw2": base_mva}  # as in `typical_price`
        prices = (
            slope * abs(frame).max(axis=None)
            for (_, column), frame in profiles.items()
            for ending, slope in slopes.items()
            if column.endswith(ending)
        )
        dearest = max(highest, size_mw * max(prices, default=0.0))
        infeasible_step = _INFEASIBLE_STEP * dearest + 10 * wear / couplings.hours
        return cls(size_mw, typical, highest, infeasible_step)

    @property
    def move(self) -> float:
        return _MOVE_TIE_BREAK * self.typical

    @property
    def missed_mwh(self) -> float:
        """The final charge is missed by 100 typical steps before one step's limits give way."""
        return 0.01 * self.infeasible_step / self.size_mw

    @property
    def storage_mw(self) -> float:
        return _STORAGE_TIE_BREAK * self.typical / self.size_mw


class Entry(NamedTuple):
    """One step of a plan."""

    bounds: Bounds
    step: Step
    is_set: bool  # whether its setpoints are used
    before: CouplingState
    after: CouplingState


@dataclass(frozen=True)
class Plan:
    entries: tuple[Entry, ...]
    value: float  # the steps' values, the moves, the storages' use and the tie-breaks
    infeasible_count: int
    overruled_count: int  # of ramps and hold times, by the units' own limits
    severity: float
    missed_mwh: float  # of the energy limits and the charges at the end


@dataclass(frozen=True)
class Window:
    solves: Solves
    couplings: Couplings
    prices: Prices
    rows: range
    starts_a_day: Sequence[bool]
    is_last: bool
    initial: CouplingState
    clock: Clock

    @cached_property
    def idle(self) -> list[Bounds]:
        """The storages at rest, or under redispatch at their plan, and all else free."""
        is_planned, storages = self.couplings.objective == "redispatch", self.couplings.storages
        idle_mw = {s.key: (s.planned_mw[self.rows] * is_planned + 0.0).tolist() for s in storages}
        steps = range(len(self.rows))
        powers_mw = [{key: (mw[at], mw[at]) for key, mw in idle_mw.items()} for at in steps]
        return [Bounds(p_mw, plans_resupply=not self.couplings.is_coupled) for p_mw in powers_mw]

    @cached_property
    def uncoupled(self) -> list[Step]:
        return self.solves.solve(list(zip(self.rows, self.idle, strict=True)))

    @cached_property
    def loosest(self) -> Bounds:
        """The storages free to do in one step what they could from any charge."""
        spans_mwh = {s: float(s.max_mwh.max() - s.min_mwh.min()) for s in self.couplings.storages}
        return Bounds({s.key: s.power_range_mw(mwh, mwh, s.hours) for s, mwh in spans_mwh.items()})

    @cached_property
    def final_mwh(self) -> list[float]:
        """Per storage; NaN if it is free."""
        charges = zip(self.couplings.storages, self.initial.stored_mwh, strict=True)
        return [storage.target_mwh(stored_mwh, self.rows) for storage, stored_mwh in charges]

    @cached_property
    def loss_price(self) -> float:
        """Per MW that a storage loses. Under costs it is paid for where it is bought."""
        weight = max(step.marginal_weight for step in self.uncoupled) or 1.0
        return _LOSS_PREMIUM * weight * (self.couplings.objective == "curtailment")

    @property
    def sets_best_efforts(self) -> bool:
        return self.solves.job.options.on_infeasible == "best_effort"

    @property
    def insists_on_charge(self) -> bool:
        """The run's final charge must hold, but no limit is exceeded to reach it."""
        return self.is_last and not self.sets_best_efforts

    def planning_s(self) -> float:
        """The time that is left for programs, or OutOfTimeError if there is none."""
        with self.clock.reserving(CONFIRMING_SHARE * (self.clock.limit_s or 0.0)):
            return self.clock.remaining_s()

    def is_usable(self, step: Step) -> bool:
        return step.is_solved or (self.sets_best_efforts and step.value < math.inf)

    def gap(self, plan: Plan | None) -> float:
        """Improvements below this are not worth another round."""
        total = plan.value if plan else sum(step.value for step in self.uncoupled if step.is_solved)
        most = self.prices.highest * len(self.rows)
        return max(_RELATIVE_GAP * min(abs(total), most), self.prices.move / 4)

    def is_better(self, plan: Plan, other: Plan | None, by: float = 0.0) -> bool:
        """By the couplings overruled, the infeasible steps, the charge missed, and the value."""
        if other is None:
            return True
        missed_mwh = plan.missed_mwh - other.missed_mwh
        missed_mwh *= abs(missed_mwh) >= _RELATIVE_GAP * other.missed_mwh
        faults = [plan.infeasible_count - other.infeasible_count, missed_mwh]
        severity = self.prices.infeasible_step * (plan.severity - other.severity)
        value = severity + plan.value - other.value + by
        faults = faults[::-1] if self.insists_on_charge else faults
        return [plan.overruled_count - other.overruled_count, *faults, value] < [0.0] * 4

    def uncoupled_targets(self) -> list[Bounds]:
        """The steps' own positions. A cap that does not bind stays where it is."""
        positions = {at: self.initial.wear[at].positions[0] for at in self.couplings.scheduled}
        targets = []
        for bounds, step in zip(self.idle, self.uncoupled, strict=True):
            for number in positions.keys() & step.positions if self.is_usable(step) else ():
                low, high = step.positions[number]
                positions[number] = min(max(positions[number], low), high)
            targets.append(replace(bounds, positions=dict(positions)))
        return targets

    def confirm(self, targets: Sequence[Bounds], only_known: bool = False) -> Plan | None:
        """Solve the steps in turn, each as near to its target as those before it allow.

        With `only_known` nothing is solved, and there is no plan if that would be needed.
        """
        couplings, state, entries = self.couplings, self.initial, []
        if not only_known:  # all at once, since a target is rarely changed
            self.solves.solve(list(zip(self.rows, targets, strict=True)))
        for at, (row, target) in enumerate(zip(self.rows, targets, strict=True)):
            state = state.on_a_new_day() if self.starts_a_day[at] else state
            bounds = state.allowed(target, couplings, row, self.uncoupled[at])
            if only_known and self.solves.known(row, bounds) is None:
                return None
            step = self.solves.solve([(row, bounds)])[0]
            after = state.after(step, self.is_usable(step), bounds, couplings, row)
            entries.append(Entry(bounds, step, self.is_usable(step), state, after))
            state = after
        return Plan(
            tuple(entries),
            value=sum(self._value(entry) for entry in entries if entry.is_set),
            infeasible_count=sum(not entry.step.is_solved for entry in entries),
            overruled_count=sum(len(self.overruled(entry)) for entry in entries),
            severity=sum(entry.step.severity if entry.is_set else 1.0 for entry in entries),
            missed_mwh=self._missed_mwh(entries),
        )

    def _missed_mwh(self, entries: Sequence[Entry]) -> float:
        missed_mwh = 0.0
        for at, storage in enumerate(self.couplings.storages):
            stored_mwh = [entry.after.stored_mwh[at] for entry in entries]
            off_final_mwh = abs(stored_mwh[-1] - self.final_mwh[at])
            missed_mwh += LIMIT_WEIGHT * sum(map(storage.excess_mwh, stored_mwh, self.rows))
            missed_mwh += off_final_mwh if off_final_mwh > storage.noise_mwh else 0.0
        return missed_mwh

    def overruled(self, entry: Entry) -> list[str]:
        """The ramps and hold times that a step does not keep."""
        couplings, (_, step, is_set, before, after) = self.couplings, entry
        ramps = zip(couplings.ramps, before.ramped_mw, after.ramped_mw, strict=True)
        return [
            f"{RAMP_COLUMN!r} of {ramp.label}"
            for ramp, last, now in ramps
            if is_set and last and now and ramp.is_exceeded(last, now)
        ] + [
            f"'min_hold_minutes' of {couplings.devices[number].members[0].label}"
            for number in step.unavailable
            if before.wear[number].wait and before.wear[number].positions[0]
        ]

    def wear_cost(self, entry: Entry) -> float:
        wear = zip(self.couplings.devices, entry.before.wear, entry.after.wear, strict=True)
        return sum(sum(device.costs(before, after)) for device, before, after in wear)

    def _value(self, entry: Entry) -> float:
        couplings, prices, (_, step, _, before, after) = self.couplings, self.prices, entry
        value = step.value + self.wear_cost(entry) / couplings.hours
        for at in couplings.scheduled:
            moves = couplings.devices[at].moves(before.wear[at], after.wear[at].positions)
            value += prices.move * sum(moves)
        for at, storage in enumerate(couplings.storages):
            p_mw = step.p_mw.get(storage.key, 0.0)
            gained_mwh = after.stored_mwh[at] - storage.retention * before.stored_mwh[at]
            lost_mw = p_mw - gained_mwh / couplings.hours
            value += prices.storage_mw * abs(p_mw) + self.loss_price * lost_mw
            value += storage.cycle_cost_per_mwh * max(-p_mw, 0.0)
        return value
