"""A file's bytes as they arrive, unpacked if they are compressed."""

import bz2
import gzip
import io
import lzma
import sys
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from itertools import chain
from pathlib import Path
from typing import Any

from node.console.terminal import readable
from protocol.errors import InputError
from syncloc.inputs.notes import Notes

STANDARD_INPUT = "-"
MAX_FILE_BYTES = 2**31
MAX_ARCHIVE_BYTES = 2**29  # of a zip archive, which is held in memory
READ_BYTES = 2**18
MAGIC_BYTES = 4  # that tell a format or an encoding
ZIP_MAGIC = b"PK\x03\x04"

_COMPRESSED: dict[tuple[bytes, ...], Callable[..., Any]] = {
    (b"\x1f\x8b",): gzip.open,
    tuple(b"BZh%d" % level for level in range(1, 10)): bz2.open,
    (b"\xfd7zX",): lzma.open,
}
_NOT_READ = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted workbook; save it as .xlsx or CSV",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard; unpack it first",
    b"7z\xbc\xaf": "a 7-Zip archive; unpack it first",
    b"PAR1": "a Parquet file; save it as CSV, or pass a DataFrame",
}
_DAMAGED = (OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError)


class _ChunkFile(io.RawIOBase):
    """Chunks as a file, for the decompressors."""

    def __init__(self, chunks: Iterator[bytes]) -> None:
        self._chunks, self._rest = chunks, memoryview(b"")

    def readinto(self, buffer: Any) -> int:
        rest = self._rest or memoryview(next(self._chunks, b""))
        size = min(len(buffer), len(rest))
        buffer[:size], self._rest = rest[:size], rest[size:]
        return size


def name_of(path: str | Path) -> str:
    return "standard input" if path == STANDARD_INPUT else readable(str(path))


def read_chunks(path: str | Path, endless: bool, notes: Notes) -> Iterator[bytes]:
    """Only an `endless` source may be of any size."""
    name = name_of(path)
    magic, chunks = peek(_raw_chunks(path, endless))
    for magics, open_compressed in _COMPRESSED.items():
        if magic.startswith(magics):
            chunks = _unpacked(open_compressed(_ChunkFile(chunks)), name, notes)
    if magic in _NOT_READ:
        raise InputError(f"{name}: not text, but {_NOT_READ[magic]}")
    return chunks if endless else _limited(chunks, name, MAX_FILE_BYTES)


def peek(chunks: Iterator[bytes]) -> tuple[bytes, Iterator[bytes]]:
    """The first bytes, and all the chunks again."""
    start = b""
    while len(start) < MAGIC_BYTES and (chunk := next(chunks, b"")):
        start += chunk
    return start[:MAGIC_BYTES], chain([start], chunks)


def open_archive(chunks: Iterator[bytes], name: str) -> zipfile.ZipFile:
    try:
        return zipfile.ZipFile(io.BytesIO(b"".join(_limited(chunks, name, MAX_ARCHIVE_BYTES))))
    except InputError:
        raise
    except (*_DAMAGED, ValueError):
        raise InputError(f"{name}: a workbook or a zip archive, but cut or damaged") from None


def member_chunks(
    archive: zipfile.ZipFile, member: str, name: str, notes: Notes
) -> Iterator[bytes]:
    try:
        file = archive.open(member)
    except (*_DAMAGED, ValueError) as error:
        raise InputError(f"{name}: cannot be unpacked: {error}") from None
    return _limited(_unpacked(file, name, notes), name, MAX_FILE_BYTES)


def _raw_chunks(path: str | Path, endless: bool) -> Iterator[bytes]:
    try:
        if path != STANDARD_INPUT and not endless and Path(path).stat().st_size > MAX_FILE_BYTES:
            raise _too_large(name_of(path), MAX_FILE_BYTES)
        file: Any
        with nullcontext(sys.stdin.buffer) if path == STANDARD_INPUT else open(path, "rb") as file:
            while chunk := file.read1(READ_BYTES):
                yield chunk
    except OSError as error:
        raise InputError(f"{name_of(path)}: {error.strerror}") from None


def _unpacked(file: Any, name: str, notes: Notes) -> Iterator[bytes]:
    try:
        while chunk := file.read1(READ_BYTES):
            yield chunk
    except EOFError:
        notes.warn(f"{name}: the compressed data are cut short; what came before was read")
    except _DAMAGED as error:
        raise InputError(f"{name}: cannot be unpacked: {error}") from None


def _limited(chunks: Iterator[bytes], name: str, limit: int) -> Iterator[bytes]:
    size = 0
    for chunk in chunks:
        size += len(chunk)
        if size > limit:
            raise _too_large(name, limit)
        yield chunk


def _too_large(name: str, limit: int) -> InputError:
    return InputError(f"{name}: larger than the limit of {limit / 2**30:g} GiB")
