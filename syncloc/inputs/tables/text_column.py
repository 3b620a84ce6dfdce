"""A column's cells as spans of one buffer, so that numpy reads the plain ones all at once."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from protocol.arrays import Bools, Ints

MAX_DIGITS = 18  # that int64 always holds
POWERS_OF_TEN = 10 ** np.arange(MAX_DIGITS + 1)
_HASH_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio
_WORD_BYTES = 8
_MASKS = np.array([2 ** (8 * size) - 1 for size in range(_WORD_BYTES + 1)], np.uint64)
_MAX_HASHED_BYTES = 64
_SLOT_BITS = 16


class Decimals(NamedTuple):
    """Where `plain`, a cell is ±(whole + fraction / 10^places). Other rows hold nonsense."""

    plain: Bools
    negative: Bools
    whole: Ints
    fraction: Ints
    places: Ints


@dataclass(frozen=True)
class TextColumn:
    data: bytes  # UTF-8, with a NUL after each cell and a word of them at the end
    start: Ints
    end: Ints

    @staticmethod
    def of(cells: Sequence[str]) -> "TextColumn":
        text = "\0".join(cells)
        if text.count("\0") >= len(cells):
            text = "\0".join(cell.replace("\0", "\1") for cell in cells)
        data = _encoded(text + "\0")
        bounds = np.append(-1, np.flatnonzero(_codes(data) == 0)[: len(cells)])
        return TextColumn(data, bounds[:-1] + 1, bounds[1:])

    @staticmethod
    def split(text: str, delimiter: str, width: int) -> "list[TextColumn] | None":
        """The columns of lines that each end in a newline, if all have `width` cells."""
        data = _encoded(text)
        codes = _codes(data)
        is_newline = codes == ord("\n")
        end = np.flatnonzero(is_newline | (codes == ord(delimiter)))
        rows = np.count_nonzero(is_newline)
        if len(end) != rows * width or not is_newline[end[width - 1 :: width]].all():
            return None
        data = data.translate(bytes.maketrans(f"{delimiter}\n".encode(), b"\0\0"))
        start = np.append(0, end[:-1] + 1)
        return [
            TextColumn(data, start[at::width].copy(), end[at::width].copy()) for at in range(width)
        ]

    def __len__(self) -> int:
        return len(self.start)

    def __getitem__(self, rows: Ints | Bools | slice) -> "TextColumn":
        return TextColumn(self.data, self.start[rows], self.end[rows])

    @cached_property
    def strings(self) -> list[str]:
        spans = map(slice, self.start.tolist(), self.end.tolist())
        if self.data.isascii():
            return list(map(self.data.decode().__getitem__, spans))
        return [self.data[span].decode("utf-8", "surrogatepass") for span in spans]

    @property
    def first_bytes(self) -> NDArray[np.uint8]:
        """Each cell's first byte, which is 0 for an empty one."""
        return _codes(self.data).take(self.start)

    def contains(self, text: str) -> bool:
        return text.encode() in self.data and text in "".join(self.strings)

    def grouped(self) -> tuple[list[str], Ints]:
        """The distinct cells, and each row's index among them. A hash table finds them, so a cell
        whose slot is taken by another may be listed more than once."""
        rows, size = np.arange(len(self)), self.end - self.start
        longest = int(size.max(initial=0))
        if longest > _MAX_HASHED_BYTES:
            return self.strings, rows
        key = self._hashes(longest)
        slot = (key >> np.uint64(64 - _SLOT_BITS)).view(np.int64)
        row_in_slot = np.empty(2**_SLOT_BITS, np.int64)
        row_in_slot[slot] = rows
        example = row_in_slot[slot]
        example = np.where(key[example] == key, example, rows)  # two cells may share a slot
        examples = np.flatnonzero(example == rows)
        place = np.empty(len(self), np.int64)
        place[examples] = np.arange(len(examples))
        return self[examples].strings, place[example]

    def _hashes(self, longest: int) -> NDArray[np.uint64]:
        size = self.end - self.start
        # The word that begins at each byte
        words = np.ndarray(len(self.data) - _WORD_BYTES + 1, "<u8", self.data, strides=(1,))
        key = np.zeros(len(self), np.uint64)
        for at in range(0, longest, _WORD_BYTES):
            within_cell = _MASKS[(size - at).clip(0, _WORD_BYTES)]
            key = mix_hash(key, words[np.minimum(self.start + at, self.end)] & within_cell)
        return key

    def decimals(self, mark: str) -> Decimals:
        """A plain cell has digits, perhaps after a minus sign and around one decimal `mark`."""
        codes, negative = _codes(self.data), self.first_bytes == ord("-")
        start = self.start + negative
        marks = np.append(np.flatnonzero(codes == ord(mark)), len(codes))
        point = np.minimum(marks[marks.searchsorted(start)], self.end)
        after = np.minimum(point + 1, self.end)
        whole, whole_is_plain = _digits(codes, start, point)
        fraction, fraction_is_plain = _digits(codes, after, self.end)
        plain = whole_is_plain & fraction_is_plain & (point > start)
        return Decimals(plain, negative, whole, fraction, np.minimum(self.end - after, MAX_DIGITS))


def mix_hash(key: NDArray[np.uint64], word: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """The hash `key` with one more word in it."""
    return ((key >> np.uint64(29)) ^ key ^ word) * _HASH_MULTIPLIER


def _encoded(text: str) -> bytes:
    return text.encode("utf-8", "surrogatepass") + bytes(_WORD_BYTES)


def _codes(data: bytes) -> NDArray[np.uint8]:
    return np.frombuffer(data, np.uint8)


def _digits(codes: NDArray[np.uint8], start: Ints, end: Ints) -> tuple[Ints, Bools]:
    """Each span as an integer, and whether it is one."""
    size = np.minimum(end - start, MAX_DIGITS + 1).astype(np.uint8)
    value, largest = np.zeros(len(size), np.int64), np.zeros(len(size), np.uint8)
    for back in range(min(int(size.max(initial=0)), MAX_DIGITS), 0, -1):
        digit = (codes.take(end - back, mode="clip") - np.uint8(ord("0"))) * (size >= back)
        np.maximum(largest, digit, out=largest)
        value *= 10
        value += digit
    return value, (largest <= 9) & (size <= MAX_DIGITS)
