"""Read the units from pandapower's tables, as `runpp` takes them."""

from __future__ import annotations

import functools
import math
from collections.abc import Collection, Container, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from pandapower import pandapowerNet

from pp_discrete_opf.errors import InputError
from pp_discrete_opf.grid.checks import LOAD_SHARE_COLUMNS
from pp_discrete_opf.grid.columns import Cells, flags, numbers
from pp_discrete_opf.grid.curves import CapabilityCurve, has_curve, read_curve, runpp_reads_curves
from pp_discrete_opf.grid.q_control import QControl
from pp_discrete_opf.grid.units import UNIT_TABLES, UNLIMITED, Range, Unit
from pp_discrete_opf.tables.cells import cell
from pp_discrete_opf.tables.rows import Row

# A step this close to the available power is that power, not a level of its own.
_SAME_POWER_MW = 1e-9
_NO_Q_LIMITS = {"min_q_mvar": -math.inf, "max_q_mvar": math.inf}
# In multiples of the rating. A curve needs two finite sides, and no controller asks for so much.
_FAR_Q = 10.0
_LIMIT_COLUMNS = {
    **dict.fromkeys(("min_p_mw", "min_q_mvar", "min_vm_pu"), -math.inf),
    **dict.fromkeys(("max_p_mw", "max_q_mvar", "max_vm_pu"), math.inf),
}


def read_units(
    net: pandapowerNet,
    supplied_buses: Container[int],
    rows: Sequence[Row] = (),
    *,
    priced: Collection[tuple[str, int]] = (),
    cap_at_available: bool = False,
    runpp_arguments: Mapping[str, Any] | None = None,
    q_controls: Mapping[int, QControl] | None = None,
) -> list[Unit]:
    """All voltage sources, and the other elements that are controllable, stepwise or priced."""
    arguments, controls = runpp_arguments or {}, q_controls or {}
    row_of = {(row.element_table, row.element): row for row in rows}
    units = []
    for table in UNIT_TABLES:
        is_source = table in ("ext_grid", "gen")
        named = [element for kind, element in (*row_of, *priced) if kind == table]
        named += controls if table == "sgen" else ()
        switchable = [element for kind, element in row_of if kind == table == "gen"]
        for record in _records(net, table, None if is_source else named, switchable):
            key = (table, record["element"])
            if record["bus"] not in supplied_buses:
                continue
            if table == "sgen":
                _clip_as_runpp_does(net, record, arguments)
            if record["has_curve"] and (is_source or record["controllable"] or key in row_of):
                record["curve"] = read_curve(net, *key)
                enforces_q = arguments.get("enforce_q_lims") and not record["slack"]
                record["keeps_q_columns"] = enforces_q and not runpp_reads_curves(net)
                if not record["keeps_q_columns"]:
                    record.update(_NO_Q_LIMITS)
            if is_source:
                record["controllable"] |= key in row_of
                unit = _source(table, record, arguments)
                units.append(_discrete_gen(unit, row_of[key], record) if key in row_of else unit)
                continue
            if table == "sgen" and key[1] in controls:
                units.append(
                    _under_control(record, row_of.get(key), cap_at_available, controls[key[1]])
                )
                continue
            unit = _injection(table, record, row_of.get(key), cap_at_available)
            if table == "load" and arguments.get("voltage_depend_loads", True):
                shares = tuple(record[name] / 100 for name in LOAD_SHARE_COLUMNS)
                unit = replace(unit, zip_shares=shares)
            units.append(unit)

    return [*units, *_dcline_terminals(net, supplied_buses, arguments)]


def _clip_as_runpp_does(
    net: pandapowerNet, record: dict[str, Any], arguments: Mapping[str, Any]
) -> None:
    """With these options runpp clips an sgen's cells to its limits, and scales them afterwards."""
    q_limits = (record["min_q_mvar"], record["max_q_mvar"])
    if arguments.get("enforce_q_lims"):
        if record["has_curve"] and runpp_reads_curves(net):
            q_limits = read_curve(net, "sgen", record["element"]).at(record["p_mw"])
        record["q_mvar"] = min(max(record["q_mvar"], q_limits[0]), q_limits[1])
    if arguments.get("enforce_p_lims"):
        record["p_mw"] = min(max(record["p_mw"], record["min_p_mw"]), record["max_p_mw"])


