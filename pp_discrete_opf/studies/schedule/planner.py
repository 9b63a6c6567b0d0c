"""The loop of a window: its program, the power flow that refreshes the grid's rows, and `runpp`."""

from __future__ import annotations

import logging
import math
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np

from pp_discrete_opf.clock import OutOfTimeError
from pp_discrete_opf.errors import InputError
from pp_discrete_opf.grid.switches import PRESENT, Topology
from pp_discrete_opf.solvers.highs import HighsError
from pp_discrete_opf.studies.schedule.alternative import Alternative
from pp_discrete_opf.studies.schedule.program import Form, WindowProgram
from pp_discrete_opf.studies.schedule.solution import Solution
from pp_discrete_opf.studies.schedule.steps import Step
from pp_discrete_opf.studies.schedule.tangent import Tangent
from pp_discrete_opf.studies.schedule.wear import Key
from pp_discrete_opf.studies.schedule.window import Plan, Window

logger = logging.getLogger(__name__)

Alternatives = Sequence[Sequence[Alternative]]  # by step

_MOST_PLANS = 6  # each is confirmed at the price of a time series
_MOST_RELAXED_ROUNDS = 3  # they are cheap, and find most of the limits that matter
_MOST_WHOLE_ROUNDS = 4  # each rules out the levels of the last, which rarely happens twice
_MOST_FIXED_ROUNDS = 6  # the error falls quadratically, or by half for reactive controls
# In multiples of the tolerance: a limit is met, and a limit is nearly met.
_ON_THE_LIMIT, _NEARLY_KEPT = 0.05, 1e3
# With more binaries for levels, or for directions, the program no longer ends near its optimum.
_MOST_BINARIES = 400
_WIDER_GAP = 20.0  # a program with relaxed levels is an estimate, and not worth closing in on
_MOST_TOPOLOGIES = 6  # each adds a copy of the grid's rows to every step


