"""Tell apart the groups of two nets that carry the same label, after `merge_nets`.

The rows of a group share a random id. It ends in the label that it was made for, so that a label
edited by hand counts as it is written, like one that never had an id.
"""

from __future__ import annotations

import itertools
import secrets
from collections import defaultdict
from collections.abc import Hashable, Mapping
from typing import Any

from pp_discrete_opf.errors import InputError
from pp_discrete_opf.tables import cells
from pp_discrete_opf.tables.schema import GROUP_ID_COLUMN, Schema

Records = Mapping[Hashable, Mapping[str, Any]]


def group_names(schema: Schema, records: Records) -> dict[Hashable, str]:
    """By row, a name that only its group has: the label, then "label (2)" and so on."""
    groups = _groups(schema, records)
    labels = {label for label, _ in groups}
    names: dict[Hashable, str] = {}
    taken: set[str] = set()
    for (label, _), rows in groups.items():
        numbered = (f"{label} ({number})" for number in itertools.count(2))
        name = label
        while name in taken or (name != label and name in labels):
            name = next(numbered)
        taken.add(name)
        names |= dict.fromkeys(rows, name)
    return names


def group_ids(schema: Schema, records: Records) -> dict[Hashable, str]:
    """By row, the id of its group, which is new if the group has none."""
    ids: dict[Hashable, str] = {}
    for (label, group_id), rows in _groups(schema, records).items():
        ids |= dict.fromkeys(rows, group_id or f"id{secrets.token_hex(5)}_{label}")
    return ids


def stored_group_id(record: Mapping[str, Any]) -> str | None:
    """None if the row has none, or if its label was edited since."""
    text = cells.read_label(record.get(GROUP_ID_COLUMN)) or ""
    return text if text.partition("_")[2] == cells.read_label(record.get("group")) else None


def _groups(schema: Schema, records: Records) -> dict[tuple[str, str | None], list[Hashable]]:
    """The rows under their label and id. Rows without an id join the group of their label."""
    by_label: dict[str, dict[Hashable, str | None]] = defaultdict(dict)
    for index, record in records.items():
        if (label := cells.read_label(record.get("group"))) is not None:
            by_label[label][index] = stored_group_id(record)
    groups = defaultdict(list)
    for label, id_of_row in by_label.items():
        known = set(id_of_row.values()) - {None}
        for index, group_id in id_of_row.items():
            if group_id is None and len(known) > 1:
                raise InputError(
                    f"{cells.cell(schema.table, index, 'group')}: {len(known)} groups of merged "
                    f"nets are labelled {label!r}, so it is unclear which one this row joins. "
                    "Give that group's rows and this one a new label."
                )
            groups[label, group_id or next(iter(known), None)].append(index)
    return groups
