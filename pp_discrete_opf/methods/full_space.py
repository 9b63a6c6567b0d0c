"""The continuous problem on the Pyomo model, with every voltage as a variable."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from pp_discrete_opf.arrays import Bools, Floats, Ints
from pp_discrete_opf.clock import Clock
from pp_discrete_opf.grid.devices import Remaining
from pp_discrete_opf.grid.units import Range
from pp_discrete_opf.model.compiled import CompiledModel, compiled_model
from pp_discrete_opf.model.devices import remove_levels
from pp_discrete_opf.options import Options
from pp_discrete_opf.reduced.space import ControlSpace, Point
from pp_discrete_opf.solvers.ipopt import Ipopt
from pp_discrete_opf.solvers.nlp import Answer, Iterate, NlpSolver
from pp_discrete_opf.solvers.pyomo_solver import PyomoSolver

# A flow limit joins the NLP only from this share of its allowed loading on.
_ACTIVE_LOADING = 0.8
# At such powers the proximal term weighs as much as a typical objective.
_UNBOUNDED_PU = 1e3


class FullSpace:
    """Compiles the model only when it is first needed."""

    def __init__(self, space: ControlSpace, options: Options, clock: Clock) -> None:
        self._space, self._options, self._clock = space, options, clock
        self._last_solution: Iterate | None = None
        self.is_unbounded = False

    @cached_property
    def _compiled(self) -> CompiledModel:
        with self._clock.timed("build"):
            return compiled_model(self._space.problem, self._clock)

    @cached_property
    def _solver(self) -> NlpSolver:
        solver = Ipopt if self._options.solver is None else PyomoSolver
        return solver(self._compiled, self._options)

    @cached_property
    def _is_active(self) -> Bools:
        return np.array([not row.is_lazy for row in self._compiled.model.inequalities], bool)

    @cached_property
    def _links(self) -> tuple[Ints, Ints]:
        return self._compiled.links(self._space.circuit)

    def solve(
        self,
        remaining: Remaining,
        guess: Floats,
        patient: bool,
        is_near: bool = False,
        vm_ranges_pu: Mapping[tuple[int, int], Range] | None = None,
    ) -> tuple[Answer, Point | None]:
        """The solver's verdict, and the power flow at the controls that it ended on.

        A guess that `is_near` the optimum is a warm start even without multipliers. `vm_ranges_pu`
        replace the bands of some cases and nodes.
        """
        space, compiled = self._space, self._compiled
        compiled.load(space.problem)
        remove_levels(compiled.model, remaining)
        lower, upper, selector_rows = compiled.presolve()
        for (case, node), ends in (vm_ranges_pu or {}).items():
            vm = compiled.indices([compiled.model.blocks[case].vm[node]])
            lower[vm], upper[vm] = ends
        x = compiled.start(space.circuit, guess)
        self._is_active |= self._exceeds(x, _ACTIVE_LOADING)
        last = self._last_solution
        start = Iterate(x) if last is None else Iterate(x, *last[1:])
        if last is None and is_near:
            start = Iterate(x, np.zeros(compiled.row_count), np.zeros(len(x)))
        while True:
            rows = np.r_[compiled.equations, compiled.inequalities[self._is_active], selector_rows]
            answer = self._solver.solve(
                rows, lower, upper, start, self._clock.remaining_s(), patient
            )
            if answer.outcome == "failed":
                self._clock.remaining_s()  # a solver that was stopped says nothing on the problem
            if answer.outcome == "solved":
                if not (self._exceeds(answer.iterate.x, 1.0) & ~self._is_active).any():
                    self._last_solution = answer.iterate
                    break
                self._is_active |= self._exceeds(answer.iterate.x, _ACTIVE_LOADING)
            elif answer.outcome == "infeasible" or not patient:
                break
            elif start.row_multipliers is not None:
                start = Iterate(x)
            elif last is None and not self._is_active.all():
                self._is_active[:] = True  # without the far limits the problem can be unbounded
            else:
                break
        return answer, self._point(answer, guess, *space.controls.bounds(remaining))

    def _exceeds(self, x: Floats, share: float) -> Bools:
        compiled = self._compiled
        x = x.copy()
        x[compiled.epigraph] = 0.0
        return compiled.rows(compiled.inequalities).values(x, compiled.data) > share**2

    def _point(self, answer: Answer, guess: Floats, lower: Floats, upper: Floats) -> Point | None:
        if answer.outcome == "failed":
            return None
        space, x = self._space, answer.iterate.x
        z = guess.copy()
        z[self._links[1]] = x[self._links[0]]
        controls = np.clip(space.controls.read(z), lower, upper)
        point = space.solve_from(space.controls.write(z, controls[:, None])[:, 0])
        if answer.outcome == "solved" and point is not None:
            # Only the proximal term may have kept the objective from falling without end.
            powers = point.z[np.r_[space.circuit.p.ravel(), space.circuit.q.ravel()]]
            self.is_unbounded = bool(np.linalg.norm(powers) > _UNBOUNDED_PU)
        return point
