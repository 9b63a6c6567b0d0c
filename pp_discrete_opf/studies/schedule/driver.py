"""`run_schedule_discrete`."""

from __future__ import annotations

import functools
import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, Literal

import pandas as pd
from pandapower import pandapowerNet

from pp_discrete_opf.errors import listing, warn
from pp_discrete_opf.grid.columns import write_numbers
from pp_discrete_opf.options import StepOptions
from pp_discrete_opf.powerflow.runpp import private_copy
from pp_discrete_opf.progress import progress_bar
from pp_discrete_opf.studies.schedule.couplings import Couplings, read_couplings
from pp_discrete_opf.studies.schedule.folder import ScheduleFolder
from pp_discrete_opf.studies.schedule.horizon import (
    days_of,
    read_horizon,
    to_midnight,
    windows,
    with_notice,
)
from pp_discrete_opf.studies.schedule.result import ScheduleResult, assemble_schedule
from pp_discrete_opf.studies.schedule.rolling import Rolling
from pp_discrete_opf.studies.schedule.solves import Solves
from pp_discrete_opf.studies.schedule.state import CouplingState
from pp_discrete_opf.studies.schedule.steps import ScheduleJob
from pp_discrete_opf.studies.schedule.storages import ENERGY_LIMITS
from pp_discrete_opf.studies.schedule.window import CONFIRMING_SHARE, Prices
from pp_discrete_opf.studies.timeseries.driver import (
    logged_pairs,
    names_of,
    prepare,
    read_steps,
    recorded_warnings,
    warn_once,
)
from pp_discrete_opf.studies.timeseries.folder import Manifest
from pp_discrete_opf.studies.timeseries.profiles import Profiles, time_index

FinalCharge = float | Literal["start", "free"] | None


def run_schedule_discrete(
    net: pandapowerNet,
    profiles: Mapping[Any, Any],
    time_steps: Iterable[Any] | None = None,
    *,
    horizon: int | None = None,
    overlap: int | None = None,
    final_soc_percent: FinalCharge | Mapping[int, FinalCharge] = "start",
    n_jobs: int = 1,
    output_dir: str | os.PathLike[str] | None = None,
    log_variables: Iterable[tuple[str, str] | str] | None = None,
    step_minutes: float | None = None,
    **options: Any,
) -> ScheduleResult:
    """Optimise many time steps together, coupled by stored energy, wear and ramps.

    It minimises each step's objective times its hours, plus `cost_per_step` for every move, from
    the net's present positions. `runpp` confirms each step. A step that cannot be solved is
    recorded with its reason, and the run goes on. The net is not changed.

    Args:
        net: The pandapower net.
        profiles: As for `run_timeseries_discrete`. Those of `poly_cost` are prices over time.
        time_steps: The labels of the rows to run, in order; by default all.
        horizon: How many steps are optimised together; by default those of a day.
        overlap: How many of them the next window optimises again; by default a quarter.
        final_soc_percent: The charge that each storage ends at: a percentage, "free" or None, or a
            dict of these by storage index. "start" takes the column of this name in
            `net.storage`, and where that is blank, `soc_percent`.
        n_jobs: Worker processes for the solves of single steps, or -1 for all cores.
        output_dir: A folder that receives each finished window. The same call resumes from it.
        log_variables: Result columns to keep, such as `[("res_bus", "vm_pu")]`.
        step_minutes: The length of a step. By default it is the spacing of a time index, and
            15 minutes for whole numbers.
        **options: Those of `runopp_discrete`. A window has `time_limit` for each of its steps.

    Returns:
        A `ScheduleResult`: a time series' result, the stored energy, the operations and the total.

    Raises:
        InputError: The net, a profile or an option cannot be used, or `output_dir` holds
            another run. This is found before any step is solved.
    """
    frames, minutes = read_steps(net, profiles, time_steps, step_minutes, n_jobs)
    index, step_options = time_index(frames), StepOptions.from_arguments(options)
    horizon, overlap = read_horizon(horizon, overlap, minutes)
    are_picked = time_steps is not None and step_minutes is None
    days = days_of(index, minutes, are_picked, profiles)
    couplings, first_problem = read_couplings(net, frames, step_options, minutes, final_soc_percent)
    spans = windows(len(index), horizon, overlap)
    if couplings.counts_operations and round(horizon * couplings.hours, 9) >= 24:
        spans = to_midnight(spans, horizon - overlap, days)
    spans = with_notice(spans, horizon - overlap, couplings.notice_steps(frames))
    idle_net, frames = _with_storages_at_rest(net, frames, couplings)
    logged, said = logged_pairs(log_variables), set[str]()
    ramped = tuple(ramp.key for ramp in couplings.ramps)
    job = ScheduleJob(private_copy(idle_net), step_options, logged, couplings.devices, ramped)
    finals = [repr(storage.final_mwh) for storage in couplings.storages]
    settings = {"windows": [horizon, overlap], "final": finals}
    manifest = prepare(idle_net, job, frames, minutes, said, output_dir is not None, **settings)
    members = (member.key for device in couplings.devices for member in device.members)
    manifest = replace(
        manifest,
        chunk_size=horizon - overlap,
        names=manifest.names | names_of(net, [*members, *(s.key for s in couplings.storages)]),
        format_version=ScheduleFolder.format_version,
    )
    time_limit_s = step_options.time_limit
    if time_limit_s and couplings.is_coupled:
        # A step is solved once uncoupled and once to confirm it, with the program in between.
        step_options = replace(step_options, time_limit=CONFIRMING_SHARE * time_limit_s)
        job = replace(job, options=step_options)
    # Energy limits change no power flow, and would keep the steps from sharing a conversion.
    of_grid = {key: frame for key, frame in frames.items() if key[1] not in ENERGY_LIMITS}
    solves = Solves(job, of_grid or frames, n_jobs, functools.partial(warn_once, said=set()))
    starts_a_day = [False, *(days[1:] != days[:-1]).tolist()]
    prices = Prices.of(first_problem, couplings, frames)
    try:
        rolling = Rolling(solves, couplings, prices, index, starts_a_day, time_limit_s)
        folder = None if output_dir is None else ScheduleFolder(output_dir)
        chunks = _roll(rolling, spans, folder, manifest, said)
    finally:
        solves.close()
    return assemble_schedule(chunks, index, minutes, manifest.names)


