"""The Q that pandapower's `DERController` gives an sgen at each power and voltage."""

from __future__ import annotations

import copy
import itertools
import math
from collections.abc import Container
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_discrete_opf.arrays import Floats
from pp_discrete_opf.errors import InputError, listing
from pp_discrete_opf.grid.columns import Cells, flags
from pp_discrete_opf.grid.curves import CapabilityCurve, read_curve, runpp_reads_curves
from pp_discrete_opf.grid.network import dead_buses

_Q_MODELS = (
    *("QModelConstQ", "QModelCosphiP", "QModelCosphiPQ", "QModelCosphiSn"),
    *("QModelCosphiPCurve", "QModelCosphiVCurve", "QModelQVCurve"),
)
# An area is sampled here and at its own corners, since it may be far too slow to ask each time.
_P_SAMPLES_PU = np.linspace(0.0, 1.5, 601)
_VM_SAMPLES_PU = np.linspace(0.7, 1.3, 1201)  # wider than any band, in steps of 0.05 %
_JUMP = 1e-9  # to either side of a corner, so that a vertical edge stays one; above rounding


@dataclass(frozen=True, eq=False)
class QControl:
    """Q = clip(model(P, V), area(P), area(V)), with P and Q as shares of the rating."""

    controller: Any
    by_p: Floats | None  # rows: P, lowest Q, highest Q
    by_vm: Floats | None
    rated_mva: float = math.nan  # the controller's own, which it keeps from its creation
    enforced: CapabilityCurve | None = None  # the sgen's Q limits, if runpp clips to them

    def __call__(self, p_pu: Floats, vm_pu: Floats) -> Floats:
        q_pu = self._target(p_pu, vm_pu)
        if self.enforced is None:
            return q_pu
        return self.clipped(p_pu * self.rated_mva, q_pu * self.rated_mva) / self.rated_mva

    def clipped(self, p_mw: Floats, q_mvar: Floats) -> Floats:
        return q_mvar if self.enforced is None else np.clip(q_mvar, *self.enforced.at_each(p_mw))

    def _target(self, p_pu: Floats, vm_pu: Floats) -> Floats:
        p_pu = np.maximum(p_pu, 0.0)
        q_pu = self.controller.q_model.step(vm_pu=vm_pu.ravel(), p_pu=p_pu.flatten())
        q_pu = np.broadcast_to(q_pu, p_pu.size).reshape(p_pu.shape).astype(float)
        ranges = [
            (np.interp(values, table[0], table[1]), np.interp(values, table[0], table[2]))
            for values, table in ((p_pu, self.by_p), (vm_pu, self.by_vm))
            if table is not None
        ]
        if not ranges:
            return q_pu
        lows, highs = zip(*ranges, strict=True)
        low, high = np.max(lows, axis=0), np.min(highs, axis=0)
        return np.where(low <= high, np.minimum(np.maximum(q_pu, low), high), (low + high) / 2)


def der_controllers(net: pandapowerNet) -> pd.Series:
    """Those in service, by their row."""
    if not len(net.get("controller", ())):
        return pd.Series(dtype=object)
    active = net.controller.object[flags(net, "controller", "in_service", True)]
    return active[[hasattr(controller, "q_model") for controller in active]]


def read_q_controls(net: pandapowerNet, enforces_q: bool) -> dict[int, QControl]:
    """By sgen. A controller that is not modelled is left out."""
    controls: dict[int, QControl] = {}
    for row, controller in der_controllers(net).items():
        elements = np.ravel(controller.element_index).tolist()
        if isinstance(controller.q_model, str) or isinstance(controller.pqv_area, str):
            raise InputError(
                f"net.controller, row {row}: its curves are lost, since pandapower's to_json keeps "
                "only their names. Create the DERController anew, or store the net as a pickle."
            )
        if unmodelled_part(controller):
            continue
        for element in elements:
            if element not in net.sgen.index or element in controls:
                problem = "has another controller too" if element in controls else "does not exist"
                raise InputError(
                    f"net.controller, row {row}: sgen {element} {problem}. Drop one controller, "
                    "or create it anew."
                )
        shared = QControl(controller, *_sampled(controller.pqv_area))
        alike: dict[object, QControl] = {}
        for element in elements:
            rated_mva = _rating_mva(net, row, controller, element)
            enforced = _enforced_limits(net, element) if enforces_q else None
            # Sgens that behave alike share one object, and so are asked together.
            key = (rated_mva, enforced)
            controls[element] = alike.setdefault(
                key, replace(shared, rated_mva=rated_mva, enforced=enforced)
            )
    return controls


