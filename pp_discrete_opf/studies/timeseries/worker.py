"""Solve a chunk of time steps, wherever joblib sends it."""

from __future__ import annotations

import contextlib
import functools
import pickle
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from pandapower import pandapowerNet
from threadpoolctl import ThreadpoolController

from pp_discrete_opf.arrays import Complexes
from pp_discrete_opf.clock import Clock
from pp_discrete_opf.errors import (
    DiscreteOPFWarning,
    InfeasibleError,
    InputError,
    NumericalError,
    TimeLimitError,
)
from pp_discrete_opf.grid.columns import describe, write_numbers
from pp_discrete_opf.grid.problem import Problem, State
from pp_discrete_opf.grid.setpoints import setpoints_of
from pp_discrete_opf.grid.switches import PRESENT, switch_setpoints
from pp_discrete_opf.options import Options
from pp_discrete_opf.powerflow.runpp import node_voltages
from pp_discrete_opf.powerflow.verification import Verified, present_flow
from pp_discrete_opf.results.outcome import Outcome
from pp_discrete_opf.results.tables import discrete_results, result_tables
from pp_discrete_opf.results.violations import violation_table
from pp_discrete_opf.studies.snapshot import Snapshot
from pp_discrete_opf.studies.timeseries.profiles import Profiles, time_index
from pp_discrete_opf.studies.timeseries.result import SUMMARY_BLANKS, column_name
from pp_discrete_opf.studies.timeseries.screening import (
    POWER_COLUMNS,
    POWER_TABLES,
    Screen,
    Screened,
)
from pp_discrete_opf.tables.schema import SCHEMAS

Kept = TypeVar("Kept")

_SCHEMA_OF = {schema.result_table: schema for schema in SCHEMAS}


@dataclass(frozen=True)
class Job:
    """What all chunks of one run share."""

    net: pandapowerNet
    options: Options
    log_variables: tuple[tuple[str, str], ...]


