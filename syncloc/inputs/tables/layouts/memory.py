"""Columns, dicts and DataFrames as a table, so that they get the checks that a file gets."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain, islice
from typing import Any

import numpy as np

from protocol.errors import InputError
from syncloc.inputs.tables.header import STAMPS
from syncloc.inputs.tables.table import Header, Rows, Schema, Table
from syncloc.inputs.tables.text_column import TextColumn

MEMORY_BLOCK_ROWS = 10_000
MAX_FLOAT_STAMP_S = 1e5  # beyond this a float steps by more than 4 mm of light


def from_memory(source: Any, name: str, schema: Schema) -> Table:
    keys, values = _columns_of(source, name)
    if len(set(map(len, values))) > 1:
        raise InputError(f"{name}: the columns differ in length")
    cells = list(map(str, keys))
    if not (header := schema.header(cells, name) or schema.wide_header(cells, name)):
        raise schema.no_header_error(cells, name)
    blocks = (
        _rows(header, [column[at : at + MEMORY_BLOCK_ROWS] for column in values], at + 1)
        for at in range(0, len(values[0]), MEMORY_BLOCK_ROWS)
    )
    return Table(name, "row", header, blocks, coarse_stamps=_has_coarse_stamps(header, values))


def from_iterator(records: Iterator[Any], name: str, schema: Schema) -> Table:
    """Dicts that may never end, each passed on as it comes. The first has all the columns."""
    first = list(islice(records, 1))
    table, keys = from_memory(first, name, schema), list(first[0].keys())

    def blocks() -> Iterator[Rows]:
        for number, record in enumerate(chain(first, records), 1):
            if not hasattr(record, "get"):
                raise InputError(f"{table.where(number)}: expected a dict, not {record!r:.60}")
            yield _rows(table.header, [[record.get(key)] for key in keys], number)

    return replace(table, blocks=blocks())


def _columns_of(source: Any, name: str) -> tuple[list[Any], list[list[Any]]]:
    """The keys, and each one's values."""
    if isinstance(source, np.ndarray) and source.dtype.names:
        source = {key: source[key] for key in source.dtype.names}
    try:
        if isinstance(source, Mapping) or hasattr(source, "columns"):
            keys = list(source if isinstance(source, Mapping) else source.columns)
            values = [list(source[key]) for key in keys]
        else:
            records = list(source)
            keys = list(dict.fromkeys(key for record in records for key in record.keys()))  # noqa: SIM118
            values = [[record.get(key) for record in records] for key in keys]
    except (TypeError, AttributeError):
        raise InputError(
            f"{name}: expected a path, a mapping of columns, a sequence of dicts or a DataFrame"
        ) from None
    return keys, values


def _has_coarse_stamps(header: Header, values: Sequence[Sequence[object]]) -> bool:
    """Whether the last row has a stamp that is a float, and too large to hold picoseconds."""
    stamps = [values[it.position] for name, it in header.columns.items() if name in STAMPS]
    lasts = [column[-1] for column in stamps if column]
    return any(isinstance(it, float) and it % 1 and it > MAX_FLOAT_STAMP_S for it in lasts)


def _rows(header: Header, values: Sequence[Sequence[object]], first: int) -> Rows:
    columns = header.columns.items()
    cells = {name: TextColumn.of(list(map(_cell, values[it.position]))) for name, it in columns}
    rows = Rows(first + np.arange(len(values[0])), cells)
    filled = np.any([texts.first_bytes for texts in cells.values()], axis=0)
    if filled.all():
        return rows
    return Rows(rows.line[filled], {name: texts[filled] for name, texts in cells.items()})


def _cell(value: object) -> str:
    """A DataFrame turns a column of whole numbers with a gap into floats: 7.0 is the id 7."""
    if isinstance(value, float | np.floating):
        return re.sub(r"^nan$|\.0$", "", str(value))
    text = "" if value is None else str(value)
    return "" if text in ("<NA>", "NaT") and not isinstance(value, str) else text
