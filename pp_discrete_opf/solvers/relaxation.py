"""The continuous problem, with each device's setting held between two of its levels."""

from __future__ import annotations

import contextlib
import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from pp_discrete_opf.arrays import Bools, Floats
from pp_discrete_opf.grid.problem import State
from pp_discrete_opf.options import Options
from pp_discrete_opf.solvers.compiled import OBJECTIVE, CompiledModel
from pp_discrete_opf.solvers.nlp import Answer, Iterate, nlp_solver
from pp_discrete_opf.solvers.reduced import Linearisation, ReducedSpace

# A flow limit joins the NLP only from this share of its allowed loading on.
_WATCHED_LOADING = 0.8
# The tolerance is for noise. Where voltage hardly responds it is worth MW, and must not be spent.
_ACCEPTED_SHARE_OF_TOLERANCE = 0.01
_BATCH_ENTRIES = 100_000


class OutOfTimeError(Exception):
    """Ends a search; the best point so far stands."""


@dataclass
class Clock:
    limit_s: float | None
    started: float = field(default_factory=time.perf_counter)

    @property
    def elapsed_s(self) -> float:
        return time.perf_counter() - self.started

    def remaining_s(self) -> float:
        """The time that is left, or OutOfTimeError if there is none."""
        remaining = math.inf if self.limit_s is None else self.limit_s - self.elapsed_s
        if remaining <= 0:
            raise OutOfTimeError
        return remaining

    @contextlib.contextmanager
    def paused(self) -> Iterator[None]:
        """Let a last step finish after the time is up."""
        limit_s, self.limit_s = self.limit_s, None
        try:
            yield
        finally:
            self.limit_s = limit_s


@dataclass(frozen=True)
class Point:
    """A solution of the AC equations that keeps all limits."""

    iterate: Iterate
    settings: Floats  # per device, in MW or steps
    merit: float  # the scaled objective with its tie-break
    cost: float  # the objective in the user's unit

    @property
    def x(self) -> Floats:
        return self.iterate.x


