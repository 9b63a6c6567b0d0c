"""Piecewise linear costs as the highest of some lines."""

from __future__ import annotations

import ast
from typing import Any

import numpy as np

from pp_discrete_opf.arrays import Floats
from pp_discrete_opf.errors import InputError

# What rounded breakpoints may do: the gap between two segments as a share of the shorter one,
# the change of a price, and the bulge above the chord as a share of the cost along it.
_GAP_SHARE = 1e-3
_PRICE_SHARE = 1e-2
_BULGE_SHARE = 5e-4
_WIDEST_SEGMENT_MW = 1e9  # beyond any unit; gives an endless segment a finite weight in a mean


def read_lines(points: Any, where: str) -> tuple[tuple[float, float], ...]:
    """Slopes and intercepts. As in pandapower, the first segment's line runs through the origin."""
    starts, widths, prices = _segments(points, where)
    slopes = _rising(prices, widths, where).tolist()
    # The first breakpoint keeps its cost, however far off the curve's ends are.
    first_breakpoint = float(starts[1]) if len(starts) > 1 else 0.0
    lines = [(slopes[0], (float(prices[0]) - slopes[0]) * first_breakpoint)]
    for start, slope in zip(starts[1:].tolist(), slopes[1:], strict=True):
        if slope != lines[-1][0]:
            lines.append((slope, lines[-1][1] + (lines[-1][0] - slope) * start))
    return tuple(lines)


def _segments(points: Any, where: str) -> tuple[Floats, Floats, Floats]:
    try:
        segments = np.array(ast.literal_eval(points) if isinstance(points, str) else points, float)
        # A breakpoint listed twice makes a segment without width, whose price is arbitrary.
        has_width = segments[:, 0] != segments[:, 1]
        starts, ends, slopes = (segments[has_width] if has_width.any() else segments[:1]).T
        widths = np.minimum(ends - starts, _WIDEST_SEGMENT_MW)
        allowed_gap = _GAP_SHARE * np.minimum(np.minimum(widths[1:], widths[:-1]), abs(ends[:-1]))
        joined = np.isclose(starts[1:], ends[:-1]) | (abs(starts[1:] - ends[:-1]) <= allowed_gap)
        if len(slopes) and np.isfinite(slopes).all() and (widths >= 0).all() and joined.all():
            return starts, widths, slopes
    except (ValueError, TypeError, SyntaxError, IndexError):
        pass
    raise InputError(
        f"{where}: {points!r} cannot be read. Give [[from, to, price], ...] in ascending "
        "order, each segment starting where the one before ends."
    )


def _rising(prices: Floats, widths: Floats, where: str) -> Floats:
    """The slopes of the convex hull, found by pooling adjacent segments whose prices fall."""
    slopes = prices.copy()
    firsts: list[int] = []
    for last in range(len(prices)):
        first = last
        while firsts and slopes[firsts[-1]] > slopes[first]:
            first = firsts.pop()
            pool = slice(first, last + 1)
            slopes[pool] = np.average(prices[pool], weights=widths[pool])
        firsts.append(first)
    float_noise = 1e-9 * abs(prices).max()
    for first, end in zip(firsts, [*firsts[1:], len(prices)], strict=True):
        change = (prices - slopes)[first:end]
        magnitudes, width = abs(prices[first:end]), widths[first:end]
        is_rounding = abs(change).max() <= _PRICE_SHARE * magnitudes.max() and (
            abs(np.cumsum(change * width)).max() <= _BULGE_SHARE * (magnitudes @ width)
        )
        if not is_rounding and abs(change).max() > float_noise:
            raise InputError(
                f"{where}: the prices {prices.tolist()} fall, so the cost is not convex and a "
                "local solver could end on the wrong segment. Order the prices so that they rise."
            )
    return slopes
