"""A serial port, opened again whenever its device comes back."""

import errno
import os
import re
import time

import serial

from protocol.errors import InputError
from syncloc.inputs.streams.dwm1001 import ShellStarter
from syncloc.inputs.streams.senders import Senders
from syncloc.inputs.streams.stream import POLL_S, Stream

DEFAULT_BAUD = 115_200
MAX_BAUD = 12_000_000
REOPEN_S = 0.5
CUT_S = 0.05  # a line that arrives so soon after opening may have begun before
WRITE_S = 1.0
_LINE_END = re.compile(rb"[\r\n]")


class SerialPort:
    def __init__(self, path: str, baud: int | None, stream: Stream, senders: Senders) -> None:
        self._path, self._stream, self._senders = path, stream, senders
        self._baud = DEFAULT_BAUD if baud is None else baud
        if type(self._baud) is not int or not 0 < self._baud <= MAX_BAUD:
            raise InputError(f"baud: must be a whole number from 1 to {MAX_BAUD:,}")
        stream.advice = (
            f"is the device ranging, and is {self._baud} its --baud? "
            "A DWM1001 reports only as a tag that hears anchors"
        )
        try:
            self._port = self._open()
        except (OSError, ValueError) as error:
            raise InputError(f"{path}: {_cause(error)}") from None

    def run(self) -> None:
        stream = self._stream
        while not stream.closed.is_set():
            try:
                with self._port:
                    self._read()
            except OSError:
                self._senders.forget(self._path)
                stream.lose("the device has gone; waiting for it to come back")
                self._reopen()

    def _open(self) -> serial.Serial:
        return serial.Serial(
            self._path, self._baud, timeout=POLL_S / 2, write_timeout=WRITE_S, exclusive=True
        )

    def _reopen(self) -> None:
        while not self._stream.closed.wait(REOPEN_S):
            try:
                self._port = self._open()
            except (OSError, ValueError):
                continue
            self._stream.regain("the device is back")
            return

    def _read(self) -> None:
        port, opened_s = self._port, time.monotonic()
        starter = ShellStarter(opened_s)
        first_line: bytes | None = b""  # None once it is past; it may be cut
        while not self._stream.closed.is_set():
            data = port.read(1)
            data += port.read(port.in_waiting)
            now_s = time.monotonic()
            if command := starter.step(data, now_s):
                port.write(command)
            cut_until_s = opened_s + CUT_S + (port.timeout if first_line else 0)
            if first_line is not None and now_s < cut_until_s:
                first_line, *rest = _LINE_END.split(first_line + data, 1)
                if not rest:
                    continue
                data = rest[0]
            if first_line:
                self._senders.receive_header(self._path, first_line)
            first_line = None
            self._senders.receive(self._path, data)


def _cause(error: Exception) -> str:
    number = getattr(error, "errno", None)
    if number == errno.EACCES:
        return "permission denied; on Linux, join the group that owns it, usually dialout"
    if number in (errno.EAGAIN, errno.EBUSY):
        return "another program has this port open"
    if number == errno.ENOENT or "FileNotFoundError" in str(error):  # as Windows reports it
        from serial.tools.list_ports import comports

        ports = ", ".join(sorted(port.device for port in comports()))
        return "no such serial port; " + (f"there are {ports}" if ports else "is it plugged in?")
    return os.strerror(number) if number else str(error)
