"""Warn of controllers: they are not run here, so the result is not the state they would reach."""

from __future__ import annotations

import inspect
from collections.abc import Container, Iterator
from typing import Any

import numpy as np
from pandapower import pandapowerNet
from pandapower.control import ConstControl

from pp_discrete_opf.errors import listing, warn
from pp_discrete_opf.grid.columns import flags
from pp_discrete_opf.grid.q_control import der_controllers, unmodelled_part

# A table, a column and an element.
Cell = tuple[str, str, int]


def warn_of_controllers(
    net: pandapowerNet, optimised: Container[tuple[str, int]], run_control: bool
) -> None:
    not_run: dict[Any, str] = {}
    ignored: dict[Any, list[tuple[str, int]]] = {}
    for index, controller in _active(net):
        targets = _targets(controller)
        if hasattr(controller, "q_model"):
            if not run_control:  # else it is modelled, or named when it is read
                ignored[index] = targets
            continue
        shared = [key for key in targets if key in optimised]
        is_profile = _only_feeds_profile(controller)
        if shared and (
            not is_profile or getattr(controller, "variable", "") in ("tap_pos", "step")
        ):
            warn(
                f"net.controller, row {index}: this {type(controller).__name__} acts on "
                f"{shared[0][0]} {listing(element for _, element in shared)}, which is being "
                "optimised. Controllers are not run here and may later undo the result. "
                "Set it out of service."
            )
        elif not is_profile:
            on = listing((f"{table} {element}" for table, element in targets), most=3)
            not_run[index] = type(controller).__name__ + (f" on {on}" if on else "")
    if ignored and not _is_in_control_loop():
        units = listing(
            (f"{table} {at}" for keys in ignored.values() for table, at in keys), most=3
        )
        warn(
            f"net.controller, row {listing(ignored)}: a DERController is not run by default, so "
            f"the Q of {units} does not follow it. Pass run_control=True to follow it, or set "
            "it out of service."
        )
    if not_run and not _is_in_control_loop():
        warn(
            f"net.controller, row {listing(not_run)} ({listing(not_run.values(), most=3)}): "
            "controllers are not run here, so what they act on stays as it is. To include them, "
            "call run_control(net, run=ppd.runopp_discrete); else set them out of service."
        )


def warn_of_unmodelled_controllers(net: pandapowerNet) -> None:
    for row, controller in der_controllers(net).items():
        if part := unmodelled_part(controller):
            warn(
                f"net.controller, row {row}: {part} is not modelled, so {controller.element} "
                f"{listing(np.ravel(controller.element_index))} does not follow this controller. "
                "Leave that part out, or set the controller out of service."
            )


def cells_fed_by_controllers(net: pandapowerNet) -> dict[Cell, Any]:
    """The cells that pandapower's own time series would fill, and the controller's row for each."""
    return {
        (table, getattr(controller, "variable", "p_mw"), element): index
        for index, controller in _active(net)
        if getattr(controller, "data_source", None) is not None
        for table, element in _targets(controller)
    }


def _active(net: pandapowerNet) -> Iterator[tuple[Any, Any]]:
    if len(net.get("controller", ())):
        yield from net.controller.object[flags(net, "controller", "in_service", True)].items()


def _only_feeds_profile(controller: Any) -> bool:
    has_data = getattr(controller, "data_source", None) is not None
    return has_data or isinstance(controller, ConstControl)


def _targets(controller: Any) -> list[tuple[str, int]]:
    return [
        (table, element)
        for attribute, table in (
            ("element_index", getattr(controller, "element", None)),
            ("output_element_index", getattr(controller, "output_element", None)),
            ("shunt_index", "shunt"),
        )
        if isinstance(table, str)
        for element in np.ravel(getattr(controller, attribute, [])).tolist()
    ]


def _is_in_control_loop() -> bool:
    """Whether pandapower's run_control is the caller, and so runs the controllers itself."""
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_globals.get("__name__") == "pandapower.control.run_control":
            return True
        frame = frame.f_back
    return False


def warn_of_controllers_after_outages(net: pandapowerNet, run_control: bool) -> None:
    """For a mere check. A DERController that cannot be followed is named when it is read."""
    held = {
        index: type(controller).__name__
        for index, controller in _active(net)
        if not (run_control if hasattr(controller, "q_model") else _only_feeds_profile(controller))
    }
    if held:
        warn(
            f"net.controller, row {listing(held)} ({listing(dict.fromkeys(held.values()))}): what "
            "they act on stays as it is after an outage. Only a DERController can be followed, "
            "with run_control=True."
        )
