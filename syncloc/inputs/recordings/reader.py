"""Measurements from a file, a table or a live stream, in bounded memory.

Every input takes the same steps: bytes to lines, a logger's prefix, and the layout or device
(`opening`); then units and screening (here), with the first rows checking what was assumed.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from fractions import Fraction
from itertools import repeat

import numpy as np

from coordinator.phrases import counted
from protocol.arrays import Bools, Floats, Ints
from protocol.errors import InputError
from syncloc.inputs.recordings.assumptions import Assumptions
from syncloc.inputs.recordings.blinks import Blinks
from syncloc.inputs.recordings.blocks import Block
from syncloc.inputs.recordings.failures import FAILED, Failures
from syncloc.inputs.recordings.numbering import Numbering
from syncloc.inputs.recordings.opening import Opened
from syncloc.inputs.recordings.options import Options
from syncloc.inputs.recordings.pacing import TABLE_INTERVAL_S, Pacer
from syncloc.inputs.recordings.places import read_nodes
from syncloc.inputs.recordings.screening import MISSING, Seen, Sieve
from syncloc.inputs.recordings.stamps import Stamps
from syncloc.inputs.recordings.ticks import TickCounter
from syncloc.inputs.streams.stream import Stream
from syncloc.inputs.tables.cells import Cells, Labels
from syncloc.inputs.tables.exact import Exact
from syncloc.inputs.tables.header import check_renames, renamed_unit
from syncloc.inputs.tables.notes import UNREADABLE, Notes
from syncloc.inputs.tables.source import Source
from syncloc.inputs.tables.times import TimeColumn

RANGE_LIMITS_M = (-1e3, 1e5)  # an antenna delay that is set too high makes ranges negative
MAX_DIFFERENCE_M = 1e7
CUT_SHORT = "cut short"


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
        opened = Opened(source, columns or {}, listed, streaming, notes)
        self._table, device = opened.table, opened.device
        self.name, self.kind = self._table.name, self._table.header.kind
        self.stream, self.live = opened.stream, opened.arrivals is not None
        self.reports = bool(device and device.whole_rounds)  # each line is a round of ranges
        self.anchors = opened.log.anchors  # the places that a device has reported so far
        self.has_time = "time" in self._table.columns  # a logger's prefix shows in the first block
        self._stamps = None
        if self.kind in ("packets", "exchanges"):
            self._stamps = Stamps(self._table, counter, wrap is not None, notes)
        elif counter.tick_ps:
            raise InputError(f"{self.name}: holds {self.kind}, so --tick does not apply")
        self._numbering = Numbering(self._table, self.survey, self.anchors)
        self.ids = self._numbering.ids  # in order of appearance
        self._interval_s, self._device = interval, device
        default_s = device.interval_s if device else TABLE_INTERVAL_S
        self._pacer = Pacer(interval, default_s, opened.arrivals)
        self._times = TimeColumn(notes, renamed_unit(columns or {}, "time"))
        self._seen, self._blinks = Seen(), Blinks()
        self._failures = Failures(self._numbering.place_of)
        self.assumptions = Assumptions(self._table, self.survey, self._numbering, notes)

    @property
    def wrap_ps(self) -> Fraction | None:
        """How often the counters wrap, as far as that is known by now."""
        if self._stamps and (period := self._stamps.counter.period):
            return (self._stamps.counter.tick_ps or Fraction(1)) * period
        return None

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
                self._settle_times(cells, timed)
            if block := self._convert(cells, timed):
                self.assumptions.watch(block)
                yield block
        self.assumptions.check()

    def nothing_usable(self, explained: bool = False) -> InputError:
        """If `explained`, the latest warning tells why."""
        why = counted(self.notes.set_aside)
        text = f"{self.name}: no usable measurements" + f" ({why})" * bool(why)
        return InputError("; ".join([text, *self.notes.warnings[-1:] * explained]))

    def _settle_times(self, cells: Cells, timed: bool) -> None:
        """Where the rows' times come from, until the first one is usable."""
        column = self._table.columns.get("time")
        # Static ranges need no time, so they are not refused for one that is only taken to be it.
        wanted = timed or self.kind != "ranges" or bool(column and not column.alias)
        self.has_time = "time" in cells and wanted
        if self._interval_s and ("time" in cells or self._stamps):
            self.notes.warn(f"{self.name}: its rows tell their time, so --interval is not used")
        paced = self._stamps or self._interval_s or self._device or self.live
        if timed and not (self.has_time or paced):
            raise InputError(
                f"{self.name}: no column time (--columns maps other names); "
                "or give the time between a tag's rounds with --interval"
            )

    def _convert(self, cells: Cells, timed: bool) -> Block | None:
        labels = cells.labels(*(("id", "b", "a") if self.kind == "differences" else ("from", "to")))
        length_m = cells.metres("difference" if self.kind == "differences" else "range")
        sigma_m = self._read_sigmas(cells)
        stamps, missing = self._read_stamps(cells)
        time_ps, untimed = self._times.read(cells) if self.has_time else (None, None)

        sieve = self._sieve(cells, labels)
        keys = list(np.array(list(map(hash, labels.names)))[labels.places])
        is_blink = missing[:, 0] if self.kind == "packets" else np.zeros(len(cells), bool)
        packets = np.zeros(len(cells), np.int64)
        if self._stamps:
            packets = self._stamps.screen(sieve, keys[0] * 3 + keys[1], stamps, missing)
            self._seen.drop_repeats(sieve, keys + self._stamps.keys(stamps, is_blink))
        else:
            self._screen_lengths(sieve, labels, length_m)
        if time_ps is not None and untimed is not None:
            if not self._stamps:
                self._seen.drop_repeats(sieve, [*keys, time_ps, length_m.view(np.int64)], untimed)
            if timed or (self._stamps and self._stamps.counter.period):
                sieve.drop(MISSING, untimed)
                self.assumptions.seconds_assumed = not (self._times.unit or cells.calendar.used)
            time_ps = time_ps.astype(object)
            time_ps[untimed] = None
        if not sieve.kept.any():
            return None

        kept = slice(None) if sieve.kept.all() else np.flatnonzero(sieve.kept)
        line = cells.rows.line[kept]
        nodes = self._numbering.numbers(labels.names, labels.places[:, kept], line)
        block = Block(
            line,
            sender=nodes[0],
            receiver=nodes[1],
            time_ps=None if time_ps is None else time_ps[kept],
            range_m=length_m[kept],
            sigma_m=sigma_m[kept],
            stamps_ps=stamps[kept],
            packets=packets[kept],
            base=nodes[2] if self.kind == "differences" else np.full(len(line), -1),
            blink=np.zeros(len(line), np.int64),
        )
        if self._stamps:
            seqs = np.array(cells.ids("seq"), object)[kept] if is_blink.any() else repeat("")
            times = repeat(None) if block.time_ps is None else block.time_ps
            blink = self._blinks.number(is_blink[kept], nodes[0], nodes[1], times, seqs)
            stamps, time_ps = self._stamps.continued(
                nodes, blink, stamps[kept], block.time_ps, timed
            )
            self._stamps.check_wraps(self.has_time)
            return replace(block, time_ps=time_ps, stamps_ps=stamps, blink=blink)
        if timed and not self.has_time:
            report = cells.rows.report
            return self._paced(block, None if report is None else report[kept])
        return block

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

    def _sieve(self, cells: Cells, labels: Labels) -> Sieve:
        """Without the rows that are broken, or do not name distinct nodes."""
        sieve, ends = Sieve(len(cells), self.notes), labels.places
        if cells.rows.unended and cells.unreadable.any():
            sieve.drop(CUT_SHORT, sieve.kept)
        elif cells.rows.unended:
            where = self._table.where(cells.rows.line[0])
            self.notes.warn(f"{where}: has no line ending, so its last value may be cut short")
        sieve.drop(UNREADABLE, cells.unreadable)
        sieve.drop(MISSING, (ends == 0).any(axis=0))
        sieve.drop("from a node to itself", (ends == np.roll(ends, 1, axis=0)).any(axis=0))
        return sieve

    def _screen_lengths(self, sieve: Sieve, labels: Labels, length_m: Floats) -> None:
        sieve.drop(MISSING, np.isnan(length_m))
        if self.kind == "differences":
            sieve.drop("with an impossible difference", abs(length_m) > MAX_DIFFERENCE_M)
            return
        sieve.drop(FAILED, self._failures.find(*labels, length_m, sieve.kept))
        impossible = (length_m < RANGE_LIMITS_M[0]) | (length_m > RANGE_LIMITS_M[1])
        sieve.drop("with an impossible range", impossible)

    def _paced(self, block: Block, report: Ints | None) -> Block:
        block = replace(block, time_ps=self._pacer.times_ps(block, report))
        if self._pacer.defaulted:
            default_s = self.assumptions.default_interval_s = self._pacer.default_s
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
    reader.assumptions.calibrate, reader.assumptions.speed = options.calibrate, options.speed
    return reader
