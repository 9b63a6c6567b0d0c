"""The loop of a window: its program, the power flow that refreshes the grid's rows, and `runpp`."""

from __future__ import annotations

import itertools
import logging
import math
import warnings
from collections import Counter
from collections.abc import Sequence

import numpy as np

from pp_discrete_opf.clock import OutOfTimeError
from pp_discrete_opf.errors import DiscreteOPFWarning, InputError
from pp_discrete_opf.grid.switches import PRESENT, Topology
from pp_discrete_opf.grid.units import UNLIMITED, Range
from pp_discrete_opf.solvers.highs import HighsError
from pp_discrete_opf.studies.schedule.alternative import Alternative
from pp_discrete_opf.studies.schedule.bounds import Bounds
from pp_discrete_opf.studies.schedule.couplings import Ramp
from pp_discrete_opf.studies.schedule.program import Solution, WindowProgram
from pp_discrete_opf.studies.schedule.tangent import Tangent
from pp_discrete_opf.studies.schedule.wear import Key
from pp_discrete_opf.studies.schedule.window import Plan, Window

logger = logging.getLogger(__name__)

Alternatives = Sequence[Sequence[Alternative]]  # by step

_MOST_PLANS = 6  # each is confirmed at the price of a time series
_MOST_RELAXED_ROUNDS = 3  # they are cheap, and find most of the limits that matter
_MOST_WHOLE_ROUNDS = 4
_MOST_FIXED_ROUNDS = 6  # the error falls quadratically, or by half for reactive controls
# In multiples of the tolerance: a limit is met, and a limit is nearly met.
_ON_THE_LIMIT, _NEARLY_KEPT = 0.05, 1e3
# With more binaries for levels, or for directions, the program no longer ends near its optimum.
_MOST_BINARIES = 400
_WIDER_GAP = 20.0  # a program with relaxed levels is an estimate, and not worth closing in on
_MOST_TOPOLOGIES = 6  # each adds a copy of the grid's rows to every step
# Of a window's time, what its programs leave for confirming their plan.
CONFIRMING_SHARE = 0.4