def _records(
    net: pandapowerNet, table: str, named: list[int] | None, switchable: list[int]
) -> Iterator[dict[str, Any]]:
    """The rows in service that are controllable or `named`; with None, all in service.

    Those that are `switchable` count even if they are out of service.
    """
    if not len(net[table]):
        return
    controllable = flags(net, table, "controllable", table == "gen")
    wanted = named is None or controllable | np.isin(net[table].index.to_numpy(), named)
    in_service = flags(net, table, "in_service", True)
    is_switchable = np.isin(net[table].index.to_numpy(), switchable) if switchable else False
    active = (in_service | is_switchable) & wanted
    if not active.any():
        return
    columns = {
        "element": net[table].index.to_numpy(),
        "bus": net[table].bus.to_numpy(),
        "controllable": controllable,
        "in_service": in_service,
        "slack": flags(net, table, "slack", table == "ext_grid"),
        "has_curve": has_curve(net, table),
        "scaling": numbers(net, table, "scaling", 1.0),
        "sn_mva": numbers(net, table, "sn_mva"),
        **{name: numbers(net, table, name, 0.0) for name in ("p_mw", "q_mvar", "vm_pu")},
        **{name: numbers(net, table, name, no_limit) for name, no_limit in _LIMIT_COLUMNS.items()},
        **{name: numbers(net, table, name, 0.0) for name in LOAD_SHARE_COLUMNS if table == "load"},
    }
    for values in zip(*(column[active].tolist() for column in columns.values()), strict=True):
        yield dict(zip(columns, values, strict=True))


def _limits(table: str, record: Mapping[str, Any], quantity: str) -> Range:
    low, high = record[f"min_{quantity}"], record[f"max_{quantity}"]
    if low > high:
        raise InputError(
            f"{cell(table, record['element'], f'min_{quantity}')}: {low:g} is above "
            f"'max_{quantity}' of {high:g}. Swap or correct the two."
        )
    return low, high


def _source(table: str, record: Mapping[str, Any], arguments: Mapping[str, Any]) -> Unit:
    p_is_free = record["controllable"] or record["slack"]
    p_mw = record["p_mw"]
    if arguments.get("enforce_p_lims"):
        p_mw = min(max(p_mw, record["min_p_mw"]), record["max_p_mw"])
    p_mw *= record["scaling"]
    p_limits = _limits(table, record, "p_mw") if p_is_free else UNLIMITED
    q_limits = _limits(table, record, "q_mvar")
    curve, saturation, at_cell = record.get("curve"), None, None
    if arguments.get("enforce_q_lims") and not record["slack"]:
        saturation = CapabilityCurve.flat(q_limits)
        if curve and not record["keeps_q_columns"]:
            if record["scaling"] != 1 or not record["controllable"]:
                at_cell = CapabilityCurve.flat(curve.at(record["p_mw"]))  # as runpp does, unscaled
            saturation = curve = curve if record["controllable"] else at_cell
    return Unit(
        table,
        record["element"],
        record["bus"],
        p_mw,
        q_mvar=0.0,
        p_range_mw=p_limits if p_is_free else (p_mw, p_mw),
        q_range_mvar=q_limits,
        p_limits_mw=p_limits,
        q_limits_mvar=q_limits,
        controllable=record["controllable"],
        is_slack=record["slack"],
        vm_pu=record["vm_pu"],
        vm_limits_pu=_limits(table, record, "vm_pu") if record["controllable"] else UNLIMITED,
        curve=curve,
        saturation=saturation,
        present_saturation=at_cell if record["controllable"] else None,
    )


def _discrete_gen(unit: Unit, row: Row, record: Mapping[str, Any]) -> Unit:
    """Its steps are the powers that it can run at, and 0 is off."""
    if unit.is_slack:
        raise InputError(
            f"{row.where()}: gen {unit.element} is a slack, whose power follows from the others. "
            "Drop the row, or make another unit the slack."
        )
    unit = replace(unit, row=row, may_stop=True, p_mw=unit.p_mw * record["in_service"])
    if row.steps is not None:
        steps = row.steps_mw(record["sn_mva"])
        levels = tuple(step for step in steps if step > 0 and _contains(unit.p_range_mw, step))
        if not levels:
            raise InputError(
                f"{row.where(row.step_column)}: no step above 0 keeps 'min_p_mw' and 'max_p_mw' "
                f"of gen {unit.element}. Add one, or widen them."
            )
        ends = (levels[0], levels[-1])
        unit = replace(unit, levels_mw=levels, p_range_mw=ends, may_stop=steps[0] == 0)
    return unit if record["in_service"] else replace(unit, may_stop=True).stopped()


