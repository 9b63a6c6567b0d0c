"""The capacity of each bus over a time series, with an allowed share of curtailment."""

from __future__ import annotations

import math
import uuid
from collections.abc import Iterator

import joblib
import numpy as np
import pandas as pd

from pp_discrete_opf.arrays import Floats, Ints
from pp_discrete_opf.grid.limits import POWER_TOLERANCE_MVA
from pp_discrete_opf.powerflow.readings import Reading
from pp_discrete_opf.progress import progress_bar
from pp_discrete_opf.studies.hosting.confirmation import UNCONFIRMED, Capacity, Confirmation
from pp_discrete_opf.studies.hosting.curtailment import Curtailment
from pp_discrete_opf.studies.hosting.flows import Trials
from pp_discrete_opf.studies.hosting.grid import HostingGrid
from pp_discrete_opf.studies.hosting.limits import NO_LIMIT
from pp_discrete_opf.studies.hosting.search import batch_size, headroom
from pp_discrete_opf.studies.hosting.steps import Run, can_batch, grid_at, search_chunk
from pp_discrete_opf.studies.timeseries import worker
from pp_discrete_opf.studies.timeseries.parallel import pickled, results_of
from pp_discrete_opf.studies.timeseries.profiles import Profiles, time_index

CURVE_COLUMNS = ["bus", "size_mw", "curtailed_percent", "curtailed_hours"]
_CURVE_PERCENT = 5.0  # the curve reaches about this far at least: beyond the usual offer of 3 %
_CURVE_BEYOND = 1.5  # and this many times the share that was asked for
_CURVE_POINTS = 21  # twenty equal intervals, which draw a smooth line
_SAMPLE_STEPS = 400  # tell the size at the curve's end within a few percent
_MOST_KEPT_VALUES = 4_000_000  # steps times nodes of all cases; about 0.5 GB for a worker
_STEPS_PER_SLOW_CHUNK = 8  # of those that need a runpp each: a second or so
_SAME_HEADROOM = 2e-3  # ten times the precision of either search


