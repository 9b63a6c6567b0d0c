"""`run_timeseries_discrete`."""

from __future__ import annotations

import copy
import math
import numbers
import os
import re
import uuid
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import joblib
import pandas as pd
from pandapower import pandapowerNet

from pp_discrete_opf.errors import InputError, listing, suggestion, warn
from pp_discrete_opf.grid import checks
from pp_discrete_opf.grid.columns import element_name
from pp_discrete_opf.grid.limits import BRANCH_TABLES
from pp_discrete_opf.options import StepOptions
from pp_discrete_opf.plausibility.profiles import warn_of_doubtful_profiles
from pp_discrete_opf.powerflow.runpp import private_copy
from pp_discrete_opf.progress import progress_bar
from pp_discrete_opf.scenario.scenario import write_values
from pp_discrete_opf.studies.snapshot import Snapshot, Study
from pp_discrete_opf.studies.timeseries import worker
from pp_discrete_opf.studies.timeseries.fingerprint import fingerprint, unrecorded_inputs
from pp_discrete_opf.studies.timeseries.folder import Folder, Manifest
from pp_discrete_opf.studies.timeseries.parallel import pickled, results_of
from pp_discrete_opf.studies.timeseries.profiles import (
    Profiles,
    read_pair,
    read_profiles,
    rows_of,
    select_steps,
    time_index,
)
from pp_discrete_opf.studies.timeseries.result import TimeSeriesResult, assemble, column_name
from pp_discrete_opf.studies.timeseries.times import step_duration_minutes
from pp_discrete_opf.studies.timeseries.worker import recorded_warnings
from pp_discrete_opf.tables.names import as_list
from pp_discrete_opf.tables.schema import SCHEMAS

_MOST_STEPS_PER_CHUNK = 24  # enough to share a screening and a file, and little to lose in a crash
_CHUNKS_OF_A_SHORT_RUN = 16  # keeps several workers busy; fixed, so that any n_jobs can resume


def run_timeseries_discrete(
    net: pandapowerNet,
    profiles: Mapping[Any, Any],
    time_steps: Iterable[Any] | None = None,
    *,
    n_jobs: int = 1,
    output_dir: str | os.PathLike[str] | None = None,
    log_variables: Iterable[tuple[str, str] | str] | None = None,
    step_minutes: float | None = None,
    **options: Any,
) -> TimeSeriesResult:
    """Run `runopp_discrete` for many time steps, each on its own.

    Steps are independent: storage energy and tap wear are not coupled over time, as they are in
    `run_schedule_discrete`. A step that is infeasible or fails is recorded with its reason, and
    the run goes on. The net is not changed.

    Args:
        net: The pandapower net.
        profiles: For each `(table, column)` or "table.column", a DataFrame or `DFData` of time
            by element, as from `simbench.get_absolute_values`. Its index holds whole numbers
            or times, and its columns are the elements' indices or names.
        time_steps: The labels of the rows to run; by default all.
        n_jobs: Worker processes, or -1 for all cores. Inside
            `joblib.parallel_config(backend="dask")`, -1 uses the whole cluster.
        output_dir: A folder that receives each finished chunk. The same call resumes from it.
        log_variables: Result columns to keep, such as `[("res_bus", "vm_pu")]`.
        step_minutes: The length of a step, for the energy. By default it is the spacing of a
            time index, and 15 minutes, as in SimBench, for whole numbers.
        **options: Those of `runopp_discrete`. `time_limit` holds for each step.

    Returns:
        A `TimeSeriesResult` with the summary, the setpoints and the curtailed energy.

    Raises:
        InputError: The net, a profile or an option cannot be used, or `output_dir` holds
            another run. This is found before any step is solved.
    """
    frames, minutes = read_steps(net, profiles, time_steps, step_minutes, n_jobs)
    index = time_index(frames)
    job = worker.Job(
        private_copy(net), StepOptions.from_arguments(options), logged_pairs(log_variables)
    )
    warned_causes: set[str] = set()
    manifest = prepare(net, job, frames, minutes, warned_causes, output_dir is not None)
    pickled_job = pickled(job)
    folder = None if output_dir is None else Folder(output_dir)
    chunks: dict[int, pd.DataFrame] = {}
    if folder is not None:
        manifest = folder.claim(manifest)
        chunks, messages = folder.chunks(manifest)
        warn_once(messages, warned_causes)
        if chunks and (unrecorded := unrecorded_inputs(manifest.fingerprint, net, job.options)):
            warn(
                f"output_dir '{folder.path}' comes from a release that did not record "
                f"{listing(unrecorded)}. If that has changed since, choose another folder."
            )
    done = sum(map(len, chunks.values()))
    with progress_bar(
        job.options.progress, total=manifest.n_steps, initial=done, unit="step", smoothing=0
    ) as bar:
        for number, chunk, messages in _solve(pickled_job, frames, manifest, set(chunks), n_jobs):
            if folder is not None:
                folder.save(number, chunk, index, messages)
            chunks[number] = chunk
            bar.update(len(chunk))
            warn_once(messages, warned_causes)
    return assemble([chunks[number] for number in sorted(chunks)], index, minutes, manifest.names)


