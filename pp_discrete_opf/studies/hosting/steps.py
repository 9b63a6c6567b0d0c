"""The headroom of each bus in a chunk of time steps, wherever joblib sends it."""

from __future__ import annotations

import pickle
from typing import NamedTuple

import numpy as np

from pp_discrete_opf.arrays import Floats, Ints
from pp_discrete_opf.grid.columns import flags, numbers
from pp_discrete_opf.powerflow.readings import Reading
from pp_discrete_opf.studies.hosting.flows import Injections, Trials
from pp_discrete_opf.studies.hosting.grid import HostingGrid, HostingStudy, no_power_flow
from pp_discrete_opf.studies.hosting.request import Plant
from pp_discrete_opf.studies.hosting.search import UNLIMITED, batch_size, headroom
from pp_discrete_opf.studies.timeseries import worker
from pp_discrete_opf.studies.timeseries.profiles import Profiles, time_index
from pp_discrete_opf.studies.timeseries.screening import has_only_powers, powers_mva


class Chunk(NamedTuple):
    steps: Ints  # their places among all
    headroom_mw: Floats  # (steps, buses); infinite where the ceiling keeps the limits
    violations: list[tuple[Reading, int]]  # without a plant, each with its worst step's place
    warnings: list[str]


def can_batch(study: HostingStudy, profiles: Profiles) -> bool:
    """Whether the steps differ in bus powers alone, which `runpp` takes as they are."""
    net, arguments = study.runpp.net, study.runpp.arguments
    is_clipped = any(
        arguments.get(option) and np.isfinite(numbers(net, "sgen", f"{end}_{column}")).any()
        for option, column in (("enforce_p_lims", "p_mw"), ("enforce_q_lims", "q_mvar"))
        for end in ("min", "max")
    )
    has_curves = flags(net, "sgen", "reactive_capability_curve", False).any()
    is_clipped |= bool(has_curves and arguments.get("enforce_q_lims"))
    rescales_curves = study.runpp.q_controls and ("sgen", "scaling") in profiles
    return not (is_clipped or rescales_curves) and has_only_powers(profiles)


def grid_at(study: HostingStudy, profiles: Profiles, row: int) -> HostingGrid:
    when = f" in time step {time_index(profiles)[row]}"
    return HostingGrid(study, worker.step_of(profiles, row), when)


class Run(NamedTuple):
    """What all chunks share."""

    run_id: str
    pickled_job: bytes
    plant: Plant
    is_batched: bool

    def grid(self) -> HostingGrid:
        job = pickle.loads(self.pickled_job)
        return HostingGrid(HostingStudy(job.net, job.options, self.plant))


def search_chunk(
    run: Run, steps: Ints, profiles: Profiles, bus_rows: Ints, ceilings_mw: Floats
) -> Chunk:
    headroom_mw, violations = np.empty(ceilings_mw.shape), []
    with worker.taking_turns() as messages:
        grid = worker.kept(run.run_id, run.grid)
        for rows in np.split(np.arange(len(steps)), 1 if run.is_batched else len(steps)):
            if run.is_batched:
                grid.set_steps(_injections(grid, profiles))
            else:
                grid = grid_at(grid.study, profiles, rows[0])
            for step in time_index(profiles)[rows[~grid.cases[0].has_solution]][:1]:
                raise no_power_flow(grid.study, f" in time step {step}")
            headroom_mw[rows] = _headroom_mw(grid, bus_rows, ceilings_mw[rows])
            violations += [(found, int(steps[rows[at]])) for found, at in grid.violations_before()]
    return Chunk(steps, headroom_mw, violations, messages)


def _headroom_mw(grid: HostingGrid, bus_rows: Ints, ceilings_mw: Floats) -> Floats:
    """A bus that a step cuts off takes nothing."""
    count, headroom_mw = len(ceilings_mw), np.empty(ceilings_mw.shape)
    width = max(1, batch_size(grid) // count)
    for first in range(0, len(bus_rows), width):
        buses = slice(first, first + width)
        rows = bus_rows[buses]
        trials = Trials.single(np.tile(rows, count), np.repeat(np.arange(count), len(rows)))
        found = headroom(grid, trials, ceilings_mw[:, buses].ravel())
        p_mw = np.where(found.rows == UNLIMITED, np.inf, found.p_mw)
        headroom_mw[:, buses] = p_mw.reshape(count, -1)
    return np.where(grid.cases[0].bus_nodes[bus_rows] >= 0, headroom_mw, 0.0)


def _injections(grid: HostingGrid, profiles: Profiles) -> Injections:
    """The grid's own, plus what the profiles change."""
    net, count = grid.net, len(time_index(profiles))
    demand_mva, unit_mva = (np.repeat(present, count, axis=1) for present in grid.present)
    for table in dict.fromkeys(table for table, _ in profiles):
        change_mva = powers_mva(net, table, profiles, count) - powers_mva(net, table, {}, 1)
        change_mva[~np.array(net._is_elements[table])] = 0.0
        for at, unit in enumerate(grid.problem.units):
            if unit.table == table:
                row = net[table].index.get_loc(unit.element)
                unit_mva[at] += change_mva[row]
                change_mva[row] = 0.0
        bus_rows = net.bus.index.get_indexer(net[table].bus)
        np.add.at(demand_mva, bus_rows, -change_mva if table == "sgen" else change_mva)
    return Injections(demand_mva, unit_mva)
