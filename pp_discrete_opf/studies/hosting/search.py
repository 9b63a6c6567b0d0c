"""Raise a plant's power from 0 until it meets a limit that no tap or shunt relieves."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from pp_discrete_opf.arrays import Floats, Ints
from pp_discrete_opf.studies.hosting.flows import NO_SOLUTION, CaseFlows, Trials
from pp_discrete_opf.studies.hosting.grid import HostingGrid

PRECISION = 2e-4  # of a capacity, as a share of it: far below what the grid's data can tell
UNLIMITED = -1  # in the place of a row: the ceiling was reached
_NOTHING_PU = 1e-7  # a capacity below this is 0: it is near the solver's error
_FIRST_POWER_PU = 0.01  # of a typical branch's rating, where all is still linear
_REACH_PU = 5e3  # as many times that rating is no plant, and the solver calls twice it divergence
# By how much the power may grow in one step. Kinks, as from Q limits, make the tangents unreliable.
_SMOOTH_GROWTH, _KINKED_GROWTH = 32.0, 2.0
_SECANT_STEPS = 6  # enough for a smooth limit; after them, every other step bisects
_MOST_STEPS = 200  # bisection alone would need under 60
_SHORT_SECANT = 0.1  # as a share of the power: its slope is then as good as the tangent's
# How many of the nearest combinations of positions are tried first, and if none of them helps.
_NEIGHBOURHOODS = (32, 1000)
_MARGIN_SCALE = 500.0  # in tolerances, 0.005 pu or 0.5 %: limits this near count in a move's merit
_VALUES_PER_BATCH = 60_000  # nodes times columns; more falls out of the processor's cache


class Headroom(NamedTuple):
    """Per trial."""

    p_mw: Floats
    cases: Ints  # where the limit is met
    rows: Ints  # of that case's limits, or UNLIMITED or NO_SOLUTION
    positions: Floats  # (regulators, trials); NaN where all stay as they are

    def applied(self, trials: Trials, column: int) -> Trials:
        """One of the trials, with its taps and shunts."""
        positions = self.positions[:, [column]]
        is_moved = positions.size and not np.isnan(positions).any()
        return trials.take(np.array([column]))._replace(positions=positions if is_moved else None)


def batches(grid: HostingGrid, count: int) -> list[Ints]:
    size = batch_size(grid)
    return [np.arange(first, min(first + size, count)) for first in range(0, count, size)]


def batch_size(grid: HostingGrid) -> int:
    return max(16, _VALUES_PER_BATCH // grid.problem.network.node_count)


def headroom(grid: HostingGrid, trials: Trials, ceiling_mw: Floats | float = np.inf) -> Headroom:
    """The most power up to which some positions keep all limits, but no more than the ceiling."""
    count, regulators = len(trials.steps), grid.problem.regulators
    ceiling_mw = np.broadcast_to(ceiling_mw, count)
    found = Headroom(
        *_in_all_cases(grid, trials, np.zeros(count), ceiling_mw),
        np.full((len(regulators), count), np.nan),
    )
    can_move = any(
        of.present != choices for of, choices in zip(regulators, grid.choices, strict=True)
    )
    stopped = np.flatnonzero((found.rows != UNLIMITED) & can_move)
    while len(stopped):
        beyond_mw = _beyond_mw(found.p_mw, ceiling_mw, grid.base_mva)
        positions = _relieving_positions(grid, trials, found, stopped, beyond_mw)
        is_relieved = ~np.isnan(positions[0])
        moved, positions = stopped[is_relieved], positions[:, is_relieved]
        found.positions[:, moved] = positions
        found.p_mw[moved], found.cases[moved], found.rows[moved] = _in_all_cases(
            grid,
            trials.take(moved)._replace(positions=positions),
            beyond_mw[moved],
            ceiling_mw[moved],
        )
        stopped = moved[found.rows[moved] != UNLIMITED]
    return found


def _beyond_mw(p_mw: Floats, ceiling_mw: Floats, base_mva: float) -> Floats:
    """Just past the bracket in which a search has ended."""
    return np.minimum(p_mw * (1 + 2 * PRECISION) + _NOTHING_PU * base_mva, ceiling_mw)


def _in_all_cases(
    grid: HostingGrid, trials: Trials, start_mw: Floats, ceiling_mw: Floats
) -> tuple[Floats, Ints, Ints]:
    """At fixed positions. Each case need only be searched below what the others allow."""
    p_mw = ceiling_mw.copy()
    cases, rows = np.zeros(len(p_mw), int), np.full(len(p_mw), UNLIMITED)
    for number, case in enumerate(grid.cases):
        is_open = (p_mw > start_mw) & case.has_solution[trials.steps]
        bounded = np.flatnonzero(is_open & (p_mw < _REACH_PU * grid.base_mva))
        if case.is_smooth and trials.positions is None and len(bounded):
            is_open[bounded] = ~case.is_clear(trials.take(bounded), p_mw[bounded])
        if len(columns := np.flatnonzero(is_open)):
            kept_mw, met = _through_tap_steps(
                case, trials.take(columns), start_mw[columns], p_mw[columns], grid.base_mva
            )
            limited, is_met = columns[met != UNLIMITED], met != UNLIMITED
            p_mw[limited], cases[limited], rows[limited] = kept_mw[is_met], number, met[is_met]
    return p_mw, cases, rows


def _through_tap_steps(
    case: CaseFlows, trials: Trials, start_mw: Floats, ceiling_mw: Floats, base_mva: float
) -> tuple[Floats, Ints]:
    """A controller's step can end a violation or cause one, so both of its sides are checked."""
    kept_mw, rows = _first_limit(case, trials, start_mw, ceiling_mw, base_mva)
    if case.rules and len(at := np.flatnonzero(rows == NO_SOLUTION)):
        beyond_mw = _beyond_mw(kept_mw, ceiling_mw, base_mva)
        excess = case.solve(trials.take(at), beyond_mw[at]).excess
        rows[at] = np.where(np.isnan(excess[0]), NO_SOLUTION, excess.argmax(axis=0))
        if len(at := at[excess.max(axis=0) <= 0]):
            kept_mw[at], rows[at] = _through_tap_steps(
                case, trials.take(at), beyond_mw[at], ceiling_mw[at], base_mva
            )
    return kept_mw, rows


