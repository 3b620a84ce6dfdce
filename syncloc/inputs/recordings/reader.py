"""Measurements from a file, a table or a live stream, in bounded memory.

Every input takes the same steps: it is opened as a table of text, its cells become ids, lengths
and stamps, unusable rows are set aside, and the first rows check the units that were assumed.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from fractions import Fraction
from itertools import repeat
from typing import NamedTuple

import numpy as np

from coordinator.formatting import counted
from protocol.arrays import Bools, Floats, Ints
from protocol.errors import InputError
from syncloc.inputs.notes import FAILED, MISSING, UNREADABLE, Notes
from syncloc.inputs.recordings.blinks import Blinks
from syncloc.inputs.recordings.blocks import Block
from syncloc.inputs.recordings.checks.assumptions import UnitChecks
from syncloc.inputs.recordings.checks.failed_rangings import FailedRangings
from syncloc.inputs.recordings.checks.screening import DuplicateFinder, RowFilter
from syncloc.inputs.recordings.node_index import NodeIndex
from syncloc.inputs.recordings.options import Options
from syncloc.inputs.recordings.places import read_nodes
from syncloc.inputs.recordings.report_times import TABLE_INTERVAL_S, ReportTimer
from syncloc.inputs.recordings.source import MeasurementSource
from syncloc.inputs.recordings.stamps.columns import StampColumns
from syncloc.inputs.recordings.stamps.counter import TickCounter
from syncloc.inputs.streams.stream import Stream
from syncloc.inputs.tables.header import check_renames, renamed_unit
from syncloc.inputs.tables.source import Source
from syncloc.inputs.tables.values.cells import Cells, Labels
from syncloc.inputs.tables.values.exact import Exact
from syncloc.inputs.tables.values.times import TimeColumn

RANGE_LIMITS_M = (-1e3, 1e5)  # an antenna delay that is set too high makes ranges negative
MAX_DIFFERENCE_M = 1e7
CUT_SHORT = "cut short"


class _Values(NamedTuple):
    """All rows of a block, before any is set aside."""

    labels: Labels
    length_m: Floats
    sigma_m: Floats
    stamps: Exact  # counts or picoseconds
    missing_stamps: Bools
    is_blink: Bools
    times: tuple[Exact, Bools] | None  # in picoseconds, and which are missing

    def id_hashes(self) -> list[Ints]:
        """For each column of ids. Unlike their indices, they are the same in every block."""
        hashes = np.array([hash(name) for name in self.labels.names])
        return list(hashes[self.labels.indices])


class Reader:
    """Opening reads the nodes, and as far as the header. Then take `blocks()`, once."""

    def __init__(
        self,
        source: Source | Stream,
        nodes: Source | None = None,
        *,
        tick: str | float | None = None,
        wrap: int | None = None,
        interval: float | None = None,
        columns: Mapping[str, str] | None = None,
        streaming: bool = False,
    ) -> None:
        """A `streaming` source may be of any size. If it is live too, no bad row ends it."""
        check_renames(columns or {})
        counter = TickCounter.from_options(tick, wrap)
        self.notes = notes = source.notes if isinstance(source, Stream) else Notes()
        self.survey = None if nodes is None else read_nodes(nodes, notes, columns)
        listed = self.survey.ids if self.survey else ()
        measurements = MeasurementSource(source, columns or {}, listed, streaming, notes)
        self._table, device = measurements.table, measurements.device
        self.name, self.kind = self._table.name, self._table.header.kind
        self.stream, self.live = measurements.stream, measurements.arrivals is not None
        self.reports = bool(device and device.whole_rounds)  # each line is a round of ranges
        self.anchors = measurements.log.anchors  # the positions that a device has reported so far
        self.has_time = "time" in self._table.columns  # a logger's prefix shows in the first block
        self._stamps = None
        if self.kind in ("packets", "exchanges"):
            self._stamps = StampColumns(self._table, counter, wrap is not None, notes)
        elif counter.tick_ps:
            raise InputError(f"{self.name}: holds {self.kind}, so --tick does not apply")
        self._node_index = NodeIndex(self._table, self.survey, self.anchors)
        self.ids = self._node_index.ids  # in order of appearance
        self._interval_s, self._device = interval, device
        default_s = device.interval_s if device else TABLE_INTERVAL_S
        self._report_timer = ReportTimer(interval, default_s, measurements.arrivals)
        self._times = TimeColumn(notes, renamed_unit(columns or {}, "time"))
        self._duplicates, self._blinks = DuplicateFinder(), Blinks()
        self._failed_rangings = FailedRangings(self._node_index.position_of)
        self.unit_checks = UnitChecks(self._table, self.survey, self._node_index, notes)

    @property
    def wrap_ps(self) -> Fraction | None:
        """How often the counters wrap, as far as that is known by now."""
        return self._stamps.counter.wrap_ps if self._stamps else None

    @property
    def wraps_unknown(self) -> bool:
        """The times have proved too coarse to count the wraps between exchanges."""
        return bool(self._stamps and self._stamps.wraps_unknown)

    def blocks(self, timed: bool = False) -> Iterator[Block]:
        """Each as soon as its lines have arrived. `timed` rows all get a time."""
        cells = Cells(self._table, self.notes, self.live, expects_cut=True)
        cells.calendar.order_matters = timed or self._stamps is not None
        for _ in cells:
            if not self.ids:
                self._choose_time_source(cells, timed)
            if block := self._convert(cells, timed):
                self.unit_checks.watch(block)
                yield block
        self.unit_checks.check()

    def nothing_usable(self, explained: bool = False) -> InputError:
        """If `explained`, the latest warning tells why."""
        text = f"{self.name}: no usable measurements"
        if reasons := counted(self.notes.set_aside):
            text += f" ({reasons})"
        if explained and self.notes.warnings:
            text += f"; {self.notes.warnings[-1]}"
        return InputError(text)

    def _choose_time_source(self, cells: Cells, timed: bool) -> None:
        """Called for each block, until a row has been usable."""
        column = self._table.columns.get("time")
        # Static ranges need no time, so a column that has only an alias of it is not read.
        time_matters = timed or self.kind != "ranges" or bool(column and not column.alias)
        self.has_time = "time" in cells and time_matters
        if self._interval_s and ("time" in cells or self._stamps):
            self.notes.warn(f"{self.name}: its rows tell their time, so --interval is not used")
        can_be_timed = self._stamps or self._interval_s or self._device or self.live
        if timed and not (self.has_time or can_be_timed):
            raise InputError(
                f"{self.name}: no column time (--columns maps other names); "
                "or give the time between a tag's rounds with --interval"
            )

    def _convert(self, cells: Cells, timed: bool) -> Block | None:
        values = self._read_values(cells)
        row_filter = self._drop_malformed(cells, values.labels)
        packets = np.zeros(len(cells), np.int64)
        if self._stamps:
            packets = self._screen_stamps(self._stamps, row_filter, values)
        else:
            self._screen_lengths(row_filter, values)
        time_ps = self._screen_times(row_filter, values, cells, timed)
        if not row_filter.kept.any():
            return None

        kept = slice(None) if row_filter.kept.all() else np.flatnonzero(row_filter.kept)
        line, labels = cells.rows.line[kept], values.labels
        nodes = self._node_index.numbers(labels.names, labels.indices[:, kept], line)
        block = Block(
            line,
            sender=nodes[0],
            receiver=nodes[1],
            time_ps=None if time_ps is None else time_ps[kept],
            range_m=values.length_m[kept],
            sigma_m=values.sigma_m[kept],
            stamps_ps=values.stamps[kept],
            packets=packets[kept],
            base=nodes[2] if self.kind == "differences" else np.full(len(line), -1),
            blink=np.zeros(len(line), np.int64),
        )
        if self._stamps:
            is_blink = values.is_blink
            seqs = np.array(cells.ids("seq"), object)[kept] if is_blink.any() else repeat("")
            times = repeat(None) if block.time_ps is None else block.time_ps
            blink = self._blinks.number(is_blink[kept], nodes[0], nodes[1], times, seqs)
            stamps_ps, time_ps = self._stamps.unwrapped(
                nodes, blink, block.stamps_ps, block.time_ps, timed
            )
            self._stamps.check_wraps(self.has_time)
            return replace(block, time_ps=time_ps, stamps_ps=stamps_ps, blink=blink)
        if timed and not self.has_time:
            report = cells.rows.report
            return self._with_report_times(block, None if report is None else report[kept])
        return block

    def _read_values(self, cells: Cells) -> _Values:
        if self.kind == "differences":
            labels, length_m = cells.labels("id", "b", "a"), cells.metres("difference")
        else:
            labels, length_m = cells.labels("from", "to"), cells.metres("range")
        sigma_m = self._read_sigmas(cells)
        stamps, missing = self._read_stamps(cells)
        is_blink = missing[:, 0] if self.kind == "packets" else np.zeros(len(cells), bool)
        times = self._times.read(cells) if self.has_time else None
        return _Values(labels, length_m, sigma_m, stamps, missing, is_blink, times)

    def _read_sigmas(self, cells: Cells) -> Floats:
        if "sigma" not in cells:
            return np.zeros(len(cells))
        sigma_m = np.nan_to_num(cells.metres("sigma"))
        for at in np.flatnonzero((sigma_m < 0) | (sigma_m > RANGE_LIMITS_M[1])).tolist():
            cells.fail(at, f"sigma: must be from 0 to {RANGE_LIMITS_M[1]:,.0f} m")
        return sigma_m

    def _read_stamps(self, cells: Cells) -> tuple[Exact, Bools]:
        if self._stamps:
            return self._stamps.read(cells)
        return np.zeros((len(cells), 0), np.int64), np.zeros((len(cells), 0), bool)

    def _drop_malformed(self, cells: Cells, labels: Labels) -> RowFilter:
        """Without the rows that are broken, or do not name distinct nodes."""
        row_filter, ends = RowFilter(len(cells), self.notes), labels.indices
        if cells.rows.unended and cells.unreadable.any():
            row_filter.drop(CUT_SHORT, row_filter.kept)
        elif cells.rows.unended:
            where = self._table.where(cells.rows.line[0])
            self.notes.warn(f"{where}: has no line ending, so its last value may be cut short")
        row_filter.drop(UNREADABLE, cells.unreadable)
        row_filter.drop(MISSING, (ends == 0).any(axis=0))
        row_filter.drop("from a node to itself", (ends == np.roll(ends, 1, axis=0)).any(axis=0))
        return row_filter

    def _screen_stamps(self, columns: StampColumns, row_filter: RowFilter, values: _Values) -> Ints:
        """Returns how many packets each row has."""
        sender, receiver = values.id_hashes()
        link = sender * 3 + receiver  # differs between the two directions
        packets = columns.screen(row_filter, link, values.stamps, values.missing_stamps)
        keys = [sender, receiver, *columns.keys(values.stamps, values.is_blink)]
        self._duplicates.drop_repeats(row_filter, keys)
        return packets

    def _screen_lengths(self, row_filter: RowFilter, values: _Values) -> None:
        length_m = values.length_m
        row_filter.drop(MISSING, np.isnan(length_m))
        if self.kind == "differences":
            row_filter.drop("with an impossible difference", abs(length_m) > MAX_DIFFERENCE_M)
        else:
            failed = self._failed_rangings.find(*values.labels, length_m, row_filter.kept)
            row_filter.drop(FAILED, failed)
            impossible = (length_m < RANGE_LIMITS_M[0]) | (length_m > RANGE_LIMITS_M[1])
            row_filter.drop("with an impossible range", impossible)
        if values.times:  # without one, an equal length may be a new measurement
            time_ps, untimed = values.times
            keys = [*values.id_hashes(), time_ps, length_m.view(np.int64)]
            self._duplicates.drop_repeats(row_filter, keys, exempt=untimed)

    def _screen_times(
        self, row_filter: RowFilter, values: _Values, cells: Cells, timed: bool
    ) -> Exact | None:
        """Returns the times, with None for a missing one."""
        if not values.times:
            return None
        time_ps, untimed = values.times
        if timed or self.wrap_ps:
            row_filter.drop(MISSING, untimed)
            self.unit_checks.seconds_assumed = not (self._times.unit or cells.calendar.used)
        time_ps = time_ps.astype(object)
        time_ps[untimed] = None
        return time_ps

    def _with_report_times(self, block: Block, report: Ints | None) -> Block:
        block = replace(block, time_ps=self._report_timer.times_ps(block, report))
        if self._report_timer.used_default:
            default_s = self.unit_checks.default_interval_s = self._report_timer.default_s
            whose = f", the default for {self._device.name}" if self._device else ""
            which = "that came at once" if self.live else "carry no time, and"
            self.notes.warn(
                f"{self.name}: reports {which} were taken to be {default_s:g} s apart{whose}; "
                "--interval says otherwise"
            )
        return block


def open_recording(
    source: Source | Stream, nodes: Source | None, options: Options, streaming: bool = False
) -> Reader:
    reader = Reader(
        source,
        nodes,
        tick=options.tick,
        wrap=options.wrap,
        interval=options.interval,
        columns=options.columns,
        streaming=streaming,
    )
    if reader.kind in ("ranges", "differences") and options.speed:
        raise InputError(f"{reader.name}: holds {reader.kind}, so --speed does not apply")
    reader.unit_checks.calibrate, reader.unit_checks.speed = options.calibrate, options.speed
    return reader
