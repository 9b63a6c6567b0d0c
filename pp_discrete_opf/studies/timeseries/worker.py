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

from pp_discrete_opf.clock import Clock
from pp_discrete_opf.errors import (
    DiscreteOPFWarning,
    InfeasibleError,
    InputError,
    NumericalError,
    TimeLimitError,
)
from pp_discrete_opf.grid.columns import describe
from pp_discrete_opf.grid.problem import Problem
from pp_discrete_opf.grid.setpoints import setpoints_of
from pp_discrete_opf.grid.switches import PRESENT, read_operations, switch_setpoints
from pp_discrete_opf.options import Options
from pp_discrete_opf.results.outcome import Outcome
from pp_discrete_opf.results.tables import action_table, discrete_results, result_tables
from pp_discrete_opf.results.violations import violation_table
from pp_discrete_opf.scenario.scenario import Scenario, Values
from pp_discrete_opf.security.assessment import Assessment
from pp_discrete_opf.security.lost_supply import LostSupply
from pp_discrete_opf.studies.secure import warn_of_outages, with_resupply
from pp_discrete_opf.studies.snapshot import Snapshot, Study
from pp_discrete_opf.studies.solve import solve, violations_before
from pp_discrete_opf.studies.timeseries.profiles import Profiles, time_index
from pp_discrete_opf.studies.timeseries.result import (
    ACTIONS_COLUMN,
    OUTAGE_BLANKS,
    RESUPPLY_BLANKS,
    SUMMARY_BLANKS,
    actions_as_text,
    column_name,
)
from pp_discrete_opf.studies.timeseries.screening import Screen, Screened, has_only_powers
from pp_discrete_opf.tables.rows import Row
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
    """Where only bus powers change, the batched power flow screens each chunk of steps."""

    def __init__(self, job: Job, profiles: Profiles, rows: Sequence[Row] | None = None) -> None:
        self.study = Study(job.net, job.options, rows=rows, needs_tables=bool(job.log_variables))
        self._log_variables, self._screen = job.log_variables, None
        if has_only_powers(profiles):
            # The driver has found that the net's values, the first step's, can be read.
            first_step = Scenario(
                values=[
                    Values(*key, frame.columns, job.net[key[0]][key[1]][frame.columns])
                    for key, frame in profiles.items()
                ]
            )
            no_load_pu = self.study.keep_grid(cleared(profiles), first_step)
            if no_load_pu is not None and (grid := self.study.grid) is not None:
                runpp = self.study.runpp
                self._screen = Screen(runpp.net, grid, no_load_pu)
                self._present = setpoints_of(runpp.net, grid, None, runpp.arguments)
                operations = read_operations(runpp.net, self.study.rows)
                self._present += switch_setpoints(operations, PRESENT)

    def solve_chunk(self, profiles: Profiles) -> list[dict[str, Any]]:
        screened, quiet = self.screen(profiles)
        return [
            quiet.get(row) or self.solve_step(profiles, row, screened)[0]
            for row in range(len(time_index(profiles)))
        ]

    def screen(self, profiles: Profiles) -> tuple[Screened | None, dict[int, dict[str, Any]]]:
        """The screening, and the values of each step that needs nothing."""
        if self._screen is None or self.study.grid is None:
            return None, {}
        started_s, count = time.perf_counter(), len(time_index(profiles))
        screened = self._screen(profiles)
        if self.study.needs_tables:
            return screened, {}
        unchanged = self._unchanged(self.study.grid, profiles, screened)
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
        cells = [(setpoint.table, setpoint.column, setpoint.element) for setpoint in self._present]
        names = [column_name("setpoint", *cell) for cell in cells]
        rows = np.empty((len(time_index(profiles)), len(cells)))
        for at, (cell, setpoint) in enumerate(zip(cells, self._present, strict=True)):
            rows[:, at] = columns.get(cell, setpoint.value)
        is_curtailable = [
            unit.is_dispatched and unit.table in ("sgen", "gen", "load") for unit in grid.units
        ]
        powers = np.stack(
            [0 * screened.p_mw[is_curtailable], screened.p_mw[is_curtailable]], axis=1
        )
        names += _curtailed(grid, [0.0] * len(grid.units))
        rows = np.hstack([rows, powers.reshape(-1, len(rows)).T + 0.0])
        return [dict(zip(names, row, strict=True)) for row in rows.tolist()]

    def read(self, profiles: Profiles, row: int, screened: Screened | None) -> Snapshot:
        """A step that the screening found congested needs no power flow to tell so."""
        if screened is None:
            return self.study.read(step_of(profiles, row))
        runs_flow = not screened.is_congested[row] or self.study.outages is not None
        return self.study.read(step_of(profiles, row), screened.voltages_pu[row], runs_flow)

    def solve_step(
        self,
        profiles: Profiles,
        row: int,
        screened: Screened | None,
        optimise: Callable[[Snapshot, Clock], Outcome] = solve,
        plans_resupply: bool = True,
    ) -> tuple[dict[str, Any], Outcome | None]:
        """The step's row of a chunk. A failure is recorded there, and has no outcome."""
        clock, outcome = Clock(self.study.options.time_limit), None
        summary: dict[str, Any] = {}
        values: dict[str, Any] = {}
        try:
            snapshot = self.read(profiles, row, screened)
            screened_count = None if screened is None else screened.violation_counts[row]
            summary |= _before(snapshot, screened_count, clock)
            outcome = optimise(snapshot, clock)
            if plans_resupply:
                outcome = with_resupply(outcome, self.study.options, clock)
        except InfeasibleError as error:
            summary |= {"status": "infeasible", "reason": str(error), **_worst(error.violations)}
        except (NumericalError, TimeLimitError, InputError) as error:
            summary |= {"status": "failed", "reason": f"{type(error).__name__}: {error}"}
        else:
            summary |= {"status": outcome.status, "objective": outcome.objective}
            summary |= {"reason": outcome.message, "worst_violation": 0.0}
            if outcome.violations:
                summary |= _worst(violation_table(snapshot.runpp.net, outcome.violations, True))
            if outcome.security is not None:
                summary |= _worst_losses(outcome.security.lost_supply)
                summary |= _worst_remainder(outcome.security.after)
                warn_of_outages(snapshot, outcome.security.after)
            values = self._values(snapshot.runpp.net, outcome)
        blanks = SUMMARY_BLANKS | (OUTAGE_BLANKS if self.study.outages is not None else {})
        blanks |= RESUPPLY_BLANKS if self.study.options.resupply else {}
        return _summary(blanks, **summary, time_s=clock.elapsed_s) | values, outcome

    def _values(self, net: pandapowerNet, outcome: Outcome) -> dict[str, Any]:
        values: dict[str, Any] = {
            column_name("setpoint", cell.table, cell.column, cell.element): cell.value
            for cell in outcome.after.setpoints
        }
        values |= _curtailed(outcome.problem, outcome.after.state.p_mw.tolist())
        if outcome.security is not None and outcome.security.after.actions:
            values[ACTIONS_COLUMN] = actions_as_text(action_table(net, outcome.security.after))
        for table, column in self._log_variables:
            results = (
                discrete_results(net, _SCHEMA_OF[table], self.study.rows, outcome)
                if table in _SCHEMA_OF
                else result_tables(net, outcome)[table]
            )
            for element, value in results[column].items():
                values[column_name("log", table, column, element)] = float(value)
        return values


