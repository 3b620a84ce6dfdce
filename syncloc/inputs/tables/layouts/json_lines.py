"""JSON objects as the rows of a table: one on each line, or all in one array."""

import json
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from syncloc.inputs.tables.files.lines import Batches, Unended, tidy
from syncloc.inputs.tables.layouts.prefix import split_prefix
from syncloc.inputs.tables.table import Header, Rows
from syncloc.inputs.tables.text_column import TextColumn

MAX_OBJECT_LINES = 200  # of an object that is spread over lines
_NUMBERS_AS_TEXT = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)

Record = tuple[int, str, dict[str, Any] | None]  # its line, the logger's time, and None if broken


class _ObjectFinder:
    """Finds the objects in lines, batch after batch."""

    def __init__(self, before: int = 0) -> None:
        self._line = before
        self._open: list[str] = []  # the lines of an object that has not ended yet

    def take(self, lines: Iterable[str]) -> Iterator[Record]:
        for line in lines:
            self._line += 1
            time, text = split_prefix(line)
            text = tidy(text)
            if self._open or text.lstrip("[") == "{":
                self._open.append(text)
                depth = sum(it.count("{") - it.count("}") for it in self._open)
                if depth > 0 and len(self._open) < MAX_OBJECT_LINES:
                    continue
                text, self._open = "".join(self._open), []
            text = text.removeprefix("[").removesuffix(",").removesuffix("]")
            if text.startswith("{"):
                yield from ((self._line, time, it) for it in _objects(text))


def keys_in(lines: Iterable[str]) -> list[str]:
    records = _ObjectFinder().take(lines)
    return list(dict.fromkeys(key for _, _, record in records for key in record or ()))


def json_blocks(batches: Batches, header: Header, before: int) -> Iterator[Rows]:
    records = _ObjectFinder(before)
    for lines in batches:
        if not (found := list(records.take(lines))):
            continue
        numbers, times, objects = zip(*found, strict=True)
        cells = {}
        for name, column in header.columns.items():
            key = header.cells[column.position]
            cells[name] = TextColumn.of([_cell((it or {}).get(key)) for it in objects])
        if any(times):
            cells.setdefault("time", TextColumn.of(times))
        broken = {at: "not a JSON object" for at, it in enumerate(objects) if it is None}
        # An object that is whole has not been cut, whether or not its line has ended.
        yield Rows(np.array(numbers), cells, broken, isinstance(lines, Unended) and bool(broken))


def _objects(text: str) -> list[dict[str, Any] | None]:
    try:
        found = _NUMBERS_AS_TEXT.decode("[" + text.replace("}{", "},{") + "]")
        return [row for it in found for row in (_flattened(it) if isinstance(it, dict) else [None])]
    except (ValueError, RecursionError):
        return [None]


def _flattened(record: dict[str, Any]) -> list[dict[str, Any]]:
    """Nested objects lend their keys. The first list of objects gives one row for each of them."""
    flat: dict[str, Any] = {}
    parts: list[dict[str, Any]] = []
    for key, value in record.items():
        if isinstance(value, dict):
            flat = value | flat
        elif isinstance(value, list) and all(isinstance(it, dict) for it in value):
            parts = parts or value
        else:
            flat[key] = value
    return [flat | part for part in parts] or [flat]


def _cell(value: object) -> str:
    return "" if value is None else str(value)
