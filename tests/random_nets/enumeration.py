"""Setpoints that the judge finds secure, by trying the steps of the devices.

It leaves the topology and the continuous controls alone, and stops at a budget. So what it finds
proves the package wrong, and what it misses proves nothing.
"""

import itertools
import math

from .judge import BRANCH_ENDS, is_controllable

KEPT = 0.01  # the excess, in tolerances, of a unit that stands at its limit


def is_secure(judge, setpoints, outages):
    """Without any curative action."""
    return judge.state(setpoints).worst("intact").excess < KEPT and all(
        judge.state(setpoints, failed).worst("lasting").excess < KEPT for failed in outages.values()
    )


def secure_setpoints(judge, outages, budget):
    """Any that keep all limits, or None. Those with the least power are tried first."""
    net = judge.original
    gen_states = [
        [{("gen", gen, "in_service"): runs} for runs in (True, False)]
        for gen in _discrete_rows(net, "gen").get("gen", ())
    ]
    candidates = _combinations({}, [*unit_levels(net).values(), *_positions(net), *gen_states])
    candidates = [candidates[0], *candidates[:0:-1]]
    affordable = _within_budget(judge, candidates, budget)
    return next((found for found in affordable if is_secure(judge, found, outages)), None)


def better_setpoints(judge, outages, objective, setpoints, budget):
    """Secure setpoints that beat these clearly, or None."""
    net = judge.original
    candidates = _combinations(setpoints, [*unit_levels(net).values(), *_positions(net)])
    to_beat = goals(judge, objective, setpoints)
    for candidate in _within_budget(judge, candidates[::-1], budget):
        is_better = _is_clearly_less(goals(judge, objective, candidate), to_beat)
        if is_better and is_secure(judge, candidate, outages):
            return candidate
    return None


def unit_levels(net):
    """Per controllable sgen and load, the setpoints of each level, the lowest first."""
    levels = {}
    for table in ("sgen", "load"):
        rows = _discrete_rows(net, table)
        for element, unit in net[table].iterrows():
            if not is_controllable(net, table, element):
                continue
            steps_mw = [0.0]
            if element in list(rows.get(table, ())):
                row = rows[rows[table] == element].iloc[0]
                if table == "sgen":
                    steps_mw = [unit.sn_mva * step / 100 for step in _numbers(row.steps_percent)]
                else:
                    steps_mw = _numbers(row.steps_mw)
            available_mw = unit.p_mw * unit.scaling
            shares = [mw / available_mw for mw in steps_mw if mw < available_mw] + [1.0]
            levels[table, element] = [
                {(table, element, column): share * unit[column] for column in ("p_mw", "q_mvar")}
                for share in shares
            ]
    return levels


def goals(judge, objective, setpoints):
    """The objective but for a constant; with priorities one for each, the highest first."""
    net = judge.original
    wear = sum(
        row.cost_per_step * abs(setpoints[cell] - net[cell[0]].at[cell[1:]])
        for row, cell in _positioned_devices(net)
        if row.cost_per_step > 0
    )
    if objective == "curtailment":
        curtailed_mw = {0: wear}
        for table, element in unit_levels(net):
            unit = net[table].loc[element]
            priority = unit.get("curtailment_priority", 0)
            unit_mw = (unit.p_mw - setpoints[table, element, "p_mw"]) * unit.scaling
            curtailed_mw[priority] = curtailed_mw.get(priority, 0.0) + unit_mw
        return [curtailed_mw[priority] for priority in sorted(curtailed_mw, reverse=True)]
    results = judge.state(setpoints).results
    if not results:
        return [math.inf]
    if objective == "losses":
        return [wear + sum(results[table].pl_mw.sum() for table in BRANCH_ENDS if table in results)]
    prices = net.poly_cost.itertuples()
    return [wear + sum(row.cp1_eur_per_mw * results[row.et].p_mw[row.element] for row in prices)]


def _is_clearly_less(these_goals, those_goals):
    for this, that in zip(these_goals, those_goals, strict=True):
        if this > that + 1e-6:
            return False
        if this < that - 0.01 * abs(that) - 1e-3:
            return True
    return False


def _discrete_rows(net, table):
    return net.get(f"discrete_{table}", {})


def _numbers(steps):
    """A list of steps, whether the table holds it as text or not."""
    return [float(step) for step in (steps.strip("[]").split(",") if type(steps) is str else steps)]


def _positioned_devices(net):
    for table, column in (("trafo", "tap_pos"), ("shunt", "step")):
        rows = _discrete_rows(net, table)
        for row in rows.itertuples() if len(rows) else ():
            yield row, (getattr(row, "table", table), getattr(row, table), column)


def _positions(net):
    """Per device, the setpoints of each position. The drawn taps of one table are one group."""
    cells_by_table, positions_by_table = {}, {}
    for row, cell in _positioned_devices(net):
        table = cell[0]
        cells_by_table.setdefault(table, []).append(cell)
        if table == "shunt":
            positions_by_table[table] = range(int(net.shunt.max_step[row.shunt]) + 1)
        else:
            positions_by_table[table] = sorted(_numbers(row.positions), key=abs)
    return [
        [dict.fromkeys(cells, position) for position in positions_by_table[table]]
        for table, cells in cells_by_table.items()
    ]


def _combinations(base_setpoints, choices_per_device):
    return [
        base_setpoints | {cell: value for choice in choices for cell, value in choice.items()}
        for choices in itertools.product(*choices_per_device)
    ]


def _within_budget(judge, candidates, budget):
    last_state = judge.n_states + budget
    return itertools.takewhile(lambda _: judge.n_states < last_state, candidates)
