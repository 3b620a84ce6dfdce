"""A node's connection to the coordinator. ZMQ reconnects whenever it breaks."""

import contextlib
import ipaddress
import secrets

import zmq

from protocol import control
from protocol.addresses import Address
from protocol.control import MAX_MESSAGE_BYTES, Message, Refuse
from protocol.errors import PeerError, RunError
from protocol.keys import Keys

MAX_QUEUED = 20_000  # messages kept for a coordinator that is away
MAX_QUEUED_WITH_BACKLOG = 200  # for one that can ask for the rest
LINGER_MS = 3000
CONNECT_MS = 3000  # then try afresh, since TCP's own retries come ever further apart
MAX_RECONNECT_MS = 500
PING_TIMEOUT_MS = 10_000  # a connection that answers no ping for this long is replaced


class Uplink:
    def __init__(self, address: Address, name: str, keys: Keys | None) -> None:
        """`address` is numeric, and `name` is its host as the user gave it."""
        self.peer_host = address.host  # where the coordinator last spoke from
        # Beyond loopback the name is looked up for each connection, since its host may move.
        by_name = not ipaddress.ip_address(address.host).is_loopback and name.isascii()
        self._address: Address = Address(name, address.port) if by_name else address
        self._context = zmq.Context()
        self.socket = self._context.socket(zmq.DEALER)
        self.socket.routing_id = secrets.token_hex(8).encode()  # stays the same over a reconnect
        self.socket.linger = LINGER_MS
        self.socket.sndhwm = MAX_QUEUED
        self.socket.maxmsgsize = MAX_MESSAGE_BYTES
        self.socket.heartbeat_ivl = PING_TIMEOUT_MS // 2
        self.socket.heartbeat_timeout = PING_TIMEOUT_MS
        self.socket.connect_timeout = CONNECT_MS
        self.socket.reconnect_ivl_max = MAX_RECONNECT_MS
        self.socket.ipv6 = ":" in address.host
        if keys:
            self.socket.curve_secretkey = keys.secret.encode()
            self.socket.curve_publickey = keys.public
            self.socket.curve_serverkey = keys.peer_public.encode()
        self.socket.connect(f"tcp://{self._address}")
        self._answered = False

    def shorten_queue(self) -> None:
        self.socket.sndhwm = MAX_QUEUED_WITH_BACKLOG

    def send(self, *messages: Message) -> None:
        """As the frames of one ZMQ message. A first-release coordinator reads only the first."""
        with contextlib.suppress(zmq.Again):
            self.socket.send_multipart(list(map(control.encode, messages)), zmq.DONTWAIT)

    def receive(self, wait_s: float) -> Message | None:
        if wait_s > 0:
            self.socket.poll(int(wait_s * 1000) + 1)
        try:
            frame = self.socket.recv(zmq.DONTWAIT, copy=False)
            message = control.decode(frame.bytes)
        except zmq.Again:
            return None
        except PeerError as error:
            raise RunError(f"cannot understand the coordinator: {error}") from error
        if isinstance(message, Refuse):
            raise RunError(f"the coordinator refused this node: {message.reason}")
        with contextlib.suppress(zmq.ZMQError):
            self.peer_host = str(frame["Peer-Address"])
        self._answered = True
        return message

    def give_up(self, timeout_s: float) -> RunError:
        """The error to raise. What is still queued will not hold up the exit."""
        self.socket.linger = 0
        hint = "" if self._answered else "; is it running, and are both keys from one keygen?"
        return RunError(
            f"no word from the coordinator at {self._address} for {timeout_s:g} s{hint}"
        )

    def close(self) -> None:
        self.socket.close()
        self._context.term()
