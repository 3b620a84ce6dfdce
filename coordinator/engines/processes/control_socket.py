"""The coordinator's control socket, and the authenticator that guards it."""

import contextlib
import hmac
from collections import Counter
from collections.abc import Iterator

import zmq
from zmq.utils import z85

from protocol import control
from protocol.addresses import Address, parse_address
from protocol.control import FIRST_REVISION, MAX_MESSAGE_BYTES, Hello, Message, Refuse, Speaks
from protocol.errors import InputError, PeerError
from protocol.keys import Keys

LINGER_MS = 1000
MAX_BURST = 1000  # messages read in one go
LISTEN_BACKLOG = 1024  # connections that may wait to be accepted


class ControlSocket:
    """A ZMQ ROUTER, which knows each node by the routing id of its connection."""

    def __init__(self, address: Address, keys: Keys | None) -> None:
        self.control_bytes = 0
        self.rejected: Counter[str] = Counter()
        self._keys = keys
        self._context = zmq.Context()
        self._context.linger = LINGER_MS
        # libzmq asks this socket about each client. Without it, CURVE would accept any key.
        self._zap = self._context.socket(zmq.REP)
        self._zap.bind("inproc://zeromq.zap.01")
        router = self._router = self._context.socket(zmq.ROUTER)
        router.router_mandatory = router.router_handover = True
        router.maxmsgsize = MAX_MESSAGE_BYTES
        router.backlog = LISTEN_BACKLOG
        router.ipv6 = ":" in address.host
        if keys:
            router.curve_secretkey = keys.secret.encode()
            router.curve_server = True
        try:
            router.bind(f"tcp://{address}")
        except zmq.ZMQError as error:
            self.close()
            raise InputError(f"cannot bind {address}: {zmq.strerror(error.errno or 0)}") from None
        self.address = parse_address(router.getsockopt_string(zmq.LAST_ENDPOINT), 0)
        self._poller = zmq.Poller()
        for socket in (self._zap, router):
            self._poller.register(socket, zmq.POLLIN)

    def send(self, routing_id: bytes, message: Message) -> None:
        data = control.encode(message)
        with contextlib.suppress(zmq.ZMQError):  # a node that is gone or stalled will time out
            self._router.send_multipart([routing_id, data], zmq.DONTWAIT)
            self.control_bytes += len(data)

    def receive(self, wait_s: float) -> Iterator[tuple[bytes, Message, int]]:
        """Each message with its routing id and, for a Hello, the node's revision."""
        if self._zap in dict(self._poller.poll(int(wait_s * 1000))):
            self._authenticate()
        for _ in range(MAX_BURST):
            try:
                routing_id, data, *more = self._router.recv_multipart(zmq.DONTWAIT)
            except zmq.Again:
                return
            self.control_bytes += len(data) + sum(map(len, more))
            try:
                message = control.decode(data)
                revision = _revision(more) if isinstance(message, Hello) else FIRST_REVISION
            except PeerError as error:
                self.count_rejected(error.reason)
                self.send(routing_id, Refuse(str(error)))
            else:
                yield routing_id, message, revision

    def count_rejected(self, reason: str) -> None:
        self.rejected[f"control {reason}"] += 1

    def close(self) -> None:
        self._zap.close(0)
        self._router.close()
        self._context.term()

    def _authenticate(self) -> None:
        """Answer one request of ZAP, the ZeroMQ authentication protocol."""
        version, request, *_, offered = self._zap.recv_multipart()
        known = self._keys and hmac.compare_digest(offered, z85.decode(self._keys.peer_public))
        if not known:
            self.count_rejected("stranger")
        self._zap.send_multipart([version, request, b"200" if known else b"400", b"", b"", b""])


def _revision(frames: list[bytes]) -> int:
    """A node of the first release sends nothing after its Hello."""
    if not frames:
        return FIRST_REVISION
    speaks = control.decode(frames[0])
    if not isinstance(speaks, Speaks) or speaks.revision < FIRST_REVISION:
        raise PeerError("malformed", "only Speaks may follow a Hello")
    return speaks.revision
