"""What each device's module provides."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

Point = tuple[float, float, float]


class Report(NamedTuple):
    ranges_m: Sequence[tuple[str, float | None]]  # by anchor; None where the ranging failed
    positions_m: Mapping[str, Point] = {}
    tag: str | None = None  # the id of the measuring node, if it is not the sender's
    round: int | None = None  # the device's own count of its rounds


class Device(NamedTuple):
    name: str
    interval_s: float  # between reports, with the maker's settings
    signature: re.Pattern[str]  # of a line that is, or was meant to be, a report
    parse: Callable[[str], Report | None]  # None for a report that is cut or spliced
    end: str = ""  # a report runs on over lines until this
    whole_rounds: bool = True  # else a report is one range
