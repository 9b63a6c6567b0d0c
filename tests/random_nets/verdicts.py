"""The package's answers beside the judge's. Each function yields a `Finding` per difference."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from .enumeration import KEPT, unit_levels

RAW_EXCEPTION = "raw exception"
FALSE_SECURE = "false secure/solved"
FALSE_INSECURE = "false infeasible/insecure"
WRONG_LOST_POWER = "wrong lost power"
LOST_SUPPLY = "lost supply"
PRIORITY_IGNORED = "action against priority"
CALLS_DISAGREE = "disagreement between calls"
SOLVERS_DISAGREE = "our solver disagrees with runpp"
WORSE = "worse than enumeration"  # no fault, since the search is local
FAULTS = (
    RAW_EXCEPTION,
    FALSE_SECURE,
    FALSE_INSECURE,
    WRONG_LOST_POWER,
    LOST_SUPPLY,
    PRIORITY_IGNORED,
    CALLS_DISAGREE,
    SOLVERS_DISAGREE,
)
LOST_COLUMNS = ["lost_load_mw", "lost_generation_mw"]


class Finding(NamedTuple):
    kind: str
    text: str


def limits_kept(state, stage, place):
    worst = state.worst(stage)
    if worst.excess > 1:
        yield Finding(FALSE_SECURE, f"{place}: {worst}")


def same_voltages(state, vm_pu):
    if state.results and not np.allclose(
        vm_pu, state.results["bus"].vm_pu[vm_pu.index], atol=2e-4, rtol=0, equal_nan=True
    ):
        gap_pu = (vm_pu.fillna(0) - state.results["bus"].vm_pu.fillna(0)).abs()
        text = f"runpp differs from res_bus by {gap_pu.max():.2g} pu at bus {gap_pu.idxmax()}"
        yield Finding(FALSE_SECURE, text)


def allowed_steps(judge, setpoints):
    net = judge.original
    for (table, element), levels in unit_levels(net).items():
        cell = table, element, "p_mw"
        is_stepwise = element in list(net.get(f"discrete_{table}", {}).get(table, ()))
        if is_stepwise and all(abs(level[cell] - setpoints[cell]) > 1e-6 for level in levels):
            yield Finding(FALSE_SECURE, f"{table} {element} has no step at {setpoints[cell]} MW")
    positions = {value for cell, value in setpoints.items() if cell[::2] == ("trafo", "tap_pos")}
    if len(positions) > 1:
        yield Finding(FALSE_SECURE, f"a group of taps stands at {positions}")
    cut_off = judge.state({}).supplied_buses if "discrete_switch" in net else set()
    if cut_off := cut_off - judge.state(setpoints).supplied_buses:
        yield Finding(FALSE_SECURE, f"switching cuts off the buses {cut_off}")


def listed_violations(judge, state, stage, rows, place):
    """Rows as of `check_limits` must be the violated limits, no more and no fewer."""
    if not state.results:
        if rows.empty:
            yield Finding(FALSE_SECURE, f"{place}: no row, but runpp has no solution")
        return
    unlisted = {reading[:3]: reading for reading in state.readings[stage]}
    readings = dict(unlisted)
    for row in rows.itertuples():
        key = _reading_key(judge.original, row.table, row.element, row.limit)
        reading = readings.get(key)
        unlisted.pop(key, None)
        listed = f"{place}: lists {row.limit} of {row.table} {row.element} at {row.value:.5g}"
        if reading is None or reading.excess < -1:
            yield Finding(FALSE_INSECURE, f"{listed}, but {reading or 'that is no limit here'}")
        elif not abs(reading.value - row.value) < 5 * reading.tolerance:
            yield Finding(CALLS_DISAGREE, f"{listed}, but {reading}")
    for reading in unlisted.values():
        if reading.excess > 1:
            yield Finding(FALSE_SECURE, f"{place}: no row, but {reading}")


def outage_row(judge, setpoints, failed, row, action):
    """A row of `result.outages`, with the setpoints of its curative action."""
    place = f"{row.name} is {row.status}"
    state = judge.state(setpoints, failed)
    if "unserved_mw" in row:
        left_mw = judge.lost_power_mw(setpoints, failed, action)[0]
        if abs(left_mw - row.unserved_mw) > 2e-3 or (
            left_mw > 2e-3 and row.status in ("secure", "curative")
        ):
            yield Finding(
                WRONG_LOST_POWER, f"{place} with {row.unserved_mw} MW, but {left_mw} stay off"
            )
    if row.status == "secure" or (row.status == "unserved" and not action):
        yield from limits_kept(state, "lasting", place)
    elif row.status in ("curative", "unserved"):
        yield from limits_kept(state, "temporary", f"{place}, before the action")
        yield from limits_kept(judge.state(setpoints | action, failed), "lasting", place)
        yield from _priorities_kept(judge, setpoints, failed, action, place)
    elif state.worst("lasting").excess < -1:
        yield Finding(FALSE_INSECURE, f"{place}, but at worst {state.worst('lasting')}")
    elif row.status == "no_solution" and state.results:
        yield Finding(FALSE_INSECURE, f"{place}, but runpp solves it")

    # A wrong value that happens to keep its limit is a false verdict in waiting.
    if state.results and not action and row.status not in ("no_solution", "unserved"):
        key = _reading_key(judge.original, row.worst_table, row.worst_element, row.limit)
        for reading in state.readings["lasting"]:
            if reading[:3] == key and not abs(reading.value - row.value) < 5 * reading.tolerance:
                yield Finding(CALLS_DISAGREE, f"{place} at {row.value:.5g}, but {reading}")
    yield from _lost_power(row[LOST_COLUMNS], judge.lost_power_mw(setpoints, failed), row.name)


def lost_supply_of_check(judge, setpoints, outages, frame, warned):
    told = frame.attrs.get("lost_supply", {})
    for label, failed in outages.items():
        lost_mw = judge.lost_power_mw(setpoints, failed)
        # The outage of a unit takes its power, which need not be told.
        cuts_off = judge.state(setpoints, failed).supplied_buses < (
            judge.state(setpoints).supplied_buses
        )
        if label in told:
            told_mw = [told[label][column] for column in LOST_COLUMNS]
            yield from _lost_power(told_mw, lost_mw, label)
        if cuts_off and max(lost_mw) > 1e-3 and not (label in told and warned):
            yield Finding(LOST_SUPPLY, f"{label} cuts off {_megawatts(lost_mw)}, untold")


def lost_supply_of_step(judge, setpoints, outages, summary_row):
    if missing := {*LOST_COLUMNS, "lost_load_outage"} - set(summary_row.index):
        yield Finding(LOST_SUPPLY, f"the summary lacks {sorted(missing)}")
        return
    lost_mw = {label: judge.lost_power_mw(setpoints, failed) for label, failed in outages.items()}
    most_mw = np.max(list(lost_mw.values()), axis=0)
    yield from _lost_power(summary_row[LOST_COLUMNS], most_mw, "the worst outage")
    named = summary_row.lost_load_outage
    if most_mw[0] > 1e-3 and lost_mw.get(named, [0.0])[0] < most_mw[0] - 1e-3:
        yield Finding(WRONG_LOST_POWER, f"{named!r} is not the outage that loses the most load")


def _lost_power(told_mw, right_mw, place):
    if not np.allclose(list(told_mw), right_mw, atol=2e-3):
        text = f"{place} loses {_megawatts(right_mw)}, not {_megawatts(told_mw)}"
        yield Finding(WRONG_LOST_POWER, text)


def _megawatts(lost_mw):
    return "{:.3f} MW of load and {:.3f} of generation".format(*lost_mw)


def _priorities_kept(judge, setpoints, failed, action, place):
    """No action may curtail the protected farm where stopping the other one would do."""
    net = judge.original
    if "curtailment_priority" not in net.sgen:
        return
    protected = net.sgen.curtailment_priority.idxmax()
    cell = "sgen", protected, "p_mw"
    if action.get(cell, setpoints[cell]) > setpoints[cell] - 0.01:
        return
    sparing = {key: value for key, value in action.items() if key[:2] != ("sgen", protected)}
    for (table, element), levels in unit_levels(net).items():
        if table == "sgen" and element != protected:
            sparing |= levels[0]
    if judge.state(setpoints | sparing, failed).worst("lasting").excess < KEPT:
        yield Finding(PRIORITY_IGNORED, f"{place} by curtailing sgen {protected} needlessly")


def _reading_key(net, table, element, limit):
    if pd.isna(element) or pd.isna(limit):
        return None
    if "_vm_" in limit:
        return "bus", net.gen.bus[element] if table == "gen" else element, "vm_pu"
    return table, element, "loading_percent" if "loading" in limit else limit.partition("_")[2]
