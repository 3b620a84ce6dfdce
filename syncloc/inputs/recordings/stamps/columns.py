"""The stamps of packets and exchanges: read, screened, and unwrapped past their rollovers."""

from collections import deque
from dataclasses import replace

import numpy as np

from coordinator.formatting import seconds
from protocol.arrays import Bools, Ints
from protocol.errors import InputError
from protocol.instants import PS_PER_S
from syncloc.inputs.notes import MISSING, Notes
from syncloc.inputs.recordings.checks.screening import RowFilter
from syncloc.inputs.recordings.stamps.counter import CounterWidth, TickCounter
from syncloc.inputs.recordings.stamps.unwrapping import SAME_CLOCK, Unwrapper
from syncloc.inputs.tables.header import STAMPS, TICKS, picoseconds_in
from syncloc.inputs.tables.table import Table
from syncloc.inputs.tables.values.cells import Cells
from syncloc.inputs.tables.values.exact import Exact, compact

# Stamps are taken for counts if the first rows hold only whole numbers, and large ones.
FIRST_ROWS = 20
LARGE_COUNT = 10**6
REPEATING_BITS = 36  # a narrower counter shows the same value again by chance
SHORT_WRAP_S = 1.0
MISMATCH_SHARE = 0.1
RECENT_BLOCKS = 200  # of one row each, on a live input
RECENT_ROWS = 2_000


class StampColumns:
    def __init__(self, table: Table, counter: TickCounter, stated: bool, notes: Notes) -> None:
        """`stated` tells whether --wrap gave the counter's period."""
        self._table, self.counter, self._notes = table, counter, notes
        self._names = [name for name in STAMPS if name in table.columns]
        self._per_row = max(len(self._names), 2)  # blinks may have no column tx
        self._check_columns()
        unit_ps = picoseconds_in(table.unit(self._names[0]))
        self._counter_width = CounterWidth(counter, stated, unit_ps, notes)
        self._unwrapper = Unwrapper()
        # The latest rows are kept until a rollover shows that the unwrapper needs them.
        self._recent: deque[tuple[Ints, Ints, Exact, Exact | None]] = deque(maxlen=RECENT_BLOCKS)

    def read(self, cells: Cells) -> tuple[Exact, Bools]:
        """As counts or picoseconds, and which are missing. Those become 0."""
        table, ticks = self._table, self.counter.tick_ps
        read = [
            cells.integers(name, 1 if ticks else picoseconds_in(table.unit(name)))
            for name in self._names
        ]
        if len(read) == 1:  # blinks without a column tx
            read.insert(0, (np.zeros(len(cells), np.int64), np.ones(len(cells), bool)))
        stamps, missing = (np.column_stack(it) for it in zip(*read, strict=True))
        if not (ticks or table.unit(self._names[0])):
            first = stamps[:FIRST_ROWS].astype(object)
            if abs(first).max() > LARGE_COUNT * PS_PER_S and not (first % PS_PER_S).any():
                cause = "stamps are whole numbers, so hardly seconds; give their unit with --tick"
                cells.fail(0, cause)
        return compact(stamps), missing

    def screen(self, row_filter: RowFilter, link: Ints, stamps: Exact, missing: Bools) -> Ints:
        """How many packets each row has. `link` tells the rows' links apart."""
        zero = (stamps == 0) & ~missing
        needed = missing[:, 1:] if self._per_row == 2 else missing[:, :4]  # a blink has no tx
        row_filter.drop(MISSING, _any_in_row(needed))
        # Seconds are often counted from the first packet, whereas a counter is hardly ever at 0.
        suspect = zero if self.counter.tick_ps else zero[:, 1:]
        row_filter.drop("with a stamp of 0", _any_in_row(suspect))
        double_sided = ~_any_in_row(missing[:, 4:])
        period = self._counter_width.period(link[row_filter.kept], stamps[row_filter.kept])
        self.counter = replace(self.counter, period=period)
        if not period:
            for later, earlier in SAME_CLOCK[: self._per_row - 2]:
                backward = stamps[:, later] < stamps[:, earlier]
                row_filter.drop("with stamps out of order", backward & (double_sided | (later < 4)))
        return np.where(double_sided, self._per_row // 2, 2)

    def keys(self, stamps: Exact, is_blink: Bools) -> list[Exact]:
        """What tells a link's rows apart. A packet that arrives twice was still sent once."""
        if self._per_row > 2:
            return [stamps[:, 0], stamps[:, 2]]
        counter = self.counter
        if counter.tick_ps and counter.period and counter.period < 2**REPEATING_BITS:
            return [stamps[:, 0], stamps[:, 1]]
        return [np.where(is_blink, stamps[:, 1], stamps[:, 0])]

    def unwrapped(
        self, ends: Ints, blink: Ints, stamps: Exact, time_ps: Exact | None, timed: bool
    ) -> tuple[Exact, Exact | None]:
        """The stamps in picoseconds, and the times. `timed` rows without one get their stamps'."""
        counter, earlier = self.counter, self._recent
        if counter.period or (timed and time_ps is None):
            while earlier:
                self._unwrapper.unwrap(replace(counter, period=None), *earlier.popleft())
            stamps, time_ps = self._unwrapper.unwrap(counter, ends, blink, stamps, time_ps)
        elif time_ps is None or None not in time_ps[-RECENT_ROWS:]:
            if len(stamps) >= RECENT_ROWS:
                earlier.clear()
            last = slice(-RECENT_ROWS, None)
            last_ps = None if time_ps is None else time_ps[last]
            earlier.append((ends[:, last], blink[last], stamps[last], last_ps))
        return counter.to_ps(stamps), time_ps

    @property
    def wraps_unknown(self) -> bool:
        return self._unwrapper.mismatches > MISMATCH_SHARE * self._unwrapper.time_steps + 2

    def check_wraps(self, has_time: bool) -> None:
        """Warns where the number of wraps between rows is not certain."""
        if not (wrap_ps := self.counter.wrap_ps):
            return
        wrap_s = float(wrap_ps) / PS_PER_S
        advice = "trust only what holds within an exchange, such as its range and its skew"
        if wrap_s < SHORT_WRAP_S and not has_time:
            self._notes.warn(
                f"the counters wrap every {seconds(wrap_s)} and there is no column time, "
                f"so a longer pause between rows goes unseen: {advice}"
            )
        elif self.wraps_unknown:
            self._notes.warn(
                f"the counters wrap every {seconds(wrap_s)}, and the column time does not follow "
                f"them that closely: check its unit, --tick and --wrap, or {advice}"
            )

    def _check_columns(self) -> None:
        name, columns = self._table.name, self._table.columns
        ticks = self.counter.tick_ps is not None
        if ("t5" in columns) != ("t6" in columns):
            raise InputError(f"{name}: columns t5 and t6 go together, but there is only one")
        if self._table.coarse_stamps:
            self._notes.warn(
                "stamps this large lose digits as floats; pass them as text or Decimal"
            )
        for stamp in self._names:
            if columns[stamp].unit and (picoseconds_in(columns[stamp].unit) == TICKS) != ticks:
                fix = "leave out --tick" if ticks else "give their length with --tick"
                raise InputError(f"{name}: {stamp} is in {columns[stamp].unit}; {fix}")


def _any_in_row(cells: Bools) -> Bools:
    return np.asarray(cells.any(axis=1))
