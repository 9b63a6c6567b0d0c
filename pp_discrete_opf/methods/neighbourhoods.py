"""Improve a knapsack's choice by letting the beam search choose a few devices anew at a time.

With 40 to 130 devices, that ends lower than HiGHS's tree does in three times as long.
"""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from pp_discrete_opf.arrays import Floats
from pp_discrete_opf.methods import knapsack
from pp_discrete_opf.methods.knapsack import Knapsack
from pp_discrete_opf.methods.search import Choice

# On SimBench's grids, 16 and 28 devices end alike, and so do half the rounds with a wider beam.
DEVICES, _ROUNDS = 22, 40
# Keeps a device in the draw that has no part in the row, or whose move loses nothing.
_FLOOR_SHARE = 0.07


def improved(
    problem: Knapsack, start: Choice, excluded: Collection[Choice], gap: float, width: int
) -> Choice:
    """`start` must fit. The draws are seeded, so that equal problems have equal answers."""
    choice, count, random = np.array(start), len(start), np.random.default_rng(0)
    firsts = np.cumsum(problem.counts) - problem.counts
    device_of, prices = np.repeat(np.arange(count), problem.counts), problem.multipliers.clip(0)
    priced_cost = problem.cost + prices @ problem.usage
    reduced_cost = priced_cost - np.minimum.reduceat(priced_cost, firsts)[device_of]
    others = np.array(list(excluded), int).reshape(-1, count)
    for _ in range(_ROUNDS):
        levels = firsts + choice
        room = problem.upper - problem.usage[:, levels].sum(axis=1)
        above_relaxation = reduced_cost[levels].sum() + prices @ room
        if above_relaxation <= gap or not prices.any():
            break
        extra_usage = problem.usage - problem.usage[:, levels[device_of]]
        # The row whose room is worth most is likeliest, with the devices that fill it cheaply.
        worth = prices * room.clip(0) + (prices > 0) * above_relaxation / len(prices)
        row = random.choice(len(room), p=worth / worth.sum())
        share = _shares(prices[:, None] * extra_usage, row)
        loss = (reduced_cost - reduced_cost[levels[device_of]]).clip(0)
        appeal = (share + _FLOOR_SHARE) / (loss + _FLOOR_SHARE * above_relaxation)
        appeal[levels] = 0.0
        drawn = np.maximum.reduceat(appeal, firsts) * random.exponential(size=count)
        is_free = drawn >= np.sort(drawn)[-DEVICES:][0]
        own = is_free[device_of]
        extra_cost = (problem.cost - problem.cost[levels[device_of]])[own]
        part = Knapsack(problem.counts[is_free], extra_cost, extra_usage[:, own], room, prices)
        barred = others[(others == choice)[:, ~is_free].all(axis=1)][:, is_free]
        better, _ = knapsack.solve(part, set(map(tuple, barred.tolist())), -gap / count, width)
        if better is not None:
            choice[is_free] = better
    return tuple(choice.tolist())


def _shares(priced_usage: Floats, row: int) -> Floats:
    """Per level, how much of its effect is on that row."""
    sizes = abs(priced_usage)
    return sizes[row] / np.maximum(sizes.sum(axis=0), np.finfo(float).tiny)
