"""Dates and times of day as exact picoseconds since 1970, in UTC unless they name a zone."""

import re
from collections.abc import Iterable
from datetime import date, datetime
from functools import lru_cache

from protocol.instants import PS_PER_S
from syncloc.inputs.tables.lines import tidy

DAY_S = 86_400
MAX_CHARACTERS = 80
_EPOCH = date(1970, 1, 1).toordinal()
_CLOCK = re.compile(
    r"(?P<date>.*?)(?:^|T|[ ,_]+)"
    r"(?:(?P<hour>\d\d?):(?=\d\d(?![.,]\d)))?(?P<minute>\d\d?)"
    r"(?::(?P<second>\d\d)(?:[.,:](?P<fraction>\d+))?)?"
    r"\s?(?P<half>[AP]M)? ?(?:Z|UTC|GMT)?(?P<zone>[-+]\d\d(?::?\d\d)?)?(?P<year> \d{4})?",
    re.IGNORECASE,
)
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|(?<!-)\d\d)")
_EXAMPLE = "is neither seconds nor a time such as 2025-01-31T12:00:00"


class Calendar:
    """Reads one table's times, and learns whether its 01/02 is in February or in January."""

    def __init__(self) -> None:
        self.order_matters = True
        self.used = False
        self._day_first: bool | None = None
        self._first: tuple[int, int] | None = None  # the first date that may be read both ways
        self._guess: bool | None = None  # the order in which that was read, if it was unknown
        self.guessed = ""  # that date, and how it was read
        self.dateless = False  # whether there are times of day alone

    def look_at(self, cells: Iterable[str]) -> None:
        """Before they are read, since a later date may settle an earlier one."""
        matches = filter(None, map(_match, cells if self._day_first is None else ()))
        for text in dict.fromkeys(match["date"] for match in matches):
            if self._day_first is None and _YEAR_LAST.fullmatch(text):
                self._settle(text)

    def picoseconds(self, cell: str) -> int:
        if not (match := _match(cell)):
            raise ValueError(_EXAMPLE)
        self.used = True
        hour, minute, second = (int(match[part] or 0) for part in ("hour", "minute", "second"))
        if hour > 23 or minute > 59 or second > 60:
            raise ValueError("is not a time of day")
        if half := match["half"]:
            hour = hour % 12 + 12 * (half.upper() == "PM")
        if zone := (match["zone"] or "").replace(":", ""):
            minute -= int(zone[:3]) * 60 + int(zone[0] + (zone[3:] or "0"))
        day = self._day(match["date"] + (match["year"] or ""), bool(half))
        seconds = day * DAY_S + hour * 3600 + minute * 60 + second
        return seconds * PS_PER_S + int((match["fraction"] or "")[:12].ljust(12, "0"))

    def _settle(self, text: str) -> None:
        as_day_first, as_month_first = _readings(text)
        if as_day_first is None or as_month_first is None:
            if as_day_first != as_month_first:
                self._day_first = as_month_first is None
        elif self._first is None:
            self._first = as_day_first, as_month_first
        elif abs(as_day_first - self._first[0]) == 1:  # the log has run past midnight
            self._day_first = True
        elif abs(as_month_first - self._first[1]) == 1:
            self._day_first = False

    def _day(self, text: str, twelve_hours: bool) -> int:
        if not _YEAR_LAST.fullmatch(text):
            day = _unambiguous_day(text)
            self.dateless |= day is None
            return day or 0
        readings, day_first = _readings(text), self._day_first
        if day_first is None and readings[0] != readings[1] and None not in readings:
            if readings != self._first and self.order_matters:
                raise ValueError(
                    "may have its day or its month first, and no other date settles it; "
                    "write the dates year first, as 2025-01-31"
                )
            if self._guess is None:
                self._guess = not twelve_hours
                self.guessed = f"{text} was read as {'day' if self._guess else 'month'} first"
            day_first = self._guess
        if (day := readings[day_first is False]) is None:
            raise ValueError("is not a date, with day and month in the order of the other rows")
        if self._first and self._guess is not None and day_first is not None:
            day += self._first[not self._guess] - self._first[not day_first]  # time must not jump
        return day


def _match(cell: str) -> re.Match[str] | None:
    match = _CLOCK.fullmatch(tidy(cell)) if len(cell) <= MAX_CHARACTERS else None
    return match if match and (match["hour"] or match["second"]) else None


@lru_cache(1000)
def _readings(text: str) -> tuple[int | None, int | None]:
    """Days since 1970 with the day first, and with the month first. Dots mean the former."""
    first, mark, second, year = _YEAR_LAST.findall(text)[0]
    year = year.rjust(4, "0") if len(year) == 4 else "20" + year
    as_day_first = _days(year, second, first)
    return as_day_first, None if mark == "." and as_day_first else _days(year, first, second)


def _days(year: str, month: str, day: str) -> int | None:
    try:
        return date(int(year), int(month), int(day)).toordinal() - _EPOCH
    except ValueError:
        return None


@lru_cache(1000)
def _unambiguous_day(text: str) -> int | None:
    """None without a date, or without its year."""
    if not text:
        return None
    if match := _YEAR_FIRST.fullmatch(text):
        if (day := _days(*match.groups())) is None:
            raise ValueError("is not a date")
        return day
    if not re.search(r"[A-Za-z]{3}|^\d{8}$", text):
        raise ValueError(_EXAMPLE)
    from dateutil.parser import parse

    try:
        found = parse(text, default=datetime(4, 1, 1), ignoretz=True)  # a leap year
    except (ValueError, OverflowError):
        raise ValueError(_EXAMPLE) from None
    return None if found.year == 4 else found.toordinal() - _EPOCH
