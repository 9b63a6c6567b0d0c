"""Setpoints that hold after any one outage. Outages join the problem as they turn out critical."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pp_discrete_opf.arrays import Floats
from pp_discrete_opf.clock import Clock, OutOfTimeError
from pp_discrete_opf.grid.case import Case
from pp_discrete_opf.grid.problem import Problem, State
from pp_discrete_opf.grid.setpoints import cleaned
from pp_discrete_opf.grid.switches import PRESENT, Topology
from pp_discrete_opf.methods.feasibility import feasibility
from pp_discrete_opf.methods.ranking import best_within_violations, run_ranked
from pp_discrete_opf.methods.scoring import Judge
from pp_discrete_opf.methods.strategy import Answer, Failure, Obstacle, run_method
from pp_discrete_opf.options import Options
from pp_discrete_opf.powerflow.readings import Reading, worst_first
from pp_discrete_opf.reduced.space import Point
from pp_discrete_opf.security.actions import Action, Actions
from pp_discrete_opf.security.assessment import Assessment
from pp_discrete_opf.security.check import OutageCheck
from pp_discrete_opf.security.curative import with_actions
from pp_discrete_opf.security.limits import Stage
from pp_discrete_opf.security.monitor import Monitor

_NEW_PER_ROUND = 4  # each adds a whole grid to the problem, and the worst few often mend the rest
_MOST_UNSECURED = 12  # of outages that cannot be secured, so many of the worst shape the setpoints
_INTACT_WEIGHT = 100.0  # where the intact grid cannot keep its limits either, those come first


class Key(NamedTuple):
    outage: int
    stage: Stage


@dataclass(frozen=True)
class Secured:
    answer: Answer | None  # None if the present setpoints stand
    assessment: Assessment
    actions: dict[int, Action]
    only_steps: bool  # whether continuous devices could have secured all
    # Outages that nothing secures even alone, if the search has stopped at them.
    unsecurable: frozenset[str] = frozenset()

    @property
    def obstacle(self) -> Obstacle:
        """What is in the way, if some limit stays violated."""
        if self.unsecurable:
            return "outages"
        if self.answer is not None and self.answer.failure is not None:
            return self.answer.failure.obstacle
        return "steps" if self.only_steps else "limits"

    def open_violations(self) -> list[Reading]:
        """Those that no action is known to mend."""
        found = self.assessment
        return worst_first(
            reading
            for at, outage in enumerate(found.outages)
            for reading in (
                found.temporary.violations(found.measured.row(at), outage.label)
                if found.temporary and at in self.actions
                else found.violations_of(at)
            )
        )


class SecureSearch:
    """A state after an outage is `hard` if its limits must hold, or `elastic` if they cannot."""

    def __init__(
        self,
        problem: Problem,
        check: OutageCheck,
        options: Options,
        clock: Clock,
        judge: Judge | None,
    ) -> None:
        self._problem, self._check, self._options = problem, check, options
        self._clock, self._judge = clock, judge
        self._actions = Actions(problem, check, options, clock)
        self._hard: dict[Key, Case] = {}
        self._elastic: dict[Key, Case] = {}
        self._verdicts: dict[Key, str] = {}  # of each alone with the intact grid
        self._topologies: dict[int, Topology] = {}  # the curative switching that a case has
        self._retried: set[Key] = set()
        self._has_failed, self._only_steps = False, True

    def run(self, intact: Answer | None, state: State, known: Assessment | None) -> Secured:
        """From the intact grid's optimum. Out of time, it gives what has been reached."""
        if intact is not None and intact.failure is not None:
            self._has_failed, self._only_steps = True, intact.failure.obstacle != "limits"
            self._problem = replace(
                self._problem, cases=(replace(self._problem.intact, elastic_weight=_INTACT_WEIGHT),)
            )
        found = known or self._check.assess(self._problem, state, self._clock)
        # The last that has each device on a level.
        self._latest = Secured(intact, found, {}, self._only_steps)
        try:
            return self._rounds(intact, state, found)
        except OutOfTimeError:
            self._clock.ran_out = True
            return self._latest

    def _rounds(self, answer: Answer | None, state: State, found: Assessment) -> Secured:
        """Those on the relaxation find most critical outages, and the final ones the rest."""
        is_final, is_first = True, True
        may_stop = self._options.on_infeasible == "raise"
        while True:
            self._clock.tick("outages")
            # Beside the others, a hopeless outage takes a solver many times as long to tell.
            for key in _worst(self._violated(found, None))[: int(may_stop)]:
                self._verdict(key, state)
            if may_stop and set(self._verdicts.values()) - {"feasible"}:
                may_stop = False
                if verdict := self._unsecurable(found, state):
                    return verdict
            actions: dict[int, Action] | None = None
            if is_final:
                self._latest = Secured(answer, found, actions := {}, self._only_steps)
                self._find_actions(actions, found, state, answer.point if answer else None)
            elif answer is not None and not self._problem.devices:
                unfinished = replace(answer, failure=Failure("time", answer.point))
                self._latest = Secured(unfinished, found, {}, self._only_steps)
            if self._add_critical(found, actions, state):
                is_final &= not is_first
            elif is_final and not self._retry(found, state):
                return Secured(answer, found, actions or {}, self._only_steps)
            else:
                is_final = True
            answer, is_first = self._solve(state, is_final), False
            if answer.point is None:
                return Secured(answer, found, {}, self._only_steps)
            state = answer.point.space.state(answer.point.z)
            state = cleaned(self._problem, state) if is_final else state
            found = self._check.assess(self._problem, state, self._clock)
            if answer.failure is not None and answer.failure.obstacle == "method":
                return Secured(answer, found, {}, only_steps=True)

    def _unsecurable(self, found: Assessment, state: State) -> Secured | None:
        """One such outage makes the run an error, so name them all and spare the others' rounds.

        None if the least violation proves the verdicts wrong.
        """
        # An outage that is secure at these setpoints needs no verdict.
        doubtful = dict.fromkeys([*self._verdicts, *self._violated(found, {})])
        insecure = [key for key in doubtful if found.violations_of(key.outage)]
        hopeless = [key for key in insecure if self._verdict(key, state) != "feasible"]
        if not hopeless:
            return None
        solvable = [key for key in hopeless if self._verdicts[key] == "infeasible"]
        cases = {
            key: replace(self._case(key, state), elastic_weight=1.0)
            for key in solvable[:_MOST_UNSECURED]
        }
        options = self._options.for_inner_search()
        answer = run_method(self._with(cases), state, options, self._clock, self._judge)
        if answer.failure is not None or answer.point is None:
            return None
        state = cleaned(self._problem, answer.point.space.state(answer.point.z))
        found = self._check.assess(self._problem, state, self._clock)
        actions: dict[int, Action] = {}
        outages = sorted({key.outage for key in hopeless})
        self._find_actions(actions, found, state, answer.point)
        labels = frozenset(
            found.outages[at].label
            for at in outages
            if at not in actions and found.violations_of(at)
        )
        return Secured(answer, found, actions, False, labels) if labels else None

    def _find_actions(
        self, actions: dict[int, Action], found: Assessment, state: State, point: Point | None
    ) -> None:
        """For each outage that needs one and has one. Those found stay if time runs out."""
        if not self._check.curative:
            return
        needs = found.measured.converged & (found.lasting.worst_excess(found.measured) > 1)
        outages = np.flatnonzero(needs).tolist()
        for at in outages:
            if point is not None and (planned := self._planned_action(at, state, point)):
                actions[at] = planned
        for at in outages:
            if least := self._actions.least(state, at):
                actions[at] = least

    def _planned_action(self, at: int, state: State, point: Point) -> Action | None:
        """The one that the search chose, which need not be the least."""
        label, cases = self._check.outages[at].label, point.space.problem.cases
        for number, case in enumerate(cases):
            if case.label == label and not case.is_temporary:
                after = point.space.state(point.z, number)
                return self._actions.from_solution(state, after, case, at, self._topologies[at])
        return None

    def _violated(self, found: Assessment, actions: dict[int, Action] | None) -> dict[Key, Floats]:
        """The states that are not in the problem yet, with their excess per limit.

        Without `actions` it is open which of the lasting states an action would mend.
        """
        violated = {}
        monitors: dict[Stage, Monitor | None] = {
            "temporary": found.temporary,
            "nminus1": found.lasting,
        }
        for stage, monitor in monitors.items():
            if monitor is None or (stage == "nminus1" and found.temporary and actions is None):
                continue
            is_violated = self._check.cut_off.has_slack & (monitor.worst_excess(found.measured) > 1)
            for at in np.flatnonzero(is_violated).tolist():
                key, has_action = Key(at, stage), stage == "nminus1" and at in (actions or ())
                if not (key in self._hard or key in self._elastic or has_action):
                    violated[key] = monitor.excess(found.measured.row(at))
        return violated

    def _add_critical(
        self, found: Assessment, actions: dict[int, Action] | None, state: State
    ) -> bool:
        violated, converged = self._violated(found, actions), found.measured.converged
        by_verdict: dict[str, dict[Key, Floats]] = {
            "feasible": {},
            "infeasible": {},
            "no_power_flow": {},
        }
        for key, excess in violated.items():
            is_doubtful = self._has_failed or not converged[key.outage]
            by_verdict[
                self._verdict(key, state) if is_doubtful else self._verdicts.get(key, "feasible")
            ][key] = excess
        hard = _worst(by_verdict["feasible"])[:_NEW_PER_ROUND]
        elastic = _worst(by_verdict["infeasible"])[: max(0, _MOST_UNSECURED - len(self._elastic))]
        self._hard |= {key: self._case(key, state) for key in hard}
        self._elastic |= {key: self._case(key, state) for key in elastic}
        return bool(hard or elastic)

    def _retry(self, found: Assessment, state: State) -> bool:
        """An outage may have given way to another, which had to give way as well later on."""
        waiting = [
            key
            for key in self._elastic
            if self._verdicts[key] == "feasible" and key not in self._retried
        ]
        self._retried.update(waiting)
        gains = False
        for key in waiting:
            together = self._with(self._hard | {key: self._elastic[key]})
            if feasibility(together, state, self._options, self._clock) == "feasible":
                self._hard[key] = self._elastic.pop(key)
                gains |= bool(found.violations_of(key.outage))
        return gains

    def _case(self, key: Key, state: State) -> Case:
        if key.stage == "temporary":
            return self._check.case(key.outage, key.stage, PRESENT)
        if key.outage not in self._topologies:
            self._topologies[key.outage] = self._actions.roomiest_topology(state, key.outage)
        return self._check.case(key.outage, key.stage, self._topologies[key.outage])

    def _verdict(self, key: Key, state: State) -> str:
        if key not in self._verdicts:
            self._clock.tick("outages")
            self._clock.remaining_s()
            posed = self._with({key: self._case(key, state)})
            self._verdicts[key] = feasibility(posed, state, self._options, self._clock)
            self._only_steps &= self._verdicts[key] == "feasible"
        return self._verdicts[key]

    def _has_action(self, key: Key) -> bool:
        return bool(self._check.curative) and key.stage == "nminus1"

    def _with(self, cases: dict[Key, Case]) -> Problem:
        """The states with an action come last."""
        plain = [case for key, case in cases.items() if not self._has_action(key)]
        acting = [case for key, case in cases.items() if self._has_action(key)]
        problem = replace(self._problem, cases=(self._problem.intact, *plain))
        return with_actions(problem, self._check.curative, acting)

    def _solve(self, state: State, is_final: bool) -> Answer:
        """Give up on outages, one verdict at a time, until the rest can be secured."""
        while True:
            elastic = {
                key: replace(case, elastic_weight=1.0) for key, case in self._elastic.items()
            }
            problem = self._with(self._hard | elastic)
            options = self._options.for_inner_search() if problem.is_elastic else self._options
            if is_final:
                answer = run_ranked(problem, state, options, self._clock, self._judge)
            else:
                answer = run_method(problem, state, options, self._clock, relaxed_only=True)
            failure = answer.failure
            if failure is None:
                return self._least_cost(answer) if is_final and problem.is_elastic else answer
            is_reported = failure.obstacle == "method" and self._options.on_infeasible == "raise"
            if is_reported or not self._give_way(failure, state):
                return answer

    def _give_way(self, failure: Failure, state: State) -> bool:
        self._has_failed = True
        self._only_steps &= failure.obstacle in ("steps", "method")
        infeasible = [key for key in self._hard if self._verdict(key, state) != "feasible"]
        if not infeasible and (point := failure.least_violating) is not None and self._hard:
            # Each can be secured alone, but not all together or not in steps.
            rows = point.space.rows
            keys = sorted([*self._hard, *self._elastic], key=self._has_action)
            excess = {
                key: (point.excess / rows.tolerance)[rows.case == number].max(initial=0.0)
                for number, key in enumerate(keys, 1)
            }
            infeasible = [max(reversed(self._hard), key=excess.__getitem__)]
        for key in infeasible:
            case = self._hard.pop(key)
            if self._verdicts[key] != "no_power_flow":
                self._elastic[key] = case
        return bool(infeasible)

    def _least_cost(self, least_violating: Answer) -> Answer:
        if self._problem.is_elastic:  # the intact grid cannot keep its limits
            least_violating = replace(
                least_violating, failure=Failure("limits", least_violating.point)
            )
        return best_within_violations(
            least_violating, self._problem.objective, self._options, self._clock, self._judge
        )


def _worst(violated: dict[Key, Floats]) -> list[Key]:
    """For each violated limit its worst outage, the worst first; then any without a power flow."""
    if not violated:
        return []
    keys, excess = list(violated), np.array(list(violated.values()))
    highest = excess.max(axis=0)
    limits = [at for at in np.argsort(-highest, kind="stable").tolist() if highest[at] > 1]
    worst = [keys[at] for at in excess[:, limits].argmax(axis=0).tolist()]
    return list(dict.fromkeys([*worst, *(key for key in keys if not violated[key].max() > 1)]))
