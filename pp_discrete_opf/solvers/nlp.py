"""One solve of the continuous problem: on the bundled IPOPT, or on any Pyomo solver."""

from __future__ import annotations

import contextlib
import importlib
import logging
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal, Protocol

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo.common.errors import ApplicationError, PyomoException
from pyomo.common.log import LoggingIntercept

from pp_discrete_opf.arrays import Floats, Ints
from pp_discrete_opf.errors import InputError
from pp_discrete_opf.options import Options
from pp_discrete_opf.solvers.compiled import CompiledModel

logger = logging.getLogger(__name__)

Outcome = Literal["solved", "infeasible", "failed"]

IPOPT_OPTIONS = {
    "print_level": 0,
    "sb": "yes",
    "tol": 1e-9,
    "constr_viol_tol": 1e-7,
    "acceptable_tol": 1e-6,
    "acceptable_constr_viol_tol": 1e-7,
    "acceptable_iter": 5,
    "bound_relax_factor": 1e-10,
    "honor_original_bounds": "yes",
    "max_iter": 500,
    "mu_strategy": "adaptive",
    "mumps_mem_percent": 100,
    "mumps_pivot_order": 0,
    "mumps_permuting_scaling": 0,
    "mumps_scaling": 0,
    "min_refinement_steps": 0,
}
_WARM_OPTIONS = {
    "warm_start_init_point": "yes",
    "warm_start_bound_push": 1e-5,
    "warm_start_slack_bound_push": 1e-5,
    "warm_start_mult_bound_push": 1e-5,
    "mu_init": 1e-5,
    "expect_infeasible_problem": "yes",
    "max_iter": 100,
}


@dataclass(frozen=True)
class Iterate:
    """Variables and, if known, multipliers in the sign of `objective + multipliers·rows`."""

    x: Floats
    row_multipliers: Floats | None = None  # one per row of the compiled model
    bound_multipliers: Floats | None = None


@dataclass(frozen=True)
class Answer:
    outcome: Outcome
    message: str
    iterate: Iterate


class NlpSolver(Protocol):
    def solve(
        self, rows: Ints, lower: Floats, upper: Floats, start: Iterate, seconds: float
    ) -> Answer: ...


def nlp_solver(compiled: CompiledModel, options: Options) -> NlpSolver:
    return Ipopt(compiled, options) if options.solver is None else PyomoSolver(compiled, options)


def raise_if_interrupted(status: str) -> None:
    """CasADi turns Ctrl-C into a solver status."""
    if status in ("NonIpopt_Exception_Thrown", "User_Requested_Stop", "USER_INTERRUPT"):
        raise KeyboardInterrupt


@contextlib.contextmanager
def interrupts_restored() -> Iterator[None]:
    """Between two solver iterations, CasADi wraps Ctrl-C in an error of another class."""
    try:
        yield
    except Exception as error:
        cause: BaseException | None = error
        while cause is not None:
            if isinstance(cause, KeyboardInterrupt) or (
                isinstance(cause, RuntimeError) and "KeyboardInterrupt" in str(cause)
            ):
                raise KeyboardInterrupt from None
            cause = cause.__cause__
        raise


@contextlib.contextmanager
def solver_options_checked(options: Options) -> Iterator[None]:
    try:
        yield
    except (RuntimeError, NotImplementedError) as error:
        if not options.solver_options:
            raise
        reason = str(error).splitlines()[-1].split(": ", 1)[-1]
        raise InputError(
            f"solver_options={options.solver_options} was refused ({reason}). Correct it."
        ) from error


class Ipopt:
    def __init__(self, compiled: CompiledModel, options: Options) -> None:
        self._compiled, self._options = compiled, options

    def solve(
        self, rows: Ints, lower: Floats, upper: Floats, start: Iterate, seconds: float
    ) -> Answer:
        compiled = self._compiled
        duals = {}
        if start.row_multipliers is not None:
            duals = {"lam_g0": start.row_multipliers[rows], "lam_x0": start.bound_multipliers}
        settings = IPOPT_OPTIONS | (_WARM_OPTIONS if duals else {})
        if math.isfinite(seconds):
            solver = self._solver(rows, settings | {"max_wall_time": max(seconds, 1e-3)})
        else:
            key = ("ipopt", rows.tobytes(), bool(duals))
            solver = compiled.cached(key, lambda: self._solver(rows, settings))
        row_bounds = {"lbg": compiled.row_lower[rows], "ubg": compiled.row_upper[rows]}
        found = solver(x0=start.x, p=compiled.data, lbx=lower, ubx=upper, **row_bounds, **duals)
        stats = solver.stats()
        status = stats["return_status"]
        logger.debug("IPOPT: %s after %s iterations", status, stats["iter_count"])
        raise_if_interrupted(status)
        if status == "Invalid_Option":
            raise InputError(
                f"IPOPT cannot use solver_options={self._options.solver_options}. Correct them."
            )
        multipliers = np.zeros(compiled.row_count)
        multipliers[rows] = found["lam_g"].full().ravel()
        iterate = Iterate(found["x"].full().ravel(), multipliers, found["lam_x"].full().ravel())
        if status == "Infeasible_Problem_Detected":
            return Answer("infeasible", status, iterate)
        return Answer("solved" if stats["success"] else "failed", status, iterate)

    def _solver(self, rows: Ints, settings: dict[str, Any]) -> Any:
        problem, derivatives = self._compiled.nlp(rows)
        settings = settings | ({"print_level": 5} if self._options.verbose else {})
        settings |= self._options.solver_options or {}
        with solver_options_checked(self._options):
            return ca.nlpsol("opf", "ipopt", problem, derivatives | {"ipopt": settings})


class PyomoSolver:
    def __init__(self, compiled: CompiledModel, options: Options) -> None:
        self._compiled, self._options = compiled, options
        self._solver = find_solver(options.solver)
        pyomo = compiled.model.pyomo
        if pyomo.component("dual") is None:
            pyomo.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)

    def solve(
        self, rows: Ints, lower: Floats, upper: Floats, start: Iterate, seconds: float
    ) -> Answer:
        compiled, pyomo = self._compiled, self._compiled.model.pyomo
        active = set(rows.tolist())
        for at, row in compiled.constraints.items():
            (row.constraint.activate if at in active else row.constraint.deactivate)()
        own_bounds = [variable.bounds for variable in compiled.variables]
        start_x = np.clip(start.x, lower, upper)
        for variable, value, *ends in zip(compiled.variables, start_x, lower, upper, strict=True):
            variable.bounds = tuple(float(end) if math.isfinite(end) else None for end in ends)
            variable.value = float(value)
        pyomo.dual.clear()
        try:
            outcome, message = self._run()
        finally:
            for variable, bounds in zip(compiled.variables, own_bounds, strict=True):
                variable.bounds = bounds
        if outcome != "solved":
            return Answer(outcome, message, Iterate(start.x))
        x = np.clip([variable.value for variable in compiled.variables], lower, upper)
        multipliers = np.zeros(compiled.row_count)
        multipliers[rows] = [
            -pyomo.dual.get(compiled.constraints[at].constraint, np.nan) for at in rows
        ]
        return Answer(outcome, message, Iterate(x, multipliers))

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
