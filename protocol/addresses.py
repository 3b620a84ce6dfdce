"""Network addresses as users type them: HOST, HOST:PORT, [IPv6]:PORT, with or without tcp://."""

import ipaddress
import re
import socket
from typing import NamedTuple

from protocol.errors import InputError

DEFAULT_PORT = 7447
DEFAULT_TIMEOUT_S = 120  # how long a node waits for a message from the coordinator
LOOPBACK = "127.0.0.1"


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def family(self) -> socket.AddressFamily:
        return socket.AF_INET6 if ":" in self.host else socket.AF_INET

    def resolved(self, family: int = socket.AF_UNSPEC) -> "Address":
        """With a numeric host; IPv4 where a name has both kinds. Raises `OSError`."""
        try:
            found = socket.getaddrinfo(self.host, None, family, socket.SOCK_DGRAM)
        except ValueError as error:  # not even a possible name
            raise OSError(0, "not a host name") from error
        *_, socket_address = min(found, key=lambda entry: entry[0])  # AF_INET sorts first
        return Address(str(socket_address[0]), self.port)


def parse_address(text: str, default_port: int) -> Address:
    rest = text.strip().removeprefix("tcp://")
    host, port = rest, str(default_port)
    if rest.startswith("[") and "]" in rest:
        host, _, after = rest[1:].partition("]")
        port = after.removeprefix(":") if after else port
    elif rest.count(":") == 1:
        host, port = rest.split(":")
    host_is_valid = host and not set(host) & set("/ []")
    port_is_valid = re.fullmatch("[0-9]{1,5}", port) and int(port) <= 65_535
    if not host_is_valid or not port_is_valid:
        raise InputError(f"{text!r} is not an address; use HOST:PORT, or [IPv6]:PORT")
    return Address("0.0.0.0" if host == "*" else host, int(port))


def bind_address(text: str, default_port: int) -> Address:
    try:
        return parse_address(text, default_port).resolved()
    except OSError as error:
        raise InputError(f"cannot bind {text}: {error.strerror}") from None


def check_exposure(address: Address, keyed: bool, insecure: bool) -> None:
    """Refuse a numeric address beyond loopback, unless there are keys or the user allowed it."""
    if not keyed and not insecure and not ipaddress.ip_address(address.host).is_loopback:
        raise InputError(
            f"{address.host} is beyond loopback: give --keys (see `syncloc keygen`), "
            "or --insecure to let anyone on that network in"
        )
