"""Lines of delimited text under a header, as blocks of columns."""

import csv
import re
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from syncloc.inputs.tables import prefix
from syncloc.inputs.tables.header import LENGTHS, STAMPS
from syncloc.inputs.tables.lines import Batches, Unended, tidy
from syncloc.inputs.tables.table import CUT, Header, Rows
from syncloc.inputs.tables.texts import Texts

DELIMITERS = (",", ";", "\t", "|", " ")
ALIKE_ROWS = 8  # so many rows of one shape show what the last row should look like
UNCLOSED = "a quote is never closed"
_ODD_INITIALS = np.isin(np.arange(256), list(b"\0 \t#`"))  # of an empty row or a comment, perhaps


def splittings(line: str) -> list[tuple[str, list[str]]]:
    """The line's cells by each delimiter that it may have."""
    present = [it for it in DELIMITERS if it in line.strip()] or [","] * bool(line.strip())
    return [(it, next(_reader([line], it))) for it in present]


class Splitter:
    """A quoted cell may run on over several lines, unless that would hold up `live` rows."""

    def __init__(self, header: Header, delimiter: str, prefixed: bool, live: bool) -> None:
        self._header, self._delimiter, self._live = header, delimiter, live
        self._width, self._titles = len(header.cells), [tidy(cell) for cell in header.cells]
        first = {name for name, it in header.columns.items() if it.place == 0}
        numbers_first = first & {"time", *STAMPS, *LENGTHS}
        self._prefix = prefix.ANY if prefixed else prefix.MARKED if numbers_first else prefix.DATED
        self._wrapped = prefixed
        self._latest: deque[str] = deque(maxlen=ALIKE_ROWS)

    def blocks(self, batches: Batches, before: int) -> Iterator[Rows]:
        """`before` counts the lines up to the header."""
        for lines in filter(None, batches):
            unended = isinstance(lines, Unended)
            times, lines = self._unwrapped(lines)
            rows = self._regular(lines) or self._irregular(lines, batches, unended or bool(times))
            if times and "time" not in rows.cells:
                rows.cells["time"] = Texts.of(times)[rows.line]
            if unended and len(rows.line) and self._is_cut(lines[0]):
                rows.broken[0] = CUT
            if len(rows.line):
                yield replace(rows, line=rows.line + before + 1, unended=unended)
            before += len(lines)
            self._latest.extend(lines[-ALIKE_ROWS:])

    def _unwrapped(self, lines: list[str]) -> tuple[Sequence[str], list[str]]:
        """The logger's times, if there are any, and the lines without them."""
        probes = lines[:2] + lines[len(lines) // 2 :][:1] + lines[-1:]
        self._wrapped |= any(map(self._is_wrapped, probes))
        if not self._wrapped:
            return (), lines
        times, bare = zip(*(prefix.unwrapped(line, self._prefix) for line in lines), strict=True)
        return times if any(times) else (), list(bare)

    def _is_wrapped(self, line: str) -> bool:
        """What looks like a prefix is the row's first cell, unless a whole row follows it."""
        rest = prefix.unwrapped(line, self._prefix)[1]
        marked = prefix.unwrapped(line, prefix.MARKED)[1] != line
        return marked or (rest != line and self._shape(rest)[0] >= self._width)

    def _regular(self, lines: list[str]) -> Rows | None:
        """The quick way, for lines without quotes, comments, gaps or a repeated header."""
        text = "\n".join(lines) + "\n"
        if self._delimiter == " " or '"' in text or max(self._titles, key=len) in text:
            return None
        columns = Texts.split(text, self._delimiter, self._width)
        if not columns or _ODD_INITIALS[columns[0].initials].any():
            return None
        cells = {name: columns[it.place] for name, it in self._header.columns.items()}
        return Rows(np.arange(len(lines)), cells)

    def _irregular(self, lines: list[str], batches: Batches, singly: bool) -> Rows:
        width, places, broken = self._width, [], {}
        rows: list[list[str]] = []
        for place, row in self._records(lines, batches, singly or self._live):
            if row is None:
                broken[len(rows)], row = UNCLOSED, []
            elif self._is_no_row(row):
                continue
            elif "".join(row[width:]).strip():
                hint = "; is there a decimal comma?" * (self._delimiter == ",")
                broken[len(rows)] = f"{len(row)} cells, but the header has {width}{hint}"
            places.append(place)
            rows.append(row + [""] * (width - len(row)))
        columns = self._header.columns.items()
        cells = {name: Texts.of([row[it.place] for row in rows]) for name, it in columns}
        return Rows(np.array(places, np.int64), cells, broken)

    def _records(
        self, lines: list[str], batches: Batches, singly: bool
    ) -> Iterator[tuple[int, list[str] | None]]:
        """Each with its first line's place. `lines` grows where a cell runs on beyond them."""
        taken = 0

        def feed(first: int) -> Iterator[str]:
            nonlocal taken
            while not (singly and taken > first):
                if taken == len(lines):
                    lines.extend(next(batches, []))
                    if taken == len(lines):
                        break
                taken += 1
                yield lines[taken - 1] + "\n"
            raise csv.Error

        while taken < len(lines):
            place = taken
            try:
                if '"' in lines[place] or self._delimiter == " ":
                    yield place, next(_reader(feed(place), self._delimiter))
                else:
                    taken += 1
                    yield place, lines[place].split(self._delimiter)
            except csv.Error:
                yield place, None

    def _is_no_row(self, row: list[str]) -> bool:
        """An empty row, a comment or a repeated header."""
        first = row[0].lstrip() if row else ""
        comment = first[:1] == "#" and (len(row) != self._width or first[1:2] in " #")
        if comment or first.startswith("```") or not "".join(row).strip():
            return True
        return self._titles[0] in first and [tidy(cell) for cell in row] == self._titles

    def _is_cut(self, line: str) -> bool:
        """Whether an unended line stops short of the cells, or the decimals, of those before."""
        if re.search(r"\d\.$", line):
            return True
        shapes = {self._shape(it) for it in self._latest}
        if len(self._latest) < ALIKE_ROWS or len(shapes) > 1:
            return False
        return self._shape(line) < shapes.pop()

    def _shape(self, line: str) -> tuple[int, int]:
        cells = next(_reader([line], self._delimiter), None) or [""]
        decimals = re.fullmatch(r"-?\d+[.,](\d+)", cells[-1].strip())
        return len(cells), len(decimals[1]) if decimals else 0


def _reader(lines: Iterable[str], delimiter: str) -> Any:
    if delimiter == " ":
        lines = map(str.strip, lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
