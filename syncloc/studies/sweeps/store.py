"""A sweep's folder of CSV tables, which survives a kill at any moment.

A trial's rows in the tables of details are written first, and count only once its row in
`trials.csv` is whole. Every row is one line that begins with its trial's id.
"""

import csv
import io
import json
import math
import os
import sys
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

from protocol.errors import InputError, RunError
from syncloc.inputs.tables.csv_text import unprotect, write_rows
from syncloc.outputs.storage.writing import entries_of
from syncloc.studies.sweeps.trial import ADDED_FIGURES, DETAILS, FIGURES, Record, Trial

FORMAT = "1"
TRIALS = "trials"
MAX_LINE_BYTES = 2**17
Cells = dict[str, str]
RESUME_HINT = "finished trials are kept, and the same command resumes"
_OUT_HINT = "choose another --out"


class Store:
    def __init__(self, folder: Path, keys: Sequence[str], details: bool) -> None:
        self.folder = folder
        labels = ("trial", "format", "version", "scenario", "set", "engine", "algorithm", "seed")
        self._columns = {name: ("trial", *DETAILS[name]) for name in DETAILS if details}
        self._columns[TRIALS] = (*labels, *keys, "error", *FIGURES)  # last, as it is written last
        self._added = {
            table: [name for name in columns if name in ADDED_FIGURES]
            for table, columns in self._columns.items()
        }
        self.errors: dict[str, str] = {}  # of every stored trial; empty if it gave a result

    def path(self, table: str) -> Path:
        return self.folder / f"{table}.csv"

    def resume(self, only: Collection[str] | None) -> None:
        """Check everything before changing anything, then drop what a kill left half written."""
        if not self.path(TRIALS).exists():
            if any(not name.startswith(".") for name in entries_of(self.folder)):
                raise InputError(f"{self.folder}: holds other files and no sweep; {_OUT_HINT}")
            self._replace(TRIALS, [])
        self._adopt_earlier_columns()
        self._load_trials(only)
        self._check_details()
        self.arrange([])

    def add(self, trial: Trial, record: Record) -> None:
        own = {"format": FORMAT, "engine": trial.engine, "seed": trial.seed}
        tables = {**record.details, TRIALS: [trial.labels | own | record.cells]}
        for table, columns in self._columns.items():
            rows = [{"trial": trial.id} | row for row in tables.get(table, [])]
            with self.path(table).open("ab") as file:
                file.write(_encode([_cell(row.get(name)) for name in columns] for row in rows))
                file.flush()
                os.fsync(file.fileno())
        self.errors[trial.id] = str(record.cells.get("error", ""))

    def arrange(self, first: Iterable[str]) -> None:
        """Rewrite each table with the stored trials only, beginning with these in their order."""
        order = [id_ for id_ in dict.fromkeys([*first, *self.errors]) if id_ in self.errors]
        for table in self._columns:
            self._replace(table, self._lines_of(table, order))

    def rows(self, table: str) -> Iterator[Cells]:
        return (row for _, row in self._read(table))

    def _adopt_earlier_columns(self) -> None:
        """A folder of an earlier release keeps its columns, which lack the last few of today's."""
        for table, columns in self._columns.items():
            header = next((tuple(cells) for _, _, cells in self._scan(table)), ())
            shared, missing = columns[: len(header)], columns[len(header) :]
            if header == shared and set(missing) <= set(ADDED_FIGURES):
                self._columns[table] = header

    def _load_trials(self, only: Collection[str] | None) -> None:
        for line, row in self._read(TRIALS):
            where = f"{self.path(TRIALS)}: line {line}"
            if row["trial"] in self.errors:
                raise InputError(f"{where}: trial {row['trial']} appears twice")
            if only is not None and row["trial"] not in only:
                raise InputError(
                    f"{where}: holds a different sweep: this one lacks its trial of "
                    f"{row['algorithm']} on {row['scenario']} with seed {row['seed']}, "
                    f"or has other settings; {_OUT_HINT}"
                )
            _check_figures(row, where)
            self.errors[row["trial"]] = row["error"]

    def _check_details(self) -> None:
        for table in self._columns.keys() - {TRIALS}:
            kept = {row["trial"] for _, row in self._read(table)}
            lost = [id_ for id_, error in self.errors.items() if not error and id_ not in kept]
            if lost and table == "history":  # a network may have no agents
                raise InputError(f"{self.path(table)}: lacks trial {lost[0]}; {_OUT_HINT}")

    def _read(self, table: str) -> Iterator[tuple[int, Cells]]:
        path, header = self.path(table), None
        for number, _, cells in self._scan(table):
            if header is None:
                header = cells
                continue
            row = dict(zip(header, map(unprotect, cells), strict=False))
            if row.get("format", FORMAT).isdecimal() and row.get("format", FORMAT) != FORMAT:
                raise InputError(f"{path}: format {row['format']} needs a later version of syncloc")
            self._check_header(table, header)
            if len(cells) != len(header):
                raise InputError(
                    f"{path}: line {number}: damaged: {len(cells)} cells, not {len(header)}"
                )
            yield number, dict.fromkeys(self._added[table], "") | row
        if path.exists():
            self._check_header(table, header or [])

    def _check_header(self, table: str, header: list[str]) -> None:
        columns = self._columns[table]
        if tuple(header) == columns:
            return
        if header[:1] != ["trial"]:
            cause = "not a sweep's table as syncloc writes it, with commas and in UTF-8"
        else:
            differing = (set(header) ^ set(columns)) - set(ADDED_FIGURES)
            names = ", ".join(sorted(differing)) or "their order"
            cause = f"holds a different sweep: the columns differ in {names:.200}"
        raise InputError(f"{self.path(table)}: line 1: {cause}; {_OUT_HINT}")

    def _scan(self, table: str) -> Iterator[tuple[int, range, list[str]]]:
        """Each whole line that is not blank: its number, its range of bytes and its cells."""
        path, start = self.path(table), 0
        if not path.exists():
            return
        with path.open("rb") as file:
            for number, line in enumerate(iter(lambda: file.readline(MAX_LINE_BYTES), b""), 1):
                span = range(start, start + len(line))
                start = span.stop
                if len(line) == MAX_LINE_BYTES:
                    raise InputError(f"{path}: line {number}: over {MAX_LINE_BYTES:,} bytes long")
                if not line.endswith(b"\n") or not line.strip(b", \t\r\n"):
                    continue
                try:
                    cells = next(csv.reader([line.decode().removeprefix("\ufeff")]))
                except (UnicodeDecodeError, csv.Error):
                    raise InputError(f"{path}: line {number}: not CSV in UTF-8") from None
                yield number, span, cells

    def _lines_of(self, table: str, order: list[str]) -> Iterator[bytes]:
        spans: dict[str, list[range]] = defaultdict(list)
        for _, span, cells in self._scan(table):
            own = spans[cells[0]]
            if own and own[-1].stop == span.start:  # adjacent lines are copied in one piece
                own[-1] = range(own[-1].start, span.stop)
            else:
                own.append(span)
        if spans:
            with self.path(table).open("rb") as file:
                for span in (span for id_ in order for span in spans[id_]):
                    file.seek(span.start)
                    yield file.read(len(span))

    def _replace(self, table: str, lines: Iterable[bytes]) -> None:
        draft = self.folder / f".{table}.draft"
        try:
            with draft.open("wb") as file:
                file.write(_encode([self._columns[table]]))
                file.writelines(lines)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(self.path(table))
        finally:
            draft.unlink(missing_ok=True)


