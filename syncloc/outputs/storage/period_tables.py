"""Read the tables of a continuous run in bounded memory, however long it was, even half written."""

import csv
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import TypeVar

from pydantic import BaseModel, ValidationError

from coordinator.referee.history import History
from coordinator.referee.periods import MAX_TRACK_POINTS
from coordinator.result import RADIO_FIGURES, PeriodPoint, PeriodProgress, Progress
from protocol.errors import InputError
from syncloc.inputs.tables.csv_text import unprotect

HISTORY_FILE, TRACKS_FILE = "history.csv", "tracks.csv"
FOREIGN_HEADER = (
    "line 1: not the header that syncloc wrote; a spreadsheet must save it with commas and in UTF-8"
)
MAX_LINE_BYTES = 2**12
TAIL_BYTES = 400 * MAX_TRACK_POINTS

Row = TypeVar("Row", bound=BaseModel)


def history_columns(kind: type[Progress], profiled: bool) -> list[str]:
    """Those of a radio profile come last, and only in a run that has one."""
    columns = [name for name in kind.model_fields if name not in RADIO_FIGURES]
    return [*columns, *RADIO_FIGURES] if profiled else columns


def read_history(folder: Path, last_period: int) -> History:
    history = History()
    for progress in _rows(folder / HISTORY_FILE, PeriodProgress):
        if progress.round <= last_period:
            history.add(progress)
    return history


def read_tracks(folder: Path, last_period: int) -> list[PeriodPoint]:
    """The latest points."""
    points = _rows(folder / TRACKS_FILE, PeriodPoint, TAIL_BYTES)
    return list(deque((it for it in points if it.step <= last_period), MAX_TRACK_POINTS))


def _rows(path: Path, kind: type[Row], tail_bytes: int | None = None) -> Iterator[Row]:
    """A last line without its end is still being written, or was when the run was killed."""
    if not path.exists():
        return
    with path.open("rb") as file:
        header, size = file.readline(MAX_LINE_BYTES), path.stat().st_size
        lines = enumerate(iter(lambda: file.readline(MAX_LINE_BYTES), b""), 2)
        skips = tail_bytes is not None and size - tail_bytes > len(header)
        if tail_bytes and skips:
            file.seek(size - tail_bytes)
            next(lines, None)
        where = "line 1"
        try:
            names = _cells(header)
            if header and not set(names) & set(kind.model_fields):
                raise InputError(f"{path}: {FOREIGN_HEADER}")
            for number, line in lines:
                where = f"near byte {file.tell():,}" if skips else f"line {number}"
                if len(line) == MAX_LINE_BYTES:
                    raise InputError(f"{path}: {where}: longer than {MAX_LINE_BYTES:,} bytes")
                if line.endswith(b"\n") and line.strip():
                    cells = [unprotect(cell) if cell else None for cell in _cells(line)]
                    yield kind.model_validate(dict(zip(names, cells, strict=False)))
        except ValidationError as error:
            problem = error.errors()[0]
            raise InputError(f"{path}: {where}: {problem['loc'][0]}: {problem['msg']}") from None
        except (UnicodeDecodeError, csv.Error) as error:
            raise InputError(f"{path}: {where}: damaged: {error}") from None


def _cells(line: bytes) -> list[str]:
    return next(csv.reader([line.decode().removeprefix("\ufeff")]), [])
