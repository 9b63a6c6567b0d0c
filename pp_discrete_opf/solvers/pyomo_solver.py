"""Any NLP solver that Pyomo knows."""

from __future__ import annotations

import contextlib
import importlib
import math
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.errors import ApplicationError, PyomoException
from pyomo.common.log import LoggingIntercept

from pp_discrete_opf.arrays import Floats, Ints
from pp_discrete_opf.errors import InputError
from pp_discrete_opf.model.compiled import CompiledModel
from pp_discrete_opf.options import Options
from pp_discrete_opf.solvers.nlp import Answer, Iterate, Outcome


class PyomoSolver:
    def __init__(self, compiled: CompiledModel, options: Options) -> None:
        self._compiled, self._options = compiled, options
        self._solver = find_solver(options.solver)

    def solve(
        self,
        rows: Ints,
        lower: Floats,
        upper: Floats,
        start: Iterate,
        seconds: float,
        patient: bool,
    ) -> Answer:
        compiled = self._compiled
        active = set(rows.tolist())
        compiled.model.pyomo.one_level.deactivate()  # presolved, unless among the rows
        compiled.model.pyomo.setting_of_level.deactivate()
        for at, constraint in compiled.constraints.items():
            (constraint.activate if at in active else constraint.deactivate)()
        model_bounds = [variable.bounds for variable in compiled.variables]
        start_x = np.clip(start.x, lower, upper)
        for variable, value, *ends in zip(compiled.variables, start_x, lower, upper, strict=True):
            variable.bounds = tuple(float(end) if math.isfinite(end) else None for end in ends)
            variable.value = float(value)
        try:
            outcome, message = self._run()
        finally:
            for variable, bounds in zip(compiled.variables, model_bounds, strict=True):
                variable.bounds = bounds
        if outcome != "solved":
            return Answer(outcome, message, Iterate(start.x))
        x = np.clip([variable.value for variable in compiled.variables], lower, upper)
        return Answer(outcome, message, Iterate(x))

    def _run(self) -> tuple[Outcome, str]:
        pyomo = self._compiled.model.pyomo
        try:
            results = self._solver.solve(
                pyomo,
                options=dict(self._options.solver_options or {}),
                tee=self._options.verbose,
                load_solutions=False,
            )
        except ApplicationError as error:
            return "failed", str(error)
        except (PyomoException, NotImplementedError, TypeError, ValueError) as error:
            raise InputError(
                f"solver={self._options.solver!r} cannot take this model ({error}). "
                "Choose a nonlinear solver such as 'ipopt', or leave solver out."
            ) from error
        condition = results.solver.termination_condition
        message = f"{condition} ({results.solver.message})"
        if not pyo.check_optimal_termination(results):
            infeasible = condition == pyo.TerminationCondition.infeasible
            return "infeasible" if infeasible else "failed", message
        pyomo.solutions.load_from(results)
        return "solved", message


def find_solver(solver: Any) -> Any:
    """A Pyomo solver from its name or as given, checked to be usable."""
    if isinstance(solver, str):
        if solver not in pyo.SolverFactory and solver.isidentifier():
            # Plugins such as pyomo-pounce register themselves when imported.
            with contextlib.suppress(ImportError):
                importlib.import_module(f"pyomo_{solver}")
        with LoggingIntercept(module="pyomo"):
            found = pyo.SolverFactory(solver)
            if found.available(exception_flag=False):
                return found
        raise InputError(
            f"solver={solver!r} is not available to Pyomo. Install it and put it on the PATH, "
            "or leave solver out to use the bundled IPOPT."
        )
    if not callable(getattr(solver, "solve", None)):
        raise InputError(
            f"solver={solver!r} is no solver. Give a name, or pyo.SolverFactory(name)."
        )
    return solver
