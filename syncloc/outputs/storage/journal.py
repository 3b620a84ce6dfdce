"""Store a continuous run as it goes, and go on with one whose coordinator was killed."""

import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TextIO

from coordinator.engines.outcome import Outcome
from coordinator.engines.stopping import stop_requests
from coordinator.network import ContinuousNetwork
from coordinator.referee.history import Span
from coordinator.referee.periods import PeriodReferee
from coordinator.referee.scoring import ScoredPeriod
from coordinator.referee.tracks import point_fields, point_rows
from coordinator.result import ContinuousResult, Engine, PeriodProgress, ProgressHook
from protocol.errors import InputError
from protocol.release import VERSION
from syncloc.inputs.tables.csv_text import write_rows
from syncloc.outputs.storage.checkpoint import CHECKPOINT_FILE, Checkpoint, StoredSnapshot
from syncloc.outputs.storage.period_tables import HISTORY_FILE, TRACKS_FILE, read_history
from syncloc.outputs.storage.run_folder import RESULT_FILE, SCENARIO_FILE, fill
from syncloc.outputs.storage.tables import history_columns
from syncloc.outputs.storage.writing import check_target, write_files

CHECKPOINT_S = 1.0  # of real time
CHECKPOINT_SHARE = 0.1  # of the time, at most: a checkpoint of thousands of nodes is slow
# Each time that a table has grown by this much, it goes on at half the rate.
HALVING_BYTES = {HISTORY_FILE: 8 * 2**20, TRACKS_FILE: 64 * 2**20}
UNFINISHED = "this run has not ended: it is still going, or its coordinator was killed"


def is_unfinished(folder: Path) -> bool:
    return (folder / CHECKPOINT_FILE).is_file()