class Planner:
    """Attributes:
    trouble: Why the plan may be worse than the program's optimum; empty if all stages ended.
    """

    def __init__(self, window: Window) -> None:
        self._window, self.trouble = window, ""
        self._best: Plan | None = None
        self._tangents: dict[tuple[int, Topology], Tangent | None] = {}
        self._directions: dict[Key, Sequence[bool] | None] = {}
        self._infeasible: set[int] = set()  # the steps that no storage can save
        self._relaxes_levels, self._may_miss_charge = False, False

    def run(self) -> Plan:
        window = self._window
        self._offer(window.confirm(window.uncoupled_targets(), only_known=True))
        try:
            if not self._is_optimal():
                self._improve()
        except OutOfTimeError:
            self.trouble = "The time limit ended the planning of this step's window."
        except HighsError as error:
            self.trouble = f"The program of this step's window broke down: {error}"
        plan = self._best or window.confirm(window.uncoupled_targets())
        assert plan is not None
        return plan

    def _is_optimal(self) -> bool:
        """Whether no coupling binds, none is paid for, and no storage can gain."""
        window, best = self._window, self._best
        if best is None or best.missed_mwh or any(map(window.wear_cost, best.entries)):
            return False
        steps = [entry.step for entry in best.entries]
        if not window.couplings.storages:
            return all(step is free for step, free in zip(steps, window.uncoupled, strict=True))
        is_uncurtailed = sum(step.value for step in steps) < window.gap(best)
        return (
            window.couplings.objective == "curtailment"
            and is_uncurtailed
            and not best.infeasible_count
        )

    def _improve(self) -> None:
        window = self._window
        unsolved = [at for at, step in enumerate(window.uncoupled) if not step.is_solved]
        window.clock.remaining_s()
        loosest = window.solves.solve([(window.rows[at], window.loosest) for at in unsolved])
        self._infeasible = {
            at for at, step in zip(unsolved, loosest, strict=True) if not step.is_solved
        }
        for number in range(_MOST_PLANS):
            alternatives = [self._linearised(at) for at in range(len(window.rows))]
            if not number:
                tangents = [
                    t for choices in alternatives if (t := choices[0].tangent) and t.is_limited
                ]
                levels = sum(len(u.levels_mw[1:]) for t in tangents for u in t.space.problem.units)
                self._relaxes_levels = levels > _MOST_BINARIES
            before, found = self._best, self._plan(alternatives, explores=True)
            if found is None:
                break
            plan, promised = found
            is_complete = plan.infeasible_count <= len(self._infeasible) and not plan.missed_mwh
            if is_complete and (self._relaxes_levels or plan.value <= promised + window.gap(plan)):
                break
            if number and not window.is_better(plan, before, by=window.gap(plan)):
                break
        if (
            found is None
            or self._relaxes_levels
            or not is_complete
            or plan.value > promised + window.gap(plan)
        ):
            self._relaxes_levels, self._directions = False, {}
            if not self._is_optimal():
                self._plan([self._confirmed(at) for at in range(len(window.rows))], explores=False)

    def _offer(self, plan: Plan | None) -> None:
        if plan is not None:
            logger.info(
                "Steps from %d: %.6g, %d infeasible",
                self._window.rows[0],
                plan.value,
                plan.infeasible_count,
            )
            self._best = plan if self._window.is_better(plan, self._best) else self._best

    def _tangent(self, at: int, topology: Topology) -> Tangent | None:
        """With every outage that some solve of the step has found critical."""
        solves, row = self._window.solves, self._window.rows[at]
        critical = {state for step in solves.of(row) for state in step.critical}
        tangent = self._tangents.get((at, topology))
        if (at, topology) not in self._tangents or (tangent and tangent.critical != critical):
            self._seconds_left()
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter(
                        "ignore", DiscreteOPFWarning
                    )  # the solves have given them
                    tangent = Tangent(solves.snapshot(row, topology), topology, critical)
            except InputError:  # the step's own solve reports it
                return None
            steps = [
                step
                for step in solves.of(row)
                if step.topology == topology and step.value < math.inf
            ]
            started = [
                tangent.start_at(step) for step in sorted(steps, key=lambda step: step.is_solved)
            ]
            self._tangents[at, topology] = (
                tangent if any(started) or tangent.start_at(None) else None
            )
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

    def _plan(self, alternatives: Alternatives, explores: bool) -> tuple[Plan, float] | None:
        """The confirmed plan, and the value that the program has promised for it."""
        window, solution, promised = self._window, None, math.inf
        gap = window.gap(self._best) * (
            1.0 if explores and not self._relaxes_levels else _WIDER_GAP
        )
        # A relaxed choice between alternatives is no point to linearise at.
        for _ in range(_MOST_RELAXED_ROUNDS * all(len(choices) == 1 for choices in alternatives)):
            relaxed = self._solve(alternatives, gap, is_relaxed=True)
            if relaxed is None or self._follow(relaxed) <= _NEARLY_KEPT:
                break
        for _ in range(_MOST_WHOLE_ROUNDS):
            if (whole := self._conceding(alternatives, gap)) is None:
                break
            solution, holds = self._settled(whole, gap)
            promised = whole.cost - window.prices.infeasible_step * len(self._infeasible)
            if holds:
                break
        plan = None if solution is None else window.confirm(self._targets(solution))
        if plan is None:
            return None
        self._offer(plan)
        for at, entry in enumerate(plan.entries):
            if entry.step.value < math.inf and (
                tangent := self._tangents.get((at, entry.step.topology))
            ):
                tangent.start_at(entry.step)
        return plan, promised

    def _conceding(self, alternatives: Alternatives, gap: float) -> Solution | None:
        """If not all can be kept, a step's limits give way, or the storages' charges, or both."""
        window, has_storages = self._window, bool(self._window.couplings.storages)
        lenient = [
            [
                *choices,
                *(
                    one._replace(is_elastic=True)
                    for one in choices
                    if one.tangent and not one.is_elastic
                ),
            ]
            if window.sets_best_efforts
            else list(dict.fromkeys([*choices, Alternative()]))
            for choices in alternatives
        ]
        first = (
            (lenient, False)
            if window.insists_on_charge or not has_storages
            else (alternatives, True)
        )
        for choices, may_miss in [(alternatives, False), first, *[(lenient, True)] * has_storages]:
            self._may_miss_charge = may_miss
            if solution := self._solve(choices, gap):
                return solution
        return None

    def _settled(self, solution: Solution, gap: float) -> tuple[Solution, bool]:
        """With all that is whole kept, until the power flow agrees. False if it cannot."""
        violation, fixed = (
            self._follow(solution),
            [[b.alternative._replace(is_fixed=True)] for b in solution.blocks],
        )
        for _ in range(_MOST_FIXED_ROUNDS):
            last = self._solve(fixed, gap, keeps=solution)
            if last is None:
                return solution, False
            has_settled = violation <= _ON_THE_LIMIT and abs(last.cost - solution.cost) < gap / 2
            solution, violation = last, self._follow(last)
            if has_settled and violation <= _ON_THE_LIMIT:
                break
        return solution, True

    def _follow(self, solution: Solution) -> float:
        """Run the power flow at an answer, and give its worst violation."""
        violations = [0.0]
        for block in solution.blocks:
            if tangent := block.alternative.tangent:
                violation = tangent.centre.violation if block.follow(solution.x) else math.inf
                violations += [violation] * (not block.alternative.is_elastic)
        return max(violations)

    def _solve(
        self,
        alternatives: Alternatives,
        gap: float,
        is_relaxed: bool = False,
        keeps: Solution | None = None,
    ) -> Solution | None:
        """A storage gets rows against charging and discharging at once when it has done so."""
        window = self._window
        storages = [
            s for s in window.couplings.storages if s.charge_efficiency * s.discharge_efficiency < 1
        ]
        has_room = len(storages) * len(window.rows) <= _MOST_BINARIES and not self._relaxes_levels
        directions = dict(self._directions)
        if keeps is not None:
            directions = {key: [p_mw > 0 for p_mw in keeps.p_mw(key)] for key in directions}
        while True:
            solution = WindowProgram(
                window,
                alternatives,
                directions,
                is_relaxed=is_relaxed,
                relaxes_levels=self._relaxes_levels,
                may_miss_charge=self._may_miss_charge,
            ).solve(gap, self._seconds_left())
            self._seconds_left()
            burning = [
                storage.key
                for storage in storages
                if solution
                and storage.key not in directions
                and solution.burnt_mw(storage.key) * storage.hours > storage.noise_mwh / 100
            ]
            if solution is None or not burning:
                return solution
            for key in burning:
                directions[key] = None if has_room else [p_mw >= 0 for p_mw in solution.p_mw(key)]
                self._directions |= {key: None} if has_room else {}
            if is_relaxed:
                return solution

    def _seconds_left(self) -> float:
        clock = self._window.clock
        with clock.reserving(CONFIRMING_SHARE * (clock.limit_s or 0.0)):
            return clock.remaining_s()

    def _targets(self, solution: Solution) -> list[Bounds]:
        couplings = self._window.couplings
        ranges_mw = {ramp.key: self._ramp_ranges_mw(ramp, solution) for ramp in couplings.ramps}
        for storage in couplings.storages:
            noise_mw = storage.noise_mwh / storage.hours / 100
            ranges_mw[storage.key] = [
                (p * (abs(p) > noise_mw) + 0.0,) * 2 for p in solution.p_mw(storage.key)
            ]
        return [
            Bounds({key: ranges[at] for key, ranges in ranges_mw.items()}, positions)
            for at, positions in enumerate(solution.positions)
        ]

    def _ramp_ranges_mw(self, ramp: Ramp, solution: Solution) -> list[Range]:
        """Two neighbours share the room that their ramp leaves, so each can be solved apart."""
        window, p_mw = self._window, solution.p_mw(ramp.key)
        ranges = [list(UNLIMITED) for _ in p_mw]
        is_set = [at for at, block in enumerate(solution.blocks) if block.alternative.tangent]
        bases = [step.ramp_bases.get(ramp.key) for step in window.uncoupled]
        for at in is_set[:1]:
            reach_mw = window.initial.ramp_reach_mw(window.couplings, window.uncoupled[at])
            ranges[at] = list(reach_mw.get(ramp.key, UNLIMITED))
        for before, after in itertools.pairwise(is_set):
            if (earlier := bases[before]) is None or (later := bases[after]) is None:
                continue
            if ramp.commitment is not None and not all(
                solution.positions[at][ramp.commitment] for at in (before, after)
            ):
                for at in (before, after):
                    ranges[at][1] = min(ranges[at][1], ramp.start_mw(later))
                continue
            down_mw, up_mw = ramp.reach_mw(later.unmoved_mw - earlier.unmoved_mw)
            change_mw = p_mw[after] - p_mw[before]
            fall_mw, rise_mw = max(change_mw - down_mw, 0.0) / 2, max(up_mw - change_mw, 0.0) / 2
            for at, below_mw, above_mw in ((before, rise_mw, fall_mw), (after, fall_mw, rise_mw)):
                ranges[at] = [
                    max(ranges[at][0], p_mw[at] - below_mw),
                    min(ranges[at][1], p_mw[at] + above_mw),
                ]
        return [(min(low, high), high) for low, high in ranges]
