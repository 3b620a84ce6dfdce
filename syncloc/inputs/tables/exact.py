"""Columns of integers that may be too large for int64, and the quick way to read plain ones."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from protocol.arrays import Bools, Ints
from syncloc.inputs.tables.numbers import MAX_DIGITS

COMPACT_LIMIT, COMPACT_DIGITS = 2**60, 18
_DECIMALS = re.compile(rf"(?:-?\d{{1,{MAX_DIGITS}}}(?:\.\d*)?\n)*+", re.ASCII)
# Python integers where int64 would overflow, as picoseconds of Unix time do.
Exact = NDArray[Any]


def compact(values: Exact, limit: float = COMPACT_LIMIT) -> Exact:
    """As int64, which is far faster, if all are below the limit; else as Python integers."""
    try:
        narrow = values.astype(np.int64, copy=False)
    except OverflowError:
        return values
    fits = -limit < narrow.min(initial=0) and narrow.max(initial=0) < limit
    return narrow if fits else values.astype(object)


def is_none(values: Exact) -> Bools:
    if values.dtype != object:
        return np.zeros(values.shape, bool)
    found: Bools = values == np.array(None)
    return found


def scaled_column(cells: Sequence[str], factor: int, mark: str | None) -> Exact | None:
    """The cells times `factor`; None unless all are plain decimals. `mark` is the file's."""
    text = "\n".join(cells) + "\n"
    if text.count("\n") != len(cells) or (mark == "," and "." in text) or not text.isascii():
        return None
    text = text.replace(",", ".") if mark == "," else text
    places, digits = len(text[: text.index("\n")].partition(".")[2]), len(str(factor)) - 1
    if factor % 10**places == 0 and _all_have(text, places):
        text, factor = text.replace(".", ""), factor // 10**places
        if _lengths(text).max() + len(str(factor - 1)) <= COMPACT_DIGITS:
            return np.asarray(np.fromstring(text, np.int64, sep="\n") * factor)
        return np.asarray(np.array(list(map(int, text.split())), object) * factor)
    if factor == 10**digits and _DECIMALS.fullmatch(text):
        parts, zeros = (cell.partition(".") for cell in text.split()), "0" * digits
        return np.array([int(whole + (rest + zeros)[:digits]) for whole, _, rest in parts], object)
    return None


def _all_have(text: str, places: int) -> bool:
    """Whether each line is a decimal with so many places."""
    if not places and text.replace("\n", "").encode().isdigit():  # counts; far faster than `re`
        return bool((lengths := _lengths(text)).min() > 0 and lengths.max() <= MAX_DIGITS)
    point = "[.]" * bool(places)
    return bool(re.fullmatch(rf"(?:-?\d{{1,{MAX_DIGITS}}}{point}\d{{{places}}}\n)*+", text))


def _lengths(text: str) -> Ints:
    ends = np.flatnonzero(np.frombuffer(text.encode(), np.uint8) == ord("\n"))
    return np.diff(ends, prepend=-1) - 1
