"""Parts of a large grid that hardly interact, and so can be searched apart."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.sparse import bmat, csr_matrix
from scipy.sparse.csgraph import connected_components

from pp_discrete_opf.arrays import Floats, Ints

# With fewer devices the whole is quick enough, and exact.
FEWEST_DEVICES_TO_SPLIT = 100
# A control belongs with a limit if it has this share of the effect that the best one has.
_STRONG = 0.1


@dataclass(frozen=True)
class Part:
    rows: Ints
    columns: Ints


def split(effects: Floats, always_linked: Ints, held: list[int]) -> list[Part]:
    """The connected groups of rows and columns; `effects` are comparable within a row.

    Columns that no row needs share one last part without rows. Those that are `always_linked`
    have a unit of their own, and belong with each row that they touch. `held` ones are in none.
    """
    strength, (height, width) = abs(effects), effects.shape
    is_touched = strength[:, always_linked] > 0
    strength[:, always_linked] = 0.0
    is_linked = strength > _STRONG * strength.max(axis=1, initial=0.0, keepdims=True)
    is_linked[:, always_linked] = is_touched
    is_linked[:, held] = False
    links = csr_matrix(is_linked)
    graph = bmat([[csr_matrix((height, height)), links], [None, csr_matrix((width, width))]])
    labels = connected_components(graph, directed=False)[1]
    rows, columns = labels[:height], labels[height:]
    parts = [
        Part(np.flatnonzero(rows == label), np.flatnonzero(columns == label))
        for label in np.unique(rows).tolist()
    ]
    unneeded = np.setdiff1d(np.flatnonzero(~np.isin(columns, rows)), held)
    return [*parts, Part(np.empty(0, int), unneeded)]