class Stepper:
    """Holds the private net and the grid from one step to the next.

    Where only bus powers change, pandapower converts the net once, and the batched power flow
    screens each chunk.
    """

    def __init__(self, job: Job, profiles: Profiles) -> None:
        self.snapshot = self._snapshot(job)
        self._net, self._log_variables = self.snapshot.runpp.net, job.log_variables
        self._grid: Problem | None = None
        has_only_powers = all(
            table in POWER_TABLES and column in POWER_COLUMNS for table, column in profiles
        )
        if has_only_powers and job.options.extend_model is None:  # which no screening knows
            self._keep_grid(profiles)

    def _snapshot(self, job: Job) -> Snapshot:
        return Snapshot(job.net, job.options)

    def _optimise(
        self, problem: Problem, before: Verified | None, clock: Clock, start: State | None = None
    ) -> Outcome:
        return self.snapshot.solve(problem, before, clock, start)

    def _keep_grid(self, profiles: Profiles) -> None:
        """From no load, so that no step depends on which other steps are run."""
        snapshot, net = self.snapshot, self._net
        first_step = {table: net[table].copy() for table in POWER_TABLES}
        clear_cells(net, profiles)
        if snapshot.runpp.keep_conversion():
            no_load_pu = node_voltages(net)
            net.update(first_step)  # the driver has found that these can be read
            self._grid, snapshot.confirmation.starts_warm = snapshot.read_problem(None), True
            snapshot.confirmation.needs_tables = bool(self._log_variables)
            self._screen = Screen(net, self._grid, no_load_pu)
            self._present = setpoints_of(net, self._grid, None, snapshot.runpp.arguments)
            self._present += switch_setpoints(snapshot.operations(), PRESENT)

    def solve_chunk(self, profiles: Profiles) -> list[dict[str, Any]]:
        screened, quiet = self._quiet_rows(profiles)
        return [
            quiet.get(row) or self._solve(profiles, row, screened)
            for row in range(len(time_index(profiles)))
        ]

    def _quiet_rows(self, profiles: Profiles) -> tuple[Screened | None, dict[int, dict[str, Any]]]:
        """The screening, and the values of each step that needs nothing."""
        if self._grid is None:
            return None, {}
        started_s, count = time.perf_counter(), len(time_index(profiles))
        screened = self._screen(profiles)
        if self._log_variables or self.snapshot.outages is not None:
            return screened, {}
        unchanged = self._unchanged(self._grid, profiles, screened)
        quiet = _summary(status="solved", objective=0.0, violations_before=0.0, worst_violation=0.0)
        quiet |= _summary(time_s=(time.perf_counter() - started_s) / count, blanks={})
        rows = np.flatnonzero(screened.is_quiet).tolist()
        return screened, {row: quiet | unchanged[row] for row in rows}

    def _unchanged(
        self, grid: Problem, profiles: Profiles, screened: Screened
    ) -> list[dict[str, float]]:
        """Per step, the values if nothing is moved."""
        columns = {
            (*key, element): values
            for key, frame in profiles.items()
            for element, values in zip(frame.columns.tolist(), frame.to_numpy().T, strict=True)
        }
        cells = [(each.table, each.column, each.element) for each in self._present]
        names = [column_name("setpoint", *cell) for cell in cells]
        rows = np.empty((len(time_index(profiles)), len(cells)))
        for at, (cell, each) in enumerate(zip(cells, self._present, strict=True)):
            rows[:, at] = columns.get(cell, each.value)
        kinds = [u.is_dispatched and u.table in ("sgen", "gen", "load") for u in grid.units]
        powers = np.stack([0 * screened.p_mw[kinds], screened.p_mw[kinds]], axis=1)
        names += _curtailed(grid, [0.0] * len(grid.units))
        rows = np.hstack([rows, powers.reshape(-1, len(rows)).T + 0.0])
        return [dict(zip(names, row, strict=True)) for row in rows.tolist()]

    def _solve(self, profiles: Profiles, row: int, screened: Screened | None) -> dict[str, Any]:
        clock = Clock(self.snapshot.options.time_limit)
        summary: dict[str, Any] = {}
        values: dict[str, float] = {}
        write_step(self._net, profiles, row)
        try:
            if (
                screened is not None
                and screened.is_congested[row]
                and self.snapshot.outages is None
            ):
                summary["violations_before"] = screened.violation_counts[row]
                problem = self.snapshot.read_problem(self._grid)
                is_flat = self.snapshot.options.init == "flat"
                start = problem.present_state(None if is_flat else screened.voltages_pu[row])
                outcome = self._optimise(problem, None, clock, start)
            else:
                problem, before = self._read(screened.voltages_pu[row] if screened else None)
                if before is not None:
                    summary["violations_before"] = float(
                        len(self.snapshot.violations(problem, before))
                    )
                outcome = self._optimise(problem, before, clock)
        except InfeasibleError as error:
            summary |= {"status": "infeasible", "reason": str(error), **_worst(error.violations)}
        except (NumericalError, TimeLimitError, InputError) as error:
            summary |= {"status": "failed", "reason": f"{type(error).__name__}: {error}"}
        else:
            summary |= {"status": outcome.status, "objective": outcome.objective}
            summary |= {"reason": outcome.message, "worst_violation": 0.0}
            if outcome.violations:
                summary |= _worst(violation_table(self._net, outcome.violations, True))
            values = self._values(outcome)
        return _summary(**summary, time_s=clock.elapsed_s) | values

    def _read(self, start_pu: Complexes | None) -> tuple[Problem, Verified | None]:
        snapshot = self.snapshot
        if start_pu is None or not snapshot.runpp.run(start_pu, only_powers_changed=True):
            snapshot.check_net()
            return snapshot.read()
        problem = snapshot.read_problem(self._grid)
        return problem, present_flow(snapshot.runpp, problem, snapshot.options.flow_limit)

    def _values(self, outcome: Outcome) -> dict[str, float]:
        values = {
            column_name("setpoint", each.table, each.column, each.element): each.value
            for each in outcome.after.setpoints
        }
        values |= _curtailed(outcome.problem, outcome.after.state.p_mw.tolist())
        for table, column in self._log_variables:
            for element, value in self._result_table(outcome, table)[column].items():
                values[column_name("log", table, column, element)] = float(value)
        return values

    def _result_table(self, outcome: Outcome, table: str) -> pd.DataFrame:
        if table in _SCHEMA_OF:
            return discrete_results(self._net, _SCHEMA_OF[table], self.snapshot.rows, outcome)
        return result_tables(self._net, outcome)[table]