def _first_limit(
    case: CaseFlows, trials: Trials, start_mw: Floats, ceiling_mw: Floats, base_mva: float
) -> tuple[Floats, Ints]:
    """The last power that keeps the limits, and the row that ends it, by a secant for each row.

    From below, a secant stops short of a concave row's bound, so no hump of a voltage is jumped.
    It overshoots a convex row, which then brackets the one place where that is crossed.
    Where the tap controllers step otherwise than at the start, it ends as without a solution.
    """
    growth = _SMOOTH_GROWTH if case.is_smooth else _KINKED_GROWTH
    is_bounded = ceiling_mw < _REACH_PU * base_mva
    ceiling_mw = np.minimum(ceiling_mw, _REACH_PU * base_mva)
    kept_mw, broken_mw = start_mw.copy(), np.full(len(start_mw), np.inf)
    rows, columns = np.full(len(start_mw), UNLIMITED), np.arange(len(start_mw))
    before, first, first_columns = case.before(trials), case.without_plant, trials.steps
    if start_mw.any():
        first, first_columns = case.solve(trials, start_mw, before), columns
    last_mw, last_excess = start_mw, first.excess[:, first_columns]
    tap_steps = first.tap_steps[:, first_columns]
    span_mw = (ceiling_mw - start_mw) / _SMOOTH_GROWTH
    p_mw = start_mw + np.where(is_bounded, span_mw, _FIRST_POWER_PU * base_mva)
    for step in range(_MOST_STEPS):
        *_, excess, steps = case.solve(trials.take(columns), p_mw, before)
        excess[:, (steps != tap_steps[:, columns]).any(axis=0)] = np.nan
        worst = excess.max(axis=0)
        is_kept = worst <= 0
        kept_mw[columns[is_kept]], broken_mw[columns[~is_kept]] = p_mw[is_kept], p_mw[~is_kept]
        low_mw, high_mw = kept_mw[columns], broken_mw[columns]
        with np.errstate(all="ignore"):
            slopes = (excess - last_excess) / (p_mw - last_mw)
            distances_mw = np.where(slopes > 0, -excess / slopes, np.inf)
        crossing_mw = p_mw + distances_mw.min(axis=0)
        is_at_ceiling = low_mw >= ceiling_mw[columns]
        is_at_limit = is_kept & (crossing_mw <= p_mw * (1 + PRECISION))
        is_at_limit &= abs(p_mw - last_mw) <= _SHORT_SECANT * p_mw
        is_at_limit &= crossing_mw < ceiling_mw[columns]
        rows[columns[~is_kept]] = excess[:, ~is_kept].argmax(axis=0)
        rows[columns[np.isnan(worst)]] = NO_SOLUTION
        rows[columns[is_at_limit]] = distances_mw[:, is_at_limit].argmin(axis=0)
        is_narrow = high_mw - low_mw <= np.maximum(PRECISION * low_mw, _NOTHING_PU * base_mva)
        goes_on = ~(is_at_ceiling | is_at_limit | is_narrow)
        if not goes_on.any():
            return kept_mw, rows
        farthest_mw = start_mw[columns] + growth * (low_mw - start_mw[columns])
        farthest_mw = np.where(np.isinf(high_mw), farthest_mw, np.inf)
        next_mw = np.maximum(crossing_mw * (1 - PRECISION / 2), low_mw * (1 + PRECISION / 2))
        next_mw = np.minimum(next_mw, np.minimum(farthest_mw, ceiling_mw[columns]))
        bisects = (crossing_mw <= low_mw) | (next_mw >= high_mw)
        bisects |= step > _SECANT_STEPS and step % 2 == 0
        next_mw = np.where(bisects & np.isfinite(high_mw), (low_mw + high_mw) / 2, next_mw)
        columns, last_mw, last_excess = columns[goes_on], p_mw[goes_on], excess[:, goes_on]
        p_mw, before = next_mw[goes_on], before.take(np.flatnonzero(goes_on))
    rows[columns] = distances_mw[:, goes_on].argmin(axis=0)
    return kept_mw, rows