def read_steps(
    net: pandapowerNet, profiles: Any, time_steps: Any, step_minutes: float | None, n_jobs: int
) -> tuple[Profiles, float]:
    """The chosen rows of the profiles, and the minutes of a step."""
    checks.require_net(net)
    if not isinstance(n_jobs, numbers.Integral) or n_jobs == 0:
        raise InputError(f"n_jobs={n_jobs!r} is not allowed. Give a count, or -1 for all cores.")
    frames = read_profiles(net, profiles)
    minutes = step_duration_minutes(time_index(frames), step_minutes)
    return select_steps(frames, time_steps), minutes


def prepare(
    net: pandapowerNet,
    job: worker.Job,
    frames: Profiles,
    minutes: float,
    warned_causes: set[str],
    is_stored: bool,
    **settings: Any,
) -> Manifest:
    """Read the first step here, so that bad input raises instead of failing every step."""
    with recorded_warnings() as messages:
        write_values(job.net, worker.step_of(frames, 0).values)
        snapshot = Study(job.net, job.options).read()
        problem = snapshot.problem
        # Bad limits and switches show as these are made.
        _ = snapshot.outages and snapshot.outage_check, snapshot.operations and snapshot.wiring
        first_step = copy.copy(job.net)
        first_step["controller"] = net.controller
        profiled = {(*key, at) for key, frame in frames.items() for at in frame.columns}
        snapshot.warn_of_doubtful_input(first_step, profiled)
        warn_of_doubtful_profiles(net, frames, problem.units, problem.objective.name)
    warn_once(messages, warned_causes)
    _check_log_variables(snapshot, job.log_variables)
    # What the profiles overwrite is no part of the net's fingerprint.
    without_profiles = worker.cleared(frames).net(net)
    n_steps = len(time_index(frames))
    settings |= {"step_minutes": minutes, "log_variables": sorted(job.log_variables)}
    if job.options.extend_model is not None:  # the function may read what its code does not show
        settings["extension"] = repr(problem.extension)
    return Manifest(
        fingerprint(without_profiles, snapshot.study.rows, frames, job.options, settings)
        if is_stored
        else {},
        n_steps,
        min(_MOST_STEPS_PER_CHUNK, math.ceil(n_steps / _CHUNKS_OF_A_SHORT_RUN)),
        minutes,
        names=names_of(net, (unit.key for unit in problem.units if unit.is_dispatched)),
    )


def names_of(net: pandapowerNet, keys: Iterable[tuple[str, int]]) -> dict[str, str]:
    return {column_name(*key): name for key in keys if (name := element_name(net, *key))}


def logged_pairs(log_variables: Any) -> tuple[tuple[str, str], ...]:
    variables = [] if log_variables is None else as_list(log_variables, "log_variables")
    if len(variables) == 2 and all(isinstance(name, str) and "." not in name for name in variables):
        variables = [variables]
    pairs = []
    for variable in variables:
        pair = read_pair(variable)
        if pair is None:
            raise InputError(
                f"log_variables: {variable!r} is no pair. Give [('res_bus', 'vm_pu'), ...]."
            )
        pairs.append(pair)
    return tuple(pairs)


def _check_log_variables(snapshot: Snapshot, log_variables: Iterable[tuple[str, str]]) -> None:
    net = snapshot.runpp.net
    known = {name: list(table.columns) for name, table in net.items() if name.startswith("res_")}
    known["res_bus"] += ["lam_p", "lam_q"]
    if snapshot.outages is not None:
        known["res_bus"] += ["min_vm_pu", "max_vm_pu"]
        for table in (table for table in BRANCH_TABLES if len(net[table])):
            known[f"res_{table}"] += ["min_loading_percent", "max_loading_percent", "cause_index"]
    known |= {
        schema.result_table: list(schema.result_columns)
        for schema in SCHEMAS
        if schema.table in net
    }
    for variable in log_variables:
        table, column = variable
        if column not in known.get(table, ()):
            hint = suggestion(column, known[table]) if table in known else suggestion(table, known)
            raise InputError(f"log_variables: there is no result {variable!r}.{hint} Correct it.")


def _solve(
    pickled_job: bytes, frames: Profiles, manifest: Manifest, done: set[int], n_jobs: int
) -> Iterator[tuple[int, pd.DataFrame, list[str]]]:
    run_id, size = uuid.uuid4().hex, manifest.chunk_size
    tasks = (
        joblib.delayed(worker.solve_chunk)(
            run_id, pickled_job, number, rows_of(frames, slice(number * size, (number + 1) * size))
        )
        for number in range(manifest.n_chunks)
        if number not in done
    )
    try:
        yield from results_of(tasks, n_jobs)
    finally:
        worker.forget(run_id)


def warn_once(messages: Iterable[str], said: set[str]) -> None:
    for message in messages:
        # The amounts in a message change from step to step; its cause does not.
        cause = re.sub(r"[\d.e+-]+ MW", "", message)
        if cause not in said:
            said.add(cause)
            warn(message)