def _under_control(
    record: Mapping[str, Any], row: Row | None, cap_at_available: bool, control: QControl
) -> Unit:
    """An sgen whose controller sets its Q. If it is optimised, that must keep its Q limits."""
    without_q = {**record, **_NO_Q_LIMITS, "q_mvar": 0.0, "curve": None}
    unit = _injection("sgen", without_q, row and replace(row, free_q=False), cap_at_available)
    rated_mva = control.rated_mva * (record["scaling"] or 1e-12)
    unit = replace(unit, q_control=control, rated_mva=rated_mva, row=row)
    if not unit.controllable:
        return unit
    low, high = _limits("sgen", record, "q_mvar")
    # Equal limits only tell runopp that Q is not its choice.
    curve = record.get("curve") or (CapabilityCurve.flat((low, high)) if low < high else None)
    if curve is None or (curve == control.enforced and record["scaling"] <= 1):
        return unit
    far_mvar = _FAR_Q * control.rated_mva
    flat = CapabilityCurve.flat((max(low, -far_mvar), min(high, far_mvar)))
    return replace(unit, curve=record.get("curve") or flat)


def _injection(
    table: str, record: Mapping[str, Any], row: Row | None, cap_at_available: bool
) -> Unit:
    p_mw, q_mvar = record["p_mw"] * record["scaling"], record["q_mvar"] * record["scaling"]
    unit = Unit(
        table, record["element"], record["bus"], p_mw, q_mvar, (p_mw, p_mw), (q_mvar, q_mvar)
    )
    if row is None and not record["controllable"]:
        return unit
    low, high = _limits(table, record, "p_mw")
    q_limits = _limits(table, record, "q_mvar")
    only_down = row is not None or (table == "sgen" and cap_at_available)
    if only_down or (table == "sgen" and math.isinf(high)):
        # A minimum cannot ask for more than there is, as when the wind drops in a time series.
        low = min(low, p_mw)
    unit = replace(
        unit,
        p_range_mw=(low, high),
        q_range_mvar=q_limits,
        p_limits_mw=(low, high),
        q_limits_mvar=q_limits,
        controllable=True,
        curve=record.get("curve"),
        only_down=only_down,
    )
    if row is None and table != "sgen":
        return unit
    high = min(high, p_mw) if only_down or math.isinf(high) else high
    unit = replace(unit, p_range_mw=(min(0.0, p_mw, high) if math.isinf(low) else low, high))
    has_q_range = unit.curve is not None or bool(np.isfinite(q_limits).all())
    if row is not None and row.free_q and not has_q_range:
        raise InputError(
            f"{row.where('free_q')}: {table} {unit.element} has no range for its Q. Set its "
            "'min_q_mvar' and 'max_q_mvar', or give it a capability curve."
        )
    if not (has_q_range and (row is None or row.free_q)):
        unit = _at_constant_power_factor(unit)
    return unit if row is None else _stepwise(unit, row, record["sn_mva"])


def _at_constant_power_factor(unit: Unit) -> Unit:
    """Tie Q to P, which turns a Q limit into one on P."""
    slope = unit.q_mvar / unit.p_mw if abs(unit.p_mw) > _SAME_POWER_MW else 0.0
    if all(abs(limit - unit.q_mvar) <= _SAME_POWER_MW for limit in unit.q_limits_mvar):
        # Limits that pin Q at its present value say that Q stays, not that P does.
        slope = 0.0
    low, high = unit.p_range_mw
    if slope:
        ends = sorted(limit / slope for limit in unit.q_limits_mvar)
        low, high = max(low, ends[0]), min(high, ends[1])
    stuck = not slope and not _contains(unit.q_limits_mvar, unit.q_mvar)
    if stuck or low > high + _SAME_POWER_MW:
        raise InputError(
            f"{cell(*unit.key, 'q_mvar')}: Q follows P at the present ratio, and no allowed P then "
            "keeps 'min_q_mvar' and 'max_q_mvar'. Correct 'q_mvar' or those limits."
        )
    return replace(unit, q_per_p=slope, p_range_mw=(min(low, high), high), q_range_mvar=UNLIMITED)


