"""`run_hosting_capacity`."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pp_discrete_opf.errors import InputError, UnknownOptionError, listing, suggestion, warn
from pp_discrete_opf.grid.checks import require_net
from pp_discrete_opf.grid.network import dead_buses
from pp_discrete_opf.options import PHYSICS_OPTIONS, Options, check_choice
from pp_discrete_opf.powerflow.readings import Reading
from pp_discrete_opf.progress import progress_bar
from pp_discrete_opf.results.violations import violation_table
from pp_discrete_opf.studies.hosting import request
from pp_discrete_opf.studies.hosting.confirmation import UNCONFIRMED, Capacity, Confirmation
from pp_discrete_opf.studies.hosting.curtailment import Curtailment
from pp_discrete_opf.studies.hosting.flows import Trials
from pp_discrete_opf.studies.hosting.grid import HostingGrid, HostingStudy, with_idle
from pp_discrete_opf.studies.hosting.limits import NO_POWER_FLOW, named_as_in
from pp_discrete_opf.studies.hosting.over_time import CURVE_COLUMNS, OverTime
from pp_discrete_opf.studies.hosting.plausibility import (
    beside_dependent_loads,
    warn_of_doubtful_request,
)
from pp_discrete_opf.studies.hosting.request import Kind, Plant, QMode
from pp_discrete_opf.studies.hosting.result import (
    HostingCapacityResult,
    capacity_table,
    setpoint_table,
)
from pp_discrete_opf.studies.hosting.search import batches, headroom
from pp_discrete_opf.studies.hosting.together import best_shares
from pp_discrete_opf.studies.timeseries import worker
from pp_discrete_opf.studies.timeseries.driver import read_steps, warn_once
from pp_discrete_opf.studies.timeseries.profiles import Profiles, read_profiles, time_index

_OPTIONS = (
    *("nminus1_cases", "confirm_outages", "flow_limit", "run_control", "progress"),
    *("tolerance_mva", "max_iteration", "numba", *PHYSICS_OPTIONS),
)
_SUPPLY_COLUMNS = ("in_service", "closed", "slack")


def run_hosting_capacity(
    net: pandapowerNet,
    buses: Any = None,
    *,
    kind: Kind = "generation",
    power_factor: float = 1.0,
    q_mode: QMode = "underexcited",
    max_voltage_rise_percent: float | None = None,
    together: bool = False,
    profiles: Mapping[Any, Any] | None = None,
    shape: Any = None,
    curtailed_percent: float = 0.0,
    steps_percent: Iterable[float] | None = None,
    time_steps: Iterable[Any] | None = None,
    step_minutes: float | None = None,
    n_jobs: int = 1,
    **options: Any,
) -> HostingCapacityResult:
    """Find the largest new plant at each bus that keeps all limits, at any power up to its size.

    The existing units keep their power, and the discrete taps and shunts may move. With
    `run_control`, tap controllers and `DERController`s are followed. A limit that is violated
    already stops only a plant that makes it worse. `runpp` confirms each capacity.
    The net is not changed.

    Args:
        net: The pandapower net.
        buses: Indices, names or a mask; by default all that are supplied.
        kind: Whether the plant is "generation" or "load".
        power_factor: The plant's cos φ.
        q_mode: "underexcited" takes reactive power, and "overexcited" feeds it in.
        max_voltage_rise_percent: The most that the plant may change any voltage of the intact
            grid, up or down, in percent of the nominal voltage.
        together: Find the largest sum of plants at all `buses` at once, and each one's share.
        profiles: The existing load and generation over time, as in `run_timeseries_discrete`.
        shape: The plant's power at each step, per unit of its size; by default always 1.
        curtailed_percent: The share of its energy that the plant may lose.
        steps_percent: The shares of its size that it can be curtailed to; by default any.
        time_steps: The labels of the profiles' rows to run; by default all.
        step_minutes: The length of a step, as in `run_timeseries_discrete`.
        n_jobs: Worker processes for the profiles, or -1 for all cores.
        **options: `nminus1_cases`, `confirm_outages`, `flow_limit`, `run_control`, `progress`
            and the power flow options, as in `runopp_discrete`.

    Returns:
        A `HostingCapacityResult`. Its `capacity` has a row per bus.

    Raises:
        InputError: The net or an argument cannot be used, or the power flow has no solution
            even without a new plant.
        NumericalError: An outage has a power flow that only `runpp` finds.
    """
    require_net(net)
    plant, settings = Plant(kind, power_factor, q_mode, max_voltage_rise_percent), _read(options)
    check_choice("together", together, (True, False))
    if not (request.is_number(curtailed_percent) and 0 <= curtailed_percent < 100):
        raise InputError(
            f"curtailed_percent={curtailed_percent!r} is not allowed. Give a number from 0 to "
            "below 100."
        )
    if profiles is None:
        needs_profiles = {
            "shape": shape,
            "curtailed_percent": curtailed_percent or None,
            "steps_percent": steps_percent,
            "time_steps": time_steps,
            "step_minutes": step_minutes,
        }
        for name in (name for name, value in needs_profiles.items() if value is not None):
            raise InputError(f"{name} needs profiles. Pass them, or leave {name} out.")
        if n_jobs != 1:
            warn("n_jobs has no effect without profiles. Leave it out.")
        return _at_present(_read_grid(net, settings, plant), buses, together)
    if together:
        raise InputError(
            "together=True is not supported with profiles. Set the net to the step that matters "
            "and leave profiles out, or ask for one bus at a time."
        )
    frames, minutes = read_steps(net, profiles, time_steps, step_minutes, n_jobs)
    steps = time_index(frames)
    all_steps = steps if time_steps is None else time_index(read_profiles(net, profiles))
    curtailment = Curtailment(
        request.read_shape(shape, all_steps, steps), request.read_levels(steps_percent)
    )
    first_step, warned_causes = worker.step_of(frames, 0).net(net), set[str]()
    with worker.recorded_warnings() as messages:
        grid = _read_grid(first_step, settings, plant, f" in time step {steps[0]}")
    warn_once(messages, warned_causes)
    chosen = request.read_buses(net, buses, _ever_supplied(grid, frames))
    parts = []
    with worker.recorded_warnings() as messages:
        for variant, own in _variants(grid, chosen, together):
            parts.append(OverTime(variant, frames, own, curtailment))
            parts[-1].search(curtailed_percent, n_jobs)
    warn_once([*messages, *(text for part in parts for text in part.warnings)], warned_causes)
    capacities = {bus: found for part in parts for bus, found in part.capacities.items()}
    capacity = _capacity_table(grid, chosen, capacities)
    labels = [None if (at := capacities[bus].step) is None else steps[at] for bus in chosen]
    capacity["time_step"] = pd.array(labels, "Int64" if steps.dtype.kind in "iu" else None)
    return HostingCapacityResult(
        capacity,
        setpoint_table(chosen, capacities),
        _violation_table(grid, list(parts[0].violations.values()), steps),
        kind,
        pd.DataFrame([row for part in parts for row in part.curve(minutes)], columns=CURVE_COLUMNS),
        pd.concat([part.allowed_mw() for part in parts], axis=1)[chosen],
        curtailed_percent,
    )


def _read(options: Mapping[str, Any]) -> Options:
    for name in options:
        if name in _OPTIONS:
            continue
        if name in (field.name for field in fields(Options)):
            raise UnknownOptionError(f"{name} is no option of run_hosting_capacity. Leave it out.")
        known = (*_OPTIONS, "buses", *(run_hosting_capacity.__kwdefaults__ or ()))
        raise UnknownOptionError(f"Unknown option {name!r}.{suggestion(name, known)}")
    return Options.from_arguments(options)


def _read_grid(net: pandapowerNet, options: Options, plant: Plant, when: str = "") -> HostingGrid:
    grid = HostingGrid(HostingStudy(net, options, plant), when=when)
    warn_of_doubtful_request(grid)
    return grid


def _ever_supplied(grid: HostingGrid, profiles: Profiles) -> set[int]:
    supplied = set(grid.problem.network.node_of_bus)
    switching = {key: frame for key, frame in profiles.items() if key[1] in _SUPPLY_COLUMNS}
    if switching and len(supplied) < len(grid.net.bus):
        for row in np.unique(np.hstack([*switching.values()]), return_index=True, axis=0)[1]:
            net = worker.step_of(switching, row).net(grid.net)
            supplied |= set(net.bus.index) - dead_buses(net)
    return supplied


def _variants(
    grid: HostingGrid, buses: list[int], together: bool
) -> Iterator[tuple[HostingGrid, list[int]]]:
    """`runpp` gives all power at a bus the mean shares of its loads, which a new load changes."""
    study, mixed = grid.study, beside_dependent_loads(grid, buses)
    plain = [bus for bus in buses if bus not in mixed]
    for own in filter(None, [buses] if together else [plain, *([bus] for bus in mixed)]):
        if loaded := [bus for bus in own if bus in mixed]:
            with worker.recorded_warnings():  # the same as for `grid`
                net = with_idle(study.net, "load", loaded)
                variant = HostingGrid(HostingStudy(net, study.options, study.plant))
        yield variant if loaded else grid, own


def _at_present(grid: HostingGrid, buses: Any, together: bool) -> HostingCapacityResult:
    chosen = request.read_buses(grid.net, buses, grid.problem.network.node_of_bus)
    capacities: dict[int, Capacity] = {}
    with progress_bar(grid.snapshot.options.progress, total=len(chosen), unit="bus") as bar:
        for variant, own in _variants(grid, chosen, together):
            confirmation, bus_rows = Confirmation(variant, own), variant.bus_rows(own)
            for batch in batches(variant, len(own)):
                trials = Trials.single(bus_rows[batch])
                found = headroom(variant, trials)
                for column, at in enumerate(batch.tolist()):
                    capacities[own[at]] = confirmation.capacity(trials, found, column)
                    bar.update()
    alone_mw = np.array([capacities[bus].p_mw for bus in chosen])
    # A bus without a number of its own would take all, or nobody knows how much.
    sharing = np.flatnonzero(np.isfinite(alone_mw))
    shares = np.full(len(chosen), np.nan)
    if together and len(sharing):
        trial, found = best_shares(variant, bus_rows[sharing], alone_mw[sharing])
        total, shares[sharing] = confirmation.capacity(trial, found, 0), trial.shares[:, 0]
        for at in sharing:
            capacities[chosen[at]] = total._replace(p_mw=total.p_mw * shares[at])
    capacity = _capacity_table(grid, chosen, capacities)
    if together:
        capacity.insert(2, "share_percent", 100 * shares)
    violations = _violation_table(grid, grid.violations_before())
    return HostingCapacityResult(
        capacity, setpoint_table(chosen, capacities), violations, grid.study.plant.kind
    )


def _capacity_table(
    grid: HostingGrid, buses: Sequence[int], capacities: Mapping[int, Capacity]
) -> pd.DataFrame:
    table = capacity_table(grid.net, buses, capacities)
    if len(unconfirmed := table.index[table.limit == UNCONFIRMED]):
        warn(
            f"runpp does not confirm the capacity of bus {listing(unconfirmed)}, so none is given. "
            "A higher max_iteration may help."
        )
    return table


def _violation_table(
    grid: HostingGrid, violations: list[tuple[Reading, int]], steps: pd.Index | None = None
) -> pd.DataFrame:
    violations = sorted(violations, key=lambda pair: (-pair[0].severity, pair[0][:3]))
    readings = [named_as_in(grid.net, reading) for reading, _ in violations]
    if unsolved := [reading.outage for reading in readings if reading.limit == NO_POWER_FLOW]:
        warn(
            f"After the outage of {listing(unsolved)}, the power flow has no solution even without "
            "a new plant, so there it limits no capacity. Leave it out of nminus1_cases."
        )
    table = violation_table(grid.net, readings, grid.snapshot.outages is not None)
    if steps is not None:
        table["time_step"] = steps[[step for _, step in violations]]
    return table
