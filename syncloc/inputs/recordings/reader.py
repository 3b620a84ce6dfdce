"""Measurements from a file, a table or a live stream, in bounded memory."""

import os
import stat
import sys
from collections.abc import Iterator, Mapping
from itertools import chain, repeat
from pathlib import Path

import numpy as np

from coordinator.phrases import counted
from protocol.arrays import Bools, Ints
from protocol.errors import InputError
from protocol.frames import MAX_NODES
from protocol.instants import PS_PER_S
from syncloc.inputs.recordings.blinks import Blinks
from syncloc.inputs.recordings.blocks import Block
from syncloc.inputs.recordings.devices import Point, device_table, is_report
from syncloc.inputs.recordings.options import Options
from syncloc.inputs.recordings.screening import (
    MISSING,
    RANGE_LIMITS_M,
    Seen,
    Sieve,
    screen_differences,
    screen_ranges,
    screen_stamps,
    stamp_keys,
)
from syncloc.inputs.recordings.ticks import TickCounter
from syncloc.inputs.recordings.timeline import Timeline
from syncloc.inputs.streams.stream import TAG, Stream
from syncloc.inputs.tables.cells import Cells
from syncloc.inputs.tables.delimited import MAX_TITLE_LINES, from_lines, header_in
from syncloc.inputs.tables.exact import Exact, compact, is_none
from syncloc.inputs.tables.header import STAMPS, TICKS, check_renames
from syncloc.inputs.tables.lines import STANDARD_INPUT, name_of, read_lines
from syncloc.inputs.tables.memory import from_iterator
from syncloc.inputs.tables.notes import UNREADABLE, Notes
from syncloc.inputs.tables.source import Source, open_table, path_of
from syncloc.inputs.tables.table import Forms, Table

FORMS: Forms = {
    "exchanges": (("from", "to", "t1", "t2", "t3", "t4"), ("t5", "t6", "time")),
    "packets": (("from", "to", "tx", "rx"), ("time", "seq")),
    "ranges": (("from", "to", "range"), ("time", "sigma")),
    "differences": (("id", "a", "b", "difference"), ("time", "sigma")),
}
# Stamps are taken for counts if the first rows hold only whole numbers, and large ones.
FIRST_ROWS = 20
LARGE_COUNT = 10**6
SPREADSHEET_DAYS = (36_526, 73_051)  # the years 2000 to 2099
DAYS_SPAN_PS = PS_PER_S // 500  # of the first rows: 3 minutes as days, and too fast as seconds


