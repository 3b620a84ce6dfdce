"""A table's text cells as ids, lengths and instants, a whole column at a time where it is plain."""

import math
import operator
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain
from typing import TypeVar

import numpy as np

from protocol.arrays import Floats
from protocol.errors import InputError
from syncloc.inputs.tables import numbers
from syncloc.inputs.tables.csv_text import unprotect
from syncloc.inputs.tables.exact import Exact, scaled_column
from syncloc.inputs.tables.header import LENGTHS, STAMPS
from syncloc.inputs.tables.lines import is_legacy, tidy
from syncloc.inputs.tables.notes import Notes
from syncloc.inputs.tables.table import Grid, Table

MAX_ID_CHARACTERS = 64
_FLAGS = dict.fromkeys(["true", "t", "yes", "y", "1", "x", "on", "wahr", "vrai"], True)
_FLAGS |= dict.fromkeys(["false", "f", "no", "n", "0", "off", "falsch", "faux"], False)
_FLAGS |= dict.fromkeys(numbers.MISSING, False)
Value = TypeVar("Value")


class Cells:
    """The block of a table that is being read. A missing value is "", NaN or None.

    A cell that cannot be read is an error, unless the reader is `lenient`: then its row's place
    joins `unreadable`.
    """

    def __init__(self, table: Table, notes: Notes, lenient: bool = False) -> None:
        self.table, self._notes, self._lenient = table, notes, lenient
        self._mark: str | None = None
        self._text: dict[str, Sequence[str]] = {}
        self.lines: list[int] = []
        self.unreadable: set[int] = set()

    def __iter__(self) -> Iterator["Cells"]:
        table, width = self.table, len(self.table.header)
        title_at = min(column.place for column in table.columns.values())
        for lines, rows in table.blocks:
            self.lines, self.unreadable = lines, set()
            columns = rows.columns() if isinstance(rows, Grid) else []
            regular = len(columns) == width and table.header[title_at] not in columns[title_at]
            if not regular or min(columns[0]) < "$":  # an empty row or a comment, perhaps
                columns = list(zip(*self._squared(rows), strict=True))
            if self.lines:
                self._text = {name: columns[it.place] for name, it in table.columns.items()}
                self._mark = self._mark or self._find_mark()
                yield self

    def ids(self, name: str) -> list[str]:
        cells = self._text[name]
        try:
            known = {cell: self._id(cell) for cell in set(cells)}
        except ValueError:
            return self._each(name, self._id, "")
        unchanged = all(map(operator.is_, known, known.values()))
        return list(cells if unchanged else map(known.__getitem__, cells))

    def flags(self, name: str) -> list[bool]:
        return self._each(name, _flag, False) if name in self._text else [False] * len(self.lines)

    def metres(self, name: str) -> Floats:
        if name not in self._text:
            return np.full(len(self.lines), np.nan)
        cells, column = self._text[name], self.table.columns[name]
        try:
            if self._mark == "," or "_" in "".join(cells):
                raise ValueError
            values = list(map(float, cells))
        except ValueError:
            values = self._each(name, lambda cell: self._length(cell, column.unit or "m"), math.nan)
        # Dividing makes 8246 mm the very same float as 8.246 m.
        return np.asarray(np.array(values) / (1 / column.metres))

    def integers(self, name: str, factor: int) -> Exact:
        """The cells times `factor`, exactly. A factor of 1 is for counters."""
        cells, unit = self._text[name], self.table.columns[name].unit or "s"
        if (values := scaled_column(cells, factor, self._mark)) is not None:
            return values
        each = self._each(name, lambda cell: self._integer(cell, factor, unit), None)
        return np.array(each, object)

    def fail(self, at: int, cause: str) -> None:
        if not self._lenient:
            raise InputError(f"{self.table.where(self.lines[at])}: {cause}")
        self.unreadable.add(at)

    def _squared(self, rows: Iterable[Sequence[str]]) -> list[Sequence[str]]:
        """Without empty rows, comments and repeated headers, and all as wide as the header."""
        header, lines = self.table.header, self.lines
        width, titles = len(header), [tidy(cell) for cell in header]
        squared: list[Sequence[str]] = []
        self.lines = []
        for line, row in zip(lines, rows, strict=True):
            first = row[0].lstrip() if row else ""
            comment = first[:1] == "#" and (len(row) != width or first[1:2] in " #")
            if comment or first.startswith("```") or not "".join(row).strip():
                continue
            if titles[0] in first and [tidy(cell) for cell in row] == titles:
                continue
            self.lines.append(line)
            if "".join(row[width:]).strip():
                hint = "; is there a decimal comma?" * (self.table.delimiter == ",")
                self.fail(len(squared), f"{len(row)} cells, but the header has {width}{hint}")
            squared.append([*row[:width], *[""] * (width - len(row))])
        return squared

    def _find_mark(self) -> str | None:
        """A file without commas in its numbers needs no decision."""
        columns = [it for name, it in self._text.items() if name in (*LENGTHS, *STAMPS, "time")]
        if not any("," in "".join(column) for column in columns):
            return None
        proofs = Counter(filter(None, map(numbers.decimal_mark, chain(*columns))))
        if len(proofs) == 1:
            return next(iter(proofs))
        return "," if self.table.delimiter == ";" and not proofs else None

    def _each(self, name: str, convert: Callable[[str], Value], missing: Value) -> list[Value]:
        values = []
        for at, cell in enumerate(self._text[name]):
            try:
                values.append(convert(cell))
            except ValueError as error:
                self.fail(at, f"{name}: {tidy(cell)[:80]!r} {error}")
                values.append(missing)
        return values

    def _id(self, cell: str) -> str:
        if cell.isascii() and cell.isalnum() and len(cell) <= MAX_ID_CHARACTERS:
            return cell
        id_ = unicodedata.normalize("NFC", unprotect(tidy(cell)))
        if len(id_) > MAX_ID_CHARACTERS:
            raise ValueError(f"is longer than the limit of {MAX_ID_CHARACTERS} characters")
        if re.search(r"[\x00-\x1f\x7f-\x9f]", id_):
            raise ValueError("holds a control character")
        if is_legacy(cell):
            self._notes.warn(
                f"{self.table.name} is not UTF-8, so its ids were read as Windows-1252; "
                "if they look wrong, save it as UTF-8"
            )
        return id_

    def _length(self, cell: str, unit: str) -> float:
        text = numbers.plain_number(cell, self._mark, unit)
        try:
            return float(text or "nan")
        except ValueError:
            raise ValueError("is not a number") from None

    def _integer(self, cell: str, factor: int, unit: str) -> int | None:
        if ":" in cell and factor > 1:
            return numbers.clock_ps(cell)
        text = numbers.plain_number(cell, self._mark, unit)
        short = re.fullmatch(r"-?\d\.?(\d*)[eE]\+?(\d{1,3})", text)
        if short and int(short[2]) >= 9 and len(short[1]) < int(short[2]) and "E" in text:
            raise ValueError("has lost digits in a spreadsheet; export the column as text")
        return numbers.scaled(text, factor) if text else None


def _flag(cell: str) -> bool:
    if tidy(cell).lower() not in _FLAGS:
        raise ValueError("is neither true nor false")
    return _FLAGS[tidy(cell).lower()]
