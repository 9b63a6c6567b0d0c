"""A result as text and as HTML."""

from __future__ import annotations

import html
import math
from typing import TYPE_CHECKING

import pandas as pd

if TYPE_CHECKING:
    from pp_discrete_opf.results.result import DiscreteOPFResult

_MOST_ROWS = 12
_STATUS = {
    "solved": "Solved, and confirmed by runpp",
    "time_limit": "Time limit reached; this is the best solution that runpp confirmed",
    "best_effort": "Infeasible; these setpoints violate the limits least",
}


def as_text(result: DiscreteOPFResult) -> str:
    figures = [f"  {label:<16}{value}" for label, value in _figures(result)]
    blocks = ["\n".join([_headline(result), *figures])]
    for title, table, note in _sections(result):
        body = [] if table.empty else [table.to_string(index=False)]
        blocks.append("\n".join([title, *body, *filter(None, [note])]))
    return "\n\n".join(blocks)


def as_html(result: DiscreteOPFResult) -> str:
    figures = "".join(
        f"<tr><th>{label}</th><td>{html.escape(value)}</td></tr>"
        for label, value in _figures(result)
    )
    parts = [f"<p><b>{html.escape(_headline(result))}</b></p><table>{figures}</table>"]
    for title, table, note in _sections(result):
        parts.append(f"<p><b>{html.escape(title)}</b></p>")
        if not table.empty:
            parts.append(table.to_html(index=False, escape=True, border=0))
        if note:
            parts.append(f"<p>{html.escape(note)}</p>")
    # The classes keep a notebook from reading a name with dollar signs as a formula.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _headline(result: DiscreteOPFResult) -> str:
    return f"{_STATUS[result.status]} ({result.method}, {result.timings['total']:.2f} s)"


def _figures(result: DiscreteOPFResult) -> list[tuple[str, str]]:
    def amount(value: float, missing: str) -> str:
        return missing if math.isnan(value) else f"{value:.6g} {result.objective_unit}"

    rounded = "infeasible" if "two_step" in result.stages.index else "not run"
    return [
        (result.objective_name.capitalize(), amount(result.objective, "unknown")),
        ("Two-step", amount(result.two_step_objective, rounded)),
        ("All continuous", amount(result.relaxed_objective, "infeasible")),
    ]


def _sections(result: DiscreteOPFResult) -> list[tuple[str, pd.DataFrame, str]]:
    before = result.violations_before
    sections = [
        _section("Violations before", pd.DataFrame(), "The power flow diverged.")
        if before is None
        else _section("Violations before", before, "None."),
        _section("Curtailed or moved", result.changes, "Nothing."),
    ]
    if result.status == "best_effort":
        return [*sections, _section("Violations that remain", result.violations, "None.")]
    title = f"Binding limits, priced in {result.objective_unit} per pu, % or MW of room"
    return [*sections, _section(title, result.binding_limits, "None.")]


def _section(title: str, table: pd.DataFrame, if_empty: str) -> tuple[str, pd.DataFrame, str]:
    hidden = len(table) - _MOST_ROWS
    note = if_empty if table.empty else f"... and {hidden} more" * (hidden > 0)
    return title, table.head(_MOST_ROWS).map(_cell), note


def _cell(value: object) -> str:
    if pd.isna(value):
        return "-"
    return f"{value:.5g}" if isinstance(value, float) else str(value)
