"""Name the elements that a warning is about."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from pandapower import pandapowerNet

from pp_discrete_opf.errors import listing, warn
from pp_discrete_opf.grid.columns import describe, element_name


def elements_text(net: pandapowerNet, keys: Iterable[tuple[str, int]]) -> str:
    """Elements for a message, with the names of the few that it shows."""
    most = 4
    return listing(
        (
            describe(*key, element_name(net, *key)) if at < most else ""
            for at, key in enumerate(keys)
        ),
        most,
    )


def warn_of_elements(net: pandapowerNet, keys: Sequence[tuple[str, int]], text: str) -> None:
    if keys:
        warn(f"{elements_text(net, keys)}: {text}")