@contextmanager
def open_store(
    folder: Path, keys: Sequence[str], details: bool, only: Collection[str] | None
) -> Iterator[Store]:
    """Make or resume a folder. It is refused if it holds a trial that is not among `only`."""
    store = Store(folder, keys, details)
    with ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            stack.enter_context(_locked(folder))
            store.resume(only)
        except BlockingIOError:
            raise InputError(f"{folder}: another sweep is running in this folder") from None
        except FileExistsError:
            raise InputError(f"{folder}: is a file, but --out names a folder") from None
        except OSError as error:
            raise InputError(f"{error.filename or folder}: {error.strerror}") from None
        try:
            yield store
        except OSError as error:
            cause = f"{error.filename or folder}: {error.strerror or error}"
            raise RunError(f"{cause}; {RESUME_HINT}") from error


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """The system drops the lock when its holder dies. Windows cannot lock a folder."""
    with ExitStack() as stack:
        if sys.platform != "win32":
            import fcntl

            descriptor = os.open(folder, os.O_RDONLY)
            stack.callback(os.close, descriptor)
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        yield


def _check_figures(row: Cells, where: str) -> None:
    for name in FIGURES:
        required = name == "air_bytes" and not row["error"]
        if (row[name] or required) and not _is_finite_number(row[name]):
            raise InputError(f"{where}: {name}: {row[name]!r:.40} is not a number")


def _is_finite_number(text: str) -> bool:
    try:
        return math.isfinite(float(text))
    except ValueError:
        return False


def _cell(value: object) -> object:
    if isinstance(value, list | dict):
        return json.dumps(value, ensure_ascii=False)
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return " ".join(value.replace("\0", "").splitlines()) if isinstance(value, str) else value


def _encode(rows: Iterable[Sequence[object]]) -> bytes:
    text = io.StringIO()
    write_rows(text, rows)
    return text.getvalue().encode(errors="replace")
