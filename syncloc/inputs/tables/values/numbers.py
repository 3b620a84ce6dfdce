"""Numbers as people write them. A stamp never passes through a float."""

import re
from decimal import Context, Decimal, InvalidOperation

from syncloc.inputs.tables.files.lines import tidy

MISSING_WORDS = frozenset(
    ["", "-", "--", "na", "n/a", "#n/a", "nan", "-nan", "null", "none", "nat"]
)
MISSING_WORDS |= {"#div/0!", "#value!", "#ref!", "#num!", "#name?"}
MISSING_WORDS |= {
    "err",
    "error",
    "fail",
    "failed",
    "timeout",
    "invalid",
    "ovf",
}  # as firmware has it
MAX_DIGITS = 24  # before the point
_EXACT = Context(prec=80)
_THOUSANDS_SPACES = re.compile(r"(?<=\d)[ '’\xa0\u202f\u2009](?=\d{3}(?!\d))")
_AMBIGUOUS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_ONE_MARK = re.compile(r"[-+]?\d*([.,])\d+(?:[eE][-+]?\d+)?|[-+]?\d[\d.,]*([.,])\d+")
_OTHER_MARK = {".": ",", ",": "."}
# Numbers with thousands separators, by their decimal mark
_GROUPED = {
    ".": re.compile(r"[-+]?\d{1,3}(,\d{2,3})*,\d{3}(\.\d*)?"),
    ",": re.compile(r"[-+]?\d{1,3}(\.\d{3})+(,\d*)?"),
}


def decimal_mark(cell: str) -> str | None:
    """The decimal mark that this cell proves, if it does: 1,234 proves none."""
    cell = _cleaned(cell)
    if _AMBIGUOUS.fullmatch(cell) or not (match := _ONE_MARK.fullmatch(cell)):
        return None
    last = match[1] or match[2]
    return last if cell.count(last) == 1 else _OTHER_MARK[last]


def _plain_number(cell: str, mark: str | None, unit: str) -> str:
    """As Python writes numbers, or "" for a missing one. `mark` is the file's decimal mark."""
    text = _cleaned(cell)
    if text.lower() in MISSING_WORDS:
        return ""
    text = text.removesuffix(unit).rstrip()
    if "_" in text:
        raise ValueError("is not a number")
    if mark is None and "," in text and _AMBIGUOUS.fullmatch(text):
        raise ValueError(
            f"may be {text.replace(',', '.')} or {text.replace(',', '')}; "
            "save the file with decimal points and no thousands separators"
        )
    mark = decimal_mark(text) or mark or "."
    if _GROUPED[mark].fullmatch(text):
        text = text.replace(_OTHER_MARK[mark], "")
    return text.replace(mark, ".")


def to_float(cell: str, mark: str | None, unit: str) -> float:
    """In `unit`, or NaN for a missing one."""
    text = _plain_number(cell, mark, unit)
    try:
        return float(text or "nan")
    except ValueError:
        raise ValueError("is not a number") from None


def to_integer(cell: str, mark: str | None, unit: str, factor: int) -> int | None:
    """The cell times `factor`, or None for a missing one."""
    text = _plain_number(cell, mark, unit)
    scientific = re.fullmatch(r"-?\d\.?(?P<decimals>\d*)E\+?(?P<exponent>\d{1,3})", text)
    exponent = int(scientific["exponent"]) if scientific else 0
    if scientific and exponent >= 9 and len(scientific["decimals"]) < exponent:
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


def _cleaned(cell: str) -> str:
    return _THOUSANDS_SPACES.sub("", tidy(cell).lstrip("'").replace("−", "-"))
