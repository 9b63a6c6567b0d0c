"""A short branch and bound on the relaxation, for problems whose optimum rests on curvature.

Where free voltages and reactive powers reach a smooth optimum, a linear model promises
gains that are not there, and its MILP is slow to solve as well.
"""

from __future__ import annotations

import bisect
import heapq
import itertools
from collections.abc import Callable

from pp_discrete_opf.grid.devices import Remaining
from pp_discrete_opf.methods.search import Search
from pp_discrete_opf.reduced.space import Point

# Two solves a branch: enough to reach a solution with 30 devices between their levels.
_MOST_SOLVES = 60

Node = tuple[Remaining, Point]  # with the relaxed point of these levels


def dive(search: Search, relaxed: Point, gap: Callable[[], float]) -> None:
    """Follow the better branch down to a solution, then restart from the best open node."""

    order = itertools.count()
    waiting: list[tuple[float, int, Node]] = [
        (relaxed.merit, 0, (search.relaxation.all_levels, relaxed))
    ]
    last_solve = search.relaxation.solves + _MOST_SOLVES

    def is_promising(point: Point) -> bool:
        return search.best is None or point.merit < search.best.point.merit - gap()

    while waiting and search.relaxation.solves < last_solve:
        node: Node | None = heapq.heappop(waiting)[2]
        while node is not None and is_promising(node[1]):
            is_spent = search.relaxation.solves >= last_solve
            children = None if is_spent else _branch(search, *node)
            if children is None:
                search.offer(search.solve(search.nearest(node[1].settings), node[1]))
                break
            children.sort(key=lambda child: child[1].merit)
            node = children[0] if children else None
            for other in children[1:]:
                heapq.heappush(waiting, (other[1].merit, 1 + next(order), other))


def _branch(search: Search, remaining: Remaining, point: Point) -> list[Node] | None:
    """The feasible sides of the device farthest from a level; None if all are on one."""
    best_share, split = 0.0, None
    for at, (device, setting) in enumerate(zip(search.devices, point.settings, strict=True)):
        above = bisect.bisect_left(device.levels, setting)
        if 0 < above < len(device.levels):
            low, high = device.levels[above - 1 : above + 1]
            share = min(setting - low, high - setting) / (high - low)
            best_share, split = max((best_share, split), (share, (at, above)), key=lambda x: x[0])
    if split is None:
        return None
    at, above = split
    children: list[Node] = []
    for is_upper in (False, True):
        side = list(remaining)
        side[at] = [level for level in remaining[at] if (level >= above) == is_upper]
        search.tick()
        child = search.relaxation.solve(side, point) if side[at] else None
        children += [] if child is None else [(side, child)]
    return children
