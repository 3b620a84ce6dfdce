"""Bytes to lines: whatever the encoding, and from a live stream as soon as they arrive."""

import codecs
import re
from collections.abc import Iterator

from protocol.errors import InputError
from syncloc.inputs.tables.files.unpack import peek

MAX_LINE_CHARACTERS = 100_000

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Over TCP, Makerfabs boards send one object after another with nothing between them.
_OBJECT_END = re.compile(r'(\{\s*"links"\s*:[^\]\n]*\]\s*\})(?![\r\n])')
_INVISIBLE = re.compile(r"[\ufeff\u200b\u200e\u200f]|\x1b\[[\d;?]*[A-Za-z]")  # and terminal codes
_UNDECODED = re.compile("[\udc80-\udcff]")

Batches = Iterator[list[str]]  # the whole lines that arrived together


class Unended(list[str]):
    """A last batch, of one line that lacks its ending."""


class LineSplitter:
    """Of a file, or of one sender of a live stream."""

    def __init__(self) -> None:
        self.rest = ""  # a line that has not ended yet
        self._after_return = False

    def split(self, text: str) -> list[str]:
        # A CR ends its line at once, so the LF that may follow it ends nothing.
        skips_newline, self._after_return = self._after_return, text.endswith("\r")
        if skips_newline:
            text = text.removeprefix("\n")
        if "\r" in text:
            text = text.replace("\r\n", "\n").replace("\r", "\n")
        text = self.rest + text.replace("\0", "")
        if "}" in text:
            text = _OBJECT_END.sub("\\1\n", text)
        *lines, self.rest = text.split("\n")
        return lines


def read_lines(chunks: Iterator[bytes], name: str) -> Batches:
    count, splitter = 0, LineSplitter()
    for text in _decoded(chunks):
        could_be_long = len(splitter.rest) > MAX_LINE_CHARACTERS // 2 or _has_long_stretch(text)
        lines = splitter.split(text)
        if could_be_long:
            _check_lengths([*lines, splitter.rest], name, first=count + 1)
        count += len(lines)
        if lines:
            yield lines
    if rest := splitter.rest.rstrip("\x1a"):  # the end of a file in DOS
        yield Unended([rest])


def decoder_of(encoding: str) -> codecs.IncrementalDecoder:
    """Bytes that are not UTF-8 are kept as surrogates, for `tidy` to read."""
    errors = "surrogateescape" if encoding == "utf-8-sig" else "replace"
    return codecs.getincrementaldecoder(encoding)(errors)


def has_non_utf8_bytes(text: str) -> bool:
    return not text.isascii() and bool(_UNDECODED.search(text))


def tidy(text: str) -> str:
    """Without padding and invisible marks, and with bytes that are not UTF-8 as Windows-1252."""
    if not text.isascii() or "\x1b" in text:
        text = _UNDECODED.sub(_as_windows_1252, _INVISIBLE.sub("", text))
    return text.strip()


def _as_windows_1252(byte: re.Match[str]) -> str:
    return byte[0].encode("utf-8", "surrogateescape").decode("cp1252", "replace")


def _check_lengths(lines: list[str], name: str, first: int) -> None:
    for number, line in enumerate(lines, first):
        if len(line) > MAX_LINE_CHARACTERS:
            limit = f"{MAX_LINE_CHARACTERS:,} characters"
            raise InputError(f"{name}: line {number}: longer than the limit of {limit}")


def _has_long_stretch(text: str) -> bool:
    """Whether half the limit may pass without a newline; far faster than measuring each line."""
    step = MAX_LINE_CHARACTERS // 4
    return any(text.find("\n", at, at + step) < 0 for at in range(0, len(text) - step + 1, step))


def _decoded(chunks: Iterator[bytes]) -> Iterator[str]:
    start, chunks = peek(chunks)
    decoder = decoder_of(_encoding(start))
    yield from map(decoder.decode, chunks)
    yield decoder.decode(b"", True)


def _encoding(start: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    zeros = [byte == 0 for byte in start[:4]]
    if zeros == [False, True, False, True]:
        return "utf-16-le"
    return "utf-16-be" if zeros == [True, False, True, False] else "utf-8-sig"
