"""Numbers and times as people write them. A stamp never passes through a float."""

import re
from datetime import UTC, datetime, timedelta
from decimal import Context, Decimal, InvalidOperation

from protocol.instants import PS_PER_S
from syncloc.inputs.tables.lines import tidy

MISSING = frozenset(["", "-", "--", "na", "n/a", "#n/a", "nan", "-nan", "null", "none", "nat"])
MISSING |= {"#div/0!", "#value!", "#ref!", "#num!", "#name?"}
MAX_DIGITS = 24  # before the point
_EXACT = Context(prec=80)
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_SPACERS = re.compile(r"(?<=\d)[ '’\xa0\u202f\u2009](?=\d{3}(?!\d))")
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_ONE_MARK = re.compile(r"[-+]?\d*([.,])\d+(?:[eE][-+]?\d+)?|[-+]?\d[\d.,]*([.,])\d+")
_GROUPED = {
    ".": re.compile(r"[-+]?\d{1,3}(,\d{2,3})*,\d{3}(\.\d*)?"),
    ",": re.compile(r"[-+]?\d{1,3}(\.\d{3})+(,\d*)?"),
}
_CLOCK = re.compile(
    r"(?:(\d{4})[-/.](\d\d?)[-/.](\d\d?)[T ]+)?(\d\d?):(\d\d)(?::(\d\d)(?:[.,](\d+))?)?"
    r" ?([AP]M)? ?(Z|UTC|[-+]\d\d(?::?\d\d)?)?",
    re.IGNORECASE,
)


def decimal_mark(cell: str) -> str | None:
    """The decimal mark that this cell proves, if it does: 1,234 proves none."""
    cell = _bare(cell)
    if _EITHER.fullmatch(cell) or not (match := _ONE_MARK.fullmatch(cell)):
        return None
    last = match[1] or match[2]
    return last if cell.count(last) == 1 else ".,".replace(last, "")


def plain_number(cell: str, mark: str | None, unit: str) -> str:
    """As Python writes numbers, or "" for a missing one. `mark` is the file's decimal mark."""
    text = _bare(cell)
    if text.lower() in MISSING:
        return ""
    text = text.removesuffix(unit).rstrip()
    if "_" in text:
        raise ValueError("is not a number")
    if mark is None and "," in text and _EITHER.fullmatch(text):
        raise ValueError(
            f"may be {text.replace(',', '.')} or {text.replace(',', '')}; "
            "save the file with decimal points and no thousands separators"
        )
    mark = decimal_mark(text) or mark or "."
    if _GROUPED[mark].fullmatch(text):
        text = text.replace(".,".replace(mark, ""), "")
    return text.replace(mark, ".")


def scaled(text: str, factor: int) -> int:
    """A plain number times `factor`, to the nearest integer."""
    try:
        value = Decimal(int(text, 16) if text[:2] in ("0x", "0X") else text)
    except (InvalidOperation, ValueError):
        raise ValueError("is not a number") from None
    if not value.is_finite() or value.adjusted() >= MAX_DIGITS:
        raise ValueError("is too large")
    return round(_EXACT.multiply(value, factor)) if value.adjusted() > -40 else 0


def clock_ps(cell: str) -> int:
    """An ISO time since 1970, in UTC unless it names a zone; or a time of day since midnight."""
    match = _CLOCK.fullmatch(tidy(cell))
    if not match:
        raise ValueError("is neither seconds nor a time written year first, as 2025-01-31T12:00:00")
    year, month, day, hour, minute, second, fraction, half, zone = match.groups()
    hours = int(hour) % 12 + 12 * (half.upper() == "PM") if half else int(hour)
    date = f"{year}-{month:0>2}-{day:0>2}" if year else "1970-01-01"
    zone = zone if zone and zone[0] in "+-" else "Z"
    try:
        instant = datetime.fromisoformat(f"{date}T{hours:02}:{minute}:{second or '00'}{zone}")
    except ValueError as error:
        raise ValueError(f"is not a time: {error}") from None
    seconds = (instant - _EPOCH) // timedelta(seconds=1)
    return seconds * PS_PER_S + int((fraction or "")[:12].ljust(12, "0"))


def _bare(cell: str) -> str:
    return _SPACERS.sub("", tidy(cell).lstrip("'").replace("−", "-"))
