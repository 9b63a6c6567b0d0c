"""The inequalities of the problem, each linear in the quantities."""

from __future__ import annotations

import enum
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_matrix

from pp_discrete_opf.arrays import Floats, Ints


class Kind(enum.IntEnum):
    VOLTAGE = 0  # its subject is a node
    LOADING = 1  # an entry of the case's flow limits
    P = 2  # a unit
    Q = 3  # a unit
    CONSTRAINT = 4  # one of the extension's
    OTHER = 5  # a capability curve, or a piece of the objective


@dataclass(frozen=True)
class Rows:
    """excess = matrix·quantities + constants, which must stay within `tolerance` of 0 or below.

    A row with an epigraph variable need not: that variable is the highest of its rows and its
    floor, and has a price. The rows of one such variable follow each other.
    """

    matrix: csr_matrix
    constants: Floats
    tolerance: Floats
    kind: Ints
    case: Ints
    subject: Ints
    epigraph: Ints  # -1 for a hard limit
    floors: Floats  # per epigraph variable
    merit_prices: Floats
    cost_prices: Floats

    def __len__(self) -> int:
        return len(self.constants)

    def is_upper(self, row: int) -> bool:
        """Whether a limit on one quantity is its upper one."""
        return bool(self.matrix.data[self.matrix.indptr[row]] > 0)

    def terms(self, rows: Ints) -> tuple[Ints, Ints, Floats]:
        """For each term of these rows: the row's place in `rows`, the quantity and the factor."""
        starts, counts = self.matrix.indptr[rows], np.diff(self.matrix.indptr)[rows]
        places = np.repeat(np.arange(len(rows)), counts)
        entries = np.arange(len(places)) + (starts - np.cumsum(counts) + counts)[places]
        return places, self.matrix.indices[entries], self.matrix.data[entries]


class RowList:
    """Collects rows."""

    def __init__(self) -> None:
        self._terms: list[tuple[Any, Any]] = []
        self._rows: list[Floats] = []
        self._epigraphs: list[Floats] = []
        self._epigraph_count = 0

    def epigraph(self, floor: float, merit_price: float, cost_price: float, count: int = 1) -> Ints:
        self._epigraphs.append(np.tile([floor, merit_price, cost_price], (count, 1)))
        self._epigraph_count += count
        return np.arange(self._epigraph_count - count, self._epigraph_count)

    def add(
        self,
        quantities: Any,
        factors: Any,
        constants: Any,
        tolerance: Any,
        *,
        kind: Kind = Kind.OTHER,
        case: int = 0,
        subject: Any = -1,
        epigraph: Any = -1,
        elastic_weight: float = 0.0,
    ) -> None:
        """One row per row of `quantities`; the other arguments are broadcast."""
        quantities = np.asarray(quantities)
        count, width = quantities.shape
        if elastic_weight:
            epigraph = self.epigraph(0.0, elastic_weight, 0.0, count)
        self._terms.append((quantities.ravel(), (np.ones((count, width)) * factors).ravel()))
        rows = np.empty((7, count))
        for at, values in enumerate((constants, tolerance, kind, case, subject, epigraph, width)):
            rows[at] = values
        self._rows.append(rows)

    def finish(self, quantity_count: int) -> Rows:
        columns = np.hstack(self._rows)
        constants, tolerance = columns[:2]
        kind, case, subject, epigraph, widths = columns[2:].astype(int)
        quantities, factors = (np.concatenate(part) for part in zip(*self._terms, strict=True))
        starts = np.concatenate([[0], np.cumsum(widths)])
        return Rows(
            csr_matrix((factors, quantities, starts), (len(kind), quantity_count)),
            constants,
            tolerance,
            kind,
            case,
            subject,
            epigraph,
            *np.vstack([np.empty((0, 3)), *self._epigraphs]).T,
        )
