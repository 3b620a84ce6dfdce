"""The sheets of an .xlsx workbook as lines of CSV, one for each row."""

import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta
from itertools import islice
from typing import Any

from protocol.errors import InputError
from syncloc.inputs.tables.files.lines import Batches

MAX_UNPACKED_BYTES = 2**29
MAX_SHEET_ROWS = 2**20  # as in Excel
BATCH_ROWS = 5_000
KEPT_DIGITS = 15  # a spreadsheet rounds a longer number


def is_workbook(archive: zipfile.ZipFile) -> bool:
    return "xl/workbook.xml" in archive.namelist()


def sheets(archive: zipfile.ZipFile, name: str) -> Iterator[tuple[str, Batches]]:
    """Each visible sheet's name for messages, and its lines."""
    import openpyxl

    if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
        limit = f"{MAX_UNPACKED_BYTES // 2**20} MiB"
        raise InputError(f"{name}: unpacks to more than the limit of {limit}; save it as CSV")
    with _reading(name):
        book = openpyxl.load_workbook(archive.fp, read_only=True, data_only=True)
    visible = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    for sheet in visible:
        yield f"{name}: {sheet.title}" if len(visible) > 1 else name, _lines(sheet, name)


def _lines(sheet: Any, name: str) -> Batches:
    sheet.reset_dimensions()  # some programs state a wrong size
    rows = sheet.iter_rows(values_only=True)
    for _ in range(0, MAX_SHEET_ROWS + BATCH_ROWS, BATCH_ROWS):
        with _reading(name):
            lines = list(map(_line, islice(rows, BATCH_ROWS)))
        if not lines:
            return
        yield lines
    raise InputError(f"{name}: a sheet has more rows than the limit of {MAX_SHEET_ROWS:,}")


@contextmanager
def _reading(name: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles, which are not read
            yield
    except Exception as error:  # openpyxl passes on whatever its parsers raise
        raise InputError(f"{name}: the workbook cannot be read: {error}") from None


def _line(row: Sequence[object]) -> str:
    cells = [re.sub(r"[\r\n\0]+", " ", _text(value)) for value in row]
    if not any(cells[1:]):
        return "".join(cells)  # a log or a CSV file that was pasted into the first column
    return ",".join(map(_quoted, cells))


def _quoted(cell: str) -> str:
    return '"' + cell.replace('"', '""') + '"' if "," in cell or '"' in cell else cell


def _text(value: object) -> str:
    if isinstance(value, timedelta):
        return str(value.total_seconds())
    if isinstance(value, int | float) and abs(value) >= 10**KEPT_DIGITS:
        return f"{value:.{KEPT_DIGITS - 1}E}"
    return "" if value is None else str(value)
