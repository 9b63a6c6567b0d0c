"""The rules of switching where dead parts may be supplied again."""

from __future__ import annotations

from pp_discrete_opf.arrays import Bools
from pp_discrete_opf.options import Options
from pp_discrete_opf.scenario.scenario import Element, Scenario
from pp_discrete_opf.scenario.wiring import Layouts, Wiring
from pp_discrete_opf.topology.rules import Rules


class ResupplyRules(Rules):
    """What was dead before the fault stays so, and what the fault has spared stays supplied."""

    def __init__(self, wiring: Wiring, options: Options, failed: tuple[Element, ...]) -> None:
        super().__init__(wiring, options, failed)
        intact = wiring.layouts([Scenario()])
        self._stays_dead = (intact.nodes[0] < 0) & wiring.has_power
        self._intact_loops = self._loop_count(intact)

    @property
    def needs_supply(self) -> Bools:
        return self._needs_supply

    def has_spare_loop(self, layout: Layouts) -> bool:
        return self._loops is None or self._loop_count(layout) < self._intact_loops

    def _loop_count(self, layout: Layouts) -> int:
        return int(layout.is_live.sum() - (layout.nodes >= 0).sum())
