"""A stand-alone node's sockets, and the addresses that its frames go to."""

import ipaddress
import os
import select
import socket
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, suppress
from typing import NamedTuple

from node.process.udp import MAX_BURST, Udp
from protocol.addresses import LOOPBACK, Address, bind_address, check_exposure, parse_address
from protocol.datagrams import MAX_DATAGRAM_BYTES
from protocol.errors import InputError
from protocol.freshness import MAX_SESSIONS

PEER_PORT = 7448
RESOLVE_S = 2.0  # between look-ups of the peers that were given by name


class Addresses(NamedTuple):
    """As the user typed them."""

    bind: str | None = None
    peers: Sequence[str] = ()
    group: str | None = None


class Network:
    """`exposed` allows addresses beyond loopback."""

    def __init__(self, addresses: Addresses, exposed: bool, hint: Callable[[str], None]) -> None:
        self._exposed, self._hint = exposed, hint
        self._named = [parse_address(it, PEER_PORT) for it in addresses.peers]
        if len(self._named) > MAX_SESSIONS:
            raise InputError(f"peers: more than the limit of {MAX_SESSIONS}")
        self._group = None if addresses.group is None else _group(addresses.group)
        # In a group, several nodes may share a host: each sends from a port of its own.
        host = "0.0.0.0" if exposed or self._group else LOOPBACK
        self._own = own = bind_address(addresses.bind or host, 0 if self._group else PEER_PORT)
        check_exposure(own, exposed, exposed)
        self._resolved: dict[Address, Address] = {}
        for peer in filter(_is_numeric, self._named):
            self._resolved[peer] = self._reachable(peer)
        self._closed, self._sockets = threading.Event(), ExitStack()
        try:
            self.udp = Udp(own)
            self._sockets.enter_context(self.udp.socket)
            self._listener = self._join(self._group) if self._group else None
        except OSError as error:
            self.close()
            raise InputError(
                f"cannot listen at {addresses.group or own}: {error.strerror}"
            ) from None
        threading.Thread(target=self._follow_names, name="resolver", daemon=True).start()

    @property
    def targets(self) -> set[Address]:
        targets = set(self._resolved.copy().values())  # another thread may add to them
        return targets | {self._group} if self._group else targets

    def receive(self, wait_s: float) -> Iterator[tuple[bytes, Address, bool]]:
        """Datagrams, each with its source, and whether it came through the group."""
        sockets = [self.udp.socket, self._listener] if self._listener else [self.udp.socket]
        select.select(sockets, [], [], max(wait_s, 0))
        for data, _, source in self.udp.drain():
            yield data, source, False
        if not self._listener:
            return
        for _ in range(MAX_BURST):
            try:
                data, (host, port) = self._listener.recvfrom(MAX_DATAGRAM_BYTES + 1)
            except OSError:
                return
            # Another program on this host may have joined the group on another interface.
            if self._exposed or _is_loopback(host):
                yield data, Address(host, port), True

    def close(self) -> None:
        self._closed.set()
        self._sockets.close()

    def _reachable(self, peer: Address) -> Address:
        try:
            found = peer.resolved(self._own.family)
        except OSError as error:
            raise InputError(f"no address for {peer} from {self._own}: {error.strerror}") from None
        check_exposure(found, self._exposed, self._exposed)
        if _is_loopback(self._own.host) and not _is_loopback(found.host):
            raise InputError(f"{peer} cannot be reached from --bind {self._own.host}")
        return found

    def _follow_names(self) -> None:
        """A look-up may take seconds. While it fails, the last address stays."""
        names = [it for it in self._named if not _is_numeric(it)]
        while names:
            for peer in names:
                try:
                    self._resolved[peer] = self._reachable(peer)
                except InputError as error:
                    self._hint(f"{error}; trying again")
            if self._closed.wait(RESOLVE_S):
                return

    def _join(self, group: Address) -> socket.socket:
        if self._own.family != socket.AF_INET:
            raise OSError(0, "a group needs an IPv4 address to --bind")
        interface, sender = socket.inet_aton(self._own.host), self.udp.socket
        sender.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, interface)
        listener = self._sockets.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.setblocking(False)
        # Windows cannot bind to a group's address.
        listener.bind(group if os.name == "posix" else (self._own.host, group.port))
        membership = socket.inet_aton(group.host) + interface
        listener.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, membership)
        return listener


def _group(text: str) -> Address:
    group = parse_address(text, PEER_PORT)
    with suppress(ValueError):
        if ipaddress.IPv4Address(group.host).is_multicast and group.port:
            return group
    raise InputError(f"group: {text!r} is not an IPv4 multicast address, as 239.255.74.48 is")


def _is_numeric(address: Address) -> bool:
    with suppress(ValueError):
        return bool(ipaddress.ip_address(address.host))
    return False


def _is_loopback(host: str) -> bool:
    return ipaddress.ip_address(host).is_loopback
