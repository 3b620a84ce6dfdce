"""Figures and lists as people read them, in messages, tables and reports alike."""

import math
from collections.abc import Iterable, Mapping, Sequence

MAX_NAMED = 6  # ids in one message
WALL_WARNING = "wall timing synchronises clocks, but cannot range: positions are not estimated"


def named(ids: Iterable[str]) -> str:
    ids = list(ids)
    listed, left_out = ", ".join(ids[:MAX_NAMED]), len(ids) - MAX_NAMED
    return f"{listed} and {left_out:,} more" if left_out > 0 else listed


def time_unit(value_s: float) -> tuple[str, float]:
    units = (("s", 1.0), ("ms", 1e-3), ("µs", 1e-6))
    return next((unit for unit in units if abs(value_s) >= unit[1]), ("ns", 1e-9))


def metres(value_m: float | None) -> str:
    return "" if value_m is None or math.isnan(value_m) else f"{_digits(value_m)} m"


def seconds(value_s: float | None) -> str:
    unit, size_s = time_unit(value_s or 0.0)
    return "" if value_s is None else f"{_digits(value_s / size_s)} {unit}"


def ppm(value: float | None) -> str:
    return "" if value is None else f"{_digits(value)} ppm"


def percent(share: float | None) -> str:
    return "" if share is None else f"{share:.1%}"


def _digits(value: float) -> str:
    """Three significant digits, or all before the point."""
    if not value:
        return "0"
    return f"{value:,.0f}" if 99.9 < abs(value) < 1e12 else f"{value:#.3g}"


def point(position_m: Sequence[float] | None) -> str:
    return ", ".join(f"{value:.2f}" for value in position_m or ())


def counted(counts: Mapping[str, int]) -> str:
    return ", ".join(f"{count:,} {name}" for name, count in sorted(counts.items()))
