"""Write CSV that spreadsheets open safely, and read our own back."""

import csv
from collections.abc import Iterable, Iterator, Sequence
from typing import TextIO

from node.console.cells import FORMULA_STARTS, protected


def protect(cell: object) -> object:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    if isinstance(cell, bool):
        return str(cell).lower()
    return protected(cell) if isinstance(cell, str) else cell


def unprotect(cell: str) -> str:
    return cell[1:] if cell[:1] == "'" and cell.lstrip("'").startswith(FORMULA_STARTS) else cell


def write_rows(file: TextIO, rows: Iterable[Sequence[object]]) -> None:
    """None becomes an empty cell."""
    csv.writer(file, lineterminator="\n").writerows([protect(cell) for cell in row] for row in rows)


def read_rows(file: TextIO) -> Iterator[dict[str, str | None]]:
    for row in csv.DictReader(file):
        yield {key: unprotect(cell) if cell else None for key, cell in row.items() if key}
