"""HiGHS, for linear programs with or without whole variables."""

from __future__ import annotations

import math
import threading
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import highspy
import numpy as np
from scipy.sparse import csr_matrix

from pp_discrete_opf.arrays import Bools, Floats, Ints
from pp_discrete_opf.clock import OutOfTimeError
from pp_discrete_opf.errors import NumericalError

_Status = highspy.HighsModelStatus
_OPTIONS = {
    "output_flag": False,
    "mip_rel_gap": 0.0,
    "mip_feasibility_tolerance": 1e-7,
    "mip_allow_cut_separation_at_nodes": False,
    "mip_allow_restart": False,
    "mip_detect_symmetry": False,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_pool_soft_limit": 10,
    "mip_pscost_minreliable": 0,
}
# The options of a linear program without a time limit. Each thread keeps one instance for these.
_PLAIN_LP = {"time_limit": math.inf, "presolve": "off"}
_KEPT = threading.local()
# Rows that are violated together tend to be alike, so that a few of them keep the rest.
_ROWS_ADDED_AT_ONCE = 3
_FEASIBILITY = 1e-7  # HiGHS's own tolerance
# With these, there is a point or there is none; any other status is a breakdown.
_ORDERLY = (
    _Status.kOptimal,
    _Status.kInfeasible,
    _Status.kUnboundedOrInfeasible,
    _Status.kObjectiveBound,
    _Status.kSolutionLimit,
)


class HighsError(NumericalError):
    """HiGHS broke down, which says nothing on whether there is a solution."""


@dataclass(frozen=True)
class Program:
    """minimise cost·x subject to matrix·x <= upper and lowest <= x <= highest."""

    cost: Floats
    matrix: Floats | csr_matrix
    upper: Floats
    lowest: Floats
    highest: Floats
    whole_count: int = 0  # of the first columns
    lower: Floats | None = None  # of the rows, where they have a second end


@dataclass(frozen=True)
class Optimum:
    x: Floats
    objective: float
    multipliers: Floats  # per row, 0 or more; of a linear program only


def solve(
    program: Program,
    seconds: float = math.inf,
    options: Mapping[str, Any] | None = None,
    start: Floats | None = None,
) -> Optimum | None:
    """The best point found, or None if there is none. `start` holds the whole variables.

    Raises:
        OutOfTimeError: The `seconds` did not suffice.
    """
    # Presolve costs a small LP more than it saves, but can rescue a badly scaled one.
    for presolve in ("on", "off") if program.whole_count else ("off", "on"):
        highs = _loaded(program, {**(options or {}), "time_limit": seconds, "presolve": presolve})
        if start is not None:
            highs.setSolution(len(start), np.arange(len(start), dtype=np.int32), start)
        _run_on_one_thread(highs)
        status = highs.getModelStatus()
        if status == _Status.kTimeLimit and math.isfinite(seconds):
            raise OutOfTimeError
        if status in _ORDERLY:
            solution = highs.getSolution()
            found = highs.getInfoValue("primal_solution_status")[1]
            if found != int(highspy.kSolutionStatusFeasible) and status != _Status.kOptimal:
                return None
            x = np.array(solution.col_value)
            return Optimum(x, float(program.cost @ x), -np.array(solution.row_dual))
        seconds = max(0.0, seconds - highs.getRunTime())
    raise HighsError(
        f"HiGHS stopped with {highs.modelStatusToString(status)!r}. A solution may exist. "
        "Check the net for tiny impedances and huge limits, or try method='two_step'."
    )


class WarmLp:
    """A linear program that is solved again and again from its last basis.

    HiGHS gets only the rows that are `needed`, and others once they are violated. No other
    program may be solved while it is in use, since they can share an instance.
    """

    def __init__(self, program: Program, needed: Bools, seconds: float) -> None:
        self._program, self._is_loaded = program, needed.copy()
        loaded = replace(program, matrix=program.matrix[needed], upper=program.upper[needed])
        self._highs = _loaded(loaded, {"time_limit": seconds, "presolve": "off"})

    def bound(self, columns: Ints, lowest: Floats, highest: Floats) -> None:
        self._highs.changeColsBounds(len(columns), columns.astype(np.int32), lowest, highest)

    def solve_with(self, column: int, ends: tuple[float, float]) -> Floats | None:
        """The optimum, if any, once that column has these bounds."""
        program, highs = self._program, self._highs
        highs.changeColBounds(column, *ends)
        while True:
            _run_on_one_thread(highs)
            if highs.getModelStatus() == _Status.kTimeLimit:
                raise OutOfTimeError
            if highs.getModelStatus() != _Status.kOptimal:
                return None
            x = np.array(highs.getSolution().col_value)
            excess = np.where(self._is_loaded, 0.0, program.matrix @ x - program.upper)
            worst = np.argsort(-excess, kind="stable")[:_ROWS_ADDED_AT_ONCE]
            violated = worst[excess[worst] > _FEASIBILITY]
            if not len(violated):
                return x
            self._is_loaded[violated] = True
            rows, upper = csr_matrix(program.matrix[violated]), program.upper[violated]
            lower = np.full(len(upper), -np.inf)
            highs.addRows(len(upper), lower, upper, rows.nnz, rows.indptr, rows.indices, rows.data)


def _instance(options: Mapping[str, Any]) -> highspy.Highs:
    highs = highspy.Highs()
    for name, value in {**_OPTIONS, **options}.items():
        highs.setOptionValue(name, value)
    return highs


def _loaded(program: Program, options: Mapping[str, Any]) -> highspy.Highs:
    """It serves until the next call, since plain LPs share an instance: a new one costs two LPs.

    With a time limit it is a new one, as HiGHS counts all solves of an instance as its time.
    """
    if program.whole_count or options != _PLAIN_LP:
        highs = _instance(options)
    else:
        highs = _KEPT.highs = getattr(_KEPT, "highs", None) or _instance(options)
    if _pass(highs, program) == highspy.HighsStatus.kError:
        raise HighsError("HiGHS refused a linear model. Check the net for tiny impedances.")
    return highs


def _pass(highs: highspy.Highs, program: Program) -> Any:
    matrix, (height, width) = program.matrix, program.matrix.shape
    if isinstance(matrix, np.ndarray):
        rows, columns = np.nonzero(matrix)
        starts, values = np.searchsorted(rows, np.arange(height + 1)), matrix[rows, columns]
    else:
        starts, columns, values = matrix.indptr, matrix.indices, matrix.data
    return highs.passModel(
        *(width, height, len(values), int(highspy.MatrixFormat.kRowwise)),
        *(int(highspy.ObjSense.kMinimize), 0.0, program.cost, program.lowest, program.highest),
        *(np.full(height, -np.inf) if program.lower is None else program.lower, program.upper),
        *(starts.astype(np.int32), columns.astype(np.int32), values),
        (np.arange(width) < program.whole_count).astype(np.int32),
    )


def _run_on_one_thread(highs: highspy.Highs) -> None:
    """HiGHS's idle threads spin, and so take the cores of a time series' other workers.

    It keeps its first count of threads and refuses any other. So a count that the user's own
    models have set stands, and ours is not left behind.
    """
    highs.setOptionValue("threads", 1)
    if highs.run() == highspy.HighsStatus.kError:
        highs.setOptionValue("threads", 0)
        highs.run()
    else:
        highspy.Highs.resetGlobalScheduler(True)