def _rating_mva(net: pandapowerNet, row: Any, controller: Any, element: int) -> float:
    """A controller goes by the bus and the rating that its sgen had when it was created."""
    place = np.ravel(controller.element_index).tolist().index(element)
    rated_mva, bus = np.ravel(controller.sn_mva)[place], np.ravel(controller.bus)[place]
    if not rated_mva > 0:
        raise InputError(
            f"net.controller, row {row}: its curves refer to the rating, which sgen {element} "
            "must have. Set 'sn_mva' in net.sgen, and create the controller anew."
        )
    if bus != net.sgen.bus.at[element]:
        raise InputError(
            f"net.controller, row {row}: it follows the voltage of bus {bus}, but sgen {element} "
            f"is now at bus {net.sgen.bus.at[element]}. Create the controller anew."
        )
    return float(rated_mva)


def _enforced_limits(net: pandapowerNet, element: int) -> CapabilityCurve | None:
    has_curve = flags(net, "sgen", "reactive_capability_curve", False)
    if has_curve[net.sgen.index.get_loc(element)] and runpp_reads_curves(net):
        return read_curve(net, "sgen", element)
    read = Cells(net)
    min_mvar = read("sgen", element, "min_q_mvar", -math.inf)
    max_mvar = read("sgen", element, "max_q_mvar", math.inf)
    return CapabilityCurve.flat((min_mvar, max_mvar))


def unmodelled_part(controller: Any) -> str:
    """As a message names it; empty if the whole controller is modelled."""
    model, area = controller.q_model, controller.pqv_area
    if type(controller).__name__ != "DERController":
        return f"the class {type(controller).__name__}"
    if controller.element != "sgen":
        return f"a DERController on a {controller.element}"
    if type(model).__name__ not in _Q_MODELS or np.ndim(getattr(model, "q_pu", 0)):
        detail = " with a Q for each unit" if hasattr(model, "q_pu") else ""
        return f"the q_model {type(model).__name__}{detail}"
    if np.isfinite(np.asarray(controller.saturate_sn_mva, float)).any():
        return "saturate_sn_mva"
    if area is not None and not type(area).__module__.startswith("pandapower."):
        return f"the pqv_area {type(area).__name__}"
    return ""


def _sampled(area: Any) -> tuple[Floats | None, Floats | None]:
    name = type(area).__name__
    by_p = getattr(area, "pq_area", area if name.startswith("PQArea") else None)
    by_vm = getattr(area, "qv_area", area if name.startswith("QVArea") else None)
    return _table(by_p, _P_SAMPLES_PU, "p_pu"), _table(by_vm, _VM_SAMPLES_PU, "vm_pu")


def _table(area: Any, samples: Floats, argument: str) -> Floats | None:
    if area is None:
        return None
    # Its corners are among its numbers, whatever it calls them.
    outline = np.array(area.polygon.exterior.coords) if hasattr(area, "polygon") else None
    values = map(np.ravel, vars(area).values()) if outline is None else [outline[:, 0]]
    corners = np.concatenate([samples[:0], *(row for row in values if row.dtype.kind in "fi")])
    corners = corners[(samples[0] < corners) & (corners < samples[-1])]
    points = np.unique(np.concatenate([samples, corners, corners - _JUMP, corners + _JUMP]))
    if outline is not None:
        return np.vstack([points, *_polygon_ranges(outline, points)])
    ranges = area.q_flexibility(**{"p_pu": None, "vm_pu": None, argument: points})
    return np.vstack([points, np.asarray(ranges, float).T])


