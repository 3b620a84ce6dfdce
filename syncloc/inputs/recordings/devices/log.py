"""The lines of any device as a table of ranges."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from syncloc.inputs.recordings.devices import arduino, dwm1001, dwm3001cdk, makerfabs, mauwb
from syncloc.inputs.recordings.devices.device import Device, Point
from syncloc.inputs.recordings.failures import FAILED
from syncloc.inputs.tables.header import Column
from syncloc.inputs.tables.lines import Batches, tidy
from syncloc.inputs.tables.notes import UNREADABLE, Notes
from syncloc.inputs.tables.prefix import unwrapped
from syncloc.inputs.tables.table import Header, Rows, Table
from syncloc.inputs.tables.texts import Texts

DEVICES = [it.DEVICE for it in (dwm1001, makerfabs, arduino, mauwb, dwm3001cdk)]
MAX_REPORT_LINES = 200
MAX_SENDERS = 10_000  # beyond that, the first is forgotten
COUNT_PERIOD = 256  # the narrowest of the devices' counts of rounds
MAX_MISSED_ROUNDS = 64  # a longer step of such a count is a restart
_HEADER = Header("ranges", {"range": Column(0, "m")}, ())

_Row = tuple[int, int, str, str, str, str]  # line, report, time, from, to and range


def device_of(line: str) -> Device | None:
    return next((device for device in DEVICES if device.sign.search(line)), None)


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
        self.anchors: dict[str, Point] = {}  # the places that have been reported so far
        self._senders: dict[str, _Sender] = {}
        self._reports: dict[str, tuple[int, int | None]] = {}  # by tag: ours, and its own count

    def table(self, name: str, batches: Batches, before: int, device: Device) -> Table:
        return Table(name, "line", _HEADER, self._blocks(batches, before, device))

    def _blocks(self, batches: Batches, before: int, device: Device) -> Iterator[Rows]:
        for lines in batches:
            name = self._sender_name()
            rows = [row for it in enumerate(lines, before + 1) for row in self._read(name, *it)]
            before += len(lines)
            if rows:
                line, report, *columns = zip(*rows, strict=True)
                cells = dict(
                    zip(("time", "from", "to", "range"), map(Texts.of, columns), strict=True)
                )
                if not any(columns[0]):
                    del cells["time"]
                yield Rows(
                    np.array(line), cells, report=np.array(report) if device.whole_rounds else None
                )
        self._notes.count(UNREADABLE, sum(bool(it.texts) for it in self._senders.values()))

    def _read(self, name: str, number: int, line: str) -> list[_Row]:
        time, text = unwrapped(tidy(line))
        if text[:1] == text[-1:] == '"':  # a cell of a logger's CSV
            text = text[1:-1].replace('""', '"')
        if not (sender := self._senders.get(name)):
            if not (device := device_of(text)):
                return []
            sender = self._senders[name] = _Sender(name, device)
            if len(self._senders) > MAX_SENDERS:
                del self._senders[next(iter(self._senders))]
        if sender.device.sign.search(text):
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
                self._number(sender.name, None)  # its time has passed all the same
            return []
        tag = report.tag or sender.name
        number = self._number(tag, report.round)
        self.anchors.update(report.places_m)
        ranged = [(anchor, it) for anchor, it in report.ranges_m if it is not None]
        self._notes.count(FAILED, len(report.ranges_m) - len(ranged))
        return [(sender.line, number, sender.time, tag, anchor, repr(it)) for anchor, it in ranged]

    def _number(self, tag: str, count: int | None) -> int:
        """Of this report among the tag's. Where the device counts, lost ones count too."""
        number, last = self._reports.get(tag, (-1, None))
        step = 1 if count is None or last is None else (count - last) % COUNT_PERIOD
        number += step if 0 < step <= MAX_MISSED_ROUNDS else 1
        self._reports[tag] = number, count
        return number
