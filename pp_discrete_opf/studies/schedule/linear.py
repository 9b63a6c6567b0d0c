"""A linear program that is put together row by row."""

from __future__ import annotations

import copy
import math
import time
from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_matrix

from pp_discrete_opf.arrays import Floats
from pp_discrete_opf.solvers import highs

Terms = list[tuple[int, float]]  # column and factor

# A count of nodes, unlike a time, ends the search at the same point on every machine.
_NODES_TIMES_COLUMNS = 1_000_000
_FEWEST_NODES = 20  # enough for the heuristics to run
# These find good plans early, which matters once the nodes are limited.
_HEURISTICS = dict.fromkeys(("mip_heuristic_run_rins", "mip_heuristic_run_rens"), True)


def times(factor: float, terms: Terms) -> Terms:
    return [(column, factor * weight) for column, weight in terms]


def value_of(terms: Terms, x: Floats) -> float:
    return float(sum(x[column] * factor for column, factor in terms))


class LinearProgram:
    """If it `is_relaxed`, no column is whole."""

    def __init__(self, is_relaxed: bool) -> None:
        self._is_relaxed = is_relaxed
        self._columns: list[tuple[float, float, bool]] = []
        self._costs: list[float] = []
        self._row_ends: list[tuple[float, float]] = []
        self._starts, self._places, self._factors = [0], list[int](), list[float]()

    def column(
        self, lowest: float = 0.0, highest: float = math.inf, cost: float = 0.0, whole: bool = False
    ) -> int:
        self._columns.append((lowest, highest, whole and lowest < highest and not self._is_relaxed))
        self._costs.append(cost)
        return len(self._costs) - 1

    def constant(self, value: float) -> int:
        return self.column(value, value)

    def add_cost(self, terms: Terms, price: float = 1.0) -> None:
        for column, factor in terms:
            self._costs[column] += price * factor

    def with_costs(self, terms: Terms) -> LinearProgram:
        """The same columns and rows, with only these costs."""
        other = copy.copy(self)
        other._costs = [0.0] * len(self._costs)
        other.add_cost(terms)
        return other

    def largest(self, terms: Terms) -> float:
        """A bound on their sum's size."""
        return sum(abs(factor) * max(map(abs, self._columns[at][:2])) for at, factor in terms)

    def between(self, lower: float, terms: Terms, upper: float) -> None:
        self._places += [column for column, _ in terms]
        self._factors += [factor for _, factor in terms]
        self._starts.append(len(self._places))
        self._row_ends.append((lower, upper))

    def equal(self, terms: Terms, value: float) -> None:
        self.between(value, terms, value)

    def at_most(self, terms: Terms, upper: float) -> None:
        self.between(-math.inf, terms, upper)

    def not_above_zero(self, matrix: Floats, columns: Sequence[int]) -> None:
        rows, places = np.nonzero(matrix)
        ends = len(self._places) + np.searchsorted(rows, np.arange(len(matrix)), side="right")
        self._starts += ends.tolist()
        self._places += np.array(columns)[places].tolist()
        self._factors += matrix[rows, places].tolist()
        self._row_ends += [(-math.inf, 0.0)] * len(matrix)

    def solve(self, scale: float, gap: float, seconds: float) -> tuple[Floats, float] | None:
        """The point and its cost, to within `gap`, with all costs times `scale` for the solver."""
        (lowest, highest, whole), cost = np.array(self._columns, float).T, np.array(self._costs)
        order = np.argsort(whole == 0, kind="stable")
        place = np.argsort(order)
        entries = self._factors, place[np.array(self._places, int)], self._starts
        matrix = csr_matrix(entries, (len(self._row_ends), len(order)))
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        lower, upper = np.array(self._row_ends, float).reshape(-1, 2).T
        scaled, count = scale * cost[order], int(whole.sum())
        program = highs.Program(scaled, matrix, upper, lowest[order], highest[order], count, lower)
        nodes = max(_FEWEST_NODES, _NODES_TIMES_COLUMNS // len(order))
        options, deadline_s = _HEURISTICS | {"mip_abs_gap": scale * gap}, time.monotonic() + seconds
        found = highs.solve(program, seconds, options | {"mip_max_nodes": nodes})
        if found is None and count:  # no point within the nodes is no proof that there is none
            seconds = max(deadline_s - time.monotonic(), 0.0)
            found = highs.solve(program, seconds, options | {"mip_max_improving_sols": 1})
        if found is None:
            return None
        x = np.clip(found.x[place], lowest, highest)
        return np.where(whole > 0, x.round(), x), float(cost @ x)
