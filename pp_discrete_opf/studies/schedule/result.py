"""The object that `run_schedule_discrete` returns."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import pandas as pd

from pp_discrete_opf.studies.timeseries.result import TimeSeriesResult, assemble, column_name

_DEVICE_LEVELS = ["table", "column", "element"]


@dataclass(frozen=True, repr=False, eq=False)
class ScheduleResult(TimeSeriesResult):
    """A schedule, with all attributes of a `TimeSeriesResult`. A step's `objective` has no moves.

    Attributes:
        storage_mw: Time by storage: its power at the bus, positive when it charges.
        stored_mwh: Time by storage: its energy at the end of the step.
        positions: Time by `(table, column, element)`: each tap, shunt and switch, each gen that
            may stop, and the `cap_mw` of each unit with `min_hold_minutes`. Steps without
            setpoints keep the last ones.
        moves: As `positions`: the operations that lead into each step.
        operations: Per `(table, column, element)`, its `name`, its `operations` and their `cost`.
            A storage with `cycle_cost_per_mwh` has a row for that cost.
        names: The names of the units and devices, by `(table, element)`.
    """

    storage_mw: pd.DataFrame
    stored_mwh: pd.DataFrame
    positions: pd.DataFrame
    moves: pd.DataFrame
    operations: pd.DataFrame
    names: dict[tuple[str, int], str]

    @property
    def objective(self) -> float:
        """Each counted step's objective times its hours, and the cost of all operations."""
        steps = self._counted(self.summary).objective.sum() * self.step_minutes / 60
        return float(steps + self.operations.cost.sum())

    def _lines(self) -> list[str]:
        lines = [*super()._lines(), f"Total objective: {self.objective:.6g}"]
        if len(self.operations):
            count, cost = self.operations.operations.sum(), self.operations.cost.sum()
            lines.append(f"Operations: {count:g}, at a cost of {cost:.6g}")
        if len(self.storage_mw.columns):
            charged, discharged = (
                (sign * self.storage_mw).clip(lower=0).sum().sum() * self.step_minutes / 60
                for sign in (1, -1)
            )
            lines.append(f"Storage: {charged:.6g} MWh charged, {discharged:.6g} MWh discharged")
        return lines


def assemble_schedule(
    chunks: Sequence[pd.DataFrame], index: pd.Index, step_minutes: float, names: Mapping[str, str]
) -> ScheduleResult:
    def frame(kind: str) -> pd.DataFrame:
        parts = [chunk.loc[:, chunk.columns.str.startswith(f"{kind}/")] for chunk in chunks]
        values = pd.concat(parts, ignore_index=True).astype(float)
        cells = [name.split("/")[1:] for name in values.columns]
        keys = [(table, column, int(element)) for table, column, element in cells]
        return values.set_axis(index).set_axis(
            pd.MultiIndex.from_tuples(keys, names=_DEVICE_LEVELS), axis=1
        )

    def by_storage(kind: str) -> pd.DataFrame:
        return frame(kind).droplevel(["table", "column"], axis=1).rename_axis(columns="storage")

    moves, wear = frame("moves"), frame("wear")
    operations = pd.DataFrame(
        {
            "name": [names.get(column_name(table, element)) for table, _, element in wear.columns],
            "operations": [int(moves[cell].sum()) if cell in moves else 0 for cell in wear.columns],
            "cost": wear.sum().to_numpy(dtype=float),
        },
        wear.columns,
    )
    return ScheduleResult(
        **vars(assemble(chunks, index, step_minutes, names)),
        storage_mw=by_storage("power"),
        stored_mwh=by_storage("stored"),
        positions=frame("position"),
        moves=moves,
        operations=operations,
        names={(key.split("/")[0], int(key.split("/")[1])): name for key, name in names.items()},
    )
