"""A `time` column in picoseconds: in the unit that its size shows, and on past its rollovers."""

import numpy as np

from protocol.arrays import Bools
from protocol.instants import PS_PER_S
from syncloc.inputs.notes import Notes
from syncloc.inputs.tables.header import picoseconds_in
from syncloc.inputs.tables.values.cells import Cells
from syncloc.inputs.tables.values.dates import DAY_S
from syncloc.inputs.tables.values.exact import Exact, compact

UNIX_S = (10**9, 4 * 10**9)  # the years 2001 to 2096
SPREADSHEET_DAYS = (36_526, 73_051)  # the years 2000 to 2099
DAYS_SPAN_PS = PS_PER_S // 500  # of the first rows: 3 minutes as days, and too fast as seconds
FIRST_ROWS = 20
COUNTER_BITS = (16, 24, 31, 32)
NEAR_ROLLOVER = 50  # the rows around one are at most this fraction of its period apart
LEAST_PERIOD_PS = 30 * PS_PER_S


class TimeColumn:
    def __init__(self, notes: Notes, prefix_unit: str = "") -> None:
        """`prefix_unit` is for a logger's times, which have no header to name one."""
        self._notes, self._prefix_unit = notes, prefix_unit
        self.unit: str | None = None  # None until the first time is read; "" if seconds are assumed
        self._first_ps: list[int] = []
        self._last_ps: int | None = None  # as it was written
        self._period_ps = self._added_ps = 0

    def read(self, cells: Cells) -> tuple[Exact, Bools]:
        """The times, and which are missing."""
        if "time" not in cells:
            return np.zeros(len(cells), np.int64), np.ones(len(cells), bool)
        name = cells.table.name
        unit = self.unit or cells.table.unit("time") or self._prefix_unit
        time_ps, missing = cells.integers("time", picoseconds_in(unit))
        known = np.flatnonzero(~missing & ~cells.unreadable)
        if not len(known):
            return time_ps, missing
        if self.unit is None:
            self.unit = unit or _unix_unit(int(time_ps[known[:FIRST_ROWS]].max()))
            if self.unit != unit:
                self._notes.warn(f"{name}: the times were read as Unix time in {self.unit}")
                return self.read(cells)
        if not self.unit:
            self._warn_of_spreadsheet_days(time_ps[known[:FIRST_ROWS]].tolist(), name)
        if guessed := cells.calendar.guess_note:
            self._notes.warn(f"{name}: {guessed}, which moves all times alike if it is wrong")
        added_ps = self._unwrapping_ps(time_ps[known], cells)
        if added_ps is not None:
            time_ps = time_ps.astype(object)
            time_ps[known] += added_ps
        return time_ps, missing

    def _unwrapping_ps(self, time_ps: Exact, cells: Cells) -> Exact | None:
        """The whole periods to add to each time, or None before the first rollover."""
        last_ps = int(time_ps[0]) if self._last_ps is None else self._last_ps
        before_ps = np.concatenate([compact(np.array([last_ps], object)), time_ps[:-1]])
        step_ps = compact(time_ps - before_ps)
        self._last_ps = int(time_ps[-1])
        jumps = np.flatnonzero(abs(step_ps) > LEAST_PERIOD_PS)
        if not (self._added_ps or len(jumps)):
            return None
        rollovers_ps = np.zeros(len(time_ps), object)
        for at in jumps.tolist():
            rollovers_ps[at] = self._rollover_ps(int(before_ps[at]), int(time_ps[at]), cells)
        added_ps = self._added_ps + np.cumsum(rollovers_ps)
        self._added_ps = added_ps[-1]
        return np.asarray(added_ps)

    def _rollover_ps(self, before_ps: int, after_ps: int, cells: Cells) -> int:
        """A period for a rollover, and minus one for a late row from before it."""
        step_ps, dateless = abs(after_ps - before_ps), cells.calendar.dateless
        day_ps, top_ps = DAY_S * PS_PER_S, max(before_ps, after_ps)
        periods_ps = [self._period_ps] if self._period_ps else self._periods_ps(dateless)
        for period_ps in periods_ps:
            is_midnight = dateless and period_ps == day_ps
            slack_ps = period_ps // (2 if is_midnight else NEAR_ROLLOVER)
            # A clock of 12 hours goes from 12:59 to 1:00.
            if not (0 <= period_ps - step_ps <= slack_ps and top_ps < period_ps * 13 // 12):
                continue
            if after_ps > before_ps:
                return -self._period_ps
            self._period_ps = period_ps
            if not is_midnight:
                self._notes.warn(
                    f"{cells.table.name}: time rolls over after {period_ps / PS_PER_S:,.6g} s, "
                    "and was counted on from there"
                )
            return period_ps
        return 0

    def _periods_ps(self, dateless: bool) -> list[int]:
        if dateless:
            return [hours * 3600 * PS_PER_S for hours in (1, 12, 24)]
        # A count of milliseconds or microseconds may have been turned into another unit.
        counts_ps = {picoseconds_in(unit) for unit in ("ms", "us", self.unit or "s")}
        periods_ps = [size << bits for size in counts_ps for bits in COUNTER_BITS]
        return sorted([*periods_ps, DAY_S * PS_PER_S, 7 * DAY_S * PS_PER_S])  # GPS counts a week

    def _warn_of_spreadsheet_days(self, times_ps: list[int], name: str) -> None:
        """Spreadsheets count days from 1900, which as seconds would be a short, dense recording."""
        self._first_ps = (self._first_ps + times_ps)[:FIRST_ROWS]
        times = sorted(set(self._first_ps))
        low, high = (day * PS_PER_S for day in SPREADSHEET_DAYS)
        if len(times) > 3 and low < times[0] and times[-1] < min(times[0] + DAYS_SPAN_PS, high):
            self._notes.warn(
                f"{name}: the times look like a spreadsheet's days, but were read as seconds; "
                "format the column as a date and time, or name it time (s) if they are seconds"
            )


def _unix_unit(as_seconds_ps: int) -> str:
    """The unit in which a time of thousands of years is one of this century, or ""."""
    for unit, per_s in (("ms", 10**3), ("us", 10**6), ("ns", 10**9)):
        if UNIX_S[0] <= as_seconds_ps // PS_PER_S // per_s < UNIX_S[1]:
            return unit
    return ""