class Journal(PeriodReferee):
    """A referee that keeps a run folder up to date. It writes nothing until the run has begun.

    If writing fails, the run goes on, and its result says so.
    """

    def __init__(
        self,
        network: ContinuousNetwork,
        engine: Engine,
        on_progress: ProgressHook | None,
        folder: Path,
        scenario_text: str,
    ) -> None:
        super().__init__(network, engine, on_progress)
        self._folder, self._scenario_text = folder, scenario_text
        self._tables: dict[str, TextIO] = {}
        self._table_bytes = dict.fromkeys(HALVING_BYTES, 0)  # at the latest checkpoint
        self._span: Span | None = None  # of history that is not yet written
        self._history_columns = history_columns(PeriodProgress, bool(network.medium.profile))
        self._begun = False
        self._due_s = 0.0  # of the next checkpoint
        self._failure: str | None = None

    def claim(self, resume: bool) -> None:
        """Refuse a folder that holds anything; with `resume`, anything but this run, unfinished."""
        if not is_unfinished(self._folder):
            check_target(self._folder)
            return
        if not resume:
            raise InputError(
                f"{self._folder}: holds an unfinished run; `syncloc report` shows it, "
                "and `syncloc coordinator` goes on with it"
            )
        try:
            if (self._folder / SCENARIO_FILE).read_bytes() != self._scenario_text.encode():
                raise InputError(f"{self._folder}: holds an unfinished run of another scenario")
            self._open_tables()
            stored = (self._folder / CHECKPOINT_FILE).read_bytes()
            self._restore(Checkpoint.model_validate_json(stored))
        except OSError as error:
            raise InputError(f"{error.filename}: {error.strerror}") from None
        except InputError:
            raise
        except (ValueError, OverflowError, KeyError):
            raise InputError(f"{self._folder / CHECKPOINT_FILE}: damaged") from None

    def keep(self, state: dict[str, Any]) -> None:
        first = not self.kept
        super().keep(state)
        if first:
            with self._writing():
                self._begin()
                self._checkpoint()

    def finish(self, outcome: Outcome) -> ContinuousResult:
        with stop_requests():
            result = self.result(outcome)
            with self._writing():
                self._begin()
                if not self._failure:
                    self._write_history()
                    self._flush()
            if self._failure:
                result = result.lacking(HALVING_BYTES, self._failure)
            result = fill(self._folder, result, {})
            if RESULT_FILE not in result.unwritten:
                with suppress(OSError):
                    (self._folder / CHECKPOINT_FILE).unlink()
        return result

    def close(self) -> None:
        """A run that did not reach `finish` is left as a killed one is, but with every period."""
        if self._begun and is_unfinished(self._folder):
            with self._writing():
                self._checkpoint()
        for file in self._tables.values():
            with suppress(OSError):
                file.close()

    def _record(self, scored: ScoredPeriod) -> None:
        super()._record(scored)
        span = Span(scored.progress)
        self._span = self._span.merged(span) if self._span else span
        with self._writing():
            self._begin()
            if self._takes_period(HISTORY_FILE):
                self._write_history()
            if self._takes_period(TRACKS_FILE):
                write_rows(self._tables[TRACKS_FILE], point_rows(self.network, scored))
            if time.monotonic() >= self._due_s:
                self._checkpoint()

    def _takes_period(self, name: str) -> bool:
        """Whether this period is one that the table takes."""
        halvings = self._table_bytes[name] // HALVING_BYTES[name]
        return not self._failure and self.period % 2**halvings == 0

    def _write_history(self) -> None:
        if self._span:
            cells = [getattr(self._span.row, name) for name in self._history_columns]
            write_rows(self._tables[HISTORY_FILE], [cells])
        self._span = None

    @contextmanager
    def _writing(self) -> Iterator[None]:
        """The first failure is noted, and ends the storing but not the run."""
        try:
            yield
        except OSError as error:
            cause = f"{self._folder}: {error.strerror}"
            self._failure = self._failure or f"{cause}; storing stopped by period {self.period:,}"

    def _begin(self) -> None:
        """Make the folder; or, of a resumed run, drop the rows that came after its checkpoint."""
        if self._begun or self._failure:
            return
        if not self._tables:
            self._folder.mkdir(parents=True, exist_ok=True)
            self._open_tables()
            self._replace(SCENARIO_FILE, self._scenario_text)
        headers = {
            HISTORY_FILE: self._history_columns,
            TRACKS_FILE: point_fields(self.network),
        }
        for name, file in self._tables.items():
            file.truncate(self._table_bytes[name])
            if not self._table_bytes[name]:
                write_rows(file, [headers[name]])
        self._begun = True

    def _open_tables(self) -> None:
        for name in HALVING_BYTES:
            self._tables[name] = (self._folder / name).open("a", encoding="utf-8", newline="")
        if sys.platform != "win32":
            import fcntl

            try:
                fcntl.flock(self._tables[HISTORY_FILE], fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError(f"{self._folder}: another run is being stored here") from None
            except OSError:  # some file systems have no locks
                pass

    def _flush(self) -> None:
        for name, file in self._tables.items():
            file.flush()
            self._table_bytes[name] = os.fstat(file.fileno()).st_size

    def _checkpoint(self) -> None:
        if self._failure:
            return
        began_s = time.thread_time()
        self._flush()
        checkpoint = Checkpoint(
            tally=self.tally,
            latest=StoredSnapshot.of(self.latest) if self.latest else None,
            table_bytes=self._table_bytes,
            engine_state=self.kept,
            changes=list(self.changes.made),
        )
        self._replace(CHECKPOINT_FILE, checkpoint.model_dump_json())
        so_far = self.result(Outcome(partial=True, warnings=(UNFINISHED,)), tables=False)
        self._replace(RESULT_FILE, so_far.to_json() + "\n")
        cost_s = time.thread_time() - began_s
        self._due_s = time.monotonic() + max(CHECKPOINT_S, cost_s / CHECKPOINT_SHARE)

    def _restore(self, checkpoint: Checkpoint) -> None:
        if checkpoint.version != VERSION:
            raise InputError(f"{self._folder}: only syncloc {checkpoint.version} can go on with it")
        for name in self._tables:
            size = self._table_bytes[name] = checkpoint.table_bytes[name]
            if not 0 <= size <= (self._folder / name).stat().st_size:
                raise InputError(f"{self._folder / name}: has lost rows, so the run cannot go on")
        tally, latest = checkpoint.tally, checkpoint.latest
        if {len(tally.down), len(tally.silent), len(tally.ever_located)} != {len(self.network.ids)}:
            raise ValueError("another number of nodes")
        history = read_history(self._folder, tally.period)
        self.changes.restore(checkpoint.changes)
        snapshot = latest.snapshot(self.network, tally.period) if latest else None
        self.restore(tally, history, snapshot)
        self.kept = checkpoint.engine_state

    def _replace(self, name: str, text: str) -> None:
        if causes := write_files(self._folder, {name: text}):
            raise OSError(None, causes[name])
