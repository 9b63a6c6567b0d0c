"""Bring the discrete tables in line with the elements, on request."""

from __future__ import annotations

import logging
from collections.abc import Hashable

import pandas as pd
from pandapower import pandapowerNet

from pp_discrete_opf.tables import identity
from pp_discrete_opf.tables.groups import group_ids
from pp_discrete_opf.tables.layout import tidy_table
from pp_discrete_opf.tables.rows import find_element, read_records
from pp_discrete_opf.tables.schema import (
    ELEMENT_TABLES,
    GROUP_ID_COLUMN,
    ID_COLUMN,
    SCHEMAS,
    Schema,
)

logger = logging.getLogger(__name__)


def sync_discrete_tables(net: pandapowerNet) -> None:
    """Update the `discrete_*` tables after elements were dropped or renumbered.

    Rows whose element is gone are dropped, and the index columns get the elements' present
    indices. Rows that were written or edited by hand are tied to the element they name, so
    that they follow it from now on, and their groups stay apart from those of a net that is merged
    in later. Elements without a row lose their mark.

    Args:
        net: The pandapower net, changed in place.

    Raises:
        InputError: A row names no element. Nothing is changed then.
    """
    located = {schema: _elements_of_rows(net, schema) for schema in SCHEMAS}
    keys = [key for elements in located.values() for key in elements.values()]
    ids = {(table, element): identity.new_id(element) for table, element in keys}
    ids_of_groups = {schema: group_ids(schema, read_records(net, schema)) for schema in SCHEMAS}
    for table in ELEMENT_TABLES:
        id_of_element = {element: row_id for (at, element), row_id in ids.items() if at == table}
        net[table] = net[table].drop(columns=ID_COLUMN, errors="ignore")
        if id_of_element:
            identity.link(net, table, id_of_element)
    for schema, elements in located.items():
        if schema.table in net:
            frame = tidy_table(net, schema).loc[list(elements)].copy()
            indices = [element for _, element in elements.values()]
            frame[schema.element_column] = pd.Series(indices, frame.index, dtype="int64")
            frame[ID_COLUMN] = [ids[key] for key in elements.values()]
            if GROUP_ID_COLUMN in schema.dtypes and ids_of_groups[schema]:
                frame[GROUP_ID_COLUMN] = [ids_of_groups[schema].get(at) for at in frame.index]
            net[schema.table] = frame
            net[schema.result_table] = schema.blank_results(frame.index)


def _elements_of_rows(net: pandapowerNet, schema: Schema) -> dict[Hashable, tuple[str, int]]:
    holders = {table: identity.elements_by_id(net, table) for table in schema.element_tables}
    elements = {}
    for index, record in read_records(net, schema).items():
        try:
            elements[index] = find_element(net, schema, index, record, holders)
        except identity.EditedRowError:
            elements[index] = find_element(net, schema, index, record | {ID_COLUMN: None}, holders)
        except identity.StaleRowError:
            logger.info("Dropping row %s of %s: its element is gone.", index, schema.table)
    return elements
