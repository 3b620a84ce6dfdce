"""Read the tables of a continuous run in bounded memory, however long it was, even half written."""

import csv
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import TypeVar

from pydantic import BaseModel, ValidationError

from coordinator.referee.history import History
from coordinator.referee.periods import MAX_TRACK_POINTS
from coordinator.result import PeriodPoint, PeriodProgress
from protocol.errors import InputError
from syncloc.inputs.tables.csv_text import unprotect
from syncloc.outputs.storage.tables import FOREIGN_HEADER

HISTORY_FILE, TRACKS_FILE = "history.csv", "tracks.csv"
MAX_LINE_BYTES = 2**12
TAIL_BYTES = 400 * MAX_TRACK_POINTS  # enough for the points that are kept

Row = TypeVar("Row", bound=BaseModel)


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
        start = 0 if tail_bytes is None else size - tail_bytes
        skips = start > len(header)
        if skips:
            file.seek(start)
            next(lines, None)  # the rest of a line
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
