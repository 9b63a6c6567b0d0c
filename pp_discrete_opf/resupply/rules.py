"""The rules of switching where dead parts may be supplied again."""

from __future__ import annotations

import copy

import numpy as np
from pandapower import pandapowerNet

from pp_discrete_opf.arrays import Bools
from pp_discrete_opf.grid.columns import numbers
from pp_discrete_opf.options import Options
from pp_discrete_opf.scenario.scenario import Element, Scenario
from pp_discrete_opf.scenario.wiring import POWER_TABLES, Layouts, Wiring
from pp_discrete_opf.topology.rules import Rules


def switched_off(wiring: Wiring, net: pandapowerNet) -> Bools:
    """The points that are dead before any fault, and would take or give power if they were fed."""
    is_dead = wiring.layouts([Scenario()]).nodes[0] < 0
    busy = copy.copy(net)
    for table in ("load", "sgen", "storage"):
        power_mva = np.hypot(numbers(net, table, "p_mw"), numbers(net, table, "q_mvar"))
        busy[table] = net[table][power_mva * numbers(net, table, "scaling", 1.0) != 0]
    return is_dead & wiring.points_with(busy, POWER_TABLES)


class ResupplyRules(Rules):
    """What `is_off` stays dead, and what the fault has spared stays supplied."""

    def __init__(
        self, wiring: Wiring, options: Options, failed: tuple[Element, ...], is_off: Bools
    ) -> None:
        super().__init__(wiring, options, failed)
        self._stays_dead = is_off
        self._intact_loops = self._loop_count(wiring.layouts([Scenario()]))

    @property
    def needs_supply(self) -> Bools:
        return self._needs_supply

    def has_spare_loop(self, layout: Layouts) -> bool:
        return self._loops is None or self._loop_count(layout) < self._intact_loops

    def _loop_count(self, layout: Layouts) -> int:
        return int(layout.is_live.sum() - (layout.nodes >= 0).sum())
