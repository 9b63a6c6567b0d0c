"""The time limit of a run, and the record of whatever ended a stage early."""

from __future__ import annotations

import contextlib
import math
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import TypeVar

Item = TypeVar("Item")

# As a share of the limit: a last step may take this much longer to give any answer at all.
# The rest of the documented quarter is for what is under way then, and for writing the results.
OVERTIME = 0.15


class OutOfTimeError(Exception):
    """Ends a search; the best point so far stands. Its arguments are violations that it knows."""


@dataclass
class Clock:
    """Whoever goes on after a time-out or a breakdown notes it here, and `solve` reports it."""

    limit_s: float | None = None
    on_tick: Callable[[str], None] = lambda stage: None  # moves the progress bar
    stages: list[str] = field(default_factory=list)  # each once, the present one last
    ran_out: bool = False
    breakdown: str = ""  # what a solver said
    outages_s: float = 0.0  # what the last pass over all outages took
    started: float = field(default_factory=time.perf_counter)
    timings: dict[str, float] = field(
        default_factory=lambda: dict.fromkeys(("read", "build", "search", "confirm"), 0.0)
    )

    def __post_init__(self) -> None:
        self._overtime_s = OVERTIME * (self.limit_s or 0.0)
        self._latest_end_s = (self.limit_s or 0.0) + self._overtime_s

    @property
    def elapsed_s(self) -> float:
        return time.perf_counter() - self.started

    @property
    def is_up(self) -> bool:
        return self.ran_out or (self.limit_s is not None and self.elapsed_s >= self.limit_s)

    def tick(self, stage: str) -> None:
        self.stages = [*(earlier for earlier in self.stages if earlier != stage), stage]
        self.on_tick(stage)

    def remaining_s(self) -> float:
        """The time that is left, or OutOfTimeError if there is none."""
        remaining = math.inf if self.limit_s is None else self.limit_s - self.elapsed_s
        if remaining <= 0:
            raise OutOfTimeError
        return remaining

    def watching(self, items: Iterable[Item]) -> Iterator[Item]:
        """For a long loop, which then ends with the time."""
        for item in items:
            self.remaining_s()
            yield item

    def overtime(self) -> contextlib.AbstractContextManager[None]:
        """Let a last step go on a little after the time is up."""
        return self.reserving(max(-self._overtime_s, (self.limit_s or 0.0) - self._latest_end_s))

    def before_outages(self) -> contextlib.AbstractContextManager[None]:
        """End a search so early that a pass over all outages can follow, but leave it half."""
        limit_s = self.limit_s or 0.0
        lacking_s = self.outages_s - min(self._overtime_s, self._latest_end_s - limit_s)
        return self.reserving(max(min(lacking_s, (limit_s - self.elapsed_s) / 2), 0.0))

    @contextlib.contextmanager
    def reserving(self, reserve_s: float) -> Iterator[None]:
        """Let a block's time run out early, so that some is left for what follows."""
        limit_s = self.limit_s
        self.limit_s = None if limit_s is None else limit_s - reserve_s
        try:
            yield
        finally:
            self.limit_s = limit_s

    @contextlib.contextmanager
    def timed(self, part: str) -> Iterator[None]:
        """Count a block's time for `part`, without what inner blocks count for others."""
        started_s, counted_s = self.elapsed_s, sum(self.timings.values())
        try:
            yield
        finally:
            inner_s = sum(self.timings.values()) - counted_s
            self.timings[part] += self.elapsed_s - started_s - inner_s
