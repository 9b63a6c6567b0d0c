"""Solve single time steps under a schedule's pins."""

from __future__ import annotations

import functools
import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from pp_discrete_opf.clock import Clock
from pp_discrete_opf.errors import InputError
from pp_discrete_opf.grid.case import Case
from pp_discrete_opf.grid.problem import Problem, State
from pp_discrete_opf.grid.switches import PRESENT, Topology
from pp_discrete_opf.grid.units import Range
from pp_discrete_opf.results.outcome import Outcome
from pp_discrete_opf.scenario.problems import gens_off, with_switched_gens
from pp_discrete_opf.security.curative import with_actions
from pp_discrete_opf.studies.schedule.couplings import Couplings, Key, unmoved_mw
from pp_discrete_opf.studies.schedule.pins import (
    Pins,
    caps_at,
    is_within,
    narrowed,
    regulator_key,
    with_free_storage,
)
from pp_discrete_opf.studies.schedule.weights import Weights
from pp_discrete_opf.studies.snapshot import Snapshot
from pp_discrete_opf.studies.solve import solve
from pp_discrete_opf.studies.timeseries.profiles import Profiles
from pp_discrete_opf.studies.timeseries.result import COUNTED_STATUSES, column_name
from pp_discrete_opf.studies.timeseries.worker import Job, Stepper, step_of
from pp_discrete_opf.tables.rows import read_rows

OutageState = tuple[str, bool]  # its label, and whether it is the state just after the fault
# What no linear model spans: the topology, and the gens that are off.
Layout = tuple[Topology, frozenset[Key]]


@dataclass(frozen=True)
class ScheduleJob(Job):
    couplings: Couplings


@dataclass(frozen=True)
class Step:
    """A time step's confirmed answer, in a form that can be sent between processes."""

    row: dict[str, Any]  # as in a chunk of a time series
    value: float = math.inf  # the objective with the rules' weights; inf without setpoints
    severity: float = 0.0  # the sum of the violations, in per unit of a branch's limit
    p_mw: dict[Key, float] = field(default_factory=dict)  # of the dispatched units
    unmoved_mw: dict[Key, float] = field(default_factory=dict)
    positions: dict[int, Range] = field(default_factory=dict)  # those that give these setpoints
    layout: Layout = (PRESENT, frozenset())
    state: State | None = None  # None if the present setpoints stand, or if there are none
    critical: frozenset[OutageState] = frozenset()

    @property
    def status(self) -> str:
        return self.row[column_name("summary", "status")]

    @property
    def is_solved(self) -> bool:
        return self.status in COUNTED_STATUSES

    def keeps(self, pins: Pins) -> bool:
        return all(
            is_within(self.p_mw[key], ends) for key, ends in pins.ranges if key in self.p_mw
        ) and all(is_within(own, self.positions.get(at, (own, own))) for at, own in pins.positions)