def _with_storages_at_rest(
    net: pandapowerNet, profiles: Profiles, couplings: Couplings
) -> tuple[pandapowerNet, Profiles]:
    """A scheduled storage's `p_mw` is a result, unless redispatch reads it as a plan."""
    elements = [storage.element for storage in couplings.storages]
    if couplings.objective == "redispatch" or not elements:
        return net, profiles
    idle_net, key = private_copy(net), ("storage", "p_mw")
    idle_net["controller"] = net.controller
    write_numbers(idle_net, *key, elements, 0.0)
    if (frame := profiles.get(key)) is not None:
        profiled = [storage for storage in couplings.storages if storage.element in frame]
        if planned := [storage.label for storage in profiled if frame[storage.element].any()]:
            warn(
                f"profiles[{key!r}], {listing(planned)}: the schedule chooses the power of a "
                "controllable storage, so this is not used. Drop it, or set controllable=False."
            )
        profiles = profiles | {key: frame * ~frame.columns.isin(elements) + 0.0}
    return idle_net, profiles


def _roll(
    rolling: Rolling,
    spans: list[range],
    folder: ScheduleFolder | None,
    manifest: Manifest,
    said: set[str],
) -> list[pd.DataFrame]:
    """The chunks of all windows, from the folder as far as it has them."""
    stored, messages = ({}, []) if folder is None else folder.chunks(folder.claim(manifest))
    warn_once(messages, said)
    if len(stored) == manifest.n_chunks:
        return list(stored.values())
    first = min(next(n for n in range(manifest.n_chunks) if n not in stored), len(spans) - 1)
    state, resumed = CouplingState.at_start(rolling.couplings), None
    while folder is not None and first and (resumed := folder.state(first)) is None:
        first -= 1
    chunks, size = [stored[number] for number in range(first)], manifest.chunk_size
    state = resumed.completed(rolling.couplings, chunks[-1].iloc[-1]) if resumed else state
    layout = {"total": manifest.n_steps, "initial": first * size, "unit": "step", "smoothing": 0}
    with progress_bar(rolling.solves.job.options.progress, **layout) as bar:
        for number, rows in list(enumerate(spans))[first:]:
            is_last = number == len(spans) - 1
            with recorded_warnings() as messages:
                table, state = rolling.run(rows, len(rows) if is_last else size, state)
            if folder is not None and not is_last:
                folder.save_state(number + 1, state)
            for row in range(0, len(table), size):
                chunks.append(table.iloc[row : row + size])
                if folder is not None:
                    folder.save(len(chunks) - 1, chunks[-1], rolling.index, messages)
            bar.update(len(table))
            warn_once(messages, said)
    return chunks
