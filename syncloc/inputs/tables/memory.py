"""Columns, dicts and DataFrames as a table, so that they get the checks that a file gets."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain, islice
from typing import Any

import numpy as np

from protocol.errors import InputError
from syncloc.inputs.tables.header import STAMPS, find_columns
from syncloc.inputs.tables.table import Forms, Grid, RawBlock, Table, form_of, no_header, settled

MEMORY_BLOCK_ROWS = 10_000
MAX_FLOAT_STAMP_S = 1e5  # beyond this a float steps by more than 4 mm of light


def from_memory(source: Any, name: str, forms: Forms, renames: Mapping[str, str]) -> Table:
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
    if len(set(map(len, values))) > 1:
        raise InputError(f"{name}: the columns differ in length")
    cells = list(map(str, keys))
    found = find_columns(cells, renames)
    if not (form := form_of(found, forms)):
        raise no_header(name, cells, forms, renames)
    rows = zip(*(map(_cell, column) for column in values), strict=True)
    columns = settled(found, forms[form], name)
    lasts = [values[it.place][-1:] for title, it in columns.items() if title in STAMPS]
    coarse = any(
        isinstance(it, float) and it % 1 and it > MAX_FLOAT_STAMP_S for it in chain(*lasts)
    )
    return Table(name, "row", form, columns, cells, ",", _memory_blocks(rows), coarse)


def from_iterator(
    records: Iterator[Any], name: str, forms: Forms, renames: Mapping[str, str]
) -> Table:
    """Dicts that may never end, each passed on as it comes. The first has all the columns."""
    first = list(islice(records, 1))
    table, keys = from_memory(first, name, forms, renames), list(first[0].keys())

    def blocks() -> Iterator[RawBlock]:
        for number, record in enumerate(chain(first, records), 1):
            if not hasattr(record, "get"):
                raise InputError(f"{table.where(number)}: expected a dict, not {record!r:.60}")
            yield [number], Grid([_cell(record.get(key)) for key in keys], len(keys))

    return replace(table, blocks=blocks())


def _memory_blocks(rows: Iterator[Sequence[str]]) -> Iterator[RawBlock]:
    first = 1
    while block := list(islice(rows, MEMORY_BLOCK_ROWS)):
        yield list(range(first, first + len(block))), Grid(list(chain(*block)), len(block[0]))
        first += len(block)


def _cell(value: object) -> str:
    """A DataFrame turns a column of whole numbers with a gap into floats: 7.0 is the id 7."""
    if isinstance(value, float | np.floating):
        return re.sub(r"^nan$|\.0$", "", str(value))
    text = "" if value is None else str(value)
    return "" if text in ("<NA>", "NaT") and not isinstance(value, str) else text
