"""A table's text cells as ids, lengths and instants: plain ones at once, the rest one by one."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import NamedTuple, TypeVar

import numpy as np

from protocol.arrays import Bools, Floats, Ints
from protocol.errors import InputError
from syncloc.inputs.notes import Notes
from syncloc.inputs.tables.csv_text import unprotect
from syncloc.inputs.tables.files.lines import has_non_utf8_bytes, tidy
from syncloc.inputs.tables.header import ANGLES, LENGTHS, METRES, STAMPS
from syncloc.inputs.tables.table import CUT, Rows, Table
from syncloc.inputs.tables.text_column import POWERS_OF_TEN
from syncloc.inputs.tables.values import numbers
from syncloc.inputs.tables.values.dates import Calendar
from syncloc.inputs.tables.values.exact import Exact, compact, scaled_decimals

MAX_ID_CHARACTERS = 64
FLOAT_DIGITS = 15  # a float holds any integer of so many
_FLAGS = dict.fromkeys(["true", "t", "yes", "y", "1", "x", "on", "wahr", "vrai"], True)
_FLAGS |= dict.fromkeys(["false", "f", "no", "n", "0", "off", "falsch", "faux"], False)
_FLAGS |= dict.fromkeys(numbers.MISSING_WORDS, False)
_NUMERIC = (*LENGTHS, *ANGLES, *STAMPS, "time")
Value = TypeVar("Value")


class Labels(NamedTuple):
    """Columns of ids, as indices into one list."""

    names: list[str]  # distinct; the first is "", for a missing id
    indices: Ints  # (columns, rows)


class Cells:
    """The block of a table that is being read.

    A cell that cannot be read is an error, unless the reader is `lenient`, or it `expects_cut` and
    the row is an unended last line. Then the row joins `unreadable`.
    """

    def __init__(
        self, table: Table, notes: Notes, lenient: bool = False, expects_cut: bool = False
    ) -> None:
        self.table, self._notes = table, notes
        self._lenient, self._expects_cut = lenient, expects_cut
        self.calendar = Calendar()
        self._decimal_mark: str | None = None
        self.rows = Rows(np.arange(0), {})
        self.unreadable: Bools = np.zeros(0, bool)

    def __iter__(self) -> Iterator["Cells"]:
        """Moves on to each block in turn, and yields itself."""
        for rows in self.table.blocks:
            self.rows, self.unreadable = rows, np.zeros(len(rows.line), bool)
            for at, cause in rows.broken.items():
                if cause != CUT or self._expects_cut:
                    self.fail(at, cause)
            self._decimal_mark = self._decimal_mark or self._find_decimal_mark()
            yield self

    def __len__(self) -> int:
        return len(self.rows.line)

    def __contains__(self, name: str) -> bool:
        return name in self.rows.cells

    def fail(self, at: int, cause: str) -> None:
        if not (self._lenient or (self._expects_cut and self.rows.unended)):
            raise InputError(f"{self.table.where(self.rows.line[at])}: {cause}")
        self.unreadable[at] = True

    def labels(self, *columns: str) -> Labels:
        index_of, indices = {"": 0}, []
        for name in columns:
            cells, cell_of_row = self.rows.cells[name].grouped()
            try:
                ids = list(map(self._id, cells))
            except ValueError:  # again row by row, to name the line
                cell_of_row = np.arange(len(self))
                ids = self._convert_each(name, cell_of_row, self._id, "")
            index = np.array([index_of.setdefault(id_, len(index_of)) for id_ in ids], int)
            indices.append(index[cell_of_row])
        return Labels(list(index_of), np.array(indices))

    def ids(self, name: str) -> list[str]:
        """With "" for a missing one."""
        if name not in self:
            return [""] * len(self)
        names, indices = self.labels(name)
        return [names[at] for at in indices[0].tolist()]

    def flags(self, name: str) -> list[bool]:
        if name not in self:
            return [False] * len(self)
        return self._convert_each(name, np.arange(len(self)), _flag, False)

    def metres(self, name: str) -> Floats:
        # Dividing makes 8246 mm the very same float as 8.246 m.
        unit = self.table.unit(name) or "m"
        return self.floats(name, unit) / (1 / METRES[unit])

    def floats(self, name: str, unit: str) -> Floats:
        """With NaN for a missing one. A cell may end in its `unit`."""
        if name not in self:
            return np.full(len(self), np.nan)
        texts = self.rows.cells[name]
        plain, negative, whole, fraction, places = texts.decimals(self._decimal_mark or ".")
        values = (whole * POWERS_OF_TEN[places] + fraction) / POWERS_OF_TEN[places]
        np.negative(values, out=values, where=negative)
        irregular = np.flatnonzero(~plain | (texts.end - texts.start > FLOAT_DIGITS))
        values[irregular] = self._irregular_floats(name, irregular, unit)
        return np.asarray(values)

    def _irregular_floats(self, name: str, rows: Ints, unit: str) -> list[float]:
        texts, mark = self.rows.cells[name][rows], self._decimal_mark
        # `float` is far faster, but would misread 1.234 among decimal commas, and accepts 1_000.
        if mark != "," and not texts.contains("_"):
            with suppress(ValueError):
                return [float(cell or "nan") for cell in texts.strings]
        return self._convert_each(name, rows, lambda it: numbers.to_float(it, mark, unit), np.nan)

    def integers(self, name: str, factor: int) -> tuple[Exact, Bools]:
        """The cells times `factor`, exactly, and which are missing. Counters have a factor of 1."""
        texts, unit = self.rows.cells[name], self.table.unit(name) or "s"
        decimals = texts.decimals(self._decimal_mark or ".")
        values, missing = scaled_decimals(decimals, factor), texts.first_bytes == 0
        irregular = np.flatnonzero(~decimals.plain & ~missing)
        if not len(irregular):
            return values, missing

        def convert(cell: str) -> int | None:
            if ":" in cell and factor > 1:
                return self.calendar.picoseconds(cell)
            return numbers.to_integer(cell, self._decimal_mark, unit, factor)

        self.calendar.learn_order(texts[irregular].strings)
        converted = self._convert_each(name, irregular, convert, None)
        values = values.astype(object)
        values[irregular] = [value or 0 for value in converted]
        missing[irregular] = [value is None for value in converted]
        return compact(values), missing

    def _find_decimal_mark(self) -> str | None:
        """A file without commas in its numbers needs no decision."""
        columns = [it for name, it in self.rows.cells.items() if name in _NUMERIC]
        if not any(column.contains(",") for column in columns):
            return None
        cells = (cell for column in columns for cell in column.strings)
        proofs = Counter(filter(None, map(numbers.decimal_mark, cells)))
        if len(proofs) == 1:
            return next(iter(proofs))
        return "," if self.table.delimiter == ";" and not proofs else None

    def _convert_each(
        self, name: str, rows: Ints, convert: Callable[[str], Value], missing: Value
    ) -> list[Value]:
        values = []
        for at, cell in zip(rows.tolist(), self.rows.cells[name][rows].strings, strict=True):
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
        if re.search(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]", id_):
            raise ValueError("holds a control character")
        if has_non_utf8_bytes(cell):
            self._notes.warn(
                f"{self.table.name} is not UTF-8, so its ids were read as Windows-1252; "
                "if they look wrong, save it as UTF-8"
            )
        return id_


def _flag(cell: str) -> bool:
    if tidy(cell).lower() not in _FLAGS:
        raise ValueError("is neither true nor false")
    return _FLAGS[tidy(cell).lower()]