class Relaxation:
    """Selectors only bound a device's setting, so removing a level is a change of bounds."""

    def __init__(self, compiled: CompiledModel, options: Options, clock: Clock) -> None:
        self.compiled, self.clock = compiled, clock
        self.devices = compiled.problem.devices
        self.space = ReducedSpace(compiled)
        self.solves = 0
        self.last_answer: Answer | None = None
        self._solver = nlp_solver(compiled, options)
        rows = compiled.model.inequalities
        self._is_watched = np.array([row.flow_limit is None for row in rows], dtype=bool)

    def start_at(self, state: State) -> Iterate:
        x = np.clip(self.compiled.vector(state), self.compiled.lower, self.compiled.upper)
        # Voltages beyond their limits stay as they are: clipped, they would unbalance the flows.
        x[self.compiled.vm] = abs(state.voltage_pu)
        return Iterate(self.space.complete(x))

    def solve_all_levels(self, start: Iterate) -> Point | None:
        lowest, highest = (np.array([each.levels[at] for each in self.devices]) for at in (0, -1))
        point = self.solve(lowest, highest, start)
        if point is None and self.failed and not self._is_watched.all():
            # Without the far limits the problem can be unbounded.
            self._is_watched[:] = True
            point = self.solve(lowest, highest, start)
        return point

    @property
    def failed(self) -> bool:
        """Whether the last solve broke down, as opposed to finding the problem infeasible."""
        return self.last_answer is not None and self.last_answer.outcome == "failed"

    def solve(self, lowest: Floats, highest: Floats, start: Iterate) -> Point | None:
        """The local optimum from `start`, or None if none that keeps the limits was found."""
        self.clock.remaining_s()
        self.last_answer = None
        lower, upper = self.compiled.bounds(lowest, highest)
        if not len(self.space.continuous) and np.array_equal(lowest, highest):
            x = self.space.settle(np.where(lower == upper, lower, start.x))
            return None if x is None or not self.keeps_limits(x) else self.point(Iterate(x))
        self._watch(start.x)
        while True:
            answer = self._solve_once(lower, upper, start)
            if answer.outcome == "failed" and start.row_multipliers is not None:
                answer = self._solve_once(lower, upper, Iterate(start.x))
            if answer.outcome != "solved":
                self.clock.remaining_s()
                return None
            if not self._overloads(answer.iterate.x, 1.0).any():
                return self.point(answer.iterate)
            self._watch(answer.iterate.x)

    def _solve_once(self, lower: Floats, upper: Floats, start: Iterate) -> Answer:
        rows = np.r_[self.compiled.equations, self.compiled.inequalities[self._is_watched]]
        seconds = self.clock.remaining_s()
        self.solves += 1
        self.last_answer = self._solver.solve(rows, lower, upper, start, seconds)
        return self.last_answer

    def _overloads(self, x: Floats, share: float) -> Bools:
        compiled = self.compiled
        x = x.copy()
        x[self.space.helpers] = 0.0
        squared = compiled.rows(compiled.inequalities).values(x, compiled.data)
        return ~self._is_watched & (squared > share**2)

    def _watch(self, x: Floats) -> None:
        self._is_watched |= self._overloads(x, _WATCHED_LOADING)

    def is_unbounded(self, point: Point) -> bool:
        """Whether only the faint pull towards present values kept the objective from falling."""
        objective = self.compiled.rows(np.array([OBJECTIVE])).values(point.x, self.compiled.data)[0]
        return bool(objective - point.merit > max(1.0, 0.1 * abs(point.merit)))

    def keeps_limits(self, x: Floats) -> bool:
        return bool(
            (self.space.excess(x) <= _ACCEPTED_SHARE_OF_TOLERANCE * self.space.tolerance).all()
        )

    def point(self, iterate: Iterate) -> Point:
        x = self.space.press_helpers(iterate.x)
        merit, cost = self.space.objectives(x).tolist()
        relaxed = x[self.compiled.settings] * self.compiled.problem.setting_scales
        settings = [
            each.snapped(at) for each, at in zip(self.devices, relaxed.tolist(), strict=True)
        ]
        iterate = Iterate(x, iterate.row_multipliers, iterate.bound_multipliers)
        return Point(iterate, np.array(settings), merit, cost)

    def settle_each(self, x: Floats, settings: Floats) -> Iterator[tuple[Floats, Bools]]:
        """The power flow at each row of `settings`, in batches, and which of them converged.

        One that did not is left at `x`.
        """
        settle = self.space.settler(x)
        size = max(1, _BATCH_ENTRIES // len(x))
        for first in range(0, len(settings), size):
            self.clock.remaining_s()
            points, settled = settle(
                self.space.define(self.moved(x, settings[first : first + size]))
            )
            points[:, ~settled] = x[:, None]
            yield points, settled

    def bends(self, x: Floats, tangent: Linearisation) -> Floats:
        """Per limit and level, how far that level alone stays below the tangent's prediction."""
        levels = [(at, level) for at, device in enumerate(self.devices) for level in device.levels]
        present = x[self.compiled.settings] * self.compiled.problem.setting_scales
        bends = []
        for points, _ in self.settle_each(x, one_changed(present, levels)):
            points[self.space.helpers] = 0.0
            moves = points[self.space.controls] - tangent.controls[:, None]
            bends.append(
                self.space.excess(points) - tangent.excess[:, None] - tangent.slopes @ moves
            )
        return np.minimum(np.hstack(bends), 0.0)

    def moved(self, x: Floats, settings: Floats) -> Floats:
        """`x` with other settings, one column per row of `settings` if that has several."""
        moved = np.repeat(x[:, None], len(settings), axis=1) if settings.ndim > 1 else x.copy()
        moved[self.compiled.settings] = (settings / self.compiled.problem.setting_scales).T
        return moved


def one_changed(settings: Floats, changes: Sequence[tuple[int, float]]) -> Floats:
    """A row of settings for each (device, setting), with all other devices left as they are."""
    rows = np.tile(settings, (len(changes), 1))
    for row, (device, setting) in enumerate(changes):
        rows[row, device] = setting
    return rows
