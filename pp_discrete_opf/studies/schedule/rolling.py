"""A long run, as windows that overlap. Each keeps its first steps and hands on its state."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Any

import pandas as pd

from pp_discrete_opf.clock import Clock, OutOfTimeError
from pp_discrete_opf.errors import listing, warn
from pp_discrete_opf.studies.schedule.couplings import Couplings
from pp_discrete_opf.studies.schedule.obstacles import blame
from pp_discrete_opf.studies.schedule.planner import Planner
from pp_discrete_opf.studies.schedule.solves import Solves
from pp_discrete_opf.studies.schedule.state import CouplingState
from pp_discrete_opf.studies.schedule.storages import FINAL_COLUMN
from pp_discrete_opf.studies.schedule.window import Entry, Prices, Window
from pp_discrete_opf.studies.timeseries.result import column_name
from pp_discrete_opf.studies.timeseries.worker import one_thread


@dataclass(frozen=True)
class Rolling:
    solves: Solves
    couplings: Couplings
    prices: Prices
    index: pd.Index
    starts_a_day: list[bool]
    time_limit_s: float | None  # for each step of a window

    def run(
        self, rows: range, kept: int, initial: CouplingState
    ) -> tuple[pd.DataFrame, CouplingState]:
        """A row for each of the first `kept` steps of a window, and the state after them."""
        self.solves.open_window()
        window = Window(
            self.solves,
            self.couplings,
            self.prices,
            rows,
            self.starts_a_day[rows.start : rows.stop],
            is_last=rows.stop == len(self.index),
            initial=initial,
            clock=Clock(self.time_limit_s and self.time_limit_s * len(rows)),
        )
        planner = Planner(window)
        with one_thread():
            entries = planner.run().entries[:kept]
        if self.solves.job.options.resupply and self.couplings.is_coupled:
            entries = self._with_resupply(rows, entries)
        self._warn_of_missed_charges(window, entries)
        for at, entry in enumerate(entries):
            if overruled := window.overruled(entry):
                warn(
                    f"{listing(dict.fromkeys(overruled))} is not kept at time step "
                    f"{self.index[rows[at]]}, since the unit's own limits or 'in_service' leave it "
                    "no time. Let those change more slowly, or loosen it."
                )
        table = [self._row(window, at, entry) for at, entry in enumerate(entries)]
        for row in table if planner.stopped_by else ():
            _mark_unfinished(row, planner.stopped_by)
        return pd.DataFrame(table, self.index[rows.start : rows.start + kept]), entries[-1].after

    def _with_resupply(self, rows: range, entries: tuple[Entry, ...]) -> tuple[Entry, ...]:
        """The same solves again, with their plans. Only a time limit makes one end elsewhere."""
        requests = [
            (row, replace(self.solves.bounds_of(row, entry.step), plans_resupply=entry.is_set))
            for row, entry in zip(rows, entries, strict=False)
        ]
        decided = attrgetter("p_mw", "positions", "topology", "is_solved")
        planned = []
        for entry, step in zip(entries, self.solves.solve(requests), strict=True):
            is_same = decided(step) == decided(entry.step)
            if not is_same:
                warn("time_limit left some steps without a plan for re-supply. Allow more time.")
            planned.append(entry._replace(step=step) if is_same else entry)
        return tuple(planned)

    def _warn_of_missed_charges(self, window: Window, entries: tuple[Entry, ...]) -> None:
        for number, storage in enumerate(self.couplings.storages):
            stored_mwh = [entry.after.stored_mwh[number] for entry in entries]
            for row, mwh in zip(window.rows, stored_mwh, strict=False):
                if storage.excess_mwh(mwh, row):
                    warn(
                        f"{storage.label} holds {mwh:.6g} MWh after time step {self.index[row]}, "
                        "which is outside 'min_e_mwh' and 'max_e_mwh', since the grid's limits or "
                        "its power allow no better. Loosen them, or choose a longer horizon."
                    )
                    break
            is_end = window.rows[len(entries) - 1] == len(self.index) - 1
            if is_end and abs(stored_mwh[-1] - storage.final_mwh) > storage.noise_mwh:
                warn(
                    f"{FINAL_COLUMN} of {storage.label}: it ends at {stored_mwh[-1]:.6g} MWh and "
                    f"not at {storage.final_mwh:.6g} MWh, since the grid's limits or its ramp "
                    "allow no more in the last window. Choose a nearer charge, or a longer horizon."
                )

    def _row(self, window: Window, at: int, entry: Entry) -> dict[str, Any]:
        couplings, row = self.couplings, dict(entry.step.row)
        if not entry.step.is_solved:
            row["summary/reason"] = blame(window, at, entry) + row["summary/reason"]
        if not entry.is_set and row["summary/status"] == "best_effort":
            row = {name: value for name, value in row.items() if name.startswith("summary/")}
            row |= {"summary/status": "infeasible", "summary/objective": math.nan}
            row["summary/reason"] += " on_infeasible='best_effort' sets these setpoints."
        # In the net's own topology.
        row["summary/violations_before"] = window.uncoupled[at].row["summary/violations_before"]
        solves = self.solves.of(window.rows[at])
        row["summary/time_s"] = sum(step.row["summary/time_s"] for step in solves)
        for storage, stored_mwh in zip(couplings.storages, entry.after.stored_mwh, strict=True):
            p_mw = entry.step.p_mw.get(storage.key, 0.0) * entry.is_set + 0.0
            row[column_name("power", "storage", "p_mw", storage.element)] = p_mw
            row[column_name("stored", "storage", "e_mwh", storage.element)] = stored_mwh
            if storage.cycle_cost_per_mwh:
                cost = storage.cycle_cost_per_mwh * max(-p_mw, 0.0) * storage.hours
                row[column_name("wear", "storage", "p_mw", storage.element)] = cost
        wear = zip(couplings.devices, entry.before.wear, entry.after.wear, strict=True)
        for device, before, after in wear:
            moves, costs = device.moves(before, after.positions), device.costs(before, after)
            for place, member in enumerate(device.members):
                row[column_name("position", *member.cell)] = member.value(after.positions[place])
                row[column_name("moves", *member.cell)] = moves[place]
                row[column_name("wear", *member.cell)] = costs[place]
        return row


def _mark_unfinished(row: dict[str, Any], error: Exception | None) -> None:
    """A better plan may exist, and one that saves an infeasible step."""
    status, cause = "incomplete", f"broke down: {error}"
    if isinstance(error, OutOfTimeError):
        status, cause = "time_limit", "ran out of time."
    unproven = {"solved": status, "infeasible": "failed"}
    row["summary/status"] = unproven.get(row["summary/status"], row["summary/status"])
    row["summary/reason"] = f"The planning of its window {cause} {row['summary/reason']}".strip()
