"""Values and exact derivatives of some rows of a decomposed model."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import casadi as ca
import numpy as np
from scipy.sparse import coo_matrix, csc_matrix

from pp_discrete_opf.arrays import Floats, Ints
from pp_discrete_opf.model.terms import Decomposition, Group, Shape, evaluate


class Rows:
    def __init__(self, decomposition: Decomposition, rows: Ints) -> None:
        on_terms = decomposition.on_terms[rows]
        used = np.zeros(on_terms.shape[1], dtype=bool)
        used[on_terms.indices] = True
        self._groups = [
            Group(group.shape, group.terms[kept], group.variables[:, kept], group.data[:, kept])
            for group in decomposition.groups
            if (kept := used[group.terms]).any()
        ]
        order = np.concatenate([np.empty(0, int), *(group.terms for group in self._groups)])
        self._on_terms = on_terms[:, order]
        self._on_variables = decomposition.on_variables[rows]
        self._on_data = decomposition.on_data[rows]
        self.count, self.variable_count = self._on_variables.shape

    def values(self, x: Floats, data: Floats) -> Floats:
        values = self._on_variables @ x + self._on_data @ data
        if self._groups:
            terms = [evaluate(g.shape, x[g.variables], data[g.data], np) for g in self._groups]
            values += self._on_terms @ np.concatenate(terms)
        return values

    def symbolic_values(self, x: Any, data: Any) -> Any:
        terms = ca.vertcat(*(_mapped(group, "value", x, data) for group in self._groups))
        parts = [(self._on_variables, x), (self._on_data, data), (self._on_terms, terms)]
        products = [ca.mtimes(_to_casadi(matrix), vector) for matrix, vector in parts if matrix.nnz]
        return ca.densify(sum(products, ca.MX(self.count, 1)))

    def symbolic_jacobian(self, x: Any, data: Any) -> Any:
        linear = self._on_variables.tocoo()
        entries = [(linear.row, linear.col, np.zeros(linear.nnz, int), linear.data)]
        sources, first_term = [ca.MX(1.0)], 0
        for group in self._groups:
            slots, count = group.variables.shape
            uses = self._on_terms[:, first_term : first_term + count].tocoo()
            offset = sum(source.numel() for source in sources)
            entries += [
                (
                    uses.row,
                    group.variables[slot, uses.col],
                    offset + uses.col * slots + slot,
                    uses.data,
                )
                for slot in range(slots)
            ]
            sources.append(_mapped(group, "gradient", x, data))
            first_term += count
        return _assemble(entries, sources, (self.count, self.variable_count))

    def symbolic_hessian(self, x: Any, data: Any, row_weights: Any) -> Any:
        """The upper triangle of the weighted sum of the rows' Hessians."""
        term_weights = ca.densify(ca.mtimes(_to_casadi(self._on_terms.T), row_weights))
        sources: list[Any] = []
        entries, first_term = [], 0
        for group in self._groups:
            count = len(group.terms)
            pairs = _derivatives(group.shape, len(group.variables), len(group.data))["pairs"]
            offset = sum(source.numel() for source in sources)
            for at, pair in enumerate(pairs):
                row, column = np.sort(group.variables[list(pair)], axis=0)
                entries.append(
                    (row, column, offset + np.arange(count) * len(pairs) + at, np.ones(count))
                )
            if pairs:
                weights = term_weights[first_term : first_term + count].T
                sources.append(_mapped(group, "hessian", x, data, weights))
            first_term += count
        return _assemble(entries, sources, (self.variable_count, self.variable_count))


@lru_cache(maxsize=256)
def _derivatives(shape: Shape, variable_count: int, data_count: int) -> dict[str, Any]:
    x, data = ca.SX.sym("x", variable_count), ca.SX.sym("data", data_count)
    weight = ca.SX.sym("weight")
    value = evaluate(shape, x, data, ca)
    hessian, gradient = ca.hessian(value, x)
    upper = ca.triu(hessian)
    weighted = weight * ca.vertcat(*upper.nonzeros())
    return {
        "value": ca.Function("value", [x, data], [value], {"cse": True}),
        "gradient": ca.Function("gradient", [x, data], [ca.densify(gradient)], {"cse": True}),
        "hessian": ca.Function("hessian", [x, data, weight], [weighted], {"cse": True}),
        "pairs": list(zip(*upper.sparsity().get_triplet(), strict=True)),
    }


def _mapped(group: Group, output: str, x: Any, data: Any, *more: Any) -> Any:
    """One output of a shape for all its terms, term after term in one column."""
    function = _derivatives(group.shape, len(group.variables), len(group.data))[output]
    arguments = [
        ca.reshape(vector[slots.T.ravel().tolist()], *slots.shape)
        if slots.size
        else ca.MX(*slots.shape)
        for vector, slots in ((x, group.variables), (data, group.data))
    ]
    return ca.vec(function.map(len(group.terms))(*arguments, *more))


def _assemble(entries: list[Any], sources: list[Any], size: tuple[int, int]) -> Any:
    """A sparse matrix from (row, column, position in sources, factor), summing duplicates."""
    if not entries:
        return ca.MX(*size)
    rows, columns, origins, factors = (np.concatenate(part) for part in zip(*entries, strict=True))
    places, place_of = np.unique(columns.astype(np.int64) * size[0] + rows, return_inverse=True)
    source = ca.vertcat(*sources)
    gather = coo_matrix((factors, (place_of, origins)), (len(places), source.numel()))
    starts = np.searchsorted(places, np.arange(size[1] + 1) * size[0])
    pattern = ca.Sparsity(*size, starts.tolist(), (places % size[0]).tolist())
    return ca.MX(pattern, ca.densify(ca.mtimes(_to_casadi(gather), source)))


def _to_casadi(matrix: Any) -> Any:
    matrix = csc_matrix(matrix)
    matrix.sum_duplicates()
    pattern = ca.Sparsity(*matrix.shape, matrix.indptr.tolist(), matrix.indices.tolist())
    return ca.DM(pattern, matrix.data.tolist())
