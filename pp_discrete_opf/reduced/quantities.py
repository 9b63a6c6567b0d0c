"""What limits and objectives are written in: a circuit's variables, and functions of them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pp_discrete_opf.arrays import Floats, Ints
from pp_discrete_opf.grid.problem import Problem
from pp_discrete_opf.powerflow.circuit import Circuit

_DIFFERENCE_STEP = 1e-6  # of central differences, where rounding and curvature both err little


class Gradients(NamedTuple):
    """The entries of a matrix with a row per variable. Those at one place add up."""

    variables: Ints
    columns: Ints
    values: Floats


class Quantities:
    """Numbered: the variables, each limited branch end's loading, the losses, then any added.

    A loading is a share of the allowed one, and the losses are those of the intact grid.
    """

    def __init__(self, problem: Problem, circuit: Circuit) -> None:
        self._circuit = circuit
        flows = [case.flow_limits for case in problem.cases]
        firsts = circuit.first_branches.tolist()
        self._ends = np.concatenate(
            [2 * (first + f.branch) + f.at_to_end for first, f in zip(firsts, flows, strict=False)]
        )
        self._limits_pu = np.concatenate([limits.limit_pu for limits in flows])[:, None]
        self._on_power = ~np.concatenate([limits.on_current for limits in flows])
        self.first_loadings = circuit.size + np.cumsum([0, *(len(f.branch) for f in flows)])
        self.losses = int(self.first_loadings[-1])
        # An xward's inner branch is part of a load.
        is_lossy = np.full(len(problem.network.is_on), problem.objective.name == "losses")
        inner = problem.network.branches_of.get("xward", np.empty(0, int))
        is_lossy[inner[inner >= 0]] = False
        self._lossy_ends = np.flatnonzero(np.repeat(is_lossy, 2))
        self._added: list[tuple[list[int], Callable[..., Floats]]] = []

    def __len__(self) -> int:
        return self.losses + 1 + len(self._added)

    def add(self, function: Callable[..., Any], *variables: int) -> int:
        """Number a function of a few variables, which takes and returns arrays."""
        self._added.append((list(variables), function))
        return len(self) - 1

    def delivered_p(self, unit: int) -> int:
        """A unit's P in the intact grid, with its share of a distributed slack."""
        circuit = self._circuit
        share = circuit.slack_shares[0, unit]
        if not share:
            return int(circuit.p[0, unit])
        return self.add(lambda p, gap: p + share * gap, circuit.p[0, unit], circuit.imbalances[0])

    def values(self, z: Floats) -> Floats:
        circuit = self._circuit
        currents = circuit.end_currents(z)
        loadings = abs(currents[self._ends]) / self._limits_pu
        if self._on_power.any():
            loadings[self._on_power] *= z[circuit.near[self._ends[self._on_power]]]
        losses = np.zeros(z.shape[1])
        if len(self._lossy_ends):
            voltage = circuit.voltages(z)[circuit.near[self._lossy_ends]]
            losses = (voltage * currents[self._lossy_ends].conj()).real.sum(axis=0)
        added = [function(*z[variables]) for variables, function in self._added]
        return np.concatenate([z, loadings, [losses, *added]])

    def gradients(self, z: Floats, sums: Ints, quantities: Ints, factors: Floats) -> Gradients:
        """At one point, a column ∂/∂z for each sum Σ factor·quantity; `sums` numbers the terms."""
        size = self._circuit.size
        is_direct = quantities < size
        terms = [(quantities[is_direct], sums[is_direct], factors[is_direct])]
        loading_terms = np.flatnonzero(~is_direct & (quantities < self.losses))
        if len(loading_terms):
            variables, slopes = self._loading_derivatives(z, quantities[loading_terms] - size)
            columns = np.repeat(sums[loading_terms], variables.shape[1])
            slopes = slopes * factors[loading_terms, None]
            terms.append((variables.ravel(), columns, slopes.ravel()))
        for at in np.flatnonzero(quantities >= self.losses).tolist():
            variables, slopes = self._derivatives(z, int(quantities[at]))
            terms.append((variables, np.full(len(variables), sums[at]), factors[at] * slopes))
        return self._chained(z, Gradients(*map(np.concatenate, zip(*terms, strict=True))))

    def _chained(self, z: Floats, gradients: Gradients) -> Gradients:
        """A controller's Q is no variable of its own, so its slopes count for P and |V|."""
        controlled, (variables, columns, values) = self._circuit.controlled, gradients
        if not len(controlled) or not (is_q := np.isin(variables, controlled.q)).any():
            return gradients
        terminals = np.searchsorted(controlled.q, variables[is_q])
        terms = [(variables[~is_q], columns[~is_q], values[~is_q])]
        for own, slopes in zip((controlled.p, controlled.nodes), controlled.slopes(z), strict=True):
            terms.append((own[terminals], columns[is_q], values[is_q] * slopes[terminals]))
        return Gradients(*map(np.concatenate, zip(*terms, strict=True)))

    def _loading_derivatives(self, z: Floats, entries: Ints) -> tuple[Ints, Floats]:
        """d|I| = Re(conj(I)·dI)/|I|, and d|S| = |V|·d|I| + |I|·d|V|."""
        ends, on_power = self._ends[entries], self._on_power[entries]
        current, variables, derivatives = self._circuit.end_current_derivatives(z, ends)
        slopes = ((current.conj() / np.maximum(abs(current), 1e-12))[:, None] * derivatives).real
        near = self._circuit.near[ends]
        slopes *= np.where(on_power, z[near], 1.0)[:, None]
        slopes = np.hstack([slopes, (abs(current) * on_power)[:, None]])
        return np.hstack([variables, near[:, None]]), slopes / self._limits_pu[entries]

    def _derivatives(self, z: Floats, quantity: int) -> tuple[Ints, Floats]:
        if quantity > self.losses:
            arguments, function = self._added[quantity - self.losses - 1]
            shifts = _DIFFERENCE_STEP * np.eye(len(arguments))
            centre = z[arguments, None]
            rises = function(*(centre + shifts)) - function(*(centre - shifts))
            return np.array(arguments), rises / (2 * _DIFFERENCE_STEP)
        # P = Re(V·conj(I)) at each end: dP = Re(V·conj(dI)) + P·d|V|/|V| - Q·dθ.
        circuit, near = self._circuit, self._circuit.near[self._lossy_ends]
        current, variables, derivatives = circuit.end_current_derivatives(z, self._lossy_ends)
        voltage = circuit.voltages(z)[near]
        power, by_current = voltage * current.conj(), (voltage[:, None] * derivatives.conj()).real
        return (
            np.r_[variables.ravel(), near, circuit.node_count + near],
            np.r_[by_current.ravel(), power.real / z[near], -power.imag],
        )