def _polygon_ranges(outline: Floats, points: Floats) -> tuple[Floats, Floats]:
    """The lowest and highest Q at each point, and 0 beside the polygon, as in pandapower.

    Its own `q_flexibility` raises at a tip, a notch, or a corner within an upright edge.
    """
    low, high = np.full((2, len(points)), np.nan)
    for edge in itertools.pairwise(outline):
        ends, q_pu = np.transpose(sorted(edge, key=tuple))
        on_edge = np.interp(points, ends, q_pu, left=np.nan, right=np.nan)
        low, high = np.fmin(low, on_edge), np.fmax(high, on_edge)
        is_start = points == ends[0]  # of an upright edge, interp gives only the top
        low[is_start] = np.fmin(low[is_start], q_pu[0])
    return np.nan_to_num(low), np.nan_to_num(high)


def next_q_mvar(net: pandapowerNet, control: QControl, elements: list[int]) -> Floats | None:
    """The Q of the controller's next step in a solved net; None if its own test finds it at rest.

    It is at rest, too, where it only pushes against a limit that `runpp` enforces.
    """
    controller = refreshed(net, control.controller, elements)
    try:
        if controller.is_converged(net):
            return None
    except Exception as error:  # the areas raise all kinds, shapely's among them
        raise InputError(
            f"net.controller, row {controller.index}: pandapower's DERController fails at the "
            f"powers and voltages found for sgen {listing(elements)}: {error!r}. Give an area "
            "with one range of Q at each P and voltage, or pass it raise_merge_overlap=False."
        ) from error
    p_mw, q_mvar = controller.p_mw.to_numpy(), controller.q_mvar.to_numpy()
    next_mvar = control.clipped(p_mw, np.asarray(controller.target_q_mvar))
    is_held = control.enforced and np.allclose(next_mvar, q_mvar, atol=controller.max_q_error)
    return None if is_held else next_mvar


def refreshed(net: pandapowerNet, controller: Any, elements: list[int]) -> Any:
    """A copy for these of its sgens, which starts from their powers in the table."""
    places = pd.Index(controller.element_index).get_indexer(elements)
    copied = copy.copy(controller)
    copied.element_index = elements
    for name in ("bus", "sn_mva"):
        setattr(copied, name, pd.Series(np.ravel(getattr(controller, name))[places], elements))
    if np.size(controller.saturate_sn_mva) > 1:
        copied.saturate_sn_mva = np.asarray(controller.saturate_sn_mva)[places]
    _take_over_powers(net, copied)
    return copied


def update_controllers(net: pandapowerNet, written: Container[tuple[str, int]]) -> None:
    """Let the DERControllers of these elements start from the powers now in the tables."""
    for controller in der_controllers(net):
        if any((controller.element, at) in written for at in controller.element_index):
            _take_over_powers(net, controller)


def release_unsupplied_sgens(net: pandapowerNet) -> None:
    """A controller never converges while one of its sgens has no voltage."""
    controllers = der_controllers(net)
    dead = dead_buses(net) if len(controllers) else set()
    for row, controller in controllers.items():
        if controller.element == "sgen":
            kept = [at for at in controller.element_index if net.sgen.bus[at] not in dead]
            if not kept:
                net.controller.at[row, "in_service"] = False
            elif len(kept) < len(controller.element_index):
                net.controller.at[row, "object"] = refreshed(net, controller, kept)


def _take_over_powers(net: pandapowerNet, controller: Any) -> None:
    """A controller keeps its own P and Q, and would write those back over the table's."""
    rows = net[controller.element].loc[controller.element_index]
    controller.p_mw, controller.q_mvar = rows.p_mw.copy(), rows.q_mvar.copy()
    if hasattr(controller, "p_series_mw"):
        controller.p_series_mw = controller.p_mw.copy()
