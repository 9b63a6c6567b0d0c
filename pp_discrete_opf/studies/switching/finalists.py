"""Which of the explored topologies are worth a full solve."""

from __future__ import annotations

import math
from collections.abc import Container, Iterator

from pp_discrete_opf.grid.switches import Topology
from pp_discrete_opf.options import Options
from pp_discrete_opf.studies.switching.exploration import Candidate, Exploration
from pp_discrete_opf.studies.switching.relaxations import Relaxations, Relaxed

# Steps reorder only topologies whose relaxations are close, and each costs a sequential MILP.
_MOST_SOLVED_IN_STEPS = 8
# Each costs as much as the run without switches, and a second is needed only if the first fails.
_MOST_SOLVED_IN_FULL = 4
# The share by which a relaxation must beat the leader's steps. Its own steps would take about that.
_LEAST_CHANCE = 1e-3


class Finalists:
    """Yields the best relaxation, and then the best in steps while one is below `bar`.

    A relaxation's score bounds that in steps, so few need their steps chosen. The caller adds each
    to `tried`, and lowers `bar` as it confirms them. Among a few nothing else cuts the list short.
    """

    def __init__(
        self,
        exploration: Exploration,
        relaxations: Relaxations,
        bar: float,
        tried: Container[Topology],
        options: Options,
    ) -> None:
        self._exploration, self._relaxations, self.bar = exploration, relaxations, bar
        self._tried, self._takes_violations = tried, options.on_infeasible == "best_effort"
        self._scores: dict[Candidate, float] = {}  # in steps

    def __iter__(self) -> Iterator[Candidate]:
        rivals, is_small = self._relaxed(), self._exploration.is_small
        if not is_small:
            rivals = rivals[:_MOST_SOLVED_IN_STEPS]
        # A share of a cost means nothing, since it may hold any constant.
        share = 0.0 if is_small or self._exploration.floor < 0 else _LEAST_CHANCE
        best = self._exploration.best
        if best in rivals and best.relaxed and self._is_open(best.relaxed, self.bar - best.effort):
            yield best  # it mostly wins, so its steps are chosen just once
            self._score(self._exploration.shorter(best))
        for _ in range(len(rivals) if is_small else _MOST_SOLVED_IN_FULL):
            self._score(rivals, share)
            last, leader = None, self._leader()
            while leader and leader is not last:
                # Steps can swallow what an operation gains in the relaxation.
                self._score(self._exploration.shorter(leader))
                last, leader = leader, self._leader()
            if leader is None:
                return
            yield leader

    def _leader(self) -> Candidate | None:
        waiting = (
            candidate
            for candidate, score in self._scores.items()
            if score < self.bar and candidate.topology not in self._tried
        )
        return min(waiting, key=self._scores.__getitem__, default=None)

    def _score(self, candidates: list[Candidate], least_share: float = 0.0) -> None:
        """Choose the steps of those whose relaxations beat the leader by this share."""
        for candidate in candidates:
            leader = self._leader()
            bar = (self._scores[leader] if leader else self.bar) * (1 - least_share)
            if candidate.topology not in self._tried:
                self._exploration.relax(candidate, bar)
                if candidate.score < bar:
                    self.score_in_steps(candidate)

    def _relaxed(self) -> list[Candidate]:
        exploration = self._exploration
        known = sorted(exploration.candidates.values(), key=lambda candidate: candidate.score)
        untried = [candidate for candidate in known if candidate.topology not in self._tried]
        if exploration.is_small:
            for candidate in untried:
                if exploration.floor + candidate.effort < self.bar and exploration.is_allowed(
                    candidate
                ):
                    exploration.relax(candidate, self.bar)
            return sorted(
                (candidate for candidate in untried if candidate.relaxed),
                key=lambda candidate: candidate.score,
            )
        # One that only adds an idle operation to another would repeat that one's steps.
        relaxed = [candidate for candidate in known if candidate.relaxed]
        return [
            candidate
            for candidate in untried
            if candidate.relaxed
            and not any(
                o.topology < candidate.topology and o.score <= candidate.score for o in relaxed
            )
        ]

    def _is_open(self, relaxed: Relaxed, cutoff: float) -> bool:
        return relaxed.value < cutoff and (relaxed.is_feasible or self._takes_violations)

    def score_in_steps(self, candidate: Candidate) -> float:
        if candidate not in self._scores:
            relaxed, cutoff = candidate.relaxed, self.bar - candidate.effort
            assert relaxed is not None
            if self._relaxations.monitored and candidate is not self._exploration.best:
                # Its outages were checked only until it fell behind the best relaxation.
                relaxed = self._relaxations.relax(candidate.topology, relaxed, cutoff)
            is_open = self._is_open(relaxed, cutoff)
            value = self._relaxations.in_steps(relaxed) if is_open else math.inf
            self._scores[candidate] = value + candidate.effort
        return self._scores[candidate]