class Planner:
    """`stopped_by` is what ended the planning early, if anything did."""

    def __init__(self, window: Window) -> None:
        self._window = window
        self.stopped_by: OutOfTimeError | HighsError | None = None
        self._best: Plan | None = None
        self._unconfirmed: Solution | None = None  # the last answer with whole values
        self._tangents: dict[tuple[int, Topology], Tangent | None] = {}
        self._directions: set[Key] = set()  # the storages that have binaries for theirs
        self._infeasible: set[int] = set()  # the steps that no storage can save
        self._relaxes_levels, self._may_miss_charge = False, False

    def run(self) -> Plan:
        window = self._window
        self._best = window.confirm(window.uncoupled_targets(), only_known=True)
        try:
            if not self._is_optimal():
                self._improve()
        except (OutOfTimeError, HighsError) as error:
            self.stopped_by = error
            self._confirm()
        plan = self._best or window.confirm(window.uncoupled_targets())
        assert plan is not None
        return plan

    def _is_optimal(self) -> bool:
        """Whether no coupling binds, none is paid for, and no storage can gain."""
        window, best = self._window, self._best
        if best is None or best.missed_mwh or best.overruled_count:
            return False
        if any(map(window.wear_cost, best.entries)):
            return False
        if not window.couplings.storages:
            return all(
                e.step is free for e, free in zip(best.entries, window.uncoupled, strict=True)
            )
        is_uncurtailed = sum(entry.step.value for entry in best.entries) < window.gap(best)
        is_curtailment = window.couplings.objective == "curtailment"
        return is_curtailment and is_uncurtailed and not best.infeasible_count

    def _improve(self) -> None:
        window, steps = self._window, range(len(self._window.rows))
        self._window.planning_s()
        unsolved = [at for at in steps if not window.uncoupled[at].is_solved]
        loosest = window.solves.solve([(window.rows[at], window.loosest) for at in unsolved])
        self._infeasible = {at for at, s in zip(unsolved, loosest, strict=True) if not s.is_solved}
        tangents = [self._linearised(at)[0].tangent for at in steps]
        units = [u for t in tangents if t and t.is_limited for u in t.space.problem.units]
        self._relaxes_levels = sum(len(unit.levels_mw[1:]) for unit in units) > _MOST_BINARIES
        for number in range(_MOST_PLANS):
            before, promised = self._best, self._propose([self._linearised(at) for at in steps])
            if (plan := self._confirm()) is None:
                break
            is_complete = plan.infeasible_count <= len(self._infeasible) and not plan.missed_mwh
            # A plan far below the promise shows poor tangents as well.
            if is_complete and -_WIDER_GAP <= (plan.value - promised) / window.gap(plan) <= 1:
                return
            has_stalled = number and not window.is_better(plan, before, by=window.gap(plan))
            if has_stalled or (is_complete and self._relaxes_levels):
                break
        # The tangents have promised too much, so the last program chooses among what is confirmed.
        self._relaxes_levels, self._directions = False, set()
        self._propose([self._confirmed(at) for at in steps])
        self._confirm()

    def _confirm(self) -> Plan | None:
        """Solve the steps within the last answer, and move the tangents there."""
        window, solution, self._unconfirmed = self._window, self._unconfirmed, None
        if solution is None or (plan := window.confirm(solution.targets(window))) is None:
            return None
        logger.info("Steps from %d: %.6g", window.rows[0], plan.value)
        self._best = plan if window.is_better(plan, self._best) else self._best
        self._centre([entry.step] for entry in plan.entries)
        return plan

    def _centre(self, solves: Iterable[Iterable[Step]]) -> None:
        for at, steps in enumerate(solves):
            for step in steps:
                if step.value < math.inf and (tangent := self._tangents.get((at, step.topology))):
                    tangent.start_at(step)

    def _tangent(self, at: int, topology: Topology) -> Tangent | None:
        """With every outage that some solve of the step has found critical."""
        solves, row = self._window.solves, self._window.rows[at]
        critical = {state for step in solves.of(row) for state in step.critical}
        tangent = self._tangents.get((at, topology))
        if (at, topology) not in self._tangents or (tangent and tangent.critical != critical):
            self._window.planning_s()
            try:
                tangent = Tangent(solves.snapshot(row, topology), topology, critical)
            except InputError:  # the step's own solve reports it
                return None
            steps = [s for s in solves.of(row) if s.topology == topology and s.value < math.inf]
            started = [tangent.start_at(s) for s in sorted(steps, key=lambda step: step.is_solved)]
            has_flow = any(started) or tangent.start_at(None)
            self._tangents[at, topology] = tangent if has_flow else None
        return self._tangents[at, topology]

    def _linearised(self, at: int) -> list[Alternative]:
        """One for each topology. Where switches wear, a step may take that of another."""
        window, couplings = self._window, self._window.couplings
        if at in self._infeasible and not window.sets_best_efforts:
            return [Alternative()]
        topologies = [step.topology for step in window.solves.of(window.rows[at])]
        if set(couplings.switches) & set(couplings.scheduled):
            states = [window.initial.wear[number].positions[0] for number in couplings.switches]
            counts = Counter(step.topology for step in window.uncoupled)
            topologies += [frozenset(np.flatnonzero(states).tolist()), PRESENT]
            topologies += [topology for topology, _ in counts.most_common(_MOST_TOPOLOGIES)]
        tangents = [self._tangent(at, topology) for topology in dict.fromkeys(topologies)]
        is_elastic = at in self._infeasible
        return [Alternative(t, is_elastic=is_elastic) for t in tangents if t] or [Alternative()]

    def _confirmed(self, at: int) -> list[Alternative]:
        """The levels, positions and commitments that the step's own solves have had."""
        alternatives = {}
        for step in self._window.solves.of(self._window.rows[at]):
            tangent = self._tangent(at, step.topology) if step.is_solved else None
            if tangent and (tangent := tangent.fork()).start_at(step):
                stepwise = [step.p_mw[gen.key] for gen in tangent.gens.values() if gen.levels_mw]
                settings = step.topology, step.off, *stepwise, *tangent.centre.settings.tolist()
                alternatives[settings] = Alternative(tangent, is_fixed=True)
        return list(alternatives.values()) or self._linearised(at)

    def _propose(self, alternatives: Alternatives) -> float:
        """Solve programs until the power flow agrees, and give the value that they promise."""
        window, promised = self._window, math.inf
        gap = window.gap(self._best) * (_WIDER_GAP if self._relaxes_levels else 1.0)
        # A relaxed choice between alternatives is no point to linearise at.
        for _ in range(_MOST_RELAXED_ROUNDS * all(len(choices) == 1 for choices in alternatives)):
            relaxed = self._solve(alternatives, gap, is_relaxed=True)
            if relaxed is None or self._follow(relaxed) <= _NEARLY_KEPT:
                break
        for _ in range(_MOST_WHOLE_ROUNDS):
            if (solution := self._conceding(alternatives, gap)) is None:
                break
            promised = solution.cost - window.prices.infeasible_step * len(self._infeasible)
            if self._settles(solution, gap):
                break
        return promised

    def _conceding(self, alternatives: Alternatives, gap: float) -> Solution | None:
        """If not all can be kept, a step's limits give way, or the storages' charges, or both."""
        window, lenient = self._window, list[Sequence[Alternative]]()
        for choices in alternatives:
            elastic = [one._replace(is_elastic=True) for one in choices if one.tangent]
            fallbacks = elastic if window.sets_best_efforts else [Alternative()]
            lenient.append(list(dict.fromkeys([*choices, *fallbacks])))
        concessions: list[tuple[Alternatives, bool]] = [(lenient, False)]
        if window.couplings.storages:
            concessions = concessions if window.insists_on_charge else [(alternatives, True)]
            concessions.append((lenient, True))
        for offered, may_miss_charge in [*[(alternatives, False)] * 2, *concessions]:
            self._may_miss_charge = may_miss_charge
            if solution := self._solve(offered, gap):
                return solution
            # Tangents far beyond a limit can cut off what is feasible, so they return first.
            self._centre(map(window.solves.of, window.rows))
        return None

    def _settles(self, solution: Solution, gap: float) -> bool:
        """Go on with all that is whole fixed. False if the limits then cannot be kept."""
        fixed = [[block.alternative._replace(is_fixed=True)] for block in solution.blocks]
        self._unconfirmed, violation = solution, self._follow(solution)
        for _ in range(_MOST_FIXED_ROUNDS):
            if (last := self._solve(fixed, gap, keeps=solution)) is None:
                return False
            has_settled = violation <= _ON_THE_LIMIT and abs(last.cost - solution.cost) < gap / 2
            self._unconfirmed, solution, violation = last, last, self._follow(last)
            if has_settled and violation <= _ON_THE_LIMIT:
                break
        return True

    def _follow(self, solution: Solution) -> float:
        """Run the power flow at an answer, and give its worst violation."""
        violations = [0.0]
        for block in solution.blocks:
            if tangent := block.alternative.tangent:
                violation = tangent.violation if block.follow(solution.x) else math.inf
                violations += [violation] * (not block.alternative.is_elastic)
        return max(violations)

    def _solve(
        self,
        choices: Alternatives,
        gap: float,
        is_relaxed: bool = False,
        keeps: Solution | None = None,
    ) -> Solution | None:
        """A storage gets rows against charging and discharging at once when it has done so."""
        window, storages = self._window, self._window.couplings.storages
        has_room = len(storages) * len(window.rows) <= _MOST_BINARIES and not self._relaxes_levels
        directions = {key: keeps.charges(key) if keeps else None for key in self._directions}
        while True:
            form = Form(directions, is_relaxed, self._relaxes_levels, self._may_miss_charge)
            solution = WindowProgram(window, choices, form).solve(gap)
            if solution is None:
                self._window.planning_s()  # no answer in time is no proof that there is none
                return None
            burning = {s.key for s in storages if s.key not in directions and solution.burns(s)}
            directions |= {key: None if has_room else solution.charges(key) for key in burning}
            self._directions.update(burning if has_room else ())
            if is_relaxed or not burning:
                return solution
