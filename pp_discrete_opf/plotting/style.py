"""What all plots share."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
from matplotlib.axes import Axes

from pp_discrete_opf.tables.cells import is_blank

# From Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
BLUE, ORANGE, VERMILION, GREEN, SKY = "#0072B2", "#E69F00", "#D55E00", "#009E73", "#56B4E9"
GREY, BLACK = "#8C8C8C", "#000000"

MOST_NAMED_TICKS = 12  # more slanted names would overlap
FARTHEST_BOUND_PU = 0.12  # from the voltages shown: keeps a band of 10 % around 1 pu in view
_LONGEST_LABEL = 28  # in characters; a longer one takes the room of the plot


def axes(ax: Axes | None, height_in: float = 4.0) -> Axes:
    if ax is None:
        _, ax = plt.subplots(figsize=(7.5, height_in), layout="constrained")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def bar_axes(ax: Axes | None, labels: Sequence[str]) -> Axes:
    """Axes with a named row for each bar, the first on top."""
    ax = axes(ax, 1.5 + 0.24 * len(labels))
    ax.set_yticks(range(len(labels)), labels)
    ax.set_ylim(max(len(labels), 1) - 0.4, -0.6)
    return ax


def ranked_ticks(ax: Axes, names: Sequence[str], what: str) -> None:
    """For elements at 1, 2, 3 and so on, which get their names while those fit."""
    if len(names) <= MOST_NAMED_TICKS:
        places = range(1, len(names) + 1)
        ax.set_xticks(places, names, rotation=25, ha="right", rotation_mode="anchor")
    else:
        ax.set_xlabel(f"{what}, highest first")


def legend(ax: Axes, columns: int = 4, **options: Any) -> None:
    """Above the axes, where it covers no data."""
    ax.legend(
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=columns,
        frameon=False,
        fontsize="small",
        **options,
    )


def label(key: tuple[str, int], name: object) -> str:
    text = f"{key[0]} {key[1]}" if is_blank(name) else " ".join(str(name).split())
    if len(text) > _LONGEST_LABEL:
        text = f"{text[: _LONGEST_LABEL - 9]}…{text[-8:]}"
    # matplotlib would read dollar signs as a formula, and hide a label that starts with "_".
    return text.replace("$", r"\$").replace("_", "\N{ZERO WIDTH SPACE}_", text.startswith("_"))
