"""Find the element that a row means, also after elements were dropped or renumbered.

pandapower's toolbox does not know the discrete tables and leaves their index column as it is.
So a row and its element share an id. The id ends in the index at the time of linking, which
tells a renumbered element (the row follows it) from an edited row (the run asks).
"""

from __future__ import annotations

import secrets
from collections import defaultdict
from collections.abc import Mapping

from pandapower import pandapowerNet

from pp_discrete_opf.errors import InputError
from pp_discrete_opf.tables.cells import is_blank
from pp_discrete_opf.tables.schema import ID_COLUMN

SYNC_HINT = "ppd.sync_discrete_tables(net)"


class StaleRowError(InputError):
    """The element of a row is no longer in the net."""


class EditedRowError(InputError):
    """The index in a row was changed by hand after the row was linked."""


def new_id(element: int) -> str:
    # Random, so that ids stay unique through merge_nets; a letter first keeps it text in Excel.
    return f"id{secrets.token_hex(5)}_{element}"


def link(net: pandapowerNet, table: str, ids: Mapping[int, str]) -> None:
    """Write ids on the elements of a table."""
    old_ids = net[table][ID_COLUMN].to_dict() if ID_COLUMN in net[table] else {}
    merged = [ids.get(element, old_ids.get(element)) for element in net[table].index]
    net[table][ID_COLUMN] = [None if is_blank(row_id) else row_id for row_id in merged]


def elements_by_id(net: pandapowerNet, table: str) -> dict[str, list[int]]:
    elements = defaultdict(list)
    if ID_COLUMN in net[table]:
        for element, row_id in net[table][ID_COLUMN].dropna().items():
            if not is_blank(row_id):
                elements[str(row_id)].append(element)
    return dict(elements)


def locate(
    net: pandapowerNet,
    table: str,
    stated: int,
    row_id: str | None,
    holders: dict[str, list[int]],
    where: str,
) -> int:
    """The present index of the element that a row with this index and id refers to."""
    if row_id is None:
        if stated not in net[table].index:
            raise InputError(
                f"{where}: there is no {table} {stated}. Use an index of net.{table}, "
                "or drop the row."
            )
        return stated
    elements = holders.get(row_id, [])
    if len(elements) > 1:
        raise InputError(
            f"{where}: the {table}s {elements} are copies that carry the same {ID_COLUMN!r}. "
            f"Clear that cell on the copies in net.{table} and create their rows anew."
        )
    if elements == [stated]:
        return stated
    if not row_id.endswith(f"_{stated}"):
        locate(net, table, stated, None, holders, where)
        raise EditedRowError(
            f"{where}: the row was made for another {table} and now says {stated}. "
            f"If {table} {stated} is meant, run {SYNC_HINT}."
        )
    if not elements:
        raise StaleRowError(
            f"{where}: the {table} that this row was made for (then index {stated}) is no longer "
            f"in the net. Drop the row, or run {SYNC_HINT} to drop all such rows."
        )
    return elements[0]
