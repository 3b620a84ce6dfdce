"""The lines of any device as a table of ranges."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from syncloc.inputs.devices import arduino, dwm1001, dwm3001cdk, makerfabs, mauwb
from syncloc.inputs.devices.device import Device, Point
from syncloc.inputs.notes import FAILED, UNREADABLE, Notes
from syncloc.inputs.tables.files.lines import Batches, tidy
from syncloc.inputs.tables.header import Column
from syncloc.inputs.tables.layouts.prefix import split_prefix
from syncloc.inputs.tables.table import Header, Rows, Table
from syncloc.inputs.tables.text_column import TextColumn

DEVICES = [it.DEVICE for it in (dwm1001, makerfabs, arduino, mauwb, dwm3001cdk)]
MAX_REPORT_LINES = 200
MAX_SENDERS = 10_000  # beyond that, the first is forgotten
COUNT_PERIOD = 256  # the narrowest of the devices' counts of rounds
MAX_MISSED_ROUNDS = 64  # a longer step of such a count is a restart
_HEADER = Header("ranges", {"range": Column(0, "m")}, ())


class _Row(NamedTuple):
    line: int
    report: int
    time: str
    tag: str
    anchor: str
    range_m: str


def device_of(line: str) -> Device | None:
    return next((device for device in DEVICES if device.signature.search(line)), None)


@dataclass
class _Sender:
    """It keeps to its first device's format, since a sketch may print its ranges in two."""

    name: str
    device: Device
    line: int = 0  # of the report that is being read
    time: str = ""
    texts: list[str] = field(default_factory=list)


class DeviceLog:
    def __init__(self, sender: Callable[[], str], notes: Notes) -> None:
        """`sender` names the device that the latest batch came from."""
        self._sender_name, self._notes = sender, notes
        self.anchors: dict[str, Point] = {}  # the positions that have been reported so far
        self._senders: dict[str, _Sender] = {}
        # By tag: our number of its last report, and the device's own count
        self._reports: dict[str, tuple[int, int | None]] = {}

    def table(self, name: str, batches: Batches, before: int, device: Device) -> Table:
        return Table(name, "line", _HEADER, self._blocks(batches, before, device))

    def _blocks(self, batches: Batches, before: int, device: Device) -> Iterator[Rows]:
        for lines in batches:
            name = self._sender_name()
            rows = [row for it in enumerate(lines, before + 1) for row in self._read(name, *it)]
            before += len(lines)
            if rows:
                yield _as_block(rows, device)
        self._notes.count(UNREADABLE, sum(bool(it.texts) for it in self._senders.values()))

    def _read(self, name: str, number: int, line: str) -> list[_Row]:
        time, text = split_prefix(tidy(line))
        if text[:1] == text[-1:] == '"':  # a cell of a logger's CSV
            text = text[1:-1].replace('""', '"')
        if not (sender := self._senders.get(name)):
            if not (device := device_of(text)):
                return []
            sender = self._senders[name] = _Sender(name, device)
            if len(self._senders) > MAX_SENDERS:
                oldest = next(iter(self._senders))
                del self._senders[oldest]
                self._reports.pop(oldest, None)
        if sender.device.signature.search(text):
            self._notes.count(UNREADABLE, bool(sender.texts))
            sender.line, sender.time, sender.texts = number, time, []
        elif not sender.texts:
            return []
        sender.texts.append(text.strip())
        ended = sender.device.end in text or len(sender.texts) >= MAX_REPORT_LINES
        return self._rows(sender) if ended else []

    def _rows(self, sender: _Sender) -> list[_Row]:
        report, sender.texts = sender.device.parse(" ".join(sender.texts)), []
        if report is None:
            self._notes.count(UNREADABLE)
            if sender.name in self._reports and self._reports[sender.name][1] is None:
                self._report_number(sender.name, None)  # its time has passed all the same
            return []
        tag = report.tag or sender.name
        number = self._report_number(tag, report.round)
        self.anchors.update(report.positions_m)
        ranged = [(anchor, it) for anchor, it in report.ranges_m if it is not None]
        self._notes.count(FAILED, len(report.ranges_m) - len(ranged))
        return [
            _Row(sender.line, number, sender.time, tag, anchor, repr(it)) for anchor, it in ranged
        ]

    def _report_number(self, tag: str, count: int | None) -> int:
        """Where the device counts its reports, those that were lost get numbers too."""
        number, last = self._reports.get(tag, (-1, None))
        step = 1 if count is None or last is None else (count - last) % COUNT_PERIOD
        number += step if 0 < step <= MAX_MISSED_ROUNDS else 1
        self._reports[tag] = number, count
        return number


def _as_block(rows: list[_Row], device: Device) -> Rows:
    lines, reports, times, tags, anchors, ranges = zip(*rows, strict=True)
    cells = {"from": tags, "to": anchors, "range": ranges}
    if any(times):
        cells["time"] = times
    columns = {name: TextColumn.of(column) for name, column in cells.items()}
    return Rows(np.array(lines), columns, report=np.array(reports) if device.whole_rounds else None)
