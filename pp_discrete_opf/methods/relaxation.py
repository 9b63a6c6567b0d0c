"""The continuous problem, in which each device may mix the levels that remain to it."""

from __future__ import annotations

import numpy as np

from pp_discrete_opf.arrays import Floats
from pp_discrete_opf.clock import Clock
from pp_discrete_opf.grid.devices import Remaining
from pp_discrete_opf.grid.problem import Problem, State
from pp_discrete_opf.methods import slp
from pp_discrete_opf.methods.full_space import FullSpace
from pp_discrete_opf.methods.held_setpoints import held_points
from pp_discrete_opf.options import Options
from pp_discrete_opf.reduced.active_set import NEAR, ActiveSet
from pp_discrete_opf.reduced.space import ControlSpace, Point

# Tangents settle as Newton's steps do, in a few; more means a cycle around a curve's corner.
_MOST_TANGENTS = 8
# In pu: a hundredth of the tolerance on voltages, so a further solve would change no verdict.
_SAME_CONTROLS = 1e-7
_CLOSE_BY_PU = 1e-3  # ten times what the model rounds off
# In multiples of the tolerance: above IPOPT's noise, and too little to count as using it.
ON_THE_LIMIT = 0.01


class Relaxation:
    """It has two forms: the Pyomo model, and the space of the controls.

    A problem without free controls is a power flow. One that suits it is solved in the space of
    the controls, and any other, or one left undecided there, on the Pyomo model. So is each one
    in addition where a gen has its setpoint beyond its band.
    """

    def __init__(self, problem: Problem, options: Options, clock: Clock) -> None:
        self.problem, self.clock, self.devices = problem, clock, problem.devices
        with clock.timed("build"):
            self.space = ControlSpace(problem)
        self.active = ActiveSet(self.space)
        self.full_space = FullSpace(self.space, options, clock)
        self.solves = 0
        self.below = np.inf  # of an optimum above this merit, neither point nor value is needed
        self.forms: set[str] = set()  # those that were used since it was last cleared
        self.breakdown: str | None = None  # the solver's word, if the last solve failed
        self._uses_slp = not options.names_a_solver and slp.suits(self.space)

    @property
    def all_levels(self) -> Remaining:
        return [device.indices for device in self.devices]

    def solve_all_levels(self, start: State | Point, patient: bool = True) -> Point | None:
        guess = self.space.variables_at(start) if isinstance(start, State) else start.z
        return self.solve(self.all_levels, self.space.solve_from(guess) or guess, patient)

    def solve(
        self,
        remaining: Remaining,
        start: Point | Floats,
        patient: bool = True,
        on_pyomo: bool = False,
    ) -> Point | None:
        """The local optimum from `start`, or None if none that keeps the limits was found."""
        self.clock.remaining_s()
        self.breakdown = None
        lower, upper = self.space.controls.bounds(remaining)
        if isinstance(start, Point) and np.array_equal(lower, upper):
            return _if_feasible(self.space.solve(lower, start))
        found = self._local_optimum(remaining, lower, upper, start, patient, on_pyomo)
        guess = start.z if isinstance(start, Point) else start
        for point in held_points(self.space, self.full_space, remaining, guess, patient):
            self.solves += 1
            self.forms.add("pyomo")
            found = _better(found, _if_feasible(point))
            self.breakdown = None if found else self.breakdown
        return found

    def _local_optimum(
        self,
        remaining: Remaining,
        lower: Floats,
        upper: Floats,
        start: Point | Floats,
        patient: bool,
        on_pyomo: bool,
    ) -> Point | None:
        if isinstance(start, Point) and self._uses_slp and not on_pyomo:
            self.solves += 1
            self.forms.add("controls")
            point = slp.solve(self.active, lower, upper, start, self.clock, below=self.below)
            if point is not None:
                return _if_feasible(point)
        guess = start.z if isinstance(start, Point) else start
        self.solves += 1
        self.forms.add("pyomo")
        answer, point = self.full_space.solve(remaining, guess, patient, on_pyomo)
        if len(self.space.circuit.controlled) and point is not None:
            return self._follow_controls(remaining, point)
        if len(self.space.circuit.saturable) and not (
            answer.outcome == "solved" and _if_feasible(point)
        ):
            corrected = self._correct(lower, upper, point or self.space.solve_from(guess))
            if corrected is not None or answer.outcome == "solved":
                return corrected
        if answer.outcome == "solved" and point is not None:
            return point
        if answer.outcome != "infeasible":
            self.breakdown = answer.message
        elif point is not None and point.violation < NEAR:
            # The solver aims at the limits themselves, but a point within tolerance counts.
            return _if_feasible(slp.solve(self.active, lower, upper, point, self.clock))
        return None

    def _correct(self, lower: Floats, upper: Floats, point: Point | None) -> Point | None:
        """The Pyomo model only comes near `runpp`'s Q limits, so find the limits close by."""
        for reach_pu in (_CLOSE_BY_PU, np.inf) if point is not None else ():
            assert point is not None
            near = np.clip(point.controls + np.array([[-reach_pu], [reach_pu]]), lower, upper)
            found = _if_feasible(
                slp.solve(self.active, near[0], near[1], point, self.clock, until_feasible=True)
            )
            if found is not None:
                return found
        return None

    def _follow_controls(self, remaining: Remaining, point: Point) -> Point | None:
        """The Pyomo model has only tangents of the controllers' curves, so iterate."""
        best = None
        for _ in range(_MOST_TANGENTS):
            if point.violation <= ON_THE_LIMIT and (best is None or point.merit < best.merit):
                best = point
            self.solves += 1
            following = self.full_space.solve(remaining, point.z, patient=True)[1]
            if following is None or abs(following.controls - point.controls).max() < _SAME_CONTROLS:
                break
            point = following
        if best is not None and best.merit <= point.merit + 1e-7:
            return best
        ends = self.space.controls.bounds(remaining)
        return _better(best, _if_feasible(slp.solve(self.active, *ends, point, self.clock)))


def _better(first: Point | None, second: Point | None) -> Point | None:
    return min(filter(None, (first, second)), key=lambda point: point.merit, default=None)


def _if_feasible(point: Point | None) -> Point | None:
    return point if point is not None and point.is_feasible else None
