"""The object that `run_timeseries_discrete` returns."""

from __future__ import annotations

import contextlib
import html
import json
import math
from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import pandas as pd

from pp_discrete_opf.grid.limits import POWER_TOLERANCE_MVA

SUMMARY_BLANKS = {
    "status": "",
    "objective": math.nan,
    "time_s": math.nan,
    "violations_before": math.nan,
    "worst_violation": math.nan,
    "worst_violation_unit": "",
    "worst_violation_at": "",
    "reason": "",
}
OUTAGE_BLANKS = {"lost_load_mw": math.nan, "lost_generation_mw": math.nan, "lost_load_outage": ""}
RESUPPLY_BLANKS = {"unserved_mw": math.nan, "unserved_outage": ""}
# Release 0.2 passes over all unknown names of this form.
ACTIONS_COLUMN = "summary/curative_actions"
_ACTION_DTYPES = {
    "outage": object,
    "table": object,
    "element": "int64",
    "name": object,
    "column": object,
    "before": float,
    "value": float,
}
COUNTED_STATUSES = ("solved", "time_limit", "incomplete")
_UNITS_SHOWN = 10  # keeps the summary short; `energy` has all


def column_name(*parts: object) -> str:
    """A column of a chunk, such as "setpoint/sgen/p_mw/79". Stored folders rely on this form."""
    return "/".join(map(str, parts))


@dataclass(frozen=True, repr=False, eq=False)
class TimeSeriesResult:
    """The results of a time series. Values are NaN at steps that have no setpoints.

    Attributes:
        summary: A row per step: `status` ("solved", "time_limit", "incomplete", "best_effort",
            "infeasible" or "failed"), `objective`, `time_s`, the count of `violations_before`, the
            `worst_violation` that remains with its unit and place, and a failure's `reason`.
            With outages, the most that one cuts off: `lost_load_mw`, the `lost_load_outage` that
            does so, and `lost_generation_mw`. With `resupply`, the most that stays cut off:
            `unserved_mw` and its `unserved_outage`.
        setpoints: For each `(table, column)`, time by element: what `apply_setpoints` would write.
        logged: For each of `log_variables`, time by element.
        curtailed_mw: Time by `(table, element)`: how far each sgen, gen and load was reduced.
        energy: Per `(table, element)`, its `name` and `curtailed_mwh` over the counted steps.
        step_minutes: The length of a step.
        n_left_out: Steps without a solution that keeps the limits. No total includes them.
        available_mw: As `curtailed_mw`: the power before any curtailment.
        curative_actions: Those of `runopp_discrete`, indexed by the step that they belong to.
    """

    summary: pd.DataFrame
    setpoints: dict[tuple[str, str], pd.DataFrame]
    logged: dict[tuple[str, str], pd.DataFrame]
    curtailed_mw: pd.DataFrame
    energy: pd.DataFrame
    step_minutes: float
    n_left_out: int
    available_mw: pd.DataFrame
    curative_actions: pd.DataFrame = field(default_factory=pd.DataFrame, kw_only=True)

    @property
    def curtailed_hours(self) -> pd.Series:
        """Per `(table, element)`, how long it was curtailed in the counted steps."""
        is_curtailed = self._counted(self.curtailed_mw) > POWER_TOLERANCE_MVA
        return (is_curtailed.sum() * self.step_minutes / 60).rename("curtailed_hours")

    @property
    def curtailed_share(self) -> pd.Series:
        """Per `(table, element)`, the share of its available energy that was curtailed.

        It is NaN if nothing was available, or if release 0.1 stored some of the steps.
        """
        curtailed, available = self._counted(self.curtailed_mw), self._counted(self.available_mw)
        is_known = (available.notna() | curtailed.isna()).all()
        total = available.clip(lower=0).sum()
        return (curtailed.sum() / total.where(is_known & (total > 0))).rename("curtailed_share")

    def _counted(self, frame: pd.DataFrame) -> pd.DataFrame:
        return frame[self.summary.status.isin(COUNTED_STATUSES).to_numpy()]

    @property
    def curtailed_mwh(self) -> float:
        """The energy curtailed over all units, without the `n_left_out` steps."""
        return float(self.energy.curtailed_mwh.sum())

    def __repr__(self) -> str:
        units = self._most_curtailed()
        return "\n".join(self._lines() + ["", units.to_string()] * (not units.empty))

    def _repr_html_(self) -> str:
        lines = "<br>".join(map(html.escape, self._lines()))
        table = self._most_curtailed().to_html(escape=True, border=0)
        return f'<div class="tex2jax_ignore mathjax_ignore"><p>{lines}</p>{table}</div>'

    def _lines(self) -> list[str]:
        counts = ", ".join(
            f"{count} {name}" for name, count in self.summary.status.value_counts().items()
        )
        return [
            f"{len(self.summary)} steps of {self.step_minutes:g} min: {counts}",
            f"Curtailed: {self.curtailed_mwh:.6g} MWh. "
            f"Steps without a solution, left out: {self.n_left_out}",
            *self._lost_supply(),
        ]

    def _lost_supply(self) -> Iterator[str]:
        for kind in ("load", "generation"):
            lost_mw = self.summary.get(f"lost_{kind}_mw")
            if lost_mw is not None and lost_mw.max() > 0:
                count = (lost_mw > 0).sum()
                yield f"An outage cuts off {kind} in {count} steps, up to {lost_mw.max():.4g} MW"

        if (unserved_mw := self.summary.get("unserved_mw")) is not None:
            worst = f"; else up to {unserved_mw.max():.4g} MW stay unserved" * bool(
                unserved_mw.max() > 0
            )
            yield f"All outages are fully restored in {(unserved_mw == 0).sum()} steps{worst}"

    def _most_curtailed(self) -> pd.DataFrame:
        units = self.energy.assign(hours=self.curtailed_hours, percent=100 * self.curtailed_share)
        curtailed = units[units.curtailed_mwh > 0]
        return curtailed.nlargest(_UNITS_SHOWN, "curtailed_mwh").round(3)


