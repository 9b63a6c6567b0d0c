"""The batched AC solver: Newton's method, with a Jacobian that is kept while it serves."""

from __future__ import annotations

from collections import defaultdict
from functools import cached_property

import numpy as np
from scipy.sparse import csc_matrix, csr_matrix, diags
from scipy.sparse.linalg import SuperLU, splu

from pp_discrete_opf.arrays import Bools, Complexes, Floats
from pp_discrete_opf.powerflow.circuit import Circuit, Givens

EXACT_PU = 1e-9  # four digits below the tolerance of voltages
# From a start this exact, runpp finds its tolerance kept and needs no Jacobian of its own.
START_PU = 1e-13
# Tiny impedances leave rounding noise in the steps, which then stop shrinking below this.
_NOISE_PU = 1e-7
_DIVERGED_PU = 1e4  # a step far beyond any voltage or power of a grid, and far from overflow
_MOST_CHORD_STEPS = 25  # reach EXACT_PU at 0.4 a step; a slower column goes on to Newton
_MOST_NEWTON_STEPS = 40  # four times runpp's, since those on a kept Jacobian gain less
# A step that is more than this share of the one before calls for a new Jacobian.
_SLOW = 0.15
# A diagonal entry is the pivot from this share of its column's largest on; KLU's default.
_PIVOT_SHARE = 1e-3


class Jacobian:
    """The derivatives of the balances at one point. Factors are None if it is singular.

    SuperLU solves for one column twice as fast by the factors of the transposed matrix, and for
    many columns by those of the matrix itself. So Newton's steps and adjoints share the former.
    """

    def __init__(self, circuit: Circuit, z: Floats, demand_pu: Complexes) -> None:
        self.circuit = circuit
        self._entries = circuit.jacobian_entries(z, demand_pu)

    @cached_property
    def transposed_factors(self) -> SuperLU | None:
        return _factorise(self.circuit.pattern.transposed(self._entries))

    @cached_property
    def factors(self) -> SuperLU | None:
        return _factorise(self.circuit.pattern.transposed(self._entries).T.tocsc())

    def transposed_factors_of(self, case: int) -> SuperLU | None:
        """Of that island alone."""
        if len(self.circuit.networks) == 1:
            return self.transposed_factors
        first, end = 2 * self.circuit.first_nodes[case : case + 2]
        return _factorise(self.circuit.pattern.transposed(self._entries, first, end))

    def without_singular_cases(self) -> tuple[SuperLU | None, Bools]:
        """Transposed factors with the identity in place of those cases, and which they are."""
        cases = range(len(self.circuit.networks))
        is_singular = np.array([self.transposed_factors_of(case) is None for case in cases])
        is_replaced = np.repeat(is_singular, 2 * np.diff(self.circuit.first_nodes))
        matrix = self.circuit.pattern.transposed(self._entries)
        matrix.data = np.where(is_replaced[matrix.indices], 0.0, matrix.data)
        return _factorise(csc_matrix(matrix + diags(1.0 * is_replaced))), is_singular

    def by_knowns(self) -> csr_matrix:
        return self.circuit.pattern.by_knowns(self._entries)


def _factorise(matrix: csc_matrix) -> SuperLU | None:
    if not np.isfinite(matrix.data).all():
        return None
    try:
        # The nodes are in order already, and a grid's factors have no dense blocks to exploit.
        return splu(matrix, "NATURAL", _PIVOT_SHARE, 1, 1)
    except RuntimeError:
        return None


def solve(
    circuit: Circuit,
    start: Floats,
    demand_pu: Complexes,
    near: Jacobian | None = None,
    error_pu: float = EXACT_PU,
) -> tuple[Floats, Bools]:
    """The power flow of each column of `start`, and per case and column whether it converged.

    Several columns first share the Jacobian `near` them. Where there is no solution, the start
    is returned.
    """
    if not len(circuit.saturable):
        return _solve_variant(circuit, start, demand_pu, near, error_pu)
    start = start.copy()
    start[circuit.saturable.vm] = start[circuit.saturable.setpoints]
    return _solve_within_q_limits(circuit, start, demand_pu, near, error_pu)


def _solve_within_q_limits(
    circuit: Circuit, start: Floats, demand_pu: Complexes, near: Jacobian | None, error_pu: float
) -> tuple[Floats, Bools]:
    """As `runpp` does it: all nodes beyond a limit saturate at once, and none goes back."""
    shared = near if near is not None and near.circuit is circuit else None
    if shared is None and start.shape[1] > 1:
        shared = Jacobian(circuit, start[:, 0], demand_pu[:, :1])
    z, converged = _solve_variant(circuit, start, demand_pu, shared, error_pu)
    is_open = ~circuit.is_saturated[:, None] & converged[circuit.saturable.cases]
    is_beyond = circuit.saturable.clip(z, is_open)
    columns_of = defaultdict(list)
    for column in np.flatnonzero(is_beyond.any(axis=0)).tolist():
        columns_of[is_beyond[:, column].tobytes()].append(column)
    for columns in columns_of.values():
        variant = circuit.variant(circuit.is_saturated | is_beyond[:, columns[0]])
        demands_pu = demand_pu[:, columns] if demand_pu.shape[1] > 1 else demand_pu
        z[:, columns], again = _solve_within_q_limits(
            variant, z[:, columns], demands_pu, near, error_pu
        )
        converged[:, columns] &= again
    return z, converged


