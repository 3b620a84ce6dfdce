"""Where the rows' text goes: an open file and a run folder. If one fails, the other goes on."""

from collections.abc import Mapping
from pathlib import Path
from typing import TextIO

from coordinator.result import TrackResult
from node.console.stdio import is_closed_pipe
from syncloc.outputs.storage.run_folder import fill
from syncloc.outputs.storage.writing import GrowingFile, claim

ROWS_FILE = "rows.csv"


class OutputGoneError(Exception):
    """Nobody wants further rows, or nothing can take them."""


class RowFiles:
    """The folder's file has its final name from the start, so that a killed run leaves its rows."""

    def __init__(self, folder: Path | None, csv: TextIO | None) -> None:
        self._csv, self._asked_folder, self._folder = csv, folder, folder
        self._file: GrowingFile | None = None
        self._failures: dict[str, str] = {}  # a warning for each output
        if not folder:
            return
        try:
            self._folder = claim(folder, ROWS_FILE)
            self._file = GrowingFile(self._folder / ROWS_FILE)
        except OSError as error:
            self._failures[str(folder)] = f"{folder}: {error.strerror}; nothing is stored"

    @property
    def wanted(self) -> bool:
        return bool(self._csv or self._file)

    def write(self, text: str) -> None:
        if self._file:
            self._file.write(text)
        if not self._csv:
            return
        try:
            self._csv.write(text)
            self._csv.flush()
        except OSError as error:
            if is_closed_pipe(error):
                raise OutputGoneError from None
            name, self._csv = error.filename or "csv", None
            self._failures[name] = f"{name}: {error.strerror}; it lacks the later rows"
            if not self._file:
                raise OutputGoneError from None

    def finish(self, result: TrackResult, texts: Mapping[str, str]) -> TrackResult:
        """Store the result and `texts` beside the rows."""
        if self._folder != self._asked_folder:
            warning = (
                f"{self._asked_folder} was taken meanwhile, so the run is stored in {self._folder}"
            )
            self._failures[str(self._asked_folder)] = warning
        if self._file and self._folder:
            self._file.close()
            if error := self._file.failure:
                rows = max(self._file.lines - 1, 0)
                warning = f"{error.strerror}; it has only the first {rows:,} rows"
                self._failures[ROWS_FILE] = f"{self._folder / ROWS_FILE}: {warning}"
        for name, warning in self._failures.items():
            result = result.lacking([name], warning)
        return fill(self._folder, result, texts) if self._file and self._folder else result
