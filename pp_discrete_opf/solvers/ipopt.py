"""The IPOPT that comes with CasADi."""

from __future__ import annotations

import logging
import math
import time
from typing import Any

import casadi as ca
import numpy as np

from pp_discrete_opf.arrays import Floats, Ints
from pp_discrete_opf.errors import InputError
from pp_discrete_opf.model.compiled import CompiledModel
from pp_discrete_opf.options import Options
from pp_discrete_opf.solvers.nlp import Answer, Iterate

logger = logging.getLogger(__name__)

# Bonmin's IPOPT needs these too.
SHARED_OPTIONS = {
    "print_level": 0,
    "sb": "yes",
    "option_file_name": "",  # or an ipopt.opt in the working directory would count
    "mumps_mem_percent": 100,
    "mumps_pivot_order": 0,
    "mumps_permuting_scaling": 0,
    "mumps_scaling": 0,
}
_OPTIONS = SHARED_OPTIONS | {
    "tol": 1e-9,
    "constr_viol_tol": 1e-7,
    "acceptable_tol": 1e-6,
    "acceptable_constr_viol_tol": 1e-7,
    "acceptable_iter": 5,
    # Each unit is put back within its bounds afterwards, and the slack takes the sum.
    "bound_relax_factor": 1e-12,
    "honor_original_bounds": "yes",
    "max_iter": 500,
    "mu_strategy": "adaptive",
    "min_refinement_steps": 0,
}
_WARM_OPTIONS = {
    "warm_start_init_point": "yes",
    "warm_start_bound_push": 1e-5,
    "warm_start_slack_bound_push": 1e-5,
    "warm_start_mult_bound_push": 1e-5,
    "mu_init": 1e-5,
    "fast_step_computation": "yes",
    "expect_infeasible_problem": "yes",
    "max_iter": 100,
}
_IMPATIENT_OPTIONS = {"max_iter": 80}
# CasADi turns Ctrl-C into a status.
_INTERRUPTED = ("NonIpopt_Exception_Thrown", "User_Requested_Stop")


class Ipopt:
    def __init__(self, compiled: CompiledModel, options: Options) -> None:
        self._compiled, self._options = compiled, options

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
        duals = {}
        if start.row_multipliers is not None:
            duals = {"lam_g0": start.row_multipliers[rows], "lam_x0": start.bound_multipliers}
        settings = _OPTIONS | (_WARM_OPTIONS if duals else {} if patient else _IMPATIENT_OPTIONS)
        if math.isfinite(seconds):
            started_s = time.perf_counter()
            compiled.nlp(rows)  # IPOPT's own clock misses the derivatives, which take a while
            seconds -= time.perf_counter() - started_s
            solver = self._solver(rows, settings | {"max_wall_time": max(seconds, 1e-3)})
        else:
            key = ("ipopt", rows.tobytes(), bool(duals), patient)
            solver = compiled.cache.get(key, lambda: self._solver(rows, settings))
        row_bounds = {"lbg": compiled.row_lower[rows], "ubg": compiled.row_upper[rows]}
        found = solver(x0=start.x, p=compiled.data, lbx=lower, ubx=upper, **row_bounds, **duals)
        stats = solver.stats()
        status = stats["return_status"]
        logger.debug("IPOPT: %s after %s iterations", status, stats["iter_count"])
        if status in _INTERRUPTED:
            raise KeyboardInterrupt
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
        # In branch and bound they are Bonmin's, which IPOPT would refuse.
        is_bonmin = self._options.method == "branch_and_bound"
        user_settings = {} if is_bonmin else dict(self._options.solver_options or {})
        try:
            return ca.nlpsol(
                "opf", "ipopt", problem, derivatives | {"ipopt": settings | user_settings}
            )
        except (RuntimeError, NotImplementedError) as error:
            if not user_settings:
                raise
            raise refused_options(self._options, str(error)) from error


def refused_options(options: Options, message: str) -> InputError:
    reason = message.splitlines()[-1].split(": ", 1)[-1]
    return InputError(
        f"solver_options={options.solver_options} was refused ({reason}). Correct it."
    )
