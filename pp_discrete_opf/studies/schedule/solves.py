"""The solves of a window's single steps: those that are known, and joblib for more."""

from __future__ import annotations

import math
import pickle
import uuid
import warnings
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import joblib

from pp_discrete_opf.cache import Cache
from pp_discrete_opf.errors import DiscreteOPFWarning
from pp_discrete_opf.grid.setpoints import Setpoint
from pp_discrete_opf.grid.switches import PRESENT, Topology, read_operations, switch_setpoints
from pp_discrete_opf.scenario.scenario import Scenario
from pp_discrete_opf.studies.schedule.bounds import Bounds
from pp_discrete_opf.studies.schedule.steps import BoundedStepper, ScheduleJob, Step
from pp_discrete_opf.studies.snapshot import Snapshot
from pp_discrete_opf.studies.timeseries import worker
from pp_discrete_opf.studies.timeseries.parallel import pickled, results_of
from pp_discrete_opf.studies.timeseries.profiles import Profiles, rows_of

Request = tuple[int, Bounds]  # the row of the profiles, and its bounds

_MOST_STEPS_PER_TASK = 24  # enough to share a screening, and few enough to keep all workers busy
_KEPT_STEPPERS = 12  # the topologies of a window, or the positions of a tap in a day
_MOST_TAPS = 2  # with more, too few steps share their positions to pay for a conversion


class Setup(NamedTuple):
    """What is written into a stepper's net, so that screening can pass the steps at rest."""

    topology: Topology = PRESENT
    taps: tuple[tuple[int, float], ...] = ()  # by the number of the slow device


class Steppers:
    def __init__(self, job: ScheduleJob) -> None:
        self._job, self._kept = job, Cache(_KEPT_STEPPERS)

    def on(self, setup: Setup, profiles: Profiles) -> BoundedStepper:
        job = self._job
        plain = self._kept.get(None, lambda: BoundedStepper(job, profiles, PRESENT))
        setup = setup if plain.study.grid else Setup(setup.topology)

        def make() -> BoundedStepper:
            cells = switch_setpoints(read_operations(job.net, plain.study.rows), setup.topology)
            cells += [
                Setpoint(*member.key, member.column, math.nan, position)
                for number, position in setup.taps
                for member in job.devices[number].members
            ]
            net = Scenario.at(cells).net(job.net)
            return BoundedStepper(replace(job, net=net), profiles, setup.topology)

        return self._kept.get(setup, make) if any(setup) else plain


class Solves:
    """A window sees only what it has asked for, so that a resumed run takes the same path."""

    def __init__(
        self, job: ScheduleJob, profiles: Profiles, n_jobs: int, say: Callable[[list[str]], None]
    ) -> None:
        self.job, self._profiles, self._n_jobs, self._say = job, profiles, n_jobs, say
        self._run_id, self._pickled_job = uuid.uuid4().hex, pickled(job)
        self._steppers = Steppers(job)
        self._solved: dict[int, list[tuple[Bounds, Step]]] = defaultdict(list)
        self._earlier: dict[int, list[tuple[Bounds, Step]]] = {}  # of the window before

    def open_window(self) -> None:
        self._earlier, self._solved = self._solved, defaultdict(list)

    def close(self) -> None:
        worker.forget(self._run_id)

    def of(self, row: int) -> list[Step]:
        return [step for _, step in self._solved[row]]

    def bounds_of(self, row: int, step: Step) -> Bounds:
        return next(bounds for bounds, solved in self._solved[row] if solved is step)

    def snapshot(self, row: int, topology: Topology) -> Snapshot:
        profiles = rows_of(self._profiles, [row])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DiscreteOPFWarning)  # the solves have given them
            return self._steppers.on(Setup(topology), profiles).snapshot(profiles)

    def known(self, row: int, bounds: Bounds) -> Step | None:
        """The best within wider bounds is also the best within these, if it keeps them."""
        for wider, step in self._solved[row]:
            is_best = step.is_solved and wider.contains(bounds) and step.keeps(bounds)
            if is_best or wider == bounds:
                return step
        return None

    def solve(self, requests: Sequence[Request]) -> list[Step]:
        by_setup: dict[Setup, list[Request]] = defaultdict(list)
        for row, bounds in requests:
            if self.known(row, bounds) is None:
                same = [pair for pair in self._earlier.get(row, ()) if pair[0] == bounds][:1]
                self._solved[row] += same
                by_setup[self._setup(bounds)] += [] if same else [(row, bounds)]
        count = sum(map(len, by_setup.values()))
        size = min(_MOST_STEPS_PER_TASK, count // joblib.effective_n_jobs(self._n_jobs) + 1)
        tasks = [
            joblib.delayed(_solve_batch)(
                self._run_id,
                self._pickled_job,
                setup,
                batch,
                rows_of(self._profiles, [row for row, _ in batch]),
            )
            for setup, waiting in by_setup.items()
            for batch in (waiting[at : at + size] for at in range(0, len(waiting), size))
        ]
        found: dict[str, Step] = {}
        for batch, steps, messages in results_of(
            iter(tasks), self._n_jobs if len(tasks) > 1 else 1
        ):
            found.update(zip(map(repr, batch), steps, strict=True))
            self._say(messages)
        for row, bounds in requests:  # in this order, whichever worker was first
            if found and (step := found.pop(repr((row, bounds)), None)):
                self._solved[row].append((bounds, step))
        return [step for request in requests if (step := self.known(*request))]

    def _setup(self, bounds: Bounds) -> Setup:
        devices = self.job.devices
        taps = [t for t in bounds.positions.items() if devices[t[0]].members[0].column == "tap_pos"]
        moved = tuple(tap for tap in taps if set(devices[tap[0]].present) != {tap[1]})
        return Setup(bounds.topology(devices) or PRESENT, moved * (len(taps) <= _MOST_TAPS))


def _solve_batch(
    run_id: str, pickled_job: bytes, setup: Setup, requests: list[Request], profiles: Profiles
) -> tuple[list[Request], list[Step], list[str]]:
    with worker.taking_turns() as messages:
        steppers = worker.kept(run_id, lambda: Steppers(pickle.loads(pickled_job)))
        steps = steppers.on(setup, profiles).solve(profiles, [bounds for _, bounds in requests])
    return requests, steps, messages
