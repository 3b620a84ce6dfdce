"""Numbers as people write them. A stamp never passes through a float."""

import re
from decimal import Context, Decimal, InvalidOperation

from syncloc.inputs.tables.lines import tidy

MISSING = frozenset(["", "-", "--", "na", "n/a", "#n/a", "nan", "-nan", "null", "none", "nat"])
MISSING |= {"#div/0!", "#value!", "#ref!", "#num!", "#name?"}
MISSING |= {"err", "error", "fail", "failed", "timeout", "invalid", "ovf"}  # as firmware has it
MAX_DIGITS = 24  # before the point
_EXACT = Context(prec=80)
_SPACERS = re.compile(r"(?<=\d)[ '’\xa0\u202f\u2009](?=\d{3}(?!\d))")
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_ONE_MARK = re.compile(r"[-+]?\d*([.,])\d+(?:[eE][-+]?\d+)?|[-+]?\d[\d.,]*([.,])\d+")
_GROUPED = {
    ".": re.compile(r"[-+]?\d{1,3}(,\d{2,3})*,\d{3}(\.\d*)?"),
    ",": re.compile(r"[-+]?\d{1,3}(\.\d{3})+(,\d*)?"),
}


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


def length(cell: str, mark: str | None, unit: str) -> float:
    """In `unit`, or NaN for a missing one."""
    text = plain_number(cell, mark, unit)
    try:
        return float(text or "nan")
    except ValueError:
        raise ValueError("is not a number") from None


def integer(cell: str, mark: str | None, unit: str, factor: int) -> int | None:
    """The cell times `factor`, or None for a missing one."""
    text = plain_number(cell, mark, unit)
    short = re.fullmatch(r"-?\d\.?(\d*)E\+?(\d{1,3})", text)
    if short and int(short[2]) >= 9 and len(short[1]) < int(short[2]):
        raise ValueError("has lost digits in a spreadsheet; export the column as text")
    return _scaled(text, factor) if text else None


def _scaled(text: str, factor: int) -> int:
    """A plain number times `factor`, to the nearest integer."""
    try:
        value = Decimal(int(text, 16) if text[:2] in ("0x", "0X") else text)
    except (InvalidOperation, ValueError):
        raise ValueError("is not a number") from None
    if not value.is_finite() or value.adjusted() >= MAX_DIGITS:
        raise ValueError("is too large")
    return round(_EXACT.multiply(value, factor)) if value.adjusted() > -40 else 0


def _bare(cell: str) -> str:
    return _SPACERS.sub("", tidy(cell).lstrip("'").replace("−", "-"))
