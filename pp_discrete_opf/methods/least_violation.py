"""The levels that violate the limits least, searched on the elastic problem."""

from __future__ import annotations

from pp_discrete_opf.methods.milp import sequential_milp
from pp_discrete_opf.methods.search import Search
from pp_discrete_opf.methods.two_step import two_step
from pp_discrete_opf.solvers.relaxation import Point


def least_violation(elastic: Search, relaxed: Point) -> Point | None:
    """None only if no choice that was tried has a power flow at all."""
    if all(len(device.levels) == 1 for device in elastic.devices):
        return relaxed
    with elastic.stage("elastic"):
        for rounding in ("nearest", "down"):
            elastic.offer(two_step(elastic, relaxed, rounding))
        sequential_milp(elastic, relaxed)
    return None if elastic.best is None else elastic.best.point
