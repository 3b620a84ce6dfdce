"""A radio's counts as exact picoseconds."""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from protocol.errors import InputError
from protocol.instants import PS_PER_S
from syncloc.inputs.tables.exact import COMPACT_LIMIT, Exact, compact

DW1000_TICK_PS = Fraction(PS_PER_S, 499_200_000 * 128)
DW1000_BITS = 40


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
        top, bottom = self.tick_ps.as_integer_ratio()
        fits = top * bottom < COMPACT_LIMIT
        counts = (
            compact(counts, COMPACT_LIMIT * min(bottom / top, 1)) if fits else counts.astype(object)
        )
        return np.asarray(counts // bottom * top + (counts % bottom * top + bottom // 2) // bottom)

    def to_counts(self, instants_ps: Exact) -> Exact:
        top, bottom = (self.tick_ps or Fraction(1)).as_integer_ratio()
        return np.asarray(instants_ps * bottom // top)
