"""A node process from start to end: open its sockets, join the coordinator, play the rounds."""

import contextlib
import ipaddress
import socket
import time
from collections.abc import Callable, Sequence
from functools import partial

from node.process.driver import Driver
from node.process.udp import Udp
from node.process.uplink import Uplink
from protocol.addresses import DEFAULT_PORT, Address, bind_address, check_exposure, parse_address
from protocol.control import REVISION, Assign, Failed, Hello, Speaks, Stop
from protocol.errors import InputError, RunError
from protocol.keys import Keys

RETRY_S = 0.5


def run_node(
    id_: str,
    coordinator: str,
    keys: Keys | None,
    *,
    timeout_s: float,
    bind: str | None = None,
    advertise: str | None = None,
    insecure: bool = False,
    trusted: Sequence[str] = (),
) -> None:
    """Without `bind`, the node listens on the one address by which it reaches the coordinator."""
    guard = partial(check_exposure, keyed=keys is not None, insecure=insecure)
    local = bind_address(bind, 0) if bind else None
    if local:
        guard(local)
    remote, facing_host = _find(parse_address(coordinator, DEFAULT_PORT), guard, timeout_s)
    local = local or Address(facing_host, 0)
    everywhere = ipaddress.ip_address(local.host).is_unspecified
    if everywhere and local.family != remote.family and not advertise:
        raise InputError(f"--bind {bind}: its IP version is not the coordinator's; add --advertise")
    try:
        udp = Udp(local)
    except OSError as error:
        raise InputError(f"cannot bind {local}: {error.strerror}") from None
    with udp.socket:
        port = udp.socket.getsockname()[1]
        host = facing_host if everywhere else local.host
        known_as = parse_address(advertise, port) if advertise else Address(host, port)
        with contextlib.closing(Uplink(remote, keys)) as uplink:
            uplink.send(Hello(id_, *known_as), Speaks(REVISION))
            assign = uplink.await_message((Assign, Stop), timeout_s)
            if not isinstance(assign, Assign):
                raise RunError("the run ended before this node joined")
            try:
                Driver(assign, udp, uplink, list(trusted)).run(timeout_s)
            except Exception as error:
                kind = "" if isinstance(error, RunError) else f"{type(error).__name__}: "
                uplink.send(Failed(f"{kind}{error}"))
                raise


def _find(
    coordinator: Address, guard: Callable[[Address], None], timeout_s: float
) -> tuple[Address, str]:
    """Its numeric address, and ours that faces it. Its name or its network may not be up yet."""
    give_up_s = time.monotonic() + timeout_s
    while True:
        try:
            remote = coordinator.resolved()
            guard(remote)
            with socket.socket(remote.family, socket.SOCK_DGRAM) as probe:
                probe.connect(remote)  # picks a route, and sends nothing
                return remote, probe.getsockname()[0]
        except OSError as error:
            if time.monotonic() + RETRY_S > give_up_s:
                raise RunError(f"cannot reach {coordinator}: {error.strerror}") from None
            time.sleep(RETRY_S)
