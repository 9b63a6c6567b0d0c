"""A best-first search over topologies, on estimates and relaxations alone."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import islice

from pp_discrete_opf.clock import Clock
from pp_discrete_opf.grid.switches import Topology
from pp_discrete_opf.security.states import INTACT
from pp_discrete_opf.studies.switching.estimates import (
    by_price_spread,
    estimate,
    most_estimated,
    uncurtailed_violations,
)
from pp_discrete_opf.studies.switching.exchanges import OpenPoints, open_points
from pp_discrete_opf.studies.switching.least_losses import hopeless, proposals
from pp_discrete_opf.studies.switching.relaxations import Relaxations, Relaxed
from pp_discrete_opf.topology.moves import Moves

# Topologies in a row that are expanded in vain. The first gains up to 2 %, and more gain nothing.
_PATIENCE = 1
# Estimates are of first order, so the best move is among the first few, but not always first.
_RELAXED_PER_RANKING = 4
# An estimate cannot see the outages that a move makes critical, and so many good ones fail.
_RELAXED_WITH_OUTAGES = 16
# Up to so many topologies, those of five switches, each is relaxed whatever its estimate.
_FEW = 32
# A violation is hard to price, so moves are ranked both with it and without.
_BY_LIFTED = (False, True)


@dataclass(eq=False)
class Candidate:
    topology: Topology
    effort: float  # what its operations must earn; both scores include it
    score: float  # of the estimate, and later of the relaxation
    lifted_score: float  # without the limits that it newly violates, which a second move may mend
    guide: Relaxed  # whose setpoints and prices rank its neighbours
    relaxed: Relaxed | None = None
    is_expanded: bool = False


class Exploration:
    """Starts from `root`, which is `relaxed`. `floor` is a value that none can fall below."""

    def __init__(
        self,
        moves: Moves,
        relaxations: Relaxations,
        effort: Callable[[Topology], float],
        floor: float,
        root: Topology,
        relaxed: Relaxed,
        clock: Clock,
    ) -> None:
        self._moves, self._relaxations, self._clock = moves, relaxations, clock
        self._effort, self.floor = effort, floor
        is_losses = relaxations.cases.problem.objective.name == "losses"
        self._is_about_losses = is_losses and not moves.are_enumerated
        score = relaxed.value + effort(root)
        self.best = Candidate(root, effort(root), score, score, relaxed, relaxed)
        self.candidates, self._seen = {root: self.best}, {root}
        self._efforts: dict[bytes, float] = {}  # by circuit, the least that is known to reach it

    @property
    def is_small(self) -> bool:
        return self._moves.are_enumerated and len(self.candidates) <= _FEW

    def run(self) -> None:
        root, effort = self.best.topology, self.best.effort
        self._efforts |= {
            signature: effort for _, signature in self._moves.allowed([root], self._clock)
        }
        if self._moves.are_enumerated:
            self._expand(self.best)
            return
        if self._is_about_losses and len(self.best.guide.prices[0]):
            self._descend()  # a limit binds, which the estimates see and the loop formula does not
        self._move_open_points()
        self._descend()

    def _open_points(self, candidate: Candidate) -> OpenPoints | None:
        if not self._is_about_losses or candidate.guide.point is None:
            return None
        cases, state = self._relaxations.cases.at(None), candidate.guide.states[INTACT]
        return open_points(self._moves, cases, candidate.topology, state, self._effort)

    def _move_open_points(self) -> None:
        """The currents follow the voltages, and so each new best is a new start."""
        while points := self._open_points(start := self.best):
            self._relax_best(self._add(proposals(points, self._clock), start))
            if self.best is start:
                return

    def _descend(self) -> None:
        misses, split = 0, None
        while True:
            best = self.best
            if not best.is_expanded:
                self._expand(best)
                misses = 0
            elif misses < _PATIENCE and (other := self._next()):
                self._expand(other)
                misses += 1
            elif split is not best:
                split = best
                self._relax_best(self._add(self._moves.splits(best.topology), best))
            else:
                return

    def _next(self) -> Candidate | None:
        """The best that has room for a further move."""
        most = self._moves.rules.most_operations
        waiting = [
            candidate
            for candidate in self.candidates.values()
            if not candidate.is_expanded
            and len(candidate.topology) < most
            and candidate.lifted_score < math.inf
        ]
        return next(self._promising(waiting, by_lifted=False, bar=math.inf), None)

    def _promising(
        self, candidates: Iterable[Candidate], by_lifted: bool, bar: float
    ) -> Iterator[Candidate]:
        """The best first, while they are below the bar and could beat the best."""
        scores = {
            candidate: candidate.lifted_score if by_lifted else candidate.score
            for candidate in candidates
        }
        ranked = sorted(
            (candidate for candidate in scores if scores[candidate] < bar), key=scores.__getitem__
        )
        return filter(self._has_a_chance, ranked)

    def _has_a_chance(self, candidate: Candidate) -> bool:
        return self.floor + candidate.effort < self.best.score and self.is_allowed(candidate)

    def is_allowed(self, candidate: Candidate) -> bool:
        """Redundancy is slow to check, and so left until a topology matters."""
        if candidate.relaxed or self._moves.rules.keeps_redundancy(candidate.topology):
            return True
        candidate.score = candidate.lifted_score = math.inf
        return False

    def _expand(self, parent: Candidate) -> None:
        parent.is_expanded = True
        is_feasible = self.relax(parent, self.best.score).is_feasible
        is_best = parent is self.best
        around = self._moves.around(parent.topology)
        if is_feasible and (points := self._open_points(parent)):
            around -= hopeless(points)
        neighbours = self._add(around, parent)
        self._relax_best(neighbours)
        if is_best:
            self._relax_transfers(parent, neighbours)

    def _relax_transfers(self, parent: Candidate, neighbours: list[Candidate]) -> None:
        """A closing can move a curtailed unit to another feeder, which no price foresees."""
        cases, guide = self._relaxations.cases, parent.guide
        closing = self._moves.closing - parent.topology
        transfers = [
            candidate
            for candidate in neighbours
            if not candidate.relaxed and candidate.topology & closing
        ]
        if not (transfers and guide.is_feasible and cases.problem.objective.prefers_present_state):
            return
        transfers = [
            parent,
            *sorted(transfers, key=lambda candidate: candidate.score)[: cases.wiring.batch_size],
        ]
        violations = uncurtailed_violations(
            cases, [candidate.topology for candidate in transfers], guide
        )
        ranked = (
            transfers[at]
            for at in violations.argsort(kind="stable")
            if violations[at] < violations[0]
        )
        for candidate in islice(filter(self._has_a_chance, ranked), 2 * _RELAXED_PER_RANKING):
            self.relax(candidate, self.best.score)

    def shorter(self, candidate: Candidate) -> list[Candidate]:
        """Those that only take a move of it back."""
        subsets = {
            subset
            for subset in self._moves.around(candidate.topology)
            if subset < candidate.topology
        }
        self._add(subsets, candidate)
        known = [
            self.candidates[subset]
            for subset in sorted(subsets, key=sorted)
            if subset in self.candidates
        ]
        return [shorter for shorter in known if self.is_allowed(shorter)]

    def _add(self, topologies: set[Topology], parent: Candidate) -> list[Candidate]:
        """Estimate those that are allowed, and are no longer way to a circuit that is known."""
        new: dict[bytes, Topology] = {}
        topologies = topologies - self._seen
        if not self._moves.are_enumerated:
            # Near the floor, no more operations can earn their effort.
            most_effort = max(self.best.score - self.floor, parent.effort)
            topologies = {other for other in topologies if self._effort(other) <= most_effort}
        waiting = list(topologies)
        takes_all = self._moves.are_enumerated or self._is_about_losses
        most = (None if takes_all else most_estimated(parent.guide)) or len(waiting)
        if len(waiting) > most:
            wiring = self._moves.rules.wiring
            waiting = by_price_spread(wiring, topologies, parent.topology, parent.guide)
        while waiting and len(new) < most:
            batch, waiting = waiting[:most], waiting[most:]
            self._seen.update(batch)
            for topology, signature in self._moves.allowed(batch, self._clock):
                effort = self._effort(topology)
                if effort < self._efforts.get(signature, math.inf):
                    self._efforts[signature], new[signature] = effort, topology
        return self._estimate(list(new.values()), parent.guide)

    def _estimate(self, topologies: list[Topology], guide: Relaxed) -> list[Candidate]:
        found, size = [], self._moves.rules.wiring.batch_size
        for first in range(0, len(topologies), size):
            self._clock.tick("switching")
            self._clock.remaining_s()
            batch = topologies[first : first + size]
            values = (column.tolist() for column in estimate(self._relaxations.cases, batch, guide))
            for topology, value, lifted in zip(batch, *values, strict=True):
                effort = self._effort(topology)
                found.append(Candidate(topology, effort, value + effort, lifted + effort, guide))
        self.candidates |= {candidate.topology: candidate for candidate in found}
        return found

    def _relax_best(self, candidates: list[Candidate]) -> None:
        if not candidates:
            return
        guide = candidates[0].guide
        is_exact = guide.point is not None and not len(guide.point.controls)
        # Setpoints that suit one topology say little about how far another can be mended.
        bar = self.best.score if guide.is_feasible or is_exact else math.inf
        count = _RELAXED_WITH_OUTAGES if self._relaxations.monitored else _RELAXED_PER_RANKING
        for by_lifted in _BY_LIFTED[: 2 - is_exact]:
            ranked = self._promising(
                [candidate for candidate in candidates if not candidate.relaxed], by_lifted, bar
            )
            for candidate in islice(ranked, count):
                if not is_exact or candidate.score < self.best.score:
                    self.relax(candidate, self.best.score)

    def relax(self, candidate: Candidate, bar: float) -> Relaxed:
        """Its value is complete only if its score is below `bar`."""
        if candidate.relaxed is None:
            cutoff = bar - candidate.effort
            relaxed = self._relaxations.relax(candidate.topology, candidate.guide, cutoff)
            candidate.relaxed, candidate.score = relaxed, relaxed.value + candidate.effort
            if relaxed.is_feasible or (relaxed.point and not candidate.guide.is_feasible):
                candidate.guide = relaxed
            if candidate.score < self.best.score:
                self.best = candidate
        return candidate.relaxed
