"""pandapower's tap controllers, run as they are on a net, and as arrays on a batch of flows."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandapower import pandapowerNet
from pandapower.auxiliary import ControllerNotConverged, LoadflowNotConverged
from pandapower.control import ContinuousTapControl, DiscreteTapControl, run_control

from pp_discrete_opf.arrays import Floats, Ints
from pp_discrete_opf.grid.columns import flags
from pp_discrete_opf.grid.regulators import Regulator
from pp_discrete_opf.powerflow.runpp import Runpp
from pp_discrete_opf.tables.rows import Row
from pp_discrete_opf.tables.schema import TRAFO


class ControlledRow(Row):
    """Makes a controller's transformer a regulator."""

    def where(self, column: str | None = None) -> str:
        return f"net.controller, row {self.index}"


def tap_controllers(net: pandapowerNet) -> pd.DataFrame:
    """Their rows in service. A subclass may step by any rule, and so is none of them."""
    is_known = net.controller.object.map(type).isin([DiscreteTapControl, ContinuousTapControl])
    return net.controller[is_known & flags(net, "controller", "in_service", True)]


def controlled_rows(controllers: pd.DataFrame) -> dict[tuple[str, int], Row]:
    return {
        (table := controller.element, at): ControlledRow(TRAFO, row, table, at, "", None, None, 0.0)
        for row, controller in controllers.object.items()
        for at in np.ravel(controller.element_index).tolist()
    }


def at_rest(
    runpp: Runpp, controllers: pd.DataFrame, net: pandapowerNet, start: Mapping[str, Any]
) -> pandapowerNet | None:
    """`Runpp.at_rest` inside pandapower's own loop over the tap controllers."""

    def run(net: pandapowerNet, **_: Any) -> None:
        if (settled := runpp.at_rest(net, start)) is None:
            raise LoadflowNotConverged
        net.update(settled)

    if controllers.empty:
        return runpp.at_rest(net, start)
    net = copy.copy(net)
    net.update({table: net[table].copy() for table in TRAFO.element_tables})
    net["controller"] = controllers.assign(object=controllers.object.map(copy.deepcopy))
    try:
        run_control(net, run=run)
    except (LoadflowNotConverged, ControllerNotConverged):
        return None
    return net


class TapRule(NamedTuple):
    """One controller at one of its levels. `settings` have a row per transformer."""

    level: float
    regulators: Ints
    bus_rows: Ints
    settings: Floats

    def step(self, vm_pu: Floats, positions: Floats) -> tuple[Floats, Floats]:
        """The direction of each tap that is not at rest, and the next positions."""
        low_pu, high_pu, sign, lowest, highest, set_pu, steps_per_pu = self.settings.T[..., None]
        wanted = sign * (1.0 * (vm_pu >= high_pu) - (vm_pu <= low_pu))
        moves = wanted * np.where(wanted > 0, positions < highest, positions > lowest)
        if np.isnan(set_pu).all():
            return moves, positions + moves
        aimed = positions + sign * np.nan_to_num(vm_pu - set_pu) * steps_per_pu
        return moves, np.where(moves.any(axis=0), aimed.clip(lowest, highest), positions)


def tap_rules(
    net: pandapowerNet, controllers: pd.DataFrame, regulators: Sequence[Regulator]
) -> Iterator[TapRule]:
    place_of = {
        (of.rows[0].element_table, of.rows[0].element): at for at, of in enumerate(regulators)
    }
    for original, levels in zip(controllers.object, controllers.level, strict=True):
        control = copy.deepcopy(original)
        control.initialize_control(net)
        if control.nothing_to_do(net):
            continue
        ends = (control.tap_min, control.tap_max)
        if isinstance(control, DiscreteTapControl):
            band_pu, aim = (control.vm_lower_pu, control.vm_upper_pu), (np.nan, np.nan)
        else:
            band_pu = (control.vm_set_pu / (1 + control.tol), control.vm_set_pu / (1 - control.tol))
            aim = (control.vm_set_pu, 100 / control.tap_step_percent / control.t_nom)
            ends = ends if control.check_tap_bounds else (-np.inf, np.inf)
        trafos = np.ravel(control.element_index).tolist()
        places = np.array([place_of.get((control.element, at), -1) for at in trafos])
        columns = (*band_pu, control.tap_side_coeff * control.tap_sign, *ends, *aim)
        settings = np.column_stack([np.broadcast_to(column, len(trafos)) for column in columns])
        bus_rows, is_on = net.bus.index.get_indexer(np.ravel(control.trafobus)), places >= 0
        for level in np.ravel(levels).tolist():
            yield TapRule(level, places[is_on], bus_rows[is_on], settings[is_on].astype(float))
