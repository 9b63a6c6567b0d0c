"""What one optimisation produced, before it is written anywhere."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Literal

from pp_discrete_opf.grid.problem import Problem
from pp_discrete_opf.methods.search import Search
from pp_discrete_opf.results.confirm import Replay
from pp_discrete_opf.solvers.relaxation import Point

Status = Literal["solved", "time_limit", "best_effort"]


@dataclass(frozen=True)
class Outcome:
    status: Status
    problem: Problem
    before: Replay | None  # None if the start point does not converge
    after: Replay
    objective: float
    search: Search | None = None  # None if nothing had to be done
    relaxed: Point | None = None
    point: Point | None = None  # None unless the setpoints keep all limits
    message: str = ""
    timings: dict[str, float] = field(default_factory=dict)
