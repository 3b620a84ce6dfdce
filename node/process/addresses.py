"""The UDP addresses of this node and of its peers. Any of them may change during a run."""

import contextlib
import ipaddress
import socket
from collections.abc import Iterable

from node.process.udp import Udp
from protocol.addresses import Address, parse_address
from protocol.control import Hello
from protocol.errors import InputError


class Endpoint:
    """The node's UDP socket, and the address that it advertises for it."""

    def __init__(self, id_: str, source: str, bind: Address | None, advertise: str | None) -> None:
        """`source` is the `source_host` towards the coordinator, and the default for the others."""
        local = bind or Address(source, 0)
        wildcard = ipaddress.ip_address(local.host).is_unspecified
        if wildcard and local.family != Address(source, 0).family and not advertise:
            raise InputError(
                f"--bind {local}: its IP version is not the coordinator's; add --advertise"
            )
        self._advertised = parse_address(advertise, 0) if advertise else None
        try:
            self.udp = Udp(local)
        except OSError as error:
            raise InputError(f"cannot bind {local}: {error.strerror}") from None
        self._id = id_
        self._host = source if wildcard else local.host
        self._bound_to_source = bind is None
        self._may_move = (wildcard or not bind) and not ipaddress.ip_address(source).is_loopback

    def hello(self) -> Hello:
        host, port = self._advertised or (self._host, 0)
        return Hello(self._id, host, port or self.udp.socket.getsockname()[1])

    def refresh(self, coordinator_host: str) -> None:
        """If the system has given this host another address, move to it."""
        if not self._may_move:
            return
        with contextlib.suppress(OSError):  # no network for now
            host = source_host(Address(coordinator_host, 1))
            if host != self._host and self._bound_to_source:
                self.udp.rebind(host)
            self._host = host

    def close(self) -> None:
        self.udp.socket.close()


class Peers:
    """Where the other nodes are reached: as the coordinator says, or as their frames show."""

    def __init__(self, family: int) -> None:
        self.addresses: dict[int, Address] = {}  # numeric, by node number
        self._family = family
        self._announced: dict[int, Address] = {}

    def update(self, announced: Iterable[tuple[int, str, int]]) -> None:
        """Take the coordinator's list. A repeated entry does not replace one learnt since."""
        for number, host, port in announced:
            address = Address(host, port)
            if address != self._announced.get(number):
                with contextlib.suppress(OSError):  # out of reach, like a dead neighbour
                    self.addresses[number] = address.resolved(self._family)
                    self._announced[number] = address

    def learn(self, number: int, source: Address) -> None:
        """Take the source of a frame that is authentic and new.

        A node that moves keeps its port. Any other port is that of a relay or a NAT on the way,
        where the advertised address is still the one to use.
        """
        known = self.addresses.get(number)
        if known is None or known.port == source.port:
            self.addresses[number] = source


def source_host(remote: Address) -> str:
    """The local address on the route to a numeric one. Raises `OSError` without a route."""
    with socket.socket(remote.family, socket.SOCK_DGRAM) as probe:
        probe.connect(remote)  # picks a route, and sends nothing
        host: str = probe.getsockname()[0]
        return host
