"""A plan for each outage that cuts load off, confirmed by `runpp`."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby
from typing import NamedTuple

import numpy as np
import pandas as pd

from pp_discrete_opf.arrays import Complexes, Floats
from pp_discrete_opf.clock import Clock, OutOfTimeError
from pp_discrete_opf.grid.columns import numbers
from pp_discrete_opf.options import Options
from pp_discrete_opf.powerflow.readings import Reading
from pp_discrete_opf.resupply.feeders import Branches
from pp_discrete_opf.resupply.rules import ResupplyRules
from pp_discrete_opf.resupply.search import PlanSearch
from pp_discrete_opf.resupply.steps import Step, Steps, Unserved
from pp_discrete_opf.security.actions import Action, Actions
from pp_discrete_opf.security.assessment import Assessment, ConfirmedAction, Remainder
from pp_discrete_opf.security.confirmation import OutageConfirmation

PRIORITY = "supply_priority"
# Each topology that curative devices are tried in costs a solve. Of those that supply the same
# load, so many are tried, and so many such loads in one pass.
_TOPOLOGIES_PER_LOAD, _LOADS_PER_PASS = 3, 8


class Plan(NamedTuple):
    unserved_mw: Unserved
    action: Action


def resupplied(
    found: Assessment, confirmation: OutageConfirmation, options: Options, clock: Clock
) -> Assessment:
    """With the plans as its actions, and with what each leaves unserved."""
    planner, actions, remainders = _Planner(confirmation, options, clock), dict(found.actions), []
    for at in range(len(found.outages)):
        action, remainder = planner.best(at)
        actions |= {} if action is None else {at: action}
        remainders.append(remainder)
    return replace(
        found, actions=actions, remainders=remainders, by_runpp=found.by_runpp.union(actions)
    )


class _Planner:
    def __init__(self, confirmation: OutageConfirmation, options: Options, clock: Clock) -> None:
        self._confirmation, self._options, self._clock = confirmation, options, clock
        self._check, self._state = confirmation.check, confirmation.intact.state
        self._actions = Actions(confirmation.problem, self._check, options, clock)
        results, net = confirmation.intact.tables, self._check.wiring.net
        self._load_mw = self._check.cut_off.demand_mw(results).clip(0)
        priority_of = dict(zip(net.load.index, numbers(net, "load", PRIORITY, 0.0), strict=True))
        self._priorities = np.array(
            [
                priority_of[element] if table == "load" else 0.0
                for table, element in self._check.cut_off.keys
            ]
        )
        self._branches = Branches(
            self._check.cases.at("nminus1"), self._demand_pu(results["res_bus"])
        )

    def _demand_pu(self, res_bus: pd.DataFrame) -> Complexes:
        wiring = self._check.wiring
        p_mw, q_mvar = np.nan_to_num(res_bus[["p_mw", "q_mvar"]].to_numpy(float)).T
        demand_pu = np.zeros(wiring.root + 1, complex)
        np.add.at(
            demand_pu, wiring.network.bus_nodes, (p_mw + 1j * q_mvar) / wiring.network.base_mva
        )
        return demand_pu

    def best(self, at: int) -> tuple[ConfirmedAction | None, Remainder]:
        """No action where none supplies more than the fault has left."""
        check, lost_mw = self._check, self._lost_mw(at)
        if not (lost_mw.any() and check.cut_off.has_slack[at]):
            return None, Remainder(lost_mw.sum(), "no_path")
        rules = ResupplyRules(check.wiring, self._options, check.outages[at].members)
        steps = Steps(rules, self._branches, check.resupplying.operations, lost_mw)
        search = PlanSearch(check, self._confirmation.problem, self._state, rules, steps)
        plans: list[Plan] = []
        is_late = False
        try:
            self._clock.tick("re-supply")
            search.run(self._clock)
            plans += self._with_devices(at, search, rules)
        except OutOfTimeError:
            is_late = self._clock.ran_out = True
        plans += [
            Plan(step.unserved_mw, Action(self._state, rules.in_order(step.topology)))
            for step in sorted(search.plans[-2:], key=lambda step: step.unserved_mw)
        ]
        action, unserved_mw = None, search.lost_mw
        for plan in sorted(plans, key=lambda plan: plan.unserved_mw):
            confirmed = self._confirmation.confirmed(at, plan.action, switches_last=True)
            if confirmed.measured.converged and not check.lasting.violations(
                confirmed.measured, ""
            ):
                action, unserved_mw = confirmed, plan.unserved_mw
                break
        return action, Remainder(
            sum(unserved_mw), "time_limit" if is_late else _in_the_way(search, unserved_mw)
        )

    def _lost_mw(self, at: int) -> Floats:
        """By point and by priority, the highest first. A failed load is at the root, never fed."""
        cut_off, wiring = self._check.cut_off, self._check.wiring
        lost = [unit for unit in cut_off.units_of(at) if self._load_mw[unit]]
        has_failed = [cut_off.keys[unit] in self._check.outages[at].members for unit in lost]
        priorities, columns = np.unique(-self._priorities[lost], return_inverse=True)
        lost_mw = np.zeros((wiring.root + 1, len(priorities)))
        np.add.at(
            lost_mw,
            (np.where(has_failed, wiring.root, cut_off.points[lost]), columns),
            self._load_mw[lost],
        )
        return lost_mw

    def _with_devices(self, at: int, search: PlanSearch, rules: ResupplyRules) -> Iterator[Plan]:
        """Ever better plans that need curative units or taps: a coarse pass, then finer ones."""
        if not (self._check.resupplying.units or self._check.resupplying.regulators):
            return
        levels = [
            list(steps)
            for _, steps in groupby(search.beyond_reach(), key=lambda step: step.unserved_mw)
        ]
        while levels:
            stride, best = math.ceil(len(levels) / _LOADS_PER_PASS), len(levels)
            for level in range(0, len(levels), stride):
                if plan := self._least_action(at, levels[level], rules):
                    yield plan
                    best = level
                    break
            levels = levels[(best - 1) // stride * stride + 1 : best] if best else []

    def _least_action(self, at: int, steps: list[Step], rules: ResupplyRules) -> Plan | None:
        nearest = sorted(steps, key=lambda step: (step.excess_mw, len(step.topology)))
        simplest = min(nearest, key=lambda step: len(step.topology))
        topologies = dict.fromkeys(step.topology for step in (simplest, *nearest))
        action = self._actions.least_of(self._state, at, list(topologies)[:_TOPOLOGIES_PER_LOAD])
        if action is None:
            return None
        return Plan(
            steps[0].unserved_mw,
            action._replace(operations=rules.in_order(frozenset(action.operations))),
        )


def _in_the_way(search: PlanSearch, unserved_mw: Unserved) -> Reading | str:
    """The limit that the least violating of all better topologies breaks."""
    if unserved_mw <= search.least_mw:
        return "no_path"
    readings = [
        reading
        for topology, reading in search.in_the_way.items()
        if search.steps[topology].unserved_mw < unserved_mw
    ]
    if not readings:
        return "max_switchings" if search.is_capped else "no_path"
    return min(filter(None, readings), key=lambda reading: reading.severity, default="power_flow")
