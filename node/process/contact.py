"""Where a node is reached: its UDP socket, and the address that it gives out."""

import contextlib
import ipaddress
import socket

from node.process.udp import Udp
from protocol.addresses import Address, parse_address
from protocol.control import Hello
from protocol.errors import InputError


class Contact:
    def __init__(self, id_: str, facing: str, bind: Address | None, advertise: str | None) -> None:
        """`facing` is our host towards the coordinator: the default for both of the others."""
        local = bind or Address(facing, 0)
        everywhere = ipaddress.ip_address(local.host).is_unspecified
        if everywhere and local.family != Address(facing, 0).family and not advertise:
            raise InputError(
                f"--bind {local}: its IP version is not the coordinator's; add --advertise"
            )
        advertised = parse_address(advertise, 0) if advertise else None
        try:
            self.udp = Udp(local)
        except OSError as error:
            raise InputError(f"cannot bind {local}: {error.strerror}") from None
        self._id, self._advertised = id_, advertised
        self._host = facing if everywhere else local.host
        self._binds_facing = bind is None
        self._follows = (everywhere or not bind) and not ipaddress.ip_address(facing).is_loopback

    def hello(self) -> Hello:
        host, port = self._advertised or (self._host, 0)
        return Hello(self._id, host, port or self.udp.socket.getsockname()[1])

    def follow(self, coordinator_host: str) -> None:
        """If the system has given this host another address, move to it."""
        if self._follows:
            with contextlib.suppress(OSError):  # no network for now
                host = facing_host(Address(coordinator_host, 1))
                if host != self._host and self._binds_facing:
                    self.udp.rebind(host)
                self._host = host

    def close(self) -> None:
        self.udp.socket.close()


def facing_host(remote: Address) -> str:
    """Our address towards a numeric one. Raises `OSError` where no route leads there."""
    with socket.socket(remote.family, socket.SOCK_DGRAM) as probe:
        probe.connect(remote)  # picks a route, and sends nothing
        host: str = probe.getsockname()[0]
        return host
