"""The node's UDP socket: it counts what it sends, and tells when each datagram arrived."""

import contextlib
import platform
import select
import socket
import struct
import sys
import time
from collections.abc import Iterator

from protocol.addresses import Address
from protocol.datagrams import MAX_DATAGRAM_BYTES

BUFFER_BYTES = 4 * 2**20  # asked for; the system may grant less without saying so
MAX_BURST = 256  # datagrams read in one go, so that a flood cannot starve the rounds
SEND_WAIT_S = 0.05
# Python has no name for this option. Its number and layout hold on these 64-bit Linux machines.
_SO_TIMESTAMPNS, _TIMESPEC = 35, struct.Struct("qq")
_HAS_KERNEL_STAMPS = (
    sys.platform == "linux" and platform.machine() in ("x86_64", "aarch64") and sys.maxsize > 2**32
)


class Udp:
    def __init__(self, address: Address) -> None:
        self.socket = socket.socket(address.family, socket.SOCK_DGRAM)
        self.sent_bytes = self.sent_datagrams = 0
        self._kernel_stamps = False
        # Datagrams for a dead host fill the send buffer while the system looks for that host.
        for buffer in (socket.SO_RCVBUF, socket.SO_SNDBUF):
            with contextlib.suppress(OSError):
                self.socket.setsockopt(socket.SOL_SOCKET, buffer, BUFFER_BYTES)
        self.socket.setblocking(False)
        try:
            self.socket.bind(address)
        except OSError:
            self.socket.close()
            raise

    def use_kernel_stamps(self) -> None:
        """Where the system has none, a datagram is stamped when it is read."""
        if _HAS_KERNEL_STAMPS:
            with contextlib.suppress(OSError):
                self.socket.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
                self._kernel_stamps = True

    def send(self, datagram: bytes, address: Address) -> bool:
        """False if the system would not take it: to the protocol, that is one more loss."""
        try:
            try:
                self.socket.sendto(datagram, address)
            except BlockingIOError:
                select.select([], [self.socket], [], SEND_WAIT_S)
                self.socket.sendto(datagram, address)
        except OSError:
            return False
        self.sent_bytes += len(datagram)
        self.sent_datagrams += 1
        return True

    def drain(self) -> Iterator[tuple[bytes, int]]:
        """Waiting datagrams, each with its arrival in Unix nanoseconds."""
        for _ in range(MAX_BURST):
            try:
                yield self._read()
            except BlockingIOError:
                return
            except OSError:  # Windows reports an earlier send's failure, or a long datagram, here
                continue

    def _read(self) -> tuple[bytes, int]:
        size = MAX_DATAGRAM_BYTES + 1  # one more, so that an oversized datagram shows
        if not self._kernel_stamps:
            return self.socket.recv(size), time.time_ns()
        data, extras, _, _ = self.socket.recvmsg(size, socket.CMSG_SPACE(_TIMESPEC.size))
        if not extras:
            return data, time.time_ns()
        seconds, nanoseconds = _TIMESPEC.unpack(extras[0][2])
        return data, seconds * 10**9 + nanoseconds
