"""What all methods share: the relaxation, the scorer, and the confirmed solutions so far."""

from __future__ import annotations

import contextlib
import logging
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from pp_discrete_opf.arrays import Floats
from pp_discrete_opf.solvers.highs import Choice
from pp_discrete_opf.solvers.nlp import Iterate
from pp_discrete_opf.solvers.relaxation import Point, Relaxation
from pp_discrete_opf.solvers.scoring import Scorer

logger = logging.getLogger(__name__)

# Merits closer than this are equal, and the solution found first stands.
SAME_MERIT = 3e-7


@dataclass(frozen=True)
class Solution:
    choice: Choice
    point: Point


@dataclass
class Stage:
    name: str
    objective: float = math.nan
    time_s: float = 0.0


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
    def __init__(self, relaxation: Relaxation, scorer: Scorer, tick: Callable[[str], None]) -> None:
        self.relaxation, self.scorer, self.tick = relaxation, scorer, tick
        self.devices = relaxation.devices
        self.tried: dict[Choice, Point | None] = {}
        self.solutions: list[Solution] = []  # each better than the one before
        self.stages: list[Stage] = []
        self.history: list[Elimination] = []

    @property
    def best(self) -> Solution | None:
        return self.solutions[-1] if self.solutions else None

    @contextlib.contextmanager
    def stage(self, name: str) -> Iterator[Stage]:
        stage, clock = Stage(name), self.relaxation.clock
        self.stages.append(stage)
        self.tick(name)
        started_s = clock.elapsed_s
        try:
            yield stage
        finally:
            stage.time_s = clock.elapsed_s - started_s
            logger.info("%s: objective %.6g after %.3f s", name, stage.objective, stage.time_s)

    def fork(self) -> Search:
        """A search that starts from what this one knows, and then goes its own way."""
        other = Search(self.relaxation, self.scorer, self.tick)
        other.tried, other.solutions = dict(self.tried), list(self.solutions)
        other.stages = [Stage("refinement")]
        return other

    def join(self, other: Search) -> None:
        self.tried |= other.tried
        for solution in other.solutions:
            self.offer(solution)

    def settings(self, choice: Choice) -> Floats:
        return np.array([each.levels[at] for each, at in zip(self.devices, choice, strict=True)])

    def nearest(self, settings: Floats) -> Choice:
        return tuple(each.nearest(at) for each, at in zip(self.devices, settings, strict=True))

    def solve(self, choice: Choice, start: Iterate) -> Solution | None:
        """The best continuous controls for a choice of levels, or None if it is infeasible."""
        if choice not in self.tried:
            self.tick(self.stages[-1].name)
            settings = self.settings(choice)
            self.tried[choice] = self.relaxation.solve(settings, settings, start)
        point = self.tried[choice]
        return None if point is None else Solution(choice, point)

    def offer(self, solution: Solution | None) -> bool:
        """Note a solution for the present stage, and keep it if it is the best so far."""
        if solution is None:
            return False
        stage = self.stages[-1]
        if self.best is not None and solution.point.merit > self.best.point.merit - SAME_MERIT:
            if math.isnan(stage.objective):
                stage.objective = solution.point.cost
            return False
        stage.objective = solution.point.cost
        self.solutions.append(solution)
        return True
