"""A plan for each outage that cuts load off, confirmed by `runpp`."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from itertools import groupby
from typing import NamedTuple

import numpy as np
import pandas as pd

from pp_discrete_opf.arrays import Complexes, Floats
from pp_discrete_opf.clock import Clock, OutOfTimeError
from pp_discrete_opf.errors import warn
from pp_discrete_opf.grid.columns import flags, numbers
from pp_discrete_opf.options import Options
from pp_discrete_opf.powerflow.readings import Reading
from pp_discrete_opf.resupply.feeders import Branches
from pp_discrete_opf.resupply.order import Ordering
from pp_discrete_opf.resupply.rules import ResupplyRules, switched_off
from pp_discrete_opf.resupply.search import PlanSearch
from pp_discrete_opf.resupply.steps import Paths, Step, Steps, Unserved, as_unserved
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
        self._branches = Branches(self._check.cases.at("nminus1"), self._demand_pu(results))
        self._is_off = switched_off(self._check.wiring, confirmation.runpp.net)

    def _demand_pu(self, results: Mapping[str, pd.DataFrame]) -> Complexes:
        """By point, without what the slacks give: that changes with each topology."""
        wiring = self._check.wiring
        net, network = wiring.net, wiring.network
        demand_pu = np.zeros(wiring.root + 1, complex)
        for table, buses in (
            ("bus", net.bus.index.to_series()),
            ("ext_grid", net.ext_grid.bus),
            ("gen", net.gen.bus[flags(net, "gen", "slack", False)]),
        ):
            powers = results[f"res_{table}"].reindex(buses.index, columns=["p_mw", "q_mvar"])
            power_mva = np.nan_to_num(powers.to_numpy(float)) @ [1, 1j]
            points = network.bus_nodes[net.bus.index.get_indexer(buses)]
            np.add.at(demand_pu, points, power_mva / network.base_mva)
        return demand_pu

    def best(self, at: int) -> tuple[ConfirmedAction | None, Remainder]:
        """No action where none supplies more than the fault has left."""
        check, problem, lost_mw = self._check, self._confirmation.problem, self._lost_mw(at)
        if not (lost_mw.any() and check.cut_off.has_slack[at]):
            return None, Remainder(lost_mw.sum(), "no_path")
        failed = check.outages[at].members
        paths = Paths(check.wiring, failed, check.free.operations, lost_mw)
        if paths.least_mw >= as_unserved(lost_mw.sum(axis=0)):
            return None, Remainder(sum(paths.least_mw), "no_path")
        if self._clock.is_up:
            self._clock.ran_out = True
            return None, Remainder(lost_mw.sum(), "time_limit")
        rules = ResupplyRules(check.wiring, self._options, failed, self._is_off)
        steps = Steps(rules, self._branches, paths)
        search = PlanSearch(check, problem, self._state, rules, steps)
        action, unserved_mw = None, search.lost_mw
        for plan in reversed(self._plans(at, search)):
            if action := self._confirmed(at, rules, plan.action):
                unserved_mw = plan.unserved_mw
                break
        return action, Remainder(sum(unserved_mw), _in_the_way(search, unserved_mw, self._clock))

    def _confirmed(self, at: int, rules: ResupplyRules, action: Action) -> ConfirmedAction | None:
        """None if `runpp` refuses it, or if no time is left to put it in order."""
        check = self._check
        ordering = Ordering(check, at, self._confirmation.problem, rules, self._state)
        try:
            with self._clock.overtime():
                ordered, is_safe = ordering.of(action, self._clock)
        except OutOfTimeError:
            self._clock.ran_out = True
            return None
        confirmed = self._confirmation.confirmed(at, ordered)
        if not confirmed.measured.converged or check.lasting.violations(confirmed.measured, ""):
            return None
        if not is_safe:
            warn(
                f"The re-supply after the outage of {check.outages[at].label} keeps all limits at "
                "its end, but no order was found that keeps them on the way. Order it by hand."
            )
        return confirmed

    def _plans(self, at: int, search: PlanSearch) -> list[Plan]:
        """Each better than the one before. Those found stay if time runs out."""
        with_devices: list[Plan] = []
        try:
            self._clock.tick("re-supply")
            search.run(self._clock)
            if self._check.free.units or self._check.free.regulators:
                self._add_plans_with_devices(with_devices, at, search.beyond_reach())
        except OutOfTimeError:
            self._clock.ran_out = True
        return [
            *(
                Plan(step.unserved_mw, Action(self._state, tuple(step.topology)))
                for step in search.plans
            ),
            *with_devices,
        ]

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

    def _add_plans_with_devices(self, plans: list[Plan], at: int, steps: list[Step]) -> None:
        """A coarse pass over the loads that could be supplied, then finer ones above its plan."""
        levels = [list(alike) for _, alike in groupby(steps, key=lambda step: step.unserved_mw)]
        while levels:
            stride = math.ceil(len(levels) / _LOADS_PER_PASS)
            failed, reached = -1, len(levels)
            for level in range(0, len(levels), stride):
                if action := self._least_action(at, levels[level]):
                    plans.append(Plan(levels[level][0].unserved_mw, action))
                    reached = level
                    break
                failed = level
            levels = levels[failed + 1 : reached]

    def _least_action(self, at: int, steps: list[Step]) -> Action | None:
        nearest = sorted(steps, key=lambda step: (step.excess_mw, len(step.topology)))
        simplest = min(nearest, key=lambda step: len(step.topology))
        topologies = dict.fromkeys(step.topology for step in (simplest, *nearest))
        return self._actions.least_of(self._state, at, list(topologies)[:_TOPOLOGIES_PER_LOAD])


def _in_the_way(search: PlanSearch, unserved_mw: Unserved, clock: Clock) -> Reading | str:
    """The limit that the least violating of all better topologies breaks."""
    if unserved_mw <= search.least_mw:
        return "no_path"
    if clock.ran_out:
        return "time_limit"
    readings = [
        reading
        for topology, reading in search.in_the_way.items()
        if search.steps[topology].unserved_mw < unserved_mw
    ]
    if not readings:
        return "max_switchings" if search.is_capped else "not_found"
    return min(filter(None, readings), key=lambda reading: reading.severity, default="power_flow")
