"""What all methods share: the relaxation, the choices tried, and the solutions so far."""

from __future__ import annotations

import contextlib
import logging
import math
from collections.abc import Iterator
from dataclasses import dataclass

from pp_discrete_opf.arrays import Floats
from pp_discrete_opf.errors import warn
from pp_discrete_opf.grid.problem import Problem
from pp_discrete_opf.methods.parts import FEWEST_DEVICES_TO_SPLIT
from pp_discrete_opf.methods.relaxation import Relaxation
from pp_discrete_opf.reduced.space import Point

logger = logging.getLogger(__name__)

Choice = tuple[int, ...]  # per device, the number of its level

# Merits closer than this are equal, and the solution found first stands.
SAME_MERIT = 3e-7
# Among many small steps, a deflation that can gain less than this is not worth its solves.
ACCEPTED_DISTANCE = 1e-3
# The rounded relaxation comes this near at once, and closing the rest would take most of a run.
_LEAST_GAIN_SHARE = 0.25
# SimBench's LV, MV and HV grids are below it. Its larger ones end as well on a shorter search.
_MOST_NODES_FOR_ALL_STAGES = 500


def is_vast(problem: Problem) -> bool:
    """Whether there are so many devices and nodes that a pass over all levels takes long."""
    node_count = sum(case.network.node_count for case in problem.cases)
    return (
        len(problem.devices) >= FEWEST_DEVICES_TO_SPLIT and node_count > _MOST_NODES_FOR_ALL_STAGES
    )


@dataclass(frozen=True)
class Solution:
    choice: Choice
    point: Point


@dataclass
class Stage:
    name: str
    objective: float = math.nan
    time_s: float = 0.0
    forms: frozenset[str] = frozenset()  # of the problem that it solved: "pyomo", "controls"


@dataclass(frozen=True)
class Elimination:
    device: int
    level: int
    score: float
    objective: float  # of the relaxation after this step; NaN if that is infeasible
    resolved: bool
    action: str  # "removed", or "kept" where backtracking fixed the device at this level
    by_runpp: bool


class Search:
    def __init__(self, relaxation: Relaxation) -> None:
        self.relaxation, self.clock = relaxation, relaxation.clock
        self.space, self.devices = relaxation.space, relaxation.devices
        self.relaxed: Point | None = None
        # Devices that are searched no further, and the relaxed point with them on their levels.
        self.held: list[int] = []
        self.bound: Point | None = None
        self.tried: dict[Choice, Point | None] = {}
        self.solutions: list[Solution] = []  # each better than the one before
        self.stages: dict[str, Stage] = {}
        self.history: list[Elimination] = []
        self._stage = Stage("")

    @property
    def best(self) -> Solution | None:
        return self.solutions[-1] if self.solutions else None

    @property
    def is_vast(self) -> bool:
        return is_vast(self.space.problem)

    @property
    def accepted_distance(self) -> float:
        """How far above the relaxation's merit a search among many devices may end.

        A share of the merit means nothing for a cost, which may hold any constant.
        """
        is_large = len(self.devices) >= FEWEST_DEVICES_TO_SPLIT
        if self.relaxed and is_large and self.space.problem.objective.prefers_present_state:
            return ACCEPTED_DISTANCE * self.relaxed.merit
        return 0.0

    @property
    def least_gain(self) -> float:
        """The part of `accepted_distance` that a linear model may leave."""
        return _LEAST_GAIN_SHARE * self.accepted_distance

    @property
    def is_near_relaxation(self) -> bool:
        if self.best is None or (bound := self.bound or self.relaxed) is None:
            return False
        return abs(self.best.point.merit - bound.merit) < self.accepted_distance

    @property
    def merit_to_beat(self) -> float:
        """Among few devices even a poorer solution is of use, as the start of another search."""
        if self.best is None or not self.accepted_distance:
            return math.inf
        return self.best.point.merit - self.accepted_distance

    @contextlib.contextmanager
    def stage(self, name: str) -> Iterator[Stage]:
        """A stage that is entered again goes on where it was, and is listed where it ends."""
        stage = self._stage = self.stages.pop(name, Stage(name))
        self.stages[name] = stage
        self.tick()
        started_s = self.clock.elapsed_s
        self.relaxation.forms.clear()
        try:
            yield stage
        finally:
            stage.forms |= self.relaxation.forms
            stage.time_s += self.clock.elapsed_s - started_s
            logger.info("%s: objective %.6g after %.3f s", name, stage.objective, stage.time_s)

    def tick(self) -> None:
        self.clock.tick(self._stage.name)

    def note_breakdown(self, message: str) -> None:
        """A solver ended this stage early, and the search goes on without it."""
        self.clock.breakdown = message
        warn(message)

    def nearest(self, settings: Floats) -> Choice:
        pairs = zip(self.devices, settings.tolist(), strict=True)
        return tuple(device.nearest(setting) for device, setting in pairs)

    def solve(
        self, choice: Choice, start: Point | Floats, on_pyomo: bool = False
    ) -> Solution | None:
        """The best continuous controls for a choice of levels, or None if it is infeasible."""
        if choice not in self.tried:
            self.tick()
            remaining = [(level,) for level in choice]
            self.tried[choice] = self.relaxation.solve(remaining, start, on_pyomo=on_pyomo)
            if status := self.relaxation.breakdown:
                self.clock.breakdown = (
                    f"A choice of steps was left out: the solver said {status!r}."
                )
        point = self.tried[choice]
        return None if point is None else Solution(choice, point)

    def offer(self, solution: Solution | None) -> bool:
        """Note a solution for the present stage, and keep it if it is the best so far."""
        if solution is None:
            return False
        is_better = self.best is None or solution.point.merit <= self.best.point.merit - SAME_MERIT
        if is_better or solution is self.best or math.isnan(self._stage.objective):
            self._stage.objective = solution.point.cost
        if is_better:
            self.solutions.append(solution)
        return is_better