def _summary(blanks: Mapping[str, Any] = SUMMARY_BLANKS, **values: Any) -> dict[str, Any]:
    return {column_name("summary", name): value for name, value in {**blanks, **values}.items()}


def _curtailed(problem: Problem, p_mw: Sequence[float]) -> dict[str, float]:
    """And what was available."""
    return {
        column_name(kind, unit.table, "p_mw", unit.element): value
        for unit, own_mw in zip(problem.units, p_mw, strict=True)
        if unit.is_dispatched and unit.table in ("sgen", "gen", "load")
        for kind, value in (("curtailed", max(unit.p_mw - own_mw, 0.0)), ("available", unit.p_mw))
    }


def write_step(net: pandapowerNet, profiles: Profiles, row: int) -> None:
    for (table, column), frame in profiles.items():
        write_numbers(net, table, column, frame.columns, frame.to_numpy()[row])


def clear_cells(net: pandapowerNet, profiles: Profiles) -> None:
    for (table, column), frame in profiles.items():
        write_numbers(net, table, column, frame.columns, 0.0)


def _worst(violations: pd.DataFrame) -> dict[str, Any]:
    for row in violations.head(1).itertuples():
        outage = getattr(row, "outage", None)
        return {
            "worst_violation": row.excess,
            "worst_violation_unit": row.unit,
            "worst_violation_at": f"{describe(row.table, row.element, row.name)}, {row.limit}"
            + ("" if pd.isna(outage) else f", after the outage of {outage}"),
        }
    return {}


# One run's stepper per process. MUMPS is not thread-safe, so threads of one process take turns.
_steppers: dict[str, Any] = {}
_turn = threading.Lock()


def one_thread() -> Any:
    """For the length of a block. The libraries' own threads only slow such small matrices."""
    return _thread_pools().limit(limits=1)


@functools.cache
def _thread_pools() -> ThreadpoolController:
    """Finding them takes longer than screening a chunk."""
    return ThreadpoolController()


@contextlib.contextmanager
def taking_turns() -> Iterator[list[str]]:
    """The list receives the warnings for the user, when the block ends."""
    messages: list[str] = []
    with _turn, one_thread(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DiscreteOPFWarning)
        yield messages
    messages += dict.fromkeys(
        str(each.message) for each in caught if each.category is DiscreteOPFWarning
    )


def kept(run_id: str, make: Callable[[], Kept]) -> Kept:
    """What this process keeps from one task of a run to the next."""
    if run_id not in _steppers:
        _steppers.clear()
        _steppers[run_id] = make()
    return _steppers[run_id]


def solve_chunk(
    run_id: str, pickled_job: bytes, number: int, profiles: Profiles
) -> tuple[int, pd.DataFrame, list[str]]:
    """The chunk's number, a row per step, and the warnings for the user."""
    with taking_turns() as messages:
        stepper = kept(run_id, lambda: Stepper(pickle.loads(pickled_job), profiles))
        rows = stepper.solve_chunk(profiles)
    return number, pd.DataFrame(rows, time_index(profiles)), messages


def forget(run_id: str) -> None:
    _steppers.pop(run_id, None)
