"""The node's UDP socket: it counts what it sends, and tells when datagrams left and arrived."""

import contextlib
import errno
import platform
import select
import socket
import struct
import sys
import time
from collections.abc import Iterator

from protocol.addresses import Address
from protocol.datagrams import MAX_DATAGRAM_BYTES
from protocol.instants import NS_PER_S

BUFFER_BYTES = 4 * 2**20  # asked for; the system may grant less without saying so
MAX_BURST = 256  # datagrams read in one go, so that a flood cannot starve the rounds
SEND_WAIT_S = 0.05  # for room in a full send buffer, before the one retry
# Python has no names for these. The numbers and layout hold on these 64-bit Linux machines.
_SO_TIMESTAMPING = 37
_MSG_ERRQUEUE = 0x2000
_TX_SOFTWARE = 1 << 1  # this and the next three are Linux's SOF_TIMESTAMPING_ flags
_RX_SOFTWARE = 1 << 3
_SOFTWARE = 1 << 4
_OPT_TSONLY = 1 << 11
_TIMESPEC = struct.Struct("qq")
_ASK_FOR_STAMP = [(socket.SOL_SOCKET, _SO_TIMESTAMPING, struct.pack("I", _TX_SOFTWARE))]
_ANCILLARY_BYTES = 256  # room for a stamp, and for the error record that comes with a departure
_HAS_KERNEL_STAMPS = (
    sys.platform == "linux" and platform.machine() in ("x86_64", "aarch64") and sys.maxsize > 2**32
)


class Udp:
    def __init__(self, address: Address) -> None:
        self.socket = _bound_socket(address)
        self.sent_bytes = self.sent_datagrams = 0
        self._kernel_stamps = False

    def rebind(self, host: str) -> None:
        """Move to another address, on the same port if it is free. On OSError nothing changes."""
        try:
            moved = _bound_socket(Address(host, self.socket.getsockname()[1]))
        except OSError:
            moved = _bound_socket(Address(host, 0))
        self.socket.close()
        self.socket = moved
        if self._kernel_stamps:
            self.use_kernel_stamps()

    def use_kernel_stamps(self) -> None:
        """Where the system has none, a datagram is stamped before it is sent, or once read."""
        if _HAS_KERNEL_STAMPS:
            with contextlib.suppress(OSError):
                flags = _RX_SOFTWARE | _SOFTWARE | _OPT_TSONLY
                self.socket.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPING, flags)
                self._kernel_stamps = True

    def send(self, datagram: bytes, address: Address) -> bool:
        """False if the system would not take it: to the protocol, that is one more loss."""
        return self._send(datagram, address, stamped=False)

    def send_timed(self, datagram: bytes, address: Address) -> int | None:
        """The departure in Unix nanoseconds, or None if the system would not take the datagram.

        Without a stamp from the kernel by the end of the call, it is the start of the call. So
        it is never too late: an error only makes the packet seem to have waited in a queue.
        """
        called_ns = time.time_ns()
        if not self._send(datagram, address, stamped=self._kernel_stamps):
            return None
        return min((it for it in self._departures_ns() if it >= called_ns), default=called_ns)

    def drain(self) -> Iterator[tuple[bytes, int, Address]]:
        """Waiting datagrams, each with its arrival in Unix nanoseconds, and its source."""
        self._departures_ns()  # a stamp that came too late would wake every poll until it is read
        for _ in range(MAX_BURST):
            try:
                yield self._read()
            except BlockingIOError:
                return
            except OSError:  # Windows reports an earlier send's failure, or a long datagram, here
                continue

    def _send(self, datagram: bytes, address: Address, stamped: bool) -> bool:
        try:
            try:
                self._write(datagram, address, stamped)
            except BlockingIOError:
                select.select([], [self.socket], [], SEND_WAIT_S)
                self._write(datagram, address, stamped)
        except OSError:
            return False
        self.sent_bytes += len(datagram)
        self.sent_datagrams += 1
        return True

    def _write(self, datagram: bytes, address: Address, stamped: bool) -> None:
        if stamped:
            try:
                self.socket.sendmsg([datagram], _ASK_FOR_STAMP, 0, address)
            except OSError as error:
                if error.errno != errno.EINVAL:  # a kernel that stamps only arrivals
                    raise
            else:
                return
        self.socket.sendto(datagram, address)

    def _read(self) -> tuple[bytes, int, Address]:
        size = MAX_DATAGRAM_BYTES + 1  # one more, so that an oversized datagram shows
        if self._kernel_stamps:
            data, ancillary, _, source = self.socket.recvmsg(size, _ANCILLARY_BYTES)
        else:
            data, source = self.socket.recvfrom(size)
            ancillary = []
        return data, _stamp_ns(ancillary) or time.time_ns(), Address(*source[:2])

    def _departures_ns(self) -> list[int]:
        """Empty the socket's error queue, in which the kernel leaves its transmit stamps."""
        if not self._kernel_stamps:
            return []
        stamps_ns = []
        with contextlib.suppress(OSError):
            for _ in range(MAX_BURST):
                _, ancillary, _, _ = self.socket.recvmsg(0, _ANCILLARY_BYTES, _MSG_ERRQUEUE)
                stamps_ns.append(_stamp_ns(ancillary))
        return stamps_ns


def send_primed(udp: Udp, datagrams: list[bytes], target: Address) -> int | None:
    """The departure of the last datagram, whose arrival the receiver stamps.

    After a pause the first packet takes about 10 µs longer, by an amount that differs between the
    two ends of a link. An empty datagram, the primer, goes first and takes that delay.
    """
    left_ns = udp.send_timed(b"", target)
    for datagram in datagrams:
        left_ns = udp.send_timed(datagram, target)
    return left_ns


def sending_order(neighbours: list[int], sequence: int) -> list[int]:
    """Later copies find warmer caches and travel faster, so the order rotates."""
    first = sequence % max(len(neighbours), 1)
    return neighbours[first:] + neighbours[:first]


def _bound_socket(address: Address) -> socket.socket:
    udp = socket.socket(address.family, socket.SOCK_DGRAM)
    # Datagrams for a dead host fill the send buffer while the system looks for that host.
    for buffer in (socket.SO_RCVBUF, socket.SO_SNDBUF):
        with contextlib.suppress(OSError):
            udp.setsockopt(socket.SOL_SOCKET, buffer, BUFFER_BYTES)
    udp.setblocking(False)
    try:
        udp.bind(address)
    except OSError:
        udp.close()
        raise
    return udp


def _stamp_ns(ancillary: list[tuple[int, int, bytes]]) -> int:
    """0 if there is none."""
    for level, kind, data in ancillary:
        if (level, kind) == (socket.SOL_SOCKET, _SO_TIMESTAMPING):
            seconds, nanoseconds = _TIMESPEC.unpack_from(data)
            return int(seconds * NS_PER_S + nanoseconds)
    return 0
