"""Solve single time steps within a schedule's bounds."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from pp_discrete_opf.clock import Clock
from pp_discrete_opf.grid.columns import Cells
from pp_discrete_opf.grid.problem import Problem, State
from pp_discrete_opf.grid.switches import PRESENT, Topology
from pp_discrete_opf.grid.units import Range, Unit
from pp_discrete_opf.results.outcome import Outcome
from pp_discrete_opf.studies.schedule.bounds import Bounds, is_within, narrowed, regulator_key
from pp_discrete_opf.studies.schedule.ramps import RampBasis
from pp_discrete_opf.studies.schedule.wear import AVAILABILITY, Key, SlowDevice
from pp_discrete_opf.studies.schedule.weights import Weights
from pp_discrete_opf.studies.snapshot import Snapshot
from pp_discrete_opf.studies.solve import solve
from pp_discrete_opf.studies.timeseries.profiles import Profiles, by_step
from pp_discrete_opf.studies.timeseries.result import COUNTED_STATUSES
from pp_discrete_opf.studies.timeseries.screening import Screened
from pp_discrete_opf.studies.timeseries.worker import Job, Stepper, step_of
from pp_discrete_opf.tables.rows import read_rows

ByKey = dict[Key, float]
OutageState = tuple[str, bool]  # its label, and whether it is the state just after the fault


@dataclass(frozen=True)
class ScheduleJob(Job):
    devices: tuple[SlowDevice, ...]
    ramped: tuple[Key, ...]


@dataclass(frozen=True)
class Step:
    """A time step's confirmed answer, in a form that can be sent between processes."""

    row: dict[str, Any]  # as in a chunk of a time series
    ramp_bases: dict[Key, RampBasis]  # without those that are not controllable in this step
    unavailable: tuple[int, ...] = ()  # the devices of the gens that cannot run
    value: float = math.inf  # the objective with the rules' weights; inf without setpoints
    p_mw: dict[Key, float] = field(default_factory=dict)  # what the dispatched units deliver
    positions: dict[int, Range] = field(default_factory=dict)  # those that give these setpoints
    topology: Topology = PRESENT
    off: frozenset[Key] = frozenset()  # the gens that do not run
    severity: float = 0.0  # the sum of the violations, in per unit of a branch's limit
    marginal_weight: float = 0.0  # what the rules make of one more MW of curtailment
    state: State | None = None  # None if the present setpoints stand, or if there are none
    critical: frozenset[OutageState] = frozenset()
    curative_mw: tuple[tuple[Key, float], ...] = ()  # the storages' powers in curative actions

    @property
    def is_solved(self) -> bool:
        return self.row["summary/status"] in COUNTED_STATUSES

    def keeps(self, bounds: Bounds) -> bool:
        powers = [(bounds.p_mw, key, mw) for key, mw in self.p_mw.items() if key not in self.off]
        powers += [(bounds.curative_mw, key, p_mw) for key, p_mw in self.curative_mw]
        return all(is_within(p_mw, ends[key]) for ends, key, p_mw in powers if key in ends) and all(
            is_within(position, self.positions[number])
            for number, position in bounds.positions.items()
            if number in self.positions
        )


