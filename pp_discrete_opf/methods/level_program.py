"""A linear model over all levels of the devices, and how it is solved."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_matrix, vstack

from pp_discrete_opf.arrays import Floats, Ints
from pp_discrete_opf.clock import Clock
from pp_discrete_opf.methods import exchange, knapsack, neighbourhoods
from pp_discrete_opf.methods.runs import Runs
from pp_discrete_opf.methods.search import Choice
from pp_discrete_opf.solvers import highs

# Up to this size the beam search misses so little that nothing else is tried.
_MOST_BINARIES_FOR_THE_BEAM = 80
# Up to about this width a layer's time is mostly NumPy's overhead, so a narrower saves little.
_BEAM_WIDTH = 300
# A count of nodes, unlike a time, ends the search at the same point on every machine.
_NODES_TIMES_BINARIES = 400_000
# With more binaries a tree ends far from the optimum, and searching neighbourhoods is quicker.
_MOST_BINARIES_FOR_THE_TREE = 200
# Below this, filling an array is quicker than setting up SciPy's sparse matrices.
_MOST_DENSE_ENTRIES = 20_000
_NEIGHBOURHOOD_OPTIONS = {
    "mip_heuristic_run_rins": True,
    "mip_heuristic_run_root_reduced_cost": True,
}


@dataclass(frozen=True)
class Pick:
    choice: Choice
    continuous: Floats
    objective: float


@dataclass(frozen=True)
class LevelProgram:
    """Pick a level per device, and continuous variables x within their bounds, so that

    Σ level_cost + cost·x is least and Σ on_levels + on_continuous·x <= upper.
    """

    counts: Ints  # of levels, per device
    level_cost: Floats
    on_levels: Floats
    cost: Floats
    on_continuous: Floats
    lowest: Floats
    highest: Floats
    upper: Floats

    @cached_property
    def first_levels(self) -> Ints:
        return np.cumsum(self.counts) - self.counts

    def usage(self, pick: Pick) -> Floats:
        levels = self.first_levels + np.array(pick.choice, int)
        return self.on_levels[:, levels].sum(axis=1) + self.on_continuous @ pick.continuous

    def priced(self, choice: Choice, continuous: Floats) -> Pick:
        levels = self.first_levels + np.array(choice, int)
        return Pick(
            choice, continuous, float(self.level_cost[levels].sum() + self.cost @ continuous)
        )

    def restricted(self, rows: Ints, devices: Ints, continuous: Ints) -> LevelProgram:
        levels = np.flatnonzero(
            np.repeat(np.isin(np.arange(len(self.counts)), devices), self.counts)
        )
        return LevelProgram(
            self.counts[devices],
            self.level_cost[levels],
            self.on_levels[np.ix_(rows, levels)],
            self.cost[continuous],
            self.on_continuous[np.ix_(rows, continuous)],
            self.lowest[continuous],
            self.highest[continuous],
            self.upper[rows],
        )


def solve(
    program: LevelProgram,
    excluded: Collection[Choice],
    incumbent: Choice | None,
    below: float,
    gap: float,
    clock: Clock,
    near: Choice | None = None,
) -> Pick | None:
    """The best choice that is not excluded and costs less than `below`, to within `gap`.

    Among many it is just a good one, which stays `near` where the model is exact if that will do.
    """
    if not len(program.upper) and not excluded and not len(program.cost):
        costs_by_device = np.split(program.level_cost, program.first_levels[1:])
        return program.priced(
            tuple(int(costs.argmin()) for costs in costs_by_device if len(costs)), program.cost
        )
    binaries = _Binaries(program)
    if not binaries.count and not len(program.cost):  # HiGHS refuses a model without columns
        only = program.priced((0,) * len(program.counts), program.cost)
        fits = (program.usage(only) <= program.upper + knapsack.ROW_NOISE).all()
        return only if fits and not excluded and only.objective < below else None
    runs = None
    if binaries.count > _MOST_BINARIES_FOR_THE_BEAM and not len(program.cost):
        runs = Runs(program.counts, program.level_cost, program.on_levels, program.upper)
    relaxed = highs.solve(runs.program if runs else binaries.as_program(()), clock.remaining_s())
    if relaxed is None or relaxed.objective + binaries.offset >= below:
        return None
    # The incumbent is excluded, but of use as a start.
    others = [choice for choice in excluded if choice != incumbent]
    if not len(program.cost):
        rows = (program.on_levels, program.upper, relaxed.multipliers[: len(program.upper)])
        problem = knapsack.Knapsack(program.counts, program.level_cost, *rows)
        choice, is_proven = knapsack.solve(problem, excluded, below, _BEAM_WIDTH)
        if runs and not is_proven:
            good_enough = min(below, relaxed.objective + binaries.offset + gap)
            starts = _starts((near, choice, incumbent), runs, relaxed, gap, clock)
            choices = (exchange.improved(problem, start, gap / binaries.count) for start in starts)
            best = _first_of_the_best(program, choices, others, good_enough, gap) or choice
            best = best and neighbourhoods.improved(problem, best, excluded, gap, _BEAM_WIDTH)
            choice = choice if best in excluded else best
        if choice is not None:
            found = program.priced(choice, program.cost)
            if found.objective < below:
                return found
        # The neighbourhood of a few devices is all of them, and so only repeats the beam.
        is_few = runs is not None and len(program.counts) <= neighbourhoods.DEVICES
        needs_tree = is_few or len(program.upper) > knapsack.MOST_ROWS
        is_in_reach = binaries.count <= _MOST_BINARIES_FOR_THE_TREE
        if is_proven or (below < np.inf and not (needs_tree and is_in_reach)):
            return None
    # HiGHS prunes by a start: newer versions ignore `objective_bound` in a MILP, and a row in its
    # place is slower.
    pick = by_highs(program, others, incumbent, below, gap, clock)
    if pick is not None and pick.choice in excluded:  # this linearisation flatters it
        return by_highs(program, excluded, None, below, gap, clock)
    return pick


def _starts(
    known: Iterable[Choice | None], runs: Runs, relaxed: highs.Optimum, gap: float, clock: Clock
) -> Iterator[Choice]:
    yield from filter(None, dict.fromkeys(known))
    yield runs.rounded(relaxed, gap, clock.remaining_s())


def _first_of_the_best(
    program: LevelProgram,
    choices: Iterable[Choice | None],
    excluded: Collection[Choice],
    good_enough: float,
    gap: float,
) -> Choice | None:
    costs: dict[Choice, float] = {}
    for choice in choices:
        if choice is not None and choice not in excluded:
            costs[choice] = program.priced(choice, program.cost).objective
            if costs[choice] < good_enough:
                return choice
    most = min(costs.values(), default=np.inf) + gap / 2
    return next((choice for choice, cost in costs.items() if cost < most), None)


def by_highs(
    program: LevelProgram,
    excluded: Collection[Choice],
    start: Choice | None,
    below: float,
    gap: float,
    clock: Clock,
) -> Pick | None:
    binaries = _Binaries(program)
    options: dict[str, object] = {
        "mip_abs_gap": gap,
        "objective_bound": below - binaries.offset,
        "mip_max_nodes": _NODES_TIMES_BINARIES // max(binaries.count, 1),
    }
    if binaries.count > _MOST_BINARIES_FOR_THE_TREE:
        options |= _NEIGHBOURHOOD_OPTIONS | ({} if start is None else {"mip_max_nodes": 1})
    whole = replace(binaries.as_program(excluded), whole_count=binaries.count)
    found = highs.solve(
        whole, clock.remaining_s(), options, None if start is None else binaries.of(start)
    )
    if found is None:
        return None
    pick = program.priced(binaries.choice(found.x), found.x[binaries.count :])
    return pick if pick.objective < below else None


class _Binaries:
    """Level l of a device is "its first l binaries are 1", so a branch splits the levels in two."""

    def __init__(self, program: LevelProgram) -> None:
        self._program, self._sizes = program, program.counts - 1
        self._device_of = np.repeat(np.arange(len(self._sizes)), self._sizes)
        self._firsts, self.count = np.cumsum(self._sizes) - self._sizes, len(self._device_of)
        self.offset = float(program.level_cost[program.first_levels].sum())

    def of(self, choice: Choice) -> Floats:
        return 1.0 * (np.arange(self.count) < (self._firsts + choice)[self._device_of])

    def choice(self, x: Floats) -> Choice:
        levels = np.bincount(self._device_of, x[: self.count].round(), len(self._sizes))
        return tuple(levels.astype(int).tolist())

    def as_program(self, excluded: Collection[Choice]) -> highs.Program:
        program = self._program
        levels = np.arange(self.count) + self._device_of + 1  # the one that each binary leads to
        rises = program.on_levels[:, levels] - program.on_levels[:, levels - 1]
        matrix = np.hstack([rises, program.on_continuous])
        entries, logic_upper = self._logic(excluded)
        shape = (len(logic_upper), matrix.shape[1])
        if shape[0] * shape[1] < _MOST_DENSE_ENTRIES:
            matrix = np.vstack([matrix, np.zeros(shape)])
            matrix[len(rises) + entries[1][0], entries[1][1]] = entries[0]
        else:
            matrix = vstack([csr_matrix(matrix), csr_matrix(entries, shape)], format="csr")
        return highs.Program(
            np.concatenate(
                [program.level_cost[levels] - program.level_cost[levels - 1], program.cost]
            ),
            matrix,
            np.concatenate(
                [
                    program.upper - program.on_levels[:, program.first_levels].sum(axis=1),
                    logic_upper,
                ]
            ),
            np.concatenate([np.zeros(self.count), program.lowest]),
            np.concatenate([np.ones(self.count), program.highest]),
        )

    def _logic(self, excluded: Collection[Choice]) -> tuple[Any, Floats]:
        """Keep each device's binaries in order, and forbid the excluded choices."""
        later = np.flatnonzero(np.diff(self._device_of) == 0) + 1
        columns, values = [(later[:, None] - [1, 0]).ravel()], [np.tile([-1.0, 1.0], len(later))]
        widths, upper = [2] * len(later), [0.0] * len(later)
        for choice in excluded:
            next_up = self._firsts + np.array(choice, int)
            ones = next_up[next_up > self._firsts] - 1
            zeros = next_up[next_up < self._firsts + self._sizes]
            columns += [ones, zeros]
            values += [np.ones(len(ones)), -np.ones(len(zeros))]
            widths.append(len(ones) + len(zeros))
            upper.append(len(ones) - 1.0)
        rows = np.repeat(np.arange(len(upper)), widths)
        return (np.concatenate(values), (rows, np.concatenate(columns))), np.array(upper)
