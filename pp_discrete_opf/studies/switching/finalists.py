"""Which of the explored topologies are worth a full solve."""

from __future__ import annotations

import math
from collections.abc import Container, Iterator

from pp_discrete_opf.grid.switches import Topology
from pp_discrete_opf.options import Options
from pp_discrete_opf.studies.switching.exploration import Candidate, Exploration
from pp_discrete_opf.studies.switching.relaxations import Relaxations

# Steps reorder only topologies whose relaxations are close, and each costs a sequential MILP.
_MOST_SOLVED_IN_STEPS = 8
# Each costs as much as the run without switches, and a second is needed only if the first fails.
_MOST_SOLVED_IN_FULL = 4


class Finalists:
    """Yields topologies with their scores in steps, the best first, while one is below `bar`.

    A relaxation's score bounds that in steps, so few need their steps chosen. The caller lowers
    `bar` as it confirms them. Among a few topologies nothing else cuts the list short.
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

    def __iter__(self) -> Iterator[tuple[Topology, float]]:
        waiting, is_small = self._relaxed(), self._exploration.is_small
        if not is_small:
            waiting = waiting[:_MOST_SOLVED_IN_STEPS]
        scores: dict[Candidate, float] = {}  # in steps; infinite once it has been yielded
        for _ in range(len(waiting) if is_small else _MOST_SOLVED_IN_FULL):
            self._score(waiting, scores)
            best = None
            while scores and best is not (leader := min(scores, key=scores.__getitem__)):
                best = leader
                if scores[best] < self.bar:
                    # Steps can swallow what an operation gains in the relaxation.
                    self._score(self._exploration.shorter(best), scores)
            if best is None or scores[best] >= self.bar:
                return
            yield best.topology, scores[best]
            scores[best] = math.inf

    def _score(self, candidates: list[Candidate], scores: dict[Candidate, float]) -> None:
        """Add the scores of those whose relaxations leave them a chance to be the best."""
        for candidate in candidates:
            bar = min(self.bar, min(scores.values(), default=math.inf))
            if candidate not in scores and candidate.topology not in self._tried:
                self._exploration.relax(candidate, bar)
                if candidate.score < bar:
                    scores[candidate] = self._score_in_steps(candidate)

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

    def _score_in_steps(self, candidate: Candidate) -> float:
        relaxed, cutoff = candidate.relaxed, self.bar - candidate.effort
        assert relaxed is not None
        if self._relaxations.monitored and candidate is not self._exploration.best:
            # Its outages were checked only until it fell behind the best relaxation.
            relaxed = self._relaxations.relax(candidate.topology, relaxed, cutoff)
        if relaxed.value >= cutoff or not (relaxed.is_feasible or self._takes_violations):
            return math.inf
        return self._relaxations.in_steps(relaxed) + candidate.effort
