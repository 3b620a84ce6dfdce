"""Lines that others send to a UDP or TCP port of ours."""

import contextlib
import os
import selectors
import socket

from protocol.addresses import Address
from protocol.errors import InputError
from syncloc.inputs.streams.senders import Senders
from syncloc.inputs.streams.stream import POLL_S, Stream

READ_BYTES = 2**16
BUFFER_BYTES = 2**22  # asked for; the system may grant less
MAX_CONNECTIONS = 128


class UdpPort:
    """A datagram holds whole lines, so its last needs no line end."""

    def __init__(self, address: Address, stream: Stream, senders: Senders) -> None:
        self._stream, self._senders = stream, senders
        self._socket = _listening(address, socket.SOCK_DGRAM, stream)
        with contextlib.suppress(OSError):
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, BUFFER_BYTES)

    def run(self) -> None:
        with self._socket:
            while not self._stream.closed.is_set():
                try:
                    data, source = self._socket.recvfrom(READ_BYTES)
                except TimeoutError:
                    continue
                self._senders.receive_message(source, data, self._senders.tag_at(source[0]))


class TcpPort:
    """Senders come and go. One that is too fast is held up, and loses nothing."""

    def __init__(self, address: Address, stream: Stream, senders: Senders) -> None:
        self._stream, self._senders = stream, senders
        self._socket = _listening(address, socket.SOCK_STREAM, stream)
        self._selector = selectors.DefaultSelector()
        self._hosts: dict[socket.socket, str] = {}  # the one that has been silent longest is first

    def run(self) -> None:
        with self._socket, self._selector:
            self._selector.register(self._socket, selectors.EVENT_READ)
            while not self._stream.closed.is_set():
                for key, _ in self._selector.select(POLL_S):
                    if key.fileobj is self._socket:
                        self._accept()
                    elif key.data in self._hosts:
                        self._read(key.data)
            for connection in list(self._hosts):
                self._drop(connection)

    def _accept(self) -> None:
        try:
            connection, source = self._socket.accept()
        except OSError:  # it has gone again, or we are out of descriptors
            self._stream.closed.wait(POLL_S)
            return
        connection.setblocking(False)
        self._hosts[connection] = source[0]
        self._selector.register(connection, selectors.EVENT_READ, connection)
        # A board that loses its power or its Wi-Fi leaves its connection open.
        if len(self._hosts) > MAX_CONNECTIONS:
            self._drop(next(iter(self._hosts)))

    def _read(self, connection: socket.socket) -> None:
        host = self._hosts[connection] = self._hosts.pop(connection)
        try:
            data = connection.recv(READ_BYTES)
        except BlockingIOError:
            return
        except OSError:
            self._drop(connection)
            return
        tag = self._senders.tag_at(host)
        self._senders.receive(connection, data, tag, block=True, ends=not data)
        if not data:
            self._drop(connection)

    def _drop(self, connection: socket.socket) -> None:
        del self._hosts[connection]
        self._senders.forget(connection)
        self._selector.unregister(connection)
        connection.close()


def _listening(address: Address, kind: socket.SocketKind, stream: Stream) -> socket.socket:
    with contextlib.ExitStack() as close_on_error:
        try:
            address = address.resolved()
            port = close_on_error.enter_context(socket.socket(address.family, kind))
            if kind == socket.SOCK_STREAM and os.name == "posix":  # to restart at once
                port.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            port.bind(address)
            if kind == socket.SOCK_STREAM:
                port.listen()
        except OSError as error:
            raise InputError(
                f"{stream.name}: cannot listen: {error.strerror}; "
                "the address is this host's own, to which the device sends"
            ) from None
        close_on_error.pop_all()
    port.settimeout(POLL_S)
    stream.advice = f"does the device send to port {address.port} of this host?"
    if address.host in ("127.0.0.1", "::1"):
        stream.advice += " Other hosts can reach it only on an address such as 0.0.0.0"
    return port
