"""Bytes to lines: whatever the encoding, and from a live stream as soon as they arrive."""

import codecs
import re
import sys
from collections.abc import Iterator
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from protocol.errors import InputError

STANDARD_INPUT = "-"
MAX_FILE_BYTES = 2**31
MAX_LINE_CHARACTERS = 100_000
READ_BYTES = 2**18

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or a zip archive; save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "a workbook; save the sheet as CSV",
    b"\x1f\x8b": "compressed; unpack it first",
}
# Over TCP, Makerfabs boards send one object after another with nothing between them.
_OBJECT_END = re.compile(r'(\{\s*"links"\s*:[^\]\n]*\]\s*\})(?![\r\n])')
_INVISIBLE = re.compile(r"[\ufeff\u200b\u200e\u200f]|\x1b\[[\d;?]*[A-Za-z]")  # and terminal codes
_UNDECODED = re.compile("[\udc80-\udcff]")


class LineSplitter:
    """Of a file, or of one sender of a live stream."""

    def __init__(self) -> None:
        self.rest = ""  # a line that has not ended yet
        self._after_return = False

    def split(self, text: str) -> list[str]:
        # A CR ends its line at once, so the LF that may follow it ends nothing.
        text, self._after_return = text.removeprefix("\n" * self._after_return), text.endswith("\r")
        text = self.rest + text.replace("\r\n", "\n").replace("\r", "\n").replace("\0", "")
        if '"links"' in text:
            text = _OBJECT_END.sub("\\1\n", text)
        *lines, self.rest = text.split("\n")
        return lines


def name_of(path: str | Path) -> str:
    return "standard input" if path == STANDARD_INPUT else str(path)


def read_lines(path: str | Path, endless: bool = False) -> Iterator[list[str]]:
    """Lists of the whole lines that have arrived. Only an `endless` source may be of any size."""
    name, count, splitter = name_of(path), 0, LineSplitter()
    for text in _decoded(_chunks(path, endless), name):
        lines, rest = splitter.split(text), splitter.rest
        if max(map(len, [rest, *lines])) > MAX_LINE_CHARACTERS:
            count += 1 + [len(line) > MAX_LINE_CHARACTERS for line in [*lines, rest]].index(True)
            raise InputError(
                f"{name}: line {count}: longer than the limit of {MAX_LINE_CHARACTERS:,} characters"
            )
        count += len(lines)
        if lines:
            yield lines
    if rest := splitter.rest.rstrip("\x1a"):
        yield [rest]


def is_legacy(text: str) -> bool:
    """Whether the text held bytes that are not UTF-8."""
    return not text.isascii() and bool(_UNDECODED.search(text))


def tidy(text: str) -> str:
    """Without padding and invisible marks, and with bytes that are not UTF-8 as Windows-1252."""
    if not text.isascii() or "\x1b" in text:
        text = _UNDECODED.sub(_as_windows_1252, _INVISIBLE.sub("", text))
    return text.strip()


def _as_windows_1252(byte: re.Match[str]) -> str:
    return byte[0].encode("utf-8", "surrogateescape").decode("cp1252", "replace")


def _chunks(path: str | Path, endless: bool) -> Iterator[bytes]:
    name, size = name_of(path), 0
    too_large = InputError(f"{name}: larger than the limit of {MAX_FILE_BYTES // 2**30} GiB")
    try:
        if path != STANDARD_INPUT and not endless and Path(path).stat().st_size > MAX_FILE_BYTES:
            raise too_large
        file: Any
        with nullcontext(sys.stdin.buffer) if path == STANDARD_INPUT else open(path, "rb") as file:
            while chunk := file.read1(READ_BYTES):
                size += len(chunk)
                if size > MAX_FILE_BYTES and not endless:
                    raise too_large
                yield chunk
    except OSError as error:
        raise InputError(f"{name}: {error.strerror}") from None


def _decoded(chunks: Iterator[bytes], name: str) -> Iterator[str]:
    start = b""
    while len(start) < 4 and (chunk := next(chunks, b"")):
        start += chunk
    for mark, what in _NOT_TEXT.items():
        if start.startswith(mark):
            raise InputError(f"{name}: not text, but {what}")
    encoding = _encoding(start)
    errors = "surrogateescape" if encoding == "utf-8-sig" else "replace"
    decoder = codecs.getincrementaldecoder(encoding)(errors)
    yield decoder.decode(start)
    yield from map(decoder.decode, chunks)
    yield decoder.decode(b"", True)


def _encoding(start: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    zeros = [byte == 0 for byte in start[:4]]
    if zeros == [False, True, False, True]:
        return "utf-16-le"
    return "utf-16-be" if zeros == [True, False, True, False] else "utf-8-sig"
