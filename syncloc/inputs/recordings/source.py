"""A source of measurements as one table, whatever its layout or device."""

import os
import stat
import sys
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from itertools import chain
from pathlib import Path

import numpy as np

from coordinator.formatting import named
from protocol.errors import InputError
from syncloc.inputs.devices import dwm1001
from syncloc.inputs.devices.device import Device
from syncloc.inputs.devices.log import DeviceLog, device_of
from syncloc.inputs.notes import Notes
from syncloc.inputs.recordings.report_times import ArrivalTimer
from syncloc.inputs.streams.stream import DEFAULT_TAG, Stream
from syncloc.inputs.tables.files.lines import Batches, tidy
from syncloc.inputs.tables.files.unpack import STANDARD_INPUT
from syncloc.inputs.tables.layouts.finder import MAX_TITLE_LINES, NoTable, TableFinder
from syncloc.inputs.tables.layouts.memory import from_iterator, from_memory
from syncloc.inputs.tables.layouts.prefix import split_prefix
from syncloc.inputs.tables.measurements import COLUMN_SETS, WIDE, MeasurementSchema, as_ranges
from syncloc.inputs.tables.source import Source, open_file, path_of
from syncloc.inputs.tables.table import Rows, Table
from syncloc.inputs.tables.text_column import TextColumn


class MeasurementSource:
    """Reads as far as the header, or a device's first report."""

    def __init__(
        self,
        source: Source | Stream,
        renames: Mapping[str, str],
        listed: Collection[str],
        streaming: bool,
        notes: Notes,
    ) -> None:
        self.stream = source if isinstance(source, Stream) else None
        self.schema, self._notes = MeasurementSchema(COLUMN_SETS, renames, listed), notes
        self.log = DeviceLog(self._sender, notes)
        self.device: Device | None = None
        self.arrivals: ArrivalTimer | None = None  # of a live source
        table = self._open(source, streaming)
        if table.header.kind == WIDE:
            table = as_ranges(table, listed, notes)
        if table.header.kind == "ranges" and "from" not in table.columns and not self.device:
            table = self._with_sender_column(table)
        self.table = table

    def _open(self, source: Source | Stream, streaming: bool) -> Table:
        if isinstance(source, Stream):
            self.arrivals = ArrivalTimer(source)
            finder = _TableOrLogFinder(source.name, self)
            return finder.open(self.arrivals.watch(source.batches(finder.begins)))
        if (path := path_of(source)) is not None:
            self.arrivals = ArrivalTimer() if streaming and _is_live(path) else None
            return open_file(path, self._open_text, self._notes, streaming)
        if streaming and isinstance(source, Iterator):
            self.arrivals = ArrivalTimer()
            return from_iterator(self.arrivals.watch(source), "measurements", self.schema)
        return from_memory(source, "measurements", self.schema)

    def _open_text(self, name: str, batches: Batches) -> Table:
        if self.arrivals:
            batches = self.arrivals.watch(batches)
        return _TableOrLogFinder(name, self).open(batches)

    def _sender(self) -> str:
        return self.stream.latest.tag if self.stream else DEFAULT_TAG

    def _with_sender_column(self, table: Table) -> Table:
        used = {column.position for column in table.columns.values()}
        others = [tidy(it) for at, it in enumerate(table.header.cells) if at not in used]
        if any(others):
            self._notes.warn(
                f"{table.name}: no column from, so one node measured all rows; if one of "
                f"{named(filter(None, others))} names it, say so with --columns from=…"
            )

        def filled(rows: Rows) -> Rows:
            sender = TextColumn.of([self._sender()])[np.zeros(len(rows.line), np.int64)]
            return replace(rows, cells=rows.cells | {"from": sender})

        return replace(table, blocks=map(filled, table.blocks))


class _TableOrLogFinder(TableFinder):
    """A device's report begins a table too."""

    def __init__(self, name: str, source: MeasurementSource) -> None:
        super().__init__(name, source.schema, live=source.arrivals is not None)
        self._source = source
        self._hint = ""

    def table_in(self, lines: list[str], later: Batches) -> Table | None:
        source = self._source
        for at, line in enumerate(lines if self._hint else lines[:MAX_TITLE_LINES]):
            text = split_prefix(tidy(line))[1]
            if device := device_of(text):
                if table := super().table_in(lines[:at], chain([lines[at:]], later)):
                    return table  # which has a column of raw lines
                source.device = device
                batches = chain([lines], later)
                return source.log.table(self.name, batches, self.lines_skipped, device)
            if not self._hint and (hint := dwm1001.hint(text)):
                self._hint = f"line {self.lines_skipped + at + 1}: {hint}"
                if source.stream and hint == dwm1001.POSITIONS_ONLY:
                    source.stream.say(hint)
                return self.table_in(lines, later)
        return super().table_in(lines, later)

    def gives_up(self) -> bool:
        """After a DWM1001's positions, a saved log may go on with its ranges."""
        return self.live if self._hint else super().gives_up()

    def no_header_error(self) -> InputError:
        return NoTable(f"{self.name}: {self._hint}") if self._hint else super().no_header_error()


def _is_live(path: str | Path) -> bool:
    """A pipe, a terminal or a serial port, rather than a file that the user could correct."""
    try:
        mode = (os.fstat(sys.stdin.fileno()) if path == STANDARD_INPUT else os.stat(path)).st_mode
    except OSError:
        return True  # reading it will say why
    return not stat.S_ISREG(mode)