class BoundedStepper(Stepper):
    """The time series' stepper on the net in one topology, with each problem narrowed first."""

    def __init__(self, job: ScheduleJob, profiles: Profiles, topology: Topology) -> None:
        # Prices change no power flow, so the conversion can be kept all the same.
        powers = {key: frame for key, frame in profiles.items() if key[0] != "poly_cost"}
        # The least-violating setpoints show the program which limits are in its way.
        lenient = replace(job, options=replace(job.options, on_infeasible="best_effort"))
        # A schedule prices the moves between steps, and not those from the net's positions.
        rows = [replace(row, cost_per_step=0.0) for row in read_rows(job.net)]
        super().__init__(lenient, powers, rows)
        self._devices, self._ramped, self._topology = job.devices, job.ramped, topology
        # Screening knows neither prices nor what a gen delivers beside its setpoint.
        shares_slack = self.study.runpp.arguments.get("distributed_slack")
        self._screens = len(powers) == len(profiles) and not shares_slack

    def snapshot(self, profiles: Profiles) -> Snapshot:
        """Of the first row, without a `runpp` where the batched power flow can stand in."""
        near_pu = None if self._screen is None else self._screen(profiles).voltages_pu[0]
        snapshot = self.study.read(step_of(profiles, 0), near_pu, runs_flow=False)
        return _with_unavailable_gens(snapshot, profiles)

    def solve(self, profiles: Profiles, all_bounds: Sequence[Bounds]) -> list[Step]:
        """One row of the profiles for each of the bounds."""
        (screened, quiet), steps = self.screen(profiles), []
        for row, bounds in enumerate(all_bounds):
            step = None
            if row in quiet and screened and self.study.grid and self._screens:
                step = self._quiet_step(self.study.grid, quiet[row], screened.p_mw[:, row].tolist())
            if step is None or not step.keeps(bounds):
                step = self._solved(profiles, row, screened, bounds)
            steps.append(step)
        return steps

    def _quiet_step(self, grid: Problem, row: dict[str, Any], powers_mw: list[float]) -> Step:
        units = {u.key: u for u in grid.units if u.is_dispatched}
        p_mw = _by_dispatched_unit(grid, powers_mw)
        bases = {}
        for key in units.keys() & self._ramped:
            (min_mw, max_mw), mw = RampBasis.of(units[key]).range_mw, p_mw[key]
            range_mw = (min_mw, max_mw) if key[0] == "gen" else (min(min_mw, mw), max(max_mw, mw))
            bases[key] = RampBasis(mw * (key[0] in ("sgen", "load")), range_mw)
        for device in self._devices:
            if device.kind == "cap" and (key := device.key) in units and key[0] != "gen":
                # Its levels are those of the first step, and here it has all that is available.
                levels_mw = (*(mw for mw in device.members[0].values if mw < p_mw[key]), p_mw[key])
                units[key] = replace(units[key], levels_mw=levels_mw)
        taps = {regulator_key(regulator): regulator.present[0] for regulator in grid.regulators}
        off = frozenset(key for key, unit in units.items() if unit.is_off)
        positions = self._positions(units.values(), p_mw, taps, self._topology)
        return Step(row, bases, (), 0.0, p_mw, positions, self._topology, off)

    def _positions(
        self, units: Iterable[Unit], p_mw: ByKey, taps: ByKey, topology: Topology
    ) -> dict[int, Range]:
        """Of the slow devices that take part in the step."""
        unit_of, positions, switch_count = {unit.key: unit for unit in units}, {}, 0
        for number, device in enumerate(self._devices):
            if device.kind == "switch":
                positions[number] = (float(switch_count in topology),) * 2
                switch_count += 1
            elif device.kind == "regulator":
                for key in taps.keys() & {member.key for member in device.members}:
                    positions[number] = taps[key], taps[key]
            elif (unit := unit_of.get(device.key)) and (device.stops_a_gen or not unit.is_off):
                positions[number] = (
                    (float(not unit.is_off),) * 2
                    if device.kind == "commitment" or unit.is_off
                    else device.caps_at((unit.unpinned or unit).levels_mw, p_mw[unit.key])
                )
        return positions

    def _ramp_bases(
        self, units: Iterable[Unit], profiles: Profiles, row: int
    ) -> dict[Key, RampBasis]:
        """A unit that is out of service or cut off delivers nothing."""
        unit_of, bases = {unit.key: unit for unit in units if unit.is_dispatched}, {}
        for key in self._ramped:
            if key in unit_of:
                bases[key] = RampBasis.of(unit_of[key])
            elif by_step(profiles, key, "controllable", 1.0)[row]:
                bases[key] = RampBasis()
        return bases

    def _solved(
        self, profiles: Profiles, row: int, screened: Screened | None, bounds: Bounds
    ) -> Step:
        snapshots = []

        def optimise(snapshot: Snapshot, clock: Clock) -> Outcome:
            snapshots.append(snapshot := _with_unavailable_gens(snapshot, profiles))
            may_switch = bounds.topology(self._devices) is None
            return solve(narrowed(snapshot, bounds, self._devices), clock, may_switch)

        values, outcome = self.solve_step(profiles, row, screened, optimise, bounds.plans_resupply)
        units = snapshots[0].problem.units if snapshots else ()
        bases = self._ramp_bases(units, profiles, row) if snapshots else {}
        held_off = {unit.key for unit in units if unit.held_on is False}
        unavailable = tuple(
            at for at, d in enumerate(self._devices) if d.key in held_off and d.stops_a_gen
        )
        if outcome is None:
            return Step(values, bases, unavailable, topology=self._topology)
        problem, state, read = outcome.problem, outcome.after.state, Cells(snapshots[0].runpp.net)
        p_mw = _by_dispatched_unit(problem, state.p_mw.tolist())
        off = frozenset(unit.key for unit in problem.units if unit.is_off)
        if problem.intact.slack_weights is not None:
            delivered_mw = outcome.after.tables["res_gen"].p_mw
            p_mw |= {key: delivered_mw[key[1]] for key in p_mw.keys() - off if key[0] == "gen"}
        taps = {
            regulator_key(r): float(state.positions[n]) for n, r in enumerate(problem.regulators)
        }
        topology = self._topology ^ (outcome.switching.topology if outcome.switching else PRESENT)
        cases = () if outcome.search is None else outcome.search.space.problem.cases[1:]
        actions = () if outcome.security is None else outcome.security.after.actions.values()
        weights = Weights.of(problem)
        return Step(
            values,
            bases,
            unavailable,
            outcome.objective + weights.surcharge(problem, state.p_mw),
            p_mw,
            self._positions(problem.units, p_mw, taps, topology),
            topology,
            off,
            severity=sum(violation.severity for violation in outcome.violations) / 100,
            marginal_weight=weights.marginal(problem, state.p_mw),
            state=state,
            critical=frozenset((case.label, case.is_temporary) for case in cases),
            curative_mw=tuple(
                (cell[:2], cell.value * read(cell.table, cell.element, "scaling", 1.0))
                for action in actions
                for cell in action.setpoints
                if (cell.table, cell.column) == ("storage", "p_mw")
            ),
        )


def _with_unavailable_gens(snapshot: Snapshot, profiles: Profiles) -> Snapshot:
    """A discrete gen that is off by its profile cannot be started."""
    if not len(profiled := profiles.get(AVAILABILITY, ())):
        return snapshot
    units = tuple(
        replace(unit, held_on=False) if unit.is_off and unit.element in profiled else unit
        for unit in snapshot.problem.units
    )
    return replace(snapshot, problem=replace(snapshot.problem, units=units))


def _by_dispatched_unit(problem: Problem, p_mw: Sequence[float]) -> ByKey:
    return {
        unit.key: mw for unit, mw in zip(problem.units, p_mw, strict=True) if unit.is_dispatched
    }
