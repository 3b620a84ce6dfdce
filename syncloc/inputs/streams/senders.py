"""Bytes from several senders as one text: whole lines, all under the first header."""

import codecs
import csv
import io
import json
import re
from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from protocol.errors import InputError
from syncloc.inputs.notes import UNREADABLE
from syncloc.inputs.streams.stream import DEFAULT_TAG, Stream
from syncloc.inputs.tables.files.lines import MAX_LINE_CHARACTERS, LineSplitter, decoder_of
from syncloc.inputs.tables.header import Column
from syncloc.inputs.tables.layouts.delimited import split_line
from syncloc.inputs.tables.layouts.finder import header_in
from syncloc.inputs.tables.measurements import COLUMN_SETS, MeasurementSchema
from syncloc.inputs.tables.table import Header

MAX_SENDERS = 256  # beyond that, the one that has been silent longest is forgotten
OTHER_HEADER = "under a header that lacks the first one's columns"
_WIDE = re.compile(r"time[^,;\t]{0,9}[,;\t]", re.IGNORECASE)
_NUMBER_CELL = re.compile(r'[,;\t|:="]\s*-?\d|^-?\d|\s-?\d+\.\d')


class _Layout(NamedTuple):
    """How a header lays out the cells of its rows."""

    delimiter: str
    width: int
    columns: dict[str, Column]


@dataclass
class _Sender:
    decoder: codecs.IncrementalDecoder
    splitter: LineSplitter = field(default_factory=LineSplitter)
    header: _Layout | None = None  # its own, where that is not the first


class Senders:
    """A sender is a connection, an address or a topic. One that sends no header has the first."""

    def __init__(self, stream: Stream, header: str | None, renames: Mapping[str, str]) -> None:
        self._stream, self._schema = stream, MeasurementSchema(COLUMN_SETS, renames)
        self._senders: dict[Hashable, _Sender] = {}
        self._first_host: str | None = None
        self._first_header = None if header is None else self._find_header(header, stated=True)
        if header is not None:
            if not self._first_header:
                raise InputError(f"header: {header!r} lacks columns; from,to,range would do")
            stream.put([header])

    def tag_at(self, host: str) -> str:
        """Devices that print no id are told apart by their hosts."""
        self._first_host = self._first_host or host
        return DEFAULT_TAG if host == self._first_host else f"{DEFAULT_TAG}@{host}"

    def receive(
        self,
        key: Hashable,
        data: bytes,
        tag: str = DEFAULT_TAG,
        block: bool = False,
        ends: bool = False,
    ) -> None:
        """If the data `ends` a message or a connection, its last line needs no line end."""
        if data or ends:
            self._stream.put(self.lines(key, data, ends), tag, block)

    def receive_message(self, key: Hashable, data: bytes, tag: str) -> None:
        """It holds whole lines, or else one JSON value, which may be spread over several."""
        if data.lstrip()[:1] in (b"{", b"[") and b"\n" in data.strip():
            with suppress(ValueError, RecursionError):
                json.loads(data)
                data = b" ".join(data.splitlines())
        self.receive(key, data, tag, ends=True)

    def receive_header(self, key: Hashable, data: bytes) -> None:
        """Of data that may be old or cut, only a header is of use."""
        lines = data.decode("utf-8-sig", "surrogateescape").splitlines()
        if header := next(filter(self._header_in, lines), None):
            self.receive(key, header.encode("utf-8", "surrogateescape"), ends=True)

    def forget(self, key: Hashable) -> None:
        """Its unfinished line is dropped, since a number in it may be cut."""
        if sender := self._senders.pop(key, None):
            self._stream.notes.count(UNREADABLE, bool(sender.splitter.rest.strip()))

    def lines(self, key: Hashable, data: bytes, ends: bool = False) -> list[str]:
        known = self._senders.pop(key, None)
        sender = self._senders[key] = known or _Sender(_decoder_for(data))
        if len(self._senders) > MAX_SENDERS:
            self.forget(next(iter(self._senders)))
        text = sender.decoder.decode(data, ends) + ("\n" if ends else "")
        lines = []
        for line in sender.splitter.split(text):
            if len(line) > MAX_LINE_CHARACTERS:
                self._stream.notes.count(UNREADABLE)
            elif line.strip():
                lines += self._aligned(sender, line)
        sender.splitter.rest = sender.splitter.rest[: MAX_LINE_CHARACTERS + 1]
        return lines

    def _aligned(self, sender: _Sender, line: str) -> list[str]:
        """The line with its cells where the first header has them, unless it is to be left out."""
        first = self._first_header
        if header := self._header_in(line):
            self._first_header = first or header
            sender.header = None if header == self._first_header else header
            if first and not _covers(header, first):
                self._stream.say_once(f"the header {line[:60]!r} lacks the first one's columns")
            return [] if first else [line]
        if not (first and (own := sender.header)):
            return [line]
        if not _covers(own, first):
            self._stream.notes.count(OTHER_HEADER)
            return []
        if len(cells := split_line(line.strip(" "), own.delimiter)) != own.width:
            self._stream.notes.count(UNREADABLE)
            return []
        aligned, text = [""] * first.width, io.StringIO()
        for name, column in first.columns.items():
            aligned[column.position] = cells[own.columns[name].position]
        csv.writer(text, delimiter=first.delimiter, quoting=csv.QUOTE_ALL).writerow(aligned)
        return [text.getvalue().rstrip()]

    def _header_in(self, line: str) -> _Layout | None:
        if _NUMBER_CELL.search(line) or len(line) > MAX_LINE_CHARACTERS:
            return None
        try:
            return self._find_header(line)
        except InputError:  # the reader says why if it is the first, and else it covers nothing
            return _Layout(",", 0, {})

    def _find_header(self, line: str, stated: bool = False) -> _Layout | None:
        found = header_in(line, self._schema.header, self._stream.name)
        if not found and (stated or _WIDE.match(line)):
            found = header_in(line, self._wide_header, self._stream.name)
        if not found:
            return None
        header, delimiter = found
        return _Layout(delimiter, len(header.cells), header.columns)

    def _wide_header(self, cells: Sequence[str], where: str) -> Header | None:
        """Only the reader knows the anchors' ids, so here any title may be one."""
        return replace(self._schema, listed=cells).wide_header(cells, where)


def _decoder_for(start: bytes) -> codecs.IncrementalDecoder:
    is_utf_16 = start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))  # as PowerShell writes
    return decoder_of("utf-16" if is_utf_16 else "utf-8-sig")


def _covers(header: _Layout, first: _Layout) -> bool:
    units = {name: column.unit for name, column in header.columns.items()}
    return all(units.get(name) == column.unit for name, column in first.columns.items())