def _relieving_positions(
    grid: HostingGrid, trials: Trials, found: Headroom, stopped: Ints, p_mw: Floats
) -> Floats:
    """Per stopped trial, those that keep all limits at `p_mw` with the most room, or NaN."""
    sizes = tuple(map(len, grid.choices))
    present = np.array([regulator.present[0] for regulator in grid.problem.regulators])
    best = np.full((len(sizes), len(stopped)), np.nan)
    for at, column in enumerate(stopped.tolist()):
        now = np.where(np.isnan(found.positions[:, column]), present, found.positions[:, column])
        places = zip(grid.choices, now, strict=True)
        levels = tuple(int(abs(np.subtract(*pair)).argmin()) for pair in places)
        tried = 0
        for count in _NEIGHBOURHOODS:
            nearest = _nearest_levels(levels, sizes, count + 2 * len(sizes))[:, tried:]
            tried += nearest.shape[1]
            positions = np.array(
                [np.take(*pair) for pair in zip(grid.choices, nearest, strict=True)]
            )
            moves = trials.take(np.full(nearest.shape[1], column))._replace(positions=positions)
            crowding = [
                _crowding(grid, moves.take(batch), p_mw[column], found.cases[column])
                for batch in batches(grid, nearest.shape[1])
            ]
            if crowding and np.isfinite(merits := np.concatenate(crowding)).any():
                best[:, at] = positions[:, merits.argmin()]
                break
    return best


def _crowding(grid: HostingGrid, moves: Trials, p_mw: float, binding_case: int) -> Floats:
    """A soft count of the limits that are near, and infinity if one is broken."""
    crowding = np.zeros(len(moves.steps))
    for number in dict.fromkeys([binding_case, *range(len(grid.cases))]):
        if not len(columns := np.flatnonzero(np.isfinite(crowding))):
            break
        excess = grid.cases[number].solve(moves.take(columns), np.full(len(columns), p_mw)).excess
        nearness = np.exp(np.minimum(excess, 0.0) / _MARGIN_SCALE).sum(axis=0)
        crowding[columns] += np.where(excess.max(axis=0) <= 0, nearness, np.inf)
    return crowding


@functools.lru_cache(maxsize=256)
def _nearest_levels(levels: tuple[int, ...], sizes: tuple[int, ...], count: int) -> Ints:
    """As columns, the `count` combinations that are the fewest steps from `levels`."""
    queue, seen = [levels], {levels}
    for combination in queue:
        for at, level in enumerate(combination):
            for moved in (level - 1, level + 1):
                neighbour = (*combination[:at], moved, *combination[at + 1 :])
                if 0 <= moved < sizes[at] and neighbour not in seen:
                    seen.add(neighbour)
                    queue.append(neighbour)
        if len(queue) >= count:
            break
    return np.array(queue[:count]).T