class Reader:
    """Opening reads as far as the header. Then take its `blocks()`, once."""

    def __init__(
        self,
        source: Source | Stream,
        *,
        tick: str | float | None = None,
        wrap: int | None = None,
        columns: Mapping[str, str] | None = None,
        streaming: bool = False,
    ) -> None:
        """A `streaming` source may be of any size. If it is live too, no bad row ends it."""
        check_renames(columns or {})
        self.counter = TickCounter.from_options(tick, wrap)
        self.stream = source if isinstance(source, Stream) else None
        self.notes = self.stream.notes if self.stream else Notes()
        self.anchors: dict[str, Point] = {}  # the places that a device has reported so far
        self.ids: dict[str, int] = {}  # in order of appearance
        path = None if isinstance(source, Stream) else path_of(source)
        self.live = streaming and path is not None and _is_live(path)
        self.reports = False  # each line is a device's report, of several ranges
        if isinstance(source, Stream):
            self.live = True
            batches = source.batches(
                lambda it: is_report(it) or header_in(it, FORMS, columns or {})
            )
            self._table = self._open(batches, source.name, columns or {})
        elif path is None and streaming and isinstance(source, Iterator):
            self.live = True
            self._table = from_iterator(source, "measurements", FORMS, columns or {})
        elif path is None:
            self._table = open_table(source, "measurements", FORMS, columns or {})
        else:
            self._table = self._open(read_lines(path, streaming), name_of(path), columns or {})
        self.name, self.kind = self._table.name, self._table.form
        self._stamps = [name for name in STAMPS if name in self._table.columns]
        self._check_columns()
        self._timeline = Timeline(self.counter)
        self._seen, self._blinks = Seen(), Blinks()
        self._first_times: list[int] = []
        self.has_time = "time" in self._table.columns

    def blocks(self, timed: bool = False) -> Iterator[Block]:
        """Each as soon as its lines have arrived. `timed` rows without a time get their stamps'."""
        if timed and not self._stamps and not self.has_time:
            raise InputError(f"{self.name}: no column time (--columns maps other names)")
        for cells in Cells(self._table, self.notes, self.live):
            block = self._convert(cells, timed)
            if len(block.line):
                yield block

    def nothing_usable(self) -> InputError:
        why = counted(self.notes.set_aside)
        return InputError(f"{self.name}: no usable measurements" + f" ({why})" * bool(why))

    def _open(self, batches: Iterator[list[str]], name: str, renames: Mapping[str, str]) -> Table:
        seen: list[str] = []
        for lines in batches:
            seen += lines
            if any(map(is_report, lines[:MAX_TITLE_LINES])):
                batches, self.reports = chain([seen], batches), True
                return device_table(batches, name, self.live, self.anchors, self.notes)
            if len(seen) >= MAX_TITLE_LINES or any(header_in(it, FORMS, renames) for it in lines):
                break
        return from_lines(chain([seen], batches), name, FORMS, renames, self.live)

    def _check_columns(self) -> None:
        columns, ticks = self._table.columns, self.counter.tick_ps is not None
        if ("t5" in columns) != ("t6" in columns):
            raise InputError(f"{self.name}: columns t5 and t6 go together, but there is only one")
        if self._table.coarse:
            self.notes.warn("stamps this large lose digits as floats; pass them as text or Decimal")
        if ticks and not self._stamps:
            raise InputError(f"{self.name}: holds {self.kind}, so --tick does not apply")
        for name in self._stamps:
            if columns[name].unit and (columns[name].picoseconds == TICKS) != ticks:
                fix = "leave out --tick" if ticks else "give their length with --tick"
                raise InputError(f"{self.name}: {name} is in {columns[name].unit}; {fix}")

    def _convert(self, cells: Cells, timed: bool) -> Block:
        columns, differences = self._table.columns, self.kind == "differences"
        ends = np.array(
            list(map(cells.ids, ("id", "b", "a") if differences else ("from", "to"))), object
        ).T
        if self.stream and self.reports:
            ends[ends == TAG] = self.stream.latest.tag  # several devices may share a stream
        range_m = cells.metres("difference" if differences else "range")
        sigma_m = np.nan_to_num(cells.metres("sigma"))
        stamps, missing = self._read_stamps(cells)
        seqs = np.array(cells.ids("seq") if "seq" in columns else [""] * len(ends), object)
        time_ps = None
        if "time" in columns:
            time_ps = cells.integers("time", columns["time"].picoseconds).astype(object)
            self._check_days(time_ps)
        for at in np.flatnonzero((sigma_m < 0) | (sigma_m > RANGE_LIMITS_M[1])).tolist():
            cells.fail(at, f"sigma: must be from 0 to {RANGE_LIMITS_M[1]:,.0f} m")

        sieve = Sieve(len(ends), self.notes)
        sieve.drop(UNREADABLE, np.isin(np.arange(len(ends)), list(cells.unreadable)))
        sieve.drop(MISSING, (ends == "").any(axis=1))
        sieve.drop("from a node to itself", (ends == np.roll(ends, 1, axis=1)).any(axis=1))
        if time_ps is not None and (timed or self.counter.period):
            sieve.drop(MISSING, is_none(time_ps))
        is_blink = missing[:, 0] if self.kind == "packets" else np.zeros(len(ends), bool)
        if self._stamps:
            packets = np.where(
                screen_stamps(sieve, stamps, missing, self.counter), len(self._stamps) // 2, 2
            )
            self._seen.drop_repeats(sieve, stamp_keys(ends, stamps, is_blink, self.counter))
        else:
            packets = np.zeros(len(ends), np.int64)
            (screen_differences if differences else screen_ranges)(sieve, range_m)
            if time_ps is not None:
                keys = zip(*ends.T, time_ps, range_m.tolist(), strict=True)
                self._seen.drop_repeats(sieve, keys, is_none(time_ps))

        kept = sieve.kept
        line, stamps = np.array(cells.lines)[kept], stamps[kept]
        time_ps = None if time_ps is None else time_ps[kept]
        nodes = self._numbers(ends[kept], line)
        sender, receiver = nodes[:, 0], nodes[:, 1]
        times = repeat(None) if time_ps is None else time_ps
        blink = self._blinks.number(is_blink[kept], sender, receiver, times, seqs[kept])
        if self._stamps:
            if self.counter.period or (timed and time_ps is None):
                stamps, time_ps = self._timeline.follow(nodes, blink, stamps, time_ps)
            stamps = self.counter.to_ps(stamps)
        base = nodes[:, 2] if differences else np.full(len(line), -1)
        return Block(
            line,
            sender,
            receiver,
            time_ps,
            range_m[kept],
            sigma_m[kept],
            stamps,
            packets[kept],
            base,
            blink,
        )

    def _check_days(self, time_ps: Exact) -> None:
        """Spreadsheets count days from 1900, which as seconds would be a short, dense recording."""
        if self._table.columns["time"].unit:
            return
        self._first_times += [it for it in time_ps[:FIRST_ROWS] if it is not None]
        times = sorted(set(self._first_times[:FIRST_ROWS]))
        del self._first_times[FIRST_ROWS:]
        low, high = (day * PS_PER_S for day in SPREADSHEET_DAYS)
        if len(times) > 3 and low < times[0] and times[-1] < min(times[0] + DAYS_SPAN_PS, high):
            self.notes.warn(
                f"{self.name}: the times look like a spreadsheet's days, but were read as seconds; "
                "format the column as a date and time, or name it time (s) if they are seconds"
            )

    def _read_stamps(self, cells: Cells) -> tuple[Exact, Bools]:
        """The stamps as counts or picoseconds, and which are missing. Those become 0."""
        known, ticks = self._table.columns, self.counter.tick_ps
        columns = [cells.integers(it, 1 if ticks else known[it].picoseconds) for it in self._stamps]
        stamps = np.column_stack(columns) if columns else np.zeros((len(cells.lines), 0), np.int64)
        missing = is_none(stamps)
        stamps[missing] = 0
        if self._stamps and not (self.counter.tick_ps or self._table.columns[self._stamps[0]].unit):
            first = stamps[:FIRST_ROWS].astype(object)
            if abs(first).max() > LARGE_COUNT * PS_PER_S and not (first % PS_PER_S).any():
                cells.fail(
                    0, "stamps are whole numbers, so hardly seconds; give their unit with --tick"
                )
        return compact(stamps), missing

    def _numbers(self, ends: Exact, line: Ints) -> Ints:
        names, ids = ends.ravel().tolist(), self.ids
        for name in dict.fromkeys(names):
            if ids.setdefault(name, len(ids)) >= MAX_NODES:
                where = self._table.where(line[names.index(name) // ends.shape[1]])
                raise InputError(f"{where}: more nodes than the limit of {MAX_NODES:,}")
        return np.array(list(map(ids.__getitem__, names)), np.int64).reshape(ends.shape)


def open_recording(source: Source | Stream, options: Options, streaming: bool = False) -> Reader:
    reader = Reader(
        source, tick=options.tick, wrap=options.wrap, columns=options.columns, streaming=streaming
    )
    if reader.kind in ("ranges", "differences") and options.speed:
        raise InputError(f"{reader.name}: holds {reader.kind}, so --speed does not apply")
    return reader


def _is_live(path: str | Path) -> bool:
    """A pipe, a terminal or a serial port, rather than a file that could be mended."""
    try:
        mode = (os.fstat(sys.stdin.fileno()) if path == STANDARD_INPUT else os.stat(path)).st_mode
    except OSError:
        return True  # reading it will say why
    return not stat.S_ISREG(mode)
