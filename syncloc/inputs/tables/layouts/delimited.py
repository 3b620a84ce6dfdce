"""Lines of delimited text under a header, as blocks of columns."""

import csv
import re
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from syncloc.inputs.tables.files.lines import Batches, Unended, tidy
from syncloc.inputs.tables.header import LENGTHS, STAMPS
from syncloc.inputs.tables.layouts import prefix
from syncloc.inputs.tables.table import CUT, Header, Rows
from syncloc.inputs.tables.text_column import TextColumn

DELIMITERS = (",", ";", "\t", "|", " ")
ALIKE_ROWS = 8  # so many rows of one shape show what the last row should look like
UNCLOSED = "a quote is never closed"
# A line that begins with one of these may be an empty row or a comment.
_SPECIAL_FIRST_BYTES = np.isin(np.arange(256), list(b"\0 \t#`"))


def split_line(line: str, delimiter: str) -> list[str]:
    return next(_reader([line], delimiter), [])


def possible_splits(line: str) -> list[tuple[str, list[str]]]:
    """The line's cells by each delimiter that it may have."""
    if not line.strip():
        return []
    present = [it for it in DELIMITERS if it in line.strip()] or [","]
    return [(it, split_line(line, it)) for it in present]


class DelimitedRows:
    """A quoted cell may run on over several lines, unless that would hold up `live` rows."""

    def __init__(self, header: Header, delimiter: str, prefixed: bool, live: bool) -> None:
        self._header, self._delimiter, self._live = header, delimiter, live
        self._width, self._titles = len(header.cells), [tidy(cell) for cell in header.cells]
        first = {name for name, it in header.columns.items() if it.position == 0}
        if prefixed:
            self._prefix = prefix.ANY
        elif first & {"time", *STAMPS, *LENGTHS}:  # a leading number is then the row's own
            self._prefix = prefix.BRACKETED
        else:
            self._prefix = prefix.DATED
        self._has_prefixes = prefixed
        self._latest_lines: deque[str] = deque(maxlen=ALIKE_ROWS)

    def blocks(self, batches: Batches, before: int) -> Iterator[Rows]:
        """`before` counts the lines up to the header."""
        for lines in filter(None, batches):
            unended = isinstance(lines, Unended)
            times, lines = self._split_prefixes(lines)
            rows = self._split_at_once(lines)
            if rows is None:
                one_line_each = self._live or unended or bool(times)
                rows = self._split_each(lines, batches, one_line_each)
            if times and "time" not in rows.cells:
                rows.cells["time"] = TextColumn.of(times)[rows.line]
            if unended and len(rows.line) and self._is_cut(lines[0]):
                rows.broken[0] = CUT
            if len(rows.line):
                yield replace(rows, line=rows.line + before + 1, unended=unended)
            before += len(lines)
            self._latest_lines.extend(lines[-ALIKE_ROWS:])

    def _split_prefixes(self, lines: list[str]) -> tuple[Sequence[str], list[str]]:
        """The logger's times, if there are any, and the lines without them."""
        probes = lines[:2] + lines[len(lines) // 2 :][:1] + lines[-1:]
        self._has_prefixes |= any(map(self._has_prefix, probes))
        if not self._has_prefixes:
            return (), lines
        times, bare = zip(*(prefix.split_prefix(line, self._prefix) for line in lines), strict=True)
        return times if any(times) else (), list(bare)

    def _has_prefix(self, line: str) -> bool:
        """What looks like a prefix is the row's first cell, unless a whole row follows it."""
        rest = prefix.split_prefix(line, self._prefix)[1]
        bracketed = prefix.split_prefix(line, prefix.BRACKETED)[1] != line
        return bracketed or (rest != line and self._shape(rest)[0] >= self._width)

    def _split_at_once(self, lines: list[str]) -> Rows | None:
        """The quick way, for lines without quotes, comments, gaps or a repeated header."""
        text = "\n".join(lines) + "\n"
        if self._delimiter == " " or '"' in text or max(self._titles, key=len) in text:
            return None
        columns = TextColumn.split(text, self._delimiter, self._width)
        if not columns or _SPECIAL_FIRST_BYTES[columns[0].first_bytes].any():
            return None
        cells = {name: columns[it.position] for name, it in self._header.columns.items()}
        return Rows(np.arange(len(lines)), cells)

    def _split_each(self, lines: list[str], batches: Batches, one_line_each: bool) -> Rows:
        width, indices, broken = self._width, [], {}
        rows: list[list[str]] = []
        for at, row in self._records(lines, batches, one_line_each):
            if row is None:
                broken[len(rows)], row = UNCLOSED, []
            elif self._is_skipped(row):
                continue
            elif "".join(row[width:]).strip():
                hint = "; is there a decimal comma?" if self._delimiter == "," else ""
                broken[len(rows)] = f"{len(row)} cells, but the header has {width}{hint}"
            indices.append(at)
            rows.append(row + [""] * (width - len(row)))
        columns = self._header.columns.items()
        cells = {name: TextColumn.of([row[it.position] for row in rows]) for name, it in columns}
        return Rows(np.array(indices, np.int64), cells, broken)

    def _records(
        self, lines: list[str], batches: Batches, one_line_each: bool
    ) -> Iterator[tuple[int, list[str] | None]]:
        """Each with its first line's index, and None if its quote is never closed.

        `lines` grows where a quoted cell runs on into the next batch.
        """
        taken = 0

        def feed(first: int) -> Iterator[str]:
            nonlocal taken
            while not (one_line_each and taken > first):
                if taken == len(lines):
                    lines.extend(next(batches, []))
                    if taken == len(lines):
                        break
                taken += 1
                yield lines[taken - 1] + "\n"
            raise csv.Error

        while taken < len(lines):
            at = taken
            try:
                if '"' in lines[at] or self._delimiter == " ":
                    yield at, next(_reader(feed(at), self._delimiter))
                else:
                    taken += 1
                    yield at, lines[at].split(self._delimiter)
            except csv.Error:
                yield at, None

    def _is_skipped(self, row: list[str]) -> bool:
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
        shapes = {self._shape(it) for it in self._latest_lines}
        if len(self._latest_lines) < ALIKE_ROWS or len(shapes) > 1:
            return False
        return self._shape(line) < shapes.pop()

    def _shape(self, line: str) -> tuple[int, int]:
        """How many cells the line has, and how many decimals its last one."""
        cells = split_line(line, self._delimiter) or [""]
        decimals = re.fullmatch(r"-?\d+[.,](\d+)", cells[-1].strip())
        return len(cells), len(decimals[1]) if decimals else 0


def _reader(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    if delimiter == " ":
        lines = map(str.strip, lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
