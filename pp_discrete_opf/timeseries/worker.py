"""Solve a chunk of time steps, wherever joblib sends it."""

from __future__ import annotations

import math
import pickle
import threading
import warnings
from dataclasses import dataclass
from typing import Any

import pandas as pd
from pandapower import pandapowerNet
from threadpoolctl import threadpool_limits

from pp_discrete_opf.errors import (
    DiscreteOPFWarning,
    InfeasibleError,
    InputError,
    NumericalError,
    TimeLimitError,
)
from pp_discrete_opf.grid.columns import describe, write_numbers
from pp_discrete_opf.optimiser import Optimiser
from pp_discrete_opf.options import Options
from pp_discrete_opf.results.outcome import Outcome
from pp_discrete_opf.results.tables import bus_results, discrete_results
from pp_discrete_opf.results.violations import violation_table
from pp_discrete_opf.solvers.relaxation import Clock
from pp_discrete_opf.tables.schema import SCHEMAS
from pp_discrete_opf.timeseries.profiles import Profiles, time_index
from pp_discrete_opf.timeseries.result import SUMMARY_BLANKS, column_name

_BUS_POWERS = {
    (table, column)
    for table in ("load", "sgen", "storage")
    for column in ("p_mw", "q_mvar", "scaling")
}
_SCHEMA_OF = {schema.result_table: schema for schema in SCHEMAS}


@dataclass(frozen=True)
class Job:
    """What all chunks of one run share."""

    net: pandapowerNet
    options: Options
    log_variables: tuple[tuple[str, str], ...]


class Stepper:
    """Holds the private net and the compiled model from one step to the next."""

    def __init__(self, job: Job, profiles: Profiles) -> None:
        self.optimiser = Optimiser(job.net, job.options)
        self._log_variables = job.log_variables
        if set(profiles) <= _BUS_POWERS:
            # From no load, so that no step depends on which other steps are run.
            clear_cells(self.optimiser.flow.net, profiles)
            self.optimiser.flow.keep_conversion()

    def solve(self, profiles: Profiles, row: int) -> dict[str, Any]:
        clock, net = Clock(self.optimiser.options.time_limit), self.optimiser.flow.net
        summary: dict[str, Any] = dict(SUMMARY_BLANKS)
        values: dict[str, float] = {}
        write_step(net, profiles, row)
        try:
            problem, before = self.optimiser.read()
            summary["violations_before"] = (
                math.nan if before is None else float(len(before.violations))
            )
            outcome = self.optimiser.solve(problem, before, clock)
        except InfeasibleError as error:
            summary |= {"status": "infeasible", "reason": str(error), **_worst(error.violations)}
        except (NumericalError, TimeLimitError, InputError) as error:
            summary |= {"status": "failed", "reason": f"{type(error).__name__}: {error}"}
        else:
            summary |= {
                "status": outcome.status,
                "objective": outcome.objective,
                "reason": outcome.message,
            }
            remaining = outcome.after.violations
            summary |= (
                _worst(violation_table(net, remaining)) if remaining else {"worst_violation": 0.0}
            )
            values = self._values(outcome)
        summary["time_s"] = clock.elapsed_s
        return {column_name("summary", name): value for name, value in summary.items()} | values

    def _values(self, outcome: Outcome) -> dict[str, float]:
        values = {
            column_name("setpoint", each.table, each.column, each.element): each.value
            for each in outcome.after.setpoints
        }
        for unit, p_mw in zip(
            outcome.problem.units, outcome.after.state.p_mw.tolist(), strict=True
        ):
            if unit.is_dispatched and unit.table in ("sgen", "gen", "load"):
                values[column_name("curtailed", unit.table, "p_mw", unit.element)] = max(
                    unit.p_mw - p_mw, 0.0
                )
        for table, column in self._log_variables:
            for element, value in self._result_table(outcome, table)[column].items():
                values[column_name("log", table, column, element)] = float(value)
        return values

    def _result_table(self, outcome: Outcome, table: str) -> pd.DataFrame:
        net = self.optimiser.flow.net
        if table in _SCHEMA_OF:
            return discrete_results(net, _SCHEMA_OF[table], self.optimiser.rows, outcome)
        return bus_results(net, outcome) if table == "res_bus" else outcome.after.tables[table]


def write_step(net: pandapowerNet, profiles: Profiles, row: int) -> None:
    for (table, column), frame in profiles.items():
        write_numbers(net, table, column, frame.columns, frame.to_numpy()[row])


def clear_cells(net: pandapowerNet, profiles: Profiles) -> None:
    for (table, column), frame in profiles.items():
        write_numbers(net, table, column, frame.columns, 0.0)


def _worst(violations: pd.DataFrame) -> dict[str, Any]:
    for row in violations.head(1).itertuples():
        return {
            "worst_violation": row.excess,
            "worst_violation_unit": row.unit,
            "worst_violation_at": f"{describe(row.table, row.element, row.name)}, {row.limit}",
        }
    return {}


# One run's stepper per process. MUMPS is not thread-safe, so threads of one process take turns.
_steppers: dict[str, Stepper] = {}
_turn = threading.Lock()


def solve_chunk(
    run_id: str, pickled_job: bytes, number: int, profiles: Profiles
) -> tuple[int, pd.DataFrame, list[str]]:
    """The chunk's number, a row per step, and the warnings for the user."""
    with _turn, threadpool_limits(1), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DiscreteOPFWarning)
        if run_id not in _steppers:
            _steppers.clear()
            _steppers[run_id] = Stepper(pickle.loads(pickled_job), profiles)
        index = time_index(profiles)
        rows = [_steppers[run_id].solve(profiles, row) for row in range(len(index))]
    messages = [str(each.message) for each in caught if each.category is DiscreteOPFWarning]
    return number, pd.DataFrame(rows, index), list(dict.fromkeys(messages))


def forget(run_id: str) -> None:
    _steppers.pop(run_id, None)