def _solve_variant(
    circuit: Circuit, start: Floats, demand_pu: Complexes, near: Jacobian | None, error_pu: float
) -> tuple[Floats, Bools]:
    z = start.copy()
    converged = np.zeros((len(circuit.networks), z.shape[1]), bool)
    factors = near.transposed_factors if near is not None and z.shape[1] == 1 else None
    with np.errstate(all="ignore"):
        if near is not None and z.shape[1] > 1 and near.factors is not None:
            converged[:] = _chord(circuit, z, demand_pu, near.factors, error_pu)
        for at in np.flatnonzero(~converged[0]).tolist():
            column_pu = demand_pu[:, [at if demand_pu.shape[1] > 1 else 0]]
            z[:, at], converged[:, at] = _newton(
                circuit, start[:, [at]], column_pu, factors, error_pu
            )
        circuit.follow_controls(z)
    return z, converged


def _is_done(size: Floats, last_size: Floats, error_pu: float) -> Bools:
    """Steps shrink geometrically, so the error that is left is about size²/last size."""
    is_done = size * size <= error_pu * np.maximum(size, last_size)
    if size.min() < _NOISE_PU:
        is_done |= (size < _NOISE_PU) & (size > 0.5 * last_size) & (last_size > 0)
    return is_done


def _chord(
    circuit: Circuit, z: Floats, demand_pu: Complexes, factors: SuperLU, error_pu: float
) -> Bools:
    """unknowns -= J⁻¹·mismatch on one J for all columns, in place; tells which converged."""
    converged, open_ones = np.zeros(z.shape[1], bool), np.arange(z.shape[1])
    open_z, givens, last_size = z.copy(), circuit.givens(z, demand_pu), np.zeros(z.shape[1])
    for _ in range(_MOST_CHORD_STEPS):
        step = factors.solve(circuit.mismatch(open_z, givens))
        open_z[circuit.unknowns] -= step
        size = abs(step).max(axis=0)
        is_done = _is_done(size, last_size, error_pu)
        goes_on = ~is_done & (size < _DIVERGED_PU)
        last_size = size[goes_on]
        if not goes_on.all():
            is_done &= open_z[: circuit.node_count].min(axis=0) > 0
            z[:, open_ones[is_done]], converged[open_ones[is_done]] = open_z[:, is_done], True
            if not goes_on.any():
                break
            open_z, open_ones = open_z[:, goes_on], open_ones[goes_on]
            givens = Givens(*(part[:, goes_on] for part in givens))
    return converged


def _newton(
    circuit: Circuit, start: Floats, demand_pu: Complexes, factors: SuperLU | None, error_pu: float
) -> tuple[Floats, Bools]:
    """One column, from transposed `factors`. A case that diverges is put back and left out."""
    z, givens, unknowns = start.copy(), circuit.givens(start, demand_pu), circuit.unknowns
    firsts, sizes = 2 * circuit.first_nodes[:-1], 2 * np.diff(circuit.first_nodes)
    failed, last_size = np.zeros(len(firsts), bool), np.zeros(len(firsts))
    is_done, is_borrowed = failed.copy(), factors is not None
    for _ in range(_MOST_NEWTON_STEPS):
        if factors is None:
            jacobian = Jacobian(circuit, z[:, 0], demand_pu)
            if (factors := jacobian.transposed_factors) is None:
                factors, is_singular = jacobian.without_singular_cases()
                failed |= is_singular
        if factors is None or failed.all():
            break
        mismatch = circuit.mismatch(z, givens)
        if failed.any():
            mismatch[np.repeat(failed, sizes)] = 0.0
        step = factors.solve(mismatch, trans="T")
        z[unknowns] -= step
        size = np.maximum.reduceat(abs(step[:, 0]), firsts)
        if not (size.max() < _DIVERGED_PU and z[: circuit.node_count].min() > 0):
            lowest_pu = np.minimum.reduceat(z[: circuit.node_count, 0], firsts // 2)
            failed |= ~((size < _DIVERGED_PU) & (lowest_pu > 0))
            put_back = unknowns[np.repeat(failed, sizes)]
            z[put_back], size[failed] = start[put_back], 0.0
        # Noise leaves a case done, or all of a large stack would never be so in the same step.
        is_done = (is_done & (size < _NOISE_PU)) | _is_done(size, last_size, error_pu)
        if is_done.all():
            break
        is_slow = size > np.maximum(_SLOW * last_size, _NOISE_PU)
        is_slow &= np.where(last_size > 0, ~is_done, size > 3.0)
        factors, last_size = None if is_slow.any() else factors, size
    converged = is_done & ~failed
    if not converged.all():
        if is_borrowed:
            return _newton(circuit, start, demand_pu, None, error_pu)
        put_back = unknowns[np.repeat(~converged, sizes)]
        z[put_back] = start[put_back]
    return z[:, 0], converged
