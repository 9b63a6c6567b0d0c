"""Figures and tables as text and as HTML."""

from __future__ import annotations

import html
from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

_MOST_ROWS = 12  # of each table, so that a summary can be read at a glance


@dataclass(frozen=True)
class Section:
    title: str
    table: pd.DataFrame
    if_empty: str = "None."
    most_rows: int = _MOST_ROWS

    @property
    def shown(self) -> pd.DataFrame:
        return self.table.head(self.most_rows).map(_cell)

    @property
    def note(self) -> str:
        hidden = len(self.table) - self.most_rows
        return self.if_empty if self.table.empty else f"... and {hidden} more" * (hidden > 0)


@dataclass(frozen=True)
class Report:
    headline: str
    figures: Sequence[tuple[str, str]]
    sections: Sequence[Section]

    def as_text(self) -> str:
        figures = [f"  {label:<15} {value}" for label, value in self.figures]
        blocks = ["\n".join([self.headline, *figures])]
        for section in self.sections:
            body = [] if section.table.empty else [section.shown.to_string(index=False)]
            blocks.append("\n".join([section.title, *body, *filter(None, [section.note])]))
        return "\n\n".join(blocks)

    def as_html(self) -> str:
        figures = "".join(
            f"<tr><th>{html.escape(label)}</th><td>{html.escape(value)}</td></tr>"
            for label, value in self.figures
        )
        parts = [f"<p><b>{html.escape(self.headline)}</b></p><table>{figures}</table>"]
        for section in self.sections:
            parts.append(f"<p><b>{html.escape(section.title)}</b></p>")
            if not section.table.empty:
                parts.append(section.shown.to_html(index=False, escape=True, border=0))
            if section.note:
                parts.append(f"<p>{html.escape(section.note)}</p>")
        # The classes keep a notebook from reading a name with dollar signs as a formula.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _cell(value: object) -> str:
    if pd.isna(value):
        return "-"
    return f"{value:.5g}" if isinstance(value, float) else str(value)
