"""Which inputs are streams, and how each is opened. Libraries load only when they are needed."""

import os
import re
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Protocol

from protocol.addresses import parse_address
from protocol.errors import InputError
from syncloc.inputs.streams.pipe import Pipe
from syncloc.inputs.streams.senders import Senders
from syncloc.inputs.streams.sockets import TcpPort, UdpPort
from syncloc.inputs.streams.stream import Stream
from syncloc.inputs.tables.source import Source, path_of

CLOSE_S = 1.5  # to wait for the transport's thread, which on a pipe may never return
KINDS = "a serial port, udp://HOST:PORT, tcp://HOST:PORT or mqtt://HOST[:PORT]/TOPIC"
_SCHEME = re.compile(r"(\w{2,})://")
_SERIAL = re.compile(r"/dev/(tty.+|cu\..+|pts/\d+|rfcomm\d+|serial.*)|(\\\\\.\\)?COM\d+", re.I)


class Transport(Protocol):
    def run(self) -> None:
        """Feed the stream until it is closed, and then let go of the device."""


def is_stream(source: Source) -> bool:
    if (path := path_of(source)) is None:
        return False
    text = str(path)
    if _SCHEME.match(text):
        return True
    if text.startswith(("/dev/stdin", "/dev/fd/")) or os.path.isfile(text):
        return False
    return any(_SERIAL.fullmatch(it) for it in (text, os.path.realpath(text)))


@contextmanager
def opened(
    source: Source, baud: int | None, header: str | None, renames: Mapping[str, str]
) -> Iterator[Source | Stream]:
    """A stream that runs until the block ends. Any other source is handed back as it is."""
    if not is_stream(source):
        _refuse_baud(baud)
        if header is not None:
            raise InputError(f"header: applies only to {KINDS}")
        yield source
        return
    stream = Stream(str(path_of(source)))
    with feeding(stream, baud, header, renames):
        yield stream


@contextmanager
def feeding(
    stream: Stream, baud: int | None, header: str | None, renames: Mapping[str, str]
) -> Iterator[None]:
    """From the port, address or pipe that the stream is named after, until the block ends."""
    transport = _transport(stream.name, baud, stream, Senders(stream, header, renames))

    def run() -> None:
        try:
            transport.run()
        except Exception as error:
            stream.close(error)
        stream.close()

    thread = threading.Thread(target=run, name="transport", daemon=True)
    thread.start()
    try:
        yield
    finally:
        stream.close()
        thread.join(CLOSE_S)


def _transport(text: str, baud: int | None, stream: Stream, senders: Senders) -> Transport:
    if not is_stream(text):
        _refuse_baud(baud)
        return Pipe(text, stream, senders)
    if not (match := _SCHEME.match(text)):
        from syncloc.inputs.streams.serial_port import SerialPort

        return SerialPort(text, baud, stream, senders)
    scheme = match[1]
    _refuse_baud(baud)
    if scheme in ("mqtt", "mqtts"):
        from syncloc.inputs.streams.broker import parse_url
        from syncloc.inputs.streams.subscription import Subscription

        url = parse_url(text)
        stream.name = str(url)
        return Subscription(url, stream, senders)
    if scheme not in ("udp", "tcp") or "@" in text:
        raise InputError(f"{scheme}://…: a live input is {KINDS}")
    rest = text[match.end() :].removesuffix("/")
    address = parse_address("*" + rest if rest.startswith(":") else rest, 0)
    if not address.port:
        raise InputError(f"{text}: needs a port, as in {scheme}://0.0.0.0:5000")
    return (UdpPort if scheme == "udp" else TcpPort)(address, stream, senders)


def _refuse_baud(baud: int | None) -> None:
    if baud is not None:
        raise InputError("baud: applies only to a serial port")