class PinnedStepper(Stepper):
    """The time series' stepper on the net in one topology, with each problem narrowed first."""

    def __init__(self, job: ScheduleJob, profiles: Profiles, topology: Topology) -> None:
        # Prices change no power flow, so the conversion can be kept all the same.
        powers = {key: frame for key, frame in profiles.items() if key[0] != "poly_cost"}
        # The least-violating setpoints show the search which limits are in its way.
        lenient = replace(job, options=replace(job.options, on_infeasible="best_effort"))
        # A schedule prices the moves between steps, and not those from the net's positions.
        super().__init__(
            lenient, powers, [replace(row, cost_per_step=0.0) for row in read_rows(job.net)]
        )
        self._couplings, self._topology = job.couplings, topology
        self._has_prices = len(powers) < len(profiles)

    @property
    def keeps_grid(self) -> bool:
        return self.study.grid is not None

    def solve(self, profiles: Profiles, pins: Sequence[Pins]) -> list[Step]:
        """Each row of the profiles under its own pins."""
        screened, quiet = self.screen(profiles)
        steps = []
        for row, own in enumerate(pins):
            if row in quiet and screened and self.study.grid and not self._has_prices:
                step = self._quiet_step(self.study.grid, quiet[row], screened.p_mw[:, row].tolist())
                if step.keeps(own):
                    steps.append(step)
                    continue
            values, outcome = self.solve_step(
                profiles, row, screened, functools.partial(self._optimise, own)
            )
            steps.append(replace(Step({}) if outcome is None else self._step(outcome), row=values))
        return steps

    def _quiet_step(self, grid: Problem, row: dict[str, Any], p_mw: list[float]) -> Step:
        powers = {u.key: p for u, p in zip(grid.units, p_mw, strict=True) if u.is_dispatched}
        present, positions = {regulator_key(each): each.present[0] for each in grid.regulators}, {}
        for at, device in enumerate(self._couplings.devices):
            if device.kind == "regulator" and device.key in present:
                positions[at] = (present[device.key],) * 2
            elif device.kind == "cap" and device.key in powers:
                caps_mw = device.members[0].values
                lowest = next(n for n, cap in enumerate(caps_mw) if cap >= powers[device.key])
                positions[at] = (float(lowest), device.positions[-1])
        unmoved = {key: p * (key[0] in ("sgen", "load")) for key, p in powers.items()}
        positions |= self._switch_positions(self._topology)
        return Step(row, 0.0, 0.0, powers, unmoved, positions, (self._topology, frozenset()))

    def _switch_positions(self, topology: Topology) -> dict[int, Range]:
        return {at: (float(n in topology),) * 2 for n, at in enumerate(self._couplings.switches)}

    def _optimise(self, pins: Pins, snapshot: Snapshot, clock: Clock) -> Outcome:
        couplings = self._couplings
        pinned = narrowed(with_free_storage(snapshot.problem, couplings), pins, couplings)
        return solve(
            replace(snapshot, problem=pinned), clock, may_switch=pins.topology(couplings) is None
        )

    def _step(self, outcome: Outcome) -> Step:
        problem, state = outcome.problem, outcome.after.state
        units = {
            unit.key: (unit, p_mw)
            for unit, p_mw in zip(problem.units, state.p_mw.tolist(), strict=True)
            if unit.is_dispatched
        }
        found = dict(
            zip(map(regulator_key, problem.regulators), state.positions.tolist(), strict=True)
        )
        topology = self._topology ^ (outcome.switching.topology if outcome.switching else PRESENT)
        positions = self._switch_positions(topology)
        for at, device in enumerate(self._couplings.devices):
            if device.kind == "regulator" and device.key in found:
                positions[at] = (found[device.key],) * 2
            elif device.kind == "cap" and device.key in units:
                positions[at] = caps_at(device, *units[device.key])
        cases = () if outcome.search is None else outcome.search.space.problem.cases[1:]
        return Step(
            {},
            outcome.objective + Weights.of(problem).surcharge(problem, state.p_mw),
            sum(each.severity for each in outcome.violations) / 100,
            {key: p_mw for key, (_, p_mw) in units.items()},
            {key: unmoved_mw(unit.unpinned or unit) for key, (unit, _) in units.items()},
            positions,
            (topology, frozenset(unit.key for unit in problem.units if unit.is_off)),
            state,
            frozenset((case.label, case.is_temporary) for case in cases),
        )

    def problem(
        self, profiles: Profiles, off: Collection[Key], critical: Collection[OutageState]
    ) -> tuple[Problem, State] | None:
        """The first row's, without pins, and its present state; None if it cannot be read."""
        try:
            near_pu = None if self._screen is None else self._screen(profiles).voltages_pu[0]
            snapshot = self.study.read(step_of(profiles, 0), near_pu, runs_flow=False)
        except InputError:
            return None
        own = with_free_storage(snapshot.problem, self._couplings)
        own = with_switched_gens(own, snapshot.runpp.net, gens_off(own) ^ {gen for _, gen in off})
        start = own.present_state(snapshot.known_state.voltage_pu)
        if not critical:
            return own, start
        check, plain, acting = (
            replace(snapshot, problem=own).outage_check,
            list[Case](),
            list[Case](),
        )
        for at, outage in enumerate(check.outages):
            if check.cut_off.has_slack[at] and (outage.label, False) in critical:
                (acting if check.curative else plain).append(check.case(at, "nminus1"))
            if check.cut_off.has_slack[at] and (outage.label, True) in critical:
                plain.append(check.case(at, "temporary"))
        # Curative switching is left to the steps' own solves.
        acting = [] if check.curative.operations else acting
        own = replace(own, cases=(own.intact, *plain))
        return with_actions(own, check.curative, acting), start
