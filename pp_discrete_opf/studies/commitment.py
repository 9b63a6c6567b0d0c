"""Which of the discrete gens run. One that is off holds no voltage, so no relaxation spans both."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator

from pandapower.auxiliary import OPFNotConverged

from pp_discrete_opf.clock import Clock, OutOfTimeError
from pp_discrete_opf.errors import NumericalError, TimeLimitError
from pp_discrete_opf.results.outcome import Outcome
from pp_discrete_opf.scenario.problems import gens_off
from pp_discrete_opf.scenario.scenario import Scenario
from pp_discrete_opf.studies.snapshot import Snapshot

Solve = Callable[[Snapshot], Outcome]
Gens = frozenset[int]

_MOST_GENS_TO_ENUMERATE = 4  # 16 solves, about what a descent takes
_MOST_SOLVES = 300  # bounds the time, since swaps grow with the square of the gens
_LEAST_GAIN = 1e-7  # relative; less is the solver's noise


def best_commitment(snapshot: Snapshot, solve: Solve, clock: Clock) -> Outcome:
    """All sets of a few gens; of more, a descent by switching one, or swapping two."""
    units, off = snapshot.problem.units, gens_off(snapshot.problem)
    free = [unit.element for unit in units if unit.may_stop and unit.held_on is None]
    # The gens are named by those that are switched, as in a scenario.
    forced = frozenset(
        unit.element for unit in units if unit.may_stop and unit.held_on is unit.is_off
    )
    all_on, errors = forced | off.intersection(free), {}
    if not free:
        return _solved_with(snapshot, forced, solve)
    tried: set[Gens] = set()
    best: tuple[Gens, Outcome] | None = None

    def improves(switched: Gens) -> bool:
        nonlocal best
        if switched in tried or len(tried) >= _MOST_SOLVES:
            return False
        if tried:
            clock.remaining_s()
        tried.add(switched)
        try:
            found = _solved_with(snapshot, switched, solve)
        except TimeLimitError:
            raise
        except OPFNotConverged as error:
            errors[switched] = error
            if isinstance(error, NumericalError):
                clock.breakdown = f"A choice of running gens was left out. {error}"
            return False
        if best is not None and not _is_better(found, best[1]):
            return False
        best = switched, found
        return True

    try:
        for switched in (forced, all_on):
            improves(switched)
        if len(free) <= _MOST_GENS_TO_ENUMERATE:
            for count in range(1, len(free) + 1):  # the fewest changes first, which win a tie
                for changed in itertools.combinations(free, count):
                    improves(forced.union(changed))
        else:
            while any(map(improves, _neighbours(all_on if best is None else best[0], off, free))):
                pass
    except (OutOfTimeError, TimeLimitError):
        if best is None:
            raise
        clock.ran_out = True
    if best is None:
        raise errors[all_on]
    return best[1]


def _solved_with(snapshot: Snapshot, switched: Gens, solve: Solve) -> Outcome:
    scenario = Scenario(switched_gens=switched)
    return solve(snapshot.under(scenario)).reached_by(scenario.gen_setpoints(snapshot.runpp.net))


def _neighbours(switched: Gens, off: Gens, free: list[int]) -> Iterator[Gens]:
    stopped = switched ^ off
    yield from (switched ^ {gen} for gen in free)
    yield from (
        switched ^ {one, other}
        for one in free
        if one not in stopped
        for other in free
        if other in stopped
    )


def _is_better(one: Outcome, other: Outcome) -> bool:
    keys = [(outcome.severity, *outcome.rank) for outcome in (one, other)]
    for ours, theirs in zip(*keys, strict=True):
        if abs(ours - theirs) > _LEAST_GAIN * max(1.0, abs(theirs)):
            return ours < theirs
    return False
