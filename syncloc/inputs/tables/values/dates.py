"""Dates and times of day as exact picoseconds since 1970, in UTC unless they name a zone."""

import re
from collections.abc import Iterable
from datetime import date, datetime
from functools import lru_cache

from protocol.instants import PS_PER_S
from syncloc.inputs.tables.files.lines import tidy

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
_NOT_A_TIME = "is neither seconds nor a time such as 2025-01-31T12:00:00"


class Calendar:
    """Reads one table's times, and learns whether its 01/02 is in February or in January."""

    def __init__(self) -> None:
        self.order_matters = True
        self.used = False  # whether any cell was a date or a time of day
        self._day_first: bool | None = None
        # The first date that may be read both ways: as day first, and as month first
        self._first_ambiguous: tuple[int, int] | None = None
        self._guessed_day_first: bool | None = None  # how that was read, if the order was unknown
        self.guess_note = ""  # says so
        self.dateless = False  # whether there are times of day alone

    def learn_order(self, cells: Iterable[str]) -> None:
        """Call it before the cells are read, since a later date may settle an earlier one."""
        if self._day_first is not None:
            return
        matches = filter(None, map(_match_time, cells))
        for text in dict.fromkeys(match["date"] for match in matches):
            if self._day_first is None and _YEAR_LAST.fullmatch(text):
                self._learn_from(text)

    def picoseconds(self, cell: str) -> int:
        if not (match := _match_time(cell)):
            raise ValueError(_NOT_A_TIME)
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

    def _learn_from(self, text: str) -> None:
        as_day_first, as_month_first = _readings(text)
        if as_day_first is None or as_month_first is None:
            if as_day_first != as_month_first:
                self._day_first = as_month_first is None
        elif self._first_ambiguous is None:
            self._first_ambiguous = as_day_first, as_month_first
        elif abs(as_day_first - self._first_ambiguous[0]) == 1:  # the log has run past midnight
            self._day_first = True
        elif abs(as_month_first - self._first_ambiguous[1]) == 1:
            self._day_first = False

    def _day(self, text: str, twelve_hours: bool) -> int:
        if not _YEAR_LAST.fullmatch(text):
            day = _unambiguous_day(text)
            self.dateless |= day is None
            return day or 0
        readings = as_day_first, as_month_first = _readings(text)
        day_first = self._day_first
        if day_first is None and as_day_first != as_month_first and None not in readings:
            if readings != self._first_ambiguous and self.order_matters:
                raise ValueError(
                    "may have its day or its month first, and no other date settles it; "
                    "write the dates year first, as 2025-01-31"
                )
            day_first = self._guess_order(text, twelve_hours)
        day = as_month_first if day_first is False else as_day_first
        if day is None:
            raise ValueError("is not a date, with day and month in the order of the other rows")
        return day + self._days_of_wrong_guess()

    def _guess_order(self, text: str, twelve_hours: bool) -> bool:
        """Whether the day comes first. AM and PM suggest the American order."""
        if self._guessed_day_first is None:
            self._guessed_day_first = not twelve_hours
            self.guess_note = f"{text} was read as {'month' if twelve_hours else 'day'} first"
        return self._guessed_day_first

    def _days_of_wrong_guess(self) -> int:
        """Dates that refute the guess are shifted as the first ones were, so time does not jump."""
        guessed, known = self._guessed_day_first, self._day_first
        if self._first_ambiguous is None or guessed is None or known in (None, guessed):
            return 0
        as_day_first, as_month_first = self._first_ambiguous
        return as_day_first - as_month_first if guessed else as_month_first - as_day_first


def _match_time(cell: str) -> re.Match[str] | None:
    match = _CLOCK.fullmatch(tidy(cell)) if len(cell) <= MAX_CHARACTERS else None
    return match if match and (match["hour"] or match["second"]) else None


@lru_cache(1000)
def _readings(text: str) -> tuple[int | None, int | None]:
    """Days since 1970 with the day first, and with the month first. Dots mean the former."""
    first, mark, second, year = _YEAR_LAST.findall(text)[0]
    year = year if len(year) == 4 else "20" + year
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
        raise ValueError(_NOT_A_TIME)
    from dateutil.parser import parse

    try:
        found = parse(text, default=datetime(4, 1, 1), ignoretz=True)  # a leap year
    except (ValueError, OverflowError):
        raise ValueError(_NOT_A_TIME) from None
    return None if found.year == 4 else found.toordinal() - _EPOCH