def _stepwise(unit: Unit, row: Row, sn_mva: float) -> Unit:
    below = [step for step in row.steps_mw(sn_mva) if step < unit.p_mw - _SAME_POWER_MW]
    levels = []
    for level in (*below, unit.p_mw):
        q_mvar = unit.q_mvar + (unit.q_per_p or 0.0) * (level - unit.p_mw)
        q_range = unit.curve.at(level) if unit.curve and not row.free_q else UNLIMITED
        if _contains(unit.p_range_mw, level) and _contains(q_range, q_mvar):
            levels.append(level)
    if not levels:
        raise InputError(
            f"{row.where(row.step_column)}: neither a step nor the available {unit.p_mw:g} MW "
            f"keeps the P and Q limits of {unit.table} {unit.element}. Add a step, or widen them."
        )
    return replace(unit, levels_mw=tuple(levels), p_range_mw=(levels[0], levels[-1]), row=row)


def _contains(limits: Range, value: float) -> bool:
    return limits[0] - _SAME_POWER_MW <= value <= limits[1] + _SAME_POWER_MW


def _dcline_terminals(
    net: pandapowerNet, supplied_buses: Container[int], arguments: Mapping[str, Any]
) -> Iterator[Unit]:
    """The sending terminal of each dcline, then the receiving one. The direction is kept."""
    read, enforces_q = Cells(net), arguments.get("enforce_q_lims")
    for at in np.flatnonzero(flags(net, "dcline", "in_service", True)):
        element = int(net.dcline.index[at])
        value = functools.partial(read, "dcline", element)
        is_supplied = all(int(value(f"{side}_bus")) in supplied_buses for side in ("from", "to"))
        controllable = bool(flags(net, "dcline", "controllable", True)[at]) and is_supplied
        # runpp counts 0 MW as reversed. One that may move from there goes forward.
        is_forward = value("p_mw") > 0 or (value("p_mw") == 0 and controllable)
        sides = ("from", "to") if is_forward else ("to", "from")
        sent_mw = abs(value("p_mw"))
        factor, loss_mw = value("loss_percent") / 100 - 1, value("loss_mw")
        record = {"element": element, "min_p_mw": 0.0, "max_p_mw": value("max_p_mw", math.inf)}
        for side in sides:
            bus = int(value(f"{side}_bus"))
            record[f"min_q_{side}_mvar"] = value(f"min_q_{side}_mvar", -math.inf)
            record[f"max_q_{side}_mvar"] = value(f"max_q_{side}_mvar", math.inf)
            # The limit columns count Q fed in, the result table Q taken.
            low, high = _limits("dcline", record, f"q_{side}_mvar")
            sends = side == sides[0]
            p_mw = sent_mw if sends else factor * sent_mw + loss_mw
            p_limits = _limits("dcline", record, "p_mw") if sends and controllable else UNLIMITED
            p_range_mw = p_limits
            if arguments.get("enforce_p_lims"):  # runpp then lets no end reverse or exceed it
                most_mw = record["max_p_mw"]
                p_mw = min(p_mw, most_mw) if sends else min(max(p_mw, -most_mw), 0.0)
                p_range_mw = (min(-loss_mw / factor, most_mw), most_mw) if sends else p_limits
            if bus in supplied_buses:
                yield Unit(
                    "dcline",
                    element,
                    bus,
                    p_mw,
                    q_mvar=0.0,
                    p_range_mw=p_range_mw if controllable else (p_mw, p_mw),
                    q_range_mvar=(-high, -low),
                    p_limits_mw=p_limits,
                    q_limits_mvar=(-high, -low),
                    controllable=controllable,
                    vm_pu=value(f"vm_{side}_pu"),
                    saturation=CapabilityCurve.flat((-high, -low)) if enforces_q else None,
                    side=side,
                    received_mw=(factor, loss_mw) if controllable and not sends else None,
                )