def _before(snapshot: Snapshot, screened_count: float | None, clock: Clock) -> dict[str, Any]:
    """What the summary says of the present setpoints."""
    if snapshot.before is None:
        return {} if snapshot.start is None else {"violations_before": screened_count}
    summary = {"violations_before": float(len(violations_before(snapshot, clock) or ()))}
    if snapshot.outages is None:
        return summary
    lost = snapshot.outage_check.cut_off.lost_supply(snapshot.before.tables)
    return summary | _worst_losses(lost)


def _worst_losses(lost: LostSupply) -> dict[str, Any]:
    load_mw = lost.load_mw.max(initial=0.0)
    return {
        "lost_load_mw": load_mw,
        "lost_generation_mw": lost.generation_mw.max(initial=0.0),
        "lost_load_outage": lost.outages[int(lost.load_mw.argmax())].label if load_mw else "",
    }


def _worst_remainder(found: Assessment) -> dict[str, Any]:
    if found.remainders is None:
        return {}
    unserved_mw = [remainder.unserved_mw for remainder in found.remainders]
    most_mw = max(unserved_mw, default=0.0)
    outage = found.outages[unserved_mw.index(most_mw)].label if most_mw else ""
    return {"unserved_mw": most_mw, "unserved_outage": outage}


def _summary(blanks: Mapping[str, Any] = SUMMARY_BLANKS, **values: Any) -> dict[str, Any]:
    return {column_name("summary", name): value for name, value in {**blanks, **values}.items()}


def _curtailed(problem: Problem, p_mw: Sequence[float]) -> dict[str, float]:
    """And what was available."""
    return {
        column_name(kind, unit.table, "p_mw", unit.element): value
        for unit, chosen_mw in zip(problem.units, p_mw, strict=True)
        if unit.is_dispatched and unit.table in ("sgen", "gen", "load")
        for kind, value in (
            ("curtailed", max(unit.p_mw - chosen_mw, 0.0)),
            ("available", unit.p_mw),
        )
    }


def step_of(profiles: Profiles, row: int) -> Scenario:
    return Scenario(
        values=[
            Values(*key, frame.columns, frame.to_numpy()[row]) for key, frame in profiles.items()
        ]
    )


def cleared(profiles: Profiles) -> Scenario:
    """With 0 in each cell that has a profile."""
    return Scenario(values=[Values(*key, frame.columns, 0.0) for key, frame in profiles.items()])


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
def recorded_warnings() -> Iterator[list[str]]:
    """The list receives the warnings for the user in their place, when the block ends."""
    messages: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DiscreteOPFWarning)
        yield messages
    messages += dict.fromkeys(
        str(record.message) for record in caught if record.category is DiscreteOPFWarning
    )


@contextlib.contextmanager
def taking_turns() -> Iterator[list[str]]:
    with _turn, one_thread(), recorded_warnings() as messages:
        yield messages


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
