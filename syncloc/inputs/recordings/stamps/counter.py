"""The counter behind a recording's stamps: the length of its tick, and the count of its wrap."""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from coordinator.formatting import seconds
from protocol.arrays import Floats, Ints
from protocol.errors import InputError
from protocol.instants import PS_PER_S
from syncloc.inputs.notes import Notes
from syncloc.inputs.tables.values.dates import DAY_S
from syncloc.inputs.tables.values.exact import COMPACT_LIMIT, Exact, compact

DW1000_TICK_PS = Fraction(PS_PER_S, 499_200_000 * 128)
DW1000_BITS = 40
LOW_BITS = 32  # Decawave's examples log only these of a stamp
USUAL_BITS = (16, 24, 32, 36, 40, 48, 56, 64)
FIRST_STAMPS = 10_000  # these settle a DW1000's width
LOW_SHARE = 0.9  # of the stamps must fit in `LOW_BITS`, for that to be the width
REMEMBERED_ROWS = 2_000


@dataclass(frozen=True)
class TickCounter:
    """The unit of a recording's stamps, and the count at which they wrap."""

    tick_ps: Fraction | None = None  # None: the stamps are decimal seconds
    period: int | None = None

    @classmethod
    def from_options(cls, tick: str | float | None, wrap: int | None) -> "TickCounter":
        if wrap is not None and (type(wrap) is not int or not 8 <= wrap <= 64):
            raise InputError(f"wrap: must be from 8 to 64 bits, not {wrap!r}")
        if tick is None:
            if wrap is not None:
                raise InputError("wrap: needs --tick, the length of one count")
            return cls()
        if str(tick).lower() in ("dw1000", "dw3000"):
            return cls(DW1000_TICK_PS, 2 ** (wrap or DW1000_BITS))
        try:
            if 1e-15 <= float(tick) <= 1:
                return cls(Fraction(str(tick)) * PS_PER_S, None if wrap is None else 2**wrap)
        except (ValueError, TypeError):
            pass
        raise InputError(f"tick: must be dw1000, or seconds from 1e-15 to 1, not {tick!r}")

    def to_ps(self, counts: Exact) -> Exact:
        if self.tick_ps is None:
            return counts
        numerator, denominator = self.tick_ps.as_integer_ratio()
        if numerator * denominator < COMPACT_LIMIT:
            counts = compact(counts, COMPACT_LIMIT * min(denominator / numerator, 1))
        else:
            counts = counts.astype(object)
        # round(counts · numerator / denominator), in two parts so that no product overflows
        whole, rest = counts // denominator, counts % denominator
        return np.asarray(whole * numerator + (rest * numerator + denominator // 2) // denominator)

    @property
    def wrap_ps(self) -> Fraction | None:
        return (self.tick_ps or Fraction(1)) * self.period if self.period else None

    def to_counts(self, instants_ps: Exact) -> Exact:
        numerator, denominator = (self.tick_ps or Fraction(1)).as_integer_ratio()
        return np.asarray(instants_ps * denominator // numerator)


class CounterWidth:
    """Finds the count at which the stamps roll over, from the stamps themselves."""

    def __init__(self, counter: TickCounter, stated: bool, unit_ps: int, notes: Notes) -> None:
        """`stated` by --wrap. Stamps that are not counts are written in `unit_ps`."""
        self._counter, self._stated, self._notes = counter, stated, notes
        self._period = counter.period
        self._periods = [2**bits for bits in USUAL_BITS]
        if counter.tick_ps is None:
            radios_ps = [round(DW1000_TICK_PS * 2**bits) for bits in (LOW_BITS, DW1000_BITS)]
            self._periods = [unit_ps * it for it in self._periods] + radios_ps + [DAY_S * PS_PER_S]
        self._stamps = self._low_stamps = 0
        self._warning = ""
        self._link, self._earlier = np.zeros(0, np.int64), np.zeros((0, 2))

    def period(self, link: Ints, stamps: Exact) -> int | None:
        """As known after these rows. `link` tells their links apart, and a stamp of 0 is none."""
        if self._counter.period:
            self._check_low_bits(stamps)
        elif not self._period:
            self._look_for_rollover(link, stamps[:, :2].astype(float))
        return self._period

    def _check_low_bits(self, stamps: Exact) -> None:
        wide = self._counter.period or 0
        if wide <= 2**LOW_BITS or self._stamps > FIRST_STAMPS:
            return
        stamps = stamps[stamps != 0]
        self._stamps += len(stamps)
        self._low_stamps += int(np.count_nonzero(abs(stamps) < 2**LOW_BITS))
        low = self._low_stamps > LOW_SHARE * self._stamps
        self._notes.retract(self._warning)  # a wide counter that began near 0 has grown since
        if not self._stated:
            self._period = 2**LOW_BITS if low else wide
        if low:
            self._warning = f"the stamps fit in {LOW_BITS} bits, " + (
                f"but were read as {wide.bit_length() - 1}; --wrap {LOW_BITS} may be what is meant"
                if self._stated
                else f"so the counters were read as {LOW_BITS} bits wide; --wrap says otherwise"
            )
            self._notes.warn(self._warning)

    def _look_for_rollover(self, link: Ints, stamps: Floats) -> None:
        """At one, a link's stamps step back by a period, less about the usual step forward."""
        link, stamps = np.append(self._link, link), np.concatenate([self._earlier, stamps])
        self._link, self._earlier = link[-REMEMBERED_ROWS:], stamps[-REMEMBERED_ROWS:]
        known = stamps[stamps != 0]
        span = np.ptp(known) if len(known) else 0.0
        periods = [it for it in self._periods if 0.75 * it < span <= it and known.max() <= it]
        if not periods:
            return
        order = np.argsort(link, kind="stable")
        stamps = np.where(stamps == 0, np.nan, stamps)[order]
        steps = np.diff(stamps, axis=0)[np.diff(link[order]) == 0]
        forward, back = np.nanmax(steps, initial=0), np.nanmin(steps, initial=0)
        for period in sorted(periods):
            if period + back <= min(4 * forward, period / 4):
                self._period, tick_ps = period, self._counter.tick_ps
                after = f"{period.bit_length() - 1} bits" if tick_ps else seconds(period / PS_PER_S)
                self._notes.warn(
                    f"the stamps roll over after {after}, and were counted on from there"
                )
                return