class OverTime:
    """Only a step at which the largest plant of the curve is curtailed needs a search.

    Attributes:
        headroom_mw: Per step and bus. It is infinite where that plant runs freely.
        capacities: By bus, after the search.
    """

    def __init__(
        self, grid: HostingGrid, profiles: Profiles, buses: list[int], curtailment: Curtailment
    ) -> None:
        self._grid, self._profiles, self._buses = grid, profiles, buses
        self._curtailment, self.warnings = curtailment, list[str]()
        study, is_batched = grid.study, can_batch(grid.study, profiles)
        self._run = Run(uuid.uuid4().hex, pickled(study.job()), study.plant, is_batched)
        self.headroom_mw = np.full((len(curtailment.shape), len(buses)), np.inf)
        self._largest_mw = np.full(len(buses), np.inf)
        self.violations: dict[tuple[str, int, str, str], tuple[Reading, int]] = {}

    def search(self, percent: float, n_jobs: int) -> None:
        shape, columns = self._curtailment.shape, np.arange(len(self._buses))
        steps = np.arange(len(shape))
        end_percent = min(max(_CURVE_PERCENT, _CURVE_BEYOND * percent), (percent + 100) / 2)
        # Spread evenly over the plant's output, so that no daily rhythm fools the sample.
        running = np.argsort(-shape, kind="stable")[: np.count_nonzero(shape)]
        sample = running[:: math.ceil(len(running) / _SAMPLE_STEPS)]
        try:
            self._search(sample, columns, n_jobs, shows_progress=len(sample) == len(running))
            of_sample = self._curtailment._replace(shape=shape[sample])
            self._largest_mw = np.array(
                [of_sample.largest_mw(end_percent, p_mw) for p_mw in self.headroom_mw[sample].T]
            )
            steps = np.setdiff1d(steps, sample)
            while len(columns):
                self._search(steps, columns, n_jobs, shows_progress=len(sample) < len(running))
                # Where the sample has misled, each step is searched up to its limit.
                columns = columns[[self._may_be_larger(at, percent) for at in columns.tolist()]]
                self._largest_mw[columns] = np.inf
        finally:
            worker.forget(self._run.run_id)
        self.capacities = self._capacities(percent)

    def _may_be_larger(self, column: int, percent: float) -> bool:
        size_mw, headroom_mw = self._largest_mw[column], self.headroom_mw[:, column]
        return size_mw < np.inf and self._curtailment.percent(size_mw, headroom_mw) <= percent

    def _search(self, steps: Ints, columns: Ints, n_jobs: int, shows_progress: bool) -> None:
        grid, shape = self._grid, self._curtailment.shape
        size = _STEPS_PER_SLOW_CHUNK
        if self._run.is_batched:
            node_count = len(grid.cases) * grid.problem.network.node_count
            size = max(1, min(batch_size(grid), _MOST_KEPT_VALUES // node_count))
        # Steps of like output share a Jacobian best.
        steps = steps[np.argsort(shape[steps], kind="stable")]
        bus_rows = grid.bus_rows(self._buses)[columns]

        def ceilings_mw(chunk: Ints) -> Floats:
            per_unit = shape[chunk, None]
            return np.where(per_unit > 0, self._largest_mw[columns], 0.0) * per_unit

        tasks = (
            joblib.delayed(search_chunk)(
                self._run,
                chunk,
                {key: frame.iloc[chunk] for key, frame in self._profiles.items()},
                bus_rows,
                ceilings_mw(chunk),
            )
            for chunk in (steps[first : first + size] for first in range(0, len(steps), size))
        )
        wanted = grid.snapshot.options.progress if shows_progress else False
        with progress_bar(wanted, total=len(steps), unit="step", smoothing=0) as bar:
            for chunk in results_of(tasks, n_jobs):
                self.headroom_mw[chunk.steps[:, None], columns] = chunk.headroom_mw
                for reading, step in chunk.violations:
                    key = (*reading[:3], reading.outage)
                    self.violations[key] = max(
                        self.violations.get(key, (reading, step)),
                        (reading, step),
                        key=lambda pair: (pair[0].severity, -pair[1]),
                    )
                self.warnings += chunk.warnings
                bar.update(len(chunk.steps))

    def _capacities(self, percent: float) -> dict[int, Capacity]:
        """`runpp` confirms each at the step that binds: the first to be curtailed."""
        sizes_mw = [self._curtailment.largest_mw(percent, p_mw) for p_mw in self.headroom_mw.T]
        steps = np.array([self._curtailment.firm_mw(p_mw).argmin() for p_mw in self.headroom_mw.T])
        is_limited = np.isfinite(sizes_mw)
        capacities = dict.fromkeys(self._buses, Capacity.without_number(NO_LIMIT))
        for step in np.unique(steps[is_limited]).tolist():
            columns = np.flatnonzero(is_limited & (steps == step)).tolist()
            for at, capacity in zip(columns, self._confirmed(step, columns), strict=True):
                p_mw = sizes_mw[at] if math.isfinite(capacity.p_mw) else capacity.p_mw
                capacities[self._buses[at]] = capacity._replace(p_mw=p_mw, step=step)
        return capacities

    def _confirmed(self, step: int, columns: list[int]) -> list[Capacity]:
        """Searched again on `runpp`'s own conversion of the step, which checks the batch too."""
        grid = grid_at(self._grid.study, self._profiles, step)
        buses = [self._buses[column] for column in columns]
        trials = Trials.single(grid.bus_rows(buses))
        found, confirmation = headroom(grid, trials), Confirmation(grid, buses)
        capacities = []
        for at, (bus, batched_mw) in enumerate(
            zip(buses, self.headroom_mw[step, columns], strict=True)
        ):
            if bus not in grid.problem.network.node_of_bus:
                capacities.append(Capacity(0.0, Reading("bus", bus, "unsupplied", np.nan, np.nan)))
            elif np.isclose(found.p_mw[at], batched_mw, _SAME_HEADROOM, POWER_TOLERANCE_MVA):
                capacities.append(confirmation.capacity(trials, found, at))
            else:
                capacities.append(Capacity.without_number(UNCONFIRMED))
        return capacities

    def allowed_mw(self) -> pd.DataFrame:
        allowed_mw = np.full(self.headroom_mw.shape, np.nan)
        for at, capacity in enumerate(self.capacities.values()):
            if math.isfinite(capacity.p_mw):
                allowed_mw[:, at] = self._curtailment.allowed_mw(
                    capacity.p_mw, self.headroom_mw[:, at]
                )
        buses = pd.Index(self._buses, name="bus")
        return pd.DataFrame(allowed_mw, time_index(self._profiles), buses)

    def curve(self, step_minutes: float) -> Iterator[tuple[int, float, float, float]]:
        """From the firm size on, and through the capacity."""
        curtailment = self._curtailment
        for at, (bus, capacity) in enumerate(self.capacities.items()):
            if not math.isfinite(capacity.p_mw):
                continue
            headroom_mw = self.headroom_mw[:, at]
            firm_mw, largest_mw = curtailment.largest_mw(0.0, headroom_mw), self._largest_mw[at]
            if largest_mw == np.inf:
                largest_mw = _CURVE_BEYOND * capacity.p_mw
            sizes_mw = np.linspace(firm_mw, largest_mw, _CURVE_POINTS)
            for size_mw in np.union1d(sizes_mw, [capacity.p_mw]).tolist():
                count = np.count_nonzero(curtailment.lost_mw(size_mw, headroom_mw))
                percent = curtailment.percent(size_mw, headroom_mw)
                yield bus, size_mw, percent, count * step_minutes / 60
