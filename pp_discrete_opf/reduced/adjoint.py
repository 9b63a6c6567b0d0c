"""Derivatives by the controls with the power flow kept, by one adjoint solve each."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.linalg import SuperLU

from pp_discrete_opf.arrays import Floats
from pp_discrete_opf.powerflow.newton import Jacobian
from pp_discrete_opf.reduced.controls import Controls
from pp_discrete_opf.reduced.quantities import Gradients

_COLUMNS_PER_SOLVE = 16  # SuperLU gains nothing from more, and they would only take memory


class Adjoint:
    """df/dcontrols = (∂f/∂z + λᵀ·∂balances/∂z)·dz/dcontrols, with λ = -J⁻ᵀ·∂f/∂unknowns.

    The cases are islands, so each f needs only those that it depends on.
    """

    def __init__(self, jacobian: Jacobian, controls: Controls, z: Floats) -> None:
        circuit, slopes = jacobian.circuit, controls.slopes
        if circuit.is_saturated.any():
            slopes = slopes + circuit.saturable.curve_slopes(z, circuit.is_saturated) @ slopes
        self._jacobian, self._circuit, self._slopes = jacobian, circuit, slopes
        self._balances = jacobian.by_knowns() @ slopes
        self._cases: dict[int, tuple[SuperLU, csr_matrix]] = {}

    def by_controls(self, gradients: Gradients, count: int) -> Floats:
        """A row for each of the gradients' `count` columns."""
        variables, columns, values = gradients
        slopes, starts = np.zeros((count, self._slopes.shape[1])), self._slopes.indptr
        unknowns = self._circuit.pattern.column_of[variables]
        if (is_set := (unknowns < 0) & (starts[variables + 1] > starts[variables])).any():
            entries = (values[is_set], (columns[is_set], variables[is_set]))
            slopes += (csr_matrix(entries, (count, self._circuit.size)) @ self._slopes).toarray()
        cases = np.where(unknowns < 0, -1, self._circuit.case_of[variables])
        for case in set(cases.tolist()) - {-1}:
            factors, balances = self._case(case)
            own, height = np.flatnonzero(cases == case), balances.shape[1]
            rows, places = np.unique(columns[own], return_inverse=True)
            places = places * height + unknowns[own] - 2 * self._circuit.first_nodes[case]
            for first in range(0, len(rows), _COLUMNS_PER_SOLVE):
                batch, shifted = rows[first : first + _COLUMNS_PER_SOLVE], places - first * height
                is_in = (shifted >= 0) & (shifted < len(batch) * height)
                dense = np.bincount(shifted[is_in], values[own[is_in]], len(batch) * height)
                slopes[batch] -= (balances @ factors.solve(dense.reshape(-1, height).T)).T
        return slopes

    def _case(self, case: int) -> tuple[SuperLU, csr_matrix]:
        if case not in self._cases:
            factors, balances = self._jacobian.transposed_factors_of(case), self._balances
            assert factors is not None
            if len(self._circuit.networks) > 1:
                balances = balances[slice(*2 * self._circuit.first_nodes[case : case + 2])]
            self._cases[case] = factors, balances.T
        return self._cases[case]
