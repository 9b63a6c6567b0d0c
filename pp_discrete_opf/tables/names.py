"""Find elements by their names or by a mask, as people choose them."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import pandas as pd
from pandapower import pandapowerNet
from pandas.api.types import infer_dtype

from pp_discrete_opf.errors import InputError, listing
from pp_discrete_opf.options import MOST_VALUES
from pp_discrete_opf.tables import cells


def as_list(values: Any, where: str, most: int = MOST_VALUES) -> list[Any]:
    """Read an argument once, and no further than `most` values, since it may be endless."""
    if not pd.api.types.is_list_like(values):
        return [values]
    items = list(itertools.islice(values, most + 1))
    if len(items) > most:
        raise InputError(f"{where}: more than {most} values. Give only those that are meant.")
    return items


def chosen_elements(net: pandapowerNet, table: str, elements: Any, where: str) -> list[Any]:
    """The elements of a list, of a mask, or of some rows of their table."""
    if isinstance(elements, pd.DataFrame):
        return elements.index.tolist()
    values = as_list(elements, where, max(len(net[table]), MOST_VALUES))
    if not pd.api.types.is_list_like(elements) or infer_dtype(values) != "boolean":
        return values
    mask = pd.array(values, dtype="boolean").to_numpy(dtype=bool, na_value=False)
    if isinstance(elements, pd.Series):
        return elements.index[mask].tolist()
    if len(mask) != len(net[table]):
        raise InputError(
            f"{where}: a mask of {len(mask)} values does not fit the "
            f"{len(net[table])} rows of net.{table}. Give one for each row, or give indices."
        )
    return net[table].index[mask].tolist()


def name_key(name: object) -> str:
    return cells.plain_text(name).casefold()


def elements_by_name(net: pandapowerNet, table: str) -> dict[str, list[int]]:
    """The elements under the `name_key` of their names."""
    elements = defaultdict(list)
    if "name" in net[table]:
        for element, name in net[table]["name"].dropna().items():
            if not cells.is_blank(name):
                elements[name_key(name)].append(element)
    return dict(elements)


def element_named(net: pandapowerNet, table: str, name: str, where: str) -> int | None:
    # The exact match is vectorised, which keeps a table of many named rows quick.
    exact = net[table].index[net[table]["name"].isin([name])] if "name" in net[table] else []
    elements = list(exact) or elements_by_name(net, table).get(name_key(name), [])
    return only_element(elements, table, name, where) if elements else None


def only_element(elements: Sequence[int], table: str, name: object, where: str) -> int:
    if len(elements) > 1:
        raise InputError(
            f"{where}: {table} {listing(elements)} share the name {name!r}. Give the index instead."
        )
    return int(elements[0])
