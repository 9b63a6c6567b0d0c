"""The multiple-choice knapsack with few rows, by beam search with Lagrangian bounds.

With no continuous variable, that is what the linear model is. HiGHS needs longer to set one up
than this needs to solve it, since a whole layer of the tree is one array operation here.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from pp_discrete_opf.arrays import Floats, Ints
from pp_discrete_opf.methods.search import Choice

# Each row adds up to seven bounds to every node, so with more HiGHS is the quicker.
MOST_ROWS = 80
# What each multiplier is tried at, as a multiple of the LP's.
_FACTORS = np.array([0.0, 0.5, 0.85, 1.2, 1.7, 4.0])
# HiGHS's feasibility tolerance, so that both accept the same choices.
ROW_NOISE = 1e-7


@dataclass(frozen=True)
class Knapsack:
    """Pick a level per device so that Σ cost is least and Σ usage <= upper."""

    counts: Ints  # of levels, per device
    cost: Floats  # per level
    usage: Floats  # (rows, levels)
    upper: Floats
    multipliers: Floats  # of the rows in the LP relaxation


def solve(
    problem: Knapsack, excluded: Collection[Choice], below: float, width: int
) -> tuple[Choice | None, bool]:
    """The cheapest choice found under `below`, and whether the beam held all that could be."""
    firsts = np.cumsum(problem.counts) - problem.counts
    can_bind = np.maximum.reduceat(problem.usage, firsts, axis=1).sum(axis=1) > problem.upper
    if can_bind.sum() > MOST_ROWS:
        return None, False
    usage, upper = problem.usage[can_bind], problem.upper[can_bind] + ROW_NOISE
    own = Knapsack(problem.counts, problem.cost, usage, upper, problem.multipliers[can_bind])
    choices, is_complete = _beam(own, firsts, below, width)
    levels = firsts + choices
    costs = problem.cost[levels].sum(axis=1)
    for at in np.argsort(costs, kind="stable").tolist():
        choice = tuple(choices[at].tolist())
        fits = costs[at] < below and (usage[:, levels[at]].sum(axis=1) <= upper).all()
        if fits and choice not in excluded:
            return choice, is_complete
    return None, is_complete


def _prices(problem: Knapsack) -> Floats:
    """Vectors of multipliers, each of which gives a valid lower bound.

    In order: the LP's; none; each binding row's varied alone.
    """
    multipliers = problem.multipliers.clip(0)
    own = np.eye(len(multipliers))
    varied = multipliers + (_FACTORS[:, None, None] - 1) * (own * multipliers)[multipliers > 0]
    return np.vstack([multipliers, 0 * multipliers, *varied])


def _beam(problem: Knapsack, firsts: Ints, below: float, width: int) -> tuple[Ints, bool]:
    """The choices whose bound stays under `below`, keeping the `width` best of each layer.

    bound(λ) = Σ chosen (cost + λ·usage) + Σ open devices' least (cost + λ·usage) - λ·upper

    Each row is a bound as well: its least usage must stay under its `upper`.
    """
    counts, prices = problem.counts, _prices(problem)
    terms = np.vstack([problem.cost + prices @ problem.usage, problem.usage])
    least = np.minimum.reduceat(terms, firsts, axis=1)
    rises = terms - np.repeat(least, counts, axis=1)
    bounds = (least.sum(axis=1) - np.r_[prices @ problem.upper, problem.upper])[:, None]
    # No choice costs more than that.
    bounds[: len(prices)] -= min(below, bounds[1, 0] + rises[1].sum() + 1)
    is_viable = (bounds + rises).max(axis=0) < 0
    options = np.add.reduceat(is_viable, firsts)
    if not options.all():
        return np.empty((0, len(counts)), int), True
    # Devices without a choice come first, then those that weigh most in the binding rows.
    weighted = problem.multipliers[:, None] * problem.usage
    spreads = np.maximum.reduceat(np.where(is_viable, weighted, -np.inf), firsts, axis=1)
    spreads -= np.minimum.reduceat(np.where(is_viable, weighted, np.inf), firsts, axis=1)
    viable = np.split(np.flatnonzero(is_viable), np.cumsum(options)[:-1])
    bounds = bounds + rises[:, is_viable & np.repeat(options == 1, counts)].sum(axis=1)[:, None]
    bounds, rises = bounds.astype(np.float32), rises.astype(np.float32)  # `solve` checks exactly
    varied = slice(2, len(prices))
    trail, is_complete = [], True
    for device in np.argsort(-spreads.sum(axis=0), kind="stable").tolist():
        if options[device] == 1:
            continue
        parents = bounds.shape[1]
        bounds = (rises[:, viable[device], None] + bounds[:, None]).reshape(len(terms), -1)
        kept = np.flatnonzero(bounds.max(axis=0) < 0)
        if len(kept) > width:
            # Rows far apart each lose something to the steps. No single bound sees the sum.
            losses = bounds[varied].reshape(len(_FACTORS), -1, bounds.shape[1]).max(axis=0)
            promise = bounds[0] + (losses - bounds[0]).clip(0).sum(axis=0)
            kept, is_complete = np.sort(kept[np.argpartition(promise[kept], width)[:width]]), False
        bounds = bounds.take(kept, axis=1)
        trail.append((device, kept, max(parents, 1)))
    levels = np.tile([own[0] for own in viable], (bounds.shape[1], 1))
    node = np.arange(bounds.shape[1])
    for device, kept, parents in reversed(trail):
        option, node = np.divmod(kept[node], parents)
        levels[:, device] = viable[device][option]
    return levels - firsts, is_complete
