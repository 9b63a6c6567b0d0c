"""Where the entries of a circuit's Jacobian lie."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csc_matrix, csr_matrix

from pp_discrete_opf.arrays import Floats, Ints


class Pattern:
    """Balance after balance: first all entries by the unknowns, and then those by the others.

    Attributes:
        places: Per term that it was made from, the entry that it adds to.
        column_of: Per variable, its place among the unknowns, or -1.
    """

    def __init__(self, balances: Ints, variables: Ints, unknowns: Ints, size: int) -> None:
        height, self._size = len(unknowns), size
        self.column_of = np.full(size, -1)
        self.column_of[unknowns] = np.arange(height)
        columns = self.column_of[variables]
        is_known = columns < 0
        rows, columns = balances + height * is_known, np.where(is_known, variables, columns)
        keys = rows.astype(np.int64) * size + columns
        order = np.argsort(keys, kind="stable")  # the terms come in a few long sorted runs
        is_new = np.diff(keys[order], prepend=-1) > 0
        self.places, firsts = np.empty_like(order), order[is_new]
        self.places[order] = is_new.cumsum() - 1
        self._columns = columns[firsts].astype(np.int32)
        self._starts = np.bincount(rows[firsts] + 1, minlength=2 * height + 1).cumsum(
            dtype=np.int32
        )
        self._height = height

    def transposed(self, entries: Floats, first: int = 0, end: int | None = None) -> csc_matrix:
        """By the unknowns. `first` and `end` cut out the balances of an island."""
        starts = self._starts[first : 1 + (self._height if end is None else end)]
        own, size = slice(starts[0], starts[-1]), len(starts) - 1
        arrays = (entries[own], self._columns[own] - np.int32(first), starts - starts[0])
        return csc_matrix(arrays, (size, size))

    def by_knowns(self, entries: Floats) -> csr_matrix:
        """With a column for every variable."""
        starts = self._starts[self._height :]
        arrays = (entries[starts[0] :], self._columns[starts[0] :], starts - starts[0])
        return csr_matrix(arrays, (self._height, self._size))
