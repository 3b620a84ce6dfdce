"""Lines of text as a table: find the header and the delimiter, then split the rows."""

import csv
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain, repeat
from typing import Any

from protocol.errors import InputError
from syncloc.inputs.tables.header import find_columns
from syncloc.inputs.tables.table import Forms, Grid, RawBlock, Table, form_of, no_header, settled

MAX_TITLE_LINES = 200
DELIMITERS = (",", ";", "\t", "|", " ")
_END = "\ud800"  # no decoded text holds it


def from_lines(
    batches: Iterator[list[str]],
    name: str,
    forms: Forms,
    renames: Mapping[str, str],
    live: bool = False,
) -> Table:
    """The header is the first line that has all the columns of one form."""
    titles: list[str] = []
    for lines in batches:
        for at, line in enumerate(lines[: MAX_TITLE_LINES - len(titles)]):
            titles.append(line)
            if header := header_in(line, forms, renames):
                form, delimiter, cells = header
                where = f"{name}: line {len(titles)}"
                columns = settled(find_columns(cells, renames), forms[form], where)
                rest = chain([lines[at + 1 :]], batches)
                blocks = _split(rest, delimiter, name, len(titles), live)
                return Table(name, "line", form, columns, cells, delimiter, blocks)
        if len(titles) >= MAX_TITLE_LINES:
            break
    tried = [(n, cells) for n, line in enumerate(titles, 1) for _, cells in _splittings(line)]
    if not tried:
        raise InputError(f"{name}: empty")
    number, cells = max(tried, key=lambda it: (len(find_columns(it[1], renames)), -it[0]))
    raise no_header(f"{name}: line {number}", cells, forms, renames)


def header_in(
    line: str, forms: Forms, renames: Mapping[str, str]
) -> tuple[str, str, list[str]] | None:
    """The form, the delimiter and the cells, if this line is a header."""
    for delimiter, cells in _splittings(line):
        if form := form_of(find_columns(cells, renames), forms):
            return form, delimiter, cells
    return None


def _splittings(line: str) -> list[tuple[str, list[str]]]:
    return [(it, next(_reader([line], it))) for it in DELIMITERS if line.strip()]


def _reader(lines: Iterable[str], delimiter: str) -> Any:
    if delimiter == " ":
        lines = map(str.strip, lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _split(
    batches: Iterator[list[str]], delimiter: str, name: str, before: int, live: bool
) -> Iterator[RawBlock]:
    """A block for each batch. A quoted cell may run on, unless that would hold up `live` rows."""
    waiting: deque[str] = deque()

    def feed() -> Iterator[str]:
        while True:
            while not waiting:
                waiting.extend(next(batches, [_END]))
            line = waiting.popleft()
            if line == _END:
                raise csv.Error
            yield line + "\n"

    reader = _reader(feed(), delimiter)
    for lines in filter(None, batches):
        numbers = list(range(before + 1, before + 1 + len(lines)))
        text, counts = delimiter.join(lines), set(map(str.count, lines, repeat(delimiter)))
        if len(counts) == 1 and delimiter != " " and '"' not in text:
            yield numbers, Grid(text.split(delimiter), counts.pop() + 1)
        elif live:
            yield numbers, [next(_reader([line], delimiter)) for line in lines]
        else:
            waiting.extend(lines)
            numbers, rows, start = [], [], before - reader.line_num
            while waiting:
                numbers.append(start + reader.line_num + 1)
                try:
                    rows.append(next(reader))
                except csv.Error:
                    raise InputError(
                        f"{name}: line {numbers[-1]}: a quote is never closed"
                    ) from None
            yield numbers, rows
            before = start + reader.line_num - len(lines)
        before += len(lines)