def _row_label(text: str) -> Hashable:
    """The label that `column_name` wrote. A table written by hand may have any."""
    for kind in (int, float):
        with contextlib.suppress(ValueError):
            if str(kind(text)) == text:
                return kind(text)
    return text


def actions_as_text(actions: pd.DataFrame) -> str:
    """One step's, for a single cell: their number differs from step to step."""
    return json.dumps(actions[list(_ACTION_DTYPES)].to_numpy().tolist())


def _actions(steps: pd.DataFrame) -> pd.DataFrame:
    by_step: list[list[object]] = [
        json.loads(text) if isinstance(text, str) else []
        for text in steps.get(ACTIONS_COLUMN, [None] * len(steps))
    ]
    index = steps.index.repeat([len(actions) for actions in by_step])
    rows = [action for actions in by_step for action in actions]
    return pd.DataFrame(rows, index, list(_ACTION_DTYPES)).astype(_ACTION_DTYPES)


def assemble(
    chunks: Sequence[pd.DataFrame], index: pd.Index, step_minutes: float, names: Mapping[str, str]
) -> TimeSeriesResult:
    """Join the chunks in order. `names` holds element names under "table/element".

    The chunks' own indices and dtypes have no say, since a file does not return them unchanged.
    """
    steps = pd.concat(chunks, ignore_index=True).set_axis(index)
    blanks = SUMMARY_BLANKS | {
        name: blank
        for name, blank in (OUTAGE_BLANKS | RESUPPLY_BLANKS).items()
        if column_name("summary", name) in steps
    }
    dtypes = {name: object if blank == "" else float for name, blank in blanks.items()}
    summary = steps[[column_name("summary", name) for name in blanks]]
    summary = summary.set_axis(list(blanks), axis=1).astype(dtypes)
    columns: dict[str, dict[tuple[str, str], dict[str, Hashable]]] = defaultdict(
        lambda: defaultdict(dict)
    )
    for name in steps.columns:
        if not name.startswith("summary/"):
            kind, table, column, element = name.split("/", 3)
            columns[kind][table, column][name] = _row_label(element)

    def frames(kind: str) -> dict[tuple[str, str], pd.DataFrame]:
        return {
            key: steps[list(labels)].astype(float).rename(columns=labels)
            for key, labels in columns[kind].items()
        }

    units = [
        (table, element)
        for (table, _), labels in columns["curtailed"].items()
        for element in labels.values()
    ]
    unit_index = pd.MultiIndex.from_tuples(units, names=["table", "element"])

    def powers_mw(kind: str) -> pd.DataFrame:
        headers = [column_name(kind, table, "p_mw", element) for table, element in units]
        return steps.reindex(columns=headers).astype(float).set_axis(unit_index, axis=1)

    curtailed_mw = powers_mw("curtailed")
    counted = summary.status.isin(COUNTED_STATUSES).to_numpy()
    energy = pd.DataFrame(
        {
            "name": [names.get(column_name(*unit)) for unit in units],
            "curtailed_mwh": curtailed_mw[counted].sum().to_numpy(dtype=float) * step_minutes / 60,
        },
        curtailed_mw.columns,
    )
    return TimeSeriesResult(
        summary,
        setpoints=frames("setpoint"),
        logged=frames("log"),
        curtailed_mw=curtailed_mw,
        energy=energy,
        step_minutes=step_minutes,
        n_left_out=int((~counted).sum()),
        available_mw=powers_mw("available"),
        curative_actions=_actions(steps),
    )
