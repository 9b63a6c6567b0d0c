"""Bonmin's branch and bound on the whole model, selectors and all."""

from __future__ import annotations

import contextlib
import io
import signal
import threading
from collections.abc import Iterator

import casadi as ca
import numpy as np

from pp_discrete_opf.arrays import Floats
from pp_discrete_opf.grid.problem import Problem, State
from pp_discrete_opf.model.build import build
from pp_discrete_opf.model.devices import add_selectors
from pp_discrete_opf.options import Options
from pp_discrete_opf.solvers.compiled import CompiledModel
from pp_discrete_opf.solvers.nlp import raise_if_interrupted, solver_options_checked
from pp_discrete_opf.solvers.reduced import ReducedSpace

_BONMIN_OPTIONS = {
    "algorithm": "B-BB",
    "bb_log_level": 0,
    "nlp_log_level": 0,
    "print_level": 0,
    "sb": "yes",
    "allowable_fraction_gap": 1e-5,
    "allowable_gap": 1e-7,
    "cutoff_decr": 1e-7,
    "mumps_mem_percent": 100,
    "mumps_pivot_order": 0,
    "mumps_permuting_scaling": 0,
    "mumps_scaling": 0,
}


def solve_mixed_integer(
    problem: Problem, options: Options, start: State, seconds: float
) -> tuple[Floats | None, bool]:
    """The devices' settings at Bonmin's best point, if any, and whether its search finished."""
    model = build(problem)
    add_selectors(model, problem)
    pyomo = model.pyomo
    extra = [*pyomo.one_level.values(), *pyomo.setting_of_level.values()]
    compiled = CompiledModel(model, problem, extra)
    rows = np.array(list(compiled.constraints))
    nlp, derivatives = compiled.nlp(rows)
    selectors = compiled.indices(pyomo.selector.values())
    settings = (
        _BONMIN_OPTIONS | {"time_limit": min(seconds, 1e9)} | dict(options.solver_options or {})
    )
    is_discrete = np.isin(np.arange(len(compiled.variables)), selectors).tolist()
    with _output(options.verbose), solver_options_checked(options):
        solver = ca.nlpsol(
            "opf", "bonmin", nlp, derivatives | {"bonmin": settings, "discrete": is_discrete}
        )
    with _output(options.verbose), _own_interrupt_handler():
        found = solver(
            x0=ReducedSpace(compiled).complete(compiled.vector(start)),
            p=compiled.data,
            lbx=compiled.lower,
            ubx=compiled.upper,
            lbg=compiled.row_lower[rows],
            ubg=compiled.row_upper[rows],
        )
    status = solver.stats()["return_status"]
    raise_if_interrupted(status)
    x = found["x"].full().ravel()
    has_point = status in ("SUCCESS", "LIMIT_EXCEEDED") and float(found["f"]) < 1e30
    found_settings = x[compiled.settings] * problem.setting_scales if has_point else None
    return found_settings, status != "LIMIT_EXCEEDED"


@contextlib.contextmanager
def _output(verbose: bool) -> Iterator[None]:
    # Bonmin logs its NLP solves through sys.stdout whatever its log levels say.
    with contextlib.nullcontext() if verbose else contextlib.redirect_stdout(io.StringIO()):
        yield


@contextlib.contextmanager
def _own_interrupt_handler() -> Iterator[None]:
    """Bonmin takes over Ctrl-C and does not hand it back."""
    handler = signal.getsignal(signal.SIGINT)
    try:
        yield
    finally:
        if handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, handler)
